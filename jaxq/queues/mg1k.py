"""The M/G/1/K queue."""

import jax.numpy as jnp
from jax import Array

from .._core.parameters import fixed_size
from .._numerics.near_zero import unknown_from
from .._numerics.recursions import sums_beyond
from .._sample_paths import heavy_tails
from .._sample_paths.runs import BLOCKING, draw_customers, poisson, serve_with_room
from ..distributions._moments import first_moments
from ..extend import (
    Distribution,
    Path,
    Queue,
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
from ._methods.level_crossing.light_traffic import ORDERS, series_holds, series_wait
from ._methods.level_crossing.number import MAX_LEVEL, level, level_weights

# Without the series, the mean wait's first and second derivatives keep about seven digits down to these loads.
_LEAST_LOADS = {1: 1e-9, 2: 1e-4}


class MG1K(Queue):
    """M/G/1 with room for `capacity` customers, the one in service included. It is stable at any utilization.

    An arrival who finds it full is lost. Waits and sojourns are those of the customers who get in.

    >>> from jaxq import Exponential
    >>> print(f"{MG1K(1.0, Exponential(1.0), capacity=4).prob_blocked():.3f}")
    0.200
    """

    arrival_rate: Real = parameter(non_negative)
    service: Distribution = distribution()
    capacity: int = fixed_size("capacity", 1, MAX_LEVEL)

    @measure
    def utilization(self) -> Array:
        """The offered load, lost customers included. It may exceed 1."""
        return times(self.arrival_rate, self.mean_service())

    @measure
    def prob_blocked(self) -> Array:
        """The chance that an arrival finds the system full."""
        return self._law()[-1]

    @measure
    def prob_wait(self) -> Array:
        """The chance that a customer who gets in has to wait."""
        admitted = self._weights()[0]
        return jnp.sum(admitted[1:]) / jnp.sum(admitted)

    @measure
    def throughput(self) -> Array:
        """The rate of customers who get in."""
        return self.arrival_rate * jnp.sum(self._law()[:-1])

    @measure
    def mean_in_queue(self) -> Array:
        """The mean number waiting, averaged over time."""
        return jnp.sum(self._law()[1:] * jnp.arange(self.capacity))

    @measure
    def mean_in_system(self) -> Array:
        """The mean number waiting or in service, averaged over time."""
        return jnp.sum(self._law() * jnp.arange(self.capacity + 1))

    @measure
    def mean_wait(self) -> Array:
        """The mean wait of the customers who get in."""
        if self.capacity == 1:
            return jnp.zeros(())
        rate, queued = self.arrival_rate, self.mean_in_queue()
        moments = first_moments(self.service, ORDERS)
        light = series_holds(rate, moments)
        first_term = times(rate, moments[1]) / 2
        wait = guarded(~light & (queued != 0), ratio, queued, self.throughput(), otherwise=first_term)
        for order, load in _LEAST_LOADS.items():
            lost = ~light & (self.utilization() < load) & (moments[0] > 0)
            if order == 1:
                lost &= (rate > 0) | jnp.isinf(moments[1])  # At 0 the first term has the slope.
            wait += unknown_from(order, rate, lost.astype(float))

        def series(rate: Array, law: Distribution) -> Array:
            return series_wait(rate, first_moments(law, ORDERS), self.capacity)

        return guarded(light, series, rate, self.service, otherwise=wait)

    @measure(n=level)
    def number_pmf(self, n: int) -> Array:
        """`P(N = k)` for `k = 0..n`, where `N` is the number in the system."""
        return jnp.pad(self._law(), (0, n))[: n + 1]

    @measure(n=level)
    def number_sf(self, n: int) -> Array:
        """`P(N > k)` for `k = 0..n`."""
        return jnp.pad(sums_beyond(self._law()), (0, n))[: n + 1]

    @measure
    def _weights(self) -> tuple[Array, Array]:
        """Weights in proportion to `P(N = k)` for `k < capacity`, which those who get in find; and for `capacity`."""
        # Below the limit the balance is M/G/1's, and the mean number lost in a service is its tail's weight.
        return level_weights(self.arrival_rate, self.service, self.capacity - 1)

    @measure
    def _law(self) -> Array:
        def law(queue: MG1K) -> Array:
            admitted, full = queue._weights()
            return jnp.append(admitted, full) / (jnp.sum(admitted) + full)

        full = jnp.arange(self.capacity + 1) == self.capacity
        return guarded(~jnp.isinf(self.utilization()), law, self, otherwise=full.astype(float))

    def _is_stable(self) -> Array:
        return jnp.array(True)

    def entry_rate(self) -> Array:
        return self.throughput()

    def mean_service(self) -> Array:
        return self.service._moment(1)

    @simulation(jumps=BLOCKING)
    def _run(self, key: Array, sizes: Sizes) -> Path:
        gaps, services = draw_customers(key, sizes.customers, poisson(self.arrival_rate), self.service)
        return serve_with_room(gaps, services, sizes, 1, self.capacity)

    def _tails(self, draws: Array) -> dict[str, heavy_tails.Index]:
        # Few wait behind a long service. The rest are lost.
        own, arriving = heavy_tails.of_distribution(self.service, draws, power=1), self.arrival_rate > 0
        waits = heavy_tails.only_if(arriving & self._may_wait(), own)
        return {"mean_wait": waits, "mean_sojourn": own, "prob_blocked": heavy_tails.only_if(arriving, own)}

    def _may_wait(self) -> bool:
        return self.capacity > 1
