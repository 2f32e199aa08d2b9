"""First come, first served at several servers: the Kiefer-Wolfowitz recursion on each server's remaining work."""

import jax.numpy as jnp
from jax import Array, lax

# The time to simulate a customer is proportional to the number of servers.
MAX_SERVERS = 100_000


def idle_servers(servers: Array | int, slots: int) -> Array:
    """The remaining work at each server of an empty queue. Slots beyond `servers` hold inf, so they are never free."""
    return jnp.where(jnp.arange(slots) < servers, 0.0, jnp.inf)


def assign(work: Array, service: Array) -> Array:
    """The Kiefer-Wolfowitz step: the server with the least work takes `service`. `work` stays in ascending order."""
    taken = work[0] + service
    if len(work) == 1:
        return taken[None]
    kept, following = jnp.where(work > taken, work, taken), jnp.append(work[1:], jnp.inf)
    return jnp.where(following < kept, following, kept)


def advance(work: Array, time: Array) -> Array:
    return jnp.where(work > time, work - time, 0.0)


def first_come_first_served(interarrivals: Array, services: Array, work: Array) -> Array:
    """Each customer's wait, starting from `work`. `interarrivals[i]` is the time from customer `i` to the next."""

    def serve(work: Array, customer: tuple[Array, Array]) -> tuple[Array, Array]:
        interarrival, service = customer
        return advance(assign(work, service), interarrival), work[0]

    return lax.scan(serve, work, (interarrivals, services))[1]
