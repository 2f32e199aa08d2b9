"""Binning a log by its own clock, in steps of a round length. A log of over two days is binned by time of day."""

import math

import numpy as np

from ..logs._cells.times import DAY
from ..logs.log import Log

_STEPS = (1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200, DAY)
_MOST_STEPS, _ROWS_IN_A_STEP = 60, 20
_FOLDS_BEYOND = 2 * DAY


class Timeline:
    """The bins of a log. Their `edges` are in seconds from midnight or, if it has no clock, from the first arrival."""

    def __init__(self, log: Log) -> None:
        assert log.arrivals is not None
        self.has_clock = log._has_clock and log._clock is not None
        self._clock = log._clock if self.has_clock and log._clock is not None else log.arrivals
        self._arrivals = log.arrivals
        self.is_folded = self.has_clock and log.arrivals[-1] > _FOLDS_BEYOND
        times = self._clock % DAY if self.is_folded else self._clock
        self.step = _round_step(float(np.ptp(times)) / np.clip(log.rows // _ROWS_IN_A_STEP, 3, _MOST_STEPS))
        places = (times // self.step).astype(int)
        self.edges = np.arange(places.min(), places.max() + 2) * self.step
        self._places = places - places.min()
        self.days = np.unique(self._clock // DAY) if self.is_folded else np.zeros(1)  # those with arrivals

    def total(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self._places, np.nan_to_num(values))

    def mean(self, values: np.ndarray) -> np.ndarray:
        """The mean in each bin. It is NaN in a nearly empty bin, such as one that starts just as the service closes."""
        counts = self.total(~np.isnan(values))
        return self.total(values) / np.where(counts > 0.05 * np.average(counts, weights=counts + 1e-9), counts, np.nan)

    def elapsed(self) -> np.ndarray:
        """The edges on each day, in seconds from the first arrival."""
        clock = self.days[:, None] * DAY + self.edges
        near = np.searchsorted(np.maximum.accumulate(self._clock), clock).clip(max=len(self._clock) - 1)
        return clock + (self._arrivals - self._clock)[near]


def _round_step(least: float) -> float:
    if least > DAY:
        return DAY * math.ceil(least / DAY)
    if 0 < least < 0.1:
        return 10.0 ** math.ceil(math.log10(least))
    return float(next(step for step in _STEPS if step >= least))
