"""The search for long services and for backlogs, in which each period's staff affect many other periods.

To staff such periods one at a time gives a sawtooth. This search starts from a smooth schedule that meets the goal, and
lowers whole blocks of it, from the longest blocks to single periods. With shifts, it lowers the people on them instead.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from . import hours, roster, search
from .backlog import BacklogEngine
from .engine import Engine
from .levelling import Levelling
from .milp import BRIEF, cheapest
from .search import Progress, Schedule
from .shifts import Shifts

# Limits on the engine's effort, for blocks that are short beside the target wait and then for exchanges. They count
# work and not time, so that the answer is the same on every machine.
_EFFORT, _EXCHANGE_EFFORT = 30_000, 8_000
# A block is short if this many would fit in the target wait.
_SHORT_BLOCKS = 2
# A removal must save this share of the cost that it removes. Otherwise it only turns time on duty into overtime.
_WORTHWHILE = 0.05
# A server who goes off duty before closing is charged this share of a service time, up to one period, beyond the time
# really worked. That keeps the staff from following every ripple of the load.
_CHURN = 0.5
# A period's staffing affects the queue for about this many mean service times after it.
_MEMORY = 3


class _Point(NamedTuple):
    numbers: np.ndarray  # the servers in each period, or the people on each shift
    schedule: Schedule
    overtime: np.ndarray  # after each period, in seconds
    cost: float  # in seconds of work


def suits(engine: Engine) -> bool:
    return isinstance(engine, BacklogEngine) or engine.has_long_services


class _Descent:
    """A local search among whole numbers, which `tidied` makes admissible and `staffed` turns into servers."""

    def __init__(
        self,
        engine: Engine,
        prices: np.ndarray,
        tidied: Callable[[np.ndarray], np.ndarray],
        staffed: Callable[[np.ndarray], np.ndarray],
        churn: np.ndarray,
    ) -> None:
        self.engine, self.prices, self.tidied, self.staffed, self.churn = engine, prices, tidied, staffed, churn

    def point(self, numbers: np.ndarray, schedule: Schedule, old: _Point | None = None) -> _Point:
        count, servers = len(self.engine.demand), schedule.servers
        overtime = np.zeros(count) if old is None else old.overtime.copy()
        for period, figures in enumerate(schedule.figures):
            before = None if old is None else old.schedule
            following = min(period + 1, count - 1)
            if not before or figures is not before.figures[period] or servers[following] != before.servers[following]:
                overtime[period] = sum(hours.overtime_after(self.engine, period, servers, figures))
        churn = self.churn @ np.maximum(-np.diff(servers[:count]), 0)
        return _Point(numbers, schedule, overtime, float(self.prices @ numbers + overtime.sum() + churn))

    def moved(self, old: _Point, block: np.ndarray, step: int) -> _Point | None:
        """The point with `step` added throughout `block`, if that is another point and it meets the goal."""
        numbers = old.numbers.copy()
        numbers[block] = np.maximum(numbers[block] + step, 0)
        numbers = self.tidied(numbers)
        if np.array_equal(numbers, old.numbers):
            return None
        schedule = search.if_feasible(self.engine, old.schedule, self.engine.padded(self.staffed(numbers)))
        return None if schedule is None else self.point(numbers, schedule, old)

    def lowered(self, point: _Point, blocks: list[np.ndarray], step: int, limit: float) -> _Point:
        """Lower the blocks in turn, so that none takes all the slack, until none can be or the effort is spent."""
        while blocks:
            gave, waiting = [], []
            for block in blocks:
                if self.engine.effort > limit:
                    return point
                effort, new = self.engine.effort, self.moved(point, block, -step)
                if new and point.cost - new.cost > _WORTHWHILE * self.prices @ (point.numbers - new.numbers):
                    point = new
                    gave.append(block)
                elif new or self.engine.effort == effort:  # It may yet pay, or be level, once its neighbours are lower.
                    waiting.append(block)
            blocks = gave + waiting[::-1] if gave else []
        return point

    def descended(self, point: _Point, levels: list[list[np.ndarray]], essential: int, show: Progress) -> _Point:
        """Each level of blocks in turn. Those after the first `essential` are cut short when the effort is spent."""
        limit = self.engine.effort + _EFFORT
        for done, blocks in enumerate(levels):
            # By square-root staffing, the slack is of the order of the square root of the staff.
            for power in range(int(math.log2(max(point.numbers.max() ** 0.5 / 2, 1))), -1, -1):
                point = self.lowered(point, blocks, 2**power, math.inf if done < essential else limit)
            show((done + 1) / len(levels))
        return point

    def exchanged(self, point: _Point, exchanges: list[tuple[np.ndarray, list[np.ndarray]]]) -> _Point:
        """Each exchange raises one block by one, and is kept if lowering the others then saves more."""
        limit, failures, turn = self.engine.effort + _EXCHANGE_EFFORT, 0, 0
        while failures < len(exchanges) and self.engine.effort < limit:
            block, others = exchanges[turn % len(exchanges)]
            raised = self.moved(point, block, 1)
            new = self.lowered(raised, others, 1, limit) if raised else point
            if point.cost - new.cost > _WORTHWHILE * self.prices[block].min():
                point, failures = self.lowered(new, [block], 1, limit), 0
            else:
                failures, turn = failures + 1, turn + 1
        return point


def _smooth(engine: Engine, spare: float) -> np.ndarray:
    """The load, averaged over the target wait, plus square-root staffing that has `spare` servers at the peak."""
    width, sums = max(engine.reach, 1), np.append(0.0, np.cumsum(engine.loads))
    first = np.maximum(np.arange(len(engine.demand)) + 1 - width, engine.spans[:, 0])
    stop = np.minimum(first + width, engine.spans[:, 1] + 1)
    loads = np.maximum(sums[stop] - sums[first], 0.0) / (stop - first) / (engine.goal["max_occupancy"] or 1.0)
    return np.maximum(np.round(loads + spare * np.sqrt((loads + 1) / (loads.max() + 1))), 1)


def _spares(engine: Engine) -> Iterator[int]:
    """Ever more spare servers, until every customer could have one."""
    spare = max(round(engine.loads.max() ** 0.5 / 2), 1)
    yield 0
    while spare < 100 * (engine.demand.counts.sum(axis=(1, 2)).max() + 10):
        yield spare
        spare *= 2


def _if_met(engine: Engine, servers: np.ndarray) -> Schedule | int:
    """The schedule if it meets the goal, or else the first period that misses it, which is -1 if it falls behind."""
    schedule = Schedule(engine.padded(servers), [], [])
    if not engine.keeps_up(schedule.servers):
        return -1
    for period, figures in enumerate(engine.through(schedule.servers)):
        schedule.figures.append(figures)
        schedule.margins.append(engine.margin(period, schedule.servers, figures))
        if schedule.margins[-1] < 0:
            return period
    return schedule


def _start(engine: Engine, levelling: Levelling) -> Schedule:
    """The smooth schedule with the fewest spare servers that meets the goal."""
    failing = -1
    for passing in _spares(engine):
        if isinstance(schedule := _if_met(engine, levelling.raised(_smooth(engine, passing))), Schedule):
            break
        failing = passing
    else:
        raise ValueError("No number of servers meets the goal. Check the goal, and the unit of the service time.")
    while passing - failing > 1:
        middle = (passing + failing) // 2
        if isinstance(found := _if_met(engine, levelling.raised(_smooth(engine, middle))), Schedule):
            passing, schedule = middle, found
        else:
            failing = middle
    return schedule


def _halvings(engine: Engine) -> list[list[np.ndarray]]:
    """Blocks of periods: all of them, then each opening, and then halves of those down to single periods."""
    periods = np.arange(len(engine.demand))
    levels = [[periods]]
    if engine.demand.opens[1:].any():
        levels.append(np.split(periods, np.flatnonzero(engine.demand.opens)[1:]))
    while len(levels[-1]) < len(periods):
        levels.append([half for block in levels[-1] for half in np.array_split(block, 2) if len(half)])
    return levels


def fewest(engine: Engine, levelling: Levelling, show: Progress, exchanges: bool = True) -> Schedule:
    """A level schedule that meets the goal with few hours worked."""
    demand, levels = engine.demand, _halvings(engine)
    churn = np.where(demand.opens[1:], 0.0, np.minimum(_CHURN * demand.services, demand.lengths)[:-1])
    descent = _Descent(engine, demand.lengths, levelling.raised, lambda servers: servers, churn)
    start = _start(engine, levelling)
    essential = 1 + sum(max(map(len, blocks)) * _SHORT_BLOCKS > max(engine.reach, _SHORT_BLOCKS) for blocks in levels)
    point = descent.descended(descent.point(start.servers[: len(demand)], start), levels, essential, show)
    if exchanges and len(demand) <= _EXCHANGE_EFFORT**0.5 * 2:
        near = engine.reach + _MEMORY * demand.services.max() / demand.lengths.max()
        pairs = [
            (own, [other for other in blocks if other is not own and abs(other[0] - own[0]) <= near + len(own)])
            for blocks in reversed(levels[1:])
            for own in blocks
        ]
        point = descent.exchanged(point, pairs)
    return point.schedule


def estimate(engine: Engine, show: Progress) -> np.ndarray:
    """Servers that are close to the full search's, and are found sooner."""
    if suits(engine):
        return fewest(engine, Levelling(engine), show, exchanges=False).servers
    return search.first_guess(engine, show)


def _first_roster(engine: BacklogEngine, shifts: Shifts, shrinkage: float) -> tuple[np.ndarray, Schedule]:
    """The cheapest cover of the first smooth schedule, in the hours that shifts work, that meets the goal."""
    demand, missed, tried = engine.demand, -1, None
    most = roster.available(shifts, np.minimum(shifts.most, 1e9), shrinkage)
    for spare in _spares(engine):
        servers = np.minimum(_smooth(engine, spare), most)
        if tried is not None and np.array_equal(servers, most) and np.array_equal(tried, most):
            break
        cover, tried = roster.covering(shifts, demand, servers, shrinkage), servers
        if isinstance(found := _if_met(engine, roster.available(shifts, cover.people, shrinkage)), Schedule):
            return cover.people, found
        missed = found
    if missed < 0:
        reason = f"with the most people allowed, they fall behind the {engine.work.sum() / 3600:,.4g} hours of work."
    else:
        reason = f"even with the most people allowed on each, the arrivals at {demand.label(missed)} miss it."
    if engine.repeats_from is None and not most[demand.spans[:, 1]].all():
        reason += " No shift works until closing time. If the work can wait for the next day, give `carry_over=True`."
    raise ValueError(f"The shifts cannot meet the goal: {reason}")


def best_roster(
    engine: BacklogEngine, shifts: Shifts, shrinkage: float, show: Progress
) -> tuple[roster.Roster, Schedule]:
    """A cheap roster for a backlog, with overtime at the shifts' mean hourly cost, and the schedule that it gives."""
    people, bound = None, math.nan
    if engine.must_keep_up:  # No roster is cheaper than the cheapest that keeps up, which may already meet the goal.
        on_duty = (1 - shrinkage) * engine.by_cycle.multiply(engine.demand.lengths) @ shifts.cover
        people, bound = cheapest(shifts.costs, on_duty, engine.by_cycle @ engine.work, (0, shifts.most), effort=BRIEF)
    schedule = None if people is None else _if_met(engine, roster.available(shifts, people, shrinkage))
    if not isinstance(schedule, Schedule):
        people, schedule = _first_roster(engine, shifts, shrinkage)
    seconds, rate = engine.demand.lengths @ shifts.cover, hours.hourly_cost(shifts.costs, shifts.cover, engine.demand)
    # A little is added for its hours, so that nobody is kept on a shift that costs nothing.
    prices = shifts.costs / (rate or 1.0) * 3600 + 1e-5 * seconds
    descent = _Descent(
        engine,
        prices,
        lambda people: np.minimum(people, shifts.most),
        lambda people: roster.available(shifts, people, shrinkage),
        np.zeros(len(engine.demand) - 1),
    )
    dearest_first = np.argsort(-np.round(prices / seconds, 6), kind="stable")
    names = np.array(shifts.names)
    by_name = [np.flatnonzero(names == name) for name in dict.fromkeys(names[dearest_first])]
    levels = [by_name, list(dearest_first[:, None])] if len(by_name) < len(names) else [by_name]
    point = descent.descended(descent.point(people, schedule), levels, 1, show)
    pairs = [(own, blocks[:i] + blocks[i + 1 :]) for blocks in levels for i, own in reversed(list(enumerate(blocks)))]
    point = descent.exchanged(point, pairs)
    return roster.Roster(shifts, point.numbers, bound), point.schedule
