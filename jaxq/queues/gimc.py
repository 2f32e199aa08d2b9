"""The GI/M/c queue."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logsumexp

from .._core.domains import counting, positive
from .._core.guards import gate, ratio, without_derivative_in
from .._core.measure import measure
from .._core.parameters import Real, parameter, size_bound
from .._core.quadrature import gauss_legendre
from ..distributions.base import Distribution, distribution
from .exponential_wait import ExponentialWait
from .gim1 import decay_rate


class GIMc(ExponentialWait):
    """A renewal stream at `servers` exponential servers, by Takacs's formula.

    `servers` holds whole numbers, up to 100,000, that are not traced. The derivative of a wait with respect to it
    is NaN.

    >>> from jaxq import Deterministic
    >>> print(f"{GIMc(Deterministic(1.0), service_rate=0.011, servers=100).prob_wait():.4f}")
    0.1176
    """

    arrivals: Distribution = distribution()
    service_rate: Real = parameter(positive)
    servers: Real = parameter(counting)
    _terms: int = size_bound("servers", 100_000)

    @measure
    def utilization(self) -> Array:
        """The offered load a server. It may exceed 1."""
        return ratio(1 / (self.servers * self.service_rate), self.arrivals._moment(1))

    @measure
    def _solution(self) -> tuple[Array, Array]:
        stable = self._is_stable()
        arrivals, rate = gate(stable, (self.arrivals, self.service_rate))
        servers = lax.stop_gradient(self.servers)
        decay = decay_rate(arrivals, servers * rate)
        j = jnp.arange(1.0, self._terms + 1)
        value, first, _ = arrivals._transforms(j * rate)

        # Every term of his sum is positive. Each holds a divided difference of T1, which is 0/0 where j rate
        # meets the decay rate; there it is taken as the mean of the derivative.
        nearest = lax.stop_gradient(jnp.clip(jnp.round(decay / rate), 1, servers))
        close = (j == nearest) & (jnp.abs(decay / rate - nearest) < 0.25)
        nodes, weights = gauss_legendre(6)
        points = decay + nodes * (nearest * rate - decay)
        slopes = jax.jvp(lambda s: arrivals._transforms(s).first, (points,), (jnp.ones(6),))[1]
        quotient = (first - 1 / (servers * rate)) / jnp.where(close, 1.0, decay - j * rate)
        quotient = jnp.where(close, -jnp.sum(weights * slopes), quotient)

        used = j <= servers
        factors = jnp.log(jnp.where(used, (servers - j + 1) * rate * first, 1.0))
        log_products = jnp.cumsum(factors - jnp.log(jnp.where(value > 1e-150, value, 1e-150)))
        log_terms = log_products + jnp.log(jnp.where(used, decay * quotient / first, 1.0))
        waits = jnp.where(value[0] > 1e-150, jax.nn.sigmoid(-logsumexp(log_terms, where=used)), 0.0)
        waits, decay = (without_derivative_in(self.servers, value) for value in (waits, decay))
        return jnp.where(stable, waits, 1.0), jnp.where(stable, decay, 0.0)

    def _is_stable(self) -> Array:
        return ~(self.arrivals._moment(1) <= 1 / (self.servers * self.service_rate))

    def _entry_rate(self) -> Array:
        return ratio(1.0, self.arrivals._moment(1))

    def _mean_service(self) -> Array:
        return 1 / self.service_rate
