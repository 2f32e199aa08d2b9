"""Building the replay of a log, from the log and from what the user says about the service.

Both `plan` and `staff` show these messages, so they do not name the function that read the log. `_keywords` adds it.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from .._checks import Assumptions, raise_first
from .._output.formatting import counted, duration
from ..logs.log import Log
from .closed_hours import open_interarrivals
from .coarse_clock import coarse_tick, spread_out
from .engines import Replay, Setting
from .recorded import about_fixed_delay, fits_better, has_waits, replayed_mean
from .search import speed_for
from .staff_on_duty import USUAL_PERIOD, Duty, duty_from
from .staffed import StaffedReplay

# An overhead outside this range is more likely to come from a wrong number of servers, or a wrong unit, than breaks.
_USUAL_OVERHEADS = 0.95, 2.0
_LEAST_OVERHEAD = 0.5
# An estimate of the mean patience from fewer abandonments than this comes with a warning.
_FEW_ABANDONMENTS = 30
# In a period shorter than this many mean service times, a server who is busy throughout may start no service.
_SERVICES_IN_A_PERIOD = 4
# If the servers who were counted have a utilization below this, others may have been on duty and served nobody.
_QUIET = 0.4


class System(NamedTuple):
    """A replay and today's capacity. `doubts` are the warnings that a report shows before its answer."""

    engine: Replay
    now: Setting
    notes: list[str]
    warnings: list[str]
    doubts: list[str]


def check(log: Log, assumed: Assumptions) -> None:
    """Raise `ValueError` if the assumptions do not fit each other or the log."""
    faults: dict[str, object] = {
        "Give `overhead` or `calibrate`, not both.": assumed.calibrate and assumed.overhead,
        "Give `servers` or `served_by`, not both.": assumed.servers > 1 and log.served_by is not None,
        "`calibrate` needs recorded waits. Read their column with `wait`.": assumed.calibrate and not has_waits(log),
    }
    raise_first(faults)


def patience_of(
    log: Log, given: float | None, left_out: np.ndarray | None = None
) -> tuple[float | None, list[str], list[str]]:
    """The mean patience, with notes and warnings. Unless it is `given`, it is estimated from the rows not `left_out`.

    The estimate is the total wait over the number who abandoned. That is the maximum-likelihood estimate for
    exponential patience, when the patience of each customer who was served is censored at their wait.
    """
    kept = slice(None) if left_out is None else ~left_out
    if given or log.abandoned is None or not log.abandoned[kept].any():
        return given, [], []
    abandoned, remedy = log.abandoned[kept], "Give `patience`, or name a column of waits with `wait`."
    waits = np.full(len(abandoned), np.nan) if log.waits is None else log.waits[kept]
    if not (known := int(np.sum(abandoned & ~np.isnan(waits)))):
        raise ValueError(f"The log does not say how long customers waited before they abandoned. {remedy}")
    if np.isnan(waits[~abandoned]).all():
        raise ValueError(f"The log does not say how long the customers who were served waited. {remedy}")
    # A missing wait counts as the mean of its group, since waits missing from one group would bias the estimate.
    total_wait = sum(group.sum() * np.nanmean(waits[group]) for group in (abandoned, ~abandoned))
    patience = float(total_wait / abandoned.sum())
    notes = [f"A mean patience of {duration(patience)} was estimated from {counted(known, 'abandonment')}."]
    few = f"Only {counted(known, 'customer')} abandoned, so the mean patience is rough. `patience` sets it."
    return patience, notes, [few] if known < _FEW_ABANDONMENTS else []


def _abandoned_while_closed(log: Log, duty: Duty | None) -> np.ndarray:
    """Which customers arrived and abandoned while nobody was on duty. They say nothing of patience in a queue."""
    if duty is None or log.abandoned is None or log.waits is None or log.arrivals is None:
        return np.zeros(log.rows, bool)
    was_closed = duty.is_closed(log.arrivals) & duty.is_closed(log.arrivals + np.nan_to_num(log.waits))
    return log.abandoned & was_closed & ~np.isnan(log.waits)


def _about_duty(log: Log, duty: Duty) -> list[str]:
    """Warnings that the servers on duty may have been miscounted."""
    found, service = [], np.nanmean(log.services)
    if duty.period < _SERVICES_IN_A_PERIOD * service:
        found.append(
            f"Periods of {duration(duty.period)} are short for services of {duration(service)}: staff who are busy "
            "throughout one are not counted. Give a longer `period`."
        )
    if np.nansum(log.services) < _QUIET * duty.period * np.sum(duty.servers * duty.is_counted):
        found.append("The load is light, and staff who served nobody in a period are not counted. There may be more.")
    if log.waits is None:
        found.append("With no recorded waits, each server was counted in the period when its customer arrived.")
    return found


def system_of(log: Log, assumed: Assumptions, seeks_servers: bool = False) -> System:
    """The replay of `log`. `seeks_servers` says that the caller will go on to search for the number of servers."""
    assert log.arrivals is not None
    duty = None if log.served_by is None else duty_from(log, assumed.period or USUAL_PERIOD)
    unanswered, doubts = _abandoned_while_closed(log, duty), _about_duty(log, duty) if duty else []
    patience, notes, warnings = patience_of(log, assumed.patience, unanswered)
    now, overhead = Setting(servers=duty.peak if duty else assumed.servers), assumed.overhead or 1.0
    # One server is only the default from which a search for servers starts. It says nothing about the real service.
    servers = None if seeks_servers and now.servers == 1 else now.servers / overhead
    opened, closed, worked_through = open_interarrivals(log, servers)
    if worked_through:
        notes.append(
            f"Long spells with no arrivals, {duration(worked_through)} in all, were not left out as closed hours: "
            "the servers would still be working off the queue in them. If there are more servers, give `servers`."
        )
    written, known_patience = np.diff(log.arrivals), np.full(log.rows, np.nan)
    if duty and log.waits is not None and unanswered.any():
        known_patience[unanswered] = log.waits[unanswered]
        notes.append(
            f"{counted(int(unanswered.sum()), 'customer')} arrived and abandoned while nobody was on duty. They keep "
            "their recorded waits, whatever the plan."
        )
        # Between such a customer and the neighbouring arrivals, only the time with somebody on duty counts as open.
        on_duty = np.diff(duty.seconds_until(log.arrivals, 1))
        shortened = np.where(unanswered[1:] | unanswered[:-1], np.minimum(opened, on_duty), opened)
        if shortened.any():
            opened, closed = shortened, closed + float(opened.sum() - shortened.sum())
    if closed:
        warnings.append(
            f"Closed hours: {duration(closed)}, {closed / (closed + opened.sum()):.0%} of the time, are left out of "
            "the arrival rate and the utilization. To set the open hours, give `since` and `until`."
        )

    def replay(times: np.ndarray, order: np.ndarray | slice, overhead: float) -> Replay:
        open_times = opened if times is written else np.maximum(opened + times - written, 0.0)
        if duty is None and patience is None:
            return Replay(times, open_times, log.services[order], overhead)
        return StaffedReplay(times, open_times, log.services[order], overhead, duty, patience, known_patience[order])

    engine = functools.partial(replay, written, slice(None))
    if tick := coarse_tick(log):
        spread = functools.partial(replay, *spread_out(log, tick))
        # Recorded waits can show that the customers did arrive together.
        if not (has_waits(log) and fits_better(log, engine(overhead), spread(overhead), now)):
            engine = spread
            warnings.append(
                f"The log's clock ticks only every {duration(tick)}, which is coarse beside its service times. So each "
                "tick's arrivals were spread across it at random, with a fixed seed. If they truly came together, the "
                "waits are longer than these."
            )
    if not assumed.calibrate:
        return System(engine(overhead), now, notes, warnings, doubts)
    overhead = _calibrated_overhead(log, engine(1.0), now)
    notes.append(f"The overhead was calibrated to the recorded mean wait. To reuse it, give `overhead={overhead:.4g}`.")
    if not _USUAL_OVERHEADS[0] <= overhead <= _USUAL_OVERHEADS[1]:
        doubts.append(
            f"An overhead of {overhead:.3g} is {'more' if overhead > 1 else 'less'} than breaks and wrap-up usually "
            "explain, and may hide another fault. Check the number of servers, and the units.",
        )
    calibrated = engine(overhead)
    return System(calibrated, now, notes, warnings, doubts + about_fixed_delay(log, calibrated, now))


def _calibrated_overhead(log: Log, engine: Replay, now: Setting) -> float:
    """The overhead at which the replay gives the recorded mean wait. An overhead of h is a speed of 1 / h."""
    assert log.waits is not None
    if not (recorded := float(np.nanmean(log.waits))):
        raise ValueError("`calibrate` needs somebody to have waited, but every recorded wait is 0.")
    speed = speed_for(lambda x: replayed_mean(log, engine, now._replace(speed=x)), recorded, 1.0, engine.accuracy)
    if not 0 < speed < math.inf:
        raise ValueError(
            f"No overhead makes the replay's waits as {'short' if speed else 'long'} as the recorded mean, "
            f"{duration(recorded)}. Check the servers, the patience and the unit of the waits."
        )
    if speed * _LEAST_OVERHEAD > 1:
        raise ValueError(
            f"The recorded waits would need an overhead of {1 / speed:.3g}, but a service occupies its server for as "
            "long as it lasts. There were more servers: give `servers` or `served_by`, or check the units."
        )
    return 1 / speed
