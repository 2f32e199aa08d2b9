"""How many people work each shift: the cheapest cover of the staff that are needed, checked against the exact model."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from . import search, trades
from .demand import Demand
from .engine import Engine
from .milp import cheapest, linearised
from .search import Progress, Schedule, part
from .shifts import Shifts

# A product of a count and a share may be this far from the whole number that it should be.
_ROUNDING = 1e-9
# The limit on rounds of looking for a cheaper roster, and the trust region: how many servers one round may add to a
# period or take from it.
_ROUNDS, _TRUST = 6, 3


class Roster(NamedTuple):
    shifts: Shifts
    people: np.ndarray  # on each shift
    is_proven: bool  # false if the solver ran out of time before it proved its cover the cheapest


def scheduled(servers: np.ndarray, shrinkage: float) -> np.ndarray:
    """The people to schedule in each period, so that `servers` remain after shrinkage."""
    return np.ceil(np.ceil(servers - _ROUNDING) / (1 - shrinkage) - _ROUNDING)


def available(shifts: Shifts, people: np.ndarray, shrinkage: float) -> np.ndarray:
    """The servers that remain in each period after shrinkage, with these `people` on each shift."""
    return np.floor(shifts.cover @ people * (1 - shrinkage) + _ROUNDING)


def _shortfall(shifts: Shifts, demand: Demand, needed: np.ndarray) -> str | None:
    """Why the shifts cannot supply so many people, if they cannot."""
    most = shifts.cover @ np.minimum(shifts.most, 1e12)
    if (uncovered := np.flatnonzero((shifts.cover.sum(axis=1) == 0) & (needed > 0))).size:
        return f"none of them works the whole period that starts at {demand.labels(uncovered)}."
    if (short := np.flatnonzero(most < needed)).size:
        return (
            f"{demand.label(short[0])} needs {needed[short[0]]:,.0f} people, and the shifts that cover it allow at "
            f"most {most[short[0]]:,.0f}. Raise their limits in the column 'most', or add a shift."
        )
    return None


def covering(shifts: Shifts, demand: Demand, servers: np.ndarray, shrinkage: float) -> Roster:
    """The cheapest roster that has at least `servers` available in every period: a set-covering problem."""
    needed = scheduled(servers, shrinkage)
    if reason := _shortfall(shifts, demand, needed):
        raise ValueError(f"The shifts cannot meet the goal: {reason}")
    people, is_proven = cheapest(_prices(shifts), shifts.cover, needed, (0, shifts.most))
    if people is None:
        raise RuntimeError("No roster was found in the time allowed. Roster fewer days at once.")
    return Roster(shifts, people, is_proven)


def _prices(shifts: Shifts) -> np.ndarray:
    """The costs, with a little added so that fewer people are preferred where costs tie or are 0."""
    return shifts.costs + 1e-5 * (np.mean(shifts.costs) or 1.0)


def _first(engine: Engine, shifts: Shifts, need: Schedule, shrinkage: float) -> tuple[Roster, Schedule]:
    """A roster that meets the goal: the cheapest cover of `need` or, failing that, every shift at its fullest."""
    needed = need.servers[: len(engine.demand)]
    reason = _shortfall(shifts, engine.demand, scheduled(needed, shrinkage))
    rosters = [] if reason else [covering(shifts, engine.demand, needed, shrinkage)]
    for roster in [*rosters, Roster(shifts, np.minimum(shifts.most, 2 * scheduled(needed, shrinkage).max()), True)]:
        if schedule := search.if_feasible(engine, need, engine.padded(available(shifts, roster.people, shrinkage))):
            return roster, schedule
    reason = reason or "even with the most people allowed on each, a period misses it."
    raise ValueError(f"The shifts cannot meet the goal: {reason}")


def _proposal(shifts: Shifts, cuts: list[tuple[Any, np.ndarray]], around: np.ndarray, shrinkage: float) -> Any:
    """The people on each shift in the cheapest roster that meets every linearisation of the goal, or None.

    The unknowns are the servers in each period, which must be near `around`, followed by the people on each shift.
    """
    count, number = len(around), len(shifts.costs)
    supply = [-sparse.eye_array(count), (1 - shrinkage) * shifts.cover]
    matrix = sparse.block_array([*([jacobian, None] for jacobian, _ in cuts), supply])
    least = np.concatenate([*(vector for _, vector in cuts), np.full(count, -_ROUNDING)])
    bounds = np.append(np.maximum(around - _TRUST, 0), np.zeros(number)), np.append(around + _TRUST, shifts.most)
    found, _ = cheapest(np.append(np.zeros(count), _prices(shifts)), matrix, least, bounds)
    return None if found is None else found[count:]


def best(engine: Engine, shifts: Shifts, need: Schedule, shrinkage: float, show: Progress) -> tuple[Roster, Schedule]:
    """The cheapest roster that can be found, and the schedule that it gives.

    A period with surplus staff shortens its neighbours' queues, so a roster may meet the goal without covering `need`.
    Cutting planes look for such a roster. Then each person who can be spared is removed, from the dearest shift down.
    """
    count, prices = len(engine.demand), _prices(shifts)
    roster, schedule = _first(engine, shifts, need, shrinkage)
    tried, cuts = need, []
    for done in range(_ROUNDS if trades.can_trade(engine) else 0):
        cuts.append(linearised(engine, tried, part(show, done / _ROUNDS, (done + 1) / _ROUNDS)))
        people = _proposal(shifts, cuts, np.minimum(schedule.servers, need.servers + _TRUST)[:count], shrinkage)
        if people is None or prices @ people >= prices @ roster.people - _ROUNDING:
            break
        tried = search.assessed(engine, engine.padded(available(shifts, people, shrinkage)))
        if min(tried.margins) >= 0:
            roster, schedule = roster._replace(people=people), tried
    people = roster.people.copy()
    for shift in np.argsort(-prices, kind="stable"):
        while people[shift] > 0:
            people[shift] -= 1
            found = search.if_feasible(engine, schedule, engine.padded(available(shifts, people, shrinkage)))
            if found is None:
                people[shift] += 1
                break
            schedule = found
    return roster._replace(people=people), schedule
