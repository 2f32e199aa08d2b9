"""The time in a log when the desk was shut, which is no idle capacity."""

import numpy as np

from ..logs._cells.times import DAY
from ..logs._rows.selection import BUSY_DAY, closed_so_far
from ..logs.log import Log

_SHORTEST = 7200.0
# A gap that is not nightly is a closure if it is this many times the mean of the rest.
_TIMES_THE_USUAL = 30
# The night is this many times as long as any other part of the day in which nobody ever came.
_STANDS_OUT = 3
_BY_CHANCE = 1e-3
# Closures that take less than this share of the time change no figure that matters.
_LEAST_SHARE = 0.02
# If the open hours would be loaded beyond this, the work comes in batches and is done during the gaps.
_BATCH_LOAD = 1.5
# Where the servers are not known, so it does if an opening is shorter than this many services.
_BATCH_SERVICES = 3


def open_gaps(log: Log, servers: float | None) -> tuple[np.ndarray, float]:
    """The gaps between arrivals less the closed time, and how much of that was found and not given as a window."""
    assert log.arrivals is not None
    given = np.maximum(np.diff(log.arrivals) - log._closed, 0.0)
    gaps = given if np.any(log._closed) else np.maximum(given - _nights(log), 0.0)
    long = gaps >= _SHORTEST
    if long.any():
        usual = gaps[gaps <= max(_SHORTEST, _TIMES_THE_USUAL * np.median(gaps))].mean()
        gaps = np.where(long & (gaps > _TIMES_THE_USUAL * usual), usual, gaps)
    closed = float(given.sum() - gaps.sum())
    service = np.nanmean(log.services)
    if servers is None:
        is_batch = gaps.sum() < _BATCH_SERVICES * service * (1 + np.sum(given - gaps >= _SHORTEST))
    else:
        is_batch = service * len(gaps) > _BATCH_LOAD * servers * gaps.sum()
    if closed <= _LEAST_SHARE * given.sum() or is_batch:
        return given, 0.0
    return gaps, closed


def _nights(log: Log) -> np.ndarray | float:
    """For each gap, the part that lies in hours when nobody came on any day, or on days when nobody came."""
    if log._clock is None or not log._has_clock or np.ptp(log._clock) < DAY / 2:
        return 0.0
    times = np.sort(log._clock % DAY)
    spaces = np.diff(times, append=times[0] + DAY)
    night, second = np.argmax(spaces), np.partition(spaces, -2)[-2]
    length = DAY - spaces[night]
    is_chance = log.rows * (length / DAY) ** (log.rows - 1) > _BY_CHANCE
    if spaces[night] < max(_SHORTEST, _STANDS_OUT * second) or is_chance:
        return 0.0
    # The desk opens a little before its earliest arrival, and shuts a little after its latest.
    edge = max(length / (log.rows - 1), 1e-3)
    days = np.floor((log._clock - times[(night + 1) % log.rows] + edge) / DAY)
    if log.rows < BUSY_DAY * len(np.unique(days)):
        return 0.0
    return np.diff(closed_so_far(days, np.ones(log.rows, bool), length + 2 * edge))
