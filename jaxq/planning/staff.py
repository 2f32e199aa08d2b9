"""From counts to a schedule of staff. The steps load SciPy, Rich and Matplotlib, so each is imported when needed."""

import dataclasses
import datetime
import os
from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.domains import Domain, checked, non_negative, positive, whole_number
from .._jax.precision import require_double_precision
from .._sample_paths.fcfs import MAX_SERVERS
from ._output.result import Reported
from ._staff.findings import Findings, Goal
from .logs.counts import Counts

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A miss of less than one in a million is below what the solver resolves. Exactly 1 could be 1% or all.
_PERCENTILE = Domain(
    "a share such as 0.8 or a percentage such as 80, and below 100% since no staff can answer everybody in time",
    lambda p: (p > 0) & (p <= 99.9999) & ((p <= 0.999999) | (p > 1)),
)
_ABANDON = Domain(
    "a share such as 0.05 or a percentage such as 5 (for 1%, write 0.01), and above 0 since some always give up",
    lambda p: (p >= 1e-6) & (p < 100) & (p != 1),
)
_OCCUPANCY = Domain("a share such as 0.85 or a percentage such as 85", lambda p: (p >= 0.01) & (p <= 100))
_SHRINKAGE = Domain(
    "a share such as 0.3 or a percentage such as 30 (for 1%, write 0.01), below 100%",
    lambda p: (p >= 0) & (p < 100) & (p != 1),
)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Staffing(Findings, Reported):
    """What `staff` found, in seconds. It prints as a report. The guide to staffing lists the keys of its parts."""

    @property
    def servers(self) -> np.ndarray:
        """The servers in each period."""
        return np.array([period["servers"] for period in self.periods])

    def to_csv(self, file: str | os.PathLike[str]) -> None:
        """Write one row for each period."""
        from ._staff.spreadsheet import write

        write(self, file)

    def plot(self, file: str | os.PathLike[str] | None = None) -> "Figure":
        """Draw the load, the staff and the service by the clock, and return the figure. With `file` it is saved too."""
        from ._staff.plot import draw

        figure = draw(self)
        if file is not None:
            figure.write(file)
        return figure

    def _renderable(self) -> Any:
        from ._staff.report import as_renderable

        return as_renderable(self)


def staff(
    counts: Counts,
    *,
    service_time: float | None = None,
    patience: float | None = None,
    period: float | None = None,
    target_wait: float | None = None,
    percentile: float | None = None,
    max_abandon: float | None = None,
    max_occupancy: float | None = None,
    shrinkage: float = 0.0,
    history: bool = False,
    day: str | datetime.date | None = None,
    record_days: int = 10,
    shifts: Any = None,
    progress: bool | None = None,
    overhead: float | None = None,
    calibrate: bool = False,
    servers: int | None = None,
) -> Staffing:
    """How many servers in each `period`, so that every period meets the goal with the fewest server-hours.

    The goal is `target_wait`, for the mean wait or for its `percentile`, with any of `max_abandon` and `max_occupancy`.
    The model is `TimeVaryingMMc`. The counts are a forecast or, with `history`, the past from which `day` is staffed,
    and on whose last `record_days` the method is tried. Staff that were read as `given` are assessed, not chosen.
    `shifts` is a file or a DataFrame of the shifts that people may work. For a log of customers,
    `patience`, `overhead` and `calibrate` are as in `plan`, with the log's own `servers`. The options are those of
    `jaxq staff`.

    >>> import io, jaxq as jq
    >>> counts = jq.read_counts(io.StringIO("time,calls\\n09:00,40\\n09:30,90\\n10:00,30\\n"))
    >>> staff(counts, service_time=240, target_wait=20, percentile=80).servers
    array([ 8, 15,  7])
    """
    from ._staff.decision import Request, decide

    require_double_precision()
    if not isinstance(counts, Counts):
        raise TypeError(f"staff needs Counts, but got a {type(counts).__name__}. Write staff(read_counts(source)).")

    def number(name: str, value: float | None, domain: Domain = positive) -> float | None:
        return None if value is None else float(checked(name, value, domain))

    def share(name: str, value: float | None, domain: Domain) -> float | None:
        found = number(name, value, domain)
        return found / 100 if found and found > 1 else found

    goal = Goal(
        number("--target-wait", target_wait, non_negative),
        share("--percentile", percentile, _PERCENTILE),
        share("--max-abandon", max_abandon, _ABANDON),
        share("--max-occupancy", max_occupancy, _OCCUPANCY),
    )
    request = Request(
        goal,
        number("--service-time", service_time),
        number("--patience", patience),
        number("--period", period),
        share("--shrinkage", shrinkage, _SHRINKAGE) or 0.0,
        bool(history),
        day,
        whole_number("--record-days", record_days, 0, 10_000),
        shifts,
        progress,
        number("--overhead", overhead),
        bool(calibrate),
        None if servers is None else whole_number("--servers", servers, 1, MAX_SERVERS),
    )
    is_given = counts.given is not None
    faults = {
        "--percentile goes with --target-wait.": goal.percentile and goal.target_wait is None,
        "Give a goal: --target-wait, --max-abandon or --max-occupancy. Or assess staff with --given.": not (
            goal.is_set or is_given
        ),
        "No staff can make the mean wait 0. For the share who do not wait, add --percentile.": goal.target_wait == 0
        and not goal.percentile,
        "--day goes with --history. To staff one day of a forecast, give --from and --until.": day is not None
        and not history,
        "Give --given or --history, not both.": is_given and history,
    }
    for message, applies in faults.items():
        if applies:
            raise ValueError(message)
    return Staffing(**vars(decide(counts, request)))
