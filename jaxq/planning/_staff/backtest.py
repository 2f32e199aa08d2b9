"""How the same method would have done on past days, each staffed from the days before it."""

from typing import Any

import numpy as np

from . import search
from .assessment import assess
from .demand import demand_from, with_every_service
from .engine import ROUGH, Engine
from .erlang import erlang_c_servers
from .findings import Goal
from .history import History
from .search import Progress, part

_FIGURES = ("service_level", "mean_wait", "prob_abandon", "occupancy")


def _one_day(
    history: History, day: int, goal: Goal, period: float | None, patience: float | None, show: Progress
) -> dict[str, Any]:
    forecast = history.forecast(day)
    forecast = forecast._replace(counts=with_every_service(forecast.counts))
    expected = demand_from(forecast.counts, period)
    planner = Engine(demand_from(forecast.counts, period, forecast.scenarios), goal, patience, ROUGH)
    # The search's first pass takes a third of its time, and is within about a server of its end.
    servers = search.first_guess(planner, show)[: len(expected)]
    actual, unstaffed = history.actual(forecast.counts, day)
    engine = Engine(demand_from(actual, period), goal, patience, ROUGH)
    found = {"date": history.date_of(day).isoformat(), "forecast": float(expected.arrivals.sum())}
    found |= {"arrivals": float(actual.counts.sum()), "arrivals_when_closed": unstaffed} | assess(
        engine, servers, search.silent
    ).totals(engine)
    if (erlang := erlang_c_servers(expected, goal)) is not None:
        found |= {
            f"erlang_c_{name}": value for name, value in assess(engine, erlang, search.silent).totals(engine).items()
        }
    return found


def past_record(
    history: History, days: list[int], goal: Goal, period: float | None, patience: float | None, show: Progress
) -> dict[str, Any] | None:
    """Each day's totals, with its real counts as the rates of arrival; and the same over all the days."""
    if not days:
        return None
    rows = [
        _one_day(history, day, goal, period, patience, part(show, i / len(days), (i + 1) / len(days)))
        for i, day in enumerate(days)
    ]
    weights = np.array([row["arrivals"] for row in rows]) + 1e-9
    overall = {
        name: float(np.average([row[name] for row in rows], weights=weights if name.endswith(_FIGURES) else None))
        for name in rows[0]
        if name.endswith((*_FIGURES, "server_hours"))
    }
    return overall | {"days": rows}
