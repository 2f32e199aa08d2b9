"""A day's forecast from the days before it, and scenarios for its error from how wrong such forecasts have been.

The forecast's error matters more than the queueing formula, so it is measured on days that each forecast had not seen.
"""

import dataclasses
import datetime
import functools
from typing import Any, NamedTuple

import numpy as np

from ..logs.counts import Counts
from .demand import DAY

# The forecast is the mean of this many such weekdays. Its level then moves this share of the way to that of the last
# days.
_WEEKS, _RECENT_DAYS, _PULL = 8, 3, 0.6
# A scenario is one past day's ratio of actual to forecast, in blocks of this many seconds.
MOST_SCENARIOS, _BLOCK = 40, 1800
# Fewer past errors than this say little about the bad days.
FEW_SCENARIOS = 10


class Forecast(NamedTuple):
    counts: Counts
    scenarios: np.ndarray  # one row a past error; the forecast itself if there are none
    errors: int
    weekdays: int  # the number of such weekdays that it rests on


class History:
    """Counts as a table of days by times of day, with NaN where there is no row. Days count from the first."""

    def __init__(self, counts: Counts) -> None:
        if counts.date is None:
            raise ValueError(
                "--history needs times with dates. If they are in a column of their own, give --arrival-date."
            )
        assert counts.interval is not None
        if counts.interval > DAY:
            raise ValueError("--history needs intervals of a day or less.")
        self.source, self.date = counts, counts.date
        days, times = np.divmod(np.round(counts.clock, 1), DAY)
        self.days, rows = np.unique(days.astype(int), return_inverse=True)
        self.times, columns = np.unique(times, return_inverse=True)
        self.table, self.services = np.full((2, len(self.days), len(self.times)), np.nan)
        if counts.by_customer:  # A log has no row for a period in which nobody came.
            self.table[:] = 0.0
        self.table[rows, columns] = counts.counts
        if counts.services is not None:
            self.services[rows, columns] = np.where(counts.services > 0, counts.services, np.nan)
        self._blocks = np.unique(self.times // max(_BLOCK, counts.interval), return_inverse=True)[1]
        self._expected = functools.cache(self._forecast)

    def date_of(self, day: int) -> datetime.date:
        return self.date + datetime.timedelta(days=int(day))

    def day_for(self, wanted: Any) -> int:
        """The day of this date or, by default, the next that would be open."""
        if wanted is None:
            return next(day for day in range(self.days[-1] + 1, self.days[-1] + 8) if self._may_open(day))
        try:
            date = datetime.date.fromisoformat(str(wanted).strip()[:10])
        except ValueError:
            raise ValueError(
                f"--day must be a date such as {self.date_of(self.days[-1])}, but got {wanted!r}."
            ) from None
        day = (date - self.date).days
        if day <= self.days[0]:
            raise ValueError(f"--day {date} has no rows before it: the file starts on {self.date_of(self.days[0])}.")
        if not self._may_open(day):
            raise ValueError(f"--day {date} is a {date:%A}, and no row before it is.")
        return day

    def _may_open(self, day: int) -> bool:
        earlier = self.days[self.days < day]
        is_new_workday = day - earlier[0] < 7 and self.date_of(day).weekday() < 5
        return bool(np.any(earlier[-7 * _WEEKS :] % 7 == day % 7)) or is_new_workday

    def _like(self, day: int) -> np.ndarray:
        """The rows of the last such weekdays or, if there are none, of the last days."""
        earlier = np.flatnonzero(self.days < day)
        opening = np.argmax(self.table[earlier] > 0, axis=1)
        if len(earlier) > 1 and opening[0] > opening[1:].max():  # The file starts part of the way through a day.
            earlier = earlier[1:]
        same = earlier[self.days[earlier] % 7 == day % 7]
        return (same if len(same) else earlier)[-_WEEKS:]

    def _usual(self, day: int) -> np.ndarray:
        """The mean count at each time at which the last of those days was open, or half of them were."""
        rows = self.table[self._like(day)]
        if self.source.by_customer:
            come = rows.any(axis=0)
            return np.where((np.cumsum(come) > 0) & (np.cumsum(come[::-1])[::-1] > 0), rows.mean(axis=0), np.nan)
        seen = np.sum(~np.isnan(rows), axis=0)
        is_open = (2 * seen >= len(rows)) | ~np.isnan(rows[-1])
        return np.where(is_open, np.nansum(rows, axis=0) / np.maximum(seen, 1), np.nan)

    def _services(self, day: int) -> np.ndarray:
        """The mean service time at each time on those days or, where none is known, that of all earlier days."""

        def mean(rows: np.ndarray, axis: int | None) -> np.ndarray:
            weights = np.where(np.isnan(self.services[rows]), 0.0, self.table[rows] + 1e-9)
            with np.errstate(invalid="ignore"):
                return np.nansum(self.services[rows] * weights, axis) / weights.sum(axis)

        own = mean(self._like(day), None if self.source.by_customer else 0)
        return np.broadcast_to(
            np.where(np.isnan(own), mean(np.flatnonzero(self.days < day), None), own), self.times.shape
        )

    def _past(self, day: int) -> np.ndarray:
        """The rows before `day` that could themselves be forecast."""
        return np.flatnonzero(self.days < day)[1:]

    def _forecast(self, day: int) -> np.ndarray:
        recent = self._past(day)[-_RECENT_DAYS:]
        pairs = np.array([[self.table[row], self._usual(self.days[row])] for row in recent]).reshape(
            -1, 2, len(self.times)
        )
        actual, usual = np.sum(np.where(np.isnan(pairs).any(axis=1, keepdims=True), 0.0, pairs), axis=(0, 2))
        return self._usual(day) * (1 + _PULL * (actual / usual - 1) if usual > 0 else 1.0)

    def _ratios(self, rows: np.ndarray) -> np.ndarray:
        """Actual over forecast, by past day and time, less the part that chance gives: the queue has that already."""
        pairs = np.array([[self.table[row], self._expected(self.days[row])] for row in rows])
        pairs = np.where(np.isnan(pairs).any(axis=1, keepdims=True), 0.0, pairs)
        actual, expected = np.moveaxis(pairs @ np.eye(self._blocks.max() + 1)[self._blocks], 1, 0)
        levels = _beyond_chance(actual.sum(axis=1), expected.sum(axis=1))[:, None]
        # Forecasts run high while demand falls. That may stop on any day, and too few staff cost more than too many.
        levels += max(0.0, 1 - levels.mean())
        scaled = expected * (actual.sum(axis=1) / np.maximum(expected.sum(axis=1), 1e-300))[:, None]
        return (levels * _beyond_chance(actual, scaled))[:, self._blocks]

    def forecast(self, day: int) -> Forecast:
        expected, rows, like = self._expected(day), self._past(day)[-MOST_SCENARIOS:], self._like(day)
        is_open = ~np.isnan(expected)
        ratios = self._ratios(rows) if len(rows) else np.ones((1, len(expected)))
        counts = self._on(day, is_open, expected[is_open], self._services(day)[is_open])
        return Forecast(counts, (ratios * expected)[:, is_open], len(rows), int(np.sum(self.days[like] % 7 == day % 7)))

    def actual(self, forecast: Counts, day: int) -> tuple[Counts, float]:
        """That day at the forecast's times, with 0 where it has no row; and the number who came at other times."""
        row, columns = np.searchsorted(self.days, day), np.searchsorted(self.times, forecast.clock - day * DAY - 0.01)
        counts, services = np.nan_to_num(self.table[row, columns]), self.services[row, columns]
        assert forecast.services is not None
        services = np.where(np.isnan(services), forecast.services, services)
        outside = float(np.nansum(np.delete(self.table[row], columns)))
        return dataclasses.replace(forecast, counts=counts, services=services), outside

    def testable_days(self, day: int, most: int) -> list[int]:
        """The last days before `day` that could have been staffed from enough errors."""
        days = self.days[self._past(day)[FEW_SCENARIOS:]].tolist()
        return [each for each in days if self._may_open(each)][-most:] if most else []

    def _on(self, day: int, is_open: np.ndarray, counts: np.ndarray, services: np.ndarray) -> Counts:
        times = self.times[is_open]
        if np.any(np.diff(times) < 0.99 * self.source.interval):  # type: ignore[operator]
            raise ValueError(f"The intervals start at different times of day on the days before {self.date_of(day)}.")
        own = {"starts": times - times[0], "clock": times + day * DAY, "counts": counts, "services": services}
        return dataclasses.replace(self.source, **own)


def _beyond_chance(actual: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Their ratios, drawn towards 1 until their spread is only what Poisson counts would not have."""
    errors = np.where(expected > 0, actual - expected, 0.0)
    kept = np.sqrt(max(0.0, 1 - expected.sum() / max(np.sum(errors**2), 1e-300)))
    return 1 + kept * errors / np.where(expected > 0, expected, 1.0)
