"""The search for the best parameters: SciPy's least squares, inside a loop that reweighs the observations."""

from typing import NamedTuple

import numpy as np

from .linear import Linear
from .losses import Loss, Weighing
from .space import Space

_MOST_SURVEYS, _MOST_ROUNDS, _MOST_STEPS = 5, 60, 200
# The weights have settled when new ones would move the parameters by less than this many standard errors.
_SETTLED = 0.02
# A descent ends when the loss falls by less than this, in units of one observation's share of it.
_LEAST_GAIN = 1e-6
# Rows clearly prefer a fit that is this many standard errors away.
_CLEAR = 3.0
# A robust fit is replaced by one whose noise is below this share of its own.
_TIGHTER = 0.97
# A parameter is at the edge of its valid range if the model is NaN this share of its size further on.
_EDGE = 1e-5


def finite_start(space: Space, loss: Loss) -> np.ndarray:
    """The point near the start at which the model is finite for the most observations. Of those it fits best."""

    def faults(x: np.ndarray) -> tuple[int, float]:
        fitted = space.at(x, loss.data)[0]
        return int(np.sum(~np.isfinite(fitted))), _total(loss, np.where(np.isfinite(fitted), fitted, loss.data.values))

    best = np.clip(space.x0, space.lower, space.upper)
    fewest = faults(best)[0]
    for _ in range(_MOST_SURVEYS):
        before = fewest
        for ring in space.probes(best):
            if fewest == 0:
                return best
            (count, _), place = min((faults(x), place) for place, x in enumerate(ring))
            if count < fewest:
                best, fewest = ring[place], count
        if fewest == before:
            break
    return best


def _total(loss: Loss, fitted: np.ndarray) -> float:
    return float(np.nan_to_num(loss.data.weights @ loss.residuals(fitted)[0] ** 2, nan=np.inf, posinf=np.inf))


class Found(NamedTuple):
    x: np.ndarray
    weighing: Weighing
    space: Space  # with a bound at any edge of a parameter's valid range that was met


def best_fit(space: Space, loss: Loss, x: np.ndarray) -> Found:
    data = loss.data
    weighing = Weighing(np.sqrt(data.weights))
    space, x = _descend(space, loss, weighing, x)
    # Where every queue is nearly empty, or full, the model hardly responds. A better point may lie far away.
    for _ in range(_MOST_SURVEYS):
        if not _is_stranded(space, loss, x):
            break
        points = [point for ring in space.probes(x) for point in ring]
        lowest, place = min((_total(loss, space.at(point, data)[0]), place) for place, point in enumerate(points))
        if lowest >= 0.999 * _total(loss, space.at(x, data)[0]):
            break
        space, x = _descend(space, loss, weighing, points[place])
    found = _reweighed(space, loss, x)
    # An overloaded row cannot become an outlier while it counts, since the model would have to be infinite there.
    for _ in range(_MOST_SURVEYS if loss.is_robust else 0):
        if (beyond := past_overloads(loss, found)) is None:
            break
        other = _reweighed(found.space, loss, beyond)
        if not other.weighing.noise < _TIGHTER * found.weighing.noise:
            break
        found = other
    return found


def past_overloads(loss: Loss, found: Found) -> np.ndarray | None:
    """The best fit without the steepest rows, if the rest clearly prefer it and some of those rows are unstable there.

    A steady queue has no finite wait when it is overloaded, so one such row limits the parameters for all.
    """
    space, factors = found.space, found.weighing.factors
    rest = factors * ~Linear.at(space, loss, factors, found.x).is_steep(space.sizes(found.x), loss)
    if not rest.any() or Linear.at(space, loss, rest, found.x).step() < _CLEAR:
        return None
    x = _descend(space, loss, Weighing(rest), found.x)[1]
    return x if np.any(np.isinf(space.at(x, loss.data)[0]) & (factors > 0)) else None


def _reweighed(space: Space, loss: Loss, x: np.ndarray) -> Found:
    """Weigh the observations by their residuals, and fit again, until that changes nothing."""
    weighing = loss.weighed(space.at(x, loss.data)[0], len(x))
    for _ in range(_MOST_ROUNDS):
        if Linear.at(space, loss, weighing.factors, x).step() <= _SETTLED:
            break
        last, (space, x) = x, _descend(space, loss, weighing, x)
        weighing = loss.weighed(space.at(x, loss.data)[0], len(x))
        if np.all(np.abs(x - last) <= 1e-9 * space.sizes(x)):
            break
    return Found(x, weighing, space)


def _is_stranded(space: Space, loss: Loss, x: np.ndarray) -> bool:
    """Whether some parameter has all but no effect, or the fit is little better than a constant for each measure."""
    data = loss.data
    fitted, jacobian = space.at(x, data)
    effects = np.max(np.abs(jacobian) / loss.units(fitted)[:, None], axis=0) * space.sizes(x)
    means = np.bincount(data.owners, data.weights * data.values) / np.maximum(np.bincount(data.owners), 1)
    is_flat = np.any((effects < 1e-3) & (space.lower < space.upper))
    return bool(is_flat or _total(loss, fitted) > 0.9 * _total(loss, means[data.owners]))


def _descend(space: Space, loss: Loss, weighing: Weighing, x: np.ndarray) -> tuple[Space, np.ndarray]:
    """A local minimum, and the space with a bound for each edge of a valid range that stood in its way."""
    for _ in range(len(x) + 1):
        x, gradient, met_nan = _least_squares(space, loss, weighing, x)
        lower, upper = space.lower.copy(), space.upper.copy()
        for place in np.flatnonzero(gradient) if met_nan else ():
            further = x - np.eye(len(x))[place] * np.sign(gradient) * _EDGE * space.sizes(x)
            is_inside = lower[place] <= further[place] <= upper[place]
            if is_inside and np.isnan(space.at(further, loss.data)[0][weighing.factors > 0]).any():
                (lower if gradient[place] > 0 else upper)[place] = x[place]
        if np.array_equal(lower, space.lower) and np.array_equal(upper, space.upper):
            break
        space = space._replace(lower=lower, upper=upper)
    return space, x


def _least_squares(space: Space, loss: Loss, weighing: Weighing, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, bool]:
    """The end of SciPy's search, the loss's gradient there, and whether the model was NaN at any point tried."""
    from scipy.optimize import least_squares

    is_free, counts = space.lower < space.upper, weighing.factors > 0
    sizes, factors, met_nan = space.sizes(x)[is_free], weighing.factors[counts] / weighing.factors.max(), False

    def point(scaled: np.ndarray) -> np.ndarray:
        moved = x.copy()
        moved[is_free] = scaled * sizes
        return np.clip(moved, space.lower, space.upper)

    def residuals(scaled: np.ndarray) -> np.ndarray:
        nonlocal met_nan
        fitted = space.at(point(scaled), loss.data)[0]
        met_nan |= bool(np.isnan(fitted[counts]).any())
        return factors * loss.residuals(fitted)[0][counts]

    def derivatives(scaled: np.ndarray) -> np.ndarray:
        fitted, jacobian = space.at(point(scaled), loss.data)
        return (factors * loss.residuals(fitted)[1][counts])[:, None] * jacobian[np.ix_(counts, is_free)] * sizes

    gradient, start = np.zeros(len(x)), x[is_free] / sizes
    if not is_free.any() or not np.isfinite(residuals(start)).all() or not derivatives(start).any():
        return x, gradient, False
    bounds = space.lower[is_free] / sizes, space.upper[is_free] / sizes
    steps = _MOST_STEPS + 20 * len(start)
    gain = _LEAST_GAIN / len(factors)
    found = least_squares(
        residuals, start, derivatives, bounds, ftol=max(gain, 1e-14), xtol=1e-11, gtol=None, max_nfev=steps
    )
    gradient[is_free] = found.grad
    return point(found.x), gradient, met_nan
