"""Each customer's times in a network, which quantiles need. The event loops keep only counts.

So a run is made again, with a log of its events. Each event is then matched to the earlier one that brought the same
customer to the station.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._jax.internals.kernels import as_one_kernel

State = TypeVar("State")


class Visits(NamedTuple):
    """The visit that each event of a run ended."""

    node: Array  # Counted over all classes. It is negative if the event brought a customer in, and so ended no visit.
    previous: Array  # The event at which the visit began, or -1 if that was before the run.
    end: Array
    wait: Array
    leaves: Array  # Whether it was the last of its customer's path.


def logged(step: Callable[[State], tuple[State, Any]], start: State, events: int) -> Any:
    """As `lax.scan`, for a `step` that reports a tuple of single numbers."""
    kinds = jax.eval_shape(step, start)[1]

    def advance(event: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
        state, entry = step(carry[0])
        row = jnp.stack([part.astype(float).reshape(()) for part in entry])
        return state, lax.dynamic_update_slice(carry[1], row, (event * len(kinds),))

    log = as_one_kernel(
        lambda: lax.fori_loop(0, events, advance, (start, jnp.zeros(events * len(kinds) + 1)))[1], is_long=True
    )
    return [log[place : -1 : len(kinds)].astype(kind.dtype) for place, kind in enumerate(kinds)]


def by_station(stations: Array, ordinals: Array, count: int) -> tuple[Array, Array]:
    """The events sorted by station, given each one's place at its own, and where each station's begin.

    An event whose station is `count` or more is left out.
    """
    sizes = jnp.bincount(stations, length=count)
    firsts, events = jnp.cumsum(sizes) - sizes, jnp.arange(len(stations))
    places = jnp.where(stations < count, firsts[stations] + ordinals, len(stations))
    return jnp.zeros_like(events).at[places].set(events, mode="drop"), firsts


def entries(visits: Visits) -> Array:
    """For each event, the one that brought its customer in, or -1. Each pass doubles the length of path covered."""
    events = jnp.arange(len(visits.node))

    def further(state: tuple[Array, Array]) -> tuple[Array, Array]:
        earlier = jnp.where(state[0] < 0, -1, state[0][state[0]])
        return earlier, jnp.any(earlier != state[0])

    first = jnp.where(visits.node < 0, events, jnp.minimum(visits.previous, events))
    return lax.while_loop(lambda state: state[1], further, (first, jnp.array(True)))[0]
