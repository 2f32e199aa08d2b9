"""From a table of text to customers."""

from typing import Any

import numpy as np

from .._cells.times import DAY, Times
from .._options import Options
from . import evidence, summaries
from .outcomes import outcomes
from .rows import Condition, Rows, open_columns


def read(source: Any, named: dict[str, Any], options: Options, are_customers: bool) -> dict[str, Any]:
    """The fields of `Log`. A role that is named False is not read."""
    with_arrivals, with_waits = (named[role] is not False for role in ("arrival", "wait"))
    opened = open_columns(source, {role: name for role, name in named.items() if name is not False}, options)
    try:
        opened.picker.choose(with_arrivals or any(edge is not None for edge in options.window), with_waits)
    except ValueError:
        if not are_customers:
            evidence.explain_unclear_columns(opened.picker)
        raise
    rows = Rows(opened, options)
    summaries.drop_job_steps(rows)
    times = rows.arrivals()
    if times is not None and not are_customers:
        evidence.check_rows_are_customers(rows, times.seconds[rows.keep])
    if "service" in rows.roles:
        evidence.check_service_column(rows)
    if not opened.abandoned and "served_by" not in rows.roles:
        evidence.check_nobody_gave_up(rows, opened)
    found = customers(rows, times, rows.apply_window(times), opened.abandoned, with_waits)
    if times is not None and with_arrivals:
        evidence.check_arrival_column(rows, times, found["waits"] is not None)
        evidence.check_dates(rows, times)
    return found if with_arrivals else found | {"arrivals": None}


def _services(rows: Rows) -> tuple[np.ndarray, bool]:
    if "service" in rows.roles:
        return rows.durations("service", rows.options.service_scale, "--service-unit")
    return rows.between("service_start", "service_end"), False


def _require_services(rows: Rows, services: np.ndarray) -> None:
    if "service" in rows.roles:
        rows.require(services, "service", "service time")
        rows.drop(services < 0, "negative service time", "service")
    else:
        rows.drop(~np.isfinite(services), "missing or unreadable start or end", "service_end")
        rows.drop(services < 0, "service ends before it starts", "service_end")


def customers(
    rows: Rows, times: Times | None, closed: np.ndarray | None, abandoned: list[Condition], with_waits: bool
) -> dict[str, Any]:
    """The fields of `Log`, for the rows that are still in use and have what a customer needs."""
    services, unitless = _services(rows)
    if "service" in rows.roles and (times is None or times.kind in ("number", "gaps", "bare gaps")):
        summaries.drop_totals(rows, services)
        summaries.drop_statistics(rows, services)
    summaries.drop_jobs_that_never_ran(rows, services)
    found = outcomes(rows, services, abandoned, with_waits)
    gave_up = np.zeros(len(services), bool) if found.abandoned is None else found.abandoned
    _require_services(rows, np.where(gave_up, 0.0, services))
    rows.check_enough()
    if gave_up[rows.keep].all():
        raise ValueError("--abandoned marks every row, so no service time is known.")
    services, order = np.where(gave_up, np.nan, services), np.flatnonzero(rows.keep)
    fields: dict[str, Any] = {"arrivals": None}
    if times is not None:
        evidence.check_units(rows, times, np.nan_to_num(services[order]), unitless)
        evidence.check_files_differ(rows, times, services[order])
        order = order[np.argsort(times.seconds[order], kind="stable")]
        clock = times.clock()[order]
        days = 0 if times.origin is None else int(np.round(clock.min(), 1) // DAY)
        fields = {
            "arrivals": times.seconds[order] - times.seconds[order[0]],
            "_closed": 0.0 if closed is None else np.diff(closed[order]),
            "_clock": clock - days * DAY,
            "_has_clock": times.origin is not None or times.kind == "clock",
            "_date": times.date_after(days) if times.has_year else None,
        }
    by_row = {"services": services} | found._asdict()
    return fields | {name: None if each is None else each[order] for name, each in by_row.items()} | rows.account()
