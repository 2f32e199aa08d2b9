"""One server with any service distribution, whose load and speed change from period to period."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from .._jax.guards import clip_rounding, gate, replace_where
from ..distributions.base import KINKS
from ..extend import (
    Distribution,
    Real,
    distribution,
    measure,
    nan_unless,
    non_negative,
    parameter,
    positive,
    ratio,
    times,
)
from ._methods.schedules import work
from ._methods.schedules.base import Day, Scheduled, one_per_period
from ._methods.schedules.basis import Basis, basis_for
from ._methods.schedules.periods import locate

# Bases of these sizes are tried in turn, until two agree to `_TOLERANCE`. If the last two differ by more than the
# worst error allowed, the result is NaN.
_SIZES = (64, 96, 160, 272)
_TOLERANCE, _WORST_SMOOTH_ERROR, _WORST_ERROR = 5e-6, 2e-5, 3e-3
# The error of a mean is relative to itself plus this many service times, or customers.
_FLOOR = 0.01


class TimeVaryingMG1(Scheduled):
    """The M(t)/G/1 queue: one server whose arrival rate and speed change from period to period.

    Most measures give one value for each period, and those about customers average over all who arrive in it. Work
    carries over between periods, and is always done at the current speed. After the last period its speed continues,
    and nobody arrives.

    The model is solved numerically. A result is NaN if its estimated error is above 2e-5, or above 3e-3 for a service
    distribution that is narrow or has kinks or atoms.

    The last axis of `arrival_rates`, `period` and `speeds` is the periods, and each may also be one number for all
    periods. Any axes before the last are separate scenarios, so write `values[:, None]` for a batch of single numbers.

    Args:
        arrival_rates: Customers per unit of time in each period, at least 0. These are rates, not counts per period.
        service: The distribution of service times at a speed of 1. It is the same in all periods, so arrays in its
            parameters mean separate scenarios.
        period: The length of each period, positive.
        speeds: The server's speed in each period, at least 0. At a speed of 2 service takes half as long, and at 0 no
            service starts or advances.
        initial_work: The remaining service time, at a speed of 1, of one customer who is in service at time 0; at least
            0.

    Raises:
        ValueError: A concrete parameter is out of range, or the numbers of periods differ or are above 100,000.
        TypeError: A parameter that must be a distribution is something else, such as a number.

    Example:
        >>> import jaxq as jq
        >>> rush = jq.TimeVaryingMG1([0.4, 0.2, 0.3], jq.Exponential(0.35), period=[10, 30, 60])
        >>> print(rush.mean_wait_at([10, 40, 100]).round(4))
        [5.6668 4.0695 9.8617]
    """

    arrival_rates: Real = parameter(non_negative, rank=1, shared=True)
    service: Distribution = distribution()
    period: Real = parameter(positive, rank=1, shared=True)
    speeds: Real = parameter(non_negative, rank=1, shared=True, default=1)
    initial_work: Real = parameter(non_negative, default=0)

    _by_period = ("arrival_rates", "speeds", "period")

    @one_per_period
    @measure
    def utilization(self) -> Array:
        """The offered load in each period: the arrival rate times the mean service time, over the speed.

        Returns:
            A pure number, which may exceed 1. There is one value for each period, along the last axis.

        Example:
            >>> import jaxq as jq
            >>> queue = jq.TimeVaryingMG1([0.5, 1.5], jq.Exponential(1.0), period=2.0)
            >>> print(queue.utilization().round(3))
            [0.5 1.5]
        """
        rates, speeds, _ = self._schedule()
        load = times(rates, self.service._moment(1))
        return jnp.where(load + speeds > 0, ratio(load, speeds), 0.0)

    @one_per_period
    @measure
    def prob_wait(self) -> Array:
        """The fraction of each period's arrivals who find the server busy or stopped.

        Returns:
            A probability. There is one value for each period, along the last axis.

        Example:
            >>> import jaxq as jq
            >>> queue = jq.TimeVaryingMG1([0.5, 1.5], jq.Exponential(1.0), period=2.0)
            >>> print(queue.prob_wait().round(3))
            [0.246 0.666]
        """
        return self._converged(work.prob_wait)

    @one_per_period
    @measure
    def prob_abandon(self) -> Array:
        """The fraction of each period's arrivals who abandon. In this model nobody does.

        Returns:
            0 for each period, along the last axis.

        Example:
            >>> import jaxq as jq
            >>> queue = jq.TimeVaryingMG1([0.5, 1.5], jq.Exponential(1.0), period=2.0)
            >>> print(queue.prob_abandon().round(3))
            [0. 0.]
        """
        return jnp.zeros_like(self._schedule()[0])

    @one_per_period
    @measure(x=non_negative)
    def service_level(self, x: ArrayLike) -> Array:
        """The fraction of each period's arrivals whose service starts within the time `x`.

        Args:
            x: The target wait, in the model's unit of time; finite and at least 0. An array means separate scenarios,
                not a value for each period.

        Returns:
            A probability. There is one value for each period, along the last axis.

        Example:
            >>> import jaxq as jq
            >>> queue = jq.TimeVaryingMG1([0.5, 1.5], jq.Exponential(1.0), period=2.0)
            >>> print(queue.service_level(0.5).round(3))
            [0.834 0.463]
        """
        return self._converged(functools.partial(work.service_level, x=jnp.asarray(x)))

    @one_per_period
    @measure
    def mean_wait(self) -> Array:
        """The mean time from arrival to the start of service, for each period's arrivals.

        Returns:
            A time. It is `inf` if the server may stop for good before their service starts. There is one value for each
            period, along the last axis.

        Example:
            >>> import jaxq as jq
            >>> queue = jq.TimeVaryingMG1([0.5, 1.5], jq.Exponential(1.0), period=2.0)
            >>> print(queue.mean_wait().round(3))
            [0.309 1.406]
        """
        return self._time(functools.partial(work.mean_time, sojourn=False), *self._by_the_end_of_each())

    @one_per_period
    @measure
    def mean_sojourn(self) -> Array:
        """The mean time from arrival to departure, for each period's arrivals.

        Returns:
            A time. It is `inf` if the server may stop for good before their service ends. There is one value for each
            period, along the last axis.

        Example:
            >>> import jaxq as jq
            >>> queue = jq.TimeVaryingMG1([0.5, 1.5], jq.Exponential(1.0), period=2.0)
            >>> print(queue.mean_sojourn().round(3))
            [1.309 2.406]
        """
        return self._time(functools.partial(work.mean_time, sojourn=True), True, self._by_the_end_of_each()[1])

    def mean_wait_at(self, t: ArrayLike) -> Array:
        """The mean wait of a customer who arrives at time `t`.

        Args:
            t: The time since the start of the first period, at least 0. It is not the index of a period.

        Returns:
            A time for each `t`, with no axis of periods.

        Example:
            >>> import jaxq as jq
            >>> queue = jq.TimeVaryingMG1([0.5, 1.5], jq.Exponential(1.0), period=2.0)
            >>> print(queue.mean_wait_at([1.0, 4.0]).round(3))
            [0.335 2.176]
        """
        return self._with_fillers()._mean_wait_at(t)

    @measure(t=non_negative)
    def _mean_wait_at(self, t: ArrayLike) -> Array:
        rates, _, lengths = self._schedule()
        index, _ = locate(lengths, jnp.asarray(t))
        any_before = jnp.any((rates > 0) & (jnp.cumsum(lengths) - lengths < t))
        never_served = jnp.append(self._by_the_end_of_each()[1], self.speeds[-1] == 0)[index]
        return self._time(functools.partial(work.mean_wait_at, t=jnp.asarray(t)), any_before, never_served)

    @one_per_period
    @measure
    def mean_in_queue(self) -> Array:
        """The mean number of customers waiting, averaged over the time of each period.

        Returns:
            A number of customers. There is one value for each period, along the last axis.

        Example:
            >>> import jaxq as jq
            >>> queue = jq.TimeVaryingMG1([0.5, 1.5], jq.Exponential(1.0), period=2.0)
            >>> print(queue.mean_in_queue().round(3))
            [0.063 0.739]
        """
        return self._converged(functools.partial(work.mean_number, in_service=False), jnp.ones(()))

    @one_per_period
    @measure
    def mean_in_system(self) -> Array:
        """The mean number of customers waiting or in service, averaged over the time of each period.

        Returns:
            A number of customers. There is one value for each period, along the last axis.

        Example:
            >>> import jaxq as jq
            >>> queue = jq.TimeVaryingMG1([0.5, 1.5], jq.Exponential(1.0), period=2.0)
            >>> print(queue.mean_in_system().round(3))
            [0.309 1.406]
        """
        return self._converged(functools.partial(work.mean_number, in_service=True), jnp.ones(()))

    def _day(self) -> Day:
        rates, speeds, lengths = self._schedule()
        return Day(rates, lengths, speeds, jnp.ones_like(rates), self.service, None, jnp.ones(()), self.initial_work)

    def _by_the_end_of_each(self) -> tuple[Array, Array]:
        """For each period: whether anybody may have arrived by its end, and whether its arrivals are never served."""
        rates, speeds, lengths = self._schedule()
        stopped = lax.cummax(speeds, reverse=True) == 0
        return jnp.cumsum(rates) > 0, stopped | ((speeds[-1] == 0) & (self.initial_work >= speeds @ lengths))

    def _time(self, compute: Callable[[Basis, work.Spells], Array], behind_work: Any, never_served: Array) -> Array:
        mean = self.service._moment(1)
        endless = never_served | (behind_work & (mean > 0) & (jnp.isinf(mean) | (self.speeds[-1] == 0)))
        found = self._converged(compute, lax.stop_gradient(jnp.minimum(mean / jnp.max(self.speeds), 1e300)), endless)
        return jnp.where(endless, jnp.inf, found)

    def _converged(
        self, compute: Callable[[Basis, work.Spells], Array], unit: Array | None = None, unneeded: Any = False
    ) -> Array:
        """`compute` on the first basis that is large enough: a mean with this `unit`, or else a probability."""
        rates, speeds, lengths = self._schedule()
        spells = work.spells_of(rates, speeds, lengths, self.initial_work)
        if jnp.ndim(unneeded):
            unneeded |= ~self._is_real()
        usable = self._is_valid() & ~jnp.all(unneeded)

        def on_basis(size: int, coarser: Array) -> tuple[Array, Array]:
            service, own = gate(~jnp.all(unneeded), (self.service, spells))
            found = compute(basis_for(service, own.each.rate, own.each.speed, own.each.length, size), own)
            scale = 1.0 if unit is None else jnp.abs(found) + _FLOOR * unit + 1e-300
            return found, lax.stop_gradient(jnp.where(unneeded, 0.0, jnp.abs(found - coarser) / scale))

        found = on_basis(_SIZES[1], lax.stop_gradient(on_basis(_SIZES[0], jnp.zeros(()))[0]))
        for size in _SIZES[2:]:
            finer = functools.partial(on_basis, size, lax.stop_gradient(found[0]))
            found = replace_where(usable & jnp.any(found[1] > _TOLERANCE), finer, found)
        is_rough = (self.service._traits().smoothness <= KINKS) | (self.service._bandwidth() > 0)
        good = found[1] <= jnp.where(is_rough, _WORST_ERROR, _WORST_SMOOTH_ERROR)
        return nan_unless(good, clip_rounding(found[0], 0.0, 1.0 if unit is None else jnp.inf))
