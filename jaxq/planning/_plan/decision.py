"""Working out a plan: today's figures, the capacity that meets the goal, and the figures at that capacity."""

import math
from typing import Any, cast

import numpy as np

from .._checks import Assumptions
from .._output.formatting import duration, skipped_rows
from .._replay import recorded
from .._replay.confidence import EXACT, STEP, Bound
from .._replay.engines import Engine, Model, Replay, Setting
from .._replay.search import cheapest, cost_of, servers_for, speed_for
from .._replay.staffed import StaffedReplay
from .._replay.system import system_of
from ..logs.log import Log
from . import diagnosis
from .findings import Findings, LogSummary, PlanFigures, PlanGoal, has_goal

# The relative accuracy of the ends of the confidence interval for a planned speed.
_INTERVAL_ACCURACY = 1e-5


def decide(log: Log, assumptions: Assumptions, goal: PlanGoal, arrival_rate: float | None) -> Findings:
    """Plan with a Poisson model if there is an `arrival_rate`, and otherwise with a replay.

    Of the warnings, `doubts` are those that the report shows before the answer.
    """
    notes, verdict, seeks_servers = list(log.notes), recorded.Verdict(), goal["adjust"] == "servers"
    engine: Engine
    if arrival_rate is None:
        engine, now, system_notes, warnings, doubts = system_of(log, assumptions, seeks_servers)
        notes += system_notes
        verdict = recorded.verdict(log, engine, now, goal["target_wait"], seeks_servers, goal["percentile"])
    else:
        engine = Model(arrival_rate, log.services, goal["horizon"], assumptions.overhead or 1.0)
        now, warnings, doubts = Setting(servers=assumptions.servers), [], []
        if log.arrivals is not None:
            notes.append("The log's arrival times were not used, since an arrival rate was given.")
    current = _figures(engine, goal, now)
    planned = _no_plan(engine, goal, current) if verdict.contradicts else _planned(engine, goal, now, current)
    current |= recorded.figures(log, goal["percentile"]) | {"contradicted": verdict.contradicts}

    doubts = [
        *diagnosis.about_service_unit(log, current["utilization"]),
        *log.warnings,
        *skipped_rows(log.skipped),
        *doubts,
    ]
    warnings += diagnosis.about_rows(log)
    if not verdict.contradicts:
        doubts += diagnosis.about_service_level(engine, goal, planned)
        warnings += diagnosis.about_figures(log, engine, goal, current, planned)
    if verdict.warning:
        doubts.insert(0, verdict.warning)
    else:
        warnings += recorded.about_abandonment(current, log.rows)
    if isinstance(engine, Model) and "recorded_mean_wait" in current:
        doubts += diagnosis.about_model(current["recorded_mean_wait"], current["mean_wait"], engine.mean_service)
    if engine.approximated:
        # A replay shows the steady-state models only for comparison, so its answer is not in doubt.
        destination = doubts if isinstance(engine, Model) else warnings
        destination.append(diagnosis.about_approximation(engine, current, planned))
    elif max(now.servers, planned["servers"]) > 1 and (isinstance(engine, Model) or "model_mean_wait" in current):
        notes.append("With several servers, the steady-state models are fits, usually within 5% of the true model.")
    parts = _summary(log, engine), cast(PlanFigures, current), cast(PlanFigures, planned)
    return Findings(engine.method, goal, *parts, notes, doubts + warnings, engine, log, len(doubts))


def _planned(engine: Engine, goal: PlanGoal, now: Setting, current: dict[str, Any]) -> dict[str, Any]:
    adjust = goal["adjust"]
    chosen = now.changing(adjust, _capacity(engine, goal, now)) if has_goal(goal) else now
    planned = dict(current) if chosen == now else _figures(engine, goal, chosen)
    if has_goal(goal):
        planned[f"{adjust}_limits"] = _capacity_interval(engine, goal, chosen)
    if adjust == "servers":
        planned["servers_added"] = chosen.servers - now.servers
        planned["servers_added_limits"] = [end - now.servers for end in planned["servers_limits"]]
    return planned | {"elasticity": _elasticities(engine, chosen, goal["percentile"])}


def _no_plan(engine: Engine, goal: PlanGoal, current: dict[str, Any]) -> dict[str, Any]:
    """The keys of a plan, with NaN for every figure that would be advice."""
    planned = current | {"elasticity": dict.fromkeys(engine.inputs, math.nan)}
    if not has_goal(goal):
        return planned
    keys = [*(set(current) - {"speed", "servers", "overhead"}), goal["adjust"], f"{goal['adjust']}_limits"]
    if goal["adjust"] == "servers":
        keys += ["servers_added", "servers_added_limits"]
    return planned | {key: [math.nan] * 2 if key.endswith("_limits") else math.nan for key in keys}


def _summary(log: Log, engine: Engine) -> LogSummary:
    def scv(times: np.ndarray) -> float:
        return float(np.nanvar(times) / np.nanmean(times) ** 2)

    return {
        "rows": log.rows,
        "rows_skipped": log.rows_skipped,
        "rows_filtered": log.rows_filtered,
        "arrival_rate": float(engine.rate),
        "arrival_scv": scv(engine.open_interarrivals) if isinstance(engine, Replay) else 1.0,
        "mean_service": float(np.nanmean(log.services)),
        "service_scv": scv(log.services),
        "duration": float(engine.interarrivals.sum()) if isinstance(engine, Replay) else None,
        "patience": engine.patience,
        "period": engine.duty.period if engine.duty else None,
        "columns": log.columns,
        "skipped": log.skipped,
    }


def _search(engine: Engine, goal: PlanGoal, start: Setting, bound: Bound = EXACT) -> float:
    """The capacity that meets the goal, if every wait is at the end of its confidence interval that `bound` gives."""
    target = goal["target_wait"]
    if target is None:
        return cheapest(engine, start._replace(speed=1.0), _prices(goal), goal["adjust"], bound)

    def wait(capacity: float) -> float:
        return engine.wait_at(bound, start.changing(goal["adjust"], capacity), goal["percentile"])

    if goal["adjust"] == "servers":
        return servers_for(lambda servers: wait(servers) <= target, start.servers)
    return speed_for(wait, target, start.speed, engine.accuracy if bound is EXACT else _INTERVAL_ACCURACY)


def _prices(goal: PlanGoal) -> tuple[float, float]:
    return goal["holding_cost"] or 0.0, goal["capacity_cost"] or 0.0


def _capacity(engine: Engine, goal: PlanGoal, now: Setting) -> float:
    """The speed or the number of servers that meets the goal. It is an error if the goal does not determine one."""
    if engine.patience and goal["target_wait"]:
        # With no service at all, each customer's wait is their exponential patience.
        unserved = engine.patience * (-math.log1p(-goal["percentile"]) if goal["percentile"] else 1.0)
        if goal["target_wait"] >= unserved:
            raise ValueError(
                f"With a mean patience of {duration(engine.patience)}, that target is met by letting every customer "
                f"abandon. Set `target_wait` below {duration(unserved)}."
            )
    found = _search(engine, goal, now)
    if found == 0 and goal["holding_cost"]:
        raise ValueError("At these costs it is cheapest to let every customer abandon. Give `target_wait` instead.")
    if found == 0:
        raise ValueError("The target is met at any speed, since too few of these customers ever wait. Check `servers`.")
    if math.isinf(found):
        closed = " Customers who arrived when nobody was on duty wait at any capacity." if engine.duty else ""
        raise ValueError(f"No capacity within reach meets the target.{closed} Raise `target_wait`.")
    return found


def _capacity_interval(engine: Engine, goal: PlanGoal, chosen: Setting) -> list[float]:
    """The capacities that would meet the goal if the waits were at either end of their confidence interval."""

    def capacity_at(bound: Bound) -> float:
        if not 0 < bound.wait < 1e100:  # The interval has no end: this gives NaN for the lower, and inf for the upper.
            return bound.wait * math.inf
        if goal["adjust"] == "speed" and goal["target_wait"] and bound.wait == 1:
            return chosen.speed / bound.speed
        return _search(engine, goal, chosen, bound)

    ends = [capacity_at(bound) for bound in engine.bounds(chosen, goal["percentile"])]
    capacity = getattr(chosen, goal["adjust"])
    # When cost is minimised, longer waits can call for less capacity, so the ends may come in either order.
    return ends if math.isnan(ends[0]) else [min(*ends, capacity), max(*ends, capacity)]


def _figures(engine: Engine, goal: PlanGoal, setting: Setting) -> dict[str, Any]:
    """The keys of `PlanFigures` that today's capacity and the planned one have in common."""
    found: dict[str, Any] = {
        "speed": setting.speed,
        "servers": setting.servers,
        "overhead": engine.overhead,
        "utilization": float(engine.utilization(setting)),
        "prob_abandon": engine.prob_abandon(setting),
    }
    if engine.duty:
        found["mean_servers"] = engine.mean_servers(setting)
    found["mean_wait"], found["mean_wait_limits"] = engine.wait(setting), list(engine.limits(setting))
    if percentile := goal["percentile"]:
        found["percentile_wait"] = engine.wait(setting, percentile)
        found["percentile_wait_limits"] = list(engine.limits(setting, percentile))
    if isinstance(engine, StaffedReplay) and engine.patience and goal["target_wait"]:
        found["service_level"] = engine.service_level(setting, goal["target_wait"])
    if goal["holding_cost"]:
        found["cost"] = float(cost_of(engine, setting, _prices(goal), goal["adjust"]))
    if isinstance(engine, Replay) and engine.has_models:
        found["model_mean_wait"], found["poisson_mean_wait"] = engine.steady_waits(setting)
    return found


def _elasticities(engine: Engine, setting: Setting, percentile: float | None) -> dict[str, float]:
    """The derivative of the logarithm of the wait in the logarithm of each input, by central differences."""
    # A replay's percentile jumps from one customer to another, so it needs a wide step.
    step, found = STEP if percentile and isinstance(engine, Replay) else engine.step, {}
    for name in engine.inputs:
        settings = (setting.changing(name, getattr(setting, name) * math.exp(x)) for x in (-step, step))
        low, high = (engine.wait(each, percentile) for each in settings)
        found[name] = math.log(high / low) / (2 * step) if 0 < low < math.inf and 0 < high < math.inf else math.nan
    return found
