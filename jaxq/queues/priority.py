"""M/G/1 with priority classes."""

import jax.numpy as jnp
from jax import Array, lax

from .._core.domains import one_of
from .._core.parameters import converted
from .._sample_paths import heavy_tails
from .._sample_paths.priority import OVERTAKING, priority_path
from ..distributions._weights import require_same_length
from ..distributions.base import as_distributions
from ..extend import (
    Distribution,
    Path,
    Real,
    Sizes,
    guarded,
    measure,
    non_negative,
    parameter,
    ratio,
    simulation,
    times,
)
from ._methods.identities.classes import Classes, running_total


class PriorityMG1(Classes):
    """The M/G/1 priority queue: one server, and classes of Poisson customers with their own service times.

    The server takes the highest class that is waiting, and serves each class first come, first served. Each measure
    gives one value for each class, along its last axis. A class is stable if its load and the loads of the classes
    above it sum to less than 1, whatever the classes below it do. All measures are exact.

    Args:
        arrival_rates: Customers per unit of time in each class, highest priority first; each at least 0. The last axis
            is the classes, and any axes before it are separate scenarios.
        services: A list with the distribution of service times of each class, in the same order.
        preemptive: Whether an arrival interrupts the service of a lower class, which later resumes where it stopped
            (preemptive resume). A wait ends when service first starts, so interruptions count in the sojourn and not in
            the wait.

    Raises:
        ValueError: A concrete rate is out of range, or `arrival_rates` and `services` differ in length.
        TypeError: `services` is not a list of distributions.

    Example:
        >>> import jaxq as jq
        >>> queue = jq.PriorityMG1(arrival_rates=[0.25, 0.25], services=[jq.Exponential(1.0), jq.Exponential(1.0)])
        >>> print(queue.mean_wait().round(4))
        [0.6667 1.3333]
    """

    arrival_rates: Real = parameter(non_negative, rank=1)
    services: tuple[Distribution, ...] = converted(as_distributions)
    preemptive: bool = converted(lambda name, value: one_of(name, value, (False, True)), static=True, default=False)

    def _check_sizes(self) -> None:
        require_same_length("PriorityMG1", arrival_rates=self.arrival_rates.shape[-1], services=len(self.services))

    @measure
    def prob_wait(self) -> Array:
        """The probability that an arrival's service does not start at once, for each class.

        Without preemption it is the total load. With preemption it is the load of the class and those above it.

        Returns:
            A probability. There is one value for each class, along the last axis.

        Example:
            >>> import jaxq as jq
            >>> queue = jq.PriorityMG1([0.25, 0.25], [jq.Exponential(1.0), jq.Exponential(1.0)])
            >>> print(queue.prob_wait().round(2))
            [0.5 0.5]
        """
        loads = self._load()
        return jnp.minimum(loads if self.preemptive else jnp.full_like(loads, loads[-1]), 1.0)

    @measure
    def mean_wait(self) -> Array:
        """The mean time from arrival until service first starts, for each class, by Cobham's formula.

        With preemption, only the residual work of the class itself and of those above it delays the start.

        Returns:
            A time, which is `inf` for an unstable class. There is one value for each class, along the last axis.

        Example:
            >>> import jaxq as jq
            >>> queue = jq.PriorityMG1([0.25, 0.25], [jq.Exponential(1.0), jq.Exponential(1.0)])
            >>> print(queue.mean_wait().round(4))
            [0.6667 1.3333]
        """
        above, through = self._left_over(), self._slack()
        # A class with an infinite mean service time has a throughput of 0, but its services still start.
        starts = jnp.where(jnp.isinf(self._moments(1)) & (above > 0), self.arrival_rates, self.throughput())
        residual = running_total(times(starts, self._moments(2)) / 2)
        blocking = residual if self.preemptive else jnp.full_like(residual, residual[-1])
        return guarded(self._is_stable(), lambda work, a, b: ratio(work, jnp.abs(a * b)), blocking, above, through)

    def _moments(self, k: int) -> Array:
        return jnp.stack([service._moment(k) for service in self.services])

    def _holding_times(self) -> Array:
        return self._moments(1)

    def mean_service(self) -> Array:
        """The mean time from the first start of service to departure, including any interruptions.

        Returns:
            A time. There is one value for each class, along the last axis.

        Example:
            >>> import jaxq as jq
            >>> queue = jq.PriorityMG1([0.25, 0.25], [jq.Exponential(1.0), jq.Exponential(1.0)], preemptive=True)
            >>> print(queue.mean_service().round(4))
            [1.     1.3333]
        """
        return ratio(self._moments(1), jnp.maximum(self._left_over(), 0.0)) if self.preemptive else self._moments(1)

    @simulation(jumps=OVERTAKING)
    def _run(self, key: Array, sizes: Sizes) -> Path:
        return priority_path(key, sizes.customers, self.arrival_rates, self.services, self.preemptive, jnp.zeros(1))

    def _tails(self, draws: Array) -> dict[str, heavy_tails.Index]:
        by_class = [heavy_tails.of_distribution(service, draws) for service in self.services]
        own = heavy_tails.Index(*map(jnp.stack, zip(*by_class, strict=True)))
        # A class may be so rare that a run meets too few of the services that matter.
        shares = self.arrival_rates / jnp.sum(self.arrival_rates)
        squares = times(shares, self._moments(2))
        squares = running_total(squares) if self.preemptive else jnp.sum(squares)
        fourths = shares * jnp.stack([heavy_tails.fourth_moment(service) for service in self.services])
        own = heavy_tails.heaviest(own, heavy_tails.of_rare_values(squares, fourths, draws))
        served = heavy_tails.only_if((self.arrival_rates > 0) & (self._left_over() > 0), own)
        # A class below another delays it only if it cannot be interrupted.
        delaying = (lax.cummin(bound) if self.preemptive else jnp.full_like(bound, bound.min()) for bound in served)
        return heavy_tails.of_queue(own, heavy_tails.Index(*delaying))
