"""Working out a plan: the figures now, the capacity that meets the goal, and the figures then."""

import dataclasses
import math
from typing import Any

import numpy as np

from . import diagnosis
from .engines import Engine, Replay, Setting
from .findings import Findings, Goal
from .logs.log import Log
from .search import cheapest, cost_of, servers_for, speed_for

# Relative steps for elasticities. A replay's mean is piecewise linear, and its percentile moves in steps from one
# customer to another. A model's wait has an inversion's noise.
_MEAN_STEP, _PERCENTILE_STEP, _MODEL_STEP = 1e-6, 0.02, 1e-4
# The relative accuracy of a planned speed, and of its limits.
_SPEED_ACCURACY, _LIMIT_ACCURACY = 1e-10, 1e-5


def decide(log: Log, engine: Engine, goal: Goal, servers: int) -> Findings:
    now = Setting(servers=servers)
    chosen = now.changing(goal.adjust, _capacity(engine, goal, now))
    current = _figures(engine, goal, now)
    planned = dict(current) if chosen == now else _figures(engine, goal, chosen)
    if goal.target_wait or goal.holding_cost:
        planned[f"{goal.adjust}_limits"] = _capacity_limits(engine, goal, chosen, planned)
    planned["elasticity"] = _elasticities(engine, chosen, goal.percentile)

    warnings = diagnosis.about_rows(log) + diagnosis.about_load(current["utilization"], engine.is_steady)
    notes = list(log.notes)
    if isinstance(engine, Replay):
        causes = diagnosis.about_arrivals(engine, servers)
        warnings += causes.values()
        points = {"Now": current} if chosen == now else {"Now": current, "With the plan": planned}
        for when, point in points.items():
            point = point | {"mean_service": engine.mean_service / point["speed"]}
            warnings += diagnosis.about_models(when, point, [cause for cause in causes if cause != "ties"])
    elif log.arrivals is not None:
        notes.append("The log's arrival times were not used, since an arrival rate was given.")
    if max(servers, chosen.servers) > 1:
        notes.append("With several servers, the steady-state models are approximations from two moments.")
    if chosen != now and planned["utilization"] >= 1:
        warnings.append(
            f"The plan leaves utilization at {planned['utilization']:.0%}. It holds only for a run this short: "
            "over a longer one the queue would grow without end."
        )
    if log.waits is not None and not np.isnan(log.waits).all():
        current["recorded_mean_wait"] = float(np.nanmean(log.waits))
        if goal.percentile:
            current["recorded_percentile_wait"] = float(np.nanquantile(log.waits, goal.percentile))
        warnings += diagnosis.about_recorded(current["recorded_mean_wait"], current["mean_wait"], engine.mean_service)
    return Findings(
        engine.method, dataclasses.asdict(goal), _summary(log, engine), current, planned, notes, warnings, engine
    )


def _summary(log: Log, engine: Engine) -> dict[str, Any]:
    def scv(times: np.ndarray) -> float:
        return float(times.var() / times.mean() ** 2)

    return {
        "rows": log.rows,
        "rows_skipped": log.rows_skipped,
        "rows_filtered": log.rows_filtered,
        "arrival_rate": float(engine.rate),
        "arrival_scv": scv(engine.open_gaps) if isinstance(engine, Replay) else 1.0,
        "mean_service": float(engine.mean_service),
        "service_scv": scv(log.services),
        "duration": float(engine.gaps.sum()) if isinstance(engine, Replay) else None,
        "columns": log.columns,
        "skipped": log.skipped,
    }


def _prices(goal: Goal) -> tuple[float, float] | None:
    return (goal.holding_cost, goal.capacity_cost) if goal.holding_cost and goal.capacity_cost else None


def _search(engine: Engine, goal: Goal, start: Setting, wait_factor: float = 1.0) -> float:
    """The capacity that meets the goal if every wait is `wait_factor` times what the engine says."""
    if prices := _prices(goal):
        return cheapest(engine, start._replace(speed=1.0), prices, goal.adjust, wait_factor)
    target = (goal.target_wait or math.inf) / wait_factor

    def wait(capacity: float) -> float:
        return engine.wait(start.changing(goal.adjust, capacity), goal.percentile)

    if goal.adjust == "servers":
        return servers_for(lambda servers: wait(servers) <= target, start.servers)
    return speed_for(wait, target, start.speed, _SPEED_ACCURACY if wait_factor == 1 else _LIMIT_ACCURACY)


def _capacity(engine: Engine, goal: Goal, now: Setting) -> float:
    if not (goal.target_wait or goal.holding_cost):
        return getattr(now, goal.adjust)
    found = _search(engine, goal, now)
    if found == 0:
        raise ValueError(
            "The target is met at any speed, however slow: too few of these customers ever wait. Check --servers."
        )
    if math.isinf(found):
        raise ValueError("No capacity within reach meets the target. Raise --target-wait.")
    return found


def _capacity_limits(engine: Engine, goal: Goal, chosen: Setting, point: dict[str, Any]) -> list[float]:
    """The capacities that would meet the goal if the waits were at each of their confidence limits."""
    name = "percentile_wait" if goal.percentile else "mean_wait"
    if point[name] == 0:
        return [getattr(chosen, goal.adjust)] * 2
    factors = (limit / point[name] for limit in point[f"{name}_limits"])
    return [_search(engine, goal, chosen, factor) if 0 < factor < 1e100 else factor * math.inf for factor in factors]


def _figures(engine: Engine, goal: Goal, setting: Setting) -> dict[str, Any]:
    found: dict[str, Any] = {
        "speed": setting.speed,
        "servers": setting.servers,
        "utilization": float(engine.utilization(setting)),
    }
    shares: dict[str, float | None] = {"mean_wait": None}
    if goal.percentile:
        shares["percentile_wait"] = goal.percentile
    for name, share in shares.items():
        found[name], found[f"{name}_limits"] = engine.wait(setting, share), list(engine.limits(setting, share))
    if prices := _prices(goal):
        found["cost"] = float(cost_of(engine, setting, prices, goal.adjust))
    if isinstance(engine, Replay):
        found["model_mean_wait"], found["poisson_mean_wait"] = engine.steady_waits(setting)
    return found


def _elasticities(engine: Engine, setting: Setting, share: float | None) -> dict[str, float]:
    """Per cent of wait for each per cent of an input, by differences."""
    inputs, step = ["load", "speed", "service_scv"], _MODEL_STEP
    if isinstance(engine, Replay):
        inputs.append("arrival_scv")
        step = _PERCENTILE_STEP if share else _MEAN_STEP
    found = {}
    for name in inputs:
        settings = (setting.changing(name, getattr(setting, name) * math.exp(x)) for x in (-step, step))
        low, high = (engine.wait(each, share) for each in settings)
        found[name] = math.log(high / low) / (2 * step) if 0 < min(low, high) <= max(low, high) < math.inf else math.nan
    return found
