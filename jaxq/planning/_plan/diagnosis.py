"""What a planner should be told about a log, in plain words."""

import math
import re

import numpy as np

from .._output.formatting import duration
from .._replay.engines import Replay
from .._replay.recorded import agree
from ..logs.log import Log

_FEW_ROWS = 500
# The arrival rate is compared between this many equal stretches of the log.
_SEGMENTS = 12
# A gap is a closure if it is this many seconds long, and this many times the 90th percentile.
_CLOSURE_SECONDS, _CLOSURE_FACTOR = 1800, 20
# Gaps with a larger SCV, or with sums this many times as variable as independent ones, come in bursts.
_BURSTY_SCV, _CLUSTERED = 2.5, 2


def about_rows(log: Log) -> list[str]:
    found = []
    if log.rows < _FEW_ROWS:
        found.append(
            f"Too few rows for firm figures: {log.rows}. Waits are driven by rare pile-ups, which a short log may "
            "miss, so even the confidence limits may be too narrow."
        )
    if re.search("elapsed|latency|response", name := log.columns.get("service", ""), re.IGNORECASE):
        found.append(f"{name!r} may include time spent waiting. If it does, service is shorter than assumed here.")
    return found


def about_load(utilization: float, is_steady: bool) -> list[str]:
    if utilization < 1:
        return []
    consequence = "The steady wait is infinite." if is_steady else "Waits depend on how long this goes on."
    hint = " Check --servers, and the unit of the service times." if utilization > 3 else ""
    return [
        f"Overload: utilization is {utilization:.0%}. Work arrives faster than it can be served, so the queue is "
        f"unstable and grows without end. {consequence}{hint}"
    ]


def about_arrivals(engine: Replay, servers: int) -> dict[str, str]:
    """Each way in which the arrivals are not a steady stream, by its short name."""
    found, gaps = {}, engine.open_gaps
    closed = gaps > max(_CLOSURE_SECONDS, _CLOSURE_FACTOR * np.quantile(gaps, 0.9))
    if gaps[closed].sum() > 0.1 * gaps.sum():
        found["long gaps"] = (
            f"Closed hours, or a lull: {closed.sum()} gap(s) of up to {duration(gaps.max())} take "
            f"{gaps[closed].sum() / gaps.sum():.0%} of the time. If the desk was shut, the arrival rate and the "
            "utilization understate the open hours. Pick those with --from and --until."
        )
        gaps = gaps[~closed]
    if np.mean(gaps == 0) > 0.2:
        found["ties"] = (
            f"{np.mean(gaps == 0):.0%} of arrivals have the same time as the one before. If the clock is coarse, and "
            "they did not truly come together, the replay overstates the waits."
        )
    if len(gaps) < 5 * _SEGMENTS or not gaps.any() or engine.duty:  # Staff who vary follow the rate.
        return found
    times, scv = np.cumsum(gaps), gaps.var() / gaps.mean() ** 2
    counts = np.histogram(times, _SEGMENTS, (0, times[-1]))[0]
    # For independent gaps the variance of a count is the SCV times its mean; three times that is rare by chance.
    if counts.var(ddof=1) > 3 * max(scv, 0.1) * counts.mean() and counts.max() > 1.15 * counts.mean():
        peak = counts.max() / counts.mean()
        overloaded = peak / gaps.mean() * engine.mean_service / servers >= 1
        effect = ", which overloads the servers" if overloaded else ""
        found["a changing rate"] = (
            f"The arrival rate changes over time: the busiest {duration(times[-1] / _SEGMENTS)} has {peak:.1f} "
            f"times the average rate{effect}. "
            "Size for it with --from and --until, or staff each period with jaxq staff."
        )
    run = min(20, len(gaps) // 30)
    clustering = np.diff(times[::run]).var() / (run * gaps.var()) if gaps.var() > 1e-12 * gaps.mean() ** 2 else 1.0
    if scv > _BURSTY_SCV or (clustering > _CLUSTERED and "a changing rate" not in found):
        order = ", and short gaps follow short gaps" if clustering > 1.5 else ""
        found["bursts"] = (
            f"Arrivals come in bursts: the SCV of the gaps is {scv:.3g}, where Poisson arrivals have 1{order}."
        )
    return found


def about_models(when: str, point: dict[str, float], causes: list[str]) -> list[str]:
    """A warning if the steady-state models would mislead at this capacity."""
    wait, independent, poisson = point["mean_wait"], point["model_mean_wait"], point["poisson_mean_wait"]

    def differs(model: float) -> bool:
        return not agree(model, wait) and abs(model - wait) > 1e-3 * point["mean_service"]

    if math.isinf(independent) or not (differs(independent) or differs(poisson)):
        return []
    if not differs(independent):
        reason = "The gaps between arrivals are not exponential"
    elif causes:
        reason = f"The likely cause: {' and '.join(causes)}"
    elif wait < independent and point["utilization"] > 0.8:
        reason = "The log is too short for the queue to settle at this load, so expect longer waits over a longer run"
        return [_comparison(when, point) + f" {reason}."]
    else:
        reason = "The likely cause: too few rows, or service times that depend on each other or on the time"
    return [_comparison(when, point) + f" {reason}. Trust the replay, if this log is typical."]


def _comparison(when: str, point: dict[str, float]) -> str:
    wait, independent, poisson = (
        duration(point[key], point["mean_service"]) for key in ("mean_wait", "model_mean_wait", "poisson_mean_wait")
    )
    return (
        f"{when}, the replay and the steady-state models differ: a mean wait of {wait} in the replay, {independent} "
        f"with independent arrivals, and {poisson} with Poisson arrivals."
    )


def about_model(recorded: float, computed: float, mean_service: float) -> list[str]:
    """The rate of a Poisson model need not be the log's own, so a difference contradicts nothing."""
    if agree(recorded, computed) or abs(recorded - computed) < 0.01 * mean_service:
        return []
    return [
        f"The log records a mean wait of {duration(recorded)}, but the model gives {duration(computed, mean_service)}. "
        "If --arrival-rate is the log's own, check --servers; or the real system is not one queue with steady arrivals."
    ]
