"""A plot of a schedule: the offered load, the servers and the service that they deliver, against time."""

import datetime
import textwrap
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, DateFormatter, date2num
from matplotlib.ticker import MaxNLocator, PercentFormatter

from ..._core.figure import ReportFigure
from .._output.formatting import duration
from .demand import DAY, Demand
from .findings import Findings
from .report import headline


def _steps(axes: Axes, demand: Demand, values: Any, **style: Any) -> None:
    """Draw `values`, by period or by period and interval, as steps with a break at each closure."""
    values = np.array(values, float).reshape(len(demand), -1)
    lengths = demand.lengths[:, None] if values.shape[1] == 1 else demand.intervals
    ends = demand.clock[:, None] + np.cumsum(lengths, axis=1)
    edges = np.stack([ends - lengths, ends], axis=-1).ravel()
    breaks = np.flatnonzero(demand.opens) * 2 * values.shape[1]
    positions = date2num(demand.date or datetime.date(2000, 1, 1)) + edges / DAY if demand.has_clock else edges / 3600
    x = np.insert(positions, breaks, np.nan)
    y = np.insert(np.repeat(np.where(np.isfinite(values), values, np.nan).ravel(), 2), breaks, np.nan)
    (axes.fill_between if "alpha" in style else axes.plot)(x, y, **style)


def draw(found: Findings) -> ReportFigure:
    demand, goal, target = found._demand, found.goal, found.goal["target_wait"]
    figure = ReportFigure(figsize=(11.5, 6.6), layout="constrained")
    staff, service = figure.subplots(2, 1, sharex=True, height_ratios=(3, 2))
    load = demand.counts[0] / demand.intervals * demand.services[:, None]
    if np.isnan(load).all():  # Shifts only cover the staff given.
        _steps(staff, demand, demand.given, color="0.5", alpha=0.3, linewidth=0, label="staff given")
    else:
        _steps(staff, demand, load, color="0.5", alpha=0.3, linewidth=0, label="offered load")
    key = "service_level" if goal["percentile"] else "mean_wait"
    lines = [("", "this schedule", "C0", 2)]
    if "erlang_c_server_hours" in found.total:
        lines.append(("erlang_c_", "Erlang C", "C1", 1))
    for prefix, label, colour, width in lines:
        for axes, name in ((staff, "servers"), (service, key)):
            values = [dict(period)[prefix + name] for period in found.periods]
            _steps(axes, demand, values, color=colour, linewidth=width, label=label)
    if target is not None:
        service.axhline(goal["percentile"] or target, color="0.3", linewidth=0.8, linestyle="--", label="goal")
    staff.set(ylabel="servers", ylim=(0, None))
    staff.yaxis.set_major_locator(MaxNLocator(integer=True))
    if goal["percentile"]:
        service.set_ylabel(f"answered in {duration(target or 0)}")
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
