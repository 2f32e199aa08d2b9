"""Trace-driven simulation: the waits that given customers would have had."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from .._core.domains import Domain, checked, counting, non_negative, one_of, positive, whole
from .._core.measure import measure
from .._core.padding import is_worth_padding, padded, shared_length, trimmed
from .._core.parameters import Parametric, Real, parameter, size_bound
from .._jax.kinks import with_kinks
from .._jax.placement import runs_on_a_cpu
from .._sample_paths.fcfs import MAX_SERVERS, first_come_first_served, idle_servers
from .._sample_paths.fcfs_with_shifts import offered_starts

_PATIENCE = Domain("non-negative, or inf", lambda x: x >= 0)


@runs_on_a_cpu
def replay(
    interarrivals: ArrayLike,
    services: ArrayLike,
    servers: ArrayLike = 1,
    *,
    period: ArrayLike | None = None,
    patience: ArrayLike | None = None,
    start: ArrayLike = 0.0,
    offered: bool = False,
) -> Array:
    """Compute each customer's wait at first-come, first-served servers, from given interarrival and service times.

    The system starts empty, and has unlimited room. Nothing is random. The last axis runs over the customers, and
    leading axes broadcast. The waits are differentiable with respect to the interarrival and service times. All times
    are in one unit of your choice.

    Args:
        interarrivals: The interarrival times, at least 0. Entry `i` is the time from customer `i` to customer `i + 1`,
            as `np.diff(arrival_times)` gives. So it has one entry fewer than `services`. If it has as many, the last is
            ignored.
        services: Each customer's service time, at least 0.
        servers: The number of servers: whole numbers from 1 to 100,000, which are not traced. An array gives separate
            scenarios. With `period`, its last axis is a staffing schedule instead, and may include 0.
        period: The length of the schedule's periods, positive: one number, or one for each period. The rules are those
            of `TimeVaryingMMc`: at a shift's end idle servers leave first, and a busy server finishes its customer. The
            last period's servers stay on.
        patience: The longest that a customer will wait before abandoning, at least 0 or `inf`: one number, or one for
            each customer. By default nobody abandons.
        start: The time on the schedule at which the first customer arrives, at least 0. It matters only with `period`.
        offered: Whether to give a customer who abandons its offered wait, which is the time until its service would
            have started. Those who abandoned are then the ones whose result exceeds their patience. By default their
            wait is their patience.

    Returns:
        The waits, with one entry for each customer along the last axis.

    Raises:
        ValueError: A value is out of range, or the lengths of the arguments do not match.
        TypeError: `servers` is traced.

    Example:
        >>> import jaxq as jq
        >>> print(jq.replay([1.0, 1.0], [3.0, 0.5, 1.0], servers=[1, 2]))
        [[0.  2.  1.5]
         [0.  0.  0. ]]
        >>> print(jq.replay([1.0, 1.0], [3.0, 0.5, 1.0], servers=[1, 2], period=2.5, patience=1.0))
        [0.  1.  0.5]
    """
    if period is None and patience is None:
        trace = Trace(interarrivals, services, servers)
        return trimmed(_with_shared_lengths(trace).waits(), trace.services.shape[-1])
    if period is None:
        servers, period = checked("servers", servers, counting)[..., None], 1.0
    day = ScheduledTrace(interarrivals, services, servers, period, jnp.inf if patience is None else patience, start)
    return trimmed(_with_shared_lengths(day).waits(offered), day.services.shape[-1])


def _with_shared_lengths(trace: Any) -> Any:
    """Pad the customers and the periods at the end, to share compiled code. That changes no earlier wait."""
    if not is_worth_padding(trace):
        return trace
    customers = shared_length(trace.services.shape[-1])
    longer = {name: padded(getattr(trace, name), customers, 0.0) for name in ("interarrivals", "services")}
    if isinstance(trace, ScheduledTrace):
        periods = shared_length(trace.servers.shape[-1])
        for name, length in (("patience", customers), ("servers", periods), ("period", periods)):
            if (values := getattr(trace, name)).shape[-1] > 1:
                longer[name] = padded(values, length)
    return trace._replaced(**longer)


def _check_lengths(interarrivals: Array, services: Array) -> None:
    count, customers = interarrivals.shape[-1], services.shape[-1]
    if customers - count not in (0, 1):
        raise ValueError(
            f"interarrivals must be one shorter than services, or as long, but they have {count} and {customers} "
            "entries."
        )


class Trace(Parametric):
    interarrivals: Real = parameter(non_negative, rank=1, observations=True)
    services: Real = parameter(non_negative, rank=1, observations=True)
    servers: Real = parameter(counting)
    _slots: int = size_bound("servers", MAX_SERVERS, least=1)

    def _check_sizes(self) -> None:
        _check_lengths(self.interarrivals, self.services)

    @measure
    def waits(self) -> Array:
        interarrivals = jnp.append(self.interarrivals, 0.0)[: len(self.services)]
        return first_come_first_served(
            interarrivals, with_kinks(self.services), idle_servers(self.servers, self._slots)
        )


class ScheduledTrace(Parametric):
    interarrivals: Real = parameter(non_negative, rank=1, observations=True)
    services: Real = parameter(non_negative, rank=1, observations=True)
    servers: Real = parameter(whole, rank=1, shared=True)
    period: Real = parameter(positive, rank=1, shared=True)
    patience: Real = parameter(_PATIENCE, rank=1, shared=True, observations=True)
    start: Real = parameter(non_negative)
    _slots: int = size_bound("servers", MAX_SERVERS, least=1)

    def _check_sizes(self) -> None:
        _check_lengths(self.interarrivals, self.services)
        for name, other in (("patience", "services"), ("period", "servers")):
            own, needed = getattr(self, name).shape[-1], getattr(self, other).shape[-1]
            if own not in (1, needed):
                raise ValueError(f"{name} must be one number, or as long as {other} ({needed}), but it has {own}.")
        if not self.servers.shape[-1]:
            raise ValueError("servers must have at least one period.")

    @measure(offered=lambda name, value: one_of(name, value, (False, True)))
    def waits(self, offered: bool) -> Array:
        arrivals = self.start + jnp.cumsum(jnp.append(0.0, self.interarrivals))[: len(self.services)]
        lengths, deadlines = jnp.broadcast_to(self.period, self.servers.shape), arrivals + self.patience
        starts = offered_starts(arrivals, with_kinks(self.services), deadlines, self.servers, lengths, self._slots)
        # Rounding must not make a served customer's wait exceed its patience, nor an abandoning one's fall within it.
        stayed, waits = starts <= deadlines, starts - arrivals
        longer = jnp.nextafter(lax.stop_gradient(self.patience), jnp.inf)
        waits += lax.stop_gradient(jnp.where(stayed & (waits > self.patience), self.patience - waits, 0.0))
        return jnp.where(stayed, waits, jnp.maximum(waits, longer) if offered else self.patience)
