"""Looking around the end of a local search, for what derivatives cannot show.

The survey walks outward along rays, in steps that grow, until the cost changes. If it falls before it rises, the
point was a plateau, a maximum, a saddle or an inflection. A variable at a bound may have slid there across a plateau,
as a service rate does when its queue is unstable and it has a price; so its rays go on past a rise.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from ..._jax.host import cond, select, while_loop, xp
from ..results import Status
from .newton import softest_direction
from .problem import Box, Landing, typical_size

# Distances along a ray, as multiples of the variable's size. They are closest where the edge of stability is likely.
_RUNGS = 2.0 ** np.concatenate(
    [[-16, -12, -9, -7, -5, -4], np.arange(-3, 10, 0.5), np.arange(10, 16), np.arange(16, 41, 2), [50, 64, 90, 140]]
)
# A cost that has not changed by this rung is on a plateau.
_PLATEAU_RUNG = int(np.searchsorted(_RUNGS, 1 / 8))
# A start that is merely finite may be hard against a pole, so the search for one begins well away.
_CLEAR_RUNG = int(np.searchsorted(_RUNGS, 1 / 2))
# Farther than this, a finite cost may be mostly rounding. Only the search for a finite start goes on.
_TRUSTED_RUNGS = int(np.searchsorted(_RUNGS, 2.0**40)) + 1
# Beyond this many variables, several share a ray.
_MOST_GROUPS = 128
# Where Newton's method has converged, only this many of the free variables move alone: those with least curvature.
_MOST_SOFT = 3
# A variable this near a bound or 0, relative to its size at the start, has reached it.
_REACHED = 1e-6
# Such a variable has lost its scale. It is given this share of the one that it started with.
_LEAST_SIZE = 1 / 16
# With more variables than the first at their bounds, a ray that keeps rising takes this many rungs at once. So does a
# ray that brings a problem of that many variables no nearer to its constraints, unless all the variables move.
_FEW_AT_BOUNDS, _STRIDE = 4, 4
# Where the constraints fail, a smaller relative fall in their violation is not worth another search.
_NEARER = 1e-5
# Rays go up, down, towards 0 and away from it.
_RAYS = 4


Values = Callable[[Array], tuple[Array, Array]]  # the cost and the constraints at a point


class Survey(NamedTuple):
    move: Array  # to a promising start; zeros if there is none
    refuted: Array  # the cost falls before it rises
    plateau: Array  # the cost is level for a long way in some variable
    rises: Array  # the cost is higher somewhere
    evaluations: Array


class _Walk(NamedTuple):
    group: Array
    ray: Array
    rung: Array
    last_rung: Array  # a ray need not go beyond where another of its group succeeded
    merit_rose: Array
    lagrangian_rose: Array
    sliding: Array  # down from the point
    lowest: Array  # in this group
    last: Array  # the Lagrangian at the rung before
    survey: Survey


def has_collapsed(x: Array, typical: Array) -> Array:
    return xp.abs(x) < _REACHED * typical


class _Rays:
    """Each variable moves alone, then those that are stuck together, then all, then all in the softest direction."""

    def __init__(self, landing: Landing, box: Box, typical: Array) -> None:
        self.x, self.box = landing.descent.x, box
        self.at_bound = xp.minimum(self.x - box.lower, box.upper - self.x) <= _REACHED * typical
        self.stuck = self.at_bound | landing.descent.flat
        lost_scale = self.at_bound | has_collapsed(self.x, typical)
        self.size = xp.maximum(xp.abs(self.x), xp.where(lost_scale, _LEAST_SIZE * typical, 0.0))
        # The rays to 0 and away from it repeat the first two unless some variable can be negative.
        self.last_ray = xp.where(xp.any(box.lower < 0), _RAYS - 1, 1)
        self.singles = min(len(self.x), _MOST_GROUPS)
        self.together, self.everything, self.soft = range(self.singles, self.singles + 3)
        self.groups = 1 if len(self.x) == 1 else self.singles + 3
        self.softest, self.is_needed = xp.zeros(len(self.x)), xp.ones(self.groups, bool)
        if landing.descent.hessian is not None and len(self.x) > 1:
            self._use_curvature(landing.descent.hessian, landing.descent.status == Status.CONVERGED, typical)

    def _use_curvature(self, hessian: Array, converged: Array, typical: Array) -> None:
        x = self.x
        size, free = xp.maximum(xp.abs(x), 1e-3 * typical), (x > self.box.lower) & (x < self.box.upper)
        matrix = hessian * size * size[:, None]
        matrix = xp.where(free & free[:, None] & xp.isfinite(matrix), matrix, 0.0)
        matrix = matrix / typical_size(xp.max(xp.abs(matrix))) + xp.diag(xp.where(free, 0.0, 2.0 * len(x)))
        softest = xp.where(free, softest_direction(matrix) * size, 0.0)
        self.softest = softest / typical_size(xp.max(xp.abs(softest) / self.size))
        if len(x) > _MOST_SOFT:
            curvature = xp.diag(matrix)
            doubtful = self.stuck | ~converged | (curvature <= xp.maximum(xp.sort(curvature)[_MOST_SOFT - 1], 0.0))
            in_group = np.arange(len(x)) % self.singles == np.arange(self.groups)[:, None]
            self.is_needed = xp.any(in_group & doubtful, axis=1) | (np.arange(self.groups) == self.soft)
            self.is_needed |= (np.arange(self.groups) >= self.singles) & (xp.any(self.stuck) | ~converged)

    def following(self, group: Array | int) -> Array:
        groups = np.arange(self.groups)
        return xp.min(xp.where(self.is_needed & (groups > group), groups, self.groups))

    def members(self, group: Array) -> Array:
        sharing = xp.arange(len(self.x)) % self.singles == group
        sharing = xp.where(xp.any(sharing & self.stuck), sharing & self.stuck, sharing)
        return xp.where(group < self.singles, sharing, self.stuck | (group != self.together))

    def move(self, group: Array, members: Array, ray: Array, rung: Array) -> Array:
        """The move from `x`; zeros if the ray is blocked, or repeats another."""
        x, (lower, upper) = self.x, self.box
        zero, outer = xp.clip(0.0, lower, upper), xp.where(x < 0, lower, upper)
        room = select([ray == 0, ray == 1, ray == 2], [upper, lower, zero], outer) - x
        # It slows as it nears its wall, so that no scale between the two is skipped.
        multiple = xp.asarray(_RUNGS)[rung]
        move = xp.where(members, xp.sign(room) / (1 / (multiple * self.size) + 1 / xp.abs(room)), 0.0)
        mixed_signs = xp.any(members & (x < 0)) & xp.any(members & (x > 0))
        is_new = select([ray == 2, ray == 3], [xp.any(members & (zero == 0) & (lower < 0)), mixed_signs], True)

        straight = select([ray == 0, ray == 1], [multiple, -multiple], 0.0) * self.softest
        return xp.clip(xp.where(group == self.soft, straight, xp.where(is_new, move, 0.0)), lower - x, upper - x)


def survey(problem: Values, landing: Landing, box: Box, typical: Array, noise: Array, wanted: Array) -> Survey:
    """Look around `landing`, if that is `wanted`. Relative changes of cost below `noise` count as none."""
    rays, pricing = _Rays(landing, box, typical), landing.pricing
    x, cost, status = landing.descent.x, landing.descent.value, landing.descent.status
    lost = ~_is_finite(cost, landing.limits)
    infeasible = ~lost & (status == Status.INFEASIBLE)
    broken = landing.limits > noise * pricing.units

    def scores(cost: Array, limits: Array) -> tuple[Array, Array, Array]:
        """The merit, of which a solution is a local minimum; the Lagrangian; and the least change that counts.

        The Lagrangian lets a variable buy its way past a constraint, at the price at which the others would yield.
        """
        paid = xp.where(pricing.prices > 0, pricing.multipliers * limits, 0.0)
        size = xp.abs(cost) + xp.sum(xp.abs(paid) + pricing.multipliers * pricing.units)
        priced = cost + pricing.cost_unit * pricing.charge(limits), cost + xp.sum(paid), size
        excess = xp.sum(xp.where(broken, xp.maximum(limits, 0.0) / pricing.units, 0.0))
        merit, lagrangian, size = (select([lost, infeasible], [0.0, excess], score) for score in priced)
        finite = _is_finite(cost, limits)
        least_change = xp.where(size < xp.inf, xp.where(infeasible, _NEARER, noise) * size, 0.0)
        return xp.where(finite, merit, xp.inf), xp.where(finite, lagrangian, xp.inf), least_change

    merit_here, lagrangian_here, noise_here = scores(cost, landing.limits)
    first_rung = xp.where(lost, _CLEAR_RUNG, 0)
    last_rung = xp.where(lost, len(_RUNGS), _TRUSTED_RUNGS) - 1

    def step(walk: _Walk) -> _Walk:
        members = rays.members(walk.group)
        move = rays.move(walk.group, members, walk.ray, walk.rung)
        blocked = xp.all(move == 0)
        new_cost, new_limits = cond(blocked, lambda: (cost, landing.limits), lambda: problem(box.clip(x + move)))
        merit, lagrangian, noise_there = scores(new_cost, new_limits)
        margin = xp.maximum(noise_here, noise_there)
        merit_rose = walk.merit_rose | (merit > merit_here + margin)
        lagrangian_rose = walk.lagrangian_rose | (lagrangian > lagrangian_here + margin)
        refutes = ~merit_rose & (merit < merit_here - margin)
        falls = refutes | (lagrangian < lagrangian_here - margin)
        # A slope that starts at the point is followed to its foot, and broken constraints until they hold. Otherwise
        # the first fall will do: far beyond it, a probability is flat again.
        score = xp.where(refutes, merit, lagrangian)
        descends = falls & (score < walk.lowest - margin)
        at_foot = walk.sliding & ~(refutes & descends)
        succeeds = xp.where(lost | infeasible, falls & (lagrangian == 0), at_foot | (falls & ~refutes))
        taken = xp.where(lost | infeasible, succeeds | descends, falls & ~at_foot & (descends | ~refutes))

        alone = walk.group < rays.singles
        level = alone & ~blocked & ~lagrangian_rose & ~falls & (walk.rung >= _PLATEAU_RUNG)
        seen = Survey(
            xp.where(taken & members, move, walk.survey.move),
            walk.survey.refuted | refutes,
            walk.survey.plateau | level,
            walk.survey.rises | (new_cost > cost + margin),
            walk.survey.evaluations + ~blocked,
        )

        suspect = (status != Status.CONVERGED) | (xp.all(rays.at_bound | ~members) & (walk.group != rays.soft))
        stop = xp.where(succeeds, walk.rung - 1, walk.last_rung)
        ray_done = blocked | (walk.rung >= stop) | (merit_rose & lagrangian_rose & ~suspect)
        is_hurried = alone & lagrangian_rose & (status == Status.CONVERGED) & (xp.sum(rays.at_bound) > _FEW_AT_BOUNDS)
        is_futile = infeasible & (len(x) > _FEW_AT_BOUNDS) & (walk.group != rays.everything) & ~falls
        stride = xp.where(is_futile | (is_hurried & ~walk.sliding & (lagrangian > walk.last)), _STRIDE, 1)
        group_done = ray_done & ((walk.ray == rays.last_ray) | (stop < first_rung))
        # Variables move together only if none can do better alone.
        following = rays.following(walk.group)
        finished = (following >= rays.singles) & xp.any(seen.move != 0)
        return _Walk(
            xp.where(group_done, xp.where(finished, rays.groups, following), walk.group),
            select([group_done, ray_done], [0, walk.ray + 1], walk.ray),
            xp.where(ray_done, first_rung, xp.minimum(walk.rung + stride, stop)),
            xp.where(group_done, last_rung, stop),
            merit_rose & ~ray_done,
            lagrangian_rose & ~ray_done,
            refutes & taken & ~ray_done,
            select([group_done, taken], [xp.inf, score], walk.lowest),
            lagrangian,
            seen,
        )

    # An infinite cost is seldom mended by one variable, and trying each would be slow.
    first_group = xp.where(lost & (len(x) > 1), rays.everything, rays.following(-1))
    no, endless = xp.array(False), xp.full((), xp.inf, float)
    nothing = Survey(xp.zeros_like(x), no, no, no, xp.array(0))
    start = _Walk(first_group, xp.array(0), first_rung, last_rung, no, no, no, endless, endless, nothing)
    return while_loop(lambda walk: wanted & (walk.group < rays.groups), step, start).survey


def _is_finite(cost: Array, limits: Array) -> Array:
    return (cost < xp.inf) & xp.all(limits < xp.inf)
