"""Arrival times from a log whose rows are stamped at completion, and whether its stamps can show a queue."""

import numpy as np

from .._cells.times import DAY, Times
from .._names import best_named
from .outcomes import recorded_waits
from .rows import Rows


def check_for_hidden_waits(rows: Rows) -> bool:
    """For a log with no recorded waits: whether its arrival times may be later events, of which it warns."""
    name = rows.name("arrival")
    if rows.is_stamped_at_end:
        rows.warn(
            "Each arrival was taken to be the row's end less its duration, since the log records no waits. If the "
            "duration leaves out queueing, that is when service started: the replay misses whatever queue there was, "
            "and a plan from it has too little capacity. If the duration includes queueing, service is overstated. "
            "Log the waits too, and name their column with `wait`."
        )
        return True
    if rows.roles["arrival"] == rows.roles.get("service_start") or best_named("service_start", {0: name}):
        rows.warn(
            f"{name!r} was used as the arrival time. If it is when service started, this log cannot show waits: the "
            "replay misses whatever queue there was, and a plan from it has too little capacity. See `arrival`."
        )
        return True
    return rows.options.stamped is None and bool(best_named("service_end", {0: name}))  # `as_arrivals` has warned.


def as_arrivals(rows: Rows, times: Times) -> Times:
    """The `times` of the rows, less each one's service and recorded wait if they are completions. Sets `rows.lags`."""
    name = rows.name("arrival" if "arrival" in rows.roles else "interarrival")
    if not rows.is_stamped_at_end:
        if rows.options.stamped is None and best_named("service_end", {0: name}):
            rows.warn(
                f"{name!r} was used as the arrival time, but is named as an end. If it is when each service ended, "
                'give `stamped="end"`. Such a log cannot show waits.'
            )
        return times
    why = "" if rows.options.stamped else f", as {rows.dialect.name} logs have it"
    if rows.roles.get("service_start", -1) == rows.roles.get("arrival"):
        raise ValueError(f'{name!r} holds the starts of service, so it cannot be read with `stamped="end"`.')
    if not rows.picker.has_service():
        lack = f"{name!r} is when each row ended{why}, but there are no service times to count back by."
        if rows.options.stamped:
            raise ValueError(f'{lack} Name their column with `service`, or leave out `stamped="end"`.')
        rows.notes.append(f"{lack} It was used as the arrival time.")
        return times
    services, waits = rows.service_times()[0], recorded_waits(rows)
    rows.lags = np.where(np.isfinite(services) & (services > 0), services, 0.0)
    if waits is not None:
        rows.lags += np.where(np.isfinite(waits), waits, 0.0)
    less = "its service time" if waits is None else "its service time and its wait"
    remedy = "" if rows.options.stamped else ' `stamped="start"` changes that.'
    rows.notes.append(f"Read {name!r} as when each row ended{why}: its arrival is that time less {less}.{remedy}")
    seconds = times.seconds - rows.lags
    starts_the_day_before = times.kind == "clock" and (seconds[rows.keep] < 0).any()
    return times._replace(seconds=seconds + DAY if starts_the_day_before else seconds)
