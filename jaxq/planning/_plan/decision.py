"""Working out a plan: the figures now, the capacity that meets the goal, and the figures then."""

import dataclasses
import math
from typing import Any

import numpy as np

from .._output.formatting import duration, skipped_rows
from .._replay import recorded
from .._replay.confidence import EXACT, STEP, Bound
from .._replay.engines import MOST_FITTED, Engine, Model, Replay, Setting
from .._replay.search import cheapest, cost_of, servers_for, speed_for
from .._replay.staffed import Desk
from .._replay.system import Assumptions, system_of
from ..logs.log import Log
from . import diagnosis
from .findings import Findings, Goal

# The relative accuracy of the limits of a planned speed.
_LIMIT_ACCURACY = 1e-5
# A share answered in time that is this near to the percentile is no news.
_NEAR_ENOUGH = 0.005


def decide(log: Log, told: Assumptions, goal: Goal, rate: float | None) -> Findings:
    """With a `rate`, by a Poisson model; otherwise by a replay."""
    notes, verdict, seeks_servers = list(log.notes), recorded.Verdict(), goal.adjust == "servers"
    engine: Engine
    if rate is None:
        engine, now, assumed, warnings, doubts = system_of(log, told, seeks_servers)
        notes += assumed
        verdict = recorded.verdict(log, engine, now, goal.target_wait, seeks_servers, goal.percentile)
    else:
        engine, now = Model(rate, log.services, goal.horizon, told.overhead or 1.0), Setting(servers=told.servers)
        warnings, doubts = [], []
        if log.arrivals is not None:
            notes.append("The log's arrival times were not used, since an arrival rate was given.")
    current = _figures(engine, goal, now)
    planned = _no_plan(engine, goal, current) if verdict.spoils else _planned(engine, goal, now, current)
    current |= recorded.figures(log, goal.percentile) | {"contradicted": verdict.spoils}

    doubts = [*filter(None, [verdict.warning]), *log.warnings, *skipped_rows(log.skipped), *doubts]
    warnings += diagnosis.about_rows(log)
    if not verdict.spoils:
        doubts += _about_answering(engine, goal, planned)
        warnings += _about_figures(engine, goal, current, planned)
    if not verdict.warning:
        warnings += recorded.about_abandoning(current, log.rows)
    if isinstance(engine, Model) and "recorded_mean_wait" in current:
        doubts += diagnosis.about_model(current["recorded_mean_wait"], current["mean_wait"], engine.mean_service)
    if engine.approximated:
        # A replay's answer does not rest on the models.
        (doubts if isinstance(engine, Model) else warnings).append(_about_approximating(engine, current, planned))
    elif max(now.servers, planned["servers"]) > 1 and (isinstance(engine, Model) or "model_mean_wait" in current):
        notes.append("With several servers, the steady-state models are fits, usually within 5% of the true model.")
    summary, asked = _summary(log, engine), dataclasses.asdict(goal)
    return Findings(engine.method, asked, summary, current, planned, notes, doubts + warnings, engine, log, len(doubts))


def _planned(engine: Engine, goal: Goal, now: Setting, current: dict[str, Any]) -> dict[str, Any]:
    chosen = now.changing(goal.adjust, _capacity(engine, goal, now))
    planned = dict(current) if chosen == now else _figures(engine, goal, chosen)
    if goal.is_set:
        planned[f"{goal.adjust}_limits"] = _capacity_limits(engine, goal, chosen)
    if goal.adjust == "servers":
        planned["servers_added"] = chosen.servers - now.servers
        planned["servers_added_limits"] = [limit - now.servers for limit in planned["servers_limits"]]
    return planned | {"elasticity": _elasticities(engine, chosen, goal.percentile)}


def _no_plan(engine: Engine, goal: Goal, current: dict[str, Any]) -> dict[str, Any]:
    """The keys of a plan, with NaN for all that would be advice."""
    planned = current | {"elasticity": dict.fromkeys(engine.inputs, math.nan)}
    if not goal.is_set:
        return planned
    keys = [*(set(current) - {"speed", "servers", "overhead"}), goal.adjust, f"{goal.adjust}_limits"]
    if goal.adjust == "servers":
        keys += ["servers_added", "servers_added_limits"]
    return planned | {key: [math.nan] * 2 if key.endswith("_limits") else math.nan for key in keys}


def _about_approximating(engine: Engine, current: dict[str, Any], planned: dict[str, Any]) -> str:
    points = {"today's capacity": current, "the planned capacity": planned}
    capacities = {(setting.speed, setting.servers) for setting in engine.approximated}
    affected = [name for name, point in points.items() if (point["speed"], point["servers"]) in capacities]
    where = " and ".join(affected) or "some of the other capacities that were tried"
    if min(servers for _, servers in capacities) > MOST_FITTED:
        cause = f"With more than {MOST_FITTED:,} servers the steady-state model is too large to fit"
    else:
        cause = "The fitted steady-state model failed its own check of accuracy"
    return (
        f"{cause}, so approximations from two moments (approx.GIGc) stand in for it at {where}. "
        "They can be far off, above all where few wait or the times are very regular or very variable."
    )


def _about_answering(engine: Engine, goal: Goal, planned: dict[str, Any]) -> list[str]:
    """A percentile of the time in the queue is easily taken for a share answered in time, which needs more capacity."""
    share, target = goal.percentile, goal.target_wait
    if not (isinstance(engine, Desk) and share and target and planned.get("service_level", 1) < share - _NEAR_ENOUGH):
        return []
    chosen = Setting(planned["speed"], planned["servers"])

    def missed(capacity: float) -> float:
        return 1 - engine.service_level(chosen.changing(goal.adjust, capacity), target)

    if goal.adjust == "speed":
        needed = speed_for(missed, 1 - share, chosen.speed, engine.accuracy)
        remedy = f"serve at {needed:.4g} times today's speed"
    else:
        needed = servers_for(lambda servers: missed(servers) <= 1 - share, chosen.servers)
        more = f"add {needed - chosen.servers:,.0f} more to every open period"
        remedy = more if engine.duty else f"use {needed:,.0f} servers"
    advice = f"To answer {100 * share:g}% in that time, {remedy}." if math.isfinite(needed) else ""
    return [
        f"Those who give up within {duration(target)} count towards this target. With the plan only "
        f"{planned['service_level']:.1%} of all customers are answered so soon. {advice}".strip()
    ]


def _about_figures(engine: Engine, goal: Goal, current: dict[str, Any], planned: dict[str, Any]) -> list[str]:
    changes = planned[goal.adjust] != current[goal.adjust]
    found = [] if engine.patience else diagnosis.about_load(current["utilization"], engine.is_steady)
    if isinstance(engine, Replay):
        causes = diagnosis.about_arrivals(engine, current["servers"])
        found += causes.values()
        points = {"Now": current, "With the plan": planned} if changes else {"Now": current}
        for when, point in points.items() if engine.has_models else ():
            point = point | {"mean_service": engine.mean_service / point["speed"]}
            found += diagnosis.about_models(when, point, [cause for cause in causes if cause != "ties"])
    if changes and planned["utilization"] >= 1 and not engine.patience:
        found.append(
            f"The plan leaves utilization at {planned['utilization']:.0%}. It holds only for a run this short: "
            "over a longer one the queue would grow without end."
        )
    if engine.patience and goal.holding_cost:
        found.append(f"The cost puts no price on losing a customer, and {planned['prob_abandon']:.1%} give up.")
    elif changes and planned["prob_abandon"] > max(current["prob_abandon"], 0.05):
        found.append(
            f"With the plan {planned['prob_abandon']:.1%} give up, which is part of what keeps the waits down."
        )
    return found


def _summary(log: Log, engine: Engine) -> dict[str, Any]:
    def scv(times: np.ndarray) -> float:
        return float(np.nanvar(times) / np.nanmean(times) ** 2)

    return {
        "rows": log.rows,
        "rows_skipped": log.rows_skipped,
        "rows_filtered": log.rows_filtered,
        "arrival_rate": float(engine.rate),
        "arrival_scv": scv(engine.open_gaps) if isinstance(engine, Replay) else 1.0,
        "mean_service": float(np.nanmean(log.services)),
        "service_scv": scv(log.services),
        "duration": float(engine.gaps.sum()) if isinstance(engine, Replay) else None,
        "patience": engine.patience,
        "period": engine.duty.period if engine.duty else None,
        "columns": log.columns,
        "skipped": log.skipped,
    }


def _prices(goal: Goal) -> tuple[float, float] | None:
    return (goal.holding_cost, goal.capacity_cost) if goal.holding_cost and goal.capacity_cost else None


def _search(engine: Engine, goal: Goal, start: Setting, bound: Bound = EXACT) -> float:
    """The capacity that meets the goal if every wait is at `bound`."""
    if prices := _prices(goal):
        return cheapest(engine, start._replace(speed=1.0), prices, goal.adjust, bound)
    target = goal.target_wait or math.inf

    def wait(capacity: float) -> float:
        return engine.wait_at(bound, start.changing(goal.adjust, capacity), goal.percentile)

    if goal.adjust == "servers":
        return servers_for(lambda servers: wait(servers) <= target, start.servers)
    return speed_for(wait, target, start.speed, engine.accuracy if bound is EXACT else _LIMIT_ACCURACY)


def _capacity(engine: Engine, goal: Goal, now: Setting) -> float:
    if not goal.is_set:
        return getattr(now, goal.adjust)
    if engine.patience and goal.target_wait:
        unserved = engine.patience * (-math.log1p(-goal.percentile) if goal.percentile else 1.0)
        if goal.target_wait >= unserved:
            raise ValueError(
                f"With a mean patience of {duration(engine.patience)}, that target is met by letting everybody give "
                f"up. Give a --target-wait below {duration(unserved)}."
            )
    found = _search(engine, goal, now)
    if found == 0 and goal.holding_cost:
        raise ValueError("At these costs it is cheapest to let everybody give up. Give --target-wait in their place.")
    if found == 0:
        raise ValueError(
            "The target is met at any speed, however slow: too few of these customers ever wait. Check --servers."
        )
    if math.isinf(found):
        closed = " Those who came when nobody was on duty wait anyway." if engine.duty else ""
        raise ValueError(f"No capacity within reach meets the target.{closed} Raise --target-wait.")
    return found


def _capacity_limits(engine: Engine, goal: Goal, chosen: Setting) -> list[float]:
    """The capacities that would meet the goal if the waits were at each of their confidence limits."""

    def limit(bound: Bound) -> float:
        if not 0 < bound.wait < 1e100:
            return bound.wait * math.inf
        if goal.adjust == "speed" and goal.target_wait and bound.wait == 1:
            return chosen.speed / bound.speed
        return _search(engine, goal, chosen, bound)

    capacity, limits = getattr(chosen, goal.adjust), [limit(bound) for bound in engine.bounds(chosen, goal.percentile)]
    # At a cost, longer waits can also mean that less capacity pays.
    return limits if math.isnan(limits[0]) else [min(*limits, capacity), max(*limits, capacity)]


def _figures(engine: Engine, goal: Goal, setting: Setting) -> dict[str, Any]:
    found: dict[str, Any] = {
        "speed": setting.speed,
        "servers": setting.servers,
        "overhead": engine.overhead,
        "utilization": float(engine.utilization(setting)),
        "prob_abandon": engine.prob_abandon(setting),
    }
    if engine.duty:
        found["mean_servers"] = engine.mean_servers(setting)
    shares: dict[str, float | None] = {"mean_wait": None}
    if goal.percentile:
        shares["percentile_wait"] = goal.percentile
    for name, share in shares.items():
        found[name], found[f"{name}_limits"] = engine.wait(setting, share), list(engine.limits(setting, share))
    if isinstance(engine, Desk) and engine.patience and goal.target_wait:
        found["service_level"] = engine.service_level(setting, goal.target_wait)
    if prices := _prices(goal):
        found["cost"] = float(cost_of(engine, setting, prices, goal.adjust))
    if isinstance(engine, Replay) and engine.has_models:
        found["model_mean_wait"], found["poisson_mean_wait"] = engine.steady_waits(setting)
    return found


def _elasticities(engine: Engine, setting: Setting, share: float | None) -> dict[str, float]:
    """Per cent of wait for each per cent of an input, by differences."""
    # A replay's percentile moves in steps, from one customer to another.
    step, found = STEP if share and isinstance(engine, Replay) else engine.step, {}
    for name in engine.inputs:
        settings = (setting.changing(name, getattr(setting, name) * math.exp(x)) for x in (-step, step))
        low, high = (engine.wait(each, share) for each in settings)
        found[name] = math.log(high / low) / (2 * step) if 0 < min(low, high) <= max(low, high) < math.inf else math.nan
    return found
