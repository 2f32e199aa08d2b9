"""From a table of text to arrivals by interval. A bad row is an error: left out, it would be a closure."""

import copy
import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from .._cells.kinds import TIMES
from .._cells.numbers import example, parse_numbers
from .._cells.times import DAY, Times, from_text
from .._columns.picker import Picker, listed
from .._names import SECONDS
from .._options import Options
from ..log import Log
from . import evidence, summaries
from .customers import customers
from .rows import Opened, Rows, open_columns
from .spacing import commonest, interval_of, looks_even

_END_OF_RANGE = r"(?<=[\d.mM])\s*(?:[-–—]|to)\s*(\d{1,2}:\d\d(?::\d\d)?(?:\s*[aApP]\.?[mM]\.?)?)$"  # noqa: RUF001


def read(source: Any, named: dict[str, Any], options: Options) -> dict[str, Any]:
    """The fields of `Counts`. A role that is named False is not looked for."""
    ignored = {role for role, name in named.items() if name is False}
    named = {role: name for role, name in named.items() if role not in ignored}
    opened = open_columns(source, named, options)
    picker = opened.picker
    if opened.abandoned or {"wait", "served_by"} & picker.roles.keys():
        if "count" in picker.roles:
            raise ValueError("--wait, --served-by and --abandoned are for a log of customers, and not with --count.")
        ignored.add("count")
    if "time" in picker.roles:
        picker.roles["arrival"] = picker.roles.pop("time")
    _choose(picker, ignored)
    reader = _Intervals(opened, options)
    if "count" in picker.roles or "count" in ignored:
        return reader.intervals() if "count" in picker.roles else reader.single_customers(opened, ignored)

    # No name says what a row is, so the spacing of the times must.
    spare = [i for i in picker.free(("number",)) if i not in picker.named("server", ("number",))]
    has_service = "service" in picker.roles or "service_end" in picker.roles
    if (spare or not has_service) and looks_even(reader.times().seconds[reader.keep]):
        if len(spare) != 1:
            raise ValueError(
                "The times are even, as those of intervals are, but no one column holds counts: name it with "
                f"--count. If each row is one customer, give --customers. The columns are {listed(picker.table)}."
            )
        picker.take("count", spare[0])
        found = _Intervals(opened, options).intervals()
        doubt = f"The times are even, so {listed(picker.table, spare)} was taken for counts. If not, give --customers."
        found["warnings"].append(doubt)
        return found
    found = reader.single_customers(opened, ignored)
    if spare:
        doubt = f"Each row was taken for one customer. If {listed(picker.table, spare)} has counts, give it as --count."
        found["notes" if has_service else "warnings"].append(doubt)
    return found


def _choose(picker: Picker, ignored: set[str]) -> None:
    roles = picker.roles
    if "count" not in ignored and (len(picker.free((*TIMES, "date"))) > 1 or "arrival" in roles):
        picker.by_name("count", ("number",))
    if "service" not in ignored and "service" not in roles and "service_end" not in roles:
        if picker.by_name("handling", ("number", "clock")):
            roles["service"], picker.picked[-1] = roles.pop("handling"), "service"
        picker.by_name("service", ("number", "clock"))
        if "service" not in roles and "count" not in roles and picker.named("service_start", TIMES):
            spans = picker.named("arrival", TIMES) or "arrival" in roles
            picker.by_name("service_end", TIMES if spans else ())
    if "count" not in roles and "service" not in ignored:
        picker.choose_lesser_names()
    picker.find_dates(has_service=True)
    if "service_end" in roles and not picker.by_name("service_start", TIMES):
        raise ValueError("--service-end needs --service-start: the time from arrival to the end includes the wait.")
    if "arrival" not in roles and "interarrival" not in roles:
        starts = picker.named("interval", TIMES[:3]) or (
            [] if picker.free(TIMES[:3]) else picker.named("interval", TIMES)
        )
        if len(starts) == 1 and not picker.named("arrival", TIMES[:3]):
            picker.take("arrival", starts[0])
        else:
            picker.choose_arrivals()
    if "arrival" not in roles and "interarrival" not in roles:
        times = picker.free(("clock",)) or picker.free(("date",))
        if len(times) != 1:
            raise picker.unclear("time", times)
        picker.take("arrival", times[0])
    if "arrival" in roles and (picker.kinds[roles["arrival"]] != "date" or picker.free(("clock",))):
        picker.join_date()
    if "arrival" in roles and picker.kinds[roles["arrival"]] == "number" and "arrival_date" not in roles:
        dates = picker.free(("date",))
        if len(dates) == 1 and picker.table.unit(roles["arrival"]):
            picker.take("arrival_date", dates[0])


class _Intervals(Rows):
    ends: pd.Series | None = None  # of intervals that are written as ranges
    _times: Times | None = None

    def times(self) -> Times:
        if self._times is None:
            if "arrival" in self.roles:
                self.rewrite("arrival", self._as_moments(self.column("arrival"), self.kinds[self.roles["arrival"]]))
            self._times = self.arrivals()
        assert self._times is not None
        return self._times

    def _as_moments(self, cells: pd.Series, kind: str) -> pd.Series:
        if kind == "date":
            return cells.where((cells == "") | cells.str.contains(":"), cells + " 00:00")
        # In "09:00-09:30" the second time changes from row to row, as an offset from UTC does not.
        if kind in ("clock", "datetime") and "count" in self.roles:
            ends = cells.str.extract(_END_OF_RANGE)[0]
            if ends.nunique() > 2 or (kind == "clock" and ends.notna().any()):
                self.ends = ends
                return cells.str.replace(_END_OF_RANGE, "", regex=True)
        return cells

    def numbers(self, role: str, what: str) -> np.ndarray:
        cells = self.column(role)[self.keep]
        values = parse_numbers(cells, self.name(role), self.decimal, self.table.delimiter).to_numpy(float)
        for bad, fault in ((~np.isfinite(values), "is no number"), (values < 0, "is negative")):
            if bad.any():
                hint = " Write 0 where nobody came." if role == "count" and fault != "is negative" else ""
                raise ValueError(f"In column {self.name(role)!r}, the {what} {example(cells[bad])} {fault}.{hint}")
        return values

    def services(self) -> np.ndarray | None:
        if "service" in self.roles:
            seconds, unitless = self.durations("service", self.options.service_scale, "--service-unit")
            if unitless:
                self.notes.append(f"Read {self.name('service')!r} in seconds. --service-unit changes that.")
        elif "service_end" in self.roles:
            seconds = self.between("service_start", "service_end")
        else:
            return None
        role = "service" if "service" in self.roles else "service_end"
        if "count" in self.roles and (negative := self.keep & (seconds < 0)).any():
            raise ValueError(
                f"In column {self.name(role)!r}, the time {example(self.column(role)[negative])} is negative."
            )
        return np.where(np.isfinite(seconds) & (seconds >= 0), seconds, np.nan)[self.keep]

    def fields(self, times: Times, **by_row: np.ndarray | None) -> dict[str, Any]:
        seconds = times.seconds[self.keep]
        order, clock = np.argsort(seconds, kind="stable"), times.clock()[self.keep]
        days = 0 if times.origin is None else int(np.round(clock.min(), 1) // DAY)
        return {
            "starts": seconds[order] - seconds.min(),
            "clock": clock[order] - days * DAY,
            "has_clock": times.origin is not None or times.kind == "clock",
            "date": times.date_after(days),
            **{name: None if values is None else values[order] for name, values in by_row.items()},
            **self.account(),
            "columns": {"time" if role == "arrival" else role: self.name(role) for role in self.roles},
            "notes": [note.replace("as the arrival column", "as the time column") for note in self.notes],
            "warnings": self.doubts + self._doubts_about(times.date_after(days)),
            "_unit": self.time_unit("arrival") or 1.0,
        }

    def _doubts_about(self, date: datetime.date | None) -> list[str]:
        """A file of one day cannot show whether the day or the month comes first."""
        if date is None or self.options.date_order or date.day > 12 or date.day == date.month:
            return []
        cells = self.column("arrival_date" if "arrival_date" in self.roles else "arrival")
        written = cells.str.extract(r"^(\d\d?[-/]\d\d?[-/]\d+)")[0]
        return (
            [f"Read {written.dropna().iloc[0]!r} as {date}. --date-order changes that."]
            if written.nunique() == 1
            else []
        )

    def single_customers(self, opened: Opened, ignored: set[str]) -> dict[str, Any]:
        if "given" in self.roles:
            raise ValueError("--given needs a row for each interval. Name the column of counts with --count.")
        summaries.drop_job_steps(self)
        times, log = self.times(), None
        closed = self.apply_window(times)
        has_service = "service" in self.roles or "service_end" in self.roles
        services: np.ndarray | None
        if opened.abandoned or "served_by" in self.roles:
            if not has_service:
                raise ValueError("--served-by and --abandoned need the log's service times. Name them with --service.")
            log = Log(**customers(self, times, closed, opened.abandoned, "wait" not in ignored))
            services = log.services[np.argsort(np.argsort(times.seconds[self.keep], kind="stable"))]
        else:
            evidence.check_nobody_gave_up(self, opened)
            self.check_enough()
            services = self.services()
            if services is not None and "service" in self.roles:
                unitless = self.durations("service", self.options.service_scale, "--service-unit")[1]
                evidence.check_units(self, times, np.nan_to_num(services), unitless)
            if services is not None and "wait" not in ignored and {"wait", "service_start"} & self.roles.keys():
                log = self._with_waits(times, closed)
        self.notes = list(dict.fromkeys(self.notes))
        found = self.fields(times, counts=np.ones(self.keep.sum()), services=services)
        return found | {"interval": None, "by_customer": True, "_log": log}

    def _with_waits(self, times: Times, closed: np.ndarray | None) -> Log | None:
        """The rows as a replay would take them. One with no service time still counts as an arrival here."""
        own = copy.copy(self)
        own.keep, own.skipped, own.notes, own.doubts = self.keep.copy(), {}, [], []
        try:
            return Log(**customers(own, times, closed, [], with_waits=True))
        except ValueError:
            if "wait" in self.roles and "wait" not in self.picker.picked:
                raise
            return None

    def intervals(self) -> dict[str, Any]:
        if "arrival" not in self.roles:
            raise ValueError("Counts need the time at which each interval starts. Name its column with --time.")
        wanted, times = self.keep.copy(), self.times()
        has_count = self.column("count").str.contains(r"\d").to_numpy(bool)
        if (lost := wanted & ~self.keep & has_count).any():
            place = f"In column {self.name('arrival')!r}, {example(self.column('arrival')[lost])}"
            if "arrival_date" in self.roles:
                place += f", with the date {self.column('arrival_date')[lost].iloc[0]!r},"
            raise ValueError(f"{place} is no time.")
        if times.kind == "clock":
            self._require_a_whole_clock(times.seconds[self.keep] % DAY)
        self.apply_window(times)
        self.check_enough()
        given = self.numbers("given", "number of staff") if "given" in self.roles else None
        found = self.fields(times, counts=self.numbers("count", "count"), services=self.services(), given=given)
        cells = self.column("arrival")[self.keep].iloc[np.argsort(times.seconds[self.keep], kind="stable")]
        interval = interval_of(
            found["starts"],
            cells,
            self.name("arrival"),
            is_unitless=times.kind == "number" and not self.time_unit("arrival"),
        )
        if self.ends is not None:
            interval = self._labelled_interval(interval, (times.seconds + times.offsets)[self.keep], found["clock"][0])
        return self._as_its_header_says(found | {"interval": interval})

    def _require_a_whole_clock(self, clock: np.ndarray) -> None:
        hours = clock // 3600
        if hours.max() == 12 and hours.min() == 1 and (falls := (hours[:-1] == 12) & (hours[1:] == 1)).any():
            cell = example(self.column("arrival")[self.keep].iloc[1:][falls])
            raise ValueError(f"In column {self.name('arrival')!r}, {cell} follows noon. Add AM and PM, or write 13:00.")

    def _labelled_interval(self, interval: float | None, starts: np.ndarray, first: float) -> float:
        """The length that the ranges have. Where that is less than their spacing, there are closures between."""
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
        """Times may be the intervals' ends, and counts may be rates."""
        time, count, interval = self.name("arrival"), self.name("count"), found["interval"]
        if interval and re.search(r"(?i)(\b|_)end(ing|s)?(\b|_)|(?-i:[a-z]End)", time):
            found["clock"] = found["clock"] - interval
            found["notes"].append(f"Read {time!r} as the end of each interval.")
        if interval and (rate := re.search(r"(?i)(?:per|/)[ _]?(hour|hr|h|minute|min|second|sec|s)\b", count)):
            found["counts"] = found["counts"] * interval / SECONDS[rate[1].lower()]
            found["notes"].append(f"Read {count!r} as a rate.")
        return found
