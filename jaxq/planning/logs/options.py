"""The options for reading a file, checked."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from ..._core.domains import checked, one_of, positive
from .names import SECONDS


class Options(NamedTuple):
    service_scale: float | None
    arrival_scale: float | None
    with_arrivals: bool
    where: list[str]
    window: tuple[Any, Any]
    date_order: str | None
    days: str | None
    decimal: str | None


def options_from(
    service_scale: float | None,
    service_unit: str | None,
    arrival_unit: str | None,
    where: str | Sequence[str],
    window: tuple[Any, Any],
    date_order: str | None,
    days: str | None,
    decimal: str | None,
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
        with_arrivals=True,
        where=[where] if isinstance(where, str) else list(where),
        window=window,
        date_order=one_of("--date-order", date_order, (None, "dmy", "mdy", "ymd")),
        days=one_of("--days", days, (None, "one", "several")),
        decimal=one_of("--decimal", decimal, (None, ".", ",")),
    )
