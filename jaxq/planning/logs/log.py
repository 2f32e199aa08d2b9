"""A log of customers, and the function that reads one."""

import dataclasses
import datetime
from collections.abc import Sequence

import numpy as np

from ._options import Options, Source


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Log:
    """The customers that `read_log` found, in order of arrival, with ties in the order of the file.

    Every array has one entry per customer, and every time is in seconds. Pass a `Log` to `plan`, or pass
    `np.diff(log.arrivals)` and `log.services` to `replay`. It can be pickled.

    Attributes:
        arrivals: Arrival times, counted from the first arrival. None if the log has none, or if it was read with
            `arrival=False`.
        services: Service times, with NaN for the customers who abandoned.
        waits: The waits that the log records, with NaN where one is missing or negative. For a customer who
            abandoned, it is the time until they left. None if the log records no waits, or with `wait=False`.
        columns: The name of each column that was used, by its role, such as `{"service": "duration_ms"}`.
        skipped: The line numbers, counted from 1, of the rows that could not be used, by the reason.
        rows_filtered: The number of rows that `where`, `since` and `until` removed, plus those of customers who
            never joined the queue, having neither a wait nor a service.
        notes: Sentences that say what was assumed, such as which columns were picked.
        warnings: Sentences that say what may have been misread. Check them: they are not issued as Python warnings.
        abandoned: True for each customer who abandoned the queue. None unless the log was read with `abandoned`, or
            with a `served_by` column which shows that some customers waited and were never served.
        served_by: A whole number from 0 that identifies each customer's server, or -1 where no server is named or
            the customer abandoned. None unless the log was read with `served_by`.
    """

    arrivals: np.ndarray | None
    services: np.ndarray
    waits: np.ndarray | None = None
    columns: dict[str, str] = dataclasses.field(default_factory=dict)
    skipped: dict[str, list[int]] = dataclasses.field(default_factory=dict)
    rows_filtered: int = 0
    notes: list[str] = dataclasses.field(default_factory=list)
    _closed: np.ndarray | float = 0.0  # the part of each interarrival time that lies outside a daily window
    warnings: Sequence[str] = ()
    abandoned: np.ndarray | None = None
    served_by: np.ndarray | None = None
    _clock: np.ndarray | None = None  # the arrivals on the file's clock, from the midnight that begins `_date`
    _has_clock: bool = False
    _date: datetime.date | None = None
    _lags: np.ndarray | float = 0.0  # how long after its arrival each row was stamped
    _is_unit_assumed: bool = False  # whether the service times are bare numbers, read in seconds for want of a unit
    _may_hide_waits: bool = False  # whether the arrival times may really be the starts or the ends of service

    @property
    def rows(self) -> int:
        """The number of customers."""
        return len(self.services)

    @property
    def rows_skipped(self) -> int:
        """The number of rows that could not be used. `skipped` has their line numbers."""
        return sum(map(len, self.skipped.values()))

    def __repr__(self) -> str:
        return f"Log(rows={self.rows}, rows_skipped={self.rows_skipped}, columns={self.columns})"


def read_log(
    source: "Source | Sequence[Source]",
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
    stamped: str | None = None,
) -> Log:
    r"""Read a log with one row per customer: when each arrived, and how long its service took.

    Give a column by its name, in any case, or by its number counted from 1. A column that you leave out is picked
    from its name, its cells and its values, if the choice is obvious; `served_by` and `abandoned` are never picked.
    Start with no options, and read the result's `notes` and `warnings`. One error lists everything that is ambiguous,
    with keywords to try. A row that cannot be used is skipped, and is listed in the result's `skipped`.

    For a file with one row per interval, such as calls per half-hour, use `read_counts`.

    Args:
        source: A path, `"-"` for standard input, an open file, a DataFrame, or a list of these, whose columns are then
            matched by name. Wrap text in `io.StringIO`, since a string is a path. The format is detected: CSV, TSV,
            columns divided by semicolons, bars or spaces, `key=value` cells, JSON Lines, a JSON array, xlsx, or
            Parquet (with pyarrow), which may be inside gzip, bzip2, xz or zip. The limit is 1 GiB, unpacked. Titles,
            comments, `#Fields:` headers, blank rows, a row of units, totals and Slurm's job steps are recognised.
        arrival: The column of arrival times, or False to ignore them. It may hold dates with times (ISO, day or
            month first, month names, `YYMMDD`, no year, AM and PM, offsets from UTC), times of day, epoch times in
            seconds to nanoseconds, a spreadsheet's serial days, or numbers counted from any start. The rows need
            not be sorted.
        service: The column of service times, written as numbers or as `1.5 min`, `h:mm:ss`, `D-HH:MM:SS` or `PT90S`.
            A bare number is in seconds, unless `service_unit`, `service_scale` or the header (`duration_ms`) says
            otherwise. It must not include the wait.
        service_scale: Seconds per unit of the service column, positive. Give this or `service_unit`, not both.
        service_unit: The unit of bare numbers in the service column: `"ns"`, `"us"`, `"ms"`, `"s"`, `"min"`, `"h"` or
            `"d"`, or a name such as `"minutes"`. It overrides the header. A cell such as `05:30` needs it, unless
            the header gives the format: `"min"` reads that as minutes and seconds, and `"h"` as hours and minutes.
        service_start: The column of the times at which service started. Unless there is a `wait` column, the
            recorded wait is this time minus the arrival time.
        service_end: The column of the times at which service ended, in place of `service`. It needs a
            `service_start` column, since the time from arrival to the end includes the wait.
        arrival_date: The column of dates, where `arrival` holds only times of day. Columns named as a month, a day and
            perhaps a year are joined without it.
        arrival_unit: The unit of any plain numbers in `arrival`, `interarrival`, `service_start` and `service_end`,
            named as for `service_unit`. Give `"d"` for a spreadsheet's serial days. By default it is the header's
            unit, or that of an epoch time of this size, or else seconds.
        interarrival: The column of the time since the previous row's arrival, in place of `arrival`.
        wait: The column of recorded waits, or False to ignore any. `plan` checks its replay against them. Bare
            numbers are in the unit in this column's header, or else in that of the service times.
        where: A condition `"COLUMN=VALUE"` or `"COLUMN!=VALUE"`, or a list of them. Only rows that meet all of them
            are kept. Values are compared as numbers, or as text in any case. `null` also matches an empty cell.
        since: Keep the arrivals at or after this time: an ISO date with or without a time, a number of seconds from
            the first arrival, or a time of day such as `"09:00"`, which applies to every day.
        until: Keep the arrivals before this time, written as for `since`. If either is a time of day, the other must
            be one too, or be left out. The hours outside such a daily window count as closed, not as idle.
        date_order: The order of day, month and year in dates such as `01/02/24`: `"dmy"`, `"mdy"` or `"ymd"`. By
            default it is inferred from the dates.
        days: For times of day without dates that step backwards: `"several"` if each restart is a new day, or
            `"one"` if the rows are those of one day, out of order. By default it is inferred.
        decimal: The decimal mark, `"."` or `","`. The other is then the thousands separator. By default it is
            inferred. A column of numbers such as `1,234` may not allow that, and then gives an error or a warning.
        encoding: The encoding of a text file, such as `"cp1251"`. By default UTF-8 and UTF-16 are detected. Anything
            else is read in a common code page in which the names that you gave appear, or else as Windows-1252.
        sheet: The name of the sheet to read, which is needed if several sheets of a workbook hold such a table.
        timezone: The log's time zone, such as `"Europe/London"`, so that changes of summer time are allowed for. It
            needs dates with a year. Epoch times and times with offsets are put on that zone's clock. By default
            times are taken as written, with a warning if they suggest a change of summer time.
        served_by: The column that names each customer's server, from which `plan` counts the staff in each period. A
            placeholder such as `NO_SERVER` means nobody. Without `abandoned`, customers who waited and whom nobody
            served are taken to have abandoned, with a warning.
        abandoned: A condition written as for `where`, such as `"outcome=HANG"`, or a list of them. A row that meets
            any of them is a customer who abandoned the queue after its recorded wait, and needs no service time.
        customers: True to insist that each row is one customer, although the file looks like counts by interval.
        stamped: `"start"` if a row's time is its arrival, or `"end"` if it is its completion, in which case its service
            time and any recorded wait are subtracted. The default is `"end"` for W3C, nginx and k6 logs, and
            otherwise `"start"`.

    Returns:
        A `Log` of the customers in order of arrival, with every time in seconds.

    Raises:
        ValueError: An option is invalid, a column is missing, the file is ambiguous or damaged, a column cannot be
            what it was taken for (such as status codes for service times), or most rows cannot be used.
        TypeError: `source` is none of the above.
        OSError: A file cannot be opened.

    Example:
        >>> import jaxq as jq
        >>> import io
        >>> log = jq.read_log(io.StringIO("Arrived;Service (min)\n23:58;1,5\n00:03;2\n"))
        >>> print(log.arrivals, log.services)
        [  0. 300.] [ 90. 120.]

        A file with no header, in which only some of the rows are wanted:

        >>> text = "GET,03/04/2024 09:00,250\nPUT,03/04/2024 09:01,900\nGET,04/04/2024 09:00,125\n"
        >>> log = jq.read_log(io.StringIO(text), 2, 3, service_unit="ms", date_order="dmy", where="1=GET")
        >>> print(log.arrivals, log.services, log.rows_filtered)
        [    0. 86400.] [0.25  0.125] 1
    """
    options = Options(locals())
    from ._rows.customers import read  # which loads pandas

    return Log(**read(source, options, are_customers=customers))
