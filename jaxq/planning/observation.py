"""Rodrigo's two estimators of the mean number in an M/G/1 system, from one observed sample path."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from .._core.domains import Condition, open_probability, real
from .._core.measure import measure
from .._core.padding import is_worth_padding, padded, shared_length
from .._core.parameters import Parametric, Real, parameter
from .._core.result import Result
from .._numerics.student import log_scale_interval
from ..analysis.estimate import Estimate
from ..distributions.empirical import Empirical
from ..queues.mg1 import MG1


class PathEstimates(Result):
    """The result of `estimate_mean_in_system`: two estimates of the mean number of customers in the system.

    Attributes:
        direct: The `Estimate` that is the time average of the number present. Its standard error comes from
            `MG1.time_average_variance`, at the observed arrival rate and service times.
        indirect: The `Estimate` from the Pollaczek-Khinchine formula, at the observed arrival rate and service times.
            Its standard error allows for the error in both. It is `inf` if the observed load is 1 or more.
    """

    direct: Estimate
    indirect: Estimate


def estimate_mean_in_system(
    arrivals: ArrayLike,
    departures: ArrayLike,
    *,
    start: ArrayLike | None = None,
    end: ArrayLike | None = None,
    level: ArrayLike = 0.95,
) -> PathEstimates:
    """Estimate the steady-state mean number in an M/G/1 system, from its customers' arrival and departure times.

    The system must have one server, which serves in order of arrival, since the service times are worked out from that.
    The last axis runs over the customers, and leading axes broadcast. All times are on one clock, in any unit. The
    confidence intervals use a normal quantile on the log scale.

    Args:
        arrivals: The arrival times (not the interarrival times) of at least 2 customers, in ascending order.
        departures: The same customers' departure times, in the same order. None may precede its arrival, or the
            departure before it.
        start: The time at which observation starts, by default the first arrival. Customers who arrived by then form
            the initial queue.
        end: The time at which observation ends, by default the last arrival. It must be after `start`, and at least one
            service must be complete by then.
        level: The confidence level, strictly between 0 and 1.

    Returns:
        A `PathEstimates`, with a `direct` and an `indirect` estimate.

    Raises:
        ValueError: The times are out of order, the two lists differ in length or are too short, or `start`, `end` or
            `level` is out of range.

    Example:
        >>> import jaxq as jq
        >>> found = jq.estimate_mean_in_system([0.0, 1.0, 6.0], [2.0, 3.0, 7.0], end=10.0)
        >>> print(f"{found.direct.value:.2f}")
        0.50
    """
    *found, size = ObservedPath(arrivals, departures, level, start, end)._with_fillers().estimates()
    zero = jnp.zeros_like(found[0][0])
    return PathEstimates(*(Estimate(value, stderr, low, high, zero, zero, size) for value, stderr, low, high in found))


class ObservedPath(Parametric):
    arrivals: Real = parameter(real, rank=1)
    departures: Real = parameter(real, rank=1)
    level: Real = parameter(open_probability)
    start: Real = parameter(real, default=None)
    end: Real = parameter(real, default=None)
    # The number of padding customers at the front, which let similar lengths share compiled code. They are not counted.
    fillers: Real = parameter(real, default=0.0)

    def _with_fillers(self) -> ObservedPath:
        if not is_worth_padding(self):
            return self
        count = self.arrivals.shape[-1]
        length = shared_length(count)
        came, left = (padded(times, length, in_front=True) for times in (self.arrivals, self.departures))
        return self._replaced(arrivals=came, departures=left, fillers=float(length - count))

    def _check_sizes(self) -> None:
        sizes = self.arrivals.shape[-1], self.departures.shape[-1]
        if sizes[0] != sizes[1] or sizes[0] < 2:
            raise ValueError(f"arrivals and departures must list the same 2 or more customers, but have {sizes}.")

    def _window(self) -> tuple[Array, Array]:
        start = self.arrivals[..., 0] if self.start is None else self.start
        return start, self.arrivals[..., -1] if self.end is None else self.end

    def _conditions(self) -> list[Condition]:
        came, left = self.arrivals, self.departures
        start, end = self._window()
        earlier, later, is_fcfs = came[..., :-1], came[..., 1:], left[..., 1:] >= left[..., :-1]
        return [
            Condition(later >= earlier, "arrivals must be in order, but {} follows {}.", (later, earlier)),
            Condition(left >= came, "a customer who arrived at {} departs earlier, at {}.", (came, left)),
            Condition(is_fcfs, "departures must be in the order of arrival, as from one server."),
            Condition(start < end, "start must be before end, but they are {} and {}.", (start, end)),
            Condition((left <= end[..., None]).any(-1), "no service is completed by the end, {}.", (end,)),
        ]

    @measure
    def estimates(self) -> tuple[tuple[Array, ...], tuple[Array, ...], Array]:
        """The value, standard error and bounds of the direct and indirect estimates, and the completed services."""
        start, end = self._window()
        is_real = jnp.arange(len(self.arrivals)) >= self.fillers
        came, left, duration = self.arrivals, jnp.where(is_real, self.departures, self.arrivals), end - start
        direct = jnp.sum(jnp.clip(left, start, end) - jnp.clip(came, start, end)) / duration

        rate = jnp.sum(is_real & (came > start) & (came <= end)) / duration
        services = left - jnp.maximum(came, jnp.append(came[0], left[:-1]))
        is_done = is_real & (left <= end)
        size = jnp.sum(is_done).astype(float)
        weights = is_done / size

        def queue(rate: Array, weights: Array) -> MG1:
            return MG1(rate, Empirical(services, weights))

        def plug_in(rate: Array, weights: Array) -> Array:
            return queue(rate, weights).mean_in_system()

        indirect, (rate_derivative, influence) = jax.value_and_grad(plug_in, (0, 1))(rate, weights)
        variance = rate_derivative**2 * rate / duration + jnp.sum(weights * influence**2) / size

        def with_interval(value: Array, variance: Array) -> tuple[Array, ...]:
            stderr = jnp.where(jnp.isinf(value), jnp.inf, jnp.sqrt(variance))
            low, high = log_scale_interval(value, ndtri((1 + self.level) / 2) * stderr)
            unbounded = jnp.isinf(stderr)
            return value, stderr, jnp.where(unbounded | (low < 0), 0.0, low), jnp.where(unbounded, jnp.inf, high)

        direct_variance = queue(rate, weights).time_average_variance() / duration
        return with_interval(direct, direct_variance), with_interval(indirect, variance), size
