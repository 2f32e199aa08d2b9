"""Confidence limits for each period of a schedule, widened where Student's would claim more than the days show."""

import jax.numpy as jnp
from jax import Array

from .._numerics.student import student_quantile
from .._sample_paths import heavy_tails
from ..distributions.gamma import Exponential
from ..queues._methods.schedules.base import Day
from .intervals import MEANS, Interval, wilson

SHARES = ("prob_wait", "prob_abandon", "service_level")
# An event that was seen, or missed, on fewer days than this is too far from normal for its standard error.
_FEW_DAYS = 10
# A cyclic schedule's warm-up must last this many times as long as the queue takes to forget its start.
_SETTLING = 4
_WHEN_ENDLESS = {
    "mean_wait": jnp.inf,
    "mean_sojourn": jnp.inf,
    "prob_wait": 1.0,
    "prob_abandon": 0.0,
    "service_level": 0.0,
}


def _interval(name: str, days: dict[str, Array], level: Array, longest: Array) -> Interval:
    """`days` has axes for replications, days and periods. A wait that was not seen might take `longest`."""
    sums, sizes = jnp.sum(days[name], axis=1), jnp.sum(days["customers"], axis=1)
    count, value = len(sums), jnp.sum(sums, axis=0) / jnp.sum(sizes, axis=0)
    stderr = jnp.std(sums - value * sizes, axis=0, ddof=1) / jnp.mean(sizes, axis=0) / count**0.5
    quantile = student_quantile((1 + level) / 2, count - 1) if count > 1 else jnp.array(jnp.nan)
    events, attended = days[name if name in SHARES else "prob_wait"], jnp.sum(days["customers"] > 0, axis=(0, 1))

    def margin(seen: Array, size: Array | float) -> Array:
        """On the side of an event that was seen on these days, and might come on others, with this size."""
        seen = jnp.sum(seen, axis=(0, 1))
        # A sum over a few days is skewed towards the side that has not been seen.
        usual = quantile * stderr * (1 + quantile / jnp.sqrt(jnp.maximum(seen, 1)))
        return jnp.where(seen < _FEW_DAYS, usual + size * wilson(seen / attended, attended, quantile).above, usual)

    if name in SHARES:
        below, above = margin(events < days["customers"], 1.0), margin(events > 0, 1.0)
    else:
        below, above = quantile * stderr, margin(events > 0, longest)
    high = jnp.minimum(value + above, 1.0 if name in SHARES else jnp.inf)
    endless = jnp.isinf(value)
    found = value, jnp.where(endless, 0.0, stderr), jnp.maximum(value - below, 0.0), high
    return Interval(*found[:2], *(jnp.where(endless, value, limit) for limit in found[2:]))


def _is_patient(day: Day) -> Array:
    if isinstance(day.patience, Exponential):
        return day.patience.rate == 0
    return jnp.array(day.patience is None)


def _cycle(day: Day, found: dict[str, Interval], warmup: int) -> tuple[Array, Array]:
    """Whether a cyclic queue is known to grow without end; and if not, whether `warmup` days may be too few."""
    patient, scv = _is_patient(day), day.service._scv()
    leaving = jnp.sum(jnp.maximum(day.servers - jnp.roll(day.servers, -1), 0.0))
    # Those who leave finish the rest of a service. It is known how much that is only if service is exponential.
    capacity = day.servers * day.speeds @ day.lengths / day.service._moment(1) + leaving * (1 + scv) / 2
    slack = 1 - day.rates @ day.lengths / capacity
    overloaded = patient & ~(slack > 0)
    endless = overloaded & ((leaving == 0) | isinstance(day.service, Exponential))
    backlog = jnp.where(patient, jnp.nanmin(found["mean_wait"].value) / slack, 0.0)
    memory = jnp.nanmax(found["mean_sojourn"].value) + backlog
    return endless, ~endless & (overloaded | (warmup * jnp.sum(day.lengths) < _SETTLING * memory))


def summarise(
    day: Day, days: dict[str, Array], level: Array, warmup: int | None
) -> tuple[dict[str, Interval], dict[str, Array]]:
    """Each measure's intervals, and which doubts apply. `warmup` is in days, and None unless the schedule is cyclic."""
    capacity, patient = day.servers * day.speeds, _is_patient(day)
    closed, slowest = (
        day.lengths @ jnp.where(capacity > 0, 0.0, 1.0),
        jnp.min(jnp.where(day.speeds > 0, day.speeds, jnp.inf)),
    )
    longest = closed + day.service._moment(1) * (1 + day.service._scv()) / slowest
    found = {name: _interval(name, days, level, longest) for name in MEANS + SHARES}
    # Within a day a wait grows as a service time does, and in the long run as its square.
    power = 1 if warmup is None else 2
    heavy = (
        heavy_tails.of_distribution(day.service, jnp.sum(days["customers"]), power).least <= power * heavy_tails.NORMAL
    )
    endless, short = (jnp.array(False), jnp.array(False)) if warmup is None else _cycle(day, found, warmup)
    may_strand = patient & (capacity[-1] == 0) & (warmup is None)
    for name, interval in found.items():
        low, high = interval.low, interval.high
        if name in MEANS:
            high = jnp.where(heavy | short | may_strand, jnp.inf, high)
        elif name == "service_level":
            low = jnp.where(short, 0.0, low)
        else:
            high = jnp.where(patient & (name == "prob_abandon"), 0.0, jnp.where(short, 1.0, high))
        value, low, high = (jnp.where(endless, _WHEN_ENDLESS[name], each) for each in (interval.value, low, high))
        found[name] = Interval(value, jnp.where(endless, 0.0, interval.stderr), low, high)
    found["prob_blocked"] = Interval(*[jnp.zeros_like(day.rates)] * 4)
    doubts = {"drift": jnp.array(False), "short": short, "heavy": heavy}
    return found, {name: applies.astype(float) for name, applies in doubts.items()}
