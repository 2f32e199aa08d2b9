"""Closed networks, by mean value analysis."""

from collections.abc import Iterator

import jax.numpy as jnp
from jax import Array, lax

from .._core.domains import Condition
from .._core.guards import without_derivative_in
from .._core.parameters import size_bound
from ..extend import Domain, Queue, Real, measure, non_negative, parameter

_HEADCOUNT = Domain("a whole number, at least 0", lambda x: (x >= 0) & (x < jnp.inf) & (x // 1 == x))


class ClosedNetwork(Queue):
    """`population` customers who circulate among single-server nodes, thinking between cycles.

    `demands[i]` is the mean service time that one cycle needs at node `i`: visits times the time a visit. Waits
    and sojourns are totals over a cycle. The answers are exact for exponential service, and for any service
    under processor sharing. `population` holds whole numbers, up to 1,000,000, that are not traced.
    A derivative with respect to it is NaN.

    >>> print(ClosedNetwork([1.0, 1.0], population=3).throughput())
    0.75
    """

    demands: Real = parameter(non_negative, rank=1)
    population: Real = parameter(_HEADCOUNT)
    think_time: Real = parameter(non_negative, default=0)
    _steps: int = size_bound("population", 1_000_000)

    def _conditions(self) -> Iterator[Condition]:
        yield Condition(self.demands.sum(-1) + self.think_time > 0, "demands and think_time must not all be 0.")

    @measure
    def throughput(self) -> Array:
        """The rate of completed cycles: one number for the network."""
        return self.population / (self.think_time + self.end_to_end_sojourn())

    @measure
    def utilization(self) -> Array:
        """The share of time that each node is busy."""
        return self.throughput() * self.demands

    @measure
    def mean_wait(self) -> Array:
        """The time that a cycle spends waiting at each node."""

        # An arrival sees the network as it would be with one customer fewer.
        def add_customer(seen: Array, count: Array) -> tuple[Array, None]:
            sojourns = self.demands * (1 + seen)
            return jnp.where(
                count < self.population, count * sojourns / (self.think_time + jnp.sum(sojourns)), seen
            ), None

        seen = lax.scan(add_customer, jnp.zeros_like(self.demands), jnp.arange(1.0, self._steps))[0]
        return without_derivative_in(self.population, self.demands * seen)

    @measure
    def end_to_end_sojourn(self) -> Array:
        """The response time: the mean length of a cycle, less the think time."""
        return jnp.sum(self.mean_sojourn())

    def entry_rate(self) -> Array:
        return self.throughput()

    def mean_service(self) -> Array:
        return self.demands
