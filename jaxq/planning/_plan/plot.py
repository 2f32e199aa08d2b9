"""The plot of a plan: the trade-off between capacity and wait, beside the load and the waits over time."""

import datetime
import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, DateFormatter, date2num
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullFormatter, PercentFormatter

from ..._core.figure import ReportFigure
from .._output.formatting import duration
from .._replay.engines import Model, Replay, Setting
from ..logs._cells.times import DAY
from ..logs.log import Log
from .findings import Findings
from .report import has_advice, headline, statistic
from .timeline import Timeline

# The number of points on the curve. Each takes five replays of the whole log.
_POINTS = 15
_NOW, _PLAN, _RECORDED = "0.25", "C1", "C3"


def draw(plan: Findings) -> ReportFigure:
    engine = plan._engine
    figure = ReportFigure(figsize=(12, 5.6), layout="constrained")
    layout = [["curve", "load"], ["curve", "waits" if isinstance(engine, Replay) else "load"]]
    panels = figure.subplot_mosaic(layout, width_ratios=(4, 5))  # type: ignore[arg-type]
    _trade_off(panels["curve"], plan)
    if isinstance(engine, Replay):
        _over_time(panels["load"], panels["waits"], plan, engine)
    elif isinstance(engine, Model):
        _service_times(panels["load"], plan, engine)
    for axes in panels.values():
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.2)
    figure.suptitle(textwrap.fill(headline(plan), 120), fontweight="bold")
    return figure


def _points(plan: Findings) -> list[tuple[str, Mapping[str, Any], str]]:
    """The label, figures and colour of today's capacity, and of the plan's if it differs."""
    if has_advice(plan) and _setting(plan.plan) != _setting(plan.current):
        return [("now", plan.current, _NOW), ("plan", plan.plan, _PLAN)]
    return [("now", plan.current, _NOW)]


def _setting(point: Mapping[str, Any]) -> Setting:
    return Setting(point["speed"], point["servers"])


def _drawable(waits: Any) -> np.ndarray:
    """The waits, with NaN for those that a logarithmic axis cannot show."""
    return np.where((np.array(waits) > 0) & np.isfinite(waits), waits, np.nan)


def _trade_off(axes: Axes, plan: Findings) -> None:
    engine, adjust, percentile = plan._engine, plan.goal["adjust"], plan.goal["percentile"]
    points, key = _points(plan), "percentile_wait" if percentile else "mean_wait"
    low, high = sorted((plan.current[adjust], points[-1][1][adjust]))
    if adjust == "speed":
        capacities = np.unique([low, high, *np.geomspace(0.8 * low, 1.5 * high, _POINTS)])
    else:
        capacities = np.unique([low, high, *np.linspace(max(1, 0.8 * low - 1), 1.3 * high + 2, _POINTS).astype(int)])
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    settings = [_setting(plan.current).changing(adjust, x) for x in capacities.tolist()]
    waits = _drawable([engine.wait(setting, percentile) for setting in settings])
    axes.plot(capacities, waits, "-" if adjust == "speed" else ".-", label=engine.method)
    if isinstance(engine, Replay) and not plan.current.get("contradicted"):
        _interval_and_models(axes, plan, engine, capacities, settings)
    if target := plan.goal["target_wait"]:
        axes.axhline(target, color="0.4", linewidth=0.8, label="target")
    for label, point, colour in points:
        text = f"{label}: {duration(point[key], plan.log['mean_service'])}"
        axes.plot(point[adjust], _drawable(point[key]), "o", color=colour, label=text, zorder=3)
    if (recorded := points[0][1].get(f"recorded_{key}")) is not None:
        style: dict[str, Any] = {"color": _RECORDED, "markerfacecolor": "none", "markersize": 10, "zorder": 4}
        axes.plot(plan.current[adjust], _drawable(recorded), "D", label=f"recorded: {duration(recorded)}", **style)
    shown = _drawable([*waits, target or 0, recorded or 0])
    if np.isfinite(shown).any():
        axes.set_yscale("log")
        top = 3 * np.nanmax(shown)
        axes.set_ylim(max(np.nanmin(shown) / 3, 1e-5 * top), top)
        axes.yaxis.set_major_formatter(FuncFormatter(lambda seconds, _: f"{seconds:,g}"))
        axes.yaxis.set_minor_formatter(NullFormatter())
    servers = "servers at the peak (every period changes alike)" if engine.duty else "servers"
    axes.set_xlabel("speed, as a multiple of today's" if adjust == "speed" else servers)
    axes.set_ylabel(f"{statistic(plan)} (s)")
    is_approximated = not engine.approximated.isdisjoint(settings)
    axes.set_title("Capacity against wait" + ("\n(partly a two-moment approximation)" if is_approximated else ""))
    axes.legend(fontsize=8, frameon=False, loc="upper center", bbox_to_anchor=(0.5, -0.12), ncols=3)


def _interval_and_models(axes: Axes, plan: Findings, engine: Replay, x: np.ndarray, settings: list[Setting]) -> None:
    percentile = plan.goal["percentile"]
    low, high = np.transpose([engine.limits(setting, percentile) for setting in settings])
    axes.fill_between(x, low, high, alpha=0.15, label="95% confidence interval")
    if engine.has_models and not percentile:
        independent, poisson = np.transpose([engine.steady_waits(setting) for setting in settings])
        axes.plot(x, _drawable(independent), "--", color="C2", label="model, independent arrivals")
        axes.plot(x, _drawable(poisson), ":", color="C4", label="model, Poisson arrivals")


def _over_time(load: Axes, waits: Axes, plan: Findings, engine: Replay) -> None:
    log = plan._log or Log(np.append(0.0, np.cumsum(engine.interarrivals)), engine.services)
    timeline = Timeline(log)
    waits.sharex(load)
    load.tick_params(labelbottom=False)
    edges = _time_axis(waits, timeline, None if timeline.is_folded else log._date)
    # Today's line is drawn wide and beneath, so that the plan's cannot hide it.
    for (label, point, colour), width in zip(_points(plan), (2.2, 1.2), strict=False):
        style: dict[str, Any] = {"color": colour, "label": label, "linewidth": width, "baseline": None}
        capacity = point["speed"] * _staff_seconds(engine, timeline, point["servers"])
        load.stairs(timeline.total(engine.services) / np.where(capacity > 0, capacity, np.nan), edges, **style)
        waits.stairs(timeline.mean(np.atleast_2d(engine.waits(_setting(point))).mean(axis=0)), edges, **style)
    if log.waits is not None and "recorded_mean_wait" in plan.current:
        waits.stairs(timeline.mean(log.waits), edges, color=_RECORDED, label="recorded", baseline=None, linewidth=1.2)
    load.axhline(1.0, color="0.4", linewidth=0.8, linestyle="--", label="full capacity")
    load.yaxis.set_major_formatter(PercentFormatter(1.0))
    load.set(ylabel="work arriving / capacity", ylim=(0, None))
    waits.set(ylabel="mean wait (s)", ylim=(0, None))
    days = f", over {len(timeline.days):,} days" if timeline.is_folded else ""
    load.set_title(f"By {'time of day' if days else 'time'}, in steps of {duration(timeline.step)}{days}")
    for axes in (load, waits):
        axes.legend(fontsize=8, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))


def _staff_seconds(engine: Replay, timeline: Timeline, peak: int) -> np.ndarray:
    """The server-seconds on duty in each bin."""
    if engine.duty is None:
        return np.full(len(timeline.edges) - 1, peak * timeline.step * len(timeline.days))
    return np.diff(engine.duty.seconds_until(timeline.elapsed(), peak)).sum(axis=0)


def _time_axis(axes: Axes, timeline: Timeline, date: datetime.date | None) -> np.ndarray:
    """Label the time axis, and return the edges of the bins in its units."""
    if timeline.has_clock and timeline.step >= 1:
        axes.xaxis.set_major_locator(locator := AutoDateLocator())
        clock = DateFormatter("%H:%M" if timeline.step >= 60 else "%H:%M:%S")
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator) if date else clock)
        return date2num(date or datetime.date(2000, 1, 1)) + timeline.edges / DAY
    edges, units = timeline.edges - timeline.edges[0], ((DAY, "days"), (3600, "hours"), (60, "minutes"))
    size, unit = next((scale for scale in units if edges[-1] > 3 * scale[0]), (1, "seconds"))
    axes.set_xlabel(f"{unit} from the first arrival")
    return edges / size


def _service_times(axes: Axes, plan: Findings, engine: Model) -> None:
    axes.hist(engine.services / engine.overhead, bins=50, color="0.55")
    name = plan.log["columns"].get("service", "")
    axes.set_xlabel(f"seconds, from {name[:60]!r}" if name else "seconds", parse_math=False)
    axes.set(ylabel="rows", title="Service times (the arrival rate is taken as constant)")
