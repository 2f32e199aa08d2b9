"""The options that `read_log` and `read_counts` share: their types, checks and conversions."""

import os
import zoneinfo
from collections.abc import Mapping, Sequence
from typing import IO, TYPE_CHECKING, Any, TypeAlias

from ..._core.domains import checked, one_of, positive
from ._names import SECONDS

if TYPE_CHECKING:
    import pandas as pd

Source: TypeAlias = "str | os.PathLike[str] | IO[str] | IO[bytes] | pd.DataFrame"

# The keywords that name a column. Each is also the name of that column's role.
_ROLES = "arrival time count arrival_date interarrival service given service_start service_end wait served_by"


class Options:
    """The checked arguments of a reader, which passes them all by keyword, as its `locals()`.

    Attributes:
        columns: The name or number of each column that the caller gave, by role.
        ignored: The roles that the caller switched off with False.
        reader: The name of the function that was called, for use in messages.
        arrival_keyword: The reader's keyword for the column of arrival times, for use in messages.
        service_scale: Seconds per unit of the service times, if the caller gave a scale or a unit.
        arrival_scale: Seconds per unit of the arrival times, if the caller gave a unit.
        window: The pair `since` and `until`.
        stamped: Whether a row's time is its "start" or its "end", if the caller said.
    """

    def __init__(self, arguments: Mapping[str, Any]) -> None:
        self._arguments = dict(arguments)
        named = {role: arguments[role] for role in _ROLES.split() if arguments.get(role) is not None}
        self.columns = {role: name for role, name in named.items() if name is not False}
        self.ignored = named.keys() - self.columns.keys()
        self.reader = "read_counts" if "time" in arguments else "read_log"
        self.arrival_keyword = "time" if "time" in arguments else "arrival"
        self.service_scale = _service_scale(arguments["service_scale"], arguments["service_unit"])
        self.arrival_scale = _seconds_per("`arrival_unit`", arguments["arrival_unit"])
        self.where, self.abandoned = _as_list(arguments["where"]), _as_list(arguments["abandoned"] or ())
        self.window = arguments["since"], arguments["until"]
        self.date_order = one_of("`date_order`", arguments["date_order"], (None, "dmy", "mdy", "ymd"))
        self.days = one_of("`days`", arguments["days"], (None, "one", "several"))
        self.decimal = one_of("`decimal`", arguments["decimal"], (None, ".", ","))
        self.timezone = _known_zone(arguments["timezone"])
        self.encoding, self.sheet = arguments["encoding"], arguments["sheet"]
        self.stamped = one_of("`stamped`", arguments["stamped"], (None, "start", "end"))

    def changed(self, arguments: Mapping[str, Any]) -> "Options":
        """These options with some arguments replaced, except that a condition is added to those of `where`."""
        where = [*self.where, *_as_list(arguments.get("where", ()))]
        return Options({**self._arguments, **arguments, "where": where})


def _service_scale(scale: float | None, unit: str | None) -> float | None:
    if scale is None:
        return _seconds_per("`service_unit`", unit)
    if unit is not None:
        raise ValueError("Give `service_scale` or `service_unit`, not both.")
    return float(checked("`service_scale`", scale, positive))


def _seconds_per(keyword: str, unit: str | None) -> float | None:
    return None if unit is None else SECONDS[one_of(keyword, unit, tuple(SECONDS))]


def _as_list(conditions: str | Sequence[str]) -> list[str]:
    return [conditions] if isinstance(conditions, str) else list(conditions)


def _known_zone(name: str | None) -> str | None:
    try:
        return None if name is None else zoneinfo.ZoneInfo(str(name)).key
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError(f"`timezone` must be a name such as America/New_York or UTC, but got {name!r}.") from None
