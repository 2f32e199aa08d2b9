"""The waits that given customers would have had."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .._core.domains import counting, non_negative
from .._core.measure import measure
from .._core.parameters import Parametric, Real, parameter, size_bound
from ..queues._methods.paths.servers import MAX_SERVERS, first_come_first_served, idle_servers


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
