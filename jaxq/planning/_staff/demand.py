"""Counts cut into the periods at which staff may change."""

import dataclasses
import datetime
import functools
import math
from collections.abc import Iterable

import numpy as np

from .._output.formatting import duration, first_few
from .._replay.staff_on_duty import USUAL_PERIOD
from ..logs.counts import Counts

DAY = 86400.0
_MAX_PERIODS = 100_000
# In a log of customers, a stretch with no arrivals is a closure if it lasts this many seconds, and if this many
# customers would have arrived in it at the usual rate.
_CLOSURE_SECONDS, _CLOSURE_ARRIVALS = 7200, 12
# A mean number of customers below this is treated as 0.
_NOBODY = 1e-9


@dataclasses.dataclass(frozen=True, eq=False)
class Demand:
    """The arrivals and service times of each period. Times are in seconds.

    A period keeps the finer intervals of the counts. So that the arrays are rectangular, a short period has its last
    interval split until it has as many as the others.
    """

    counts: np.ndarray  # by scenario, period and interval
    intervals: np.ndarray  # the intervals' lengths, by period and interval
    services: np.ndarray  # mean service times
    clock: np.ndarray  # when each period starts
    opens: np.ndarray  # whether each period starts empty, as the first one and those after a closure do
    given: np.ndarray | None  # the user's own servers
    has_clock: bool  # false if the times are plain numbers
    date: datetime.date | None
    elapsed: np.ndarray | None = None  # when each period starts, on a clock that summer time does not change
    has_year: bool = True  # false if the weekday of `date` is arbitrary
    later_days: tuple[int, ...] = ()  # for a day that was forecast, the days from it to each later one that is open

    def __len__(self) -> int:
        return len(self.clock)

    @functools.cached_property
    def lengths(self) -> np.ndarray:
        return self.intervals.sum(axis=1)

    @functools.cached_property
    def arrivals(self) -> np.ndarray:
        """The arrivals in each period, averaged over the scenarios."""
        return self.counts.sum(axis=2).mean(axis=0)

    @functools.cached_property
    def in_service(self) -> tuple[np.ndarray, np.ndarray]:
        """Each period's mean number in service with unlimited servers (M(t)/M/inf), and their mean service rate.

        Customers left from earlier periods keep those periods' service times, but the model has one service rate at a
        time. It therefore uses the mean rate of all who are in service. `left` maps each mean service time to the mean
        number of such customers at the end of a period.
        """
        loads, rates, left = np.zeros(len(self)), 1 / self.services, dict[float, float]()
        for i, (arrivals, length, own) in enumerate(zip(self.arrivals, self.lengths, self.services, strict=True)):
            left = {own: 0.0} | ({} if self.opens[i] else {mean: n for mean, n in left.items() if n > _NOBODY})
            means, present = np.transpose(list(left.items()))
            steady = np.where(means == own, arrivals / length * own, 0.0)
            averages = steady - (present - steady) * np.expm1(-length / means) * means / length
            left = dict(zip(means, steady + (present - steady) * np.exp(-length / means), strict=True))
            loads[i] = averages.sum()
            if loads[i] > _NOBODY:
                rates[i] = averages @ (1 / means) / loads[i]
        return loads, rates

    @functools.cached_property
    def spans(self) -> np.ndarray:
        """For each period, the first and the last period of the unbroken opening that it belongs to."""
        firsts = np.flatnonzero(self.opens)
        return np.column_stack([firsts, np.append(firsts[1:], len(self)) - 1])[np.cumsum(self.opens) - 1]

    @functools.cached_property
    def closures(self) -> np.ndarray:
        """The time for which the service is closed just before each period."""
        gaps = np.diff(self.clock if self.elapsed is None else self.elapsed) - self.lengths[:-1]
        return np.append(0.0, np.where(self.opens[1:], gaps, 0.0))

    @property
    def extent(self) -> float:
        """The time on the clock from the start of the first period to the end of the last."""
        return float(self.clock[-1] + self.lengths[-1] - self.clock[0])

    @property
    def is_round_the_clock(self) -> bool:
        """Whether the periods make up whole days, with no closure."""
        return not self.opens[1:].any() and math.isclose(self.extent / DAY, round(self.extent / DAY), rel_tol=1e-6)

    def moment(self, clock: float) -> str | float:
        """A time as the counts give it: an ISO date and time, a time of day, or a number of seconds."""
        if not self.has_clock:
            return float(clock)
        time = datetime.datetime.combine(self.date or datetime.date.min, datetime.time())
        time += datetime.timedelta(seconds=round(clock, 2))
        if self.date:
            return time.isoformat()
        text = time.time().isoformat()
        return text if time.second or time.microsecond else text[:5]

    def label(self, period: int | np.integer) -> str:
        """When a period starts, for a message or a table."""
        moment = self.moment(self.clock[period])
        if isinstance(moment, float):
            return f"{moment:,.10g} s"
        return moment.replace("T", " ").removesuffix(":00") if self.date else moment

    def labels(self, periods: Iterable[int], most: int = 4) -> str:
        return first_few(list(map(self.label, periods)), most)


def in_intervals(counts: Counts, period: float | None, by_day: bool) -> Counts:
    """Counts with a known interval. A log of customers is counted by period, leaving out its closed hours.

    A log's periods all get the mean service time of the whole log or, with `by_day`, that of their day.
    """
    if not counts.by_customer:
        if counts.interval is None and period is None:
            raise ValueError("With one row, the length of its interval is not known. Give it with `period`.")
        return dataclasses.replace(counts, interval=counts.interval or period)
    length = period or USUAL_PERIOD
    early = counts.clock[0] % length if counts.has_clock else 0.0
    slots, first_rows, numbers = np.unique((counts.starts + early) // length, return_index=True, return_counts=True)
    empty = np.diff(slots) - 1
    closes = (empty * length >= _CLOSURE_SECONDS) & (empty * np.median(numbers) >= _CLOSURE_ARRIVALS)
    # Each period with arrivals starts a run, which includes the empty periods after it unless they are a closure.
    runs = np.append(np.where(closes, 1, empty + 1), 1).astype(int)
    _require_few_periods(runs.sum())
    after = np.arange(runs.sum()) - np.repeat(np.cumsum(runs) - runs, runs)
    starts = (np.repeat(slots, runs) + after) * length
    clock = starts - early + np.repeat((counts.clock - counts.starts)[first_rows], runs)
    services = None
    if counts.services is not None:
        days = np.append(counts.clock, clock + length / 2) // (DAY if by_day else np.inf)
        groups, known = np.unique(days, return_inverse=True)[1], counts.services > 0
        of_known = groups[: counts.rows][known]
        sums, sizes = (np.bincount(of_known, each, groups.max() + 1) for each in (counts.services[known], None))
        services = (sums / np.where(sizes > 0, sizes, np.nan))[groups[counts.rows :]]
    arrivals = np.where(after == 0, np.repeat(numbers, runs), 0.0)
    return dataclasses.replace(counts, starts=starts, counts=arrivals, interval=length, clock=clock, services=services)


def with_every_service(counts: Counts) -> Counts:
    """The counts, with each missing service time replaced by the mean of the others."""
    known = np.zeros(counts.rows, bool) if counts.services is None else counts.services > 0
    if counts.services is None or not known.any():
        problem = "The mean service time is not known. Give `service_time`, or `read_counts(service=...)`."
        if not (names := list(map(repr, counts._service_candidates))):
            raise ValueError(f"{problem}\nTry: `service_time=SECONDS`")
        raise ValueError(f"{problem} Candidates: {', '.join(names)}.\nTry: `read_counts(service={names[0]})`")
    usual = np.average(counts.services[known], weights=counts.counts[known] + 1e-9)
    return dataclasses.replace(counts, services=np.where(known, counts.services, usual))


def _require_few_periods(count: float) -> None:
    if count > _MAX_PERIODS:
        raise ValueError(
            f"That makes {count:,.0f} periods, and the limit is {_MAX_PERIODS:,}. Give a longer `period`, or select "
            "fewer rows with `read_counts(since=...)` and `read_counts(until=...)`."
        )


def demand_from(
    counts: Counts, period: float | None, scenarios: np.ndarray | None = None, later_days: tuple[int, ...] = ()
) -> Demand:
    """Group the intervals of `counts` into periods, or split them, starting again at each opening.

    `counts` must have an interval and every service time. `scenarios` replaces its numbers of arrivals, with one row
    for each scenario.
    """
    assert counts.interval is not None and counts.services is not None
    ratio = (period or counts.interval) / counts.interval
    if abs(max(ratio, 1 / ratio) - round(max(ratio, 1 / ratio))) > 1e-6:
        raise ValueError(
            f"`period` must be a multiple of the file's interval, {counts.interval:g} s, or divide it, but got "
            f"{period:g}."
        )
    # Each row is split into `parts` pieces, and `width` pieces make a period. At least one of the two is 1.
    parts, width = max(1, round(1 / ratio)), max(1, round(ratio))
    _require_few_periods(counts.rows * parts / width)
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
        counts.starts[rows[firsts]] + within[firsts],
        counts._has_year,
        later_days,
    )
    if given is not None and (changes := np.ptp(given, axis=1) > 0).any():
        raise ValueError(
            f"The staff in column {counts.columns['given']!r} change within the period of {duration(length * width)} "
            f"that starts at {demand.label(int(np.argmax(changes)))}. Leave out `period`, or give a shorter one."
        )
    return demand
