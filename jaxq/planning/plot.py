"""A plan as a picture: the trade-off between capacity and wait, and the load over time."""

import io
import os
import textwrap
import warnings

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, PercentFormatter

from .diagnosis import duration
from .engines import Model, Replay, Setting
from .plan import Plan
from .report import headline, statistic

_POINTS = 25


class PlanFigure(Figure):
    """A figure that shows in a notebook, even where pyplot has never been started."""

    def write(self, file: str | os.PathLike[str] | io.BytesIO, format: str | None = None) -> None:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")  # A column's name may be in any script.
            self.savefig(file, dpi=110, format=format)

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.write(image, "png")
        return image.getvalue()


def draw(plan: Plan) -> PlanFigure:
    engine = plan._engine
    figure = PlanFigure(figsize=(11.5, 4.6), layout="constrained")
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


def _trade_off(axes: Axes, plan: Plan) -> None:
    engine, adjust, share = plan._engine, plan.goal["adjust"], plan.goal["percentile"]
    low, high = sorted((plan.current[adjust], plan.plan[adjust]))
    if adjust == "speed":
        capacities = np.geomspace(0.8 * low, 1.5 * high, _POINTS)
    else:
        capacities = np.unique(np.linspace(max(1, 0.8 * low - 1), 1.3 * high + 2, _POINTS).astype(int))
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    settings = [Setting(servers=plan.current["servers"]).changing(adjust, x) for x in capacities.tolist()]
    drawable = lambda waits: np.where((np.array(waits) > 0) & np.isfinite(waits), waits, np.nan)
    waits = drawable([engine.wait(setting, share) for setting in settings])
    axes.plot(capacities, waits, "-" if adjust == "speed" else ".-", label=engine.method)
    if isinstance(engine, Replay):
        band = np.transpose([engine.limits(setting, share) for setting in settings])
        axes.fill_between(capacities, *band, alpha=0.15, label="95% limits")
        if not share:
            independent, poisson = np.transpose([engine.steady_waits(setting) for setting in settings])
            axes.plot(capacities, drawable(independent), "--", color="C2", label="model, independent arrivals")
            axes.plot(capacities, drawable(poisson), ":", color="C4", label="model, Poisson arrivals")
    if target := plan.goal["target_wait"]:
        axes.axhline(target, color="0.4", linewidth=0.8, label="target")
    for label, point, colour in [("now", plan.current, "0.2"), ("plan", plan.plan, "C1")][: 1 + (low != high)]:
        wait = point["percentile_wait" if share else "mean_wait"]
        axes.plot(point[adjust], drawable(wait), "o", color=colour, label=f"{label}: {duration(wait)}", zorder=3)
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


def _load_over_time(axes: Axes, plan: Plan, engine: Replay) -> None:
    times = np.append(0.0, np.cumsum(engine.gaps))
    work, edges = np.histogram(times, int(np.clip(len(times) // 15, 3, 120)), weights=engine.services)
    size, unit = next(
        scale
        for scale in ((86400, "days"), (3600, "hours"), (60, "minutes"), (1, "seconds"))
        if times[-1] > 3 * scale[0] or scale[0] == 1
    )
    changed = plan.plan[plan.goal["adjust"]] != plan.current[plan.goal["adjust"]]
    for label, point, colour in [("now", plan.current, "0.45"), ("plan", plan.plan, "C1")][: 1 + changed]:
        load = work / np.diff(edges) / (point["speed"] * point["servers"])
        axes.stairs(load, edges / size, color=colour, label=label, linewidth=1.3)
    axes.axhline(1.0, color="C3", linewidth=0.8, label="full capacity")
    axes.yaxis.set_major_formatter(PercentFormatter(1.0))
    axes.set(xlabel=f"{unit} from the first arrival", ylabel="work arriving, as a share of capacity")
    axes.set_title(f"Load over time, in steps of {duration(edges[1])}")
    axes.legend(fontsize=8, frameon=False)


def _service_times(axes: Axes, plan: Plan, engine: Model) -> None:
    axes.hist(engine.services, bins=50, color="0.55")
    name = plan.log["columns"].get("service", "")
    axes.set_xlabel(f"seconds, from {name[:60]!r}" if name else "seconds", parse_math=False)
    axes.set(ylabel="rows", title="Service times (the arrival rate is taken as constant)")
