"""Reading the dates of holidays, and putting counts whose dates have no year on the user's calendar."""

import dataclasses
import datetime
import os
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from ..logs._cells.dates import read_date
from ..logs._formats.sources import open_table
from ..logs.counts import Counts
from .demand import DAY
from .repetition import WEEKEND

_HEADINGS = ["date", "dates", "day", "holiday", "holidays"]  # from the likeliest
# `read_date` puts a date that has no year in a year before this one.
_FIRST_YEAR = 1700
# A comma before a bare year, as in "May 26, 2025", is inside a date.
_BETWEEN_DATES = r"[;\n]|,(?!\s*\d{4}\s*(?:[,;\n]|$))|(?<=\d-\d\d)\s+(?=\d{4}-)"
_TIME_OF_DAY = r"[T ]\d\d?:\d\d.*"
# A holiday up to this many days after the last row may affect the day that is staffed.
_DAYS_AHEAD = 7
# A day is quiet below this share of its weekday's median, and a weekend below this share of the mean day.
_QUIET = 0.75
_FORMS = "Write dates as 2030-12-25, divided by commas."


def with_calendar(counts: Counts, day: Any, holidays: Any) -> tuple[Counts, list[datetime.date]]:
    """The counts and the dates of the `holidays`. Counts with no year take that of `day`, or else of the holidays."""
    dates = read_holidays(holidays, counts._formats)
    if counts.date is None or counts._has_year:
        return counts, dates
    span = datetime.timedelta(days=int(np.round(counts.clock[-1], 1) // DAY))
    typed = [date_to_staff(day, counts.date + span)] if day is not None else [d for d in dates if _has_year(d)]
    ends = _in_years(counts.date + span, {date.year + step for date in typed for step in (-1, 0, 1)})
    if not ends:
        return counts, dates
    if day is None:
        first = _first_day(counts, sorted(end - span for end in ends), typed)
    else:
        first = min(ends, key=lambda end: (not end - span <= typed[0] <= end, abs(typed[0] - end))) - span
    return dataclasses.replace(counts, date=first, _has_year=True), dates


def _first_day(counts: Counts, firsts: list[datetime.date], holidays: list[datetime.date]) -> datetime.date:
    """Which of `firsts` the counts start on, judging by their quiet days: the holidays first, and then the weekends."""
    totals = np.bincount((np.round(counts.clock, 1) // DAY).astype(int), counts.counts)
    usual = np.array([np.median(totals[weekday::7]) for weekday in range(min(len(totals), 7))])
    quiet = set(np.flatnonzero(totals < _QUIET * np.resize(usual, len(totals))).tolist())
    reach, years = len(totals) + _DAYS_AHEAD, {date.year for date in holidays}
    listed = {first: {day for date in holidays if 0 <= (day := (date - first).days) < reach} for first in firsts}

    def preferring(chosen: Iterable[datetime.date]) -> list[datetime.date]:
        return list(chosen) or firsts

    firsts = preferring(f for f in firsts if years & set(range(f.year, (f + datetime.timedelta(reach)).year + 1)))
    firsts = preferring(first for first in firsts if len(listed[first]) == len(set(holidays)))
    most = max(len(listed[first] & quiet) for first in firsts)
    firsts = [first for first in firsts if len(listed[first] & quiet) == most]
    if len(usual) == 7:
        weekends = {first: max(usual[(day - first.weekday()) % 7] for day in WEEKEND) for first in firsts}
        firsts = preferring(first for first in firsts if weekends[first] < _QUIET * usual.mean())
    if any(listed[first] != listed[firsts[0]] for first in firsts):
        raise ValueError(
            f"The counts' dates have no year, and could start in {' or '.join(str(first.year) for first in firsts)}, "
            "which have different `holidays`. Give the `day` to staff, with its year."
        )
    return firsts[-1]


def date_to_staff(wanted: Any, example: datetime.date) -> datetime.date:
    try:
        return datetime.date.fromisoformat(str(wanted).strip()[:10])
    except ValueError:
        raise ValueError(f"`day` must be a date such as {example}, but got {wanted!r}.") from None


def day_numbers(dates: Iterable[datetime.date], first: datetime.date, days: int) -> set[int]:
    """The days from `first` to each date. One with no year comes in each year of these `days`, and in the next."""
    years = range(first.year, (first + datetime.timedelta(days=days)).year + 2)
    return {(each - first).days for date in dates for each in ([date] if _has_year(date) else _in_years(date, years))}


def _has_year(date: datetime.date) -> bool:
    return date.year >= _FIRST_YEAR


def _in_years(date: datetime.date, years: Iterable[int]) -> list[datetime.date]:
    """The same day and month in each of these years that has them."""
    found = []
    for year in years:
        try:
            found.append(date.replace(year=year))
        except ValueError:  # 29 February
            continue
    return found


def read_holidays(source: Any, options: dict[str, Any]) -> list[datetime.date]:
    """The dates in a list, a text or a file, read with the counts' format `options`."""
    if source is None:
        return []
    if isinstance(source, str) and source != "-" and not os.path.isfile(source):
        texts = [text.strip() for text in re.split(_BETWEEN_DATES, source) if text.strip()]
        if len(texts) == 1 and not _is_date(texts[0]):
            raise ValueError(f"`holidays`: {source!r} is neither a date nor a file that exists. {_FORMS}")
    elif isinstance(source, str | os.PathLike | pd.DataFrame) or hasattr(source, "read"):
        texts = _cells(source, options.get("encoding"))
    elif isinstance(source, datetime.date | np.datetime64):
        texts = [str(source)]
    elif isinstance(source, Iterable) and not isinstance(source, bytes):
        items = list(source)
        if all(type(item) is datetime.date for item in items):
            return items
        texts = [str(item).strip() for item in items]
    else:
        raise ValueError(f"`holidays` must be a date, a list of dates or a file of them, but got {source!r}.")
    return _dates(texts, options.get("date_order"))


def _read(text: str, order: str) -> datetime.date | None:
    text = re.sub(_TIME_OF_DAY, "", text)
    numbers = re.findall(r"\d+", text)
    # A file's name, a range of dates and a weekday alone would all be read as some date.
    if not 1 <= len(numbers) <= 3 or re.search(r"(?i)\.(csv|tsv|txt|xlsx|json)$", text):
        return None
    found = read_date(text, order)
    return found.date() if found else None


def _is_date(text: str) -> bool:
    return any(_read(text, order) for order in ("dmy", "mdy"))


def _dates(texts: list[str], order: str | None) -> list[datetime.date]:
    """The dates, if there is just one way to read them all."""
    are_dotted = all(re.match(r"\d\d?\.\s?\d", text) for text in texts)
    orders = [order] if order else ["dmy"] if are_dotted else ["dmy", "mdy"]
    readings = [[_read(text, each) for text in texts] for each in orders]
    complete = [[date for date in dates if date] for dates in readings if all(dates)]
    if not complete:
        bad = texts[min(readings, key=lambda dates: dates.count(None)).index(None)]
        raise ValueError(f"`holidays`: {bad!r} is not a date. {_FORMS}")
    for text, one, other in zip(texts, complete[0], complete[-1], strict=True):
        if one != other:
            raise ValueError(
                f"`holidays`: it is not clear whether {text!r} gives the day or the month first. Write it as "
                f"{one if _has_year(one) else f'{one:%d %b}'}, or give `date_order`."
            )
    return complete[0]


def _cells(source: Any, encoding: str | None) -> list[str]:
    """The text of a file's column of dates, or of its single row of them."""
    try:
        table = open_table(source, _HEADINGS, encoding, None)
    except ValueError as error:
        raise ValueError(f"`holidays`: {str(error).replace('The log', 'the file')}") from None
    cells = table.load(list(range(len(table.names))))
    for reason, lines in table.skipped.items():
        if lines:
            raise ValueError(f"`holidays`: line {lines[0]} cannot be used: {reason}.")
    has_header = not all(name == str(i + 1) for i, name in enumerate(table.names))

    def texts_of(name: str, below: Iterable[str]) -> list[str]:
        """In a file with no header, a first date that is written in words may have been taken for one."""
        texts = [name, *below] if has_header and _is_date(name) else below
        return [text for text in texts if text and not text.startswith("#")]

    columns = {name: texts_of(name, cells[i]) for i, name in enumerate(table.names)}
    columns = {name: texts for name, texts in columns.items() if texts and 2 * sum(map(_is_date, texts)) >= len(texts)}
    if named := [name for heading in _HEADINGS for name in columns if name.lower() == heading]:
        return columns[named[0]]
    # The spaces or the comma in a date such as "May 26, 2025" divide it into columns.
    rows = texts_of(" ".join(table.names), [" ".join(row) for row in cells.to_numpy()])
    if rows and all(map(_is_date, rows)):
        return rows
    if len(columns) == 1 or (columns and not has_header and len(cells) == 1):
        return [text for texts in columns.values() for text in texts]
    raise ValueError(f"`holidays`: the file must have one column of dates, such as 2030-12-25, but has {len(columns)}.")
