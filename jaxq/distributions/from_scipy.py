"""Conversion of SciPy's distributions."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from .._numerics.quadrature import gauss_legendre
from ._histogram import Histogram
from .base import Distribution
from .empirical import Empirical
from .gamma import Erlang, Exponential, Gamma
from .lognormal import LogNormal
from .mixture import Mixture
from .pareto import Pareto
from .shifted import Shifted
from .tweedie import InverseGaussian
from .uniform import Uniform
from .weibull import Weibull

# SciPy has no public class for what `scipy.stats.gamma(2.0)` returns.
FrozenDistribution: TypeAlias = Any

# The families that convert exactly. Each function takes SciPy's shape parameters, and then its scale.
_FAMILIES: dict[str, Callable[..., Distribution]] = {
    "chi2": lambda df, scale: Gamma(df / 2, 2 * scale),
    "erlang": lambda a, scale: Erlang(a, 1 / scale) if np.all(a % 1 == 0) else Gamma(a, scale),
    "expon": lambda scale: Exponential(1 / scale),
    "gamma": Gamma,
    "gibrat": lambda scale: LogNormal(np.log(scale), 1.0),
    "invgauss": lambda mu, scale: InverseGaussian(mu * scale, scale),
    "lognorm": lambda s, scale: LogNormal(np.log(scale), s),
    "pareto": Pareto,
    "rayleigh": lambda scale: Weibull(2.0, math.sqrt(2) * scale),
    "wald": lambda scale: InverseGaussian(scale, scale),
    "weibull_min": Weibull,
}
# A table leaves out a tail of probability `_LEFT_OUT`, unless the tail is a power law. The edges of its bins are evenly
# spaced in a stretched logit of the probability.
_LEFT_OUT, _BINS, _STRETCH = 1e-13, 1024, 2.0
# A bin is halved, up to `_HALVINGS` times, while the distribution function in it is over `_MOST_BEND` from linear.
_HALVINGS, _MOST_BEND = 5, 2e-5
# A tail is a power law if its index changes by less than this share over its last three decades.
_STEADY_INDEX = 0.02
_MOST_VALUES = 10**6
# The largest relative difference allowed between a table's mean or variance and SciPy's.
_WORST_MOMENT = 1e-4


def from_scipy(frozen: FrozenDistribution) -> Distribution:
    """Convert a frozen distribution from `scipy.stats`. Use it to avoid translating SciPy's parameters by hand.

    These families convert exactly: `chi2`, `erlang`, `expon`, `gamma`, `gibrat`, `invgauss`, `lognorm`, `pareto`,
    `rayleigh`, `uniform`, `wald` and `weibull_min`. A positive `loc` becomes a `Shifted`, or the lower end of a
    `Uniform`. A discrete distribution becomes an `Empirical`.

    Any other distribution is tabulated, with probabilities accurate to about 1e-5, and the table's mean and variance
    are checked against SciPy's. The table ends where a probability of 1e-13 is left, unless the tail is a power law,
    which is continued by a `Pareto`.

    The conversion runs in SciPy and NumPy, so it cannot be traced by `jit` or `grad`. The result can.

    Args:
        frozen: A SciPy distribution with its parameters given, such as `scipy.stats.gamma(2.0, scale=3.0)`. Its values
            are times, so its support must not go below 0: pass `floc=0` when you fit it. Its parameters may be arrays
            only if the family converts exactly.

    Returns:
        The equivalent jaxq distribution.

    Raises:
        TypeError: `frozen` is not a frozen SciPy distribution.
        ValueError: The support goes below 0, or a parameter is invalid in SciPy or out of range for the jaxq family. Or
            the distribution cannot be tabulated: it has array parameters, it is discrete with over a million values
            that matter, or the table's mean or variance has a relative error above 1e-4.

    Example:
        >>> import jaxq as jq
        >>> from scipy import stats
        >>> jq.from_scipy(stats.gamma(2.0, loc=1.0, scale=0.5))
        Shifted(base=Gamma(shape=2, scale=0.5), shift=1)
    """
    from scipy import stats

    if isinstance(frozen, stats.rv_continuous | stats.rv_discrete) and not frozen.numargs:
        frozen = frozen()
    if not isinstance(getattr(frozen, "dist", None), stats.rv_continuous | stats.rv_discrete):
        raise TypeError(
            f"from_scipy takes a frozen distribution, such as scipy.stats.gamma(2.0, scale=3.0), but got {frozen!r}."
        )
    family = frozen.dist
    names = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0.0, "scale": 1.0} | dict(zip(names, frozen.args, strict=False)) | frozen.kwds
    title, (low, high) = f"from_scipy: {family.name}", frozen.support()
    if np.any(np.isnan(low)):
        raise ValueError(f"{title} has parameters that SciPy does not allow: {given}.")
    if np.any(low < -1e-12 * np.abs(given["loc"])):
        raise ValueError(
            f"{title} goes down to {np.min(low):g}, but a time is never negative. Fit it with floc=0, or cut it off "
            "at 0, as scipy.stats.truncnorm does."
        )
    if hasattr(stats, family.name) and family.__class__ is getattr(stats, family.name).__class__:
        *shapes, shift, scale = (np.asarray(given[name], float) for name in names)
        try:
            if family.name == "uniform":
                return Uniform(low, high)
            if family.name in _FAMILIES and np.all(shift >= 0):
                dist = _FAMILIES[family.name](*shapes, scale)
                return Shifted(dist, shift) if np.any(shift) or shift.size > 1 else dist
        except ValueError as error:
            raise ValueError(f"{title} is out of range for the jaxq family that it converts to. {error}") from None
    if np.ndim(low):
        raise ValueError(f"{title} is tabulated, so it takes one value of each parameter, but got {given}.")
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # The table is checked instead.
        dist = _from_discrete(title, frozen) if isinstance(family, stats.rv_discrete) else _tabulated(frozen)
        _require_same_moments(title, dist, frozen)
    return dist


def _from_discrete(title: str, frozen: FrozenDistribution) -> Distribution:
    low, high = frozen.support()
    if hasattr(frozen.dist, "xk"):
        return Empirical(frozen.dist.xk + (low - frozen.dist.xk[0]), frozen.dist.pk)
    first, size = frozen.ppf(_LEFT_OUT), 16
    while first + size < high and frozen.sf(first + size) > _LEFT_OUT:
        size *= 2
        if size > _MOST_VALUES:
            raise ValueError(f"{title} has over {_MOST_VALUES:,} values that matter. Use a continuous distribution.")
    points = first + np.arange(min(size, high - first) + 1)
    # `pmf` would give 0 at a point that rounding has moved, so the probabilities come from `sf`.
    return Empirical(points, frozen.sf(points - 0.5) - frozen.sf(points + 0.5))


def _tabulated(frozen: FrozenDistribution) -> Distribution:
    low, high = frozen.support()
    logits = math.log(_LEFT_OUT) * np.sinh(np.linspace(0, _STRETCH, _BINS // 2)) / math.sinh(_STRETCH)
    levels = 1 / (1 + np.exp(-logits))
    edges = np.concatenate([[low, high], frozen.ppf(levels), frozen.isf(levels[1:]), _steps(frozen)])
    edges = np.unique(np.maximum(edges[np.isfinite(edges)], 0.0))

    for _ in range(_HALVINGS):
        middles, known = (edges[:-1] + edges[1:]) / 2, frozen.cdf(edges)
        edges = np.union1d(edges, middles[np.abs(frozen.cdf(middles) - (known[:-1] + known[1:]) / 2) > _MOST_BEND])

    # Each bin is split into two halves, whose probabilities are chosen to give the bin its true mean.
    nodes, weights = gauss_legendre(8)
    points = edges[:-1, None] + np.diff(edges)[:, None] * np.append(nodes, [0.0, 1.0])
    rises = np.where(points[:, :1] < frozen.median(), frozen.cdf(points), -frozen.sf(points))
    rises = rises - rises[:, -2:-1]
    masses = np.maximum(rises[:, -1], 0.0)
    early = np.clip(2 * rises[:, :-2] @ weights - masses / 2, 0.0, masses)
    halved = np.append(np.column_stack([edges[:-1], (edges[:-1] + edges[1:]) / 2]), edges[-1])
    table = Histogram(halved, np.column_stack([early, masses - early]).ravel() / masses.sum())

    decades = frozen.isf(_LEFT_OUT * np.array([1e4, 1e3, 10, 1]))
    before, index = -np.diff(np.log(frozen.sf(decades)))[::2] / np.diff(np.log(decades))[::2]
    if high < np.inf or not abs(index - before) < _STEADY_INDEX * index:
        return table
    # The tail index is more accurate far out, where SciPy's densities keep more digits than its survival functions.
    far = -np.diff(frozen.logpdf(edges[-1] * np.array([1e8, 1e9])))[0] / math.log(10) - 1
    index = far if abs(far - index) < _STEADY_INDEX * index else index
    index = round(index) if abs(index - round(index)) < 1e-5 * index else index
    beyond = float(frozen.pdf(edges[-1]) * edges[-1] / index)
    return Mixture([1 - beyond, beyond], (table, Pareto(index, edges[-1])))


def _steps(frozen: FrozenDistribution) -> np.ndarray:
    """The points at which the density of an `rv_histogram` jumps. Other distributions give none."""
    own = np.asarray(getattr(frozen.dist, "_hbins", []), float)
    low, high = frozen.support()
    return low + (own - own[0]) * (high - low) / np.ptp(own) if len(own) else own


def _require_same_moments(title: str, dist: Distribution, frozen: FrozenDistribution) -> None:
    for name, found, expected in (("mean", dist.mean, frozen.mean()), ("variance", dist.variance, frozen.var())):
        # SciPy writes a moment that diverges as NaN, infinity or a negative number.
        expected = expected if expected >= 0 else math.inf
        if not math.isclose(found, expected, rel_tol=_WORST_MOMENT, abs_tol=1e-20):
            raise ValueError(
                f"{title} could not be tabulated: the table's {name} is {float(found):.7g}, and SciPy's is "
                f"{expected:.7g}. Use from_moments, or Empirical on a sample."
            )
