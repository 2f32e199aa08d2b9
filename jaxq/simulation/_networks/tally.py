"""The statistics that a network's run collects, and its event loop. Replications lie along the last axis."""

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

# A loop is compiled as one kernel only if its state has at most this many numbers, without and with its derivatives.
MOST_IN_A_KERNEL, _MOST_DERIVATIVES = 4095, 2**15
# XLA vectorises a reduction across the replications only if it has at most this many rows. A longer one is split into
# parts, and this many parts still compile quickly.
_MOST_ROWS, _MOST_PARTS = 8, 32


class Tally(NamedTuple):
    """The elapsed time and, by node, the total times waiting and in service and the visits completed and delayed."""

    time: Array
    waiting: Array
    serving: Array
    completed: Array
    delayed: Array


class Length(NamedTuple):
    """The number of events in a run's warm-up, and in each half of the rest."""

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
    """An event loop. `run(changes)` adds `changes` to the named parameters. Its largest array has `size` numbers."""

    run: Callable[[dict[str, Array]], Tally]
    size: int


def with_derivatives(prepare: Callable[[Any, Collection[str]], Loop], fixed: Any, varied: dict[str, Array]) -> Tally:
    """Run the loop `prepare(fixed, names)`, and give its tally derivatives with respect to the `varied` parameters.

    `names` are those of the `varied` parameters that the loop must be able to change. The derivatives are always found
    in forward mode, since reverse mode would store every event. A sample path is linear between the kinks at which two
    events change order, so its second derivatives carry no information, and are NaN.
    """
    loop = prepare(lax.stop_gradient(fixed), ())
    values, shape = jax.tree.flatten(_fused(lambda: loop.run({}), loop.size, 1))
    leaves, tree = jax.tree.flatten((varied, lax.stop_gradient(fixed)))

    def rule(values: list[Array], leaves: list[Array], tangents: list[Any]) -> list[Any]:
        varied, fixed = jax.tree.unflatten(tree, leaves)
        moving = {name: change for name, change in zip(sorted(varied), tangents, strict=False) if change is not None}
        loop, zeros = prepare(lax.stop_gradient(fixed), moving), {name: np.zeros(len(varied[name])) for name in moving}
        derivatives = _fused(lambda: jax.jacfwd(loop.run)(zeros), loop.size, sum(map(len, zeros.values())))
        return [
            sum(without_derivative_in_any(varied, part[name]) @ change for name, change in moving.items())
            for part in derivatives
        ]

    return jax.tree.unflatten(shape, with_rule(values, rule, leaves))


def _fused(run: Callable[[], Any], size: int, directions: int) -> Any:
    """`run()`, compiled as one kernel if it is small enough. It carries derivatives in this many `directions`."""
    if size > MOST_IN_A_KERNEL or size * directions > _MOST_DERIVATIVES:
        return run()
    unravel = []

    def flat() -> Array:
        found, restore = ravel_pytree(run())
        unravel.append(restore)
        return found

    found = as_one_kernel(flat)
    return unravel[0](found)


def soonest(times: Array) -> tuple[Array, Array]:
    """The minimum of `times` along the first axis, and its index. In a tie the last index is taken."""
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
