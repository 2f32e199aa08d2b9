"""What became of each customer: how long it waited, who served it, and whether it gave up."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._output.formatting import counted, first_few
from .._names import SECONDS, plain
from .rows import Condition, Rows

_NOBODY = {"", "noserver", "noagent", "nobody", "none", "null", "nan", "na", "unknown", "unassigned"}


class Outcomes(NamedTuple):
    """One entry for each row of the table. `served_by` numbers the servers, and is -1 where none is named."""

    waits: np.ndarray | None
    abandoned: np.ndarray | None
    served_by: np.ndarray | None


def outcomes(rows: Rows, services: np.ndarray, tests: list[Condition], with_waits: bool) -> Outcomes:
    """Leaves out those who never joined the queue."""
    waits = _recorded_waits(rows) if with_waits else None
    if not tests and "served_by" not in rows.roles:
        return Outcomes(waits, None, None)
    gave_up = np.any([rows.passes(test, rows.doubts) for test in tests] or [np.zeros(len(services), bool)], axis=0)
    unserved = gave_up | ~(services > 0)
    served_by = _servers(rows, unserved) if "served_by" in rows.roles else None
    if served_by is not None:
        unserved = gave_up | (unserved & (served_by < 0))
    if with_waits:
        waits = _with_times_of_leaving(rows, waits, gave_up)
    if waits is not None:
        if (gave_up & rows.keep).any() and (waits[gave_up & rows.keep] == 0).all():
            raise ValueError("Every row that --abandoned marks has a wait of 0. Give --wait, the time until they left.")
        if count := rows.set_aside(unserved & ((waits == 0) | (np.isnan(waits) & ~gave_up))):
            rows.notes.append(f"Left out {counted(count, 'row')} with no wait and no service: they never joined.")
    if served_by is not None and tests:
        rows.skip(unserved & ~gave_up, "nobody served it, and --abandoned does not mark it")
    elif served_by is not None and waits is not None and (gave_up := unserved & rows.keep).any():
        rows.doubt(
            f"Nobody served {counted(int(gave_up.sum()), 'row')} with a wait, so they were taken to have given up. "
            "--abandoned says which did."
        )
    if served_by is not None:
        served_by = np.where(gave_up, -1, served_by)
    return Outcomes(waits, gave_up if tests or gave_up.any() else None, served_by)


def _recorded_waits(rows: Rows) -> np.ndarray | None:
    roles, waits = rows.roles, None
    try:
        if "wait" in roles:
            unit = rows.table.unit(roles["service"]) if "service" in roles else None
            scale = rows.options.service_scale or (SECONDS[unit] if unit else None)
            waits = rows.durations("wait", scale, "--service-unit")[0]
        elif "arrival" in roles and roles.get("service_start", roles["arrival"]) != roles["arrival"]:
            waits = rows.between("arrival", "service_start")
    except ValueError as error:
        if "wait" in roles and "wait" not in rows.picker.picked:
            raise
        rows.notes.append(f"The recorded waits are not shown. {error}")
    return None if waits is None else np.where(waits >= 0, waits, np.nan)


def _with_times_of_leaving(rows: Rows, waits: np.ndarray | None, gave_up: np.ndarray) -> np.ndarray | None:
    """One who was never answered has no start, but may have an end."""
    if waits is None or not {"arrival", "service_end"} <= rows.roles.keys() or not np.isnan(waits[gave_up]).any():
        return waits
    stays = rows.between("arrival", "service_end")
    return np.where(gave_up & np.isnan(waits) & (stays >= 0), stays, waits)


def _servers(rows: Rows, unserved: np.ndarray) -> np.ndarray:
    cells = rows.column("served_by")
    codes, written = pd.factorize(cells.to_numpy())
    same, names = pd.factorize(np.array([" ".join(name.casefold().split()) for name in written], object))
    codes = same[codes]
    idle, total = (np.bincount(codes[rows.keep & which], minlength=len(names)) for which in (unserved, rows.keep))
    # A placeholder says so, or stands on most of the rows that nobody served and on few others.
    is_placeholder = np.array([plain(name) in _NOBODY for name in names]) | (2 * idle > np.maximum(total, idle.sum()))
    if is_placeholder[total > 0].all():
        raise ValueError(f"--served-by: column {rows.name('served_by')!r} names no server.")
    shown = [repr(name) for name, code in zip(written, same, strict=True) if name and is_placeholder[code]]
    if shown:
        rows.notes.append(f"In column {rows.name('served_by')!r}, {first_few(shown, 4)} stands for nobody.")
    nameless = int(np.sum(rows.keep & ~unserved & is_placeholder[codes]))
    if nameless > 0.05 * np.sum(rows.keep & ~unserved):
        rows.doubt(f"No server is named on {counted(nameless, 'row')} with a service, so staff may be undercounted.")
    if np.sum(total > 0) > max(20, rows.keep.sum() / 2):
        rows.doubt(f"Most names in {rows.name('served_by')!r} appear once. They may be customers, not servers.")
    return np.where(is_placeholder[codes], -1, codes)
