"""The staff on duty, counted from who served."""

from typing import NamedTuple

import numpy as np

from ..logs.log import Log

# The period for a log of customers, unless one is given.
USUAL_PERIOD = 1800.0
_MOST_PERIODS = 5_000_000


class Duty(NamedTuple):
    """Staff by period. The first period starts `early` seconds before the first arrival."""

    servers: np.ndarray
    is_counted: np.ndarray  # whether anybody started a service in it
    period: float
    early: float

    @property
    def peak(self) -> int:
        return int(self.servers.max())

    def with_peak(self, peak: int) -> np.ndarray:
        """The same number more or fewer in every open period, but at least one."""
        return np.where(self.servers > 0, np.maximum(self.servers + peak - self.peak, 1), 0)

    def is_shut(self, times: np.ndarray) -> np.ndarray:
        periods = np.floor((times + self.early) / self.period + 1e-9).astype(int)
        return self.servers[np.minimum(periods, len(self.servers) - 1)] == 0

    def seconds_until(self, times: np.ndarray, peak: int) -> np.ndarray:
        """The staff's time on duty in the counted periods, up to each of these times."""
        edges = np.arange(len(self.servers) + 1) * self.period - self.early
        return np.interp(times, edges, np.append(0.0, np.cumsum(self.with_peak(peak) * self.is_counted)) * self.period)


def duty_from(log: Log, period: float) -> Duty:
    """The distinct names that started a service in each period, by the clock where the log has one.

    A period with no start has no staff if somebody waited in it. Otherwise it has the last that were counted, who
    would have seen off any queue.
    """
    assert log.arrivals is not None and log.served_by is not None
    early = 0.0 if log._clock is None else float(log._clock[0] % period)
    waits = np.zeros(log.rows) if log.waits is None else np.nan_to_num(log.waits)
    # A start on the stroke of a period belongs to it, whatever the rounding.
    came, left = (np.floor((times + early) / period + 1e-9) for times in (log.arrivals, log.arrivals + waits))
    if (count := int(left.max()) + 1) > _MOST_PERIODS:
        raise ValueError(f"That makes {count:,} periods, and the most is {_MOST_PERIODS:,}. Give a longer --period.")
    came, left, named = came.astype(int), left.astype(int), log.served_by >= 0
    if not named.any():
        raise ValueError("--served-by names no server in these rows.")
    names = int(log.served_by.max()) + 1
    servers = np.bincount(np.unique(left[named] * names + log.served_by[named]) // names, minlength=count)
    is_counted = servers > 0
    # A service with no name shows that somebody was there, but not that it was somebody else.
    is_counted[left[~named & (log.services > 0)]] = True
    servers = np.maximum(servers, is_counted)
    waited = waits > 0
    waiting = np.cumsum(np.bincount(came[waited], minlength=count + 1) - np.bincount(left[waited] + 1, None, count + 1))
    last_counted = np.maximum.accumulate(np.where(is_counted, np.arange(count), np.argmax(is_counted)))
    return Duty(np.where(~is_counted & (waiting[:count] > 0), 0, servers[last_counted]), is_counted, period, early)
