"""Which column plays which part."""

import unicodedata
from typing import Any

import pandas as pd

from ..._output.formatting import first_few
from .._cells.kinds import TIMES, are_midnights, as_compact_clocks, could_be_dates, kind
from .._cells.numbers import parse_numbers
from .._formats.keyed import common_key, without_key
from .._formats.table import Table
from .._names import best_named, plain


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


class Picker:
    """Assigns columns to roles: first those that the user named, then those that are obvious."""

    def __init__(self, table: Table, named: dict[str, Any]) -> None:
        self.table = table
        self.keys = {i: common_key(table.sample[i]) for i in range(len(table.names))}
        self.kinds = {i: kind(self.sample(i)) for i in self.keys}
        self.roles = {role: locate(table, name, option_of(role)) for role, name in named.items() if name is not None}
        self.picked: list[str] = []
        self.is_service_a_guess = False

    def sample(self, position: int) -> pd.Series:
        return without_key(self.table.sample[position], self.keys[position])

    def look_again(self, wanted: Any) -> None:
        """In a log with several sorts of row, what the named columns hold depends on which rows are `wanted`."""
        for position in self.roles.values() if wanted.any() else ():
            if (own := kind(self.sample(position)[wanted])) != "text":
                self.kinds[position] = own

    def choose(self, with_arrivals: bool, with_waits: bool) -> None:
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
        self.choose_lesser_names()
        self.find_dates(has_service=bool({"service", "service_end"} & roles.keys()))
        if with_arrivals and "arrival" not in roles and "interarrival" not in roles:
            self.choose_arrivals()
        if "service" not in roles and "service_end" not in roles:
            if len(self.free(("number", "clock"))) != 1:
                raise self.unclear("service", self.free(("number", "clock")))
            self.take("service", self.free(("number", "clock"))[0])
            self.is_service_a_guess = True
        self.join_date()
        self.join_own_dates()
        if not with_waits and "wait" in self.picked:  # It was picked so that it could not be taken for anything else.
            self.picked.remove("wait")
            del roles["wait"]

    def choose_lesser_names(self) -> None:
        """The recorded waits, and service times under a name that is less often used."""
        self.by_name("wait", ("number", "clock"), required=False)
        for role, others in (("service", {"service", "service_end"}), ("wait", {"wait"})):
            found = self.named(f"other_{role}", ("number", "clock"))
            if len(found) == 1 and not others & self.roles.keys():
                self.take(role, found[0])

    def find_dates(self, has_service: bool) -> None:
        """Numbers and midnights are dates if their names or their neighbours say so."""
        arrival = self.roles.get("arrival")
        has_clock = (arrival is not None and self.kinds[arrival] == "clock") or len(self.free(("clock",))) > (
            0 if has_service else 1
        )
        for position, own in self.kinds.items():
            if position in self.roles.values() and position != arrival:
                continue
            is_named_so = bool(best_named("date", {0: self.table.names[position]}))
            if own == "datetime":
                is_date = has_clock and are_midnights(self.sample(position))
            else:
                is_date = own in ("number", "text") and (is_named_so or has_clock)
                is_date = is_date and could_be_dates(self.sample(position), is_named_so)
            # Beside a real column of dates, a doubtful one is left alone.
            if is_date and (position == arrival or not self.free(("date",))):
                self.kinds[position] = "date"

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
        elif self.kinds[arrival] == "clock" and (dates := self.own_dates(arrival) or self.dates()):
            if len(dates) > 1:
                raise self.unclear("arrival_date", dates)
            self.take("arrival_date", dates[0])
        elif self.kinds[arrival] == "number" and len(dates := self.dates()) == 1 and self.is_clock(arrival, dates[0]):
            self.take("arrival_date", dates[0])

    def dates(self) -> list[int]:
        """The free columns of dates on which a customer may have come."""
        return [i for i in self.free(("date",)) if i not in self.named("other_date", ("date",))]

    def own_dates(self, position: int) -> list[int]:
        """The column End Date, for End Time."""
        name = plain(self.table.names[position]).replace("time", "") + "date"
        return [i for i, own in self.kinds.items() if own == "date" and plain(self.table.names[i]) == name]

    def join_own_dates(self) -> None:
        for role in ("service_start", "service_end"):
            if role in self.roles and self.kinds[self.roles[role]] == "clock":
                for position in self.own_dates(self.roles[role])[:1]:
                    self.take(f"{role}_date", position)

    def is_clock(self, position: int, date: int) -> bool:
        """Whether numbers beside a date are times of day: by their form, or since they start over with each day."""
        cells = self.sample(position)[self.sample(position) != ""]
        is_compact = cells.str.len().nunique() == 1 and len(cells.iloc[0]) % 2 == 0
        is_serial = self.sample(date).str.fullmatch(r"\d{5}|").all()
        if is_compact and as_compact_clocks(cells) is not None:
            return True
        if is_serial and cells.str.fullmatch(r"0([.,]\d+)?").all():
            return True
        if not best_named("date", {0: self.table.names[date]}):
            return False
        both = self.table.load([position, date])
        numbers = parse_numbers(both[position], self.table.names[position], self.table.decimal, self.table.delimiter)
        days = numbers.groupby(both[date].to_numpy()).agg(["min", "max"]).drop("", errors="ignore").sort_values("min")
        starts_over = (days["min"].to_numpy()[1:] < days["max"].to_numpy()[:-1]).any()
        return bool(starts_over and numbers.max() < 240_000)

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


def option_of(role: str) -> str:
    return "--" + role.replace("_", "-")
