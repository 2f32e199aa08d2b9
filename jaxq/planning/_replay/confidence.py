"""Confidence intervals for a wait that is estimated from a log. docs/logs.md describes the method."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._numerics.student import log_scale_interval

LEVEL = 0.95
# The numbers of batches for the method of batch means. The waits get few, so that each batch outlasts a spell of
# congestion. Interarrival and service times are nearly independent, and allow more.
_WAIT_BATCHES, _LOAD_BATCHES = 10, 20
# The finite-difference step, in the logarithm of the speed, for the derivative of a replay's wait.
STEP = 0.02
# A log that happened to miss the spells of congestion has deceptively even batches, so `_FLOOR` times the error that
# its load implies is a floor on the error of its waits. A large error hides more on the slow side, so `_SKEW` widens
# that side. Both constants were tuned on generated logs, by a script that is not in the repository, so the fit cannot
# be reproduced. `python -m benchmarks.coverage` measures the coverage that they give, on other logs of the same kinds,
# and docs/accuracy.md has the results.
_FLOOR, _SKEW = 0.82, 2.0
# The largest margin, in the logarithm of the speed. A log that needs a larger one carries no information.
_WIDEST = 1.5
# The exponential of a number much above this overflows.
_LARGEST_EXPONENT = 700


class Bound(NamedTuple):
    """One end of a wait's confidence interval.

    To get it, compute the wait with servers that are `speed` times as fast, and multiply the result by `wait`.
    """

    speed: float = 1.0
    wait: float = 1.0


EXACT = Bound()


def _t_quantile(freedom: int) -> float:
    return float(special.stdtrit(freedom, (1 + LEVEL) / 2))


def by_stderr(value: float, stderr: float, freedom: int) -> tuple[Bound, Bound]:
    """Student's t interval on the log scale, with `freedom` degrees of freedom, as factors on the value."""
    if not (math.isfinite(value) and math.isfinite(stderr)):
        return Bound(wait=0.0), Bound(wait=math.inf)
    relative_margin = min(_t_quantile(freedom) * stderr / value, _LARGEST_EXPONENT) if value else 0.0
    low, high = log_scale_interval(1.0, float(relative_margin))
    return Bound(wait=float(low)), Bound(wait=float(high))


def _margin(values: np.ndarray, batches: int) -> float:
    """The half-width of the confidence interval for the mean of a dependent series, by batch means."""
    means = np.array([batch.mean() for batch in np.array_split(values, min(batches, len(values)))])
    if len(means) < 2:
        return math.inf
    return _t_quantile(len(means) - 1) * float(means.std(ddof=1)) / math.sqrt(len(means))


def load_margin(interarrivals: np.ndarray, services: np.ndarray) -> float:
    """The margin of error in the logarithm of the load."""
    return _margin(services[:-1] / services.mean() - interarrivals / interarrivals.mean(), _LOAD_BATCHES)


def by_speed(values: np.ndarray, sensitivity: float, of_load: float, share: float | None) -> tuple[Bound, Bound]:
    """A replay's confidence interval, as the changes of speed that would offset its sampling error.

    On that scale the error is far less skewed than it is in the waits. `values` are the waits or, for the quantile at
    `share`, indicators of whether each wait exceeds it. Their mean falls by `sensitivity` per unit of the logarithm of
    the speed. `of_load` comes from `load_margin`.
    """
    # In heavy traffic, the statistic's error is equivalent to `worth` times the error of the load.
    tail = -math.log1p(-share) if share else 0.0
    worth = math.sqrt(2 * (math.expm1(tail) - tail)) / tail if share else math.sqrt(2)
    of_waits = _margin(values, _WAIT_BATCHES) / sensitivity if sensitivity > 0 else 0.0
    margin = min(max(of_waits, _FLOOR * worth * of_load), _WIDEST)
    return Bound(speed=math.exp(margin)), Bound(speed=math.exp(-margin * (1 + _SKEW * margin)))
