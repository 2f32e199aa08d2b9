"""The M/G/1 queue."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from .._core.domains import Condition, one_of, right_half_plane
from .._jax.sharding import eagerly
from .._sample_paths import heavy_tails
from .._sample_paths.runs import poisson
from ..distributions.base import require_moments
from ..extend import (
    Distribution,
    Domain,
    Real,
    distribution,
    extended_real,
    guarded,
    measure,
    nan_unless,
    non_negative,
    open_probability,
    parameter,
    positive,
    ratio,
    times,
)
from ._methods.finite_time import approximations, exact
from ._methods.finite_time.distribution import wait_sf_at
from ._methods.identities.fcfs import PlainFCFS
from ._methods.identities.number import NumberInSystem
from ._methods.identities.single_server import PoissonServer, SingleServer
from ._methods.identities.waiting_time import SojournTime
from ._methods.inversion.single_server import WORST_QUANTILE_ERROR, WaitTransform, inverted_quantile, inverted_survival
from ._methods.inversion.terms import WORST_ERROR
from ._methods.level_crossing.number import ENDLESS, level, level_weights, number_distribution

_EMPTY = Domain('0 for an approximate method (only "exact" starts from a backlog)', lambda work: work == 0)


class MG1(PoissonServer, SingleServer, SojournTime, NumberInSystem, PlainFCFS):
    """The M/G/1 queue: Poisson arrivals, and one server with any distribution of service times.

    Service is first come, first served, and the waiting room is unlimited. The queue is stable if `arrival_rate` times
    the mean service time is below 1. Otherwise the steady-state means are `inf`. The measures whose names end in `_at`
    describe a finite time after the start, and hold at any utilization.

    The measures are exact, unless `mean_wait_at` is asked for an approximation. Tail probabilities and quantiles of
    times come from numerical Laplace inversion, which gives NaN if it cannot reach its accuracy, as for a quantile
    beyond `p = 1 - 1e-9`.

    Args:
        arrival_rate: Customers per unit of time (lambda), at least 0. It is a rate: 1 over the mean interarrival time.
        service: The distribution of service times, such as `Deterministic(2.0)` or `from_scv(mean, scv)`.

    Raises:
        ValueError: A concrete parameter is out of range. A traced one gives NaN.
        TypeError: A parameter that must be a distribution is something else, such as a number.

    Example:
        >>> import jaxq as jq
        >>> queue = jq.MG1(arrival_rate=1.0, service=jq.Gamma(0.2, 4.5))
        >>> print(f"{queue.mean_wait():.2f} in the long run, {queue.mean_wait_at(48.6):.4f} at time 48.6")
        24.30 in the long run, 8.8647 at time 48.6
    """

    arrival_rate: Real = parameter(non_negative)
    service: Distribution = distribution()

    @measure
    def mean_wait(self) -> Array:
        """The mean time from arrival to the start of service, by the Pollaczek-Khinchine formula.

        It is `lambda E[S^2] / (2 (1 - rho))`, for the arrival rate `lambda`, a service time `S` and the utilization
        `rho`.

        Returns:
            A time. It is `inf` if the queue is unstable, or if the service time has an infinite variance.

        Example:
            >>> import jaxq as jq
            >>> print(f"{jq.MG1(0.5, jq.Deterministic(1.0)).mean_wait():.2f}")
            0.50
        """
        residual_work = times(self.arrival_rate, self.service._moment(2)) / 2
        return guarded(self._is_stable(), ratio, residual_work, self._prob_no_wait())

    def time_average_variance(self) -> Array:
        """The asymptotic variance of the time average of the number in the system.

        If the queue is observed for a long time `T`, the average number seen has this variance divided by `T`. It is
        `2 V` in Rodrigo's notation.

        Returns:
            Customers squared, multiplied by time. It is `inf` if the queue is unstable, or if the service time has an
            infinite fourth moment.

        Raises:
            ValueError: A service distribution of your own has moments, up to the fourth, that contradict its transform.

        Example:
            >>> import jaxq as jq
            >>> print(f"{jq.MG1(arrival_rate=0.5, service=jq.Exponential(1.0)).time_average_variance():.1f}")
            24.0
        """
        require_moments(self.service, 4)
        return self._time_average_variance()

    def observation_time(self, half_width: ArrayLike, level: ArrayLike = 0.95) -> Array:
        """How long the queue must be observed to estimate `mean_in_system` to a given precision.

        It uses `time_average_variance` and the normal approximation, so it holds for long observations.

        Args:
            half_width: Half the width of the confidence interval, in customers and not as a fraction of the mean;
                positive.
            level: The confidence level, strictly between 0 and 1.

        Returns:
            A time, which is `inf` where `time_average_variance` is.

        Raises:
            ValueError: A service distribution of your own has moments, up to the fourth, that contradict its transform.

        Example:
            >>> import jaxq as jq
            >>> print(f"{jq.MG1(arrival_rate=0.5, service=jq.Exponential(1.0)).observation_time(half_width=0.1):.0f}")
            9220
        """
        require_moments(self.service, 4)
        return self._observation_time(half_width, level)

    @measure
    def _time_average_variance(self) -> Array:
        def variance(rate: Array, slack: Array, m2: Array, m3: Array, m4: Array) -> Array:
            x2, x3 = rate**2 * m2, rate**3 * m3
            y2, y3, y4 = rate * m2, rate**2 * m3, rate**3 * m4
            terms = y2 / 2 + y3 / 3, x2 * y2 / 2 + y3 / 3 + y4 / 8, y2 * (x2 / 2 + 5 * x3 / 12), x2**2 * y2 / 4
            return 2 * sum((term / slack**power for power, term in enumerate(terms, 1)), jnp.zeros(()))

        moments = [self.service._moment(k) for k in (2, 3, 4)]
        finite = self._is_stable() & ~jnp.isinf(moments[-1])
        limit = jnp.where(self.arrival_rate == 0, 0.0, jnp.inf)
        return guarded(finite, variance, self.arrival_rate, self._prob_no_wait(), *moments, otherwise=limit)

    @measure(half_width=positive, level=open_probability)
    def _observation_time(self, half_width: Any, level: Any) -> Array:
        return times(self._time_average_variance(), (ndtri((1 - level) / 2) / half_width) ** 2)

    def mean_wait_at(self, t: ArrayLike, initial_work: ArrayLike = 0.0, method: str = "exact") -> Array:
        """The mean wait of a customer who arrives at time `t`: the transient mean workload.

        It is finite at any utilization. The queue starts empty, unless `initial_work` is given.

        Args:
            t: The time since the start, at least 0.
            initial_work: The backlog at time 0, as the time needed to serve everyone then present; at least 0.
            method: `"exact"` inverts the Laplace transform numerically. `"exponential"`, `"heavy_traffic"` and
                `"busy_period"` are Jacobs and Gaver's approximations. They start from an empty system, and the last
                needs a utilization below 1.

        Returns:
            A time. The exact method gives NaN if its estimated relative error is above 1e-5.

        Raises:
            ValueError: `method` is unknown, an approximation is given an `initial_work` other than 0, or
                `"busy_period"` is asked of an unstable queue.

        Example:
            >>> import jaxq as jq
            >>> queue = jq.MG1(arrival_rate=0.5, service=jq.Exponential(1.0))
            >>> print(queue.mean_wait_at([1.0, 10.0, 100.0]).round(3))
            [0.335 0.896 1.   ]
        """
        if one_of("method", method, ("exact", *approximations.METHODS)) == "exact":
            return self._exact_wait_at(t, initial_work)
        if method == "busy_period":
            with eagerly(self):
                load = self.utilization()
                message = 'method="busy_period" needs a utilization below 1, but it is {}. Use "exponential".'
                Condition(load < 1, message, (load,)).enforce()
        return self._approximate_wait_at(t, initial_work, method)

    @measure(t=non_negative, initial_work=non_negative)
    def _exact_wait_at(self, t: Any, initial_work: Any) -> Array:
        return exact.mean_wait_at(self.arrival_rate, self.service, t, initial_work)

    @measure(t=non_negative, initial_work=_EMPTY, method=lambda _, method: method)
    def _approximate_wait_at(self, t: Any, initial_work: Any, method: str) -> Array:
        wait = approximations.mean_wait_at(method, self.arrival_rate, self.service, t)
        return nan_unless(self._is_stable() | (method != "busy_period"), wait, jax.tree.leaves((self, t)))

    @measure(t=non_negative, initial_work=non_negative)
    def prob_empty_at(self, t: ArrayLike, initial_work: ArrayLike = 0.0) -> Array:
        """The probability that the system is empty at time `t`, at any utilization.

        Args:
            t: The time since the start, at least 0.
            initial_work: The backlog at time 0, as the time needed to serve everyone then present; at least 0.

        Returns:
            A probability, or NaN if its estimated error is above 1e-5.

        Example:
            >>> import jaxq as jq
            >>> queue = jq.MG1(arrival_rate=0.5, service=jq.Exponential(1.0))
            >>> print(f"{queue.prob_empty_at(2.0):.3f}")
            0.634
        """
        return exact.prob_empty_at(self.arrival_rate, self.service, *map(jnp.asarray, (t, initial_work)))

    @measure(t=non_negative, x=extended_real, initial_work=non_negative)
    def wait_sf_at(self, t: ArrayLike, x: ArrayLike, initial_work: ArrayLike = 0.0) -> Array:
        """The probability that a customer who arrives at time `t` waits longer than `x`, at any utilization.

        Args:
            t: The time since the start, at least 0.
            x: A time, in the unit of the model's parameters. It may be negative or infinite, but not NaN.
            initial_work: The backlog at time 0, as the time needed to serve everyone then present; at least 0.

        Returns:
            A probability, or NaN if its estimated error is above 1e-3.

        Example:
            >>> import jaxq as jq
            >>> queue = jq.MG1(arrival_rate=0.5, service=jq.Exponential(1.0))
            >>> print(f"{queue.wait_sf_at(t=2.0, x=1.0):.3f}")
            0.180
        """

        def tail(queue: MG1, *times: Array) -> Array:
            return wait_sf_at(queue.arrival_rate, queue.service, *times)

        return guarded(jnp.isfinite(x), tail, self, t, x, initial_work, otherwise=jnp.where(jnp.less(x, 0), 1.0, 0.0))

    @measure(s=right_half_plane)
    def busy_period_laplace(self, s: ArrayLike) -> Array:
        """The Laplace-Stieltjes transform of the length `B` of a busy period.

        Args:
            s: The argument of the transform, in units of 1 over time. It may be complex, with a real part of at least
                0.

        Returns:
            `E[exp(-s B)]`. At `s = 0` it is the probability that a busy period ends, which is below 1 if the
            utilization is above 1.

        Example:
            >>> import jaxq as jq
            >>> queue = jq.MG1(arrival_rate=0.5, service=jq.Exponential(1.0))
            >>> print(f"{queue.busy_period_laplace(1.0):.4f}")
            0.4384
        """
        return exact.busy_period_laplace(self.arrival_rate, self.service, jnp.asarray(s))

    @measure(n=level)
    def _number_distribution(self, n: int) -> tuple[Array, Array]:
        def stable(queue: MG1) -> Array:
            return number_distribution(*level_weights(queue.arrival_rate, queue.service, n), queue._prob_no_wait())

        return tuple(guarded(self._is_stable(), stable, self, otherwise=ENDLESS))

    def _wait_transform(self) -> WaitTransform:
        return WaitTransform(self.utilization(), self.arrival_rate / self._prob_no_wait())

    def _survival(self, x: Array, sojourn: bool) -> Array:
        return inverted_survival(self._wait_transform(), self.service, x, sojourn).within(WORST_ERROR)

    def _quantile(self, p: Array, sojourn: bool) -> Array:
        return inverted_quantile(self._wait_transform(), self.service, p, sojourn).within(WORST_QUANTILE_ERROR)

    def _prob_no_wait(self) -> Array:
        return self._slack()

    def _scvs(self) -> tuple[Array, Array]:
        return jnp.ones(()), self.service._scv()

    def _simulation_inputs(self) -> tuple[Distribution, Distribution, int]:
        return poisson(self.arrival_rate), self.service, 1

    def _tails(self, draws: Array) -> dict[str, heavy_tails.Index]:
        own = heavy_tails.of_distribution(self.service, draws)
        return heavy_tails.of_queue(own, heavy_tails.only_if(self.arrival_rate > 0, own))
