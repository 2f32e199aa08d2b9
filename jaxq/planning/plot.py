"""A plan as a picture: the trade-off between capacity and wait, and the load over time."""

import textwrap
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator, PercentFormatter

from .engines import Model, Replay, Setting
from .figure import ReportFigure
from .findings import Findings
from .report import headline, statistic
from .wording import duration

_POINTS = 25  # on the curve; each is a whole replay


def draw(plan: Findings) -> ReportFigure:
    engine = plan._engine
    figure = ReportFigure(figsize=(11.5, 4.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    _trade_off(left, plan)
    if isinstance(engine, Replay):
        _load_over_time(right, plan, engine)
    elif isinstance(engine, Model):
        _service_times(right, plan, engine)
    for axes in (left, right):
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.2)
    figure.suptitle(textwrap.fill(headline(plan), 120), fontweight="bold")
    return figure


def _points(plan: Findings, grey: str) -> list[tuple[str, dict[str, Any], str]]:
    """The label, figures and colour of today's capacity, and of the plan's if it differs."""
    points, adjust = [("now", plan.current, grey)], plan.goal["adjust"]
    if plan.plan[adjust] != plan.current[adjust]:
        points.append(("plan", plan.plan, "C1"))
    return points


def _drawable(waits: Any) -> np.ndarray:
    """NaN for what a logarithmic axis cannot show."""
    return np.where((np.array(waits) > 0) & np.isfinite(waits), waits, np.nan)


def _trade_off(axes: Axes, plan: Findings) -> None:
    engine, adjust, share = plan._engine, plan.goal["adjust"], plan.goal["percentile"]
    low, high = sorted((plan.current[adjust], plan.plan[adjust]))
    if adjust == "speed":
        capacities = np.geomspace(0.8 * low, 1.5 * high, _POINTS)
    else:
        capacities = np.unique(np.linspace(max(1, 0.8 * low - 1), 1.3 * high + 2, _POINTS).astype(int))
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    settings = [Setting(servers=plan.current["servers"]).changing(adjust, x) for x in capacities.tolist()]
    waits = _drawable([engine.wait(setting, share) for setting in settings])
    axes.plot(capacities, waits, "-" if adjust == "speed" else ".-", label=engine.method)
    if isinstance(engine, Replay):
        band = np.transpose([engine.limits(setting, share) for setting in settings])
        axes.fill_between(capacities, *band, alpha=0.15, label="95% limits")
        if not share:
            independent, poisson = np.transpose([engine.steady_waits(setting) for setting in settings])
            axes.plot(capacities, _drawable(independent), "--", color="C2", label="model, independent arrivals")
            axes.plot(capacities, _drawable(poisson), ":", color="C4", label="model, Poisson arrivals")
    if target := plan.goal["target_wait"]:
        axes.axhline(target, color="0.4", linewidth=0.8, label="target")
    for label, point, colour in _points(plan, "0.2"):
        wait = point["percentile_wait" if share else "mean_wait"]
        axes.plot(point[adjust], _drawable(wait), "o", color=colour, label=f"{label}: {duration(wait)}", zorder=3)
    if np.isfinite(waits).any():
        axes.set_yscale("log")
        top = 3 * max(np.nanmax(waits), target or 0)
        axes.set_ylim(max(min(np.nanmin(waits), target or np.inf) / 10, 1e-6 * top), top)
        axes.yaxis.set_major_formatter(FuncFormatter(lambda seconds, _: f"{seconds:,g}"))
    axes.set(
        xlabel="speed, as a multiple of today's" if adjust == "speed" else "servers", ylabel=f"{statistic(plan)} (s)"
    )
    axes.set_title("Capacity against wait")
    axes.legend(fontsize=8, frameon=False, loc="upper right")


def _load_over_time(axes: Axes, plan: Findings, engine: Replay) -> None:
    times = np.append(0.0, np.cumsum(engine.gaps))
    work, edges = np.histogram(times, int(np.clip(len(times) // 15, 3, 120)), weights=engine.services)
    size, unit = next(
        scale
        for scale in ((86400, "days"), (3600, "hours"), (60, "minutes"), (1, "seconds"))
        if times[-1] > 3 * scale[0] or scale[0] == 1
    )
    for label, point, colour in _points(plan, "0.45"):
        load = work / np.diff(edges) / (point["speed"] * point["servers"])
        axes.stairs(load, edges / size, color=colour, label=label, linewidth=1.3)
    axes.axhline(1.0, color="C3", linewidth=0.8, label="full capacity")
    axes.yaxis.set_major_formatter(PercentFormatter(1.0))
    axes.set(xlabel=f"{unit} from the first arrival", ylabel="work arriving, as a share of capacity")
    axes.set_title(f"Load over time, in steps of {duration(edges[1])}")
    axes.legend(fontsize=8, frameon=False)


def _service_times(axes: Axes, plan: Findings, engine: Model) -> None:
    axes.hist(engine.services, bins=50, color="0.55")
    name = plan.log["columns"].get("service", "")
    axes.set_xlabel(f"seconds, from {name[:60]!r}" if name else "seconds", parse_math=False)
    axes.set(ylabel="rows", title="Service times (the arrival rate is taken as constant)")
