"""Formatting numbers for a report, and converting them for JSON."""

import math
from typing import Any

_LINES_SHOWN = 10
# A time that is this much smaller than the one beside it is shown as 0.
_NEGLIGIBLE = 1e-6
# For each unit: the shortest time that is shown in it, in seconds; its size in seconds; and its symbol.
_UNITS = (
    (172800, 86400, "days"),
    (7200, 3600, "h"),
    (600, 60, "min"),
    (0.1, 1, "s"),
    (1e-4, 1e-3, "ms"),
    (1e-9, 1e-6, "us"),
)


def duration(seconds: float, beside: float = 0.0) -> str:
    """A time to three or four digits, in a suitable unit. It is shown as 0 if it is negligible `beside` another."""
    if not math.isfinite(seconds):
        return "unbounded" if seconds > 0 else "unknown"
    seconds = 0.0 if seconds < _NEGLIGIBLE * beside else seconds
    _, size, unit = next((scale for scale in _UNITS if seconds >= scale[0]), (0, 1, "s"))
    return f"{seconds / size:.3g} {unit}" if seconds / size < 999 else f"{seconds / size:,.0f} {unit}"


def rate(per_second: float) -> str:
    """A rate in a suitable unit, such as "180 an hour"."""
    for least, size, unit in ((1, 1, "a second"), (10, 60, "a minute"), (0.1, 3600, "an hour")):
        if (count := per_second * size) >= least:
            return f"{count:,.0f} {unit}" if count >= 999 else f"{count:.3g} {unit}"
    return f"{per_second * 86400:.3g} a day"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def first_few(items: list[Any], most: int) -> str:
    shown = ", ".join(map(str, items[:most]))
    return f"{shown}, ..." if len(items) > most else shown


def skipped_rows(skipped: dict[str, list[int]]) -> list[str]:
    """A warning for each reason that rows were skipped, with the first line numbers."""
    found = []
    for reason, lines in skipped.items():
        label = "line" if len(lines) == 1 else "lines"
        found.append(f"Skipped {counted(len(lines), 'row')}: {reason} ({label} {first_few(lines, _LINES_SHOWN)}).")
    return found


def as_json(value: Any) -> Any:
    """`value` in strict JSON types, with None for what is infinite or unknown."""
    if isinstance(value, dict):
        return {key: as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(as_json, value))
    return (float(value) if math.isfinite(value) else None) if isinstance(value, float) else value
