"""A day's forecast from the days before it, and scenarios for its error from the errors of past forecasts.

The forecast's error matters more than the choice of queueing formula, so it is measured out of sample: each past day is
compared with a forecast that was made without it.
"""

import dataclasses
import datetime
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from ..logs.counts import Counts
from .demand import DAY, with_every_service
from .findings import HistorySummary

# The forecast is the mean of the last `_WEEKS` days with the same weekday. Its level is then moved `_PULL` of the way
# to the level of the last `_RECENT_DAYS` days.
_WEEKS, _RECENT_DAYS, _PULL = 8, 3, 0.6
# A scenario is one past day's ratio of actual to forecast, in blocks of this many seconds.
_MAX_SCENARIOS, _BLOCK = 40, 1800
# Fewer past errors than this say little about how bad a day can be.
MIN_SCENARIOS = 10


class History:
    """Counts as a table of days by times of day, with NaN where there is no row. Day 0 is the first date."""

    def __init__(self, counts: Counts, holidays: Any = None) -> None:
        if counts.date is None:
            raise ValueError(
                "`history=True` needs times with dates. If the dates are in a column of their own, name it with "
                "`read_counts(arrival_date=...)`."
            )
        assert counts.interval is not None
        if counts.interval > DAY:
            raise ValueError("`history=True` needs intervals of a day or less.")
        self.source, self.date = counts, counts.date
        days, times = np.divmod(np.round(counts.clock, 1), DAY)
        self.days, rows = np.unique(days.astype(int), return_inverse=True)
        self.times, columns = np.unique(times, return_inverse=True)
        self.table, self.services = np.full((2, len(self.days), len(self.times)), np.nan)
        if counts.by_customer:  # A log has no row for a period in which nobody arrived.
            self.table[:] = 0.0
        self.table[rows, columns] = counts.counts
        if counts.services is not None:
            self.services[rows, columns] = np.where(counts.services > 0, counts.services, np.nan)
        self._blocks = np.unique(self.times // max(_BLOCK, counts.interval), return_inverse=True)[1]
        self._expected = functools.cache(self._forecast)

    def warnings(self, day: int) -> list[str]:
        return []

    def date_of(self, day: int) -> datetime.date:
        return self.date + datetime.timedelta(days=int(day))

    def day_for(self, wanted: str | datetime.date | None) -> int:
        """The number of the day with this date or, by default, of the next day on which the service would be open."""
        if wanted is None:
            return next(day for day in range(self.days[-1] + 1, self.days[-1] + 8) if self._may_open(day))
        try:
            date = datetime.date.fromisoformat(str(wanted).strip()[:10])
        except ValueError:
            example = self.date_of(self.days[-1])
            raise ValueError(f"`day` must be a date such as {example}, but got {wanted!r}.") from None
        day = (date - self.date).days
        if day <= self.days[0]:
            raise ValueError(f"`day='{date}'` has no rows before it: the first is on {self.date_of(self.days[0])}.")
        if not self._may_open(day):
            raise ValueError(f"`day='{date}'` is a {date:%A}, and no earlier {date:%A} has any rows.")
        return day

    def _may_open(self, day: int) -> bool:
        """Whether that weekday has been open lately. In the first week, any day from Monday to Friday may be."""
        earlier = self.days[self.days < day]
        is_new_workday = day - earlier[0] < 7 and self.date_of(day).weekday() < 5
        return bool(np.any(earlier[-7 * _WEEKS :] % 7 == day % 7)) or is_new_workday

    def _similar_days(self, day: int) -> np.ndarray:
        """The table's rows for the last days with the same weekday or, if there are none, for the last days."""
        earlier = np.flatnonzero(self.days < day)
        opening = np.argmax(self.table[earlier] > 0, axis=1)
        if len(earlier) > 1 and opening[0] > opening[1:].max():  # The file starts part of the way through a day.
            earlier = earlier[1:]
        same = earlier[self.days[earlier] % 7 == day % 7]
        return (same if len(same) else earlier)[-_WEEKS:]

    def _usual(self, day: int) -> np.ndarray:
        """The mean count at each time on similar days, with NaN where the service is taken to be closed.

        A time is open if it was on the last of those days, or on half of them. For a log of customers, the open hours
        run from the earliest arrival on those days to the latest.
        """
        rows = self.table[self._similar_days(day)]
        if self.source.by_customer:
            has_arrivals = rows.any(axis=0)
            return np.where(
                (np.cumsum(has_arrivals) > 0) & (np.cumsum(has_arrivals[::-1])[::-1] > 0), rows.mean(axis=0), np.nan
            )
        seen = np.sum(~np.isnan(rows), axis=0)
        is_open = (2 * seen >= len(rows)) | ~np.isnan(rows[-1])
        return np.where(is_open, np.nansum(rows, axis=0) / np.maximum(seen, 1), np.nan)

    def _services(self, day: int) -> np.ndarray:
        """The mean service time at each time on similar days or, where none is known, that of all earlier days."""

        def mean(rows: np.ndarray, axis: int | None) -> np.ndarray:
            weights = np.where(np.isnan(self.services[rows]), 0.0, self.table[rows] + 1e-9)
            with np.errstate(invalid="ignore"):
                return np.nansum(self.services[rows] * weights, axis) / weights.sum(axis)

        own = mean(self._similar_days(day), None if self.source.by_customer else 0)
        overall = mean(np.flatnonzero(self.days < day), None)
        return np.broadcast_to(np.where(np.isnan(own), overall, own), self.times.shape)

    def _past(self, day: int) -> np.ndarray:
        """The table's rows before `day` that can themselves be forecast, which is all but the first."""
        return np.flatnonzero(self.days < day)[1:]

    def _paired(self, rows: np.ndarray, predict: Callable[[int], np.ndarray]) -> np.ndarray:
        """The actual and the predicted counts, by row, kind and time. Both are 0 where either is unknown."""
        pairs = np.array([[self.table[row], predict(self.days[row])] for row in rows]).reshape(-1, 2, len(self.times))
        return np.where(np.isnan(pairs).any(axis=1, keepdims=True), 0.0, pairs)

    def _forecast(self, day: int) -> np.ndarray:
        actual, usual = self._paired(self._past(day)[-_RECENT_DAYS:], self._usual).sum(axis=(0, 2))
        return self._usual(day) * (1 + _PULL * (actual / usual - 1) if usual > 0 else 1.0)

    def _ratios(self, rows: np.ndarray) -> np.ndarray:
        """Actual over forecast, by past day and time, without the Poisson noise that the queueing model already has."""
        pairs = self._paired(rows, self._expected)
        actual, expected = np.moveaxis(pairs @ np.eye(self._blocks.max() + 1)[self._blocks], 1, 0)
        levels = _without_poisson_noise(actual.sum(axis=1), expected.sum(axis=1))[:, None]
        # Forecasts run high while demand is falling, but a past over-forecast is not assumed to continue: the fall may
        # stop on any day, and understaffing costs more than overstaffing.
        levels += max(0.0, 1 - levels.mean())
        scaled = expected * (actual.sum(axis=1) / np.maximum(expected.sum(axis=1), 1e-300))[:, None]
        return (levels * _without_poisson_noise(actual, scaled))[:, self._blocks]

    def forecast(self, day: int) -> tuple[Counts, np.ndarray, HistorySummary]:
        """The forecast for `day`, its scenarios, and a summary that has no backtest yet.

        The scenarios have one row for each past error. If there is none, the forecast itself is the only scenario.
        """
        expected, rows, earlier = self._expected(day), self._past(day)[-_MAX_SCENARIOS:], self.days[self.days < day]
        is_open = ~np.isnan(expected)
        ratios = self._ratios(rows) if len(rows) else np.ones((1, len(expected)))
        times, services = self.times[is_open], self._services(day)[is_open]
        if np.any(np.diff(times) < 0.99 * self.source.interval):  # type: ignore[operator]
            raise ValueError(f"The intervals start at different times of day on the days before {self.date_of(day)}.")
        counts = dataclasses.replace(
            self.source, starts=times - times[0], clock=times + day * DAY, counts=expected[is_open], services=services
        )
        summary = HistorySummary(
            day=self.date_of(day).isoformat(),
            past_days=len(earlier),
            weekdays=int(np.sum(self.days[self._similar_days(day)] % 7 == day % 7)),
            scenarios=len(rows),
            days_ahead=int(day - earlier[-1]),
            record=None,
        )
        return with_every_service(counts), (ratios * expected)[:, is_open], summary

    def actual(self, forecast: Counts, day: int) -> tuple[Counts, float]:
        """The day's actual counts at the forecast's times, with 0 for a missing row; and its other arrivals in all."""
        row, columns = np.searchsorted(self.days, day), np.searchsorted(self.times, forecast.clock - day * DAY - 0.01)
        counts, services = np.nan_to_num(self.table[row, columns]), self.services[row, columns]
        assert forecast.services is not None
        services = np.where(np.isnan(services), forecast.services, services)
        outside = float(np.nansum(np.delete(self.table[row], columns)))
        return dataclasses.replace(forecast, counts=counts, services=services), outside

    def testable_days(self, day: int, most: int) -> list[int]:
        """The last days before `day`, up to `most`, that had enough past errors of their own to be staffed from."""
        days = self.days[self._past(day)[MIN_SCENARIOS:]].tolist()
        return [each for each in days if self._may_open(each)][-most:] if most else []


def _without_poisson_noise(actual: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """The ratios of actual to expected, shrunk towards 1 to remove the variance that Poisson noise explains."""
    errors = np.where(expected > 0, actual - expected, 0.0)
    kept = np.sqrt(max(0.0, 1 - expected.sum() / max(np.sum(errors**2), 1e-300)))
    return 1 + kept * errors / np.where(expected > 0, expected, 1.0)
