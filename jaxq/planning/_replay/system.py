"""From a log, and what is said of its desk, to the engine that stands for it."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from .._checks import Assumptions
from .._output.formatting import counted, duration
from ..logs.log import Log
from .closed_hours import open_gaps
from .engines import Replay, Setting
from .recorded import about_fixed_delay, replayed_mean
from .search import speed_for
from .staff_on_duty import USUAL_PERIOD, Duty, duty_from
from .staffed import Desk

# An overhead outside this range is likelier to be a wrong count of servers, or a wrong unit, than breaks.
_USUAL_OVERHEADS = 0.95, 2.0
_LEAST_OVERHEAD = 0.5
_FEW_WHO_LEFT = 30
# In a period shorter than this many services, somebody who is busy throughout may start none.
_SERVICES_IN_A_PERIOD = 4
# Where the staff who were counted have less to do than this, others may have had nothing.
_QUIET = 0.4


class System(NamedTuple):
    engine: Replay
    now: Setting
    notes: list[str]
    warnings: list[str]
    doubts: list[str]


def check(log: Log, told: Assumptions) -> None:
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


def patience_of(
    log: Log, given: float | None, left_out: np.ndarray | None = None
) -> tuple[float | None, list[str], list[str]]:
    """The mean patience, with notes and warnings. Those who were served had at least the patience that they needed."""
    if left_out is not None and log.waits is not None and log.abandoned is not None:
        log = dataclasses.replace(log, waits=log.waits[~left_out], abandoned=log.abandoned[~left_out])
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


def _came_when_shut(log: Log, duty: Duty | None) -> np.ndarray:
    """Those who came and gave up while nobody was on duty. They say nothing of the patience of those who queue."""
    if duty is None or log.abandoned is None or log.waits is None or log.arrivals is None:
        return np.zeros(log.rows, bool)
    is_shut = duty.is_shut(log.arrivals) & duty.is_shut(log.arrivals + np.nan_to_num(log.waits))
    return log.abandoned & is_shut & ~np.isnan(log.waits)


def _about_duty(log: Log, duty: Duty) -> list[str]:
    found, service = [], np.nanmean(log.services)
    if duty.period < _SERVICES_IN_A_PERIOD * service:
        found.append(
            f"Periods of {duration(duty.period)} are short for services of {duration(service)}: staff who are busy "
            "throughout one are not counted. Give a longer --period."
        )
    if np.nansum(log.services) < _QUIET * duty.period * np.sum(duty.servers * duty.is_counted):
        found.append("The desk is quiet, and staff who served nobody in a period are not seen. There may be more.")
    if log.waits is None:
        found.append("With no recorded waits, each server was counted in the period when its customer arrived.")
    return found


def system_of(log: Log, told: Assumptions, seeks_servers: bool = False) -> System:
    assert log.arrivals is not None
    duty = None if log.served_by is None else duty_from(log, told.period or USUAL_PERIOD)
    unanswered, doubts = _came_when_shut(log, duty), _about_duty(log, duty) if duty else []
    patience, notes, warnings = patience_of(log, told.patience, unanswered)
    now, known_patience = Setting(servers=duty.peak if duty else told.servers), np.full(log.rows, np.nan)
    # One server is the default, from which a search for servers starts. It says nothing of the desk.
    servers = None if seeks_servers and now.servers == 1 else now.servers / (told.overhead or 1.0)
    gaps, (opened, closed) = np.diff(log.arrivals), open_gaps(log, servers)
    if duty and log.waits is not None and unanswered.any():
        known_patience[unanswered] = log.waits[unanswered]
        notes.append(
            f"{counted(int(unanswered.sum()), 'customer')} came and gave up while nobody was on duty. They keep their "
            "recorded waits, whatever the plan."
        )
        on_duty = np.diff(duty.seconds_until(log.arrivals, 1))
        shortened = np.where(unanswered[1:] | unanswered[:-1], np.minimum(opened, on_duty), opened)
        if shortened.any():
            opened, closed = shortened, closed + float(opened.sum() - shortened.sum())
    if closed:
        warnings.append(
            f"Closed hours: {duration(closed)}, {closed / (closed + opened.sum()):.0%} of the time, are left out of "
            "the arrival rate and the utilization. --from and --until set the open hours."
        )

    def engine(overhead: float) -> Replay:
        if duty is None and patience is None:
            return Replay(gaps, opened, log.services, overhead)
        return Desk(gaps, opened, log.services, overhead, duty, patience, known_patience)

    if not told.calibrate:
        return System(engine(told.overhead or 1.0), now, notes, warnings, doubts)
    calibrated = engine(overhead := _calibrated(log, engine(1.0), now))
    notes.append(
        f"The overhead was calibrated to the recorded mean wait. To try it on another log, give --overhead "
        f"{overhead:.4g}."
    )
    if not _USUAL_OVERHEADS[0] <= overhead <= _USUAL_OVERHEADS[1]:
        doubts.append(
            f"An overhead of {overhead:.3g} is {'more' if overhead > 1 else 'less'} than breaks and wrap-up usually "
            "explain, and may hide another fault. Check the number of servers, and the units.",
        )
    return System(calibrated, now, notes, warnings, doubts + about_fixed_delay(log, calibrated, now))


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
    if speed * _LEAST_OVERHEAD > 1:
        raise ValueError(
            f"The recorded waits would need an overhead of {1 / speed:.3g}, but a service cannot hold its server for "
            "less than it lasts. There were more servers: give --servers or --served-by. Or check the units."
        )
    return 1 / speed
