"""Confidence intervals for each period of a schedule, widened where Student's t interval would be overconfident."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._sample_paths import heavy_tails
from ..distributions.gamma import Exponential
from ..queues._methods.schedules.base import Day
from .intervals import MEANS, WHEN_UNSTABLE, Findings, Interval, exact_where, ratio_estimate, wilson

PROBABILITIES = ("prob_wait", "prob_abandon", "service_level")
# If an event occurred on fewer days than this, or was absent on fewer, its estimate is too far from normal for its
# standard error to be trusted.
_FEW_DAYS = 10
# A cyclic schedule's warm-up must last this many times as long as the queue takes to forget its initial state.
WARMUP_SETTLING = 4


class Totals(NamedTuple):
    """Sums over the days of a replication, by measure."""

    sums: dict[str, Array]
    attended: Array  # The days with any customer.
    seen: dict[str, Array]  # For each probability, the days on which its event happened to someone.
    missed: dict[str, Array]  # The days on which it failed to happen to someone.


def over_days(days: dict[str, Array]) -> Totals:
    """`days` holds the number of `customers` and each measure's sum, with days along the first axis."""
    return Totals(
        {name: jnp.sum(each, axis=0) for name, each in days.items()},
        jnp.sum(days["customers"] > 0, axis=0),
        {name: jnp.sum(days[name] > 0, axis=0) for name in PROBABILITIES},
        {name: jnp.sum(days[name] < days["customers"], axis=0) for name in PROBABILITIES},
    )


def interval_over_days(name: str, runs: Totals, quantile: Array, longest: Array) -> Interval:
    """`runs` has a row for each replication. A wait that no run saw is assumed to last `longest`."""
    value, stderr = ratio_estimate(*(jnp.moveaxis(runs.sums[each], 0, -1) for each in (name, "customers")))
    attended = jnp.sum(runs.attended, axis=0)

    def margin(seen: Array, size: Array | float) -> Array:
        """The margin on the side of an event that was `seen` on some days, and would add `size` on any other."""
        seen = jnp.sum(seen, axis=0)
        # A sum over a few days is skewed, so the margin is wider on the side of what has seldom been seen.
        usual = quantile * stderr * (1 + quantile / jnp.sqrt(jnp.maximum(seen, 1)))
        return jnp.where(seen < _FEW_DAYS, usual + size * wilson(seen / attended, attended, quantile).above, usual)

    if name in PROBABILITIES:
        below, above = margin(runs.missed[name], 1.0), margin(runs.seen[name], 1.0)
    else:
        below, above = quantile * stderr, margin(runs.seen["prob_wait"], longest)
    high = jnp.minimum(value + above, 1.0 if name in PROBABILITIES else jnp.inf)
    return exact_where(jnp.isinf(value), value, Interval(value, stderr, jnp.maximum(value - below, 0.0), high))


def _is_patient(day: Day) -> Array:
    if isinstance(day.patience, Exponential):
        return day.patience.rate == 0
    return jnp.array(day.patience is None)


def _stability_of_cycle(day: Day, found: dict[str, Interval], warmup: int) -> tuple[Array, Array]:
    """Whether a cyclic queue is known to be unstable, and otherwise whether `warmup` days may be too few."""
    patient, scv = _is_patient(day), day.service._scv()
    leaving = jnp.sum(jnp.maximum(day.servers - jnp.roll(day.servers, -1), 0.0))
    # At a shift's end a busy server still finishes its customer, which adds capacity. The amount is known exactly only
    # if service is exponential.
    capacity = day.servers * day.speeds @ day.lengths / day.service._moment(1) + leaving * (1 + scv) / 2
    slack = 1 - day.rates @ day.lengths / capacity
    overloaded = patient & ~(slack > 0)
    unstable = overloaded & ((leaving == 0) | isinstance(day.service, Exponential))
    backlog = jnp.where(patient, jnp.nanmin(found["mean_wait"].value) / slack, 0.0)
    memory = jnp.nanmax(found["mean_sojourn"].value) + backlog
    return unstable, ~unstable & (overloaded | (warmup * jnp.sum(day.lengths) < WARMUP_SETTLING * memory))


def summarise(day: Day, days: dict[str, Array], quantile: Array, warmup: int | None) -> Findings:
    """`days` has axes for replications, days and periods. `warmup` is in days, and is None unless they are cyclic."""
    capacity, patient = day.servers * day.speeds, _is_patient(day)
    closed = day.lengths @ jnp.where(capacity > 0, 0.0, 1.0)
    slowest = jnp.min(jnp.where(day.speeds > 0, day.speeds, jnp.inf))
    longest = closed + day.service._moment(1) * (1 + day.service._scv()) / slowest
    runs = jax.vmap(over_days)(days)
    found = {name: interval_over_days(name, runs, quantile, longest) for name in MEANS + PROBABILITIES}
    # Over one day a wait grows in proportion to a long service time. In the long run it grows as its square.
    power = 1 if warmup is None else 2
    tail = heavy_tails.of_distribution(day.service, jnp.sum(days["customers"]), power)
    heavy = tail.least <= power * heavy_tails.NORMAL
    unstable = short = jnp.array(False)
    if warmup is not None:
        unstable, short = _stability_of_cycle(day, found, warmup)
    may_strand = patient & (capacity[-1] == 0) & (warmup is None)
    for name, interval in found.items():
        low, high = interval.low, interval.high
        if name in MEANS:
            high = jnp.where(heavy | short | may_strand, jnp.inf, high)
        elif name == "service_level":
            low = jnp.where(short, 0.0, low)
        else:
            high = jnp.where(patient & (name == "prob_abandon"), 0.0, jnp.where(short, 1.0, high))
        widened = Interval(interval.value, interval.stderr, low, high)
        found[name] = exact_where(unstable, WHEN_UNSTABLE.get(name, 0.0), widened)
    found["prob_blocked"] = Interval(*[jnp.zeros_like(day.rates)] * 4)
    return found, {"short": short, "heavy": heavy, "unstable cycle": unstable}
