"""Finding the time in a log when the service was closed, which must not count as idle capacity."""

import numpy as np

from ..logs._cells.times import DAY
from ..logs._rows.selection import BUSY_DAY, closed_so_far
from ..logs.log import Log

# The shortest closure, in seconds.
_SHORTEST = 7200.0
# Apart from the nights, an interarrival time is a closure if it is this many times the mean of the rest.
_TIMES_THE_USUAL = 30
# The night must be this many times as long as any other part of the day in which nobody ever arrived.
_STANDS_OUT = 3
# Arrivals that were uniform around the clock must leave so long a night with at most this probability.
_SIGNIFICANCE = 1e-3
# Closures that take less than this share of the time change no figure that matters.
_LEAST_SHARE = 0.02
# Up to this share of all work may be done after the last arrivals, and the time still counts as closed.
_WINDING_DOWN = 0.05
# If the utilization in the open hours would exceed this, the work arrives in batches and is done between them.
_BATCH_LOAD = 1.5
# If the number of servers is unknown, the sign of batches is an average opening shorter than this many services.
_BATCH_SERVICES = 3


def open_interarrivals(log: Log, servers: float | None) -> tuple[np.ndarray, float, float]:
    """The interarrival times without the closed time, the seconds of closure that were detected, and those not used.

    A closure is not used, and counts as open time, if the servers need it to finish the work that arrived before it.

    Time outside a daily window, which `since` and `until` set, is taken out too, but does not count as detected.
    """
    assert log.arrivals is not None
    given = np.maximum(np.diff(log.arrivals) - log._closed, 0.0)
    intervals = given if np.any(log._closed) else np.maximum(given - _nights(log), 0.0)
    long = intervals >= _SHORTEST
    if long.any():
        usual = intervals[intervals <= max(_SHORTEST, _TIMES_THE_USUAL * np.median(intervals))].mean()
        intervals = np.where(long & (intervals > _TIMES_THE_USUAL * usual), usual, intervals)
    intervals = _while_busy(log, given, intervals)
    closed = float(given.sum() - intervals.sum())
    service = np.nanmean(log.services)
    if servers is None:
        is_batch = intervals.sum() < _BATCH_SERVICES * service * (1 + np.sum(given - intervals >= _SHORTEST))
    else:
        is_batch = service * len(intervals) > _BATCH_LOAD * servers * intervals.sum()
    if closed <= _LEAST_SHARE * given.sum():
        return given, 0.0, 0.0
    return (given, 0.0, closed) if is_batch else (intervals, closed, 0.0)


def idle_interarrivals(arrivals: np.ndarray, services: np.ndarray) -> np.ndarray:
    """The part of each interarrival time in which nobody would be in service, if nobody had to wait."""
    return np.maximum(arrivals[1:] - np.maximum.accumulate(arrivals + np.nan_to_num(services))[:-1], 0.0)


def _while_busy(log: Log, given: np.ndarray, opened: np.ndarray) -> np.ndarray:
    """`opened`, with the time given back in which services go on, if that is much of the work, as it is in a ward."""
    assert log.arrivals is not None
    if not (closed := given - opened).any():
        return opened
    # The closed part of an interarrival time is taken to be its end.
    edges = np.column_stack([log.arrivals[1:] - closed, log.arrivals[1:]])[closed > 0].ravel()
    so_far = np.repeat(np.append(0.0, np.cumsum(closed[closed > 0])), 2)[1:-1]
    services = np.nan_to_num(log.services)
    inside = np.interp(log.arrivals + services, edges, so_far) - np.interp(log.arrivals, edges, so_far)
    if inside.sum() <= _WINDING_DOWN * services.sum():
        return opened
    idle = idle_interarrivals(log.arrivals, services)
    return given - np.where(idle >= _SHORTEST, np.minimum(closed, idle), 0.0)


def _nights(log: Log) -> np.ndarray | float:
    """The part of each interarrival time that lies in hours with no arrivals on any day, or in days with none."""
    if log._clock is None or not log._has_clock or np.ptp(log._clock) < DAY / 2:
        return 0.0
    times = np.sort(log._clock % DAY)
    spaces = np.diff(times, append=times[0] + DAY)
    night, second = np.argmax(spaces), np.partition(spaces, -2)[-2]
    length = DAY - spaces[night]
    may_be_random = log.rows * (length / DAY) ** (log.rows - 1) > _SIGNIFICANCE
    if spaces[night] < max(_SHORTEST, _STANDS_OUT * second) or may_be_random:
        return 0.0
    # The service opens a little before its earliest arrival, and closes a little after its latest.
    edge = max(length / (log.rows - 1), 1e-3)
    days = np.floor((log._clock - times[(night + 1) % log.rows] + edge) / DAY)
    if log.rows < BUSY_DAY * len(np.unique(days)):
        return 0.0
    return np.diff(closed_so_far(days, np.ones(log.rows, bool), length + 2 * edge))
