"""Mean waits and sojourns, from a second chain on one customer's place in the queue.

Those who arrive in a period are followed forward to its end. What is then left for them, by place, is found backward
from the end of the schedule.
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
from .forward_equations import Numbers, forward, overflow, summed, through, with_total
from .periods import NUDGE, Period, after_change, before_change, locate, places_found


def _leaving(period: Period, places: Array) -> Array:
    return jnp.where(places > 0, period.advancing(places) + period.abandon_rate, period.service_rate)


def time_counted(places: Array, sojourn: bool) -> Array:
    return jnp.where((places > 0) | sojourn, 1.0, 0.0)


class Cohort(NamedTuple):
    """The number present, with the place of a customer whose arrival is uniform over the period."""

    period: Period
    share: Array | float = 1.0  # the chance that it arrives in this period at all

    def factors(self, poles: Array, step: Array, state: tuple[Array, Array]) -> Array:
        return Numbers(self.period).factors(poles, step, state[0])

    def resolved(self, poles: Array, step: Array, state: tuple[Array, Array], factors: Array) -> tuple[Array, Array]:
        period, places = self.period, jnp.arange(len(state[1]))
        numbers = Numbers(period).resolved(poles, step, state[0], factors)
        length = jnp.where(period.length == 0, 1.0, period.length)  # Nobody arrives in a filler.
        right = state[1] + self.share * step / length * places_found(numbers, period.servers, len(places))
        above = -step * jnp.append(period.advancing(places)[1:], 0.0)
        return numbers, tridiagonal.solve(None, poles[:, None] + step * _leaving(period, places), above, right)

    def size(self, error: tuple[Array, Array], state: Any) -> Array:
        return jnp.sum(jnp.abs(error[0]) + jnp.abs(error[1]))


class Remaining(NamedTuple):
    """The mean time still to come from each place, as time runs backward. The state also has the time that counts."""

    period: Period
    weights: Array  # how much each place matters

    def factors(self, poles: Array, step: Array, state: Any) -> None:
        return None

    def resolved(self, poles: Array, step: Array, state: tuple[Array, Array], factors: None) -> tuple[Array, Array]:
        places, counted = jnp.arange(len(state[0])), state[1] / poles[:, None]
        diagonal = poles[:, None] + step * _leaving(self.period, places)
        below = -step * self.period.advancing(places)
        return tridiagonal.solve(below, diagonal, None, state[0] + step * counted), counted

    def size(self, error: tuple[Array, Array], state: tuple[Array, Array]) -> Array:
        return jnp.max(self.weights * jnp.abs(error[0])) / (jnp.max(self.weights * jnp.abs(state[0])) + 1e-300)


def place_weights(waiting: Array) -> Array:
    """From the most probability that each place has, in the laws that were seen. The root allows for those between."""
    beyond = sums_beyond(jnp.abs(lax.stop_gradient(waiting))) + 1e-30 * (jnp.arange(len(waiting)) == 0)
    return jnp.sqrt(jnp.append(beyond[0], beyond[:-1]) / beyond[0])


def _backward(periods: Period, last: Array, counted: Array, weights: Array, accuracy: Accuracy) -> tuple[Array, Array]:
    """From the time to come after the last change: that at the very start, and at the end of each period."""

    def one(carry: tuple[Array, Array], period: Period) -> tuple[Any, Array]:
        at_end = before_change(carry[0], period.servers, period.next_servers)
        found = evolve(Remaining(period, weights), (at_end, counted), period.length, accuracy, carry[1])
        return (found.end[0], found.next_steps), at_end

    (first, _), at_ends = lax.scan(one, (last, jnp.array(0)), periods, reverse=True)
    return first, at_ends


def _remaining(periods: Period, cyclic: bool, sojourn: bool, weights: Array, accuracy: Accuracy) -> Array:
    """The mean time to come from each place at the end of each period."""
    places = jnp.arange(len(weights))
    counted = time_counted(places, sojourn)
    if not cyclic:
        return _backward(periods, for_ever(periods.at(-1), places, sojourn), counted, weights, accuracy)[1]

    zeros = jnp.zeros(len(places))
    repeating = solve_linear(
        lambda last: last - _backward(periods, last, zeros, weights, accuracy)[0],
        _backward(periods, zeros, counted, weights, accuracy)[0],
        _roughly_repeating(lax.stop_gradient(periods), places),
    )
    return _backward(periods, repeating, counted, weights, accuracy)[1]


def _roughly_repeating(periods: Period, places: Array) -> Callable[[Array], Array]:
    """The inverse of 1 less a rough cycle: one implicit step at the average rates, and then all new staff at once."""
    advancing = summed(periods, lambda period: period.advancing(places) * period.length)
    leaving = summed(periods, lambda period: _leaving(period, places) * period.length)
    whole, part = jnp.divmod(jnp.sum(jnp.maximum(periods.next_servers - periods.servers, 0.0)), 1.0)
    sources = [jnp.maximum(places - whole - more, 0).astype(int) for more in (0, 1)]
    unmoved = jnp.where(sources[0] == places, 1 - part, 0.0) + jnp.where(sources[1] == places, part, 0.0)

    def moved_up(times: Array, place: Any) -> Array:
        return (1 - part) * times[sources[0][place]] + part * times[sources[1][place]]

    def inverse(right: Array) -> Array:
        def fill(place: Array, times: Array) -> Array:
            inflow = right[place] + moved_up(times, place) + advancing[place] * times[place - 1]
            return times.at[place].set(inflow / (leaving[place] + (1 - unmoved[place])))

        return right + moved_up(lax.fori_loop(0, len(places), fill, jnp.zeros_like(right)), places)

    return inverse


def strands(last: Period) -> Array:
    """Whether anybody who still waits at the end does so for ever."""
    return (last.servers <= NUDGE) & (last.abandon_rate == 0)


def for_ever(last: Period, places: Array, sojourn: bool) -> Array:
    """The time to come under the last period's staff; 0 in place of infinity."""

    def waiting(last: Period) -> Array:
        ahead = jnp.maximum(places, 1)
        return (ahead + (last.servers if sojourn else 0.0)) / _leaving(last, ahead)

    found = guarded(~strands(last), waiting, last, otherwise=0.0)
    return jnp.where(places > 0, found, 1 / last.service_rate if sojourn else 0.0)


def mean_times(periods: Period, law: Array, cyclic: bool, sojourn: bool, accuracy: Accuracy) -> tuple[Array, Array]:
    """The mean wait or sojourn of those who arrive in each period; and the overflow."""
    counted = time_counted(jnp.arange(len(law)), sojourn)

    def one(carry: tuple[Array, Array], period: Period) -> tuple[Any, Any]:
        law, steps = carry
        found = evolve(Cohort(period), (law, jnp.zeros_like(law)), period.length, accuracy, steps)
        following = after_change(with_total(found.end[0], law), period.servers, period.next_servers)
        within = period.length * found.average[1] @ counted
        return (following, found.next_steps), (within, found.end[1], overflow(law, found.end[0], found.average[0]))

    within, left, overflows = lax.scan(one, (law, jnp.array(0)), periods)[1]
    remaining = _remaining(periods, cyclic, sojourn, place_weights(jnp.max(left, axis=0)), accuracy)
    return within + jnp.sum(left * remaining, axis=1), jnp.max(overflows)


class Moment(NamedTuple):
    period: Array  # its index, or that of the last
    law: Array
    left: Array  # of that period's time
    waiting: Array  # the most probability that each place has had
    overflow: Array


def moment(periods: Period, law: Array, cyclic: bool, t: Array, accuracy: Accuracy) -> Moment:
    """The state at time `t`. After the last period nobody arrives, unless it is cyclic."""

    def read(period: Period, first: Array, average: Array) -> tuple[Array, Array]:
        return first, places_found(lax.stop_gradient(first + average), period.servers, len(law))

    last, (firsts, waiting), overflows = forward(periods, law, accuracy, read)
    if cyclic:
        cycle = jnp.sum(periods.length)
        t -= lax.stop_gradient(jnp.floor(t / cycle * (1 + 1e-13))) * cycle
    index, elapsed = locate(periods.length, t)
    is_over, index = index == len(firsts), jnp.minimum(index, len(firsts) - 1)
    period = periods.at(index)
    so_far = period._replace(rate=jnp.where(is_over, 0.0, period.rate), length=elapsed)
    law = through(so_far, jnp.where(is_over, last, firsts[index]), accuracy).end
    return Moment(index, law, jnp.where(is_over, 0.0, period.length - elapsed), jnp.max(waiting, axis=0), overflows)


def mean_wait_at(periods: Period, now: Moment, cyclic: bool, accuracy: Accuracy) -> Array:
    period, weights = periods.at(now.period), place_weights(now.waiting)
    at_end = _remaining(periods, cyclic, False, weights, accuracy)[now.period]
    found = places_found(now.law, period.servers, len(weights))
    state = at_end, time_counted(jnp.arange(len(weights)), False)
    return found @ evolve(Remaining(period, place_weights(found)), state, now.left, accuracy).end[0]
