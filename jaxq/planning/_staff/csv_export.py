"""Writing a schedule as CSV."""

import os
from typing import Any

import pandas as pd

from .findings import Findings


def write(found: Findings, file: str | os.PathLike[str]) -> None:
    """Write one row for each period, with a column for the people of each shift who are at work in it."""
    on_shift: dict[str, Any] = {}
    if found.shifts is not None:
        for shift, people in zip(found.shifts, found._people.T.toarray(), strict=True):
            # The prefix stops a spreadsheet from taking a name for a formula, a number or a date.
            heading = f"shift {shift['name']}"
            on_shift[heading] = on_shift.get(heading, 0) + people.astype(int)
    table = pd.DataFrame(found.periods).join(pd.DataFrame(on_shift))
    with open(file, "w", encoding="utf-8", newline="") as stream:
        table.to_csv(stream, index=False, float_format="%.10g", lineterminator="\r\n")
