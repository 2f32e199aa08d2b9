"""A table of text cells, and the detection of its header."""

import collections
import dataclasses
import itertools
import operator
import re
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._names import SECONDS, is_known_name, is_named_as_a_part_of_a_time, plain, unit_in_name
from .key_value import alignment

Records = Callable[[], Iterable[tuple[int, list[str]]]]  # each row's line number and fields

SAMPLE_ROWS = 400
_VALUE = re.compile(
    r"""['"\[(]? [-+\u2212]? [.,]? \d [\d\s.,:/'\u2019_+\-TZ]* (?:e[-+]?\d+)? \s* [a-zµμ.]{0,12} [\])]?  # a number
    | .*\d:\d\d.{0,16}  # a time
    | P[\dDT.,]+[\dHMS.,]* | (?:\d+\s*[a-z]+\s*)+  # a duration with units""",
    re.VERBOSE | re.IGNORECASE,
)
A_TOTAL = "a row of totals"  # a reason to skip a row
_TOTALS = {"total", "totals", "sum", "grandtotal", "subtotal", "average", "mean", "summe", "gesamt"}


@dataclasses.dataclass
class Table:
    """The columns of a file, as trimmed text indexed by line number.

    `sample` has the first rows of every column, and `load(positions)` reads every row of some columns. `skipped` has
    the line numbers of malformed rows, by reason.
    """

    names: list[str]
    sample: pd.DataFrame
    load: Callable[[Sequence[int]], pd.DataFrame]
    skipped: dict[str, list[int]]
    decimal: str | None = None  # the decimal mark, where the format fixes it
    delimiter: str | None = None
    units: list[str] = dataclasses.field(default_factory=list)  # from a row under the header
    first_line: int = 1  # of the rows under the header
    is_realigned: bool = False  # whether cells were moved to their keys' columns
    parts: dict[int, list[int]] = dataclasses.field(default_factory=dict)  # of each column that was joined from others
    notes: list[str] = dataclasses.field(default_factory=list)  # what was assumed in opening it

    def unit(self, position: int) -> str | None:
        """The unit of time that the header gives a column."""
        return unit_in_name(self.heading(position))

    def heading(self, position: int) -> str:
        """A column's name, with what the row of units has under it."""
        return " ".join([self.names[position], *self.units[position : position + 1]])


def is_value(cell: str) -> bool:
    return len(cell) < 64 and _VALUE.fullmatch(cell.strip()) is not None


def is_blank(fields: list[str]) -> bool:
    return not "".join(fields).strip()


def is_total(cell: str) -> bool:
    return plain(cell) in _TOTALS


def is_comment(fields: list[str]) -> bool:
    return fields[0].lstrip().startswith(("#", "//"))


def _as_text(frame: pd.DataFrame) -> pd.DataFrame:
    # Arrow's durations have no fixed form as text: pandas 2 writes some in a way that cannot be read back.
    frame = frame.astype({name: "timedelta64[ns]" for name, dtype in frame.dtypes.items() if dtype.kind == "m"})
    texts = {name: column.astype(str).astype(object).where(column.notna(), "") for name, column in frame.items()}
    return pd.DataFrame({name: text.str.strip() for name, text in texts.items()}, frame.index)


def _holds_times(dtype: Any) -> bool:
    return dtype.kind in "mM" or isinstance(dtype, pd.PeriodDtype)


def _with_index_as_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """An index that has a name or holds times is a column. Those of a MultiIndex follow the frame's own columns."""
    if not isinstance(frame.index, pd.MultiIndex):
        is_data = frame.index.name is not None or _holds_times(frame.index.dtype)
        return frame.reset_index(allow_duplicates=True) if is_data else frame
    levels = frame.index.to_frame(index=False, allow_duplicates=True)

    def is_wanted(name: Hashable, dtype: Any) -> bool:
        if dtype.kind in "iu":  # Most such levels only number the rows or their groups.
            return (is_known_name(str(name)) or is_named_as_a_part_of_a_time(str(name))) and name not in frame.columns
        return name not in frame.columns if name is not None else _holds_times(dtype)

    levels = levels.set_axis(["index" if name is None else name for name in frame.index.names], axis=1)
    wanted = list(map(is_wanted, frame.index.names, levels.dtypes))
    return pd.concat([frame.reset_index(drop=True), levels.loc[:, wanted]], axis=1)


def from_frame(frame: pd.DataFrame, lines: list[int] | None = None) -> Table:
    frame = _with_index_as_columns(frame)
    names = [str(name).strip() for name in frame.columns]
    frame = frame.set_axis(range(len(names)), axis=1).set_axis(lines or range(1, len(frame) + 1)).dropna(how="all")
    if frame.empty:
        raise ValueError("The log has no rows.")
    return Table(names, _as_text(frame.head(SAMPLE_ROWS)), lambda positions: _as_text(frame[list(positions)]), {})


def find_header(rows: list[list[str]], wanted: list[str]) -> tuple[int | None, int]:
    """The position of the header among these non-blank rows, or None if there is none; and that of the first data."""
    body = [row for row in rows if not is_comment(row)] or rows
    width = max(map(len, body))
    counts = collections.Counter(i for row in body for i, cell in enumerate(row) if is_value(cell))
    columns = [i for i in range(width) if counts[i] > 0.3 * max(counts.values(), default=0)]

    def values(row: list[str]) -> int:
        return sum(i < len(row) and is_value(row[i]) for i in columns)

    most = collections.Counter(values(row) for row in body if values(row)).most_common(1)
    first_data = next(
        (n for n, row in enumerate(rows) if most and values(row) >= most[0][0] and not is_comment(row)), len(rows)
    )
    asked = {plain(name) for name in wanted if not name.isdigit()}

    def merit(position: int) -> tuple[int, ...]:
        cells = [cell for cell in rows[position] if cell.strip()]
        known = sum(map(is_known_name, cells)) if len(cells) > 1 or width == 1 else 0
        return sum(plain(cell) in asked for cell in cells), not is_comment(rows[position]), known, len(cells), position

    def titled(row: list[str]) -> bool:
        return 2 * sum(i < len(row) and bool(row[i].strip()) for i in columns) > len(columns)

    def may_be_header(position: int) -> bool:
        row = rows[position]
        if not is_comment(row):
            return True
        fits = first_data < len(rows) and len(row) == len(rows[first_data])
        # A comment in prose may contain known column names too, but it has too few fields to name every column.
        covers = first_data == len(rows) or is_blank(rows[first_data][len(row) :])
        if covers and sum(map(is_known_name, row)) > 1:
            return True
        return fits and (position + 1 == first_data or is_known_name(row[0]))

    # A title may look like data, so a row that holds a name that the user gave counts wherever it is.
    named = [n for n, row in enumerate(rows[:50]) if any(plain(cell) in asked for cell in row) and not values(row)]
    candidates = named or [
        n
        for n, row in enumerate(rows[:first_data])
        if titled(row) and 2 * values(row) < max(len(columns), 1) and may_be_header(n)
    ]
    if candidates:
        header = max(candidates, key=merit)
        return header, header + 1
    start = first_data
    while start > 0 and values(rows[start - 1]) and len(rows[start - 1]) == len(rows[first_data]):
        if is_comment(rows[start - 1]):
            break
        start -= 1
    return None, start


def is_typed(rows: list[list[str]]) -> bool:
    """Whether each row starts with a word for its record type, and each type has its own number of fields."""
    sorts = {(row[0], len(row)) for row in rows}
    words, lengths = {word for word, _ in sorts}, {length for _, length in sorts}
    return len(lengths) > 1 and len(sorts) == len(words) <= len(rows) / 2 and all(word.isalpha() for word in words)


def _extra_fields_trail(rows: list[list[str]], usual: int, delimiter: str | None) -> bool:
    """Whether the fields beyond the usual number leave the others in their places."""
    shapes = collections.Counter(tuple(map(is_value, row)) for row in rows if len(row) == usual)
    shape = shapes.most_common(1)[0][0]
    longer = [row for row in rows if len(row) > usual]
    # After a number, another may be its decimals or its thousands.
    splits_number = delimiter in (",", " ") and shape[-1] and any(is_value(row[usual]) for row in longer)
    last = max((i for i, is_number in enumerate(shape) if is_number), default=0) + 1
    keeps_shape = all(tuple(map(is_value, row[:last])) == shape[:last] for row in longer)
    return bool(longer) and not splits_number and keeps_shape


def from_records(
    records: Records, wanted: list[str], decimal: str | None = None, delimiter: str | None = None
) -> Table:
    """A table from rows that are already split into fields. Finds the header, and any row of units under it."""
    head = list(itertools.islice(((line, row) for line, row in records() if not is_blank(row)), SAMPLE_ROWS))
    rows = [row for _, row in head]
    keyed = alignment([row for row in rows if not is_comment(row)])
    header, start = find_header(rows, wanted) if head else (None, 0)
    if keyed and (header is None or any("=" in cell for cell in rows[header])):
        return dataclasses.replace(_from_keyed(records, *keyed), decimal=decimal, delimiter=delimiter)
    if start >= len(head):
        raise ValueError("The log has no rows of numbers or times.")
    usual = collections.Counter(map(len, rows[start:])).most_common(1)[0][0]
    body = [row for row in rows[start:] if not is_comment(row)]
    is_ragged = header is None and any(len(row) == usual for row in body)
    is_ragged = is_ragged and (is_typed(body) or _extra_fields_trail(body, usual, delimiter))
    if header is None:
        names = [str(n + 1) for n in range(max(map(len, body)) if is_ragged else usual)]
    else:
        names = [name.strip() for name in rows[header]]
        names[0] = names[0].lstrip("#/ ") or names[0]
        if usual == len(names) + 1 and [row[0] for row in rows[start : start + 3]] == ["1", "2", "3"]:
            names.insert(0, "")  # R writes its row names with no heading.
    units = head[start][1] if header is not None and start + 1 < len(head) else []
    units = units if any(plain(cell) in SECONDS for cell in units) and not any(map(is_value, units)) else []
    if units:
        start += 1
    table = _with_names(records, names, head[start][0], is_ragged)
    return dataclasses.replace(table, decimal=decimal, delimiter=delimiter, units=units)


def _from_keyed(records: Records, names: list[str], align: Callable[[list[str]], list[str]]) -> Table:
    def aligned() -> Iterable[tuple[int, list[str]]]:
        return ((line, align(row)) for line, row in records() if row and not is_comment(row))

    return dataclasses.replace(_with_names(aligned, names, 1, is_ragged=False), is_realigned=True)


def _with_names(records: Records, names: list[str], first_line: int, is_ragged: bool) -> Table:
    width = len(names)
    skipped: dict[str, list[int]] = collections.defaultdict(list)

    def collect(rows: Iterable[tuple[int, list[str]]], positions: Sequence[int]) -> pd.DataFrame:
        skipped.clear()
        lines, cells, pick = [], [], operator.itemgetter(*positions, 0)
        for line, row in itertools.dropwhile(lambda record: record[0] < first_line, rows):
            if len(row) != width or not row[0][:1].isdigit():  # Most rows need none of these checks.
                if is_blank(row) or (is_comment(row) and len(row) != width):
                    continue
                if not is_ragged and not is_blank(row[width:]):
                    skipped[f"more fields than the {width} of the other rows"].append(line)
                    continue
                if is_total(row[0]):
                    skipped[A_TOTAL].append(line)
                    continue
                row = row + [""] * (width - len(row))
            lines.append(line)
            cells.extend(pick(row))
        step = len(positions) + 1
        columns = {p: pd.array(list(map(str.strip, cells[i::step])), dtype=object) for i, p in enumerate(positions)}
        return pd.DataFrame(columns, np.array(lines, int), dtype=object)

    head = itertools.islice((record for record in records() if record[0] >= first_line and record[1]), SAMPLE_ROWS)
    sample = collect(head, range(width))
    return Table(names, sample, lambda positions: collect(records(), positions), skipped, first_line=first_line)
