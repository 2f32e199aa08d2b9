"""Reading a sheet of an xlsx workbook."""

import contextlib
import dataclasses
import io
import warnings
from collections.abc import Iterator
from typing import Any

import pandas as pd

from .._names import is_known_name, plain
from .._unclear import unclear
from .table import SAMPLE_ROWS, Table, from_records


def read_workbook(data: bytes, wanted: list[str], sheet: str | None, decimal: str) -> Table:
    """Numbers are written with the mark `decimal`, so that they agree with any that the workbook holds as text."""
    with _reading():
        book = pd.ExcelFile(io.BytesIO(data), engine="openpyxl")
    with book:
        names = book.sheet_names
        chosen = [name for name in names if name == sheet] or [n for n in names if sheet and plain(n) == plain(sheet)]
        if len(chosen) == 1 or (len(names) == 1 and not sheet):
            return _table(book, (chosen or names)[0], wanted, decimal)
        usable = _usable_sheets(book, wanted, decimal)
        if len(usable) == 1 and not sheet:
            note = f"Read the sheet {usable[0]!r}, since no other has such a table. `sheet` changes that."
            return dataclasses.replace(_table(book, usable[0], wanted, decimal), notes=[note])
    lack = f"There is no sheet {sheet!r}. " if sheet else ""
    message = f"{lack}Choose a sheet with `sheet`. The workbook has: {', '.join(map(repr, names))}."
    raise unclear(message, sheet=usable[0]) if usable else ValueError(message)


@contextlib.contextmanager
def _reading() -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # about styles and other things that are not read
            yield
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise.
        raise ValueError(f"The workbook is damaged or cut short, or is not an xlsx file ({error}).") from None


def _table(book: pd.ExcelFile, sheet: str, wanted: list[str], decimal: str, most_rows: int | None = None) -> Table:
    with _reading():
        cells = pd.read_excel(book, sheet, header=None, dtype=object, keep_default_na=False, nrows=most_rows)

    def written(cell: Any) -> str:
        if pd.isna(cell):
            return ""
        return str(cell).replace(".", decimal) if isinstance(cell, float) else str(cell)

    rows = [list(map(written, row)) for row in cells.to_numpy()]
    return from_records(lambda: enumerate(rows, 1), wanted, decimal=decimal)


def _usable_sheets(book: pd.ExcelFile, wanted: list[str], decimal: str) -> list[str]:
    """The sheets that hold a table, with the likeliest first. If some have every column that is wanted, only those."""
    tables = {}
    for name in book.sheet_names:
        with contextlib.suppress(ValueError):
            tables[name] = _table(book, name, wanted, decimal, SAMPLE_ROWS)
    asked = {plain(name) for name in wanted if not name.isdigit()}
    fitting = [name for name, table in tables.items() if asked <= set(map(plain, table.names))]

    def merit(name: str) -> tuple[bool, bool, bool]:
        table = tables[name]
        times = (cells.str.contains(r"\d:\d\d") & ~cells.str.endswith("00:00:00") for _, cells in table.sample.items())
        has_times_of_day = any(each.mean() > 0.5 for each in times)
        return any(map(is_known_name, table.names)), has_times_of_day, len(table.sample) > SAMPLE_ROWS / 2

    return sorted(fitting or tables, key=merit, reverse=True)
