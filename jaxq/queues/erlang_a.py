"""The M/M/c+M queue: Erlang A."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .._jax.guards import clip_rounding
from .._numerics.gamma_integral import about_peak, exponent, gamma_integral, shifted
from .._numerics.special import exp_ratios
from .._sample_paths.runs import ABANDONMENT, draw_others, fcfs_with_abandonment
from ..distributions.gamma import Exponential
from ..extend import Path, Real, Sizes, guarded, measure, non_negative, parameter, positive, simulation
from ._methods.identities.waiting_time import WaitingTime, smooth_quantile
from ._methods.markov.birth_death import BirthDeath


class ErlangA(BirthDeath, WaitingTime):
    """The M/M/c+M queue (Erlang A): M/M/c in which waiting customers abandon after an exponential patience.

    A customer in service does not abandon. With a positive `abandon_rate` the queue is stable at any utilization, and
    with 0 it is `MMc`. All measures are exact. For other distributions of patience, use `ImpatientMMc`.

    Every measure averages over all arrivals, including those who abandon: their wait and their sojourn end when they
    leave. Only `service_level` and `throughput` count served customers alone.

    Args:
        arrival_rate: Customers per unit of time (lambda), at least 0. It is a rate: 1 over the mean interarrival time.
        service_rate: Completions per unit of time at one busy server (mu), positive. It is 1 over the mean service
            time.
        servers: The number of servers (c), positive. It need not be whole, so the measures have derivatives in it.
        abandon_rate: The rate at which one waiting customer abandons (theta), at least 0. It is 1 over the mean
            patience, not the fraction who abandon.

    Raises:
        ValueError: A concrete parameter is out of range. A traced one gives NaN.

    Example:
        >>> import jaxq as jq
        >>> queue = jq.ErlangA(arrival_rate=990.0, service_rate=1.0, servers=1000, abandon_rate=0.5)
        >>> print(f"{queue.prob_abandon():.10f}")
        0.0064533889
    """

    arrival_rate: Real = parameter(non_negative)
    service_rate: Real = parameter(positive)
    servers: Real = parameter(positive)
    abandon_rate: Real = parameter(non_negative)

    @measure
    def prob_wait(self) -> Array:
        """The probability that an arrival finds every server busy, and so has to wait.

        Returns:
            A probability, over all arrivals, whether they are later served or abandon.

        Example:
            >>> import jaxq as jq
            >>> queue = jq.ErlangA(arrival_rate=2.0, service_rate=1.0, servers=2, abandon_rate=0.5)
            >>> print(f"{queue.prob_wait():.4f}")
            0.6591
        """

        def waits(queue: ErlangA) -> Array:
            just_busy = queue._share(-queue._log_unit())
            return clip_rounding(just_busy + queue.arrival_rate * queue._share(queue._offered()[1]), 0.0, 1.0)

        return guarded(self._is_stable(), waits, self, otherwise=1.0)

    @measure
    def mean_wait(self) -> Array:
        """The mean time in the queue over all arrivals, until service starts or the customer abandons.

        It is not the average speed of answer, which is over served customers only.

        Returns:
            A time. Customers who do not wait count with a wait of 0.

        Example:
            >>> import jaxq as jq
            >>> queue = jq.ErlangA(arrival_rate=2.0, service_rate=1.0, servers=2, abandon_rate=0.5)
            >>> print(f"{queue.mean_wait():.4f}")
            0.4546
        """

        def wait(queue: ErlangA) -> Array:
            _, log_integral, place = queue._offered()
            return queue._share(log_integral) * place

        return guarded(self._is_stable(), wait, self)

    @measure
    def prob_abandon(self) -> Array:
        """The probability that a customer abandons before service starts.

        Returns:
            A probability, over all arrivals and not only those who wait.

        Example:
            >>> import jaxq as jq
            >>> queue = jq.ErlangA(arrival_rate=2.0, service_rate=1.0, servers=2, abandon_rate=0.5)
            >>> print(f"{queue.prob_abandon():.4f}")
            0.2273
        """
        return guarded(self._is_stable(), jnp.multiply, self.abandon_rate, self.mean_wait(), otherwise=0.0)

    @measure
    def throughput(self) -> Array:
        served = self.arrival_rate * self._prob_served()
        return jnp.where(self._is_stable(), served, self.servers * self.service_rate)

    @measure(x=non_negative)
    def service_level(self, x: ArrayLike) -> Array:
        """The fraction of all arrivals whose service starts within the time `x`.

        Every customer who abandons counts against it, however soon. `wait_cdf(x)` is higher, because it also counts
        those who abandoned within `x`.

        Args:
            x: The target wait, in the model's unit of time; finite and at least 0.

        Returns:
            A probability.

        Example:
            >>> import jaxq as jq
            >>> queue = jq.ErlangA(arrival_rate=2.0, service_rate=1.0, servers=2, abandon_rate=0.5)
            >>> print(f"{queue.service_level(0.5):.4f}")
            0.5349
        """

        def level(queue: ErlangA, x: Array) -> Array:
            served_later = queue.servers * queue.service_rate * queue._share(queue._log_beyond(x))
            return clip_rounding(queue._prob_served() - served_later, 0.0, 1.0)

        return guarded(self._is_stable(), level, self, x, otherwise=0.0)

    def _shape(self, queued: Array | float = 0.0) -> tuple[Array, Array, Array]:
        """The exponent of the density of the waits that end in service, for `gamma_integral`."""
        linear = self.arrival_rate - self.servers * self.service_rate - (queued + 1) * self.abandon_rate
        return linear, self.arrival_rate * self.abandon_rate, -self.abandon_rate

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
            # Where nearly all abandon, the complement would cancel.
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

    def _is_stable(self) -> Array:
        return ~((self.abandon_rate == 0) & (self.arrival_rate >= self.servers * self.service_rate))

    def mean_service(self) -> Array:
        """The mean time in service over all arrivals, counting 0 for those who abandon.

        Returns:
            A time: `(1 - prob_abandon()) / service_rate`.

        Example:
            >>> import jaxq as jq
            >>> queue = jq.ErlangA(arrival_rate=2.0, service_rate=1.0, servers=2, abandon_rate=0.5)
            >>> print(f"{queue.mean_service():.4f}")
            0.7727
        """
        return self._prob_served() / self.service_rate

    @simulation(jumps=ABANDONMENT)
    def _run(self, key: Array, sizes: Sizes) -> Path:
        patience = draw_others(key, sizes.customers, Exponential(self.abandon_rate))
        return fcfs_with_abandonment(*self._draw_customers(key, sizes.customers), patience, sizes, self.servers)

    def _may_abandon(self) -> Array:
        return self.abandon_rate > 0
