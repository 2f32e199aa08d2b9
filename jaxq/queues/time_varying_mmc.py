"""Exponential servers whose number and load change from period to period."""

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
from .._jax.kinks import with_kinks
from .._numerics.linear_ode import Accuracy
from ..distributions.gamma import Exponential
from ..extend import Real, measure, nan_unless, non_negative, parameter, positive, probability, ratio
from ._methods.schedules import forward_equations, sizes, waits
from ._methods.schedules.base import Day, Scheduled, flag, one_per_period
from ._methods.schedules.periods import NUDGE, Period, all_busy, starting_with
from ._methods.schedules.service_level import service_levels
from ._methods.schedules.wait_quantile import wait_quantiles

_ACCURACY = Accuracy()


def _states(value: int | None) -> int | None:
    return None if value is None else whole_number("states", value, 16, sizes.MOST)


class TimeVaryingMMc(Scheduled):
    """The M(t)/M/c(t)+M queue: Erlang A with arrival rates and servers that change from period to period.

    It is solved exactly from the Kolmogorov forward equations, so a queue that builds up in one period carries over
    into the next. Most measures give one value for each period. Those about customers average over all who arrive in
    the period, including any who abandon, as in `ErlangA`. For a period with no arrivals they give what a single
    arrival would experience.

    The number of servers changes at the start of a period. Idle servers go off duty first. A busy one finishes its
    customer, who is no longer counted as in the system. After the last period, its servers stay on duty and nobody
    arrives, unless the schedule is cyclic.

    The last axis of `arrival_rates`, `service_rate`, `servers` and `period` is the periods, and each may also be one
    number for all periods. Any axes before the last are separate scenarios, so write `values[:, None]` for a batch of
    single numbers.

    Args:
        arrival_rates: Customers per unit of time in each period, at least 0. These are rates, not counts per period.
        service_rate: Completions per unit of time at one busy server (mu), positive. It is 1 over the mean service
            time.
        servers: The number of servers in each period, at least 0. It need not be whole, so the measures have
            derivatives in it.
        period: The length of each period, positive.
        abandon_rate: The rate at which one waiting customer abandons, which is 1 over the mean patience; at least 0. It
            is the same in all periods, so an array means separate scenarios.
        initial: The number of customers in the system at time 0, at least 0. It is not used if `cyclic` is true.
        cyclic: Whether the schedule has repeated for ever, so that the queue is in its periodic steady state.
        states: The number of states of the Markov chain, from 16 to 1,048,576. By default it is given as many as it
            needs. A fixed number compiles sooner inside `jit`, but a result is NaN if it is too small. For the waits, a
            quarter of the states must hold the longest queue.

    Raises:
        ValueError: A concrete parameter is out of range, or the numbers of periods differ or are above 100,000.

    Example:
        >>> import jaxq as jq
        >>> centre = jq.TimeVaryingMMc([2, 6, 9, 4, 1], 1.0, servers=[3, 6, 8, 5, 2], period=2.0, abandon_rate=0.5)
        >>> print(centre.service_level(0.5).round(3))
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

    @one_per_period
    @measure
    def utilization(self) -> Array:
        """The offered load per server in each period: the arrival rate over `servers * service_rate`.

        Returns:
            A pure number, which may exceed 1. There is one value for each period, along the last axis.

        Example:
            >>> import jaxq as jq
            >>> queue = jq.TimeVaryingMMc([1.0, 3.0, 1.0], service_rate=1.0, servers=2, period=2.0, abandon_rate=0.5)
            >>> print(queue.utilization().round(3))
            [0.5 1.5 0.5]
        """
        rates, service_rates, servers, _ = self._schedule()
        return jnp.where(rates + servers > 0, ratio(rates, service_rates * servers), 0.0)

    @one_per_period
    def prob_wait(self) -> Array:
        """The fraction of each period's arrivals who find every server busy.

        Returns:
            A probability. There is one value for each period, along the last axis.

        Example:
            >>> import jaxq as jq
            >>> queue = jq.TimeVaryingMMc([1.0, 3.0, 1.0], service_rate=1.0, servers=2, period=2.0, abandon_rate=0.5)
            >>> print(queue.prob_wait().round(3))
            [0.122 0.612 0.583]
        """
        return self._solved("prob_wait")

    @one_per_period
    def mean_wait(self) -> Array:
        """The mean time in the queue of each period's arrivals, until service starts or they abandon.

        Returns:
            A time. It is `inf` if some customers may be left waiting for ever with no servers, or if a cyclic queue is
            unstable. There is one value for each period, along the last axis.

        Example:
            >>> import jaxq as jq
            >>> queue = jq.TimeVaryingMMc([1.0, 3.0, 1.0], service_rate=1.0, servers=2, period=2.0, abandon_rate=0.5)
            >>> print(queue.mean_wait().round(3))
            [0.058 0.413 0.393]
        """
        return self._solved("mean_wait")

    @one_per_period
    def mean_sojourn(self) -> Array:
        """The mean time from arrival to the end of service, or to abandonment, of each period's arrivals.

        Returns:
            A time. There is one value for each period, along the last axis.

        Example:
            >>> import jaxq as jq
            >>> queue = jq.TimeVaryingMMc([1.0, 3.0, 1.0], service_rate=1.0, servers=2, period=2.0, abandon_rate=0.5)
            >>> print(queue.mean_sojourn().round(3))
            [1.029 1.206 1.196]
        """
        return self._solved("mean_sojourn")

    @one_per_period
    def prob_abandon(self) -> Array:
        """The fraction of each period's arrivals who abandon, whether in that period or a later one.

        Returns:
            A probability. There is one value for each period, along the last axis.

        Example:
            >>> import jaxq as jq
            >>> queue = jq.TimeVaryingMMc([1.0, 3.0, 1.0], service_rate=1.0, servers=2, period=2.0, abandon_rate=0.5)
            >>> print(queue.prob_abandon().round(3))
            [0.029 0.206 0.196]
        """
        wait, rate = self.mean_wait(), jnp.asarray(self._prepared().abandon_rate)[..., None]
        return clip_rounding(rate * jnp.where(jnp.isinf(wait), 0.0, wait), 0.0, 1.0)

    @one_per_period
    def service_level(self, x: ArrayLike) -> Array:
        """The fraction of each period's arrivals whose service starts within the time `x`.

        Customers who abandon count against it. For the whole schedule, weight the periods by their arrivals.

        Args:
            x: The target wait, in the model's unit of time; finite and at least 0. An array means separate scenarios,
                not a value for each period.

        Returns:
            A probability. There is one value for each period, along the last axis.

        Example:
            >>> import jaxq as jq
            >>> queue = jq.TimeVaryingMMc([1.0, 3.0, 1.0], service_rate=1.0, servers=2, period=2.0, abandon_rate=0.5)
            >>> print(queue.service_level(0.5).round(3))
            [0.938 0.576 0.597]
        """
        return self._solved("service_level", x=x)

    @one_per_period
    def wait_quantile(self, p: ArrayLike) -> Array:
        """The wait that a fraction `p` of each period's arrivals do not exceed.

        A wait ends when service starts or when the customer abandons, as in `ErlangA`, in that period or a later one.
        So with abandonment this is not the inverse of `service_level`, which counts those who abandon as late.

        Args:
            p: A probability from 0 to 1, such as 0.95 for the 95th percentile. An array means separate scenarios, not a
                value for each period.

        Returns:
            A time. There is one value for each period, along the last axis. It is 0 if at least a fraction `p` do not
            wait at all. It is `inf` if more than `1 - p` are left waiting for ever with no servers, or if a cyclic
            queue is unstable. A positive quantile is NaN for `p` above 0.999999, except that it is `inf` at 1 from the
            first period with arrivals on.

        Example:
            >>> import jaxq as jq
            >>> queue = jq.TimeVaryingMMc([1.0, 3.0, 1.0], service_rate=1.0, servers=2, period=2.0, abandon_rate=0.5)
            >>> print(queue.wait_quantile(0.95).round(3))
            [0.432 1.6   1.572]
        """
        return self._solved("wait_quantile", p=p)

    @one_per_period
    def mean_in_queue(self) -> Array:
        """The mean number of customers waiting, averaged over the time of each period.

        Returns:
            A number of customers. There is one value for each period, along the last axis.

        Example:
            >>> import jaxq as jq
            >>> queue = jq.TimeVaryingMMc([1.0, 3.0, 1.0], service_rate=1.0, servers=2, period=2.0, abandon_rate=0.5)
            >>> print(queue.mean_in_queue().round(3))
            [0.037 0.795 0.754]
        """
        return self._solved("mean_in_queue")

    @one_per_period
    def mean_in_system(self) -> Array:
        """The mean number of customers waiting or in service, averaged over the time of each period.

        Returns:
            A number of customers. There is one value for each period, along the last axis.

        Example:
            >>> import jaxq as jq
            >>> queue = jq.TimeVaryingMMc([1.0, 3.0, 1.0], service_rate=1.0, servers=2, period=2.0, abandon_rate=0.5)
            >>> print(queue.mean_in_system().round(3))
            [0.575 2.266 2.176]
        """
        return self._solved("mean_in_system")

    def mean_wait_at(self, t: ArrayLike) -> Array:
        """The mean wait of a customer who arrives at time `t`.

        A customer who arrives just as a period starts meets that period's servers.

        Args:
            t: The time since the start of the first period, at least 0. It is not the index of a period.

        Returns:
            A time for each `t`, with no axis of periods.

        Example:
            >>> import jaxq as jq
            >>> queue = jq.TimeVaryingMMc([1.0, 3.0, 1.0], service_rate=1.0, servers=2, period=2.0, abandon_rate=0.5)
            >>> print(queue.mean_wait_at([1.0, 4.0]).round(3))
            [0.062 0.598]
        """
        return self._with_fillers()._solved("mean_wait_at", t=t)

    def number_pmf_at(self, t: ArrayLike, n: int) -> Array:
        """The distribution of the number of customers in the system, `N`, at time `t`.

        Args:
            t: The time since the start of the first period, at least 0. It is not the index of a period.
            n: The largest number of customers to report: one plain whole number from 0 to 1,048,576.

        Returns:
            `P(N = k)` for `k = 0..n`, along the last axis. All are 0 if a cyclic queue is unstable.

        Example:
            >>> import jaxq as jq
            >>> queue = jq.TimeVaryingMMc([1.0, 3.0, 1.0], service_rate=1.0, servers=2, period=2.0, abandon_rate=0.5)
            >>> print(queue.number_pmf_at(t=1.0, n=3).round(3))
            [0.531 0.335 0.105 0.024]
        """
        return self._with_fillers()._solved("number_pmf_at", t=t, n=whole_number("n", n, 0, sizes.MOST))

    def _solved(self, name: str, x: Any = 0.0, t: Any = 0.0, p: Any = 0.0, n: int = 0) -> Array:
        return sizes.with_enough_states(self._prepared(), lambda tried: self._solve(x, t, p, (name, n, tried)), x, t, p)

    @measure(x=non_negative, t=non_negative, p=probability, job=lambda _, job: job)
    def _solve(self, x: Any, t: Any, p: Any, job: tuple[str, int, tuple[int, ...]]) -> tuple[Array, Array]:
        name, n, tried = job
        compute, limit = _MEASURES[name]
        periods = self._periods()
        stable = self._is_stable(periods)
        # NaN ends every loop at once, so that a scenario with no answer costs the others nothing.
        usable = stable & self._is_valid() & non_negative.contains(x) & non_negative.contains(t)
        usable &= probability.contains(p)
        argument = {"service_level": x, "wait_quantile": p}.get(name, t)
        periods, initial, argument = gate(stable, (periods, self.initial, argument))
        periods = periods._replace(length=periods.length * jnp.where(usable, 1.0, jnp.nan))

        def with_states(states: int) -> tuple[Array, Array]:
            if self.cyclic:
                start = forward_equations.periodic_distribution(periods, states, _ACCURACY)
            else:
                start = starting_with(initial, states)
            found, overflow = compute(self, periods, start, argument)
            return jnp.pad(found, (0, n))[: n + 1] if name == "number_pmf_at" else found, overflow

        found, overflow = sizes.first_that_holds(tried, with_states)
        found = clip_rounding(found, 0.0, jnp.inf if limit == jnp.inf else 1.0)
        found = nan_unless(~(overflow > sizes.OVERFLOW), found)
        if name.startswith("mean_in"):
            limit = jnp.where(jnp.any(self.arrival_rates > 0), limit, 0.0)
        return jnp.where(stable, found, limit), jax.lax.stop_gradient(overflow)

    def _periods(self) -> Period:
        rates, service_rates, servers, lengths = self._schedule()
        servers = with_kinks(servers) + NUDGE
        following = jnp.append(servers[1:], servers[jnp.argmax(self._is_real()) if self.cyclic else -1])
        following = jnp.where(self._is_real(), following, servers)
        return Period(rates, service_rates, servers, following, jnp.full(len(rates), self.abandon_rate), lengths)

    def _is_stable(self, periods: Period) -> Array:
        """A long queue is served at the full rate, and each server that goes off duty finishes one more customer."""
        if not self.cyclic:
            return jnp.array(True)
        most = (periods.servers - NUDGE) * periods.service_rate * periods.length + periods.leaving_with_servers(
            periods.servers
        )
        return ~((self.abandon_rate == 0) & (jnp.sum(periods.rate * periods.length) >= jnp.sum(most)))

    def _unless_stranded(self, periods: Period, waits_found: Array, index: Any = slice(None)) -> Array:
        """Infinite for an arrival who could still be waiting when the last servers have gone off duty."""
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


# A method takes the model, its periods, the distribution at time 0 and the measure's argument. It returns the measure,
# and the overflow: the probability that passed beyond the last state.
_Method = Callable[[TimeVaryingMMc, Period, Array, Array], tuple[Array, Array]]


def _averaging(value: Callable[[Period, Array], Array]) -> _Method:
    def compute(queue: TimeVaryingMMc, periods: Period, start: Array, _: Array) -> tuple[Array, Array]:
        def read(period: Period, first: Array, average: Array) -> Array:
            return average @ value(period, jnp.arange(len(start), dtype=float))

        return forward_equations.forward(periods, start, _ACCURACY, read)[1:]

    return compute


def _mean_time(sojourn: bool) -> _Method:
    def compute(queue: TimeVaryingMMc, periods: Period, start: Array, _: Array) -> tuple[Array, Array]:
        found, overflow = waits.mean_times(periods, start, queue.cyclic, sojourn, _ACCURACY)
        return queue._unless_stranded(periods, found), overflow

    return compute


def _service_level(queue: TimeVaryingMMc, periods: Period, start: Array, x: Array) -> tuple[Array, Array]:
    found = service_levels(periods, periods, jnp.arange(len(periods.rate)), start, x, queue.cyclic, _ACCURACY)
    return found.shares, found.overflow


def _wait_quantile(queue: TimeVaryingMMc, periods: Period, start: Array, p: Array) -> tuple[Array, Array]:
    found, overflow = wait_quantiles(periods, start, jnp.where(p < 1, p, 0.0), queue.cyclic, _ACCURACY)
    # Once there have been arrivals, any number may be ahead.
    has_arrivals = (jnp.sum(periods.rate) if queue.cyclic else jnp.cumsum(periods.rate)) > 0
    never_waits = (0.0 if queue.cyclic else queue.initial) + 1 <= periods.servers
    longest = jnp.where(has_arrivals, jnp.inf, jnp.where(never_waits, 0.0, jnp.nan))
    return jnp.where(p < 1, found, longest), overflow


def _mean_wait_at(queue: TimeVaryingMMc, periods: Period, start: Array, t: Array) -> tuple[Array, Array]:
    now = waits.snapshot(periods, start, queue.cyclic, t, _ACCURACY)
    found = waits.mean_wait_at(periods, now, queue.cyclic, _ACCURACY)
    return queue._unless_stranded(periods, found, now.period), now.overflow


def _number_pmf_at(queue: TimeVaryingMMc, periods: Period, start: Array, t: Array) -> tuple[Array, Array]:
    now = waits.snapshot(periods, start, queue.cyclic, t, _ACCURACY)
    return now.pmf, now.overflow


# Each measure's method, and its value where a cyclic queue is unstable.
_MEASURES: dict[str, tuple[_Method, Any]] = {
    "prob_wait": (_averaging(lambda period, present: all_busy(period.servers, present)), 1.0),
    "mean_in_queue": (_averaging(Period.waiting), jnp.inf),
    "mean_in_system": (_averaging(lambda _, present: present), jnp.inf),
    "mean_wait": (_mean_time(sojourn=False), jnp.inf),
    "mean_sojourn": (_mean_time(sojourn=True), jnp.inf),
    "service_level": (_service_level, 0.0),
    "wait_quantile": (_wait_quantile, jnp.inf),
    "mean_wait_at": (_mean_wait_at, jnp.inf),
    "number_pmf_at": (_number_pmf_at, 0.0),
}
