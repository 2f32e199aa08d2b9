"""The GI/M/c queue."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logsumexp

from .._core.parameters import size_bound
from .._jax.guards import gate, without_derivative_in
from .._numerics.quadrature import gauss_legendre
from ..distributions.gamma import Exponential
from ..extend import Distribution, Real, counting, distribution, measure, parameter, positive, ratio
from ._methods.identities.fcfs import PlainFCFS
from ._methods.markov.exponential_wait import ExponentialWait
from ._methods.markov.renewal_root import renewal_root

# Within this many service rates of the decay rate, a divided difference is taken as a mean of six derivatives.
_CLOSE, _NODES = 0.25, 6
# A transform below this means that nobody waits, to double precision. Its logarithm's derivatives would overflow.
_TINY = 1e-150


class GIMc(ExponentialWait, PlainFCFS):
    """The GI/M/c queue: independent interarrival times with any distribution, and exponential servers.

    The servers share one first-come, first-served queue of unlimited length. It is stable if the utilization is below
    1. All measures are exact, by Takacs's formula.

    `servers` sets the size of the computation, so it cannot be traced: keep it fixed under `jit`, `vmap` and `grad`,
    and in `minimize`, `solve` and `sensitivity`. The derivative of a wait with respect to it is NaN. To compare numbers
    of servers, give them as an array, or use `fewest_servers` or `sweep`.

    Args:
        arrivals: The distribution of the times between arrivals, not a rate. For Poisson arrivals, give
            `Exponential(arrival_rate)`.
        service_rate: Completions per unit of time at one busy server (mu), positive. It is 1 over the mean service
            time.
        servers: The number of servers (c): a whole number from 1 to 100,000, or an array of them.

    Raises:
        ValueError: A concrete parameter is out of range. A traced one gives NaN.
        TypeError: A parameter that must be a distribution is not one, or `servers` is traced.

    Example:
        >>> import jaxq as jq
        >>> queue = jq.GIMc(arrivals=jq.Deterministic(1.0), service_rate=0.011, servers=100)
        >>> print(f"{queue.prob_wait():.4f}")
        0.1176
    """

    arrivals: Distribution = distribution()
    service_rate: Real = parameter(positive)
    servers: Real = parameter(counting)
    _terms: int = size_bound("servers", 100_000)

    @measure
    def utilization(self) -> Array:
        return ratio(1 / (self.servers * self.service_rate), self.arrivals._moment(1))

    @measure
    def _solution(self) -> tuple[Array, Array]:
        stable = self._is_stable()
        arrivals, rate = gate(stable, (self.arrivals, self.service_rate))
        servers = lax.stop_gradient(self.servers)
        decay = renewal_root(arrivals, servers * rate)[1]
        j = jnp.arange(1.0, self._terms + 1)
        value, first, _ = arrivals._transforms(j * rate)

        # Every term of Takacs's sum is positive. Each holds a divided difference of T1, which is 0/0 where j rate
        # meets the decay rate; there it is taken as the mean of the derivative.
        nearest = lax.stop_gradient(jnp.clip(jnp.round(decay / rate), 1, servers))
        close = (j == nearest) & (jnp.abs(decay / rate - nearest) < _CLOSE)
        nodes, weights = gauss_legendre(_NODES)
        points = decay + nodes * (nearest * rate - decay)
        derivatives = jax.jvp(lambda s: arrivals._transforms(s).first, (points,), (jnp.ones(_NODES),))[1]
        quotient = (first - 1 / (servers * rate)) / jnp.where(close, 1.0, decay - j * rate)
        quotient = jnp.where(close, -jnp.sum(weights * derivatives), quotient)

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

    def _simulation_inputs(self) -> tuple[Distribution, Distribution, Array]:
        return self.arrivals, Exponential(self.service_rate), self.servers
