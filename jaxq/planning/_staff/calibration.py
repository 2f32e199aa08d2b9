"""What a log of customers says of their patience, and of the staff's overhead."""

import dataclasses
from typing import NamedTuple

import numpy as np

from .._replay import recorded
from .._replay.system import Assumptions, check, patience_of, system_of
from ..logs.counts import Counts
from ..logs.log import Log
from .demand import DAY
from .findings import Goal


class Learnt(NamedTuple):
    patience: float | None
    overhead: float
    doubts: list[str]
    notes: list[str]
    warnings: list[str]


def learn(source: Counts, told: Assumptions, has_servers: bool, day: int | None, goal: Goal) -> Learnt:
    """With `day`, which counts from the log's first, from the rows before it alone."""
    log = source._log if source._log is None or day is None else _before(source._log, day)
    knows_staff = has_servers or (log is not None and log.served_by is not None)
    if log is None and (told.calibrate or has_servers):
        raise ValueError("--calibrate and --servers need a log of customers, with service times and --wait.")
    if told.calibrate and not knows_staff:
        raise ValueError("--calibrate needs the staff that the log had. Give --served-by, or --servers.")
    if log is None:
        found = Learnt(told.patience, told.overhead or 1.0, [], [], [])
    elif not knows_staff:
        patience, notes, warnings = patience_of(log, told.patience)
        found = Learnt(patience, told.overhead or 1.0, [], notes, warnings)
    else:
        check(log, told)
        if log.rows < 2 or not np.any(log.arrivals) or not np.any(log.services > 0):
            raise ValueError("The log has too few customers to be replayed with its own staff.")
        engine, now, notes, warnings, doubts = system_of(log, told)
        verdict = recorded.verdict(log, engine, now, goal.target_wait, seeks_servers=False)
        if verdict.spoils and told.overhead is None:
            raise ValueError(f"{verdict.warning} To staff all the same, give --overhead, if only as 1.")
        if verdict.spoils:
            doubts.insert(0, f"{verdict.warning} Until then, do not trust these staff.")
        found = Learnt(engine.patience, engine.overhead, doubts, notes, warnings)
    _check_goal(goal, found.patience)
    return found


def _before(log: Log, day: int) -> Log:
    assert log._clock is not None
    count = int(np.sum(log._clock < day * DAY))
    by_row = {name: value[:count] for name, value in vars(log).items() if isinstance(value, np.ndarray)}
    if "_closed" in by_row:
        by_row["_closed"] = by_row["_closed"][: count - 1]
    return dataclasses.replace(log, **by_row)  # type: ignore[arg-type]


def _check_goal(goal: Goal, patience: float | None) -> None:
    if patience and not goal.percentile and (goal.target_wait or 0) >= patience:
        raise ValueError(
            "A mean wait as long as --patience is met by letting everybody give up. Give a shorter --target-wait, or "
            "add --percentile."
        )
    if goal.max_abandon and patience is None:
        raise ValueError("--max-abandon needs --patience or --abandoned: without them nobody gives up.")
