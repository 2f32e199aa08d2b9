"""Unpacking compressed files and zip archives, within a limit on their size."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from typing import Any

_STREAMS: dict[bytes, tuple[str, Callable[[Any], Any]]] = {
    rb"\x1f\x8b": ("gzip", gzip.open),
    rb"BZh[1-9]1AY": ("bzip2", bz2.open),
    rb"\xfd7zXZ": ("xz", lzma.open),
}
# Files that archivers and publishers put beside the data.
_BESIDE_DATA = re.compile(r"(?i)(^|/)(__MACOSX/|\.|thumbs\.db|(read_?me|licen[cs]e)[^/]*$)|\.(md|pdf|docx?|png|html?)$")
# The highest compression ratio that Deflate can reach.
_BEST_RATIO = 1032


def require_within(size: int, limit: int) -> None:
    if size > limit:
        raise ValueError(f"The log is larger than the limit of {limit / 2**30:g} GiB. Split it, or keep fewer columns.")


def decompressed(data: bytes, limit: int) -> bytes:
    """What a compressed stream holds, or else `data` itself."""
    for mark, (name, opened) in _STREAMS.items():
        if not re.match(mark, data):
            continue
        if name == "gzip" and len(data) > limit // _BEST_RATIO:
            require_within(int.from_bytes(data[-4:], "little"), limit)  # gzip's own record of the size
        try:
            data = opened(io.BytesIO(data)).read(limit + 1)
        except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
            raise ValueError(f"The {name} file is damaged or cut short: {error}.") from None
        require_within(len(data), limit)
        break
    return data


def members(data: bytes, limit: int) -> dict[str, bytes] | None:
    """The data files in a zip archive, by name. None if `data` is not a zip archive, or is a workbook."""
    if not data.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return None
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        require_within(sum(entry.file_size for entry in archive.infolist()), limit)
        names = sorted(entry.filename for entry in archive.infolist() if not entry.is_dir())
        if "[Content_Types].xml" in names or "xl/workbook.xml" in names:
            return None
        if "mimetype" in names:
            raise ValueError("The log is an OpenDocument file, which cannot be read. Save it as xlsx or CSV.")
        found = {name: archive.read(name) for name in names if not _BESIDE_DATA.search(name)}
    except (zipfile.BadZipFile, EOFError, OSError, zlib.error, lzma.LZMAError):
        raise ValueError("The zip file or workbook is damaged or cut short.") from None
    except RuntimeError:
        raise ValueError("The zip file has a password or an unknown compression. Unpack it first.") from None
    if not found:
        raise ValueError("The zip file holds no log.")
    return found
