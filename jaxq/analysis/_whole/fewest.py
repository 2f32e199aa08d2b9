"""The least whole number at which a monotone measure meets a target, for a batch of measures at once.

A scan climbs from `lower` until each measure has shown which way it goes, and has met its target. A bisection then
finds the number, and ends by evaluating all the answers together.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ..._jax.host import select, while_loop, xp
from ..results import Solution, Status
from .dependence import least_together

Measure = Callable[[Array], Array]  # a number of servers for each problem, to a value for each

RISING, FALLING, UNKNOWN = 1, -1, 0

# Values that differ by less than the first share of themselves or the target may differ by rounding alone. The scan
# stops early only at a change beyond the second, which is above the error of any method.
_ROUNDING, _CLEAR = 1e-12, 1e-6
# The scan goes up from `lower` by these steps. A measure that meets its target at once must hold for the first few.
_LADDER, _LEAST_RUNGS = 2.0 ** np.arange(54) - 1, 4
# If a measure was invalid on some rungs and flat on the rest, these follow. They grow slowly, to find a narrow range.
_INWARD = np.unique(np.ceil(1.25 ** np.arange(163)))
# A measure that is flat over the range shows its direction at these multiples of `upper`, or with these few servers.
# Any load at all overloads the last of those.
_ABOVE = np.array([2.0, 8.0, 64.0, 1e3, 1e6, 1e9])
_FEW = np.array([1.0, 0.5, 0.1, 1e-4, 1e-20])
_FIRST_INWARD, _FIRST_OUTSIDE = len(_LADDER), len(_LADDER) + len(_INWARD)


class Task(NamedTuple):
    goal: Array  # with the shape of the batch
    lower: Array
    upper: Array
    told: Array  # the direction that the caller gave, or `UNKNOWN`

    def is_met(self, direction: Any, value: Array) -> Array:
        return xp.where(direction == RISING, value >= self.goal, value <= self.goal)


class _Point(NamedTuple):
    servers: Array
    value: Array


class _Bracket(NamedTuple):
    too_few: Array
    enough: Array  # or too many to be valid, or beyond `upper`
    met: Array  # whether the target is met at `enough`


class _Scan(NamedTuple):
    fewest: _Point  # the valid point with the fewest servers so far
    most: _Point
    valid_from: Array  # the fewest servers within the range that are known to be valid
    was_invalid: Array
    if_rising: _Bracket
    if_falling: _Bracket
    position: Array  # among the numbers to try

    def direction(self, goal: Array, noise: float = _ROUNDING) -> Array:
        before, after = self.fewest.value, self.most.value
        size = xp.maximum(xp.minimum(xp.abs(before), xp.abs(after)), xp.abs(goal))
        margin = xp.where(xp.isinf(size), 0.0, noise * size)
        return select([after > before + margin, after < before - margin], [RISING, FALLING], UNKNOWN)

    def bracket(self, direction: Array) -> _Bracket:
        return jax.tree.map(functools.partial(xp.where, direction == RISING), self.if_rising, self.if_falling)


def search(fn: Measure, together: Measure | None, task: Task) -> Solution:
    """Solve every problem of the goal's shape.

    `together` gives the user's function one array of servers, in which an entry may affect the others. It may be `fn`
    itself, and is None if that function takes only one number.
    """
    scan = _scan(fn, task)
    own = scan.direction(task.goal)
    direction = xp.where(task.told == UNKNOWN, _direction(own, scan.most.value, task.goal), task.told)
    meets = functools.partial(task.is_met, direction)

    bracket, values = _bisect(fn, meets, scan.bracket(direction), scan.valid_from, task.upper, task.upper)
    servers, is_least = bracket.enough, xp.array(True)
    if together is not None:
        parked = task.upper
        if together is not fn:  # Such a model takes time with its servers.
            parked = xp.minimum(task.upper, 2 * xp.max(xp.where(bracket.met, bracket.enough, task.lower + 1)))
            bracket, values = _bisect(together, meets, bracket, scan.valid_from, task.upper, parked)
        answers = xp.where(bracket.met, bracket.enough, parked)
        servers, is_least = least_together(together, meets, answers, values, bracket.met, *task[:3])

    # No model is valid with no servers, but one with no load needs none.
    idle = (own == UNKNOWN) & (scan.fewest.servers < 1)
    needs_none = idle & (task.lower == 0) & (scan.valid_from > 0) & (servers == 1)
    status = select(
        [
            xp.isinf(scan.valid_from),
            direction == UNKNOWN,
            bracket.met & is_least,
            bracket.met,
            bracket.enough <= task.upper,
        ],
        [Status.INVALID, Status.NO_DIRECTION, Status.CONVERGED, Status.DEPENDENT, Status.INVALID],
        Status.NOT_BRACKETED,
    )
    return Solution(status, xp.where(status == Status.CONVERGED, xp.where(needs_none, 0.0, servers), xp.nan))


def _scan(fn: Measure, task: Task) -> _Scan:
    """Climb the ladder. For a measure that is still flat after it, try inside the range, and then outside."""
    goal, lower, upper, _ = task
    inside = xp.minimum(lower + np.append(_LADDER, _INWARD), upper)
    counts = xp.concatenate([inside, _FEW, xp.maximum(upper, 1) * _ABOVE])

    def step(scan: _Scan) -> _Scan:
        servers, on_ladder = counts[scan.position], scan.position < _FIRST_INWARD
        in_range = scan.position < _FIRST_OUTSIDE
        scan = _noted(scan, task, _Point(servers, fn(xp.full(goal.shape, servers))), on_ladder, in_range)
        is_settled = _is_settled(scan, task)
        has_peaked = ~scan.if_rising.met & (scan.if_rising.enough <= upper)  # More servers are invalid.
        is_flat = (scan.direction(goal) == UNKNOWN) & ~is_settled
        looks_inside = xp.any(is_flat & scan.was_invalid)
        position = select(
            [
                on_ladder & (servers < upper) & ~xp.all(is_settled | has_peaked),
                ~xp.any(is_flat),
                on_ladder & looks_inside,
                in_range & (~looks_inside | (servers >= upper)),
            ],
            [scan.position + 1, len(counts), _FIRST_INWARD, _FIRST_OUTSIDE],
            scan.position + 1,
        )
        return scan._replace(position=position)

    nothing, never, no = xp.full(goal.shape, xp.nan), xp.full(goal.shape, xp.inf), xp.zeros(goal.shape, bool)
    whole = _Bracket(xp.full(goal.shape, lower - 1), xp.full(goal.shape, upper + 1), no)
    start = _Scan(_Point(never, nothing), _Point(-never, nothing), never, no, whole, whole, xp.array(0))
    return while_loop(lambda scan: scan.position < len(counts), step, start)


def _noted(scan: _Scan, task: Task, point: _Point, on_ladder: Array, in_range: Array) -> _Scan:
    """`scan`, with what one more point shows."""
    servers, value = point
    valid = ~xp.isnan(value)
    wanted = valid & (on_ladder | (scan.direction(task.goal) == UNKNOWN))

    def replaced(old: Any, new: Any, condition: Array) -> Any:
        return jax.tree.map(functools.partial(xp.where, condition), new, old)

    def narrowed(bracket: _Bracket, direction: int) -> _Bracket:
        passes = task.is_met(direction, value)
        is_between = in_range & (servers > bracket.too_few) & (servers < bracket.enough)
        is_past = is_between & (passes | (~valid & (servers > scan.valid_from)))
        bracket = replaced(bracket, _Bracket(bracket.too_few, servers, passes), is_past)
        # A failure above a success counts, since a node of a network gets more work once those before it cope.
        fails = in_range & valid & ~passes & (servers > bracket.too_few)
        bracket = bracket._replace(too_few=xp.where(fails, servers, bracket.too_few))
        return replaced(bracket, _Bracket(servers, task.upper + 1, False), fails & (servers >= bracket.enough))  # type: ignore[arg-type]

    return _Scan(
        replaced(scan.fewest, point, wanted & (servers < scan.fewest.servers)),
        replaced(scan.most, point, wanted & (servers > scan.most.servers)),
        xp.where(valid & in_range, xp.minimum(scan.valid_from, servers), scan.valid_from),
        scan.was_invalid | ~valid,
        narrowed(scan.if_rising, RISING),
        narrowed(scan.if_falling, FALLING),
        scan.position,
    )


def _is_settled(scan: _Scan, task: Task) -> Array:
    """Whether a measure has met its target, in a direction that more servers need not confirm."""
    seen = scan.direction(task.goal, _CLEAR)
    bracket = scan.bracket(xp.where(task.told == UNKNOWN, seen, task.told))
    # Only a whole scan tells one server from none.
    is_told = (task.told != UNKNOWN) & ((task.lower > 0) | (bracket.enough != 1))
    is_seen = (seen != UNKNOWN) & ((bracket.too_few >= task.lower) | (scan.position + 1 >= _LEAST_RUNGS))
    return bracket.met & (is_told | is_seen)


def _direction(own: Array, value: Array, goal: Array) -> Array:
    """Each measure's `own` direction; for a constant one, that of the rest of its batch."""
    rises, falls = xp.any(own == RISING), xp.any(own == FALLING)
    # On its own, a constant below its target is taken for a wait with no load. But if both could be probabilities,
    # it may as well be a share served in time, which no number of servers will raise.
    could_be_share = (value > _ROUNDING * goal) & (value < goal) & (goal <= 1)
    return select(
        [own != UNKNOWN, rises & ~falls, falls & ~rises, (value <= goal) & ~could_be_share],
        [own, RISING, FALLING, FALLING],
        UNKNOWN,
    )


def _bisect(
    fn: Measure, meets: Measure, bracket: _Bracket, valid_from: Array, upper: Array, parked: Array
) -> tuple[_Bracket, Array]:
    """Close every bracket. Also gives the values at the answers, with `parked` servers where there is none."""

    def step(state: tuple[_Bracket, Array, Array]) -> tuple[_Bracket, Array, Array]:
        too_few, enough, met = state[0]
        searching = (enough - too_few > 1) & xp.isfinite(valid_from)
        # Doubling first keeps the trial sizes near the answer.
        middle = xp.minimum(xp.ceil((too_few + enough) / 2), xp.maximum(2 * too_few + 2, too_few + 1))
        servers = select([searching, met], [middle, enough], parked)
        value = fn(servers)
        passes = meets(value)
        lowered = searching & (passes | (xp.isnan(value) & (servers > valid_from)))
        # The last step tries all the answers together. One that fails there is searched for again, from there up.
        last_step = ~xp.any(searching)
        reopened = last_step & met & ~passes
        bracket = _Bracket(
            xp.where((searching & ~lowered) | (reopened & ~xp.isnan(value)), servers, too_few),
            select([lowered, reopened & ~xp.isnan(value)], [servers, upper + 1], enough),
            xp.where(lowered, passes, met & ~reopened),
        )
        return bracket, value, last_step & ~xp.any(reopened)

    start = bracket, xp.zeros(valid_from.shape), xp.array(False)
    return while_loop(lambda state: ~state[2], step, start)[:2]
