"""Confidence limits from replications, widened where Student's would claim more than the runs show."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._core.parameters import Result
from .._numerics.student import student_quantile
from .._sample_paths.heavy_tails import NO_LIMIT, NORMAL
from ..queues.base import UnlimitedRoom

MEANS = ("mean_wait", "mean_sojourn")
SHARES = ("prob_wait", "prob_blocked", "prob_abandon")

# At a tail index of 1.5 the mean's t statistic has a 2.5% quantile 2.2 times Student's, by simulation.
SKEW_FACTOR = 2.5
# With fewer events than this in all, a share is too far from normal for its standard error to be trusted.
FEW_EVENTS = 100
# A rise of this many half-widths between the halves of a run is seldom chance.
DRIFT = 1.3
# A queue forgets its start in about 4 mean waits over its slack, and in a few sojourns. A run must last twice that.
SETTLING = 8


class Interval(Result):
    """A `value` with its standard error `stderr`, and confidence limits `low` and `high`."""

    value: Array
    stderr: Array
    low: Array
    high: Array


class _Margins(NamedTuple):
    """How far the limits lie below and above a value."""

    below: Array
    above: Array


def summarise(queue: Any, runs: dict[str, Array], level: Array) -> tuple[dict[str, Interval], dict[str, Array]]:
    """Each measure's interval, and which doubts apply. `runs` has one row a replication; `queue` is a constant."""
    count = len(runs["rise"])
    quantile = student_quantile((1 + level) / 2, count - 1) if count > 1 else jnp.array(jnp.nan)
    uncertain = _uncertain(queue, runs)
    runs = dict.fromkeys(SHARES, jnp.zeros(count)) | runs
    values = {name: jnp.mean(runs[name], axis=0) for name in MEANS + SHARES}
    runs = lax.stop_gradient(runs)
    stderrs = {name: jnp.std(rows, axis=0, ddof=1) / count**0.5 for name, rows in runs.items()}
    margins = {name: _Margins(quantile * stderrs[name], quantile * stderrs[name]) for name in values}
    endless = ~queue._is_stable()
    drift = (jnp.mean(runs["rise"], axis=0) > DRIFT * quantile * stderrs["rise"]) & ~endless
    margins = _allow_for_rare_events(queue, runs, uncertain, margins, quantile, drift)

    found, heavy, short = {}, jnp.zeros_like(endless), _is_too_short(queue, runs) & ~endless
    tails = queue._tails(jnp.sum(runs["customers"]))
    for name, value in values.items():
        stderr, (below, above), known = stderrs[name], margins[name], endless
        limit = {"mean_wait": jnp.inf, "mean_sojourn": jnp.inf, "prob_wait": 1.0}.get(name, 0.0)
        above = jnp.where(short & uncertain.get(name, uncertain["prob_wait"]), jnp.inf, above)
        if name in tails:
            least, most = tails[name]
            known, limit = known | (most <= 1), 1.0 if name in SHARES else limit
            above = jnp.where(least <= NO_LIMIT, jnp.inf, jnp.where(least <= NORMAL, SKEW_FACTOR * above, above))
            heavy |= (least <= NORMAL) & ~known
        low, high = jnp.maximum(value - below, 0.0), jnp.minimum(value + above, 1.0 if name in SHARES else jnp.inf)
        high = jnp.where(jnp.isinf(high), jnp.inf, high)  # with no derivative
        value, low, high = (jnp.where(known, limit, x) for x in (value, low, high))
        found[name] = Interval(value, jnp.where(known, 0.0, stderr), low, high)
    doubts = {"drift": drift, "short": short & uncertain["prob_wait"], "heavy": heavy}
    return found, {name: applies.astype(float) for name, applies in doubts.items()}


def _is_too_short(queue: Any, runs: dict[str, Array]) -> Array:
    """Whether a run ends before the queue can have forgotten that it started empty."""
    means = {name: jnp.mean(rows, axis=0) for name, rows in runs.items()}
    duration = means["customers"] * (1 - means["prob_blocked"]) / queue.entry_rate()
    # Customers who leave hold a queue down by themselves, whatever its slack.
    keeps_all = means["prob_blocked"] + means["prob_abandon"] == 0
    slack = queue._slack() if isinstance(queue, UnlimitedRoom) else 1 - queue.utilization()
    filling = keeps_all & (slack * duration < SETTLING * means["mean_wait"]) & (means["mean_wait"] > 0)
    return filling | (duration < SETTLING * means["mean_sojourn"])


def _allow_for_rare_events(
    queue: Any,
    runs: dict[str, Array],
    open_shares: dict[str, Array],
    margins: dict[str, _Margins],
    quantile: Array,
    drift: Array,
) -> dict[str, _Margins]:
    """Wilson's limits for each share whose event was seen too seldom, or missed too seldom."""
    margins, customers = dict(margins), jnp.sum(runs["customers"], axis=0)
    # A run that is still filling up says nothing of what it has yet to see.
    independent = jnp.where(drift, 1e-9, customers / _cluster(queue, runs))
    few = {}
    for name, uncertain in open_shares.items():
        share = jnp.mean(runs[name], axis=0)
        one_sided = jnp.any((runs[name] == 0) | (runs[name] == 1), axis=0)
        few[name] = uncertain & (one_sided | (customers * jnp.minimum(share, 1 - share) < FEW_EVENTS))
        variance = jnp.var(runs[name], axis=0, ddof=1) / len(runs[name])
        trials = jnp.minimum(independent, jnp.where(variance > 0, share * (1 - share) / variance, jnp.inf))
        margins[name] = _wider(few[name], margins[name], wilson(share, trials, quantile))

    # Those who might have waited would have done so for about as long as a queue takes to clear.
    clearing = jnp.mean(runs["square"] / runs["mean_sojourn"], axis=0) / (_servers(queue) * _drift(queue))
    rare = few["prob_wait"] & (jnp.mean(runs["prob_wait"], axis=0) < 0.5)
    unseen = _Margins(jnp.zeros(()), margins["prob_wait"].above * clearing)
    for name in MEANS:
        margins[name] = _wider(rare & (clearing > 0), margins[name], unseen)
    return margins


def wilson(share: Array, trials: Array, quantile: Array) -> _Margins:
    weight = quantile**2 / trials
    shift, spread = weight * (0.5 - share), jnp.sqrt(weight * share * (1 - share) + weight**2 / 4)
    return _Margins((spread - shift) / (1 + weight), (spread + shift) / (1 + weight))


def _wider(applies: Array, first: _Margins, second: _Margins) -> _Margins:
    return _Margins(*(jnp.where(applies, jnp.maximum(a, b), a) for a, b in zip(first, second, strict=True)))


def _servers(queue: Any) -> Array | int:
    return getattr(queue, "servers", 1)


def _drift(queue: Any) -> Array:
    """The drift of a queue's length for each arrival or departure."""
    load = jnp.sum(queue.utilization())
    return jnp.abs(1 - 2 / (1 + load))


def _cluster(queue: Any, runs: dict[str, Array]) -> Array:
    """How many customers in a row count as one trial: rare events come together, while a queue lasts.

    It is the longer of M/M/1's memory at this load and the one measured in the sojourns, and at most a whole run.
    """
    length = jnp.mean(runs["customers"], axis=0)
    spread = jnp.mean(runs["square"], axis=0) - jnp.mean(runs["mean_sojourn"], axis=0) ** 2
    measured = jnp.where(spread > 0, length * jnp.var(runs["mean_sojourn"], axis=0, ddof=1) / spread, 1.0)
    return jnp.minimum(jnp.maximum(measured, 1 / _drift(queue) ** 2), length)


def _uncertain(queue: Any, runs: dict[str, Array]) -> dict[str, Array]:
    """For each share, whether the model leaves it open. Otherwise it is 0 or 1, as the runs will have found."""
    arriving = jnp.sum(queue.utilization()) > 0
    return {
        "prob_wait": arriving & queue._may_wait(),
        "prob_blocked": arriving & ("prob_blocked" in runs),
        "prob_abandon": arriving & ("prob_abandon" in runs) & queue._may_abandon(),
    }
