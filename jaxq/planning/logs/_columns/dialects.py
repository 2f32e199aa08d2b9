"""What the logs of well-known programs do not say about themselves: their units, and when their rows are stamped."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .._formats.table import Table
from .._unclear import unclear

_GENESYS_TIMES = re.compile(r"t(Handle|Talk|Held|Acw|Wait|Answered|Abandon|Acd|Ivr|Alert)(Complete)?")
_K6_TIMES = re.compile(r"\w*(duration|blocked|connecting|handshaking|sending|waiting|receiving)")
_NGINX_NAMES = {"time_local", "time_iso8601", "msec", "upstream_response_time", "body_bytes_sent", "remote_addr"}


class Dialect(NamedTuple):
    """The conventions of the program that wrote a log.

    Attributes:
        name: The program or the standard, for messages.
        service: The position of the column of service times, if it is known.
        units: The unit of each column that has one and does not say so, by position.
        is_stamped_at_end: Whether a row's time is that of its completion.
        is_utc: Whether times with no offset are in UTC.
    """

    name: str = ""
    service: int | None = None
    units: Mapping[int, str] = {}
    is_stamped_at_end: bool = False
    is_utc: bool = False


def dialect_of(table: Table, wanted: np.ndarray) -> Dialect:
    """Recognise a log by its columns. `wanted` marks the rows of the table's sample that the user keeps."""
    at = {name: position for position, name in enumerate(table.names)}
    if "time-taken" in at and ({"date", "time"} <= at.keys() or any(name.startswith(("cs-", "sc-")) for name in at)):
        # The standard has seconds, with a fraction. IIS and others write whole milliseconds.
        is_whole = table.sample[at["time-taken"]].str.fullmatch(r"\d*|-").all()
        return Dialect("W3C", None, {at["time-taken"]: "ms"} if is_whole else {}, is_stamped_at_end=True, is_utc=True)
    if "request_time" in at and _NGINX_NAMES & at.keys():
        # Despite its name, msec holds epoch seconds.
        return Dialect("nginx", units={at["msec"]: "s"} if "msec" in at else {}, is_stamped_at_end=True)
    if {"timeStamp", "elapsed", "responseCode"} <= at.keys():
        return Dialect("JMeter", units={at[name]: "ms" for name in ("elapsed", "Latency", "Connect") if name in at})
    for metric, value in (("metric_name", "metric_value"), ("metric", "data.value")):
        if {metric, value} <= at.keys() and (found := _k6(table, at[metric], at[value], wanted)):
            return found
    if units := {position: "ms" for name, position in at.items() if _GENESYS_TIMES.fullmatch(name)}:
        return Dialect("Genesys", units=units)
    return _access_log(table)


def _k6(table: Table, metric: int, value: int, wanted: np.ndarray) -> Dialect | None:
    """k6 writes a row for each metric of each request, as the request ends."""
    metrics = table.sample[metric]
    timed = [name for name in metrics.unique() if re.fullmatch(r"(http_req|grpc_req|iteration)_duration", name)]
    if not timed:
        return None
    if metrics[wanted].nunique() > 1:
        raise unclear(
            f"Column {table.names[metric]!r} shows that the rows are several of k6's metrics. Keep one with `where`.",
            where=f"{table.names[metric]}={min(timed)}",
        )
    is_timed = metrics[wanted].str.fullmatch(_K6_TIMES).all()
    return Dialect("k6", value, {value: "ms"}, is_stamped_at_end=True) if is_timed else None


def _access_log(table: Table) -> Dialect:
    """Apache stamps the common log format as a request starts, and nginx as it ends. Only nginx writes 0.125 s."""

    def columns(pattern: str) -> list[int]:
        return [i for i, cells in table.sample.head(50).items() if cells.str.fullmatch(pattern).mean() > 0.8]

    if not columns(r"\[\d\d/[A-Z][a-z]{2}/\d{4}:\d\d:\d\d:\d\d.*"):
        return Dialect()
    times = columns(r"(rt|request_time)=\d+\.\d{3}") or columns(r"(\w+=)?\d+\.\d{3}")
    return Dialect("nginx", times[0] if len(times) == 1 else None, is_stamped_at_end=True) if times else Dialect()
