"""A plan as text."""

import math
from typing import Any

from rich.console import Group
from rich.table import Table
from rich.text import Text

from .._output.formatting import counted, duration, rate
from .._output.text import bullets, closing, doubts
from .findings import Findings

_INPUTS = {"load": "arrivals", "speed": "speed", "service_scv": "service SCV", "arrival_scv": "arrival SCV"}


def as_renderable(plan: Findings) -> Group:
    """What is in doubt, what was read and assumed, the answer, and then the detail."""
    first, later = plan.warnings[: plan._doubts], plan.warnings[plan._doubts :]
    answer, read = [Text(headline(plan), "bold")], [Text(_about_log(plan)), bullets(plan.notes), Text()]
    parts: list[Any]
    if plan.current.get("contradicted"):
        parts = [*answer, Text(first[0]), Text(), *doubts(first[1:]), *read]
    else:
        parts = [*doubts(first), *read, *answer, Text()]
    return Group(*parts, _figures(plan), *_sensitivity(plan), *closing(later))


def _sensitivity(plan: Findings) -> list[Text]:
    known = {name: value for name, value in plan.plan["elasticity"].items() if math.isfinite(value)}
    if plan.current.get("contradicted"):
        return []
    if plan.plan["mean_wait"] * plan.plan["speed"] < 1e-3 * plan.log["mean_service"]:
        # A log that is in doubt may be one that cannot show waits.
        return [] if plan._doubts else [Text(), Text("Almost nobody waits at this capacity.")]
    effects = [
        f"{_INPUTS[name]} {round(known[name], 2) + 0:+.2f}%"
        for name in sorted(known, key=lambda name: -abs(known[name]))
    ]
    if not known:
        return []
    text = f"Change in the {statistic(plan)} for 1% more: {', '.join(effects)}."
    if unknown := [_INPUTS[name] for name in plan.plan["elasticity"] if name not in known]:
        text += f" None is given for {', '.join(unknown)}: a small change there takes it to 0, or out of reach."
    return [Text(), Text(text)]


def has_advice(plan: Findings) -> bool:
    return f"{plan.goal['adjust']}_limits" in plan.plan and not plan.current.get("contradicted")


def statistic(plan: Findings) -> str:
    share = plan.goal["percentile"]
    return f"p{100 * share:g} wait" if share else "mean wait"


def headline(plan: Findings) -> str:
    goal, point = plan.goal, plan.plan
    if plan.current.get("contradicted"):
        return "The recorded waits contradict the replay, so no advice is given."
    if not has_advice(plan):
        wait = duration(point["percentile_wait" if goal["percentile"] else "mean_wait"], plan.log["mean_service"])
        return f"The {statistic(plan)} now is {wait}. For a plan, give --target-wait or the two costs."
    aim = "For the least cost"
    if goal["target_wait"]:
        aim = f"For a {statistic(plan)} of at most {duration(goal['target_wait'])}"
    limits = [_number(limit) for limit in point[f"{goal['adjust']}_limits"]]
    if goal["adjust"] == "speed":
        answer = f"serve at {point['speed']:.4g} times today's speed"
    elif "mean_servers" in point:
        answer, limits = _change(point["servers_added"]), [_number(x, "+") for x in point["servers_added_limits"]]
    else:
        answer = f"use {counted(point['servers'], 'server')}"
    return f"{aim}, {answer} (95% limits: {' to '.join(limits)})."


def _change(added: int) -> str:
    if added < 0:
        return f"take {counted(-added, 'server')} from every open period, leaving at least one"
    return f"add {counted(added, 'server')} to every open period" if added else "keep the staff as they are"


def _number(x: float, sign: str = "") -> str:
    if not math.isfinite(x):
        return "unknown"
    return f"{x:{sign},.0f}" if abs(x) >= 1000 else f"{x:{sign if x else ''}.4g}"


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
        f"{source}\nArrivals: {rate(log['arrival_rate'])}, SCV {_scv(log['arrival_scv'])}. "
        f"Service: mean {duration(log['mean_service'])}, SCV {_scv(log['service_scv'])}.\n{_about_desk(plan)}"
    )


def _scv(value: float) -> str:
    return f"{round(value, 4):.3g}" if value < 999 else f"{value:,.0f}"


def _about_desk(plan: Findings) -> str:
    now, patience, period = plan.current, plan.log.get("patience"), plan.log.get("period")
    staff = counted(now["servers"], "server")
    parts = [f"Up to {staff}, counted in periods of {duration(period)}" if period else staff]
    if now.get("overhead", 1) != 1:
        parts.append(f"Overhead {now['overhead']:.4g}")
    leaving = f"Mean patience {duration(patience)}" if patience else "Nobody gives up"
    return ". ".join([*parts, "First come, first served", f"{leaving}."])


def _figures(plan: Findings) -> Table:
    def wait(seconds: float) -> str:
        return duration(seconds, plan.log["mean_service"])

    def limits(pair: list[float]) -> str:
        return " to ".join(map(wait, pair)) if math.isfinite(pair[0]) else ""

    points = [plan.current, plan.plan] if has_advice(plan) else [plan.current]
    rows: list[tuple[str, str, Any]] = [
        ("speed", "speed", "{:.4g}".format),
        ("servers", "servers at the peak" if "mean_servers" in plan.current else "servers", str),
        ("mean_servers", "  on average", "{:.3g}".format),
        ("utilization", "utilization", "{:.1%}".format),
        ("mean_wait", "mean wait", wait),
        ("mean_wait_limits", "  95% limits", limits),
        ("recorded_mean_wait", "  as recorded in the log", wait),
        ("model_mean_wait", "  model, independent arrivals", wait),
        ("poisson_mean_wait", "  model, Poisson arrivals", wait),
        ("percentile_wait", statistic(plan), wait),
        ("percentile_wait_limits", "  95% limits", limits),
        ("recorded_percentile_wait", "  as recorded in the log", wait),
    ]
    if "service_level" in plan.current:
        rows.append(("service_level", f"answered in {duration(plan.goal['target_wait'])}", "{:.1%}".format))
    if plan.log.get("patience"):
        rows.append(("prob_abandon", "give up", "{:.1%}".format))
        rows.append(("recorded_prob_abandon", "  as recorded in the log", "{:.1%}".format))
    rows.append(("cost", "cost", "{:.5g}".format))
    headings = ["replay"] if plan.current.get("contradicted") else ["now", "plan"][: len(points)]
    table = Table("", *headings, box=None, padding=(0, 2), pad_edge=False)
    for key, label, show in rows:
        if key in plan.current:
            table.add_row(label, *(show(point[key]) if key in point else "" for point in points))
    return table
