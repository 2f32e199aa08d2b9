"""How many people work each shift: the cheapest cover of the staff that are needed, checked against the exact model."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..wording import first_few
from . import search, trades
from .demand import Demand
from .engine import Engine
from .programmes import cheapest, linearised
from .search import Progress, Schedule, part
from .shifts import Shifts

# A product of a count and a share may be this far from the whole number that it should be.
_ROUNDING = 1e-9


class Roster(NamedTuple):
    people: np.ndarray
    is_proven: bool  # to be the cheapest cover


def scheduled(servers: np.ndarray, shrinkage: float) -> np.ndarray:
    return np.ceil(servers / (1 - shrinkage) - _ROUNDING)


def available(shifts: Shifts, people: np.ndarray, shrinkage: float) -> np.ndarray:
    return np.floor(shifts.cover @ people * (1 - shrinkage) + _ROUNDING)


def covering(shifts: Shifts, demand: Demand, servers: np.ndarray, shrinkage: float) -> Roster:
    needed = scheduled(servers, shrinkage)
    most = shifts.cover @ np.minimum(shifts.most, 1e12)
    uncovered = (shifts.cover.sum(axis=1) == 0) & (needed > 0)
    if uncovered.any():
        times = first_few([demand.label(period) for period in np.flatnonzero(uncovered)], 4)
        raise ValueError(
            f"The shifts cannot meet the goal: none of them works the whole period that starts at {times}."
        )
    if (short := np.flatnonzero(most < needed)).size:
        raise ValueError(
            f"The shifts cannot meet the goal: {demand.label(short[0])} needs {needed[short[0]]:,.0f} people, and "
            f"those that cover it allow at most {most[short[0]]:,.0f}. Raise their most, or add a shift."
        )
    found = cheapest(_prices(shifts), shifts.cover, needed, (0, shifts.most))
    if found is None:
        raise RuntimeError("No roster was found in the time allowed. Roster fewer days at once.")
    return Roster(*found)


def _prices(shifts: Shifts) -> np.ndarray:
    """Where costs tie, or are 0, fewer people are better."""
    return shifts.costs + 1e-5 * (np.mean(shifts.costs) or 1.0)


def _checked(
    engine: Engine, shifts: Shifts, needed: np.ndarray, shrinkage: float, show: Progress
) -> tuple[Roster, Schedule]:
    """The cover of `needed`, raised until the staff that it really gives meet the goal."""
    while True:
        roster = covering(shifts, engine.demand, needed, shrinkage)
        servers = engine.padded(available(shifts, roster.people, shrinkage))
        schedule = search.repaired(engine, servers, show)
        if np.array_equal(schedule.servers, servers):
            return roster, schedule
        needed = np.where(schedule.servers > servers, schedule.servers, engine.padded(needed))[: len(needed)]


def _proposal(
    engine: Engine, shifts: Shifts, schedule: Schedule, shrinkage: float, show: Progress
) -> np.ndarray | None:
    """The servers of a roster that spends one period's surplus on its neighbours."""
    count, number = len(engine.demand), len(shifts.costs)
    servers, (slopes, least) = schedule.servers[:count], linearised(engine, schedule, show)
    found = cheapest(
        np.append(np.zeros(count), _prices(shifts)),
        sparse.block_array([[slopes, None], [-sparse.eye_array(count), (1 - shrinkage) * shifts.cover]]),
        np.append(least, np.full(count, -_ROUNDING)),
        (
            np.append(np.maximum(servers - trades.TRUST, 0), np.zeros(number)),
            np.append(servers + trades.TRUST, shifts.most),
        ),
    )
    return None if found is None else found.x[count:]


def best(engine: Engine, shifts: Shifts, need: Schedule, shrinkage: float, show: Progress) -> tuple[Roster, Schedule]:
    """The cheapest cover of `need`, and then any cheaper roster that the exact model passes."""
    count, prices = len(engine.demand), _prices(shifts)
    roster, schedule = _checked(engine, shifts, need.servers[:count], shrinkage, part(show, 0, 0.2))
    for done in range(trades.ROUNDS if trades.can_trade(engine) else 0):
        people = _proposal(engine, shifts, schedule, shrinkage, part(show, 0.2 + 0.15 * done, 0.35 + 0.15 * done))
        if people is None or prices @ people >= prices @ roster.people - _ROUNDING:
            break
        found = search.if_feasible(engine, schedule, engine.padded(available(shifts, people, shrinkage)))
        if found is None:
            break
        roster, schedule = roster._replace(people=people), found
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
