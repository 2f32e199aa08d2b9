"""Numbers and durations, however they are written. What cannot be read becomes NaN."""

import contextlib
import re
import unicodedata
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._formats.table import Table
from .._names import SECONDS
from .._unclear import unclear

_GROUPED = r"[-+]?[1-9]\d{0,2}(?:%s\d{3})+"
_PART = r"(\d+(?:[.,]\d+)?)\s*([a-zμ]+)\.?[\s,]*"
# Two numbers are about as large as each other if they are within this factor.
_SIMILAR = 10
# What people and spreadsheets write for a value that is not known, and for an interval that was closed.
UNKNOWN = re.compile(r"(?i)[-\u2013\u2014?.]*|#?n[/.]?a\.?|nan|null|none|missing|unknown|no data|#[a-z/0]+[!?]")
CLOSED = re.compile(r"(?i)closed?|holiday")
_GIVE_DECIMAL = 'Give `decimal="."` or `decimal=","` to say which is the decimal mark.'


class Notation(NamedTuple):
    """How a table writes its numbers. `decimal` is None if it must be inferred, and `warn` is told of any doubt."""

    table: Table
    decimal: str | None
    warn: Callable[[str], None]


def example(cells: pd.Series) -> str:
    """The first cell with its line number, and its file if there are several, for use in a message."""
    place = cells.index[0]
    line = f"{place[1]} of {place[0]!r}" if isinstance(place, tuple) else place
    return f"{cells.iloc[0][:60]!r} on line {line}"


def parse_numbers(cells: pd.Series, name: str, notation: Notation) -> pd.Series:
    """Floats, or integers if every cell is one, so that nanoseconds keep their digits."""
    if isinstance(cells.index, pd.MultiIndex) and not (notation.decimal or notation.table.delimiter):
        # Each file may have its own mark.
        files = cells.index.get_level_values(0)
        parts = [_parse_one_way(cells[files == file], name, notation).to_numpy() for file in files.unique()]
        order = np.argsort(np.argsort(pd.factorize(files)[0], kind="stable"))
        return pd.Series(np.concatenate(parts)[order], cells.index)
    return _parse_one_way(cells, name, notation)


def _parse_one_way(cells: pd.Series, name: str, notation: Notation) -> pd.Series:
    if notation.decimal == "." or (notation.decimal is None and notation.table.delimiter != ";"):
        for number, dtype in ((int, np.int64), (float, np.float64), (lambda cell: float(cell or "nan"), np.float64)):
            with contextlib.suppress(ValueError, OverflowError):
                numbers = pd.Series(np.fromiter(map(number, cells.to_numpy()), dtype, len(cells)), cells.index)
                if number is not int and notation.decimal is None:
                    _check_points(cells, name, notation)
                return numbers
    codes = pd.factorize(cells.to_numpy())[0]
    distinct = cells.iloc[np.unique(codes, return_index=True)[1]]
    return _parse_written(distinct, name, notation).take(codes).set_axis(cells.index)


def _parse_written(cells: pd.Series, name: str, notation: Notation) -> pd.Series:
    cells = (
        cells.str.normalize("NFKC")
        .str.replace(r"(?<=\d)[\s'\u2019](?=\d{3}\b)|^'", "", regex=True)
        .str.replace("\u2212", "-")
    )
    decimal = notation.decimal or _decimal_mark(
        cells[cells.str.fullmatch(r"[-+]?[\d.,]*\d[\d.,]*(?:[eE][-+]?\d+)?")], name, notation
    )
    group = "," if decimal == "." else "."
    grouped = cells.str.fullmatch(_GROUPED % re.escape(group) + rf"(?:{re.escape(decimal)}\d*)?")
    stray = cells.str.contains(group, regex=False) & ~grouped
    cleaned = cells.str.replace(group, "", regex=False).str.replace(",", ".", regex=False)
    return pd.to_numeric(cleaned.mask(stray), errors="coerce")


def _decimal_mark(cells: pd.Series, name: str, notation: Notation) -> str:
    with_mark = {mark: cells[cells.str.contains(mark, regex=False)] for mark in ".,"}
    votes = {".": 0, ",": 0}
    for mark, other in (".,", ",."):
        own = with_mark[mark]
        votes[mark] += (
            own.str.fullmatch(rf".*\{mark}\d*(?:[eE].*)?") & ~own.str.fullmatch(_GROUPED % re.escape(mark))
        ).sum()
        votes[other] += own.str.fullmatch(_GROUPED % re.escape(mark) + rf"\{mark}\d{{3}}").sum()
    if any(votes.values()):
        return max(votes, key=lambda mark: votes[mark])
    # Every mark is followed by three digits, so it may separate thousands. The mark that is usual with this delimiter
    # is taken as the decimal mark. So is a point in a file of semicolons, if every number has one.
    has_semicolons = notation.table.delimiter == ";"
    native, foreign = (",", ".") if has_semicolons else (".", ",")
    if len(with_mark[foreign]) and (foreign == "," or len(with_mark[foreign]) < len(cells)):
        raise unclear(f"{_ambiguity(with_mark[foreign], name)} {_GIVE_DECIMAL}", decimal=native)
    mark = foreign if len(with_mark[foreign]) else native
    if has_semicolons and len(with_mark[mark]):  # Such files are written with either mark.
        _check_assumed_mark(cells, mark, name, notation)
    elif mark == ".":
        _check_points(cells, name, notation)
    return mark


def _check_points(cells: pd.Series, name: str, notation: Notation) -> None:
    """Points are decimal marks unless there are semicolons. Warn if the file suggests that they separate thousands."""
    is_grouped = re.compile(_GROUPED % r"\.").fullmatch
    if not all(is_grouped(cell) for cell in cells.to_numpy() if "." in cell):
        return
    if cells.str.contains(".", regex=False).any() and (
        _fits_thousands(cells, ".") or _clear_decimal_marks(notation.table) == {","}
    ):
        _warn_of_mark(cells, ".", name, notation)


def _ambiguity(marked: pd.Series, name: str) -> str:
    return f"In column {name!r}, {example(marked)} could have a decimal mark or a thousands separator."


def _check_assumed_mark(cells: pd.Series, mark: str, name: str, notation: Notation) -> None:
    """Refuse a decimal comma if the file's evidence is against it. Warn unless the evidence is all for `mark`."""
    fits_thousands, elsewhere = _fits_thousands(cells, mark), _clear_decimal_marks(notation.table)
    if mark == "," and mark not in elsewhere and (fits_thousands or elsewhere):
        doubt = _ambiguity(cells[cells.str.contains(mark, regex=False)], name)
        raise unclear(f"{doubt} The file's other numbers suggest thousands. {_GIVE_DECIMAL}", decimal=".")
    if fits_thousands or mark not in elsewhere:
        _warn_of_mark(cells, mark, name, notation)


def _fits_thousands(cells: pd.Series, mark: str) -> bool:
    """Beside 870, the cell 1,250 is more likely to be 1250 than 1.25."""
    has_mark = cells.str.contains(mark, regex=False)
    values = pd.to_numeric(cells.str.replace(",", ".", regex=False), errors="coerce").abs()
    return bool(_SIMILAR * values[~has_mark].max() >= 1000 * values[has_mark].median())


def _warn_of_mark(cells: pd.Series, mark: str, name: str, notation: Notation) -> None:
    doubt, other = _ambiguity(cells[cells.str.contains(mark, regex=False)], name), "." if mark == "," else ","
    notation.warn(f'{doubt} It was read as a decimal mark. If it separates thousands, give `decimal="{other}"`.')


def _clear_decimal_marks(table: Table) -> set[str]:
    """The marks that can only be decimal marks, somewhere in the first rows of any column."""
    cells = pd.Series(table.sample.to_numpy().ravel(), dtype=object)
    # A cell such as 09.30 may be a time or a date.
    is_unclear = cells.str.fullmatch(_GROUPED % "[.,]" + r"|\d\d?\.\d\d")
    return {mark for mark in ".," if (cells.str.fullmatch(rf"[-+]?\d+\{mark}\d+") & ~is_unclear).any()}


def parse_durations(
    cells: pd.Series, name: str, scale: float | None, keyword: str, notation: Notation
) -> tuple[pd.Series, pd.Series]:
    """The durations in seconds, and a mask of the cells that were bare numbers.

    Bare numbers are multiplied by `scale`, if there is one. `keyword` is the option that sets it, for messages.
    """
    seconds = parse_numbers(cells, name, notation).astype(float) * (scale or 1.0)
    bare = seconds.notna()
    rest = cells[~bare]
    distinct = rest.drop_duplicates()
    short = distinct[distinct.str.fullmatch(r"\d+:\d\d")]
    if len(short) and scale not in (60.0, 3600.0):
        raise unclear(
            f"In column {name!r}, {example(short)} could be minutes:seconds or hours:minutes. Give the unit of the "
            f'first part: `{keyword}="min"` or `{keyword}="h"`.',
            **{keyword: "min"},
        )
    seconds[~bare] = rest.map({text: _duration(text, scale) for text in distinct}).to_numpy(float)
    return seconds, bare


def _duration(text: str, first_unit: float | None) -> float:
    text = unicodedata.normalize("NFKC", text).casefold()

    def number(digits: str) -> float:
        return float(digits.replace(",", "."))

    if clock := re.fullmatch(r"(?:(\d+)(?: days?,? |[-.+]))?(\d+):([0-5]\d):([0-5]\d(?:[.,]\d*)?)", text):
        return 86400 * int(clock[1] or 0) + 3600 * int(clock[2]) + 60 * int(clock[3]) + number(clock[4])
    if short := re.fullmatch(r"(\d+):([0-5]\d([.,]\d+)?)", text):
        return (int(short[1]) + number(short[2]) / 60) * (60.0 if short[3] else first_unit or 60.0)
    if re.fullmatch(r"p(\d+d)?t[\d.,hms]+", text):  # ISO 8601
        text = text[1:].replace("t", "")
    if re.fullmatch(f"(?:{_PART})+", text) and not re.search(r"(?<!\d)[1-9]\d{0,2},\d{3}\D", text):
        return sum(number(amount) * SECONDS.get(unit, np.nan) for amount, unit in re.findall(_PART, text))
    return np.nan
