"""Arrivals by interval, and the function that reads them."""

import dataclasses
import datetime
from collections.abc import Sequence
from typing import Any

import numpy as np

from ._options import Options, Source
from .log import Log


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Counts:
    """The arrivals that `read_counts` found, in order of time. Each row is an interval, or else one customer.

    Every array has one entry per row, and every time is in seconds. Pass a `Counts` to `staff`. It can be pickled.

    Attributes:
        starts: When each interval starts, or each customer arrives, counted from the first row.
        counts: The number of arrivals in each interval, which need not be whole. It is 1 for a single customer. A
            count that was blank or missing is filled in, with a warning. All are NaN if the file has only `given`.
        interval: The length of every interval. None if the rows are customers, or if a single row does not show it.
        clock: The same times as `starts`, on the file's own clock and counted from the midnight that begins the first
            day, so that 09:00 on that day is 32,400. Where `has_clock` is false, they have the file's own origin.
        has_clock: Whether the file has dates or times of day. It is false where its times are plain numbers.
        date: The first day, or None if the file has no dates. If its dates have no year, the year here is arbitrary.
        by_customer: Whether each row is one customer.
        services: Each interval's mean service time, or each customer's own. It is NaN where one is missing, or the
            customer abandoned. None if the file has none, or if it was read with `service=False`.
        given: The number of servers in each interval. None unless the file was read with `given`.
        columns: The name of each column that was used, by its role, such as `{"count": "calls"}`.
        skipped: The line numbers, counted from 1, of the rows that could not be used, by the reason.
        rows_filtered: The number of rows that `where`, `since` and `until` removed, plus those of customers who
            never joined the queue, having neither a wait nor a service.
        notes: Sentences that say what was assumed, such as which columns were picked.
        warnings: Sentences that say what may have been misread. Check them: they are not issued as Python warnings.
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
    _unit: float = 1.0  # seconds per unit of times that are plain numbers
    _formats: dict[str, Any] = dataclasses.field(default_factory=dict)  # options that also apply to a file of shifts
    _log: Log | None = None  # the same customers, if the file records their waits, servers or abandonment
    _is_filled: np.ndarray | None = None  # for each interval, whether its count is unknown and was filled in
    _blank_days: tuple[int, ...] = ()  # the days, counted from `date`, that are left out as all their counts are blank
    _service_candidates: tuple[str | int, ...] = ()  # columns to offer, likeliest first, if `services` is None
    _is_utc: bool = False  # whether the times are UTC, with no time zone given
    _has_year: bool = True  # false if the dates have no year, so that the year and the weekday of `date` are arbitrary

    @property
    def rows(self) -> int:
        """The number of rows used."""
        return len(self.starts)

    def __repr__(self) -> str:
        return f"Counts(rows={self.rows}, interval={self.interval}, columns={self.columns})"


def read_counts(
    source: "Source | Sequence[Source]",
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
    stamped: str | None = None,
) -> Counts:
    r"""Read arrivals over time for `staff`: a forecast or a history, with one row per interval or per customer.

    Give a column by its name, in any case, or by its number counted from 1. A column that you leave out is picked if
    the choice is obvious; `given`, `served_by` and `abandoned` are never picked. Start with no options, and read the
    result's `notes` and `warnings`. One error lists everything that is ambiguous, with keywords to try.

    Intervals must have one length, and none may be repeated. A blank count, or a missing row in a gap of under four
    hours, is unknown: it is filled in from its neighbours, with a warning. Longer gaps are closed hours, as are gaps
    and blanks that recur on most days. Write 0 for an interval that was open and had no arrivals, and `closed` for one
    that was closed. Any other bad count is an error, whereas a customer's row that cannot be used is skipped.

    Args:
        source: A path, `"-"` for standard input, an open file, a DataFrame, or a list of these, whose columns are then
            matched by name. Wrap text in `io.StringIO`, since a string is a path. The format is detected: CSV, TSV,
            columns divided by semicolons, bars or spaces, `key=value` cells, JSON Lines, a JSON array, xlsx, or
            Parquet (with pyarrow), which may be inside gzip, bzip2, xz or zip. The limit is 1 GiB, unpacked.
        time: The column of the times at which intervals start, or customers arrive. It may hold dates, dates with
            times, times of day, ranges such as `09:00-09:30`, epoch times, a spreadsheet's serial days, or numbers
            counted from any start. A header such as `Interval End` says that they are the ends of the intervals.
        count: The column of the number of arrivals in each interval, at least 0 and not necessarily whole. A header
            such as `Calls per hour` says that they are rates. Give False to insist that each row is one customer. By
            default the names of the columns decide that, or else whether the times are evenly spaced.
        service: The column of each interval's mean service time, or of each customer's own, or False to ignore any.
            They may be numbers, or be written as `1.5 min`, `h:mm:ss`, `D-HH:MM:SS` or `PT90S`. A bare number is in
            seconds, unless `service_unit`, `service_scale` or the header (`AHT (min)`) says otherwise. Without this
            column, give `staff` a `service_time`.
        given: The column of the number of servers available in each interval, at least 0. `staff` then assesses this
            schedule in place of choosing one or, if it has `shifts`, covers it. The rows must be intervals. To be
            covered with shifts, they need no counts.
        service_scale: Seconds per unit of the service column, positive. Give this or `service_unit`, not both.
        service_unit: The unit of bare numbers in the service column: `"ns"`, `"us"`, `"ms"`, `"s"`, `"min"`, `"h"` or
            `"d"`, or a name such as `"minutes"`. It overrides the header. A cell such as `05:30` needs it, unless
            the header gives the format: `"min"` reads that as minutes and seconds, and `"h"` as hours and minutes.
        service_start: The column of the times at which each customer's service started. Unless there is a `wait`
            column, the recorded wait is this time minus the arrival time.
        service_end: The column of the times at which each customer's service ended, in place of `service`. It needs a
            `service_start` column, since the time from arrival to the end includes the wait.
        arrival_date: The column of dates, where `time` holds only times of day. Columns named as a month, a day and
            perhaps a year are joined without it.
        arrival_unit: The unit of any plain numbers in `time`, `interarrival`, `service_start` and `service_end`,
            named as for `service_unit`. Give `"h"` for hours, or `"d"` for a spreadsheet's serial days. By default it
            is the header's unit, or that of an epoch time of this size, or else seconds.
        interarrival: For customers, the column of the time since the previous row's arrival, in place of `time`.
        where: A condition `"COLUMN=VALUE"` or `"COLUMN!=VALUE"`, or a list of them. Only rows that meet all of them
            are kept. Values are compared as numbers, or as text in any case. `null` also matches an empty cell. Use
            it to choose one queue from a file that has several.
        since: Keep the rows at or after this time: an ISO date with or without a time, a number of seconds from the
            earliest row, or a time of day such as `"09:00"`, which applies to every day.
        until: Keep the rows before this time, written as for `since`. If either is a time of day, the other must be
            one too, or be left out.
        date_order: The order of day, month and year in dates such as `01/02/24`: `"dmy"`, `"mdy"` or `"ymd"`. By
            default it is inferred from the dates. This, `decimal` and `encoding` also apply to `staff`'s `shifts`.
        days: For times of day without dates that step backwards: `"several"` if each restart is a new day, or
            `"one"` if the rows are those of one day, out of order. By default it is inferred.
        decimal: The decimal mark, `"."` or `","`. The other is then the thousands separator. By default it is
            inferred. A column of numbers such as `1,234` may not allow that, and then gives an error or a warning.
        encoding: The encoding of a text file, such as `"cp1251"`. By default UTF-8 and UTF-16 are detected. Anything
            else is read in a common code page in which the names that you gave appear, or else as Windows-1252.
        sheet: The name of the sheet to read, which is needed if several sheets of a workbook hold such a table.
        timezone: The file's time zone, such as `"Europe/London"`, so that changes of summer time are allowed for. It
            needs dates with a year. Epoch times and times with offsets are put on that zone's clock. By default
            times are taken as written.
        wait: The column of each customer's recorded wait, or False to ignore any. Bare numbers are in the unit in
            this column's header, or else in that of the service times. Naming this column, `served_by` or
            `abandoned` says that each row is one customer.
        served_by: The column that names each customer's server, from which `staff` counts the servers who were on
            duty. A placeholder such as `NO_SERVER` means nobody. It needs service times in the file.
        abandoned: A condition written as for `where`, such as `"outcome=HANG"`, or a list of them. A row that meets
            any of them is a customer who abandoned the queue after its recorded wait. `staff` estimates the mean
            patience from these. It needs service times in the file.
        stamped: `"start"` if a row's time is its arrival, or `"end"` if it is its completion, in which case its service
            time and any recorded wait are subtracted. The default is `"end"` for W3C, nginx and k6 logs, and
            otherwise `"start"`. For intervals, `"end"` says that each time is the end of its interval.

    Returns:
        A `Counts` of the rows in order of time, with every time in seconds.

    Raises:
        ValueError: An option is invalid, a column is missing, the file is ambiguous or damaged, intervals are uneven
            or repeated, a count is unreadable or negative, or most rows cannot be used.
        TypeError: `source` is none of the above.
        OSError: A file cannot be opened.

    Example:
        >>> import jaxq as jq
        >>> import io
        >>> forecast = jq.read_counts(io.StringIO("time,calls,AHT (min)\n09:00,40,4\n09:30,62.5,5\n"))
        >>> print(forecast.interval, forecast.counts, forecast.services)
        1800.0 [40.  62.5] [240. 300.]
    """
    options = Options(locals())
    from ._rows.counts import read  # which loads pandas

    formats = {"date_order": date_order, "decimal": decimal, "encoding": encoding, "timezone": timezone}
    return Counts(**read(source, options), _formats=formats)
