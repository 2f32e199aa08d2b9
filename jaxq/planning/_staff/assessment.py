"""What a schedule delivers, by period and in all."""

import math
from typing import NamedTuple

import numpy as np

from .engine import Engine
from .search import Progress


class Assessment(NamedTuple):
    """Arrays by period."""

    servers: np.ndarray
    service_level: np.ndarray
    mean_wait: np.ndarray
    prob_abandon: np.ndarray
    occupancy: np.ndarray
    meets_goal: np.ndarray
    finishing: np.ndarray  # the server-seconds that those who then leave spend on their last customers

    def totals(self, engine: Engine) -> dict[str, float]:
        demand = engine.demand
        weights = demand.arrivals if demand.arrivals.any() else demand.lengths
        seconds = self.servers * demand.lengths

        def over_customers(values: np.ndarray) -> float:
            return float(np.average(values[weights > 0], weights=weights[weights > 0]))

        return {
            "server_hours": float(seconds.sum() / 3600),
            **{name: over_customers(getattr(self, name)) for name in ("service_level", "mean_wait", "prob_abandon")},
            "occupancy": float(np.nansum(self.occupancy * seconds) / seconds.sum()) if seconds.any() else math.nan,
            "periods_missed": int(np.sum(~self.meets_goal)),
        }


def assess(engine: Engine, servers: np.ndarray, show: Progress, in_full: bool = True) -> Assessment:
    """Unless `in_full`, a figure that the goal does not need is NaN."""
    demand, padded, rows = engine.demand, engine.padded(servers), []
    following = np.where(np.append(demand.opens[1:], True), 0.0, np.append(servers[1:], 0.0))
    for period, figures in enumerate(engine.through(padded, in_full)):
        busy_leavers = [
            law @ np.maximum(np.minimum(np.arange(len(law)), servers[period]) - following[period], 0)
            for law in figures.laws
        ]
        rows.append([*figures[:3], engine.margin(period, padded, figures), np.mean(busy_leavers)])
        show((period + 1) / len(demand))
    level, wait, busy, margins, leavers = np.transpose(rows)
    wait = np.maximum(wait, 0.0)
    abandon = engine.abandon_rate * np.where(engine.abandon_rate > 0, wait, 0.0)
    if engine.abandon_rate == 0:
        wait = np.where(servers[demand.spans[:, 1]] == 0, np.inf, wait)
    meets = (margins >= 0) & ~(np.isinf(wait) & engine.goal.needs_mean_wait) | (not engine.goal.is_set)
    occupancy = np.divide(busy, servers, out=np.full(len(busy), np.nan), where=servers > 0)
    level, abandon, occupancy = np.clip([level, abandon, occupancy], 0.0, 1.0)
    return Assessment(servers, level, wait, abandon, occupancy, meets, leavers * demand.services)
