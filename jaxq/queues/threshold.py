"""Roughan's M/G/1 queue with two speeds."""

import jax.numpy as jnp
from jax import Array, lax

from .._core.parameters import fixed_size
from .._sample_paths import heavy_tails
from .._sample_paths.fcfs import advance
from .._sample_paths.runs import draw_customers, draw_others, poisson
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
    plus,
    ratio,
    simulation,
    times,
)
from ._methods.level_crossing.number import ENDLESS, MAX_LEVEL, level, level_weights, number_distribution
from .base import UnlimitedRoom


class ThresholdMG1(UnlimitedRoom):
    """M/G/1 in which a service that starts with more than `threshold` customers present follows `fast_service`.

    The count includes the customer whose service starts. The queue is stable if the fast service alone would
    be, whatever the ordinary one.

    >>> from jaxq import Exponential
    >>> queue = ThresholdMG1(1.0, Exponential(0.8), fast_service=Exponential(2.0), threshold=3)
    >>> print(f"{queue.mean_in_system():.4f} present, {queue.fast_share():.1%} served fast")
    3.5978 present, 45.9% served fast
    """

    arrival_rate: Real = parameter(non_negative)
    service: Distribution = distribution()
    fast_service: Distribution = distribution()
    threshold: int = fixed_size("threshold", 0, MAX_LEVEL)

    @measure
    def utilization(self) -> Array:
        """The share of time that the server is busy or, if the queue is unstable, the load at the fast speed."""
        return times(self.arrival_rate, self.mean_service())

    @measure
    def prob_wait(self) -> Array:
        """The chance that an arrival finds the server busy."""
        return jnp.where(self._is_stable(), self.utilization(), 1.0)

    @measure
    def throughput(self) -> Array:
        """The rate of departures."""
        return jnp.where(self._is_stable(), self.arrival_rate, ratio(1.0, self.fast_service._moment(1)))

    @measure
    def fast_share(self) -> Array:
        """The share of services that follow `fast_service`."""
        return self._summary()[1]

    @measure
    def slow_share(self) -> Array:
        """The share of services that follow `service`."""
        return self._summary()[0]

    @measure
    def mean_wait(self) -> Array:
        # From the balance of E[N (N - 1)] over one departure, divided by the arrival rate.
        def wait(residual: Array, queued: Array, slow: Array, fast: Array, slack: Array) -> Array:
            return ratio(plus(residual, times(slow - fast, queued)), slack)

        residual = times(self.arrival_rate, self._service_moment(2)) / 2
        means = self.service._moment(1), self.fast_service._moment(1)
        return guarded(self._is_stable(), wait, residual, self._summary()[2], *means, self._slack())

    @measure(n=level)
    def number_pmf(self, n: int) -> Array:
        """`P(N = k)` for `k = 0..n`, where `N` is the number in the system."""
        return self._law(max(n, self.threshold))[0][: n + 1]

    @measure(n=level)
    def number_sf(self, n: int) -> Array:
        """`P(N > k)` for `k = 0..n`."""
        return self._law(max(n, self.threshold))[1][: n + 1]

    @measure(top=level)
    def _law(self, top: int) -> Array:
        def law(queue: ThresholdMG1) -> Array:
            weights = level_weights(queue.arrival_rate, queue.fast_service, top, queue.service, queue.threshold)
            return number_distribution(*weights, queue._slack())

        return guarded(self._is_stable(), law, self, otherwise=ENDLESS)

    def _summary(self) -> Array:
        """The shares of slow and fast services, and `E[number waiting; slow]` as a service starts."""
        if not self.threshold:
            return jnp.array([0.0, 1.0, 0.0])
        pmf, sf = self._law(self.threshold)
        return jnp.stack([jnp.sum(pmf), sf[-1], jnp.sum(pmf[1:] * jnp.arange(self.threshold))])

    @measure(k=level)
    def _service_moment(self, k: int) -> Array:
        slow, fast, _ = self._summary()
        return plus(times(slow, self.service._moment(k)), times(fast, self.fast_service._moment(k)))

    def _load(self) -> Array:
        return times(self.arrival_rate, self.fast_service._moment(1))

    def _is_stable(self) -> Array:
        endless = jnp.isinf(times(self.arrival_rate, self.service._moment(1))) & (self.threshold > 0)
        return super()._is_stable() & ~endless

    def entry_rate(self) -> Array:
        return self.arrival_rate

    def mean_service(self) -> Array:
        return self._service_moment(1)

    @simulation(jumps="a service changes speed")
    def _run(self, key: Array, sizes: Sizes) -> Path:
        def serve(wait: Array, customer: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
            gap, slow, fast, lag = customer
            sojourn = wait + jnp.where(wait >= lag, fast, slow)
            return advance(sojourn, gap), (wait, sojourn)

        count = sizes.customers
        gaps, slow = draw_customers(key, count + self.threshold, poisson(self.arrival_rate), self.service)
        # Service is fast if the customer `threshold` places behind has arrived when it starts.
        arrivals = jnp.append(0.0, jnp.cumsum(gaps))
        lags = arrivals[self.threshold : -1] - arrivals[:count]
        customers = gaps[:count], slow[:count], draw_others(key, count, self.fast_service), lags
        return Path(*lax.scan(serve, jnp.zeros(()), customers)[1])

    def _tails(self, draws: Array) -> dict[str, heavy_tails.Index]:
        own, arriving = heavy_tails.of_distribution(self.fast_service, draws), self.arrival_rate > 0
        if self.threshold:
            queues = arriving & (self.service._moment(1) > 0)
            own = heavy_tails.heaviest(
                heavy_tails.of_distribution(self.service, draws), heavy_tails.only_if(queues, own)
            )
        return heavy_tails.of_queue(own, heavy_tails.only_if(arriving, own))
