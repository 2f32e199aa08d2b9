"""Loops whose length depends on the numbers, and that can still be differentiated in any mode.

JAX cannot run a `while_loop` backward. Here the derivative of a loop is a linear map with two forms: a loop that
carries tangents forward, and its adjoint, a loop that carries cotangents back from a stack of checkpoints. Each
compiles one step, whatever the length. Both are such loops themselves, which gives derivatives of any order.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .guards import in_any_scenario
from .internals.primitives import linear_map, with_rule
from .loops import along, moving_leaves, replaced

State = TypeVar("State")
# `step(index, state, *operands)` gives the next state, and what to add to the totals.
Step = Callable[..., tuple[Any, Any]]

# The checkpoints that the adjoint keeps. A loop of up to this many steps is repeated once. A longer one is halved until
# it fits, and each halving repeats half of it again.
_CHECKPOINTS = 20


def reversible_while(
    is_active: Callable[[State], Array], step: Callable[..., State], state: State, *operands: Any
) -> State:
    """Apply `step(index, state, *operands)` while the state is active. Under `vmap` the index stays one number.

    `step` must reach every array through its arguments.
    """

    def masked(index: Array, state: State, *operands: Any) -> tuple[State, None]:
        return jax.tree.map(functools.partial(jnp.where, is_active(state)), step(index, state, *operands), state), None

    start, frozen = lax.stop_gradient((state, operands))
    count, end = lax.while_loop(
        lambda carry: in_any_scenario(is_active(carry[1])),
        lambda carry: (carry[0] + 1, masked(*carry, *frozen)[0]),
        (jnp.zeros((), int), start),
    )
    return as_loop((end, None), masked, count, state, *operands)[0]


def _counted(step: Step, count: Array, state: Any, zeros: Any, *operands: Any) -> tuple[Any, Any]:
    """The state after `count` steps, and the totals, which are shaped like `zeros`."""
    start, frozen = lax.stop_gradient((state, operands))

    def advance(index: Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
        state, added = step(index, carry[0], *frozen)
        return state, jax.tree.map(jnp.add, carry[1], added)

    return as_loop(lax.fori_loop(0, count, advance, (start, zeros)), step, count, state, *operands)


def as_loop(found: tuple[Any, Any], step: Step, count: Array, state: Any, *operands: Any) -> tuple[Any, Any]:
    """`found`, which is the state and the totals after `count` steps from `state`, with that loop's derivatives."""
    results, shape = jax.tree.flatten(found)
    # The end state has the types that the loop keeps, where the start may have been a plain number.
    state = jax.tree.map(lambda start, end: jnp.asarray(start, end.dtype), state, found[0])
    leaves, tree = jax.tree.flatten((count, state, operands))
    size, smooth = len(jax.tree.leaves(state)), _inexact(results)

    def rule(values: list[Array], leaves: list[Array], tangents: list[Any]) -> list[Array]:
        carried = [1 + i for i in smooth if i < size]
        loop = _Loop(step, tree, size, carried, [i for i in moving_leaves(tangents) if i > size])
        changes = [jnp.zeros_like(leaves[i]) if tangents[i] is None else tangents[i] for i in carried + loop.moving]
        totals = [jax.ShapeDtypeStruct(each.shape, each.dtype) for each in values[len(carried) :]]
        return linear_map(functools.partial(loop.forward, totals), loop.backward, leaves, changes, values)

    differentiable = with_rule([results[i] for i in smooth], rule, list(map(jnp.asarray, leaves)))
    return jax.tree.unflatten(shape, replaced(results, smooth, differentiable))


def _inexact(leaves: list[Array]) -> list[int]:
    return [i for i, leaf in enumerate(leaves) if jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)]


class _Stack(NamedTuple):
    """Checkpoints, in the order of their steps. The first is the start of the loop, and `top` is the latest."""

    states: list[Array]
    steps: Array
    top: Array

    def latest(self) -> list[Array]:
        return [lax.dynamic_index_in_dim(each, self.top, keepdims=False) for each in self.states]

    def then(self, state: list[Array], target: Array) -> "_Stack":
        """With the `state` that follows the latest, which is kept only if it lies halfway to `target` or all fit."""
        step, before = self.steps[self.top], self.steps[jnp.maximum(self.top - 1, 0)]
        is_kept = (self.top == 0) | (target - before < _CHECKPOINTS - self.top) | (2 * step >= target + before)
        top = jnp.minimum(self.top + is_kept, _CHECKPOINTS - 1)
        stacks = zip([*self.states, self.steps], [*state, step + 1], strict=True)
        *states, steps = (lax.dynamic_update_index_in_dim(stack, new, top, 0) for stack, new in stacks)
        return _Stack(states, steps, top)


class _Loop(NamedTuple):
    """A loop's derivative. The `leaves` below are its count, then `size` of its state, and then those of its operands.

    Tangents come in for the leaves that are `carried` and `moving`, and go out for those `carried` and the totals.
    """

    step: Step
    tree: Any
    size: int
    carried: list[int]
    moving: list[int]

    def advanced(self, index: Array, state: list[Array], leaves: list[Array]) -> tuple[list[Array], list[Array]]:
        _, own, operands = jax.tree.unflatten(self.tree, [leaves[0], *state, *leaves[1 + self.size :]])
        new, added = self.step(index, own, *operands)
        return jax.tree.leaves(new), jax.tree.leaves(added)

    def at(self, index: Array, state: list[Array], leaves: list[Array]) -> tuple[Callable[..., Any], list[Array]]:
        """One step as a function of what has a tangent, with the whole next state beside it; and where to take it."""
        leaves, places = [leaves[0], *state, *leaves[1 + self.size :]], self.carried + self.moving

        def one_step(varied: list[Array]) -> tuple[list[Array], list[Array]]:
            own = replaced(leaves, places, varied)
            new, added = self.advanced(index, own[1 : 1 + self.size], own)
            return [new[i - 1] for i in self.carried] + added, new

        return one_step, [leaves[i] for i in places]

    def forward(self, totals: list[Any], leaves: list[Array], tangents: list[Array]) -> list[Array]:
        split = len(self.carried)

        def step(index: Array, carry: Any, leaves: list[Array], fixed: list[Array]) -> tuple[Any, list[Array]]:
            one_step, point = self.at(index, carry[0], leaves)
            _, changes, new = jax.jvp(one_step, (point,), (carry[1] + fixed,), has_aux=True)
            return (new, changes[:split]), changes[split:]

        start, zeros = (leaves[1 : 1 + self.size], tangents[:split]), list(map(jnp.zeros_like, totals))
        (_, end), added = _counted(step, leaves[0], start, zeros, leaves, tangents[split:])
        return end + added

    def backward(self, leaves: list[Array], cotangents: list[Array]) -> list[Array]:
        split = len(self.carried)

        def climb(_: Array, stack: _Stack, leaves: list[Array], target: Array) -> tuple[_Stack, None]:
            return stack.then(self.advanced(stack.steps[stack.top], stack.latest(), leaves)[0], target), None

        def undo(index: Array, carry: Any, leaves: list[Array], fixed: list[Array]) -> tuple[Any, list[Array]]:
            stack, target = carry[0], leaves[0] - 1 - index
            stack = _counted(climb, target - stack.steps[stack.top], stack, None, leaves, target)[0]
            (pulled,) = jax.vjp(*self.at(target, stack.latest(), leaves), has_aux=True)[1](carry[1] + fixed)
            return (stack._replace(top=jnp.maximum(stack.top - 1, 0)), pulled[:split]), pulled[split:]

        states = [jnp.broadcast_to(each, (_CHECKPOINTS, *jnp.shape(each))) for each in leaves[1 : 1 + self.size]]
        start = _Stack(states, jnp.zeros(_CHECKPOINTS, int), jnp.zeros((), int)), cotangents[:split]
        zeros = [jnp.zeros_like(leaves[i]) for i in self.moving]
        (_, first), totals = _counted(undo, leaves[0], start, zeros, leaves, cotangents[split:])
        return first + totals


def as_sum_of_blocks(value: Array, block: Callable[..., Array], count: Array, *operands: Any) -> Array:
    """`value`, with the derivatives of the sum of all entries of `block(i, *operands)` for `i < count`.

    A search that has already found the sum, and how many blocks it needs, is thus never differentiated. `block` must
    reach every array through `operands`.
    """
    leaves, tree = jax.tree.flatten((count, operands))

    def rule(_: Any, leaves: list[Array], tangents: list[Any]) -> list[Array]:
        moving = moving_leaves(tangents)

        def total(varied: list[Array], index: Array, leaves: list[Array]) -> Array:
            return jnp.sum(block(index, *jax.tree.unflatten(tree, replaced(leaves, moving, varied))[1]))

        def add_block(index: Array, state: Any, leaves: list[Array]) -> tuple[Array, list[Array]]:
            derivatives = jax.grad(total)([leaves[i] for i in moving], index, leaves)
            return index + 1 < leaves[0], jax.tree.map(jnp.add, state[1], derivatives)

        start = leaves[0] > 0, [jnp.zeros_like(leaves[i]) for i in moving]
        return [along(reversible_while(lambda state: state[0], add_block, start, leaves)[1], tangents, moving)]

    return with_rule([value], rule, leaves)[0]
