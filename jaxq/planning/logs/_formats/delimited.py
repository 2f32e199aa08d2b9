"""Reading delimited text, such as CSV, and detecting its delimiter."""

import collections
import contextlib
import csv
import dataclasses
import io
import itertools
import re
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pandas as pd

from .table import SAMPLE_ROWS, Table, find_header, from_records, is_blank, is_comment, is_total, is_typed, is_value

_NONE = "\x1f"  # a delimiter that no text holds, for a single column
_AFTER_DATE = re.compile(r"(\d[-/.]\d{1,2}[-/.]\d{1,4}) (?=\d{1,2}:\d\d)|(:\d\d) (?=[AaPp][Mm]\b)")


def _spaces(text: str) -> str:
    if '="' in text:  # The quotation marks of key="two words" go round the whole field.
        text = re.sub(r'(?<!\S)([\w.-]+)="((?:[^"\\\n]|\\.)*)"(?!\S)', _quoted_whole, text)
    return re.sub(r"(?m)^[ ]*(?:# )?(?=[^\d\s])|^ +| +$", lambda m: m[0].strip(), text.replace("\t", " "))


def _quoted_whole(pair: re.Match[str]) -> str:
    return '"{}={}"'.format(pair[1], pair[2].replace('\\"', '""'))


# Ways to divide a line, in order of preference: the delimiter, and what to do to the text first.
_LAYOUTS: list[tuple[str, Callable[[str], str]]] = [
    *((delimiter, str) for delimiter in "\t;|,"),
    (" ", _spaces),
    (" ", lambda text: _AFTER_DATE.sub(lambda m: (m[1] or m[2]) + "\xa0", _spaces(text))),
    ("\t", lambda text: re.sub(r"[ \t]{2,}", "\t", re.sub(r"(?m)^ +| +$", "", text))),
    (_NONE, str),
]


def read_delimited(text: str, wanted: list[str]) -> Table:
    text = _with_usual_comments(text)
    declared = re.match(r'"?sep=(.)"?.?\n', text, re.IGNORECASE)
    fields = re.search(r"(?im)^#Fields:?[ \t]+(.*\S)", text[:100_000])
    is_from_iis = text.startswith(("#Software: Microsoft", "#Software: IIS"))
    if declared:
        text, delimiter = text[declared.end() - 1 :], declared[1]
    elif fields:
        text, delimiter = _under_fields(text, fields)
    else:
        head = "\n".join(text[:1_000_000].split("\n")[:SAMPLE_ROWS])
        delimiter, prepare = max(_LAYOUTS, key=lambda layout: _fit(layout[1](head), layout[0], wanted))
        text = prepare(text)
    with _long_fields():
        table = from_records(lambda: _records(text, delimiter), wanted, delimiter=delimiter)
    if is_from_iis:  # IIS writes milliseconds, although the W3C standard has seconds.
        table.units = ["ms" if name == "time-taken" else "" for name in table.names]

    def load(positions: Sequence[int]) -> pd.DataFrame:
        regular = _load_regular(text, delimiter, table, positions)
        with _long_fields():
            return table.load(positions) if regular is None else regular

    return dataclasses.replace(table, load=load)


@contextlib.contextmanager
def _long_fields() -> Iterator[None]:
    usual = csv.field_size_limit(2**31 - 1)
    try:
        yield
    finally:
        csv.field_size_limit(usual)


def _with_usual_comments(text: str) -> str:
    """Change comments that start with ";" to start with "#", unless semicolons are the delimiter."""
    lines = [line.strip() for line in text[:200_000].split("\n")[:-1] if line.strip()]
    others = [line for line in lines if not line.startswith(";")]
    if len(others) in (0, len(lines)):
        return text
    if sum(";" in line for line in others) > len(others) / 2 or 2 * lines[-1].count(";") > len(lines[-1].split()):
        return text
    return re.sub(r"(?m)^[ \t]*;+(.*)", lambda comment: "#" + comment[1].replace('"', ""), text)


def _under_fields(text: str, fields: re.Match[str]) -> tuple[str, str]:
    """The text with its `#Fields:` directive turned into a plain header, and its delimiter."""
    row = re.search(r"(?m)^[^#\n].*", text)
    own = [mark for mark in "\t," if mark in fields[1] or (mark == "\t" and row and mark in row[0])]
    delimiter, names = own[0] if own else " ", re.split(r"[\s,]+", fields[1])

    def replace(directive: re.Match[str]) -> str:
        words = re.split(r"[\s,]+", directive[0].strip())
        if words[0].lower().startswith("#fields") and words[1:] != names:
            line = text.count("\n", 0, directive.start()) + 1
            raise ValueError(f"The fields change on line {line}. Split the file there, and give both parts.")
        return delimiter.join(names) if directive.start() == fields.start() else ""

    return re.sub(r"(?m)^#.*", replace, text), delimiter


def _load_regular(text: str, delimiter: str, table: Table, positions: Sequence[int]) -> pd.DataFrame | None:
    """The fast path, by `pandas.read_csv`. None unless every line is a full row that needs no special handling."""
    width = len(table.names)
    if delimiter not in "\t;|, " or width == 1 or table.is_realigned:
        return None
    start = sum(len(line[0]) for line in itertools.islice(re.finditer(r".*\n", text), table.first_line - 1))
    body = text[start:].rstrip("\n").encode(errors="replace") + b"\n"
    rows = _count_full_rows(body, delimiter, width)
    if rows is None or b"\0" in body or (delimiter == " " and (b"  " in body or b"\n " in body)):
        return None
    cells = pd.read_csv(
        io.BytesIO(body), sep=delimiter, header=None, usecols=list(positions), dtype=object, na_filter=False
    )
    if len(cells) != rows:
        return None
    # A row that starts with a word or a blank may be a total, or empty.
    starts = re.compile(rb"\n(?=\D)([^%s\n]*)" % re.escape(delimiter.encode()))
    firsts = (cell.decode().strip('" ') for cell in set(starts.findall(b"\n" + body)))
    if any(not cell or (len(cell) < 20 and not cell[-1].isdigit() and is_total(cell)) for cell in firsts):
        return None
    if not body.isascii() or _is_padded(body, delimiter):
        cells = pd.DataFrame({i: pd.Series(list(map(str.strip, cells[i])), dtype=object) for i in cells})
    return cells.set_axis(pd.RangeIndex(rows) + table.first_line)


def _is_padded(body: bytes, delimiter: str) -> bool:
    """Whether any cell starts or ends with a space or a tab."""
    characters = np.frombuffer(body, np.uint8)
    is_edge = np.isin(np.arange(256), [ord(delimiter), ord("\n"), ord('"')])
    places = (np.flatnonzero(characters == ord(space)) for space in {" ", "\t"} - {delimiter} if ord(space) in body)
    # The body ends with a newline, so the index -1 rightly finds an edge before the first character.
    return any(is_edge[characters[own - 1]].any() or is_edge[characters[own + 1]].any() for own in places)


def _count_full_rows(body: bytes, delimiter: str, width: int) -> int | None:
    """The number of lines, if each has `width` fields. Asked for some columns, pandas would not check that."""
    characters = np.frombuffer(body, np.uint8)
    ends, marks, quotes = (np.flatnonzero(characters == ord(sign)) for sign in ("\n", delimiter, '"'))
    if len(quotes):
        opens_a_field = np.isin(characters[quotes[::2] - 1], [ord("\n"), ord(delimiter), ord('"')])
        if not opens_a_field.all() or (np.searchsorted(quotes, ends) % 2).any():
            return None
        marks = marks[np.searchsorted(quotes, marks) % 2 == 0]
    return len(ends) if (np.diff(np.searchsorted(marks, ends), prepend=0) == width - 1).all() else None


def _fit(head: str, delimiter: str, wanted: list[str]) -> tuple[bool, ...]:
    """A score for how well a delimiter splits the first lines. Of layouts with equal scores, the earliest wins."""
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
    divides = width > 1 and (count > 0.4 * len(body) or is_typed(body))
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
