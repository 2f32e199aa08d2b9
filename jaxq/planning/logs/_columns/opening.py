"""Opening a table, and locating the columns and the conditions that the options name."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._formats.sources import Sources
from .._names import plain
from .._options import Options
from .date_parts import with_joined_parts
from .dialects import Dialect, dialect_of
from .picker import Picker, locate

_NOTHING = ("", "null", "none", "nan", "na", "n/a", "nat")


class Condition(NamedTuple):
    """A `COLUMN=VALUE` or `COLUMN!=VALUE`, with its column located."""

    position: int
    must_equal: bool
    value: str

    def equal_in(self, cells: pd.DataFrame, key: str | None) -> np.ndarray:
        """Which rows have the value, with its key or without."""
        same = equals(cells[self.position], self.value)
        return same | equals(cells[self.position], f"{key}={self.value}") if key else same


class Opened(NamedTuple):
    """A table whose named columns are located, before the other columns are picked and the rows are loaded."""

    picker: Picker
    options: Options
    where: list[Condition]
    abandoned: list[Condition]
    dialect: Dialect


def open_columns(sources: Sources, options: Options) -> Opened:
    """Open the table, and locate the columns that the options and their conditions name."""
    tests = {"where": options.where, "abandoned": options.abandoned}
    split = {keyword: [split_condition(text, keyword) for text in texts] for keyword, texts in tests.items()}
    words = [str(name) for name in options.columns.values()]
    for column, _, value in split["where"] + split["abandoned"]:
        words += [column] if value.isascii() else [column, value]
    table = sources.table(words, options.encoding, options.sheet, options.decimal)
    named = {plain(str(name)) for role, name in options.columns.items() if role != "arrival_date"}
    table = with_joined_parts(table, {i for i, name in enumerate(table.names) if {plain(name), str(i + 1)} & named})
    where, abandoned = (
        [Condition(locate(table, column, keyword), equal, value) for column, equal, value in split[keyword]]
        for keyword in tests
    )
    picker = Picker(table, options)
    wanted = np.ones(len(table.sample), bool)
    for test in where:
        wanted &= test.equal_in(table.sample, picker.keys[test.position]) == test.must_equal
    if where:
        picker.reclassify(wanted)
    dialect = dialect_of(table, wanted)
    if dialect.service is not None and not picker.has_service() and "service" not in options.ignored:
        picker.take("service", dialect.service)
    return Opened(picker, options, where, abandoned, dialect)


def split_condition(condition: str, keyword: str) -> tuple[str, bool, str]:
    """The column, whether it must equal the value, and the value."""
    found = re.fullmatch(r"(.*?[^<>!=])(!=|==?)(.*)", condition, re.DOTALL) if isinstance(condition, str) else None
    if not found:
        raise ValueError(f"`{keyword}` must be COLUMN=VALUE or COLUMN!=VALUE, but got {condition!r}.")
    return found[1], found[2] != "!=", found[3].strip()


def equals(cells: pd.Series, value: str) -> np.ndarray:
    """Equal as text in any case, or as a number. `null` also matches an empty cell, as tables often store it."""

    def meaning(text: str) -> str | float:
        text = text.casefold()
        is_number = re.fullmatch(r"[-+]?(0|[1-9]\d{0,14})([.,]\d*)?", text)
        return float(text.replace(",", ".")) if is_number else text

    wanted = {meaning(value), *([""] if value.casefold() in _NOTHING else [])}
    return cells.isin([text for text in cells.unique() if meaning(text) in wanted]).to_numpy()
