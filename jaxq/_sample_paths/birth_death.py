"""A sample path of a birth-death queue, whose rates depend on the number present, event by event."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .runs import Path


def state_dependent_path(key: Array, count: int, births: Array, deaths: Array, servers: Array) -> Path:
    """Simulate `count` arrivals. `births[n]` and `deaths[n]` are the rates with `n` present, from 0 to the capacity.

    Each customer in service is equally likely to be the next to leave.
    """
    capacity, servers = len(births) - 1, jnp.minimum(servers, len(births)).astype(int)

    # Admitted customers are numbered in order, and `serving` holds the numbers of those in service. The clock restarts
    # with each busy period.
    def event(state: tuple[Array, ...], draws: Array) -> tuple[tuple[Array, ...], Any]:
        clock, arrived, admitted, present, serving = state
        birth = jnp.where(arrived < count, births[present] + 1e-100, 0.0)
        total, busy = birth + deaths[present], jnp.minimum(present, servers)
        clock = jnp.where(present > 0, clock - jnp.log1p(-draws[0]) / total, 0.0)
        arrives = (birth > 0) & (draws[1] * total <= birth)
        joins, leaves = arrives & (present < capacity), ~arrives & (present > 0)
        starter = jnp.where(joins & (present < servers), admitted, count)
        starter = jnp.where(leaves & (present > servers), admitted - (present - servers), starter)
        place = jnp.where(leaves, (draws[2] * busy).astype(int), busy)
        leaver = jnp.where(leaves, serving[place], count)
        serving = serving.at[place].set(jnp.where(starter < count, starter, serving[jnp.maximum(busy - 1, 0)]))
        seen = clock, jnp.where(arrives, arrived, count), jnp.where(joins, admitted, count), starter, leaver
        return (clock, arrived + arrives, admitted + joins, present + joins - leaves, serving), seen

    none = jnp.zeros((), int)
    start: tuple[Array, ...] = jnp.zeros(()), none, none, none, jnp.zeros(capacity + 2, int)
    clocks, arrivals, *numbers = lax.scan(event, start, jax.random.uniform(key, (2 * count, 3)))[1]
    came, started, left = (jnp.zeros(count + 1).at[own].set(clocks) for own in numbers)
    own = jnp.full(count, count).at[arrivals].set(numbers[0], mode="drop")
    blocked = own == count
    waits, sojourns = (jnp.where(blocked, 0.0, (later - came)[own]) for later in (started, left))
    return Path(waits, sojourns, blocked=blocked)
