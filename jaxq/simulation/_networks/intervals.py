"""Confidence intervals for a network. Each measure is a ratio of two totals over all replications."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._jax.guards import gate
from .. import intervals
from ..intervals import FEW_EVENTS, Findings, Interval, exact_where, ratio_estimate, wilson
from .tally import Tally

# A second moment rests on the longest times. If the runs hold fewer of them than this, the estimate of a mean wait is
# skewed. If they hold fewer than 1, it has no upper bound.
_FEW_LONG_TIMES = 10
# A node that was visited in a smaller fraction of the replications than this gets unbounded intervals.
_MOST_RUNS = 0.9


class Profile(NamedTuple):
    """What the intervals need to know about a network. All but `memory` and `long_times` have one value per node."""

    mean_service: Array
    is_overloaded: Array
    never_waits: Array
    is_unused: Array
    memory: Array  # The time that the network takes to forget its initial state.
    clearing: Array  # The typical wait of a customer who does wait.
    cluster: Array  # The number of consecutive visits that count as one trial of a rare event.
    long_times: Any  # The lowest rate, at any station, of the long times on which a second moment rests.


class Ratio(NamedTuple):
    """The two totals of a ratio estimator, with one entry for each replication along the last axis."""

    numerator: Array
    denominator: Array


def _interval(ratio: Ratio, quantile: Array) -> Interval:
    """Student's t interval. Where the denominator is 0 or infinite, the value is NaN and the interval is [0, inf]."""
    scale = jnp.mean(ratio.denominator, axis=-1, keepdims=True)
    is_seen = (scale > 0) & (scale < jnp.inf)
    value, stderr = ratio_estimate(gate(is_seen, ratio.numerator), jnp.where(is_seen, ratio.denominator, 1.0))
    seen = value, stderr, jnp.maximum(value - quantile * stderr, 0.0), value + quantile * stderr
    unseen = jnp.nan, jnp.nan, 0.0, jnp.inf
    return Interval(*(jnp.where(is_seen[..., 0], *pair) for pair in zip(seen, unseen, strict=True)))


def _widened(found: Interval, below: Any, above: Any) -> Interval:
    """The interval, extended to reach at least `below` under its value and `above` over it."""
    low = jnp.where(found.value - below < found.low, jnp.maximum(found.value - below, 0.0), found.low)
    high = jnp.where(found.value + above > found.high, found.value + above, found.high)
    return Interval(found.value, found.stderr, low, jnp.where(jnp.isinf(high), jnp.inf, high))


def summarise(halves: Tally, runs: Tally, profile: Profile, quantile: Array, totals: dict[str, Ratio]) -> Findings:
    """`runs` is the sum of the two `halves`. `totals` holds the measures that depend on the kind of network."""
    present = runs.waiting + runs.serving
    ratios = totals | {
        "mean_wait": Ratio(runs.waiting, runs.completed),
        "mean_sojourn": Ratio(present, runs.completed),
        "prob_wait": Ratio(runs.delayed, runs.completed),
        "mean_in_queue": Ratio(runs.waiting, runs.time),
        "mean_in_system": Ratio(present, runs.time),
    }
    found = {name: _interval(ratio, quantile) for name, ratio in ratios.items()}
    halves, runs, share = lax.stop_gradient((halves, runs, found["prob_wait"]))
    may_wait = ~profile.is_overloaded & ~profile.never_waits

    rise = _interval(Ratio(halves.waiting[1] - halves.waiting[0], runs.time), quantile)
    # Among many nodes, one would often rise this far at random, so the threshold grows with their number.
    drift = may_wait & (rise.value > intervals.DRIFT * quantile * rise.stderr * (1 + jnp.log10(may_wait.size) / 3))
    is_short = jnp.any(may_wait) & (jnp.mean(runs.time) < intervals.SETTLING * profile.memory)
    long_times = jnp.sum(runs.time) * profile.long_times

    found["prob_wait"] = _for_rare_events(share, runs, profile, quantile)
    is_rare = may_wait & (jnp.sum(runs.delayed, axis=-1) < FEW_EVENTS * profile.cluster)
    unseen = jnp.where(is_rare, jnp.nan_to_num(found["prob_wait"].high - share.value) * profile.clearing, 0.0)
    unseen_time = unseen * jnp.mean(runs.completed, axis=-1)
    is_heavy = long_times < _FEW_LONG_TIMES
    for name, ratio in lax.stop_gradient(ratios).items():
        above = lax.stop_gradient(quantile * found[name].stderr) * jnp.where(is_heavy, intervals.SKEW_FACTOR, 1)
        if name.startswith(("mean", "end_to_end")):
            missed = unseen_time if name.startswith("mean") else jnp.sum(unseen_time, axis=-1)
            above = jnp.maximum(above, missed / jnp.mean(ratio.denominator, axis=-1))
        doubt = jnp.where(is_short | (long_times < 1), jnp.inf, 0.0)
        found[name] = _widened(found[name], doubt, jnp.maximum(above, doubt))
    # Visits to a node may come in long bursts, so only the replications that had any can be counted as trials.
    is_seldom = ~profile.is_unused & (jnp.mean(runs.completed > 0, axis=-1) < _MOST_RUNS)
    for name, interval in found.items():
        doubt = jnp.where(is_seldom if interval.value.shape == is_seldom.shape else jnp.any(is_seldom), jnp.inf, 0.0)
        found[name] = _widened(interval, doubt, doubt)
    doubts = {"seldom": jnp.any(is_seldom), "drift": jnp.any(drift), "short": is_short, "heavy": is_heavy}
    return _with_what_is_known(found, profile), doubts


def _for_rare_events(share: Interval, runs: Tally, profile: Profile, quantile: Array) -> Interval:
    """Widen the probability of waiting to Wilson's interval, where almost no visits waited, or almost all did."""
    visits, value = jnp.sum(runs.completed, axis=-1), jnp.minimum(share.value, 1.0)
    is_rare = visits * jnp.minimum(value, 1 - value) < FEW_EVENTS * profile.cluster
    trials = jnp.maximum(visits / profile.cluster, jnp.minimum(visits, runs.time.size))
    trials = jnp.minimum(trials, jnp.where(share.stderr > 0, value * (1 - value) / share.stderr**2, jnp.inf))
    below, above = (jnp.where(is_rare, margin, 0.0) for margin in wilson(value, trials, quantile))
    return _widened(share, below, above)


def _with_what_is_known(found: dict[str, Interval], profile: Profile) -> dict[str, Interval]:
    """Replace the estimates by exact values at the nodes that are overloaded, or at which nobody can wait."""
    for name in ("mean_wait", "mean_in_queue", "prob_wait"):
        found[name] = exact_where(profile.never_waits, 0.0, found[name])
    only_serves = profile.is_unused & profile.never_waits
    found["mean_sojourn"] = exact_where(only_serves, profile.mean_service, found["mean_sojourn"])
    for name, interval in found.items():
        if name.startswith("mean"):
            found[name] = exact_where(profile.is_overloaded, jnp.inf, interval)
        elif name.startswith("end_to_end"):
            found[name] = exact_where(jnp.any(profile.is_overloaded), jnp.inf, interval)
    share = exact_where(profile.is_overloaded, 1.0, found["prob_wait"])
    found["prob_wait"] = Interval(jnp.minimum(share.value, 1), share.stderr, share.low, jnp.minimum(share.high, 1))
    nobody = Interval(*[jnp.zeros_like(share.value)] * 4)
    return found | {"prob_blocked": nobody, "prob_abandon": nobody}
