"""A schedule as CSV."""

import csv
import math
import os
from typing import Any

import numpy as np

from .findings import Findings


def _cell(value: Any) -> Any:
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.10g}"
    return value


def write(found: Findings, file: str | os.PathLike[str]) -> None:
    """One row a period, with a column for the people of each shift who are at work in it."""
    on_shift: dict[str, Any] = {}
    for shift, people in zip(
        found.shifts or [], [] if found._people is None else found._people.T.toarray(), strict=True
    ):
        # After a word of ours, a spreadsheet cannot take a name for a formula, a number or a date.
        heading = f"shift {shift['name']}"
        on_shift[heading] = on_shift.get(heading, 0) + people.astype(np.int64)
    with open(file, "w", encoding="utf-8", newline="") as stream:
        writer = csv.writer(stream)
        writer.writerow([*found.periods[0], *on_shift])
        for i, period in enumerate(found.periods):
            writer.writerow([*map(_cell, period.values()), *(people[i] for people in on_shift.values())])
