"""Minima at kinks, where the gradient is not small: the evidence that a point is one, and kinks at whole numbers.

A point is a minimum if 0 lies in the convex hull of the gradients close by, once the active bounds and constraints have
taken up what they can. `certify` builds that hull by Wolfe's method: it steps against the hull's shortest vector, and
either finds a lower point or adds the gradient that stopped it.
"""

from typing import NamedTuple

from jax import Array

from ..._jax.host import each, either, select, while_loop, xp
from ..results import Status
from .problem import Box, Point, Pricing, Problem, Support
from .quadratic import nonnegative_minimum

# As shares of the cost's scale: a gain too small to go on for, and a gradient (per relative change) that counts as 0.
NEGLIGIBLE, _STATIONARY = 1e-7, 1e-5
# The more samples fail to find a lower point, the longer that gradient may be, up to this multiple.
_MOST_LENIENT = 100.0
# Where the cost is nearly 0, only the gradients themselves set a scale. This share of them is lost in rounding.
_ROUNDING = 1e-7
# Gradients are sampled where the cost has changed by this many negligible gains, within these relative distances.
_CHANGE, _NEAREST, _USUAL_FARTHEST = 10.0, 1e-9, 1e-3
# A sample that shows nothing new is taken again this many times as far, up to a limit.
_GROWTH, _FARTHEST = 4.0, 0.1
# A bound or a constraint is active within this relative distance.
_ACTIVE = 2e-6
# A variable this near a whole number is tested for a kink there, from this far to each side, relatively.
_NEAR_WHOLE, _BESIDE = 0.1, 1e-9


class Certificate(NamedTuple):
    status: Array  # `CONVERGED`; `RUNNING` if `point` is a lower one to go on from; or `STALLED`
    point: Point
    support: Support
    evaluations: Array

    @property
    def multipliers(self) -> Array:
        return xp.sum(self.support.multipliers, axis=0)


class _Hull(NamedTuple):
    """Each slot holds the scaled gradients of the cost, and of one constraint, at one point of the support."""

    of_cost: Array
    of_limit: Array
    limit: Array  # which constraint that is, as a row of 0s with a 1
    is_used: Array


class _State(NamedTuple):
    certificate: Certificate
    hull: _Hull
    weights: Array  # of the hull's two kinds of gradient, then of the constraints at the start, then of the bounds
    shortest: Array
    distance: Array
    is_running: Array


def certify(
    problem: Problem, start: Point, box: Box, pricing: Pricing, size: Array, scale: Array, noise: Array, wanted: Array
) -> Certificate:
    """Whether `start` is a minimum.

    `size` is that of each variable, and `scale` that of changes in the cost. A gain below the share `noise` is none.
    """
    slots, count = len(start.x) + 2, len(start.limits)
    sides = xp.where(start.x - box.lower <= _ACTIVE * size, -1.0, 1.0 * (box.upper - start.x <= _ACTIVE * size))
    size = xp.where(box.lower == box.upper, 0.0, size)
    is_active = start.limits >= -xp.maximum(_ACTIVE, noise) * pricing.units
    normals = xp.concatenate([xp.where(is_active[:, None], start.of_limits * size, 0.0), xp.diag(sides)])

    def judged(state: _State) -> _State:
        """With the shortest vector of the hull. An extra coordinate makes the cost's weights sum to about 1."""
        hull, found = state.hull, state.certificate
        vectors = xp.concatenate([hull.of_cost, hull.of_limit, normals])
        unit = xp.maximum(_length(hull.of_cost[0]), _STATIONARY)
        extra = xp.concatenate([unit * hull.is_used, xp.zeros(slots + len(normals))])
        weights = nonnegative_minimum(vectors @ vectors.T + extra * extra[:, None], -unit * extra, state.weights)
        shares = weights / xp.sum(weights[:slots])
        shortest = shares @ vectors
        leniency = xp.clip(10 ** (found.evaluations / slots - 2), 1.0, _MOST_LENIENT)
        holds = _length(shortest) <= _STATIONARY * leniency + _ROUNDING * xp.max(_length(hull.of_cost))
        prices = scale * shares[slots : 2 * slots, None] * hull.limit
        prices += scale * shares[2 * slots : 2 * slots + count] * is_first[:, None]
        found = found._replace(
            status=xp.where(holds, Status.CONVERGED, found.status),
            support=found.support._replace(weights=shares[:slots], multipliers=prices),
        )
        return _State(found, hull, weights, shortest, state.distance, state.is_running & ~holds)

    def sample(state: _State) -> _State:
        found, length = state.certificate, _length(state.shortest)
        trial = problem.first_order(box.clip(start.x - state.distance * size * state.shortest / length))
        fines = 2 * found.multipliers + scale / pricing.units
        gain = start.cost - trial.cost + fines @ (xp.maximum(start.limits, 0.0) - xp.maximum(trial.limits, 0.0))
        is_lower = trial.is_finite() & (gain > 2 * noise * scale)

        # The trial is news if the cost has stopped falling there, or some constraint has begun to rise.
        of_cost, of_limits = trial.of_cost * size / scale, trial.of_limits * size
        rises = xp.where(is_active | (trial.limits > 0), -fines / scale * (of_limits @ state.shortest), -xp.inf)
        limit = 1.0 * (xp.arange(count) == xp.argmax(xp.append(rises, 0.0)))
        is_new = trial.is_finite() & (of_cost @ state.shortest - xp.sum(xp.maximum(rises, 0.0)) <= length**2 / 2)
        # The first slot keeps the start. Another is always spare, as the support has at most n + 1 points.
        in_use = (state.weights[:slots] > 0) | (state.weights[slots : 2 * slots] > 0) | is_first
        slot = (is_new & (xp.arange(slots) == xp.argmin(in_use)) & ~in_use)[:, None]
        rows = zip((of_cost, limit @ of_limits, limit), state.hull, strict=False)
        hull = _Hull(*(xp.where(slot, new, old) for new, old in rows), is_used=state.hull.is_used | slot[:, 0])  # type: ignore[misc]
        found = Certificate(
            xp.where(is_lower, Status.RUNNING, Status.STALLED),
            either(is_lower, trial, start),
            found.support._replace(points=xp.where(slot, trial.x, found.support.points)),
            found.evaluations + 1,
        )
        distance = xp.where(is_new, nearest, _GROWTH * state.distance)
        goes_on = trial.is_finite() & (distance <= _FARTHEST) & (found.evaluations < 10 * slots + 30)
        state = _State(found, hull, state.weights, state.shortest, distance, goes_on)
        return either(is_lower, state._replace(is_running=xp.array(False)), judged(state))

    is_first, gradient = xp.arange(slots) == 0, start.of_cost * size / scale
    none = Certificate(xp.array(int(Status.STALLED)), start, Support.at(start.x, count, slots), xp.array(0))
    hull = _Hull(is_first[:, None] * gradient, xp.zeros((slots, len(size))), xp.zeros((slots, count)), is_first)
    guess = xp.concatenate([1.0 * is_first, xp.zeros(slots), pricing.multipliers / scale, xp.abs(sides * gradient)])
    state = judged(_State(none, hull, guess, start.x, xp.zeros(()), wanted))
    nearest = xp.clip(_CHANGE * noise / _length(state.shortest), _NEAREST, _USUAL_FARTHEST)
    return while_loop(lambda state: state.is_running, sample, state._replace(distance=nearest)).certificate


def _length(vectors: Array) -> Array:
    return xp.sqrt(xp.sum(vectors**2, axis=-1))


def near_whole_numbers(x: Array, box: Box) -> Array:
    whole = xp.round(x)
    return (xp.abs(x - whole) <= _NEAR_WHOLE) & (whole != 0) & (whole > box.lower) & (whole < box.upper)


def held_by_kinks(problem: Problem, x: Array, candidates: Array, multipliers: Array, scale: Array) -> Array:
    """The `candidates` in which the Lagrangian falls towards the nearest whole number from both sides."""

    def derivatives(side: Array) -> Array:
        beside = xp.round(x) + side * _BESIDE * xp.abs(x)
        return side * problem.first_order(select([candidates], [beside], x)).lagrangian_gradient(multipliers)

    rises = each(derivatives, xp.array([-1.0, 1.0]))
    return candidates & xp.all(rises > 0, axis=0) & (xp.sum(rises, axis=0) * xp.abs(x) > _STATIONARY * scale)
