"""When a schedule is worked again after its last period, for the work that is left."""

import itertools
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .demand import DAY, Demand

WEEK = 7 * DAY
WEEKEND = frozenset({5, 6})
# Counts that span this many days are a whole working week, whichever day it starts on.
_WORKING_WEEK = 5
# Times that differ by less than this many seconds are the same.
SAME = 1e-3


class Repetition(NamedTuple):
    """The periods that follow the last one, in a cycle that goes on for ever."""

    periods: np.ndarray
    closures: np.ndarray  # the time closed before each
    assumes_weekend: bool = False  # whether its first pass works a day of the weekend that the counts do not show


def repetition(demand: Demand) -> Repetition:
    def at_once(first: int, closure: float) -> Repetition:
        return Repetition(np.arange(first, len(demand)), np.append(max(closure, 0.0), demand.closures[first + 1 :]))

    extent, start = demand.extent, demand.clock[0]
    if demand.later_days:
        return _moved_on(demand, demand.later_days)
    if not demand.has_clock or demand.lengths.max() > DAY:
        return at_once(0, demand.closures[demand.spans[-1, 0]])
    if extent > WEEK - DAY + SAME:
        first = int(np.searchsorted(demand.clock, start + extent - WEEK - SAME))
        return at_once(first, demand.clock[first] + WEEK - start - extent)
    days = math.ceil((extent - SAME) / DAY)
    if demand.date is None:
        return at_once(0, days * DAY - extent)
    if days >= _WORKING_WEEK and not demand.is_round_the_clock:
        return at_once(0, WEEK - extent)
    weekend = {(day - demand.date.weekday()) % 7 for day in WEEKEND} if demand.has_year else set()
    opened = (demand.clock[demand.spans[:, 0]] // DAY).astype(int)
    if np.all((demand.clock + demand.lengths)[demand.spans[:, 1]] - demand.clock[demand.spans[:, 0]] < DAY - SAME):
        return _on_open_days(demand, opened, weekend)
    # Counts that run through a whole day and night have no closing time at which a weekend could start.
    shown = set((demand.clock // DAY).astype(int).tolist())
    reached = {(day + days) % 7 for day in shown} - {day % 7 for day in shown}
    return at_once(0, days * DAY - extent)._replace(assumes_weekend=bool(reached & weekend))


def _on_open_days(demand: Demand, opened: np.ndarray, weekend: set[int]) -> Repetition:
    """The counts' days in turn, passing over the weekdays that they skip and any weekend day that they do not show.

    `opened` is the day on which each period's opening starts. Weekdays are such day numbers modulo 7.
    """
    days, owners = np.unique(opened, return_inverse=True)
    closed = (weekend | set((np.arange(days[0], days[-1]) % 7).tolist())) - set((days % 7).tolist())
    later = (day for day in itertools.count(days[-1] + 1) if day % 7 not in closed)
    # After as many passes as a week has open days, each day is back on its own weekday.
    passes = np.reshape(list(itertools.islice(later, len(days) * (7 - len(closed)))), (-1, len(days)))
    return _moved_on(demand, (passes - days)[:, owners])


def _moved_on(demand: Demand, passes: Iterable[int | np.ndarray]) -> Repetition:
    """In each pass the periods are moved on by so many days: one number for them all, or one for each."""
    starts = np.concatenate([demand.clock[-1:], *(demand.clock + days * DAY for days in passes)])
    periods = np.arange(-1, len(starts) - 1) % len(demand)
    closures = np.diff(starts) - demand.lengths[periods[:-1]]
    return Repetition(periods[1:], np.where(closures > SAME, closures, 0.0))
