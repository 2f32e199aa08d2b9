"""From a table of text to customers, accounting for every row."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .columns import Picker, listed, locate
from .names import SECONDS
from .numbers import example, parse_durations, parse_numbers
from .options import Options
from .selection import equals, in_window, split_condition
from .sources import open_table
from .times import DAY, Times, across_midnight, from_numbers, from_text


class Customers(NamedTuple):
    """What a `Log` is made from, in the order of its fields."""

    arrivals: np.ndarray | None
    services: np.ndarray
    waits: np.ndarray | None
    columns: dict[str, str]
    skipped: dict[str, list[int]]
    rows_filtered: int
    notes: list[str]
    closed: np.ndarray | float


def read(source: Any, named: dict[str, Any], options: Options, encoding: str | None, sheet: str | None) -> Customers:
    picker, conditions = open_columns(source, named, options, encoding, sheet)
    picker.choose(options.with_arrivals or any(edge is not None for edge in options.window))
    return Reader(picker, options, conditions).customers()


def open_columns(
    source: Any, named: dict[str, Any], options: Options, encoding: str | None, sheet: str | None
) -> tuple[Picker, list[Any]]:
    """The table with its named columns found, and the conditions on its rows."""
    conditions = [split_condition(condition) for condition in options.where]
    names = [str(name) for name in named.values() if name is not None] + [column for column, *_ in conditions]
    table = open_table(source, names + [value for *_, value in conditions if not value.isascii()], encoding, sheet)
    return Picker(table, named), [(locate(table, column, "--where"), *rest) for column, *rest in conditions]


class Reader:
    def __init__(self, picker: Picker, options: Options, conditions: list[Any]) -> None:
        self.table, self.roles, self.kinds, self.options = picker.table, picker.roles, picker.kinds, options
        self.picked = picker.picked
        self.cells = self.table.load(sorted({*self.roles.values(), *(position for position, *_ in conditions)}))
        self.skipped = {reason: list(lines) for reason, lines in self.table.skipped.items() if lines}
        self.notes = [f"Took {self.name(role)!r} as the {role.replace('_', ' ')} column." for role in picker.picked]
        self.decimal = options.decimal or self.table.decimal
        self.keep = np.ones(len(self.cells), bool)
        for position, must_equal, value in conditions:
            same = equals(self.cells[position], value)
            if not same.any():
                self.notes.append(f"No row has {value!r} in column {listed(self.table, [position])}.")
            self.keep &= same == must_equal
        self.filtered = int(np.sum(~self.keep))
        self.first_fault = ""

    def name(self, role: str) -> str:
        return self.table.names[self.roles[role]]

    def column(self, role: str) -> pd.Series:
        return self.cells[self.roles[role]]

    def drop(self, bad: np.ndarray, reason: str, role: str) -> None:
        bad = bad & self.keep
        if bad.any():
            self.skipped.setdefault(reason, []).extend(self.cells.index[bad].tolist())
            self.first_fault = self.first_fault or f" In column {self.name(role)!r}: {example(self.column(role)[bad])}."
            self.keep &= ~bad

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
        if unit and scale is None and bare.any() and own_scale != 1:
            self.notes.append(f"Read {self.name(role)!r} in {unit}, as the header says.")
        if scale not in (None, 1.0) and role == "service" and not bare.any():
            self.notes.append(f"The times in {self.name(role)!r} carry their own units, so no scale was applied.")
        return seconds.to_numpy(float), own_scale is None and bool(bare.any())

    def moments(self, roles: list[str]) -> Times:
        """The times in these columns, one row of `seconds` each, from one origin."""
        name, dated = self.name(roles[0]), "arrival_date" in self.roles

        def with_date(role: str) -> pd.Series:
            return (
                self.column("arrival_date").str.replace(r"[T ]00:00(:00)?$", "", regex=True) + " " + self.column(role)
            )

        cells = pd.concat([with_date(role) if dated and role == "arrival" else self.column(role) for role in roles])
        if self.kinds[self.roles[roles[0]]] in ("number", "epoch"):
            unit = self.table.unit(self.roles[roles[0]])
            scale = self.options.arrival_scale or (SECONDS[unit] if unit else None)
            times = from_numbers(parse_numbers(cells, name, self.decimal, self.table.delimiter), name, scale)
        else:
            times = from_text(cells, name, self.options.date_order)
        offsets = times.offsets if isinstance(times.offsets, float) else times.offsets[: len(self.cells)]
        return times._replace(seconds=times.seconds.reshape(len(roles), -1), offsets=offsets)

    def between(self, earlier: str, later: str) -> np.ndarray:
        kinds = {self.kinds[self.roles[role]] for role in (earlier, later)}
        if kinds == {"clock"}:
            start, end = (from_text(self.column(role), self.name(role), None).seconds for role in (earlier, later))
            return np.where(end - start < -DAY / 2, end - start + DAY, end - start)
        if len(kinds) > 1:
            raise ValueError(
                f"Columns {self.name(earlier)!r} and {self.name(later)!r} must write their times in the same way."
            )
        start, end = self.moments([earlier, later]).seconds
        return end - start

    def arrivals(self) -> Times | None:
        if "interarrival" in self.roles:
            gaps = self.durations("interarrival", self.options.arrival_scale, "--arrival-unit")[0].copy()
            gaps[:1] = np.nan_to_num(gaps[:1])  # The first customer follows nobody.
            self.drop(~np.isfinite(gaps), "missing or unreadable gap", "interarrival")
            self.drop(gaps < 0, "negative gap", "interarrival")
            return Times(np.cumsum(np.where(np.isfinite(gaps) & (gaps > 0), gaps, 0.0)), "gaps")
        if "arrival" not in self.roles:
            return None
        times = self.moments(["arrival"])
        seconds = times.seconds[0]
        if times.kind == "clock":
            seconds = across_midnight(np.where(self.keep, seconds, np.nan), self.name("arrival"), self.options.days)
        self.require(seconds, "arrival", "arrival time")
        return times._replace(seconds=seconds)

    def apply_window(self, times: Times | None) -> np.ndarray | None:
        """Keep the rows inside it. Gives, for each row, the seconds so far that lay outside a daily window."""
        if all(edge is None for edge in self.options.window):
            return None
        if times is None:
            raise ValueError("--from and --until need arrival times. Name their column with --arrival.")
        inside, closed = in_window(
            times._replace(kind="number") if times.kind == "gaps" else times, *self.options.window
        )
        self.filtered += int(np.sum(self.keep & ~inside))
        self.keep &= inside
        return closed

    def customers(self) -> Customers:
        times = self.arrivals()
        closed = self.apply_window(times)
        if "service" in self.roles:
            services, unitless = self.durations("service", self.options.service_scale, "--service-unit")
            self.require(services, "service", "service time")
            self.drop(services < 0, "negative service time", "service")
        else:
            services, unitless = self.between("service_start", "service_end"), False
            self.drop(~np.isfinite(services), "missing or unreadable start or end", "service_end")
            self.drop(services < 0, "service ends before it starts", "service_end")
        self.check_enough()
        order = np.flatnonzero(self.keep)
        if times is not None:
            order = order[np.argsort(times.seconds[order], kind="stable")]
            self.check_units(times, times.seconds[order], services[order], unitless)
        waits, used = self.recorded_waits(), times is not None and self.options.with_arrivals
        return Customers(
            times.seconds[order] - times.seconds[order[0]] if times is not None and used else None,
            services[order],
            None if waits is None else np.where(waits >= 0, waits, np.nan)[order],
            {role: self.name(role) for role in self.roles},
            {reason: sorted(lines) for reason, lines in self.skipped.items()},
            self.filtered,
            self.notes,
            0.0 if closed is None else np.diff(closed[order]),
        )

    def recorded_waits(self) -> np.ndarray | None:
        try:
            if "wait" in self.roles:
                unit = self.table.unit(self.roles["service"]) if "service" in self.roles else None
                return self.durations(
                    "wait", self.options.service_scale or (SECONDS[unit] if unit else None), "--service-unit"
                )[0]
            if (
                "arrival" in self.roles
                and self.roles.get("service_start", self.roles["arrival"]) != self.roles["arrival"]
            ):
                return self.between("arrival", "service_start")
        except ValueError as error:
            if "wait" in self.roles and "wait" not in self.picked:
                raise
            self.notes.append(f"The recorded waits are not shown. {error}")
        return None

    def check_enough(self) -> None:
        used, skipped = int(self.keep.sum()), sum(map(len, self.skipped.values()))
        if skipped > used:
            reasons = "; ".join(f"{len(lines):,} for {reason}" for reason, lines in self.skipped.items())
            raise ValueError(
                f"Most rows cannot be used ({reasons}).{self.first_fault} Check the columns, or filter with --where."
            )
        if not used:
            raise ValueError(
                " ".join([f"No rows are left: --where and the time window removed all {self.filtered:,}.", *self.notes])
            )

    def check_units(self, times: Times, arrivals: np.ndarray, services: np.ndarray, unitless: bool) -> None:
        span = arrivals[-1] - arrivals[0]
        serial = (
            times.kind == "number" and arrivals[0] > 30_000 and arrivals[-1] < 60_000 and 0 < 50 * span < services.sum()
        )
        if serial and self.options.arrival_scale is None and not self.table.unit(self.roles["arrival"]):
            raise ValueError(
                f"The numbers in column {self.name('arrival')!r} could be a spreadsheet's days, or seconds. Give "
                "--arrival-unit d or s."
            )
        if unitless and times.kind.startswith("epoch") and times.kind != "epoch seconds":
            doubt = f"The arrivals are in {times.kind}, but {self.name('service')!r} has no unit."
            if "service" in self.picked:
                raise ValueError(f"{doubt} Give it with --service-unit or --service-scale.")
            self.notes.append(f"{doubt} It was read in seconds; --service-unit changes that.")
