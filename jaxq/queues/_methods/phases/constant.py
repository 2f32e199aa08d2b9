"""Markovian arrivals at servers who all take the same time, by Crommelin's chain.

One service time later, all who were in service have gone. So the number waiting is then what it was, plus the
arrivals, less the servers, or 0. A level is a run of `width` such numbers, more than one step can cross.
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
from ..identities.waiting_time import WaitingTime, smooth_quantile
from .levels import Arrivals

# The chance of more arrivals in a service time than a level allows for may be at most this.
_MOST_LOST = 1e-11


def _entries(counts: Array, places: Array) -> Array:
    """The block matrix with `counts[places[i, j]]` at `i, j`, and 0 for a place outside."""
    blocks = jnp.where(((places >= 0) & (places < len(counts)))[..., None, None], counts[places], 0.0)
    return blocks.transpose(0, 2, 1, 3).reshape(places.shape[0] * counts.shape[1], -1)


def arrivals_in(stream: Arrivals, time: Array, size: int) -> Array:
    """For each number below `size`, the chances of so many arrivals and of each state after them, from each state."""
    states = len(stream.ones)

    def convolved(first: Array, second: Array) -> Array:
        places = jnp.arange(size)
        rows = first.transpose(1, 0, 2).reshape(states, -1) @ _entries(second, places - places[:, None])
        return rows.reshape(states, size, states).transpose(1, 0, 2)

    nothing = jnp.zeros((size, states, states))
    rates = nothing.at[0].set(stream.quiet).at[1].set(stream.arriving)
    return exponential(rates * time, nothing.at[0].set(jnp.eye(states)), convolved)


class _Law(NamedTuple):
    """The number waiting has the chances `first @ onward^k` in level `k`, and `tails @ onward^k` from there on."""

    first: Array
    onward: Array
    tails: Array


class ConstantService(WaitingTime):
    """For one stable scenario, inside a measure. `servers` is at most `width`."""

    arrivals: Arrivals
    service: Array
    servers: Array
    width: int = eqx.field(static=True)

    def _undeclared_rank(self, leaf: Array) -> int:
        return jnp.ndim(leaf)

    def _is_stable(self) -> Array:
        return jnp.array(True)

    def _counts(self, time: Array) -> Array:
        size = self.width + self.width // 2 + 1
        counts = arrivals_in(self.arrivals, time, size)
        return jnp.where((jnp.arange(size) <= self.width + self.servers)[:, None, None], counts, 0.0)

    @measure
    def _law(self) -> _Law:
        counts, states, places = self._counts(self.service), len(self.arrivals.ones), np.arange(self.width)
        kept = counts.sum((0, 2))
        counts = nan_unless(jnp.max(1 - kept) <= _MOST_LOST, counts / kept[:, None])
        steps = places - places[:, None] + self.servers.astype(int)
        down, same, up = (_entries(counts, steps + level * self.width) for level in (-1, 0, 1))
        unit = jnp.eye(len(same))
        back = first_descent(Quadratic(down, same - unit, up), unit[:states].mean(0))
        stays = same - unit + up @ back
        lowest = stays.at[:, :states].add(down.reshape(len(down), -1, states).sum(1))
        first, onward = stationary(lowest), solve(-stays.T, up.T).T
        tails = solve((unit - onward).T, first)
        return _Law(first / jnp.sum(tails), onward, tails / jnp.sum(tails))

    def _flows(self) -> Array:
        """Each state's rate of arrivals, over the mean rate."""
        rates = self.arrivals.arriving.sum(1)
        return rates / self.entry_rate()

    def entry_rate(self) -> Array:
        return stationary(self.arrivals.quiet + self.arrivals.arriving) @ self.arrivals.arriving.sum(1)

    def mean_wait(self) -> Array:
        _, onward, tails = self._law()
        within = tails.reshape(self.width, -1).sum(1) @ jnp.arange(self.width)
        levels = jnp.sum(solve((jnp.eye(len(tails)) - onward).T, tails @ onward))
        return clip_rounding(within + self.width * levels) / self.entry_rate()

    def prob_wait(self) -> Array:
        return clip_rounding(self._survival(jnp.zeros(()), False), 0.0, 1.0)

    def _survival(self, x: Array, sojourn: bool) -> Array:
        return _survival(self, self._law(), x)

    def _quantile(self, p: Array, sojourn: bool) -> Array:
        waiting = self.prob_wait()
        return smooth_quantile(_survival, p, waiting, self.mean_wait() / waiting, self, self._law())


def _survival(queue: ConstantService, law: _Law, x: Array) -> Array:
    """Franx's argument: `rounds` service times before `x` is up, those waiting and those yet to come were too many."""
    rounds = lax.stop_gradient(jnp.floor(x / queue.service) + 1)
    counts = queue._counts(rounds * queue.service - x)
    needed = jnp.maximum(rounds * queue.servers - jnp.arange(len(counts)), 0)
    level = jnp.floor(needed[-1] / queue.width)
    first, tails = times_power(jnp.stack([law.first, law.tails]), law.onward, level)
    rows = []
    for _ in range(3):  # The counts span less than two levels.
        rows.append(first.reshape(queue.width, -1))
        first, tails = first @ law.onward, tails @ law.onward
    at_least = lax.cumsum(jnp.vstack(rows), reverse=True) + tails.reshape(queue.width, -1).sum(0)
    return jnp.einsum("ni,nij,j->", at_least[(needed - level * queue.width).astype(int)], counts, queue._flows())
