"""The service level of M(t)/M/c(t)+M: the share of arrivals whose service starts within `x`.

A *duty* is a stretch of time with a constant number of servers, and a customer's *deadline* is the arrival time plus
`x`. Time is cut into pieces, within each of which neither the arrival's period nor the deadline's duty changes. There
the probability of being served in time is smooth, so it is averaged at the quadrature nodes that the steps of the
forward equations already have. See docs/methods.md#exponential-servers.
"""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...._jax.guards import in_any_scenario, nan_unless
from ...._jax.reversible import reversible_while
from ...._numerics.linear_ode import Accuracy, evolve
from ...._numerics.special import exp_ratios
from .forward_equations import ForwardEquations, overflow, renormalised
from .periods import (
    NUDGE,
    Period,
    after_change,
    before_change,
    clearing_period,
    per_period,
    position_on_arrival,
    split_at,
)

# A step of uniformisation has at most `_EVENTS` expected events. Then `_TERMS` terms of its series reach 1e-13.
_EVENTS, _TERMS = 12, 44
# A wait that needs more steps than this, or spans more duties, gives NaN.
MOST_STEPS = 32**3
# By default, one position is followed for every so many states. Too few positions count as an overflow.
PLACES = 4
# After this many mean patience times, so few are still waiting that their offered wait does not matter.
_PATIENCES = 20


def _served_within(period: Period, x: Array, positions: int, abandons: bool) -> Array:
    """The probability of starting service within `x` if nothing changes, by position along a new last axis.

    Given that the customer is served in the end, the number of moves up by time `x` is negative binomial, or Poisson
    if nobody abandons. Unless the customer `abandons`, only those ahead do.
    """
    capacity, theta, ahead = period.servers * period.service_rate, period.abandon_rate, np.arange(positions - 1)
    exit_rates = capacity + (ahead + abandons) * theta
    time = x * exp_ratios(theta * x)[1]
    ratios = exit_rates[:-1] * time[..., None] / (ahead[:-1] + 1)
    # The first ratio is kept out of the logarithms, whose second derivatives lose all their digits at a time of 0.
    logs = jnp.concatenate([-exit_rates[0] * x[..., None], jnp.log(ratios[..., 1:] + 1e-100)], axis=-1)
    rest = jnp.exp(jnp.cumsum(logs, axis=-1))
    still_waiting = jnp.cumsum(jnp.concatenate([rest[..., :1], ratios[..., :1] * rest], axis=-1), axis=-1)
    served = (1 - still_waiting) * capacity / exit_rates if abandons else 1 - still_waiting
    return jnp.concatenate([jnp.ones_like(served[..., :1]), served], axis=-1)


class Piece(ForwardEquations):
    """The forward equations over one piece, which also let `evolve` average the probability of service in time."""

    duties: Period
    ends: Array  # the time at which each duty ends
    start: Array  # the time at which the piece starts
    x: Array
    first: Array  # the index of the duty in which the customers arrive
    last: Array  # that of their deadline, which in a cyclic schedule keeps counting past the end of a cycle
    positions: int = eqx.field(static=True)
    abandons: bool = eqx.field(static=True, default=True)  # If not, the customer who is followed waits until served.

    watches: ClassVar[int] = 2

    def view(self, pmf: Array) -> Array:
        return position_on_arrival(pmf, self.period.servers, self.positions)

    def watch(self, times: Array, taken: Array) -> tuple[Array, Array]:
        """The two rows to average, for arrivals at `times`; and whether their deadlines lie in a later duty.

        The rows are the probability of service in time, and a bound on what the positions not followed would add.
        """

        def in_one_duty() -> Array:
            probs = _served_within(self._duty(self.first), self.x, self.positions, self.abandons)
            return jnp.broadcast_to(probs, taken.shape)

        crosses = self.last > self.first
        probs = lax.cond(in_any_scenario(crosses), lambda: self._across_duties(self.start + times), in_one_duty)
        beyond = (1 - jnp.sum(taken, axis=-1)) * probs[:, -1]
        return jnp.stack([jnp.sum(taken * probs, axis=-1), lax.stop_gradient(beyond)]), crosses

    def _duty(self, index: Array) -> Period:
        return self.duties.at(index % len(self.ends))

    def start_of(self, index: Array) -> Array:
        cycles, within = jnp.divmod(index, len(self.ends))
        return cycles * self.ends[-1] + self.ends[within] - self.duties.length[within]

    def _across_duties(self, arrivals: Array) -> Array:
        """The probability of service in time, by arrival time and position, solved backward from the deadline."""
        # Duties after the queue has cleared make no difference, and are skipped.
        farthest = jnp.minimum(self.last, self.first + MOST_STEPS)
        last = clearing_period(lax.stop_gradient(self)._duty, self.first, farthest, self.positions)
        final = jnp.where(last > self.first, arrivals + self.x - self.start_of(last), self.x)
        final = jnp.where(last < self.last, self._duty(last).length, final)
        final -= lax.stop_gradient(jnp.minimum(final, 0.0))  # Only rounding can make it negative.
        probs = _served_within(self._duty(last), final, self.positions, self.abandons)
        start = _Sweep(last - 1, jnp.array(0), probs, last > self.first)
        end = reversible_while(lambda sweep: sweep.active, _step_back, start, self, arrivals)
        return nan_unless((end.duty < self.first) & (last < self.first + MOST_STEPS), end.probs)


class OfferedPiece(Piece):
    """A piece for the offered wait, whose cost does not grow with its length. Nobody but those ahead may abandon.

    Each service, and each server who comes on duty, takes the first customer who has not abandoned. At a time s after
    the arrival, that moves a geometric number of places along the original queue, with the mean exp(theta s). The sum
    of these moves is taken to be negative binomial. That is exact if nobody abandons, or if the staff are constant.
    """

    def _across_duties(self, arrivals: Array) -> Array:
        duties, index, theta = self.duties, jnp.arange(len(self.ends)), self.duties.abandon_rate[0]
        horizon = jnp.minimum(self.x, _PATIENCES / theta)
        is_passed = (self.first <= index) & (index < self.last)
        joining = jnp.where(is_passed, jnp.maximum(duties.next_servers - duties.servers, 0.0), 0.0)

        def probs(arrival: Array) -> Array:
            stops = jnp.where(index < self.last, jnp.clip(self.ends - arrival, 0.0, horizon), horizon)
            lengths, growth = jnp.diff(stops, prepend=0.0), jnp.exp(theta * stops)
            services = duties.servers * duties.service_rate * lengths
            once, twice = (growth**power * exp_ratios(power * theta * lengths)[1] for power in (1, 2))
            # These leave out the one place that each new server is sure to move.
            mean = services @ once + joining @ (growth - 1) + NUDGE
            excess_variance = 2 * services @ (twice - once) + joining @ (growth - 1) ** 2
            spread = jnp.log1p(jnp.maximum(excess_variance, 0.0) / mean)
            capacity = mean * jnp.exp(-spread) / exp_ratios(spread)[1]
            zero, one = jnp.zeros(()), jnp.ones(())
            return _served_within(Period(zero, capacity, one, one, spread, zero), one, self.positions, False)

        return before_change(jax.vmap(probs)(arrivals), jnp.zeros(()), jnp.sum(joining))


class _Sweep(NamedTuple):
    """The state of the backward solution."""

    duty: Array
    steps_done: Array  # within that duty
    probs: Array
    active: Array


def _step_back(index: Array, sweep: _Sweep, piece: Piece, arrivals: Array) -> _Sweep:
    """Take one step backward in time, by uniformisation."""
    duty, positions = piece._duty(sweep.duty), jnp.arange(sweep.probs.shape[-1])
    probs = jnp.where(sweep.steps_done == 0, before_change(sweep.probs, duty.servers, duty.next_servers), sweep.probs)
    times = jnp.where(sweep.duty == piece.first, piece.start_of(sweep.duty + 1) - arrivals, duty.length)
    longest = lax.stop_gradient(2 / duty.clearing_rate(len(positions)))
    times = jnp.where(times > longest, longest, times)
    advance_rates = duty.advance_rate(positions)
    exit_rates = jnp.where(positions > 0, advance_rates + duty.abandon_rate, 0.0) if piece.abandons else advance_rates
    fastest = lax.stop_gradient(exit_rates[-1])
    steps = lax.stop_gradient(jnp.maximum(jnp.ceil(fastest * jnp.max(times) / _EVENTS), 1))
    step = times[:, None] / steps

    def add_term(total: Array, order: Array) -> tuple[Array, None]:  # Horner's rule
        moved = (fastest - exit_rates) * total + advance_rates * jnp.pad(total[:, :-1], ((0, 0), (1, 0)))
        return probs + step / order * moved, None

    probs = jnp.exp(-fastest * step) * lax.scan(add_term, probs, jnp.arange(_TERMS, 0.0, -1))[0]
    stays_in_duty = sweep.steps_done + 1 < steps
    next_duty = jnp.where(stays_in_duty, sweep.duty, sweep.duty - 1)
    active = (next_duty >= piece.first) & (index + 1 < MOST_STEPS)
    return _Sweep(next_duty, jnp.where(stays_in_duty, sweep.steps_done + 1, 0), probs, active)


class ServiceLevels(NamedTuple):
    shares: Array  # the service level of each period
    busy: Array  # the mean number of busy servers in each period
    pmf: Array  # at the end, after the last change of servers
    overflow: Array


def service_levels(
    periods: Period,
    duties: Period,
    duty_of: Array,
    pmf: Array,
    x: Array,
    cyclic: bool,
    accuracy: Accuracy,
    positions: int = 0,
    abandons: bool = True,
) -> ServiceLevels:
    """The share of the arrivals in each of `periods` who start service within `x`, starting from `pmf`.

    `duties` start at the same time as `periods`, and `duty_of` gives the duty that contains each period. The duties may
    be the periods themselves, or longer stretches, and may continue after the last period. `positions` is the number
    of positions to follow, or 0 for the default. `abandons` is as in `Piece`.
    """
    ends, duty_ends, count = jnp.cumsum(periods.length), jnp.cumsum(duties.length), len(duties.length)
    positions = positions or len(pmf) // PLACES
    # `cuts` are the arrival times at which the deadline enters a new duty. `passed` of them come before time 0.
    if cyclic:
        cycles = lax.stop_gradient(jnp.minimum(jnp.floor(x / ends[-1]), MOST_STEPS))
        cuts = duty_ends - (x - cycles * ends[-1])
        passed, cuts = cycles.astype(int) * count + jnp.sum(cuts < 0), jnp.where(cuts < 0, cuts + ends[-1], cuts)
    else:
        passed, cuts = jnp.array(0), duty_ends[:-1] - x
    cuts = jnp.select([cuts < 0, cuts > ends[-1]], [0.0, ends[-1]], cuts)
    starts, stops, owners, is_last, cuts_before = split_at(ends, cuts)

    def solve_piece(carry: tuple[Array, Array], item: Any) -> tuple[Any, Any]:
        (pmf, steps), (period, start, stop, first, last, is_last) = carry, item
        last = jnp.maximum(last, first)
        piece = Piece(period, duties, duty_ends, start, x, first, last, positions, abandons)
        crosses = jnp.where(last > first, 1, 0)  # The two kinds of piece need different numbers of steps.
        end, average, (served, unfollowed), next_steps = evolve(piece, pmf, stop - start, accuracy, steps[crosses])
        end = renormalised(end, pmf)
        following = jnp.where(is_last, after_change(end, period.servers, period.next_servers), end)
        missed = jnp.maximum(overflow(pmf, end, average), unfollowed)
        return (following, steps.at[crosses].set(next_steps)), (served, period.mean_busy(average), missed)

    items = periods.at(owners), starts, stops, duty_of[owners], passed + cuts_before, is_last
    (pmf, _), (served, busy, overflows) = lax.scan(solve_piece, (pmf, jnp.zeros(2, int)), items)
    shares, busy = (per_period(each, stops - starts, owners, len(ends)) for each in (served, busy))
    return ServiceLevels(shares, busy, pmf, lax.stop_gradient(jnp.max(overflows)))
