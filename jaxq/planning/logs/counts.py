"""Arrivals by interval, and the function that reads them."""

import dataclasses
import datetime
from collections.abc import Sequence
from typing import Any

import numpy as np

from ._options import options_from
from .log import Log


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Counts:
    """The rows of a file in order of time: intervals of `interval` seconds or, if `by_customer`, single customers.

    `starts` are in seconds from the first, and `clock` has the same moments on the file's own clock, from the midnight
    that begins `date`. `has_clock` is false where the times are plain numbers. `services` are mean service times in
    seconds, with NaN where one is missing, and `given` is a column of staff. The rest is as in `Log`.
    """

    starts: np.ndarray
    counts: np.ndarray
    interval: float | None
    clock: np.ndarray
    has_clock: bool = False
    date: datetime.date | None = None
    by_customer: bool = False
    services: np.ndarray | None = None
    given: np.ndarray | None = None
    columns: dict[str, str] = dataclasses.field(default_factory=dict)
    skipped: dict[str, list[int]] = dataclasses.field(default_factory=dict)
    rows_filtered: int = 0
    notes: list[str] = dataclasses.field(default_factory=list)
    warnings: list[str] = dataclasses.field(default_factory=list)
    _unit: float = 1.0  # of times that are plain numbers, in seconds
    _formats: dict[str, Any] = dataclasses.field(default_factory=dict)  # options that hold for a file of shifts too
    _log: Log | None = None  # the same customers, where the file says how long they waited or what became of them

    @property
    def rows(self) -> int:
        """The number of rows used."""
        return len(self.starts)

    def __repr__(self) -> str:
        return f"Counts(rows={self.rows}, interval={self.interval}, columns={self.columns})"


def read_counts(
    source: Any,
    time: str | int | None = None,
    count: str | int | bool | None = None,
    service: str | int | bool | None = None,
    *,
    given: str | int | None = None,
    service_scale: float | None = None,
    service_unit: str | None = None,
    service_start: str | int | None = None,
    service_end: str | int | None = None,
    arrival_date: str | int | None = None,
    arrival_unit: str | None = None,
    interarrival: str | int | None = None,
    where: str | Sequence[str] = (),
    since: str | float | None = None,
    until: str | float | None = None,
    date_order: str | None = None,
    days: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    timezone: str | None = None,
    wait: str | int | bool | None = None,
    served_by: str | int | None = None,
    abandoned: str | Sequence[str] = (),
) -> Counts:
    """Read a forecast or a history from any source that `read_log` takes, with its options.

    A row is an interval that starts at `time`, with a `count` that need not be whole; or it is one customer. Columns
    that are left out are picked if that is obvious. `count=False` says that rows are customers, and `service=False`
    ignores service times. Intervals that are uneven or repeated, and counts that are missing or negative, raise a
    `ValueError`.

    >>> import io
    >>> read_counts(io.StringIO("time,calls\\n09:00,40\\n09:30,62.5\\n"))
    Counts(rows=2, interval=1800.0, columns={'count': 'calls', 'time': 'time'})
    """
    from ._rows.intervals import read  # which loads pandas

    options = options_from(
        service_scale, service_unit, arrival_unit, where, (since, until), date_order, days, decimal, timezone, abandoned
    )
    named = {
        "time": time,
        "count": count,
        "service": service,
        "given": given,
        "arrival_date": arrival_date,
        "interarrival": interarrival,
        "service_start": service_start,
        "service_end": service_end,
        "wait": wait,
        "served_by": served_by,
    }
    formats = {"date_order": date_order, "decimal": decimal, "encoding": encoding}
    return Counts(**read(source, named, options._replace(encoding=encoding, sheet=sheet)), _formats=formats)
