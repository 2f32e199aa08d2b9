"""How many people work each shift: the cheapest cover of the staff that are needed, checked against the exact model."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from . import hours, search, trades
from .demand import Demand
from .engine import Engine
from .milp import BRIEF, THOROUGH, Solution, cheapest, cover_by_diving, linearised
from .search import Progress, Schedule, part
from .shifts import Shifts

# A product of a count and a share may be this far from the whole number that it should be.
_ROUNDING = 1e-9
# The limit on rounds of looking for a cheaper roster, and the trust region: how many servers one round may add to a
# period or take from it.
_ROUNDS, _TRUST = 6, 3
# Where more shifts than this cover the average period, many rosters cost nearly the same, and proving one the cheapest
# takes minutes. The search is then brief: it has fewer rounds, and stops at the root of branch and bound.
_MANY_SHIFTS, _BRIEF_ROUNDS = 20, 2
# A brief search ends at a roster whose optimality gap is below this.
_SMALL_GAP = 0.005
# The share of the mean cost that is added to each shift to break ties. A gap below a few times this comes from it.
_TIE_BREAK = 1e-5


class Roster(NamedTuple):
    shifts: Shifts
    people: np.ndarray  # on each shift
    bound: float  # the solver's lower bound on the cost at `_prices`; NaN if it has none

    @property
    def gap(self) -> float:
        """The optimality gap: the share of the cost that a better roster could save at most. NaN if it is unknown.

        For a cover of given staff the bound is proved. For a goal it is that of the goal's linearisation or, where none
        is made, that of covering the staff that are needed.
        """
        cost = float(_prices(self.shifts) @ self.people)
        gap = 1 - self.bound / cost if cost > 0 else 0.0
        return 0.0 if gap < 5 * _TIE_BREAK else gap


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


def _are_many(shifts: Shifts) -> bool:
    return bool(shifts.cover.sum(axis=1).mean() > _MANY_SHIFTS)


def _tie_broken(costs: np.ndarray) -> np.ndarray:
    """The costs, with a little added so that fewer people are preferred where costs tie or are 0."""
    return costs + _TIE_BREAK * (np.mean(costs) or 1.0)


def _prices(shifts: Shifts) -> np.ndarray:
    """What branch and bound minimises. It is much faster for many shifts if their costs stay multiples of one step."""
    return shifts.costs if _are_many(shifts) and shifts.costs.all() else _tie_broken(shifts.costs)


def _cover(shifts: Shifts, needed: np.ndarray, is_final: bool) -> Roster:
    """The cheapest roster with `needed` people at work. Unless it `is_final`, a good one will do for many shifts."""
    prices, are_many = _prices(shifts), _are_many(shifts)
    found = [cover_by_diving(_tie_broken(shifts.costs), shifts.cover, needed, shifts.most)] if are_many else []
    if not found or found[0].x is None or (is_final and Roster(shifts, *found[0]).gap > 0):
        effort = THOROUGH._replace(nodes=BRIEF.nodes) if are_many else THOROUGH
        found.append(cheapest(prices, shifts.cover, needed, (0, shifts.most), effort=effort))
    if not (covers := [each.x for each in found if each.x is not None]):
        raise RuntimeError("No roster was found in the time allowed. Roster fewer days at once.")
    bound = np.fmax.reduce([each.bound for each in found])
    return Roster(shifts, min(covers, key=lambda people: prices @ people), float(bound))


def covering(shifts: Shifts, demand: Demand, servers: np.ndarray, shrinkage: float) -> Roster:
    """The cheapest roster that has at least `servers` available in every period: a set-covering problem."""
    needed = scheduled(servers, shrinkage)
    if reason := _shortfall(shifts, demand, needed):
        raise ValueError(f"The shifts cannot meet the goal: {reason}")
    return _cover(shifts, needed, is_final=True)


def _first(engine: Engine, shifts: Shifts, need: Schedule, shrinkage: float) -> tuple[Roster, Schedule]:
    """A roster that meets the goal: the cheapest cover of `need` or, failing that, one with staff to spare.

    Spare staff can make up for a period that the shifts cannot fill. There is then no cover to give a bound.
    """

    def schedule_of(people: np.ndarray) -> Schedule | None:
        return search.if_feasible(engine, need, engine.padded(available(shifts, people, shrinkage)))

    needed = scheduled(need.servers[: len(engine.demand)], shrinkage)
    if not (reason := _shortfall(shifts, engine.demand, needed)):
        roster = _cover(shifts, needed, is_final=not trades.can_trade(engine))
        if schedule := schedule_of(roster.people):
            return roster, schedule
        # With long services, a cover can do worse than `need`, in whose dips people stay on to finish customers.
        one_more = scheduled(need.servers[: len(needed)] + 1, shrinkage)
        people = _cover(shifts, np.minimum(one_more, shifts.cover @ np.minimum(shifts.most, 1e12)), False).people
        if schedule := schedule_of(people):
            return roster._replace(people=people), schedule
    fullest = np.minimum(shifts.most, 2 * needed.max())
    if not (at_fullest := schedule_of(fullest)):
        reason = reason or "even with the most people allowed on each, a period misses it."
        raise ValueError(f"The shifts cannot meet the goal: {reason}")
    # Many shifts at their fullest have thousands of people, whom it would take too long to remove one by one.
    spare, room = 1, shifts.cover @ fullest
    while _are_many(shifts) and spare < room.max():
        people = _cover(shifts, np.minimum(needed + spare, room), is_final=False).people
        if schedule := schedule_of(people):
            return Roster(shifts, people, math.nan), schedule
        spare *= 2
    return Roster(shifts, fullest, math.nan), at_fullest


def _proposal(shifts: Shifts, cuts: list[tuple[Any, np.ndarray]], around: np.ndarray, shrinkage: float) -> Solution:
    """The people on each shift in the cheapest roster that meets every linearisation of the goal.

    The unknowns are the servers in each period, which must be near `around`, followed by the people on each shift.
    """
    count, number = len(around), len(shifts.costs)
    supply = [-sparse.eye_array(count), (1 - shrinkage) * shifts.cover]
    matrix = sparse.block_array([*([jacobian, None] for jacobian, _ in cuts), supply])
    least = np.concatenate([*(vector for _, vector in cuts), np.full(count, -_ROUNDING)])
    bounds = np.append(np.maximum(around - _TRUST, 0), np.zeros(number)), np.append(around + _TRUST, shifts.most)
    effort = BRIEF if _are_many(shifts) else THOROUGH
    found = cheapest(np.append(np.zeros(count), _prices(shifts)), matrix, least, bounds, effort=effort)
    return found if found.x is None else found._replace(x=found.x[count:])


def _with_finishing(shifts: Shifts, demand: Demand, rate: float) -> Shifts:
    """The shifts, each dearer by a service time for every time that it stops work, at `rate` for each second."""
    worked = shifts.cover.toarray()
    goes_on = np.roll(worked, -1, axis=0) * ~np.roll(demand.opens, -1)[:, None]
    return shifts._replace(costs=shifts.costs + rate * demand.services @ (worked > goes_on))


def best(engine: Engine, shifts: Shifts, need: Schedule, shrinkage: float, show: Progress) -> tuple[Roster, Schedule]:
    """The cheapest roster that can be found, and the schedule that it gives.

    A period with surplus staff shortens its neighbours' queues, so a roster may meet the goal without covering `need`.
    Cutting planes look for such a roster. Then each person who can be spared is removed, from the dearest shift down.
    Rosters are compared with their overtime, which is paid at the shifts' mean hourly cost.
    """
    count, wages = len(engine.demand), _prices(shifts)
    rate = hours.hourly_cost(shifts.costs, shifts.cover, engine.demand) / 3600

    def paid(people: np.ndarray, schedule: Schedule) -> float:
        return wages @ people + rate * hours.overtime(engine, schedule.servers, schedule.figures)

    priced = _with_finishing(shifts, engine.demand, rate) if engine.has_long_services else shifts
    prices = _prices(priced)
    roster, schedule = _first(engine, priced, need, shrinkage)
    tried, cuts = need, []
    rounds = _BRIEF_ROUNDS if _are_many(shifts) else _ROUNDS
    for done in range(rounds if trades.can_trade(engine) else 0):
        cuts.append(linearised(engine, tried, part(show, done / rounds, (done + 1) / rounds)))
        people, bound = _proposal(priced, cuts, np.minimum(schedule.servers, need.servers + _TRUST)[:count], shrinkage)
        if people is None:
            break
        roster = roster._replace(bound=bound)
        if prices @ people >= prices @ roster.people - _ROUNDING:
            break
        tried = search.assessed(engine, engine.padded(available(shifts, people, shrinkage)))
        if min(tried.margins) >= 0 and paid(people, tried) < paid(roster.people, schedule):
            roster, schedule = roster._replace(people=people), tried
        if _are_many(shifts) and roster.gap < _SMALL_GAP:
            break
    people = roster.people
    for shift in np.argsort(-prices, kind="stable"):
        while people[shift] > 0:
            fewer = people - (np.arange(len(people)) == shift)
            found = search.if_feasible(engine, schedule, engine.padded(available(shifts, fewer, shrinkage)))
            if found is None or paid(fewer, found) > paid(people, schedule):
                break
            people, schedule = fewer, found
    return Roster(shifts, people, float(wages @ people) * (1 - roster._replace(people=people).gap)), schedule
