"""The M/M/c+M queue: Erlang A."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .._jax.guards import clip_rounding
from .._numerics.gamma_integral import about_peak, exponent, gamma_integral, shifted
from .._numerics.special import exp_ratios
from .._sample_paths.runs import GIVING_UP, draw_customers, draw_others, fcfs_with_abandonment, poisson
from ..distributions.gamma import Exponential
from ..extend import Path, Real, Sizes, guarded, measure, non_negative, parameter, positive, simulation
from ._methods.identities.waiting_time import WaitingTime, smooth_quantile
from ._methods.level_crossing.number import ENDLESS
from ._methods.markov.birth_death import BirthDeath


class ErlangA(BirthDeath, WaitingTime):
    """M/M/c whose waiting customers each give up at `abandon_rate`. `servers` may be any positive number.

    Every measure averages over all arrivals, those who give up included: a wait ends with service or with
    giving up, and so may a sojourn. `service_level` alone counts only waits that end in service.

    >>> print(f"{ErlangA(990.0, 1.0, servers=1000, abandon_rate=0.5).prob_abandon():.10f}")
    0.0064533889
    """

    arrival_rate: Real = parameter(non_negative)
    service_rate: Real = parameter(positive)
    servers: Real = parameter(positive)
    abandon_rate: Real = parameter(non_negative)

    @measure
    def prob_wait(self) -> Array:
        """The share of all arrivals who find every server busy."""

        def waits(queue: ErlangA) -> Array:
            just_busy = queue._share(-queue._log_unit())
            return clip_rounding(just_busy + queue.arrival_rate * queue._share(queue._offered()[1]), 0.0, 1.0)

        return guarded(self._is_stable(), waits, self, otherwise=1.0)

    @measure
    def mean_wait(self) -> Array:
        """The mean time in the queue over all arrivals, until service or giving up."""

        def wait(queue: ErlangA) -> Array:
            _, log_integral, place = queue._offered()
            return queue._share(log_integral) * place

        return guarded(self._is_stable(), wait, self)

    @measure
    def prob_abandon(self) -> Array:
        """The share of all arrivals who give up."""
        return guarded(self._is_stable(), jnp.multiply, self.abandon_rate, self.mean_wait(), otherwise=0.0)

    @measure
    def throughput(self) -> Array:
        """The rate of completed services."""
        served = self.arrival_rate * self._prob_served()
        return jnp.where(self._is_stable(), served, self.servers * self.service_rate)

    @measure(x=non_negative)
    def service_level(self, x: ArrayLike) -> Array:
        """The share of all arrivals whose service starts within `x`. `wait_cdf` adds those who gave up by then."""

        def level(queue: ErlangA, x: Array) -> Array:
            served_later = queue.servers * queue.service_rate * queue._share(queue._log_beyond(x))
            return clip_rounding(queue._prob_served() - served_later, 0.0, 1.0)

        return guarded(self._is_stable(), level, self, x, otherwise=0.0)

    def _shape(self, queued: Array | float = 0.0) -> tuple[Array, Array, Array]:
        """The exponent of the density of the waits that end in service, for `gamma_integral`."""
        slope = self.arrival_rate - self.servers * self.service_rate - (queued + 1) * self.abandon_rate
        return slope, self.arrival_rate * self.abandon_rate, -self.abandon_rate

    @measure
    def _offered(self) -> tuple[Array, Array, Array]:
        """Where that density peaks, its log integral in units of the peak, and the mean length of a queue, if any."""

        def place(t: Array) -> Array:
            return 1 + self.arrival_rate * t * exp_ratios(self.abandon_rate * t)[1]

        return about_peak(*self._shape(), place)

    def _log_density(self, x: Array) -> Array:
        """That density at `x`, in units of its peak."""
        peak = self._offered()[0]
        return exponent(*shifted(*self._shape(), peak), x - peak)

    def _log_beyond(self, x: Array) -> Array:
        """Its integral beyond `x`, in the same units."""
        peak, log_area, _ = about_peak(*shifted(*self._shape(), x))
        return self._log_density(x + peak) + log_area

    def _log_unit(self) -> Array:
        return exponent(*self._shape(), self._offered()[0])

    def _log_queue_in_units(self) -> Array:
        return jnp.log(self.service_rate) + self._offered()[1]

    def _log_queue_factor(self, queued: Array) -> Array:
        return jnp.log(self.service_rate) + gamma_integral(*self._shape(queued))[0]

    @measure
    def _prob_served(self) -> Array:
        def served(queue: ErlangA) -> Array:
            _, log_integral, place = queue._offered()
            share = queue._share(log_integral)
            lost = queue.abandon_rate * share * place
            # Where nearly all give up, the complement would cancel.
            return jnp.where(lost > 0.5, queue._prob_free() + queue.servers * queue.service_rate * share, 1 - lost)

        return guarded(self._is_stable(), served, self, otherwise=1.0)

    def _survival(self, x: Array, sojourn: bool) -> Array:
        later = self.arrival_rate * jnp.exp(-self.abandon_rate * x) * self._share(self._log_beyond(x))
        return self._share(self._log_density(x)) + later

    def _quantile(self, p: Array, sojourn: bool) -> Array:
        waiting = self.prob_wait()
        return smooth_quantile(lambda queue, x: queue._survival(x, False), p, waiting, self.mean_wait() / waiting, self)

    def _departure_rates(self, present: Array) -> Array:
        return super()._departure_rates(present) + jnp.maximum(present - self.servers, 0.0) * self.abandon_rate

    def _number_law(self, n: int) -> Array:
        return guarded(self._is_stable(), lambda queue: BirthDeath._number_law(queue, n), self, otherwise=ENDLESS)

    def _is_stable(self) -> Array:
        return ~((self.abandon_rate == 0) & (self.arrival_rate >= self.servers * self.service_rate))

    def entry_rate(self) -> Array:
        return self.arrival_rate

    def mean_service(self) -> Array:
        return self._prob_served() / self.service_rate

    @simulation(jumps=GIVING_UP)
    def _run(self, key: Array, sizes: Sizes) -> Path:
        laws = poisson(self.arrival_rate), Exponential(self.service_rate)
        patience = draw_others(key, sizes.customers, Exponential(self.abandon_rate))
        return fcfs_with_abandonment(*draw_customers(key, sizes.customers, *laws), patience, sizes, self.servers)

    def _may_abandon(self) -> Array:
        return self.abandon_rate > 0
