"""One generated run of a queue with priority classes, event by event."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._jax.elementary import stored
from ..distributions._weights import choose
from ..distributions.base import Distribution
from .fcfs import assign
from .runs import Path

OVERTAKING = "one customer overtakes another"


def priority_path(
    key: Array, count: int, rates: Array, laws: tuple[Distribution, ...], preemptive: bool, idle: Array
) -> Path:
    """`idle` is from `idle_servers`, and has one entry if `preemptive`. One law may stand for all."""
    gap_key, class_key, service_key = jax.random.split(key, 3)
    ranks = jnp.arange(len(rates))
    arrivals = jnp.cumsum(jax.random.exponential(gap_key, (count,))) / jnp.sum(rates)
    classes = choose(class_key, rates, (count,))
    services = jnp.choose(classes, [law._sample(service_key, (count,)) for law in laws], mode="clip")
    members = classes == ranks[:, None]
    # For each class and place, the first of its customers from there on; `count` if there is none.
    following = lax.cummin(
        jnp.pad(jnp.where(members, jnp.arange(count), count), ((0, 0), (0, 2)), constant_values=count), 1, True
    )
    # Stored, since XLA would round a second copy differently, and a customer served at once would seem to wait.
    due, needs = stored(jnp.append(arrivals, jnp.inf)), jnp.append(services, 0.0)

    # Each step serves the highest class present until its customer is done or, if preemptive, is interrupted.
    def serve(state: tuple[Array, Array, Array], _: None) -> tuple[Any, tuple[Array, Array, Array]]:
        free, heads, received = state
        now = jnp.maximum(free[0], jnp.min(due[heads]))
        rank = jnp.argmax(due[heads] <= now)
        customer = heads[rank]
        finish = now + needs[customer] - received[rank]
        interruption = jnp.min(jnp.where((ranks < rank) & preemptive, due[heads], jnp.inf))
        done, end = finish <= interruption, jnp.minimum(finish, interruption)
        heads = heads.at[rank].set(jnp.where(done, following[rank, customer + 1], customer))
        received = received.at[rank].set(jnp.where(done, 0.0, received[rank] + end - now))
        free = assign(free.at[0].set(end), jnp.zeros(()))
        return (free, heads, received), (customer, now - due[customer], end - due[customer])

    start = idle, following[:, 0], jnp.zeros(len(ranks))
    steps = 2 * count if preemptive else count  # Each arrival interrupts at most one service.
    customers, starts, ends = lax.scan(serve, start, length=steps)[1]
    first = jnp.full(count, jnp.inf).at[customers].min(starts, mode="drop")
    last = jnp.zeros(count).at[customers].max(ends, mode="drop")
    return Path(first, last, members & (rates > 0)[:, None])
