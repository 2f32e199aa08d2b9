"""Cells of the form `key=value`, such as `rt=0.125`."""

import collections
import re
from collections.abc import Callable

import pandas as pd

_KEY = re.compile(r"([A-Za-z_][\w.-]*)=")


def _key(cell: str) -> str | None:
    found = _KEY.match(cell)
    return found[1] if found else None


def common_key(cells: pd.Series) -> str | None:
    """The key that most of the cells start with."""
    keys = [_key(cell) for cell in cells if cell]
    key, count = collections.Counter(keys).most_common(1)[0] if keys else (None, 0)
    return key if count > 0.6 * len(keys) else None


def without_key(cells: pd.Series, key: str | None) -> pd.Series:
    return cells if key is None else cells.str.removeprefix(f"{key}=")


def alignment(rows: list[list[str]]) -> tuple[list[str], Callable[[list[str]], list[str]]] | None:
    """If most rows have keys: the columns' names, and a function that puts each cell in its key's column."""
    patterns = [tuple(map(_key, row)) for row in rows]
    keyed = [pattern for pattern in patterns if any(pattern)]
    commonest = collections.Counter(key for pattern in keyed for key in set(pattern) if key).most_common(1)
    if not commonest or commonest[0][1] <= 0.6 * len(rows):
        return None
    keys = list(collections.Counter(keyed).most_common(1)[0][0])
    width, is_mostly_keyed = len(keys), 2 * keys.count(None) <= len(keys)
    keys += [key for key in dict.fromkeys(key for pattern in keyed for key in pattern) if key and key not in keys]
    columns = {key: position for position, key in reversed(list(enumerate(keys))) if key}
    unkeyed = [position for position, key in enumerate(keys) if not key]

    def align(row: list[str]) -> list[str]:
        cells, rest = [""] * len(keys), []
        if not is_mostly_keyed and len(row) == width and not any(map(_key, row)):  # "-" stands in for its key.
            return row + cells[width:]
        for cell in row:
            if (key := _key(cell)) is None:
                rest.append(cell)
            elif key in columns and not cells[columns[key]]:
                cells[columns[key]] = cell
        for position, cell in zip(unkeyed, rest, strict=False):
            cells[position] = cell
        # In a row of keys, extra words are a free-text message. In other rows they may have shifted the columns, so
        # they are kept, and the row is later skipped for having too many fields.
        return cells if is_mostly_keyed else cells + rest[len(unkeyed) :]

    return [key or str(position + 1) for position, key in enumerate(keys)], align
