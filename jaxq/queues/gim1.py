"""The GI/M/1 queue."""

import jax.numpy as jnp
from jax import Array

from .._jax.guards import gate
from ..distributions.gamma import Exponential
from ..extend import Distribution, Real, distribution, guarded, measure, parameter, positive
from ._methods.identities.fcfs import PlainFCFS
from ._methods.identities.single_server import RenewalServer
from ._methods.identities.waiting_time import exponential_quantile
from ._methods.level_crossing.number import level
from ._methods.markov.exponential_wait import ExponentialWait
from ._methods.markov.renewal_root import renewal_root


class GIM1(RenewalServer, ExponentialWait, PlainFCFS):
    """The GI/M/1 queue: independent interarrival times with any distribution, and one exponential server.

    Service is first come, first served, and the waiting room is unlimited. The queue is stable if the mean interarrival
    time is longer than the mean service time. All measures are exact, and follow from one root, `sigma`. It is quicker
    than `GIG1` with an exponential service.

    Args:
        arrivals: The distribution of the times between arrivals, not a rate. For Poisson arrivals, give
            `Exponential(arrival_rate)`.
        service_rate: Completions per unit of time at one busy server (mu), positive. It is 1 over the mean service
            time.

    Raises:
        ValueError: A concrete parameter is out of range. A traced one gives NaN.
        TypeError: A parameter that must be a distribution is something else, such as a number.

    Example:
        >>> import jaxq as jq
        >>> queue = jq.GIM1(arrivals=jq.Exponential(1.0), service_rate=2.0)
        >>> print(f"{queue.mean_in_system():.3f}")
        1.000
    """

    arrivals: Distribution = distribution()
    service_rate: Real = parameter(positive)

    @measure
    def sigma(self) -> Array:
        """The root that determines the GI/M/1 queue, which is also the probability that an arrival waits.

        It is the solution in (0, 1) of `F(mu (1 - x)) = x`, where `F` is the Laplace transform of the interarrival time
        and `mu` is the service rate.

        Returns:
            A probability, which is 1 if the queue is unstable.

        Example:
            >>> import jaxq as jq
            >>> print(f"{jq.GIM1(jq.Deterministic(1.0), service_rate=2.0).sigma():.4f}")
            0.2032
        """
        return self._solution()[0]

    @measure(n=level)
    def number_pmf(self, n: int) -> Array:
        """The distribution over time of the number of customers in the system, `N`, which is geometric above 0.

        Arrivals see a different distribution unless they are Poisson: an arrival finds `k` customers with probability
        `(1 - sigma) sigma^k`.

        Args:
            n: The largest number of customers to report: one plain whole number from 0 to 30,000, which cannot be
                traced.

        Returns:
            `P(N = k)` for `k = 0..n`, along the last axis. All are 0 if the queue is unstable.

        Example:
            >>> import jaxq as jq
            >>> print(jq.GIM1(jq.Deterministic(1.0), service_rate=2.0).number_pmf(3).round(4))
            [0.5    0.3984 0.081  0.0164]
        """
        pmf = jnp.append(1 - self.utilization(), self._prob_no_wait() * self.number_sf(n)[:-1])
        return jnp.where(self._is_stable(), pmf, 0.0)

    @measure(n=level)
    def number_sf(self, n: int) -> Array:
        """The fraction of time with more than `k` customers in the system: the utilization times `sigma^k`.

        Args:
            n: The largest number of customers to report: one plain whole number from 0 to 30,000, which cannot be
                traced.

        Returns:
            `P(N > k)` for `k = 0..n`, along the last axis. All are 1 if the queue is unstable.

        Example:
            >>> import jaxq as jq
            >>> print(jq.GIM1(jq.Deterministic(1.0), service_rate=2.0).number_sf(3).round(4))
            [0.5    0.1016 0.0206 0.0042]
        """

        def powers(load: Array, sigma: Array) -> Array:
            return load * sigma ** jnp.arange(n + 1)

        return guarded(self._is_stable(), powers, self.utilization(), self.sigma(), otherwise=1.0)

    def _survival(self, x: Array, sojourn: bool) -> Array:
        sigma, rate = self._solution()
        return (1.0 if sojourn else sigma) * jnp.exp(-rate * x)

    def _quantile(self, p: Array, sojourn: bool) -> Array:
        sigma, rate = self._solution()
        return exponential_quantile(p, jnp.ones(()) if sojourn else sigma, rate)

    @measure
    def _solution(self) -> tuple[Array, Array]:
        """Sigma, and the rate at which the tail of the wait decays; 1 and 0 if the queue is unstable."""
        stable = self._is_stable()
        arrivals, service_rate = gate(stable, (self.arrivals, self.service_rate))
        sigma, rate = renewal_root(arrivals, service_rate)
        return jnp.where(stable, sigma, 1.0), jnp.where(stable, rate, 0.0)

    def _is_stable(self) -> Array:
        return ~(self.arrivals._moment(1) <= 1 / self.service_rate)

    def _prob_no_wait(self) -> Array:
        return self._solution()[1] / self.service_rate

    def mean_service(self) -> Array:
        return 1 / self.service_rate

    def _scvs(self) -> tuple[Array, Array]:
        return self.arrivals._scv(), jnp.ones(())

    def _simulation_inputs(self) -> tuple[Distribution, Distribution, int]:
        return self.arrivals, Exponential(self.service_rate), 1
