"""Reading a sheet of an xlsx workbook."""

import io
import warnings
from typing import Any

import pandas as pd

from .table import Table, from_records


def read_workbook(data: bytes, wanted: list[str], sheet: str | None, decimal: str) -> Table:
    """Numbers are written with the mark `decimal`, so that they agree with any that the workbook holds as text."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # about styles and other things that are not read
            sheets = pd.read_excel(
                io.BytesIO(data), None, header=None, dtype=object, keep_default_na=False, engine="openpyxl"
            )
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise.
        raise ValueError(f"The workbook is damaged or cut short, or is not an xlsx file ({error}).") from None
    names = [name for name, cells in sheets.items() if (name == sheet if sheet else len(cells))]
    if len(names) != 1:
        raise ValueError(f"Choose a sheet with `sheet`. The workbook has: {', '.join(map(repr, sheets))}.")

    def written(cell: Any) -> str:
        if pd.isna(cell):
            return ""
        return str(cell).replace(".", decimal) if isinstance(cell, float) else str(cell)

    rows = [list(map(written, row)) for row in sheets[names[0]].to_numpy()]
    return from_records(lambda: enumerate(rows, 1), wanted, decimal=decimal)
