"""Whether the names, cells and values of the columns bear out the parts that they were given.

What goes against the evidence is refused. What is only doubtful is read, and the doubt is recorded.
"""

import contextlib
import http
import re

import numpy as np
import pandas as pd

from ..._output.formatting import duration
from .._cells.dates import SERIALS
from .._cells.kinds import as_compact_clocks
from .._cells.times import DAY, Times, from_text
from .._columns.picker import Picker, listed
from .._names import SECONDS, best_named, plain, words_in
from .rows import Opened, Rows
from .spacing import commonest, looks_even

_NOT_TIMES = re.compile(
    "status|code|case|port|pid|priority|rank|class|type|category|level|year|zip|age|price|amount|cost|score|rating|"
    "count|calls|volume|quantity|qty|size|bytes|ticket|order|customer|user|agent|server|line|floor|room"
)
_TIME_WORDS = re.compile(r"(?i)time|dur|latenc|took|elapsed|length|serv|work|dauer|zeit|tiempo|temps|cpu|busy")
_UNIT_PER = re.compile(r"(?i)(sec(ond)?|min(ute)?|hour|hr|day|ms)s?[\W_]*(per|/)")
_NO_COUNTS = re.compile(r"(?i)(\b|_)(age|patient|customer|ticket|room|status|code|priority|type)$")
_HTTP = {status.value for status in http.HTTPStatus} | {499}
_GAVE_UP = re.compile(r"(?i)hang(ed)?( ?up)?|hung ?up|abandon\w*|reneged?|missed|no ?answer|gave ?up|left|lwbs")
_EVENTS = {"start", "complete", "started", "completed", "end", "begin", "finish"}
# Even times that are closer than this many seconds may be those of a load test, not of intervals.
_SHORTEST_INTERVAL = 60
_USE_STAFF = "For counts by interval use `jaxq staff`. If each row is one customer, give --customers."


def _count_columns(picker: Picker) -> list[int]:
    numbers = {i: name for i, name in enumerate(picker.table.names) if picker.kinds[i] == "number"}
    return best_named("count", numbers) or best_named("handling", dict(enumerate(picker.table.names)))


def _interval_of(seconds: np.ndarray, least: float = _SHORTEST_INTERVAL) -> float | None:
    steps = np.diff(np.unique(seconds[np.isfinite(seconds)]))
    if len(steps) < 2 or not looks_even(seconds):
        return None
    return interval if (interval := commonest(steps)) >= least else None


def explain_unclear_columns(picker: Picker) -> None:
    """Where no columns fit, the cause may be that the file is another sort of table."""
    counts = _count_columns(picker)
    for position, kind in picker.kinds.items() if counts else ():
        cells, interval = picker.sample(position), None
        if kind in ("clock", "datetime", "date"):
            cells = (
                cells + " 00:00" if kind == "date" else cells.str.replace(r"(?<=:\d\d) ?- ?\d+:\d\d$", "", regex=True)
            )
            with contextlib.suppress(ValueError):
                interval = _interval_of(from_text(cells, "", None).seconds)
        if interval:
            raise ValueError(_about_intervals(picker, interval, counts))


def _about_intervals(picker: Picker, interval: float, counts: list[int]) -> str:
    names = listed(picker.table, counts)
    return f"The rows are {duration(interval)} apart and have {names}, so each is an interval. {_USE_STAFF}"


def check_rows_are_customers(rows: Rows, seconds: np.ndarray) -> None:
    picker, counts = rows.picker, _count_columns(rows.picker)
    spare = [i for i in picker.free(("number",)) if picker.sample(i).str.fullmatch(r"\d*").all()]
    spare = [i for i in spare if not _NO_COUNTS.search(picker.table.names[i])]
    if not (counts or spare) or not (interval := _interval_of(seconds, least=1.0)):
        return
    is_single = all(picker.sample(i).isin(["1", ""]).all() for i in counts)
    if counts and not is_single and len(np.unique(seconds)) == len(seconds) and interval >= _SHORTEST_INTERVAL:
        raise ValueError(_about_intervals(picker, interval, counts))
    if (counts and not is_single) or (not counts and len(seconds) > 5 and interval >= 300):
        rows.doubt(
            f"The times are {duration(interval)} apart, and {listed(rows.table, counts or spare)} may hold counts. "
            "Each row was taken for one customer. For counts by interval use `jaxq staff`."
        )


def check_service_column(rows: Rows) -> None:
    """A column that is the only number may be anything."""
    picker, position, name = rows.picker, rows.roles["service"], rows.name("service")
    cells = picker.sample(position)[picker.sample(position) != ""]
    is_timed = bool(_TIME_WORDS.search(name) or rows.table.unit(position) or _UNIT_PER.search(name))
    is_whole = cells.str.fullmatch(r"\d{1,9}").all()
    values = cells.astype(int).to_numpy() if is_whole else np.zeros(0)
    is_label = (
        not is_timed and picker.kinds[position] == "number" and any(map(_NOT_TIMES.fullmatch, words_in(name)[-1:]))
    )
    is_status = not is_timed and len(values) > 0 and set(values) <= _HTTP and (is_label or _is_mostly_ok(values))
    if not picker.is_service_a_guess:
        if is_status and is_label:
            rows.doubt(f"{name!r} was given as the service time, but holds status codes.")
        return
    steps = np.diff(values)
    is_counter = (
        not is_timed and len(steps) >= 10 and (set(steps) == {1} or (set(steps) == {0, 1} and len(rows.kinds) > 1))
    )
    is_end = bool(best_named("service_end", {0: name}) or best_named("service_start", {0: name}))
    if is_end:
        raise ValueError(
            f"{name!r} is a moment, not a service time. Give --service-start and --service-end, or --service."
        )
    if is_status or is_counter or (is_label and rows.options.service_scale is None):
        what = "status codes" if is_status else "a counter" if is_counter else "no times, by its name"
        raise ValueError(
            f"The only column of numbers, {name!r}, holds {what}.{_about_events(picker)} Name the service times with "
            "--service, or with --service-start and --service-end."
        )
    if not is_timed and not name.isdigit() and picker.kinds[position] == "number" and cells.str.match(r".*\d$").any():
        rows.doubt(f"{name!r} was taken for the service time only because no other column could be. See --service.")


def _is_mostly_ok(codes: np.ndarray) -> bool:
    return len(codes) >= 10 and bool(0.5 < np.mean(codes == 200) < 1)


def _about_events(picker: Picker) -> str:
    for position, kind in picker.kinds.items():
        if kind == "text" and len(_EVENTS & set(picker.sample(position).str.casefold())) > 1:
            name = listed(picker.table, [position])
            return f" By {name}, a start and an end are separate rows: put each customer on one row."
    return ""


def check_arrival_column(rows: Rows, times: Times, has_waits: bool) -> None:
    if "arrival" not in rows.roles:
        return
    name = rows.name("arrival")
    is_start = rows.roles["arrival"] == rows.roles.get("service_start") or best_named("service_start", {0: name})
    if is_start and not has_waits:
        rows.doubt(
            f"{name!r} was used as the arrival time. If it is when service started, this log cannot show waits: the "
            "replay misses whatever queue there was, and a plan from it has too little capacity. See --arrival."
        )
    elif best_named("service_end", {0: name}):
        rows.doubt(f"{name!r} was used as the arrival time, but is named as an end. Such a log cannot show waits.")
    if times.kind in ("clock", "datetime") and rows.is_spike(at_midnight := times.clock() % DAY == 0):
        clock = times.clock()[rows.keep] % DAY
        if at_midnight[rows.keep].sum() > 3 * np.unique(clock[clock > 0], return_counts=True)[1].max(initial=0):
            rows.doubt(
                f"{np.mean(clock == 0):.0%} of the times in {name!r} are exactly midnight. If that stands for "
                '"never", choose a column that every customer has with --arrival.'
            )


def check_dates(rows: Rows, times: Times) -> None:
    if "arrival" not in rows.roles:
        return
    name, cells = rows.name("arrival"), rows.picker.sample(rows.roles["arrival"])
    if times.kind == "number" and rows.time_unit("arrival") is None and as_compact_clocks(cells) is not None:
        values = cells[cells != ""].astype(str)
        if values.str.match(r"0\d{3}").any() or (values.nunique() >= 12 and not values.str.endswith("0").all()):
            rows.doubt(f"{name!r} was read in seconds, but could be times of day such as 0930. Write those as 09:30.")
    names = {plain(own) for own in rows.table.names}
    if times.kind == "clock" and {"month", "day"} <= names:
        rows.doubt(f"The columns of months and days were not used to date {name!r}. Join them in one column.")
    if "arrival_date" in rows.picker.picked:
        days = rows.column("arrival_date")[rows.keep]
        if days.nunique() > len(days) / 2 and np.ptp(times.seconds[rows.keep]) > 30 * DAY * len(days):
            rows.doubt(
                f"{rows.name('arrival_date')!r} was taken for the date of arrival, which puts customers months apart. "
                "If it is another date, remove that column, or name the right one with --arrival-date."
            )


def check_units(rows: Rows, times: Times, services: np.ndarray, unitless: bool) -> None:
    """`services` are those of the rows in use, and `unitless` if the log leaves their unit unsaid."""
    arrivals, role = times.seconds[rows.keep], "arrival" if "arrival" in rows.roles else "interarrival"
    span, name = np.ptp(arrivals), rows.name(role)
    if times.kind in ("number", "bare gaps") and rows.time_unit(role) is None and span > 0:
        is_serial = times.kind == "number" and SERIALS[0] < arrivals.min() < arrivals.max() < SERIALS[1]
        question = f"The numbers in column {name!r} could be a spreadsheet's days, or seconds."
        is_tiny = "service" not in rows.roles and span < 100 and services.max() < 1
        if is_serial and (span < max(services.sum() / 50, services.mean()) or (is_tiny and span < 1)):
            raise ValueError(f"{question} Give --arrival-unit d or s.")
        unit = rows.table.unit(rows.roles["service"]) if "service" in rows.roles else None
        scale = rows.options.service_scale or (SECONDS[unit] if unit else 1.0)
        if is_serial and span < 3660 and (arrivals % 1).any():
            rows.doubt(f"{question} They were read in seconds; --arrival-unit d changes that.")
        elif scale != 1 and scale in SECONDS.values():
            rows.doubt(
                f"The service times are not in seconds, and {name!r} has no unit. It was read in seconds; "
                "--arrival-unit changes that."
            )
        elif "service" in rows.roles and services.sum() < 2e-3 * span:
            rows.doubt(f"{name!r} has no unit. In seconds, the load is almost nothing; --arrival-unit changes that.")
    if unitless and "responseCode" in rows.table.names and not times.kind.startswith("epoch"):
        rows.doubt(f"{rows.name('service')!r} was read in seconds, but JMeter writes ms. See --service-unit.")
    if unitless and times.kind.startswith("epoch") and times.kind != "epoch seconds":
        doubt = f"The arrivals are in {times.kind}, but {rows.name('service')!r} has no unit."
        if "service" in rows.picker.picked:
            raise ValueError(f"{doubt} Give it with --service-unit or --service-scale.")
        rows.doubt(f"{doubt} It was read in seconds; --service-unit changes that.")


def check_nobody_gave_up(rows: Rows, opened: Opened) -> None:
    tested = {test.position for test in opened.where}
    for position, kind in rows.kinds.items():
        cells = rows.picker.sample(position)
        words = [word for word in cells.unique() if _GAVE_UP.fullmatch(word)] if kind == "text" else []
        if words and position not in tested and cells.nunique() <= 12 and words != ["left"]:
            rows.doubt(
                f"Some rows have {words[0]!r} in column {listed(rows.table, [position])}. If they gave up, say so "
                f"with --abandoned: otherwise they count as served, or are skipped."
            )


def check_files_differ(rows: Rows, times: Times, services: np.ndarray) -> None:
    if not isinstance(rows.cells.index, pd.MultiIndex):
        return
    files = rows.cells.index.get_level_values(0)[rows.keep]
    customers = pd.DataFrame({"file": files, "time": times.seconds[rows.keep], "service": services}).drop_duplicates()
    repeated = customers[customers.duplicated(["time", "service"])]
    sizes = customers["file"].value_counts()
    # Logs of two desks share a row now and then by chance. Overlapping exports share a run of them.
    for file, own in repeated.groupby("file"):
        if len(own) >= min(3, sizes[file]) and len(own) > 0.5 * (np.ptp(own.index) + 1):
            rows.doubt(f"{len(own):,} rows of {file!r} are also in an earlier file. They were counted twice.")
    spans = customers.groupby("file")["time"].agg(["min", "max"]).sort_values("min").to_numpy()
    if times.origin is None and (spans[1:, 0] < spans[:-1, 1]).any():
        rows.doubt("The files have no dates, and their times overlap, so they were read as the same stretch of time.")
