"""A queue whose rates depend on the number present."""

import jax.numpy as jnp
from jax import Array, lax

from .._jax.guards import without_derivative_in
from .._numerics.recursions import sums_beyond
from .._sample_paths.birth_death import state_dependent_path
from .._sample_paths.runs import BLOCKING
from ..extend import Path, Real, Sizes, counting, measure, non_negative, parameter, positive, simulation
from ._methods.identities.waiting_time import SojournTime
from ._methods.level_crossing.number import level
from ._methods.markov.passage import Passage

# The work for a law of waiting grows with the square of the capacity.
_MOST_FOR_A_LAW = 2048


class StateDependentQueue(SojournTime):
    """A queue that slows or speeds up as it fills, as a server that works in batches does.

    `service_rates[n - 1]` is the total, positive rate of completions with `n` present. Their number is the capacity.
    `arrival_rates` is one number, or one for each `n` from 0 to the capacity. Those who find it full are lost, and
    waits are those of the others. Those beyond `servers` are waiting, and the derivative in `servers` is NaN. The law
    of the sojourn takes each of those in service to be as likely to finish next.

    >>> busy = jnp.minimum(jnp.arange(1, 177), 48)
    >>> print(f"{StateDependentQueue(3.0, busy / (6.3 + 0.13 * busy), servers=48).mean_sojourn():.6f}")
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
                f"present, but has {given}. For one scenario a rate, write arrival_rates[:, None]."
            )

    @measure
    def utilization(self) -> Array:
        """The rate of all arrivals, lost ones included, times the mean service time, a server. It may exceed 1."""
        return self._law() @ self._births() * self.mean_service() / self.servers

    @measure
    def throughput(self) -> Array:
        """The rate of customers who get in."""
        return self._law() @ self._deaths()

    @measure
    def prob_blocked(self) -> Array:
        """The chance that an arrival finds the system full."""
        flows = self._law() * self._births()
        return flows[-1] / jnp.where(self._births()[0] > 0, jnp.sum(flows), 1.0)

    @measure
    def prob_wait(self) -> Array:
        """The chance that a customer who gets in has to wait."""
        return self._answer(jnp.sum(self._joined(), where=self._waiting() > 0))

    @measure
    def mean_wait(self) -> Array:
        """The mean wait of the customers who get in."""
        return self._answer(self._time_a_customer() @ self._waiting())

    @measure(n=level)
    def number_pmf(self, n: int) -> Array:
        """`P(N = k)` for `k = 0..n`, where `N` is the number in the system."""
        return jnp.pad(self._law(), (0, n))[: n + 1]

    @measure(n=level)
    def number_sf(self, n: int) -> Array:
        """`P(N > k)` for `k = 0..n`."""
        return jnp.pad(sums_beyond(self._law()), (0, n))[: n + 1]

    def _births(self) -> Array:
        return jnp.broadcast_to(self.arrival_rates, len(self.service_rates) + 1)

    def _deaths(self) -> Array:
        return jnp.append(0.0, self.service_rates)

    def _waiting(self) -> Array:
        return jnp.maximum(jnp.arange(len(self._deaths())) - lax.stop_gradient(self.servers), 0.0)

    def _answer(self, value: Array) -> Array:
        return without_derivative_in(self.servers, value)

    @measure
    def _time_a_customer(self) -> Array:
        """The time spent with each number from 1 on present, for each customer who gets in."""

        # A weight is a constant's exponential, which cannot overflow, times 1 or 0, which has the derivatives.
        def grow(last: Array, ratio: Array) -> tuple[Array, tuple[Array, Array]]:
            size = lax.stop_gradient(jnp.where(last * ratio > 0, ratio, 1.0))
            return last * ratio / size, (last * ratio / size, jnp.log(size))

        ratios = jnp.append(1.0, self._births()[1:-1] / self.service_rates[1:])
        units, steps = lax.scan(grow, jnp.ones(()), ratios)[1]
        logs = jnp.cumsum(steps)
        weights = units * jnp.exp(logs - jnp.max(logs))
        return jnp.append(0.0, weights / (weights @ self.service_rates))

    def _joined(self) -> Array:
        """The chance that a customer who gets in makes the number present each of 0 to the capacity."""
        return self._time_a_customer() * self._deaths()

    def _law(self) -> Array:
        first = self._births()[0]
        weights = (first * self._time_a_customer()).at[0].set(jnp.where(first > 0, self._joined()[1], 1.0))
        return weights / jnp.sum(weights)

    def _prob_admitted(self) -> Array:
        flows = self._law() * self._births()
        return jnp.where(self._births()[0] > 0, jnp.sum(flows[:-1]) / (jnp.sum(flows) + 1e-300), 1.0)

    def _survival(self, x: Array, sojourn: bool) -> Array:
        return self._answer(self._passage(sojourn)._survival(x, sojourn))

    def _quantile(self, p: Array, sojourn: bool) -> Array:
        return self._answer(self._passage(sojourn)._quantile(p, sojourn))

    def _passage(self, sojourn: bool) -> Passage:
        if len(self.service_rates) > _MOST_FOR_A_LAW:
            raise ValueError(
                f"StateDependentQueue: the laws of the wait and the sojourn take a capacity up to {_MOST_FOR_A_LAW:,}, "
                f"but got {len(self.service_rates):,}. Leave out the states that number_sf shows are never reached."
            )
        total = jnp.ones(()) if sojourn else jnp.sum(self._joined(), where=self._waiting() > 0)
        mean = self.mean_sojourn() if sojourn else self.mean_wait()
        middle = lax.stop_gradient(jnp.where(mean > 0, mean / total, 1 / self.service_rates[-1]))
        rates = self._births().at[-1].set(0.0), self._deaths()
        return Passage(self._joined(), *rates, lax.stop_gradient(self.servers), total, middle)

    def _longest(self, sojourn: bool) -> Array:
        return jnp.where((self.prob_wait() == 0) & (not sojourn), 0.0, jnp.inf)

    def _is_stable(self) -> Array:
        return jnp.array(True)

    def entry_rate(self) -> Array:
        return self.throughput()

    def mean_service(self) -> Array:
        return self._answer(self._time_a_customer() @ (jnp.arange(len(self._deaths())) - self._waiting()))

    @simulation(jumps=BLOCKING)
    def _run(self, key: Array, sizes: Sizes) -> Path:
        return state_dependent_path(key, sizes.customers, self._births(), self._deaths(), self.servers)

    def _may_wait(self) -> Array:
        return self.prob_wait() > 0
