"""A schedule as text."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from rich.console import Group
from rich.table import Table
from rich.text import Text

from .._output.formatting import counted, duration
from .._output.text import bullets, closing, doubts
from .findings import Backtest, Findings, Shift

# A table with more periods than this is cut short. The CSV and the JSON have every period.
_MAX_ROWS = 200
_WORST_DAYS = 3
_ABANDONS = {
    "missed": " Those who abandon count against the service level.",
    "answered": " Those who abandon within the target count as answered.",
    "ignored": " Those who abandon are left out of the service level.",
}

# A column of a table: the key of its values, its heading, and the function that formats a value.
_Column = tuple[str, str, Callable[[Any], str]]


def _share(value: float) -> str:
    return f"{value:.1%}" if math.isfinite(value) else "-"


def _wait(seconds: float) -> str:
    """A wait so short that it is only the solver's error is shown as 0."""
    return duration(0.0 if seconds < 1e-4 else seconds)


def _hours(value: float) -> str:
    return f"{value:,.0f}" if value >= 1000 else f"{value:.4g}"


def _amount(value: float) -> str:
    if math.isnan(value):
        return "-"
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _time(moment: str | float) -> str:
    return moment.replace("T", " ")[:16] if isinstance(moment, str) else f"{moment:,.10g} s"


def _goal(found: Findings) -> str:
    """The goal in words, or nothing if there is none."""
    goal, parts = found.goal, []
    if goal["percentile"]:
        parts.append(f"{100 * goal['percentile']:g}% answered in {duration(goal['target_wait'] or 0)}")
    elif goal["target_wait"]:
        parts.append(f"a mean wait of at most {duration(goal['target_wait'])}")
    if goal["max_abandon"]:
        parts.append(f"at most {100 * goal['max_abandon']:g}% abandonment")
    if goal["max_occupancy"]:
        parts.append(f"an occupancy of at most {100 * goal['max_occupancy']:g}%")
    return " and ".join(parts)


def _is_assessed(found: Findings) -> bool:
    """False if shifts only cover the staff given, and nothing is known of the service."""
    return not math.isnan(found.system["mean_service"])


def _backlog(found: Findings) -> float:
    """The hours of work that are left for later staff."""
    return found.total["clearing_hours"] if found._leaves_backlog else 0.0


def headline(found: Findings) -> str:
    total, goal, amount = found.total, _goal(found), f"{_hours(found.total['server_hours'])} server-hours"
    if found.shifts is not None:
        # If a shift comes up on several days, one person may work it on each, so the total is no head count.
        if len({shift["name"] for shift in found.shifts}) < len(found.shifts):
            amount = f"{counted(total['people'], 'shift')} of one person each ({amount})"
        else:
            amount = f"{total['people']:,} {'person' if total['people'] == 1 else 'people'} on shifts ({amount})"
    if found.method != "given":
        worked = ""
        if "worked_hours" in total:
            worked = f" With overtime, {_hours(total['worked_hours'] - _backlog(found))} hours are worked."
        if found._leaves_backlog:
            worked += f" Work left in the backlog at the end: {_backlog(found):,.1f} hours."
        return f"For {goal} in every period, use {amount}.{worked}"
    if found.shifts is not None:
        return f"To cover the staff given, use {amount}."
    if not goal:
        return f"With the staff given ({amount}), the mean wait is {_wait(total['mean_wait'])}."
    count = len(found.periods)
    return f"The staff given ({amount}) meet {goal} in {count - total['periods_missed']:,} of {count:,} periods."


def _inputs(found: Findings) -> str:
    """What was read and what was assumed."""
    system, history = found.system, found.history
    reasons = (system["rows_skipped"], "skipped"), (system["rows_filtered"], "filtered out")
    left_out = [f"{rows:,} {reason}" for rows, reason in reasons if rows]
    text = f"Read {counted(system['rows'], 'row')}" + (f" ({', '.join(left_out)})" if left_out else "")
    text += (
        f". The forecast for {history['day']}, from {counted(history['past_days'], 'day')}, is " if history else ": "
    )
    periods = f"{counted(len(found.periods), 'period')} of {duration(system['period'])}"
    if not _is_assessed(found):
        return f"{text}{periods}."
    patience = f"mean patience {duration(system['patience'])}" if system["patience"] else "nobody abandons"
    text += f"{_amount(found.total['arrivals'])} arrivals in {periods}.\n"
    overhead = f", with an overhead of {system['overhead']:.4g}" if system["overhead"] != 1 else ""
    text += f"Mean service {duration(system['mean_service'])}{overhead}; {patience}."
    if system["patience"] and found.goal["target_wait"] is not None:
        text += _ABANDONS[found.goal.get("abandons", "missed")]
    if history and history["scenarios"]:
        text += f" The figures allow for the forecast's errors on the last {counted(history['scenarios'], 'day')}."
    return text


def _measures(found: Findings, in_total: bool = False) -> list[_Column]:
    """A column for each measure that applies. If nobody abandons, the ASA is shown only in total."""
    if not _is_assessed(found):
        return []
    columns: list[_Column] = [("mean_wait", "mean wait", _wait)]
    if found.goal["target_wait"] is not None:
        columns.insert(0, ("service_level", f"in {duration(found.goal['target_wait'])}", _share))
    if "mean_answer_wait" in found.total and (in_total or found.system["patience"]):  # An old pickle lacks it.
        columns.append(("mean_answer_wait", "ASA", _wait))
    if found.system["patience"]:
        columns.append(("prob_abandon", "abandon", _share))
    return [*columns, ("occupancy", "occupancy", _share)]


def _table(first: str, columns: list[_Column], rows: Iterable[tuple[str, Mapping[str, Any]]]) -> Table:
    """Each row is a label, which goes under the heading `first`, and a dict with the keys of the `columns`."""
    table = Table(first, box=None, padding=(0, 1), pad_edge=False)
    for _, heading, _ in columns:
        table.add_column(heading, justify="right")
    for label, row in rows:
        table.add_row(Text(label), *(show(row[key]) for key, _, show in columns))
    return table


def _comparison(found: Findings, totals: Mapping[str, Any], *more: _Column, has_shifts: bool = False) -> Table:
    columns: list[_Column] = [("server_hours", "server-\nhours", _hours), *_measures(found, in_total=True), *more]
    if "worked_hours" in totals:
        columns.insert(1, ("worked_hours", "worked\n+ backlog" if found._leaves_backlog else "hours\nworked", _hours))
    rows = [("this roster" if has_shifts else "this schedule", totals)]
    if "erlang_c_server_hours" in totals:
        label = "Erlang C, without shifts" if has_shifts else "Erlang C"
        rows.append((label, {key: totals[f"erlang_c_{key}"] for key, _, _ in columns}))
    return _table("", columns, rows)


def _periods(found: Findings) -> list[Any]:
    columns: list[_Column] = [("arrivals", "arrivals", _amount), ("servers", "servers", "{:g}".format)]
    if found.system["shrinkage"]:
        columns.append(("scheduled", "scheduled", str))
    if found.shifts is not None:
        columns.append(("needed", "needed", "{:g}".format))
    columns += _measures(found)
    if "erlang_c_server_hours" in found.total:
        shown = "service_level" if found.goal["percentile"] else "mean_wait"
        key, heading, show = next(column for column in columns if column[0] == shown)
        columns += [("erlang_c_servers", "Erlang C\nservers", str), (f"erlang_c_{key}", f"Erlang C\n{heading}", show)]
    labels = [found._demand.label(i) for i in range(min(len(found.periods), _MAX_ROWS))]
    more = len(found.periods) - len(labels)
    if found._demand.date and len({label[:10] for label in labels}) == 1 and not more:
        labels = [label[11:] for label in labels]  # A single day needs no date.
    rows = [
        (label if row["meets_goal"] else f"{label} !", row) for label, row in zip(labels, found.periods, strict=False)
    ]
    table = _table("start", columns, rows)
    return [table, Text(f"... and {more:,} more periods, which are in the CSV and the JSON.")] if more else [table]


def _shifts(shifts: list[Shift]) -> Table:
    columns: list[_Column] = [("start", "start", _time), ("end", "end", _time)]
    columns += [("people", "people", "{:,}".format), ("cost", "cost", "{:,.10g}".format)]
    return _table("shift", columns, [(shift["name"], shift) for shift in shifts if shift["people"]])


def _about_roster(found: Findings) -> str:
    """What the roster costs, and the server-hours to compare with a schedule that has no shifts."""
    total, needed = found.total, sum(period["needed"] * period["length"] for period in found.periods) / 3600
    gap, paid = total.get("optimality_gap", math.nan), total.get("paid_hours", 0.0) - _backlog(found)
    text = f"Cost of the shifts: {total['cost']:,.10g}. "
    text += "The optimality gap is not known.\n" if math.isnan(gap) else f"The optimality gap is {gap:.1%}.\n"
    text += f"Rostered hours, with any shrinkage but without breaks: {_hours(total['scheduled_hours'])}."
    text += f" Paid hours, with overtime: {_hours(paid)}.\n" if paid > total["scheduled_hours"] else "\n"
    if found.method == "given":
        return f"{text}The staff given come to {_hours(needed)} server-hours."
    return f"{text}Without shifts, {_hours(needed)} server-hours would meet the goal."


def _backtest(found: Findings, record: Backtest) -> list[Any]:
    days, by_level = record["days"], bool(found.goal["percentile"])
    worst = sorted(days, key=lambda day: day["service_level"] if by_level else -day["mean_wait"])[:_WORST_DAYS]
    columns: list[_Column] = [("forecast", "forecast", _amount), ("arrivals", "actual", _amount), *_measures(found)]
    table = _table("worst days", columns, [(day["date"], day) for day in worst])
    staffed = "staffed without shifts" if found.shifts else "staffed"
    title = f"Backtest on the last {counted(len(days), 'day')}, each {staffed} from the days before it"
    return [Text(), Text(title, "bold"), _comparison(found, record), Text(), table]


def as_renderable(found: Findings) -> Group:
    missed = [("periods_missed", "periods\nmissed", str)] if _goal(found) else []
    parts: list[Any] = [*doubts(found.warnings[: found._doubts]), Text(_inputs(found)), bullets(found.notes)]
    parts += [Text(), Text(headline(found), "bold")]
    if found.shifts is not None:
        parts.append(Text(_about_roster(found)))
    if _is_assessed(found):
        parts += [Text(), _comparison(found, found.total, *missed, has_shifts=found.shifts is not None)]
    if found.history and found.history["record"]:
        parts += _backtest(found, found.history["record"])
    if found.shifts is not None:
        parts += [Text(), _shifts(found.shifts)]
    return Group(*parts, Text(), *_periods(found), *closing(found.warnings[found._doubts :]))
