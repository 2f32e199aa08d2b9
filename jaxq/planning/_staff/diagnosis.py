"""The notes and warnings that a planner needs about a schedule."""

import numpy as np

from .._output.formatting import counted, duration
from ..logs.counts import Counts
from .demand import DAY
from .findings import Findings, HistorySummary
from .history import MIN_SCENARIOS

# Service times with an SCV outside this range are far enough from exponential to change a wait by a quarter.
_USUAL_SCVS = 0.5, 1.5
# The time spent finishing customers after going off duty is reported if it exceeds this share of the server-hours.
_MUCH_FINISHING = 0.05
# If the logarithm of the service time changes by more than this, the calls in progress are far from exponential.
_SHARP_CHANGE = 0.2
# The errors are measured on forecasts for the next day. They say little about one more than this many days ahead.
_FAR_AHEAD = 14
# A gap in the counts of less than this many seconds is more likely to be a missing row than a closure.
_SHORT_CLOSURE = 4 * 3600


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
    ends = demand.clock + demand.lengths
    open_for = ends[demand.spans[:, 1]] - demand.clock[demand.spans[:, 0]]
    if (all_day := np.flatnonzero(demand.opens & (open_for > DAY - 1) & (demand.lengths < DAY))).size:
        warnings.append(
            f"The queue is assumed to be empty at {demand.label(all_day[0])}. If the service is already open then, "
            "that period needs more staff than shown. To find how many, start the forecast an hour or two earlier."
        )
    if (reopens := np.flatnonzero(demand.opens)[1:]).size:
        gaps = counted(len(reopens), "gap")
        notes.append(f"The times have {gaps}. Each is taken as closed hours, after which the queue starts empty.")
        if (short := reopens[demand.clock[reopens] - ends[reopens - 1] < _SHORT_CLOSURE]).size:
            times = demand.labels(short)
            warnings.append(f"The gap before {times} was taken as closed hours. If rows are missing there, add them.")
    if found.method != "given" and (empty := int(np.sum(demand.arrivals == 0))):
        notes.append(
            f"Nobody arrives in {counted(empty, 'period')}. Such a period is staffed so that a single arrival would "
            "meet the goal. To close it instead, leave out its rows."
        )
    if missed := [i for i, period in enumerate(found.periods) if not period["meets_goal"]]:
        warnings.append(f"The goal is missed in {counted(len(missed), 'period')}: {demand.labels(missed, 6)}.")
    if np.isinf(total["mean_wait"]):
        warnings.append("The last period before closing has no staff, so anybody still waiting would wait for ever.")
    if total["finishing_hours"] > _MUCH_FINISHING * total["server_hours"]:
        warnings.append(
            f"Staff finish their customer before they go off duty. That takes {total['finishing_hours']:.3g} more "
            "server-hours, which the total does not include."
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


def _about_services(source: Counts, services: np.ndarray, notes: list[str], warnings: list[str]) -> None:
    unknown, known = ~(services > 0) & (source.counts > 0), services[services > 0]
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
