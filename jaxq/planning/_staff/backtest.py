"""How the same method would have done on past days, each staffed from the days before it."""

from typing import Any

import numpy as np

from .assessment import assess
from .demand import demand_from
from .engine import ROUGH, Engine
from .erlang import erlang_c_servers
from .findings import MEASURES, Goal
from .history import History
from .search import Progress, first_guess, part


def _one_day(
    history: History, day: int, goal: Goal, period: float | None, patience: float | None, show: Progress
) -> dict[str, Any]:
    """A `BacktestDay`. The day's actual counts are taken as the rates of Poisson arrivals."""
    forecast, scenarios, summary = history.forecast(day)
    expected = demand_from(forecast, period)
    planner = Engine(demand_from(forecast, period, scenarios), goal, patience, ROUGH)
    # The first pass takes a third of the whole search's time, and comes within about one server of its answer.
    servers = first_guess(planner, show)[: len(expected)]
    actual, when_closed = history.actual(forecast, day)
    engine = Engine(demand_from(actual, period), goal, patience, ROUGH)
    found = {"date": summary["day"], "forecast": float(expected.arrivals.sum()), "arrivals": float(actual.counts.sum())}
    found |= {"arrivals_when_closed": when_closed} | assess(engine, servers).totals(engine.demand)
    if (erlang := erlang_c_servers(expected, goal)) is not None:
        found |= assess(engine, erlang).totals(engine.demand, "erlang_c_")
    return found


def backtest(
    history: History, days: list[int], goal: Goal, period: float | None, patience: float | None, show: Progress
) -> Any:
    """A `Backtest` of one or more `days`."""
    rows = [
        _one_day(history, day, goal, period, patience, part(show, i / len(days), (i + 1) / len(days)))
        for i, day in enumerate(days)
    ]
    weights = np.array([row["arrivals"] for row in rows]) + 1e-9
    overall = {
        name: float(np.average([row[name] for row in rows], weights=weights if name.endswith(MEASURES) else None))
        for name in rows[0]
        if name.endswith((*MEASURES, "server_hours"))
    }
    return overall | {"days": rows}
