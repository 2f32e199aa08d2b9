"""A queue whose rates depend on the number present."""

import jax.numpy as jnp
from jax import Array, lax

from .._jax.guards import without_derivative_in
from .._sample_paths.birth_death import state_dependent_path
from .._sample_paths.runs import BLOCKING
from ..extend import Path, Real, Sizes, counting, measure, non_negative, parameter, positive, simulation
from ._methods.identities.number import NumberInSystem, pmf_and_sf
from ._methods.identities.waiting_time import SojournTime
from ._methods.markov.passage import Passage
from .base import FiniteRoom

# The work for the distribution of a wait or a sojourn grows with the square of the capacity.
_MAX_PASSAGE_CAPACITY = 2048


class StateDependentQueue(FiniteRoom, SojournTime, NumberInSystem):
    """A birth-death queue whose arrival and service rates depend on the number of customers in the system.

    It models a server that slows down or speeds up as it fills, such as one that works in batches. The capacity is the
    length of `service_rates`. An arrival who finds the system full is blocked and lost, so the queue is always stable.
    Waits and sojourns are those of the admitted customers. All measures are exact.

    The distribution of the sojourn assumes that each customer in service is equally likely to finish next. The
    distributions of the wait and the sojourn raise `ValueError` for a capacity above 2,048.

    Args:
        arrival_rates: Customers per unit of time, at least 0. Give one number, or one for each number present from 0 to
            the capacity, which is one more than `service_rates` has. For several scenarios with one rate each, write
            `rates[:, None]`.
        service_rates: The total rate of completions, not the rate per server, with 1, 2, 3... customers present:
            `service_rates[n - 1]` applies with `n`. Each is positive. Axes before the last are separate scenarios.
        servers: The most customers in service at once: a whole number, at least 1. Any others are waiting. It only
            divides the sojourn into wait and service, and does not change the rates. The derivative with respect to it
            is NaN.

    Raises:
        ValueError: A concrete parameter is out of range, or the lengths of the rates do not fit together.

    Example:
        >>> import jaxq as jq
        >>> import numpy as np
        >>> batch = np.minimum(np.arange(1, 177), 48)  # 48 slots, and room for 176 in all
        >>> queue = jq.StateDependentQueue(3.0, service_rates=batch / (6.3 + 0.13 * batch), servers=48)
        >>> print(f"{queue.mean_sojourn():.6f}")
        10.563938
    """

    arrival_rates: Real = parameter(non_negative, rank=1, shared=True)
    service_rates: Real = parameter(positive, rank=1)
    servers: Real = parameter(counting)

    def _check_sizes(self) -> None:
        capacity, given = self.service_rates.shape[-1], self.arrival_rates.shape[-1]
        if capacity == 0:
            raise ValueError("StateDependentQueue: service_rates must hold at least one rate, but it is empty.")
        if given not in (1, capacity + 1):
            raise ValueError(
                f"StateDependentQueue: arrival_rates must be one number, or {capacity + 1} for 0 to {capacity} "
                f"present, but has {given}. For a scenario for each rate, write arrival_rates[:, None]."
            )

    @measure
    def utilization(self) -> Array:
        """The offered load per server: the mean rate of all arrivals times `mean_service`, over `servers`.

        Returns:
            A pure number. Blocked customers are included, so it may exceed 1.

        Example:
            >>> import jaxq as jq
            >>> queue = jq.StateDependentQueue(arrival_rates=1.0, service_rates=[1.0, 1.5, 2.0], servers=1)
            >>> print(f"{queue.utilization():.4f}")
            0.7500
        """
        return self._stationary() @ self._births() * self.mean_service() / self.servers

    @measure
    def throughput(self) -> Array:
        return self._stationary() @ self._deaths()

    @measure
    def prob_blocked(self) -> Array:
        """The probability that an arrival finds the system full, and is lost.

        Returns:
            A probability, over all arrivals. Where the arrival rate varies, it differs from the fraction of time for
            which the system is full.

        Example:
            >>> import jaxq as jq
            >>> queue = jq.StateDependentQueue(arrival_rates=1.0, service_rates=[1.0, 1.5, 2.0], servers=1)
            >>> print(f"{queue.prob_blocked():.4f}")
            0.1111
        """
        flows = self._stationary() * self._births()
        return flows[-1] / jnp.where(self._births()[0] > 0, jnp.sum(flows), 1.0)

    @measure
    def prob_wait(self) -> Array:
        """The probability that an admitted customer has to wait.

        Returns:
            A probability, over the customers who are not blocked.

        Example:
            >>> import jaxq as jq
            >>> queue = jq.StateDependentQueue(arrival_rates=1.0, service_rates=[1.0, 1.5, 2.0], servers=1)
            >>> print(f"{queue.prob_wait():.4f}")
            0.6250
        """
        return self._fixed_servers(jnp.sum(self._joined(), where=self._waiting() > 0))

    @measure
    def mean_wait(self) -> Array:
        """The mean time from arrival to the start of service, for the admitted customers.

        Returns:
            A time. Blocked customers are left out, so read it together with `prob_blocked`.

        Example:
            >>> import jaxq as jq
            >>> queue = jq.StateDependentQueue(arrival_rates=1.0, service_rates=[1.0, 1.5, 2.0], servers=1)
            >>> print(f"{queue.mean_wait():.4f}")
            0.5000
        """
        return self._fixed_servers(self._time_per_customer() @ self._waiting())

    def _number_distribution(self, n: int) -> tuple[Array, Array]:
        return pmf_and_sf(self._stationary(), n)

    def _births(self) -> Array:
        return jnp.broadcast_to(self.arrival_rates, len(self.service_rates) + 1)

    def _deaths(self) -> Array:
        return jnp.append(0.0, self.service_rates)

    def _waiting(self) -> Array:
        return jnp.maximum(jnp.arange(len(self._deaths())) - lax.stop_gradient(self.servers), 0.0)

    def _fixed_servers(self, value: Array) -> Array:
        return without_derivative_in(self.servers, value)

    @measure
    def _time_per_customer(self) -> Array:
        """The mean time that the system spends in each state, per admitted customer; 0 for the empty state."""

        # Each weight is split into a size, kept as a constant logarithm so that it cannot overflow, and a factor of
        # 1 or 0, which carries the derivatives.
        def grow(last: Array, ratio: Array) -> tuple[Array, tuple[Array, Array]]:
            size = lax.stop_gradient(jnp.where(last * ratio > 0, ratio, 1.0))
            return last * ratio / size, (last * ratio / size, jnp.log(size))

        ratios = jnp.append(1.0, self._births()[1:-1] / self.service_rates[1:])
        units, steps = lax.scan(grow, jnp.ones(()), ratios)[1]
        logs = jnp.cumsum(steps)
        weights = units * jnp.exp(logs - jnp.max(logs))
        return jnp.append(0.0, weights / (weights @ self.service_rates))

    def _joined(self) -> Array:
        """The distribution of the number present just after a customer is admitted, from 0 to the capacity."""
        return self._time_per_customer() * self._deaths()

    def _stationary(self) -> Array:
        first = self._births()[0]
        weights = (first * self._time_per_customer()).at[0].set(jnp.where(first > 0, self._joined()[1], 1.0))
        return weights / jnp.sum(weights)

    def _prob_admitted(self) -> Array:
        flows = self._stationary() * self._births()
        return jnp.where(self._births()[0] > 0, jnp.sum(flows[:-1]) / (jnp.sum(flows) + 1e-300), 1.0)

    def _survival(self, x: Array, sojourn: bool) -> Array:
        return self._fixed_servers(self._passage(sojourn)._survival(x, sojourn))

    def _quantile(self, p: Array, sojourn: bool) -> Array:
        return self._fixed_servers(self._passage(sojourn)._quantile(p, sojourn))

    def _passage(self, sojourn: bool) -> Passage:
        if len(self.service_rates) > _MAX_PASSAGE_CAPACITY:
            raise ValueError(
                "StateDependentQueue: the distributions of the wait and the sojourn take a capacity up to "
                f"{_MAX_PASSAGE_CAPACITY:,}, but got {len(self.service_rates):,}. Leave out the states that number_sf "
                "shows are never reached."
            )
        total = jnp.ones(()) if sojourn else jnp.sum(self._joined(), where=self._waiting() > 0)
        mean = self.mean_sojourn() if sojourn else self.mean_wait()
        middle = lax.stop_gradient(jnp.where(mean > 0, mean / total, 1 / self.service_rates[-1]))
        rates = self._births().at[-1].set(0.0), self._deaths()
        return Passage(self._joined(), *rates, lax.stop_gradient(self.servers), total, middle)

    def _longest(self, sojourn: bool) -> Array:
        return jnp.where((self.prob_wait() == 0) & (not sojourn), 0.0, jnp.inf)

    def mean_service(self) -> Array:
        return self._fixed_servers(self._time_per_customer() @ (jnp.arange(len(self._deaths())) - self._waiting()))

    @simulation(jumps=BLOCKING)
    def _run(self, key: Array, sizes: Sizes) -> Path:
        return state_dependent_path(key, sizes.customers, self._births(), self._deaths(), self.servers)

    def _may_wait(self) -> Array:
        return self.prob_wait() > 0
