"""Confidence intervals for a queue in steady state, widened where Student's t interval would be overconfident."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from .._sample_paths.heavy_tails import NO_UPPER_BOUND, NORMAL
from ..queues.base import UnlimitedRoom
from . import intervals
from .intervals import DRIFT, FEW_EVENTS, MEANS, SETTLING, SKEW_FACTOR, Findings, Interval, Margins, exact_where, wilson

_PROBABILITIES = ("prob_wait", "prob_blocked", "prob_abandon")


def summarise(queue: Any, runs: dict[str, Array], quantile: Array) -> Findings:
    """`runs` has one row for each replication, and `queue` must carry no derivatives."""
    count = len(runs["rise"])
    uncertain = _uncertain(queue, runs)
    runs = dict.fromkeys(_PROBABILITIES, jnp.zeros(count)) | runs
    values = {name: jnp.mean(runs[name], axis=0) for name in MEANS + _PROBABILITIES}
    runs = lax.stop_gradient(runs)
    stderrs = {name: jnp.std(rows, axis=0, ddof=1) / count**0.5 for name, rows in runs.items()}
    margins = {name: Margins(quantile * stderrs[name], quantile * stderrs[name]) for name in values}
    unstable = ~queue._is_stable()
    drift = (jnp.mean(runs["rise"], axis=0) > DRIFT * quantile * stderrs["rise"]) & ~unstable
    margins = _allow_for_rare_events(queue, runs, uncertain, margins, quantile, drift)

    found, heavy, short = {}, jnp.zeros_like(unstable), _is_too_short(queue, runs) & ~unstable
    tails = queue._tails(jnp.sum(runs["customers"]))
    for name, value in values.items():
        below, above = margins[name]
        is_known, known_value = unstable, intervals.WHEN_UNSTABLE.get(name, 0.0)
        greatest = 1.0 if name in _PROBABILITIES else jnp.inf
        above = jnp.where(short & uncertain.get(name, uncertain["prob_wait"]), jnp.inf, above)
        if name in tails:
            least, most = tails[name]
            is_known, known_value = unstable | (most <= 1), greatest
            above = jnp.where(least <= NO_UPPER_BOUND, jnp.inf, jnp.where(least <= NORMAL, SKEW_FACTOR * above, above))
            heavy |= (least <= NORMAL) & ~is_known
        low, high = jnp.maximum(value - below, 0.0), jnp.minimum(value + above, greatest)
        high = jnp.where(jnp.isinf(high), jnp.inf, high)  # An infinite bound has no derivative.
        found[name] = exact_where(is_known, known_value, Interval(value, stderrs[name], low, high))
    return found, {"drift": drift, "short": short & uncertain["prob_wait"], "heavy": heavy}


def _is_too_short(queue: Any, runs: dict[str, Array]) -> Array:
    """Whether a run ends before the queue can have forgotten that it started empty."""
    means = {name: jnp.mean(rows, axis=0) for name, rows in runs.items()}
    duration = means["customers"] * (1 - means["prob_blocked"]) / queue.entry_rate()
    # Blocking and abandonment keep a queue short whatever its load, so it then needs no long time to fill.
    keeps_all = means["prob_blocked"] + means["prob_abandon"] == 0
    slack = queue._slack() if isinstance(queue, UnlimitedRoom) else 1 - queue.utilization()
    filling = keeps_all & (slack * duration < SETTLING * means["mean_wait"]) & (means["mean_wait"] > 0)
    return filling | (duration < SETTLING * means["mean_sojourn"])


def _allow_for_rare_events(
    queue: Any, runs: dict[str, Array], uncertain: dict[str, Array], margins: dict[str, Margins], t: Array, drift: Array
) -> dict[str, Margins]:
    """Widen the margins to Wilson's, for each probability whose event almost never, or almost always, occurred.

    `t` is the quantile of Student's t distribution, and `drift` says whether the waits were still rising.
    """
    margins, customers = dict(margins), jnp.sum(runs["customers"], axis=0)
    # A run that is still filling up is no evidence about the events that it has not seen yet.
    independent = jnp.where(drift, 1e-9, customers / _cluster_size(queue, runs))
    few = {}
    for name, is_uncertain in uncertain.items():
        share = jnp.mean(runs[name], axis=0)
        one_sided = jnp.any((runs[name] == 0) | (runs[name] == 1), axis=0)
        few[name] = is_uncertain & (one_sided | (customers * jnp.minimum(share, 1 - share) < FEW_EVENTS))
        variance = jnp.var(runs[name], axis=0, ddof=1) / len(runs[name])
        trials = jnp.minimum(independent, jnp.where(variance > 0, share * (1 - share) / variance, jnp.inf))
        margins[name] = _wider(few[name], margins[name], wilson(share, trials, t))

    # If waits are rare, those that the runs missed would each have lasted about as long as a queue takes to clear.
    servers = getattr(queue, "servers", 1)
    clearing = jnp.mean(runs["square"] / runs["mean_sojourn"], axis=0) / (servers * _net_flow(queue))
    rare = few["prob_wait"] & (jnp.mean(runs["prob_wait"], axis=0) < 0.5)
    unseen = Margins(jnp.zeros(()), margins["prob_wait"].above * clearing)
    for name in MEANS:
        margins[name] = _wider(rare & (clearing > 0), margins[name], unseen)
    return margins


def _wider(applies: Array, first: Margins, second: Margins) -> Margins:
    return Margins(*(jnp.where(applies, jnp.maximum(a, b), a) for a, b in zip(first, second, strict=True)))


def _net_flow(queue: Any) -> Array:
    """The mean change in a queue's length per arrival or departure, in magnitude: |1 - load| / (1 + load)."""
    load = jnp.sum(queue.utilization())
    return jnp.abs(1 - 2 / (1 + load))


def _cluster_size(queue: Any, runs: dict[str, Array]) -> Array:
    """The number of consecutive customers that count as one independent trial.

    Rare events come in clusters, which last as long as a queue does. The size is the larger of the memory of an M/M/1
    queue at this load and the memory measured in the sojourns, and is at most a whole run.
    """
    length = jnp.mean(runs["customers"], axis=0)
    spread = jnp.mean(runs["square"], axis=0) - jnp.mean(runs["mean_sojourn"], axis=0) ** 2
    measured = jnp.where(spread > 0, length * jnp.var(runs["mean_sojourn"], axis=0, ddof=1) / spread, 1.0)
    return jnp.minimum(jnp.maximum(measured, 1 / _net_flow(queue) ** 2), length)


def _uncertain(queue: Any, runs: dict[str, Array]) -> dict[str, Array]:
    """For each probability, whether it needs estimating. If not, the model makes it 0 or 1, as the runs will find."""
    arriving = jnp.sum(queue.utilization()) > 0
    return {
        "prob_wait": arriving & queue._may_wait(),
        "prob_blocked": arriving & ("prob_blocked" in runs),
        "prob_abandon": arriving & ("prob_abandon" in runs) & queue._may_abandon(),
    }
