"""Dates that are split over columns of months, days and years, and times that are split into hours and minutes."""

import dataclasses
import re
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from .._cells.dates import MONTH
from .._cells.kinds import are_bare_times, kind
from .._formats.table import Table
from .._names import best_named

_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_WHOLE = r"(\d+)(?:\.0+|st|nd|rd|th)?"
_RANGES = {"year": (0, 2261), "month": (1, 12), "day": (1, 31), "hour": (0, 24), "minute": (0, 59)}
# A column is a part of a date if this share of its cells fit. The rest may be totals or remarks.
_MOST = 0.8


def with_joined_parts(table: Table, named: set[int]) -> Table:
    """The table, with one more column for a date that is in parts, and one for a time of day that is.

    Columns that are `named` for another role are not joined.
    """
    parts = {part: position for part in _RANGES if (position := _position(table, part, named)) is not None}
    if not ({"month", "day"} <= parts.keys() or {"hour", "minute"} <= parts.keys()):
        return table
    others = {i: name for i, name in enumerate(table.names) if i not in parts.values()}
    others = {i: name for i, name in others.items() if i not in best_named("other_date", others)}
    kinds = {"clock" if are_bare_times(table.sample[i]) else kind(table.sample[i]) for i in others}
    if {"month", "day"} <= parts.keys() and not kinds & {"date", "datetime"} and not _are_weekdays(table, parts):
        table = _with_column(table, [parts[part] for part in ("month", "day", "year") if part in parts], _dates)
    if {"hour", "minute"} <= parts.keys() and not kinds & {"clock", "datetime"}:
        seconds = _position(table, "second", named)
        table = _with_column(table, [parts["hour"], parts["minute"], *([] if seconds is None else [seconds])], _clocks)
    return table


def filled_down(cells: pd.Series, within: np.ndarray) -> pd.Series:
    """Fill blank cells from the others of their run, as a pivot table leaves them. A run ends where `within` falls."""
    if not (cells == "").any():
        return cells
    runs = (pd.Series(within).ffill().diff() < 0).cumsum().to_numpy()
    codes, distinct = pd.factorize(cells.to_numpy())
    same = pd.Series(codes, dtype=float).mask(cells.to_numpy() == "").groupby(runs)
    before, after = same.ffill(), same.bfill()
    # In a run with two values, a blank cell that follows others belongs to the one above, as in a merged cell.
    found = before.fillna(after).fillna(pd.Series(codes)).to_numpy(int)
    return pd.Series(distinct[found], cells.index, dtype=object)


def _position(table: Table, part: str, named: set[int]) -> int | None:
    """The only column that is named as this part and has its values."""
    low, high = _RANGES.get(part, (0, 60))
    found = []
    for position in set(best_named(f"{part}_part", dict(enumerate(table.names)))) - named:
        cells = table.sample[position][table.sample[position] != ""]
        values = _months(cells)[0] if part == "month" else _wholes(cells)
        if len(cells) and values.between(low, high).mean() >= _MOST:
            found.append(position)
    return found[0] if len(found) == 1 else None


def _are_weekdays(table: Table, parts: dict[str, int]) -> bool:
    """Whether the days may be numbered from 1 to 7 in the week, since several months have no later day."""
    if _wholes(table.sample[parts["day"]]).max() > 7:
        return False
    cells = table.load([parts["month"], parts["day"]])
    days = _wholes(cells[parts["day"]])
    return bool(days.max() <= 7 and days.nunique() > 1 and _months(cells[parts["month"]])[0].nunique() > 1)


def _with_column(table: Table, parts: list[int], join: Callable[..., pd.Series]) -> Table:
    new = len(table.names)

    def load(positions: Sequence[int]) -> pd.DataFrame:
        if new not in positions:
            return table.load(positions)
        cells = table.load(sorted({*positions, *parts} - {new}))
        cells[new] = join(*(cells[i] for i in parts))
        return cells[list(positions)]

    sample = table.sample.copy()
    sample[new] = join(*(sample[i] for i in parts))
    name = " + ".join(table.names[i] for i in parts)
    return dataclasses.replace(
        table, names=[*table.names, name], sample=sample, load=load, parts=table.parts | {new: parts}
    )


def _wholes(cells: pd.Series) -> pd.Series:
    found = {text: re.fullmatch(_WHOLE, text) for text in cells.unique()}
    return cells.map({text: float(match[1]) if match else np.nan for text, match in found.items()}).astype(float)


def _months(cells: pd.Series) -> tuple[pd.Series, pd.Series]:
    """Each cell's month, and its year if it has one, as 2025-04 and Apr-25 do."""

    def read(text: str) -> tuple[float, float]:
        if found := re.fullmatch(rf"(?:\d\d?\W+)?({MONTH})\W*(\d{{4}}|\d\d)?", text):
            return _MONTHS.index(found[1][:3].lower()) + 1, float(found[2] or "nan")
        if found := re.fullmatch(r"(\d{4})[-/]?(\d\d?)(-01( 00:00:00)?)?", text):
            return int(found[2]), int(found[1])
        return float(found[1]) if (found := re.fullmatch(_WHOLE, text)) else np.nan, np.nan

    both = {text: read(text) for text in cells.unique()}
    months, years = (cells.map({text: pair[i] for text, pair in both.items()}).astype(float) for i in (0, 1))
    return months, years


def _dates(month_cells: pd.Series, day_cells: pd.Series, year_cells: pd.Series | None = None) -> pd.Series:
    days = _wholes(day_cells)
    months, years = _months(filled_down(month_cells, days.to_numpy()))
    if year_cells is not None:
        years = _wholes(filled_down(year_cells, months.to_numpy()))

    def written(year: float, month: float, day: float, text: str) -> str:
        if np.isnan(day) or not 1 <= month <= 12:
            return text and "unreadable"
        if np.isnan(year):
            return f"{_MONTHS[int(month) - 1].title()} {day:.0f}"
        return f"{year + 2000 * (year < 100):.0f}-{month:02.0f}-{day:02.0f}"

    return pd.Series(list(map(written, years, months, days, day_cells)), day_cells.index, dtype=object)


def _clocks(*columns: pd.Series) -> pd.Series:
    def written(*numbers: float) -> str:
        return "" if any(map(np.isnan, numbers)) else ":".join(f"{number:02.0f}" for number in numbers)

    return pd.Series(list(map(written, *map(_wholes, columns))), columns[0].index, dtype=object)
