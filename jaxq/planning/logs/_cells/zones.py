"""Time zones and summer time (daylight saving): converting local times, and noticing when a zone is needed."""

import zoneinfo

import numpy as np
import pandas as pd

from .._unclear import Placeholder, unclear
from .numbers import example
from .times import DAY, Times

_HOUR = 3600.0
# In the hour that is repeated when the clocks go back, a step back of more than this many seconds starts the repeat.
_STEP_BACK = 300.0
# An empty hour is unlikely to be random if the hours on both sides have at least this many times each.
_BUSY_HOUR = 6


def in_zone(times: Times, zone: str | None, cells: pd.Series, name: str, columns: int) -> Times:
    """`times` in UTC, with the offsets of `zone`. Without a zone, they are only checked for a change of summer time.

    `cells` is their text, from one or more `columns` end to end. Within a row, each column's time follows the last.
    """
    if zone is None:
        return _without_zone(times, cells, name, columns)
    if times.origin is None or not times.has_year:
        raise ValueError(f"`timezone` needs dates with a year, and column {name!r} has none. See `arrival_date`.")
    local = zoneinfo.ZoneInfo(zone)
    stamps = pd.DatetimeIndex(times.origin.floor("s") + pd.to_timedelta(np.floor(times.seconds), "s"))
    if times.is_absolute:
        shown = stamps.tz_localize("UTC").tz_convert(local).tz_localize(None)
        return times._replace(offsets=np.nan_to_num((shown - stamps).total_seconds().to_numpy()))
    turns = [stamps.tz_localize(local, np.full(len(stamps), first), "NaT") for first in (True, False)]
    first, second = ((stamps - turn.tz_convert(None)).total_seconds().to_numpy() for turn in turns)
    if (missing := np.isnan(first) & ~np.isnan(times.seconds)).any():
        cell = example(cells[missing])
        raise ValueError(f"In column {name!r}, {cell} is in the hour that {zone} skipped. Check `timezone`.")
    doubts = list(times.doubts)
    if times.zones is not None:
        offsets = np.where(_is_second_by_name(times.zones, turns, cells, name), second, first)
    else:
        offsets, unsure = _offsets_by_order(*(each.reshape(columns, -1) for each in (times.seconds, first, second)))
        if unsure.any():
            doubts.append(
                f"In column {name!r}, {example(cells.iloc[: len(unsure)][unsure])} is in an hour that came twice, and "
                "the order of the rows does not show which. It was read as the first."
            )
    offsets = np.nan_to_num(offsets.ravel())
    return times._replace(seconds=times.seconds - offsets, offsets=offsets, is_absolute=True, doubts=tuple(doubts))


def _is_second_by_name(names: np.ndarray, turns: list[pd.DatetimeIndex], cells: pd.Series, name: str) -> np.ndarray:
    """Which times are in the second occurrence of a repeated hour, judging by abbreviations such as EDT and EST."""
    matches = []
    for turn in turns:
        offsets = (turn.tz_localize(None) - turn.tz_convert(None)).total_seconds()
        _, examples, which = np.unique(offsets.fillna(DAY), return_index=True, return_inverse=True)
        own = np.array(["" if pd.isna(turn[i]) else turn[i].tzname() for i in examples], object)
        matches.append(own[which] == names)
    if (foreign := ~matches[0] & ~matches[1] & (names != "") & turns[0].notna()).any():
        raise ValueError(f"In column {name!r}, {example(cells[foreign])} is not a time of {turns[0].tz}.")
    return matches[1] & ~matches[0]


def _offsets_by_order(clock: np.ndarray, first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The UTC offset of each time, by column and row, judging by the order of the rows.

    `first` and `second` are the offsets in the two occurrences of a repeated hour. Also returns a mask of the rows
    whose occurrence the order does not show.
    """
    first, second = np.maximum(first, second), np.minimum(first, second)
    offsets, unsure = first.copy(), np.zeros(clock.shape[1], bool)
    steps = np.diff(clock[0][~np.isnan(clock[0])])
    repeated = np.flatnonzero(first[0] > second[0])
    repeated = repeated[::-1] if np.sum(steps < 0) > np.sum(steps > 0) else repeated
    nights = np.round((clock[0, repeated] - clock[0, repeated[:1]]) / DAY)
    is_hourly = not np.any(steps % _HOUR)
    for night in np.unique(nights):
        rows = repeated[nights == night]
        falls = -np.diff(clock[0, rows])
        if is_hourly and len(rows) == 2:  # Hourly rows repeat their time, and do not step back.
            falls += _HOUR
        if (falls > _STEP_BACK).any():
            later = rows[np.argmax(falls) + 1 :]
            offsets[0, later] = second[0, later]
        unsure[rows] = np.sum(falls > max(_STEP_BACK, falls.max(initial=0) / 2)) != 1
    for column in range(1, len(clock)):
        is_early = clock[column] - first[column] < clock[column - 1] - offsets[column - 1]
        offsets[column] = np.where(is_early, second[column], first[column])
    return offsets, unsure


def _without_zone(times: Times, cells: pd.Series, name: str, columns: int) -> Times:
    if times.zones is not None and len(names := sorted(set(times.zones) - {""})) > 1:
        raise unclear(
            f"Column {name!r} mixes time zones ({', '.join(names)}), and {example(cells[times.zones != ''])} has no "
            "offset from UTC. Give `timezone`, such as America/New_York, or write every time with an offset.",
            timezone=Placeholder("NAME"),
        )
    if times.origin is None or times.is_absolute or times.zones is not None or not times.has_year:
        return times
    end = times.origin + pd.Timedelta(seconds=np.nanmax(times.seconds))
    for sunday in pd.date_range(times.origin.normalize(), end, freq="W-SUN"):
        if _is_a_day_of_change(sunday):
            hours = (times.seconds + (times.origin - sunday).total_seconds()).reshape(columns, -1) / _HOUR
            if sign := _sign_of_a_change(hours, sunday):
                warning = f"On {sunday.date()} {sign}, as at a change of summer time. If it was one, give `timezone`."
                return times._replace(doubts=(*times.doubts, warning))
    return times


def _is_a_day_of_change(sunday: pd.Timestamp) -> bool:
    """Whether the clocks change on this Sunday in North America, Europe, Australia or New Zealand."""
    is_first, is_last = sunday.day <= 7, sunday.day + 7 > sunday.days_in_month
    if sunday.month == 3:
        return is_last or 8 <= sunday.day <= 14
    return (is_first and sunday.month in (4, 10, 11)) or (is_last and sunday.month in (9, 10))


def _sign_of_a_change(hours: np.ndarray, sunday: pd.Timestamp) -> str | None:
    """A description of any skipped or repeated hour. `hours` count from the midnight that begins `sunday`."""
    night = hours[(hours >= 0) & (hours < 5)]
    counts = np.bincount(night.astype(int), minlength=5)
    may_skip = sunday.month in (3, 9) or (sunday.month in (4, 10) and sunday.day <= 7)
    for hour in (1, 2, 3):
        # A sparse log often has an empty hour. That is still evidence if the log is short, or if a row spans the hour.
        crosses = ((hours[0] < hour) & (hours[0] >= hour - 1) & (hours[-1] >= hour + 1)).any()
        least = 1 if crosses or np.nanmax(hours) - np.nanmin(hours) < 24 else _BUSY_HOUR
        if may_skip and min(counts[hour - 1], counts[hour + 1]) >= least and not counts[hour]:
            return f"the times skip the hour from {hour}:00"
        if sunday.month in (3, 9):
            continue
        inside = (hours >= hour) & (hours < hour + 1)
        steps = np.diff(hours[0][inside[0]])
        steps = -steps if np.sum(steps < 0) > np.sum(steps > 0) else steps
        ends_early = (np.diff(hours, axis=0) < 0) & inside[1:]
        is_doubled = counts[hour] > 30 and counts[hour] > 1.6 * max(counts[hour - 1], counts[hour + 1]) > 0
        if np.sum(steps * _HOUR < -_STEP_BACK) == 1 or ends_early.any() or is_doubled:
            return f"the hour from {hour}:00 seems to come twice"
    return None
