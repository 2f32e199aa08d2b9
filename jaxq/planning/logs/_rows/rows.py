"""The chosen columns of a table as durations and timestamps, with a record of every row that is left out."""

from typing import Any

import numpy as np
import pandas as pd

from .._cells.clock_formats import as_typed, with_units
from .._cells.numbers import Notation, example, parse_durations, parse_numbers
from .._cells.times import DAY, Times, across_midnight, as_clock_text, from_numbers, from_text, from_two_columns
from .._cells.zones import in_zone
from .._columns.opening import Condition, Opened
from .._columns.picker import listed
from .._formats.key_value import without_key
from .._formats.table import A_TOTAL
from .._names import SECONDS, best_named, clock_format_in
from .._unclear import unclear
from .selection import extent, in_window

# If more than this share of the rows are at exactly 0:00:00, that time is a placeholder or a batch.
_MIDNIGHT_SHARE = 0.02
# What may follow a time of each kind in the next column: an offset from UTC, or AM or PM.
_ENDINGS = {"datetime": r"[-+](0\d|1[0-4])[034][05]\]?|[AaPp][Mm]", "clock": r"[AaPp][Mm]"}
# Reasons to skip a row that are no sign of a misread file.
A_STEP, NEVER_RAN = "a step of a job that has its own row", "a job that never ran"
NOT_CUSTOMERS = A_TOTAL, A_STEP, NEVER_RAN


class Rows:
    """Every row of the columns that have roles. Arrays have an entry for each row, whether or not it is still in use.

    Attributes:
        keep: A mask of the rows that are still in use.
        skipped: The line numbers of the rows that were left out for a fault, by reason.
        filtered: The number of rows that were left out with no fault.
        notes: What was assumed.
        warnings: What may have been misread.
        first_fault: A sentence that shows the first bad cell, for the error if most rows are bad.
        lags: How long after its arrival each row was stamped, if rows are stamped at completion.
    """

    def __init__(self, opened: Opened) -> None:
        self.picker, self.options, self.where, self.abandoned, self.dialect = opened
        self.table, self.roles, self.kinds = self.picker.table, self.picker.roles, self.picker.kinds
        self.cells = self._load([test.position for test in self.where + self.abandoned])
        self.skipped = {reason: list(lines) for reason, lines in self.table.skipped.items() if lines}
        self.notes = [f"Took {self.name(role)!r} as the {self._title(role)} column." for role in self.picker.picked]
        self.notes += self.table.notes + self.picker.notes
        self.warnings: list[str] = []
        self.lags: np.ndarray | None = None
        self.notation = Notation(self.table, self.picker.decimal, self.warn)
        self.keep = np.ones(len(self.cells), bool)
        for test in self.where:
            self.keep &= self.passes(test, self.notes)
        self.filtered = int(np.sum(~self.keep))
        self._none_passed = bool(self.where) and not self.keep.any()
        self.first_fault = ""
        self._columns: dict[int, pd.Series] = {}

    @property
    def is_stamped_at_end(self) -> bool:
        """Whether the rows' times are completions: as the user says, or else as the format has it."""
        if self.options.stamped or "arrival" not in self.roles:
            return self.options.stamped == "end"
        is_a_start = any(best_named(role, {0: self.name("arrival")}) for role in ("service_start", "other_start"))
        return self.dialect.is_stamped_at_end and not is_a_start

    def _title(self, role: str) -> str:
        return self.options.arrival_keyword if role == "arrival" else role.replace("_", " ")

    def _load(self, others: list[int]) -> pd.DataFrame:
        # A space before an offset from UTC, as in a web server's log, or before AM, makes that a column of its own.
        self._endings = {
            i: i + 1
            for i in self.roles.values()
            if self.kinds[i] in _ENDINGS
            and i + 1 in self.kinds
            and self.table.sample[i + 1].str.fullmatch(_ENDINGS[self.kinds[i]]).mean() > 0.9
        }
        return self.table.load(sorted({*self.roles.values(), *self._endings.values(), *others}))

    def passes(self, test: Condition, remarks: list[str]) -> np.ndarray:
        """A mask of the rows that meet the condition. If no row has its value, a sentence is added to `remarks`."""
        same = test.equal_in(self.cells, self.picker.keys[test.position])
        if not same.any():
            remarks.append(f"No row has {test.value!r} in column {listed(self.table, [test.position])}.")
        return same == test.must_equal

    def name(self, role: str) -> str:
        return self.table.names[self.roles[role]]

    def column(self, role: str) -> pd.Series:
        position = self.roles[role]
        if position not in self._columns:
            cells = without_key(self.cells[position], self.picker.keys[position])
            if position in self._endings:
                cells = (cells + " " + self.cells[self._endings[position]]).str.strip()
            self._columns[position] = cells
        return self._columns[position]

    def rewrite(self, role: str, cells: pd.Series) -> None:
        self._columns[self.roles[role]] = cells

    def warn(self, *texts: str) -> None:
        self.warnings += [text for text in texts if text not in self.warnings]

    def skip(self, bad: np.ndarray, reason: str) -> None:
        """Leave out these rows, and record their line numbers."""
        places = self.cells.index[bad & self.keep]
        if isinstance(places, pd.MultiIndex):
            for file, line in places:
                self.skipped.setdefault(f"{reason}, in {file!r}", []).append(int(line))
        elif len(places):
            self.skipped.setdefault(reason, []).extend(places.tolist())
        self.keep &= ~bad

    def drop(self, bad: np.ndarray, reason: str, role: str) -> None:
        """Skip rows for a fault in one column."""
        if (bad := bad & self.keep).any():
            self.first_fault = self.first_fault or f" In column {self.name(role)!r}: {example(self.column(role)[bad])}."
            self.skip(bad, reason)

    def set_aside(self, unwanted: np.ndarray) -> int:
        """Leave out rows that have no fault, and count them."""
        count = int(np.sum(self.keep & unwanted))
        self.filtered += count
        self.keep &= ~unwanted
        return count

    def require(self, values: np.ndarray, role: str, what: str) -> None:
        """Skip the rows whose `values` are missing or unreadable."""
        if not np.isfinite(values).all():
            self.drop(self.column(role).to_numpy() == "", f"no {what}", role)
        self.drop(~np.isfinite(values), f"unreadable {what}", role)

    def durations(self, role: str, scale: float | None) -> tuple[np.ndarray, bool]:
        """A column's durations in seconds, and whether they were bare numbers for which no unit is known."""
        keyword = "arrival_unit" if role == "interarrival" else "service_unit"
        unit, cells = self._unit(role), self.column(role)
        own_scale = SECONDS[unit] if unit and (scale is None or role == "wait") else scale
        if role != "interarrival" and not self.keep.all():  # Later arrivals depend on every interarrival time.
            cells = cells.where(self.keep, "0")
        form = clock_format_in(self.table.heading(self.roles[role]))
        texts = cells if role != "wait" and scale in (60.0, 3600.0) else with_units(cells, form)
        seconds, bare = parse_durations(texts, self.name(role), own_scale, keyword, self.notation)
        if form == "ms" and scale != 3600.0:
            seconds = as_typed(seconds, cells, self.name(role), keyword, self.warn)
        bare, written = (flags.to_numpy() & self.keep for flags in (bare, seconds.notna() & ~bare))
        if form and scale is None and (bare & (seconds.to_numpy() != 0)).any():
            self.warn(f"{self.name(role)!r} names a format, but has plain numbers. Check their unit with `{keyword}`.")
        if own_scale is None and written.any() and (mixed := bare & (seconds.to_numpy() != 0)).any():
            raise unclear(
                f"In column {self.name(role)!r}, {example(cells[mixed])} has no unit, but other rows do. Give it "
                f"with `{keyword}`.",
                **{keyword: "s"},
            )
        unread = cells[seconds.isna().to_numpy()]
        if self.notation.decimal == "." and (commas := unread.str.fullmatch(r"\d[\d.]*,\d+")).any():
            cell = f"In column {self.name(role)!r}, {example(unread[commas])}"
            advice = f'{cell} has a comma. If that is the decimal mark, give `decimal=","` so that such rows are read.'
            if commas.sum() > self.keep.sum() / 2:
                raise unclear(advice, decimal=",")
            self.warn(advice)
        if unit and scale is None and bare.any() and own_scale != 1:
            source = (
                f"{self.dialect.name} logs have it" if self.roles[role] in self.dialect.units else "the header says"
            )
            self.notes.append(f"Read {self.name(role)!r} in {unit}, as {source}.")
        if scale not in (None, 1.0) and role == "service" and not bare.any():
            self.notes.append(f"The times in {self.name(role)!r} carry their own units, so no scale was applied.")
        return seconds.to_numpy(float), own_scale is None and bool(bare.any())

    def service_times(self) -> tuple[np.ndarray, bool]:
        """The service times, from their own column or from starts and ends, in the form that `durations` returns."""
        if "service" in self.roles:
            return self.durations("service", self.options.service_scale)
        return self.between("service_start", "service_end"), False

    def _unit(self, role: str) -> str | None:
        """The unit that a column has in a known format, unless the user gave another; or else that of its header."""
        is_overruled = self.options.service_scale and role in ("service", "wait")
        known = None if is_overruled else self.dialect.units.get(self.roles[role])
        return known or self.table.unit(self.roles[role])

    def _header_scale(self, role: str) -> float | None:
        unit = self._unit(role) if role in self.roles else None
        return SECONDS[unit] if unit else None

    def service_scale(self) -> float | None:
        """Seconds per unit of the service times, if the options or the header give a unit."""
        return self.options.service_scale or self._header_scale("service")

    def time_unit(self, role: str) -> float | None:
        """Seconds per unit of a column of timestamps or interarrival times, if the options or its header give one."""
        return self.options.arrival_scale or self._header_scale(role)

    def timestamps(self, roles: list[str], with_dates: bool = False) -> Times:
        """The times in these columns, from a common origin. `seconds` has one row for each column."""
        name, order, count = self.name(roles[0]), self.options.date_order, len(roles)
        cells, scale = pd.concat([self.column(role) for role in roles]), self.time_unit(roles[0])
        is_numeric = self.kinds[self.roles[roles[0]]] in ("number", "epoch")
        numbers = parse_numbers(cells, name, self.notation) if is_numeric else None
        if with_dates:
            clocks = cells if numbers is None else as_clock_text(cells, numbers, name, scale)
            own = [self.date_of(role) for role in roles]
            times = from_two_columns(pd.concat(map(self.column, own)), clocks, (self.name(own[0]), name), order, count)
            seconds, shares_date = times.seconds.reshape(count, -1), len({self.roles[role] for role in own}) == 1
            times = times._replace(seconds=(seconds + DAY * shares_date * (seconds - seconds[0] < -DAY / 2)).ravel())
        elif numbers is not None:
            times = from_numbers(cells, numbers, name, scale, order)
        else:
            times = from_text(cells, name, order, count)
        if self.dialect.is_utc and times.origin is not None and not times.is_absolute:
            times = times._replace(is_absolute=True)
            self.notes.append(f"Read the times in UTC, as {self.dialect.name} logs have them.")
        if not np.isnan(times.seconds).all():
            times = in_zone(times, self.options.timezone, cells, name, count)
        self.warn(*times.doubts)
        if times.kind == "serial":
            self.notes.append(f"Read {name!r} as a spreadsheet's days.")
        offsets = times.offsets if isinstance(times.offsets, float) else times.offsets[: len(self.cells)]
        return times._replace(seconds=times.seconds.reshape(count, -1), offsets=offsets)

    def date_of(self, role: str) -> str:
        """The role of the column of dates for these times of day: their own, or else that of an earlier event."""
        order = ["service_end", "service_start", "arrival"]
        return next((f"{own}_date" for own in order[order.index(role) :] if f"{own}_date" in self.roles), "")

    def between(self, earlier: str, later: str) -> np.ndarray:
        """The seconds from the time in one column to that in another."""
        kinds = {self.kinds[self.roles[role]] for role in (earlier, later)}
        if kinds == {"clock", "datetime"} and self.kinds[self.roles[earlier]] == "clock" and self.date_of(earlier):
            first, last = self.timestamps([earlier], with_dates=True), self.timestamps([later])
            is_alike = first.has_year and last.has_year and first.is_absolute == last.is_absolute
            if is_alike and first.origin is not None and last.origin is not None:
                return last.seconds[0] - first.seconds[0] + (last.origin - first.origin).total_seconds()
        if "clock" in kinds and kinds <= {"clock", "datetime"}:
            return self._between_clocks(earlier, later, kinds == {"clock"})
        if len(kinds) > 1:
            raise ValueError(
                f"Columns {self.name(earlier)!r} and {self.name(later)!r} must write their times in the same way."
            )
        is_by_day = kinds == {"number"} and "arrival_date" in self.roles
        is_by_day = is_by_day and self.kinds[self.roles["arrival"]] == "number"
        start, end = self.timestamps([earlier, later], with_dates=is_by_day).seconds
        return end - start

    def _between_clocks(self, earlier: str, later: str, are_both_clocks: bool) -> np.ndarray:
        order = None if are_both_clocks else self.options.date_order
        both = (from_text(self.column(role), self.name(role), order) for role in (earlier, later))
        start, end = (times.seconds if are_both_clocks else times.clock() % DAY for times in both)
        seconds = np.where(end - start < -DAY / 2, end - start + DAY, end - start)
        has_own_date = self.date_of(later) == f"{later}_date"
        if are_both_clocks and self.date_of(earlier) and (self.options.timezone or has_own_date):
            seconds = np.diff(self.timestamps([earlier, later], with_dates=True).seconds, axis=0)[0]
        # 0:00:00 may stand for "never". A real one comes soon after the row's other time.
        for own in (start, end):
            if self.has_midnight_spike(own == 0):
                seconds = np.where((own == 0) & (np.abs(seconds) > 3600), np.nan, seconds)
        return seconds

    def has_midnight_spike(self, at_midnight: np.ndarray) -> bool:
        """Whether suspiciously many of the rows, but not all of them, are at exactly midnight."""
        count = np.sum(at_midnight & self.keep)
        return bool(count >= 3 and _MIDNIGHT_SHARE * self.keep.sum() < count < self.keep.sum())

    def arrivals(self) -> Times | None:
        """The arrival times, or None if the log has none. Rows without a readable one are skipped."""
        if "interarrival" in self.roles:
            steps, unitless = self.durations("interarrival", self.options.arrival_scale)
            steps = np.append(np.nan_to_num(steps[:1]), steps[1:])  # The first customer needs no interarrival time.
            self.drop(~np.isfinite(steps), "missing or unreadable gap", "interarrival")
            self.drop(steps < 0, "negative gap", "interarrival")
            seconds = np.cumsum(np.where(np.isfinite(steps) & (steps > 0), steps, 0.0))
            return Times(seconds, "unitless interarrival" if unitless else "interarrival")
        if "arrival" not in self.roles:
            return None
        times = self.timestamps(["arrival"], with_dates="arrival_date" in self.roles)
        seconds = times.seconds[0]
        if times.kind == "clock":
            seconds = across_midnight(np.where(self.keep, seconds, np.nan), self.name("arrival"), self.options.days)
        if "arrival_date" in self.roles and np.isnan(seconds).any():
            clocks = self.column("arrival")
            is_timed = clocks.isin([text for text in clocks[np.isnan(seconds)].unique() if ":" in text]).to_numpy()
            is_timed = is_timed & ~np.isnan(from_text(clocks.where(is_timed, ""), self.name("arrival"), None).seconds)
            self.drop(np.isnan(seconds) & is_timed, "missing or unreadable date", "arrival_date")
        self.require(seconds, "arrival", "arrival time")
        return times._replace(seconds=seconds)

    def apply_window(self, times: Times | None) -> np.ndarray | None:
        """Keep the rows from `since` up to `until`. Returns each row's total time so far outside a daily window."""
        if all(edge is None for edge in self.options.window):
            return None
        if times is None:
            raise ValueError("`since` and `until` need arrival times. Name their column with `arrival`.")
        inside, closed = in_window(times, *self.options.window, self.options.date_order)
        if self.keep.any() and not (self.keep & inside).any():
            self.check_enough()
            edges = zip(("`since`", "`until`"), self.options.window, strict=True)
            given = " and ".join(keyword for keyword, edge in edges if edge is not None)
            raise ValueError(f"No rows are left: {given} removed all {self.keep.sum():,}. {extent(times, self.keep)}")
        self.set_aside(~inside)
        return closed

    def check_enough(self) -> None:
        """Raise if most rows are faulty, or if none is left."""
        faults = {reason: lines for reason, lines in self.skipped.items() if not reason.startswith(NOT_CUSTOMERS)}
        used = int(self.keep.sum())
        if sum(map(len, faults.values())) > used:
            reasons = "; ".join(f"{len(lines):,} for {reason}" for reason, lines in faults.items())
            raise ValueError(
                f"Most rows cannot be used ({reasons}).{self.first_fault} Check the columns, or filter with `where`."
            )
        if not used:
            cause = f"`where` removed all {self.filtered:,}" if self._none_passed else "every one was left out"
            message = f"No rows are left: {cause}."
            raise ValueError(" ".join([message, *self.notes]))

    def reading_report(self) -> dict[str, Any]:
        """The fields of `Log` and `Counts` that say how the rows were read."""
        return {
            "columns": {role: self.name(role) for role in self.roles},
            "skipped": {reason: sorted(lines) for reason, lines in self.skipped.items()},
            "rows_filtered": self.filtered,
            "notes": list(dict.fromkeys(self.notes)),
            "warnings": self.warnings,
        }
