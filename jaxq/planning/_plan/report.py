"""The report that a plan prints as.

Keys are read with `get` where plans that were pickled by an earlier version may lack them.
"""

import math
from collections.abc import Mapping
from typing import Any

from rich.console import Group
from rich.table import Table
from rich.text import Text

from .._output.formatting import counted, duration, rate
from .._output.text import bullets, closing, doubts
from .findings import Findings, has_goal

_INPUTS = {"load": "arrivals", "speed": "speed", "service_scv": "service SCV", "arrival_scv": "arrival SCV"}
_INTERVAL, _RECORDED = "  95% confidence interval", "  as recorded in the log"


def as_renderable(plan: Findings) -> Group:
    """The report: what to check first, what was read and assumed, the answer, and then the detail.

    If the recorded waits contradict the replay, that comes before everything else.
    """
    first, later = plan.warnings[: plan._doubts], closing(plan.warnings[plan._doubts :])
    answer, read = Text(headline(plan), "bold"), Group(Text(_about_log(plan)), bullets(plan.notes), Text())
    if plan.current.get("contradicted"):
        return Group(answer, Text(first[0]), Text(), *doubts(first[1:]), read, _figures(plan), *later)
    return Group(*doubts(first), read, answer, Text(), _figures(plan), *_sensitivity(plan), *later)


def _sensitivity(plan: Findings) -> list[Text]:
    if plan.plan["mean_wait"] * plan.plan["speed"] < 1e-3 * plan.log["mean_service"]:
        # A log that may have been misread may be unable to show any waits, so it earns no reassurance.
        return [] if plan._doubts else [Text(), Text("Almost nobody waits at this capacity.")]
    elasticities: Mapping[str, Any] = plan.plan["elasticity"]
    known = [name for name, value in elasticities.items() if math.isfinite(value)]
    if not known:
        return []
    known.sort(key=lambda name: -abs(elasticities[name]))
    effects = ", ".join(f"{_INPUTS[name]} {elasticities[name]:+z.2f}%" for name in known)
    text = f"Change in the {statistic(plan)} for 1% more: {effects}."
    if unknown := [_INPUTS[name] for name in elasticities if name not in known]:
        text += f" None is given for {', '.join(unknown)}: a small change there makes the wait 0 or unbounded."
    return [Text(), Text(text)]


def has_advice(plan: Findings) -> bool:
    return has_goal(plan.goal) and not plan.current.get("contradicted")


def statistic(plan: Findings) -> str:
    """The name of the statistic that the goal is about, such as "mean wait" or "p95 wait"."""
    percentile = plan.goal["percentile"]
    return f"p{100 * percentile:g} wait" if percentile else "mean wait"


def headline(plan: Findings) -> str:
    goal, point = plan.goal, plan.plan
    if plan.current.get("contradicted"):
        return "The recorded waits contradict the replay, so no advice is given."
    if not has_goal(goal):
        wait = duration(
            point["percentile_wait"] if goal["percentile"] else point["mean_wait"], plan.log["mean_service"]
        )
        return f"The {statistic(plan)} now is {wait}. For a plan, give a target wait, or holding and capacity costs."
    aim = "For the least cost"
    if goal["target_wait"]:
        aim = f"For a {statistic(plan)} of at most {duration(goal['target_wait'])}"
    if goal["adjust"] == "speed":
        return f"{aim}, serve at {point['speed']:.4g} times today's speed {_interval(point['speed_limits'])}."
    if "mean_servers" in point:
        return f"{aim}, {_change(point['servers_added'])} {_interval(point['servers_added_limits'], '+')}."
    return f"{aim}, use {counted(point['servers'], 'server')} {_interval(point['servers_limits'])}."


def _change(added: int) -> str:
    if added < 0:
        return f"take {counted(-added, 'server')} from every open period, leaving at least one"
    return f"add {counted(added, 'server')} to every open period" if added else "keep the staff as they are"


def _interval(ends: list[float], sign: str = "") -> str:
    def number(x: float) -> str:
        if not math.isfinite(x):
            return "unknown"
        return f"{x:{sign},.0f}" if abs(x) >= 1000 else f"{x:{sign if x else ''}.4g}"

    return f"(95% CI: {number(ends[0])} to {number(ends[1])})"


def _about_log(plan: Findings) -> str:
    log, horizon = plan.log, plan.goal["horizon"]
    rows, left_out = f"{log['rows']:,} rows", {"skipped": log["rows_skipped"], "filtered out": log["rows_filtered"]}
    if reasons := [f"{count:,} {reason}" for reason, count in left_out.items() if count]:
        rows += f" ({', '.join(reasons)})"
    if log["duration"] is not None:
        source = f"Replay of {rows} over {duration(log['duration'])}."
    else:
        when = f"{duration(horizon)} after opening" if horizon else "in the steady state"
        source = f"Poisson model on {rows}, {when}."
    return (
        f"{source}\nArrivals: {rate(log['arrival_rate'])}, SCV {_scv(log['arrival_scv'])}. "
        f"Service: mean {duration(log['mean_service'])}, SCV {_scv(log['service_scv'])}.\n{_about_system(plan)}"
    )


def _scv(value: float) -> str:
    return f"{round(value, 4):.3g}" if value < 999 else f"{value:,.0f}"


def _about_system(plan: Findings) -> str:
    now, patience, period = plan.current, plan.log.get("patience"), plan.log.get("period")
    servers = counted(now["servers"], "server")
    staff = f"Up to {servers}, counted in periods of {duration(period)}" if period else servers
    overhead = f" Overhead {now['overhead']:.4g}." if now.get("overhead", 1) != 1 else ""
    abandonment = f"Mean patience {duration(patience)}" if patience else "No abandonment"
    return f"{staff}.{overhead} First come, first served. {abandonment}."


def _figures(plan: Findings) -> Table:
    def wait(seconds: float) -> str:
        return duration(seconds, plan.log["mean_service"])

    def interval(ends: list[float]) -> str:
        return " to ".join(map(wait, ends)) if math.isfinite(ends[0]) else ""

    # Each row's key, label and formatter. A row is shown if today's figures have that key.
    rows: list[tuple[str, str, Any]] = [
        ("speed", "speed", "{:.4g}".format),
        ("servers", "servers at the peak" if "mean_servers" in plan.current else "servers", str),
        ("mean_servers", "  on average", "{:.3g}".format),
        ("utilization", "utilization", "{:.1%}".format),
        ("mean_wait", "mean wait", wait),
        ("mean_wait_limits", _INTERVAL, interval),
        ("recorded_mean_wait", _RECORDED, wait),
        ("model_mean_wait", "  model, independent arrivals", wait),
        ("poisson_mean_wait", "  model, Poisson arrivals", wait),
        ("percentile_wait", statistic(plan), wait),
        ("percentile_wait_limits", _INTERVAL, interval),
        ("recorded_percentile_wait", _RECORDED, wait),
    ]
    if target := plan.goal["target_wait"]:
        rows.append(("service_level", f"answered in {duration(target)}", "{:.1%}".format))
    if plan.log.get("patience"):
        rows.append(("prob_abandon", "abandonment", "{:.1%}".format))
        rows.append(("recorded_prob_abandon", _RECORDED, "{:.1%}".format))
    rows.append(("cost", "cost", "{:.5g}".format))
    columns: dict[str, Mapping[str, Any]] = {"replay" if plan.current.get("contradicted") else "now": plan.current}
    if has_advice(plan):
        columns["plan"] = plan.plan
    table = Table("", *columns, box=None, padding=(0, 2), pad_edge=False)
    for key, label, show in rows:
        if key in plan.current:
            table.add_row(label, *(show(point[key]) if key in point else "" for point in columns.values()))
    return table
