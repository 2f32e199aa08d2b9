"""The wait in MAP/PH/c, and in the same queue with fitted distributions. See docs/methods.md#phases.

While all servers are busy, the queue is a Markov-modulated fluid, whose height is the age of the last customer to start
service. Below that there is one *level* for each number of busy servers, and the levels are eliminated from the top
down. A state within a level is a state of the arrivals together with a state of the `BusyServers`.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from ...._core.measure import measure
from ...._jax.guards import clip_rounding, in_any_scenario, nan_unless
from ...._numerics.linalg import solve, solver
from ...._numerics.markov_matrices import exponential, stationary
from ...._numerics.matrix_equations import Riccati, first_return
from ..identities.waiting_time import WaitingTime, smooth_quantile
from .busy_servers import BusyServers

# If all the levels' matrices hold more numbers than this, reverse mode recomputes them instead of storing them.
_MOST_KEPT = 2_000_000
# The relative error is about 1e-16 times the mean wait over the shortest phase. This limit on that ratio allows 0.1%.
_MOST_STIFF = 1e13

# From each state of a level: the state in which the level below is first reached; the expected customers (column 0) and
# rewards until then; and the factor by which those totals have been scaled, so that they cannot overflow.
_Descent = tuple[Array, Array, Array]


class Arrivals(NamedTuple):
    """A Markovian arrival process (MAP)."""

    quiet: Array  # D0, the transition rates without an arrival
    arriving: Array  # D1, the transition rates with one
    ones: Array  # as in a `Form`


class MatrixSolver(WaitingTime):
    """A solver for one stable scenario, which is built inside a measure. Its arrays have no scenario axes."""

    arrivals: Arrivals

    def _undeclared_rank(self, leaf: Array) -> int:
        return jnp.ndim(leaf)

    def _is_stable(self) -> Array:
        return jnp.array(True)


class _Fluid(NamedTuple):
    """The solution while all servers are busy, starting from each state at height 0."""

    back: Array  # the state in which the fluid first returns to 0
    decay: Array  # the expected number of customers who wait longer than `x` until then is `exp(decay x) @ waits`
    waits: Array
    waited: Array  # the expected total of their waits


class Levels(MatrixSolver):
    """MAP/PH/c, compiled for up to `most` servers. If it `has_spare_levels`, those above `servers` are skipped."""

    busy_servers: BusyServers
    servers: Array
    most: int = eqx.field(static=True)
    has_spare_levels: bool = eqx.field(static=True)

    def _level(self, busy: Array) -> tuple[Array, Array, Array, Array]:
        """With `busy` servers: the rates of changes of phase, of completions and of arrivals; and the `ones`.

        Every level has the same size. A state that needs more busy servers than there are simply decays.
        """
        own, identity = self.busy_servers, jnp.eye(len(self.arrivals.ones))
        exists = (own.least_busy <= busy)[:, None]
        decaying = -lax.stop_gradient(jnp.abs(own.moves[1][0, 0])) * jnp.eye(len(exists))
        moves = jnp.kron(identity, jnp.where(exists, own.moves[0] + busy * own.moves[1], decaying))
        ends = jnp.kron(identity, exists * (own.ends[0] + busy * own.ends[1]))
        starts = jnp.kron(self.arrivals.arriving, exists * own.starts)
        return moves, ends, starts, jnp.kron(self.arrivals.ones, exists[:, 0] * own.ones)

    def _quiet(self) -> Array:
        return jnp.kron(self.arrivals.quiet, jnp.eye(len(self.busy_servers.ones)))

    @measure
    def _fluid(self) -> _Fluid:
        (moves, ends, _, ones), (*_, starts, ones_below) = self._level(self.servers), self._level(self.servers - 1)
        back = first_return(Riccati(moves, self._quiet(), ends, starts), ones, ones_below)
        again = back @ starts
        decay = moves + again
        integrated = solver(lambda x: decay @ -x, -decay)
        waits = integrated(again @ ones)
        return _Fluid(back, decay, waits, integrated(waits))

    def _per_customer(self, rewards: Array) -> Array:
        """The long-run reward per customer. An arrival who takes the last idle server earns its state's row."""
        fluid, quiet = self._fluid(), self._quiet()

        def censored(above: _Descent, busy: Array) -> tuple[Array, Array, Array, Array]:
            """A level, with the excursions above it folded in: its generator, completions, reward rates and `ones`."""
            back, totals, unit = above
            moves, ends, starts, ones = self._level(busy)
            gains = (starts @ totals).at[:, 0].add(unit * starts @ self._level(busy + 1)[3])
            generator = moves + quiet + starts @ back
            # Without this correction, rounding would lose probability by a factor that grows from level to level.
            lost = generator @ ones + ends @ self._level(busy - 1)[3]
            return generator - jnp.outer(lost, ones / (ones @ ones)), ends, gains, ones

        def descend(state: _Descent, busy: Array) -> tuple[_Descent, None]:
            generator, ends, gains, _ = censored(state, jnp.clip(self.servers - 1, 1, busy))
            scale = lax.stop_gradient(jnp.max(jnp.abs(gains[:, 0])))
            solved = solve(-generator, jnp.hstack([ends, gains / scale]))
            new = solved[:, : len(ends)], solved[:, len(ends) :], state[2] / scale
            return jax.tree.map(lambda new, old: jnp.where(busy < self.servers, new, old), new, state), None

        def if_needed(state: _Descent, busy: Array) -> tuple[_Descent, None]:
            return lax.cond(in_any_scenario(busy < self.servers), descend, lambda same, _: (same, None), state, busy)

        state = fluid.back, jnp.column_stack([fluid.waits, rewards]), jnp.ones(())
        step = if_needed if self.has_spare_levels else descend
        step = jax.checkpoint(step) if self.has_spare_levels or self.most * quiet.size > _MOST_KEPT else step
        if self.most > 1:
            state = lax.scan(step, state, jnp.arange(self.most - 1.0, 0, -1))[0]
        generator, _, gains, ones = censored(state, jnp.zeros(()))
        empty = slice(None, None, len(self.busy_servers.ones))
        totals = stationary(generator[empty, empty], ones[empty]) @ gains[empty]
        return totals[1:] / totals[0]

    @measure
    def _means(self) -> Array:
        """The probability of waiting, and the mean wait."""
        _, decay, waits, waited = self._fluid()
        means = self._per_customer(jnp.column_stack([waits, waited]))
        return nan_unless(_is_well_conditioned(decay, means[1]), means)

    def prob_wait(self) -> Array:
        return clip_rounding(self._means()[0], 0.0, 1.0)

    def mean_wait(self) -> Array:
        return clip_rounding(self._means()[1])

    @measure
    def _wait_form(self) -> tuple[Array, Array, Array]:
        """The wait's matrix-exponential form: `P(W > x) = start @ exp(decay x) @ waits`."""
        _, decay, waits, waited = self._fluid()
        start = self._per_customer(jnp.eye(len(waits)))
        return nan_unless(_is_well_conditioned(decay, start @ waited), start), decay, waits

    def _means_from_form(self) -> Array:
        """`_means`, at no further cost where the wait's distribution is needed too."""
        return self._wait_form()[0] @ jnp.column_stack(self._fluid()[2:])

    def _survival(self, x: Array, sojourn: bool) -> Array:
        return _survival(*self._wait_form(), x)

    def _quantile(self, p: Array, sojourn: bool) -> Array:
        waiting, mean = self._means_from_form()
        return smooth_quantile(_survival, p, waiting, lax.stop_gradient(jnp.abs(mean / waiting)), *self._wait_form())


def _survival(start: Array, decay: Array, waits: Array, x: Array) -> Array:
    return start @ exponential(decay * x) @ waits


def _is_well_conditioned(decay: Array, mean_wait: Array) -> Array:
    """Near saturation, the slowest decay rate is a small difference between much larger rates, and loses digits."""
    return jnp.abs(mean_wait) * jnp.max(jnp.abs(decay)) < _MOST_STIFF
