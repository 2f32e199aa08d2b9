"""Which column plays which part."""

import re
import unicodedata
from collections.abc import Callable
from typing import Any

import pandas as pd

from ..wording import first_few
from .names import best_named, plain
from .table import Table, is_value

_MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = rf"\d{{1,4}}[-/.]\d\d?[-/.]\d{{1,4}}|\d[-/ ]?{_MONTH}[-/ ,]*\d\d|{_MONTH} +\d\d?\b"
_CLOCK = r"\d:\d\d|\dT\d{4}"


def listed(table: Table, positions: Any = None) -> str:
    names = [repr(table.names[i][:60]) for i in (range(len(table.names)) if positions is None else positions)]
    return first_few(names, 40)


def locate(table: Table, name: str | int, option: str) -> int:
    """The position of the column with this name, in any case or padding, or with this number counted from 1."""
    text = str(name).strip()
    for key in (str, lambda n: unicodedata.normalize("NFKC", n).casefold(), lambda n: plain(n) or n):
        found = [i for i, own in enumerate(table.names) if key(own) == key(text)]
        if len(found) == 1:
            return found[0]
        if found:
            numbers = " or ".join(str(i + 1) for i in found)
            raise ValueError(f"Several columns are named {text!r}. Give {option} a column number: {numbers}.")
    if text.isascii() and text.isdigit() and 1 <= int(text) <= len(table.names):
        return int(text) - 1
    counted = " Columns are counted from 1." if text.isdigit() else ""
    raise ValueError(f"{option}: there is no column {text!r}. The columns are {listed(table)}.{counted}")


def kind(cells: pd.Series) -> str:
    """One of "datetime", "date", "clock", "epoch", "number" and "text", for most of the cells."""
    cells = cells[cells != ""]

    def mostly(test: Callable[[str], bool]) -> bool:
        return len(cells) > 0 and cells.map(test).mean() > 0.6

    def has(pattern: str) -> bool:
        return mostly(lambda cell: re.search(pattern, cell) is not None and len(cell) < 64)

    if has(rf"({_DATE})(?!\.\d)|\d{{8}}T") and not has(r"^\d{1,3}(\.\d{3})+(,\d+)?$"):
        return "datetime" if has(_CLOCK) else "date"
    if has(_CLOCK) and mostly(is_value):
        return "clock"
    if has(r"^[1-3]\d{9}(\d{3}){0,3}([.,]\d*)?$"):
        return "epoch"
    return "number" if mostly(is_value) else "text"


class Picker:
    """Assigns columns to roles: first those that the user named, then those that are obvious."""

    def __init__(self, table: Table, named: dict[str, Any]) -> None:
        self.table = table
        self.kinds = {i: kind(table.sample[i]) for i in range(len(table.names))}
        self.roles = {role: locate(table, name, option_of(role)) for role, name in named.items() if name is not None}
        self.picked: list[str] = []

    def choose(self, with_arrivals: bool) -> None:
        roles = self.roles
        for first, second in (("arrival", "interarrival"), ("service", "service_end")):
            if first in roles and second in roles:
                raise ValueError(f"Give {option_of(first)} or {option_of(second)}, not both.")
        if "arrival" in roles and best_named("interarrival", {0: self.table.names[roles["arrival"]]}):
            self.take("interarrival", roles.pop("arrival"))
        if "service" not in roles and "service_end" not in roles:
            self.by_name("service", ("number", "clock"))
        if "service" not in roles and "service_end" not in roles and self.named("service_start", TIMES):
            self.by_name("service_end", TIMES)
        if "service_end" in roles and not self.by_name("service_start", TIMES):
            raise ValueError("--service-end needs --service-start: the time from arrival to the end includes the wait.")
        self.by_name("wait", ("number", "clock"), required=False)
        if with_arrivals and "arrival" not in roles and "interarrival" not in roles:
            self.choose_arrivals()
        if "service" not in roles and "service_end" not in roles:
            if len(self.free(("number", "clock"))) != 1:
                raise self.unclear("service", self.free(("number", "clock")))
            self.take("service", self.free(("number", "clock"))[0])
        self.join_date()

    def choose_arrivals(self) -> None:
        times = self.free(("datetime", "epoch")) or self.free(("clock",))
        if len(self.named("arrival", (*TIMES, "date"))) > 1 and len(times) == 1 and self.free(("date",)):
            self.take("arrival", times[0])
        elif not self.by_name("arrival", TIMES) and not self.by_name("interarrival", ("number", "clock")):
            if len(times) > 1:
                raise self.unclear("arrival", times)
            if times and (self.kinds[times[0]] != "clock" or {"service", "service_end"} & self.roles.keys()):
                self.take("arrival", times[0])
            elif "service_start" in self.roles:
                self.take("arrival", self.roles["service_start"])

    def join_date(self) -> None:
        """A time of day goes with the log's column of dates, and a date with its column of times."""
        arrival = self.roles.get("arrival")
        if arrival is None or "arrival_date" in self.roles:
            return
        if self.kinds[arrival] == "date":
            clocks = self.named("arrival", ("clock",)) or self.free(("clock",))
            if len(clocks) != 1:
                raise ValueError(
                    f"{listed(self.table, [arrival])} holds only dates. Give it as --arrival-date, and the time of "
                    "day as --arrival."
                )
            self.take("arrival", clocks[0])
            self.roles["arrival_date"] = arrival
        elif self.kinds[arrival] == "clock" and (dates := self.free(("date",))):
            if len(dates) > 1:
                raise self.unclear("arrival_date", dates)
            self.take("arrival_date", dates[0])

    def free(self, kinds: tuple[str, ...]) -> list[int]:
        names = {
            i: self.table.names[i] for i, own in self.kinds.items() if own in kinds and i not in self.roles.values()
        }
        return [i for i in names if i not in best_named("identifier", names)]

    def named(self, role: str, kinds: tuple[str, ...]) -> list[int]:
        return best_named(role, {i: self.table.names[i] for i in self.free(kinds)})

    def by_name(self, role: str, kinds: tuple[str, ...], required: bool = True) -> bool:
        found = [] if role in self.roles else self.named(role, kinds)
        if len(found) > 1 and required:
            raise self.unclear(role, found)
        if len(found) == 1:
            self.take(role, found[0])
        return role in self.roles

    def take(self, role: str, position: int) -> None:
        self.roles[role] = position
        self.picked.append(role)

    def unclear(self, role: str, candidates: list[int]) -> ValueError:
        which = "Candidates" if candidates else "The columns are"
        names = listed(self.table, candidates or None)
        return ValueError(f"It is not clear which column to use: name it with {option_of(role)}. {which}: {names}.")


TIMES = ("datetime", "epoch", "clock", "number")


def option_of(role: str) -> str:
    return "--" + role.replace("_", "-")
