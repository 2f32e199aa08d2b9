"""Text in columns: which character divides them?"""

import collections
import csv
import dataclasses
import itertools
import re
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pandas as pd

from .table import SAMPLE_ROWS, Table, find_header, from_records, is_blank, is_comment, is_total, is_value

_CHUNK = 2**20
_NONE = "\x1f"  # a delimiter that no text holds, for a single column
_AFTER_DATE = re.compile(r"(\d[-/.]\d{1,2}[-/.]\d{1,4}) (?=\d{1,2}:\d\d)|(:\d\d) (?=[AaPp][Mm]\b)")


def _spaces(text: str) -> str:
    return re.sub(r"(?m)^[ ]*(?:# )?(?=[^\d\s])|^ +| +$", lambda m: m[0].strip(), text.replace("\t", " "))


# Ways to divide a line, in order of preference: the delimiter, and what to do to the text first.
_LAYOUTS: list[tuple[str, Callable[[str], str]]] = [
    *((delimiter, str) for delimiter in "\t;|,"),
    (" ", _spaces),
    (" ", lambda text: _AFTER_DATE.sub(lambda m: (m[1] or m[2]) + "\xa0", _spaces(text))),
    ("\t", lambda text: re.sub(r"[ \t]{2,}", "\t", re.sub(r"(?m)^ +| +$", "", text))),
    (_NONE, str),
]


def read_delimited(text: str, wanted: list[str]) -> Table:
    declared = re.match(r'"?sep=(.)"?.?\n', text, re.IGNORECASE)
    if declared:
        text, (delimiter, prepare) = text[declared.end() - 1 :], (declared[1], _LAYOUTS[0][1])
    else:
        head = "\n".join(text[:1_000_000].split("\n")[:SAMPLE_ROWS])
        delimiter, prepare = max(_LAYOUTS, key=lambda layout: _fit(layout[1](head), layout[0], wanted))
    text = prepare(text)
    table = from_records(lambda: _records(text, delimiter), wanted, delimiter=delimiter)

    def load(positions: Sequence[int]) -> pd.DataFrame:
        regular = _load_regular(text, delimiter, table, positions)
        return table.load(positions) if regular is None else regular

    return dataclasses.replace(table, load=load)


def _load_regular(text: str, delimiter: str, table: Table, positions: Sequence[int]) -> pd.DataFrame | None:
    """The columns by plain splitting, in bulk; None unless each line is a full row that needs no second look."""
    width = len(table.names)
    columns: dict[int, list[str]] = {position: [] for position in positions}
    if delimiter not in "\t;|," or width == 1:
        return None
    start = sum(len(line[0]) for line in itertools.islice(re.finditer(r".*\n", text), table.first_line - 1))
    while start < len(text):
        stop = text.find("\n", start + _CHUNK) + 1 or len(text)
        chunk, start = text[start:stop].removesuffix("\n"), stop
        # Each line's end becomes a field of its own, which must then turn up at every (width + 1)th place.
        fields = chunk.replace("\n", f"{delimiter}\n{delimiter}").split(delimiter)
        ends, firsts = fields[width :: width + 1], fields[:: width + 1]
        if (
            '"' in chunk
            or (len(fields) + 1) % (width + 1)
            or ends.count("\n") != len(ends)
            or len(ends) != chunk.count("\n")
        ):
            return None
        worded = set() if "0" <= min(firsts) <= max(firsts) < ":" else set(firsts)
        if any(not cell.strip() or is_total(cell) for cell in worded):
            return None
        for position, column in columns.items():
            column.extend(map(str.strip, fields[position :: width + 1]))
    arrays = {position: np.fromiter(column, object, len(column)) for position, column in columns.items()}
    return pd.DataFrame(arrays, pd.RangeIndex(len(arrays[positions[0]])) + table.first_line, dtype=object, copy=False)


def _fit(head: str, delimiter: str, wanted: list[str]) -> tuple[bool, ...]:
    """How well a delimiter explains the first lines. The earliest of the best layouts wins."""
    lines = (
        next(csv.reader([line[:100_000]], delimiter=delimiter, skipinitialspace=True), []) for line in head.split("\n")
    )
    rows = [row for row in lines if not is_blank(row)]
    if not rows:
        return (False,)
    header, start = find_header(rows, wanted)
    body = [row for row in rows[start:] if not is_comment(row)]
    if not body:
        return (False,)
    width, count = collections.Counter(map(len, body)).most_common(1)[0]
    divides = (width > 1 and count > 0.4 * len(body)) or delimiter == _NONE
    if delimiter == _NONE:  # One column holds one value, which commas and spaces may be part of.
        divides = (
            not any(name.isdigit() and name != "1" for name in wanted)
            and sum(is_value(row[0]) and row[0].count(",") < 2 for row in body) > len(body) / 2
        )
    named = header is not None and (delimiter == _NONE or len([c for c in rows[header] if c.strip()]) > 1)
    matches = named and header is not None and len(rows[header]) == width
    # Under a lone title, "1,5" is one number and "2024-01-01 09:00" one time; "0,12" beside "60,7" could be either.
    if delimiter == _NONE and divides and named:
        one_value = r"\s*(\d+(,\d+)?|[^,;|\t ]+( +\d+:\S+( [AaPp][Mm])?| +[A-Za-zµ]+)?)\s*"
        named = matches = sum(re.fullmatch(one_value, row[0]) is not None for row in body) > len(body) / 2
    return divides, (named and delimiter in "\t;|," and _is_clean(body, delimiter)) or matches, named


def _is_clean(body: list[list[str]], delimiter: str) -> bool:
    """False if tabs only pad the columns to line them up."""
    return delimiter != "\t" or len(set(map(len, body))) < 3


def _records(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader((line[0] for line in re.finditer(r".*\n|.+", text)), delimiter=delimiter, skipinitialspace=True)
    line = 0
    try:
        for row in reader:
            if reader.line_num > line + 1 and _swallows_rows(row, delimiter):
                raise csv.Error
            yield line + 1, row
            line = reader.line_num
    except csv.Error:
        raise ValueError(
            f"Line {line + 1} opens a quotation mark that is not closed on its row. Close or remove it."
        ) from None


def _swallows_rows(row: list[str], delimiter: str) -> bool:
    """Whether a quoted field that spans lines holds what look like rows of the table."""
    inner = [line for field in row for line in field.split("\n")[1:] if line]
    least = 1 if delimiter == _NONE else 2
    return any(sum(map(is_value, line.split(delimiter))) >= least for line in inner)
