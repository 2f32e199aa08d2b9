"""The options for reading a file, checked."""

import zoneinfo
from collections.abc import Sequence
from typing import Any, NamedTuple

from ..._core.domains import checked, one_of, positive
from ._names import SECONDS


class Options(NamedTuple):
    service_scale: float | None
    arrival_scale: float | None
    where: list[str]
    window: tuple[Any, Any]
    date_order: str | None
    days: str | None
    decimal: str | None
    timezone: str | None
    abandoned: list[str]
    encoding: str | None = None
    sheet: str | None = None


def options_from(
    service_scale: float | None,
    service_unit: str | None,
    arrival_unit: str | None,
    where: str | Sequence[str],
    window: tuple[Any, Any],
    date_order: str | None,
    days: str | None,
    decimal: str | None,
    timezone: str | None,
    abandoned: str | Sequence[str],
) -> Options:
    if service_scale is not None and service_unit is not None:
        raise ValueError("Give --service-scale or --service-unit, not both.")

    def seconds(name: str, unit: str | None) -> float | None:
        return None if unit is None else SECONDS[one_of(name, unit, tuple(SECONDS))]

    return Options(
        service_scale=seconds("--service-unit", service_unit)
        if service_scale is None
        else float(checked("--service-scale", service_scale, positive)),
        arrival_scale=seconds("--arrival-unit", arrival_unit),
        where=[where] if isinstance(where, str) else list(where),
        window=window,
        date_order=one_of("--date-order", date_order, (None, "dmy", "mdy", "ymd")),
        days=one_of("--days", days, (None, "one", "several")),
        decimal=one_of("--decimal", decimal, (None, ".", ",")),
        timezone=_known_zone(timezone),
        abandoned=[abandoned] if isinstance(abandoned, str) else list(abandoned or ()),
    )


def _known_zone(name: str | None) -> str | None:
    try:
        return None if name is None else zoneinfo.ZoneInfo(str(name)).key
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError(f"--timezone must be a name such as America/New_York or UTC, but got {name!r}.") from None
