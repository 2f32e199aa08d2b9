"""The wait at several servers: a fluid while all are busy, and below that a level for each number who are."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from ...._core.measure import measure
from ...._jax.guards import clip_rounding, in_any_scenario, nan_unless
from ...._numerics.linalg import solve
from ...._numerics.markov_matrices import exponential, stationary
from ...._numerics.matrix_equations import Riccati, first_return
from ..identities.waiting_time import WaitingTime, smooth_quantile
from .busy_servers import Crowd

# With more numbers than this in all levels, reverse mode works each out again, in place of keeping it.
_MOST_KEPT = 2_000_000
# The relative error is about 1e-16 times the mean wait over the shortest phase, and may be 0.1%.
_MOST_STIFF = 1e13


class Arrivals(NamedTuple):
    """The rates between states without an arrival and with one. `ones` is as in a `Form`."""

    quiet: Array
    arriving: Array
    ones: Array


class _Fluid(NamedTuple):
    """A rise is the age of the last customer to start. From a state at 0, a later one waits `x` at the rate
    `exp(decay x) @ -decay @ waits`."""

    back: Array
    decay: Array
    waits: Array


class Levels(WaitingTime):
    """For one stable scenario, inside a measure. `servers` is at most `most`."""

    arrivals: Arrivals
    crowd: Crowd
    servers: Array
    most: int = eqx.field(static=True)
    has_spare_levels: bool = eqx.field(static=True)

    def _undeclared_rank(self, leaf: Array) -> int:
        return jnp.ndim(leaf)

    def _is_stable(self) -> Array:
        return jnp.array(True)

    def _level(self, busy: Array) -> tuple[Array, Array, Array, Array]:
        """The servers' moves and ends, arrivals, and the ones. A state that needs more busy servers only dies out."""
        crowd, each = self.crowd, jnp.eye(len(self.arrivals.ones))
        exists = (crowd.least_busy <= busy)[:, None]
        dying = -lax.stop_gradient(jnp.abs(crowd.moves[1][0, 0])) * jnp.eye(len(exists))
        moves = jnp.where(exists, crowd.moves[0] + busy * crowd.moves[1], dying)
        ends = exists * (crowd.ends[0] + busy * crowd.ends[1])
        starts = jnp.kron(self.arrivals.arriving, exists * crowd.starts)
        return (
            jnp.kron(each, moves),
            jnp.kron(each, ends),
            starts,
            jnp.kron(self.arrivals.ones, exists[:, 0] * crowd.ones),
        )

    def _quiet(self) -> Array:
        return jnp.kron(self.arrivals.quiet, jnp.eye(len(self.crowd.ones)))

    @measure
    def _fluid(self) -> _Fluid:
        (moves, ends, _, ones), (*_, starts, ones_below) = self._level(self.servers), self._level(self.servers - 1)
        back = first_return(Riccati(moves, self._quiet(), ends, starts), ones, ones_below)
        again = back @ starts
        return _Fluid(back, moves + again, solve(-moves - again, again @ ones))

    def _per_customer(self, rewards: Array) -> Array:
        """The mean over all arrivals of the row of `rewards` for the state in which each fills the last server."""
        fluid, quiet = self._fluid(), self._quiet()

        # From each state of a level: where the one below is first reached, and the customers and rewards until then.
        def until_below(state: tuple[Array, Array, Array], busy: Array) -> tuple[Array, Array, Array, Array]:
            back, totals, unit = state
            moves, ends, starts, ones = self._level(busy)
            gains = (starts @ totals).at[:, 0].add(unit * starts @ self._level(busy + 1)[3])
            stays = moves + quiet + starts @ back
            # Rounding would otherwise lose probability, by a factor that grows from level to level.
            lost = stays @ ones + ends @ self._level(busy - 1)[3]
            return stays - jnp.outer(lost, ones / (ones @ ones)), ends, gains, ones

        def descend(state: tuple[Array, Array, Array], busy: Array) -> tuple[tuple[Array, Array, Array], None]:
            stays, ends, gains, _ = until_below(state, jnp.clip(self.servers - 1, 1, busy))
            scale = lax.stop_gradient(jnp.max(jnp.abs(gains[:, 0])))
            solved = solve(-stays, jnp.hstack([ends, gains / scale]))
            new = solved[:, : len(ends)], solved[:, len(ends) :], state[2] / scale
            return jax.tree.map(lambda new, old: jnp.where(busy < self.servers, new, old), new, state), None

        def if_needed(state: tuple[Array, Array, Array], busy: Array) -> tuple[tuple[Array, Array, Array], None]:
            return lax.cond(in_any_scenario(busy < self.servers), descend, lambda same, _: (same, None), state, busy)

        state = fluid.back, jnp.column_stack([fluid.waits, rewards]), jnp.ones(())
        step = if_needed if self.has_spare_levels else descend
        step = jax.checkpoint(step) if self.has_spare_levels or self.most * quiet.size > _MOST_KEPT else step
        if self.most > 1:
            state = lax.scan(step, state, jnp.arange(self.most - 1.0, 0, -1))[0]
        stays, _, gains, ones = until_below(state, jnp.zeros(()))
        empty = slice(None, None, len(self.crowd.ones))
        totals = stationary(stays[empty, empty], ones[empty]) @ gains[empty]
        return totals[1:] / totals[0]

    @measure
    def _means(self) -> Array:
        fluid = self._fluid()
        means = self._per_customer(jnp.column_stack([fluid.waits, solve(-fluid.decay, fluid.waits)]))
        return nan_unless(_has_digits(fluid.decay, means[1]), means)

    def prob_wait(self) -> Array:
        return clip_rounding(self._means()[0], 0.0, 1.0)

    def mean_wait(self) -> Array:
        return clip_rounding(self._means()[1])

    @measure
    def _law(self) -> tuple[Array, Array, Array]:
        fluid = self._fluid()
        start = self._per_customer(jnp.eye(len(fluid.waits)))
        mean = lax.stop_gradient(start @ solve(-fluid.decay, fluid.waits))
        return nan_unless(_has_digits(fluid.decay, mean), start), fluid.decay, fluid.waits

    def _survival(self, x: Array, sojourn: bool) -> Array:
        return _survival(*self._law(), x)

    def _quantile(self, p: Array, sojourn: bool) -> Array:
        start, decay, waits = self._law()
        guess = jnp.abs(start @ solve(-decay, waits) / (start @ waits))
        return smooth_quantile(_survival, p, start @ waits, lax.stop_gradient(guess), start, decay, waits)


def _survival(start: Array, decay: Array, waits: Array, x: Array) -> Array:
    return start @ exponential(decay * x) @ waits


def _has_digits(decay: Array, mean_wait: Array) -> Array:
    """Near saturation, the slowest rate of decay is a small difference of the others."""
    return jnp.abs(mean_wait) * jnp.max(jnp.abs(decay)) < _MOST_STIFF
