"""The contents of a `Plan`. At run time, each `TypedDict` here is a plain dict."""

import dataclasses
from typing import TYPE_CHECKING, Literal, NotRequired, TypedDict

if TYPE_CHECKING:  # The engines load SciPy.
    from .._replay.engines import Engine
    from ..logs.log import Log


class PlanGoal(TypedDict):
    """The keys of `Plan.goal`: the arguments of `plan` that set the goal, with None for those that were not given.

    Attributes:
        adjust: What the plan may change: "speed" or "servers".
        target_wait: The longest acceptable mean wait, or percentile of the wait, in seconds.
        percentile: The percentile of the wait, as a share from 0 to 1 even if it was given as a percentage.
        holding_cost: The cost per unit of time of each customer in the system.
        capacity_cost: The cost per unit of time of each unit of speed, or of each server.
        horizon: The time after opening at which the wait is taken, in seconds.
    """

    adjust: Literal["speed", "servers"]
    target_wait: float | None
    percentile: float | None
    holding_cost: float | None
    capacity_cost: float | None
    horizon: float | None


class LogSummary(TypedDict):
    """The keys of `Plan.log`. An SCV is a squared coefficient of variation: the variance over the squared mean.

    Attributes:
        rows: The number of rows that were used, one for each customer.
        rows_skipped: The number of rows that could not be used.
        rows_filtered: The number of rows that `where`, `since` or `until` removed, or that never joined the queue.
        arrival_rate: Customers per second of open time. For a Poisson model, it is the rate that was given.
        arrival_scv: The SCV of the interarrival times, without closed hours. It is 1 for a Poisson model.
        mean_service: The mean logged service time in seconds, without any overhead.
        service_scv: The SCV of the service times.
        duration: Seconds from the first arrival to the last, or None for a Poisson model.
        patience: The mean patience in seconds, as given or estimated, or None if nobody abandons.
        period: The length in seconds of the periods in which servers were counted, or None without `served_by`.
        columns: The name of the column that was read for each role, such as "arrival" or "service".
        skipped: The line numbers of the skipped rows, by reason.
    """

    rows: int
    rows_skipped: int
    rows_filtered: int
    arrival_rate: float
    arrival_scv: float
    mean_service: float
    service_scv: float
    duration: float | None
    patience: float | None
    period: float | None
    columns: dict[str, str]
    skipped: dict[str, list[int]]


class Elasticities(TypedDict):
    """The keys of `Plan.plan["elasticity"]`: the percentage change in the wait for a 1% rise in each input.

    The wait is the mean, or the goal's percentile, at the planned capacity. A value is NaN if a small change in that
    input makes the wait 0 or infinite, or if the recorded waits contradict the replay.

    Attributes:
        load: The elasticity with respect to the arrival rate.
        speed: The elasticity with respect to the speed of service.
        service_scv: The elasticity with respect to the SCV of the service times, at the same mean.
        arrival_scv: The same for the interarrival times. It is absent for a Poisson model, and with `served_by`.
    """

    load: float
    speed: float
    service_scv: float
    arrival_scv: NotRequired[float]


class PlanFigures(TypedDict):
    """The keys of `Plan.current` and `Plan.plan`: the figures at one capacity.

    A key whose description starts with a condition is absent unless that holds. Each key that ends in "_limits"
    holds a 95% confidence interval, as a list of its lower and upper ends. If the recorded waits contradict the
    replay, the figures in `plan` that depend on the goal are NaN.

    Attributes:
        speed: The speed of service, as a multiple of today's.
        servers: The number of servers. With `served_by`, it is the number at the peak.
        overhead: How long each service occupies its server, as a multiple of the logged service time.
        utilization: The offered load per server, including the overhead. It exceeds 1 in overload. If customers
            abandon, it counts only the work that was done.
        prob_abandon: The share of customers who abandon, from 0 to 1.
        mean_wait: The mean time in the queue, in seconds, over all customers, including those who abandon. It is
            infinite for an overloaded steady-state model.
        mean_wait_limits: The confidence interval for `mean_wait`, in seconds.
        mean_servers: With `served_by`: the time average of the number of servers while the service is open.
        percentile_wait: With a `percentile`: that percentile of the time in the queue, in seconds.
        percentile_wait_limits: With a `percentile`: the confidence interval for `percentile_wait`, in seconds.
        service_level: With abandonment and a `target_wait`: the share of all customers whose service starts within
            the target, from 0 to 1.
        cost: With costs: the holding cost plus the capacity cost, per unit of time.
        model_mean_wait: For a replay without `served_by` or abandonment: the steady-state mean wait in seconds, if
            the log's interarrival times and service times were independent.
        poisson_mean_wait: For the same replays: the steady-state mean wait in seconds with Poisson arrivals.
        contradicted: In `current`: whether the recorded waits contradict the replay, so that no advice is given.
        recorded_mean_wait: In `current`, if the log records waits: their mean, in seconds.
        recorded_percentile_wait: In `current`, with recorded waits and a `percentile`: that percentile, in seconds.
        recorded_prob_abandon: In `current`, with `abandoned`: the share of the log's customers who abandoned.
        speed_limits: In `plan`, with a goal and `adjust="speed"`: the confidence interval for `speed`.
        servers_limits: In `plan`, with `adjust="servers"`: the confidence interval for `servers`.
        servers_added: In `plan`, with `adjust="servers"`: the planned number of servers less today's, which may be
            negative. With `served_by`, this change is made in every open period, but leaves at least one server.
        servers_added_limits: In `plan`, with `adjust="servers"`: the confidence interval for `servers_added`.
        elasticity: In `plan`: how sensitive the wait is to each input, as a dict with the keys of `Elasticities`.
    """

    speed: float
    servers: int
    overhead: float
    utilization: float
    prob_abandon: float
    mean_wait: float
    mean_wait_limits: list[float]
    mean_servers: NotRequired[float]
    percentile_wait: NotRequired[float]
    percentile_wait_limits: NotRequired[list[float]]
    service_level: NotRequired[float]
    cost: NotRequired[float]
    model_mean_wait: NotRequired[float]
    poisson_mean_wait: NotRequired[float]
    contradicted: NotRequired[bool]
    recorded_mean_wait: NotRequired[float]
    recorded_percentile_wait: NotRequired[float]
    recorded_prob_abandon: NotRequired[float]
    speed_limits: NotRequired[list[float]]
    servers_limits: NotRequired[list[float]]
    servers_added: NotRequired[int]
    servers_added_limits: NotRequired[list[float]]
    elasticity: NotRequired[Elasticities]


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Findings:
    """The fields of `Plan`, which describes the public ones."""

    method: str
    goal: PlanGoal
    log: LogSummary
    current: PlanFigures
    plan: PlanFigures
    notes: list[str]
    warnings: list[str]
    _engine: "Engine"
    _log: "Log | None" = None
    _doubts: int = 0  # The report shows this many of the first warnings before the answer.


def has_goal(goal: PlanGoal) -> bool:
    return bool(goal["target_wait"] or goal["holding_cost"])
