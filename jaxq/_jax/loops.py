"""Loops whose length depends on the numbers, and that can still be differentiated in any mode."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .elementary import stored
from .guards import in_any_scenario, is_zero_tangent
from .internals.primitives import with_rule
from .internals.programs import is_linear_solve

State = TypeVar("State")

# A reversible loop is a nest of scans of this length, so that an early end skips whole inner scans.
_SCAN_LENGTH = 32
# Up to this many numbers, forward mode compiles to much less work than reverse mode.
_FEW_NUMBERS = 6


def repeat_while(is_active: Callable[[State], Array], step: Callable[[Array, State], State], state: State) -> State:
    """Apply `step(index, state)` while the state is active. Under `vmap` the index stays one number."""
    unfinished, advance = _masked(is_active, step)
    return lax.while_loop(unfinished, advance, (jnp.zeros((), int), state))[1]


def reversible_while(
    is_active: Callable[[State], Array], step: Callable[..., State], state: State, limit: int | None, *operands: Any
) -> State:
    """The same for `step(index, state, *operands)`, which ends within `limit` steps, with derivatives in any mode.

    `step` must reach every array through its arguments. With no `limit` it has forward mode only.
    """
    if limit is None:
        return repeat_while(is_active, lambda index, state: step(index, state, *operands), state)

    @jax.custom_jvp
    def run(state: State, operands: Any) -> State:
        return repeat_while(is_active, lambda index, state: step(index, state, *operands), state)

    def by_scans(state: State, operands: Any) -> State:
        unfinished, advance = _masked(is_active, lambda index, state: step(index, state, *operands))

        def repeated(body: Callable[[Any], Any], carry: Any) -> Any:
            def maybe(carry: Any, _: None) -> tuple[Any, None]:
                return lax.cond(unfinished(carry), body, lambda same: same, carry), None

            kept = is_linear_solve if limit <= _SCAN_LENGTH else None  # A short loop can afford to keep its solves.
            return lax.scan(jax.checkpoint(maybe, policy=kept), carry, length=min(limit, _SCAN_LENGTH))[0]

        for _ in range(math.ceil(math.log2(limit) / math.log2(_SCAN_LENGTH))):
            advance = functools.partial(repeated, advance)
        return advance((jnp.zeros((), int), state))[1]

    run.defjvp(functools.partial(_jvp_of, by_scans), symbolic_zeros=True)
    return run(state, operands)


def _masked(is_active: Callable[[Any], Array], step: Callable[[Array, Any], Any]) -> tuple[Any, Any]:
    def unfinished(carry: tuple[Array, Any]) -> Array:
        return in_any_scenario(is_active(carry[1]))

    def advance(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        index, state = carry
        return index + 1, jax.tree.map(functools.partial(jnp.where, is_active(state)), step(index, state), state)

    return unfinished, advance


def _jvp_of(fn: Callable[..., Any], primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> Any:
    """`jax.jvp` in only those leaves that move, so that a constant cannot bring in a NaN derivative."""
    leaves, tree = jax.tree.flatten(primals)
    return _jvp_of_leaves(fn, tree, leaves, jax.tree.leaves(tangents))


def _jvp_of_leaves(fn: Callable[..., Any], tree: Any, leaves: list[Array], directions: list[Any]) -> Any:
    moving = moving_leaves(directions)

    def of_moving(*varied: Array) -> Any:
        return fn(*jax.tree.unflatten(tree, _replaced(leaves, moving, varied)))

    return jax.jvp(of_moving, [leaves[i] for i in moving], [directions[i] for i in moving])


def _replaced(leaves: list[Array], moving: list[int], varied: Any) -> list[Array]:
    replaced = dict(zip(moving, varied, strict=True))
    return [replaced.get(i, leaf) for i, leaf in enumerate(leaves)]


def moving_leaves(tangents: list[Any]) -> list[int]:
    return [i for i, tangent in enumerate(tangents) if not is_zero_tangent(tangent)]


def linearised(
    fn: Callable[[list[Array]], tuple[Array, Any]], leaves: list[Array], moving: list[int]
) -> tuple[Array, Callable[[Array], list[Array]], Any]:
    """`jax.vjp` of `fn(leaves)`, a vector with an auxiliary result, in the leaves that `moving` lists."""

    def of_moving(varied: Any) -> tuple[Array, Any]:
        return fn(_replaced(leaves, moving, varied))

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
        return _jvp_of_leaves(jax.checkpoint(lambda *own: jax.tree.leaves(fn(*own))), tree, leaves, tangents)[1]

    return jax.tree.unflatten(shape, with_rule(values, rule, leaves))


def implicitly(x: Array, equations: Callable[..., Array], solve: Callable[..., Array], *operands: Any) -> Array:
    """`x`, at which `equations(x, *operands)` are 0, with the derivatives that they imply.

    `solve(linear, y, *operands)` inverts their linearisation in `x`.
    """
    leaves, tree = jax.tree.flatten(operands)

    def rule(values: list[Array], leaves: list[Array], tangents: list[Any]) -> list[Array]:
        own, change = (
            jax.tree.unflatten(tree, leaves),
            _jvp_of_leaves(functools.partial(equations, *values), tree, leaves, tangents)[1],
        )
        return [-solve(jax.linearize(lambda x: equations(x, *own), *values)[1], change, *own)]

    return with_rule([x], rule, leaves)[0]


def as_sum_of_blocks(value: Array, block: Callable[..., Array], count: Array, limit: int, *operands: Any) -> Array:
    """`value`, with the derivatives of the sum of all entries of `block(i, *operands)` for `i < count <= limit`.

    A search that has already found the sum, and how many blocks it needs, is thus never differentiated. `block` must
    reach every array through `operands`.
    """
    leaves, tree = jax.tree.flatten((count, operands))

    def of_leaves(index: Array, leaves: list[Array]) -> tuple[Array, None]:
        return block(index, *jax.tree.unflatten(tree, leaves)[1]), None

    def rule(_: Any, leaves: list[Array], tangents: list[Any]) -> list[Array]:
        moving = moving_leaves(tangents)

        def add_block(index: Array, state: Any, leaves: list[Array]) -> tuple[Array, list[Array]]:
            values, pull_back, _ = linearised(functools.partial(of_leaves, index), leaves, moving)
            derivatives = pull_back(jnp.ones_like(values))
            return index + 1 < leaves[0], [
                total + derivative for total, derivative in zip(state[1], derivatives, strict=True)
            ]

        start = leaves[0] > 0, [jnp.zeros_like(leaves[i]) for i in moving]
        return [along(reversible_while(lambda state: state[0], add_block, start, limit, leaves)[1], tangents, moving)]

    return with_rule([value], rule, leaves)[0]
