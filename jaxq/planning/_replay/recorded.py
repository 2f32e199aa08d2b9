"""Checking a replay against the waits and the abandonment that the log records."""

import math
from typing import NamedTuple

import numpy as np

from .._output.formatting import counted, duration
from ..logs.log import Log
from .engines import Replay, Setting
from .search import servers_for

# Two waits that differ by less than this factor would lead a planner to the same decision.
_AGREEMENT = 1.3
# A difference in the wait earns a warning if it is above `_SLIGHT` times the mean service time. It rules out advice if
# it is above `_SERIOUS` times the mean service time, or `_OF_TARGET` times the target.
_SLIGHT, _SERIOUS, _OF_TARGET = 0.01, 0.05, 0.2
# A difference within this many standard deviations is put down to the random draws of patience.
_DEVIATIONS = 3
# A fixed delay is suspected if all but `_NEARLY_NOBODY` of the served met it, although `_MANY` find a free server in
# the replay. It matters only if it is more than `_LARGE_PART` of the mean wait.
_NEARLY_NOBODY, _MANY, _LARGE_PART = 0.03, 0.2, 0.1
# The resolutions of a coarse clock, in seconds.
_TICKS = 60.0, 1.0


class Verdict(NamedTuple):
    """The outcome of the check. `contradicts` says that the log contradicts the replay, so no advice may rest on it."""

    warning: str | None = None
    contradicts: bool = False


def agree(first: float, second: float) -> bool:
    return first / _AGREEMENT <= second <= first * _AGREEMENT


def has_waits(log: Log) -> bool:
    return log.waits is not None and not np.isnan(log.waits).all()


def figures(log: Log, percentile: float | None) -> dict[str, float]:
    """The keys of `PlanFigures` that come straight from the log."""
    found = {}
    if log.waits is not None and has_waits(log):
        found["recorded_mean_wait"] = float(np.nanmean(log.waits))
        if percentile:
            found["recorded_percentile_wait"] = float(np.nanquantile(log.waits, percentile))
    if log.abandoned is not None:
        found["recorded_prob_abandon"] = float(log.abandoned.mean())
    return found


def _replayed(log: Log, engine: Replay, setting: Setting, percentile: float | None = None) -> np.ndarray:
    """For each draw of patience, the mean wait or its percentile, over the customers whose wait is recorded."""
    assert log.waits is not None
    waits, is_recorded = np.atleast_2d(engine.waits(setting)), ~np.isnan(log.waits)
    return np.quantile(waits[:, is_recorded], percentile, axis=1) if percentile else waits.mean(1, where=is_recorded)


def replayed_mean(log: Log, engine: Replay, setting: Setting) -> float:
    return float(_replayed(log, engine, setting).mean())


def fits_better(log: Log, first: Replay, second: Replay, now: Setting) -> bool:
    """Whether the first replay gives the recorded mean wait, and more nearly than the second does."""
    recorded, (one, other) = (
        figures(log, None)["recorded_mean_wait"],
        (replayed_mean(log, each, now) for each in (first, second)),
    )
    return agree(recorded, one) and abs(one - recorded) < abs(other - recorded)


def _serious_difference(log: Log, service: float, target: float | None) -> float:
    """The difference in wait, in seconds, above which no advice is given. It is at least half a tick of the clock."""
    assert log.waits is not None and log.arrivals is not None
    times = np.append(log.arrivals[:1000], np.nan_to_num(log.waits[:1000]))
    tick = next((tick for tick in _TICKS if np.allclose(times, tick * np.round(times / tick), 0, 1e-4)), 0.0)
    return max(min(_SERIOUS * service, _OF_TARGET * (target or math.inf)), tick / 2)


def verdict(
    log: Log, engine: Replay, now: Setting, target: float | None, seeks_servers: bool, percentile: float | None = None
) -> Verdict:
    """Check that the replay gives the recorded mean wait, and then the statistic that the goal is about."""
    if not has_waits(log):
        return Verdict()
    in_log, service = figures(log, percentile), engine.mean_service
    serious = _serious_difference(log, service, target)
    if (found := _verdict_on_the_mean(log, engine, now, in_log["recorded_mean_wait"], serious, seeks_servers)).warning:
        return found
    recorded = in_log["recorded_percentile_wait" if percentile else "recorded_mean_wait"]
    draws = _replayed(log, engine, now, percentile)
    replayed, difference = draws.mean(), abs(recorded - draws.mean())
    text = _comparison(f"p{100 * percentile:g}" if percentile else "mean", recorded, replayed, service)
    if percentile and not agree(recorded, replayed) and difference > max(_DEVIATIONS * draws.std(), serious):
        causes = "The means agree, so some customers may have priority, or part of a wait may not be queueing."
        remedy = f"Plan for the mean wait, or give {_to_ignore_waits(log, engine)} to assume a plain queue."
        return Verdict(f"{text} {causes} {remedy}", contradicts=True)
    if target and min(recorded, replayed) < target < max(recorded, replayed) and difference > _SLIGHT * target:
        hint = "" if percentile else " Give `calibrate=True`."
        return Verdict(f"{text} The target lies between them, so the advice may point the wrong way.{hint}")
    return found


def _to_ignore_waits(log: Log, engine: Replay) -> str:
    """The options that set the recorded waits aside. Without those waits, the patience cannot be estimated."""
    if log.abandoned is None or not engine.patience:
        return "`wait=False`"
    return f"`wait=False` and `patience={engine.patience:.4g}` together"


def _comparison(statistic: str, recorded: float, replayed: float, service: float) -> str:
    in_log, in_replay = duration(recorded), duration(replayed, service)
    return f"The log records a {statistic} wait of {in_log}, but the replay of the same customers gives {in_replay}."


def _verdict_on_the_mean(
    log: Log, engine: Replay, now: Setting, recorded: float, serious: float, seeks_servers: bool
) -> Verdict:
    means = _replayed(log, engine, now)
    replayed, slight = float(means.mean()), max(_SLIGHT * engine.mean_service, _DEVIATIONS * means.std())

    def fits(mean: float) -> bool:
        return agree(recorded, mean) or abs(recorded - mean) <= slight

    def mean_with(servers: float) -> float:
        return replayed_mean(log, engine, now.changing("servers", servers))

    if fits(replayed):
        return Verdict()
    text = _comparison("mean", recorded, replayed, engine.mean_service)
    if abs(recorded - replayed) <= serious:
        return Verdict(f"{text} The difference is small beside a service time, or the resolution of the log's clock.")
    too_long = "There may be more servers" + ("." if engine.patience else ", or customers may abandon.")
    causes = too_long if replayed > recorded else "Staff may do other work between customers."
    if engine.duty is None:
        causes += " If the staff vary, give `served_by`."
    elif replayed > recorded:
        causes += " A longer `period` counts more of them."
    if engine.duty is None and replayed > recorded:
        enough = servers_for(lambda servers: mean_with(servers) <= recorded or fits(mean_with(servers)), now.servers)
        if math.isfinite(enough) and fits(mean_with(enough)):
            hint = f"The recorded waits fit {counted(int(enough), 'server')}: give `servers={enough}`."
            # One server is only the default, and a search for servers does not depend on where it starts.
            return Verdict(f"{text} {hint}", contradicts=not (seeks_servers and now.servers == 1))
    return Verdict(
        f"{text} {causes} Give `calibrate=True` to fit the replay to the recorded waits, or "
        f"{_to_ignore_waits(log, engine)} if they are not waits for these servers.",
        contradicts=True,
    )


def about_fixed_delay(log: Log, engine: Replay, now: Setting) -> list[str]:
    """A warning if calibration may have mistaken a fixed delay, such as ringing, for load that capacity could cure."""
    assert log.waits is not None
    served = log.waits if log.abandoned is None else log.waits[~log.abandoned]
    if np.isnan(served).all():
        return []
    least, at_once = float(np.nanquantile(served, _NEARLY_NOBODY)), float(np.mean(engine.waits(now) == 0))
    if least <= _LARGE_PART * np.nanmean(log.waits) or at_once < _MANY:
        return []
    return [
        f"Nearly all who were served waited {duration(least)} or more, but in the replay {at_once:.0%} do not wait. If "
        "that is ringing or walking, no capacity removes it, and the plan promises too much. Take it off the waits."
    ]


def about_abandonment(point: dict[str, float], rows: int) -> list[str]:
    """A warning if the share who abandon in the replay is not the recorded one, although the waits agree."""
    recorded, replayed = point.get("recorded_prob_abandon"), point["prob_abandon"]
    noise = _DEVIATIONS * math.sqrt(replayed / rows)
    if recorded is None or agree(recorded, replayed) or abs(recorded - replayed) < noise:
        return []
    return [f"In the log {recorded:.1%} abandoned, but in the replay {replayed:.1%} do. Check the patience."]
