"""The derivatives of an optimum, from its optimality conditions.

At a smooth minimum they follow from Karush, Kuhn and Tucker's conditions. A variable that sits on a kink of its own,
as a number of servers does at a whole number, moves as that kink does. At any other kink the point's derivatives are
NaN, and the cost's is the mean of those at the points that showed it to be a minimum (the envelope theorem).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._jax.guards import gate, nan_unless, replace_where, without_derivative_in_any
from ..._jax.loops import already_found, implicitly
from ..._numerics.linalg import solve
from ..results import Status
from .problem import Box, Problem, typical_size
from .restarts import Answer

# Gradients are compared this far to each side of the point, relatively.
_BESIDE = 1e-5
# Their difference may miss what the Hessian predicts by this share, before it counts as a kink.
_MISMATCH = 0.02
# Away from a whole number, a kink is trusted only if the derivative jumps by this share of the cost. A smaller one is
# one of a sample's many, whose own movement says nothing of how the optimum moves.
_ISOLATED = 0.01


class _Active(NamedTuple):
    at_lower: Array
    at_upper: Array
    binding: Array
    converged: Array
    is_regular: Array  # the conditions describe how the point moves


def differentiable(problem: Problem, box: Box, found: Answer, x0: Array, may_be_kinked: bool) -> tuple[Array, ...]:
    """The point, the cost and the multipliers that were `found`, with their derivatives in the problem and the box."""
    x, multipliers, converged = found.x, found.multipliers, found.status == Status.CONVERGED
    active = _Active(x <= box.lower, x >= box.upper, multipliers > 0, converged, jnp.array(True))
    if not may_be_kinked:
        x, multipliers = _implicit(problem, box, x, multipliers, active)
        return _unless_failed(converged, (problem, box), x, _already_known(found.cost, problem(x)[0]), multipliers)

    def outputs(problem: Problem, box: Box, found: Answer, active: _Active, x0: Array) -> tuple[Array, ...]:
        return _with_kinks(problem, box, *lax.stop_gradient((found, active, x0)))

    results = already_found((x, found.cost, multipliers), outputs, problem, box, found, active, x0)
    return _unless_failed(converged, (problem, box), *results)


def _unless_failed(converged: Array, inputs: Any, *results: Array) -> tuple[Array, ...]:
    """NaN derivatives in every input, even one that only a slack constraint holds, if the search did not converge."""
    unknown = without_derivative_in_any(_floats(gate(~converged, inputs)), jnp.zeros(()))
    return tuple(result + unknown for result in results)


def _with_kinks(problem: Problem, box: Box, found: Answer, active: _Active, x0: Array) -> tuple[Array, ...]:
    x, multipliers, support = found.x, found.multipliers, found.support
    steps = _BESIDE * jnp.maximum(jnp.abs(x), 1e-3 * typical_size(x0))
    is_doubtful = active.converged & ~support.is_smooth

    def lagrangian(problem: Problem, x: Array) -> Array:
        cost, limits = problem(x)
        return cost + jnp.where(active.binding, limits, 0.0) @ multipliers

    def examine() -> tuple[Array, Array]:
        return _kinks(lambda x: lagrangian(lax.stop_gradient(problem), x), x, steps, found.cost, active)

    jumps, is_regular = replace_where(is_doubtful, examine, (jnp.zeros_like(x), jnp.array(True)))
    # A constraint that binds by its gradients at several points has a kink, which one multiplier cannot describe.
    is_regular &= ~(is_doubtful & jnp.any(support.multipliers[1:] > 0) & jnp.any(jumps > 0))
    on_kink = (jumps > 0) & is_regular

    # A kink is where the two pieces beside it are equal, so it moves as the difference across it does.
    def across(move: Array) -> Array:
        ends = lax.map(lambda side: lagrangian(problem, x + side * move), jnp.array([-1.0, 1.0]))
        return ends[0] - ends[1]

    moves = jnp.diag(jnp.where(on_kink, steps, 0.0))
    differences = replace_where(jnp.any(on_kink), lambda: lax.map(jax.checkpoint(across), moves), jnp.zeros_like(x))
    kinks = x + (differences - lax.stop_gradient(differences)) / jnp.where(on_kink, jumps, 1.0)
    held = box._replace(lower=jnp.where(on_kink, kinks, box.lower))
    moving = _implicit(
        problem, held, x, multipliers, active._replace(at_lower=active.at_lower | on_kink, is_regular=is_regular)
    )

    shift = jnp.where(active.at_lower, box.lower, jnp.where(active.at_upper, box.upper, x)) - x
    is_enveloped = ~is_regular | jnp.any(on_kink)

    def envelope() -> Array:
        def term(row: tuple[Array, Array, Array]) -> Array:
            point, weight, prices = row
            cost, limits = problem(jnp.where((weight > 0) | jnp.any(prices > 0), point, x) + shift)
            return weight * cost + jnp.where(prices > 0, limits, 0.0) @ prices

        return jnp.sum(lax.map(jax.checkpoint(term), support[:3]))

    cost = replace_where(is_enveloped, envelope, problem(moving[0])[0])
    inputs_if_irregular = _floats(gate(~is_regular, (problem, box)))
    point, multipliers = (without_derivative_in_any(inputs_if_irregular, each) for each in moving)
    return point, _first_derivative_only(cost, _floats(gate(is_enveloped, problem))), multipliers


def _floats(tree: Any) -> list[Array]:
    return [leaf for leaf in map(jnp.asarray, jax.tree.leaves(tree)) if jnp.issubdtype(leaf.dtype, jnp.floating)]


@jax.custom_jvp
def _first_derivative_only(value: Array, unknowns: list[Array]) -> Array:
    """`value`, whose second derivatives in `unknowns` are NaN."""
    return value


@_first_derivative_only.defjvp
def _first_derivative_only_jvp(primals: tuple[Array, Any], tangents: tuple[Array, Any]) -> tuple[Array, Array]:
    return _first_derivative_only(*primals), tangents[0] * (1 + without_derivative_in_any(primals[1], jnp.zeros(())))


def _kinks(
    lagrangian: Callable[[Array], Array], x: Array, steps: Array, cost: Array, active: _Active
) -> tuple[Array, Array]:
    """The jump in each variable's derivative, or 0; and whether the point is a smooth minimum in all the others."""

    def beside(move: Array) -> Any:
        return jax.jvp(jax.grad(lagrangian), (x + move,), (move,))

    is_free = ~(active.at_lower | active.at_upper)
    moves = jnp.diag(jnp.where(is_free, steps, 0.0))
    gradients, changes = lax.map(beside, jnp.concatenate([moves, -moves]))
    (above, below), (ahead, behind) = jnp.split(gradients * steps, 2), jnp.split(changes * steps, 2)
    predicted = ahead - behind
    curvature = jnp.sqrt(jnp.abs(jnp.diag(predicted)))
    allowed = _MISMATCH * (jnp.abs(predicted) + curvature * curvature[:, None]) + 1e-7 * _BESIDE * jnp.abs(cost)
    differs = is_free & is_free[:, None] & ~(jnp.abs(above - below - predicted) <= allowed)
    jumps = jnp.diag(above - below - predicted) / steps
    is_trusted = (jnp.abs(x - jnp.round(x)) <= steps) | (jumps * jnp.abs(x) >= _ISOLATED * jnp.abs(cost))
    on_kink = jnp.diag(differs) & is_trusted
    # Each free variable's derivative must change sign within the steps, unless the cost ignores that variable.
    is_least = (
        ~is_free
        | ((jnp.diag(below) <= 0) & (jnp.diag(above) >= 0))
        | (jnp.abs(jnp.diag(above)) <= 1e-7 * _BESIDE * jnp.abs(cost))
    )
    return jnp.where(on_kink, jumps, 0.0), jnp.all(is_least) & jnp.all(differs == jnp.diag(on_kink))


def _implicit(problem: Problem, box: Box, x: Array, multipliers: Array, active: _Active) -> list[Array]:
    unknowns = implicitly(jnp.concatenate([x, multipliers]), _optimality, _tangent_solve, problem, box, active)
    return jnp.split(unknowns, [len(x)])


@jax.custom_jvp
def _already_known(known: Array, computed: Array) -> Array:
    """`computed`, which equals `known`. Its code is compiled only if a derivative is asked for."""
    return known


@_already_known.defjvp
def _already_known_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return primals[1], tangents[1]


def _optimality(unknowns: Array, problem: Problem, box: Box, active: _Active) -> Array:
    """Karush, Kuhn and Tucker's conditions, with the active set held as it is."""
    x, prices = jnp.split(unknowns, [len(box.lower)])
    (_, limits), pull_back = jax.vjp(problem, x)
    (gradient,) = pull_back((jnp.ones(()), prices))
    stationary = jnp.where(active.at_lower, x - box.lower, jnp.where(active.at_upper, x - box.upper, gradient))
    return jnp.concatenate([stationary, jnp.where(active.binding, limits, prices)])


def _tangent_solve(linear: Callable[[Array], Array], y: Array, problem: Problem, box: Box, active: _Active) -> Array:
    matrix = jax.jacfwd(linear)(jnp.zeros_like(y))
    # A variable that nothing depends on stays where it is.
    unused = jnp.all(matrix == 0, axis=1)
    matrix = matrix + jnp.diag(unused.astype(float))
    matrix = jnp.where(active.is_regular, matrix, jnp.eye(len(y)))
    rows = lax.stop_gradient(jnp.max(jnp.abs(matrix), axis=1))
    return nan_unless(active.converged, solve(matrix / rows[:, None], y / rows))
