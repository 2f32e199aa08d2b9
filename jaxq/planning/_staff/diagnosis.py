"""The notes and warnings that a planner needs about a schedule."""

import numpy as np

from .._output.formatting import counted, duration
from ..logs.counts import Counts
from .assessment import Assessment
from .backlog import BACKLOG_TARGET, BacklogEngine
from .demand import DAY
from .engine import Engine
from .findings import Findings, HistorySummary
from .forecasting import MIN_SCENARIOS

# Service times with an SCV outside this range are far enough from exponential to change a wait by a quarter.
_USUAL_SCVS = 0.5, 1.5
# Overtime is reported if it exceeds this share of the server-hours.
_MUCH_OVERTIME = 0.05
# Staff are unlikely to stay this many seconds after closing time.
_LONG_STAY = 3600
# If the logarithm of the service time changes by more than this, the calls in progress are far from exponential.
_SHARP_CHANGE = 0.2
# The errors are measured on forecasts for the next day. They say little about one more than this many days ahead.
_FAR_AHEAD = 14


def about(found: Findings, source: Counts, uses_services: bool, record_days: int) -> tuple[list[str], list[str]]:
    """The notes and the warnings. `uses_services` is false if `service_time` replaced the source's service times."""
    notes, warnings = list(source.notes), list[str]()
    demand, total = found._demand, found.total
    if source.services is not None and not uses_services:
        notes.append("`service_time` was used in place of the file's service times.")
    elif source.services is not None:
        _about_services(source, source.services, notes, warnings)
    steps = np.abs(np.diff(np.log(demand.services)))
    if (sharp := np.flatnonzero((steps > _SHARP_CHANGE) & ~demand.opens[1:])).size:
        warnings.append(
            f"The service time changes sharply at {demand.labels(sharp + 1)}. The model gives calls in progress and "
            "new calls one service rate, so the figures just after the change are approximate."
        )
    if (reopens := np.flatnonzero(demand.opens)[1:]).size:
        gaps = counted(len(reopens), "gap")
        rule = "through which the queue waits" if found.system["carry_over"] else "after which the queue starts empty"
        notes.append(f"The times have {gaps}. Each is taken as closed hours, {rule}.")
    if found.goal["abandons"] != "missed" and not found.system["patience"]:
        warnings.append("`abandons` makes no difference, since nobody abandons. Give `patience`.")
    if found.method != "given" and (empty := int(np.sum(demand.arrivals == 0))):
        notes.append(
            f"Nobody arrives in {counted(empty, 'period')}. Such a period is staffed so that a single arrival would "
            "meet the goal. To close it instead, write 'closed' as its count."
        )
    if missed := [i for i, period in enumerate(found.periods) if not period["meets_goal"]]:
        warnings.append(f"The goal is missed in {counted(len(missed), 'period')}: {demand.labels(missed, 6)}.")
    is_much = total["worked_hours"] > (1 + _MUCH_OVERTIME) * total["server_hours"]
    if is_much and found._leaves_backlog:
        warnings.append(
            f"Beyond the server-hours, finishing customers after going off duty takes {total['finishing_hours']:,.1f} "
            f"hours, and {total['clearing_hours']:,.1f} hours of work are left in the backlog at the end, for later "
            "staff. Schedules are compared with both included."
        )
    elif is_much:
        warnings.append(
            f"Beyond the server-hours, finishing customers after going off duty takes {total['finishing_hours']:,.1f} "
            f"hours, and the queue that is left takes {total['clearing_hours']:,.1f}. The hours worked include both."
        )
    if found.history is not None:
        warnings += _about_history(found.history, record_days)
    elif source.by_customer:
        warnings.append(
            "The log's own counts were used as the forecast, random variation included. To staff a future day, give "
            "`history=True`."
        )
    elif found.method == "forecast":
        notes.append(
            "The forecast is assumed to be right. Real days miss it and do worse: `history=True` allows for that."
        )
    return notes, warnings


def about_backlog(found: Findings, engine: Engine, ours: Assessment) -> tuple[list[str], list[str]]:
    """The notes and the warnings about the work that is left at a closure, or after the last period."""
    notes, warnings = list[str](), list[str]()
    demand, total, carry_over = engine.demand, found.total, found.system["carry_over"]
    if isinstance(engine, BacklogEngine) and engine.repeats_from is not None:
        closure = engine.repetition.closures[0]
        pause = f"after {duration(closure)} closed" if closure > 1 else "at once"
        notes.append(
            "For work that is left after the last period, the staff are taken to repeat from "
            f"{demand.label(engine.repeats_from)}, {pause}."
        )
        if engine.repetition.assumes_weekend:
            warnings.append(
                "The staff are taken to repeat through the weekend, which the counts do not show. If it is closed, the "
                "last waits will be longer than shown. To allow for it, give a whole week of counts."
            )
        if (left := ours.clearing[-1] / demand.services[-1]) >= 1:
            warnings.append(
                f"The queue is assumed to be empty at {demand.label(0)}, but about {left:,.0f} are left waiting at the "
                "end. If there is such a backlog at the start too, waits will be longer than shown. To allow for it, "
                "add it to the first count."
            )
    else:
        open_for = (demand.clock + demand.lengths)[demand.spans[:, 1]] - demand.clock[demand.spans[:, 0]]
        if (all_day := np.flatnonzero(demand.opens & (open_for > DAY - 1) & (demand.lengths < DAY))).size:
            warnings.append(
                f"The queue is assumed to be empty at {demand.label(all_day[0])}. If the service is already open then, "
                "that period needs more staff than shown. To find how many, start the forecast an hour or two earlier."
            )
    if isinstance(engine, BacklogEngine) and engine.must_keep_up and found.method != "given":
        notes.append(
            "The staff are on duty for at least as many hours as the work takes, so that they keep up with it."
        )
    if np.isinf(total["mean_wait"]):
        hint = "" if carry_over else " If they wait for the next opening, give `carry_over=True`."
        warnings.append(f"No staff are left at closing time, so anybody still waiting would wait for ever.{hint}")
    elif not carry_over and not demand.is_round_the_clock:
        stay = np.max(ours.clearing / np.maximum(ours.servers, 1))
        is_backlog = (found.goal["target_wait"] or 0) >= BACKLOG_TARGET
        if is_backlog or stay > _LONG_STAY or total["clearing_hours"] > _MUCH_OVERTIME * total["server_hours"]:
            warnings.append(
                f"Staff are assumed to stay after closing until the queue is empty, which takes up to {duration(stay)} "
                "on average. If the work waits for the next opening instead, as email does, give `carry_over=True`."
            )
    return notes, warnings


def _about_services(source: Counts, services: np.ndarray, notes: list[str], warnings: list[str]) -> None:
    unknown, known = ~(services > 0) & (source.counts > 0), services[services > 0]
    if source._is_filled is not None:
        unknown &= ~source._is_filled
    abandoned = 0 if source._log is None or source._log.abandoned is None else source._log.abandoned.sum()
    if missing := int(unknown.sum() - abandoned):
        warnings.append(f"The service time is missing or 0 in {counted(missing, 'row')}. The others' mean was used.")
    if source.by_customer:
        mean, scv = known.mean(), known.var() / known.mean() ** 2
        notes.append(f"One mean service time is used for every period. The whole log's is {duration(mean)}.")
        if not _USUAL_SCVS[0] <= scv <= _USUAL_SCVS[1]:
            warnings.append(
                f"Service is modelled as exponential, with an SCV of 1, but the log's is {scv:.2g}. Real waits will be "
                f"{'longer' if scv > 1 else 'shorter'}. To see by how much, simulate a TimeVaryingMGc."
            )


def _about_history(history: HistorySummary, record_days: int) -> list[str]:
    found = []
    if not history["weekdays"]:
        found.append("No earlier day is the same weekday, so the forecast is the mean of other days.")
    if history["scenarios"] < MIN_SCENARIOS:
        found.append(
            f"Too few days: the forecast's error could be measured on {counted(history['scenarios'], 'day')}, and "
            f"needs at least {MIN_SCENARIOS}. Real days are likely to do worse than shown."
        )
    if (ahead := history["days_ahead"]) > _FAR_AHEAD:
        found.append(
            f"The day is {ahead:,} days after the last row, but the margin is for a next-day forecast's errors."
        )
    days = history["record"]["days"] if history["record"] else []
    if outside := sum(day["arrivals_when_closed"] for day in days):
        found.append(f"The backtest leaves out {outside:,.0f} arrivals that came outside the forecast's open hours.")
    if len(days) < record_days:
        found.append(
            f"Too few days for a {'full ' if days else ''}backtest: a day needs {MIN_SCENARIOS + 1} earlier days to be "
            f"staffed from, and {counted(len(days), 'past day')} had that many."
        )
    return found
