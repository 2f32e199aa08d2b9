"""The M/G/1/K queue."""

import jax.numpy as jnp
from jax import Array

from .._core.parameters import fixed_size
from .._numerics.near_zero import unknown_from
from .._sample_paths import heavy_tails
from .._sample_paths.runs import BLOCKING, draw_customers, fcfs_with_blocking, poisson
from ..distributions._moments import first_moments
from ..extend import (
    Distribution,
    Path,
    Real,
    Sizes,
    distribution,
    guarded,
    measure,
    non_negative,
    parameter,
    ratio,
    simulation,
    times,
)
from ._methods.identities.number import NumberInSystem, pmf_and_sf
from ._methods.level_crossing.light_traffic import ORDERS, series_holds, series_wait
from ._methods.level_crossing.number import MAX_LEVEL, level_weights
from .base import FiniteRoom

# Without the series, the mean wait's first and second derivatives keep about seven digits down to these loads.
_LEAST_LOADS = {1: 1e-9, 2: 1e-4}


class MG1K(FiniteRoom, NumberInSystem):
    """The M/G/1/K queue: M/G/1 with room for a limited number of customers.

    An arrival who finds the system full is blocked: it is lost, and does not try again. The queue is therefore stable
    at any utilization. Waits and sojourns are those of the admitted customers. All measures are exact.

    Args:
        arrival_rate: Customers per unit of time (lambda), blocked ones included; at least 0.
        service: The distribution of service times, such as `Deterministic(2.0)` or `from_scv(mean, scv)`.
        capacity: The most customers in the system (K), counting the one in service. It is one plain whole number from 1
            to 30,000, and cannot be an array or be traced. To compare several, use `sweep`.

    Raises:
        ValueError: A concrete parameter is out of range. A traced one gives NaN.
        TypeError: A parameter that must be a distribution is not one, or `capacity` is traced.

    Example:
        >>> import jaxq as jq
        >>> queue = jq.MG1K(arrival_rate=1.0, service=jq.Exponential(1.0), capacity=4)
        >>> print(f"{queue.prob_blocked():.3f}")
        0.200
    """

    arrival_rate: Real = parameter(non_negative)
    service: Distribution = distribution()
    capacity: int = fixed_size("capacity", 1, MAX_LEVEL)

    @measure
    def utilization(self) -> Array:
        return times(self.arrival_rate, self.mean_service())

    @measure
    def prob_blocked(self) -> Array:
        """The probability that an arrival finds the system full, and is lost.

        Returns:
            A probability, over all arrivals.

        Example:
            >>> import jaxq as jq
            >>> queue = jq.MG1K(arrival_rate=1.0, service=jq.Exponential(1.0), capacity=4)
            >>> print(f"{queue.prob_blocked():.3f}")
            0.200
        """
        return self._stationary()[-1]

    @measure
    def prob_wait(self) -> Array:
        """The probability that an admitted customer has to wait.

        Returns:
            A probability, over the customers who are not blocked.

        Example:
            >>> import jaxq as jq
            >>> queue = jq.MG1K(arrival_rate=1.0, service=jq.Exponential(1.0), capacity=4)
            >>> print(f"{queue.prob_wait():.3f}")
            0.750
        """
        admitted = self._weights()[0]
        return jnp.sum(admitted[1:]) / jnp.sum(admitted)

    @measure
    def throughput(self) -> Array:
        return self.arrival_rate * jnp.sum(self._stationary()[:-1])

    @measure
    def mean_in_queue(self) -> Array:
        return jnp.sum(self._stationary()[1:] * jnp.arange(self.capacity))

    @measure
    def mean_in_system(self) -> Array:
        return jnp.sum(self._stationary() * jnp.arange(self.capacity + 1))

    @measure
    def mean_wait(self) -> Array:
        """The mean time from arrival to the start of service, for the admitted customers.

        Returns:
            A time. Blocked customers are left out, so read it together with `prob_blocked`.

        Example:
            >>> import jaxq as jq
            >>> queue = jq.MG1K(arrival_rate=1.0, service=jq.Exponential(1.0), capacity=4)
            >>> print(f"{queue.mean_wait():.3f}")
            1.500
        """
        if self.capacity == 1:
            return jnp.zeros(())
        rate, queued = self.arrival_rate, self.mean_in_queue()
        moments = first_moments(self.service, ORDERS)
        light = series_holds(rate, moments)
        first_term = times(rate, moments[1]) / 2
        wait = guarded(~light & (queued != 0), ratio, queued, self.throughput(), otherwise=first_term)
        for order, load in _LEAST_LOADS.items():
            imprecise = ~light & (self.utilization() < load) & (moments[0] > 0)
            if order == 1:
                imprecise &= (rate > 0) | jnp.isinf(moments[1])  # At a rate of 0, `first_term` has the derivative.
            wait += unknown_from(order, rate, imprecise.astype(float))

        def series(rate: Array, service: Distribution) -> Array:
            return series_wait(rate, first_moments(service, ORDERS), self.capacity)

        return guarded(light, series, rate, self.service, otherwise=wait)

    def _number_distribution(self, n: int) -> tuple[Array, Array]:
        return pmf_and_sf(self._stationary(), n)

    @measure
    def _weights(self) -> tuple[Array, Array]:
        """Weights in proportion to `P(N = k)`: an array for `k < capacity`, and a number for `k = capacity`."""
        # Below the capacity the balance equations are those of M/G/1. The weight of M/G/1's tail gives the mean
        # number blocked during a service.
        return level_weights(self.arrival_rate, self.service, self.capacity - 1)

    @measure
    def _stationary(self) -> Array:
        """`P(N = k)` for `k = 0..capacity`."""

        def normalised(queue: MG1K) -> Array:
            admitted, full = queue._weights()
            return jnp.append(admitted, full) / (jnp.sum(admitted) + full)

        full = jnp.arange(self.capacity + 1) == self.capacity
        return guarded(~jnp.isinf(self.utilization()), normalised, self, otherwise=full.astype(float))

    def mean_service(self) -> Array:
        return self.service._moment(1)

    @simulation(jumps=BLOCKING)
    def _run(self, key: Array, sizes: Sizes) -> Path:
        gaps, services = draw_customers(key, sizes.customers, poisson(self.arrival_rate), self.service)
        return fcfs_with_blocking(gaps, services, sizes, 1, self.capacity)

    def _tails(self, draws: Array) -> dict[str, heavy_tails.Index]:
        # Only a few customers can wait behind a long service, since the rest are blocked.
        own, arriving = heavy_tails.of_distribution(self.service, draws, power=1), self.arrival_rate > 0
        waits = heavy_tails.only_if(arriving & self._may_wait(), own)
        return {"mean_wait": waits, "mean_sojourn": own, "prob_blocked": heavy_tails.only_if(arriving, own)}

    def _may_wait(self) -> bool:
        return self.capacity > 1
