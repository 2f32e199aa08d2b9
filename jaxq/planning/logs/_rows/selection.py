"""Choosing rows: by the values in a column, and by time."""

import re

import numpy as np
import pandas as pd

from .._cells.kinds import kind
from .._cells.times import DAY, Times, from_text

# If the other days average this many arrivals, a day with none was closed: an open one has none with probability 5%.
BUSY_DAY = 3


def in_window(
    times: Times, since: str | float | None, until: str | float | None, date_order: str | None
) -> tuple[np.ndarray, np.ndarray]:
    """A mask of the arrivals from `since` up to `until`; and for each, the total time so far outside a daily window."""
    local = times.clock()
    start, end = _edge(since, "`since`", date_order), _edge(until, "`until`", date_order)
    kinds = {edge.kind for edge in (start, end) if edge}
    if "clock" in kinds:
        if len(kinds) > 1:
            raise ValueError(
                f"`since` and `until` must both be times of day, or neither, but got {since!r} and {until!r}."
            )
        if not times.has_clock:
            keyword = "`since`" if start else "`until`"
            raise ValueError(f"{keyword} is a time of day, but the log has none. Give seconds from the first arrival.")
        opens, closes = start.seconds[0] if start else 0.0, end.seconds[0] if end else DAY
        length = (closes - opens) % DAY or DAY
        inside = (local - opens) % DAY < length
        return inside, closed_so_far(np.floor((local - opens) / DAY), inside, length) - times.offsets

    def position(edge: Times, keyword: str) -> np.ndarray:
        """Each arrival's seconds after `edge`."""
        if edge.origin is None:
            return times.seconds - np.nanmin(times.seconds) - edge.seconds[0]
        if times.origin is None:
            raise ValueError(f"{keyword} has a date, so it needs a log with dates.")
        if not times.has_year:  # The month and the day are taken in the year that is nearest to the middle of the log.
            middle = times.origin + pd.Timedelta(seconds=np.nanmedian(times.seconds))
            years = round((middle - edge.origin) / pd.Timedelta(days=365.25))
            edge = edge._replace(origin=edge.origin + pd.DateOffset(years=years))
        own = times.seconds if edge.is_absolute else times.seconds + times.offsets
        return own + (times.origin - edge.origin).total_seconds() - edge.seconds[0]

    inside = (position(start, "`since`") >= 0 if start else True) & (position(end, "`until`") < 0 if end else True)
    return np.broadcast_to(inside, local.shape), np.zeros(len(local))


def extent(times: Times, rows: np.ndarray) -> str:
    """A sentence that says when the first and the last of these rows are."""
    clock, date = times.from_first_midnight(rows)
    if not times.has_clock:
        return f"The last is {np.ptp(clock):,.10g} seconds after the first."
    form = "%H:%M:%S"
    if date:
        form = f"%Y-%m-%d {form}" if times.has_year else f"%d %b {form}"
    first, last = (pd.Timestamp(date or 0) + pd.Timedelta(seconds=end) for end in (clock.min(), clock.max()))
    return f"They run from {first:{form}} to {last:{form}}."


def closed_so_far(days: np.ndarray, inside: np.ndarray, length: float) -> np.ndarray:
    """The total closed time before each arrival, in seconds, for a daily window of `length` seconds.

    `days` numbers each arrival's day, and `inside` marks those in the window. A day with no arrivals counts as closed
    throughout, if the other days are busy enough to show that.
    """
    open_days = np.unique(days[inside])
    if inside.sum() < BUSY_DAY * len(open_days):
        return days * (DAY - length)
    return days * DAY - np.searchsorted(open_days, days) * length


def _edge(value: str | float | None, keyword: str, date_order: str | None) -> Times | None:
    if value is None:
        return None
    text = str(value).strip()
    if re.fullmatch(r"\d+(\.\d*)?", text):
        return Times(np.array([float(text)]), "number")
    is_clear = date_order or re.match(r"\d{4}-|\d+:", text)
    text += " 00:00" if kind(pd.Series([text], dtype=object)) == "date" else ""
    edge = from_text(pd.Series([text], dtype=object), keyword, date_order) if is_clear else None
    if edge is None or np.isnan(edge.seconds[0]):
        raise ValueError(
            f"{keyword} must be a time of day (09:30), an ISO date and time, or seconds from the first arrival, but "
            f"got {value!r}."
        )
    return edge
