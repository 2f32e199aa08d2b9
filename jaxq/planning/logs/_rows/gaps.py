"""Blank counts and missing rows: telling closed hours from unknown counts, and filling in the unknown ones."""

import datetime
from typing import Any

import numpy as np
import pandas as pd

from ..._output.formatting import counted, first_few
from .._cells.times import DAY
from .spacing import JITTER, NIGHT

_WEEK = 7 * DAY
# More missing rows than this in one gap are a closure, however short they are. It is four hours of 5-minute intervals.
_MOST_MISSING = 48
# A time of day is closed if it has no count on more than this share of the days: two of three, or five of seven.
_MOST_DAYS = 0.6
# One weekday has few samples, so its own closed hours must recur on more than this share of them.
_MOST_WEEKS = 0.7
_BY_ROW = ("starts", "clock", "counts", "services", "given")


def with_gaps_filled(found: dict[str, Any], is_closed: np.ndarray, may_lack_rows: bool) -> dict[str, Any]:
    """The fields of `Counts`, in which each count that is NaN or has no row is either filled in or left out as closed.

    `is_closed` marks the rows that the file calls closed. Without `may_lack_rows`, every gap is a closure.
    """
    interval = found["interval"] or DAY
    rows = pd.DataFrame({name: found[name] for name in _BY_ROW if found[name] is not None})
    rows = rows.assign(is_closed=is_closed, is_added=False)
    warnings = _about_long_gaps(rows, found) if may_lack_rows and interval < DAY else []
    rows = _with_missing_rows(rows, interval) if may_lack_rows else rows
    if not rows["counts"].isna().any():
        return found | {"warnings": found["warnings"] + warnings}

    is_blank = rows["counts"].isna() & ~rows["is_closed"]
    is_unknown = is_blank & ~_recurs(rows, interval)
    counts = rows["counts"].fillna(_estimates(rows, is_unknown, interval))
    is_filled, notes = is_unknown & counts.notna(), []
    if is_filled.any():
        staff = ", as were any missing staff" if "given" in rows and rows["given"][is_filled].isna().any() else ""
        warnings.append(
            f"The count is blank or missing in {_named(rows[is_filled], found)}. It is unknown, and was filled in from "
            f"its neighbours{staff}. Write 0 where nobody came, or 'closed' where the service was closed."
        )
    if (left_out := is_unknown & ~is_filled & ~rows["is_added"]).any():
        warnings.append(
            f"The count is blank for too long to fill in, so {_named(rows[left_out], found)} were taken as closed."
        )
    if (usual := is_blank & ~is_unknown & ~rows["is_added"]).any():
        notes.append(f"Blank counts that recur at the same time were taken as closed: {_named(rows[usual], found)}.")

    blank_days = rows["clock"][left_out & _is_on_a_blank_day(rows, interval)].round(1) // DAY
    rows = rows.assign(counts=counts, _is_filled=is_filled)[counts.notna()]
    if "given" in rows:
        rows["given"] = rows["given"].ffill().bfill()
    days = int(np.round(rows["clock"].min(), 1) // DAY) if found["date"] else 0
    rows = rows.assign(starts=rows["starts"] - rows["starts"].iloc[0], clock=rows["clock"] - days * DAY)
    return found | {
        **{name: rows[name].to_numpy(copy=True) for name in (*_BY_ROW, "_is_filled") if name in rows},
        "date": found["date"] and found["date"] + datetime.timedelta(days=days),
        "_blank_days": tuple(int(day) - days for day in blank_days.unique()),
        "notes": found["notes"] + notes,
        "warnings": found["warnings"] + warnings,
    }


def _with_missing_rows(rows: pd.DataFrame, interval: float) -> pd.DataFrame:
    """Add a row with no count for each interval of a short gap. A longer gap is a closure, and stays empty."""
    multiples = np.diff(rows["starts"]) / interval
    missing = np.round(multiples).astype(int) - 1
    is_short = (missing == 1) | ((missing * interval < NIGHT) & (missing <= _MOST_MISSING))
    sizes = 1 + np.append(np.where(is_short & (np.abs(multiples - missing - 1) <= JITTER), missing, 0), 0)
    after = np.arange(sizes.sum()) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    rows = rows.iloc[np.repeat(np.arange(len(rows)), sizes)].reset_index(drop=True)
    rows.loc[after > 0, rows.columns.intersection(["counts", "services", "given"])] = np.nan
    # Rows that are missing next to one that says "closed" are closed too.
    is_closed = rows["is_closed"] | ((after > 0) & np.repeat(np.roll(rows["is_closed"][after == 0], -1), sizes))
    later = after * interval
    return rows.assign(
        starts=rows["starts"] + later, clock=rows["clock"] + later, is_added=after > 0, is_closed=is_closed
    )


def _cycles(rows: pd.DataFrame, interval: float) -> list[pd.Series]:
    """Each row's place in the week and, for intervals of less than a day, in the day."""
    clock = rows["clock"].round(1 if interval >= 1 else 6)
    return [clock % _WEEK, clock % DAY] if interval < DAY else [clock % _WEEK]


def _is_on_a_blank_day(rows: pd.DataFrame, interval: float) -> pd.Series:
    return rows["counts"].isna().groupby(rows["clock"].round(1) // DAY).transform("all") & (interval < DAY)


def _recurs(rows: pd.DataFrame, interval: float) -> pd.Series:
    """Whether each row's time usually has no count, on that weekday or on any day that has counts."""
    is_blank = rows["counts"].isna().astype(float)
    evidence = [(is_blank, _MOST_WEEKS), (is_blank.mask(_is_on_a_blank_day(rows, interval)), _MOST_DAYS)]
    recurs = pd.Series(False, rows.index)
    for place, (blanks, share) in zip(_cycles(rows, interval), evidence, strict=False):
        same = blanks.groupby(place)
        recurs |= (same.transform("sum") > 1) & (same.transform("mean") > share)
    return recurs


def _estimates(rows: pd.DataFrame, is_unknown: pd.Series, interval: float) -> pd.Series:
    """A count for each unknown row, or NaN where nothing supports one.

    A short run lies on the line between the counts on either side. A long one, or one at an opening or a closing, takes
    the median at that time on other days.
    """
    counts, starts, known = rows["counts"], rows["starts"], rows["counts"].notna()
    spell = ((starts.diff() > 1.5 * interval) | ~(known | is_unknown)).cumsum()  # of open hours
    before, after = counts.groupby(spell).ffill(), counts.groupby(spell).bfill()
    line = pd.Series(np.interp(starts, starts[known], counts[known]), rows.index).where(before.notna() & after.notna())
    usual = pd.Series(np.nan, rows.index)
    for place in _cycles(rows, interval):
        usual = usual.fillna(counts.groupby(place).transform("median"))

    size = is_unknown.groupby([spell, known.cumsum()]).transform("sum")
    is_inside = starts.between(starts[known].min(), starts[known].max())
    nearby = line.fillna(before).fillna(after)
    long = usual.where(is_inside & ~_is_on_a_blank_day(rows, interval))
    long = long.fillna(nearby.where((size == 1) & ~rows["is_added"]))
    return line.fillna(usual).fillna(nearby).where(size * interval < NIGHT, long).where(is_unknown)


def _about_long_gaps(rows: pd.DataFrame, found: dict[str, Any]) -> list[str]:
    """Warn of a gap that is too long to fill, if all of it is at times that are open on most days."""
    interval, clock = found["interval"], rows["clock"].round(1)
    days_open = (clock % DAY).value_counts()
    usual = days_open.index[days_open > max(1, _MOST_DAYS * (clock // DAY).nunique())]
    lengths = rows["starts"].diff().shift(-1) - interval
    long = rows.assign(clock=clock + interval)[(lengths >= max(NIGHT, 2 * interval) - 1) & (lengths < DAY - 1)]
    is_odd = [
        np.isin(np.round(start + interval * np.arange(round(lengths[row] / interval)), 1) % DAY, usual).all()
        for row, start in long["clock"].items()
    ]
    if not any(is_odd):
        return []
    return [
        f"Hours that are usually open have no rows, from {_times(long[is_odd], found)}. They were taken as closed. If "
        "they were open, add their rows with blank counts."
    ]


def _named(rows: pd.DataFrame, found: dict[str, Any]) -> str:
    return f"{counted(len(rows), 'interval')} ({_times(rows, found)})"


def _times(rows: pd.DataFrame, found: dict[str, Any]) -> str:
    """The first few of these rows' times, for a message."""
    form = "%H:%M:%S" if (found["interval"] or 0) % 60 else "%H:%M"
    if found["date"]:
        form = f"%Y-%m-%d {form}" if found["_has_year"] else f"%d %b {form}"

    def written(clock: float) -> str:
        if not found["has_clock"]:
            return f"{clock / found['_unit']:.10g}"
        return f"{pd.Timestamp(found['date'] or 0) + pd.Timedelta(seconds=round(clock)):{form}}"

    return first_few(list(map(written, rows["clock"].head(5))), 4)
