"""The share of arrivals whose service starts within `x`, where a wait may meet the staff of later periods.

Time is cut wherever the arrival's period ends, or its deadline's does. Within a piece the chance of being served in
time is smooth, and is averaged at the nodes of the forward equations' own steps.
"""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...._jax.guards import in_any_scenario, nan_unless
from ...._jax.loops import reversible_while
from ...._numerics.linear_ode import Accuracy, evolve
from ...._numerics.special import exp_ratios
from .forward_equations import Numbers, overflow, with_total
from .periods import Period, after_change, before_change, per_period, places_found

# A wait is followed backward by uniformisation, this many events at a time, for which these terms reach 1e-13.
_EVENTS, _TERMS = 12, 44
_MOST_STEPS = 32**3
# By default there are this many times fewer places than states. If they are too few, that counts as an overflow.
PLACES = 4


def served_within(period: Period, x: Array, places: int) -> Array:
    """By place, along a new last axis: the chance of being served within `x` under one period's staff.

    Given service in the end, the count of moves up by then is negative binomial, or Poisson for patient customers.
    """
    capacity, theta, ahead = period.servers * period.service_rate, period.abandon_rate, np.arange(places - 1)
    leaving = capacity + (ahead + 1) * theta
    time = x * exp_ratios(theta * x)[1]
    factors = leaving[:-1] * time[..., None] / (ahead[:-1] + 1)
    # The first factor stays out of the logarithms, whose second derivatives have no digits left at a time of 0.
    logs = jnp.concatenate([-leaving[0] * x[..., None], jnp.log(factors[..., 1:] + 1e-100)], axis=-1)
    rest = jnp.exp(jnp.cumsum(logs, axis=-1))
    still_waiting = jnp.cumsum(jnp.concatenate([rest[..., :1], factors[..., :1] * rest], axis=-1), axis=-1)
    served = (1 - still_waiting) * capacity / leaving
    return jnp.concatenate([jnp.ones_like(served[..., :1]), served], axis=-1)


class _Piece(eqx.Module):
    """Arrivals from time `start` on, whose own duty and whose deadline's duty do not change."""

    period: Period
    duties: Period
    ends: Array  # of the duties
    start: Array
    x: Array
    first: Array
    last: Array  # In a cyclic schedule it goes on counting.
    places: int = eqx.field(static=True)
    reversible: bool = eqx.field(static=True)

    watches: ClassVar[int] = 2

    def factors(self, poles: Array, step: Array, law: Array) -> Array:
        return Numbers(self.period).factors(poles, step, law)

    def resolved(self, poles: Array, step: Array, law: Array, factors: Array) -> Array:
        return Numbers(self.period).resolved(poles, step, law, factors)

    def size(self, error: Array, law: Array) -> Array:
        return Numbers(self.period).size(error, law)

    def view(self, law: Array) -> Array:
        return places_found(law, self.period.servers, self.places)

    def watch(self, times: Array, found: Array) -> tuple[Array, Array]:
        """The chance of being served in time, and a bound on what the places beyond those followed would add."""

        def under_own_staff() -> Array:
            return jnp.broadcast_to(served_within(self._duty(self.first), self.x, self.places), found.shape)

        crosses = self.last > self.first
        chances = lax.cond(in_any_scenario(crosses), lambda: self._chances(self.start + times), under_own_staff)
        beyond = (1 - jnp.sum(found, axis=-1)) * chances[:, -1]
        return jnp.stack([jnp.sum(found * chances, axis=-1), lax.stop_gradient(beyond)]), crosses

    def _duty(self, index: Array) -> Period:
        return self.duties.at(index % len(self.ends))

    def _start_of(self, index: Array) -> Array:
        laps, within = jnp.divmod(index, len(self.ends))
        return laps * self.ends[-1] + self.ends[within] - self.duties.length[within]

    def _last_that_matters(self) -> Array:
        def unfinished(state: tuple[Array, Array]) -> Array:
            return (state[0] < frozen.last) & (state[1] < 2) & (state[0] < frozen.first + _MOST_STEPS)

        def onward(state: tuple[Array, Array]) -> tuple[Array, Array]:
            duty = frozen._duty(state[0] + 1)
            return state[0] + 1, state[1] + duty.clearing_rate(self.places) * duty.length

        frozen = lax.stop_gradient(self)
        return lax.while_loop(unfinished, onward, (frozen.first, jnp.zeros(())))[0]

    def _chances(self, arrivals: Array) -> Array:
        """By arrival and place: the chance of being served in time, found backward from the deadline."""
        last = self._last_that_matters()
        final = jnp.where(last > self.first, arrivals + self.x - self._start_of(last), self.x)
        final = jnp.where(last < self.last, self._duty(last).length, final)
        final -= lax.stop_gradient(jnp.minimum(final, 0.0))  # rounding
        start = _Walk(last - 1, jnp.array(0), served_within(self._duty(last), final, self.places), last > self.first)
        limit = _MOST_STEPS if self.reversible else None
        end = reversible_while(lambda walk: walk.active, _step_back, start, limit, self, arrivals)
        return nan_unless((end.duty < self.first) & (last < self.first + _MOST_STEPS), end.chances)


class _Walk(NamedTuple):
    duty: Array
    done: Array  # steps within that duty
    chances: Array
    active: Array


def _step_back(index: Array, walk: _Walk, piece: _Piece, arrivals: Array) -> _Walk:
    duty, places = piece._duty(walk.duty), jnp.arange(walk.chances.shape[-1])
    chances = jnp.where(walk.done == 0, before_change(walk.chances, duty.servers, duty.next_servers), walk.chances)
    times = jnp.where(walk.duty == piece.first, piece._start_of(walk.duty + 1) - arrivals, duty.length)
    longest = lax.stop_gradient(2 / duty.clearing_rate(len(places)))
    times = jnp.where(times > longest, longest, times)
    advancing = duty.advancing(places)
    leaving = jnp.where(places > 0, advancing + duty.abandon_rate, 0.0)
    fastest = lax.stop_gradient(leaving[-1])
    steps = lax.stop_gradient(jnp.maximum(jnp.ceil(fastest * jnp.max(times) / _EVENTS), 1))
    step = times[:, None] / steps

    def add_term(total: Array, order: Array) -> tuple[Array, None]:
        moved = (fastest - leaving) * total + advancing * jnp.pad(total[:, :-1], ((0, 0), (1, 0)))
        return chances + step / order * moved, None

    chances = jnp.exp(-fastest * step) * lax.scan(add_term, chances, jnp.arange(_TERMS, 0.0, -1))[0]
    goes_on = walk.done + 1 < steps
    duty_after = jnp.where(goes_on, walk.duty, walk.duty - 1)
    active = (duty_after >= piece.first) & (index + 1 < _MOST_STEPS)
    return _Walk(duty_after, jnp.where(goes_on, walk.done + 1, 0), chances, active)


class Levels(NamedTuple):
    shares: Array
    busy: Array  # the mean number of servers who are
    law: Array  # at the end, after the last period's change
    overflow: Array


def service_levels(
    periods: Period,
    duties: Period,
    duty_of: Array,
    law: Array,
    x: Array,
    cyclic: bool,
    accuracy: Accuracy,
    places: int = 0,
) -> Levels:
    """The share served within `x` in each of `periods`.

    `duties` are the stretches of constant staff, from the same time 0, and `duty_of` is the one that each period is in.
    They may be the periods themselves, or fewer, and may go on for longer.
    """
    ends, duty_ends, count = jnp.cumsum(periods.length), jnp.cumsum(duties.length), len(duties.length)
    places = places or len(law) // PLACES
    if cyclic:
        laps = lax.stop_gradient(jnp.minimum(jnp.floor(x / ends[-1]), _MOST_STEPS))
        cuts = duty_ends - (x - laps * ends[-1])
        passed, cuts = laps.astype(int) * count + jnp.sum(cuts < 0), jnp.where(cuts < 0, cuts + ends[-1], cuts)
    else:
        passed, cuts = jnp.array(0), duty_ends[:-1] - x
    cuts = jnp.select([cuts < 0, cuts > ends[-1]], [0.0, ends[-1]], cuts)
    order = jnp.argsort(lax.stop_gradient(jnp.concatenate([cuts, ends])), stable=True)
    stops, closes = jnp.concatenate([cuts, ends])[order], order >= len(cuts)
    owners = jnp.cumsum(closes) - closes
    starts, lasts = jnp.append(0.0, stops[:-1]), passed + jnp.arange(len(stops)) - owners

    def one(carry: tuple[Array, Array], item: Any) -> tuple[Any, Any]:
        (law, steps), (period, start, stop, first, last, closes) = carry, item
        piece = _Piece(
            period, duties, duty_ends, start, x, first, jnp.maximum(last, first), places, accuracy.reversible
        )
        crosses = jnp.where(last > first, 1, 0)  # Pieces of the two kinds need different numbers of steps.
        found = evolve(piece, law, stop - start, accuracy, steps[crosses])
        end = with_total(found.end, law)
        following = jnp.where(closes, after_change(end, period.servers, period.next_servers), end)
        missed = jnp.maximum(overflow(law, end, found.average), found.watched[1])
        return (following, steps.at[crosses].set(found.next_steps)), (
            found.watched[0],
            period.busy(found.average),
            missed,
        )

    items = periods.at(owners), starts, stops, duty_of[owners], lasts, closes
    (law, _), (served, busy, overflows) = lax.scan(one, (law, jnp.zeros(2, int)), items)
    shares, busy = (per_period(each, stops - starts, owners, len(ends)) for each in (served, busy))
    return Levels(shares, busy, law, lax.stop_gradient(jnp.max(overflows)))
