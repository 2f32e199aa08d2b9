"""Mean waits and sojourn times in M(t)/M/c(t)+M, from a Markov chain on a tagged customer's position.

The customers who arrive in a period (its *cohort*) are followed forward to the end of that period. Their mean remaining
time from each position is then found by Kolmogorov's backward equations, solved from the end of the schedule.
See docs/methods.md#exponential-servers.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ...._jax.guards import guarded
from ...._numerics import tridiagonal
from ...._numerics.iterative_solve import solve_linear
from ...._numerics.linear_ode import Accuracy, evolve
from ...._numerics.recursions import sums_beyond
from .forward_equations import ForwardEquations, evolve_period, forward, overflow, renormalised, sum_periods
from .periods import NUDGE, Period, after_change, before_change, locate, position_on_arrival


def _exit_rate(period: Period, positions: Array, extra: Array | None = None) -> Array:
    """The rate at which the tagged customer leaves a position: by moving up, abandoning, or completing service."""
    own = period.abandon_rate if extra is None else period.abandon_rate + extra
    return jnp.where(positions > 0, period.advance_rate(positions) + own, period.service_rate)


def counted_positions(count: int, sojourn: bool) -> Array:
    """1 for each position in which time is counted, else 0. A wait does not count position 0, which is service."""
    return jnp.where((jnp.arange(count) > 0) | sojourn, 1.0, 0.0)


class Cohort(NamedTuple):
    """A system for `evolve` that follows a tagged customer whose arrival time is uniform over the period.

    The state is the pmf of the number in the system, and the probability that the customer is in each position.
    """

    period: Period
    share: Array | float = 1.0  # the probability that the customer arrives in this period at all
    extra: Array | None = None  # how much higher the customer's own abandonment rate is than the others'

    def factors(self, poles: Array, step: Array, state: tuple[Array, Array]) -> Array:
        return ForwardEquations(self.period).factors(poles, step, state[0])

    def resolved(self, poles: Array, step: Array, state: tuple[Array, Array], factors: Array) -> tuple[Array, Array]:
        period, positions = self.period, jnp.arange(len(state[1]))
        pmfs = ForwardEquations(period).resolved(poles, step, state[0], factors)
        length = jnp.where(period.length == 0, 1.0, period.length)  # Nobody arrives in a filler.
        right = state[1] + self.share * step / length * position_on_arrival(pmfs, period.servers, len(positions))
        above = -step * jnp.append(period.advance_rate(positions)[1:], 0.0)
        diagonal = poles[:, None] + step * _exit_rate(period, positions, self.extra)
        return pmfs, tridiagonal.solve(None, diagonal, above, right)

    def size(self, error: tuple[Array, Array], state: Any) -> Array:
        return jnp.sum(jnp.abs(error[0]) + jnp.abs(error[1]))


class BackwardEquations(NamedTuple):
    """A system for `evolve` in which time runs backward.

    The state is the mean remaining time from each position, and the constant `counted_positions`.
    """

    period: Period
    weights: Array  # how much the error at each position matters
    extra: Array | None = None  # as in `Cohort`

    def factors(self, poles: Array, step: Array, state: Any) -> None:
        return None

    def resolved(self, poles: Array, step: Array, state: tuple[Array, Array], factors: None) -> tuple[Array, Array]:
        positions, counted = jnp.arange(len(state[0])), state[1] / poles[:, None]
        diagonal = poles[:, None] + step * _exit_rate(self.period, positions, self.extra)
        below = -step * self.period.advance_rate(positions)
        return tridiagonal.solve(below, diagonal, None, state[0] + step * counted), counted

    def size(self, error: tuple[Array, Array], state: tuple[Array, Array]) -> Array:
        return jnp.max(self.weights * jnp.abs(error[0])) / (jnp.max(self.weights * jnp.abs(state[0])) + 1e-300)


def position_weights(occupancy: Array) -> Array:
    """The weights for `BackwardEquations`, from the largest probability that each position was seen to have.

    A weight is the square root of the tail probability. The root is a margin for the times that were not seen.
    """
    beyond = sums_beyond(jnp.abs(lax.stop_gradient(occupancy))) + 1e-30 * (jnp.arange(len(occupancy)) == 0)
    return jnp.sqrt(jnp.append(beyond[0], beyond[:-1]) / beyond[0])


def _remaining_times(periods: Period, cyclic: bool, sojourn: bool, weights: Array, accuracy: Accuracy) -> Array:
    """The mean remaining time at the end of each period (rows), from each position (columns)."""
    positions, counted = jnp.arange(len(weights)), counted_positions(len(weights), sojourn)

    def backward(last: Array, counted: Array) -> tuple[Array, Array]:
        """From the remaining times after the schedule, those at its start and those at the end of each period."""

        def solve_period(carry: tuple[Array, Array], period: Period) -> tuple[Any, Array]:
            at_end = before_change(carry[0], period.servers, period.next_servers)
            evolved = evolve(BackwardEquations(period, weights), (at_end, counted), period.length, accuracy, carry[1])
            return (evolved.end[0], evolved.next_steps), at_end

        (first, _), at_ends = lax.scan(solve_period, (last, jnp.array(0)), periods, reverse=True)
        return first, at_ends

    if not cyclic:
        return backward(time_after_schedule(periods.at(-1), positions, sojourn), counted)[1]
    # One cycle is an affine map of the remaining times. The periodic solution is its fixed point.
    zeros, precondition = jnp.zeros(len(positions)), _cycle_preconditioner(lax.stop_gradient(periods), positions)
    periodic = solve_linear(lambda last: last - backward(last, zeros)[0], backward(zeros, counted)[0], precondition)
    return backward(periodic, counted)[1]


def _cycle_preconditioner(periods: Period, positions: Array) -> Callable[[Array], Array]:
    """An approximation to `(I - C)^-1`, where `C` is the linear part of one backward cycle.

    It replaces the cycle by one implicit Euler step at the average rates, with all the added servers joining at once.
    """
    advances = sum_periods(periods, lambda period: period.advance_rate(positions) * period.length)
    exits = sum_periods(periods, lambda period: _exit_rate(period, positions) * period.length)
    whole, part = jnp.divmod(jnp.sum(jnp.maximum(periods.next_servers - periods.servers, 0.0)), 1.0)
    targets = [jnp.maximum(positions - whole - more, 0).astype(int) for more in (0, 1)]
    unmoved = jnp.where(targets[0] == positions, 1 - part, 0.0) + jnp.where(targets[1] == positions, part, 0.0)

    def moved_up(times: Array, position: Any) -> Array:
        return (1 - part) * times[targets[0][position]] + part * times[targets[1][position]]

    def inverse(right: Array) -> Array:
        def substitute(position: Array, times: Array) -> Array:
            inflow = right[position] + moved_up(times, position) + advances[position] * times[position - 1]
            return times.at[position].set(inflow / (exits[position] + (1 - unmoved[position])))

        return right + moved_up(lax.fori_loop(0, len(positions), substitute, jnp.zeros_like(right)), positions)

    return inverse


def strands(last: Period) -> Array:
    """Whether a customer who is still waiting after the `last` period waits for ever."""
    return (last.servers <= NUDGE) & (last.abandon_rate == 0)


def time_after_schedule(last: Period, positions: Array, sojourn: bool) -> Array:
    """The mean remaining time from each position if the `last` period never ends. An infinite time is given as 0."""

    def from_queue(last: Period) -> Array:
        queued = jnp.maximum(positions, 1)
        return (queued + (last.servers if sojourn else 0.0)) / _exit_rate(last, queued)

    times = guarded(~strands(last), from_queue, last, otherwise=0.0)
    return jnp.where(positions > 0, times, 1 / last.service_rate if sojourn else 0.0)


def mean_times(periods: Period, pmf: Array, cyclic: bool, sojourn: bool, accuracy: Accuracy) -> tuple[Array, Array]:
    """The mean wait or sojourn time of each period's arrivals, starting from `pmf`; and the largest overflow."""
    counted = counted_positions(len(pmf), sojourn)

    def solve_period(carry: tuple[Array, Array], period: Period) -> tuple[Any, Any]:
        pmf, steps = carry
        end, average, _, steps = evolve(Cohort(period), (pmf, jnp.zeros_like(pmf)), period.length, accuracy, steps)
        following = after_change(renormalised(end[0], pmf), period.servers, period.next_servers)
        return (following, steps), (period.length * average[1] @ counted, end[1], overflow(pmf, end[0], average[0]))

    within_period, still_present, overflows = lax.scan(solve_period, (pmf, jnp.array(0)), periods)[1]
    remaining = _remaining_times(periods, cyclic, sojourn, position_weights(jnp.max(still_present, axis=0)), accuracy)
    return within_period + jnp.sum(still_present * remaining, axis=1), jnp.max(overflows)


class Snapshot(NamedTuple):
    """The queue at one instant."""

    period: Array  # the index of the current period, or of the last one after the schedule has ended
    pmf: Array  # the pmf of the number in the system
    time_left: Array  # in the current period
    occupancy: Array  # for `position_weights`
    overflow: Array


def snapshot(periods: Period, pmf: Array, cyclic: bool, t: Array, accuracy: Accuracy) -> Snapshot:
    """The queue at time `t`, starting from `pmf`. Nobody arrives after the last period, unless it is `cyclic`."""

    def read(period: Period, first: Array, average: Array) -> tuple[Array, Array]:
        return first, position_on_arrival(lax.stop_gradient(first + average), period.servers, len(pmf))

    last, (firsts, seen), overflows = forward(periods, pmf, accuracy, read)
    if cyclic:
        cycle = jnp.sum(periods.length)
        t -= lax.stop_gradient(jnp.floor(t / cycle * (1 + 1e-13))) * cycle
    index, elapsed = locate(periods.length, t)
    is_over, index = index == len(firsts), jnp.minimum(index, len(firsts) - 1)
    period = periods.at(index)
    so_far = period._replace(rate=jnp.where(is_over, 0.0, period.rate), length=elapsed)
    pmf = evolve_period(so_far, jnp.where(is_over, last, firsts[index]), accuracy).end
    return Snapshot(index, pmf, jnp.where(is_over, 0.0, period.length - elapsed), jnp.max(seen, axis=0), overflows)


def mean_wait_at(periods: Period, now: Snapshot, cyclic: bool, accuracy: Accuracy) -> Array:
    """The mean wait of a customer who arrives `now`."""
    period, weights = periods.at(now.period), position_weights(now.occupancy)
    at_end = _remaining_times(periods, cyclic, False, weights, accuracy)[now.period]
    taken = position_on_arrival(now.pmf, period.servers, len(weights))
    state = at_end, counted_positions(len(weights), sojourn=False)
    return taken @ evolve(BackwardEquations(period, position_weights(taken)), state, now.time_left, accuracy).end[0]
