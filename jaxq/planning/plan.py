"""Capacity planning from a log. The steps load SciPy, Rich and Matplotlib, so each is imported when it is needed."""

from __future__ import annotations

import dataclasses
import os
from typing import TYPE_CHECKING, Any, Literal

import jax
import numpy as np

from .._core.domains import Domain, one_of
from .._jax.placement import runs_on_a_cpu
from .._jax.precision import require_double_precision
from ._checks import Assumptions, checked_assumptions, optional_number, optional_share, raise_first
from ._keywords import naming_the_reader
from ._output.result import Reported
from ._plan.findings import Findings, PlanGoal, has_goal
from .logs.log import Log, read_log

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PERCENTILE = Domain("a share such as 0.95 or a percentage such as 95", lambda p: (p > 0) & (p < 100) & (p != 1))


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Plan(Findings, Reported):
    """The result of `plan`. It prints as a report, and can be pickled. All times are in seconds.

    Its parts are plain dicts, whose main keys are below. The "Planning and staffing" page of the API reference
    (docs/api/planning.md) describes every key.

    Attributes:
        method: "replay" if the log's own arrivals were replayed, or "model" if `arrival_rate` was given.
        goal: What was asked for, under the names of the arguments: "adjust", "target_wait", "percentile",
            "holding_cost", "capacity_cost" and "horizon".
        log: A summary of the log: "rows", "rows_skipped", "arrival_rate" (per second), "arrival_scv", "mean_service",
            "service_scv", "patience", "columns" and more.
        current: The figures at today's capacity: "speed", "servers", "overhead", "utilization", "mean_wait",
            "prob_abandon" and, where they apply, "percentile_wait", "service_level", "cost" and "recorded_mean_wait".
            A key that ends in "_limits", such as "mean_wait_limits", holds a 95% confidence interval. "contradicted"
            is true if the recorded waits contradict the replay, so that no advice is given.
        plan: The figures at the planned capacity, which is today's if there is no goal. It has the keys of `current`,
            apart from "contradicted" and the recorded figures. It adds "elasticity" and, with a goal, either
            "speed_limits" or "servers_limits" and "servers_added".
        notes: Sentences that say what was assumed.
        warnings: Sentences that say what may have been misread, and why the figures may mislead.
    """

    @runs_on_a_cpu
    def plot(self, file: str | os.PathLike[str] | None = None) -> Figure:
        """Plot the wait against capacity, beside the load and the waits over time.

        For a Poisson model, a histogram of the service times takes the place of the load and the waits.

        Args:
            file: Where to save the plot, in the format that its suffix names, such as .png, .svg or .pdf. By
                default it is not saved.

        Returns:
            The Matplotlib figure, which a notebook displays.
        """
        from ._plan.plot import draw

        with jax.enable_x64(True):  # The scope in which the plan was made may have ended.
            figure = draw(self)
        return figure.written_to(file)

    def _renderable(self) -> Any:
        from ._plan.report import as_renderable

        return as_renderable(self)


@runs_on_a_cpu
def plan(
    log: Log,
    *,
    arrival_rate: float | None = None,
    servers: int = 1,
    horizon: float | None = None,
    target_wait: float | None = None,
    percentile: float | None = None,
    holding_cost: float | None = None,
    capacity_cost: float | None = None,
    adjust: Literal["speed", "servers"] = "speed",
    period: float | None = None,
    patience: float | None = None,
    overhead: float | None = None,
    calibrate: bool = False,
) -> Plan:
    """Find how long customers wait now, and the capacity that meets a target wait or costs least.

    The log's customers are replayed through one first-come, first-served queue that starts empty. If `arrival_rate`
    is given, its service times go into a model with Poisson arrivals (M/G/1 or M/G/c) instead. The goal is either
    `target_wait`, or `holding_cost` with `capacity_cost`. With no goal, the result describes today's capacity.

    All times are in seconds, and a wait does not include the service. The arguments are plain numbers: they do not
    broadcast, and `plan` does not work under `jit` or `grad`.

    Args:
        log: The customers, from `read_log`. It needs at least 2 rows. If it was read with `served_by`, the number
            of servers varies as it did in the log. If it was read with `abandoned`, customers abandon in the replay.
        arrival_rate: Customers per second, positive. It selects the Poisson model, and the log's own arrival times
            are then not used. It cannot be combined with `patience` or `calibrate`, nor with a log that was read
            with `served_by` or `abandoned`.
        servers: Today's number of servers, from 1 to 100,000. It is not inferred from the log, so give it if there
            are several, unless the log was read with `served_by`.
        horizon: Seconds after opening with an empty queue, positive. The wait is then that of a customer who arrives
            at that time, not that of the steady state. It needs `arrival_rate`, one server and `adjust="speed"`.
        target_wait: The longest acceptable mean wait, or `percentile` of the wait, in seconds, positive.
        percentile: The percentile of the wait to report and to apply `target_wait` to: a share such as 0.95, or a
            percentage such as 95. It must be between 0 and 100, and not exactly 1. It cannot be combined with costs.
            Customers who abandon count with their time in the queue, so this is not the share answered in time.
        holding_cost: The cost per unit of time of each customer in the system, waiting or in service, positive.
        capacity_cost: The cost per the same unit of time of each unit of speed or, with `adjust="servers"`, of each
            server, positive. The plan minimises `holding_cost * mean number in system + capacity_cost * capacity`.
        adjust: What the plan may change. "speed" is the speed of every server, as a multiple of today's. "servers"
            is their number, and needs a goal. If the number varies, the same change is made in every open period.
        period: The length in seconds of the periods in which servers are counted, positive, and 1,800 by default.
            It needs a log that was read with `served_by`, and should be at least four mean service times.
        patience: The mean time in seconds that a customer waits before abandoning, positive. Patience is taken to be
            exponential. By default it is estimated if the log was read with `abandoned`, and otherwise nobody abandons.
        overhead: How long each service occupies its server, as a multiple of the logged service time, positive, and
            1 by default. It stands for wrap-up, breaks and other work that the log does not show.
        calibrate: Whether to find the overhead at which the replay gives the recorded mean wait. It needs a log with
            recorded waits, and cannot be combined with `overhead`.

    Returns:
        A `Plan`, which prints as a report and has `plot()` and `to_dict()`. Its `current` and `plan` are dicts of the
        figures at today's capacity and at the planned one. Their main keys are "speed", "servers", "utilization",
        "mean_wait" and, with a percentile, "percentile_wait". A key that ends in "_limits" holds a 95% confidence
        interval. `help(type(result))` lists more. Read the plan's `warnings` before you rely on it.

        If the log records waits that contradict the replay, no advice is given: `current["contradicted"]` is true,
        and the figures that depend on the goal are NaN. Check `servers`, or try `calibrate=True`.

    Raises:
        TypeError: `log` is not a `Log`.
        ValueError: An argument is out of range, the arguments do not fit each other or the log, calibration fails,
            or the goal determines no capacity (none meets it, or it is met without serving anybody).

    Example:
        Three customers arrive 2 seconds apart. How much faster must service be for a mean wait of half a second?

        >>> import jaxq as jq
        >>> import io
        >>> log = jq.read_log(io.StringIO("arrival,service\\n0,4\\n2,2\\n4,1\\n"))
        >>> found = jq.plan(log, target_wait=0.5)
        >>> print(f"{found.current['mean_wait']:.2f} s now, {found.plan['mean_wait']:.2f} s with the plan")
        1.33 s now, 0.50 s with the plan
        >>> print(f"{found.plan['speed']:.3f} times as fast")
        1.333 times as fast
    """
    from ._plan.decision import decide
    from ._replay.system import check

    require_double_precision()
    if not isinstance(log, Log):
        raise TypeError(f"plan needs a Log, but got a {type(log).__name__}. Write plan(read_log(source)).")
    arrival_rate = optional_number("arrival_rate", arrival_rate)
    goal = PlanGoal(
        adjust=one_of("`adjust`", adjust, ("speed", "servers")),
        target_wait=optional_number("target_wait", target_wait),
        percentile=optional_share("percentile", percentile, _PERCENTILE),
        holding_cost=optional_number("holding_cost", holding_cost),
        capacity_cost=optional_number("capacity_cost", capacity_cost),
        horizon=optional_number("horizon", horizon),
    )
    assumptions = checked_assumptions(servers, period, patience, overhead, calibrate)
    raise_first(_faults(log, goal, arrival_rate, assumptions))
    with naming_the_reader(read_log) as reword:
        check(log, assumptions)
        return Plan(**vars(decide(log, assumptions, goal, arrival_rate)))._reworded(reword)


def _faults(log: Log, goal: PlanGoal, arrival_rate: float | None, assumed: Assumptions) -> dict[str, object]:
    """Each way in which the arguments may not fit together: the message, and whether it applies."""
    is_replay, costs = arrival_rate is None, [goal["holding_cost"], goal["capacity_cost"]]
    needs_replay = assumed.patience or assumed.calibrate or log.served_by is not None or log.abandoned is not None
    return {
        "Give `holding_cost` and `capacity_cost` together.": any(costs) and not all(costs),
        "Give `target_wait` or the two costs, not both.": any(costs) and goal["target_wait"],
        "`percentile` goes with `target_wait`, not with costs.": any(costs) and goal["percentile"],
        '`adjust="servers"` needs `target_wait` or the two costs.': goal["adjust"] == "servers" and not has_goal(goal),
        "The log has no arrival times. Name their column with `read_log(arrival=...)`, or give `arrival_rate`.": (
            is_replay and log.arrivals is None
        ),
        "`horizon` needs `arrival_rate`. To replay only the start of a log, use `read_log(until=...)`.": (
            is_replay and goal["horizon"]
        ),
        "`patience`, `calibrate`, `read_log(served_by=...)` and `read_log(abandoned=...)` need a replay, so they "
        "do not go with `arrival_rate`.": needs_replay and not is_replay,
        "`period` goes with `read_log(served_by=...)`.": assumed.period and log.served_by is None,
        "`horizon` is for one server.": goal["horizon"] and (assumed.servers > 1 or goal["adjust"] == "servers"),
        f"The log has too few rows: {log.rows}, where at least 2 are needed.": log.rows < 2,
        "Every service time is 0. Check the column and its unit.": not np.any(log.services > 0),
        "Every arrival has the same time. Check the column, or give `arrival_rate`.": (
            is_replay and not np.any(log.arrivals)
        ),
    }
