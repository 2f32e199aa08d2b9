"""From a log, and what is said of its desk, to the engine that stands for it."""

import math
from typing import NamedTuple

import numpy as np

from .closures import open_gaps
from .desk import Desk
from .duty import USUAL_PERIOD, duty_from
from .engines import Replay, Setting
from .logs.log import Log
from .recorded import replayed_mean
from .search import speed_for
from .wording import counted, duration

# An overhead outside this range is likelier to be a wrong count of servers, or a wrong unit, than breaks.
_USUAL_OVERHEADS = 0.95, 2.0
_FEW_WHO_LEFT = 30
# In a period shorter than this many services, somebody who is busy throughout may start none.
_SERVICES_IN_A_PERIOD = 2


class Told(NamedTuple):
    """What the user says of the desk."""

    servers: int
    period: float | None
    patience: float | None
    overhead: float | None
    calibrate: bool


class System(NamedTuple):
    engine: Replay
    now: Setting
    notes: list[str]
    warnings: list[str]


def check(log: Log, told: Told) -> None:
    has_waits = log.waits is not None and not np.isnan(log.waits).all()
    faults = {
        "Give --overhead or --calibrate, not both.": told.calibrate and told.overhead,
        "Give --servers or --served-by, not both.": told.servers > 1 and log.served_by is not None,
        "--calibrate needs the waits that were recorded. Name their column with --wait.": told.calibrate
        and not has_waits,
    }
    for message, applies in faults.items():
        if applies:
            raise ValueError(message)


def patience_of(log: Log, given: float | None) -> tuple[float | None, list[str], list[str]]:
    """The mean patience, with notes and warnings. Those who were served had at least the patience that they needed."""
    if given or log.abandoned is None or not log.abandoned.any():
        return given, [], []
    if log.waits is None or not (left := int(np.sum(log.abandoned & ~np.isnan(log.waits)))):
        raise ValueError("The log does not say when those who gave up did so. Give --wait, or --patience.")
    # One whose wait is missing counts as the mean of its kind, or a gap in one kind would tilt the estimate.
    kinds = [log.waits[which] for which in (log.abandoned, ~log.abandoned)]
    if np.isnan(kinds[1]).all():
        raise ValueError("The log does not say how long those who were served waited. Give --wait, or --patience.")
    patience = float(sum(len(waits) * np.nanmean(waits) for waits in kinds) / log.abandoned.sum())
    notes = [f"A mean patience of {duration(patience)} was estimated from the {left:,} who gave up."]
    few = f"Only {counted(left, 'customer')} gave up, so the mean patience is rough. --patience sets it."
    return patience, notes, [few] if left < _FEW_WHO_LEFT else []


def system_of(log: Log, told: Told) -> System:
    assert log.arrivals is not None
    patience, notes, warnings = patience_of(log, told.patience)
    duty = None if log.served_by is None else duty_from(log, told.period or USUAL_PERIOD)
    now = Setting(servers=duty.peak if duty else told.servers)
    gaps, (opened, closed) = np.diff(log.arrivals), open_gaps(log, now.servers / (told.overhead or 1.0))
    if closed:
        warnings.append(
            f"Closed hours: {duration(closed)} with no arrivals, {closed / (closed + opened.sum()):.0%} of the time, "
            "are left out of the arrival rate and the utilization. --from and --until set the open hours."
        )
    if duty and duty.period < _SERVICES_IN_A_PERIOD * np.nanmean(log.services):
        warnings.append(
            f"Periods of {duration(duty.period)} are short for services of {duration(np.nanmean(log.services))}: staff "
            "who are busy throughout one are not counted. Give a longer --period."
        )
    if duty and log.waits is None:
        warnings.append("With no recorded waits, each server was counted in the period when its customer arrived.")

    def engine(overhead: float) -> Replay:
        if duty is None and patience is None:
            return Replay(gaps, opened, log.services, overhead)
        return Desk(gaps, opened, log.services, overhead, duty, patience)

    if not told.calibrate:
        return System(engine(told.overhead or 1.0), now, notes, warnings)
    overhead = _calibrated(log, engine(1.0), now)
    notes.append(
        f"The overhead was calibrated to the recorded mean wait. To try it on another log, give --overhead "
        f"{overhead:.4g}."
    )
    if not _USUAL_OVERHEADS[0] <= overhead <= _USUAL_OVERHEADS[1]:
        warnings.insert(
            0,
            f"An overhead of {overhead:.3g} is {'more' if overhead > 1 else 'less'} than breaks and wrap-up usually "
            "explain, and may hide another fault. Check the number of servers, and the units.",
        )
    return System(engine(overhead), now, notes, warnings)


def _calibrated(log: Log, engine: Replay, now: Setting) -> float:
    assert log.waits is not None
    if not (recorded := float(np.nanmean(log.waits))):
        raise ValueError("--calibrate needs somebody to have waited, but every recorded wait is 0.")

    def wait(speed: float) -> float:
        return replayed_mean(log, engine, now._replace(speed=speed))

    speed = speed_for(wait, recorded, 1.0, engine.accuracy)
    if not 0 < speed < math.inf:
        raise ValueError(
            f"No overhead makes the replay's waits as {'short' if speed else 'long'} as the recorded mean, "
            f"{duration(recorded)}. Check the servers, the patience and the unit of the waits."
        )
    return 1 / speed
