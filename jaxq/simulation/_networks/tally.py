"""What a run of a network counts, and the loop that counts it. Replications lie along the last axis."""

from collections.abc import Callable, Collection
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from ..._jax.guards import without_derivative_in_any
from ..._jax.internals.kernels import as_one_kernel
from ..._jax.internals.primitives import with_rule

State = TypeVar("State")

# A loop over more numbers than these, without its slopes and with them, is left to XLA's usual kernels.
MOST_IN_A_KERNEL, _MOST_SLOPES = 4095, 2**15
# XLA vectorises a reduction across the replications only if it has this few rows. So many parts still compile quickly.
_MOST_ROWS, _MOST_PARTS = 8, 32


class Tally(NamedTuple):
    """The time that has passed; and at each node, the time spent waiting and in service, and counts of visits."""

    time: Array
    waiting: Array
    serving: Array
    completed: Array
    delayed: Array


class Length(NamedTuple):
    """The events in a warm-up, and in each half of what follows."""

    warmup: int
    half: int

    @property
    def in_all(self) -> int:
        return self.warmup + 2 * self.half


def empty_tally(*shape: int) -> Tally:
    return Tally(jnp.zeros(shape[-1]), *[jnp.zeros(shape)] * 4)


def by_halves(step: Callable[[State, Tally], tuple[State, Tally]], state: State, empty: Tally, length: Length) -> Tally:
    """The tallies of the two halves of a run after its warm-up, along a new first axis."""

    def part(state: State, events: Array) -> tuple[State, Tally]:
        return lax.fori_loop(0, events, lambda _, carry: step(*carry), (state, empty))

    tallies = lax.scan(part, state, jnp.array([length.warmup, length.half, length.half]))[1]
    return jax.tree.map(lambda parts: parts[1:], tallies)


class Loop(NamedTuple):
    """`run(changes)` adds a change to some parameters, by name. Its largest array has `size` numbers."""

    run: Callable[[dict[str, Array]], Tally]
    size: int


def with_slopes(prepare: Callable[[Any, Collection[str]], Loop], fixed: Any, varied: dict[str, Array]) -> Tally:
    """The tally of `prepare(fixed, names)`, a loop that can change those `names` among the `varied` parameters.

    The slopes are always found in forward mode, since reverse mode would keep every event. A path is linear between
    the kinks at which events change places, so its second derivatives say nothing, and are NaN.
    """
    loop = prepare(lax.stop_gradient(fixed), ())
    values, shape = jax.tree.flatten(_quickly(lambda: loop.run({}), loop.size, 1))
    leaves, tree = jax.tree.flatten((varied, lax.stop_gradient(fixed)))

    def rule(values: list[Array], leaves: list[Array], tangents: list[Any]) -> list[Any]:
        varied, fixed = jax.tree.unflatten(tree, leaves)
        moving = {name: change for name, change in zip(sorted(varied), tangents, strict=False) if change is not None}
        loop, zeros = prepare(lax.stop_gradient(fixed), moving), {name: np.zeros(len(varied[name])) for name in moving}
        slopes = _quickly(lambda: jax.jacfwd(loop.run)(zeros), loop.size, sum(map(len, zeros.values())))
        return [
            sum(without_derivative_in_any(varied, part[name]) @ change for name, change in moving.items())
            for part in slopes
        ]

    return jax.tree.unflatten(shape, with_rule(values, rule, leaves))


def _quickly(run: Callable[[], Any], size: int, directions: int) -> Any:
    if size > MOST_IN_A_KERNEL or size * directions > _MOST_SLOPES:
        return run()
    unravel = []

    def flat() -> Array:
        found, restore = ravel_pytree(run())
        unravel.append(restore)
        return found

    found = as_one_kernel(flat)
    return unravel[0](found)


def soonest(times: Array) -> tuple[Array, Array]:
    """The least of `times` along the first axis, and its place: the last, if there is a tie."""
    frozen = lax.stop_gradient(times)
    places = jnp.arange(len(times), dtype=jnp.int32)[:, None]
    place = over_rows(jnp.max, jnp.where(frozen == over_rows(jnp.min, frozen), places, 0))
    return pick(times, place), place


def over_rows(reduce: Callable[..., Array], table: Array) -> Array:
    """`reduce(table, axis=0)`, a few rows at a time."""
    if not _MOST_ROWS < len(table) <= _MOST_ROWS * _MOST_PARTS:
        return reduce(table, axis=0)
    parts = [reduce(table[first : first + _MOST_ROWS], axis=0) for first in range(0, len(table), _MOST_ROWS)]
    return reduce(jnp.stack(parts), axis=0)


def pick(table: Array, rows: Array) -> Array:
    """`table[rows[r], r]` for each replication `r`."""
    return jnp.take_along_axis(table, rows[None], axis=0, mode="promise_in_bounds")[0]
