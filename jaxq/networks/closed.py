"""Closed networks with one class of customers."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.domains import Condition, is_readable, whole
from .._core.parameters import size_bound
from .._jax.guards import ratio, without_derivative_in
from ..extend import Domain, Queue, Real, measure, non_negative, parameter
from . import _convolution
from ._fields import check_length, is_all_ones

_SERVERS = Domain("positive, or inf", lambda x: x > 0)
# The limit on the work of one convolution, which is the population times the most servers at a node.
_MOST_WORK = 2**34
_LEAST_WIDTH = 16


class ClosedNetwork(Queue):
    """A closed network: a fixed population of customers who cycle among the nodes, and think between cycles.

    The answers are exact for exponential service, and for any service distribution under processor sharing. Measures
    have one value for each node, except `throughput` and `end_to_end_sojourn`. A wait or a sojourn is the total over
    one cycle, not the time for one visit.

    Args:
        demands: The service demand at each node, at least 0. This is the mean service time that one cycle needs there:
            the number of visits times the mean time per visit.
        population: The number of customers: whole numbers from 0 to 1,000,000, which are not traced. A derivative with
            respect to it is NaN.
        think_time: The mean time that a customer spends between cycles, outside the nodes, at least 0. It must be
            positive if all the demands are 0.
        servers: The number of servers, positive: one number, or one per node. `inf` makes a node a pure delay. A node
            with `n` customers works at the speed `min(n, servers)`, so `servers` need not be whole. At a whole number,
            the derivative is the one for adding servers.

    Raises:
        ValueError: A concrete parameter is out of range, the sizes do not match, or the population times the servers is
            too large to solve. A traced value that is out of range gives NaN.
        TypeError: `population` is traced.

    Example:
        >>> import jaxq as jq
        >>> print(jq.ClosedNetwork([1.0, 1.0], population=3).throughput())
        0.75
        >>> print(f"{jq.ClosedNetwork([4.0], population=20, think_time=10, servers=8).throughput():.9f}")
        1.412918056
    """

    demands: Real = parameter(non_negative, rank=1)
    population: Real = parameter(whole)
    think_time: Real = parameter(non_negative, default=0)
    servers: Real = parameter(_SERVERS, rank=1, shared=True, default=1)
    _steps: int = size_bound("population", 1_000_000)
    # A number above the servers of every node at which a customer can wait.
    _width: int = eqx.field(static=True, default=_LEAST_WIDTH, kw_only=True, repr=False)

    def _is_optional(self, name: str) -> bool:
        return name == "servers"  # None stands for 1.

    def _shortcuts(self) -> dict[str, Any]:
        return {"servers": None} if self.servers is not None and is_all_ones(self.servers) else {}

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
        check_length(self, "servers", self.demands.shape[-1], "node")
        if self._steps * self._width > _MOST_WORK:
            raise ValueError(
                f"ClosedNetwork: with a population above {self._steps // 2:,}, a node's servers must be inf, or a "
                f"number below {_MOST_WORK // self._steps:,} that is not traced."
            )

    def _conditions(self) -> Iterator[Condition]:
        yield Condition(self.demands.sum(-1) + self.think_time > 0, "demands and think_time must not all be 0.")

    @measure
    def throughput(self) -> Array:
        """The rate of completed cycles.

        Returns:
            Cycles per unit of time, as one number for the whole network.

        Example:
            >>> import jaxq as jq
            >>> network = jq.ClosedNetwork([1.0, 1.0], population=3)
            >>> print(network.throughput())
            0.75
        """
        return self.population / (self.think_time + self.end_to_end_sojourn())

    @measure
    def utilization(self) -> Array:
        """The fraction of time that a server is busy, at each node.

        Returns:
            One value per node, from 0 to 1. It is 0 at a node with infinitely many servers.

        Example:
            >>> import jaxq as jq
            >>> network = jq.ClosedNetwork([1.0, 1.0], population=3)
            >>> print(network.utilization().round(2))
            [0.75 0.75]
        """
        return ratio(self.throughput() * self.demands, self._servers())

    @measure
    def mean_wait(self) -> Array:
        """The mean time that one cycle spends waiting at each node, over all of its visits.

        Returns:
            One time per node, which is the sojourn there minus the demand.

        Example:
            >>> import jaxq as jq
            >>> network = jq.ClosedNetwork([1.0, 1.0], population=3)
            >>> print(network.mean_wait().round(2))
            [1. 1.]
        """
        if self.servers is None:
            waits = self._single_server_mva()
        else:
            sizes = self._steps, self._width
            waits = _convolution.waits(self.demands, self._servers(), self.population, self.think_time, *sizes)
        return without_derivative_in(self.population, waits)

    def _single_server_mva(self) -> Array:
        """The waits by mean value analysis. With several servers it would subtract, and lose every digit."""

        # By the arrival theorem, an arrival sees the network as it would be with one customer fewer.
        def add_customer(seen: Array, count: Array) -> tuple[Array, None]:
            sojourns = self.demands * (1 + seen)
            numbers = count * sojourns / (self.think_time + jnp.sum(sojourns))
            return jnp.where(count < self.population, numbers, seen), None

        return self.demands * lax.scan(add_customer, jnp.zeros_like(self.demands), jnp.arange(1.0, self._steps))[0]

    @measure
    def end_to_end_sojourn(self) -> Array:
        """The mean response time: the length of a cycle, without the think time.

        Returns:
            One time for the whole network.

        Example:
            >>> import jaxq as jq
            >>> network = jq.ClosedNetwork([1.0, 1.0], population=3)
            >>> print(network.end_to_end_sojourn().round(2))
            4.0
        """
        return jnp.sum(self.mean_sojourn())

    def _servers(self) -> Array:
        return jnp.broadcast_to(1.0 if self.servers is None else self.servers, self.demands.shape)

    def entry_rate(self) -> Array:
        return self.throughput()

    def mean_service(self) -> Array:
        return self.demands
