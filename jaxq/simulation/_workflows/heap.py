"""A binary heap of pending events."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..entries import read, written


class Event(NamedTuple):
    """A time, and a whole number that says what happens and breaks ties. A heap is an `Event` of two arrays.

    Its root is at place 1. Place 0 takes the writes that are not wanted.
    """

    bits: Array  # Those of its time. They have the same order, and are quicker to compare.
    token: Array

    @staticmethod
    def of(time: Array, token: Array) -> "Event":
        return Event(lax.bitcast_convert_type(time, jnp.int64), token)

    @property
    def time(self) -> Array:
        return lax.bitcast_convert_type(self.bits, jnp.float64)

    def precedes(self, other: "Event") -> Array:
        return self.bits < other.bits + (self.token < other.token)

    def at(self, place: Any) -> "Event":
        return Event(read(self.bits, place), read(self.token, place))

    def with_entry(self, place: Array, event: "Event") -> "Event":
        return Event(written(self.bits, place, event.bits), written(self.token, place, event.token))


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

    def move(state: tuple[Any, ...]) -> tuple[Any, ...]:
        heap, hole, value, source, _ = state
        heap = heap.with_entry(hole, value)
        place, moves = neighbour(heap, source)
        return heap, source, heap.at(place), place, moves

    none = jnp.zeros_like(start)
    heap, hole, *_ = lax.while_loop(
        lambda state: state[-1], move, (heap, none, event, jnp.where(applies, start, 0), applies)
    )
    return heap.with_entry(hole, event)
