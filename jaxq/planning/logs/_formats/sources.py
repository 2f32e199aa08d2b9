"""Opening a path, a stream or a DataFrame, detecting its format, and passing it to that format's reader."""

import codecs
import os
import sys
from typing import Any

import pandas as pd

from .._unclear import unclear
from .archives import decompressed, members, require_within
from .delimited import read_delimited
from .fixed_width import read_fixed_width
from .joined import joined
from .json_records import read_json
from .parquet import read_parquet
from .table import Table, from_frame
from .workbook import read_workbook

# Reading takes about ten times a file's size in memory.
MAX_BYTES = 2**30

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp932", "gbk", "cp949", "cp850", "latin-1")


class Sources:
    """One or more sources, which are read once, so that even a stream can be opened again with other options."""

    def __init__(self, source: Any) -> None:
        self._contents = _contents(list(source) if isinstance(source, list | tuple) else [source])
        self._last: tuple[Any, Table] | None = None

    def table(self, wanted: list[str], encoding: str | None, sheet: str | None, decimal: str | None) -> Table:
        """The sources as a single table.

        `wanted` are the column names and values that the user gave, which help to find the header and the code page.
        """
        if self._last is None or self._last[0] != (encoding, sheet, decimal):
            tables = {}
            for name, content in self._contents.items():
                try:
                    tables[name] = _table(content, wanted, encoding, sheet, decimal)
                except ValueError as error:
                    message = f"{name!r}: {error}" if len(self._contents) > 1 else str(error)
                    raise unclear(message, **getattr(error, "guesses", {})) from None
            self._last = (encoding, sheet, decimal), joined(tables) if len(tables) > 1 else tables.popitem()[1]
        return self._last[1]


def open_table(source: Any, wanted: list[str], encoding: str | None, sheet: str | None) -> Table:
    """Read one or more sources as a single table, as `Sources.table` does."""
    return Sources(source).table(wanted, encoding, sheet, None)


def _contents(sources: list[Any]) -> dict[str, Any]:
    """Each DataFrame, text or unpacked file, by a name for messages."""
    if not sources:
        raise ValueError("The list of logs is empty.")
    found: dict[str, Any] = {}
    room = MAX_BYTES
    for number, source in enumerate(sources, 1):
        name = os.fspath(source) if isinstance(source, str | os.PathLike) else f"log {number}"
        content = source if isinstance(source, pd.DataFrame) else _read(source)
        inside = members(content, MAX_BYTES) if isinstance(content, bytes) else None
        parts = {name: content} if inside is None else {f"{name}/{part}": data for part, data in inside.items()}
        for part, data in parts.items():
            if part in found:
                raise ValueError(f"{part!r} is given twice.")
            found[part] = decompressed(data, MAX_BYTES) if isinstance(data, bytes) else data
            room -= len(found[part])
            require_within(MAX_BYTES - room, MAX_BYTES)
    return found


def _table(data: Any, wanted: list[str], encoding: str | None, sheet: str | None, decimal: str | None) -> Table:
    if isinstance(data, pd.DataFrame):
        return from_frame(data)
    if isinstance(data, bytes):
        if data.startswith(b"PK\x03\x04"):
            members(data, MAX_BYTES)  # which checks its size
            return read_workbook(data, wanted, sheet, decimal or ".")
        if data.startswith(b"PAR1"):
            return read_parquet(data)
        if data.startswith((b"\xd0\xcf\x11\xe0", b"\x28\xb5\x2f\xfd", b"7z\xbc", b"Rar!")) or data[257:262] == b"ustar":
            raise ValueError("The log is an xls, tar, Zstandard, 7z or RAR file. Use CSV, xlsx, zip or gzip.")
        data = _decode(data, wanted, encoding)
    text = data.lstrip("\ufeff")
    text = text.rstrip("\x1a\x00") if text.endswith(("\x1a", "\x00")) else text
    if 100 * text.count("\x00") > len(text) or text.startswith(("\ufffdPNG", "\u2030PNG", "%PDF")):
        raise ValueError("The log is not a text file. If it is text, give its `encoding`.")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    start = "".join(text[:1000].split())
    if not start and not text.strip():
        raise ValueError("The log is empty.")
    if start.startswith(("{", "[{")):
        return read_json(text, start[0] == "[")
    return read_fixed_width(text, wanted) or read_delimited(text, wanted)


def _read(source: Any) -> bytes | str:
    if isinstance(source, str) and source == "-":
        source = getattr(sys.stdin, "buffer", sys.stdin)
    if hasattr(source, "read"):
        data = source.read(MAX_BYTES + 1)
    elif isinstance(source, str | os.PathLike):
        require_within(os.path.getsize(source), MAX_BYTES)
        with open(source, "rb") as file:
            data = file.read() if os.path.isfile(source) else file.read(MAX_BYTES + 1)
    else:
        raise TypeError(f"The log must be a path, '-', an open file or a DataFrame, but got a {type(source).__name__}.")
    require_within(len(data), MAX_BYTES)
    return data


def _decode(data: bytes, wanted: list[str], encoding: str | None) -> str:
    marked = encoding or next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    head = data[:2000]
    if marked is None and 4 * head.count(0) > len(head):  # Without a BOM, UTF-16 shows by its many NULs.
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        return data.decode(marked or "utf-8")
    except LookupError:
        raise ValueError(f"`encoding` must be a name such as utf-8, utf-16 or cp1252, but got {encoding!r}.") from None
    except UnicodeDecodeError as error:
        if marked:
            raise ValueError(f"The log is not valid {marked} at byte {error.start}. Give its `encoding`.") from None
    # Digits are the same in every code page, so only the words that the user named can tell them apart.
    words = [word.casefold() for word in wanted if not word.isascii()]
    for page in _CODE_PAGES if words else ():
        text = data.decode(page, "replace")
        if all(word in text.casefold() for word in words):
            return text
    return data.decode("cp1252", "replace")
