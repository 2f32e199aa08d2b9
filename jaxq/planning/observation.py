"""Rodrigo's two estimators of the mean number in an M/G/1 system, from one observed path."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from .._core.domains import Condition, open_probability, real
from .._core.measure import measure
from .._core.padding import is_worth_padding, padded, shared_length
from .._core.parameters import Parametric, Real, Result, parameter
from .._jax.guards import ratio
from ..analysis.estimate import Estimate
from ..distributions.empirical import Empirical
from ..queues.mg1 import MG1


class PathEstimates(Result):
    """`direct` is the time average of the number present; `indirect` is M/G/1's formula on the observed times."""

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
    """Estimate the steady mean number in an M/G/1 system from each customer's arrival and departure times.

    Customers are in order of arrival, and served in that order. The path is watched from `start` to `end`, by
    default the first arrival and the last; those who arrived by `start` are the initial queue. The direct
    estimate's limits use `MG1.time_average_variance` at the observed rate and service times. The indirect
    one's allow for the error in both. Leading axes broadcast.

    >>> found = estimate_mean_in_system([0.0, 1.0, 6.0], [2.0, 3.0, 7.0], end=10.0)
    >>> print(f"{found.direct.value:.2f}")
    0.50
    """
    found = ObservedPath(arrivals, departures, level, start, end)._with_fillers().estimates()
    size, zero = found.pop(), jnp.zeros_like(found[0][0])
    return PathEstimates(*(Estimate(value, stderr, low, high, zero, zero, size) for value, stderr, low, high in found))


class ObservedPath(Parametric):
    arrivals: Real = parameter(real, rank=1)
    departures: Real = parameter(real, rank=1)
    level: Real = parameter(open_probability)
    start: Real = parameter(real, default=None)
    end: Real = parameter(real, default=None)
    # The number of customers who were put in front, so that nearby lengths share compiled code. They are not counted.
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
        return [
            Condition(
                came[..., 1:] >= came[..., :-1],
                "arrivals must be in order, but {} follows {}.",
                (came[..., 1:], came[..., :-1]),
            ),
            Condition(left >= came, "a customer who arrived at {} departs earlier, at {}.", (came, left)),
            Condition(
                left[..., 1:] >= left[..., :-1], "departures must be in the order of arrival, as from one server."
            ),
            Condition(start < end, "start must be before end, but they are {} and {}.", (start, end)),
            Condition((left <= end[..., None]).any(-1), "no service is completed by the end, {}.", (end,)),
        ]

    @measure
    def estimates(self) -> list[Any]:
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

        indirect, (slope, influence) = jax.value_and_grad(plug_in, (0, 1))(rate, weights)
        variance = slope**2 * rate / duration + jnp.sum(weights * influence**2) / size

        def with_limits(value: Array, variance: Array) -> tuple[Array, ...]:
            stderr = jnp.where(jnp.isinf(value), jnp.inf, jnp.sqrt(variance))
            factor = jnp.exp(ndtri((1 + self.level) / 2) * jnp.where(stderr == 0, 0.0, ratio(stderr, value)))
            unbounded = jnp.isinf(stderr)
            return (
                value,
                stderr,
                jnp.where(unbounded, 0.0, value / factor),
                jnp.where(unbounded, jnp.inf, value * factor),
            )

        direct_variance = queue(rate, weights).time_average_variance() / duration
        return [with_limits(direct, direct_variance), with_limits(indirect, variance), size]
