"""A sample path of a queue with priority classes, event by event."""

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
    key: Array, count: int, rates: Array, distributions: tuple[Distribution, ...], preemptive: bool, idle: Array
) -> Path:
    """Simulate `count` customers, whose classes arrive at these `rates`, with the highest priority first.

    `distributions` holds each class's service distribution, or one that all share. `idle` comes from `idle_servers`,
    and has one entry if the queue is `preemptive`.
    """
    arrival_key, class_key, service_key = jax.random.split(key, 3)
    ranks = jnp.arange(len(rates))
    arrivals = jnp.cumsum(jax.random.exponential(arrival_key, (count,))) / jnp.sum(rates)
    classes = choose(class_key, rates, (count,))
    services = jnp.choose(classes, [each._sample(service_key, (count,)) for each in distributions], mode="clip")
    members = classes == ranks[:, None]
    # For each class and each position in the arrival order, the first customer of that class from there on, or `count`
    # if there is none.
    following = lax.cummin(
        jnp.pad(jnp.where(members, jnp.arange(count), count), ((0, 0), (0, 2)), constant_values=count), 1, True
    )
    # The arrival times are stored, since XLA would round a recomputed copy differently. A customer who is served at
    # once would then seem to wait.
    due, needs = stored(jnp.append(arrivals, jnp.inf)), jnp.append(services, 0.0)

    # Each step serves the first customer of the highest class present, until it finishes or is preempted.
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
