"""The least whole number at which a monotone measure meets a target, for a batch of measures at once.

A scan finds where each measure is valid and which way it goes. A bisection then finds the number.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._core.host import select
from .results import Solution, Status

Measure = Callable[[Array], Array]  # a number of servers for each problem, to a value for each
Loop = Callable[[Callable[[Any], Any], Callable[[Any], Any], Any], Any]  # as lax.while_loop

RISING, FALLING, UNKNOWN = 1, -1, 0

# Values that differ by less than this share of themselves or the target may differ by rounding alone.
_ROUNDING = 1e-12
# Where an end is invalid, the scan goes up from `lower` by these steps. They grow slowly, to land in a narrow range.
_INWARD = np.unique(np.ceil(1.25 ** np.arange(163)))
# A measure that is flat over the range shows its direction at these multiples of `upper`, or with these few servers.
# Any load at all overloads the last of those.
_ABOVE = np.array([2.0, 8.0, 64.0, 1e3, 1e6, 1e9])
_FEW = np.array([1.0, 0.5, 0.1, 1e-4, 1e-20])
_ENDS, _FIRST_OUTSIDE = 2, 2 + len(_INWARD)


class _Point(NamedTuple):
    servers: Array
    value: Array


class _Scan(NamedTuple):
    first: Array  # the value at `lower`
    last: Array  # and at `upper`
    fewest: _Point  # the valid point with the fewest servers so far
    most: _Point
    valid_from: Array  # the fewest servers within the range that are known to be valid
    direction: Array
    position: Array  # among the numbers to try


class _Bracket(NamedTuple):
    too_few: Array
    enough: Array  # or too many to be valid, or beyond `upper`
    met: Array  # whether the target is met at `enough`
    confirmed: Array


def search(fn: Measure, goal: Array, lower: ArrayLike, upper: ArrayLike, told: ArrayLike, loop: Loop) -> Solution:
    """Solve every problem of `goal`'s shape. `told` is the direction that the caller gave, or `UNKNOWN`."""
    low, high = jnp.asarray(lower, float), jnp.asarray(upper, float)
    scan = _scan(fn, goal, low, high, loop)
    direction = jnp.where(told == UNKNOWN, _direction(scan, goal), told)

    def meets(value: Array) -> Array:
        return jnp.where(direction == RISING, value >= goal, value <= goal)

    bracket = _bisect(fn, meets, scan, low, high, loop)
    # No model is valid with no servers, but one with no load needs none.
    idle = (scan.direction == UNKNOWN) & (scan.fewest.servers < 1)
    needs_none = idle & (low == 0) & jnp.isnan(scan.first) & (bracket.enough == 1)
    status = select(
        [jnp.isinf(scan.valid_from), direction == UNKNOWN, bracket.met, bracket.enough <= high],
        [Status.INVALID, Status.NO_DIRECTION, Status.CONVERGED, Status.INVALID],
        Status.NOT_BRACKETED,
    )
    servers = jnp.where(needs_none, 0.0, bracket.enough)
    return Solution(status, jnp.where(status == Status.CONVERGED, servers, jnp.nan))


def _scan(fn: Measure, goal: Array, lower: Array, upper: Array, loop: Loop) -> _Scan:
    """Try the ends, then inside and outside the range, until each measure has given two different values."""
    inward = jnp.minimum(lower + _INWARD, upper)
    counts = jnp.concatenate([jnp.stack([lower, upper]), inward, _FEW, jnp.maximum(upper, 1) * _ABOVE])

    def step(scan: _Scan) -> _Scan:
        servers = counts[scan.position]
        value = fn(jnp.full(goal.shape, servers))
        valid = ~jnp.isnan(value)
        wanted = valid & (scan.direction == UNKNOWN)

        def replaced(point: _Point, farther: Array) -> _Point:
            taken = wanted & farther
            return _Point(jnp.where(taken, servers, point.servers), jnp.where(taken, value, point.value))

        fewest = replaced(scan.fewest, servers < scan.fewest.servers)
        most = replaced(scan.most, servers > scan.most.servers)
        first, last = jnp.where(scan.position == 0, value, scan.first), jnp.where(scan.position == 1, value, scan.last)
        in_range = (servers >= lower) & (servers <= upper) & (servers % 1 == 0)
        valid_from = jnp.where(valid & in_range, jnp.minimum(scan.valid_from, servers), scan.valid_from)
        direction = _change(fewest.value, most.value, goal)

        # Between two valid ends there is nothing more to learn.
        look_inside = jnp.any((direction == UNKNOWN) & (jnp.isnan(first) | jnp.isnan(last)))
        index = scan.position + 1
        exhausted = (index > _ENDS) & (servers >= upper)
        skip = (index >= _ENDS) & (index < _FIRST_OUTSIDE) & (~look_inside | exhausted)
        return _Scan(first, last, fewest, most, valid_from, direction, jnp.where(skip, _FIRST_OUTSIDE, index))

    def unfinished(scan: _Scan) -> Array:
        return jnp.any(scan.direction == UNKNOWN) & (scan.position < len(counts))

    nothing, never = jnp.full(goal.shape, jnp.nan, float), jnp.full(goal.shape, jnp.inf, float)
    unknown = jnp.full(goal.shape, UNKNOWN)
    start = _Scan(nothing, nothing, _Point(never, nothing), _Point(-never, nothing), never, unknown, jnp.array(0))
    return loop(unfinished, step, start)


def _change(before: Array, after: Array, goal: Array) -> Array:
    size = jnp.maximum(jnp.minimum(jnp.abs(before), jnp.abs(after)), jnp.abs(goal))
    noise = jnp.where(jnp.isinf(size), 0.0, _ROUNDING * size)
    return select([after > before + noise, after < before - noise], [RISING, FALLING], UNKNOWN)


def _direction(scan: _Scan, goal: Array) -> Array:
    """Each measure's own direction; for a constant one, that of the rest of its batch."""
    rises, falls = jnp.any(scan.direction == RISING), jnp.any(scan.direction == FALLING)
    # On its own, a constant below its target is taken for a wait with no load. But if both could be probabilities,
    # it may as well be a share served in time, which no number of servers will raise.
    value = scan.most.value
    could_be_share = (value > _ROUNDING * goal) & (value < goal) & (goal <= 1)
    return select(
        [scan.direction != UNKNOWN, rises & ~falls, falls & ~rises, (value <= goal) & ~could_be_share],
        [scan.direction, RISING, FALLING, FALLING],
        UNKNOWN,
    )


def _bisect(fn: Measure, meets: Measure, scan: _Scan, lower: Array, upper: Array, loop: Loop) -> _Bracket:
    def step(bracket: _Bracket) -> _Bracket:
        too_few, enough, met, _ = bracket
        searching = enough - too_few > 1
        # Doubling first keeps the trial sizes near the answer.
        middle = jnp.minimum(jnp.ceil((too_few + enough) / 2), 2 * too_few + 2)
        servers = jnp.where(searching, middle, jnp.minimum(enough, upper))
        value = fn(servers)
        passes = meets(value)
        too_many = jnp.isnan(value) & (servers > scan.valid_from)
        lowered = searching & (passes | too_many)
        # The last step tries all the answers together: a node of a network gets more work once those before it cope.
        last_step = ~jnp.any(searching)
        reopened = last_step & met & ~passes & ~jnp.isnan(value)
        return _Bracket(
            jnp.where((searching & ~lowered) | reopened, servers, too_few),
            select([lowered, reopened], [servers, upper + 1], enough),
            jnp.where(lowered, passes, met & ~reopened),
            last_step & ~jnp.any(reopened),
        )

    at_once = meets(scan.first)
    hopeless = (~jnp.isnan(scan.last) & ~meets(scan.last)) | jnp.isinf(scan.valid_from)
    too_few = select([at_once, hopeless], [lower - 1, upper], lower)
    start = _Bracket(too_few, jnp.where(at_once, lower, upper + 1), at_once, jnp.array(False))
    return loop(lambda bracket: ~bracket.confirmed, step, start)
