"""The GI/M/c queue."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logsumexp

from .._core.parameters import size_bound
from .._jax.guards import gate, without_derivative_in
from .._numerics.quadrature import gauss_legendre
from .._sample_paths.runs import draw_customers
from ..distributions.gamma import Exponential
from ..extend import (
    Distribution,
    Path,
    Real,
    Sizes,
    counting,
    distribution,
    measure,
    parameter,
    positive,
    ratio,
    serve_in_order,
    simulation,
)
from ._methods.markov.exponential_wait import ExponentialWait
from ._methods.markov.renewal_root import renewal_root

# Within this many service rates of the decay rate, a divided difference is taken as a mean of six derivatives.
_CLOSE, _NODES = 0.25, 6
# A transform below this means that nobody waits, to double precision. Its logarithm's derivatives would overflow.
_TINY = 1e-150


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
        decay = renewal_root(arrivals, servers * rate)[1]
        j = jnp.arange(1.0, self._terms + 1)
        value, first, _ = arrivals._transforms(j * rate)

        # Every term of his sum is positive. Each holds a divided difference of T1, which is 0/0 where j rate
        # meets the decay rate; there it is taken as the mean of the derivative.
        nearest = lax.stop_gradient(jnp.clip(jnp.round(decay / rate), 1, servers))
        close = (j == nearest) & (jnp.abs(decay / rate - nearest) < _CLOSE)
        nodes, weights = gauss_legendre(_NODES)
        points = decay + nodes * (nearest * rate - decay)
        slopes = jax.jvp(lambda s: arrivals._transforms(s).first, (points,), (jnp.ones(_NODES),))[1]
        quotient = (first - 1 / (servers * rate)) / jnp.where(close, 1.0, decay - j * rate)
        quotient = jnp.where(close, -jnp.sum(weights * slopes), quotient)

        used = j <= servers
        factors = jnp.log(jnp.where(used, (servers - j + 1) * rate * first, 1.0))
        log_products = jnp.cumsum(factors - jnp.log(jnp.where(value > _TINY, value, _TINY)))
        log_terms = log_products + jnp.log(jnp.where(used, decay * quotient / first, 1.0))
        waits = jnp.where(value[0] > _TINY, jax.nn.sigmoid(-logsumexp(log_terms, where=used)), 0.0)
        waits, decay = (without_derivative_in(self.servers, value) for value in (waits, decay))
        return jnp.where(stable, waits, 1.0), jnp.where(stable, decay, 0.0)

    def _is_stable(self) -> Array:
        return ~(self.arrivals._moment(1) <= 1 / (self.servers * self.service_rate))

    def entry_rate(self) -> Array:
        return ratio(1.0, self.arrivals._moment(1))

    def mean_service(self) -> Array:
        return 1 / self.service_rate

    @simulation(jumps=None)
    def _run(self, key: Array, sizes: Sizes) -> Path:
        gaps, services = draw_customers(key, sizes.customers, self.arrivals, Exponential(self.service_rate))
        return serve_in_order(gaps, services, sizes, self.servers)
