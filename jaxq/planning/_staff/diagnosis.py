"""What a planner should be told about a schedule, in plain words."""

from typing import Any

import numpy as np

from .._output.formatting import counted, duration, first_few
from ..logs.counts import Counts
from .demand import DAY
from .findings import Findings
from .history import FEW_SCENARIOS

# Service times with an SCV outside this range are far enough from exponential to change a wait by a quarter.
_USUAL_SCVS = 0.5, 1.5
# Time spent finishing after a period's end is worth a word beyond this share of the server-hours.
_MUCH_FINISHING = 0.05
# A change in the logarithm of the service time by more than this leaves a mixture that is far from exponential.
_SHARP_CHANGE = 0.2
# The errors are those of forecasts for the next day. They say little of one that is more days ahead than this.
_FAR_AHEAD = 14
# A gap shorter than this is likelier to be a missing row than a closure.
_SHORT_CLOSURE = 4 * 3600


def about(found: Findings, source: Counts, uses_services: bool, record_days: int) -> tuple[list[str], list[str]]:
    """The notes and the warnings."""
    notes, warnings = list(source.notes), list[str]()
    demand, total = found._demand, found.total
    if source.services is not None and not uses_services:
        notes.append("--service-time was used in place of the file's service times.")
    elif source.services is not None:
        _about_services(source, notes, warnings)
    steps = np.abs(np.diff(np.log(demand.services)))
    if (sharp := np.flatnonzero((steps > _SHARP_CHANGE) & ~demand.opens[1:])).size:
        warnings.append(
            f"The service time changes sharply at {first_few([demand.label(i + 1) for i in sharp], 4)}. Old and new "
            "calls then share one rate in the model, so the figures just after are approximate."
        )
    spans = demand.clock[demand.spans[:, 1]] + demand.lengths[demand.spans[:, 1]] - demand.clock[demand.spans[:, 0]]
    if (endless := np.flatnonzero(demand.opens & (spans > DAY - 1) & (demand.lengths < DAY))).size:
        warnings.append(
            f"The queue is taken to be empty at {demand.label(endless[0])}. If the desk is already open then, that "
            "period needs more staff than shown: take them from a forecast that starts an hour or two earlier."
        )
    closed = np.flatnonzero(demand.opens[1:])
    if len(closed):
        gaps = demand.clock[closed + 1] - demand.clock[closed] - demand.lengths[closed]
        notes.append(
            f"The times have {counted(len(closed), 'gap')}. Each is a closure, after which the queue starts empty."
        )
        if (short := closed[gaps < _SHORT_CLOSURE]).size:
            times = first_few([demand.label(period + 1) for period in short], 4)
            warnings.append(f"The gap before {times} was taken for a closure. If rows are missing there, add them.")
    if found.method != "given" and (empty := int(np.sum(demand.arrivals == 0))):
        notes.append(
            f"Nobody comes in {counted(empty, 'period')}, staffed for a lone arrival. To close, leave out the rows."
        )
    if missed := [demand.label(i) for i, period in enumerate(found.periods) if not period["meets_goal"]]:
        warnings.append(f"The goal is missed in {counted(len(missed), 'period')}: {first_few(missed, 6)}.")
    if np.isinf(total["mean_wait"]):
        warnings.append("A last period has no staff, so anybody still waiting then would wait for ever.")
    if total["finishing_hours"] > _MUCH_FINISHING * total["server_hours"]:
        warnings.append(
            f"Staff who leave finish their customer first. That takes {total['finishing_hours']:.3g} more "
            "server-hours, which the total does not count."
        )
    if found.history is not None:
        warnings += _about_history(found.history, record_days)
    elif source.by_customer:
        warnings.append(
            "The log's own counts were taken for a forecast, chance and all. To staff a day to come, give --history."
        )
    elif found.method == "forecast":
        notes.append(
            "The counts are taken to be right. Real days miss their forecast, and do worse: --history allows for that."
        )
    return notes, warnings


def _about_services(source: Counts, notes: list[str], warnings: list[str]) -> None:
    assert source.services is not None
    unknown, known = ~(source.services > 0) & (source.counts > 0), source.services[source.services > 0]
    gave_up = 0 if source._log is None or source._log.abandoned is None else source._log.abandoned.sum()
    if missing := int(unknown.sum() - gave_up):
        warnings.append(
            f"The mean of the others stands in for a service time that is missing or 0, in {counted(missing, 'row')}."
        )
    if source.by_customer:
        mean, scv = known.mean(), known.var() / known.mean() ** 2
        notes.append(f"One mean service time is used for every period. The whole log's is {duration(mean)}.")
        if not _USUAL_SCVS[0] <= scv <= _USUAL_SCVS[1]:
            warnings.append(
                f"Service is modelled as exponential, with an SCV of 1, but the log's is {scv:.2g}. Real waits will be "
                f"{'longer' if scv > 1 else 'shorter'}. To see by how much, simulate a TimeVaryingMGc."
            )


def _about_history(history: dict[str, Any], record_days: int) -> list[str]:
    found = []
    if not history["weekdays"]:
        found.append("No earlier day is the same weekday, so the forecast is the mean of other days.")
    if history["scenarios"] < FEW_SCENARIOS:
        found.append(
            f"Too few days: the forecast's error could be measured on {counted(history['scenarios'], 'day')}, and "
            f"needs at least {FEW_SCENARIOS}. Real days are likely to do worse than shown."
        )
    if history["days_ahead"] > _FAR_AHEAD:
        found.append(
            f"The day is {history['days_ahead']:,} days after the last row, and the errors allowed for are a day's."
        )
    days = history["record"]["days"] if history["record"] else []
    if outside := sum(day["arrivals_when_closed"] for day in days):
        found.append(f"The record leaves out {outside:,.0f} arrivals at times when the forecast had the desk closed.")
    tested = len(days)
    if tested < record_days:
        found.append(
            f"Too few days for a {'full ' if tested else ''}record: {counted(tested, 'past day')} had "
            f"{FEW_SCENARIOS + 1} days before it to be staffed from."
        )
    return found
