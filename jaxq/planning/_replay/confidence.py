"""Confidence limits for a wait. The guide to logs gives the method, and `benchmarks/coverage.py` its coverage."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

LEVEL = 0.95
# Batches of waits are few, so that each outlasts a pile-up. Gaps and services are nearly independent, and allow more.
_WAIT_BATCHES, _LOAD_BATCHES = 10, 20
# The step in the logarithm of the speed by which a replay's slope is taken.
STEP = 0.02
# Both are tuned on generated logs. A log that missed the pile-ups has calm batches, so the error of its load is a floor
# to the error of its waits; and a large error hides more on the slow side.
_FLOOR, _SKEW = 0.82, 2.0
# In the logarithm of the speed. A log that needs more says nothing.
_WIDEST = 1.5


class Bound(NamedTuple):
    """A wait is at one of its limits when the servers are `speed` times as fast, and it is multiplied by `wait`."""

    speed: float = 1.0
    wait: float = 1.0


EXACT = Bound()


def _t(freedom: int) -> float:
    return float(special.stdtrit(freedom, (1 + LEVEL) / 2))


def by_stderr(value: float, stderr: float, freedom: int) -> tuple[Bound, Bound]:
    """Limits that are even on a logarithmic scale."""
    if not (math.isfinite(value) and math.isfinite(stderr)):
        return Bound(wait=0.0), Bound(wait=math.inf)
    factor = math.exp(min(_t(freedom) * stderr / value, 700)) if value else 1.0
    return Bound(wait=1 / factor), Bound(wait=factor)


def _margin(values: np.ndarray, batches: int) -> float:
    """Half the width of the limits for a mean of dependent values."""
    means = np.array([batch.mean() for batch in np.array_split(values, min(batches, len(values)))])
    return _t(len(means) - 1) * float(means.std(ddof=1)) / math.sqrt(len(means)) if len(means) > 1 else math.inf


def load_margin(gaps: np.ndarray, services: np.ndarray) -> float:
    """The margin of error in the logarithm of the load."""
    return _margin(services[:-1] / services.mean() - gaps / gaps.mean(), _LOAD_BATCHES)


def by_speed(values: np.ndarray, slope: float, of_load: float, share: float | None) -> tuple[Bound, Bound]:
    """Limits as the speeds that would make up for a replay's error, which is far less skewed than that of its waits.

    `values` are the waits or, for a quantile, whether each is beyond it. Their mean falls by `slope` for each unit in
    the logarithm of the speed.
    """
    # In heavy traffic, the error of the statistic is worth this many errors of the load.
    tail = -math.log1p(-share) if share else 0.0
    worth = math.sqrt(2 * (math.expm1(tail) - tail)) / tail if share else math.sqrt(2)
    of_waits = _margin(values, _WAIT_BATCHES) / slope if slope > 0 else 0.0
    margin = min(max(of_waits, _FLOOR * worth * of_load), _WIDEST)
    return Bound(speed=math.exp(margin)), Bound(speed=math.exp(-margin * (1 + _SKEW * margin)))
