"""Confidence intervals by class, widened or left open wherever the runs cannot be trusted."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._jax.guards import times
from ..._numerics.reachability import can_leave
from ..._sample_paths import heavy_tails
from ...distributions._moments import first_moments
from ...queues.multiclass import System
from ..intervals import MEANS, WHEN_UNSTABLE, Interval, exact_where, wilson
from ..scheduled_intervals import PROBABILITIES, Totals, interval_over_days
from .calendar import Calendar
from .overload import evidence_of_runs
from .tally import Run

# If an unsettled class found a server at once more often than this, the classes that depend on it are unsettled too.
_MOST_LEEWAY = 0.25
# A mean wait rests on a few long spells of congestion, and runs that met too few also understate its error. So over n
# memories its upper margin grows by this over the square root of n, which restored the coverage of M/M/c near load 1.
_SKEW = 8


class Doubts(NamedTuple):
    """One entry for each class."""

    overloaded: Array
    growing: Array
    unsettled: Array
    heavy: Array
    stranded: Array  # It may be left waiting for ever after the last period.
    # The share by which its figures could still move, as an unsettled class takes up the servers' idle time.
    leeway: Array
    skew: Array  # The share by which the upper margins of its means grow.

    def in_a_column(self) -> "Doubts":
        return Doubts(*(each[:, None] for each in self))


def doubts_about(system: System, calendar: Calendar, runs: Run, is_overloaded: Array) -> Doubts:
    evidence = evidence_of_runs(system, calendar, runs)
    is_growing, is_unsettled = evidence.is_growing & ~is_overloaded, evidence.is_unsettled & ~is_overloaded
    is_able = (system.speeds > 0) & jnp.any(system.servers > 0, axis=1, keepdims=True)
    arrives = jnp.any(system.rates > 0, axis=1)
    # Whether the class of each column can delay that of each row, directly or through others.
    shares_a_group = jnp.any(is_able[:, :, None] & is_able[:, None, :], axis=0) & arrives
    affects = can_leave(shares_a_group, jnp.eye(len(arrives), dtype=bool)).T

    waited, customers = (jnp.sum(runs.all_periods.sums[name], axis=0) for name in ("prob_wait", "customers"))
    served_at_once = jnp.where(is_unsettled, jnp.nan_to_num(1 - waited / customers, nan=1.0), 0.0)
    leeway = jnp.max(jnp.where(affects, served_at_once, 0.0), axis=1)
    is_unsettled |= (leeway > _MOST_LEEWAY) & ~is_overloaded
    is_heavy = _has_heavy_tail(system, calendar, affects, len(runs.spells)) & ~is_overloaded
    has_last_server = jnp.any((system.speeds > 0) & (system.servers[:, -1:] > 0), axis=0)
    is_stranded = system.is_patient & ~has_last_server & (not system.repeats)
    return Doubts(is_overloaded, is_growing, is_unsettled, is_heavy, is_stranded, leeway, _SKEW * evidence.memory**0.5)


def _has_heavy_tail(system: System, calendar: Calendar, affects: Array, replications: int) -> Array:
    """For each class, whether its waits rest on services that are too long and too rare for the runs."""
    # Over one day a wait grows in proportion to a long service time. In the long run it grows as its square.
    power = 2 if system.repeats else 1
    counts = system.rates @ calendar.lengths * calendar.days * replications
    moments = jnp.stack([first_moments(service, 2 * power) for service in system.services])
    totals = (jnp.where(affects, times(counts, moments[:, order - 1]), 0.0) for order in (power, 2 * power))
    moment, of_square = (jnp.sum(each, axis=1) for each in totals)
    apparent = heavy_tails.of_rare_values(moment, jnp.where(moment > 0, of_square, jnp.inf), jnp.ones(()), power).least
    own = jnp.stack([heavy_tails.of_distribution(each, jnp.array(jnp.inf), power).least for each in system.services])
    return jnp.minimum(apparent, jnp.min(jnp.where(affects, own, jnp.inf), axis=1)) <= power * heavy_tails.NORMAL


def by_class(system: System, calendar: Calendar, totals: Totals, doubts: Doubts, t: Array) -> dict[str, Interval]:
    """The means and the probabilities. `totals` has axes for runs, classes and periods."""
    longest, own = _unseen_wait(system, calendar)[:, None], doubts.in_a_column()
    found = {name: interval_over_days(name, totals, t, longest) for name in MEANS + PROBABILITIES}
    is_unseen = jnp.sum(totals.attended, axis=0) == 0
    for name, interval in found.items():
        if name in MEANS:
            high = interval.high + own.skew * t * interval.stderr
            interval = Interval(interval.value, interval.stderr, interval.low, high)
            found[name] = with_doubts(interval, doubts, is_unseen | own.heavy | own.stranded)
            continue
        rises = name != "service_level"  # as a queue builds up
        low = jnp.where(is_unseen | (own.unsettled & (not rises)), 0.0, interval.low - own.leeway)
        high = jnp.where(is_unseen | (own.unsettled & rises), 1.0, interval.high + own.leeway)
        widened = Interval(interval.value, interval.stderr, jnp.maximum(low, 0.0), jnp.minimum(high, 1.0))
        found[name] = exact_where(own.overloaded, WHEN_UNSTABLE.get(name, 0.0), widened)
    found["prob_abandon"] = exact_where(system.is_patient[:, None], 0.0, found["prob_abandon"])
    return found | {"prob_blocked": Interval(*[jnp.zeros(is_unseen.shape)] * 4)}


def _unseen_wait(system: System, calendar: Calendar) -> Array:
    """For each class, how long a wait that no run saw might be: through a closure, and until a slow service ends."""
    is_able = system.speeds > 0
    servers = jnp.sum(is_able[:, :, None] * system.servers[:, None, :], axis=0)
    residuals = jnp.stack([service._moment(1) * (1 + service._scv()) for service in system.services])
    by_group = jnp.max(jnp.where(is_able & jnp.any(system.rates > 0, axis=1), residuals / system.speeds, 0.0), axis=1)
    slowest = jnp.max(jnp.where(is_able, by_group[:, None], 0.0), axis=0)
    return (servers == 0) @ calendar.lengths + slowest / jnp.min(jnp.where(servers > 0, servers, jnp.inf), axis=1)


def with_doubts(found: Interval, doubts: Doubts, is_unbounded: Array | bool = False) -> Interval:
    """The interval of a mean or a quantile of times. Its last axis but one is the classes."""
    doubts = doubts.in_a_column()
    low = jnp.where(jnp.isnan(found.value), 0.0, times(found.low, 1 - doubts.leeway))
    high = jnp.where(is_unbounded | doubts.unsettled, jnp.inf, found.high / (1 - doubts.leeway))
    # The estimate for a growing queue would only reflect the length of a run. Its lower bound still holds.
    value, stderr = (jnp.where(doubts.growing, jnp.inf, each) for each in (found.value, found.stderr))
    return exact_where(doubts.overloaded, jnp.inf, Interval(value, stderr, low, high))


def utilization(system: System, busy_time: Array, on_duty: Array, days: Array, doubts: Doubts, t: Array) -> Interval:
    """`busy_time` has axes for runs, groups and periods. `on_duty` is the servers' time in a run of these `days`."""
    shares = jnp.minimum(busy_time / on_duty, 1.0)
    value, stderr = jnp.mean(shares, axis=0), jnp.std(shares, axis=0, ddof=1) / len(shares) ** 0.5
    leeway = jnp.max(jnp.where(system.speeds > 0, doubts.leeway, 0.0), axis=1, keepdims=True)
    # A group that was never busy in some run, or never idle, may be so on a few days that the runs missed.
    unseen = wilson(jnp.zeros(()), days * len(shares), t).above
    below = t * stderr + jnp.where(jnp.any(shares > 1 - 1e-9, axis=0), unseen, 0.0)
    above = t * stderr + jnp.where(jnp.any(shares == 0, axis=0), unseen, 0.0) + leeway
    found = Interval(value, stderr, jnp.maximum(value - below, 0.0), jnp.minimum(value + above, 1.0))
    return exact_where(on_duty == 0, 0.0, found)
