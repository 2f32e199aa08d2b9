"""From a log to a capacity decision. The steps load SciPy, Rich and Matplotlib, so each is imported when needed."""

import dataclasses
import os
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from .._core.domains import Domain, checked, one_of, positive, whole_number
from .._jax.precision import require_double_precision
from .._sample_paths.fcfs import MAX_SERVERS
from ._output.result import Reported
from ._plan.findings import Findings, Goal
from .logs.log import Log

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ._replay.system import Assumptions

_PERCENTILE = Domain("a share such as 0.95 or a percentage such as 95", lambda p: (p > 0) & (p < 100) & (p != 1))


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Plan(Findings, Reported):
    """What `plan` found, in seconds. It prints as a report. The guide to logs lists the keys of its parts."""

    def plot(self, file: str | os.PathLike[str] | None = None) -> "Figure":
        """Draw the trade-off between capacity and wait, and the load over time, and return the figure.

        With `file` it is saved too, in the format of the suffix.
        """
        from ._plan.plot import draw

        with jax.enable_x64(True):  # The scope that made the plan may have ended.
            figure = draw(self)
        if file is not None:
            figure.write(file)
        return figure

    def _renderable(self) -> Any:
        from ._plan.report import as_renderable

        return as_renderable(self)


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
    adjust: str = "speed",
    period: float | None = None,
    patience: float | None = None,
    overhead: float | None = None,
    calibrate: bool = False,
) -> Plan:
    """How long people wait now, and the capacity that meets `target_wait` or costs least.

    `adjust` is `"speed"` (a multiple of today's) or `"servers"`. The target is for the mean wait, or for its
    `percentile`. The cost is `holding_cost` times the mean number in the system, plus `capacity_cost` times what is
    adjusted. The log is replayed; or with `arrival_rate`, its service times go into a Poisson model, steady or at
    time `horizon` from empty.

    If the log was read with `served_by`, the staff are counted in each `period`. Customers give up after a mean
    `patience`, which is estimated if it was read with `abandoned`. Each service holds its server `overhead` times as
    long, and `calibrate` finds the overhead that gives the recorded mean wait. Where the recorded waits contradict the
    replay, `current["contradicted"]` is true and the plan's figures are NaN.

    >>> import io, jaxq as jq
    >>> log = jq.read_log(io.StringIO("arrival,service\\n0,4\\n2,2\\n4,1\\n"))
    >>> print(f"{plan(log, target_wait=0.5).plan['speed']:.4f}")
    1.3333
    """
    from ._plan.decision import decide
    from ._replay.system import Assumptions, check

    require_double_precision()
    if not isinstance(log, Log):
        raise TypeError(f"plan needs a Log, but got a {type(log).__name__}. Write plan(read_log(source)).")

    def number(name: str, value: float | None, domain: Domain = positive) -> float | None:
        return None if value is None else float(checked(name, value, domain))

    share, rate = number("--percentile", percentile, _PERCENTILE), number("--arrival-rate", arrival_rate)
    goal = Goal(
        one_of("--adjust", adjust, ("speed", "servers")),
        number("--target-wait", target_wait),
        share / 100 if share and share > 1 else share,
        number("--holding-cost", holding_cost),
        number("--capacity-cost", capacity_cost),
        number("--horizon", horizon),
    )
    told = Assumptions(
        whole_number("--servers", servers, 1, MAX_SERVERS),
        number("--period", period),
        number("--patience", patience),
        number("--overhead", overhead),
        bool(calibrate),
    )
    _check(log, goal, rate, told)
    check(log, told)
    return Plan(**vars(decide(log, told, goal, rate)))


def _check(log: Log, goal: Goal, rate: float | None, told: "Assumptions") -> None:
    is_desk = told.patience or told.calibrate or log.served_by is not None or log.abandoned is not None
    costs = goal.holding_cost is not None or goal.capacity_cost is not None
    faults = {
        "Give --holding-cost and --capacity-cost together.": costs and None in (goal.holding_cost, goal.capacity_cost),
        "Give --target-wait or the two costs, not both.": costs and goal.target_wait,
        "--percentile goes with --target-wait, not with costs.": costs and goal.percentile,
        "--adjust servers needs a goal: --target-wait, or the two costs.": goal.adjust == "servers"
        and not (costs or goal.target_wait),
        "The log has no arrival times. Name their column with --arrival, or give --arrival-rate.": rate is None
        and log.arrivals is None,
        "--horizon needs --arrival-rate. To replay only the start of a log, give --until.": goal.horizon
        and rate is None,
        "--served-by, --abandoned, --patience and --calibrate need a replay, and do not go with --arrival-rate.": rate
        and is_desk,
        "--period goes with --served-by.": told.period and log.served_by is None,
        "--horizon is for one server.": goal.horizon and (told.servers > 1 or goal.adjust == "servers"),
        f"The log has too few rows: {log.rows}, where at least 2 are needed.": log.rows < 2,
        "Every service time is 0. Check the column and its unit.": not np.any(log.services > 0),
        "Every arrival has the same time. Check the column, or give --arrival-rate.": rate is None
        and log.arrivals is not None
        and not log.arrivals.any(),
    }
    for message, applies in faults.items():
        if applies:
            raise ValueError(message)
