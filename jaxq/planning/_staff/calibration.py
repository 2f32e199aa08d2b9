"""The customers' patience and the staff's overhead: as given, or estimated from a log of customers."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from .._checks import Assumptions
from .._replay import recorded
from .._replay.system import check, patience_of, system_of
from ..logs.log import Log
from .demand import DAY
from .findings import Goal


class Calibration(NamedTuple):
    patience: float | None
    overhead: float
    notes: list[str]
    warnings: list[str]
    doubts: list[str]  # warnings that are printed before the answer


def calibrate(log: Log | None, assumptions: Assumptions, has_servers: bool, day: int | None, goal: Goal) -> Calibration:
    """If there is a `day`, counted from the log's first, only the rows before it are used."""
    overhead = assumptions.overhead or 1.0
    if log is None:
        if has_servers and not assumptions.calibrate:
            raise ValueError(
                "`servers` says how many worked in a log of customers with recorded waits, and does not set or limit "
                "the schedule. To assess the staff that you have, put their number in a column beside each "
                "interval's count, and name it with `read_counts(given=...)`."
            )
        if assumptions.calibrate:
            raise ValueError(
                "`calibrate=True` needs a log of customers, with their service times and their waits. "
                "Name the column of waits with `read_counts(wait=...)`."
            )
        return Calibration(assumptions.patience, overhead, [], [], [])
    log = log if day is None else _before(log, day)
    if not has_servers and log.served_by is None:
        if assumptions.calibrate:
            raise ValueError("`calibrate=True` needs the log's staff. Give `read_counts(served_by=...)` or `servers`.")
        patience, notes, warnings = patience_of(log, assumptions.patience)
        return Calibration(patience, overhead, notes, warnings, [])
    check(log, assumptions)
    if log.rows < 2 or not np.any(log.arrivals) or not np.any(log.services > 0):
        raise ValueError("The log has too few customers to be replayed with its own staff.")
    engine, now, notes, warnings, doubts = system_of(log, assumptions)
    verdict = recorded.verdict(log, engine, now, goal["target_wait"], seeks_servers=False)
    if verdict.contradicts and assumptions.overhead is None:
        raise ValueError(f"{verdict.warning} To get a schedule anyway, give `overhead`, even if only as `overhead=1`.")
    if verdict.contradicts:
        doubts.insert(0, f"{verdict.warning} Until then, do not trust this schedule.")
    return Calibration(engine.patience, engine.overhead, notes, warnings, doubts)


def _before(log: Log, day: int) -> Log:
    assert log._clock is not None
    count = int(np.sum(log._clock < day * DAY))
    by_row = {name: value[:count] for name, value in vars(log).items() if isinstance(value, np.ndarray)}
    if "_closed" in by_row:  # It has one value for each interarrival time, not for each row.
        by_row["_closed"] = by_row["_closed"][: count - 1]
    return dataclasses.replace(log, **by_row)  # type: ignore[arg-type]


def check_goal(goal: Goal, patience: float | None) -> None:
    """Refuse a goal that makes no sense with this patience."""
    if patience and not goal["percentile"] and (goal["target_wait"] or 0) >= patience:
        raise ValueError(
            "A mean wait as long as the mean patience is met by letting everybody abandon. Give a shorter "
            "`target_wait`, or add `percentile`."
        )
    if patience and goal["percentile"] and goal["abandons"] == "answered":
        leave_in_time = -math.expm1(-(goal["target_wait"] or 0) / patience)
        if leave_in_time >= goal["percentile"] and not goal["max_abandon"]:
            raise ValueError(
                f"With `abandons='answered'`, the goal is met by answering nobody, since {leave_in_time:.0%} would "
                "abandon within the target. Give a shorter `target_wait`, or add `max_abandon`."
            )
    if goal["max_abandon"] and patience is None:
        raise ValueError("`max_abandon` needs `patience` or `read_counts(abandoned=...)`. Otherwise nobody abandons.")
