"""M/G/1 with processor sharing."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .._numerics.near_zero import power
from .._sample_paths import heavy_tails
from .._sample_paths.processor_sharing import shared_sojourns
from .._sample_paths.runs import draw_customers, poisson
from ..extend import (
    Distribution,
    Path,
    Real,
    Sizes,
    distribution,
    find_root,
    guarded,
    measure,
    non_negative,
    parameter,
    simulation,
    times,
)
from ._methods.identities.number import NumberInSystem
from ._methods.identities.single_server import PoissonServer


class ProcessorSharing(PoissonServer, NumberInSystem):
    """The M/G/1 processor-sharing queue: one server that divides its speed equally among all customers present.

    Service starts at once, so in a stable queue `mean_wait` is 0. Read `mean_sojourn` for the delay. The queue is
    stable if `arrival_rate` times the mean of `service` is below 1, and the measures then depend on that distribution
    only through its mean. All are exact.

    Args:
        arrival_rate: Customers per unit of time (lambda), at least 0. It is a rate: 1 over the mean interarrival time.
        service: The distribution of the time that a customer would need with the server to itself.

    Raises:
        ValueError: A concrete parameter is out of range. A traced one gives NaN.
        TypeError: A parameter that must be a distribution is something else, such as a number.

    Example:
        >>> import jaxq as jq
        >>> queue = jq.ProcessorSharing(arrival_rate=0.5, service=jq.LogNormal(-2.0, 2.0))
        >>> print(f"{queue.mean_sojourn():.1f}")
        2.0
    """

    arrival_rate: Real = parameter(non_negative)
    service: Distribution = distribution()

    @measure
    def utilization(self) -> Array:
        return times(self.arrival_rate, self.service._moment(1))

    @measure
    def mean_wait(self) -> Array:
        """The mean time before service starts. Nobody waits here, so use `mean_sojourn` for the delay.

        Returns:
            0, or `inf` if the queue is unstable.

        Example:
            >>> import jaxq as jq
            >>> queue = jq.ProcessorSharing(arrival_rate=0.5, service=jq.Exponential(1.0))
            >>> print(f"{queue.mean_wait():.1f}")
            0.0
        """
        return jnp.where(self._is_stable(), 0.0, jnp.inf)

    @measure
    def prob_wait(self) -> Array:
        """The probability that service does not start at once.

        Returns:
            0, or 1 if the queue is unstable.

        Example:
            >>> import jaxq as jq
            >>> queue = jq.ProcessorSharing(arrival_rate=0.5, service=jq.Exponential(1.0))
            >>> print(f"{queue.prob_wait():.1f}")
            0.0
        """
        return jnp.where(self._is_stable(), 0.0, 1.0)

    @measure(x=non_negative)
    def mean_sojourn_given(self, x: ArrayLike) -> Array:
        """The mean sojourn of a customer whose service requirement is `x`.

        Args:
            x: The time that the customer would need with the server to itself; finite and at least 0.

        Returns:
            A time: `x / (1 - utilization)`, or `inf` if the queue is unstable.

        Example:
            >>> import jaxq as jq
            >>> queue = jq.ProcessorSharing(arrival_rate=0.5, service=jq.Exponential(1.0))
            >>> print(f"{queue.mean_sojourn_given(3.0):.1f}")
            6.0
        """
        return self._stretched(jnp.asarray(x))

    def _number_distribution(self, n: int) -> tuple[Array, Array]:
        pmf = jnp.where(self._is_stable(), self._slack(), 0.0) * self._at_least(jnp.arange(n + 1.0))
        return pmf, self._at_least(jnp.arange(1.0, n + 2))

    @measure
    def throughput(self) -> Array:
        """The long-run rate at which customers complete service.

        In a stable queue it is the arrival rate. Under overload it can fall as the load rises, because part of the
        server's work goes to customers who never finish.

        Returns:
            Customers per unit of time.

        Example:
            >>> import jaxq as jq
            >>> queue = jq.ProcessorSharing(arrival_rate=0.5, service=jq.Exponential(1.0))
            >>> print(f"{queue.throughput():.1f}")
            0.5
        """
        return guarded(self._is_overloaded(), _overloaded_throughput, self, otherwise=self.arrival_rate)

    def _is_overloaded(self) -> Array:
        """Whether the number present grows, at a rate that is not lost in rounding."""
        rate = self.arrival_rate
        return (self._load() > 1) & (rate * self.service._transforms(1e-17 * rate).first > 1)

    def _at_least(self, counts: Array) -> Array:
        return power(jnp.where(self._is_stable(), self.utilization(), 1.0), 1.0, counts)

    def _stretched(self, time: Array) -> Array:
        return guarded(self._is_stable() & (time < jnp.inf), jnp.divide, time, self._slack())

    def mean_service(self) -> Array:
        """The mean time in service at the shared speed, which is the whole sojourn.

        Returns:
            A time: `service.mean / (1 - utilization)`, or `inf` if the queue is unstable.

        Example:
            >>> import jaxq as jq
            >>> queue = jq.ProcessorSharing(arrival_rate=0.5, service=jq.Exponential(1.0))
            >>> print(f"{queue.mean_service():.1f}")
            2.0
        """
        return self._stretched(self.service._moment(1))

    @simulation(jumps=None)
    def _run(self, key: Array, sizes: Sizes) -> Path:
        sojourns = shared_sojourns(*draw_customers(key, sizes.customers, poisson(self.arrival_rate), self.service))
        return Path(jnp.zeros_like(sojourns), sojourns)

    def _tails(self, draws: Array) -> dict[str, heavy_tails.Index]:
        return {"mean_sojourn": heavy_tails.of_distribution(self.service, draws, power=1)}

    def _may_wait(self) -> bool:
        return False


def _overloaded_throughput(queue: ProcessorSharing) -> Array:
    """Jean-Marie and Robert (1994): the number present grows at the rate `g > 0` with `g = rate (1 - F(g))`."""
    rate = jnp.where(queue._is_overloaded(), queue.arrival_rate, jnp.nan)
    growth = find_root(lambda g: 1 / queue.service._transforms(g).first - rate, rate / 2, 0.0, 2 * rate).or_nan
    return rate * queue.service._transforms(growth).value
