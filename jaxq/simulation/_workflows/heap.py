"""A binary heap of pending events, and the scalar reads and writes that an event loop is made of.

XLA copies a whole array if a value that was read from it is used after a write to it. So each pass of a loop first makes
the writes that the previous pass decided on, and only then reads.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax


def read(values: Array, place: Any) -> Array:
    return lax.dynamic_index_in_dim(values, place, keepdims=False, allow_negative_indices=False)


def written(values: Array, place: Any, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(values, value, place, 0, allow_negative_indices=False)


class Event(NamedTuple):
    """A time, and a whole number that says what happens and breaks ties. A heap is an `Event` of two arrays.

    Its root is at place 1. Place 0 takes the writes that are not wanted.
    """

    time: Array
    token: Array

    def precedes(self, other: "Event") -> Array:
        return (self.time < other.time) | ((self.time == other.time) & (self.token < other.token))

    def at(self, place: Any) -> "Event":
        return Event(read(self.time, place), read(self.token, place))


def either(condition: Array, first: Any, second: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)


def sifted_down(heap: Event, size: Array, event: Event, applies: Array) -> Event:
    """The heap with `event` in place of its root, if that `applies`."""

    def first_child(heap: Event, hole: Array) -> tuple[Array, Array]:
        left = 2 * hole
        child = left + ((left < size) & heap.at(left + 1).precedes(heap.at(left)))
        return child, (left <= size) & heap.at(child).precedes(event)

    return _sifted(heap, jnp.ones_like(size), event, applies, first_child)


def sifted_up(heap: Event, size: Array, event: Event, applies: Array) -> Event:
    """The heap with `event` added as its entry number `size`, if that `applies`."""

    def parent(heap: Event, hole: Array) -> tuple[Array, Array]:
        return hole >> 1, (hole > 1) & event.precedes(heap.at(hole >> 1))

    return _sifted(heap, size, event, applies, parent)


def _sifted(
    heap: Event, start: Array, event: Event, applies: Array, neighbour: Callable[[Event, Array], tuple[Array, Array]]
) -> Event:
    """Move a hole from `start` for as long as its `neighbour` should fill it, and then put `event` there."""

    def filler(heap: Event, hole: Array) -> tuple[Event, Array]:
        place, moves = neighbour(heap, hole)
        return either(moves, heap.at(place), event), jnp.where(moves, place, 0)

    def fill(state: tuple[Event, Array, Event, Array]) -> tuple[Event, Array, Event, Array]:
        heap, hole, value, next_hole = state
        heap = Event(written(heap.time, hole, value.time), written(heap.token, hole, value.token))
        return heap, next_hole, *filler(heap, next_hole)

    return lax.while_loop(lambda state: state[1] > 0, fill, (heap, jnp.where(applies, start, 0), *filler(heap, start)))[
        0
    ]
