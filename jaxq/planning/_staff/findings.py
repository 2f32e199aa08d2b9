"""What `staff` returns. The typed dicts describe keys, and are plain dicts at run time.

Times are in seconds unless a key says hours, and shares are from 0 to 1. Where a value here is NaN or infinite,
`to_dict()` and the JSON have None (`null`).
"""

import dataclasses
from typing import Any, NotRequired, TypedDict

# The measures of service that each period, each total and each day of a backtest has.
MEASURES = ("service_level", "mean_wait", "prob_abandon", "occupancy", "mean_answer_wait")


class Goal(TypedDict):
    """What every period must meet: `Staffing.goal`. A limit that was not set is None.

    Attributes:
        target_wait: The limit on the mean wait or, with `percentile`, the threshold of the service level, in seconds.
        percentile: The share of arrivals who must start service within `target_wait`, from 0 to 1.
        max_abandon: The largest share of arrivals who may abandon, from 0 to 1.
        max_occupancy: The largest share of their time for which the servers may be busy, from 0 to 1.
        abandons: How the service level counts those who abandon. `"missed"`: against it. `"answered"`: as answered, if
            they left within `target_wait`. `"ignored"`: not at all, so that it is a share of those who are served.
    """

    target_wait: float | None
    percentile: float | None
    max_abandon: float | None
    max_occupancy: float | None
    abandons: str


def has_limits(goal: Goal) -> bool:
    return any(limit is not None for limit in (goal["target_wait"], goal["max_abandon"], goal["max_occupancy"]))


class System(TypedDict):
    """What was read and what was assumed: `Staffing.system`.

    Attributes:
        rows: The number of rows of the source that were used.
        rows_skipped: The number of rows that were left out because they could not be used.
        rows_filtered: The number of rows that were left out by `where`, `since` or `until`.
        columns: The name of the column that was used for each role, such as `{"time": "start", "count": "calls"}`.
        interval: The length of an interval of the counts, in seconds. For a log of customers it equals `period`.
        period: How often the staff may change, in seconds.
        mean_service: The mean service time over all arrivals, in seconds, before the overhead. NaN if it is unknown.
        overhead: The factor by which every service time was multiplied, given or calibrated. 1 means none.
        patience: The mean patience in seconds, given or estimated. None if nobody abandons.
        shrinkage: The share of paid time in which staff are not available, from 0 to 1.
        carry_over: Whether the queue waits through closed hours.
    """

    rows: int
    rows_skipped: int
    rows_filtered: int
    columns: dict[str, str]
    interval: float
    period: float
    mean_service: float
    overhead: float
    patience: float | None
    shrinkage: float
    carry_over: bool


class _Measures(TypedDict):
    service_level: float
    mean_wait: float
    prob_abandon: float
    occupancy: float
    mean_answer_wait: float


class Period(_Measures):
    """One period of the schedule: an item of `Staffing.periods`, and a row of its CSV.

    The measures are over the customers who arrive in the period and, with `history=True`, over all the scenarios. The
    `erlang_c_` keys are None if the goal has neither `target_wait` nor `max_occupancy`. Where shifts only cover the
    staff given, with no counts or no service time, the measures are NaN.

    Attributes:
        start: When the period starts, in the form that the counts have: `"2030-01-07T09:00:00"`, `"09:00"`, or a number
            of seconds.
        length: Its length in seconds. The last period before a closure may be shorter than the others.
        arrivals: The expected number of arrivals.
        servers: The number of servers who are available. It is whole, unless the staff that were given are not.
        scheduled: The number of people to schedule: `servers / (1 - shrinkage)`, rounded up. With shifts, it is the
            number of people whom the roster has at work.
        needed: Only with shifts: the servers that the period would have if staff could change freely, or the staff
            that were given. A roster may have fewer, where a neighbouring period's surplus makes up for it.
        service_level: The share of all arrivals who start service within `target_wait`. Those who abandon count as
            the goal's `abandons` says. NaN if there is no `target_wait`.
        mean_wait: The mean time in the queue, until service or abandonment, in seconds. It is infinite if nobody
            abandons and the last period before closing has no servers.
        mean_answer_wait: The average speed of answer (ASA): the mean wait of those who are served, in seconds. NaN if
            nobody is.
        prob_abandon: The share of arrivals who abandon.
        occupancy: The share of their time for which the servers are busy. NaN if there are none.
        meets_goal: Whether the period meets every part of the goal. True if there is no goal.
        erlang_c_servers: The number of servers that the Erlang C formula gives for this period alone.
        erlang_c_service_level: The service level that Erlang C's schedule would really deliver in this period.
        erlang_c_mean_wait: The mean wait that Erlang C's schedule would really deliver in this period, in seconds.
    """

    start: str | float
    length: float
    arrivals: float
    servers: int | float
    scheduled: int
    needed: NotRequired[int | float]
    meets_goal: bool
    erlang_c_servers: int | None
    erlang_c_service_level: float | None
    erlang_c_mean_wait: float | None


class _Comparison(_Measures):
    server_hours: float
    worked_hours: float
    erlang_c_worked_hours: NotRequired[float]
    erlang_c_mean_answer_wait: NotRequired[float]
    erlang_c_server_hours: NotRequired[float]
    erlang_c_service_level: NotRequired[float]
    erlang_c_mean_wait: NotRequired[float]
    erlang_c_prob_abandon: NotRequired[float]
    erlang_c_occupancy: NotRequired[float]


class _Day(_Comparison):
    arrivals: float
    periods_missed: int
    finishing_hours: float
    clearing_hours: float
    erlang_c_finishing_hours: NotRequired[float]
    erlang_c_clearing_hours: NotRequired[float]
    erlang_c_periods_missed: NotRequired[int]


class Total(_Day):
    """The whole schedule: `Staffing.total`.

    The `erlang_c_` keys say what Erlang C's schedule would really deliver, by the same model. They are absent if the
    goal has neither `target_wait` nor `max_occupancy`.

    Attributes:
        arrivals: The expected number of arrivals.
        server_hours: The hours for which servers are available, summed over the servers.
        service_level: The share of all arrivals who start service within `target_wait`, with those who abandon counted
            as the goal's `abandons` says. NaN if there is no `target_wait`.
        mean_wait: The mean wait of all arrivals, in seconds.
        mean_answer_wait: The average speed of answer (ASA): the mean wait of those who are served, in seconds.
        prob_abandon: The share of all arrivals who abandon.
        occupancy: The share of the server-hours that are spent serving.
        periods_missed: The number of periods that miss the goal.
        scheduled_hours: The hours of the people who are `scheduled`, which include shrinkage but not a shift's breaks.
        finishing_hours: The expected hours that servers spend finishing a customer after their time on duty ends.
            These are in neither `server_hours` nor `scheduled_hours`.
        clearing_hours: The expected hours of serving those who are still waiting after the last period and, without
            `carry_over`, at each closure. These are in neither, too. They are overtime unless the staff are taken to
            repeat, as they are with `carry_over`. They are then the work left in the backlog at the end, which later
            staff do.
        worked_hours: `server_hours + finishing_hours + clearing_hours`. Without shifts, this is what is minimised.
        paid_hours: `scheduled_hours + finishing_hours + clearing_hours`: the hours worked, with shrinkage. So that
            schedules compare fairly, it includes any work left in the backlog, although later staff are paid for that.
            Where the service is not assessed, those two are NaN and are left out.
        erlang_c_finishing_hours: The finishing hours of Erlang C's schedule.
        erlang_c_clearing_hours: Its clearing hours.
        erlang_c_worked_hours: Its hours worked, to compare with `worked_hours`.
        erlang_c_paid_hours: Its paid hours, with the same shrinkage and no shifts.
        erlang_c_mean_answer_wait: Its ASA, in seconds.
        erlang_c_server_hours: The server-hours of Erlang C's schedule.
        erlang_c_service_level: Its service level, as a share.
        erlang_c_mean_wait: Its mean wait, in seconds.
        erlang_c_prob_abandon: Its share of arrivals who abandon.
        erlang_c_occupancy: Its occupancy, as a share.
        erlang_c_periods_missed: The number of periods in which it misses the goal.
        people: Only with shifts: the sum of the `people` on them. Somebody who works a daily shift on five days counts
            five times.
        cost: Only with shifts: the roster's cost, in the unit of their `cost` column, or else in hours worked. It
            leaves out overtime.
        optimality_gap: Only with shifts: the share of the cost that a better roster could save at most, by the solver's
            lower bound. For staff that were given the bound is proved. For a goal it is that of the goal's
            linearisation; with `history=True`, of covering `needed`; and for a backlog, of keeping up with the work.
            NaN if there is no bound.
    """

    scheduled_hours: float
    paid_hours: float
    erlang_c_paid_hours: NotRequired[float]
    optimality_gap: NotRequired[float]
    people: NotRequired[int]
    cost: NotRequired[float]


class Shift(TypedDict):
    """One shift on one day or, for a weekly shift, in one week: an item of `Staffing.shifts`.

    Attributes:
        name: Its name in the file of shifts, or else its times, such as `"09:00-17:00"`.
        start: When it starts, in the same form as the `start` of a period.
        end: When it ends, in that form.
        people: The number of people who work it, which may be 0.
        cost: The cost of all of those people, in the unit of the `cost` column, or else in hours worked.
    """

    name: str
    start: str | float
    end: str | float
    people: int
    cost: float


class BacktestDay(_Day):
    """One past day, staffed from the days before it and assessed on its actual counts: an item of `Backtest["days"]`.

    The `erlang_c_` keys are for Erlang C's schedule from the same forecast. They are absent if `Total` has none.

    Attributes:
        date: The day, such as `"2030-01-25"`.
        forecast: The number of arrivals that was forecast. Intervals whose counts are unknown, or were lost to an
            outage, are left out of this and of `arrivals`.
        arrivals: The actual number of arrivals in the hours that were forecast to be open.
        arrivals_when_closed: The actual number of arrivals at other times, which the measures leave out.
        server_hours: The server-hours of that day's schedule.
        finishing_hours: Its finishing hours, as in `Total`.
        clearing_hours: Its clearing hours, as in `Total`.
        worked_hours: The sum of those three.
        mean_answer_wait: The mean wait of those who are served (ASA), in seconds.
        erlang_c_finishing_hours: The finishing hours of Erlang C's schedule.
        erlang_c_clearing_hours: Its clearing hours.
        erlang_c_worked_hours: Its hours worked.
        erlang_c_mean_answer_wait: Its ASA, in seconds.
        service_level: The share of its arrivals who start service within `target_wait`. NaN if there is none.
        mean_wait: Their mean wait, in seconds.
        prob_abandon: The share of them who abandon.
        occupancy: The share of the server-hours that are spent serving.
        periods_missed: The number of periods that miss the goal.
        erlang_c_server_hours: The server-hours of Erlang C's schedule.
        erlang_c_service_level: Its service level, as a share.
        erlang_c_mean_wait: Its mean wait, in seconds.
        erlang_c_prob_abandon: Its share of arrivals who abandon.
        erlang_c_occupancy: Its occupancy, as a share.
        erlang_c_periods_missed: The number of periods in which it misses the goal.
    """

    date: str
    forecast: float
    arrivals_when_closed: float


class Backtest(_Comparison):
    """How the method would have done on past days: `Staffing.history["record"]`.

    Each measure is the mean of the days' values, weighted by their arrivals. The `erlang_c_` keys are absent if the
    days have none.

    Attributes:
        server_hours: The mean server-hours per day, unweighted.
        worked_hours: The mean hours worked per day, with overtime and any backlog left, unweighted.
        mean_answer_wait: The mean wait of those who are served (ASA), in seconds.
        erlang_c_worked_hours: The mean hours worked per day under Erlang C's schedules, unweighted.
        erlang_c_mean_answer_wait: Their ASA, in seconds.
        service_level: The mean service level, as a share. NaN if there is no `target_wait`.
        mean_wait: The mean wait, in seconds.
        prob_abandon: The mean share of arrivals who abandon.
        occupancy: The mean occupancy, as a share.
        erlang_c_server_hours: The mean server-hours per day of Erlang C's schedules, unweighted.
        erlang_c_service_level: Their mean service level, as a share.
        erlang_c_mean_wait: Their mean wait, in seconds.
        erlang_c_prob_abandon: Their mean share of arrivals who abandon.
        erlang_c_occupancy: Their mean occupancy, as a share.
        days: One `BacktestDay` for each day, from the earliest. Holidays and other very quiet days are left out.
    """

    days: list[BacktestDay]


class HistorySummary(TypedDict):
    """How the day was forecast from past days: `Staffing.history`.

    Attributes:
        day: The day that was staffed, such as `"2030-01-28"`.
        past_days: The number of earlier days that have rows.
        weekdays: The number of earlier ordinary days with the same weekday that the forecast averages, at most 8. If
            it is 0, other days were averaged.
        scenarios: The number of past days whose forecast errors are allowed for, at most 40.
        days_ahead: The number of days from the last earlier day with rows to `day`. It is 1 for the next day.
        record: The `Backtest`. None if `record_days` is 0, or if there are fewer than 12 past days.
    """

    day: str
    past_days: int
    weekdays: int
    scenarios: int
    days_ahead: int
    record: Backtest | None


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Findings:
    """The fields of `Staffing`, which describes the public ones."""

    method: str
    goal: Goal
    system: System
    periods: list[Period]
    total: Total
    shifts: list[Shift] | None
    history: HistorySummary | None
    notes: list[str]
    warnings: list[str]
    _demand: Any  # the `Demand` that was expected
    _people: Any  # with shifts, a sparse matrix of the people at work, by period and shift
    _doubts: int = 0  # how many of the warnings, from the first, are printed before the answer
    _leaves_backlog: bool = False  # whether the clearing hours are work left for later staff, and not overtime
