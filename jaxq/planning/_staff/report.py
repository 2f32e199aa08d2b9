"""A schedule as text."""

import math
from collections.abc import Callable
from typing import Any

from rich.console import Group
from rich.table import Table
from rich.text import Text

from .._output.formatting import counted, duration
from .._output.text import bullets, closing, doubts
from .findings import Findings

# A longer table is cut short. The CSV and the JSON have every period.
_MOST_ROWS = 200
_WORST_DAYS = 3


def share(value: float) -> str:
    return f"{value:.1%}" if math.isfinite(value) else "-"


def wait(seconds: float) -> str:
    """Without the digits that are only the solver's error."""
    return duration(0.0 if seconds < 1e-4 else seconds)


def hours(value: float) -> str:
    return f"{value:,.0f}" if value >= 1000 else f"{value:.4g}"


def _amount(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def aim(found: Findings) -> str:
    goal, parts = found.goal, []
    if goal["percentile"]:
        parts.append(f"{100 * goal['percentile']:g}% answered in {duration(goal['target_wait'])}")
    elif goal["target_wait"]:
        parts.append(f"a mean wait of at most {duration(goal['target_wait'])}")
    if goal["max_abandon"]:
        parts.append(f"at most {100 * goal['max_abandon']:g}% giving up")
    if goal["max_occupancy"]:
        parts.append(f"an occupancy of at most {100 * goal['max_occupancy']:g}%")
    return " and ".join(parts)


def headline(found: Findings) -> str:
    total, amount = found.total, f"{hours(found.total['server_hours'])} server-hours"
    if found.shifts is not None:
        if len({shift["name"] for shift in found.shifts}) < len(found.shifts):
            amount = f"{counted(total['people'], 'shift')} of one person each ({amount})"
        else:
            amount = f"{total['people']:,} {'person' if total['people'] == 1 else 'people'} on shifts ({amount})"
    if found.method != "given":
        return f"For {aim(found)} in every period, use {amount}."
    if found.shifts is not None:
        return f"To cover the staff given, use {amount}."
    if not aim(found):
        return f"The staff given ({amount}) make a mean wait of {wait(total['mean_wait'])}."
    count = len(found.periods)
    return f"The staff given ({amount}) meet {aim(found)} in {count - total['periods_missed']:,} of {count:,} periods."


def _about(found: Findings) -> str:
    system, history = found.system, found.history
    reasons = ("rows_skipped", "skipped"), ("rows_filtered", "filtered out")
    left_out = [f"{system[key]:,} {word}" for key, word in reasons if system[key]]
    text = f"Read {counted(system['rows'], 'row')}" + (f" ({', '.join(left_out)})" if left_out else "")
    if history is None:
        text += ": "
    else:
        text += f". The forecast for {history['day']}, from {counted(history['past_days'], 'day')}, is "
    periods = f"{counted(len(found.periods), 'period')} of {duration(system['period'])}"
    patience = f"mean patience {duration(system['patience'])}" if system["patience"] else "nobody gives up"
    text += f"{_amount(found.total['arrivals'])} arrivals in {periods}.\n"
    overhead = f", with an overhead of {system['overhead']:.4g}" if system["overhead"] != 1 else ""
    text += f"Mean service {duration(system['mean_service'])}{overhead}; {patience}."
    if history is not None and history["scenarios"]:
        text += f" The figures allow for the forecast's errors on the last {counted(history['scenarios'], 'day')}."
    return text


def _figures(found: Findings) -> list[tuple[str, str, Callable[[Any], str]]]:
    """The key, heading and format of each figure that applies."""
    figures: list[tuple[str, str, Callable[[Any], str]]] = [("mean_wait", "mean wait", wait)]
    if found.goal["target_wait"] is not None:
        figures.insert(0, ("service_level", f"in {duration(found.goal['target_wait'])}", share))
    if found.system["patience"]:
        figures.append(("prob_abandon", "give up", share))
    return [*figures, ("occupancy", "occupancy", share)]


def _table(first: str, *others: str) -> Table:
    table = Table(first, box=None, padding=(0, 1), pad_edge=False)
    for heading in others:
        table.add_column(heading, justify="right")
    return table


def _comparison(found: Findings, totals: dict[str, Any], last: list[Any]) -> Table:
    figures = [("server_hours", "server-hours", hours), *_figures(found), *last]
    table = _table("", *(heading for _, heading, _ in figures))
    for label, prefix in (("these staff", ""), ("Erlang C's", "erlang_c_")):
        if f"{prefix}server_hours" in totals:
            table.add_row(label, *(show(totals[prefix + key]) for key, _, show in figures))
    return table


def _periods(found: Findings) -> list[Any]:
    columns: list[Any] = [("arrivals", "arrivals", _amount), ("servers", "servers", "{:g}".format)]
    if found.system["shrinkage"]:
        columns.append(("scheduled", "scheduled", str))
    if found.shifts is not None:
        columns.append(("needed", "needed", "{:g}".format))
    columns += _figures(found)
    if "erlang_c_server_hours" in found.total:
        delivered = ("service_level", share) if found.goal["percentile"] else ("mean_wait", wait)
        columns += [("erlang_c_servers", "Erlang C", str), (f"erlang_c_{delivered[0]}", "gives", delivered[1])]
    labels = [found._demand.label(i) for i in range(min(len(found.periods), _MOST_ROWS))]
    if found._demand.date and len({label[:10] for label in labels}) == 1 and len(labels) == len(found.periods):
        labels = [label[11:] for label in labels]
    table = _table("start", *(heading for _, heading, _ in columns))
    for label, period in zip(labels, found.periods, strict=False):
        table.add_row(label + ("" if period["meets_goal"] else " !"), *(show(period[key]) for key, _, show in columns))
    more = len(found.periods) - len(labels)
    return [table, Text(f"... and {more:,} more periods, which --csv and --json give.")] if more else [table]


def _shifts(shifts: list[dict[str, Any]]) -> Table:
    table = _table("shift", "start", "end", "people", "cost")
    for shift in shifts:
        if shift["people"]:
            times = (
                f"{shift[key]:,.10g} s" if isinstance(shift[key], float) else shift[key].replace("T", " ")[:16]
                for key in ("start", "end")
            )
            table.add_row(Text(shift["name"]), *times, f"{shift['people']:,}", f"{shift['cost']:,.10g}")
    return table


def _record(found: Findings, record: dict[str, Any]) -> list[Any]:
    days, by_level = record["days"], bool(found.goal["percentile"])
    worst = sorted(days, key=lambda day: day["service_level"] if by_level else -day["mean_wait"])[:_WORST_DAYS]
    columns = [("forecast", "forecast", _amount), ("arrivals", "came", _amount), *_figures(found)]
    table = _table("worst days", *(heading for _, heading, _ in columns))
    for day in worst:
        table.add_row(day["date"], *(show(day[key]) for key, _, show in columns))
    staffed = "staffed without shifts" if found.shifts else "staffed"
    title = f"Its record on the last {counted(len(days), 'day')}, each {staffed} from the days before it"
    return [Text(), Text(title, "bold"), _comparison(found, record, []), Text(), table]


def as_renderable(found: Findings) -> Group:
    missed = [("periods_missed", "periods missed", str)] if aim(found) else []
    parts: list[Any] = [*doubts(found.warnings[: found._doubts]), Text(_about(found)), bullets(found.notes)]
    parts += [Text(), Text(headline(found), "bold"), Text()]
    parts.append(_comparison(found, found.total, missed))
    if found.history is not None and found.history["record"] is not None:
        parts += _record(found, found.history["record"])
    if found.shifts is not None:
        parts += [Text(), _shifts(found.shifts)]
    return Group(*parts, Text(), *_periods(found), *closing(found.warnings[found._doubts :]))
