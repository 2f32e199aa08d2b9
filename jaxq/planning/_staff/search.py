"""The search for a schedule in whole servers that meets the goal, and in which no period can spare a server."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .engine import Engine, Figures
from .levelling import Levelling

Progress = Callable[[float], None]  # is called with the share of the work that is done

# A change's effect is followed into later and earlier periods until it is below this multiple of the engine's noise.
_FADED = 10
# The first pass does not try one server fewer if the margin is below this share of the margin per server.
_TRUST = 0.8


class Schedule(NamedTuple):
    """The servers, padded as the engine takes them, with the measures and the margin of each period."""

    servers: np.ndarray
    figures: list[Figures]
    margins: list[float]


def _try(engine: Engine, period: int, servers: np.ndarray, figures: list[Figures]) -> tuple[Figures, float]:
    """The measures and the margin of `period`, starting from the state in which `figures` left the one before."""
    found = engine.step(period, servers, figures[period - 1].pmfs if period else None)
    return found, engine.margin(period, servers, found)


class _Fewest(NamedTuple):
    servers: int
    figures: Figures
    margin: float
    gain: float


def _fewest_passing(
    trial: Callable[[int], tuple[Figures, float]], guess: int, floor: int, gain: float, trust: float = 0.0
) -> _Fewest:
    """The fewest servers, from `floor` up, whose margin is not negative, by a bracketed secant search.

    `gain` is a first estimate of how much one server adds to the margin. The search stops early, without trying one
    server fewer, at a margin below `trust` times the gain.
    """
    failing, passing, last, servers = floor - 1, None, None, max(guess, floor)
    while True:
        figures, margin = trial(servers)
        if last:
            # Far from the goal the margin is flat, so a step is at most four times as long as the one before.
            gain = max((margin - last[1]) / (servers - last[0]), abs(margin) / (4 * abs(servers - last[0])), 1e-9)
        if margin >= 0:
            passing = _Fewest(servers, figures, margin, gain)
        else:
            failing = servers
        if passing and (passing.servers == failing + 1 or passing.margin < trust * gain):
            return passing._replace(gain=gain)
        last, estimate = (servers, margin), math.ceil(servers - margin / gain)
        servers = min(max(estimate, failing + 1), passing.servers - 1 if passing else 2 * servers + 10)


def _usual_gain(load: float) -> float:
    """The margin per server. By square-root staffing, a margin changes by about 1 for every sqrt(load) servers."""
    return 1.5 / (1 + load) ** 0.5


def first_guess(engine: Engine, show: Progress) -> np.ndarray:
    """For each period in turn, the fewest servers that meet its goal, assuming that later servers follow the load."""
    demand = engine.demand
    figures: list[Figures] = []
    shape = np.round(engine.loads + np.sqrt(engine.loads) / 2)
    servers, spare, steepness = engine.padded(shape), 0.0, 1.0
    for period in range(len(demand)):
        later = slice(period, demand.spans[period, 1] + 1)

        def trial(count: int, period: int = period, later: slice = later) -> tuple[Figures, float]:
            servers[later] = np.maximum(shape[later] - shape[period] + count, min(count, 1))
            return _try(engine, period, servers, figures)

        usual = _usual_gain(engine.loads[period])
        found = _fewest_passing(trial, int(shape[period] + spare), 1, steepness * usual, _TRUST)
        servers[period], spare, steepness = found.servers, found.servers - shape[period], min(found.gain / usual, 2.0)
        figures.append(found.figures)
        show((period + 1) / len(demand))
    return servers


def assessed(engine: Engine, servers: np.ndarray) -> Schedule:
    """The schedule with these `servers`, whether or not it meets the goal."""
    figures = list(engine.through(servers))
    return Schedule(servers, figures, [engine.margin(period, servers, each) for period, each in enumerate(figures)])


def repaired(engine: Engine, levelling: Levelling, servers: np.ndarray, show: Progress) -> Schedule:
    """The schedule with servers added until it is level, and every period meets the goal."""
    while True:
        servers = levelling.raised(servers)
        schedule = _topped_up(engine, servers, show)
        if np.array_equal(schedule.servers, servers):
            return schedule
        servers, show = schedule.servers, lambda done: None


def _topped_up(engine: Engine, servers: np.ndarray, show: Progress) -> Schedule:
    """The schedule with servers added to each period in turn that misses the goal."""
    schedule = Schedule(servers.copy(), [], [])
    for period in range(len(engine.demand)):

        def trial(count: int, period: int = period) -> tuple[Figures, float]:
            schedule.servers[period] = count
            return _try(engine, period, schedule.servers, schedule.figures)

        least = int(servers[period])
        schedule.servers[period], figures, margin, _ = _fewest_passing(
            trial, least, least, _usual_gain(engine.loads[period])
        )
        schedule.figures.append(figures)
        schedule.margins.append(margin)
        show((period + 1) / len(engine.demand))
    return schedule


def if_feasible(engine: Engine, old: Schedule, servers: np.ndarray) -> Schedule | None:
    """The schedule with these `servers`, if every period still meets the goal, or else None.

    Only the periods that the change from `old` affects are solved again.
    """
    count = len(engine.demand)
    changed = np.flatnonzero((servers != old.servers)[:count])
    new, faded = Schedule(servers, list(old.figures), list(old.margins)), _FADED * engine.noise

    def holds(period: int) -> bool:
        new.figures[period], new.margins[period] = _try(engine, period, servers, new.figures)
        return new.margins[period] >= 0

    def is_as_before(period: int) -> bool:
        pairs = zip(new.figures[period].pmfs, old.figures[period].pmfs, strict=True)
        return all(len(a) == len(b) and np.abs(a - b).sum() < faded for a, b in pairs)

    def hold_back_from(later: int) -> bool:
        """Whether the periods before `later` hold, as far back as their waits can run into it."""
        for period in range(later - 1, engine.spans[min(later, count - 1), 0] - 1, -1):
            is_beyond_reach = period < later - engine.reach
            if is_beyond_reach and not engine.needs_mean_wait:
                break
            if not holds(period):
                return False
            if is_beyond_reach and abs(new.margins[period] - old.margins[period]) < faded:
                break
        return True

    if not len(changed):
        return old
    if not engine.keeps_up(servers):
        return None
    # A long wait is ended by later staff, so the earlier periods are then the likelier to fail, and are tried first.
    looks_back_first = engine.reach > 1
    if looks_back_first and not hold_back_from(changed[0]):
        return None
    for period in range(changed[0], engine.spans[changed[-1], 1] + 1):
        if not holds(period):
            return None
        if period > changed[-1] and is_as_before(period):
            break
    if not looks_back_first and not hold_back_from(changed[0]):
        return None
    is_repeated = engine.repeats_from is not None and changed[-1] >= engine.repeats_from
    return None if is_repeated and period < count - 1 and not hold_back_from(count) else new


def pruned(engine: Engine, levelling: Levelling, schedule: Schedule, show: Progress) -> Schedule:
    """The schedule without the servers that can be spared while it stays level."""

    def is_held_level(period: int) -> bool:
        """Remove what the period can spare, and say whether only the levelling kept it from sparing more."""
        nonlocal schedule
        while schedule.servers[period] > 0:
            fewer = schedule.servers.copy()
            fewer[period] -= 1
            if (found := if_feasible(engine, schedule, fewer)) is None:
                break
            if not levelling.allows(fewer, period):
                return True
            schedule = found
        return False

    held = []
    for period in range(len(engine.demand)):
        if is_held_level(period):
            held.append(period)
        show((period + 1) / len(engine.demand))
    for period in reversed(held):  # The periods after it may have been lowered since.
        is_held_level(period)
    return schedule


def part(show: Progress, start: float, end: float) -> Progress:
    """The progress of a step that takes up the stretch from `start` to `end` of the whole."""
    return lambda done: show(start + (end - start) * done)


def fewest(engine: Engine, levelling: Levelling, show: Progress) -> Schedule:
    guess = first_guess(engine, part(show, 0.0, 0.55))
    return pruned(engine, levelling, repaired(engine, levelling, guess, part(show, 0.55, 0.75)), part(show, 0.75, 1.0))
