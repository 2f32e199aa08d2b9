"""From counts of arrivals to a staffing schedule.

The steps load SciPy, Rich and Matplotlib, so each is imported only when it is needed.
"""

from __future__ import annotations

import dataclasses
import datetime
import os
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.domains import Domain, non_negative, whole_number
from .._jax.placement import runs_on_a_cpu
from .._jax.precision import require_double_precision
from ._checks import checked_assumptions, optional_number, optional_share, raise_first
from ._keywords import naming_the_reader
from ._output.result import Reported
from ._staff.findings import Findings, Goal, has_limits
from .logs._options import Source
from .logs.counts import Counts, read_counts

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The solver cannot resolve a share of less than one in a million. Exactly 1 is refused, as it could mean 1% or 100%.
_PERCENTILE = Domain(
    "a share such as 0.8 or a percentage such as 80, and below 100% since no staff can answer everybody in time",
    lambda p: (p > 0) & (p <= 99.9999) & ((p <= 0.999999) | (p > 1)),
)
_ABANDON = Domain(
    "a share such as 0.05 or a percentage such as 5 (for 1%, write 0.01), and above 0 since some always abandon",
    lambda p: (p >= 1e-6) & (p < 100) & (p != 1),
)
_OCCUPANCY = Domain("a share such as 0.85 or a percentage such as 85", lambda p: (p >= 0.01) & (p <= 100))
_SHRINKAGE = Domain(
    "a share such as 0.3 or a percentage such as 30 (for 1%, write 0.01), below 100%",
    lambda p: (p >= 0) & (p < 100) & (p != 1),
)
_ABANDONS = "missed", "answered", "ignored"


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Staffing(Findings, Reported):
    """The schedule that `staff` found, and the service that it delivers. Print it for a report.

    Its parts are plain dicts and lists. Times are in seconds unless a key says hours, and shares are from 0 to 1. The
    main keys are below. The "Planning and staffing" page of the API reference (docs/api/planning.md) has them all.

    Attributes:
        method: `"forecast"` if the counts were taken as a forecast, `"history"` if a day was forecast from them, or
            `"given"` if they came with a column of staff.
        goal: What every period was asked to meet: `target_wait`, `percentile`, `max_abandon`, `max_occupancy` and
            `abandons`.
        system: What was read and what was assumed: `rows`, `columns`, `interval`, `period`, `mean_service`,
            `overhead`, `patience`, `shrinkage` and more.
        periods: A dict for each period, in order of time: its `start`, `arrivals`, `servers`, `scheduled`,
            `service_level`, `mean_wait`, `mean_answer_wait` (ASA), `prob_abandon`, `occupancy` and more.
        total: The figures over all periods: `arrivals`, `server_hours`, `scheduled_hours`, `worked_hours` and
            `paid_hours` (those two with overtime and any backlog left), `service_level`, `mean_wait`,
            `mean_answer_wait`, `prob_abandon`, `occupancy`, `periods_missed` and, with shifts, `people`, `cost` and
            `optimality_gap`. A key that starts with `erlang_c_`, here or in a period, is for Erlang C's schedule.
        shifts: A dict for each shift on each day: its `name`, `start`, `end`, `people` and `cost`. None if no shifts
            were given.
        history: How the day was forecast: `day`, `past_days`, `scenarios` and more. Its `record` is the backtest, with
            the mean `server_hours`, `service_level` and `mean_wait`, and a dict for each of its `days`. None unless
            `history=True`.
        notes: Sentences about what was read and assumed.
        warnings: Sentences about anything that may make the schedule unreliable. Read them before using it.
    """

    @property
    def servers(self) -> np.ndarray:
        """The number of servers available in each period. `scheduled`, in `periods`, adds the shrinkage."""
        return np.array([period["servers"] for period in self.periods])

    def to_csv(self, file: str | os.PathLike[str]) -> None:
        """Write the schedule as CSV, with one row for each period.

        The columns are the keys of `periods`. With shifts, a column `shift NAME` gives the people of each shift who are
        at work in the period. An unknown value is an empty cell.

        Args:
            file: The path to write. An existing file is overwritten.
        """
        from ._staff.csv_export import write

        write(self, file)

    def plot(self, file: str | os.PathLike[str] | None = None) -> Figure:
        """Plot the offered load, the servers, and the service level or mean wait, against time.

        Args:
            file: A path at which to save the plot too. Its suffix sets the format, such as `.png`, `.svg` or `.pdf`.

        Returns:
            The Matplotlib figure.
        """
        from ._staff.plot import draw

        return draw(self).written_to(file)

    def _renderable(self) -> Any:
        from ._staff.report import as_renderable

        return as_renderable(self)


@runs_on_a_cpu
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
    shifts: Source | None = None,
    progress: bool | None = None,
    overhead: float | None = None,
    calibrate: bool = False,
    servers: int | None = None,
    holidays: Source | datetime.date | Iterable[str | datetime.date] | None = None,
    carry_over: bool = False,
    abandons: str = "missed",
) -> Staffing:
    """Find the servers (agents) for each period, so that every period meets a goal with the fewest hours worked.

    The model is `TimeVaryingMMc`: Poisson arrivals, exponential service and patience, and a queue that carries over
    from each period to the next, which Erlang C ignores. The queue starts empty. A gap in the counts is closed hours,
    after which it starts empty again unless `carry_over` is set. A count of 0 is an open period, and is staffed so that
    a single customer who arrived in it would meet the goal. The staff dip only where the load does, so a flat load gets
    level staff. The search does not prove that no other schedule is cheaper.

    When the number of servers falls, idle ones go off duty first, and a busy one finishes its customer before it goes.
    At closing time the last staff stay until the queue is empty. Both kinds of overtime are in `total["worked_hours"]`,
    which is what is minimised, and not in the server-hours.

    **Every time is in seconds.** A share may be a fraction or a percentage: 0.8 and 80 mean the same. Write 1% as 0.01.

    The goal is any of `target_wait`, `max_abandon` and `max_occupancy`. What is done depends on the counts:

    - By default they are a forecast. It is taken to be right, and every row is staffed.
    - With `history=True` they are past days. One `day` is forecast from them, and staffed with a margin for the errors
      that such forecasts have made. Use this for any record of what really happened.
    - If they were read with `read_counts(..., given=COLUMN)`, the servers in that column are assessed instead of being
      chosen, and the goal is optional. With `shifts`, the result is the cheapest roster that covers that column,
      which needs no counts and no service time.

    Args:
        counts: The arrivals, from `read_counts`: one row for each interval, or a log with one row for each customer.
        service_time: The mean service (handling) time in seconds, positive. It replaces any service times in `counts`,
            and is required if there are none.
        patience: The mean time in seconds that a customer will wait before abandoning, positive. By default nobody
            abandons, unless a log was read with `abandoned=`, from which the patience is then estimated.
        period: How often the number of servers may change, in seconds. It must be a multiple of the counts' interval,
            or divide it. The default is that interval, or 1,800 for a log of customers.
        target_wait: A wait in seconds, at least 0. Alone, it is the limit on each period's *mean* wait, and must be
            positive and below `patience`. With `percentile`, it is the threshold of the service level.
        percentile: The service level: the share of each period's arrivals who must start service within `target_wait`,
            above 0 and below 100%. Customers who abandon count as `abandons` says. For "80% in 20 seconds", give
            `target_wait=20, percentile=80`.
        max_abandon: The largest share of each period's arrivals who may abandon, above 0 and below 100%. It needs a
            patience, given or estimated.
        max_occupancy: The largest share of a period for which the servers may be busy, from 1% to 100%. Here 1 is 100%.
        shrinkage: The share of paid time in which staff are not available, at least 0 and below 100%. Each period's
            `scheduled` is its `servers / (1 - shrinkage)`, rounded up. Shifts must cover that number.
        history: Whether the counts are past days. They then need dates, and intervals of a day or less. The forecast
            is the mean of the same weekday in the last 8 weeks, adjusted towards the level of the last 3 days. The
            goal is met on average over its errors on the last 40 days, so a single day may do far worse. With fewer
            than 11 past days there is a warning. Holidays, outages and unknown counts are left out, and the day after
            a holiday is forecast as a week's first.
        day: With `history=True`, the day to staff, as a date or as `"2030-01-28"`. Only earlier rows are used. The
            default is the first day after the last row on which the service would be open. If the counts' dates have no
            year, they take this one's.
        record_days: With `history=True`, the number of past days in the backtest, from 0 to 10,000. Each is staffed
            from the days before it, of which it needs 11, and assessed on its actual counts. 0 saves that time.
        shifts: The shifts that people may work, as a path, an open file or a DataFrame, with one row for each shift.
            The columns `start` and `end` are required: `09:00` repeats every day, `Mon 09:00` every week, and
            `2030-01-07 09:00` happens once. The optional columns are `name`; `breaks`, such as
            `12:00-12:30;15:00-15:30`; `cost`, for one person (by default the hours worked); and `most`, the most people
            allowed on the shift. A shift counts only in periods that it works in full. The search then minimises the
            roster's cost, with overtime at the shifts' mean hourly cost.
        progress: Whether to show a progress bar on standard error. By default a long job shows one on a terminal.
        overhead: A positive factor on every service time, for wrap-up and other work. The default is 1.
        calibrate: Whether to estimate `overhead`, so that a replay of the log has the recorded mean wait. It needs a
            log of customers with service times and waits, and its staff: `servers`, or `read_counts(served_by=...)`.
        servers: The number of servers who worked *in the log*, a whole number from 1. It is used to calibrate, and to
            check the recorded waits against a replay. It does not limit the schedule: to assess the staff that you
            have, use `read_counts(given=...)`.
        holidays: With `history=True`, the days that the forecast must not learn from: a date, a list of dates, dates
            divided by commas, or a file or DataFrame with a column of them. A date with no year comes every year. Days
            far from their usual level are found and named even without it.
        carry_over: Whether work that is left at a closure waits for the next opening, as email and tickets do. The time
            closed counts in its wait, and in its patience. After the last period the schedule is taken to repeat, on
            the days that would be open. The work then left is no overtime, but counts in the hours that are minimised.
        abandons: How those who abandon count in the service level. `"missed"` counts them against it, `"answered"`
            counts them as answered if they left within `target_wait`, and `"ignored"` leaves them out.

    Returns:
        A `Staffing`, which prints as a report. Its `servers` is an array with one number for each period, `periods` and
        `total` give the service delivered, `shifts` gives the roster, and `history` describes the forecast and the
        backtest. Read its `warnings`.

    Raises:
        TypeError: `counts` did not come from `read_counts`.
        ValueError: An option is out of range or conflicts with another; the goal or the service time is missing; the
            shifts or the holidays cannot be read; the shifts cannot meet the goal; the problem is too large (over
            100,000 periods, or an offered load over 50,000 erlangs); or a log's recorded waits contradict its replay,
            and no `overhead` was given.
        RuntimeError: The solver found no roster within its time limit.
        OSError: The file of shifts cannot be opened.

    Example:
        Answer 80% of calls in 20 seconds, when a call takes 4 minutes:

        >>> import jaxq as jq
        >>> import pandas as pd
        >>> forecast = jq.read_counts(pd.DataFrame({"time": ["09:00", "09:30", "10:00"], "calls": [40, 90, 30]}))
        >>> options = {"service_time": 240, "target_wait": 20, "percentile": 80}
        >>> found = jq.staff(forecast, **options)
        >>> print(found.servers, found.total["server_hours"])
        [ 8 15  7] 15.0

        Choose how many people work each shift:

        >>> shifts = pd.DataFrame({"name": ["early", "late"], "start": ["09:00", "09:30"], "end": ["10:00", "10:30"]})
        >>> {shift["name"]: shift["people"] for shift in jq.staff(forecast, shifts=shifts, **options).shifts}
        {'early': 8, 'late': 7}

        Staff the next working day from three weeks of past counts:

        >>> times = [f"{day:%Y-%m-%d} {time}" for day in pd.bdate_range("2030-01-07", "2030-01-25")
        ...          for time in ("09:00", "09:30", "10:00")]
        >>> past = jq.read_counts(pd.DataFrame({"time": times, "calls": [40, 90, 30] * 15}))
        >>> found = jq.staff(past, history=True, record_days=0, **options)
        >>> print(found.history["day"], found.servers)
        2030-01-28 [ 8 15  7]
    """
    from ._staff.decision import Request, decide

    require_double_precision()
    if not isinstance(counts, Counts):
        raise TypeError(f"staff needs Counts, but got a {type(counts).__name__}. Write staff(read_counts(source)).")
    goal = Goal(
        target_wait=optional_number("target_wait", target_wait, non_negative),
        percentile=optional_share("percentile", percentile, _PERCENTILE),
        max_abandon=optional_share("max_abandon", max_abandon, _ABANDON),
        max_occupancy=optional_share("max_occupancy", max_occupancy, _OCCUPANCY),
        abandons=abandons,
    )
    has_servers, has_staff = servers is not None, counts.given is not None
    assumptions = checked_assumptions(1 if servers is None else servers, period, patience, overhead, calibrate)
    service_time = optional_number("service_time", service_time)
    shrinkage = optional_share("shrinkage", shrinkage, _SHRINKAGE) or 0.0
    record_days = whole_number("`record_days`", record_days, 0, 10_000)
    faults: dict[str, object] = {
        f"`abandons` must be 'missed', 'answered' or 'ignored', but got {abandons!r}.": abandons not in _ABANDONS,
        "`percentile` goes with `target_wait`.": percentile is not None and target_wait is None,
        "Give a goal: `target_wait`, `max_abandon` or `max_occupancy`. Or, to assess your own staff, name their column "
        "with `read_counts(given=...)`.": not has_staff and not has_limits(goal),
        "No staff can make the mean wait 0. To set the share who are answered at once, add `percentile`.": goal[
            "target_wait"
        ]
        == 0
        and percentile is None,
        "`day` goes with `history=True`. To staff one day of a forecast, select it with `read_counts(since=...)` and "
        "`read_counts(until=...)`.": day is not None and not history,
        "`holidays` goes with `history=True`.": holidays is not None and not history,
        "Give `read_counts(given=...)` or `history=True`, not both.": has_staff and history,
    }
    raise_first(faults)
    request = Request(
        goal,
        assumptions,
        has_servers,
        service_time,
        shrinkage,
        bool(history),
        day,
        record_days,
        shifts,
        holidays,
        bool(carry_over),
    )
    with naming_the_reader(read_counts) as reword:
        return Staffing(**vars(decide(counts, request, progress)))._reworded(reword)
