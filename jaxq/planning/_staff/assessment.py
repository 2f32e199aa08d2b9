"""The service that a schedule delivers, by period and in total."""

import math
from typing import Any, NamedTuple

import numpy as np

from .demand import Demand
from .engine import Engine
from .search import Progress


class Assessment(NamedTuple):
    """Arrays with one value for each period."""

    servers: np.ndarray
    service_level: np.ndarray
    mean_wait: np.ndarray
    prob_abandon: np.ndarray
    occupancy: np.ndarray
    meets_goal: np.ndarray
    finishing: np.ndarray  # the server-seconds spent finishing customers by those who go off duty at the period's end

    def totals(self, demand: Demand, prefix: str = "") -> dict[str, Any]:
        """The measures over all the periods, with `prefix` before each key."""
        weights = demand.arrivals if demand.arrivals.any() else demand.lengths
        seconds = self.servers * demand.lengths
        found = {"server_hours": float(seconds.sum() / 3600)}
        for name in ("service_level", "mean_wait", "prob_abandon"):
            found[name] = float(np.average(getattr(self, name)[weights > 0], weights=weights[weights > 0]))
        found["occupancy"] = float(np.nansum(self.occupancy * seconds) / seconds.sum()) if seconds.any() else math.nan
        found["periods_missed"] = int(np.sum(~self.meets_goal))
        return {prefix + name: value for name, value in found.items()}


def assess(engine: Engine, servers: np.ndarray, show: Progress = lambda done: None) -> Assessment:
    """Every measure of every period, whether or not the goal needs it."""
    demand, padded, rows = engine.demand, engine.padded(servers), []
    next_servers = np.append(np.where(demand.opens[1:], 0.0, servers[1:]), 0.0)
    for period, figures in enumerate(engine.through(padded, in_full=True)):
        # Idle servers go off duty first, so the busy ones who go are those beyond the next period's number.
        busy_leavers = [
            pmf @ np.maximum(np.minimum(np.arange(len(pmf)), servers[period]) - next_servers[period], 0)
            for pmf in figures.pmfs
        ]
        rows.append([*figures[:3], engine.margin(period, padded, figures), np.mean(busy_leavers)])
        show((period + 1) / len(demand))
    level, wait, busy, margins, leavers = np.transpose(rows)
    wait = np.maximum(wait, 0.0)
    abandon = engine.abandon_rate * np.where(engine.abandon_rate > 0, wait, 0.0)
    if engine.abandon_rate == 0:  # With no servers in the last period before closing, some would wait for ever.
        wait = np.where(servers[demand.spans[:, 1]] == 0, np.inf, wait)
    has_no_goal = all(limit is None for limit in engine.goal.values())
    meets = (margins >= 0) & ~(np.isinf(wait) & engine.needs_mean_wait) | has_no_goal
    occupancy = np.divide(busy, servers, out=np.full(len(busy), np.nan), where=servers > 0)
    level, abandon, occupancy = np.clip([level, abandon, occupancy], 0.0, 1.0)
    return Assessment(servers, level, wait, abandon, occupancy, meets, leavers * demand.services)
