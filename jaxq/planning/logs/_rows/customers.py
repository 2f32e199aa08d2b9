"""From a table of text to customers."""

from typing import Any

import numpy as np

from ..._output.formatting import counted
from .._cells.numbers import UNKNOWN
from .._cells.times import Times
from .._columns.opening import open_columns
from .._formats.sources import Sources
from .._options import Options
from .._unclear import with_every_problem
from . import plausibility, slurm, summaries
from .outcomes import outcomes
from .rows import Rows
from .stamps import as_arrivals, check_for_hidden_waits

# Blank service times suggest unfinished services if most of them come after this share of the arrivals.
_LATE = 0.9


def read(source: Any, options: Options, are_customers: bool) -> dict[str, Any]:
    """The fields of `Log`, for `read_log`. `are_customers` switches off the checks for counts by interval."""
    sources = Sources(source)
    return with_every_problem(lambda tried: _read(sources, tried, are_customers), options)


def _read(sources: Sources, options: Options, are_customers: bool) -> dict[str, Any]:
    with_arrivals, with_waits = "arrival" not in options.ignored, "wait" not in options.ignored
    opened = open_columns(sources, options)
    try:
        opened.picker.choose(with_arrivals or any(edge is not None for edge in options.window), with_waits)
    except ValueError:
        if not are_customers:
            plausibility.explain_unclear_columns(opened.picker)
        raise
    rows = Rows(opened)
    slurm.drop_job_steps(rows)
    times = rows.arrivals()
    if times is not None:
        plausibility.check_named_arrivals(rows, times)
    if times is not None and not are_customers:
        plausibility.check_rows_are_customers(rows, times.seconds[rows.keep])
    if "service" in rows.roles and not are_customers:
        plausibility.check_rows_are_not_summaries(rows)
    if "service" in rows.roles:
        plausibility.check_service_column(rows)
    if not rows.abandoned and "served_by" not in rows.roles:
        plausibility.check_for_abandonment(rows)
    times = None if times is None else as_arrivals(rows, times)
    found = customers(rows, times, rows.apply_window(times))
    if with_arrivals and times is not None and "arrival" in rows.roles:
        found["_may_hide_waits"] = found["waits"] is None and check_for_hidden_waits(rows)
        plausibility.check_for_midnights(rows, times)
        plausibility.check_dates(rows, times)
    return found if with_arrivals else found | {"arrivals": None}


def _are_late(rows: Rows, times: Times | None, which: np.ndarray) -> bool:
    return times is not None and bool(np.median(times.seconds[which]) >= np.quantile(times.seconds[rows.keep], _LATE))


def _check_for_unfinished(rows: Rows, times: Times | None, is_unknown: np.ndarray) -> None:
    """Warn if some rows with no service time are of customers who were still in service when the log was written."""
    if not (lacking := is_unknown & rows.keep).any():
        return
    has_durations = "service" in rows.roles
    cells = rows.column("service" if has_durations else "service_end")
    lacking[lacking] = cells[lacking].str.fullmatch(UNKNOWN).to_numpy(bool)
    if not has_durations:
        lacking[lacking] = rows.column("service_start")[lacking].str.contains(r"\d").to_numpy(bool)
    if lacking.any() and (not has_durations or _are_late(rows, times, lacking)):
        lack = "near the end of the log with no service time" if has_durations else "with a start but no end"
        rows.warn(
            f"Left out {counted(int(lacking.sum()), 'row')} {lack}. If those customers were still in service, that "
            "drops the longest services and understates the load and the waits. To avoid it, stop before they "
            "arrived, with `until`."
        )


def _require_services(rows: Rows, services: np.ndarray) -> None:
    if "service" in rows.roles:
        rows.require(services, "service", "service time")
        rows.drop(services < 0, "negative service time", "service")
    else:
        rows.drop(~np.isfinite(services), "missing or unreadable start or end", "service_end")
        rows.drop(services < 0, "service ends before it starts", "service_end")


def customers(rows: Rows, times: Times | None, closed: np.ndarray | None) -> dict[str, Any]:
    """The fields of `Log` for the rows that are still in use, after skipping any that are not usable customers.

    `closed` is what `Rows.apply_window` returned.
    """
    services, unitless = rows.service_times()
    if "service" in rows.roles and (times is None or times.kind in ("number", "interarrival", "unitless interarrival")):
        summaries.drop_totals(rows, services)
        summaries.drop_statistics(rows, services)
    slurm.drop_jobs_that_never_ran(rows, services)
    found = outcomes(rows, services)
    abandoned = np.zeros(len(services), bool) if found.abandoned is None else found.abandoned
    _check_for_unfinished(rows, times, np.isnan(services) & ~abandoned)
    _require_services(rows, np.where(abandoned, 0.0, services))
    rows.check_enough()
    if abandoned[rows.keep].all():
        raise ValueError("`abandoned` marks every row, so no service time is known.")
    services, order = np.where(abandoned, np.nan, services), np.flatnonzero(rows.keep)
    fields: dict[str, Any] = {"arrivals": None}
    if times is not None:
        plausibility.check_units(rows, times, np.nan_to_num(services[order]), unitless)
        plausibility.check_files_differ(rows, times, services[order])
        order = order[np.argsort(times.seconds[order], kind="stable")]
        clock, date = times.from_first_midnight(order)
        fields = {
            "arrivals": times.seconds[order] - times.seconds[order[0]],
            "_closed": 0.0 if closed is None else np.diff(closed[order]),
            "_clock": clock,
            "_has_clock": times.has_clock,
            "_date": date if times.has_year else None,
            "_lags": 0.0 if rows.lags is None else rows.lags[order],
        }
    by_row = {"services": services} | found._asdict()
    fields |= {name: None if each is None else each[order] for name, each in by_row.items()}
    return fields | {"_is_unit_assumed": unitless and not rows.dialect.name} | rows.reading_report()
