"""Spreading arrivals across the ticks of a clock that is coarse beside the service times.

A replay would otherwise take each tick's arrivals for a batch, and invent waits.
"""

import numpy as np

from ..logs.log import Log

# The resolutions that clocks have, in seconds, from the coarsest.
_TICKS = 86400.0, 3600.0, 1800.0, 900.0, 600.0, 300.0, 60.0, 10.0, 1.0, 0.1, 0.01, 0.001
# A tick matters if it is this share of the mean service time, and if this share of the rows have the time of another.
_COARSE, _TIED = 0.2, 0.05
# Fewer rows than this may lie on a grid by design.
_FEW_ROWS = 100
# From this length on, ticks whose numbers of arrivals have a variance below the second multiple of their mean are a
# timetable, such as appointments or scheduled jobs, whose customers do arrive together.
_SLOT, _REGULAR = 10.0, 0.3


def coarse_tick(log: Log) -> float | None:
    """The tick of the log's clock in seconds, if it is coarse enough to distort a replay."""
    assert log.arrivals is not None
    service = np.nanmean(log.services)
    # A log that is stamped at completion has its ends on the ticks, and not its arrivals.
    stamps = log.arrivals + log._lags
    for tick in _TICKS:
        if log.rows < _FEW_ROWS or tick < _COARSE * service:
            break
        if _lie_on_ticks(stamps[:_FEW_ROWS], tick) and _lie_on_ticks(stamps, tick) and np.ptp(stamps) > tick / 2:
            counts = np.unique(np.round((stamps - stamps[0]) / tick), return_counts=True)[1]
            return tick if _hides_an_order(counts, np.ptp(stamps) / tick + 1, tick) else None
    return None


def _lie_on_ticks(stamps: np.ndarray, tick: float) -> bool:
    ticks = (stamps - stamps[0]) / tick
    return bool(np.all(np.abs(ticks - np.round(ticks)) < 1e-3))


def _hides_an_order(counts: np.ndarray, ticks: float, tick: float) -> bool:
    """`counts` are those of the ticks that have any rows, out of `ticks`."""
    rows = counts.sum()
    # Closed hours would pass for variance, so a timetable of equal batches is also looked for without the empty ticks.
    is_regular = counts @ counts / rows - rows / ticks < _REGULAR or (counts.min() > 1 and np.ptp(counts) == 0)
    return bool(len(counts) <= (1 - _TIED) * rows and not (tick >= _SLOT and is_regular))


def spread_out(log: Log, tick: float) -> tuple[np.ndarray, np.ndarray]:
    """The interarrival times once each arrival is at a random moment of its tick, and the new order of the rows.

    A file's own order within a tick is often that of completion, which would put the short services first.
    """
    assert log.arrivals is not None
    times = log.arrivals + np.random.default_rng(0).uniform(0, tick, log.rows)
    order = np.argsort(times)
    return np.diff(times[order]), order
