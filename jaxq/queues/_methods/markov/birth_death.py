"""What the Markovian queues with many servers share.

The *weight* of a state is its probability relative to the state in which all servers are busy and nobody waits. Sums of
weights are written as integrals, which are also defined for a number of servers that is not whole.
"""

import math

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln

from ...._core.domains import Condition
from ...._core.measure import measure
from ...._core.parameters import Real
from ...._jax.derivatives import by_derivatives
from ...._jax.guards import clip_rounding, guarded, nan_unless
from ...._jax.sharding import eagerly
from ...._numerics.gamma_integral import gamma_integral
from ...._numerics.near_zero import SMALL, exp_tail, power
from ...._numerics.recursions import sums_beyond
from ...._sample_paths.runs import draw_customers, poisson
from ....distributions.gamma import Exponential
from ...base import Queue
from ..level_crossing.number import ENDLESS, level


@by_derivatives
def _log_free_weight(load: Array, servers: Array) -> Array:
    """The log weight of the states with a server free: `1 / B - 1`, for Erlang's `B`.

    `1 / B` is `load` times the integral of `exp(-load y) (1 + y)^servers`. Under overload `B` nears 1, so there the
    difference is taken by parts: it is `servers` times the integral with one power fewer.
    """
    overloaded = load > jnp.maximum(servers, 1.0)
    log_integral = gamma_integral(servers + jnp.where(overloaded, 0.0, 1.0) - load, load, 1.0)[0]
    log_weight = jnp.log(jnp.where(overloaded, servers, load)) + log_integral
    # With almost no servers, rounding could take this fraction below 0.
    less_one = jnp.maximum(-jnp.expm1(-jnp.where(overloaded, 1.0, log_weight)), 1e-100)
    return jnp.where(overloaded, log_weight, log_weight + jnp.log(less_one))


def _poisson_reach(mean: Real) -> Real:
    """A count beyond which the Poisson terms, from any start above `mean`, have fallen to less than 1e-20 of it."""
    return mean + 10 * mean**0.5 + 40


class BirthDeath(Queue):
    """Poisson arrivals at `servers` exponential servers."""

    arrival_rate: Array
    service_rate: Array
    servers: Array

    def _log_queue_factor(self, queued: Array) -> Array:
        """The log weight of the states with more than `queued` waiting, relative to the one with `queued`.

        The weight is divided by the load, so that it is smooth where there is none.
        """
        raise NotImplementedError

    def _log_unit(self) -> Array:
        """The log of the unit in which `_share` and `_log_total` take weights; 0 unless the servers are overloaded.

        The weight of a long queue is then so large that its logarithm would have no digits left for a quotient.
        """
        return jnp.zeros(())

    def _log_queue_in_units(self) -> Array:
        """`_log_queue_factor(0) - _log_unit()`, without the subtraction."""
        return self._log_queue_factor(jnp.zeros(()))

    def _light_queue_factor(self) -> Array:
        """`exp(_log_queue_factor(0))` in light traffic, and anything finite elsewhere."""
        return jnp.exp(jnp.where(self._is_light(), self._log_queue_in_units(), 0.0))

    def _most_present(self) -> Array:
        return jnp.array(jnp.inf)

    def _departure_rates(self, present: Array) -> Array:
        return jnp.minimum(present, self.servers) * self.service_rate

    def _is_stable(self) -> Array:
        return jnp.array(True)

    @measure
    def utilization(self) -> Array:
        return self.arrival_rate / (self.servers * self.service_rate)

    def _is_light(self) -> Array:
        """Whether weights are taken as powers of the load. Their logarithms would spoil second derivatives."""
        return self.arrival_rate < SMALL * jnp.minimum(self.servers, 1.0) * self.service_rate

    def _light_rate(self) -> Array:
        """The arrival rate in light traffic, and a placeholder that keeps the formulas finite elsewhere."""
        harmless = lax.stop_gradient(SMALL * jnp.minimum(self.servers, 1.0) * self.service_rate)
        return jnp.where(self._is_light(), self.arrival_rate, harmless)

    def _usual_load(self) -> Array:
        """The offered load, or in light traffic a placeholder that keeps the formulas finite."""
        return jnp.where(self._is_light(), SMALL, self.arrival_rate / self.service_rate)

    @measure
    def _log_free(self) -> Array:
        return _log_free_weight(self._usual_load(), self.servers)

    def _log_no_queue(self) -> Array:
        return jnp.logaddexp(self._log_free(), 0.0)

    @measure
    def _log_total(self) -> Array:
        queue = jnp.log(self._usual_load()) + self._log_queue_in_units()
        return jnp.logaddexp(self._log_no_queue() - self._log_unit(), queue)

    @measure
    def _light_just_busy(self) -> Array:
        """In light traffic, the probability of the state in which all servers are just busy."""
        rate, servers = self._light_rate(), self.servers
        load = rate / self.service_rate
        weight = power(rate, self.service_rate, servers) * jnp.exp(-gammaln(servers + 1))
        # Against the empty state the weights are the terms of exp(load), with the queue's in place of the last ones.
        replaced = self._light_queue_factor() - exp_tail(load, servers + 1) / (servers + 1)
        return weight / (jnp.exp(load) + weight * load * replaced)

    def _share(self, log_weight: Array) -> Array:
        """The probability of states with this log weight, which must be smooth in the arrival rate at 0."""
        light = self._is_light()
        share = jnp.exp(log_weight - jnp.where(light, 0.0, self._log_total()))
        return share * jnp.where(light, self._light_just_busy(), 1.0)

    def _prob_free(self) -> Array:
        """The probability that a server is free, outside light traffic."""
        return jnp.exp(self._log_free() - self._log_unit() - self._log_total())

    def number_pmf(self, n: int) -> Array:
        """The steady-state distribution of the number of customers in the system, `N`.

        `N` includes those in service, and each probability is a fraction of time.

        Args:
            n: The largest number of customers to report: one plain whole number from 0 to 30,000, which cannot be
                traced.

        Returns:
            `P(N = k)` for `k = 0..n`, along the last axis. All are 0 if the queue is unstable.

        Raises:
            ValueError: `servers`, or the `capacity` of an `MMcK`, is not a whole number. A traced one gives NaN.

        Example:
            >>> import jaxq as jq
            >>> print(jq.MMc(arrival_rate=1.5, service_rate=1.0, servers=2).number_pmf(3).round(4))
            [0.1429 0.2143 0.1607 0.1205]
        """
        return self._checked_pmf_and_sf(n)[..., 0, :]

    def number_sf(self, n: int) -> Array:
        """The probability that more than `k` customers are in the system, those in service included.

        Args:
            n: The largest number of customers to report: one plain whole number from 0 to 30,000, which cannot be
                traced.

        Returns:
            `P(N > k)` for `k = 0..n`, along the last axis. All are 1 if the queue is unstable.

        Raises:
            ValueError: `servers`, or the `capacity` of an `MMcK`, is not a whole number. A traced one gives NaN.

        Example:
            >>> import jaxq as jq
            >>> print(jq.MMc(arrival_rate=1.5, service_rate=1.0, servers=2).number_sf(3).round(4))
            [0.8571 0.6429 0.4821 0.3616]
        """
        return self._checked_pmf_and_sf(n)[..., 1, :]

    def _checked_pmf_and_sf(self, n: int) -> Array:
        with eagerly(self):
            for name, size in self._sizes().items():
                message = f"number_pmf and number_sf need a whole {name}, but got {{}}."
                Condition(size // 1 == size, message, (size,)).enforce()
        return self._batched_pmf_and_sf(n)

    def _sizes(self) -> dict[str, Array]:
        return {"number of servers": self.servers}

    @measure(n=level)
    def _batched_pmf_and_sf(self, n: int) -> Array:
        are_whole = jnp.array([size // 1 == size for size in self._sizes().values()])
        found = guarded(self._is_stable(), lambda queue: queue._pmf_and_sf(n), self, otherwise=ENDLESS)
        return nan_unless(jnp.all(are_whole), found)

    def _pmf_and_sf(self, n: int) -> Array:
        # Tails are sums of positive terms, taken so far past `n` that the rest is the queue's or is negligible.
        top = math.ceil(_poisson_reach(n + 1))
        weights, beyond = self._state_weights(top)
        summed = jnp.stack([weights, sums_beyond(weights) + beyond])[:, : n + 1] / (jnp.sum(weights) + beyond)
        # If the rest is neither, the weights are still rising at `n`. No tail is then small, so subtraction is safe.
        rising = (top < self.servers) & (self.arrival_rate > (n + 1) * self.service_rate)
        pmf = self._poisson_start(n, rising)
        return jnp.where(rising, jnp.stack([pmf, clip_rounding(1 - jnp.cumsum(pmf))]), summed)

    def _state_weights(self, top: int) -> tuple[Array, Array]:
        """Weights in proportion to `P(N = k)` for `k = 0..top`; and to `P(N > top)`, or 0 if a server is then free."""
        counts = jnp.arange(top + 2.0)
        # The logarithms hold a fixed rate, and `powers` make up the difference.
        rate = lax.stop_gradient(jnp.where(self._is_light(), self.service_rate, self.arrival_rate))
        powers = power(self.arrival_rate, rate, counts)
        logs = jnp.cumsum(jnp.append(0.0, jnp.log(rate / self._departure_rates(counts[1:-1]))))
        last = logs[-1] + jnp.log(rate / self.service_rate) + self._log_queue_factor(jnp.maximum(top - self.servers, 0))
        logs = jnp.append(logs, jnp.where(top >= self.servers, last, -jnp.inf))
        logs = jnp.where(counts <= self._most_present(), logs, -jnp.inf)
        weights = jnp.exp(logs - lax.stop_gradient(jnp.max(logs))) * powers
        return weights[:-1], weights[-1]

    def _poisson_start(self, n: int, needed: Array) -> Array:
        """`P(N = k)` for `k = 0..n`, where `needed`: there `n` is less than the load and the number of servers."""
        servers, load, counts = self.servers, self._usual_load(), jnp.arange(n + 1.0)
        log_empty = gammaln(servers + 1) - servers * jnp.log(load) - self._log_unit() - self._log_total()
        # With servers to spare the distribution is Poisson, and that difference of large terms is not needed.
        log_empty = jnp.where(servers > _poisson_reach(load), -load, log_empty)
        return jnp.exp(jnp.where(needed, log_empty + counts * jnp.log(load) - gammaln(counts + 1), 0.0))

    def mean_service(self) -> Array:
        return 1 / self.service_rate

    def entry_rate(self) -> Array:
        return self.arrival_rate

    def _draw_customers(self, key: Array, count: int) -> tuple[Array, Array]:
        """The interarrival times and service times of a simulated run."""
        return draw_customers(key, count, poisson(self.arrival_rate), Exponential(self.service_rate))
