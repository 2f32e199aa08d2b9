"""A local search over whole numbers, which adds, removes and moves servers."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np


class Verdict(NamedTuple):
    """What is known of a point. Outside the domain, its cost and its excess are infinite."""

    cost: float
    excess: float  # the total violation of the constraints
    limits: np.ndarray  # the constraints' values, or nothing outside the domain

    def beats(self, other: "Verdict") -> bool:
        if other.excess > 0:
            return self.excess < other.excess * (1 - _EXCESS_NOISE)
        return self.excess == 0 and self.cost < other.cost - _COST_ROUNDING * abs(other.cost)


OUTSIDE = Verdict(np.inf, np.inf, np.zeros(0))
# It is called again and again for the same points, so it should remember them.
Assess = Callable[[np.ndarray], Verdict]

# Swaps are tried among this many of the best single moves in each direction. Of the trades of two servers for one, the
# second number are tried.
_CANDIDATES, _TRADES = 16, 32
_MOVES_A_NODE = 50
# The numbers of servers that an exchange adds.
_EXCHANGED = (1, 2)
# A relative difference in cost that is rounding.
_COST_ROUNDING = 1e-13
# A smaller relative fall in the violation is no progress. Near a target that nothing can meet, it would never end.
_EXCESS_NOISE = 1e-7
# A start outside the domain is raised by 1, 2, 4 and so on, this many times. A stride is doubled as often at most.
_DOUBLINGS = 17
# A finite violation that does not change is climbed only this far. It may be a target that nothing can meet, and a
# model with very many servers is slow.
_PLATEAU_DOUBLINGS = 12


def descend(assess: Assess, x: np.ndarray) -> np.ndarray:
    """From a point near the optimum, one server at a time."""
    for _ in range(_MOVES_A_NODE * len(x)):
        if not (moves := _good_moves(assess, x)):
            break
        # Looking at every neighbour takes long, so all moves that still help are made. A repair stops at the first.
        for move in moves[:1] if assess(x).excess > 0 else moves:
            if assess(x + move).beats(assess(x)):
                x = x + move
    return x


def descend_from_afar(assess: Assess, x: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """From any point: each move is repeated, in doubling strides, for as long as that helps."""

    def rank(x: np.ndarray) -> tuple[float, float]:
        return assess(x).excess, assess(x).cost

    # Where several queues are unstable, no single server makes the cost finite.
    raised = (np.minimum(x + 2**power - 1, upper) for power in range(_DOUBLINGS))
    x = next((point for point in raised if assess(point).cost < np.inf), x)
    for _ in range(_MOVES_A_NODE * len(x)):
        if not (moves := _good_moves(assess, x)):
            further = _beyond_plateau(assess, x, upper) if assess(x).excess > 0 else _after_exchange(assess, x)
            if further is None:
                return x
            x = further
            continue
        for power in range(_DOUBLINGS):
            if power and not rank(x + moves[0] * 2**power) < rank(x):
                break
            x = x + moves[0] * 2**power
    raise ValueError("allocate_servers: the cost was still falling after many moves. Give bounds, or a nearer x0.")


def _beyond_plateau(assess: Assess, x: np.ndarray, upper: np.ndarray) -> np.ndarray | None:
    """The nearest point with more of every entry that violates the constraints less than `x` does, if there is one.

    An overloaded queue has a service level of 0 and an infinite wait, which one more server need not change.
    """
    here = assess(x)
    for power in range(_DOUBLINGS if here.excess == np.inf else _PLATEAU_DOUBLINGS):
        point = np.minimum(x + 2**power, upper)
        if assess(point).beats(here):
            return point
        if here.beats(assess(point)):
            break
    return None


def _after_exchange(assess: Assess, x: np.ndarray) -> np.ndarray | None:
    """A cheaper point, from adding a few servers to one entry and taking all that can then be spared from the others.

    Two servers with several skills may replace three that each have one. No relaxed optimum has shown that here.
    """
    here = assess(x)
    if not len(here.limits):
        return None
    ups, downs = _promising_moves(assess, x)
    for count, up in itertools.product(_EXCHANGED, ups):
        point, removals = x + count * up, [down for down in downs if not down @ up]
        while removals and assess(point).excess == 0:
            down = removals.pop(0)
            if assess(point + down).beats(assess(point)):
                point = point + down
                removals.append(down)
        if assess(point).beats(here):
            return point
    return None


def _promising_moves(assess: Assess, x: np.ndarray) -> list[list[np.ndarray]]:
    """The best additions of one server, and the best removals, to build larger moves from."""
    here, unit = assess(x), np.eye(len(x))
    return [sorted(side, key=lambda move: _promise(here, assess(x + move)))[:_CANDIDATES] for side in (unit, -unit)]


def _good_moves(assess: Assess, x: np.ndarray) -> list[np.ndarray]:
    """The moves that improve `x`, best first: of one server if there are any, else swaps, else trades."""
    here, unit = assess(x), np.eye(len(x))

    def good(moves: Iterable[np.ndarray]) -> list[np.ndarray]:
        better = [move for move in moves if assess(x + move).beats(here)]
        return sorted(better, key=lambda move: _price(here, assess(x + move)))

    if moves := good([*unit, *-unit]):
        return moves
    ups, downs = _promising_moves(assess, x)
    swaps = good(up + down for up in ups for down in downs)
    return swaps or good(itertools.islice(_trades(assess, x, ups, downs), _TRADES))


def _price(here: Verdict, there: Verdict) -> float:
    """The cost of a move for each unit of violation that it removes, or for the share of the slack that it uses."""
    change = there.cost - min(here.cost, 1e300)
    if here.excess > 0:
        return change / (min(here.excess, 1e300) - there.excess)
    return change / max(_slack_used(here, there), 1e-9)


def _slack_used(here: Verdict, there: Verdict) -> float:
    """The largest share of a constraint's slack that a move takes. It is negative if every constraint gains."""
    if not len(here.limits) or not len(there.limits):
        return 0.0
    with np.errstate(all="ignore"):
        return float(np.max(np.nan_to_num((there.limits - here.limits) / np.maximum(-here.limits, 1e-300))))


def _promise(here: Verdict, there: Verdict) -> tuple[float, float]:
    """How single moves are ranked as parts of larger ones."""
    return there.cost + (there.excess if here.excess > 0 else 0.0), _slack_used(here, there)


def _trades(assess: Assess, x: np.ndarray, ups: list[np.ndarray], downs: list[np.ndarray]) -> Iterator[np.ndarray]:
    """Moves of one server more and two fewer that would improve `x` if their effects added up, the safest first."""
    here, found = assess(x), []
    if here.excess > 0 or not len(here.limits):
        return
    added, removed = (
        [(move, assess(x + move)) for move in side if assess(x + move).excess < np.inf] for side in (ups, downs)
    )
    for up, pair in itertools.product(added, itertools.combinations(removed, 2)):
        moves, verdicts = zip(up, *pair, strict=True)
        cost = sum(each.cost for each in verdicts) - 2 * here.cost
        limits = np.sum([each.limits for each in verdicts], axis=0) - 2 * here.limits
        if cost < here.cost and np.all(limits <= 0):
            found.append((_slack_used(here, Verdict(cost, 0.0, limits)), np.sum(moves, axis=0)))
    yield from (move for _, move in sorted(found, key=lambda each: each[0]))
