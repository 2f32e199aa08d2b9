"""The M/M/c queue: Erlang C."""

import jax.numpy as jnp
from jax import Array

from ..extend import Path, Real, Sizes, guarded, measure, non_negative, parameter, positive, serve_in_order, simulation
from ._methods.markov.birth_death import BirthDeath
from ._methods.markov.exponential_wait import ExponentialWait


class MMc(BirthDeath, ExponentialWait):
    """The M/M/c queue (Erlang C): Poisson arrivals, and exponential servers that share one queue.

    Service is first come, first served. The waiting room is unlimited and nobody abandons, so the queue is stable only
    if `arrival_rate < servers * service_rate`. Otherwise the mean wait is `inf`. All measures are exact, and
    `prob_wait` is the Erlang C formula. For abandonment use `ErlangA`, and for a limited waiting room `MMcK`.

    Give both rates in the same unit of time, and results come in that unit. Arrays are separate scenarios.

    Args:
        arrival_rate: Customers per unit of time (lambda), at least 0. It is a rate: 1 over the mean interarrival time.
        service_rate: Completions per unit of time at one busy server (mu), positive. It is 1 over the mean service
            time.
        servers: The number of servers (c), positive. Between whole numbers the measures follow Jagerman's continuous
            extension, so they have derivatives in it.

    Raises:
        ValueError: A concrete parameter is out of range. A traced one gives NaN.

    Example:
        >>> import jaxq as jq
        >>> queue = jq.MMc(arrival_rate=95.0, service_rate=1.0, servers=100)
        >>> print(f"{queue.prob_wait():.10f}")
        0.5064568539
        >>> print(jq.MMc(95.0, 1.0, servers=[96, 100, 110]).mean_wait().round(4))
        [0.8805 0.1013 0.0059]
    """

    arrival_rate: Real = parameter(non_negative)
    service_rate: Real = parameter(positive)
    servers: Real = parameter(positive)

    @measure
    def departure_scv(self) -> Array:
        """The squared coefficient of variation (SCV) of the times between departures.

        Returns:
            1, since the departures are a Poisson process.

        Example:
            >>> import jaxq as jq
            >>> print(f"{jq.MMc(arrival_rate=1.5, service_rate=1.0, servers=2).departure_scv():.1f}")
            1.0
        """
        return jnp.ones(())

    @measure
    def _solution(self) -> tuple[Array, Array]:
        stable = self._is_stable()

        def waits(queue: MMc) -> Array:
            return queue._share(jnp.log(queue.servers * queue.service_rate / queue._spare_rate()))

        return guarded(stable, waits, self, otherwise=1.0), jnp.where(stable, self._spare_rate(), 0.0)

    def _spare_rate(self) -> Array:
        return self.servers * self.service_rate - self.arrival_rate

    def _log_queue_factor(self, queued: Array) -> Array:
        return jnp.log(self.service_rate / self._spare_rate())

    def _is_stable(self) -> Array:
        # Not by the sign of the difference: XLA may round that in two ways in one program.
        return ~(self.arrival_rate >= self.servers * self.service_rate)

    @simulation(jumps=None)
    def _run(self, key: Array, sizes: Sizes) -> Path:
        return serve_in_order(*self._draw_customers(key, sizes.customers), sizes, self.servers)
