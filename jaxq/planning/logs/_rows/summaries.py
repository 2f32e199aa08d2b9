"""Skipping rows that are not customers: totals and summary statistics."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from .._cells.numbers import example
from .._formats.table import A_TOTAL
from .._names import plain
from .rows import Rows

_LABEL = re.compile(
    r"(?i)\b((sub|grand)?tota(l|ls|le|ux)|sum|summe|gesamt\w*|all|overall|average|avg|mean)\b|合計|итого"
)
_STATISTICS: dict[str, Callable[[np.ndarray], Any]] = {
    "max": np.max,
    "maximum": np.max,
    "min": np.min,
    "minimum": np.min,
    "median": np.median,
    "count": len,
}
# A total may be rounded by this share.
_ROUNDING = 2e-3
# A longer log is searched for totals only if one value is as large as a grand total would be.
_SPREADSHEET_ROWS = 10_000


def drop_statistics(rows: Rows, services: np.ndarray) -> None:
    """Skip final rows with the maximum, count or the like of the others. A lone one is kept: Max may be a customer."""
    if len(services) > _SPREADSHEET_ROWS:
        return
    labels = rows.table.load([0])[0].map(plain).to_numpy()
    named = np.flatnonzero(np.isin(labels, list(_STATISTICS)))
    if not len(named) or named[0] < len(labels) - 2 * len(_STATISTICS):
        return
    values = services[: named[0]][rows.keep[: named[0]] & np.isfinite(services[: named[0]])]
    found = [i for i in named if len(values) and np.isclose(services[i], _STATISTICS[labels[i]](values), _ROUNDING)]
    if len(found) + (A_TOTAL in rows.skipped) > 1:
        rows.skip(np.isin(np.arange(len(labels)), found), A_TOTAL)


def drop_totals(rows: Rows, services: np.ndarray) -> None:
    """Skip rows that hold the sum of other rows, and have either a label that says so or an unusual blank cell."""
    used = np.flatnonzero(rows.keep & np.isfinite(services))
    values = services[used]
    if len(used) < 3 or (len(used) > _SPREADSHEET_ROWS and 4 * values.max() < values.sum()):
        return
    labelled, blank = np.zeros((2, len(used)), bool)
    others = [i for i in rows.kinds if i != rows.roles.get("service")]
    for position, cells in rows.table.load(others).iloc[used].items() if others else ():
        labelled |= cells.isin([cell for cell in cells.unique() if _LABEL.search(cell)]).to_numpy()
        is_blank = (cells == "").to_numpy()
        if is_blank.sum() <= max(1, len(used) / 3) and position != rows.roles.get("interarrival"):
            blank |= is_blank
    totals, since = np.zeros(len(used), bool), 0
    for i in np.flatnonzero(labelled | blank)[:_SPREADSHEET_ROWS]:
        groups = [values[since:i], values[:i][~totals[:i]]] if i else [values[1:]]
        if any(_summarises(values[i], group, labelled[i], i in (0, len(used) - 1)) for group in groups):
            totals[i], since = True, i + 1
    rows.skip(np.isin(np.arange(len(services)), used[totals]), A_TOTAL)
    if len(used) > 3 and not totals[-1] and _summarises(values[-1], values[:-1][~totals[:-1]], False, True):
        cell = example(rows.column("service").iloc[used[-1:]])
        rows.warn(f"The last service time, {cell}, is the sum of the others. If it is a total, remove it.")


def _summarises(value: float, group: np.ndarray, is_labelled: bool, is_outermost: bool) -> bool:
    if len(group) < (2 if is_labelled or is_outermost else 3) or np.all(group == value) or not value > 0:
        return False
    is_mean = is_labelled and is_outermost and abs(value - group.mean()) <= _ROUNDING * value
    return bool(is_mean or abs(value - group.sum()) <= _ROUNDING * value)
