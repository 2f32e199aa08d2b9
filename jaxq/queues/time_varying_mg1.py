"""One server with any service law, whose load and speed change from period to period."""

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
from ._methods.schedules.base import Day, Scheduled, one_a_period
from ._methods.schedules.basis import Basis, basis_for
from ._methods.schedules.periods import locate

# Bases are tried in turn, until two agree to `_AIM`. If the last two differ by more than the worst error, that is NaN.
_SIZES = (64, 96, 160, 272)
_AIM, _WORST_SMOOTH_ERROR, _WORST_ERROR = 5e-6, 2e-5, 3e-3
# The error of a mean is relative to itself plus this many service times, or customers.
_FLOOR = 0.01


class TimeVaryingMG1(Scheduled):
    """M(t)/G/1 whose server works at `speeds` times the rate that `service` describes. Periods lie along the last axis.

    `period` and `speeds` are one number, or one a period. A wait that runs into the next period meets its speed, and at
    speed 0 nobody starts. After the last period its speed stays on, and nobody arrives. `initial_work` is the work of
    one customer who is in service at time 0. A measure of customers is over those who arrive in a period.

    >>> from jaxq import Exponential
    >>> rush = TimeVaryingMG1([0.4, 0.2, 0.3], Exponential(0.35), period=[10, 30, 60])
    >>> print(rush.mean_wait_at([10, 40, 100]).round(4))
    [5.6668 4.0695 9.8617]
    """

    arrival_rates: Real = parameter(non_negative, rank=1, shared=True)
    service: Distribution = distribution()
    period: Real = parameter(positive, rank=1, shared=True)
    speeds: Real = parameter(non_negative, rank=1, shared=True, default=1)
    initial_work: Real = parameter(non_negative, default=0)

    _by_period = ("arrival_rates", "speeds", "period")

    @one_a_period
    @measure
    def utilization(self) -> Array:
        """The offered load in each period. It may exceed 1."""
        rates, speeds, _ = self._schedule()
        load = times(rates, self.service._moment(1))
        return jnp.where(load + speeds > 0, ratio(load, speeds), 0.0)

    @one_a_period
    @measure
    def prob_wait(self) -> Array:
        """The share of arrivals who find the server busy, or away."""
        return self._settled(work.prob_wait)

    @one_a_period
    @measure
    def prob_abandon(self) -> Array:
        """Zeros: nobody gives up."""
        return jnp.zeros_like(self._schedule()[0])

    @one_a_period
    @measure(x=non_negative)
    def service_level(self, x: ArrayLike) -> Array:
        """The share of arrivals whose service starts within `x`."""
        return self._settled(functools.partial(work.service_level, x=jnp.asarray(x)))

    @one_a_period
    @measure
    def mean_wait(self) -> Array:
        """The mean time from arrival to the start of service. It is `inf` if the server may stop for good before."""
        return self._time(functools.partial(work.mean_time, sojourn=False), *self._by_the_end_of_each())

    @one_a_period
    @measure
    def mean_sojourn(self) -> Array:
        """The mean time from arrival to departure."""
        return self._time(functools.partial(work.mean_time, sojourn=True), True, self._by_the_end_of_each()[1])

    def mean_wait_at(self, t: ArrayLike) -> Array:
        """The mean wait of one arrival at time `t`."""
        return self._with_fillers()._mean_wait_at(t)

    @measure(t=non_negative)
    def _mean_wait_at(self, t: ArrayLike) -> Array:
        rates, _, lengths = self._schedule()
        index, _ = locate(lengths, jnp.asarray(t))
        any_before = jnp.any((rates > 0) & (jnp.cumsum(lengths) - lengths < t))
        never_served = jnp.append(self._by_the_end_of_each()[1], self.speeds[-1] == 0)[index]
        return self._time(functools.partial(work.mean_wait_at, t=jnp.asarray(t)), any_before, never_served)

    @one_a_period
    @measure
    def mean_in_queue(self) -> Array:
        """The mean number waiting, averaged over the period's time."""
        return self._settled(functools.partial(work.mean_number, in_service=False), jnp.ones(()))

    @one_a_period
    @measure
    def mean_in_system(self) -> Array:
        """The mean number waiting or in service, averaged over the period's time."""
        return self._settled(functools.partial(work.mean_number, in_service=True), jnp.ones(()))

    def _day(self) -> Day:
        rates, speeds, lengths = self._schedule()
        return Day(rates, lengths, speeds, jnp.ones_like(rates), self.service, None, jnp.ones(()), self.initial_work)

    def _by_the_end_of_each(self) -> tuple[Array, Array]:
        """Whether anybody may have come; and whether the server has then done all that it will do for newcomers."""
        rates, speeds, lengths = self._schedule()
        stopped = lax.cummax(speeds, reverse=True) == 0
        return jnp.cumsum(rates) > 0, stopped | ((speeds[-1] == 0) & (self.initial_work >= speeds @ lengths))

    def _time(self, compute: Callable[[Basis, work.Spells], Array], behind_work: Any, never_served: Array) -> Array:
        mean = self.service._moment(1)
        endless = never_served | (behind_work & (mean > 0) & (jnp.isinf(mean) | (self.speeds[-1] == 0)))
        found = self._settled(compute, lax.stop_gradient(jnp.minimum(mean / jnp.max(self.speeds), 1e300)), endless)
        return jnp.where(endless, jnp.inf, found)

    def _settled(
        self, compute: Callable[[Basis, work.Spells], Array], unit: Array | None = None, unneeded: Any = False
    ) -> Array:
        """`compute` on the first basis that is large enough. It is a mean with this `unit`, or else a probability."""
        rates, speeds, lengths = self._schedule()
        spells = work.spells_of(rates, speeds, lengths, self.initial_work)
        if jnp.ndim(unneeded):
            unneeded |= ~self._is_real()
        usable = self._is_valid() & ~jnp.all(unneeded)

        def on_basis(size: int, coarser: Array) -> tuple[Array, Array]:
            law, own = gate(~jnp.all(unneeded), (self.service, spells))
            found = compute(basis_for(law, own.each.rate, own.each.speed, own.each.length, size), own)
            scale = 1.0 if unit is None else jnp.abs(found) + _FLOOR * unit + 1e-300
            return found, lax.stop_gradient(jnp.where(unneeded, 0.0, jnp.abs(found - coarser) / scale))

        found = on_basis(_SIZES[1], lax.stop_gradient(on_basis(_SIZES[0], jnp.zeros(()))[0]))
        for size in _SIZES[2:]:
            finer = functools.partial(on_basis, size, lax.stop_gradient(found[0]))
            found = replace_where(usable & jnp.any(found[1] > _AIM), finer, found)
        is_rough = (self.service._traits().smoothness <= KINKS) | (self.service._bandwidth() > 0)
        good = found[1] <= jnp.where(is_rough, _WORST_ERROR, _WORST_SMOOTH_ERROR)
        return nan_unless(good, clip_rounding(found[0], 0.0, 1.0 if unit is None else jnp.inf))
