"""From counts and a goal to the findings."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from ..._core.progress import progress_bar
from .._output.formatting import skipped_rows
from .._replay.system import Assumptions
from ..logs.counts import Counts
from . import diagnosis, roster, search, trades
from .assessment import Assessment, assess
from .backtest import past_record
from .calibration import learn
from .demand import Demand, demand_from, in_intervals, with_every_service
from .engine import EXACT, ROUGH, Engine
from .erlang import erlang_c_servers
from .findings import Findings, Goal
from .history import History
from .search import Progress, part
from .shifts import Shifts, read_shifts

# Beyond this many servers' worth of work, a unit is likelier to be wrong than the load to be true.
_MOST_LOAD = 50_000


class Request(NamedTuple):
    goal: Goal
    service_time: float | None
    patience: float | None
    period: float | None
    shrinkage: float
    history: bool
    day: Any
    record_days: int
    shifts: Any
    progress: bool | None
    overhead: float | None
    calibrate: bool
    servers: int | None


def _chosen(
    engine: Engine, shifts: Shifts | None, shrinkage: float, show: Progress
) -> tuple[np.ndarray, np.ndarray | None, roster.Roster | None]:
    """The servers; and with shifts, those that would be needed without them, and the roster."""
    demand, count = engine.demand, len(engine.demand)
    if demand.given is not None:
        if shifts is None:
            return demand.given, None, None
        found = roster.covering(shifts, demand, demand.given, shrinkage)
        return roster.available(shifts, found.people, shrinkage), demand.given, found
    searched = 0.4 if trades.can_trade(engine) else 0.85
    schedule = search.fewest(engine, part(show, 0, searched))
    if shifts is None:
        return trades.improved(engine, schedule, part(show, searched, 1)).servers[:count], None, None
    found, rostered = roster.best(engine, shifts, schedule, shrinkage, part(show, searched, 1))
    return rostered.servers[:count], schedule.servers[:count], found


def decide(source: Counts, request: Request) -> Findings:
    goal, period = request.goal, request.period
    counts = in_intervals(source, period, by_day=request.history)
    told = Assumptions(request.servers or 1, period, request.patience, request.overhead, request.calibrate)
    before = History(counts).day_for(request.day) if request.history else None
    learnt = learn(source, told, request.servers is not None, before, goal)
    request = request._replace(patience=learnt.patience, overhead=learnt.overhead)
    if request.service_time is not None:
        counts = dataclasses.replace(counts, services=np.full(counts.rows, request.service_time))
    if counts.services is not None:
        counts = dataclasses.replace(counts, services=learnt.overhead * counts.services)
    history, scenarios, days, about_history = None, None, [], None
    if request.history:
        history = History(counts)
        day = history.day_for(request.day)
        counts, scenarios, errors, weekdays = history.forecast(day)
        days = history.testable_days(day, request.record_days)
        about_history = {"day": history.date_of(day).isoformat(), "past_days": int(np.sum(history.days < day))}
        about_history |= {"weekdays": weekdays, "scenarios": errors}
        about_history["days_ahead"] = int(day - history.days[history.days < day][-1])
    counts = with_every_service(counts)
    expected = demand_from(counts, period)
    if (load := np.max(expected.arrivals / expected.lengths * expected.services)) > _MOST_LOAD:
        raise ValueError(f"That is the work of {load:,.0f} servers, and the most is {_MOST_LOAD:,}. Check the units.")
    shifts = None if request.shifts is None else read_shifts(request.shifts, expected, source._unit, source._formats)
    engine = Engine(expected, goal, request.patience, EXACT)
    if history is not None:
        engine = Engine(demand_from(counts, period, scenarios), goal, request.patience, ROUGH)

    with progress_bar(f"{len(expected):,} periods", 1.0, request.progress) as show:
        own = part(show, 0, 1 / (1 + len(days) / 4))
        servers, needed, rostered = _chosen(engine, shifts, request.shrinkage, part(own, 0, 0.7))
        ours, theirs = assess(engine, servers, part(own, 0.7, 0.85)), None
        if (erlang := erlang_c_servers(expected, goal)) is not None:
            theirs = assess(engine, erlang, part(own, 0.85, 1))
        if history is not None and about_history is not None:
            rest = part(show, 1 / (1 + len(days) / 4), 1)
            about_history["record"] = past_record(history, days, goal, period, request.patience, rest)

    people = roster.scheduled(servers, request.shrinkage)
    if shifts is not None and rostered is not None:
        people = shifts.cover @ rostered.people
    total = {"arrivals": float(expected.arrivals.sum())} | ours.totals(engine)
    total |= {
        "scheduled_hours": float(people @ expected.lengths / 3600),
        "finishing_hours": ours.finishing.sum() / 3600,
    }
    total |= {f"erlang_c_{name}": value for name, value in (theirs.totals(engine) if theirs else {}).items()}
    if shifts is not None and rostered is not None:
        total |= {"people": int(rostered.people.sum()), "cost": float(shifts.costs @ rostered.people)}
    found = Findings(
        "history" if request.history else "forecast" if expected.given is None else "given",
        dataclasses.asdict(goal),
        _system(source, counts, expected, request),
        _periods(expected, ours, people, needed, theirs),
        total,
        None if shifts is None or rostered is None else _shifts(expected, shifts, rostered.people),
        about_history,
        [],
        [],
        expected,
        None if shifts is None or rostered is None else shifts.cover * rostered.people,
    )
    notes, warnings = diagnosis.about(found, source, request.service_time is None, request.record_days)
    warnings += [] if shifts is None else shifts.warnings
    if rostered is not None and not rostered.is_proven:
        warnings.append("The roster meets the need, but the search for a cheaper one ran out of time.")
    doubts = [*learnt.doubts, *source.warnings, *skipped_rows(source.skipped)]
    return dataclasses.replace(
        found, notes=notes + learnt.notes, warnings=doubts + learnt.warnings + warnings, _doubts=len(doubts)
    )


def _system(source: Counts, counts: Counts, demand: Demand, request: Request) -> dict[str, Any]:
    return {
        "rows": source.rows,
        "rows_skipped": sum(map(len, source.skipped.values())),
        "rows_filtered": source.rows_filtered,
        "columns": source.columns,
        "interval": counts.interval,
        "period": float(request.period or demand.lengths.max()),
        "mean_service": float(np.average(demand.services, weights=demand.arrivals + 1e-9)) / (request.overhead or 1.0),
        "overhead": request.overhead,
        "patience": request.patience,
        "shrinkage": request.shrinkage,
    }


def _count(value: float) -> int | float:
    return int(value) if float(value).is_integer() else float(value)


def _periods(
    demand: Demand, ours: Assessment, people: np.ndarray, needed: np.ndarray | None, theirs: Assessment | None
) -> list[dict[str, Any]]:
    def row(i: int) -> dict[str, Any]:
        return {
            "start": demand.moment(demand.clock[i]),
            "length": float(demand.lengths[i]),
            "arrivals": float(demand.arrivals[i]),
            "servers": _count(ours.servers[i]),
            "scheduled": int(people[i]),
            **({} if needed is None else {"needed": _count(needed[i])}),
            **{
                name: float(getattr(ours, name)[i])
                for name in ("service_level", "mean_wait", "prob_abandon", "occupancy")
            },
            "meets_goal": bool(ours.meets_goal[i]),
            "erlang_c_servers": None if theirs is None else int(theirs.servers[i]),
            "erlang_c_service_level": None if theirs is None else float(theirs.service_level[i]),
            "erlang_c_mean_wait": None if theirs is None else float(theirs.mean_wait[i]),
        }

    return [row(i) for i in range(len(demand))]


def _shifts(demand: Demand, shifts: Shifts, people: np.ndarray) -> list[dict[str, Any]]:
    return [
        {
            "name": name,
            "start": demand.moment(start),
            "end": demand.moment(end),
            "people": int(count),
            "cost": float(count * cost),
        }
        for name, start, end, cost, count in zip(*shifts[:4], people, strict=True)
    ]
