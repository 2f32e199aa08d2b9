"""The search for long services and for backlogs, in which each period's staff affect many other periods.

To staff such periods one at a time gives a sawtooth. This search starts from a smooth schedule that meets the goal, and
lowers whole blocks of it, from the longest blocks to single periods.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from . import hours, search
from .backlog import BACKLOG_TARGET, LONG_TARGET, BacklogEngine
from .engine import Engine
from .levelling import Levelling
from .search import Progress, Schedule

# Limits on the engine's effort, for blocks that are short beside the target wait and then for exchanges. They count
# work and not time, so that the answer is the same on every machine.
_EFFORT, _EXCHANGE_EFFORT = 8_000, 3_000
# Longer blocks matter more, so they may also take the effort of this many passes through the whole schedule.
_PASSES = 100
# In a schedule of more periods than this, the effort for exchanges would reach too few of them to matter.
_MAX_EXCHANGED = 200
# A block is short if this many would fit in the target wait.
_SHORT_BLOCKS = 2
# A removal must save this share of the cost that it removes. Otherwise it only turns time on duty into overtime.
_WORTHWHILE = 0.05
# A server who goes off duty before closing is charged this share of a service time, up to one period, beyond the time
# really worked. That keeps the staff from following every ripple of the load.
_CHURN = 0.5
# In a backlog, one who joins is charged this share of the target wait, up to `LONG_TARGET` or one period. Otherwise the
# work would be left to pile up for a late rush, which saves only a little idle time.
_JOINING = 0.25
# A period's staffing affects the queue for about this many mean service times after it.
_MEMORY = 3


class Point(NamedTuple):
    numbers: np.ndarray  # the servers in each period, or the people on each shift
    schedule: Schedule
    overtime: np.ndarray  # after each period, in seconds
    cost: float  # in seconds of work


def suits(engine: Engine) -> bool:
    return isinstance(engine, BacklogEngine) or engine.has_long_services


class Descent:
    """A local search among whole numbers, which `tidied` makes admissible and `staffed` turns into servers.

    `churn` is the charge for each server who leaves after a period, and for each who joins then.
    """

    def __init__(
        self,
        engine: Engine,
        prices: np.ndarray,
        tidied: Callable[[np.ndarray], np.ndarray],
        staffed: Callable[[np.ndarray], np.ndarray],
        churn: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> None:
        self.engine, self.prices, self.tidied, self.staffed, self.churn = engine, prices, tidied, staffed, churn

    def point(self, numbers: np.ndarray, schedule: Schedule, old: Point | None = None) -> Point:
        count, servers = len(self.engine.demand), schedule.servers
        overtime = np.zeros(count) if old is None else old.overtime.copy()
        for period, figures in enumerate(schedule.figures):
            before = None if old is None else old.schedule
            following = min(period + 1, count - 1)
            if not before or figures is not before.figures[period] or servers[following] != before.servers[following]:
                overtime[period] = sum(hours.overtime_after(self.engine, period, servers, figures))
        rises, churn = np.diff(servers[:count]), 0.0
        if self.churn is not None:
            churn = self.churn[0] @ np.maximum(-rises, 0) + self.churn[1] @ np.maximum(rises, 0)
        return Point(numbers, schedule, overtime, float(self.prices @ numbers + overtime.sum() + churn))

    def moved(self, old: Point, block: np.ndarray, step: int) -> Point | None:
        """The point with `step` added throughout `block`, if that is another point and it meets the goal."""
        numbers = old.numbers.copy()
        numbers[block] = np.maximum(numbers[block] + step, 0)
        numbers = self.tidied(numbers)
        if np.array_equal(numbers, old.numbers):
            return None
        schedule = search.if_feasible(self.engine, old.schedule, self.engine.padded(self.staffed(numbers)))
        return None if schedule is None else self.point(numbers, schedule, old)

    def lowered(self, point: Point, blocks: list[np.ndarray], step: int, limit: float) -> Point:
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

    def descended(self, point: Point, levels: list[list[np.ndarray]], essential: int, show: Progress) -> Point:
        """Each level of blocks in turn. The first `essential` of them may take more effort than the rest."""
        limit = self.engine.effort + _EFFORT
        more = _PASSES * sum(self.engine.effort_of(figures.pmfs) for figures in point.schedule.figures)
        for done, blocks in enumerate(levels):
            # By square-root staffing, the slack is of the order of the square root of the staff.
            for power in range(int(math.log2(max(point.numbers.max() ** 0.5 / 2, 1))), -1, -1):
                point = self.lowered(point, blocks, 2**power, limit + more if done < essential else limit)
            show((done + 1) / len(levels))
        return point

    def exchanged(self, point: Point, exchanges: list[tuple[np.ndarray, list[np.ndarray]]], step: int = 1) -> Point:
        """Each exchange raises one block by `step`, and is kept if lowering the others then saves more."""
        limit, failures, turn = self.engine.effort + _EXCHANGE_EFFORT, 0, 0
        while failures < len(exchanges) and self.engine.effort < limit:
            block, others = exchanges[turn % len(exchanges)]
            raised = self.moved(point, block, step)
            new = self.lowered(raised, others, 1, limit) if raised else point
            if raised and not np.array_equal(new.numbers, raised.numbers):
                new = self.lowered(new, [block], 1, limit)
            if point.cost - new.cost > _WORTHWHILE * self.prices[block].min():
                point, failures = new, 0
            else:
                failures, turn = failures + 1, turn + 1
        return point


def smooth(engine: Engine, spare: float) -> np.ndarray:
    """The load, averaged over the target wait, plus square-root staffing that has `spare` servers at the peak."""
    width, sums = max(engine.reach, 1), np.append(0.0, np.cumsum(engine.loads))
    first = np.maximum(np.arange(len(engine.demand)) + 1 - width, engine.spans[:, 0])
    stop = np.minimum(first + width, engine.spans[:, 1] + 1)
    loads = np.maximum(sums[stop] - sums[first], 0.0) / (stop - first) / (engine.goal["max_occupancy"] or 1.0)
    return np.maximum(np.round(loads + spare * np.sqrt((loads + 1) / (loads.max() + 1))), 1)


def spares(engine: Engine) -> Iterator[int]:
    """Ever more spare servers, until every customer could have one."""
    spare = max(round(engine.loads.max() ** 0.5 / 2), 1)
    yield 0
    while spare < 100 * (engine.demand.counts.sum(axis=(1, 2)).max() + 10):
        yield spare
        spare *= 2


def if_met(engine: Engine, servers: np.ndarray) -> Schedule | int:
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
    for passing in spares(engine):
        if isinstance(schedule := if_met(engine, levelling.raised(smooth(engine, passing))), Schedule):
            break
        failing = passing
    else:
        raise ValueError("No number of servers meets the goal. Check the goal, and the unit of the service time.")
    while passing - failing > 1:
        middle = (passing + failing) // 2
        if isinstance(found := if_met(engine, levelling.raised(smooth(engine, middle))), Schedule):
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
    leaving = np.where(demand.opens[1:], 0.0, np.minimum(_CHURN * demand.services, demand.lengths)[:-1])
    target, joining = engine.goal["target_wait"] or 0.0, np.zeros(len(leaving))
    if target >= LONG_TARGET and engine.reach > 1:
        joining += min(_JOINING * target, max(LONG_TARGET, demand.lengths.max()))
    descent = Descent(engine, demand.lengths, levelling.raised, lambda servers: servers, (leaving, joining))
    start = _start(engine, levelling)
    essential = 1 + sum(max(map(len, blocks)) * _SHORT_BLOCKS > max(engine.reach, _SHORT_BLOCKS) for blocks in levels)
    point = descent.descended(descent.point(start.servers[: len(demand)], start), levels, essential, show)
    # In a backlog an exchange saves little, and does so by leaving the first hours unstaffed.
    if exchanges and len(demand) <= _MAX_EXCHANGED and target < BACKLOG_TARGET:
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
