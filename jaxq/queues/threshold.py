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
from ._methods.identities.number import NumberInSystem
from ._methods.identities.single_server import PoissonServer
from ._methods.level_crossing.number import ENDLESS, MAX_LEVEL, level, level_weights, number_distribution


class ThresholdMG1(PoissonServer, NumberInSystem):
    """An M/G/1 queue whose server works faster when the queue is long (Roughan's model).

    A service that starts with more than `threshold` customers in the system is drawn from `fast_service`, and any other
    from `service`. A service never changes speed once it has started. The queue is stable if it would be with
    `fast_service` alone, even if `service` is too slow to keep up. All measures are exact.

    Args:
        arrival_rate: Customers per unit of time (lambda), at least 0. It is a rate: 1 over the mean interarrival time.
        service: The distribution of service times while the queue is short.
        fast_service: The distribution of service times while the queue is long.
        threshold: The most customers present at which a service is still ordinary, counting the one whose service
            starts. It is one plain whole number from 0 to 30,000, and cannot be an array or be traced. To compare
            several, use `sweep`.

    Raises:
        ValueError: A concrete parameter is out of range. A traced one gives NaN.
        TypeError: A parameter that must be a distribution is not one, or `threshold` is traced.

    Example:
        >>> import jaxq as jq
        >>> queue = jq.ThresholdMG1(1.0, jq.Exponential(0.8), fast_service=jq.Exponential(2.0), threshold=3)
        >>> print(f"{queue.mean_in_system():.4f} present, {queue.fast_share():.1%} served fast")
        3.5978 present, 45.9% served fast
    """

    arrival_rate: Real = parameter(non_negative)
    service: Distribution = distribution()
    fast_service: Distribution = distribution()
    threshold: int = fixed_size("threshold", 0, MAX_LEVEL)

    @measure
    def utilization(self) -> Array:
        """The fraction of time for which the server is busy, at either speed.

        Returns:
            A pure number. If the queue is unstable, it is the offered load at the fast speed, which may exceed 1.

        Example:
            >>> import jaxq as jq
            >>> queue = jq.ThresholdMG1(1.0, jq.Exponential(0.8), fast_service=jq.Exponential(2.0), threshold=3)
            >>> print(f"{queue.utilization():.4f}")
            0.9061
        """
        return times(self.arrival_rate, self.mean_service())

    @measure
    def fast_share(self) -> Array:
        """The fraction of services that are drawn from `fast_service`.

        Returns:
            A fraction of customers, not of time. It is 1 if the queue is unstable.

        Example:
            >>> import jaxq as jq
            >>> queue = jq.ThresholdMG1(1.0, jq.Exponential(0.8), fast_service=jq.Exponential(2.0), threshold=3)
            >>> print(f"{queue.fast_share():.4f}")
            0.4585
        """
        return self._summary()[1]

    @measure
    def slow_share(self) -> Array:
        """The fraction of services that are drawn from the ordinary `service`.

        Returns:
            A fraction of customers, not of time. It is `1 - fast_share()`.

        Example:
            >>> import jaxq as jq
            >>> queue = jq.ThresholdMG1(1.0, jq.Exponential(0.8), fast_service=jq.Exponential(2.0), threshold=3)
            >>> print(f"{queue.slow_share():.4f}")
            0.5415
        """
        return self._summary()[0]

    @measure
    def mean_wait(self) -> Array:
        # From the balance of E[N (N - 1)] over one departure, divided by the arrival rate.
        def wait(residual: Array, queued: Array, slow: Array, fast: Array, slack: Array) -> Array:
            return ratio(plus(residual, times(slow - fast, queued)), slack)

        residual = times(self.arrival_rate, self._service_moment(2)) / 2
        means = self.service._moment(1), self.fast_service._moment(1)
        return guarded(self._is_stable(), wait, residual, self._summary()[2], *means, self._slack())

    def _number_distribution(self, n: int) -> tuple[Array, Array]:
        pmf, sf = self._up_to(max(n, self.threshold))
        return pmf[: n + 1], sf[: n + 1]

    @measure(top=level)
    def _up_to(self, top: int) -> Array:
        """The rows `P(N = k)` and `P(N > k)` for `k = 0..top`, where `top` is at least the threshold."""

        def stable(queue: ThresholdMG1) -> Array:
            weights = level_weights(queue.arrival_rate, queue.fast_service, top, queue.service, queue.threshold)
            return number_distribution(*weights, queue._slack())

        return guarded(self._is_stable(), stable, self, otherwise=ENDLESS)

    def _summary(self) -> Array:
        """The shares of slow and fast services, and `E[number waiting; slow]` as a service starts."""
        if not self.threshold:
            return jnp.array([0.0, 1.0, 0.0])
        pmf, sf = self._up_to(self.threshold)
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
            slow = heavy_tails.of_distribution(self.service, draws)
            own = heavy_tails.heaviest(slow, heavy_tails.only_if(queues, own))
        return heavy_tails.of_queue(own, heavy_tails.only_if(arriving, own))
