"""A plan as text."""

import math
from typing import Any

from rich.console import Group
from rich.table import Table
from rich.text import Text

from .findings import Findings
from .text import remarks
from .wording import duration, plural

_INPUTS = {"load": "arrivals", "speed": "speed", "service_scv": "service SCV", "arrival_scv": "arrival SCV"}


def as_renderable(plan: Findings) -> Group:
    parts: list[Any] = [Text(_about_log(plan)), Text(), Text(headline(plan), "bold"), Text(), _figures(plan)]
    known = {name: value for name, value in plan.plan["elasticity"].items() if math.isfinite(value)}
    if plan.plan["mean_wait"] * plan.plan["speed"] < 1e-3 * plan.log["mean_service"]:
        parts += [Text(), Text("Almost nobody waits at this capacity.")]
    elif known:
        effects = (f"{_INPUTS[name]} {known[name]:+.2f}%" for name in sorted(known, key=lambda name: -abs(known[name])))
        parts += [Text(), Text(f"Change in the {statistic(plan)} for 1% more: {', '.join(effects)}.")]
    return Group(*parts, *remarks(plan.warnings, plan.notes))


def statistic(plan: Findings) -> str:
    share = plan.goal["percentile"]
    return f"p{100 * share:g} wait" if share else "mean wait"


def headline(plan: Findings) -> str:
    goal, point, adjust = plan.goal, plan.plan, plan.goal["adjust"]
    if f"{adjust}_limits" not in point:
        wait = duration(point["percentile_wait" if goal["percentile"] else "mean_wait"])
        return f"The {statistic(plan)} now is {wait}. For a plan, give --target-wait or the two costs."
    answer = (
        f"serve at {point['speed']:.4g} times today's speed"
        if adjust == "speed"
        else f"use {point['servers']} {plural(point['servers'], 'server')}"
    )
    aim = (
        f"For a {statistic(plan)} of at most {duration(goal['target_wait'])}"
        if goal["target_wait"]
        else "For the least cost"
    )
    return f"{aim}, {answer} (95% limits: {' to '.join(map(_number, point[f'{adjust}_limits']))})."


def _number(x: float) -> str:
    return f"{x:.4g}" if math.isfinite(x) else "unknown"


def _limits(pair: list[float]) -> str:
    return " to ".join(map(duration, pair)) if math.isfinite(pair[0]) else ""


def _about_log(plan: Findings) -> str:
    log, horizon = plan.log, plan.goal["horizon"]
    left_out = [
        f"{log[key]:,} {word}"
        for key, word in (("rows_skipped", "skipped"), ("rows_filtered", "filtered out"))
        if log[key]
    ]
    rows = f"{log['rows']:,} rows"
    if left_out:
        rows += f" ({', '.join(left_out)})"
    if plan.method == "replay":
        source = f"Replay of {rows} over {duration(log['duration'])}."
    else:
        source = (
            f"Poisson model on {rows}, {f'{duration(horizon)} after opening' if horizon else 'in the steady state'}."
        )
    return (
        f"{source}\nArrivals: {log['arrival_rate']:.4g} a second, SCV {log['arrival_scv']:.3g}. "
        f"Service: mean {duration(log['mean_service'])}, SCV {log['service_scv']:.3g}."
    )


def _figures(plan: Findings) -> Table:
    points = [plan.current, plan.plan] if plan.goal["target_wait"] or plan.goal["holding_cost"] else [plan.current]
    rows: list[tuple[str, str, Any]] = [
        ("speed", "speed", "{:.4g}".format),
        ("servers", "servers", str),
        ("utilization", "utilization", "{:.1%}".format),
        ("mean_wait", "mean wait", duration),
        ("mean_wait_limits", "  95% limits", _limits),
        ("recorded_mean_wait", "  as recorded in the log", duration),
        ("model_mean_wait", "  model, independent arrivals", duration),
        ("poisson_mean_wait", "  model, Poisson arrivals", duration),
        ("percentile_wait", statistic(plan), duration),
        ("percentile_wait_limits", "  95% limits", _limits),
        ("recorded_percentile_wait", "  as recorded in the log", duration),
        ("cost", "cost", "{:.5g}".format),
    ]
    table = Table("", *["now", "plan"][: len(points)], box=None, padding=(0, 2), pad_edge=False)
    for key, label, show in rows:
        if key in plan.current:
            table.add_row(label, *(show(point[key]) if key in point else "" for point in points))
    return table
