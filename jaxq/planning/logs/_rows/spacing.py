"""Whether times are evenly spaced, and what is wrong if they should be."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from ..._output.formatting import duration
from .._cells.numbers import example
from .._unclear import unclear

# Times may be off by this share of an interval, as a spreadsheet's are.
JITTER = 2e-3
# A gap of this many seconds is a closure. It need not be a whole number of intervals, as a day may open at any time.
NIGHT = 4 * 3600
# Plain numbers this close together are more likely hours, or the numbers of the periods, than seconds.
_SHORTEST_UNITLESS = 60
# Of gaps that are left by rows missing at random, fewer than half are next to a gap of the same length.
_MOSTLY_PAIRED = 0.7


def looks_even(seconds: np.ndarray) -> bool:
    steps = np.diff(np.sort(seconds[np.isfinite(seconds)]))
    moving = steps[steps > 0]
    if not len(moving):
        return len(steps) == 0
    usual = commonest(moving)
    same = np.abs(moving - usual) <= JITTER * usual
    # Customers whose times are rounded to the minute have many ties.
    return bool(same.sum() >= 0.5 * len(steps) or (usual >= 300 and same.mean() > 0.8))


def commonest(steps: np.ndarray) -> float:
    """The mode of the steps, after rounding."""
    values, counts = np.unique(np.where(steps > 10, np.round(steps), np.round(steps, 6)), return_counts=True)
    return float(values[np.argmax(counts)])


def interval_of(
    starts: np.ndarray, cells: pd.Series, name: str, is_unitless: bool, one_queue: Callable[[], dict[str, str]]
) -> float | None:
    """The common length of the intervals that begin at `starts`, whose text is `cells`. None for a single row.

    `one_queue` guesses the option that would leave no interval repeated.
    """
    steps = np.diff(starts)
    may_be_hhmm = is_unitless and cells.str.fullmatch(r"[012]?\d[0-5][05]").all() and cells.astype(int).max() <= 2400
    if may_be_hhmm and len(set(steps)) > 1:
        raise ValueError(f"In column {name!r}, {example(cells)} looks like a time of day. Write it as 09:30.")
    if not len(steps):
        return None

    def pair(faults: np.ndarray) -> str:
        first = np.argmax(faults)
        return f"{example(cells.iloc[first:])} and {example(cells.iloc[first + 1 :])}"

    if (repeated := steps <= JITTER * np.median(steps)).any():
        raise unclear(
            f"In column {name!r} an interval is repeated: {pair(repeated)}. Several days need dates, and a change "
            "of summer time needs offsets from UTC. For several queues, keep one with `where`. If each row is "
            "one customer, give `count=False`.",
            **one_queue(),
        )
    interval = commonest(steps)
    if is_unitless and (interval < _SHORTEST_UNITLESS or interval == 100):
        raise unclear(
            f"The times in column {name!r} are {interval:g} apart, and have no unit. Give `arrival_unit`, such as "
            "h or s, or write them as times of day.",
            arrival_unit="h" if interval <= 2 else "min",
        )
    multiples = steps / interval
    uneven = (np.abs(multiples - np.round(multiples)) > JITTER) & ((multiples < 2) | (steps < NIGHT))
    uneven |= _are_longer_intervals(steps, interval)
    if uneven.any():
        raise ValueError(
            f"In column {name!r} the intervals are uneven: most are {duration(interval)}, but {pair(uneven)} are "
            f"{duration(steps[uneven][0])} apart. Give every interval a row, with 0 if it had no arrivals."
        )
    return interval


def _are_longer_intervals(steps: np.ndarray, interval: float) -> np.ndarray:
    """Which steps are equal, short gaps on both sides of a row, if there are too many for rows missing at random."""
    is_gap = (steps > (1 + JITTER) * interval) & (steps < max(NIGHT, 3 * interval))
    is_first = np.append(is_gap[:-1] & (np.abs(np.diff(steps)) <= JITTER * interval), False)
    is_paired = is_first | np.roll(is_first, 1)
    is_regular = is_paired.sum() > 2 or is_paired[0] or is_paired[-1]
    return is_first & (is_regular and is_paired.sum() > _MOSTLY_PAIRED * is_gap.sum())
