"""The steps from counts and a goal to the findings, in order."""

import dataclasses
import datetime
from typing import Any, NamedTuple

import numpy as np

from ..._core.progress import progress_bar
from .._checks import Assumptions
from .._output.formatting import skipped_rows
from ..logs.counts import Counts
from . import diagnosis, roster, search, trades
from .assessment import Assessment, assess
from .backtest import backtest
from .calibration import calibrate, check_goal
from .demand import Demand, demand_from, in_intervals, with_every_service
from .engine import EXACT, ROUGH, Engine
from .erlang import erlang_c_servers
from .findings import MEASURES, Findings, Goal, Shift, System
from .history import History
from .search import Progress, part
from .shifts import Shifts, read_shifts

# An offered load above this many erlangs is more likely to come from a wrong unit than to be real.
_MAX_LOAD = 50_000


class Request(NamedTuple):
    """The options of `staff`, once they have been checked."""

    goal: Goal
    assumptions: Assumptions
    has_servers: bool  # whether `assumptions.servers` was given, and is not only the default
    service_time: float | None
    shrinkage: float
    history: bool
    day: str | datetime.date | None
    record_days: int
    shifts: Any
    holidays: Any


def _choose(
    engine: Engine, shifts: Shifts | None, shrinkage: float, show: Progress
) -> tuple[np.ndarray, np.ndarray | None, roster.Roster | None]:
    """The servers in each period. With shifts, also the servers that would be needed without them, and the roster."""
    demand, count = engine.demand, len(engine.demand)
    if demand.given is not None:
        if shifts is None:
            return demand.given, None, None
        found = roster.covering(shifts, demand, demand.given, shrinkage)
        return roster.available(shifts, found.people, shrinkage), demand.given, found
    search_share = 0.4 if trades.can_trade(engine) else 0.85  # of the progress bar
    schedule = search.fewest(engine, part(show, 0, search_share))
    if shifts is None:
        return trades.improved(engine, schedule, part(show, search_share, 1)).servers[:count], None, None
    found, rostered = roster.best(engine, shifts, schedule, shrinkage, part(show, search_share, 1))
    return rostered.servers[:count], schedule.servers[:count], found


def decide(source: Counts, request: Request, progress: bool | None) -> Findings:
    goal, period = request.goal, request.assumptions.period
    counts = in_intervals(source, period, by_day=request.history)
    day = History(counts, request.holidays).day_for(request.day) if request.history else None
    patience, overhead, notes, warnings, doubts = calibrate(
        source._log, request.assumptions, request.has_servers, day, goal
    )
    check_goal(goal, patience)
    services = counts.services if request.service_time is None else np.full(counts.rows, request.service_time)
    counts = dataclasses.replace(counts, services=None if services is None else overhead * services)
    scenarios, summary, test_days = None, None, []
    if day is not None:
        history = History(counts, request.holidays)
        warnings = [*warnings, *history.warnings(day)]
        counts, scenarios, summary = history.forecast(day)
        test_days = history.testable_days(day, request.record_days)
    counts = with_every_service(counts)
    expected = demand_from(counts, period)
    if (load := np.max(expected.arrivals / expected.lengths * expected.services)) > _MAX_LOAD:
        raise ValueError(f"The offered load is {load:,.0f} erlangs, and the limit is {_MAX_LOAD:,}. Check the units.")
    shifts = None if request.shifts is None else read_shifts(request.shifts, expected, source._unit, source._formats)
    engine = Engine(demand_from(counts, period, scenarios), goal, patience, EXACT if scenarios is None else ROUGH)

    with progress_bar(f"{len(expected):,} periods", 1.0, progress) as show:
        own_share = 1 / (1 + len(test_days) / 4)  # A day of the backtest takes about a quarter as long.
        own = part(show, 0, own_share)
        servers, needed, rostered = _choose(engine, shifts, request.shrinkage, part(own, 0, 0.7))
        ours = assess(engine, servers, part(own, 0.7, 0.85))
        erlang_servers = erlang_c_servers(expected, goal)
        erlang = None if erlang_servers is None else assess(engine, erlang_servers, part(own, 0.85, 1))
        if summary and test_days:
            summary["record"] = backtest(history, test_days, goal, period, patience, part(show, own_share, 1))

    people = rostered.shifts.cover @ rostered.people if rostered else roster.scheduled(servers, request.shrinkage)
    total: Any = {"arrivals": float(expected.arrivals.sum())} | ours.totals(engine.demand)
    total["scheduled_hours"] = float(people @ expected.lengths / 3600)
    total["finishing_hours"] = ours.finishing.sum() / 3600
    if erlang:
        total |= erlang.totals(engine.demand, "erlang_c_")
    if rostered:
        total |= {"people": int(rostered.people.sum()), "cost": float(rostered.shifts.costs @ rostered.people)}
    assert counts.interval is not None
    system = System(
        rows=source.rows,
        rows_skipped=sum(map(len, source.skipped.values())),
        rows_filtered=source.rows_filtered,
        columns=source.columns,
        interval=counts.interval,
        period=float(period or expected.lengths.max()),
        mean_service=float(np.average(expected.services, weights=expected.arrivals + 1e-9)) / overhead,
        overhead=overhead,
        patience=patience,
        shrinkage=request.shrinkage,
    )
    method = "history" if request.history else "forecast" if expected.given is None else "given"
    periods = [_period(expected, i, ours, people, needed, erlang) for i in range(len(expected))]
    shift_rows = _shifts(expected, rostered) if rostered else None
    at_work = rostered.shifts.cover * rostered.people if rostered else None
    found = Findings(method, goal, system, periods, total, shift_rows, summary, [], [], expected, at_work)

    own_notes, own_warnings = diagnosis.about(found, source, request.service_time is None, request.record_days)
    doubts = [*doubts, *source.warnings, *skipped_rows(source.skipped)]
    warnings = [*doubts, *warnings, *own_warnings, *(shifts.warnings if shifts else [])]
    if rostered and not rostered.is_proven:
        warnings.append("The roster covers the staff that are needed, but the search for a cheaper one timed out.")
    return dataclasses.replace(found, notes=own_notes + notes, warnings=warnings, _doubts=len(doubts))


def _int_if_whole(value: float) -> int | float:
    return int(value) if float(value).is_integer() else float(value)


def _period(
    demand: Demand, i: int, ours: Assessment, people: np.ndarray, needed: np.ndarray | None, erlang: Assessment | None
) -> Any:
    """A `Period`, with its keys in the order of the CSV's columns."""
    return {
        "start": demand.moment(demand.clock[i]),
        "length": float(demand.lengths[i]),
        "arrivals": float(demand.arrivals[i]),
        "servers": _int_if_whole(ours.servers[i]),
        "scheduled": int(people[i]),
        **({} if needed is None else {"needed": _int_if_whole(needed[i])}),
        **{name: float(getattr(ours, name)[i]) for name in MEASURES},
        "meets_goal": bool(ours.meets_goal[i]),
        "erlang_c_servers": int(erlang.servers[i]) if erlang else None,
        "erlang_c_service_level": float(erlang.service_level[i]) if erlang else None,
        "erlang_c_mean_wait": float(erlang.mean_wait[i]) if erlang else None,
    }


def _shifts(demand: Demand, rostered: roster.Roster) -> list[Shift]:
    shifts, people = rostered.shifts, rostered.people
    return [
        Shift(name=name, start=demand.moment(start), end=demand.moment(end), people=int(n), cost=float(n * cost))
        for name, start, end, cost, n in zip(
            shifts.names, shifts.starts, shifts.ends, shifts.costs, people, strict=True
        )
    ]
