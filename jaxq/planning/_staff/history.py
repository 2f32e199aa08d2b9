"""Past counts as a table of days, from which any day can be forecast and then compared with what happened."""

import dataclasses
import datetime
import functools
import itertools
from typing import Any

import numpy as np

from ..logs.counts import Counts
from .demand import DAY, with_every_service
from .findings import HistorySummary
from .forecasting import MIN_SCENARIOS, WEEKS, Days, Forecaster
from .history_warnings import Names, about_past_days, about_the_day, about_utc
from .holidays import date_to_staff, day_numbers, read_holidays

# Times in a block of this many seconds share a forecast error.
_BLOCK = 1800
# The calendar after a day is followed for this many weeks, and then repeats.
_WEEKS_AHEAD = 4


class History:
    """Counts by day and time of day. Day 0 is the first date."""

    def __init__(self, counts: Counts, holidays: Any = None) -> None:
        if counts.date is None:
            raise ValueError(
                "`history=True` needs times with dates. If the dates are in a column of their own, name it with "
                "`read_counts(arrival_date=...)`."
            )
        assert counts.interval is not None
        if counts.interval > DAY:
            raise ValueError("`history=True` needs intervals of a day or less.")
        self.source, self.date, self._names = counts, counts.date, Names(counts)
        days, times = np.divmod(np.round(counts.clock, 1), DAY)
        self.days, rows = np.unique(days.astype(int), return_inverse=True)
        self.times, columns = np.unique(times, return_inverse=True)
        filled, services = np.full((2, len(self.days), len(self.times)), np.nan)
        if counts.by_customer:  # A log has no row for a period in which nobody arrived, but may end within a day.
            filled[:] = 0.0
            filled[-1, columns[-1] + 1 :] = np.nan
        filled[rows, columns] = counts.counts
        known = filled.copy()
        if counts._is_filled is not None:
            known[rows[counts._is_filled], columns[counts._is_filled]] = np.nan
        if counts.services is not None:
            services[rows, columns] = np.where(counts.services > 0, counts.services, np.nan)
        blocks = np.unique(self.times // max(_BLOCK, counts.interval), return_inverse=True)[1]
        self._table = Days(self.days, known, filled, services, blocks, counts.by_customer)
        self._holidays = day_numbers(read_holidays(holidays, counts._formats), self.date, int(self.days[-1]))
        self._before = functools.lru_cache(maxsize=4)(self._forecaster)

    def _forecaster(self, day: int) -> Forecaster:
        return Forecaster(self._table, day, self._holidays, set(self.source._blank_days))

    def day_for(self, wanted: str | datetime.date | None) -> int:
        """The number of the day with this date or, by default, of the next day on which the service would be open."""
        if wanted is None:
            day = next(day for day in itertools.count(int(self.days[-1]) + 1) if self._would_open(day))
        else:
            date = date_to_staff(wanted, self._names.date(self.days[-1]))
            day = (date - self.date).days
            if day <= self.days[0]:
                raise ValueError(
                    f"`day='{date}'` has no rows before it: the first is on {self._names.day(self.days[0])}."
                )
            if not self._may_open(day):
                raise ValueError(f"`day='{date}'` is a {date:%A}, and no earlier {date:%A} has any rows.")
        if self._holidays.issuperset(self.days[self.days < day].tolist()):
            raise ValueError(
                f"Every day before {self._names.day(day)} is in `holidays`, so none is left to learn from."
            )
        return day

    def _may_open(self, day: int, seen_until: int | None = None) -> bool:
        """Whether that weekday has been open lately. In the first week, any day from Monday to Friday may be.

        Only the rows before `seen_until` count, which by default is the day itself.
        """
        until = day if seen_until is None else seen_until
        earlier = self.days[self.days < until]
        may_be_workday = self._names.date(day).weekday() < 5 or not self.source._has_year
        is_unseen = earlier[0] + (day - earlier[0]) % 7 >= until
        return bool(np.any(earlier[-7 * WEEKS :] % 7 == day % 7) or (is_unseen and may_be_workday))

    def _would_open(self, day: int, seen_until: int | None = None) -> bool:
        """Whether the service would be open. On a listed holiday, it would if it was on the last one."""
        if day in self._holidays:
            end = min(self.days[-1] + 1, day if seen_until is None else seen_until)
            passed = [each for each in self._holidays if self.days[0] < each < end and self._may_open(each)]
            if not passed or not np.nansum(self._table.filled[self.days == max(passed)]):
                return False
        return self._may_open(day, seen_until)

    def later_days(self, day: int) -> tuple[int, ...]:
        """The days from `day` to each later one that would be open, for a whole number of weeks."""
        last = 7 * _WEEKS_AHEAD
        return (*(ahead for ahead in range(1, last) if self._would_open(day + ahead, day)), last)

    def warnings(self, day: int) -> list[str]:
        """What the forecast for `day` left out, and what else may make it wrong."""
        past, names = self._before(day), self._names
        between = range(self.days[-1] + 1, min(day, self.days[-1] + 8))
        skipped = [each for each in between if self._would_open(each) and each not in self._holidays]
        return [
            *about_utc(past, names),
            *about_past_days(past, names, self.times),
            *about_the_day(past, names, self._holidays, skipped),
        ]

    def forecast(self, day: int) -> tuple[Counts, np.ndarray, HistorySummary]:
        """The forecast for `day`, its scenarios, and a summary that has no backtest yet."""
        past = self._before(day)
        expected = past.expected(day)
        is_open = ~np.isnan(expected)
        times = self.times[is_open]
        if np.any(np.diff(times) < 0.99 * self.source.interval):  # type: ignore[operator]
            raise ValueError(
                f"The intervals start at different times of day on the days before {self._names.day(day)}."
            )
        counts = dataclasses.replace(
            self.source,
            starts=times - times[0],
            clock=times + day * DAY,
            counts=expected[is_open],
            services=past.services()[is_open],
            _is_filled=None,
        )
        summary = HistorySummary(
            day=self._names.date(day).isoformat(),
            past_days=int(np.sum(self.days < day)),
            weekdays=int(np.sum(past.days[past.similar(day)] % 7 == day % 7)),
            scenarios=len(past.error_rows),
            days_ahead=int(day - past.days[-1]),
            record=None,
        )
        return with_every_service(counts), past.scenarios()[:, is_open], summary

    def actual(self, forecast: Counts, day: int) -> tuple[Counts, float]:
        """The day's actual counts at the forecast's times, and its other arrivals in all.

        A count that is unknown, or was lost to an outage, is marked as filled. It is the forecast at the level of the
        rest of the day, so that the queue goes on through it.
        """
        row, columns = np.searchsorted(self.days, day), np.searchsorted(self.times, forecast.clock - day * DAY - 0.01)
        counts, services = self._before(day + 1).counts[-1, columns], self._table.services[row, columns]
        is_unknown = np.isnan(counts)
        level = np.nansum(counts) / (forecast.counts[~is_unknown].sum() or 1.0)
        assert forecast.services is not None
        found = dataclasses.replace(
            forecast,
            counts=np.where(is_unknown, level * forecast.counts, counts),
            services=np.where(np.isnan(services) | is_unknown, forecast.services, services),
            _is_filled=is_unknown,
        )
        return found, float(np.nansum(np.delete(self._table.counts[row], columns)))

    def testable_days(self, day: int, most: int) -> list[int]:
        """The last days before `day`, up to `most`, that had enough earlier days to be staffed from.

        Holidays and other very quiet days would flatter the method, and are left out. Very busy days are not.
        """
        past, found = self._before(day), list[int]()
        days = [each for each in self.days[self.days < day].tolist() if each not in past.days_off]
        for each in days[:MIN_SCENARIOS:-1]:
            if len(found) == most:
                break
            counts = self._table.counts[np.searchsorted(self.days, each)]
            if self._may_open(each) and self._before(each).is_known(counts, each):
                found.insert(0, each)
        return found
