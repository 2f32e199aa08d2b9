"""One duty, a stretch of constant staff, at a time: for a search that changes a schedule as it goes through it.

These have derivatives in forward mode only.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ...._numerics.linear_ode import Accuracy, evolve
from ...._numerics.recursions import sums_beyond
from .forward_equations import overflow, with_total
from .periods import NUDGE, Period, after_change, before_change
from .service_level import service_levels
from .waits import Cohort, Remaining, for_ever, place_weights, time_counted


class Duties(NamedTuple):
    """All the duties, and which of them is meant. From `first` to `last` the system does not close."""

    servers: Any
    service_rates: Any
    lengths: Any
    abandon_rate: Any
    own: Any
    first: Any
    last: Any

    def at(self, index: Array) -> Period:
        """With no arrivals. The last duty's staff stay on."""
        own, following = jnp.minimum(index, self.last), jnp.minimum(index + 1, self.last)
        length = jnp.where(index > self.last, jnp.max(self.lengths), self.lengths[own])
        servers = self.servers[own] + NUDGE, self.servers[following] + NUDGE
        return Period(*jnp.broadcast_arrays(0.0, self.service_rates[own], *servers, self.abandon_rate, length))


class Arrivals(NamedTuple):
    """The intervals of one duty."""

    rates: Any
    lengths: Any
    shares: Any  # of the duty's customers


class Outcome(NamedTuple):
    value: Any
    busy: Any  # the mean number of servers who are
    law: Any  # at the end, before any change of staff
    overflow: Any


def _begun(duties: Duties, arrivals: Arrivals, law: Array) -> tuple[Period, Array]:
    """The intervals, and the law once the staff have changed."""
    own = duties.at(jnp.full(len(arrivals.rates), duties.own))
    before = duties.at(jnp.maximum(duties.own - 1, duties.first))
    periods = own._replace(rate=arrivals.rates, length=arrivals.lengths, next_servers=own.servers)
    return periods, after_change(law, before.servers, own.servers[0])


def service_level(
    duties: Duties, arrivals: Arrivals, law: Array, accuracy: Accuracy, x: Array, reach: int, places: int
) -> Outcome:
    """The share served within `x`, which ends within `reach` more duties."""
    periods, law = _begun(duties, arrivals, law)
    ahead = duties.at(duties.own + jnp.arange(reach + 1))
    found = service_levels(periods, ahead, jnp.zeros(len(arrivals.rates), int), law, x, False, accuracy, places)
    busy = found.busy @ arrivals.lengths / jnp.sum(arrivals.lengths)
    return Outcome(found.shares @ arrivals.shares, busy, found.law, found.overflow)


def mean_wait(duties: Duties, arrivals: Arrivals, law: Array, accuracy: Accuracy) -> Outcome:
    """It leaves out the endless wait of those whom the last duty leaves with no staff."""
    periods, law = _begun(duties, arrivals, law)
    counted = time_counted(jnp.arange(len(law)), sojourn=False)

    def one(carry: Any, item: tuple[Period, Array]) -> tuple[Any, Any]:
        (state, steps), (period, share) = carry, item
        found = evolve(Cohort(period, share), state, period.length, accuracy, steps)
        averages = jnp.stack([found.average[1] @ counted, period.busy(found.average[0])])
        following = with_total(found.end[0], state[0]), found.end[1]
        return (following, found.next_steps), (averages, overflow(state[0], found.end[0], found.average[0]))

    start = (law, jnp.zeros_like(law)), jnp.array(0)
    ((law, left), _), (averages, overflows) = lax.scan(one, start, (periods, arrivals.shares))
    waited, busy = arrivals.lengths @ averages
    later = left @ _time_to_come(duties, lax.stop_gradient(left), counted, accuracy)
    return Outcome(waited + later, busy / jnp.sum(arrivals.lengths), law, jnp.max(overflows))


def _time_to_come(duties: Duties, left: Array, counted: Array, accuracy: Accuracy) -> Array:
    """By place, at the end of the duty. It starts from a duty by which all of `left` will have gone."""
    queued = jnp.sum(sums_beyond(jnp.abs(left)) > 1e-3 * accuracy.tolerance)
    frozen, weights = lax.stop_gradient(duties), place_weights(left)

    def onward(state: tuple[Array, Array]) -> tuple[Array, Array]:
        duty = frozen.at(state[0] + 1)
        return state[0] + 1, state[1] + duty.clearing_rate(queued) * duty.length

    last = lax.while_loop(lambda state: (state[0] < frozen.last) & (state[1] < 2), onward, (frozen.own, jnp.zeros(())))[
        0
    ]

    def back(state: tuple[Array, Array]) -> tuple[Array, Array]:
        duty, earlier = duties.at(state[0]), duties.at(state[0] - 1)
        at_start = evolve(Remaining(duty, weights), (state[1], counted), duty.length, accuracy).end[0]
        return state[0] - 1, before_change(at_start, earlier.servers, duty.servers)

    start = last, for_ever(duties.at(last), jnp.arange(len(left)), sojourn=False)
    return lax.while_loop(lambda state: state[0] > duties.own, back, start)[1]
