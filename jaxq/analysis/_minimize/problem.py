"""A user's cost and constraints on one flat vector: the only compiled parts of a search by Newton's method."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array

from ..._jax.host import kernel, xp
from ..._jax.staging import Staged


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


class Derivatives(NamedTuple):
    cost: Array
    limits: Array
    of_cost: Array
    of_limits: Array  # one row a constraint


class Problem(eqx.Module):
    staged: Staged
    variables: Layout = eqx.field(static=True)
    limits: Layout = eqx.field(static=True)

    def __call__(self, x: Array) -> tuple[Array, Array]:
        """The cost and the constraints."""
        return _values(self, x)

    def derivatives(self, x: Array) -> Derivatives:
        derivatives, values = jax.jacrev(lambda x: (self(x),) * 2, has_aux=True)(x)
        return Derivatives(*values, *derivatives)

    def expansion(self, x: Array, pricing: Pricing) -> tuple[Derivatives, Array, Array]:
        """The derivatives; and the gradient and the Hessian of the merit."""
        return _expansion(self, x, pricing)


@kernel
def _values(problem: Problem, x: Array) -> tuple[Array, Array]:
    cost, limits = problem.staged(problem.variables.unflatten(x))
    return xp.sum(cost).astype(float), flatten(limits)


@kernel
def _expansion(problem: Problem, x: Array, pricing: Pricing) -> tuple[Derivatives, Array, Array]:
    def merit(x: Array) -> tuple[Array, tuple[Array, Array]]:
        values = problem(x)
        return pricing.merit(*values), values

    def first_order(x: Array) -> Any:
        return (jax.grad(merit, has_aux=True)(x),) * 2

    (hessian, derivatives), (gradient, values) = jax.jacfwd(first_order, has_aux=True)(x)
    return Derivatives(*values, *derivatives), gradient, hessian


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
