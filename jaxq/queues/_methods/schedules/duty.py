"""M(t)/M/c(t)+M solved one *duty* at a time, for the staffing search, which changes the schedule as it goes.

A duty is a stretch of time with a constant number of servers. It may contain several intervals with different arrival
rates. These functions have derivatives in forward mode only. See docs/methods.md#staffing.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ...._numerics.linear_ode import Accuracy, evolve
from ...._numerics.recursions import sums_beyond
from .forward_equations import overflow, renormalised
from .periods import NUDGE, Period, after_change, before_change, clearing_period
from .service_level import OfferedPiece, Piece, service_levels
from .waits import BackwardEquations, Cohort, counted_positions, position_weights, time_after_schedule


class Duties(NamedTuple):
    """All the duties, and the index of the one to solve (`own`). The system stays open from `first` to `last`."""

    servers: Any
    service_rates: Any
    lengths: Any
    abandon_rate: Any
    own: Any
    first: Any
    last: Any

    def at(self, index: Array) -> Period:
        """A duty as a period with no arrivals. After the `last` duty, its servers stay on."""
        own, following = jnp.minimum(index, self.last), jnp.minimum(index + 1, self.last)
        length = jnp.where(index > self.last, jnp.max(self.lengths), self.lengths[own])
        servers = self.servers[own] + NUDGE, self.servers[following] + NUDGE
        return Period(*jnp.broadcast_arrays(0.0, self.service_rates[own], *servers, self.abandon_rate, length))


class Arrivals(NamedTuple):
    """The arrivals in each interval of one duty."""

    rates: Any
    lengths: Any
    shares: Any  # each interval's share of the duty's customers


class Outcome(NamedTuple):
    """The solution for one duty."""

    value: Any  # the service level or the mean wait
    busy: Any  # the mean number of busy servers
    pmf: Any  # the pmf of the number in the system at the end, before the servers change
    overflow: Any


def _start_duty(duties: Duties, arrivals: Arrivals, pmf: Array) -> tuple[Period, Array]:
    """The duty's intervals as periods, and the pmf just after the servers have changed at its start."""
    own = duties.at(jnp.full(len(arrivals.rates), duties.own))
    before = duties.at(jnp.maximum(duties.own - 1, duties.first))
    periods = own._replace(rate=arrivals.rates, length=arrivals.lengths, next_servers=own.servers)
    return periods, after_change(pmf, before.servers, own.servers[0])


def service_level(
    duties: Duties,
    arrivals: Arrivals,
    pmf: Array,
    accuracy: Accuracy,
    x: Array,
    reach: int,
    positions: int,
    abandons: bool,
) -> Outcome:
    """The share of the duty's arrivals served within `x`. No deadline may be more than `reach` duties later.

    Unless the customer `abandons`, only those ahead do, which gives the distribution of the offered wait.
    """
    periods, pmf = _start_duty(duties, arrivals, pmf)
    ahead, duty_of = duties.at(duties.own + jnp.arange(reach + 1)), jnp.zeros(len(arrivals.rates), int)
    levels, busy, pmf, lost = service_levels(periods, ahead, duty_of, pmf, x, False, accuracy, positions, abandons)
    return Outcome(levels @ arrivals.shares, busy @ arrivals.lengths / jnp.sum(arrivals.lengths), pmf, lost)


def distant_service_level(
    duties: Duties,
    arrivals: Arrivals,
    pmf: Array,
    accuracy: Accuracy,
    x: Array,
    deadlines: Array,
    positions: int,
    abandons: bool,
) -> Outcome:
    """As `service_level`, for deadlines that may be any number of duties later.

    The deadlines of each interval of `arrivals` must all lie in one duty, which is `deadlines` duties after this one.
    Intervals of no length at the end are skipped.
    """
    periods, pmf = _start_duty(duties, arrivals, pmf)
    ahead = duties.at(duties.own + jnp.arange(len(duties.lengths)))
    ends, starts = jnp.cumsum(ahead.length), jnp.cumsum(arrivals.lengths) - arrivals.lengths
    kind = Piece if abandons else OfferedPiece

    def solve_interval(i: Array, so_far: Outcome) -> Outcome:
        period = periods.at(i)
        piece = kind(period, ahead, ends, starts[i], x, jnp.array(0), deadlines[i], positions, abandons)
        end, average, (served, unfollowed), _ = evolve(piece, so_far.pmf, period.length, accuracy)
        return Outcome(
            so_far.value + served * arrivals.shares[i],
            so_far.busy + period.mean_busy(average) * period.length / jnp.sum(arrivals.lengths),
            renormalised(end, so_far.pmf),
            jnp.maximum(so_far.overflow, jnp.maximum(overflow(so_far.pmf, end, average), unfollowed)),
        )

    zero = jnp.zeros(())
    return lax.fori_loop(0, jnp.sum(arrivals.lengths > 0), solve_interval, Outcome(zero, zero, pmf, zero))


def mean_wait(duties: Duties, arrivals: Arrivals, pmf: Array, accuracy: Accuracy, extra: Array) -> Outcome:
    """The mean wait of the duty's arrivals. It omits the infinite wait of any who are left with no server.

    It is that of a customer whose own abandonment rate is higher than the others' by `extra`.
    """
    periods, pmf = _start_duty(duties, arrivals, pmf)
    counted = counted_positions(len(pmf), sojourn=False)

    def solve_interval(carry: Any, cohort: Cohort) -> tuple[Any, Any]:
        state, steps = carry
        end, average, _, steps = evolve(cohort, state, cohort.period.length, accuracy, steps)
        averages = jnp.stack([average[1] @ counted, cohort.period.mean_busy(average[0])])
        return ((renormalised(end[0], state[0]), end[1]), steps), (averages, overflow(state[0], end[0], average[0]))

    start = (pmf, jnp.zeros_like(pmf)), jnp.array(0)
    cohorts = Cohort(periods, arrivals.shares, jnp.full(len(arrivals.shares), extra))
    ((pmf, waiting), _), (averages, overflows) = lax.scan(solve_interval, start, cohorts)
    waited, busy = arrivals.lengths @ averages
    later = waiting @ _remaining_wait(duties, lax.stop_gradient(waiting), counted, accuracy, extra)
    return Outcome(waited + later, busy / jnp.sum(arrivals.lengths), pmf, jnp.max(overflows))


def _wait_after_schedule(last: Period, positions: Array, extra: Array) -> Array:
    """The mean remaining wait from each position if the `last` duty never ends."""
    own_rate = last.abandon_rate + extra
    log_served = -jnp.cumsum(jnp.where(positions > 0, jnp.log1p(own_rate / last.advance_rate(positions)), 0.0))
    return jnp.where(extra > 0, -jnp.expm1(log_served) / own_rate, time_after_schedule(last, positions, sojourn=False))


def _remaining_wait(duties: Duties, waiting: Array, counted: Array, accuracy: Accuracy, extra: Array) -> Array:
    """The mean remaining wait from each position at the end of the duty.

    `waiting` is the probability of each position then. The backward equations start from the duty by which all but a
    negligible part of it has left the queue.
    """
    queued = jnp.sum(sums_beyond(jnp.abs(waiting)) > 1e-3 * accuracy.tolerance)
    frozen, weights = lax.stop_gradient(duties), position_weights(waiting)
    last = clearing_period(frozen.at, frozen.own, frozen.last, queued)

    def step_back(state: tuple[Array, Array]) -> tuple[Array, Array]:
        duty, earlier = duties.at(state[0]), duties.at(state[0] - 1)
        at_start = evolve(BackwardEquations(duty, weights, extra), (state[1], counted), duty.length, accuracy).end[0]
        return state[0] - 1, before_change(at_start, earlier.servers, duty.servers)

    start = last, _wait_after_schedule(duties.at(last), jnp.arange(len(waiting)), extra)
    return lax.while_loop(lambda state: state[0] > duties.own, step_back, start)[1]
