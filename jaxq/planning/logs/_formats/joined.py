"""Joining the tables of several files into one, whose rows are indexed by file and line number."""

import collections
import math
from collections.abc import Sequence

import pandas as pd

from .._names import plain
from .table import SAMPLE_ROWS, Table


def joined(tables: dict[str, Table]) -> Table:
    """Columns are matched by name, so their order may differ from file to file."""
    places = {file: _positions(table) for file, table in tables.items()}
    homes: dict[tuple[str, int], tuple[Table, int]] = {}
    for file, own in places.items():
        homes |= {key: (tables[file], position) for key, position in own.items() if key not in homes}
    keys, skipped = list(homes), dict[str, list[int]]()

    def aligned(file: str, cells: pd.DataFrame, positions: Sequence[int]) -> pd.DataFrame:
        columns = {i: cells.get(places[file].get(keys[i]), "") for i in positions}
        return pd.DataFrame(columns, cells.index, dtype=object)

    def load_one(file: str, positions: Sequence[int]) -> pd.DataFrame:
        table = tables[file]
        for position in positions:
            first, own = homes[keys[position]]
            if keys[position] not in places[file]:
                raise ValueError(f"{file!r} has no column {first.names[own]!r}, as another of the files has.")
            if table.unit(places[file][keys[position]]) != first.unit(own):
                raise ValueError(f"{file!r} gives column {first.names[own]!r} in another unit than the first file.")
        cells = table.load([places[file][keys[position]] for position in positions])
        skipped.update({f"{reason}, in {file!r}": lines for reason, lines in table.skipped.items()})
        return aligned(file, cells, positions)

    share = math.ceil(SAMPLE_ROWS / len(tables))
    decimals, delimiters = ({getattr(table, name) for table in tables.values()} for name in ("decimal", "delimiter"))
    return Table(
        [table.names[position] for table, position in homes.values()],
        pd.concat({file: aligned(file, table.sample.head(share), range(len(keys))) for file, table in tables.items()}),
        lambda positions: pd.concat({file: load_one(file, positions) for file in tables}),
        skipped,
        decimals.pop() if len(decimals) == 1 else None,
        delimiters.pop() if len(delimiters) == 1 else None,
        [table.unit(position) or "" for table, position in homes.values()],
    )


def _positions(table: Table) -> dict[tuple[str, int], int]:
    """Each column's position, keyed by its name and by the number of earlier columns with the same name."""
    seen, found = collections.Counter[str](), {}
    for position, name in enumerate(map(plain, table.names)):
        found[name, seen[name]] = position
        seen[name] += 1
    return found
