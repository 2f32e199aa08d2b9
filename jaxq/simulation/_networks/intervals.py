"""Confidence limits for a network. Each measure is a ratio of two totals over all replications."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._jax.guards import gate
from ..intervals import DRIFT, FEW_EVENTS, SETTLING, SKEW_FACTOR, Interval, wilson
from .tally import Tally

# With fewer long times than this behind a second moment, a mean wait is skewed; with fewer than 1 it is unbounded.
_FEW_LONG_TIMES = 10
# A node that a smaller share of the replications visited has open limits.
_MOST_RUNS = 0.9


class Outlook(NamedTuple):
    """What the limits need to know of a network: by node, but for `memory` and `long_times`."""

    mean_service: Array
    servers: Array
    is_overloaded: Array
    never_waits: Array
    is_unused: Array
    memory: Array  # the time that the network takes to forget its start
    clearing: Array  # the usual wait of one who does wait
    cluster: Array  # how many visits in a row count as one trial of a rare event
    long_times: Any  # the least rate, at any station, of the times on which a second moment rests


class Ratio(NamedTuple):
    """Totals, with one entry a replication along the last axis."""

    top: Array
    bottom: Array


def estimate(ratio: Ratio, quantile: Array) -> Interval:
    """With nothing counted below the line, the value is NaN and the limits are open."""
    count, bottom = ratio.top.shape[-1], jnp.mean(ratio.bottom, axis=-1)
    is_seen = (bottom > 0) & (bottom < jnp.inf)
    top, bottom = gate(is_seen[..., None], ratio.top), jnp.where(is_seen, bottom, 1.0)
    value = jnp.mean(top, axis=-1) / bottom
    spread = jnp.std(top - value[..., None] * ratio.bottom, axis=-1, ddof=1)
    stderr = lax.stop_gradient(spread / (bottom * count**0.5))
    found = Interval(value, stderr, jnp.maximum(value - quantile * stderr, 0.0), value + quantile * stderr)
    return _either(is_seen, found, Interval(*map(jnp.asarray, (jnp.nan, jnp.nan, 0.0, jnp.inf))))


def _either(condition: Array, first: Interval, second: Interval) -> Interval:
    names = "value", "stderr", "low", "high"
    return Interval(*(jnp.where(condition, getattr(first, name), getattr(second, name)) for name in names))


def known(condition: Array, value: Any, otherwise: Interval) -> Interval:
    return _either(condition, Interval(value, jnp.zeros(()), value, value), otherwise)


def _widened(found: Interval, below: Any, above: Any) -> Interval:
    """With limits at least so far from the value."""
    low = jnp.where(found.value - below < found.low, jnp.maximum(found.value - below, 0.0), found.low)
    high = jnp.where(found.value + above > found.high, found.value + above, found.high)
    return Interval(found.value, found.stderr, low, jnp.where(jnp.isinf(high), jnp.inf, high))


def summarise(
    halves: Tally, runs: Tally, outlook: Outlook, quantile: Array, totals: dict[str, Ratio]
) -> tuple[dict[str, Interval], dict[str, Array]]:
    """Each measure's interval, and which doubts apply. `totals` are the measures of the whole network."""
    present = runs.waiting + runs.serving
    ratios = totals | {
        "mean_wait": Ratio(runs.waiting, runs.completed),
        "mean_sojourn": Ratio(present, runs.completed),
        "prob_wait": Ratio(runs.delayed, runs.completed),
        "mean_in_queue": Ratio(runs.waiting, runs.time),
        "mean_in_system": Ratio(present, runs.time),
    }
    found = {name: estimate(ratio, quantile) for name, ratio in ratios.items()}
    halves, runs, share = lax.stop_gradient((halves, runs, found["prob_wait"]))
    is_open = ~outlook.is_overloaded & ~outlook.never_waits

    rise = estimate(Ratio(halves.waiting[1] - halves.waiting[0], runs.time), quantile)
    # Among many nodes, one would often rise so far by chance.
    drift = is_open & (rise.value > DRIFT * quantile * rise.stderr * (1 + jnp.log10(is_open.size) / 3))
    is_short = jnp.any(is_open) & (jnp.mean(runs.time) < SETTLING * outlook.memory)
    long_times = jnp.sum(runs.time) * outlook.long_times

    found["prob_wait"] = _for_rare_events(share, runs, outlook, quantile)
    is_rare = is_open & (jnp.sum(runs.delayed, axis=-1) < FEW_EVENTS * outlook.cluster)
    unseen = jnp.where(is_rare, jnp.nan_to_num(found["prob_wait"].high - share.value) * outlook.clearing, 0.0)
    unseen_time = unseen * jnp.mean(runs.completed, axis=-1)
    for name, ratio in lax.stop_gradient(ratios).items():
        above = lax.stop_gradient(quantile * found[name].stderr) * jnp.where(
            long_times < _FEW_LONG_TIMES, SKEW_FACTOR, 1
        )
        if name.startswith(("mean", "end_to_end")):
            missed = unseen_time if name.startswith("mean") else jnp.sum(unseen_time, axis=-1)
            above = jnp.maximum(above, missed / jnp.mean(ratio.bottom, axis=-1))
        doubt = jnp.where(is_short | (long_times < 1), jnp.inf, 0.0)
        found[name] = _widened(found[name], doubt, jnp.maximum(above, doubt))
    # Visits may come in long runs, so only the replications that had any can be counted as trials.
    is_seldom = ~outlook.is_unused & (jnp.mean(runs.completed > 0, axis=-1) < _MOST_RUNS)
    for name, interval in found.items():
        doubt = jnp.where(is_seldom if interval.value.shape == is_seldom.shape else jnp.any(is_seldom), jnp.inf, 0.0)
        found[name] = _widened(interval, doubt, doubt)
    doubts = {
        "seldom": jnp.any(is_seldom),
        "drift": jnp.any(drift),
        "short": is_short,
        "heavy": long_times < _FEW_LONG_TIMES,
    }
    return _with_what_is_known(found, outlook), {name: flag.astype(float) for name, flag in doubts.items()}


def _for_rare_events(share: Interval, runs: Tally, outlook: Outlook, quantile: Array) -> Interval:
    """Wilson's limits, where visits waited too seldom, or too seldom did not."""
    visits, value = jnp.sum(runs.completed, axis=-1), jnp.minimum(share.value, 1.0)
    is_rare = visits * jnp.minimum(value, 1 - value) < FEW_EVENTS * outlook.cluster
    trials = jnp.maximum(visits / outlook.cluster, jnp.minimum(visits, runs.time.size))
    trials = jnp.minimum(trials, jnp.where(share.stderr > 0, value * (1 - value) / share.stderr**2, jnp.inf))
    below, above = (jnp.where(is_rare, margin, 0.0) for margin in wilson(value, trials, quantile))
    return _widened(share, below, above)


def _with_what_is_known(found: dict[str, Interval], outlook: Outlook) -> dict[str, Interval]:
    for name in ("mean_wait", "mean_in_queue", "prob_wait"):
        found[name] = known(outlook.never_waits, 0.0, found[name])
    found["mean_sojourn"] = known(outlook.is_unused & outlook.never_waits, outlook.mean_service, found["mean_sojourn"])
    for name, interval in found.items():
        if name.startswith("mean"):
            found[name] = known(outlook.is_overloaded, jnp.inf, interval)
        elif name.startswith("end_to_end"):
            found[name] = known(jnp.any(outlook.is_overloaded), jnp.inf, interval)
    share = known(outlook.is_overloaded, 1.0, found["prob_wait"])
    found["prob_wait"] = Interval(jnp.minimum(share.value, 1), share.stderr, share.low, jnp.minimum(share.high, 1))
    nobody = known(jnp.ones(share.value.shape, bool), 0.0, share)
    return found | {"prob_blocked": nobody, "prob_abandon": nobody}
