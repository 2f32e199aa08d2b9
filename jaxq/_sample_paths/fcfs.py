"""First come, first served at several servers: Kiefer and Wolfowitz's recursion on the work at each."""

import jax.numpy as jnp
from jax import Array, lax

# Each customer costs time in proportion to the number of servers.
MAX_SERVERS = 100_000


def idle_servers(servers: Array | int, slots: int) -> Array:
    """The work at each server, in rising order. Slots beyond `servers` are never free."""
    return jnp.where(jnp.arange(slots) < servers, 0.0, jnp.inf)


def assign(work: Array, service: Array) -> Array:
    """Kiefer and Wolfowitz's step: the least busy server takes `service`, and the work is sorted again."""
    taken = work[0] + service
    if len(work) == 1:
        return taken[None]
    kept, following = jnp.where(work > taken, work, taken), jnp.append(work[1:], jnp.inf)
    return jnp.where(following < kept, following, kept)


def advance(work: Array, time: Array) -> Array:
    return jnp.where(work > time, work - time, 0.0)


def first_come_first_served(gaps: Array, services: Array, work: Array) -> Array:
    def serve(work: Array, customer: tuple[Array, Array]) -> tuple[Array, Array]:
        gap, service = customer
        return advance(assign(work, service), gap), work[0]

    return lax.scan(serve, work, (gaps, services))[1]
