"""Durations under a header that gives their format, such as `AHT (mm:ss)`."""

from collections.abc import Callable

import pandas as pd

from .numbers import example

# Fewer cells than this may all be whole minutes by chance.
_FEW_CELLS = 3


def with_units(cells: pd.Series, form: str | None) -> pd.Series:
    """The cells, with those such as 04:10 written out, if the `form` from `clock_format_in` has two parts."""
    written = {"ms": r"\1 min \2 s", "hm": r"\1 h \2 min"}.get(form or "")
    return cells.str.replace(r"^(\d+):([0-5]\d)$", written, regex=True) if written else cells


def as_typed(seconds: pd.Series, cells: pd.Series, name: str, keyword: str, warn: Callable[[str], None]) -> pd.Series:
    """The `seconds` of a column of minutes and seconds, allowing for a spreadsheet, which stores 4:10 as 4:10:00."""
    has_hours = cells.str.contains(r"\d:\d\d:\d\d$").to_numpy(bool) & (seconds > 0).to_numpy()
    if not has_hours.any() or (seconds[has_hours] % 60 != 0).any():
        return seconds
    cause = (
        f"The header of {name!r} says minutes and seconds, but its cells have hours and whole minutes, as "
        f"{example(cells[has_hours])} does. A spreadsheet stores 4:10 as 4:10:00."
    )
    if seconds[has_hours].median() >= 3600:
        warn(f'{cause} They were read as minutes and seconds. If they are hours, give `{keyword}="h"`.')
        return seconds.mask(has_hours, seconds / 60)
    if has_hours.sum() >= _FEW_CELLS:
        warn(f"{cause} They were read as they stand. If that makes them 60 times too long, write them in seconds.")
    return seconds
