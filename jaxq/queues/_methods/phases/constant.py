"""MAP/D/c by Crommelin's embedded Markov chain. See docs/methods.md#constant-service.

One service time from now, everybody who is in service has left. So the number waiting is then the present number, plus
the arrivals, minus the servers, or 0 if that is negative. These numbers are grouped into *levels* of `width`, which is
more than one step can cross. That makes the chain a quasi-birth-death process.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...._core.measure import measure
from ...._jax.guards import clip_rounding, nan_unless
from ...._numerics.linalg import solve
from ...._numerics.markov_matrices import exponential, stationary, times_power
from ...._numerics.matrix_equations import Quadratic, first_descent
from ..identities.waiting_time import smooth_quantile
from .levels import Arrivals, MatrixSolver

# The result is NaN if, with more than this probability, one service time brings more arrivals than a level allows for.
_MOST_LOST = 1e-11


def _block_matrix(blocks: Array, indices: Array) -> Array:
    """The matrix whose block `i, j` is `blocks[indices[i, j]]`, or 0 where that index is out of range."""
    chosen = jnp.where(((indices >= 0) & (indices < len(blocks)))[..., None, None], blocks[indices], 0.0)
    return chosen.transpose(0, 2, 1, 3).reshape(indices.shape[0] * blocks.shape[1], -1)


def _arrival_counts(stream: Arrivals, time: Array, size: int) -> Array:
    """Entry `n, i, j` is the probability of `n < size` arrivals in `time`, ending in state `j`, from state `i`."""
    states = len(stream.ones)

    def convolved(first: Array, second: Array) -> Array:
        counts = jnp.arange(size)  # It is made here, since a step of a reversible loop must close over no array.
        rows = first.transpose(1, 0, 2).reshape(states, -1) @ _block_matrix(second, counts - counts[:, None])
        return rows.reshape(states, size, states).transpose(1, 0, 2)

    zeros = jnp.zeros((size, states, states))
    rates = zeros.at[0].set(stream.quiet).at[1].set(stream.arriving)
    return exponential(rates * time, zeros.at[0].set(jnp.eye(states)), convolved)


class _MatrixGeometric(NamedTuple):
    """Level `k` has the probabilities `first @ ratio^k`, and the levels from `k` up have the sum `tails @ ratio^k`."""

    first: Array
    ratio: Array
    tails: Array


class ConstantService(MatrixSolver):
    """MAP/D/c. `service` is the service time, and `servers` is at most `width`."""

    service: Array
    servers: Array
    width: int = eqx.field(static=True)

    def _counts(self, time: Array) -> Array:
        """`_arrival_counts`, without the counts that could cross more than one level."""
        size = self.width + self.width // 2 + 1
        counts = _arrival_counts(self.arrivals, time, size)
        return jnp.where((jnp.arange(size) <= self.width + self.servers)[:, None, None], counts, 0.0)

    @measure
    def _queue_length(self) -> _MatrixGeometric:
        """The stationary distribution of the number waiting, jointly with the state of the arrivals."""
        counts, states, offsets = self._counts(self.service), len(self.arrivals.ones), np.arange(self.width)
        kept = counts.sum((0, 2))
        counts = nan_unless(jnp.max(1 - kept) <= _MOST_LOST, counts / kept[:, None])
        arrivals = offsets - offsets[:, None] + self.servers.astype(int)
        down, same, up = (_block_matrix(counts, arrivals + level * self.width) for level in (-1, 0, 1))
        identity = jnp.eye(len(same))
        descent = first_descent(Quadratic(down, same - identity, up), identity[:states].mean(0))
        censored = same - identity + up @ descent
        # A step down from the lowest level leaves nobody waiting.
        lowest = censored.at[:, :states].add(down.reshape(len(down), -1, states).sum(1))
        first, ratio = stationary(lowest), solve(-censored.T, up.T).T
        tails = solve((identity - ratio).T, first)
        return _MatrixGeometric(first / jnp.sum(tails), ratio, tails / jnp.sum(tails))

    def entry_rate(self) -> Array:
        return stationary(self.arrivals.quiet + self.arrivals.arriving) @ self.arrivals.arriving.sum(1)

    def mean_wait(self) -> Array:
        _, ratio, tails = self._queue_length()
        mean_offset = tails.reshape(self.width, -1).sum(1) @ jnp.arange(self.width)
        mean_level = jnp.sum(solve((jnp.eye(len(tails)) - ratio).T, tails @ ratio))
        return clip_rounding(mean_offset + self.width * mean_level) / self.entry_rate()

    def prob_wait(self) -> Array:
        return clip_rounding(self._survival(jnp.zeros(()), False), 0.0, 1.0)

    def _survival(self, x: Array, sojourn: bool) -> Array:
        return _survival(self, self._queue_length(), x)

    def _quantile(self, p: Array, sojourn: bool) -> Array:
        waiting = self.prob_wait()
        return smooth_quantile(_survival, p, waiting, self.mean_wait() / waiting, self, self._queue_length())


def _survival(queue: ConstantService, length: _MatrixGeometric, x: Array) -> Array:
    """`P(W > x)`, by Franx's argument.

    Look back `rounds` service times from `x` after the arrival. The wait exceeds `x` if the customers who were waiting
    then, plus those who arrived between then and this customer, number at least `rounds * servers`.
    """
    rounds = lax.stop_gradient(jnp.floor(x / queue.service) + 1)
    counts = queue._counts(rounds * queue.service - x)
    needed = jnp.maximum(rounds * queue.servers - jnp.arange(len(counts)), 0)
    level = jnp.floor(needed[-1] / queue.width)
    first, tails = times_power(jnp.stack([length.first, length.tails]), length.ratio, level)
    rows = []
    for _ in range(3):  # The counts span less than two levels, so they touch at most three.
        rows.append(first.reshape(queue.width, -1))
        first, tails = first @ length.ratio, tails @ length.ratio
    at_least = lax.cumsum(jnp.vstack(rows), reverse=True) + tails.reshape(queue.width, -1).sum(0)
    arrival_weights = queue.arrivals.arriving.sum(1) / queue.entry_rate()
    return jnp.einsum("ni,nij,j->", at_least[(needed - level * queue.width).astype(int)], counts, arrival_weights)
