"""The rows of a file for `read_counts`, as arrivals by interval or as single customers."""

import copy
import datetime
import functools
import re
from typing import Any

import numpy as np
import pandas as pd

from .._cells.kinds import DURATIONS
from .._cells.numbers import CLOSED, UNKNOWN, example, parse_numbers
from .._cells.times import DAY, Times, from_text
from .._columns.candidates import offered, reference
from .._columns.date_parts import filled_down
from .._formats.table import A_TOTAL, is_total
from .._names import SECONDS, is_named_as_a_time
from ..log import Log
from . import plausibility, slurm
from .customers import customers
from .gaps import with_gaps_filled
from .rows import Rows
from .spacing import commonest, interval_of
from .stamps import as_arrivals

_END_OF_RANGE = r"(?<=[\d.mM])\s*(?:[-–—]|to)\s*(\d{1,2}:\d\d(?::\d\d)?(?:\s*[aApP]\.?[mM]\.?)?)$"  # noqa: RUF001
# Counts that rise this many times in a row, and never fall, are unlikely to be those of separate intervals.
_RISING_STEPS = 10


class Intervals(Rows):
    """The rows of a file for `read_counts`, which may turn out to be intervals or single customers."""

    ends: pd.Series | None = None  # of intervals that are written as ranges

    @functools.cached_property
    def times(self) -> Times:
        if "arrival" in self.roles:
            self.rewrite("arrival", self._as_timestamps(self.column("arrival"), self.kinds[self.roles["arrival"]]))
        if self.picker.has("count", "given") and {"arrival", "arrival_date"} <= self.roles.keys():
            self._fill_blank_dates()
        times = self.arrivals()
        assert times is not None
        plausibility.check_named_arrivals(self, times)
        plausibility.check_for_unused_dates(self, times)
        return times

    def _fill_blank_dates(self) -> None:
        """A report may give the date only on the first row of each day."""
        dates, clocks = self.column("arrival_date"), self.column("arrival")
        if (dates == "").any():
            is_number = self.kinds[self.roles["arrival"]] == "number"
            within = pd.to_numeric(clocks, errors="coerce") if is_number else from_text(clocks, "", None).seconds
            self.rewrite("arrival_date", filled_down(dates, np.asarray(within, float)))

    def _as_timestamps(self, cells: pd.Series, kind: str) -> pd.Series:
        """Turn a date into its midnight, and a range into its start."""
        if kind == "date":
            return cells.where((cells == "") | cells.str.contains(":"), cells + " 00:00")
        # In "09:00-09:30" the second time changes from row to row, as an offset from UTC does not.
        if kind in ("clock", "datetime") and self.picker.has("count", "given"):
            ends = cells.str.extract(_END_OF_RANGE)[0]
            if ends.nunique() > 2 or (kind == "clock" and ends.notna().any()):
                self.ends = ends
                return cells.str.replace(_END_OF_RANGE, "", regex=True)
        return cells

    def numbers(self, role: str, what: str, may_be_blank: np.ndarray | bool) -> np.ndarray:
        """A column's numbers for the rows in use, at least 0. They are NaN where a cell may be blank, and is."""
        cells = self.column(role)[self.keep]
        is_blank = (cells.str.fullmatch(UNKNOWN) | cells.str.fullmatch(CLOSED)).to_numpy(bool)
        values = parse_numbers(cells.mask(is_blank, ""), self.name(role), self.notation).to_numpy(float)
        is_unreadable = ~np.isfinite(values) & ~(is_blank & may_be_blank)
        for bad, fault in ((is_unreadable, "is not a number"), (values < 0, "is negative")):
            if bad.any():
                raise ValueError(f"In column {self.name(role)!r}, the {what} {example(cells[bad])} {fault}.")
        return values

    def services(self) -> tuple[np.ndarray | None, bool]:
        """The service times of the rows in use, with NaN where one is missing; and whether their unit is unknown."""
        if not self.picker.has_service():
            return None, False
        seconds, unitless = self.service_times()
        role = "service" if "service" in self.roles else "service_end"
        if unitless:
            self.notes.append(f"Read {self.name(role)!r} in seconds. `service_unit` changes that.")
        if "count" in self.roles and (negative := self.keep & (seconds < 0)).any():
            cell = example(self.column(role)[negative])
            raise ValueError(f"In column {self.name(role)!r}, the time {cell} is negative.")
        return np.where(np.isfinite(seconds) & (seconds >= 0), seconds, np.nan)[self.keep], unitless

    def fields(self, **by_row: np.ndarray | None) -> dict[str, Any]:
        """The fields of `Counts` that intervals and customers share, with the arrays `by_row` put in order of time."""
        seconds = self.times.seconds[self.keep]
        order = np.argsort(seconds, kind="stable")
        clock, date = self.times.from_first_midnight(self.keep)
        if date and not self.times.has_year:
            self.notes.append("The dates have no year, so any year that is shown is assumed.")
        return {
            "starts": seconds[order] - seconds.min(),
            "clock": clock[order],
            "has_clock": self.times.has_clock,
            "date": date,
            **{name: None if values is None else values[order] for name, values in by_row.items()},
            **self.reading_report(),
            "columns": {"time" if role == "arrival" else role: self.name(role) for role in self.roles},
            "warnings": self.warnings + self._about_date_order(date),
            "_unit": self.time_unit("arrival") or 1.0,
            "_is_utc": self.times.is_absolute and not self.options.timezone and not np.any(self.times.offsets),
            "_has_year": self.times.has_year,
            "_service_candidates": self._service_candidates(),
        }

    def _service_candidates(self) -> tuple[str | int, ...]:
        """If no column was read as service times, those that could be. Beside counts, they must look like times."""
        free = [] if self.picker.has_service() else self.picker.free(DURATIONS)
        if "count" in self.roles:
            is_timed = {i: is_named_as_a_time(self.table.names[i]) or self.table.unit(i) for i in free}
            free = [i for i in free if is_timed[i] or self.picker.sample(i).str.match(r"0?0:").mean() > 0.9]
        return tuple(reference(self.table, i) for i in offered(self.table, "service", free))

    def _about_date_order(self, date: datetime.date | None) -> list[str]:
        """Warn if the file has a single date, which cannot show whether the day or the month comes first."""
        if date is None or self.options.date_order or date.day > 12 or date.day == date.month:
            return []
        cells = self.column("arrival_date" if "arrival_date" in self.roles else "arrival")
        written = cells.str.extract(r"^(\d\d?[-/]\d\d?[-/]\d+)")[0].dropna().unique()
        return [f"Read {written[0]!r} as {date}. `date_order` changes that."] if len(written) == 1 else []

    def single_customers(self) -> dict[str, Any]:
        """The fields of `Counts`, where each row is one customer."""
        if "given" in self.roles:
            raise ValueError("`given` needs a row for each interval. Name the column of counts with `count`.")
        slurm.drop_job_steps(self)
        if "service" in self.roles and "count" not in self.options.ignored:
            plausibility.check_rows_are_not_summaries(self)
        self.times = as_arrivals(self, self.times)
        times, log = self.times, None
        closed = self.apply_window(times)
        services: np.ndarray | None
        if self.abandoned or "served_by" in self.roles:
            if not self.picker.has_service():
                raise ValueError("`served_by` and `abandoned` need the log's service times. Name them with `service`.")
            log = Log(**customers(self, times, closed))
            # The log is in order of arrival, whereas `fields` takes the order of the file.
            services = log.services[np.argsort(np.argsort(times.seconds[self.keep], kind="stable"))]
        else:
            plausibility.check_for_abandonment(self)
            self.check_enough()
            services, unitless = self.services()
            if services is not None and "service" in self.roles:
                plausibility.check_units(self, times, np.nan_to_num(services), unitless)
            if services is not None and "wait" not in self.options.ignored and self.picker.has("wait", "service_start"):
                log = self._with_waits(closed)
        found = self.fields(counts=np.ones(self.keep.sum()), services=services)
        return found | {"interval": None, "by_customer": True, "_log": log}

    def _with_waits(self, closed: np.ndarray | None) -> Log | None:
        """The rows as a `Log` for a replay. It uses a copy, since a row with no service time is still an arrival."""
        own = copy.copy(self)
        own.keep, own.skipped, own.notes, own.warnings = self.keep.copy(), {}, [], []
        try:
            return Log(**customers(own, self.times, closed))
        except ValueError:
            if "wait" in self.roles and "wait" not in self.picker.picked:
                raise
            return None

    def intervals(self) -> dict[str, Any]:
        """The fields of `Counts`, where each row is an interval."""
        if "arrival" not in self.roles:
            raise ValueError("Counts need the time at which each interval starts. Name its column with `time`.")
        times = self._times_of_intervals()
        if times.kind == "clock":
            self._require_24_hour_clock(times.seconds[self.keep] % DAY)
        self.apply_window(times)
        self.check_enough()
        counts, given, is_closed = self._counts_and_staff()
        found = self.fields(counts=counts, services=self.services()[0], given=given)
        order = np.argsort(times.seconds[self.keep], kind="stable")
        cells = self.column("arrival")[self.keep].iloc[order]
        is_unitless = times.kind == "number" and not self.time_unit("arrival")
        interval = spacing = interval_of(found["starts"], cells, self.name("arrival"), is_unitless, self._one_queue)
        if self.ends is not None:
            interval = self._labelled_interval(interval, (times.seconds + times.offsets)[self.keep], found["clock"][0])
        found = self._as_its_header_says(found | {"interval": interval})
        if "count" not in self.roles:
            return found
        found["warnings"] += self._about_totals(found["counts"])
        return with_gaps_filled(found, is_closed[order], may_lack_rows=spacing is not None and spacing == interval)

    def _one_queue(self) -> dict[str, str]:
        """A condition that keeps one queue, if a column of names tells apart the rows that have the same time."""
        for position in self.picker.of_kind("text"):
            names = self.table.load([position])[position][self.keep]
            pairs = pd.DataFrame({"name": names.to_numpy(), "time": self.times.seconds[self.keep]})
            if names.nunique() <= len(names) / 2 and not pairs.duplicated().any():
                return {"where": f"{self.table.names[position] or position + 1}={names.iloc[0]}"}
        return {}

    def _times_of_intervals(self) -> Times:
        """The times. A row whose time is blank is skipped, but one with a number and an unreadable time is an error."""
        self.skip(self.column("arrival").map(is_total).to_numpy(bool), A_TOTAL)
        wanted, times = self.keep.copy(), self.times
        for role in {"arrival", "arrival_date"} & self.roles.keys():
            wanted &= ~self.column(role).str.fullmatch(UNKNOWN).to_numpy(bool)
        has_number = self.column("count" if "count" in self.roles else "given").str.contains(r"\d").to_numpy(bool)
        if (lost := wanted & ~self.keep & has_number).any():
            place = f"In column {self.name('arrival')!r}, {example(self.column('arrival')[lost])}"
            if "arrival_date" in self.roles:
                place += f", with the date {self.column('arrival_date')[lost].iloc[0]!r},"
            raise ValueError(f"{place} is not a time.")
        return times

    def _counts_and_staff(self) -> tuple[np.ndarray, np.ndarray | None, np.ndarray]:
        """For the rows in use: the counts, with NaN where one is blank; any staff; and whether each row is closed."""
        if "count" not in self.roles:
            staff = self.numbers("given", "number of staff", may_be_blank=False)
            return np.full(len(staff), np.nan), staff, np.zeros(len(staff), bool)
        counts = self.numbers("count", "count", may_be_blank=True)
        if np.isnan(counts).all():
            raise ValueError(f"Column {self.name('count')!r} has no counts. Name the column that has with `count`.")
        is_closed = self.column("count")[self.keep].str.fullmatch(CLOSED).to_numpy(bool)
        if "given" not in self.roles:
            return counts, None, is_closed
        given = self.numbers("given", "number of staff", may_be_blank=np.isnan(counts))
        return counts, given, is_closed | (np.isnan(counts) & (given == 0))

    def _about_totals(self, counts: np.ndarray) -> list[str]:
        """Warn if the counts seem to be running totals, or the service times totals for each interval."""
        found, steps = [], np.diff(counts[~np.isnan(counts)])
        if re.search(r"(?i)total|cum", self.name("count")) and len(steps) >= _RISING_STEPS and (steps > 0).all():
            found.append(
                f"{self.name('count')!r} only rises. If it is a running total, give each interval's own count."
            )
        if "service" in self.roles and re.search(r"(?i:total|sum\b)(?!.*(?i:av|mean))|^t[A-Z]", self.name("service")):
            found.append(
                f"{self.name('service')!r} was read as each interval's mean service time, but is named as a total. If "
                "it is one, divide it by the number handled."
            )
        return found

    def _require_24_hour_clock(self, clock: np.ndarray) -> None:
        hours = clock // 3600
        if hours.max() == 12 and hours.min() == 1 and (falls := (hours[:-1] == 12) & (hours[1:] == 1)).any():
            cell = example(self.column("arrival")[self.keep].iloc[1:][falls])
            raise ValueError(f"In column {self.name('arrival')!r}, {cell} follows noon. Add AM and PM, or write 13:00.")

    def _labelled_interval(self, interval: float | None, starts: np.ndarray, first: float) -> float:
        """The length of ranges such as 09:00-09:30. If it is less than their spacing, there are closures between."""
        assert self.ends is not None
        ends = from_text(self.ends[self.keep].fillna(""), self.name("arrival"), None).seconds
        # An end may be the last minute or second, as in 09:00-09:29.
        lengths = (ends - (starts - starts.min() + first)) % DAY
        lengths = np.where((lengths % 300 == 240) | (lengths % 60 == 59), 60 * (lengths // 60 + 1), lengths)
        usual = commonest(lengths[np.isfinite(lengths)])
        if (odd := (np.abs(lengths - usual) > 1) | (lengths > (interval or np.inf) + 1)).any() or not usual > 0:
            cell = example(self.column("arrival")[self.keep][odd | (not usual > 0)])
            raise ValueError(
                f"In column {self.name('arrival')!r} the intervals are uneven or overlap, as that from {cell} does."
            )
        return usual

    def _as_its_header_says(self, found: dict[str, Any]) -> dict[str, Any]:
        """Adjust the fields if the header says that the times are the intervals' ends, or that the counts are rates."""
        time, interval = self.name("arrival"), found["interval"]
        count = self.name("count") if "count" in self.roles else ""
        is_named_as_end = re.search(r"(?i)(\b|_)end(ing|s)?(\b|_)|(?-i:[a-z]End)", time)
        if self.options.stamped == "end" and not interval:
            raise ValueError('`stamped="end"` needs more than one row, to show how long an interval is.')
        is_end = self.options.stamped == "end" if self.options.stamped else is_named_as_end
        if interval and is_end and not (self.options.stamped and self.ends is not None):
            found["clock"] = found["clock"] - interval
            found["notes"].append(f"Read {time!r} as the end of each interval.")
        if interval and (rate := re.search(r"(?i)(?:per|/)[ _]?(hour|hr|h|minute|min|second|sec|s)\b", count)):
            found["counts"] = found["counts"] * interval / SECONDS[rate[1].lower()]
            found["notes"].append(f"Read {count!r} as a rate.")
        return found
