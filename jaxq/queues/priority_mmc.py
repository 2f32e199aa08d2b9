"""M/M/c with priority classes."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .._core.scenarios import warn_if_one_for_each
from .._jax.elementary import reciprocal
from .._sample_paths.fcfs import idle_servers
from .._sample_paths.priority import OVERTAKING, priority_path
from ..distributions.gamma import Exponential
from ..extend import (
    Path,
    Real,
    Sizes,
    extended_real,
    guarded,
    measure,
    non_negative,
    parameter,
    positive,
    probability,
    simulation,
)
from ._methods.identities.classes import Classes
from ._methods.identities.waiting_time import SojournTime
from ._methods.inversion.smooth import InvertedWait
from .mmc import MMc


class PriorityMMc(Classes, SojournTime):
    """The non-preemptive M/M/c priority queue: classes of Poisson customers who share exponential servers.

    A free server takes the highest class that is waiting, and serves each class first come, first served. A service is
    never interrupted. Each measure gives one value for each class, along its last axis. A class is stable if its load
    and the loads of the classes above it sum to less than 1, whatever the classes below it do. All measures are exact.

    Args:
        arrival_rates: Customers per unit of time in each class, highest priority first; each at least 0. The last axis
            is the classes, and any axes before it are separate scenarios.
        service_rate: Completions per unit of time at one busy server (mu), positive. It is 1 over the mean service
            time. All classes share it, so an array means separate scenarios, not a rate for each class. For classes
            with their own service times at one server, use `PriorityMG1`.
        servers: The number of servers (c), positive. It need not be whole, so the measures have derivatives in it.

    Raises:
        ValueError: A concrete parameter is out of range, or there are no classes. A traced one gives NaN.

    Example:
        >>> import jaxq as jq
        >>> queue = jq.PriorityMMc(arrival_rates=[0.1, 0.9], service_rate=1 / 15, servers=18)
        >>> print(queue.mean_wait().round(6))
        [0.328486 1.970915]
    """

    arrival_rates: Real = parameter(non_negative, rank=1)
    service_rate: Real = parameter(positive)
    servers: Real = parameter(positive)

    def _check_sizes(self) -> None:
        if self.arrival_rates.shape[-1] == 0:
            raise ValueError("PriorityMMc: arrival_rates must hold at least one class, but it is empty.")

    def _warn_of_misreadings(self) -> None:
        remedy = "For classes with their own service times at one server, use PriorityMG1."
        warn_if_one_for_each(self, "service_rate", self.arrival_rates.shape[-1], "class", remedy)

    @measure
    def prob_wait(self) -> Array:
        """The probability that an arrival finds every server busy: the Erlang C formula for all classes together.

        Returns:
            The same probability for each class, along the last axis.

        Example:
            >>> import jaxq as jq
            >>> queue = jq.PriorityMMc(arrival_rates=[0.5, 1.0], service_rate=1.0, servers=2)
            >>> print(queue.prob_wait().round(4))
            [0.6429 0.6429]
        """
        waiting = MMc(jnp.sum(self.arrival_rates), self.service_rate, self.servers).prob_wait()
        return jnp.full(len(self.arrival_rates), waiting)

    @measure
    def mean_wait(self) -> Array:
        """The mean time from arrival to the start of service, for each class.

        Returns:
            A time, which is `inf` for an unstable class. There is one value for each class, along the last axis.

        Example:
            >>> import jaxq as jq
            >>> queue = jq.PriorityMMc(arrival_rates=[0.5, 1.0], service_rate=1.0, servers=2)
            >>> print(queue.mean_wait().round(4))
            [0.4286 1.7143]
        """
        return self._classes().mean_wait()

    @measure(x=extended_real)
    def wait_sf(self, x: ArrayLike) -> Array:
        """The probability of waiting longer than `x`, for each class.

        Args:
            x: A time, in the unit of the model's parameters. It may be negative or infinite, but not NaN. An array
                means separate scenarios, not a value for each class.

        Returns:
            `P(wait > x)`, which is 1 for an unstable class. There is one value for each class, along the last axis.

        Example:
            >>> import jaxq as jq
            >>> queue = jq.PriorityMMc(arrival_rates=[0.5, 1.0], service_rate=1.0, servers=2)
            >>> print(queue.wait_sf(1.0).round(3))
            [0.143 0.419]
        """
        return self._classes().wait_sf(x)

    @measure(p=probability)
    def wait_quantile(self, p: ArrayLike) -> Array:
        """The wait that a fraction `p` of each class do not exceed.

        Args:
            p: A probability from 0 to 1, such as 0.95 for the 95th percentile. An array means separate scenarios, not a
                value for each class.

        Returns:
            A time. It is 0 if at least a fraction `p` do not wait at all, and `inf` for an unstable class. There is one
            value for each class, along the last axis.

        Example:
            >>> import jaxq as jq
            >>> queue = jq.PriorityMMc(arrival_rates=[0.5, 1.0], service_rate=1.0, servers=2)
            >>> print(queue.wait_quantile(0.95).round(2))
            [1.7  7.14]
        """
        return self._classes().wait_quantile(p)

    @measure(x=extended_real)
    def sojourn_sf(self, x: ArrayLike) -> Array:
        """The probability that the sojourn (the wait plus the service) is longer than `x`, for each class.

        Args:
            x: A time, in the unit of the model's parameters. It may be negative or infinite, but not NaN. An array
                means separate scenarios, not a value for each class.

        Returns:
            `P(sojourn > x)`, which is 1 for an unstable class. There is one value for each class, along the last axis.

        Example:
            >>> import jaxq as jq
            >>> queue = jq.PriorityMMc(arrival_rates=[0.5, 1.0], service_rate=1.0, servers=2)
            >>> print(queue.sojourn_sf(2.0).round(3))
            [0.245 0.466]
        """
        return self._classes().sojourn_sf(x)

    @measure(x=extended_real)
    def sojourn_cdf(self, x: ArrayLike) -> Array:
        """The probability that the sojourn (the wait plus the service) is at most `x`, for each class.

        Args:
            x: A time, in the unit of the model's parameters. It may be negative or infinite, but not NaN. An array
                means separate scenarios, not a value for each class.

        Returns:
            `P(sojourn <= x)`, which is 0 for an unstable class. There is one value for each class, along the last axis.

        Example:
            >>> import jaxq as jq
            >>> queue = jq.PriorityMMc(arrival_rates=[0.5, 1.0], service_rate=1.0, servers=2)
            >>> print(queue.sojourn_cdf(2.0).round(3))
            [0.755 0.534]
        """
        return self._classes().sojourn_cdf(x)

    @measure(p=probability)
    def sojourn_quantile(self, p: ArrayLike) -> Array:
        """The sojourn, or response time, that a fraction `p` of each class do not exceed.

        Args:
            p: A probability from 0 to 1, such as 0.95 for the 95th percentile. An array means separate scenarios, not a
                value for each class.

        Returns:
            A time, which is `inf` for an unstable class. There is one value for each class, along the last axis.

        Example:
            >>> import jaxq as jq
            >>> queue = jq.PriorityMMc(arrival_rates=[0.5, 1.0], service_rate=1.0, servers=2)
            >>> print(queue.sojourn_quantile(0.95).round(2))
            [3.73 8.37]
        """
        return self._classes().sojourn_quantile(p)

    def _classes(self) -> _Class:
        rate = self.service_rate
        return _Class(self.prob_wait(), self.servers * rate, self._left_over(), self._slack(), rate)

    def _holding_times(self) -> Array:
        return self.mean_service() / self.servers

    def mean_service(self) -> Array:
        return jnp.full(len(self.arrival_rates), 1 / self.service_rate)

    @simulation(jumps=OVERTAKING)
    def _run(self, key: Array, sizes: Sizes) -> Path:
        services, idle = (Exponential(self.service_rate),), idle_servers(self.servers, sizes.servers)
        return priority_path(key, sizes.customers, self.arrival_rates, services, False, idle)


class _Class(InvertedWait, SojournTime):
    """The wait and the sojourn time of one class.

    While all servers are busy, which has probability `busy`, they act as one server with their joint `rate`. A customer
    who waits therefore sits out a geometric number of busy periods of the higher classes. `above` is the fraction of
    time that those classes leave free, and `slack` is the fraction left after this class too. The customer's own
    service, at `service_rate`, is independent of the wait.
    """

    busy: Array
    rate: Array
    above: Array
    slack: Array
    service_rate: Array

    def _is_stable(self) -> Array:
        return ~(self.slack <= 0)

    @measure
    def mean_wait(self) -> Array:
        return guarded(self._is_stable(), lambda own: jnp.multiply(*own._beyond_zero(False)), self)

    def _beyond_zero(self, sojourn: bool) -> tuple[Array, Array]:
        wait = 1 / (self.rate * self.above * self.slack)
        return (jnp.ones(()), self.busy * wait + 1 / self.service_rate) if sojourn else (self.busy, wait)

    def _longest(self, sojourn: bool) -> Array:
        return jnp.where((self.busy == 0) & (not sojourn), 0.0, jnp.inf)

    def _transform(self, s: Array, is_early: Array, sojourn: bool) -> Array:
        z, both = s / self.rate, 2 - self.above
        root = jnp.sqrt(self.above**2 + z * (2 * both + z))
        period = 2 * reciprocal(both + z + root)
        period_tail = period * (1 + (2 * both + z) * reciprocal(root + self.above)) / 2
        own = jnp.where(is_early, self.slack * period * reciprocal(z), period_tail)
        wait = self.busy / self.rate * own * reciprocal(self.slack + (1 - self.slack) * z * period_tail)
        if not sojourn:
            return wait
        service = reciprocal(1 + s / self.service_rate)
        return service * (wait + jnp.where(is_early, (1 - self.busy) * reciprocal(s), 1 / self.service_rate))
