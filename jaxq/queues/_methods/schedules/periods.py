"""The periods of a schedule, and what happens when the number of servers changes between them.

Throughout this package, `pmf` is the distribution of the number in the system. A customer's *position* is 0 in service,
1 at the head of the queue, and so on. See docs/methods.md#exponential-servers.

The number of servers need not be whole: each rule is interpolated linearly between whole numbers. That leaves a slight
kink at a whole number, where the derivative is the mean of the two one-sided derivatives.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...._numerics.recursions import sums_beyond

# This is added to a count, so that the derivative at a count of 0 is the right-hand derivative.
NUDGE = 1e-100
# A sum of lengths is rounded, so a time within this relative distance of the start of a period belongs to that period.
_ROUNDING = 1e-12
# After this many mean patience times everybody has abandoned: exp(-37) is below rounding.
_PATIENCES = 37


class Period(NamedTuple):
    """One period of an M/M/c+M queue, or all of its periods along the first axis. `rate` is the arrival rate."""

    rate: Array
    service_rate: Array
    servers: Array
    next_servers: Array
    abandon_rate: Array
    length: Array

    def at(self, index: Array | int) -> "Period":
        return jax.tree.map(lambda values: values[index], self)

    def departure_rate(self, present: Array) -> Array:
        """The total rate of service completions and abandonments."""
        return jnp.minimum(present, self.servers) * self.service_rate + self.waiting(present) * self.abandon_rate

    def waiting(self, present: Array) -> Array:
        """The number in the queue."""
        return jnp.maximum(present - self.servers, 0.0)

    def mean_busy(self, pmf: Array) -> Array:
        return pmf @ jnp.minimum(jnp.arange(len(pmf)), self.servers)

    def leaving_with_servers(self, present: Array) -> Array:
        """The number of customers who stop being counted at the end of the period, because their server goes off."""
        return jnp.maximum(jnp.minimum(present, self.servers) - self.next_servers, 0.0)

    def advance_rate(self, positions: Array) -> Array:
        """The rate at which a waiting customer moves up one position: by a service, or an abandonment ahead."""
        return jnp.where(positions > 0, self.servers * self.service_rate + (positions - 1) * self.abandon_rate, 0.0)

    def clearing_rate(self, queued: Array | int) -> Array:
        """A rate such that, once its integral over time reaches 2, a queue of `queued` has almost surely cleared.

        By then, either the expected number of services exceeds the queue by 8 standard deviations plus 30, or
        `_PATIENCES` mean patience times have passed.
        """
        return self.servers * self.service_rate / (queued + 8 * queued**0.5 + 30) + self.abandon_rate / _PATIENCES


def clearing_period(period_at: Callable[[Array], Period], first: Array, last: Array, queued: Array | int) -> Array:
    """The index of the period by whose end a queue of `queued` at the end of `first` has cleared; at most `last`."""

    def add_period(state: tuple[Array, Array]) -> tuple[Array, Array]:
        period = period_at(state[0] + 1)
        return state[0] + 1, state[1] + period.clearing_rate(queued) * period.length

    return lax.while_loop(lambda state: (state[0] < last) & (state[1] < 2), add_period, (first, jnp.zeros(())))[0]


def _at_difference(more: Array, fewer: Array | float, rule: Callable[[Array], Array]) -> Array:
    """`rule(max(more - fewer, 0))` for two numbers of servers, interpolated since `rule` takes only whole numbers."""
    nearest = lax.stop_gradient(jnp.round(more - fewer))
    rest = more - fewer - nearest

    def upper_tangent(count: Array | float, share_at_zero: float) -> Array:
        """Zero, but with the share of the derivative in `count` that belongs to the interval above `nearest`.

        At a whole number the share is a half, except that a count of 0 can only grow.
        """
        share = jnp.where(rest == 0, jnp.where(count <= NUDGE, share_at_zero, 0.5), jnp.where(rest > 0, 1.0, 0.0))
        return share * (count - lax.stop_gradient(count))

    above = lax.stop_gradient(jnp.maximum(rest, 0.0)) + upper_tangent(more, 1.0) - upper_tangent(fewer, 0.0)
    lower, middle, upper = (rule(jnp.clip(nearest + k, 0, 2**30).astype(int)) for k in (-1, 0, 1))
    return middle + above * (upper - middle) + (above - rest) * (lower - middle)


def all_busy(servers: Array, present: Array) -> Array:
    """The probability that an arrival who finds `present` customers has to wait. It is 0 or 1 for whole servers."""
    return 1 - jnp.clip(servers - present, 0.0, 1.0)


def _slice_from(values: Array, first: Array, size: int) -> Array:
    """`size` entries along the last axis, starting at `first`, with zeros beyond the end."""
    padded = jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, size)])
    return lax.dynamic_slice_in_dim(padded, first, size, axis=-1)


def starting_with(present: Array, states: int) -> Array:
    """The pmf of a known number in the system. A fractional number is shared between its two neighbours."""
    beyond = jnp.clip(present + NUDGE - jnp.arange(states - 1), 0.0, 1.0)
    return jnp.append(1.0, beyond) - jnp.append(beyond, 0.0)


def after_change(pmf: Array, servers: Array, next_servers: Array) -> Array:
    """The pmf just after the servers change. Idle servers go off first, and a busy one takes its customer along."""
    beyond = sums_beyond(pmf)
    lost = beyond - _at_difference(servers, next_servers, lambda leaving: _slice_from(beyond, leaving, len(pmf)))
    crossing = lost * all_busy(next_servers, jnp.arange(len(pmf)))
    return pmf + crossing - jnp.append(0.0, crossing[:-1])


def position_on_arrival(pmf: Array, servers: Array, positions: int) -> Array:
    """The probability that an arrival takes each of the first `positions` positions, along the last axis."""
    free = pmf @ jnp.clip(servers - jnp.arange(pmf.shape[-1]), 0.0, 1.0)
    queued = _at_difference(servers, 0.0, lambda whole: _slice_from(pmf, whole, positions - 1))
    return jnp.concatenate([free[..., None], queued], axis=-1)


def before_change(values: Array, servers: Array, next_servers: Array) -> Array:
    """Carry a function of the position (the last axis) back across a change of servers: new ones move everybody up."""
    size = values.shape[-1]
    padded = jnp.concatenate([jnp.broadcast_to(values[..., :1], values.shape), values], axis=-1)

    def moved_up(joining: Array) -> Array:
        return lax.dynamic_slice_in_dim(padded, jnp.maximum(size - joining, 0), size, axis=-1)

    return _at_difference(next_servers, servers, moved_up)


def locate(lengths: Array, t: Array) -> tuple[Array, Array]:
    """The index of the period that contains `t`, or `len(lengths)` after the end; and the time since it began."""
    ends = jnp.cumsum(lengths)
    last = jnp.max(jnp.where(lengths > 0, jnp.arange(len(ends)), 0))
    index = jnp.minimum(jnp.sum(ends * (1 - _ROUNDING) <= t), last)
    index = jnp.where(t > ends[-1] * (1 + _ROUNDING), len(ends), index)
    return index, t - jnp.append(0.0, ends)[index]


def split_at(ends: Array, cuts: Array) -> tuple[Array, Array, Array, Array, Array]:
    """Cut the periods that end at `ends` into pieces, at the times `cuts`.

    Returns, for each piece in order of time: its start, its stop, the index of its period, whether it is the last
    piece of that period, and the number of cuts before it.
    """
    edges = jnp.concatenate([cuts, ends])
    order = jnp.argsort(lax.stop_gradient(edges), stable=True)
    stops, is_last = edges[order], order >= len(cuts)
    owners = jnp.cumsum(is_last) - is_last
    return jnp.append(0.0, stops[:-1]), stops, owners, is_last, jnp.arange(len(stops)) - owners


def per_period(values: Array, lengths: Array, owners: Array, periods: int) -> Array:
    """The time average over each period of `values`, given for pieces with these `lengths`. It is 0 for a filler."""
    totals = jax.ops.segment_sum(jnp.stack([values * lengths, lengths], axis=1), owners, periods)
    return totals[:, 0] / jnp.where(totals[:, 1] == 0, 1.0, totals[:, 1])
