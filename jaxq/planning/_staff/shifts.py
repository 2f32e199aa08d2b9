"""A file of shifts, and the periods that each one covers."""

import datetime
import itertools
import math
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from .._output.formatting import duration, first_few
from ..logs._cells.kinds import kind
from ..logs._cells.numbers import Notation, example, parse_numbers
from ..logs._cells.times import DAY, from_text
from ..logs._columns.picker import listed
from ..logs._formats.sources import open_table
from ..logs._formats.table import Table
from ..logs._names import plain
from .clock_changes import clock_changes
from .demand import Demand

_COLUMNS = {
    "name": ("name", "shift", "shiftname"),
    "start": ("start", "starts", "starttime", "from", "begin"),
    "end": ("end", "ends", "endtime", "to", "until", "finish"),
    "breaks": ("breaks", "break"),
    "cost": ("cost", "price", "pay"),
    "most": ("most", "max", "maximum", "limit", "maxpeople"),
}
_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
# Times that differ by less than this many seconds are the same.
_SAME = 0.5
# A daily shift that is longer than this may be a typing error, such as 1:00 for 13:00.
_LONG = 13 * 3600


class Shifts(NamedTuple):
    """One entry for each shift on each day or week on which it covers some period."""

    names: list[str]
    starts: np.ndarray
    ends: np.ndarray
    costs: np.ndarray  # for one person
    most: np.ndarray  # the limit on people, or infinity
    cover: Any  # a sparse matrix of periods by shifts: 1 where the whole period is worked
    warnings: list[str]


class _Time(NamedTuple):
    seconds: float
    cycle: float | None  # the seconds after which it repeats: a day, a week or never
    is_whole_day: bool = False  # whether it names a day but no time
    wraps_round: bool = False  # whether it starts a span that wraps round to an earlier time in the counts


class _Clock(NamedTuple):
    """Reads the times of shifts. `place` says where a time is in the file, for messages."""

    demand: Demand
    unit: float  # of times that are plain numbers, in seconds
    date_order: str | None

    def read(self, text: str, place: str) -> _Time:
        """A time on the demand's own clock."""
        if plain_time := re.fullmatch(r"([01]?\d|2[0-3]):([0-5]\d)", text):  # pandas is slow for hundreds of shifts.
            return _Time(3600.0 * int(plain_time[1]) + 60 * int(plain_time[2]), DAY)
        first, _, rest = text.partition(" ")
        word = first.lower().rstrip(".,")
        weekday = [i for i, name in enumerate(_WEEKDAYS) if len(first) > 2 and name.startswith(word)]
        if weekday and (not rest or kind(pd.Series([rest])) == "clock"):
            days = (weekday[0] - self._date(text, place).weekday()) % 7
            return _Time(days * DAY + (self.read(rest, place).seconds if rest else 0.0), 7 * DAY, not rest)
        if re.fullmatch(r"\d+([.,]\d*)?", text) and not self.demand.has_clock:
            return _Time(float(text.replace(",", ".")) * self.unit, None)
        text = re.sub(r"(?i)^(\d\d?)\s*([ap]m)$", r"\1:00 \2", text)
        form = kind(pd.Series([text]))
        if form in ("clock", "date", "datetime"):
            found = from_text(pd.Series([f"{text} 00:00" if form == "date" else text]), place, self.date_order)
            seconds = float(found.seconds[0] + np.ravel(found.offsets)[0])
            if found.origin is None and math.isfinite(seconds):
                return _Time(seconds, DAY)
            if math.isfinite(seconds):
                since = found.origin - pd.Timestamp(self._date(text, place))
                return _Time(seconds + since.total_seconds(), None, form == "date")
        forms = "09:00, Mon 09:00 or 2030-01-07 09:00" if self.demand.has_clock else "a number, as in the counts"
        raise ValueError(f"`shifts`: {text!r} {place} is not a time. Write it as {forms}.")

    def _date(self, text: str, place: str) -> datetime.date:
        if self.demand.date is None:
            raise ValueError(f"`shifts`: {text!r} {place} names a day, but the counts have no dates.")
        return self.demand.date

    def span(self, start: str, end: str, place: str) -> tuple[_Time, float]:
        """When a shift or a break starts, and its length in seconds. An end that is only a day includes that day."""
        first, last = self.read(start, place), self.read(end, place)
        length = last.seconds + (DAY if last.is_whole_day else 0.0) - first.seconds
        if length == 0 and not first.is_whole_day and last.cycle != DAY:
            raise ValueError(f"`shifts`: {start!r} to {end!r} {place} has no length.")
        if last.cycle:
            return first, length % last.cycle or last.cycle
        if length > 0:
            return first, length
        if _extent(self.demand) + _SAME < DAY:
            raise ValueError(f"`shifts`: {start!r} to {end!r} {place} ends before it starts.")
        return first._replace(wraps_round=True), length + _extent(self.demand)


def _extent(demand: Demand) -> float:
    """The seconds from the start of the first period to the end of the last."""
    return float(demand.clock[-1] + demand.lengths[-1] - demand.clock[0])


def _columns(table: Table) -> tuple[dict[str, pd.Series], list[str]]:
    """The cells of each column by its role, and a warning about any columns that were not recognised."""
    positions = {
        role: i for role, names in _COLUMNS.items() for i, name in enumerate(table.names) if plain(name) in names
    }
    if missing := [role for role in ("start", "end") if role not in positions]:
        raise ValueError(
            "`shifts` needs the columns start and end, and may have name, breaks, cost and most. It has no "
            f"{missing[0]}: its columns are {listed(table)}."
        )
    cells = table.load(sorted(positions.values()))
    for reason, lines in table.skipped.items():
        if lines:
            raise ValueError(f"`shifts`: line {lines[0]} cannot be used: {reason}.")
    unused = [i for i, name in enumerate(table.names) if name and i not in positions.values()]
    warnings = [f"These columns of the shifts were not used: {listed(table, unused)}."] if unused else []
    return {role: cells[i] for role, i in positions.items()}, warnings


def _numbers(cells: pd.Series, role: str, notation: Notation) -> np.ndarray:
    """The column `cost` or `most` as numbers. Only `most` may have empty cells, which become NaN."""
    values = parse_numbers(cells, role, notation).to_numpy(float)
    bad = ~((values >= 0) & (values < np.inf)) & ((cells != "").to_numpy() | (role == "cost"))
    what = "number"
    if role == "most":
        what = "whole number"
        bad |= np.nan_to_num(values, posinf=0) % 1 != 0
    if bad.any():
        raise ValueError(f"`shifts`: the {role} {example(cells[bad])} must be a {what}, 0 or more.")
    return values


def _breaks(clock: _Clock, text: str, start: _Time, length: float, place: str) -> Iterator[tuple[float, float]]:
    """The start and the end of each break, in seconds from the start of its shift."""
    for each in filter(None, map(str.strip, re.split(r"[;,|&]|(?<=:\d\d)\s+(?=\d\d?:)", text))):
        edges = re.split(r"\s+(?:-|to)\s+|\s*[–—]\s*", each)  # noqa: RUF001
        edges = edges if len(edges) == 2 else each.split("-")
        if len(edges) != 2:
            raise ValueError(f"`shifts`: the break {each!r} {place} must be a start and an end, as in 12:00-12:30.")
        first, lasts = clock.span(edges[0].strip(), edges[1].strip(), place)
        cycle = first.cycle or _extent(clock.demand)
        offsets = np.arange((first.seconds - start.seconds) % cycle, length, cycle)
        if not len(offsets) or offsets[0] + lasts > length + _SAME:
            raise ValueError(f"`shifts`: the break {each!r} {place} is not within its shift.")
        yield from ((offset, offset + lasts) for offset in offsets)


def _occasions(demand: Demand, start: _Time, length: float) -> list[list[float]]:
    """The times at which a shift starts, in groups that the same people work.

    Counts that span whole days or weeks are assumed to repeat, so a shift that runs past their end also covers their
    beginning. Its group then has a second, earlier start.
    """
    opens, extent = demand.clock[0], _extent(demand)
    if start.cycle is None:
        is_weeks = (extent + _SAME) % (7 * DAY) < 2 * _SAME
        wraps = (start.wraps_round or is_weeks) and opens <= start.seconds < opens + extent
        return [[start.seconds, start.seconds - extent] if wraps else [start.seconds]]
    first = opens + (start.seconds - opens) % start.cycle
    starts = np.arange(first, opens + extent - _SAME, start.cycle).tolist()
    if extent + _SAME > start.cycle and (extent + _SAME) % start.cycle < 2 * _SAME:
        return [[time, time - extent] for time in starts]
    return [[time] for time in [first - start.cycle, *starts]]


def _stints(length: float, breaks: list[tuple[float, float]]) -> list[tuple[float, float]]:
    """The start and the end of each stretch of work between breaks, in seconds from the start of the shift."""
    edges = np.unique(np.clip([0.0, length, *np.ravel(breaks)], 0, length))
    return [(low, high) for low, high in itertools.pairwise(edges) if not any(a <= low < b for a, b in breaks)]


def _worked(demand: Demand, starts: list[float], stints: list[tuple[float, float]]) -> tuple[Any, Any]:
    """The indices of the periods that are worked in full, and a mask of those that are worked only in part."""
    seconds = np.zeros(len(demand))
    for start, (low, high) in itertools.product(starts, stints):
        overlap = np.minimum(demand.clock + demand.lengths, start + high) - np.maximum(demand.clock, start + low)
        seconds += np.maximum(overlap, 0.0)
    whole = seconds > demand.lengths - _SAME
    return np.flatnonzero(whole), ~whole & (seconds > _SAME)


def _some(names: list[str]) -> str:
    return first_few(list(map(repr, dict.fromkeys(names))), 5)


def _why_idle(demand: Demand, longest: float, partial: list[str]) -> str:
    """Why no shift covers a period. `longest` is the longest stint, and the `partial` shifts work part of a period."""
    period = demand.lengths.max()
    if not partial:
        return "Check their times."
    if longest + _SAME >= period:
        return (
            f"They work only parts of the periods of {duration(period)}. Check their times, or give a shorter `period`."
        )
    text = (
        f"A period lasts {duration(period)}, and no shift works for more than {duration(longest)} at a stretch. Give a "
        "shorter `period`"
    )
    if period < DAY:
        return f"{text}."
    return f"{text}, such as 3600. A day's total is then spread evenly over all 24 hours, so counts by hour are better."


def read_shifts(source: Any, demand: Demand, unit: float, options: dict[str, Any]) -> Shifts:
    """Read the shifts, with the counts' `unit` and format `options`. By default, a shift costs its hours of work."""
    headings = [name for names in _COLUMNS.values() for name in names]
    try:
        table = open_table(source, headings, options.get("encoding"), None)
    except ValueError as error:
        raise ValueError(f"`shifts`: {error}") from None
    cells, warnings = _columns(table)
    clock, lines = _Clock(demand, unit, options.get("date_order")), cells["start"].index
    spans = cells["start"] + "-" + cells["end"]
    names = cells.get("name", spans).where(cells.get("name", spans) != "", spans)
    notation = Notation(
        table, options.get("decimal") or table.decimal, lambda doubt: warnings.append(f"`shifts`: {doubt}")
    )
    costs, most = (
        _numbers(cells[role], role, notation) if role in cells else np.full(len(lines), np.nan)
        for role in ("cost", "most")
    )
    entries: list[tuple[Any, ...]] = []
    longest = 0.0
    idle, partial, changes = [], [], clock_changes(demand, options.get("timezone"))
    for row, name in enumerate(names):
        place = f"on line {lines[row]}"
        start, length = clock.span(cells["start"].iloc[row], cells["end"].iloc[row], place)
        breaks = list(_breaks(clock, cells["breaks"].iloc[row], start, length, place)) if "breaks" in cells else []
        stints = _stints(length, breaks)
        longest = max([longest, *(high - low for low, high in stints)])
        if start.cycle == DAY and length > _LONG:
            warnings.append(f"The shift {name!r} {place} lasts {duration(length)}. Times are on a 24-hour clock.")
        before = len(entries)
        for starts in _occasions(demand, start, length):
            whole, in_part = _worked(demand, starts, stints)
            if in_part.any():
                partial.append(name)
            if len(whole):
                # A shift of several days is paid only for the periods that it covers, not for the closed hours.
                at_work = np.diff(changes.elapsed(starts[0] + np.array(stints)))
                seconds = at_work.sum() if length <= DAY else demand.lengths[whole].sum()
                cost = np.nan_to_num(costs[row], nan=seconds / 3600)
                entries.append((name, whole, starts[0], starts[0] + length, cost, most[row]))
        if len(entries) == before:
            idle.append(name)
    if not entries:
        raise ValueError(
            f"`shifts`: no shift covers a whole period of the counts. {_why_idle(demand, longest, partial)}"
        )
    if idle:
        warnings.append(f"These shifts cover no whole period, and are not used: {_some(idle)}.")
    if partial:
        warnings.append(
            f"These shifts start, end or take a break inside a period: {_some(partial)}. "
            "They count only where they work the whole period. A shorter `period` would use the rest."
        )
    titles, covered, *numbers = zip(*entries, strict=True)
    columns = np.repeat(np.arange(len(entries)), list(map(len, covered)))
    cover = sparse.csr_array((np.ones(len(columns)), (np.concatenate(covered), columns)), (len(demand), len(entries)))
    starts_at, ends_at, prices, limits = map(np.array, numbers)
    return Shifts(list(titles), starts_at, ends_at, prices, np.where(np.isnan(limits), np.inf, limits), cover, warnings)
