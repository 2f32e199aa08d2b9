"""All the time that a schedule has people work, which is more than their time on duty."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .demand import Demand
from .engine import Engine, Figures


def overtime_after(engine: Engine, period: int, servers: np.ndarray, figures: Figures) -> tuple[float, float]:
    """The expected server-seconds of finishing customers after `period`, and of clearing the queue that it leaves."""
    demand, own = engine.demand, servers[period]
    staying = 0.0 if period == demand.spans[period, 1] else servers[period + 1]
    capacity = engine.capacity_after(period, servers) if period == engine.spans[period, 1] else 0.0
    if staying >= own and capacity == 0:
        return 0.0, 0.0
    finished = cleared = 0.0
    for pmf in figures.pmfs:
        present = np.arange(len(pmf))
        # Idle servers go off duty first, so the busy ones who go are those beyond the number who stay.
        finished += pmf @ np.maximum(np.minimum(present, own) - staying, 0)
        if capacity > 0:
            # The customer in place k of the queue is served with the probability capacity / (capacity + k theta).
            served = capacity / (capacity + np.maximum(present - own, 0) * engine.abandon_rate)
            cleared += pmf @ np.cumsum(np.clip(present - own, 0, 1) * served)
    each = demand.services[period] / len(figures.pmfs)
    return max(finished, 0.0) * each, max(cleared, 0.0) * each


def overtime(engine: Engine, servers: np.ndarray, figures: Sequence[Figures]) -> float:
    """The expected server-seconds that are worked off duty."""
    return sum(sum(overtime_after(engine, period, servers, each)) for period, each in enumerate(figures))


def worked(engine: Engine, servers: np.ndarray, figures: Sequence[Figures]) -> float:
    """The expected server-seconds that are worked, on duty and off."""
    return float(engine.demand.lengths @ servers[: len(engine.demand)]) + overtime(engine, servers, figures)


def hourly_cost(costs: np.ndarray, cover: Any, demand: Demand) -> float:
    """The price of an hour's overtime: the shifts' mean cost for each hour that they cover."""
    return float(costs.sum() / (demand.lengths @ cover).sum() * 3600)
