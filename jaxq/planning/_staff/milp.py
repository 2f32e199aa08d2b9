"""Mixed-integer linear programmes, solved by HiGHS, and the goal as linear constraints for them."""

import math
from typing import Any

import numpy as np
from scipy import optimize, sparse

from .engine import Engine, Figures
from .search import Progress, Schedule

_TIME_LIMIT = 60.0  # seconds
# A period's staffing affects the queue for about this many mean service times after it.
_MEMORY = 3
# The limit on passes of forward-mode differentiation, each of which goes through every period.
_MAX_DIRECTIONS = 24
# The engine gives exact derivatives of its measures. A finite difference with this step carries them through the
# simple arithmetic of the constraints.
_STEP = 1e-6
# A quantity below this fraction of its limit does not constrain a small move.
_SLACK = 1e-3


def cheapest(costs: Any, matrix: Any, least: Any, bounds: tuple[Any, Any], whole: Any = 1) -> tuple[Any, bool]:
    """The `x` of least cost with `matrix @ x >= least`, and whether it was proved optimal within the time limit.

    `x` is None if none was found. `whole` is 1 for each unknown that must be a whole number.
    """
    result = optimize.milp(
        costs / (np.max(costs) or 1.0),
        constraints=optimize.LinearConstraint(matrix, least),
        integrality=whole,
        bounds=optimize.Bounds(*bounds),
        options={"time_limit": _TIME_LIMIT, "mip_rel_gap": 1e-6},
    )
    return None if result.x is None else np.where(whole, np.round(result.x), result.x), result.status == 0


def linearised(engine: Engine, schedule: Schedule, show: Progress) -> tuple[Any, np.ndarray]:
    """A matrix and a vector such that, near this schedule, the goal is met where `matrix @ servers >= vector`.

    The logarithm of each constrained quantity is nearly linear in the servers. Periods that are far apart do not
    affect each other, so the Jacobian is banded, and several of its columns share one pass of forward mode.
    """
    demand, servers, count = engine.demand, schedule.servers, len(engine.demand)
    ahead = min(engine.reach + 1, _MAX_DIRECTIONS // 2)
    behind = math.ceil(_MEMORY * demand.services.max() / demand.lengths.max())
    directions = min(ahead + 1 + behind, _MAX_DIRECTIONS)

    def log_ratios(figures: Any, count: float) -> np.ndarray:
        """log(value / limit) for each constraint of a period."""
        pairs = engine.constraints(Figures._make([*figures[:3], []]), count)
        return np.log([max(value / limit, _SLACK) for value, limit in pairs])

    now = np.array([log_ratios(*pair) for pair in zip(schedule.figures, servers[:count], strict=True)])
    entries = [(0.0, 0, 0)]
    for direction in range(min(directions, count)):
        moving = (np.arange(len(servers)) % directions == direction).astype(float)
        for period, figures in enumerate(engine.through(np.stack([servers, moving]))):
            # Of the periods that move in this pass, `moved` is the one that is near enough to affect this period.
            moved, (first, last) = period + ahead - (period + ahead - direction) % directions, demand.spans[period]
            if first <= moved <= last:
                values, tangents = np.transpose(figures[:3])
                after = log_ratios(values + _STEP * tangents, servers[period] + _STEP * moving[period])
                gains = (log_ratios(values, servers[period]) - after) / _STEP
                entries += [(gain, period * len(gains) + i, moved) for i, gain in enumerate(gains)]
        show((direction + 1) / directions)
    derivatives, row, column = np.transpose(entries)
    matrix = sparse.csr_array((np.nan_to_num(derivatives), (row.astype(int), column.astype(int))), (now.size, count))
    return matrix, matrix @ servers[:count] + now.ravel()
