"""The steps from counts and a goal to the findings, in order."""

import dataclasses
import datetime
from typing import Any, NamedTuple

import numpy as np

from ..._core.progress import progress_bar
from .._checks import Assumptions
from .._output.formatting import skipped_rows
from ..logs.counts import Counts
from . import backlog_roster, descent, diagnosis, roster, search, trades
from .assessment import Assessment, assess, unknown
from .backlog import BacklogEngine, engine_for
from .backtest import backtest
from .calibration import calibrate, check_goal
from .demand import Demand, demand_from, in_intervals, with_every_service
from .engine import EXACT, ROUGH, Engine
from .erlang import erlang_c_servers
from .findings import Findings, Goal, Shift, System, has_limits
from .history import History
from .holidays import with_calendar
from .levelling import Levelling
from .search import Progress, part
from .service_doubts import service_doubts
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
    carry_over: bool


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
    levelling, is_slow = Levelling(engine), descent.suits(engine)
    has_second_step = shifts is not None or (trades.can_trade(engine) and not is_slow)
    first, second = (part(show, 0, 0.5), part(show, 0.5, 1)) if has_second_step else (show, part(show, 1, 1))
    if is_slow:
        schedule = descent.fewest(engine, levelling, first, exchanges=shifts is None)
    else:
        schedule = search.fewest(engine, levelling, first)
    if shifts is None:
        return (
            (schedule if is_slow else trades.improved(engine, levelling, schedule, second)).servers[:count],
            None,
            None,
        )
    if isinstance(engine, BacklogEngine):
        found, rostered = backlog_roster.best(engine, shifts, shrinkage, second)
    else:
        found, rostered = roster.best(engine, shifts, schedule, shrinkage, second)
    return rostered.servers[:count], schedule.servers[:count], found


def _only_covered(source: Counts, request: Request) -> Findings:
    """The cheapest cover of the staff given, where there are no counts or no service times to assess it by."""
    if request.shifts is None:
        raise ValueError(
            "The file has staff but no counts of arrivals, so their service cannot be assessed. Name the counts with "
            "`read_counts(count=...)`, or give `shifts` to find the cheapest roster that covers the staff."
        )
    period = request.assumptions.period
    counts = dataclasses.replace(source, counts=np.nan_to_num(source.counts), services=np.ones(source.rows))
    demand = demand_from(counts := in_intervals(counts, period, by_day=False), period)
    demand = dataclasses.replace(demand, services=np.full(len(demand), np.nan))
    if np.isnan(source.counts).all():
        demand = dataclasses.replace(demand, counts=np.full_like(demand.counts, np.nan))
    assert demand.given is not None
    shifts = read_shifts(request.shifts, demand, source._unit, source._formats)
    rostered = roster.covering(shifts, demand, demand.given, request.shrinkage)
    ours = unknown(roster.available(shifts, rostered.people, request.shrinkage))
    no_goal = Goal(target_wait=None, percentile=None, max_abandon=None, max_occupancy=None, abandons="missed")
    system = _system(source, counts, demand, request, 1.0, None)
    found = _findings(demand, request._replace(goal=no_goal), system, ours, None, demand.given, rostered)
    note = "The roster only covers the staff given. To assess its service takes counts of arrivals and a service time."
    doubts = [*source.warnings, *skipped_rows(source.skipped)]
    unused = ["The goal was not used, since the file has no counts of arrivals."] if has_limits(request.goal) else []
    warnings = [*doubts, *unused, *shifts.warnings]
    return dataclasses.replace(found, notes=[*source.notes, note], warnings=warnings, _doubts=len(doubts))


def decide(source: Counts, request: Request, progress: bool | None) -> Findings:
    goal, period = request.goal, request.assumptions.period
    has_no_service = request.service_time is None and (source.services is None or not np.any(source.services > 0))
    only_covers = has_no_service and request.shifts is not None and not has_limits(goal)
    if source.given is not None and (only_covers or np.isnan(source.counts).all()):
        return _only_covered(source, request)
    counts = in_intervals(source, period, by_day=request.history)
    day, holidays = None, None
    if request.history:
        counts, holidays = with_calendar(counts, request.day, request.holidays)
        day = History(counts, holidays).day_for(request.day)
    patience, overhead, notes, warnings, doubts = calibrate(
        source._log, request.assumptions, request.has_servers, day, goal
    )
    check_goal(goal, patience)
    services = counts.services if request.service_time is None else np.full(counts.rows, request.service_time)
    counts = dataclasses.replace(counts, services=None if services is None else overhead * services)
    scenarios, summary, test_days, later_days = None, None, [], tuple[int, ...]()
    if day is not None:
        history = History(counts, holidays)
        warnings = [*warnings, *history.warnings(day)]
        counts, scenarios, summary = history.forecast(day)
        test_days, later_days = history.testable_days(day, request.record_days), history.later_days(day)
    counts = with_every_service(counts)
    expected = demand_from(counts, period)
    if (load := np.max(expected.arrivals / expected.lengths * expected.services)) > _MAX_LOAD:
        raise ValueError(f"The offered load is {load:,.0f} erlangs, and the limit is {_MAX_LOAD:,}. Check the units.")
    shifts = None if request.shifts is None else read_shifts(request.shifts, expected, source._unit, source._formats)
    accuracy = EXACT if scenarios is None else ROUGH
    demand = demand_from(counts, period, scenarios, later_days)
    engine = engine_for(demand, goal, patience, accuracy, request.carry_over, shifts)

    with progress_bar(f"{len(expected):,} periods", 1.0, progress) as show:
        own_share = 1 / (1 + len(test_days) / 4)  # A day of the backtest takes about a quarter as long.
        own = part(show, 0, own_share)
        servers, needed, rostered = _choose(engine, shifts, request.shrinkage, part(own, 0, 0.7))
        ours = assess(engine, servers, part(own, 0.7, 0.85))
        erlang_servers = erlang_c_servers(expected, goal)
        erlang = None if erlang_servers is None else assess(engine, erlang_servers, part(own, 0.85, 1))
        if summary and test_days:
            rest = part(show, own_share, 1)
            summary["record"] = backtest(history, test_days, goal, period, patience, rest, request.carry_over)

    system = _system(source, counts, expected, request, overhead, patience)
    found = _findings(expected, request, system, ours, erlang, needed, rostered, engine.demand)
    found = dataclasses.replace(found, history=summary, _leaves_backlog=engine.repeats_from is not None)
    own_notes, own_warnings = diagnosis.about(found, source, request.service_time is None, request.record_days)
    backlog_notes, backlog_warnings = diagnosis.about_backlog(found, engine, ours)
    if request.service_time is None:
        doubts = [*service_doubts(source, expected, goal), *doubts]
    doubts = [*doubts, *source.warnings, *skipped_rows(source.skipped)]
    warnings = [*doubts, *warnings, *backlog_warnings, *own_warnings, *(shifts.warnings if shifts else [])]
    return dataclasses.replace(found, notes=backlog_notes + own_notes + notes, warnings=warnings, _doubts=len(doubts))


def _system(
    source: Counts, counts: Counts, demand: Demand, request: Request, overhead: float, patience: float | None
) -> System:
    assert counts.interval is not None
    return System(
        rows=source.rows,
        rows_skipped=sum(map(len, source.skipped.values())),
        rows_filtered=source.rows_filtered,
        columns=source.columns,
        interval=counts.interval,
        period=float(request.assumptions.period or demand.lengths.max()),
        mean_service=float(np.average(demand.services, weights=demand.arrivals + 1e-9)) / overhead,
        overhead=overhead,
        patience=patience,
        shrinkage=request.shrinkage,
        carry_over=request.carry_over,
    )


def _findings(
    expected: Demand,
    request: Request,
    system: System,
    ours: Assessment,
    erlang: Assessment | None,
    needed: np.ndarray | None,
    rostered: roster.Roster | None,
    scenarios: Demand | None = None,
) -> Findings:
    """The figures, with no history, notes or warnings yet. The measures are weighted by any `scenarios`' arrivals."""
    people = rostered.shifts.cover @ rostered.people if rostered else roster.scheduled(ours.servers, request.shrinkage)
    total: Any = {"arrivals": float(expected.arrivals.sum())} | ours.totals(scenarios or expected)
    total["scheduled_hours"] = float(people @ expected.lengths / 3600)
    total["paid_hours"] = total["scheduled_hours"] + ours.overtime_hours
    if erlang:
        total |= erlang.totals(scenarios or expected, "erlang_c_")
        on_duty = float(roster.scheduled(erlang.servers, request.shrinkage) @ expected.lengths / 3600)
        total["erlang_c_paid_hours"] = on_duty + erlang.overtime_hours
    if rostered:
        total |= {"people": int(rostered.people.sum()), "cost": float(rostered.shifts.costs @ rostered.people)}
        total["optimality_gap"] = rostered.gap
    method = "history" if request.history else "forecast" if expected.given is None else "given"
    periods = [_period(expected, i, ours, people, needed, erlang) for i in range(len(expected))]
    shift_rows = _shifts(expected, rostered) if rostered else None
    at_work = rostered.shifts.cover * rostered.people if rostered else None
    return Findings(method, request.goal, system, periods, total, shift_rows, None, [], [], expected, at_work)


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
        **{name: float(getattr(ours, name)[i]) for name in ("service_level", "mean_wait", "prob_abandon", "occupancy")},
        "meets_goal": bool(ours.meets_goal[i]),
        "erlang_c_servers": int(erlang.servers[i]) if erlang else None,
        "erlang_c_service_level": float(erlang.service_level[i]) if erlang else None,
        "erlang_c_mean_wait": float(erlang.mean_wait[i]) if erlang else None,
        "mean_answer_wait": float(ours.mean_answer_wait[i]),
    }


def _shifts(demand: Demand, rostered: roster.Roster) -> list[Shift]:
    shifts, people = rostered.shifts, rostered.people
    return [
        Shift(name=name, start=demand.moment(start), end=demand.moment(end), people=int(n), cost=float(n * cost))
        for name, start, end, cost, n in zip(
            shifts.names, shifts.starts, shifts.ends, shifts.costs, people, strict=True
        )
    ]
