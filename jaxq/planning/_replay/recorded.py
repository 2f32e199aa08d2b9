"""A replay beside what the log records."""

import math
from typing import NamedTuple

import numpy as np

from .._output.formatting import counted, duration
from ..logs.log import Log
from .engines import Replay, Setting
from .search import servers_for

# Two mean waits that differ by less than this factor tell a planner the same.
_AGREEMENT = 1.3
# A difference is worth a word beyond the first of these shares of a service. It spoils a plan beyond the second, or
# beyond that share of the target.
_SLIGHT, _GRAVE, _OF_TARGET = 0.01, 0.05, 0.2
# Standard deviations of a mean wait from one draw of patience to another.
_CHANCE = 3
# A delay is fixed if nearly nobody escapes it though many find a server free. Only a large part of the mean matters.
_NEARLY_NOBODY, _MANY, _LARGE_PART = 0.03, 0.2, 0.1
_TICKS = 60.0, 1.0


class Verdict(NamedTuple):
    """`spoils` says that no advice may rest on the replay."""

    warning: str | None = None
    spoils: bool = False


def agree(first: float, second: float) -> bool:
    return first / _AGREEMENT <= second <= first * _AGREEMENT


def figures(log: Log, share: float | None) -> dict[str, float]:
    found = {}
    if log.waits is not None and not np.isnan(log.waits).all():
        found["recorded_mean_wait"] = float(np.nanmean(log.waits))
        if share:
            found["recorded_percentile_wait"] = float(np.nanquantile(log.waits, share))
    if log.abandoned is not None:
        found["recorded_prob_abandon"] = float(log.abandoned.mean())
    return found


def _means(log: Log, engine: Replay, setting: Setting) -> np.ndarray:
    """For each draw, the mean over the customers whose wait is recorded."""
    assert log.waits is not None
    return np.atleast_2d(engine.waits(setting)).mean(axis=1, where=~np.isnan(log.waits))


def replayed_mean(log: Log, engine: Replay, setting: Setting) -> float:
    return float(_means(log, engine, setting).mean())


def _tick(log: Log) -> float:
    """The step of the log's clock, if it is coarse."""
    assert log.waits is not None and log.arrivals is not None
    times = np.append(log.arrivals[:1000], np.nan_to_num(log.waits[:1000]))
    return next((tick for tick in _TICKS if np.allclose(times, tick * np.round(times / tick), 0, 1e-4)), 0.0)


def verdict(
    log: Log, engine: Replay, now: Setting, target: float | None, seeks_servers: bool, share: float | None = None
) -> Verdict:
    """Whether the replay gives the recorded mean wait, and then the statistic that the goal is about."""
    if log.waits is None or np.isnan(log.waits).all():
        return Verdict()
    if (found := _by_the_mean(log, engine, now, target, seeks_servers)).warning:
        return found
    waits = np.atleast_2d(engine.waits(now))[:, ~np.isnan(log.waits)]
    draws = np.quantile(waits, share, axis=1) if share else waits.mean(axis=1)
    recorded, replayed = float(np.nanquantile(log.waits, share) if share else np.nanmean(log.waits)), draws.mean()
    gap, service = abs(recorded - replayed), engine.mean_service
    text = (
        f"The log records a {f'p{100 * share:g}' if share else 'mean'} wait of {duration(recorded)}, but the replay "
        f"gives {duration(replayed, service)}."
    )
    if share and not agree(recorded, replayed) and gap > max(_CHANCE * draws.std(), _grave(log, service, target)):
        causes = "The means agree, so some customers may have priority, or part of a wait may not be queueing."
        return Verdict(f"{text} {causes} Plan for the mean wait, or give --no-wait to assume a plain queue.", True)
    if target and min(recorded, replayed) < target < max(recorded, replayed) and gap > _SLIGHT * target:
        hint = "" if share else " Give --calibrate."
        return Verdict(f"{text} The target lies between them, so the advice may point the wrong way.{hint}")
    return found


def _grave(log: Log, service: float, target: float | None) -> float:
    return max(min(_GRAVE * service, _OF_TARGET * (target or math.inf)), _tick(log) / 2)


def _by_the_mean(log: Log, engine: Replay, now: Setting, target: float | None, seeks_servers: bool) -> Verdict:
    assert log.waits is not None
    recorded, means, service = float(np.nanmean(log.waits)), _means(log, engine, now), engine.mean_service
    slight = max(_SLIGHT * service, _CHANCE * means.std())

    def fits(mean: float) -> bool:
        return agree(recorded, mean) or abs(recorded - mean) <= slight

    if fits(replayed := float(means.mean())):
        return Verdict()
    text = (
        f"The log records a mean wait of {duration(recorded)}, but the replay of the same customers gives "
        f"{duration(replayed, service)}."
    )
    if abs(recorded - replayed) <= _grave(log, service, target):
        return Verdict(f"{text} That is little beside a service, or a tick of the log's clock.")
    if engine.duty is None and replayed > recorded:

        def mean(servers: float) -> float:
            return replayed_mean(log, engine, now.changing("servers", servers))

        enough = servers_for(lambda servers: mean(servers) <= recorded or fits(mean(servers)), now.servers)
        if math.isfinite(enough) and fits(mean(enough)):
            # One server is the default, and a search for servers does not depend on where it starts.
            hint = f"The recorded waits fit {counted(int(enough), 'server')}: give --servers {enough}."
            return Verdict(f"{text} {hint}", not (seeks_servers and now.servers == 1))
    causes = "Staff may do other work between customers" if replayed < recorded else "There may be more servers"
    if replayed > recorded and engine.patience is None:
        causes += ", or customers may give up"
    staff = "" if engine.duty else " If staff vary, give --served-by."
    if engine.duty and replayed > recorded:
        staff = " A longer --period counts more of them."
    return Verdict(
        f"{text} {causes}.{staff} Give --calibrate to fit the replay to the recorded waits, or --no-wait if they are "
        "not waits for these servers.",
        spoils=True,
    )


def about_fixed_delay(log: Log, engine: Replay, now: Setting) -> list[str]:
    """An overhead can make up for a delay that everybody meets, such as ringing, which no capacity would shorten."""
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


def about_abandoning(point: dict[str, float], rows: int) -> list[str]:
    """A warning if the waits agree, and yet the share who give up does not."""
    recorded, replayed = point.get("recorded_prob_abandon"), point["prob_abandon"]
    if recorded is None or agree(recorded, replayed) or abs(recorded - replayed) < _CHANCE * math.sqrt(replayed / rows):
        return []
    return [f"In the log {recorded:.1%} gave up, but in the replay {replayed:.1%} do. Check the patience."]
