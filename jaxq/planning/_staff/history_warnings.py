"""Telling the planner which past days a forecast left out, and what is unusual about the day to be staffed."""

import datetime
import zoneinfo
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .._output.formatting import first_few
from ..logs.counts import Counts
from .demand import DAY
from .forecasting import WEEKS, Forecaster
from .odd_days import stretches

_MOST_NAMED = 12
# A time zone for each of the usual rules of summer time.
_ZONES = ("Europe/London", "America/New_York", "Australia/Sydney")


class Names(NamedTuple):
    """Writes day numbers as dates, leaving out a year that is arbitrary."""

    counts: Counts

    def date(self, day: int) -> datetime.date:
        assert self.counts.date is not None
        return self.counts.date + datetime.timedelta(days=int(day))

    def day(self, day: int) -> str:
        date = self.date(day)
        return date.isoformat() if self.counts._has_year else f"{date.day} {date:%B}"

    def days(self, days: Iterable[int]) -> str:
        return _latest([self.day(day) for day in sorted(days)])


def _latest(names: list[str]) -> str:
    """The names from the last backwards, since the latest days matter most."""
    return first_few(names[::-1], _MOST_NAMED)


def about_past_days(past: Forecaster, names: Names, times: np.ndarray) -> list[str]:
    """Name the days and the hours that the forecast does not learn from. `times` are those of the table's columns."""

    def with_ratios(is_wanted: np.ndarray) -> str:
        rows = np.flatnonzero(is_wanted)
        return _latest([f"{names.day(past.days[row])} ({past.ratios[row]:.0%} of usual)" for row in rows])

    def clock(seconds: float) -> str:
        return f"{seconds // 3600:02.0f}:{seconds // 60 % 60:02.0f}"

    found, ends = [], times + (names.counts.interval or 0.0)
    if past.is_listed.any():
        found.append(f"These holidays were left out of the forecast: {names.days(past.days[past.is_listed])}.")
    if past.is_low.any():
        found.append(
            f"These days look like holidays or outages, and were left out of the forecast: {with_ratios(past.is_low)}."
        )
    if past.is_high.any():
        found.append(
            f"These days were far busier than usual, and were left out of the forecast: {with_ratios(past.is_high)}. "
            "The margin allows in part for such a day. If it cannot come again, list it in `holidays`."
        )
    if parts := [
        f"{names.day(past.days[row])} from {clock(times[first])} to {clock(ends[last - 1])}"
        for row in np.flatnonzero(past.is_ordinary)
        for first, last in stretches(past.is_outage[row])
    ]:
        found.append(f"These hours look like outages, and were left out of the forecast: {_latest(parts)}.")
    if past.change is not None and past.day - past.days[past.change] <= 7 * WEEKS:
        found.append(
            f"Arrivals have been far {'higher' if past.ratios[past.change] > 1 else 'lower'} since "
            f"{names.day(past.days[past.change])}. That was taken as a lasting change, which the forecast follows only "
            "in part. To use only the days since then, give `since`. If they were holidays, list them in `holidays`."
        )
    elif past.is_high[-1]:
        found.append(f"If the rise on {names.day(past.days[-1])} lasts, the forecast is far too low.")
    return found


def about_the_day(past: Forecaster, names: Names, holidays: set[int], skipped: list[int]) -> list[str]:
    """What is unusual about the day. `skipped` are the days between the last row and it that would usually be open."""
    found, day = [], names.day(past.day)
    if holidays and not any(past.days[0] <= holiday <= past.day for holiday in holidays):
        found.append(f"None of the `holidays` is between {names.day(past.days[0])} and {day}, so they have no effect.")
    if past.day in holidays:
        text = f"{day} is one of the `holidays`. Holidays differ too much to forecast, so it is staffed as a usual day."
        rows = np.flatnonzero(past.is_listed & (np.cumsum(past.is_ordinary) > 0))
        totals = np.array([[np.nansum(past.counts[row]), np.nansum(past.usual(past.days[row]))] for row in rows])
        if len(rows) and totals[:, 1].sum() > 0:
            text += f" Earlier holidays had {totals[:, 0].sum() / totals[:, 1].sum():.0%} of the usual arrivals."
        found.append(text)
    elif (holiday := past.holiday_before(past.day)) is not None:
        why = "a holiday" if holiday in holidays else "which has no rows" if holiday in past.closed else "a quiet day"
        found.append(
            f"{day} is the first working day after {names.day(holiday)}, {why}. The day after a holiday is usually "
            "busy, so it is forecast as the first day of a week, and staffed with a wider margin."
        )
    elif len(skipped) == 1:
        found.append(
            f"{names.day(skipped[0])} has no rows, and was taken to be a usual day. If it is a holiday, list it in "
            f"`holidays`, since {day} will then be busier."
        )
    return found


def about_utc(past: Forecaster, names: Names) -> list[str]:
    """Hint at `timezone` if the times are UTC, and clocks change somewhere within the weeks that are averaged."""
    if not names.counts._is_utc or (names.counts.interval or DAY) >= DAY:
        return []
    days = range(past.days[past.similar(past.day)[0]], past.day + 1)
    noons = [datetime.datetime.combine(names.date(day), datetime.time(12)) for day in days]
    if all(len({zoneinfo.ZoneInfo(zone).utcoffset(noon) for noon in noons}) == 1 for zone in _ZONES):
        return []
    return [
        "The times are in UTC, and summer time starts or ends in some countries within the weeks that the forecast "
        "averages. If it does where the customers are, the forecast is up to an hour out. Give their `timezone`, such "
        "as Europe/London."
    ]
