"""The M/M/c queue: Erlang C."""

import jax.numpy as jnp
from jax import Array

from .._sample_paths.runs import draw_customers, poisson
from ..distributions.gamma import Exponential
from ..extend import Path, Real, Sizes, guarded, measure, non_negative, parameter, positive, serve_in_order, simulation
from ._methods.level_crossing.number import ENDLESS
from ._methods.markov.birth_death import BirthDeath
from ._methods.markov.exponential_wait import ExponentialWait


class MMc(BirthDeath, ExponentialWait):
    """Poisson arrivals at `servers` exponential servers. `prob_wait` is Erlang's C formula.

    `servers` may be any positive number: between whole numbers it is Jagerman's continuous extension.

    >>> print(f"{MMc(arrival_rate=95.0, service_rate=1.0, servers=100).prob_wait():.10f}")
    0.5064568539
    """

    arrival_rate: Real = parameter(non_negative)
    service_rate: Real = parameter(positive)
    servers: Real = parameter(positive)

    @measure
    def departure_scv(self) -> Array:
        """1: departures are a Poisson stream."""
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

    def _number_law(self, n: int) -> Array:
        return guarded(self._is_stable(), lambda queue: BirthDeath._number_law(queue, n), self, otherwise=ENDLESS)

    def _is_stable(self) -> Array:
        # Not by the sign of the difference: XLA may round that in two ways in one program.
        return ~(self.arrival_rate >= self.servers * self.service_rate)

    def entry_rate(self) -> Array:
        return self.arrival_rate

    @simulation(jumps=None)
    def _run(self, key: Array, sizes: Sizes) -> Path:
        gaps, services = draw_customers(
            key, sizes.customers, poisson(self.arrival_rate), Exponential(self.service_rate)
        )
        return serve_in_order(gaps, services, sizes, self.servers)
