"""How many people work each shift for a backlog, where the work can wait through hours that no shift covers."""

import math

import numpy as np

from . import hours, roster
from .backlog import BacklogEngine
from .descent import Descent, if_met, smooth, spares
from .milp import BRIEF, Solution, cheapest
from .search import Progress, Schedule
from .shifts import Shifts

# Beyond this optimality gap, the search starts again from the cheapest roster that does one of these multiples of the
# work. That is only the second choice, since it may put everybody on one shift.
_WIDE_GAP, _SURPLUSES = 0.02, (1.0, 1.05, 1.15, 1.3, 1.6)
# This share of a shift's hours is added to its price, so that nobody is kept on one that costs nothing.
_TIE_BREAK = 1e-5


def _first(engine: BacklogEngine, shifts: Shifts, shrinkage: float) -> tuple[np.ndarray, Schedule]:
    """A cheap cover of the first smooth schedule, in the hours that shifts work, that meets the goal."""
    demand, missed = engine.demand, -1
    most = roster.available(shifts, np.minimum(shifts.most, 1e9), shrinkage)
    for spare in spares(engine):
        servers = np.minimum(smooth(engine, spare), most)
        people = roster.covering(shifts, demand, servers, shrinkage).people
        if isinstance(found := if_met(engine, roster.available(shifts, people, shrinkage)), Schedule):
            return people, found
        missed = found
        if np.array_equal(servers, most):
            break
    if missed < 0:
        reason = f"with the most people allowed, they fall behind the {engine.work.sum() / 3600:,.4g} hours of work."
    else:
        reason = f"even with the most people allowed on each, the arrivals at {demand.label(missed)} miss it."
    if engine.repeats_from is None and not most[demand.spans[:, 1]].all():
        reason += " No shift works until closing time. If the work can wait for the next day, give `carry_over=True`."
    raise ValueError(f"The shifts cannot meet the goal: {reason}")


def _keeping_up(engine: BacklogEngine, shifts: Shifts, shrinkage: float, surplus: float) -> Solution:
    """The cheapest roster that is on duty for `surplus` times the work, whatever the waits."""
    on_duty = (1 - shrinkage) * engine.by_cycle.multiply(engine.demand.lengths) @ shifts.cover
    return cheapest(shifts.costs, on_duty, surplus * engine.by_cycle @ engine.work, (0, shifts.most), effort=BRIEF)


def best(engine: BacklogEngine, shifts: Shifts, shrinkage: float, show: Progress) -> tuple[roster.Roster, Schedule]:
    """A cheap roster, with overtime at the shifts' mean hourly cost, and the schedule that it gives."""
    seconds, rate = engine.demand.lengths @ shifts.cover, hours.hourly_cost(shifts.costs, shifts.cover, engine.demand)
    prices = shifts.costs / (rate or 1.0) * 3600 + _TIE_BREAK * seconds

    def staffed(people: np.ndarray) -> np.ndarray:
        return roster.available(shifts, people, shrinkage)

    descent = Descent(engine, prices, lambda people: np.minimum(people, shifts.most), staffed)
    dearest_first, names = np.argsort(-np.round(prices / seconds, 6), kind="stable"), np.array(shifts.names)
    by_name = [np.flatnonzero(names == name) for name in dict.fromkeys(names[dearest_first])]
    levels = [by_name, list(dearest_first[:, None])] if len(by_name) < len(names) else [by_name]
    point = descent.descended(descent.point(*_first(engine, shifts, shrinkage)), levels, 1, show)

    bound = _keeping_up(engine, shifts, shrinkage, 1.0).bound if engine.must_keep_up else math.nan
    for surplus in _SURPLUSES if roster.Roster(shifts, point.numbers, bound).gap > _WIDE_GAP else ():
        people = _keeping_up(engine, shifts, shrinkage, surplus).x
        if people is not None and isinstance(schedule := if_met(engine, staffed(people)), Schedule):
            other = descent.descended(descent.point(people, schedule), levels, 1, lambda done: None)
            point = min(point, other, key=lambda each: each.cost)
            break
    if roster.Roster(shifts, point.numbers, bound).gap != 0:
        pairs = [(own, blocks[:i] + blocks[i + 1 :]) for blocks in levels for i, own in enumerate(blocks)]
        # With shrinkage, one more person may not make one more server.
        point = descent.exchanged(point, pairs, math.ceil(1 / (1 - shrinkage)))
    return roster.Roster(shifts, point.numbers, bound), point.schedule
