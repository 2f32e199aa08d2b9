"""Moments in time, however they are written. What cannot be read becomes NaN."""

import contextlib
import datetime
import re
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from dateutil import parser

from .columns import kind
from .numbers import example

DAY = 86400.0
_CLOCK = re.compile(
    r"(?<!\d)(?P<h>\d{1,2}):(?P<m>[0-5]\d)(?::(?P<s>[0-5]\d|60)(?:[.,:](?P<f>\d+))?)?(?!\d)\s*"
    r"(?:(?P<half>[ap])\.?\s?m\b\.?)?\s*(?P<zone>(?-i:[A-Z]{1,5})\b)?\s*(?:(?P<zh>[-+]\d\d):?(?P<zm>\d\d)?)?",
    re.IGNORECASE,
)
_OFFSET = r"(?<=\d)\s?(?:Z|[-+]\d\d(?::?\d\d)?)$"
_EPOCH_UNITS = {"seconds": 1.0, "milliseconds": 1e-3, "microseconds": 1e-6, "nanoseconds": 1e-9}


class Times(NamedTuple):
    """`seconds` after `origin`. With no origin they count from the start, or for `kind` "clock" from midnight."""

    seconds: np.ndarray
    kind: str
    origin: pd.Timestamp | None = None
    offsets: np.ndarray | float = 0.0  # what to add for the time on the local clock


def from_numbers(numbers: pd.Series, name: str, scale: float | None) -> Times:
    """Epoch times, whose size gives their unit, or times from the start."""
    values = numbers.to_numpy()
    finite = values[np.isfinite(values)]
    size, first = (float(np.median(finite)), finite.min()) if len(finite) else (0.0, 0)
    if scale is None and (1.97e13 < size < 2.1e13 or 1.97e11 < size < 2.1e11):
        return from_text(numbers.map("{:.0f}".format).str.replace(r"^(\d{8})", r"\1T", regex=True), name, None)
    for label, unit in _EPOCH_UNITS.items():
        if 1e8 < size * unit < 5e9 and scale in (None, unit):
            usual = np.abs(values * unit - size * unit) < 3e8  # Ten years: a 0 for "never" is no time.
            first = values[usual].min()
            return Times(
                np.where(usual, (values - first) / round(1 / unit), np.nan),
                f"epoch {label}",
                pd.Timestamp(int(first) * round(unit * 1e9) + round(first % 1 * unit * 1e9)),
            )
    if scale is None and size > 1e10:
        raise ValueError(
            f"The numbers in column {name!r} are too large for seconds, and fit no epoch. Give --arrival-unit."
        )
    return Times(np.where(np.isfinite(values), values * (scale or 1.0), np.nan), "number")


def from_text(cells: pd.Series, name: str, date_order: str | None) -> Times:
    """Dates with times, or times of day."""
    probe = cells.iloc[:: max(1, len(cells) // 1000)]
    probe = probe[probe != ""]
    if probe.str.match(r"\d{4}-?\d\d-?\d\d[T ]\d\d[\d:.]*\s?(?:Z|[-+][\d:]+)?$").mean() > 0.9:
        return _from_iso(cells, name, probe)
    return _from_parts(cells, name, date_order, dated=kind(probe) != "clock")


def _from_iso(cells: pd.Series, name: str, probe: pd.Series) -> Times:
    stamps = None
    # With offsets pandas would keep neither the local clock, nor the difference between none and UTC.
    if not (probe.str.contains(_OFFSET).any() and probe.str.match(r"\d{4}-").any()):
        with contextlib.suppress(ValueError, FutureWarning), warnings.catch_warnings():  # A few have one after all.
            warnings.simplefilter("error", FutureWarning)
            stamps = pd.to_datetime(cells, format="ISO8601", errors="coerce").dt.tz_localize(None)
    if stamps is None:
        return _from_parts(cells, name, None, dated=True)
    # pandas also reads "now", and a bare date as its midnight.
    midnights = cells[(stamps == stamps.dt.normalize()).to_numpy()]
    return _from_stamps(
        stamps.mask(cells.isin([*midnights[midnights.str.len() <= 10], "now", "today"]).to_numpy()), 0.0
    )


def _from_stamps(stamps: pd.Series, offsets: np.ndarray | float) -> Times:
    origin = stamps.min()
    return Times(((stamps - origin) / pd.Timedelta(seconds=1)).to_numpy(float), "datetime", origin, offsets)


def _from_parts(cells: pd.Series, name: str, date_order: str | None, dated: bool) -> Times:
    """Splits each cell into its time of day and the rest, so that each distinct date is parsed once."""
    clock, offsets, dates, zones = np.full(len(cells), np.nan), np.full(len(cells), np.nan), [""] * len(cells), set()
    for i, cell in enumerate(cells):
        if found := _CLOCK.search(cell):
            hour, minute, second, fraction, half, zone, zone_hours, zone_minutes = found.groups()
            hours = int(hour)
            if half:
                hours = hours % 12 + (12 if half in "pP" else 0)
            if not (half and int(hour) > 12) and not (dated and hours > 47):
                clock[i] = 3600 * hours + 60 * int(minute) + float(f"{second or 0}.{fraction or 0}")
            if zone_hours:
                offsets[i] = 3600 * int(zone_hours) + 60 * int(zone_hours[0] + (zone_minutes or "0"))
            elif zone in ("Z", "UTC", "GMT"):
                offsets[i] = 0.0
            elif zone:
                zones.add(zone)
            dates[i] = (cell[: found.start()] + " " + cell[found.end() :]).strip("T:,-_[] \xa0\u202f")
    unzoned = np.isnan(offsets) & ~np.isnan(clock)
    if len(zones) > 1 or (unzoned.any() and not np.isnan(offsets).all()):
        raise ValueError(
            f"Column {name!r} mixes time zones, and {example(cells[unzoned])} has no offset from UTC. Write every "
            "time with an offset, or none."
        )
    offsets, texts = np.nan_to_num(offsets), pd.Series(dates, cells.index)
    if not dated:
        return Times(np.where(texts == "", clock, np.nan), "clock")
    days = _parse_dates(texts, name, date_order)
    start = _from_stamps(days, offsets)
    return start._replace(seconds=start.seconds + clock - offsets)


def _parse_dates(texts: pd.Series, name: str, order: str | None) -> pd.Series:
    distinct = texts[texts != ""].drop_duplicates()
    parts = distinct.str.extract(r"^(\d{1,2})([-/. ])\s?(\d{1,2})[-/. ]\s?(\d{2}|\d{4})\.?$").dropna()
    order = order or (_date_order(parts, distinct[parts.index], name) if len(parts) else "mdy")
    numeric = set(distinct[parts.index])

    def read(text: str) -> datetime.datetime | None:
        try:
            if text in numeric:
                year = "%Y" if re.search(r"\d{4}", text) else "%y"
                return datetime.datetime.strptime(
                    " ".join(re.findall(r"\d+", text)), " ".join(year if c == "y" else f"%{c}" for c in order)
                )
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                # Parsed against two defaults, a text that lacks its day or month gives two answers.
                first, second = (
                    parser.parse(text, default=datetime.datetime(2000, n, n), ignoretz=True) for n in (1, 3)
                )
            return first if first == second else None
        except (ValueError, OverflowError):
            return None

    return pd.to_datetime(texts.map({text: read(text) for text in distinct}), errors="coerce")


def _date_order(parts: pd.DataFrame, texts: pd.Series, name: str) -> str:
    first, second, last = (parts[i].astype(int) for i in (0, 2, 3))
    day_first, month_first = (first > 12).any(), (second > 12).any()
    year_first = (last < 32).all() and last.nunique() > first.nunique() and not month_first
    if not year_first and day_first != month_first:
        return "dmy" if day_first else "mdy"
    if not year_first and not day_first and ((parts[1] == ".").all() or len(parts) == 1):
        return "dmy"  # Dates with dots are day first wherever they are used; with one date it makes no difference.
    raise ValueError(
        f"In column {name!r} it is not clear whether dates such as {example(texts)} give the day or the month first. "
        "Give --date-order dmy, mdy or ymd."
    )


def across_midnight(clock: np.ndarray, name: str, days: str | None) -> np.ndarray:
    """Times of day, in file order, as seconds from the first midnight."""
    known = clock[~np.isnan(clock)]
    if len(known) < 2 or known.max() >= DAY:
        return clock
    steps = np.diff(known)
    if days != "one" and np.mean(steps[steps != 0] < 0 if steps.any() else 0) > 0.8:  # newest first
        return across_midnight(clock[::-1], name, days)[::-1]
    falls = steps < -max(np.ptp(known) / 2, 3600)
    ordered = (steps < -np.ptp(known) / 10).sum() <= max(1, len(steps) // 10) and (steps < 0).sum() <= max(
        1, 0.3 * len(steps)
    )
    overlaps = falls.sum() > 1 or (falls.any() and known[-1] > known[0])
    if days == "several" or (days is None and ordered and overlaps):
        if days is None and steps[falls].max() > -0.75 * DAY:
            raise ValueError(
                f"The times of day in column {name!r} start over {falls.sum()} time(s). If each is a new day, give "
                "--days several. If the rows are one day's, out of order, give --days one."
            )
        result = clock.copy()
        # A row that is a little out of order at midnight steps back over it.
        result[~np.isnan(clock)] += DAY * np.append(0, np.cumsum(np.select([falls, steps > 0.75 * DAY], [1, -1])))
        return result
    # One stretch of under a day: it starts after the longest quiet spell, unless midnight is nearly as quiet.
    ranked = np.sort(known)
    quiet = np.argmax(np.diff(ranked))
    if ranked[quiet + 1] - ranked[quiet] > max(1.5 * (DAY - np.ptp(known)), 3600):
        return np.where(clock <= ranked[quiet], clock + DAY, clock)
    return clock
