"""A day's forecast from the ordinary days before it, and scenarios for its error from the errors of past forecasts.

The forecast's error matters more than the choice of queueing formula, so it is measured out of sample: each past day is
compared with a forecast that was made without it.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from . import odd_days
from .odd_days import mean_of_known

# The forecast is the mean of the last `WEEKS` days with the same weekday. Its level is then moved `_PULL` of the way
# to the level of the last `_RECENT_DAYS` days.
WEEKS, _RECENT_DAYS, _PULL = 8, 3, 0.6
# A scenario is one past day's ratio of actual to forecast.
_MAX_SCENARIOS = 40
# Fewer past errors than this say little about how bad a day can be.
MIN_SCENARIOS = 10
# Only this many days with rows can affect a forecast or its errors, with room for odd ones among them.
_MAX_DAYS = 150
# A day on which less than this share of the forecast falls at times with known counts says little about its error.
_KNOWN_SHARE = 0.5
# A surge may come again, so it stays among the scenarios, but as at most this multiple of its forecast. At that level
# nearly all its arrivals already miss the goal, and a faulty count must not outweigh the other days.
_LARGEST_SURGE = 1.5
# A working day has at least this share of the arrivals of the middle one of the five busiest weekdays.
_WORKING_SHARE = 0.75
# On 16 Tuesdays after a Monday holiday, at five call centres, the calls were a median of 1.06 times a usual Monday's.
# Their range, from 1.02 to 1.42 times a usual Tuesday's, suggests this further standard deviation of the logarithm.
_AFTER_HOLIDAY, _AFTER_HOLIDAY_SPREAD = 1.06, 0.07
# More days than this without rows are a gap in the records, and no holiday.
_LONGEST_CLOSURE = 16


class Days(NamedTuple):
    """Counts as tables of days by times of day, with NaN where there is no row."""

    numbers: np.ndarray  # of the rows' days
    counts: np.ndarray  # which are also NaN where they are unknown
    filled: np.ndarray  # the counts, with the reader's estimates for the unknown ones
    services: np.ndarray
    blocks: np.ndarray  # for each time, the number of the block of times that shares an error
    by_customer: bool


class Forecaster:
    """What the days before `day` show. It judges which of them are odd with hindsight, but without `day` itself.

    `holidays` are the days that were listed as such, and `blank` those whose counts are all unknown.
    """

    def __init__(self, table: Days, day: int, holidays: set[int], blank: set[int]) -> None:
        rows = np.flatnonzero(table.numbers < day)[-_MAX_DAYS:]
        self.day, self.days, self._table = day, table.numbers[rows], table
        self.counts, self._filled, self._services = table.counts[rows], table.filled[rows], table.services[rows]
        self.is_listed = np.isin(self.days, list(holidays))
        opening = np.argmax(self._filled > 0, axis=1)
        self._starts_late = len(rows) > 1 and opening[0] > opening[1:].max()  # The file starts within a day.
        if self._starts_late:
            self.counts[0, : opening[0]] = np.nan

        self.is_outage, others = np.zeros(self.counts.shape, bool), ~self.is_listed
        if others.any():
            self.is_outage[others] = odd_days.outages(self.counts[others], self.days[others])
        self.counts[self.is_outage] = np.nan
        is_odd, self.ratios, self.change = odd_days.odd_days(np.where(others[:, None], self.counts, np.nan), self.days)
        self.is_low, self.is_high = is_odd & (self.ratios < 1), is_odd & (self.ratios > 1)
        self.is_ordinary = others & ~is_odd

        # Days after the last row are closed only if later rows show that they have passed.
        until = day if table.numbers[-1] >= day else self.days[-1]
        missing = odd_days.missing_days(self.days, np.nansum(self._filled, axis=1), until)
        self.closed = set(missing) - blank
        self.days_off = holidays | self.closed | set(self.days[self.is_low].tolist())
        self._is_working, self._first_weekday = self._week()
        self._follows_holiday = np.array([self.holiday_before(each) is not None for each in self.days])
        # That the day after a holiday is busy is no surprise.
        self.is_ordinary |= self.is_high & self._follows_holiday
        self.is_high &= ~self._follows_holiday
        self.expected = functools.cache(self._forecast)

    def _week(self) -> tuple[np.ndarray, int]:
        """Which weekdays, as day numbers modulo 7, are working days, and which is the first of them in the week."""
        totals = np.zeros(7)
        for weekday in range(7):
            rows = self._filled[self.is_ordinary & (self.days % 7 == weekday)][-WEEKS:]
            totals[weekday] = np.median(np.nansum(rows, axis=1)) if len(rows) else 0.0
        is_working = (totals > 0) & (totals >= _WORKING_SHARE * np.sort(totals)[-3])
        if is_working.any() and not is_working.all():
            totals = np.where(is_working & ~np.roll(is_working, 1), totals, 0.0)
        return is_working, int(np.argmax(totals))

    def holiday_before(self, day: int) -> int | None:
        """The holiday, closure or very quiet day that this day is the first working day after, if there is one."""
        earlier = self.days[self.days < day]
        if day in self.days_off or not self._is_working[day % 7] or not len(earlier):
            return None
        before = next(each for each in range(day - 1, day - 8, -1) if self._is_working[each % 7])
        if before in self.closed and day - earlier[-1] > _LONGEST_CLOSURE:
            return None
        # A weekday whose only rows are of holidays does not show as a working day.
        skipped = [each for each in self.days[~self.is_ordinary & ~self.is_high].tolist() if before < each < day]
        unseen = [each for each in skipped if not np.any(self.is_ordinary & (self.days % 7 == each % 7))]
        return unseen[-1] if unseen else before if before in self.days_off else None

    def similar(self, day: int, weekday: int | None = None) -> np.ndarray:
        """The rows of the last ordinary days with the same weekday or, if there are none, of the last ordinary days."""
        earlier = np.flatnonzero(self.is_ordinary & (self.days < day))
        if not len(earlier):
            return np.flatnonzero(self.days < day)[-WEEKS:]
        if self._starts_late and len(earlier) > 1:
            earlier = earlier[earlier > 0]
        same = earlier[self.days[earlier] % 7 == (day % 7 if weekday is None else weekday)]
        choices = same[~self._follows_holiday[same]], same, earlier
        return next(rows for rows in choices if len(rows))[-WEEKS:]

    def _mean(self, rows: np.ndarray, day: int) -> np.ndarray:
        """The mean of the known counts at each time on these days, with NaN where the service is taken to be closed.

        A time is open if it was on the last of those days, or on half of them. For a log of customers, the open hours
        run from the earliest arrival on those days to the latest.
        """
        means, filled = mean_of_known(self.counts[rows]), self._filled[rows]
        # A time that is unknown on them all has the reader's estimate or, after an outage, its mean on other days.
        estimates = mean_of_known(np.where(self.is_outage[rows], np.nan, filled))
        if np.isnan(means).any():
            other_days = mean_of_known(self.counts[self.is_ordinary & (self.days < day)])
            means = np.where(
                np.isnan(means), np.where(np.isnan(estimates), np.nan_to_num(other_days), estimates), means
            )
        if self._table.by_customer:
            is_open = (np.cumsum(means > 0) > 0) & (np.cumsum(means[::-1] > 0)[::-1] > 0) | ~means.any()
        else:
            is_open = (2 * np.sum(~np.isnan(filled), axis=0) >= len(rows)) | ~np.isnan(filled[-1])
        return np.where(is_open, means, np.nan)

    def usual(self, day: int) -> np.ndarray:
        """The mean of similar days. After a holiday it is that of the week's first day, if that is the busier."""
        own = self._mean(self.similar(day), day)
        if self.holiday_before(day) is None:
            return own
        first = self._mean(self.similar(day, self._first_weekday), day)
        raised = np.where(np.isnan(own) | np.isnan(first), own, first)
        return raised if np.nansum(raised) > np.nansum(own) else own

    def services(self) -> np.ndarray:
        """The mean service time at each time on similar days or, where none is known, that of all earlier days."""

        def mean(rows: np.ndarray, axis: int | None) -> np.ndarray:
            services = np.where(self.is_outage[rows], np.nan, self._services[rows])
            weights = np.where(np.isnan(services), 0.0, self._filled[rows] + 1e-9)
            with np.errstate(invalid="ignore"):
                return np.nansum(services * weights, axis) / np.nansum(weights, axis)

        own = mean(self.similar(self.day), None if self._table.by_customer else 0)
        overall = mean(np.arange(len(self.days)), None)
        return np.broadcast_to(np.where(np.isnan(own), overall, own), self._table.blocks.shape)

    def _past(self, day: int, is_wanted: np.ndarray) -> np.ndarray:
        """The wanted rows before `day` that can themselves be forecast, since an ordinary day comes before them."""
        return np.flatnonzero(is_wanted & (self.days < day) & (np.cumsum(self.is_ordinary) > self.is_ordinary))

    def _paired(self, rows: np.ndarray, predict: Callable[[int], np.ndarray]) -> np.ndarray:
        """The actual and the predicted counts, by row, kind and time. Both are 0 where either is unknown."""
        pairs = np.array([[self.counts[row], predict(int(self.days[row]))] for row in rows])
        pairs = pairs.reshape(-1, 2, self.counts.shape[1])
        return np.where(np.isnan(pairs).any(axis=1, keepdims=True), 0.0, pairs)

    def _forecast(self, day: int) -> np.ndarray:
        # The rest of a holiday's week is busy too, so the day after one is compared with its own weekday here.
        recent = self._past(day, self.is_ordinary)[-_RECENT_DAYS:]
        actual, usual = self._paired(recent, lambda each: self._mean(self.similar(each), each)).sum(axis=(0, 2))
        return self.usual(day) * (1 + _PULL * (actual / usual - 1) if usual > 0 else 1.0)

    def is_known(self, counts: np.ndarray, day: int) -> bool:
        """Whether enough of a day's `counts` are known to compare it with its forecast."""
        expected = np.nan_to_num(self.expected(day))
        return bool(expected @ ~np.isnan(counts) >= _KNOWN_SHARE * expected.sum() and not np.isnan(counts).all())

    @functools.cached_property
    def error_rows(self) -> np.ndarray:
        """The rows whose errors are the scenarios. That of a day after a holiday says little about other days."""
        rows: list[int] = []
        for row in self._past(self.day, (self.is_ordinary | self.is_high) & ~self._follows_holiday)[::-1]:
            if len(rows) < _MAX_SCENARIOS and self.is_known(self.counts[row], int(self.days[row])):
                rows.insert(0, row)
        return np.array(rows, int)

    def _errors(self, rows: np.ndarray) -> np.ndarray:
        """Actual over forecast, by past day and time, without the Poisson noise that the queueing model already has."""
        pairs, blocks = self._paired(rows, self.expected), self._table.blocks
        actual, expected = np.moveaxis(pairs @ np.eye(blocks.max() + 1)[blocks], 1, 0)
        actual = np.where(self.is_high[rows, None], np.minimum(actual, _LARGEST_SURGE * expected), actual)
        levels = _without_poisson_noise(actual.sum(axis=1), expected.sum(axis=1))[:, None]
        # Forecasts run high while demand is falling, but a past over-forecast is not assumed to continue: the fall may
        # stop on any day, and understaffing costs more than overstaffing.
        levels += max(0.0, 1 - levels.mean())
        scaled = expected * (actual.sum(axis=1) / np.maximum(expected.sum(axis=1), 1e-300))[:, None]
        return (levels * _without_poisson_noise(actual, scaled))[:, blocks]

    def scenarios(self) -> np.ndarray:
        """The day's counts under each past error. If there is none, the forecast itself is the only scenario."""
        expected = self.expected(self.day)
        ratios = self._errors(self.error_rows) if len(self.error_rows) else np.ones((1, len(expected)))
        if self.holiday_before(self.day) is not None:
            ratios = np.tile(ratios, (-(-MIN_SCENARIOS // len(ratios)), 1))
            # Normal quantiles in a fixed, shuffled order stand for a further error that is independent of the others.
            shares = (np.random.default_rng(0).permutation(len(ratios)) + 0.5) / len(ratios)
            ratios = ratios * _AFTER_HOLIDAY * np.exp(_AFTER_HOLIDAY_SPREAD * special.ndtri(shares))[:, None]
        return ratios * expected


def _without_poisson_noise(actual: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """The ratios of actual to expected, shrunk towards 1 to remove the variance that Poisson noise explains."""
    errors = np.where(expected > 0, actual - expected, 0.0)
    kept = np.sqrt(max(0.0, 1 - expected.sum() / max(np.sum(errors**2), 1e-300)))
    return 1 + kept * errors / np.where(expected > 0, expected, 1.0)
