"""The waits that given customers would have had."""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from .._core.domains import counting, non_negative
from .._core.measure import measure
from .._core.parameters import Parametric, Real, parameter, size_bound

# Each customer costs time in proportion to the number of servers.
MAX_SERVERS = 100_000


def replay(interarrivals: ArrayLike, services: ArrayLike, servers: ArrayLike = 1) -> Array:
    """Each customer's wait at `servers` first-come, first-served servers that start empty.

    `interarrivals[i]` separates customers `i` and `i + 1`, so it is one shorter than `services`; if it is as
    long, its last entry is not needed. Leading axes broadcast. The waits are differentiable in both; `servers`
    holds whole numbers that are not traced.

    >>> print(replay([1.0, 1.0], [3.0, 0.5, 1.0], servers=[1, 2]))
    [[0.  2.  1.5]
     [0.  0.  0. ]]
    """
    return Trace(interarrivals, services, servers).waits()


class Trace(Parametric):
    interarrivals: Real = parameter(non_negative, rank=1, observations=True)
    services: Real = parameter(non_negative, rank=1, observations=True)
    servers: Real = parameter(counting)
    _slots: int = size_bound("servers", MAX_SERVERS, least=1)

    def _check_sizes(self) -> None:
        gaps, customers = self.interarrivals.shape[-1], self.services.shape[-1]
        if customers - gaps not in (0, 1):
            raise ValueError(
                f"interarrivals must be one shorter than services, or as long, but they have {gaps} and "
                f"{customers} entries."
            )

    @measure
    def waits(self) -> Array:
        gaps = jnp.append(self.interarrivals, 0.0)[: len(self.services)]
        return first_come_first_served(gaps, self.services, idle_servers(self.servers, self._slots))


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
    serve = lambda work, customer: (advance(assign(work, customer[1]), customer[0]), work[0])
    return lax.scan(serve, work, (gaps, services))[1]
