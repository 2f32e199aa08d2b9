"""Whole servers that meet the goal in every period, of which no one period can spare any."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .engine import Engine, Figures

Progress = Callable[[float], None]  # is told the share of the work that is done

# A change of staff is followed, forward and back, until its effect is below this many times the engine's noise.
_FADED = 10
# The first pass takes the slope's word for it that one server fewer would fail, up to this share of the slope.
_TRUST = 0.8


class Schedule(NamedTuple):
    """Staff, padded as the engine takes them, with what they give in each period."""

    servers: np.ndarray
    figures: list[Figures]
    margins: list[float]


def _try(engine: Engine, period: int, servers: np.ndarray, figures: list[Figures]) -> tuple[Figures, float]:
    found = engine.step(period, servers, figures[period - 1].laws if period else None)
    return found, engine.margin(period, servers, found)


class _Least(NamedTuple):
    servers: int
    figures: Figures
    margin: float
    slope: float


def _least(
    trial: Callable[[int], tuple[Figures, float]], guess: int, floor: int, slope: float, trust: float = 0.0
) -> _Least:
    """The fewest servers from `floor` up whose margin is not negative. The margin rises by about `slope` a server.

    One fewer is not tried if the margin is less than `trust` times the slope.
    """
    failing, passing, last, servers = floor - 1, None, None, max(guess, floor)
    while True:
        figures, margin = trial(servers)
        if last:
            # Far from the goal the margin is flat, so a step is at most four times as long as the one before.
            slope = max((margin - last[1]) / (servers - last[0]), abs(margin) / (4 * abs(servers - last[0])), 1e-9)
        if margin >= 0:
            passing = _Least(servers, figures, margin, slope)
        else:
            failing = servers
        if passing and (passing.servers == failing + 1 or passing.margin < trust * slope):
            return passing._replace(slope=slope)
        last, estimate = (servers, margin), math.ceil(servers - margin / slope)
        servers = min(max(estimate, failing + 1), passing.servers - 1 if passing else 2 * servers + 10)


def _slope(load: float) -> float:
    """A margin changes by about 1 when the servers do by the square root of the load."""
    return 1.5 / (1 + load) ** 0.5


def first_guess(engine: Engine, show: Progress) -> np.ndarray:
    """Period by period, the fewest servers that meet its goal if later staff then follow the load."""
    demand = engine.demand
    figures: list[Figures] = []
    shape = np.round(engine.loads + np.sqrt(engine.loads) / 2)
    servers, spare, steepness = engine.padded(shape), 0.0, 1.0
    for period in range(len(demand)):
        later = slice(period, demand.spans[period, 1] + 1)

        def trial(count: int, period: int = period, later: slice = later) -> tuple[Figures, float]:
            servers[later] = np.maximum(shape[later] - shape[period] + count, min(count, 1))
            return _try(engine, period, servers, figures)

        usual = _slope(engine.loads[period])
        found = _least(trial, int(shape[period] + spare), 1, steepness * usual, _TRUST)
        servers[period], spare, steepness = found.servers, found.servers - shape[period], min(found.slope / usual, 2.0)
        figures.append(found.figures)
        show((period + 1) / len(demand))
    return servers


def assessed(engine: Engine, servers: np.ndarray) -> Schedule:
    figures = list(engine.through(servers))
    return Schedule(servers, figures, [engine.margin(period, servers, each) for period, each in enumerate(figures)])


def repaired(engine: Engine, servers: np.ndarray, show: Progress) -> Schedule:
    """With servers added to each period that misses the goal. That can only help the others."""
    schedule = Schedule(servers.copy(), [], [])
    for period in range(len(engine.demand)):

        def trial(count: int, period: int = period) -> tuple[Figures, float]:
            schedule.servers[period] = count
            return _try(engine, period, schedule.servers, schedule.figures)

        least = int(servers[period])
        schedule.servers[period], figures, margin, _ = _least(trial, least, least, _slope(engine.loads[period]))
        schedule.figures.append(figures)
        schedule.margins.append(margin)
        show((period + 1) / len(engine.demand))
    return schedule


def if_feasible(engine: Engine, old: Schedule, servers: np.ndarray) -> Schedule | None:
    """The schedule with these `servers`, if every period still meets the goal."""
    changed = np.flatnonzero((servers != old.servers)[: len(engine.demand)])
    new, faded = Schedule(servers, list(old.figures), list(old.margins)), _FADED * engine.noise

    def holds(period: int) -> bool:
        new.figures[period], new.margins[period] = _try(engine, period, servers, new.figures)
        return new.margins[period] >= 0

    def is_as_before(period: int) -> bool:
        pairs = zip(new.figures[period].laws, old.figures[period].laws, strict=True)
        return all(len(a) == len(b) and np.abs(a - b).sum() < faded for a, b in pairs)

    if not len(changed):
        return old
    for period in range(changed[0], engine.demand.spans[changed[-1], 1] + 1):
        if not holds(period):
            return None
        if period > changed[-1] and is_as_before(period):
            break
    for period in range(changed[0] - 1, engine.demand.spans[changed[0], 0] - 1, -1):
        if not holds(period):
            return None
        if abs(new.margins[period] - old.margins[period]) < faded and period < changed[0] - engine.reach:
            break
    return new


def pruned(engine: Engine, schedule: Schedule, show: Progress) -> Schedule:
    """Less each server that can be spared. To take one away only hurts the others, so one pass finds them all."""
    for period in range(len(engine.demand)):
        while schedule.servers[period] > 0:
            fewer = schedule.servers.copy()
            fewer[period] -= 1
            if (found := if_feasible(engine, schedule, fewer)) is None:
                break
            schedule = found
        show((period + 1) / len(engine.demand))
    return schedule


def silent(done: float) -> None:
    """Progress that nobody is told of."""


def part(show: Progress, start: float, end: float) -> Progress:
    return lambda done: show(start + (end - start) * done)


def fewest(engine: Engine, show: Progress) -> Schedule:
    guess = first_guess(engine, part(show, 0.0, 0.55))
    return pruned(engine, repaired(engine, guess, part(show, 0.55, 0.75)), part(show, 0.75, 1.0))
