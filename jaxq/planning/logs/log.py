"""A log of customers, and the function that reads one."""

import dataclasses
import datetime
from collections.abc import Sequence
from typing import Any

import numpy as np

from ._options import options_from


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Log:
    """Customers in order of arrival, ties in file order. Times are in seconds.

    `arrivals` count from the first, and are None if the log has none. `waits` are those that the log records, if
    it does, with NaN where one is missing. `skipped` gives the line numbers of the rows left out, by reason, and
    `rows_filtered` counts those that `where` or the window removed, or that never joined the queue. `notes` say what
    was assumed, and `warnings` what may have been misread. `abandoned` marks those who gave up, whose `services` are
    NaN. `served_by` numbers the servers from 0, and is -1 where none is named.
    """

    arrivals: np.ndarray | None
    services: np.ndarray
    waits: np.ndarray | None = None
    columns: dict[str, str] = dataclasses.field(default_factory=dict)
    skipped: dict[str, list[int]] = dataclasses.field(default_factory=dict)
    rows_filtered: int = 0
    notes: list[str] = dataclasses.field(default_factory=list)
    _closed: np.ndarray | float = 0.0  # the part of each gap that lies outside a daily window
    warnings: Sequence[str] = ()
    abandoned: np.ndarray | None = None
    served_by: np.ndarray | None = None
    _clock: np.ndarray | None = None  # the arrivals as the file has them: from the midnight that begins `_date`
    _has_clock: bool = False
    _date: datetime.date | None = None

    @property
    def rows(self) -> int:
        """The number of customers."""
        return len(self.services)

    @property
    def rows_skipped(self) -> int:
        """The number of rows that could not be used."""
        return sum(map(len, self.skipped.values()))

    def __repr__(self) -> str:
        return f"Log(rows={self.rows}, rows_skipped={self.rows_skipped}, columns={self.columns})"


def read_log(
    source: Any,
    arrival: str | int | bool | None = None,
    service: str | int | None = None,
    *,
    service_scale: float | None = None,
    service_unit: str | None = None,
    service_start: str | int | None = None,
    service_end: str | int | None = None,
    arrival_date: str | int | None = None,
    arrival_unit: str | None = None,
    interarrival: str | int | None = None,
    wait: str | int | bool | None = None,
    where: str | Sequence[str] = (),
    since: str | float | None = None,
    until: str | float | None = None,
    date_order: str | None = None,
    days: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    timezone: str | None = None,
    served_by: str | int | None = None,
    abandoned: str | Sequence[str] = (),
    customers: bool = False,
) -> Log:
    """Read customers from a path, `"-"` (standard input), an open file, a DataFrame, or a list of these.

    Columns are given by name, or by number from 1; those left out are picked if that is obvious. `arrival=False`
    ignores arrival times, and `wait=False` recorded waits. The options are those of `jaxq plan`, with `since` for
    `--from`; the guide to logs explains each. What is ambiguous, or against the evidence of the file, raises a
    `ValueError` that names the option which settles it. What is only doubtful is in the log's `warnings`.

    >>> import io
    >>> read_log(io.StringIO("Arrived;Service (min)\\n23:58;1,5\\n00:03;2\\n")).arrivals
    array([  0., 300.])
    """
    from ._rows.customers import read  # which loads pandas

    options = options_from(
        service_scale, service_unit, arrival_unit, where, (since, until), date_order, days, decimal, timezone, abandoned
    )
    named = {
        "arrival": arrival,
        "arrival_date": arrival_date,
        "interarrival": interarrival,
        "service": service,
        "service_start": service_start,
        "service_end": service_end,
        "wait": wait,
        "served_by": served_by,
    }
    return Log(**read(source, named, options._replace(encoding=encoding, sheet=sheet), customers))
