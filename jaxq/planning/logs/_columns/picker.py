"""Finding the columns that the user named, and picking the others by their names and contents."""

import difflib
import unicodedata

import numpy as np
import pandas as pd

from ..._output.formatting import first_few
from .._cells.kinds import (
    DURATIONS,
    TIMES,
    TIMESTAMPS,
    are_bare_times,
    are_midnights,
    as_compact_clocks,
    could_be_dates,
    kind,
)
from .._cells.numbers import CLOSED, UNKNOWN, Notation, parse_numbers
from .._formats.key_value import common_key, without_key
from .._formats.table import Table
from .._names import best_named, plain
from .._options import Options
from .._unclear import Placeholder, unclear
from .candidates import holds_identifiers, offered, only_resembles_epochs, reference, start_and_end

# What the column of each keyword holds, for a message that asks the user to name it.
_CONTENTS = {
    "arrival": "the arrival times",
    "time": "the time of each interval or arrival",
    "arrival_date": "the dates of arrival",
    "interarrival": "the interarrival times",
    "count": "the number of arrivals in each interval",
    "service": "the service times",
    "service_start": "the times at which service started",
    "service_end": "the times at which service ended",
}


def listed(table: Table, positions: list[int] | None = None) -> str:
    """The names of these columns, or of all of them, for use in a message."""
    names = [repr(table.names[i][:60]) for i in (range(len(table.names)) if positions is None else positions)]
    return first_few(names, 40)


def locate(table: Table, name: str | int, keyword: str) -> int:
    """The position of the column with this name, in any case or padding, or with this number counted from 1."""
    text, is_role = str(name).strip(), keyword not in ("where", "abandoned")
    for key in (str, lambda n: unicodedata.normalize("NFKC", n).casefold(), lambda n: plain(n) or n):
        found = [i for i, own in enumerate(table.names) if key(own) == key(text)]
        if len(found) == 1:
            return found[0]
        if found:
            numbers = " or ".join(str(i + 1) for i in found)
            message = f"Several columns are named {text!r}. Give `{keyword}` a column number: {numbers}."
            raise unclear(message, **{keyword: found[0] + 1}) if is_role else ValueError(message)
    if text.isascii() and text.isdigit() and 1 <= int(text) <= len(table.names):
        return int(text) - 1
    counted = " Columns are counted from 1." if text.isdigit() else ""
    message = f"`{keyword}`: there is no column {text!r}. The columns are {listed(table)}.{counted}"
    names = [plain(own) for own in table.names]
    close = [reference(table, names.index(own)) for own in difflib.get_close_matches(plain(text), names, cutoff=0.75)]
    raise (
        unclear(message, **{keyword: close[0] if close else Placeholder("COLUMN")}) if is_role else ValueError(message)
    )


class Picker:
    """Assigns columns to roles: first those that the user named, then those that are obvious.

    Attributes:
        keys: For each column's position, the key that its cells start with, if they are `key=value`.
        kinds: For each column's position, the type of its cells, as `kind` gives it.
        roles: For each role that has a column, that column's position.
        picked: The roles whose columns were picked here, and not named by the user.
        is_service_a_guess: Whether the service column was picked only because no other could hold durations.
        notes: Sentences about columns that were not picked.
    """

    def __init__(self, table: Table, options: Options) -> None:
        self.table, self.arrival_keyword = table, options.arrival_keyword
        self.decimal = options.decimal or table.decimal
        self.keys = {i: common_key(table.sample[i]) for i in range(len(table.names))}
        self.roles = {role: locate(table, name, role) for role, name in options.columns.items()}
        self.kinds = {i: self._kind(i) for i in self.keys}
        self.picked: list[str] = []
        self.notes: list[str] = []
        self.is_service_a_guess = False
        for position, parts in table.parts.items():
            self.kinds |= dict.fromkeys(parts, "part")
            if self.roles.get("arrival_date") in parts:
                self.roles["arrival_date"] = position

    def _kind(self, position: int) -> str:
        cells, name = self.sample(position), self.table.names[position]
        if best_named("count", {0: name}):
            cells = cells[~(cells.str.fullmatch(UNKNOWN) | cells.str.fullmatch(CLOSED))]
        own = kind(cells)
        is_free = position not in self.roles.values()
        return "text" if own == "epoch" and is_free and only_resembles_epochs(name, cells) else own

    def has(self, *roles: str) -> bool:
        """Whether any of these roles has a column."""
        return any(role in self.roles for role in roles)

    def has_service(self) -> bool:
        return self.has("service", "service_end")

    def sample(self, position: int) -> pd.Series:
        return without_key(self.table.sample[position], self.keys[position])

    def reclassify(self, wanted: np.ndarray) -> None:
        """Infer the types of the named columns from the `wanted` rows alone, for a log with several record types."""
        for position in self.roles.values() if wanted.any() else ():
            if (own := kind(self.sample(position)[wanted])) != "text":
                self.kinds[position] = own

    def choose(self, with_arrivals: bool, with_waits: bool) -> None:
        """Pick the columns that a log of customers still lacks."""
        roles = self.roles
        for first, second in (("arrival", "interarrival"), ("service", "service_end")):
            if first in roles and second in roles:
                raise ValueError(f"Give `{first}` or `{second}`, not both.")
        if "arrival" in roles and best_named("interarrival", {0: self.table.names[roles["arrival"]]}):
            self.take("interarrival", roles.pop("arrival"))
        if not self.has_service() and not self.by_name("service", DURATIONS) and self.named("service_start", TIMES):
            self.by_name("service_end", TIMES)
        self.require_service_start()
        self.choose_waits_and_fallbacks()
        self.find_dates(self.has_service())
        if with_arrivals and not self.has("arrival", "interarrival"):
            self.choose_arrivals()
        if not self.has_service():
            self.choose_unnamed_service()
        self.join_date()
        if with_waits:
            self.choose_start()
        self.join_own_dates()
        if not with_waits and "wait" in self.picked:  # It was picked so that it could not be taken for anything else.
            self.picked.remove("wait")
            del roles["wait"]

    def choose_unnamed_service(self) -> None:
        """Take the only column that could hold durations or, if none could, the only start and the only end."""
        free = self.free(DURATIONS)
        starts, ends = (self.named(role, TIMES) for role in ("other_start", "other_end"))
        durations = [i for i in free if not holds_identifiers(self.table, i) and i not in starts + ends]
        if len(starts) == len(ends) == 1 and not offered(self.table, "service", durations):
            self.take("service_start", starts[0])
            self.take("service_end", ends[0])
        else:
            self.take_only("service", durations or free)
            self.is_service_a_guess = True

    def choose_start(self) -> None:
        """Pick the starts of service beside a column of service times, since they give the recorded waits."""
        if self.has("wait", "service_start") or not self.has("arrival"):
            return
        own = self.kinds[self.roles["arrival"]]
        kinds = TIMESTAMPS if own in TIMESTAMPS else (own,)
        starts = self.named("service_start", kinds) or self.named("other_start", kinds)
        starts = [i for i in starts if not self.sample(i).isin(["", "0", "1"]).all()]  # which only says whether
        if len(starts) == 1:
            self.take("service_start", starts[0])
        elif starts:
            self.notes.append(f"For recorded waits, name one of {listed(self.table, starts)} with `service_start`.")

    def require_service_start(self) -> None:
        if self.has("service_end") and not self.by_name("service_start", TIMES):
            raise ValueError("`service_end` needs `service_start`: the time from arrival to the end includes the wait.")

    def choose_waits_and_fallbacks(self) -> None:
        """Pick the recorded waits, and try the less common names for service times and waits that are still missing."""
        for role, pattern in (("wait", "wait"), ("service", "other_service"), ("wait", "other_wait")):
            found = self.named(pattern, DURATIONS)
            if len(found) == 1 and not (self.has_service() if role == "service" else self.has(role)):
                self.take(role, found[0])

    def find_dates(self, has_service: bool) -> None:
        """Reclassify numbers, text and midnights as dates, if their name or a column of times of day suggests that."""
        arrival = self.roles.get("arrival")
        if len(self.of_kind("date", "datetime")) > 1:
            self.kinds |= {i: "clock" for i in self.of_kind("datetime") if are_bare_times(self.sample(i))}
        clocks_needed = 1 if has_service else 2  # One such column may hold the service times.
        has_clock = arrival in self.of_kind("clock") or len(self.free(("clock",))) >= clocks_needed
        for position, own in self.kinds.items():
            if position in self.roles.values() and position != arrival:
                continue
            is_named_so = bool(best_named("date", {0: self.table.names[position]}))
            if own == "datetime":
                is_date = has_clock and are_midnights(self.sample(position))
            else:
                is_date = own in ("number", "text") and (is_named_so or has_clock)
                is_date = is_date and could_be_dates(self.sample(position), is_named_so)
            # If there is a real column of dates, a doubtful one is left alone.
            if is_date and (position == arrival or not self.free(("date",))):
                self.kinds[position] = "date"

    def choose_arrivals(self) -> None:
        times = self.free(("datetime", "epoch")) or self.free(("clock",))
        if len(self.named("arrival", (*TIMES, "date"))) > 1 and len(times) == 1 and self.free(("date",)):
            self.take("arrival", times[0])
        elif not self.by_name("arrival", TIMES) and not self.by_name("interarrival", DURATIONS):
            if len(times) > 1 or (times and (self.kinds[times[0]] != "clock" or self.has_service())):
                self.take_only("arrival", times)
            elif "service_start" in self.roles:
                self.take("arrival", self.roles["service_start"])
            elif len(unnamed := [i for i in self.of_kind("datetime") if i not in self.roles.values()]) == 1:
                self.take("arrival", unnamed[0])  # such as the index of a DataFrame

    def join_date(self) -> None:
        """Pair arrival times of day with the log's column of dates, or arrival dates with its column of times."""
        arrival = self.roles.get("arrival")
        if arrival is None or "arrival_date" in self.roles:
            return
        if self.kinds[arrival] == "date":
            clocks = self.named("arrival", ("clock",)) or self.free(("clock",))
            if len(clocks) != 1:
                raise ValueError(
                    f"{listed(self.table, [arrival])} holds only dates. Give it as `arrival_date`, and the time of "
                    f"day as `{self.arrival_keyword}`."
                )
            self.take("arrival", clocks[0])
            self.roles["arrival_date"] = arrival
        elif self.kinds[arrival] == "clock" and (dates := self.own_dates(arrival) or self.dates()):
            self.take_only("arrival_date", dates)
        elif self.kinds[arrival] == "number" and len(dates := self.dates()) == 1 and self.is_clock(arrival, dates[0]):
            self.take("arrival_date", dates[0])

    def dates(self) -> list[int]:
        """The free columns that may hold arrival dates, which leaves out dates of birth, deadlines and the like."""
        return [i for i in self.free(("date",)) if i not in self.named("other_date", ("date",))]

    def own_dates(self, position: int) -> list[int]:
        """The columns of dates that are named after this column of times, as End Date is after End Time."""
        name = plain(self.table.names[position]).replace("time", "") + "date"
        return [i for i in self.of_kind("date") if plain(self.table.names[i]) == name]

    def join_own_dates(self) -> None:
        for role in ("service_start", "service_end"):
            if self.roles.get(role) in self.of_kind("clock") and (dates := self.own_dates(self.roles[role])):
                self.take(f"{role}_date", dates[0])

    def is_clock(self, position: int, date: int) -> bool:
        """Whether numbers beside a date are times of day: by their form, or since they start over with each day."""
        cells = self.sample(position)[self.sample(position) != ""]
        is_compact = cells.str.len().nunique() == 1 and len(cells.iloc[0]) % 2 == 0
        is_serial = self.sample(date).str.fullmatch(r"\d{5}|").all()
        if is_compact and as_compact_clocks(cells) is not None:
            return True
        if is_serial and cells.str.fullmatch(r"0([.,]\d+)?").all():
            return True
        if date not in self.table.parts and not best_named("date", {0: self.table.names[date]}):
            return False
        both = self.table.load([position, date])
        notation = Notation(self.table, self.decimal, warn=lambda doubt: None)  # It warns when the column is read.
        numbers = parse_numbers(both[position], self.table.names[position], notation)
        days = numbers.groupby(both[date].to_numpy()).agg(["min", "max"]).drop("", errors="ignore").sort_values("min")
        starts_over = (days["min"].to_numpy()[1:] < days["max"].to_numpy()[:-1]).any()
        return bool(starts_over and numbers.max() < 240_000)

    def of_kind(self, *kinds: str) -> list[int]:
        return [i for i, own in self.kinds.items() if own in kinds]

    def free(self, kinds: tuple[str, ...]) -> list[int]:
        """The columns of these kinds that have no role yet, and are not named as identifiers."""
        names = {i: self.table.names[i] for i in self.of_kind(*kinds) if i not in self.roles.values()}
        return [i for i in names if i not in best_named("identifier", names)]

    def named(self, role: str, kinds: tuple[str, ...]) -> list[int]:
        """The free columns of these kinds whose names best match the role."""
        return best_named(role, {i: self.table.names[i] for i in self.free(kinds)})

    def by_name(self, role: str, kinds: tuple[str, ...]) -> bool:
        """Pick the role's column by its name, unless it has one already. Returns whether it now has one."""
        if role not in self.roles and (found := self.named(role, kinds)):
            self.take_only(role, found)
        return role in self.roles

    def take(self, role: str, position: int) -> None:
        self.roles[role] = position
        self.picked.append(role)

    def take_only(self, role: str, candidates: list[int]) -> None:
        """Take the only candidate. If there are several or none, ask the user to name the column."""
        if len(candidates) == 1:
            self.take(role, candidates[0])
            return
        keyword = self.arrival_keyword if role == "arrival" else role
        question = f"It is not clear which column holds {_CONTENTS[keyword]}: name it with `{keyword}`."
        if likely := offered(self.table, role, candidates):
            message, guess = f"{question} Candidates: {listed(self.table, likely)}.", reference(self.table, likely[0])
        elif role == "service" and (pair := start_and_end(self.table, self.kinds)):
            raise unclear(f"{question} Or name their starts and ends with `service_start` and `service_end`.", **pair)
        else:
            others = listed(self.table, [i for i in self.kinds if not holds_identifiers(self.table, i)])
            message, guess = f"{question} None of these seems to: {others}.", Placeholder("COLUMN")
        raise unclear(message, **{keyword: guess})
