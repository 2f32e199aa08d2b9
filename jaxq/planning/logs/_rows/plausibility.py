"""Plausibility checks: whether the name and the values of each column fit the role that it was given.

A column that clearly does not fit raises an error. One that is only doubtful is read, with a warning.
"""

import contextlib
import http
import re

import numpy as np
import pandas as pd

from ..._output.formatting import duration
from .._cells.dates import SERIALS
from .._cells.kinds import TIMESTAMPS, as_compact_clocks
from .._cells.times import DAY, Times, from_text
from .._columns.candidates import holds_identifiers, start_and_end
from .._columns.picker import Picker, listed
from .._names import SECONDS, best_named, is_named_as_a_label, is_named_as_a_time, plain, words_in
from .._unclear import unclear
from .rows import Rows
from .spacing import commonest, looks_even

_STATISTIC = re.compile(r"(?i)(?<![a-z])(avg|average|mean|median|p\d\d|\d\d(\.\d+)?(%|th))(?![a-z])")
_TALLY = re.compile(
    r"(?i)^(count|n)$|samples|requests|request.?count|calls|throughput|(?<![a-z])(reqs|[rqt]ps)(?![a-z])"
)
_NO_COUNTS = re.compile(r"(?i)(\b|_)(age|patient|customer|ticket|room|status|code|priority|type)$")
_HTTP = {status.value for status in http.HTTPStatus} | {499}
_ABANDONED = re.compile(r"(?i)hang(ed)?( ?up)?|hung ?up|abandon\w*|reneged?|missed|no ?answer|gave ?up|left|lwbs")
_EVENTS = {"start", "complete", "started", "completed", "end", "begin", "finish"}
# Evenly spaced times that are closer than this many seconds may be those of a load test, not of intervals.
_SHORTEST_INTERVAL = 60
_USE_STAFF = "For counts by interval, use `staff(read_counts(...))`."


def _count_columns(picker: Picker) -> list[int]:
    numbers = {i: picker.table.names[i] for i in picker.of_kind("number")}
    return best_named("count", numbers) or best_named("handling", dict(enumerate(picker.table.names)))


def _interval_of(seconds: np.ndarray, least: float = _SHORTEST_INTERVAL) -> float | None:
    steps = np.diff(np.unique(seconds[np.isfinite(seconds)]))
    if len(steps) < 2 or not looks_even(seconds):
        return None
    return interval if (interval := commonest(steps)) >= least else None


def explain_unclear_columns(picker: Picker) -> None:
    """When the columns cannot be picked, raise a more helpful error if the file holds counts by interval."""
    counts = _count_columns(picker)
    for position in picker.of_kind("clock", "datetime", "date") if counts else ():
        cells, interval = picker.sample(position), None
        if picker.kinds[position] == "date":
            cells = cells + " 00:00"
        else:  # Drop the end of a range such as 09:00-09:30.
            cells = cells.str.replace(r"(?<=:\d\d) ?- ?\d+:\d\d$", "", regex=True)
        with contextlib.suppress(ValueError):
            interval = _interval_of(from_text(cells, "", None).seconds)
        if interval:
            raise ValueError(_about_intervals(picker, interval, counts))


def _about_intervals(picker: Picker, interval: float, counts: list[int]) -> str:
    finding = f"The rows are {duration(interval)} apart and have {listed(picker.table, counts)}"
    return f"{finding}, so each is an interval. {_USE_STAFF} If each row is one customer, give `customers=True`."


def check_rows_are_customers(rows: Rows, seconds: np.ndarray) -> None:
    """Evenly spaced times beside a column of counts suggest that the rows are intervals."""
    picker, counts = rows.picker, _count_columns(rows.picker)
    spare = [i for i in picker.free(("number",)) if picker.sample(i).str.fullmatch(r"\d*").all()]
    spare = [i for i in spare if not _NO_COUNTS.search(picker.table.names[i])]
    if not (counts or spare) or not (interval := _interval_of(seconds, least=1.0)):
        return
    is_single = all(picker.sample(i).isin(["1", ""]).all() for i in counts)
    if counts and not is_single and len(np.unique(seconds)) == len(seconds) and interval >= _SHORTEST_INTERVAL:
        raise ValueError(_about_intervals(picker, interval, counts))
    if (counts and not is_single) or (not counts and len(seconds) > 5 and interval >= 300):
        rows.warn(
            f"The times are {duration(interval)} apart, and {listed(rows.table, counts or spare)} may hold counts. "
            f"Each row was taken for one customer. {_USE_STAFF}"
        )


def check_rows_are_not_summaries(rows: Rows) -> None:
    """An average or a percentile beside a count of requests is a summary of many, as a load test writes."""
    picker, name = rows.picker, rows.name("service")
    if not _STATISTIC.search(" ".join(words_in(name))) and not _STATISTIC.search(name):
        return
    tallies = [i for i in picker.free(("number",)) if _TALLY.search(rows.table.names[i])]
    if tallies := [i for i in tallies if not picker.sample(i).isin(["", "0", "1"]).all()]:
        insist = "`customers=True`" if rows.options.reader == "read_log" else "`count=False`"
        raise ValueError(
            f"The rows are summaries, not customers: {name!r} is a statistic of the many that "
            f"{listed(rows.table, tallies)} count. Export a row for each request. {_USE_STAFF} If each row is one "
            f"customer, give {insist}."
        )


def check_service_column(rows: Rows) -> None:
    """A column that was picked as the only one with numbers may hold status codes, a counter or labels."""
    picker, position, name = rows.picker, rows.roles["service"], rows.name("service")
    cells = picker.sample(position)[picker.sample(position) != ""]
    is_timed = bool(is_named_as_a_time(name) or rows.table.unit(position))
    is_whole = cells.str.fullmatch(r"\d{1,9}").all()
    values = cells.astype(int).to_numpy() if is_whole else np.zeros(0)
    is_plain_number = not is_timed and picker.kinds[position] == "number"
    is_label = is_plain_number and is_named_as_a_label(name)
    is_status = not is_timed and len(values) > 0 and set(values) <= _HTTP and (is_label or _is_mostly_ok(values))
    if plain(name).startswith("contactduration") and "service" in picker.picked and picker.has("wait", "service_start"):
        rows.warn(f"{name!r} was taken for the service time. If it includes the wait, name another with `service`.")
    if not picker.is_service_a_guess:
        if is_status and is_label:
            rows.warn(f"{name!r} was given as the service time, but holds status codes.")
        return
    steps = np.diff(values)
    counts_up = set(steps) == {1} or (set(steps) == {0, 1} and len(rows.kinds) > 1)
    is_counter = not is_timed and len(steps) >= 10 and counts_up
    advice = "Name the service times with `service`, or with `service_start` and `service_end`."
    guesses = start_and_end(rows.table, rows.kinds)
    if best_named("service_end", {0: name}) or best_named("service_start", {0: name}):
        raise ValueError(f"{name!r} is a timestamp, not a service time. {advice}")
    if holds_identifiers(rows.table, position) and rows.options.service_scale is None:
        raise unclear(f"The only column of numbers, {name!r}, holds phone numbers or identifiers. {advice}", **guesses)
    if is_status or is_counter or (is_label and rows.options.service_scale is None):
        what = "status codes" if is_status else "a counter" if is_counter else "no times, judging by its name"
        raise unclear(f"The only column of numbers, {name!r}, holds {what}.{_about_events(picker)} {advice}", **guesses)
    if is_plain_number and not name.isdigit() and cells.str.match(r".*\d$").any():
        rows.warn(f"{name!r} was taken for the service time only because no other column could be. See `service`.")


def _is_mostly_ok(codes: np.ndarray) -> bool:
    return len(codes) >= 10 and bool(0.5 < np.mean(codes == 200) < 1)


def _about_events(picker: Picker) -> str:
    """A sentence of advice if the log has a row for each event, and not for each customer."""
    for position in picker.of_kind("text"):
        if len(_EVENTS & set(picker.sample(position).str.casefold())) > 1:
            name = listed(picker.table, [position])
            return f" Column {name} shows that starts and ends are separate rows: put each customer on one row."
    return ""


def check_named_arrivals(rows: Rows, times: Times) -> None:
    """Warn if the user named plain numbers as the times, although they look like counts or another column has times."""
    picker = rows.picker
    if times.kind != "number" or "arrival" in picker.picked:
        return
    name, keyword = rows.name("arrival"), rows.options.arrival_keyword
    if rows.time_unit("arrival") or any(best_named(role, {0: name}) for role in ("arrival", "interval")):
        return
    reading = f"{name!r} was given as `{keyword}`, so its numbers were read as times in seconds."
    named = picker.named("arrival", (*TIMESTAMPS, "date")) or picker.named("interval", TIMESTAMPS)
    if others := named or picker.free(("datetime",)):
        rows.warn(f"{reading} The times in {listed(rows.table, others)} were not used. Check `{keyword}`.")
    elif best_named("count", {0: name}):
        rows.warn(f"{reading} Its name suggests counts. Check `{keyword}`.")


def check_for_midnights(rows: Rows, times: Times) -> None:
    """Warn if midnight may be a placeholder among the arrival times."""
    name = rows.name("arrival")
    if times.kind in ("clock", "datetime") and rows.has_midnight_spike(at_midnight := times.clock() % DAY == 0):
        clock = times.clock()[rows.keep] % DAY
        if at_midnight[rows.keep].sum() > 3 * np.unique(clock[clock > 0], return_counts=True)[1].max(initial=0):
            rows.warn(
                f"{np.mean(clock == 0):.0%} of the times in {name!r} are exactly midnight. If that stands for "
                '"never", choose a column that every customer has with `arrival`.'
            )


def check_dates(rows: Rows, times: Times) -> None:
    """Warn if times of day may have been read as seconds, or if the arrivals may have the wrong dates."""
    name, cells = rows.name("arrival"), rows.picker.sample(rows.roles["arrival"])
    if times.kind == "number" and rows.time_unit("arrival") is None and as_compact_clocks(cells) is not None:
        values = cells[cells != ""].astype(str)
        if values.str.match(r"0\d{3}").any() or (values.nunique() >= 12 and not values.str.endswith("0").all()):
            rows.warn(f"{name!r} was read in seconds, but could be times of day such as 0930. Write those as 09:30.")
    check_for_unused_dates(rows, times)
    if "arrival_date" in rows.picker.picked:
        days = rows.column("arrival_date")[rows.keep]
        if days.nunique() > len(days) / 2 and np.ptp(times.seconds[rows.keep]) > 30 * DAY * len(days):
            rows.warn(
                f"{rows.name('arrival_date')!r} was taken for the date of arrival, which puts customers months apart. "
                "If it is another date, remove that column, or name the right one with `arrival_date`."
            )


def check_for_unused_dates(rows: Rows, times: Times) -> None:
    if times.kind == "clock" and {"month", "day"} <= set(map(plain, rows.table.names)):
        rows.warn(
            f"The columns of months and days could not be read as the dates of {rows.name('arrival')!r}. Write the "
            "months as numbers or in English, and the days as days of the month."
        )


def check_units(rows: Rows, times: Times, services: np.ndarray, unitless: bool) -> None:
    """Check that the units of the arrival and service times are plausible together.

    `services` are those of the rows in use, and `unitless` says that they were bare numbers with no known unit.
    """
    arrivals, role = times.seconds[rows.keep], "arrival" if "arrival" in rows.roles else "interarrival"
    span, name = np.ptp(arrivals), rows.name(role)
    if times.kind in ("number", "unitless interarrival") and rows.time_unit(role) is None and span > 0:
        is_serial = times.kind == "number" and SERIALS[0] < arrivals.min() < arrivals.max() < SERIALS[1]
        question = f"The numbers in column {name!r} could be a spreadsheet's days, or seconds."
        is_tiny = "service" not in rows.roles and span < 100 and services.max() < 1
        if is_serial and (span < max(services.sum() / 50, services.mean()) or (is_tiny and span < 1)):
            raise unclear(f'{question} Give `arrival_unit="d"` or `arrival_unit="s"`.', arrival_unit="d")
        scale, remedy = rows.service_scale(), "It was read in seconds; `arrival_unit` changes that."
        if is_serial and span < 3660 and (arrivals % 1).any():
            rows.warn(f'{question} They were read in seconds; `arrival_unit="d"` changes that.')
        elif scale != 1 and scale in SECONDS.values():
            rows.warn(f"The service times are not in seconds, and {name!r} has no unit. {remedy}")
        elif "service" in rows.roles and services.sum() < 2e-3 * span:
            rows.warn(f"{name!r} has no unit. In seconds, the load is almost zero; `arrival_unit` changes that.")
    if unitless and times.kind.startswith("epoch") and times.kind != "epoch seconds":
        warning = f"The arrivals are in {times.kind}, but {rows.name('service')!r} has no unit."
        if "service" in rows.picker.picked:
            unit = times.kind.removeprefix("epoch ")
            raise unclear(f"{warning} Give it with `service_unit` or `service_scale`.", service_unit=unit)
        rows.warn(f"{warning} It was read in seconds; `service_unit` changes that.")


def check_for_abandonment(rows: Rows) -> None:
    """Warn if a column seems to record abandonment, although the user gave no condition for it."""
    tested = {test.position for test in rows.where}
    for position in rows.picker.of_kind("text"):
        cells = rows.picker.sample(position)
        words = [word for word in cells.unique() if _ABANDONED.fullmatch(word)]
        if words and position not in tested and cells.nunique() <= 12 and words != ["left"]:
            rows.warn(
                f"Some rows have {words[0]!r} in column {listed(rows.table, [position])}. If those customers "
                f"abandoned, say so with `{rows.options.reader}(abandoned=...)`: otherwise they count as served, or "
                "are skipped."
            )


def check_files_differ(rows: Rows, times: Times, services: np.ndarray) -> None:
    """Warn if several files repeat the same customers, or overlap in time and have no dates."""
    if not isinstance(rows.cells.index, pd.MultiIndex):
        return
    files = rows.cells.index.get_level_values(0)[rows.keep]
    customers = pd.DataFrame({"file": files, "time": times.seconds[rows.keep], "service": services}).drop_duplicates()
    repeated = customers[customers.duplicated(["time", "service"])]
    sizes = customers["file"].value_counts()
    # Logs of two separate queues may share the odd row by coincidence. Overlapping exports share a run of them.
    for file, own in repeated.groupby("file"):
        if len(own) >= min(3, sizes[file]) and len(own) > 0.5 * (np.ptp(own.index) + 1):
            rows.warn(f"{len(own):,} rows of {file!r} are also in an earlier file. They were counted twice.")
    spans = customers.groupby("file")["time"].agg(["min", "max"]).sort_values("min").to_numpy()
    if times.origin is None and (spans[1:, 0] < spans[:-1, 1]).any():
        rows.warn("The files have no dates, and their times overlap, so they were read as the same stretch of time.")
