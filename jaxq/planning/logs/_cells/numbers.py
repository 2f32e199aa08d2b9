"""Numbers and durations, however they are written. What cannot be read becomes NaN."""

import contextlib
import re
import unicodedata

import numpy as np
import pandas as pd

from .._names import SECONDS

_GROUPED = r"[-+]?[1-9]\d{0,2}(?:%s\d{3})+"
_PART = r"(\d+(?:[.,]\d+)?)\s*([a-zμ]+)\.?[\s,]*"


def example(cells: pd.Series) -> str:
    """The first cell with its line number, and its file if there are several, for use in a message."""
    place = cells.index[0]
    line = f"{place[1]} of {place[0]!r}" if isinstance(place, tuple) else place
    return f"{cells.iloc[0][:60]!r} on line {line}"


def parse_numbers(cells: pd.Series, name: str, decimal: str | None, delimiter: str | None) -> pd.Series:
    """Floats, or integers if every cell is one, so that nanoseconds keep their digits."""
    if isinstance(cells.index, pd.MultiIndex) and not (decimal or delimiter):  # Each file may have its own mark.
        files = cells.index.get_level_values(0)
        parts = [_parse_one_way(cells[files == file], name, None, None).to_numpy() for file in files.unique()]
        order = np.argsort(np.argsort(pd.factorize(files)[0], kind="stable"))
        return pd.Series(np.concatenate(parts)[order], cells.index)
    return _parse_one_way(cells, name, decimal, delimiter)


def _parse_one_way(cells: pd.Series, name: str, decimal: str | None, delimiter: str | None) -> pd.Series:
    if decimal != "," and (delimiter != ";" or decimal):
        for number, dtype in ((int, np.int64), (float, np.float64), (lambda cell: float(cell or "nan"), np.float64)):
            with contextlib.suppress(ValueError, OverflowError):
                return pd.Series(np.fromiter(map(number, cells.to_numpy()), dtype, len(cells)), cells.index)
    codes = pd.factorize(cells.to_numpy())[0]
    distinct = cells.iloc[np.unique(codes, return_index=True)[1]]
    return _parse_written(distinct, name, decimal, delimiter).take(codes).set_axis(cells.index)


def _parse_written(cells: pd.Series, name: str, decimal: str | None, delimiter: str | None) -> pd.Series:
    cells = (
        cells.str.normalize("NFKC")
        .str.replace(r"(?<=\d)[\s'\u2019](?=\d{3}\b)|^'", "", regex=True)
        .str.replace("\u2212", "-")
    )
    decimal = decimal or _decimal_mark(
        cells[cells.str.fullmatch(r"[-+]?[\d.,]*\d[\d.,]*(?:[eE][-+]?\d+)?")], name, delimiter
    )
    group = "," if decimal == "." else "."
    grouped = cells.str.fullmatch(_GROUPED % re.escape(group) + rf"(?:{re.escape(decimal)}\d*)?")
    stray = cells.str.contains(group, regex=False) & ~grouped
    cleaned = cells.str.replace(group, "", regex=False).str.replace(",", ".", regex=False)
    return pd.to_numeric(cleaned.mask(stray), errors="coerce")


def _decimal_mark(cells: pd.Series, name: str, delimiter: str | None) -> str:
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
    native, foreign = (",", ".") if delimiter == ";" else (".", ",")
    if len(with_mark[foreign]) and (foreign == "," or len(with_mark[foreign]) < len(cells)):
        raise ValueError(
            f"In column {name!r}, {example(with_mark[foreign])} could have a decimal mark or a thousands separator. "
            'Give `decimal="."` or `decimal=","` to say which is the decimal mark.'
        )
    return foreign if len(with_mark[foreign]) else native


def parse_durations(
    cells: pd.Series, name: str, scale: float | None, keyword: str, decimal: str | None, delimiter: str | None
) -> tuple[pd.Series, pd.Series]:
    """The durations in seconds, and a mask of the cells that were bare numbers.

    Bare numbers are multiplied by `scale`, if there is one. `keyword` is the option that sets it, for messages.
    """
    seconds = parse_numbers(cells, name, decimal, delimiter).astype(float) * (scale or 1.0)
    bare = seconds.notna()
    rest = cells[~bare]
    distinct = rest.drop_duplicates()
    short = distinct[distinct.str.fullmatch(r"\d+:\d\d")]
    if len(short) and scale not in (60.0, 3600.0):
        raise ValueError(
            f"In column {name!r}, {example(short)} could be minutes:seconds or hours:minutes. Give the unit of the "
            f'first part: `{keyword}="min"` or `{keyword}="h"`.'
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
