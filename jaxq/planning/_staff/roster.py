"""How many people work each shift: the cheapest cover of the staff that are needed, checked against the exact model."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._output.formatting import first_few
from . import search, trades
from .demand import Demand
from .engine import Engine
from .milp import cheapest, linearised
from .search import Progress, Schedule, part
from .shifts import Shifts

# A product of a count and a share may be this far from the whole number that it should be.
_ROUNDING = 1e-9
# The most rounds of looking for a cheaper roster, and the most servers by which one may move a period.
_ROUNDS, _TRUST = 6, 3


class Roster(NamedTuple):
    people: np.ndarray
    is_proven: bool  # to be the cheapest cover


def scheduled(servers: np.ndarray, shrinkage: float) -> np.ndarray:
    return np.ceil(np.ceil(servers - _ROUNDING) / (1 - shrinkage) - _ROUNDING)


def available(shifts: Shifts, people: np.ndarray, shrinkage: float) -> np.ndarray:
    return np.floor(shifts.cover @ people * (1 - shrinkage) + _ROUNDING)


def _shortfall(shifts: Shifts, demand: Demand, needed: np.ndarray) -> str | None:
    """Why the shifts cannot supply so many people, if they cannot."""
    most = shifts.cover @ np.minimum(shifts.most, 1e12)
    if (uncovered := np.flatnonzero((shifts.cover.sum(axis=1) == 0) & (needed > 0))).size:
        return f"none of them works the whole period that starts at {first_few(list(map(demand.label, uncovered)), 4)}."
    if (short := np.flatnonzero(most < needed)).size:
        return (
            f"{demand.label(short[0])} needs {needed[short[0]]:,.0f} people, and those that cover it allow at most "
            f"{most[short[0]]:,.0f}. Raise their most, or add a shift."
        )
    return None


def covering(shifts: Shifts, demand: Demand, servers: np.ndarray, shrinkage: float) -> Roster:
    needed = scheduled(servers, shrinkage)
    if reason := _shortfall(shifts, demand, needed):
        raise ValueError(f"The shifts cannot meet the goal: {reason}")
    found = cheapest(_prices(shifts), shifts.cover, needed, (0, shifts.most))
    if found is None:
        raise RuntimeError("No roster was found in the time allowed. Roster fewer days at once.")
    return Roster(*found)


def _prices(shifts: Shifts) -> np.ndarray:
    """Where costs tie, or are 0, fewer people are better."""
    return shifts.costs + 1e-5 * (np.mean(shifts.costs) or 1.0)


def _first(engine: Engine, shifts: Shifts, need: Schedule, shrinkage: float) -> tuple[Roster, Schedule]:
    """The cheapest cover of `need` or, failing that, every shift at its fullest; whichever the exact model passes."""
    needed = need.servers[: len(engine.demand)]
    reason = _shortfall(shifts, engine.demand, scheduled(needed, shrinkage))
    rosters = [] if reason else [covering(shifts, engine.demand, needed, shrinkage)]
    for roster in [*rosters, Roster(np.minimum(shifts.most, 2 * scheduled(needed, shrinkage).max()), True)]:
        if schedule := search.if_feasible(engine, need, engine.padded(available(shifts, roster.people, shrinkage))):
            return roster, schedule
    raise ValueError(
        f"The shifts cannot meet the goal: {reason or 'even with the most people on each, a period misses it.'}"
    )


def _proposal(shifts: Shifts, cuts: list[tuple[Any, np.ndarray]], around: np.ndarray, shrinkage: float) -> Any:
    """The cheapest people whose servers are near `around`, and meet every linearisation of the goal; or None."""
    count, number = len(around), len(shifts.costs)
    supply = [-sparse.eye_array(count), (1 - shrinkage) * shifts.cover]
    found = cheapest(
        np.append(np.zeros(count), _prices(shifts)),
        sparse.block_array([*([slopes, None] for slopes, _ in cuts), supply]),
        np.concatenate([*(least for _, least in cuts), np.full(count, -_ROUNDING)]),
        (np.append(np.maximum(around - _TRUST, 0), np.zeros(number)), np.append(around + _TRUST, shifts.most)),
    )
    return None if found is None else found.x[count:]


def best(engine: Engine, shifts: Shifts, need: Schedule, shrinkage: float, show: Progress) -> tuple[Roster, Schedule]:
    """A first roster, and then any cheaper one that spends a period's surplus on its neighbours."""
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
