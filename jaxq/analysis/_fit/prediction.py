"""Confidence intervals for a function of fitted parameters.

The ends of an interval are the function's values at the two points of the parameters' confidence ellipsoid where its
linear approximation is extreme. So an interval keeps to the measure's range, and shows where a queue becomes unstable.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np

from ..._numerics.linalg import svd_in_numpy
from ..estimate import Estimate
from .function import Function
from .sandwich import Sandwich

# Results share a pair of points if those move each by its own margin, to within this share.
_ALIKE = 0.01
# Beyond so many pairs, the rest get linear intervals. A result with no derivative is read at that many random points.
_MOST_PAIRS, _AT_RANDOM = 200, 32
# Jumps are looked for along so many parameters, and count if they are this share of a result's margin.
_MOST_AXES, _JUMP = 20, 0.25
_FAILED_SEARCH = (
    " If it contains a search, that may have failed, as it does for a target that nothing can meet: make the same call "
    "on the fitted x, and read its message."
)


class Prediction(Estimate):
    _notes: tuple[str, ...] = eqx.field(static=True, default=())

    @property
    def warnings(self) -> list[str]:
        return list(self._notes)


class Uncertainty(NamedTuple):
    """All that a fit keeps for its predictions."""

    x: np.ndarray
    is_free: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    sandwich: Sandwich
    curvature: np.ndarray | None

    def moved(self, step: np.ndarray) -> np.ndarray:
        """The end of a step that bends with the model. A straight one would leave a curved ridge of good fits."""
        x = self.x.copy()
        if self.curvature is not None:
            bend = self.curvature @ step @ step / 2
            # Beyond a standard error, the second order is no guide.
            step = step - bend / np.max(
                np.abs(bend) / (np.sqrt(np.diag(self.sandwich.covariance)) + 1e-300), initial=1.0
            )
        x[self.is_free] += step
        return x

    def steps(self, gradients: np.ndarray, level: float) -> np.ndarray:
        """For each of these gradients, the step to the point of the ellipsoid that is furthest along it."""
        directions = gradients @ self.sandwich.covariance
        lengths = np.sqrt(np.abs(np.sum(directions * gradients, axis=1))) + 1e-300
        return directions * (self.sandwich.multiples(gradients, level) / lengths)[:, None]

    def intervals(self, level: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The standard error and the ends of the confidence interval of each parameter."""
        axes = np.eye(len(self.x))[:, self.is_free]
        stderr, steps = self.sandwich.stderr(axes), self.steps(axes, level)
        low, high = (np.diag([self.moved(sign * step) for step in steps]) for sign in (-1, 1))
        low, high = np.where(np.isinf(stderr), [[-np.inf], [np.inf]], [low, high]).clip(self.lower, self.upper)
        return stderr, low, high


def predicted(fn: Function, known: Uncertainty, level: float, notes: list[str]) -> Prediction:
    value, jacobian = fn(known.x)
    if np.isnan(value).any():
        notes.append(f"The prediction is NaN at the fitted parameters.{fn.complaint(known.x) or _FAILED_SEARCH}")
    sandwich, gradients = known.sandwich, jacobian[:, known.is_free]
    has_slope = np.isfinite(value) & np.isfinite(gradients).all(axis=1) & gradients.any(axis=1)
    gradients = np.where(has_slope[:, None], gradients, 0.0)
    stderr = sandwich.stderr(gradients)
    margins = stderr * sandwich.multiples(gradients, level)
    ends = _linear_ends(value, margins)

    is_waiting, meets_nan = has_slope & np.isfinite(stderr) & (stderr > 0), False
    for _ in range(_MOST_PAIRS):
        if not is_waiting.any():
            break
        first = np.argmax(is_waiting)
        step = known.steps(gradients[[first]], level)[0]
        moves = gradients @ step
        is_served = is_waiting & (np.abs(np.abs(moves) - margins) <= _ALIKE * margins)
        is_served[first] = True
        for sign in (-1, 1):
            point = known.moved(sign * step)
            inside = np.clip(point, known.lower, known.upper)
            there = fn(inside)[0]
            for side, direction in enumerate((-1, 1)):
                is_own = is_served & (np.sign(sign * moves) == direction)
                # A point that a bound has moved, or at which the result has turned back, is not the extreme.
                is_extreme = (np.array_equal(point, inside) | np.isinf(there)) & (direction * (there - value) > 0)
                ends[side] = np.where(is_own & is_extreme, there, ends[side])
            # Whatever is infinite at any such point is unstable within its interval.
            ends[1] = np.where((is_served | ~has_slope) & (there == np.inf), np.inf, ends[1])
            meets_nan |= bool(np.isnan(there[is_served]).any())
        is_waiting &= ~is_served

    if np.any(np.isfinite(value) & np.isnan(jacobian[:, known.is_free]).any(axis=1)):
        notes.append(f"The prediction has no derivative, so its interval is rough.{_FAILED_SEARCH}")
    has_steps = _has_steps(fn, known, level, value, jacobian, margins)
    is_read = (~has_slope & ~np.isnan(value)) | (np.isfinite(stderr) & has_steps)
    if is_read.any() or is_waiting.any():
        seen = np.array([value, *(fn(point)[0] for point in _around(known, level))])
        least, most = np.fmin.reduce(seen), np.fmax.reduce(seen)
        least, most = np.fmin(least, ends[0]), np.fmax(most, ends[1])
        ends = np.where(is_read, [least, most], [ends[0], np.where(is_waiting & (most == np.inf), most, ends[1])])
        stderr = np.where(is_read, np.where(most == least, 0.0, (most - least) / (2 * _radius(known, level))), stderr)
        if len(sandwich.design.blind) and is_read.any():
            notes.append("The prediction has no derivative, so its interval ignores what the data do not determine.")
    stderr = np.where(np.isfinite(value), stderr, np.abs(value))

    notes += _doubts(value, stderr, ends, meets_nan)
    value, stderr, low, high = map(fn.as_results, (value, stderr, *ends))
    zero = jax.device_put(np.zeros(()))
    return Prediction(value, stderr, low, high, zero, zero, zero, _notes=tuple(notes))


def _has_steps(
    fn: Function, known: Uncertainty, level: float, value: np.ndarray, jacobian: np.ndarray, margins: np.ndarray
) -> np.ndarray:
    """Which results jump, as a cost does that counts whole servers. Their derivatives do not show their uncertainty."""
    found, steps = np.zeros(len(value), bool), known.steps(np.eye(known.is_free.sum())[:_MOST_AXES], level)
    for step in (*steps, *-steps):
        point = np.clip(known.moved(step), known.lower, known.upper)
        there, further = fn(point)
        # A smooth change lies between those that the derivatives at its two ends give.
        slopes = np.array([each[:, known.is_free] @ (point - known.x)[known.is_free] for each in (jacobian, further)])
        excess = np.maximum(there - value - slopes.max(axis=0), slopes.min(axis=0) - (there - value))
        found |= np.isfinite(there) & (excess > _JUMP * margins + 1e-9 * np.abs(value))
    return found


def _linear_ends(value: np.ndarray, margins: np.ndarray) -> np.ndarray:
    """Symmetric in the logarithm of a positive value, unless the margin is so wide that its sign is in doubt."""
    is_positive = value > margins
    factor = np.exp(margins / np.where(is_positive, value, np.inf))
    return np.where(is_positive, [value / factor, value * factor], [value - margins, value + margins])


def _radius(known: Uncertainty, level: float) -> float:
    return float(np.median(known.sandwich.multiples(np.eye(known.is_free.sum()), level)))


def _around(known: Uncertainty, level: float) -> list[np.ndarray]:
    """Points on the confidence ellipsoid: where each parameter is extreme, and others at random."""
    covariance = known.sandwich.covariance
    scales = np.sqrt(np.diag(covariance)) + 1e-300
    axes, variances, _ = svd_in_numpy(covariance / scales / scales[:, None])
    root = axes * np.sqrt(variances)
    directions = np.vstack([root, np.random.default_rng(0).normal(size=(_AT_RANDOM, len(scales)))])
    directions /= np.sqrt(np.sum(directions**2, axis=1, keepdims=True)) + 1e-300
    steps = _radius(known, level) * scales * (directions @ root.T)
    return [np.clip(known.moved(step), known.lower, known.upper) for step in np.vstack([steps, -steps])]


def _doubts(value: np.ndarray, stderr: np.ndarray, ends: np.ndarray, meets_nan: bool) -> list[str]:
    is_finite = np.isfinite(value)
    found = {
        "The prediction is infinite: the queue is unstable at the fitted parameters.": np.isinf(value).any(),
        "The prediction depends on parameters that the data do not determine, so its interval is infinite.": np.any(
            is_finite & np.isinf(stderr) & np.isinf(ends[0])
        ),
        "The queue is unstable within the parameters' confidence intervals, so the prediction has no upper bound.": (
            np.any(is_finite & np.isfinite(ends[0]) & np.isinf(ends[1]))
        ),
        "The prediction is NaN for some parameters within their confidence intervals, so its own interval is rough.": (
            meets_nan
        ),
    }
    return [message for message, applies in found.items() if applies]
