"""Integer programmes, solved by HiGHS, and the goal as linear constraints for them."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, sparse

from .engine import Engine, Figures
from .search import Progress, Schedule

_TIME_LIMIT = 60.0
# A period's staff are felt for about this many service times after it.
_MEMORY = 3
_MOST_DIRECTIONS = 24
# The step along a tangent, for the plain arithmetic that makes a limited figure of the engine's.
_STEP = 1e-6
# A figure this far below its limit does not constrain a small move.
_SLACK = 1e-3


class Optimum(NamedTuple):
    x: np.ndarray
    is_proven: bool


def cheapest(costs: Any, matrix: Any, least: Any, bounds: tuple[Any, Any], whole: Any = 1) -> Optimum | None:
    """The `x` of least cost with `matrix @ x >= least`; None if there is none."""
    result = optimize.milp(
        costs / (np.max(costs) or 1.0),
        constraints=optimize.LinearConstraint(matrix, least),
        integrality=whole,
        bounds=optimize.Bounds(*bounds),
        options={"time_limit": _TIME_LIMIT, "mip_rel_gap": 1e-6},
    )
    return None if result.x is None else Optimum(np.where(whole, np.round(result.x), result.x), result.status == 0)


def linearised(engine: Engine, schedule: Schedule, show: Progress) -> tuple[Any, np.ndarray]:
    """A matrix and a vector such that, near this schedule, the goal is met where `matrix @ servers >= vector`.

    The logarithm of each figure is nearly linear in the staff. Periods that are far apart do not feel each other, so
    their derivatives share one pass of forward mode.
    """
    demand, servers, count = engine.demand, schedule.servers, len(engine.demand)
    ahead = min(engine.reach + 1, _MOST_DIRECTIONS // 2)
    behind = math.ceil(_MEMORY * demand.services.max() / demand.lengths.max())
    directions = min(ahead + 1 + behind, _MOST_DIRECTIONS)

    def logarithms(figures: Any, count: float) -> np.ndarray:
        """Of each limited figure over its limit."""
        level, wait, busy = figures[:3]
        pairs = engine.demands(Figures(level, wait, busy, []), count)
        return np.log([max(value / limit, _SLACK) for value, limit in pairs])

    now = np.array([logarithms(*pair) for pair in zip(schedule.figures, servers[:count], strict=True)])
    entries = [(0.0, 0, 0)]
    for direction in range(min(directions, count)):
        moving = (np.arange(len(servers)) % directions == direction).astype(float)
        for period, figures in enumerate(engine.through(np.stack([servers, moving]))):
            moved, (first, last) = period + ahead - (period + ahead - direction) % directions, demand.spans[period]
            if first <= moved <= last:
                values, slopes = np.transpose(figures[:3])
                after = logarithms(values + _STEP * slopes, servers[period] + _STEP * moving[period])
                gains = (logarithms(values, servers[period]) - after) / _STEP
                entries += [(gain, period * len(gains) + i, moved) for i, gain in enumerate(gains)]
        show((direction + 1) / directions)
    slope, row, column = np.transpose(entries)
    matrix = sparse.csr_array((np.nan_to_num(slope), (row.astype(int), column.astype(int))), (now.size, count))
    return matrix, matrix @ servers[:count] + now.ravel()
