"""How the same method would have done on past days, each staffed from the days before it."""

import dataclasses
from typing import Any

import numpy as np

from . import descent
from .assessment import assess
from .backlog import engine_for
from .demand import demand_from
from .engine import ROUGH
from .erlang import erlang_c_servers
from .findings import MEASURES, Goal
from .history import History
from .search import Progress, part


def _one_day(
    history: History,
    day: int,
    goal: Goal,
    period: float | None,
    patience: float | None,
    show: Progress,
    carry_over: bool,
) -> dict[str, Any]:
    """A `BacktestDay`. The day's actual counts are taken as the rates of Poisson arrivals."""
    forecast, scenarios, summary = history.forecast(day)
    expected, later = demand_from(forecast, period), history.later_days(day)
    planner = engine_for(demand_from(forecast, period, scenarios, later), goal, patience, ROUGH, carry_over)
    # The first estimate takes a third of the whole search's time, and comes within about one server of its answer.
    servers = descent.estimate(planner, show)[: len(expected)]
    actual, when_closed = history.actual(forecast, day)
    engine = engine_for(demand_from(actual, period, later_days=later), goal, patience, ROUGH, carry_over)

    # Unknown intervals keep the queue going, but count in no measure.
    assert actual._is_filled is not None
    is_known = ~actual._is_filled
    known = demand_from(dataclasses.replace(actual, counts=actual.counts * is_known), period)
    is_unknown = demand_from(dataclasses.replace(actual, counts=1.0 * is_known), period).arrivals == 0

    def totals(servers: np.ndarray, prefix: str) -> dict[str, Any]:
        found = assess(engine, servers)
        return found._replace(meets_goal=found.meets_goal | is_unknown).totals(known, prefix)

    found = {"date": summary["day"], "forecast": float(forecast.counts[is_known].sum())}
    found |= {"arrivals": float(actual.counts[is_known].sum()), "arrivals_when_closed": when_closed}
    found |= totals(servers, "")
    if (erlang := erlang_c_servers(expected, goal)) is not None:
        found |= totals(erlang, "erlang_c_")
    return found


def _mean(rows: list[dict[str, Any]], name: str, goal: Goal) -> float:
    """The mean over the days. A measure is weighted by the customers whom it describes."""
    values = np.array([row[name] for row in rows])
    if not name.endswith(MEASURES):
        return float(values.mean())
    weights = np.array([row["arrivals"] for row in rows]) + 1e-9
    prefix = "erlang_c_" if name.startswith("erlang_c_") else ""
    if name.endswith("mean_answer_wait") or (name.endswith("service_level") and goal.get("abandons") == "ignored"):
        weights *= np.array([1 - row[f"{prefix}prob_abandon"] for row in rows]) + 1e-9
    return float(np.average(values, weights=weights))


def backtest(
    history: History,
    days: list[int],
    goal: Goal,
    period: float | None,
    patience: float | None,
    show: Progress,
    carry_over: bool = False,
) -> Any:
    """A `Backtest` of one or more `days`."""
    rows = [
        _one_day(history, day, goal, period, patience, part(show, i / len(days), (i + 1) / len(days)), carry_over)
        for i, day in enumerate(days)
    ]
    names = [name for name in rows[0] if name.endswith((*MEASURES, "server_hours", "worked_hours"))]
    return {name: _mean(rows, name, goal) for name in names} | {"days": rows}
