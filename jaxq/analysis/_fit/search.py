"""The search for the best parameters: SciPy's least squares, inside a loop that reweighs the observations."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .function import Function
from .losses import Loss, Weighing
from .observations import Observations

# Probes lie at these powers of 2 times the start. Some at each distance move all the parameters at random.
_DISTANCES, _AT_RANDOM = (0.3, 1, 2, 3.5, 6, 10, 15, 24), 8
_MOST_SURVEYS, _MOST_ROUNDS, _MOST_STEPS = 5, 60, 200
# The weights have settled when none changes by more than this share of the largest in its measure.
_SETTLED = 0.005
# A parameter is at the edge of its valid range if the model is NaN this share of its size further on.
_EDGE = 1e-5


class Search(NamedTuple):
    model: Function
    x0: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    report: Callable[[int], None]

    def at(self, x: np.ndarray, data: Observations) -> tuple[np.ndarray, np.ndarray]:
        """The fitted values and their derivatives. A value is NaN if it is finite and its derivatives are not."""
        values, jacobian = (each[data.entries] for each in self.model(x))
        self.report(self.model.evaluations)
        has_derivatives = np.isfinite(jacobian[:, self.lower < self.upper]).all(axis=1)
        return np.where(has_derivatives | np.isinf(values), values, np.nan), np.nan_to_num(jacobian, posinf=0, neginf=0)

    def sizes(self, x: np.ndarray) -> np.ndarray:
        """A positive size for each parameter, even one that has come to 0."""
        return np.maximum(np.abs(x), np.where(self.x0 == 0, 1.0, 1e-3 * np.abs(self.x0)))

    def probes(self, x: np.ndarray) -> Iterator[list[np.ndarray]]:
        """Points around `x` within the bounds, in rings from the nearest."""
        count, random = len(x), np.random.default_rng(0)
        axes = np.vstack([np.eye(count), np.ones(count)])
        for distance in _DISTANCES:
            powers = distance * np.vstack([axes, -axes, random.uniform(-1, 1, (_AT_RANDOM, count))])
            points = np.where(x == 0, np.sign(powers) * (2.0 ** np.abs(powers) - 1), x * 2.0**powers)
            yield list(np.unique(np.clip(points, self.lower, self.upper), axis=0))


def finite_start(search: Search, loss: Loss) -> np.ndarray:
    """The point near the start at which the model is finite for the most observations. Of those it fits best."""

    def faults(x: np.ndarray) -> tuple[int, float]:
        fitted = search.at(x, loss.data)[0]
        return int(np.sum(~np.isfinite(fitted))), _total(loss, np.where(np.isfinite(fitted), fitted, loss.data.values))

    best = np.clip(search.x0, search.lower, search.upper)
    fewest = faults(best)[0]
    for _ in range(_MOST_SURVEYS):
        before = fewest
        for ring in search.probes(best):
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
    lower: np.ndarray  # the user's bounds, and any edges of the parameters' valid ranges that were met
    upper: np.ndarray


def best_fit(search: Search, loss: Loss, x: np.ndarray) -> Found:
    data = loss.data
    weighing = Weighing(np.sqrt(data.weights))
    search, x = _descend(search, loss, weighing, x)
    # Where every queue is nearly empty, or full, the model hardly responds. A better point may lie far away.
    for _ in range(_MOST_SURVEYS):
        if not _is_stranded(search, loss, x):
            break
        points = [point for ring in search.probes(x) for point in ring]
        lowest, place = min((_total(loss, search.at(point, data)[0]), place) for place, point in enumerate(points))
        if lowest >= 0.999 * _total(loss, search.at(x, data)[0]):
            break
        search, x = _descend(search, loss, weighing, points[place])
    for _ in range(_MOST_ROUNDS):
        last, weighing = weighing, loss.weighed(search.at(x, data)[0], len(x))
        old, new = (each.factors / each.factors.max() for each in (last, weighing))
        if all(np.abs(new - old)[own].max() <= _SETTLED * new[own].max() for _, own in data.by_measure()):
            # The weights that `x` was fitted with, on the scale of the noise.
            return Found(x, weighing._replace(factors=old * weighing.factors.max()), search.lower, search.upper)
        search, x = _descend(search, loss, weighing, x)
    return Found(x, weighing, search.lower, search.upper)


def _is_stranded(search: Search, loss: Loss, x: np.ndarray) -> bool:
    """Whether some parameter has all but no effect, or the fit is little better than a constant for each measure."""
    data = loss.data
    fitted, jacobian = search.at(x, data)
    effects = np.max(np.abs(jacobian) / loss.units(fitted)[:, None], axis=0) * search.sizes(x)
    means = np.bincount(data.owners, data.weights * data.values) / np.maximum(np.bincount(data.owners), 1)
    is_flat = np.any((effects < 1e-3) & (search.lower < search.upper))
    return bool(is_flat or _total(loss, fitted) > 0.9 * _total(loss, means[data.owners]))


def _descend(search: Search, loss: Loss, weighing: Weighing, x: np.ndarray) -> tuple[Search, np.ndarray]:
    """A local minimum, and the search with a bound for each edge of a valid range that stood in its way."""
    for _ in range(len(x) + 1):
        x, gradient, met_nan = _least_squares(search, loss, weighing, x)
        lower, upper = search.lower.copy(), search.upper.copy()
        for place in np.flatnonzero(gradient) if met_nan else ():
            further = x - np.eye(len(x))[place] * np.sign(gradient) * _EDGE * search.sizes(x)
            is_inside = lower[place] <= further[place] <= upper[place]
            if is_inside and np.isnan(search.at(further, loss.data)[0][weighing.factors > 0]).any():
                (lower if gradient[place] > 0 else upper)[place] = x[place]
        if np.array_equal(lower, search.lower) and np.array_equal(upper, search.upper):
            break
        search = search._replace(lower=lower, upper=upper)
    return search, x


def _least_squares(
    search: Search, loss: Loss, weighing: Weighing, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray, bool]:
    """The end of SciPy's search, the loss's gradient there, and whether the model was NaN at any point tried."""
    from scipy.optimize import least_squares

    is_free, counts = search.lower < search.upper, weighing.factors > 0
    sizes, factors, met_nan = search.sizes(x)[is_free], weighing.factors[counts] / weighing.factors.max(), False

    def point(scaled: np.ndarray) -> np.ndarray:
        moved = x.copy()
        moved[is_free] = scaled * sizes
        return np.clip(moved, search.lower, search.upper)

    def residuals(scaled: np.ndarray) -> np.ndarray:
        nonlocal met_nan
        fitted = search.at(point(scaled), loss.data)[0]
        met_nan |= bool(np.isnan(fitted[counts]).any())
        return factors * loss.residuals(fitted)[0][counts]

    def derivatives(scaled: np.ndarray) -> np.ndarray:
        fitted, jacobian = search.at(point(scaled), loss.data)
        return (factors * loss.residuals(fitted)[1][counts])[:, None] * jacobian[np.ix_(counts, is_free)] * sizes

    gradient, start = np.zeros(len(x)), x[is_free] / sizes
    if not is_free.any() or not np.isfinite(residuals(start)).all() or not derivatives(start).any():
        return x, gradient, False
    bounds = search.lower[is_free] / sizes, search.upper[is_free] / sizes
    steps = _MOST_STEPS + 20 * len(start)
    found = least_squares(residuals, start, derivatives, bounds, ftol=1e-11, xtol=1e-11, gtol=None, max_nfev=steps)
    gradient[is_free] = found.grad
    return point(found.x), gradient, met_nan
