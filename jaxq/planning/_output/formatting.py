"""Numbers as a reader or a program should get them."""

import math
from typing import Any

_LINES_SHOWN = 10
_NOTHING = 1e-6
# From this many seconds up, a time is given in this unit. Each starts where its numbers are easy to picture.
_UNITS = (
    (172800, 86400, "days"),
    (7200, 3600, "h"),
    (600, 60, "min"),
    (0.1, 1, "s"),
    (1e-4, 1e-3, "ms"),
    (1e-9, 1e-6, "us"),
)


def duration(seconds: float, beside: float = 0.0) -> str:
    """Seconds to three or four digits, in a unit that suits them. What is nothing `beside` another time is 0."""
    if not math.isfinite(seconds):
        return "unbounded" if seconds > 0 else "unknown"
    seconds = 0.0 if seconds < _NOTHING * beside else seconds
    _, size, unit = next((scale for scale in _UNITS if seconds >= scale[0]), (0, 1, "s"))
    return f"{seconds / size:.3g} {unit}" if seconds / size < 999 else f"{seconds / size:,.0f} {unit}"


def rate(per_second: float) -> str:
    """In a unit that suits it."""
    for least, size, unit in ((1, 1, "a second"), (10, 60, "a minute"), (0.1, 3600, "an hour")):
        if (count := per_second * size) >= least:
            return f"{count:,.0f} {unit}" if count >= 999 else f"{count:.3g} {unit}"
    return f"{per_second * 86400:.3g} a day"


def plural(count: int, noun: str) -> str:
    return f"{noun}s" if count > 1 else noun


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def first_few(items: list[Any], most: int) -> str:
    shown = ", ".join(map(str, items[:most]))
    return f"{shown}, ..." if len(items) > most else shown


def skipped_rows(skipped: dict[str, list[int]]) -> list[str]:
    """A warning for each reason, with the first line numbers."""
    found = []
    for reason, lines in skipped.items():
        rows, places = (plural(len(lines), noun) for noun in ("row", "line"))
        found.append(f"Skipped {len(lines):,} {rows}: {reason} ({places} {first_few(lines, _LINES_SHOWN)}).")
    return found


def as_json(value: Any) -> Any:
    """`value` in strict JSON types, with None for what is infinite or unknown."""
    if isinstance(value, dict):
        return {key: as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(as_json, value))
    return (float(value) if math.isfinite(value) else None) if isinstance(value, float) else value
