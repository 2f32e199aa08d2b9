"""A schedule as a picture: the load, the staff and what they deliver, by the clock."""

import datetime
import textwrap
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, DateFormatter, date2num
from matplotlib.ticker import MaxNLocator, PercentFormatter

from .._output.figure import ReportFigure
from .._output.formatting import duration
from .demand import DAY, Demand
from .findings import Findings
from .report import headline


def _positions(demand: Demand, clock: np.ndarray) -> np.ndarray:
    if not demand.has_clock:
        return clock / 3600
    return date2num(demand.date or datetime.date(2000, 1, 1)) + clock / DAY


def _steps(axes: Axes, demand: Demand, values: Any, **style: Any) -> None:
    """`values` by period, or by period and interval, with a break at each closure."""
    values = np.array(values, float).reshape(len(demand), -1)
    lengths = demand.lengths[:, None] if values.shape[1] == 1 else demand.intervals
    ends = demand.clock[:, None] + np.cumsum(lengths, axis=1)
    edges = np.stack([ends - lengths, ends], axis=-1).ravel()
    breaks = np.flatnonzero(demand.opens) * 2 * values.shape[1]
    x = np.insert(_positions(demand, edges), breaks, np.nan)
    y = np.insert(np.repeat(np.where(np.isfinite(values), values, np.nan).ravel(), 2), breaks, np.nan)
    (axes.fill_between if "alpha" in style else axes.plot)(x, y, **style)


def draw(found: Findings) -> ReportFigure:
    demand, goal = found._demand, found.goal
    figure = ReportFigure(figsize=(11.5, 6.6), layout="constrained")
    staff, service = figure.subplots(2, 1, sharex=True, height_ratios=(3, 2))

    def column(key: str) -> list[Any]:
        return [period[key] for period in found.periods]

    load = demand.counts[0] / demand.intervals * demand.services[:, None]
    _steps(staff, demand, load, color="0.5", alpha=0.3, linewidth=0, label="work arriving")
    key = "service_level" if goal["percentile"] else "mean_wait"
    _steps(staff, demand, column("servers"), color="C0", linewidth=2, label="these staff")
    _steps(service, demand, column(key), color="C0", linewidth=2, label="these staff")
    if "erlang_c_server_hours" in found.total:
        _steps(staff, demand, column("erlang_c_servers"), color="C1", linewidth=1, label="Erlang C's")
        _steps(service, demand, column(f"erlang_c_{key}"), color="C1", linewidth=1, label="Erlang C's")
    if goal["target_wait"] is not None:
        service.axhline(
            goal["percentile"] or goal["target_wait"], color="0.3", linewidth=0.8, linestyle="--", label="goal"
        )
    staff.set(ylabel="servers", ylim=(0, None))
    staff.yaxis.set_major_locator(MaxNLocator(integer=True))
    if goal["percentile"]:
        service.set_ylabel(f"answered in {duration(goal['target_wait'])}")
        service.yaxis.set_major_formatter(PercentFormatter(1.0))
    else:
        service.set(ylabel="mean wait (s)", ylim=(0, None))
    if demand.has_clock:
        service.xaxis.set_major_locator(locator := AutoDateLocator())
        service.xaxis.set_major_formatter(ConciseDateFormatter(locator) if demand.date else DateFormatter("%H:%M"))
    else:
        service.set_xlabel("hours")
    for axes in (staff, service):
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.2)
        axes.legend(fontsize=8, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    figure.suptitle(textwrap.fill(headline(found), 120), fontweight="bold")
    return figure
