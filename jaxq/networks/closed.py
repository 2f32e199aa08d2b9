"""Closed networks with one class of customers."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.domains import Condition, is_readable, whole
from .._core.fields import row_for_each
from .._core.parameters import size_bound
from .._jax.guards import ratio, without_derivative_in
from ..extend import Domain, Queue, Real, measure, non_negative, parameter
from . import _convolution

_SERVERS = Domain("positive, or inf", lambda x: x > 0)
# The population times the most servers at a node, which is the work of one convolution.
_MOST_WORK = 2**34
_LEAST_WIDTH = 16


class ClosedNetwork(Queue):
    """`population` customers who circulate among nodes, thinking between cycles.

    `demands[i]` is the mean service time that one cycle needs at node `i`: visits times the time a visit. Waits
    and sojourns are totals over a cycle. The answers are exact for exponential service, and for any service
    under processor sharing. `population` holds whole numbers, up to 1,000,000, that are not traced.
    A derivative with respect to it is NaN.

    `servers` is one number, or one a node; `inf` is a plain delay. A node with `n` present works at the speed
    `min(n, servers)`, so `servers` need not be whole. At a whole number, the derivative is that of adding more.

    >>> print(ClosedNetwork([1.0, 1.0], population=3).throughput())
    0.75
    >>> print(f"{ClosedNetwork([4.0], population=20, think_time=10, servers=8).throughput():.9f}")
    1.412918056
    """

    demands: Real = parameter(non_negative, rank=1)
    population: Real = parameter(whole)
    think_time: Real = parameter(non_negative, default=0)
    servers: Real = parameter(_SERVERS, rank=1, shared=True, default=1)
    _steps: int = size_bound("population", 1_000_000)
    # More than the servers of any node at which a customer can wait.
    _width: int = eqx.field(static=True, default=_LEAST_WIDTH, kw_only=True, repr=False)

    def _is_optional(self, name: str) -> bool:
        return name == "servers"  # None stands for 1.

    def _shortcuts(self) -> dict[str, Any]:
        servers = self.servers
        is_one = servers is not None and is_readable(servers) and servers.ndim == 1 and np.all(np.asarray(servers) == 1)
        return {"servers": None} if is_one else {}

    def _bound_sizes(self, is_new: bool) -> None:
        super()._bound_sizes(is_new)
        if self.servers is None:
            return
        if is_readable(self.servers):
            servers = np.asarray(self.servers)
            most = int(np.max(servers, where=servers < self._steps, initial=1))
            object.__setattr__(self, "_width", max(_LEAST_WIDTH, 2 ** most.bit_length()))
        elif is_new:
            object.__setattr__(self, "_width", self._steps)

    def _check_sizes(self) -> None:
        nodes = self.demands.shape[-1]
        if self.servers is not None and (size := self.servers.shape[-1]) not in (1, nodes):
            raise ValueError(
                f"ClosedNetwork: servers must be one number or one a node ({nodes}), but has {size}. "
                + row_for_each("servers")
            )
        if self._steps * self._width > _MOST_WORK:
            raise ValueError(
                f"ClosedNetwork: with a population above {self._steps // 2:,}, a node's servers must be inf, or a "
                f"number below {_MOST_WORK // self._steps:,} that is not traced."
            )

    def _conditions(self) -> Iterator[Condition]:
        yield Condition(self.demands.sum(-1) + self.think_time > 0, "demands and think_time must not all be 0.")

    @measure
    def throughput(self) -> Array:
        """The rate of completed cycles: one number for the network."""
        return self.population / (self.think_time + self.end_to_end_sojourn())

    @measure
    def utilization(self) -> Array:
        """The share of time that a server is busy, at each node."""
        return ratio(self.throughput() * self.demands, self._servers())

    @measure
    def mean_wait(self) -> Array:
        """The time that a cycle spends waiting at each node."""
        if self.servers is None:
            waits = self._by_mean_values()
        else:
            sizes = self._steps, self._width
            waits = _convolution.waits(self.demands, self._servers(), self.population, self.think_time, *sizes)
        return without_derivative_in(self.population, waits)

    def _by_mean_values(self) -> Array:
        """For single servers only: with more, this recursion would subtract, and lose every digit."""

        # An arrival sees the network as it would be with one customer fewer.
        def add_customer(seen: Array, count: Array) -> tuple[Array, None]:
            sojourns = self.demands * (1 + seen)
            return jnp.where(
                count < self.population, count * sojourns / (self.think_time + jnp.sum(sojourns)), seen
            ), None

        return self.demands * lax.scan(add_customer, jnp.zeros_like(self.demands), jnp.arange(1.0, self._steps))[0]

    @measure
    def end_to_end_sojourn(self) -> Array:
        """The response time: the mean length of a cycle, less the think time."""
        return jnp.sum(self.mean_sojourn())

    def _servers(self) -> Array:
        return jnp.broadcast_to(1.0 if self.servers is None else self.servers, self.demands.shape)

    def entry_rate(self) -> Array:
        return self.throughput()

    def mean_service(self) -> Array:
        return self.demands
