"""The number of servers on duty in each period, counted from the log's record of who served."""

from typing import NamedTuple

import numpy as np

from ..logs.log import Log

# The default length of a period for a log of customers, in seconds.
USUAL_PERIOD = 1800.0
_MOST_PERIODS = 5_000_000


class Duty(NamedTuple):
    """The number of servers in each period. The first period starts `early` seconds before the first arrival.

    The methods take times in seconds from the first arrival.
    """

    servers: np.ndarray
    is_counted: np.ndarray  # whether anybody started a service in each period
    period: float
    early: float

    @property
    def peak(self) -> int:
        return int(self.servers.max())

    def with_peak(self, peak: int) -> np.ndarray:
        """The servers in each period, when every open one changes alike to give this peak, but keeps at least 1."""
        return np.where(self.servers > 0, np.maximum(self.servers + peak - self.peak, 1), 0)

    def is_closed(self, times: np.ndarray) -> np.ndarray:
        periods = np.floor((times + self.early) / self.period + 1e-9).astype(int)
        return self.servers[np.minimum(periods, len(self.servers) - 1)] == 0

    def seconds_until(self, times: np.ndarray, peak: int) -> np.ndarray:
        """The server-seconds on duty in the counted periods, up to each of these times, with this peak."""
        edges = np.arange(len(self.servers) + 1) * self.period - self.early
        return np.interp(times, edges, np.append(0.0, np.cumsum(self.with_peak(peak) * self.is_counted)) * self.period)


def duty_from(log: Log, period: float) -> Duty:
    """Count the distinct servers that started a service in each period. Periods follow the log's clock, if it has one.

    A period in which no service started has no servers if somebody waited in it. Otherwise it keeps the last number
    that was counted, since those servers would have cleared any queue.
    """
    assert log.arrivals is not None and log.served_by is not None
    early = 0.0 if log._clock is None else float(log._clock[0] % period)
    waits = np.zeros(log.rows) if log.waits is None else np.nan_to_num(log.waits)
    # A service that starts exactly at the start of a period belongs to that period, whatever the rounding.
    came, left = (np.floor((times + early) / period + 1e-9) for times in (log.arrivals, log.arrivals + waits))
    if (count := int(left.max()) + 1) > _MOST_PERIODS:
        raise ValueError(f"That makes {count:,} periods, and the most is {_MOST_PERIODS:,}. Give a longer `period`.")
    came, left, named = came.astype(int), left.astype(int), log.served_by >= 0
    if not named.any():
        raise ValueError("The column that was read with `served_by` names no server in these rows.")
    names = int(log.served_by.max()) + 1
    servers = np.bincount(np.unique(left[named] * names + log.served_by[named]) // names, minlength=count)
    is_counted = servers > 0
    # A service with no named server shows that somebody was on duty, but not that it was an extra server.
    is_counted[left[~named & (log.services > 0)]] = True
    servers = np.maximum(servers, is_counted)
    waited = waits > 0
    waiting = np.cumsum(np.bincount(came[waited], minlength=count + 1) - np.bincount(left[waited] + 1, None, count + 1))
    last_counted = np.maximum.accumulate(np.where(is_counted, np.arange(count), np.argmax(is_counted)))
    return Duty(np.where(~is_counted & (waiting[:count] > 0), 0, servers[last_counted]), is_counted, period, early)
