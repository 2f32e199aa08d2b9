"""Mixed-integer linear programmes, solved by HiGHS, and the goal as linear constraints for them."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, sparse

from .engine import Engine, Figures
from .search import Progress, Schedule
from .silence import silenced


class Effort(NamedTuple):
    """When branch and bound stops. Unlike a limit on time, these give the same answer on a busy machine."""

    gap: float  # the relative optimality gap that is good enough
    nodes: int


# The heuristics at the root node find nearly all of the saving. Later nodes mostly raise the bound.
THOROUGH, BRIEF = Effort(1e-6, 300), Effort(1e-3, 1)
# Python cannot act on Ctrl-C while HiGHS runs, so no call may last longer than this many seconds.
_TIME_LIMIT = 10.0
# A dive solves at most this many linear programmes, and rounds up every fraction above `_NEARLY_WHOLE` at once.
_DIVES, _NEARLY_WHOLE = 60, 0.85
# HiGHS's answer may be this far from the whole number that it stands for.
_WHOLE = 1e-6
# A period's staffing affects the queue for about this many mean service times after it.
_MEMORY = 3
# The limit on passes of forward-mode differentiation, each of which goes through every period.
_MAX_DIRECTIONS = 24
# The engine gives exact derivatives of its measures. A finite difference with this step carries them through the
# simple arithmetic of the constraints.
_STEP = 1e-6
# A quantity below this fraction of its limit does not constrain a small move.
_SLACK = 1e-3


class Solution(NamedTuple):
    x: Any  # None if none was found
    bound: float  # a cost below which there is no solution; NaN if the solver gives none


def cheapest(
    costs: Any, matrix: Any, least: Any, bounds: tuple[Any, Any], whole: Any = 1, effort: Effort = THOROUGH
) -> Solution:
    """The `x` of least cost with `matrix @ x >= least`, or the best that this `effort` finds.

    `whole` is 1 for each unknown that must be a whole number.
    """
    scale = np.max(costs) or 1.0
    with silenced():
        result = optimize.milp(
            costs / scale,
            constraints=optimize.LinearConstraint(matrix, least),
            integrality=whole,
            bounds=optimize.Bounds(*bounds),
            options={"time_limit": _TIME_LIMIT, "mip_rel_gap": effort.gap, "node_limit": effort.nodes},
        )
    if result.x is None:
        return Solution(None, math.nan)
    bound = result.mip_dual_bound if np.any(whole) else result.fun
    return Solution(np.where(whole, np.round(result.x), result.x), math.nan if bound is None else float(bound * scale))


def cover_by_diving(costs: Any, matrix: Any, least: Any, most: np.ndarray) -> Solution:
    """A cheap cover in whole numbers, by rounding up the largest fractions of the linear relaxation and solving again.

    `matrix` has no negative entry and `most` is whole, so rounding up keeps the problem feasible. With hundreds of
    shifts, this comes close to the bound far sooner than branch and bound does.
    """
    fewest = np.zeros(len(costs))
    x, bound = cheapest(costs, matrix, least, (fewest, most), whole=0)
    if x is None:
        return Solution(None, math.nan)
    for steps_left in range(_DIVES, 0, -1):
        fractions = x - np.floor(x + _WHOLE)
        if not (count := np.sum(fractions > _WHOLE)):
            break
        number = max(math.ceil(count / steps_left), np.sum(fractions > _NEARLY_WHOLE))
        largest = np.argsort(-fractions, kind="stable")[:number]
        fewest[largest] = np.ceil(x[largest])
        if (found := cheapest(costs, matrix, least, (fewest, most), whole=0).x) is None:
            break
        x = found
    return Solution(np.abs(np.ceil(x - _WHOLE)), bound)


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
