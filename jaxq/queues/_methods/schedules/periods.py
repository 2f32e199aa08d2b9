"""A schedule as the methods take it, and the counting of servers that need not be whole.

Between whole numbers of servers, each rule is interpolated linearly. That leaves a slight kink at a whole number,
where the derivative is the mean of those on its two sides.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...._numerics.recursions import sums_beyond

# Added to a count, so that at 0 its derivative is that to the right.
NUDGE = 1e-100
# A time this near the start of a period, relatively, is in it: a sum of lengths is rounded.
_ROUNDING = 1e-12
# After this many mean patiences, everybody has left the queue.
_PATIENCES = 37


class Period(NamedTuple):
    """One period of an exponential queue; or all of them, along the first axis."""

    rate: Array
    service_rate: Array
    servers: Array
    next_servers: Array
    abandon_rate: Array
    length: Array

    def at(self, index: Array | int) -> "Period":
        return jax.tree.map(lambda values: values[index], self)

    def departures(self, present: Array) -> Array:
        """The rate of services and of giving up."""
        return jnp.minimum(present, self.servers) * self.service_rate + self.waiting(present) * self.abandon_rate

    def waiting(self, present: Array) -> Array:
        return jnp.maximum(present - self.servers, 0.0)

    def busy(self, law: Array) -> Array:
        """The mean number in service, from the law of the number present."""
        return law @ jnp.minimum(jnp.arange(len(law)), self.servers)

    def carried_off(self, present: Array) -> Array:
        """How many customers stop being counted when the period ends, because their servers leave."""
        return jnp.maximum(jnp.minimum(present, self.servers) - self.next_servers, 0.0)

    def advancing(self, places: Array) -> Array:
        """The rate at which a customer moves up from a place in the queue. Place 0 is in service."""
        return jnp.where(places > 0, self.servers * self.service_rate + (places - 1) * self.abandon_rate, 0.0)

    def clearing_rate(self, queued: Array | int) -> Array:
        """Once its integral reaches 2, all of so long a queue have been served or have given up."""
        return self.servers * self.service_rate / (queued + 8 * queued**0.5 + 30) + self.abandon_rate / _PATIENCES


def between_wholes(more: Array, fewer: Array | float, rule: Callable[[Array], Array]) -> Array:
    """`rule`, for whole numbers from 0 up, at the difference of two counts of servers. A negative one counts as 0."""
    nearest = lax.stop_gradient(jnp.round(more - fewer))
    rest = more - fewer - nearest

    def rising(count: Array | float, share_at_zero: float) -> Array:
        """Zero, with the part of the count's change that is on the upper side. From 0 a count can only grow."""
        share = jnp.where(rest == 0, jnp.where(count <= NUDGE, share_at_zero, 0.5), jnp.where(rest > 0, 1.0, 0.0))
        return share * (count - lax.stop_gradient(count))

    above = lax.stop_gradient(jnp.maximum(rest, 0.0)) + rising(more, 1.0) - rising(fewer, 0.0)
    lower, middle, upper = (rule(jnp.clip(nearest + k, 0, 2**30).astype(int)) for k in (-1, 0, 1))
    return middle + above * (upper - middle) + (above - rest) * (lower - middle)


def all_busy(servers: Array, present: Array) -> Array:
    """The chance that an arrival who finds so many present has to wait."""
    return 1 - jnp.clip(servers - present, 0.0, 1.0)


def _from(values: Array, first: Array, size: int) -> Array:
    """`size` entries along the last axis, from `first` on, with zeros beyond the end."""
    padded = jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, size)])
    return lax.dynamic_slice_in_dim(padded, first, size, axis=-1)


def starting_with(present: Array, states: int) -> Array:
    """The law of the number present, when it is known."""
    beyond = jnp.clip(present + NUDGE - jnp.arange(states - 1), 0.0, 1.0)
    return jnp.append(1.0, beyond) - jnp.append(beyond, 0.0)


def after_change(law: Array, servers: Array, next_servers: Array) -> Array:
    """The law of the number present once staff have left. Idle ones go first, and a busy one takes its customer."""
    beyond = sums_beyond(law)
    lost = beyond - between_wholes(servers, next_servers, lambda leaving: _from(beyond, leaving, len(law)))
    crossing = lost * all_busy(next_servers, jnp.arange(len(law)))
    return law + crossing - jnp.append(0.0, crossing[:-1])


def places_found(law: Array, servers: Array, places: int) -> Array:
    """From the law of the number present, along the last axis, that of the place which an arrival takes."""
    free = law @ jnp.clip(servers - jnp.arange(law.shape[-1]), 0.0, 1.0)
    queued = between_wholes(servers, 0.0, lambda whole: _from(law, whole, places - 1))
    return jnp.concatenate([free[..., None], queued], axis=-1)


def before_change(values: Array, servers: Array, next_servers: Array) -> Array:
    """A function of a customer's place, along the last axis, just before new staff move everybody up."""
    size = values.shape[-1]
    padded = jnp.concatenate([jnp.broadcast_to(values[..., :1], values.shape), values], axis=-1)

    def moved_up(joining: Array) -> Array:
        return lax.dynamic_slice_in_dim(padded, jnp.maximum(size - joining, 0), size, axis=-1)

    return between_wholes(next_servers, servers, moved_up)


def locate(lengths: Array, t: Array) -> tuple[Array, Array]:
    """The period that holds time `t`, and the time since it began. Beyond the end, the index is their number."""
    ends = jnp.cumsum(lengths)
    last = jnp.max(jnp.where(lengths > 0, jnp.arange(len(ends)), 0))
    index = jnp.minimum(jnp.sum(ends * (1 - _ROUNDING) <= t), last)
    index = jnp.where(t > ends[-1] * (1 + _ROUNDING), len(ends), index)
    return index, t - jnp.append(0.0, ends)[index]


def per_period(values: Array, lengths: Array, owners: Array, periods: int) -> Array:
    """The average over each period of `values`, which hold for pieces of these lengths; 0 for a filler."""
    totals = jax.ops.segment_sum(jnp.stack([values * lengths, lengths], axis=1), owners, periods)
    return totals[:, 0] / jnp.where(totals[:, 1] == 0, 1.0, totals[:, 1])
