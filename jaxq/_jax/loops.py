"""Searches that run without derivatives, and ways to give their results the right ones afterwards."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .elementary import stored
from .guards import in_any_scenario, is_zero_tangent
from .internals.primitives import with_rule

State = TypeVar("State")

# Up to this many numbers, forward mode compiles to much less work than reverse mode.
_FEW_NUMBERS = 6


def repeat_while(is_active: Callable[[State], Array], step: Callable[[Array, State], State], state: State) -> State:
    """Apply `step(index, state)` while the state is active. Under `vmap` the index stays one number."""

    def advance(carry: tuple[Array, State]) -> tuple[Array, State]:
        index, state = carry
        return index + 1, jax.tree.map(functools.partial(jnp.where, is_active(state)), step(index, state), state)

    return lax.while_loop(lambda carry: in_any_scenario(is_active(carry[1])), advance, (jnp.zeros((), int), state))[1]


def _jvp_of(fn: Callable[..., Any], primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> Any:
    """`jax.jvp` in only those leaves that move, so that a constant cannot bring in a NaN derivative."""
    leaves, tree = jax.tree.flatten(primals)
    return jvp_of_leaves(fn, tree, leaves, jax.tree.leaves(tangents))


def jvp_of_leaves(fn: Callable[..., Any], tree: Any, leaves: list[Array], directions: list[Any]) -> Any:
    """The same for `fn(*unflatten(tree, leaves))`."""
    moving = moving_leaves(directions)

    def of_moving(*varied: Array) -> Any:
        return fn(*jax.tree.unflatten(tree, replaced(leaves, moving, varied)))

    return jax.jvp(of_moving, [leaves[i] for i in moving], [directions[i] for i in moving])


def replaced(leaves: list[Array], moving: list[int], varied: Any) -> list[Array]:
    new = dict(zip(moving, varied, strict=True))
    return [new.get(i, leaf) for i, leaf in enumerate(leaves)]


def moving_leaves(tangents: list[Any]) -> list[int]:
    return [i for i, tangent in enumerate(tangents) if not is_zero_tangent(tangent)]


def linearised(
    fn: Callable[[list[Array]], tuple[Array, Any]], leaves: list[Array], moving: list[int]
) -> tuple[Array, Callable[[Array], list[Array]], Any]:
    """`jax.vjp` of `fn(leaves)`, a vector with an auxiliary result, in the leaves that `moving` lists."""

    def of_moving(varied: Any) -> tuple[Array, Any]:
        return fn(replaced(leaves, moving, varied))

    points = [leaves[i] for i in moving]
    if 0 < len(points) <= _FEW_NUMBERS and not any(point.ndim or jnp.iscomplexobj(point) for point in points):

        def push(direction: Array) -> Any:
            return jax.jvp(of_moving, (points,), (list(direction),), has_aux=True)

        # The directions come first: with so short an axis last, as `jacfwd` puts it, XLA does not vectorise.
        values, derivatives, extra = jax.vmap(push, out_axes=(None, 0, None))(jnp.eye(len(points)))
        return values, lambda weights: list(stored(derivatives) @ weights), extra
    values, pull_back, extra = jax.vjp(of_moving, points, has_aux=True)
    return values, lambda weights: pull_back(weights)[0], extra


def along(gradient: list[Array], tangents: list[Any], moving: list[int]) -> Array:
    """The derivative that a gradient in the `moving` leaves gives along `tangents`."""
    return sum((jnp.sum(g * tangents[i]).real for i, g in zip(moving, gradient, strict=True)), jnp.zeros(()))


def already_found(value: Any, fn: Callable[..., Any], *operands: Any) -> Any:
    """`fn(*operands)`, which a search has found to be `value`. It is computed again only for its derivatives."""
    found = jax.custom_jvp(lambda value, operands: value)
    found.defjvp(functools.partial(_jvp_of, lambda _, operands: fn(*operands)), symbolic_zeros=True)
    return found(lax.stop_gradient(value), operands)


def with_derivatives_of(value: Any, fn: Callable[..., Any], *operands: Any) -> Any:
    """As `already_found`, but reverse mode keeps only the operands, and runs `fn` only on its way back."""
    (values, shape), (leaves, tree) = jax.tree.flatten(value), jax.tree.flatten(operands)

    def rule(_: Any, leaves: list[Array], tangents: list[Any]) -> list[Array]:
        return jvp_of_leaves(jax.checkpoint(lambda *own: jax.tree.leaves(fn(*own))), tree, leaves, tangents)[1]

    return jax.tree.unflatten(shape, with_rule(values, rule, leaves))


def implicitly(x: Array, equations: Callable[..., Array], solve: Callable[..., Array], *operands: Any) -> Array:
    """`x`, at which `equations(x, *operands)` are 0, with the derivatives that they imply.

    `solve(linear, y, *operands)` inverts their linearisation in `x`.
    """
    leaves, tree = jax.tree.flatten(operands)

    def rule(values: list[Array], leaves: list[Array], tangents: list[Any]) -> list[Array]:
        own, change = (
            jax.tree.unflatten(tree, leaves),
            jvp_of_leaves(functools.partial(equations, *values), tree, leaves, tangents)[1],
        )
        return [-solve(jax.linearize(lambda x: equations(x, *own), *values)[1], change, *own)]

    return with_rule([x], rule, leaves)[0]
