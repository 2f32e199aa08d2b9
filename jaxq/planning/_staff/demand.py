"""Counts cut into the periods at which staff may change."""

import dataclasses
import datetime
import functools

import numpy as np

from .._output.formatting import duration
from .._replay.staff_on_duty import USUAL_PERIOD
from ..logs.counts import Counts

DAY = 86400.0
MOST_PERIODS = 100_000
# In a log of customers, a gap is a closure if it is this long, and so many would have come in it at the usual rate.
_CLOSURE_SECONDS, _CLOSURE_ARRIVALS = 7200, 12
_NOBODY = 1e-9


@dataclasses.dataclass(frozen=True, eq=False)
class Demand:
    """Arrays by period. Each period has the same number of intervals: a short one has its last cut finer."""

    counts: np.ndarray  # by scenario, period and interval
    intervals: np.ndarray  # their lengths, by period and interval
    services: np.ndarray  # mean service times
    clock: np.ndarray  # when each period starts
    opens: np.ndarray  # whether it starts empty
    given: np.ndarray | None
    has_clock: bool
    date: datetime.date | None

    def __len__(self) -> int:
        return len(self.clock)

    @functools.cached_property
    def lengths(self) -> np.ndarray:
        return self.intervals.sum(axis=1)

    @functools.cached_property
    def arrivals(self) -> np.ndarray:
        """The mean over the scenarios."""
        return self.counts.sum(axis=2).mean(axis=0)

    @functools.cached_property
    def in_service(self) -> tuple[np.ndarray, np.ndarray]:
        """With a server for everybody: the mean number in service in each period, and their mean rate of finishing.

        The model has one rate at a time, and those left from earlier periods have their own periods' service times.
        """
        loads, rates, left = np.zeros(len(self)), 1 / self.services, dict[float, float]()
        for i, (arrivals, length, own) in enumerate(zip(self.arrivals, self.lengths, self.services, strict=True)):
            left = {own: 0.0} | ({} if self.opens[i] else {mean: n for mean, n in left.items() if n > _NOBODY})
            means, present = np.transpose(list(left.items()))
            steady = np.where(means == own, arrivals / length * own, 0.0)
            averages = steady - (present - steady) * np.expm1(-length / means) * means / length
            loads[i], left = (
                averages.sum(),
                dict(zip(means, steady + (present - steady) * np.exp(-length / means), strict=True)),
            )
            if loads[i] > _NOBODY:
                rates[i] = averages @ (1 / means) / loads[i]
        return loads, rates

    @functools.cached_property
    def spans(self) -> np.ndarray:
        """For each period, the first and the last of those with no closure between."""
        firsts = np.flatnonzero(self.opens)
        return np.column_stack([firsts, np.append(firsts[1:], len(self)) - 1])[np.cumsum(self.opens) - 1]

    def moment(self, clock: float) -> str | float:
        """A time in the form that the file has."""
        if not self.has_clock:
            return float(clock)
        time = datetime.datetime.combine(self.date or datetime.date.min, datetime.time())
        time += datetime.timedelta(seconds=round(clock, 2))
        if self.date:
            return time.isoformat()
        text = time.time().isoformat()
        return text if time.second or time.microsecond else text[:5]

    def label(self, period: int | np.integer) -> str:
        moment = self.moment(self.clock[period])
        if isinstance(moment, float):
            return f"{moment:,.10g} s"
        return moment.replace("T", " ").removesuffix(":00") if self.date else moment


def in_intervals(counts: Counts, period: float | None, by_day: bool) -> Counts:
    """A log of customers as counts of whole periods, less its closures. Other counts are given their interval.

    Its mean service time is that of the whole log or, `by_day`, that of each day.
    """
    if not counts.by_customer:
        if counts.interval is None and period is None:
            raise ValueError("With one row, the length of its interval is not known. Give it with --period.")
        return dataclasses.replace(counts, interval=counts.interval or period)
    length = period or USUAL_PERIOD
    early = counts.clock[0] % length if counts.has_clock else 0.0
    slots, first_rows, numbers = np.unique((counts.starts + early) // length, return_index=True, return_counts=True)
    empty = np.diff(slots) - 1
    closes = (empty * length >= _CLOSURE_SECONDS) & (empty * np.median(numbers) >= _CLOSURE_ARRIVALS)
    runs = np.append(np.where(closes, 1, empty + 1), 1).astype(int)
    require_few_periods(runs.sum())
    after = np.arange(runs.sum()) - np.repeat(np.cumsum(runs) - runs, runs)
    starts = (np.repeat(slots, runs) + after) * length
    clock = starts - early + np.repeat((counts.clock - counts.starts)[first_rows], runs)
    services = None
    if counts.services is not None:
        groups = np.unique(
            np.append(counts.clock, clock + length / 2) // (DAY if by_day else np.inf), return_inverse=True
        )[1]
        known = np.append(counts.services > 0, np.zeros(len(clock), bool))
        sums, numbers_known = (
            np.bincount(groups[known], each, groups.max() + 1) for each in (counts.services[known[: counts.rows]], None)
        )
        services = (sums / np.where(numbers_known > 0, numbers_known, np.nan))[groups[counts.rows :]]
    return dataclasses.replace(
        counts,
        starts=starts,
        counts=np.where(after == 0, np.repeat(numbers, runs), 0.0),
        interval=length,
        clock=clock,
        services=services,
    )


def with_every_service(counts: Counts) -> Counts:
    """The mean of the other rows' service times stands in for any that is missing."""
    known = np.zeros(counts.rows, bool) if counts.services is None else counts.services > 0
    if counts.services is None or not known.any():
        raise ValueError("The mean service time is not known. Give --service-time, or name a column with --service.")
    usual = np.average(counts.services[known], weights=counts.counts[known] + 1e-9)
    return dataclasses.replace(counts, services=np.where(known, counts.services, usual))


def require_few_periods(count: float) -> None:
    if count > MOST_PERIODS:
        raise ValueError(
            f"That makes {count:,.0f} periods, and the most is {MOST_PERIODS:,}. Give a longer --period, or a window "
            "with --from and --until."
        )


def demand_from(counts: Counts, period: float | None, scenarios: np.ndarray | None = None) -> Demand:
    """`counts` has an interval and service times. `scenarios` has other counts for its rows, one row a scenario."""
    assert counts.interval is not None and counts.services is not None
    ratio = (period or counts.interval) / counts.interval
    if abs(max(ratio, 1 / ratio) - round(max(ratio, 1 / ratio))) > 1e-6:
        raise ValueError(
            f"--period must be a multiple of the file's interval, {counts.interval:g} s, or divide it, but got "
            f"{period:g}."
        )
    parts, width = max(1, round(1 / ratio)), max(1, round(ratio))
    require_few_periods(counts.rows * parts / width)
    length, rows = counts.interval / parts, np.repeat(np.arange(counts.rows), parts)
    within = np.tile(np.arange(parts) * length, counts.rows)
    opens = np.append(True, np.diff(counts.starts[rows] + within) > 1.5 * length)
    opened = np.maximum.accumulate(np.where(opens, np.arange(len(rows)), 0))
    firsts = np.flatnonzero((np.arange(len(rows)) - opened) % width == 0)
    sizes = np.diff(firsts, append=len(rows))[:, None]
    columns = np.arange(sizes.max())
    pieces = rows[firsts[:, None] + np.minimum(columns, sizes - 1)]
    shares = np.where(columns < sizes - 1, 1.0, 1 / (len(columns) - sizes + 1))

    weights = (counts.counts[pieces] + 1e-9) * shares
    given = None if counts.given is None else counts.given[pieces]
    demand = Demand(
        (counts.counts[None] if scenarios is None else scenarios)[:, pieces] * shares / parts,
        length * shares,
        np.average(counts.services[pieces], axis=1, weights=weights),
        counts.clock[rows[firsts]] + within[firsts],
        opens[firsts],
        None if given is None else given[:, 0],
        counts.has_clock,
        counts.date,
    )
    if given is not None and (changes := np.ptp(given, axis=1) > 0).any():
        raise ValueError(
            f"The staff in column {counts.columns['given']!r} change within the period of {duration(length * width)} "
            f"that starts at {demand.label(int(np.argmax(changes)))}. Leave out --period, or give a shorter one."
        )
    return demand
