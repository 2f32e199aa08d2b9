"""The changes of summer time, which make the hours between two readings of a clock more or fewer than they seem."""

import zoneinfo
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .demand import DAY, Demand

# Every time zone changes its clocks on a quarter of an hour, and by from that many seconds to two hours.
_STEP, _LARGEST_JUMP = 900.0, 7200.0
# A weekly shift may start or end this many seconds outside the counts.
_BEYOND = 8 * DAY


class ClockChanges(NamedTuple):
    times: np.ndarray  # what the clock shows as it is changed
    jumps: np.ndarray  # the seconds by which it goes forward, which are negative if it goes back

    def elapsed(self, clock: Any) -> np.ndarray:
        """Readings of the clock, as seconds that have really passed. A time that comes twice is taken as the first."""
        since = np.asarray(clock, float)[..., None] - self.times
        gained = np.where(self.jumps > 0, np.clip(since, 0, np.abs(self.jumps)), self.jumps * (since >= 0))
        return clock - gained.sum(axis=-1)


def clock_changes(demand: Demand, timezone: str | None) -> ClockChanges:
    """The changes in `timezone` or, without one, those that the periods show, as times with offsets from UTC do."""
    if timezone and demand.date:
        midnight = pd.Timestamp(demand.date)
        seconds = np.arange(-_BEYOND, demand.clock[-1] + _BEYOND, _STEP)
        instants = (midnight + pd.to_timedelta(seconds, "s")).tz_localize("UTC")
        shown = instants.tz_convert(zoneinfo.ZoneInfo(timezone)).tz_localize(None)
        clock = (shown - midnight).total_seconds().to_numpy()
        ends, is_unbroken = clock[:-1] + _STEP, np.ones(len(clock) - 1, bool)
    else:
        clock = demand.clock
        ends, is_unbroken = (clock + demand.lengths)[:-1], ~demand.opens[1:]
    jumps = clock[1:] - ends
    changes = is_unbroken & (np.abs(jumps) >= _STEP) & (np.abs(jumps) <= _LARGEST_JUMP)
    if not demand.date or (not timezone and np.any(np.diff(ends[changes]) < _BEYOND)):
        changes[:] = False  # These are short breaks between intervals, as between 09:00-09:45 and 10:00-10:45.
    return ClockChanges(ends[changes], jumps[changes])
