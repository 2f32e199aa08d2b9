"""Inferring the type of a column from a sample of its cells."""

import re
from collections.abc import Callable

import pandas as pd

from .._formats.table import is_value
from .dates import MONTH, read_date

# The kinds of column that hold points in time, those that may hold them, and those that may hold durations.
TIMESTAMPS = ("datetime", "epoch", "clock")
TIMES = (*TIMESTAMPS, "number")
DURATIONS = ("number", "clock")

_DATE = rf"\d{{1,4}}[-/.]\d\d?[-/.]\d{{1,4}}|\d(?:[-/ ]|\. ?)?{MONTH}[-/ ,]*\d\d|{MONTH} +\d\d?\b|\d{{4}}[年년]"
_CLOCK = r"\d:\d\d|\dT\d{4}"
# Compact dates, and those without a year, are known only by the time that follows them.
_WITH_SHORT_DATE = r"^(\d{6}|\d{8}|\d\d?[-/.]\d\d?\.?)[T _]+\d\d?:\d\d|^\d{8}[ _-]\d{4}(\d\d)?$"
# These resemble dates: a number with thousands separators, and an IP address.
_NO_DATE = r"^\d{1,3}(\.\d{3})+(,\d+)?$|^\d{1,3}(\.\d{1,3}){3}(:\d+)?$"


def kind(cells: pd.Series) -> str:
    """The type of most of the cells: "datetime", "date", "clock" (a time of day), "epoch", "number" or "text"."""
    cells = cells[cells != ""]

    def mostly(test: Callable[[str], bool]) -> bool:
        return len(cells) > 0 and cells.map(test).mean() > 0.6

    def has(pattern: str) -> bool:
        return mostly(lambda cell: len(cell) < 64 and re.search(pattern, cell) is not None)

    if has(rf"({_DATE})(?!\.\d)|\d{{8}}T") and not has(_NO_DATE):
        return "datetime" if has(_CLOCK) else "date"
    if has(_WITH_SHORT_DATE):
        return "datetime"
    if has(_CLOCK) and mostly(is_value):
        return "clock"
    if has(r"^[1-3]\d{9}(\d{3}){0,3}([.,]\d*)?$"):
        return "epoch"
    return "number" if mostly(is_value) else "text"


def could_be_dates(cells: pd.Series, is_named_so: bool) -> bool:
    """Whether the cells can be read as dates. Unless the column is named as a date, they must be YYYYMMDD and recur."""
    cells = cells[cells != ""]
    if not is_named_so and not (cells.str.fullmatch(r"(19|20)\d{6}").all() and cells.duplicated().any()):
        return False
    if cells.str.fullmatch(r"\d+[.,]\d+").any() or not cells.str.contains(r"\d").any():
        return False
    distinct = cells.unique()
    return any(
        sum(read_date(text, order) is not None for text in distinct) >= 0.9 * len(distinct)
        for order in ("ymd", "dmy", "mdy")
    )


def as_compact_clocks(cells: pd.Series) -> pd.Series | None:
    """The cells with their leading zeros restored, if they are all HHMM or all HHMMSS; otherwise None."""
    width = 4 if cells.str.len().max() <= 4 else 6
    padded = cells.where(cells == "", cells.str.zfill(width))
    are_clocks = padded[padded != ""].str.fullmatch(r"([01]\d|2[0-3])([0-5]\d){1,2}")
    if are_clocks.mean() > 0.99 and cells[cells != ""].str.len().median() >= width - 1 and padded.max() > "03":
        return padded
    return None


def are_bare_times(cells: pd.Series) -> bool:
    """Whether every time is on the first day of a spreadsheet's calendar, which is how it stores a time of day."""
    return bool((cells != "").any() and cells.str.match(r"$|(1899-12-3[01]|1900-01-01)[ T]\d").all())


def are_midnights(cells: pd.Series) -> bool:
    """Whether every time is midnight, which is how a workbook or a DataFrame stores a plain date."""
    return bool(cells.str.contains(r"^$|[T ]0?0:00(?::00(?:\.0+)?)?Z?$|12:00(?::00)? AM$").all())
