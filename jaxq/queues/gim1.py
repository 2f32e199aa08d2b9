"""The GI/M/1 queue."""

import jax.numpy as jnp
from jax import Array

from .._jax.guards import gate
from .._sample_paths.runs import draw_customers
from ..distributions.gamma import Exponential
from ..extend import (
    Distribution,
    Path,
    Real,
    Sizes,
    distribution,
    guarded,
    measure,
    parameter,
    positive,
    serve_in_order,
    simulation,
)
from ._methods.identities.single_server import RenewalServer
from ._methods.identities.waiting_time import exponential_quantile
from ._methods.level_crossing.number import level
from ._methods.markov.exponential_wait import ExponentialWait
from ._methods.markov.renewal_root import renewal_root


class GIM1(RenewalServer, ExponentialWait):
    """One exponential server fed by a renewal stream.

    >>> from jaxq import Exponential
    >>> print(f"{GIM1(Exponential(1.0), service_rate=2.0).mean_in_system():.3f}")
    1.000
    """

    arrivals: Distribution = distribution()
    service_rate: Real = parameter(positive)

    @measure
    def sigma(self) -> Array:
        """The chance that an arrival waits: the root in (0, 1) of `F(mu (1 - x)) = x`; 1 if unstable."""
        return self._solution()[0]

    @measure(n=level)
    def number_pmf(self, n: int) -> Array:
        """`P(N = k)` for `k = 0..n` over time: geometric above 0. Arrivals find `k` with `(1 - sigma) sigma^k`."""
        pmf = jnp.append(1 - self.utilization(), self._prob_no_wait() * self.number_sf(n)[:-1])
        return jnp.where(self._is_stable(), pmf, 0.0)

    @measure(n=level)
    def number_sf(self, n: int) -> Array:
        """`P(N > k) = rho sigma^k` for `k = 0..n`."""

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

    @simulation(jumps=None)
    def _run(self, key: Array, sizes: Sizes) -> Path:
        gaps, services = draw_customers(key, sizes.customers, self.arrivals, Exponential(self.service_rate))
        return serve_in_order(gaps, services, sizes)
