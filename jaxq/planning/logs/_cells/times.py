"""Timestamps, however they are written. What cannot be read becomes NaN."""

import contextlib
import datetime
import re
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._unclear import Placeholder, unclear
from .dates import SERIAL_ORIGIN, SERIALS, parse_dates, read_date
from .kinds import as_compact_clocks, could_be_dates, kind
from .numbers import example

DAY = 86400.0
_CLOCK = re.compile(
    r"(?<!\d)(?P<h>\d{1,2}):(?P<m>[0-5]\d)(?::(?P<s>[0-5]\d|60)(?:[.,:](?P<f>\d+))?)?(?!\d)\s*"
    r"(?:(?P<half>[ap])(?:\.?\s?m\b\.?|\b))?\s*(?P<zone>(?-i:[A-Z]{1,5})\b)?\s*"
    r"(?:(?P<zh>[-+]\d\d|(?:(?<=GMT)|(?<=UTC))[-+]\d):?(?P<zm>\d\d)?)?",
    re.IGNORECASE,
)
# How Windows writes the halves of the day in Chinese, Japanese, Korean and Greek.
_HALVES = {"a": re.compile(r"上午|午前|오전|π\.?μ\.?"), "p": re.compile(r"下午|午後|오후|μ\.?μ\.?")}
_OFFSET = r"(?<=\d)\s?(?:Z|[-+]\d\d(?::?\d\d)?)$"
_COMPACT_CLOCK = r"([01]\d|2[0-3])([0-5]\d)([0-5]\d)?"
_EPOCH_UNITS = {"seconds": 1.0, "milliseconds": 1e-3, "microseconds": 1e-6, "nanoseconds": 1e-9}
# This many distinct epoch times are unlikely all to look like YYMMDDHHMM by coincidence.
_TOO_MANY_FOR_COINCIDENCE = 30


class Times(NamedTuple):
    """Points in time, as `seconds` after `origin`. With no origin they count from any start, or from midnight.

    `kind` says how they were written: "datetime", "clock" (times of day, which count from midnight), "serial" (a
    spreadsheet's days), "epoch" and a unit, "number", "interarrival" or "unitless interarrival".
    """

    seconds: np.ndarray
    kind: str
    origin: pd.Timestamp | None = None
    offsets: np.ndarray | float = 0.0  # what to add for the time on the local clock
    is_absolute: bool = False  # whether they are known to be in UTC, before the offsets are added
    has_year: bool = True
    zones: np.ndarray | None = None  # names such as EST, where cells have them
    doubts: tuple[str, ...] = ()  # warnings about what may have been misread

    def clock(self) -> np.ndarray:
        """Seconds on the local clock, from the midnight before the origin."""
        before = 0.0 if self.origin is None else (self.origin - self.origin.normalize()).total_seconds()
        return self.seconds + self.offsets + before

    @property
    def has_clock(self) -> bool:
        return self.origin is not None or self.kind == "clock"

    def from_first_midnight(self, rows: np.ndarray) -> tuple[np.ndarray, datetime.date | None]:
        """The local clock of these rows, from the midnight before the earliest; and that day's date, if it is known."""
        clock = self.clock()[rows]
        if self.origin is None:
            return clock, None
        days = int(np.round(clock.min(), 1) // DAY)
        return clock - days * DAY, (self.origin + pd.Timedelta(days=days)).date()


def _probe(cells: pd.Series) -> pd.Series:
    """A sample of the cells that are not empty, taken evenly from the whole column."""
    probe = cells.iloc[:: max(1, len(cells) // 1000)]
    return probe[probe != ""]


def from_numbers(cells: pd.Series, numbers: pd.Series, name: str, scale: float | None, order: str | None) -> Times:
    """Read numbers as compact dates with times, epoch times (whose size gives their unit), serial days or offsets."""
    values = numbers.to_numpy()
    finite = values[np.isfinite(values)]
    size = float(np.median(finite)) if len(finite) else 0.0
    if scale is None and (width := _width_of_compact_date(_probe(cells), order)):
        dates, clocks = cells.str[:width], cells.str[width:]
        return from_text(dates + " " + clocks, name, order, is_dated=True)
    if scale is None and (1.97e13 < size < 2.1e13 or 1.97e11 < size < 2.1e11):
        return from_text(numbers.map("{:.0f}".format).str.replace(r"^(\d{8})", r"\1T", regex=True), name, None)
    for label, unit in _EPOCH_UNITS.items():
        if 1e8 < size * unit < 5e9 and scale in (None, unit):
            usual = np.abs(values * unit - size * unit) < 3e8  # Within ten years: a 0 may stand for "never".
            first = values[usual].min()
            return Times(
                np.where(usual, (values - first) / round(1 / unit), np.nan),
                f"epoch {label}",
                pd.Timestamp(int(first) * round(unit * 1e9) + round(first % 1 * unit * 1e9)),
                is_absolute=True,
            )
    if scale is None and size > 1e10:
        raise ValueError(f"Column {name!r} has numbers too large for seconds, which fit no epoch. Give `arrival_unit`.")
    if SERIALS[0] < size < SERIALS[1] and (scale == DAY or (scale is None and _are_days_to_the_second(finite))):
        first = int(finite[finite > SERIALS[0] / 2].min())
        seconds = np.where(np.isfinite(values) & (values >= first), (values - first) * DAY, np.nan)
        return Times(seconds if scale else np.round(seconds), "serial", SERIAL_ORIGIN + pd.Timedelta(days=first))
    return Times(np.where(np.isfinite(values), values * (scale or 1.0), np.nan), "number")


def _width_of_compact_date(probe: pd.Series, order: str | None) -> int | None:
    """The number of digits in the date, if each cell is a date and then HHMMSS or HHMM. None for plain YYYYMMDD."""
    if not len(probe) or (probe.str.match(r"(19[789]|20\d)\d(0\d|1[0-2])").all() and not order):
        return None
    forms = [(6, 6), (8, 6)]
    if order or probe.nunique() >= _TOO_MANY_FOR_COINCIDENCE:  # Epoch seconds have ten digits too.
        forms.append((6, 4))
    for width, rest in forms:
        if probe.str.fullmatch(rf"\d{{{width}}}(?=\d{{{rest}}}$){_COMPACT_CLOCK}").all():
            fits = all(read_date(text, order) for text in probe.str[:width].unique()) if order else True
            return width if fits and could_be_dates(probe.str[:width], is_named_so=True) else None
    return None


def _are_days_to_the_second(values: np.ndarray) -> bool:
    """Whether the values, read as days, all fall on whole seconds. One in ten random values with six decimals would."""
    values = np.unique(values[:1000] % 1)
    has_digits = np.abs(values * 1e5 - np.round(values * 1e5)) > 1e-3
    return bool(has_digits.sum() >= 3 and np.all(np.abs(values * DAY - np.round(values * DAY)) < 0.05))


def as_clock_text(cells: pd.Series, numbers: pd.Series, name: str, scale: float | None) -> pd.Series:
    """Times of day that are written as numbers: in a unit, as a share of the day, or as HHMM or HHMMSS."""
    if scale is None and (compact := as_compact_clocks(cells)) is not None:
        return compact.str.replace(r"(\d\d)(?=\d)", r"\1:", regex=True)
    if scale is None and not numbers.max() < 1:
        cell = example(_probe(cells))
        message = f"In column {name!r}, {cell} is not a time of day. Write it as 09:30, or give `arrival_unit`."
        raise unclear(message, arrival_unit="h" if numbers.max() <= 24 else Placeholder("UNIT"))

    def written(seconds: float) -> str:
        return f"{seconds // 3600:.0f}:{seconds // 60 % 60:02.0f}:{seconds % 60:09.6f}" if seconds >= 0 else ""

    return ((numbers * scale).round(6) if scale else (numbers * DAY).round()).map(written).astype(object)


def from_text(cells: pd.Series, name: str, date_order: str | None, columns: int = 1, is_dated: bool = False) -> Times:
    """Dates with times, or times of day. `cells` may be several `columns` of the same rows, end to end."""
    probe = _probe(cells)
    iso = r"\d{4}-\d\d-\d\d|(?:19|2[01])\d\d(?:0\d|1[0-2])[0-3]\d"
    is_iso = probe.str.match(rf"(?:{iso})[T ]\d\d[\d:.]*\s?(?:Z|[-+][\d:]+)?$").mean() > 0.9
    if is_iso and (found := _from_iso(cells, probe)):
        return found
    is_dated = is_dated or kind(probe) != "clock"
    compact = rf"^(\d{{6}}|\d{{8}})[T _-]{_COMPACT_CLOCK}(?![\d:])"
    if is_dated and probe.str.match(compact).any():
        cells = cells.str.replace(compact, lambda m: f"{m[1]} {m[2]}:{m[3]}:{m[4] or '00'}", regex=True)
    times, dates = _split(cells, name, is_dated)
    if not is_dated:
        return Times(np.where(dates == "", times.seconds, np.nan), "clock")
    return _on_days(times, dates, name, date_order, columns)


def from_two_columns(
    dates: pd.Series, clocks: pd.Series, names: tuple[str, str], date_order: str | None, columns: int = 1
) -> Times:
    """Dates from one column, at the times of day in another."""
    distinct = dates.drop_duplicates()
    bare = {text: _without(found) if (found := _CLOCK.search(text)) else text for text in distinct}
    times, _ = _split(clocks, names[1], is_dated=True)
    return _on_days(times, dates.map(bare).astype(object), names[0], date_order, columns)


def _from_iso(cells: pd.Series, probe: pd.Series) -> Times | None:
    """The fast path for ISO 8601.

    None if the offsets from UTC vary: pandas would then keep neither the local clock, nor which times had no offset.
    """
    suffixes = probe.str.extract(f"({_OFFSET})")[0].fillna("").unique()
    if len(suffixes) > 1 or (suffixes[0] and not (cells.str.endswith(suffixes[0]) | (cells == "")).all()):
        return None
    suffix = suffixes[0]
    cells = cells.str.removesuffix(suffix) if suffix else cells
    with contextlib.suppress(ValueError, FutureWarning), warnings.catch_warnings():  # The probe may miss an offset.
        warnings.simplefilter("error", FutureWarning)
        stamps = pd.to_datetime(cells, format="ISO8601", errors="coerce").dt.tz_localize(None)
        # pandas also reads "now", and a bare date as its midnight.
        midnights = cells[(stamps == stamps.dt.normalize()).to_numpy()]
        stamps = stamps.mask(cells.isin([*midnights[midnights.str.len() <= 10], "now", "today"]).to_numpy())
        offset = _parts(f"0:00{suffix}", is_dated=True)[1] if suffix else 0.0
        return Times(_seconds(stamps) - offset, "datetime", stamps.min(), offset, is_absolute=bool(suffix))
    return None


def _seconds(stamps: pd.Series) -> np.ndarray:
    return ((stamps - stamps.min()) / pd.Timedelta(seconds=1)).to_numpy(float)


def _parts(cell: str, is_dated: bool) -> tuple[float, float, str, str]:
    """The time of day, the offset from UTC or NaN, the name of any other zone, and the rest of the text."""
    named_half = None
    for letter, mark in () if cell.isascii() else _HALVES.items():
        if mark.search(cell):
            named_half, cell = letter, mark.sub(" ", cell)
    found = _CLOCK.search(cell)
    if not found:
        return np.nan, np.nan, "", ""
    hour, minute, second, fraction, half, zone, zone_hours, zone_minutes = found.groups()
    hours, clock, offset, half = int(hour), np.nan, np.nan, half or named_half
    if half:
        hours = hours % 12 + (12 if half in "pP" else 0)
    if not (half and int(hour) > 12) and not (is_dated and hours > 47):
        clock = 3600 * hours + 60 * int(minute) + float(f"{second or 0}.{fraction or 0}")
    if zone_hours:
        offset, zone = 3600.0 * int(zone_hours) + 60 * int(zone_hours[0] + (zone_minutes or "0")), ""
    elif zone in ("Z", "UTC", "GMT"):
        offset, zone = 0.0, "GMT" if zone == "GMT" else ""
    return clock, offset, zone or "", _without(found)


def _without(clock: re.Match[str]) -> str:
    """The text around a time of day."""
    before, after = clock.string[: clock.start()], clock.string[clock.end() :]
    return f"{before.removesuffix('T')} {after}".strip(":,-_[] \xa0\u202f")


def _split(cells: pd.Series, name: str, is_dated: bool) -> tuple[Times, pd.Series]:
    """Each cell's time of day, and the rest of its text. Each distinct cell is read once."""
    codes, distinct = pd.factorize(cells.to_numpy())
    parts = pd.DataFrame([_parts(cell, is_dated) for cell in distinct], columns=range(4), dtype=object)
    clock, offsets = (parts[i].to_numpy(float)[codes] for i in (0, 1))
    zones, names = parts[2].to_numpy()[codes], set(parts[2]) - {""}
    if names == {"GMT"}:
        names = set()
    elif "GMT" in names:  # Beside BST it is the name of London's winter time.
        offsets = np.where(zones == "GMT", np.nan, offsets)
    unzoned, is_absolute = np.isnan(offsets) & ~np.isnan(clock), not np.isnan(offsets).all()
    if is_absolute and unzoned.any():
        raise ValueError(
            f"Column {name!r} mixes time zones, and {example(cells[unzoned])} has no offset from UTC. Write every "
            "time with an offset, or none."
        )
    if len(names) > 1 and not is_dated:
        raise ValueError(f"Column {name!r} mixes time zones, and has no dates. Give `arrival_date` and `timezone`.")
    times = Times(clock, "clock", None, np.nan_to_num(offsets), is_absolute, zones=zones if names else None)
    return times, pd.Series(parts[3].to_numpy()[codes], cells.index, dtype=object)


def _on_days(times: Times, dates: pd.Series, name: str, date_order: str | None, columns: int) -> Times:
    days, doubts, has_year = parse_dates(dates, name, date_order, columns)
    if days.isna().all():
        return Times(np.full(len(days), np.nan), "datetime")
    seconds = _seconds(days) + times.seconds - times.offsets
    return times._replace(seconds=seconds, kind="datetime", origin=days.min(), has_year=has_year, doubts=tuple(doubts))


def across_midnight(clock: np.ndarray, name: str, days: str | None) -> np.ndarray:
    """Times of day, in file order, as seconds from the first midnight."""
    known = clock[~np.isnan(clock)]
    if len(known) < 2 or known.max() >= DAY:
        return clock
    steps = np.diff(known)
    is_newest_first = steps.any() and np.mean(steps[steps != 0] < 0) > 0.8
    if is_newest_first and days != "one":
        return across_midnight(clock[::-1], name, days)[::-1]
    falls = steps < -max(np.ptp(known) / 2, 3600)
    large_steps_back, steps_back = np.sum(steps < -np.ptp(known) / 10), np.sum(steps < 0)
    ordered = large_steps_back <= max(1, len(steps) // 10) and steps_back <= max(1, 0.3 * len(steps))
    overlaps = falls.sum() > 1 or (falls.any() and known[-1] > known[0])
    if days == "several" or (days is None and ordered and overlaps):
        if days is None and steps[falls].max() > -0.75 * DAY:
            raise unclear(
                f"The times of day in column {name!r} start over {falls.sum()} time(s). If each is a new day, give "
                '`days="several"`. If the rows are those of one day, out of order, give `days="one"`.',
                days="several",
            )
        result = clock.copy()
        # A row that is a little out of order at midnight steps back over it.
        result[~np.isnan(clock)] += DAY * np.append(0, np.cumsum(np.select([falls, steps > 0.75 * DAY], [1, -1])))
        return result
    # The log covers less than a day. It starts after the longest time with no arrivals, unless the time with none
    # around midnight is nearly as long.
    ranked = np.sort(known)
    quiet = np.argmax(np.diff(ranked))
    if ranked[quiet + 1] - ranked[quiet] > max(1.5 * (DAY - np.ptp(known)), 3600):
        return np.where(clock <= ranked[quiet], clock + DAY, clock)
    return clock
