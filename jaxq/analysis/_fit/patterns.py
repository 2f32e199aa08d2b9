"""Patterns in the residuals, which show that a model does not fit or that rows are not independent."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .observations import Measure, Observations

# A measure's rows are put in order of an input, and cut into at most so many bands, of at least so many rows.
_MOST_BANDS, _LEAST_ROWS = 6, 3
# The chance that noise alone is taken for a pattern, in one fit.
_FALSE_ALARM = 1e-3
# Neighbouring residuals count as correlated above this, if it is also so many standard errors.
_CORRELATED, _STANDARD_ERRORS = 0.15, 3.5
# Residuals that are this correlated in the order of an input, by so many standard errors, are a pattern however few.
_SMOOTH, _SMOOTH_ERRORS = 0.6, 2.2
# A residual is pulled in to this multiple of the size that four in five stay within.
_REACH = 2.5
# Residuals below this are rounding errors, in which a pattern means nothing.
_EXACT = 1e-6


class Misfit(NamedTuple):
    measure: str
    along: str  # the input in whose order the residuals drift
    low: float  # the range of that input in the worst band
    high: float
    size: float  # that band's mean residual
    members: np.ndarray  # that band's observations
    bands: np.ndarray  # the band of every observation


def serial_correlation(data: Observations, errors: np.ndarray) -> float:
    """The highest correlation between neighbouring rows of a measure, or 0 if noise can explain it."""
    found = [(_lag_one(errors[own] * data.weights[own] ** 0.5), len(own)) for _, own in _noisy(data, errors)]
    return max((each for each, count in found if each > max(_CORRELATED, _STANDARD_ERRORS / count**0.5)), default=0.0)


def _noisy(data: Observations, errors: np.ndarray) -> list[tuple[Measure, np.ndarray]]:
    return [(measure, own) for measure, own in data.by_measure() if np.abs(errors[own]).max() > _EXACT]


def _lag_one(errors: np.ndarray) -> float:
    """By von Neumann's ratio, which is not biased by the ends. Outliers are pulled in, so as not to hide the rest."""
    deviations = errors - np.median(errors)
    reach = _REACH * np.quantile(np.abs(deviations), 0.8)
    deviations = np.clip(deviations, -reach, reach)
    spread = np.sum((deviations - deviations.mean()) ** 2)
    return float(1 - np.sum(np.diff(deviations) ** 2) / (2 * spread)) if spread > 0 else 0.0


def stretches(data: Observations, correlation: float) -> np.ndarray:
    """Groups of consecutive rows, each long beside the residuals' memory."""
    rows = data.rows.max() + 1
    count = np.clip(rows * (1 - correlation) / 20, 5, 20).astype(int)
    return data.rows * count // rows


def worst_misfit(
    data: Observations, errors: np.ndarray, fitted: np.ndarray, inputs: dict[str, np.ndarray]
) -> Misfit | None:
    """The band of rows whose residuals are furthest from 0, among those that noise cannot explain."""
    from scipy.special import stdtr

    orders, found = list(_orders(data, errors, fitted, inputs)), []
    for measure, name, own, values in orders:
        count = min(_MOST_BANDS, len(own) // _LEAST_ROWS)
        edges = np.unique(np.quantile(values, np.arange(1, count) / max(count, 1), method="lower"))
        bands = np.unique(np.searchsorted(edges, values), return_inverse=True)[1]
        if bands.max() == 0:
            continue
        means, stderrs, freedom = _band_means(errors[own], data.weights[own], bands, data.groups[own])
        chances = 2 * stdtr(freedom, -np.abs(means) / np.maximum(stderrs, 1e-300))
        is_clear = chances < _FALSE_ALARM / (len(orders) * len(means))
        smoothness = _lag_one(errors[own][np.argsort(values)])
        if not data.is_grouped and smoothness > max(_SMOOTH, _SMOOTH_ERRORS / len(own) ** 0.5):
            is_clear[:] = True
        if is_clear.any():
            worst = np.argmax(np.abs(means) * is_clear)
            # The other measures' rows follow this one's, and any that it lacks make a band of their own.
            of_row = np.full(data.rows.max() + 1, len(means))
            of_row[data.rows[own]] = bands
            inside = bands == worst
            span = values[inside].min(), values[inside].max()
            found.append(Misfit(measure, name, *span, means[worst], own[inside], of_row[data.rows]))
    return max(found, key=lambda each: abs(each.size), default=None)


def _orders(
    data: Observations, errors: np.ndarray, fitted: np.ndarray, inputs: dict[str, np.ndarray]
) -> Iterator[tuple[str, str, np.ndarray, np.ndarray]]:
    for measure, own in _noisy(data, errors):
        yield measure.name, "the fitted value", own, fitted[own]
        for name, values in inputs.items():
            if values.size == len(measure.labels) and np.isfinite(picked := values.ravel()[data.rows[own]]).all():
                yield measure.name, name, own, picked


def _band_means(
    errors: np.ndarray, weights: np.ndarray, bands: np.ndarray, groups: np.ndarray
) -> tuple[np.ndarray, np.ndarray, int]:
    """Each band's mean residual, its standard error, and the degrees of freedom of those.

    The rows of one group within a band are a cell, and cells are taken to be independent. A band's spread counts as at
    least that of all bands together, since it may have very few cells.
    """
    _, firsts, cells = np.unique(groups * (bands.max() + 1) + bands, return_index=True, return_inverse=True)
    totals, owners = np.bincount(bands, weights), bands[firsts]
    means, counts = np.bincount(bands, weights * errors) / totals, np.bincount(owners)
    sums, sizes = np.bincount(cells, weights * (errors - means[bands])), np.bincount(cells, weights)
    freedom = len(firsts) - len(means)
    own = np.bincount(owners, sums**2) * counts / np.maximum(counts - 1, 1)
    pooled = np.bincount(owners, sizes**2) * np.sum(sums**2) / np.sum(sizes**2) * len(firsts) / max(freedom, 1)
    stderrs = np.sqrt(np.maximum(own, pooled)) / totals
    return means, np.where(freedom > 0, stderrs, np.inf), max(freedom, 1)
