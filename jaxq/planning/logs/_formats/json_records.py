"""Reading JSON Lines, or a JSON array of objects."""

import json
from typing import Any

import pandas as pd

from .table import Table, from_frame


def read_json(text: str, is_array: bool) -> Table:
    def load(document: str) -> Any:
        try:  # Numbers stay text, so that nanoseconds keep their digits.
            return json.loads(document, parse_int=str, parse_float=str)
        except (ValueError, RecursionError):
            return None

    if is_array:
        records = dict(enumerate(load(text) or [], 1))
    else:
        records = {number: load(line) for number, line in enumerate(text.split("\n"), 1) if line.strip()}
    good = {number: record for number, record in records.items() if isinstance(record, dict)}
    if not good:
        raise ValueError("The log looks like JSON, but is neither one object per line nor an array of objects.")
    nested = any(isinstance(value, dict) for record in good.values() for value in record.values())
    frame = pd.json_normalize(list(good.values())) if nested else pd.DataFrame(list(good.values()))
    table = from_frame(frame, lines=list(good))
    table.skipped["not a JSON object"] = [number for number in records if number not in good]
    return table
