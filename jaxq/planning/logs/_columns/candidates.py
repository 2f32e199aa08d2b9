"""Which columns to offer the user for a role: never identifiers, nor counts as times, and the likeliest first."""

import re

import numpy as np
import pandas as pd

from .._formats.table import Table
from .._names import best_named, is_named_as_a_label, is_named_as_a_time, words_in

_PHONE_WORDS = {"phone", "telephone", "tel", "mobile", "fax", "ani", "dnis", "cli", "msisdn", "telefon", "telefono"}
_LAST_WORDS = {"id", "no", "nr", "num", "number", "ref", "key", "mrn", "ssn", "account", "ext", "extension", "postcode"}
_PHONE = r"\+\d[\d\s().-]{6,}|0\d[\d\s-]{5,}|\(?\d{2,4}\)?[-. ]?\d{3,4}-\d{4}|\d{3}([. ])\d{3}\1\d{4}"
# Whole numbers that all have the same length, of at least this many digits, are codes. As seconds they would be weeks.
_CODE_DIGITS = 7
# The middle half of a log's epoch times differ by less than this share, which is about ten years.
_EPOCH_SPREAD = 0.2
_SHARE = re.compile(r"(?i)(level|rate|ratio|pct|percent(age)?)\W*$|%")
_COUNT_WORDS = re.compile(r"(?i)offer|receiv|incoming|inbound|arriv|volume|forecast|total")
# A column tracks the counts if it is within these multiples of them in most rows, and has this correlation with them.
_TRACKING_RANGE, _TRACKING_CORRELATION = (0.4, 1.2), 0.9
_WHOLE = r"\d+(\.0)?|[1-9]\d{0,2}([.,\s]\d{3})+"
_DURATION = r"0?\d:\d\d|0?0:\d\d:\d\d.*"
_START_WORDS = re.compile(r"(?i)admi[ts]|start|beg[aiu]n|seen|answer|assign|(\b|_)in$")
_END_WORDS = re.compile(r"(?i)discharg|(\b|_)(end|out)|finish|depart|complet|clos|resolv|releas|left|done")


def _is_named_as_an_identifier(name: str) -> bool:
    words = words_in(name)
    return bool(_PHONE_WORDS & set(words) or _LAST_WORDS & set(words[-1:]))


def holds_identifiers(table: Table, position: int) -> bool:
    """Whether a column holds phone numbers, account numbers or the like, by its name or by its cells."""
    name, cells = table.names[position], table.sample[position]
    cells = cells[cells != ""]
    if table.unit(position) or (is_named_as_a_time(name) and not _LAST_WORDS & set(words_in(name)[-1:])):
        return False
    is_code = cells.str.fullmatch(rf"\d{{{_CODE_DIGITS},}}(\.0)?").all() and cells.str.len().nunique() == 1
    return bool(_is_named_as_an_identifier(name) or is_code or cells.str.fullmatch(_PHONE).mean() > 0.5)


def only_resembles_epochs(name: str, cells: pd.Series) -> bool:
    """Whether numbers of ten digits or more are phone numbers or the like, and not epoch times."""
    numbers = pd.to_numeric(cells, errors="coerce")
    low, high = numbers[numbers > 0].quantile([0.25, 0.75])
    is_scattered = high - low > _EPOCH_SPREAD * high and not best_named("arrival", {0: name})
    return bool(is_scattered or _is_named_as_an_identifier(name)) and not is_named_as_a_time(name)


def _whole_numbers(table: Table, position: int) -> pd.Series:
    """The sample's whole numbers, with NaN for every other cell."""
    cells = table.sample[position]
    digits = cells.where(cells.str.fullmatch(_WHOLE), "").str.replace(r"\.0$|\D", "", regex=True)
    return pd.to_numeric(digits, errors="coerce")


def holds_counts(table: Table, position: int, count: int | None = None) -> bool:
    """Whether a column has numbers of customers, as Handled does: by its name, or as it tracks the column `count`."""
    name, numbers = table.names[position], _whole_numbers(table, position)
    are_whole = numbers.count() > 0.9 * table.sample[position].str.contains(r"\d").sum()
    if not are_whole or table.unit(position) or re.search(r"(?i)av(era)?g|mean", name):
        return False
    if best_named("outcome_count", {0: name}) and not re.search(r"(?i)time|dur", name):
        return True
    if count is None or any(best_named(role, {0: name}) for role in ("service", "other_service")):
        return False
    both = pd.DataFrame({"own": numbers, "count": _whole_numbers(table, count)}).dropna()
    both = both[both["count"] > 0]
    if len(both) < 3 or both.nunique().min() < 2:
        return False
    is_near = (both["own"] / both["count"]).between(*_TRACKING_RANGE).mean() > 0.8
    return bool(is_near and np.corrcoef(both["own"], both["count"])[0, 1] > _TRACKING_CORRELATION)


def start_and_end(table: Table, kinds: dict[int, str]) -> dict[str, str | int]:
    """Guesses at `service_start` and `service_end`, by their names or else their order. Empty if there are none."""
    for kind in ("datetime", "epoch", "clock"):
        times = {i: table.names[i] for i, own in kinds.items() if own == kind}
        if len(times) < 2:
            continue
        end = [*times, *(i for i in times if _END_WORDS.search(times[i]))][-1]
        others = [i for i in times if i < end] or [i for i in times if i != end]
        start = [*others, *(i for i in others if _START_WORDS.search(times[i]))][-1]
        return {"service_start": reference(table, start), "service_end": reference(table, end)}
    return {}


def offered(table: Table, role: str, positions: list[int]) -> list[int]:
    """Those of these columns that could have the role, from the most likely to the least."""

    def service_merit(position: int) -> tuple[bool, ...]:
        name = table.names[position]
        has_fractions = table.sample[position].str.contains(r"\d[:.]\d").any()
        is_handling = re.search(r"(?i)handl|serv|talk|treat|dur", name) is not None
        is_duration = table.sample[position].str.fullmatch(_DURATION).mean() > 0.8
        return is_handling, is_duration, bool(is_named_as_a_time(name) or table.unit(position)), has_fractions

    if role == "service":
        possible = [i for i in positions if not holds_identifiers(table, i) and not is_named_as_a_label(table.names[i])]
        possible = [i for i in possible if not _SHARE.search(table.names[i]) and not holds_counts(table, i)]
        return sorted(possible, key=service_merit, reverse=True)
    if role == "count":
        possible = [i for i in positions if not holds_identifiers(table, i)]
        return sorted(possible, key=lambda i: not _COUNT_WORDS.search(table.names[i]))
    return positions


def reference(table: Table, position: int) -> str | int:
    """How the user would name a column: by its name or, if that is blank or shared, by its number."""
    name = table.names[position]
    return name if name and "`" not in name and table.names.count(name) == 1 else position + 1
