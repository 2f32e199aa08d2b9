"""The warnings in a plan: what about the log or the figures could mislead a planner.

A `point` holds the figures at one capacity, with the keys of `PlanFigures`.
"""

import math
import re
from typing import Any

import numpy as np

from .._output.formatting import duration
from .._replay.closed_hours import idle_interarrivals
from .._replay.engines import MOST_FITTED, Engine, Replay, Setting
from .._replay.recorded import agree
from .._replay.search import servers_for, speed_for
from .._replay.staffed import StaffedReplay
from ..logs.log import Log
from .findings import PlanGoal

_FEW_ROWS = 500
# The arrival rate is compared between this many equal segments of the log.
_SEGMENTS = 12
# Each cycle that is looked for, with its length in seconds and the number of parts that are compared. A log must cover
# so many rounds of it, and its two halves must agree this well.
_CYCLES = ("a daily", 86400, 12), ("a weekly", 7 * 86400, 7), ("an hourly", 3600, 12)
_FEW_ROUNDS, _ALIKE = 3, 0.3
# An interarrival time may be a closure if it is over this many seconds, and over this many times the 90th percentile.
_CLOSURE_SECONDS, _CLOSURE_FACTOR = 1800, 20
# Arrivals are bursty if the SCV of the interarrival times is above the first figure, or if sums of consecutive ones
# have more than the second figure times the variance that independence would give.
_BURSTY_SCV, _CLUSTERED = 2.5, 2
# A service level that falls short of the percentile by less than this needs no warning.
_NEAR_ENOUGH = 0.005
# Minutes that are read as seconds make even a full system's utilization less than this.
_ALMOST_IDLE = 0.02


def about_rows(log: Log) -> list[str]:
    found = []
    if log.rows < _FEW_ROWS:
        found.append(
            f"Too few rows for firm figures: {log.rows}. Waits are driven by rare spells of congestion, which a short "
            "log may miss, so even the confidence intervals may be too narrow."
        )
    if re.search("elapsed|latency|response", name := log.columns.get("service", ""), re.IGNORECASE):
        found.append(f"{name!r} may include time spent waiting. If it does, service is shorter than assumed here.")
    return found


def about_service_unit(log: Log, utilization: float) -> list[str]:
    """A warning if the service times had no unit, and in seconds leave the servers almost idle."""
    if not log._is_unit_assumed or utilization >= _ALMOST_IDLE:
        return []
    share = "under 0.01%" if utilization < 1e-4 else f"only {utilization:.2%}"
    return [
        f"{log.columns['service']!r} has no unit, so it was read in seconds, which makes the mean service "
        f"{duration(float(np.nanmean(log.services)))} and the utilization {share}. If it is in minutes, hours or "
        "days, say so with `service_unit`."
    ]


def about_figures(
    log: Log, engine: Engine, goal: PlanGoal, current: dict[str, Any], planned: dict[str, Any]
) -> list[str]:
    """Warnings of overload, of irregular arrivals, of misleading steady-state models and of abandonment."""
    found, changes = [], planned[goal["adjust"]] != current[goal["adjust"]]
    if current["utilization"] >= 1 and not engine.patience:
        effect = "The steady-state wait is infinite." if engine.is_steady else "Waits depend on how long this goes on."
        hint = " Check `servers`, and the unit of the service times." if current["utilization"] > 3 else ""
        found.append(
            f"Overload: utilization is {current['utilization']:.0%}. Work arrives faster than it can be served, so the "
            f"queue is unstable and grows without end. {effect}{hint}"
        )
    if isinstance(engine, Replay):
        causes = _about_arrivals(engine, current["servers"])
        found += causes.values()
        if engine.has_models:
            found += _about_models("Now", engine, current, list(causes), log._may_hide_waits)
        if engine.has_models and changes:
            found += _about_models("With the plan", engine, planned, list(causes), log._may_hide_waits)
    if changes and planned["utilization"] >= 1 and not engine.patience:
        found.append(
            f"The plan leaves utilization at {planned['utilization']:.0%}. It holds only for a run this short: "
            "over a longer one the queue would grow without end."
        )
    lost = planned["prob_abandon"]
    if engine.patience and goal["holding_cost"]:
        found.append(f"The cost puts no price on losing a customer, and {lost:.1%} abandon.")
    elif changes and lost > max(current["prob_abandon"], 0.05):
        found.append(f"With the plan, {lost:.1%} of customers abandon, which is part of what keeps the waits down.")
    return found


def _about_arrivals(engine: Replay, servers: int) -> dict[str, str]:
    """A warning for each way in which the arrivals are not a steady stream, under a short name for that cause."""
    found, intervals = {}, engine.open_interarrivals
    closed = intervals > max(_CLOSURE_SECONDS, _CLOSURE_FACTOR * np.quantile(intervals, 0.9))
    # It is no lull while long services go on.
    idle = idle_interarrivals(np.append(0.0, np.cumsum(engine.interarrivals)), engine.services)
    closed &= idle > intervals / 2
    if intervals[closed].sum() > 0.1 * intervals.sum():
        found["long lulls"] = (
            f"Closed hours, or a lull: {closed.sum()} interarrival time(s) of up to {duration(intervals.max())} take "
            f"{intervals[closed].sum() / intervals.sum():.0%} of the time. If the service was closed, the arrival rate "
            "and the utilization understate the open hours. Read only those, with `since` and `until`."
        )
        intervals = intervals[~closed]
    if np.mean(intervals == 0) > 0.2:
        found["ties"] = (
            f"{np.mean(intervals == 0):.0%} of arrivals have the same time as the one before. If the clock is coarse, "
            "and they did not truly arrive together, the replay overstates the waits."
        )
    # Where the number of servers varies, it is meant to follow a changing arrival rate.
    if len(intervals) < 5 * _SEGMENTS or not intervals.any() or engine.duty:
        return found
    times, mean, variance = np.cumsum(intervals), intervals.mean(), intervals.var()
    counts, scv = np.histogram(times, _SEGMENTS, (0, times[-1]))[0], variance / mean**2
    load = engine.mean_service / mean / servers
    if cycle := _cycle(engine, scv):
        name, peak = cycle
        found[f"{name} cycle"] = (
            f"Arrivals follow {name} cycle, with a peak of {peak:.1f} times the mean rate{_overloading(peak * load)}. "
            "The mean wait hides longer ones at the peak. To plan for it, give `since` and `until`, or use `staff` to "
            "choose the servers for each period."
        )
    elif _varies(counts, scv):
        peak = counts.max() / counts.mean()
        effect = _overloading(peak * load)
        found["a changing rate"] = (
            f"The arrival rate changes over time: the busiest {duration(times[-1] / _SEGMENTS)} has {peak:.1f} "
            f"times the average rate{effect}. To plan for the peak, give `since` and `until`, "
            "or use `staff` to choose the servers for each period."
        )
    run = min(20, len(intervals) // 30)
    clustering = np.diff(times[::run]).var() / (run * variance) if variance > 1e-12 * mean**2 else 1.0
    if scv > _BURSTY_SCV or (clustering > _CLUSTERED and not cycle and "a changing rate" not in found):
        order = ", and short ones tend to follow each other" if clustering > 1.5 else ""
        found["bursts"] = f"Arrivals come in bursts: interarrival times have SCV {scv:.3g} (Poisson has 1){order}."
    return found


def _varies(counts: np.ndarray, scv: float) -> bool:
    """Whether the arrivals in equal spans differ by more than chance, and by enough to matter."""
    # In a renewal process the variance of a count is about the SCV times its mean. Three times that is rare.
    return bool(counts.var(ddof=1) > 3 * max(scv, 0.1) * counts.mean() and counts.max() > 1.15 * counts.mean())


def _overloading(utilization: float) -> str:
    return ", which overloads the servers" if utilization >= 1 else ""


def _cycle(engine: Replay, scv: float) -> tuple[str, float] | None:
    """A cycle in the arrival rate, as the words for it and its peak over its mean."""
    times = np.cumsum(engine.interarrivals)
    for name, length, parts in _CYCLES:
        if (rounds := int(times[-1] // length)) < _FEW_ROUNDS:
            continue
        edges = np.linspace(0, rounds * length, rounds * parts + 1)
        counts = np.histogram(times, edges)[0].reshape(rounds, parts)
        open_time = np.diff(np.interp(edges, times, np.cumsum(engine.open_interarrivals))).reshape(rounds, parts).sum(0)
        is_open = open_time > open_time.max() / 2
        if is_open.sum() < 2:
            continue
        rates = counts[:, is_open] * (open_time[is_open].mean() / open_time[is_open])
        # One rush is no cycle: it must show in the early rounds and in the late ones.
        early, late = (half.sum(axis=0) - half.sum(axis=0).mean() for half in np.array_split(rates, 2))
        totals = rates.sum(axis=0)
        if _varies(totals, min(scv, _BURSTY_SCV)) and early @ late > _ALIKE * max(early @ early, late @ late):
            return name, float(totals.max() / totals.mean())
    return None


def _about_models(
    when: str, engine: Replay, point: dict[str, Any], causes: list[str], may_hide_waits: bool
) -> list[str]:
    """A warning if the steady-state models would mislead at this capacity, with the likely reason."""
    wait, independent, poisson = point["mean_wait"], point["model_mean_wait"], point["poisson_mean_wait"]
    service, causes = engine.mean_service / point["speed"], [cause for cause in causes if cause != "ties"]

    def differs(model: float) -> bool:
        return not agree(model, wait) and abs(model - wait) > 1e-3 * service

    if math.isinf(independent) or not (differs(independent) or differs(poisson)):
        return []
    trust = "Trust the replay, if this log is typical."
    if may_hide_waits:
        trust = "The replay is in doubt too, since the log's times may not be those of arrival."
    if not differs(independent):
        reason = f"The interarrival times are not exponential. {trust}"
    elif causes:
        reason = f"The likely cause: {' and '.join(causes)}. {trust}"
    elif wait < independent and point["utilization"] > 0.8:
        reason = "The log is too short for the queue to settle at this load, so expect longer waits over a longer run."
    else:
        reason = f"The likely cause: too few rows, or service times that depend on each other or on the time. {trust}"
    return [
        f"{when}, the replay and the steady-state models differ: a mean wait of {duration(wait, service)} in the "
        f"replay, {duration(independent, service)} with independent arrivals, and {duration(poisson, service)} with "
        f"Poisson arrivals. {reason}"
    ]


def about_model(recorded: float, computed: float, mean_service: float) -> list[str]:
    """A warning if a Poisson model's mean wait is not the recorded one.

    The model's arrival rate need not be the log's own, so this is no contradiction, and advice is still given.
    """
    if agree(recorded, computed) or abs(recorded - computed) < 0.01 * mean_service:
        return []
    return [
        f"The log records a mean wait of {duration(recorded)}, but the model gives {duration(computed, mean_service)}. "
        "If `arrival_rate` is the log's own, check `servers`; or the real system is not one queue with steady arrivals."
    ]


def about_approximation(engine: Engine, current: dict[str, Any], planned: dict[str, Any]) -> str:
    """The warning that says where a two-moment approximation replaced `GIGc`, and why."""
    points = {"today's capacity": current, "the planned capacity": planned}
    capacities = {(setting.speed, setting.servers) for setting in engine.approximated}
    affected = [name for name, point in points.items() if (point["speed"], point["servers"]) in capacities]
    where = " and ".join(affected) or "some of the other capacities that were tried"
    if min(servers for _, servers in capacities) > MOST_FITTED:
        cause = f"With more than {MOST_FITTED:,} servers the steady-state model is too large to fit"
    else:
        cause = "The fitted steady-state model failed its own check of accuracy"
    return (
        f"{cause}, so two-moment approximations (approx.GIGc) replace it at {where}. "
        "They can be far off, above all where few customers wait or the times are very regular or very variable."
    )


def about_service_level(engine: Engine, goal: PlanGoal, planned: dict[str, Any]) -> list[str]:
    """A warning if the plan meets a percentile of the wait only because customers abandon early.

    That percentile is easily mistaken for the share of customers who are answered in time, which needs more capacity.
    """
    share, target = goal["percentile"], goal["target_wait"]
    level = planned.get("service_level", 1)
    if not (isinstance(engine, StaffedReplay) and share and target and level < share - _NEAR_ENOUGH):
        return []
    chosen = Setting(planned["speed"], planned["servers"])

    def missed(capacity: float) -> float:
        return 1 - engine.service_level(chosen.changing(goal["adjust"], capacity), target)

    if goal["adjust"] == "speed":
        needed = speed_for(missed, 1 - share, chosen.speed, engine.accuracy)
        remedy = f"serve at {needed:.4g} times today's speed"
    else:
        needed = servers_for(lambda servers: missed(servers) <= 1 - share, chosen.servers)
        more = f"add {needed - chosen.servers:,.0f} more to every open period"
        remedy = more if engine.duty else f"use {needed:,.0f} servers"
    advice = f" To answer {100 * share:g}% in that time, {remedy}." if math.isfinite(needed) else ""
    return [
        f"Customers who abandon within {duration(target)} count towards this target. With the plan, only "
        f"{level:.1%} of all customers are answered that soon.{advice}"
    ]
