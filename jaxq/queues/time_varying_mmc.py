"""Exponential servers whose load and staff change from period to period."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .._core.domains import whole_number
from .._jax.guards import clip_rounding, gate
from .._numerics.linear_ode import Accuracy
from ..distributions.gamma import Exponential
from ..extend import Real, measure, nan_unless, non_negative, parameter, positive, ratio
from ._methods.schedules import forward_equations, sizes, waits
from ._methods.schedules.base import Day, Scheduled, flag, one_a_period
from ._methods.schedules.periods import NUDGE, Period, all_busy, starting_with
from ._methods.schedules.service_level import service_levels

_ACCURACY = Accuracy()


def _static(_: str, value: Any) -> Any:
    return value


def _states(value: Any) -> int | None:
    return None if value is None else whole_number("states", value, 16, sizes.MOST)


class TimeVaryingMMc(Scheduled):
    """M(t)/M/c(t)+M, solved from its forward equations. Periods lie along the last axis.

    `service_rate`, `servers` and `period` are one number, or one a period. `servers` may be 0, or not whole. Staff
    change at the start of a period: idle ones leave first, and a busy one finishes its customer, who is no longer
    counted. After the last period its staff stay on, and nobody arrives. The queue starts with `initial` customers or,
    if `cyclic`, as if the schedule had repeated for ever.

    A measure of customers is over those who arrive in a period, and is defined as in `ErlangA`. Where nobody arrives,
    it is what a lone arrival would meet. The chain is given as many states as it needs. `states` fixes their number,
    which compiles sooner inside `jit`; a result is NaN if they are too few. For the waits, a quarter of them must
    hold the longest queue.

    >>> desk = TimeVaryingMMc([2, 6, 9, 4, 1], 1.0, servers=[3, 6, 8, 5, 2], period=2.0, abandon_rate=0.5)
    >>> print(desk.service_level(0.5).round(3))
    [0.966 0.934 0.806 0.659 0.635]
    """

    arrival_rates: Real = parameter(non_negative, rank=1, shared=True)
    service_rate: Real = parameter(positive, rank=1, shared=True)
    servers: Real = parameter(non_negative, rank=1, shared=True)
    period: Real = parameter(positive, rank=1, shared=True)
    abandon_rate: Real = parameter(non_negative, default=0)
    initial: Real = parameter(non_negative, default=0)
    cyclic: bool = flag("cyclic")
    states: int | None = eqx.field(static=True, default=None, kw_only=True, converter=_states)

    _by_period = ("arrival_rates", "service_rate", "servers", "period")

    @one_a_period
    @measure
    def utilization(self) -> Array:
        """The offered load a server in each period. It may exceed 1."""
        rates, service_rates, servers, _ = self._schedule()
        return jnp.where(rates + servers > 0, ratio(rates, service_rates * servers), 0.0)

    @one_a_period
    def prob_wait(self) -> Array:
        """The share of arrivals who find every server busy."""
        return self._solved("prob_wait")

    @one_a_period
    def mean_wait(self) -> Array:
        """The mean time in the queue, until service or giving up. It is `inf` if some may be left with no staff."""
        return self._solved("mean_wait")

    @one_a_period
    def mean_sojourn(self) -> Array:
        """The mean time from arrival to the end of service, or to giving up."""
        return self._solved("mean_sojourn")

    @one_a_period
    def prob_abandon(self) -> Array:
        """The share of arrivals who give up."""
        return self._abandoning(self.mean_wait())

    @one_a_period
    def service_level(self, x: ArrayLike) -> Array:
        """The share of all arrivals whose service starts within `x`."""
        return self._solved("service_level", x=x)

    @one_a_period
    def mean_in_queue(self) -> Array:
        """The mean number waiting, averaged over the period's time."""
        return self._solved("mean_in_queue")

    @one_a_period
    def mean_in_system(self) -> Array:
        """The mean number waiting or in service, averaged over the period's time."""
        return self._solved("mean_in_system")

    def mean_wait_at(self, t: ArrayLike) -> Array:
        """The mean wait of one arrival at time `t`. At a change of staff, it meets the new ones."""
        return self._with_fillers()._solved("mean_wait_at", t=t)

    def number_pmf_at(self, t: ArrayLike, n: int) -> Array:
        """`P(N = k)` at time `t` for `k = 0..n`; zeros if a cyclic queue grows without end."""
        return self._with_fillers()._solved("number_pmf_at", t=t, n=whole_number("n", n, 0, sizes.MOST))

    def _abandoning(self, waits: Array) -> Array:
        rate = jnp.asarray(self._prepared().abandon_rate)[..., None]
        return clip_rounding(rate * jnp.where(jnp.isinf(waits), 0.0, waits), 0.0, 1.0)

    def _solved(self, name: str, x: Any = 0.0, t: Any = 0.0, n: int = 0) -> Array:
        return sizes.with_enough_states(self._prepared(), lambda tried: self._solve(x, t, (name, n, tried)), x, t)

    @measure(x=non_negative, t=non_negative, job=_static)
    def _solve(self, x: Any, t: Any, job: tuple[str, int, tuple[int, ...]]) -> tuple[Array, Array]:
        name, n, tried = job
        compute, limit = _MEASURES[name]
        periods = self._periods()
        stable = self._is_stable(periods)
        # NaN ends every loop at once, so that a scenario with no answer costs the others nothing.
        usable = stable & self._is_valid() & non_negative.contains(x) & non_negative.contains(t)
        periods, initial, x, t = gate(stable, (periods, self.initial, x, t))
        periods = periods._replace(length=periods.length * jnp.where(usable, 1.0, jnp.nan))

        def with_states(states: int) -> tuple[Array, Array]:
            law = (
                forward_equations.periodic_distribution(periods, states, _ACCURACY)
                if self.cyclic
                else starting_with(initial, states)
            )
            found, overflow = compute(self, periods, law, x if name == "service_level" else t)
            return jnp.pad(found, (0, n))[: n + 1] if name == "number_pmf_at" else found, overflow

        found, overflow = sizes.first_that_holds(tried, with_states)
        found = clip_rounding(found, 0.0, jnp.inf if name.startswith("mean_") else 1.0)
        found = nan_unless(~(overflow > sizes.OVERFLOW), found)
        if name.startswith("mean_in"):
            limit = jnp.where(jnp.any(self.arrival_rates > 0), limit, 0.0)
        return jnp.where(stable, found, limit), jax.lax.stop_gradient(overflow)

    def _periods(self) -> Period:
        rates, service_rates, servers, lengths = self._schedule()
        servers += NUDGE
        following = jnp.append(servers[1:], servers[jnp.argmax(self._is_real()) if self.cyclic else -1])
        following = jnp.where(self._is_real(), following, servers)
        return Period(rates, service_rates, servers, following, jnp.full(len(rates), self.abandon_rate), lengths)

    def _is_stable(self, periods: Period) -> Array:
        """A long queue is served at the full rate, and each server who leaves finishes one more customer."""
        if not self.cyclic:
            return jnp.array(True)
        most = (periods.servers - NUDGE) * periods.service_rate * periods.length + periods.carried_off(periods.servers)
        return ~((self.abandon_rate == 0) & (jnp.sum(periods.rate * periods.length) >= jnp.sum(most)))

    def _unless_stranded(self, periods: Period, waits_found: Array, index: Any = slice(None)) -> Array:
        """Infinite for an arrival who could still be waiting when the last staff have gone."""
        if self.cyclic:
            return waits_found
        ahead = jnp.where(jnp.cumsum(periods.rate) > 0, jnp.inf, self.initial)
        may_wait = ahead + 1 > jax.lax.cummax(periods.servers, reverse=True)
        return jnp.where(waits.strands(periods.at(-1)) & may_wait[index], jnp.inf, waits_found)

    def _day(self) -> Day:
        rates, service_rates, servers, lengths = self._schedule()
        return Day(
            rates, lengths, service_rates, servers, Exponential(1.0), Exponential(self.abandon_rate), self.initial
        )


# Each measure, with its overflow, from the model, its periods, the law at time 0, and the measure's argument.
_Method = Callable[[TimeVaryingMMc, Period, Array, Array], tuple[Array, Array]]


def _averaging(value: Callable[[Period, Array], Array]) -> _Method:
    def compute(queue: TimeVaryingMMc, periods: Period, law: Array, _: Array) -> tuple[Array, Array]:
        def read(period: Period, first: Array, average: Array) -> Array:
            return average @ value(period, jnp.arange(len(law), dtype=float))

        return forward_equations.forward(periods, law, _ACCURACY, read)[1:]

    return compute


def _mean_time(sojourn: bool) -> _Method:
    def compute(queue: TimeVaryingMMc, periods: Period, law: Array, _: Array) -> tuple[Array, Array]:
        found, overflow = waits.mean_times(periods, law, queue.cyclic, sojourn, _ACCURACY)
        return queue._unless_stranded(periods, found), overflow

    return compute


def _service_level(queue: TimeVaryingMMc, periods: Period, law: Array, x: Array) -> tuple[Array, Array]:
    found = service_levels(periods, periods, jnp.arange(len(periods.rate)), law, x, queue.cyclic, _ACCURACY)
    return found.shares, found.overflow


def _mean_wait_at(queue: TimeVaryingMMc, periods: Period, law: Array, t: Array) -> tuple[Array, Array]:
    now = waits.moment(periods, law, queue.cyclic, t, _ACCURACY)
    found = waits.mean_wait_at(periods, now, queue.cyclic, _ACCURACY)
    return queue._unless_stranded(periods, found, now.period), now.overflow


def _number_pmf_at(queue: TimeVaryingMMc, periods: Period, law: Array, t: Array) -> tuple[Array, Array]:
    now = waits.moment(periods, law, queue.cyclic, t, _ACCURACY)
    return now.law, now.overflow


# With each, its limit where a cyclic queue grows without end.
_MEASURES: dict[str, tuple[_Method, Any]] = {
    "prob_wait": (_averaging(lambda period, present: all_busy(period.servers, present)), 1.0),
    "mean_in_queue": (_averaging(Period.waiting), jnp.inf),
    "mean_in_system": (_averaging(lambda _, present: present), jnp.inf),
    "mean_wait": (_mean_time(sojourn=False), jnp.inf),
    "mean_sojourn": (_mean_time(sojourn=True), jnp.inf),
    "service_level": (_service_level, 0.0),
    "mean_wait_at": (_mean_wait_at, jnp.inf),
    "number_pmf_at": (_number_pmf_at, 0.0),
}
