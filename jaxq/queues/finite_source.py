"""The machine repair model: M/G/1 with a finite population."""

import jax.numpy as jnp
from jax import Array, lax

from .._core.parameters import size_bound
from .._jax.guards import clip_rounding, without_derivative_in
from .._sample_paths import heavy_tails
from .._sample_paths.fcfs import assign
from .._sample_paths.runs import draw_customers, draw_others, poisson
from ..extend import (
    Distribution,
    Path,
    Real,
    Sizes,
    counting,
    distribution,
    guarded,
    measure,
    non_negative,
    parameter,
    simulation,
    times,
)
from .base import FiniteRoom

MAX_POPULATION = 100_000


class FiniteSourceMG1(FiniteRoom):
    """The machine repair model (M/G/1 with a finite population): one server for a fixed number of sources.

    The sources may be machines that break down, or users who think between requests. A source makes no new request
    while it is waiting or being served, so the queue is stable at any load. Service is first come, first served. All
    measures are exact, by Takacs's formula. For several servers with exponential times, use `ClosedNetwork`.

    Args:
        population: The number of sources: a whole number from 1 to 100,000, or an array of them. It sets the size of
            the computation, so it cannot be traced, and the derivative with respect to it is NaN.
        request_rate: The rate at which one source makes requests while it is neither waiting nor being served, at least
            0. It is 1 over the mean up time or think time, which is exponential. It is not the total rate.
        service: The distribution of service times, such as `Deterministic(2.0)` or `from_scv(mean, scv)`.

    Raises:
        ValueError: A concrete parameter is out of range. A traced one gives NaN.
        TypeError: A parameter that must be a distribution is not one, or `population` is traced.

    Example:
        >>> import jaxq as jq
        >>> queue = jq.FiniteSourceMG1(population=10, request_rate=1 / 300, service=jq.Deterministic(30.0))
        >>> print(f"{queue.mean_wait():.6f}")
        35.406557
    """

    population: Real = parameter(counting)
    request_rate: Real = parameter(non_negative)
    service: Distribution = distribution()
    _most: int = size_bound("population", MAX_POPULATION)

    @measure
    def utilization(self) -> Array:
        """The fraction of time for which the server is busy.

        Returns:
            A number from 0 to 1. Unlike an offered load it cannot exceed 1, since waiting sources make no requests.

        Example:
            >>> import jaxq as jq
            >>> queue = jq.FiniteSourceMG1(population=10, request_rate=1 / 300, service=jq.Deterministic(30.0))
            >>> print(f"{queue.utilization():.4f}")
            0.8210
        """
        return guarded(~self._is_stuck(), times, self.throughput(), self.mean_service(), otherwise=1.0)

    @measure
    def throughput(self) -> Array:
        """The long-run rate of requests from all sources together, which is also the rate of completions.

        Returns:
            Requests per unit of time.

        Example:
            >>> import jaxq as jq
            >>> queue = jq.FiniteSourceMG1(population=10, request_rate=1 / 300, service=jq.Deterministic(30.0))
            >>> print(f"{queue.throughput():.4f}")
            0.0274
        """

        def rate(queue: FiniteSourceMG1) -> Array:
            most = lax.stop_gradient(queue.population) * queue.request_rate
            return most / (queue._solution()[0] + times(most, queue.mean_service()))

        return self._fixed_population(guarded(~self._is_stuck(), rate, self, otherwise=0.0))

    @measure
    def prob_wait(self) -> Array:
        """The probability that a request finds the server busy, and so has to wait.

        Returns:
            A probability, over requests. It is not the utilization, since the arrivals are not Poisson.

        Example:
            >>> import jaxq as jq
            >>> queue = jq.FiniteSourceMG1(population=10, request_rate=1 / 300, service=jq.Deterministic(30.0))
            >>> print(f"{queue.prob_wait():.4f}")
            0.7820
        """
        return self._fixed_population(self._solution()[1])

    @measure
    def mean_wait(self) -> Array:
        limit = jnp.where(self._is_stuck() & (self.population > 1), jnp.inf, 0.0)
        is_finite = ~jnp.isinf(self.mean_service())
        return guarded(is_finite, lambda queue: queue._fixed_population(queue._solution()[2]), self, otherwise=limit)

    @measure
    def mean_in_queue(self) -> Array:
        return jnp.where(self._is_stuck(), self.population - 1, super().mean_in_queue())

    @measure
    def mean_in_system(self) -> Array:
        return self.mean_in_queue() + self.utilization()

    def _is_stuck(self) -> Array:
        """Whether a service with an infinite mean holds the server, so that every other source ends up waiting."""
        return jnp.isinf(self.mean_service()) & (self.request_rate > 0)

    def _fixed_population(self, value: Array) -> Array:
        return without_derivative_in(self.population, value)

    @measure
    def _solution(self) -> tuple[Array, Array, Array]:
        """The probabilities that a request finds the server free and busy, and the mean wait.

        The first is 1 over Takacs's sum, `1 + r_1 (1 + r_2 (1 + ...))` with `r_k = (N - k) rate T1 / F` at `k rate`.
        Nested as fractions it cannot overflow.
        """
        rate, counts = self.request_rate, jnp.arange(1.0, self._most + 1)
        others = jnp.maximum(lax.stop_gradient(self.population) - counts, 0.0)
        value, first, second = self.service._transforms(rate * jnp.where(others > 0, counts, 1.0))
        value, asking = jnp.where(others > 0, clip_rounding(value), 1.0), others * rate * first

        def nest(inner: tuple[Array, Array], term: tuple[Array, Array]) -> tuple[tuple[Array, Array], None]:
            whole = inner[0] * term[0] + term[1]
            return (inner[0] * term[0] / whole, term[1] / whole), None

        inner = lax.scan(nest, (jnp.ones(()), jnp.zeros(())), (value[1:], asking[1:]), reverse=True)[0]
        free, busy = nest(inner, (value[0], asking[0]))[0]
        # It is `(N - 1) mean - busy / rate`, with the terms that cancel in light traffic taken out.
        ahead = rate * second[0] + self.mean_service() * (others[1] * rate * first[0] - value[0] * inner[1])
        return free, busy, clip_rounding(others[0] * ahead / (inner[0] * value[0] + asking[0]))

    def mean_service(self) -> Array:
        return self.service._moment(1)

    @simulation(jumps=None)
    def _run(self, key: Array, sizes: Sizes) -> Path:
        # `asks` are the members' next requests, in order. Times run from the last request.
        def serve(state: tuple[Array, Array], own: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
            (asks, work), (away, service) = state, own
            wait = jnp.where(work > asks[0], work - asks[0], 0.0)
            return (assign(asks - asks[0], wait + service + away), wait + service), wait

        between = poisson(self.request_rate)
        away, services = draw_customers(key, sizes.customers, between, self.service)
        first = jnp.where(jnp.arange(self._most) < self.population, draw_others(key, self._most, between), jnp.inf)
        waits = self._fixed_population(lax.scan(serve, (jnp.sort(first), jnp.zeros(())), (away, services))[1])
        return Path(waits, waits + services)

    def _tails(self, draws: Array) -> dict[str, heavy_tails.Index]:
        own = heavy_tails.of_distribution(self.service, draws, power=1)
        return {"mean_wait": heavy_tails.only_if((self.request_rate > 0) & self._may_wait(), own), "mean_sojourn": own}

    def _may_wait(self) -> Array:
        return self.population > 1
