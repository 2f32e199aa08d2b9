"""A user's cost and constraints on one vector, which alone are compiled for a plain call; and what searches return."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array

from ..._jax.host import kernel, xp
from ..._jax.staging import Staged
from ..results import Status

# A variable near 0 is measured against this share of its typical size.
_LEAST_SIZE = 1e-6


class Layout(NamedTuple):
    """How the arrays of a pytree lie in one vector."""

    tree: Any
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, example: Any) -> "Layout":
        leaves, tree = jax.tree.flatten(example)
        return cls(tree, tuple(leaf.shape for leaf in leaves))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def unflatten(self, vector: Array) -> Any:
        ends = np.cumsum([0, *map(math.prod, self.shapes)])
        parts = [vector[ends[i] : ends[i + 1]].reshape(shape) for i, shape in enumerate(self.shapes)]
        return jax.tree.unflatten(self.tree, parts)


def flatten(tree: Any) -> Array:
    parts = [xp.ravel(leaf).astype(float) for leaf in jax.tree.leaves(tree)]
    return xp.concatenate(parts) if parts else xp.zeros(0)


class Pricing(NamedTuple):
    """The price of each constraint and the penalty for breaking it, in `cost_unit` and the constraints' `units`."""

    prices: Array
    penalty: Array
    cost_unit: Array
    units: Array

    @classmethod
    def at_first(cls, count: int, penalty: Any = 1.0) -> "Pricing":
        return cls(xp.zeros(count), xp.asarray(penalty, float), xp.ones(()), xp.ones(count))

    @property
    def multipliers(self) -> Array:
        return self.prices * self.cost_unit / self.units

    def pressure(self, limits: Array) -> Array:
        pushed = self.prices + self.penalty * limits / self.units
        return xp.where(pushed < 0, 0.0, pushed)

    def charge(self, limits: Array) -> Array:
        """What the augmented Lagrangian adds to the cost, in `cost_unit`."""
        return xp.sum(self.pressure(limits) ** 2 - self.prices**2) / (2 * self.penalty)

    def merit(self, cost: Array, limits: Array) -> Array:
        """The augmented Lagrangian. Its constant keeps it away from 0, so that relative changes have a meaning."""
        return 3 + cost / self.cost_unit + self.charge(limits) if len(limits) else cost


class Point(NamedTuple):
    """The cost and the constraints at `x`, with their derivatives."""

    x: Array
    cost: Array
    limits: Array
    of_cost: Array
    of_limits: Array  # one row a constraint

    def is_finite(self) -> Array:
        has_derivatives = xp.all(xp.isfinite(self.of_cost)) & xp.all(xp.isfinite(self.of_limits))
        return (self.cost < xp.inf) & xp.all(self.limits < xp.inf) & has_derivatives

    def lagrangian_gradient(self, multipliers: Array) -> Array:
        return self.of_cost + multipliers @ self.of_limits


class Problem(eqx.Module):
    staged: Staged
    variables: Layout = eqx.field(static=True)
    limits: Layout = eqx.field(static=True)

    def __call__(self, x: Array) -> tuple[Array, Array]:
        """The cost and the constraints."""
        return _values(self, x)

    def first_order(self, x: Array) -> Point:
        return Point(x, *_first_order(self, x))

    def expansion(self, x: Array, pricing: Pricing) -> tuple[Point, Array, Array]:
        """The derivatives; and the gradient and the Hessian of the merit."""
        return _expansion(self, x, pricing)


@kernel
def _values(problem: Problem, x: Array) -> tuple[Array, Array]:
    cost, limits = problem.staged(problem.variables.unflatten(x))
    return xp.sum(cost).astype(float), flatten(limits)


@kernel
def _first_order(problem: Problem, x: Array) -> tuple[Array, ...]:
    # Apart, so that a cheap constraint does not double the work on a costly model.
    cost, gradient = jax.value_and_grad(lambda x: problem(x)[0])(x)
    if not problem.limits.size:
        return cost, xp.zeros(0), gradient, xp.zeros((0, len(x)))
    jacobian, limits = jax.jacrev(lambda x: (problem(x)[1],) * 2, has_aux=True)(x)
    return cost, limits, gradient, jacobian


@kernel
def _expansion(problem: Problem, x: Array, pricing: Pricing) -> tuple[Point, Array, Array]:
    def merit(x: Array) -> tuple[Array, tuple[Array, Array]]:
        values = problem(x)
        return pricing.merit(*values), values

    def first_order(x: Array) -> Any:
        return (jax.grad(merit, has_aux=True)(x),) * 2

    (hessian, derivatives), (gradient, values) = jax.jacfwd(first_order, has_aux=True)(x)
    return Point(x, *values, *derivatives), gradient, hessian


class Merit(NamedTuple):
    """What one descent minimises. It is infinite where the cost or a constraint reaches its ceiling."""

    problem: Problem
    pricing: Pricing
    cost_ceiling: Array | float = math.inf
    ceilings: Array | float = math.inf

    def __call__(self, x: Array) -> Array:
        return self.of(*self.problem(x))

    def of(self, cost: Array, limits: Array) -> Array:
        if not len(limits):
            return cost
        too_high = (cost >= self.cost_ceiling) | xp.any(limits >= self.ceilings)
        return xp.where(too_high, xp.inf, self.pricing.merit(cost, limits))

    def expansion(self, x: Array) -> tuple[Array, Array, Array]:
        """The value, the gradient and the Hessian."""
        derivatives, gradient, hessian = self.problem.expansion(x, self.pricing)
        return self.of(derivatives.cost, derivatives.limits), gradient, hessian


class Box(NamedTuple):
    lower: Array
    upper: Array

    def clip(self, x: Array) -> Array:
        return xp.clip(x, self.lower, self.upper)


class Descent(NamedTuple):
    """The end of a search on a box."""

    x: Array
    value: Array
    status: Array
    flat: Array  # the variables in which the derivative is exactly 0
    hessian: Array | None  # at the last point but one, if the method has it
    evaluations: Array

    @classmethod
    def starting_at(cls, x: Array, with_hessian: bool = False) -> "Descent":
        running, hessian = xp.array(int(Status.RUNNING)), xp.zeros((len(x), len(x))) if with_hessian else None
        return cls(x, xp.full((), xp.inf, float), running, xp.zeros(len(x), bool), hessian, xp.array(0))


def typical_size(x: Array) -> Array:
    return xp.where(x == 0, 1.0, xp.abs(x))


def variable_sizes(x: Array, typical: Array) -> Array:
    return xp.maximum(xp.abs(x), _LEAST_SIZE * typical)


class Support(NamedTuple):
    """Points close to a minimum, with the weights at which their gradients cancel."""

    points: Array
    weights: Array  # of the cost
    multipliers: Array  # the weights of the constraints, with a row for each point
    is_smooth: Array  # the gradient at the minimum itself is 0

    @classmethod
    def at(cls, x: Array, constraints: int = 0, slots: int = 1) -> "Support":
        points, weights = xp.broadcast_to(x, (slots, len(x))), 1.0 * (xp.arange(slots) == 0)
        return cls(points, weights, xp.zeros((slots, constraints)), xp.array(True))


class Landing(NamedTuple):
    """Where a local search ended. The descent's `value` and `flat` are those of the cost itself."""

    descent: Descent
    limits: Array
    pricing: Pricing
    support: Support
    noise: Array | float = 0.0  # the relative gain that was taken for none, if the point is at a kink

    def is_feasible(self) -> Array:
        return xp.all(self.limits <= 1e-9 * self.pricing.units)
