"""The chosen columns of a table as durations and moments, with an account of every row that is left out."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._cells.numbers import example, parse_durations, parse_numbers
from .._cells.times import DAY, Times, across_midnight, as_clock_text, from_numbers, from_text, from_two_columns
from .._cells.zones import in_zone
from .._columns.picker import Picker, listed, locate
from .._formats.keyed import without_key
from .._formats.sources import open_table
from .._names import SECONDS
from .._options import Options
from .selection import equals, in_window, split_condition

# This share of the rows at exactly 0:00:00 is a placeholder, or a batch.
_SPIKE = 0.02
_ENDINGS = {"datetime": r"[-+](0\d|1[0-4])[034][05]\]?|[AaPp][Mm]", "clock": r"[AaPp][Mm]"}
# Reasons to skip a row that are no sign of a misread file.
A_TOTAL, A_STEP, NEVER_RAN = "a row of totals", "a step of a job that has its own row", "a job that never ran"
NOT_CUSTOMERS = A_TOTAL, A_STEP, NEVER_RAN


class Condition(NamedTuple):
    position: int
    must_equal: bool
    value: str

    def equal_in(self, cells: pd.DataFrame, key: str | None) -> np.ndarray:
        """Which rows have the value, with its key or without."""
        same = equals(cells[self.position], self.value)
        return same | equals(cells[self.position], f"{key}={self.value}") if key else same


class Opened(NamedTuple):
    picker: Picker
    where: list[Condition]
    abandoned: list[Condition]


def open_columns(source: Any, named: dict[str, Any], options: Options) -> Opened:
    """The table with its named columns found, and the conditions on its rows."""
    tests = {"--where": options.where, "--abandoned": options.abandoned}
    split = {option: [split_condition(text, option) for text in texts] for option, texts in tests.items()}
    words = [str(name) for name in named.values() if name is not None]
    for column, _, value in split["--where"] + split["--abandoned"]:
        words += [column] if value.isascii() else [column, value]
    table = open_table(source, words, options.encoding, options.sheet, options.decimal)
    where, abandoned = (
        [Condition(locate(table, column, option), equal, value) for column, equal, value in split[option]]
        for option in tests
    )
    picker = Picker(table, named)
    if where:
        passes = [test.equal_in(table.sample, picker.keys[test.position]) == test.must_equal for test in where]
        picker.look_again(np.all(passes, axis=0))
    return Opened(picker, where, abandoned)


class Rows:
    """`keep` marks the rows still in use. `notes` say what was assumed, and `doubts` what may have been misread."""

    def __init__(self, opened: Opened, options: Options) -> None:
        self.picker, self.options = opened.picker, options
        self.table, self.roles, self.kinds = self.picker.table, self.picker.roles, self.picker.kinds
        self.cells = self._load([test.position for test in opened.where + opened.abandoned])
        self.skipped = {reason: list(lines) for reason, lines in self.table.skipped.items() if lines}
        self.notes = [
            f"Took {self.name(role)!r} as the {role.replace('_', ' ')} column." for role in self.picker.picked
        ]
        self.doubts: list[str] = []
        self.decimal = options.decimal or self.table.decimal
        self.keep = np.ones(len(self.cells), bool)
        for test in opened.where:
            self.keep &= self.passes(test, self.notes)
        self.filtered = int(np.sum(~self.keep))
        self.first_fault = ""
        self._columns: dict[int, pd.Series] = {}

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

    def doubt(self, *texts: str) -> None:
        self.doubts += [text for text in texts if text not in self.doubts]

    def skip(self, bad: np.ndarray, reason: str) -> None:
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
        if not np.isfinite(values).all():
            self.drop(self.column(role).to_numpy() == "", f"no {what}", role)
        self.drop(~np.isfinite(values), f"unreadable {what}", role)

    def durations(self, role: str, scale: float | None, option: str) -> tuple[np.ndarray, bool]:
        """Seconds, and whether the log left their unit unsaid."""
        unit = self.table.unit(self.roles[role])
        own_scale = SECONDS[unit] if unit and (scale is None or role == "wait") else scale
        cells = (
            self.column(role) if role == "interarrival" or self.keep.all() else self.column(role).where(self.keep, "0")
        )
        seconds, bare = parse_durations(cells, self.name(role), own_scale, option, self.decimal, self.table.delimiter)
        bare, written = (flags.to_numpy() & self.keep for flags in (bare, seconds.notna() & ~bare))
        if own_scale is None and written.any() and (mixed := bare & (seconds.to_numpy() != 0)).any():
            raise ValueError(
                f"In column {self.name(role)!r}, {example(cells[mixed])} has no unit, but other rows do. Give it "
                f"with {option}."
            )
        unread = cells[seconds.isna().to_numpy()]
        if self.decimal == "." and (commas := unread.str.fullmatch(r"\d[\d.]*,\d+")).any():
            advice = f"In column {self.name(role)!r}, {example(unread[commas])} has a comma. If that is the decimal "
            if commas.sum() > self.keep.sum() / 2:
                raise ValueError(advice + "mark, give --decimal ,")
            self.doubt(advice + "mark, give --decimal , so that such rows are read.")
        if unit and scale is None and bare.any() and own_scale != 1:
            self.notes.append(f"Read {self.name(role)!r} in {unit}, as the header says.")
        if scale not in (None, 1.0) and role == "service" and not bare.any():
            self.notes.append(f"The times in {self.name(role)!r} carry their own units, so no scale was applied.")
        return seconds.to_numpy(float), own_scale is None and bool(bare.any())

    def time_unit(self, role: str) -> float | None:
        unit = self.table.unit(self.roles[role]) if role in self.roles else None
        return self.options.arrival_scale or (SECONDS[unit] if unit else None)

    def moments(self, roles: list[str], with_dates: bool = False) -> Times:
        """The times in these columns, one row of `seconds` each, from one origin."""
        name, order, count = self.name(roles[0]), self.options.date_order, len(roles)
        cells, scale = pd.concat([self.column(role) for role in roles]), self.time_unit(roles[0])
        is_numeric = self.kinds[self.roles[roles[0]]] in ("number", "epoch")
        numbers = parse_numbers(cells, name, self.decimal, self.table.delimiter) if is_numeric else None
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
        if not np.isnan(times.seconds).all():
            times = in_zone(times, self.options.timezone, cells, name, count)
        self.doubt(*times.doubts)
        if times.kind == "serial" and (note := f"Read {name!r} as a spreadsheet's days.") not in self.notes:
            self.notes.append(note)
        offsets = times.offsets if isinstance(times.offsets, float) else times.offsets[: len(self.cells)]
        return times._replace(seconds=times.seconds.reshape(count, -1), offsets=offsets)

    def date_of(self, role: str) -> str:
        """The role of the column that dates the times of day in another: its own, or else that of what came before."""
        order = ["service_end", "service_start", "arrival"]
        return next((f"{own}_date" for own in order[order.index(role) :] if f"{own}_date" in self.roles), "")

    def between(self, earlier: str, later: str) -> np.ndarray:
        kinds = {self.kinds[self.roles[role]] for role in (earlier, later)}
        if "clock" in kinds and kinds <= {"clock", "datetime"}:
            return self._between_clocks(earlier, later, kinds == {"clock"})
        if len(kinds) > 1:
            raise ValueError(
                f"Columns {self.name(earlier)!r} and {self.name(later)!r} must write their times in the same way."
            )
        is_by_day = kinds == {"number"} and "arrival_date" in self.roles
        is_by_day = is_by_day and self.kinds[self.roles["arrival"]] == "number"
        start, end = self.moments([earlier, later], with_dates=is_by_day).seconds
        return end - start

    def _between_clocks(self, earlier: str, later: str, are_both_clocks: bool) -> np.ndarray:
        start, end = (
            from_text(self.column(role), self.name(role), self.options.date_order).clock() % DAY
            if not are_both_clocks
            else from_text(self.column(role), self.name(role), None).seconds
            for role in (earlier, later)
        )
        seconds = np.where(end - start < -DAY / 2, end - start + DAY, end - start)
        has_own_date = self.date_of(later) == f"{later}_date"
        if are_both_clocks and self.date_of(earlier) and (self.options.timezone or has_own_date):
            seconds = np.diff(self.moments([earlier, later], with_dates=True).seconds, axis=0)[0]
        # 0:00:00 may stand for "never". A real one comes soon after the row's other time.
        for own in (start, end):
            if self.is_spike(own == 0):
                seconds = np.where((own == 0) & (np.abs(seconds) > 3600), np.nan, seconds)
        return seconds

    def is_spike(self, at_midnight: np.ndarray) -> bool:
        count = np.sum(at_midnight & self.keep)
        return bool(count >= 3 and _SPIKE * self.keep.sum() < count < self.keep.sum())

    def arrivals(self) -> Times | None:
        if "interarrival" in self.roles:
            gaps, unitless = self.durations("interarrival", self.options.arrival_scale, "--arrival-unit")
            gaps = np.append(np.nan_to_num(gaps[:1]), gaps[1:])  # The first customer follows nobody.
            self.drop(~np.isfinite(gaps), "missing or unreadable gap", "interarrival")
            self.drop(gaps < 0, "negative gap", "interarrival")
            seconds = np.cumsum(np.where(np.isfinite(gaps) & (gaps > 0), gaps, 0.0))
            return Times(seconds, "bare gaps" if unitless else "gaps")
        if "arrival" not in self.roles:
            return None
        times = self.moments(["arrival"], with_dates="arrival_date" in self.roles)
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
        """Keep the rows inside it. Gives, for each row, the seconds so far that lay outside a daily window."""
        if all(edge is None for edge in self.options.window):
            return None
        if times is None:
            raise ValueError("--from and --until need arrival times. Name their column with --arrival.")
        inside, closed = in_window(times, *self.options.window, self.options.date_order)
        self.set_aside(~inside)
        return closed

    def check_enough(self) -> None:
        faults = {reason: lines for reason, lines in self.skipped.items() if not reason.startswith(NOT_CUSTOMERS)}
        used = int(self.keep.sum())
        if sum(map(len, faults.values())) > used:
            reasons = "; ".join(f"{len(lines):,} for {reason}" for reason, lines in faults.items())
            raise ValueError(
                f"Most rows cannot be used ({reasons}).{self.first_fault} Check the columns, or filter with --where."
            )
        if not used:
            raise ValueError(
                " ".join([f"No rows are left: --where and the time window removed all {self.filtered:,}.", *self.notes])
            )

    def account(self) -> dict[str, Any]:
        """What `Log` and `Counts` say of how the rows were read."""
        return {
            "columns": {role: self.name(role) for role in self.roles},
            "skipped": {reason: sorted(lines) for reason, lines in self.skipped.items()},
            "rows_filtered": self.filtered,
            "notes": self.notes,
            "warnings": self.doubts,
        }
