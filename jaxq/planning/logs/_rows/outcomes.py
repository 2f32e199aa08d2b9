"""Each customer's outcome: its recorded wait, its server, and whether it abandoned."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._output.formatting import counted, first_few
from .._names import plain
from .rows import Rows

_NOBODY = {"", "noserver", "noagent", "nobody", "none", "null", "nan", "na", "unknown", "unassigned"}

# This reason is a key of `Log.skipped` and of the JSON, so it keeps the flag that it was released with.
NOT_SERVED = "nobody served it, and --abandoned does not mark it"


class Outcomes(NamedTuple):
    """One entry for each row of the table. `served_by` numbers the servers, and is -1 where none is named."""

    waits: np.ndarray | None
    abandoned: np.ndarray | None
    served_by: np.ndarray | None


def outcomes(rows: Rows, services: np.ndarray) -> Outcomes:
    """The outcome of every row. Customers who never joined the queue are also removed from `rows`."""
    waits, tests = recorded_waits(rows), rows.abandoned
    if not tests and "served_by" not in rows.roles:
        return Outcomes(waits, None, None)
    abandoned = np.zeros(len(services), bool)
    for test in tests:
        abandoned |= rows.passes(test, rows.warnings)
    unserved = abandoned | ~(services > 0)
    served_by = _servers(rows, unserved) if "served_by" in rows.roles else None
    if served_by is not None:
        unserved = abandoned | (unserved & (served_by < 0))
    if waits is not None:
        waits = _with_times_to_abandon(rows, waits, abandoned)
        if (abandoned & rows.keep).any() and (waits[abandoned & rows.keep] == 0).all():
            raise ValueError("Every row that `abandoned` marks has a wait of 0. Give `wait`, the time until they left.")
        if count := rows.set_aside(unserved & ((waits == 0) | (np.isnan(waits) & ~abandoned))):
            rows.notes.append(f"Left out {counted(count, 'row')} with no wait and no service: they never joined.")
    if served_by is not None and tests:
        rows.skip(unserved & ~abandoned, NOT_SERVED)
    elif served_by is not None and waits is not None and (abandoned := unserved & rows.keep).any():
        rows.warn(
            f"Nobody served {counted(int(abandoned.sum()), 'row')} with a wait, so they were taken to have abandoned. "
            "Give `abandoned` to say which did."
        )
    if served_by is not None:
        served_by = np.where(abandoned, -1, served_by)
    return Outcomes(waits, abandoned if tests or abandoned.any() else None, served_by)


def recorded_waits(rows: Rows) -> np.ndarray | None:
    """Each row's wait, from its own column or from the start of service, with NaN if it is missing or negative."""
    if "wait" in rows.options.ignored:
        return None
    roles, waits = rows.roles, None
    try:
        if "wait" in roles:
            waits = rows.durations("wait", rows.service_scale())[0]
        elif "arrival" in roles and roles.get("service_start", roles["arrival"]) != roles["arrival"]:
            waits = None if rows.is_stamped_at_end else _until_the_start(rows)
    except ValueError as error:
        if "wait" in roles and "wait" not in rows.picker.picked:
            raise
        rows.notes.append(f"The recorded waits are not shown. {error}")
    return None if waits is None else np.where(waits >= 0, waits, np.nan)


def _until_the_start(rows: Rows) -> np.ndarray | None:
    waits = rows.between("arrival", "service_start")
    if np.sum(waits[rows.keep] < 0) > np.sum(waits[rows.keep] >= 0):
        arrival, start = rows.name("arrival"), rows.name("service_start")
        rows.warn(
            f"Most times in {start!r} are before those in {arrival!r}, so they give no waits. If {arrival!r} is not "
            "when each customer arrived, name the column that is with `arrival`."
        )
        return None
    return waits if np.isfinite(waits[rows.keep]).any() else None


def _with_times_to_abandon(rows: Rows, waits: np.ndarray, abandoned: np.ndarray) -> np.ndarray:
    """Fill in the waits of customers who abandoned. They have no service start, but may have an end time."""
    has_stays = {"arrival", "service_end"} <= rows.roles.keys() and not rows.is_stamped_at_end
    if not has_stays or not np.isnan(waits[abandoned]).any():
        return waits
    stays = rows.between("arrival", "service_end")
    return np.where(abandoned & np.isnan(waits) & (stays >= 0), stays, waits)


def _servers(rows: Rows, unserved: np.ndarray) -> np.ndarray:
    """A number for each row's server, or -1 for a placeholder. Names are compared without case or extra spaces."""
    codes, written = pd.factorize(rows.column("served_by").to_numpy())
    same, names = pd.factorize(np.array([" ".join(name.casefold().split()) for name in written], object))
    codes = same[codes]
    idle, total = (np.bincount(codes[rows.keep & which], minlength=len(names)) for which in (unserved, rows.keep))
    # A placeholder has a name such as "none", or is on most of the rows that nobody served and on few others.
    is_placeholder = np.array([plain(name) in _NOBODY for name in names]) | (2 * idle > np.maximum(total, idle.sum()))
    if is_placeholder[total > 0].all():
        raise ValueError(f"`served_by`: column {rows.name('served_by')!r} names no server.")
    shown = [repr(name) for name, code in zip(written, same, strict=True) if name and is_placeholder[code]]
    if shown:
        rows.notes.append(f"In column {rows.name('served_by')!r}, {first_few(shown, 4)} stands for nobody.")
    nameless = int(np.sum(rows.keep & ~unserved & is_placeholder[codes]))
    if nameless > 0.05 * np.sum(rows.keep & ~unserved):
        rows.warn(f"No server is named on {counted(nameless, 'row')} with a service, so staff may be undercounted.")
    if np.sum(total > 0) > max(20, rows.keep.sum() / 2):
        rows.warn(f"Most names in {rows.name('served_by')!r} appear once. They may be customers, not servers.")
    return np.where(is_placeholder[codes], -1, codes)
