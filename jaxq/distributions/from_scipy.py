"""Laws from SciPy's."""

import math
import warnings
from collections.abc import Callable
from typing import Any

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

# Each takes SciPy's shapes, and then its scale.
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
# A table leaves out a tail with this probability, unless it falls as a power. Its points are even in a stretched logit.
_LEFT_OUT, _BINS, _STRETCH = 1e-13, 1024, 2.0
# A bin is halved, up to so many times, while its distribution function is this far from a line.
_HALVINGS, _MOST_BEND = 5, 2e-5
# A tail is a power if its index changes by less than this share over its last three decades.
_STEADY_INDEX = 0.02
_MOST_VALUES = 10**6
# The most by which a table may miss SciPy's own mean and variance, relatively.
_WORST_MOMENT = 1e-4


def from_scipy(frozen: Any) -> Distribution:
    """The same law as a frozen one from `scipy.stats`, which must not go below 0.

    A family that jaxq has is converted exactly, and a discrete law becomes `Empirical`. Any other is tabulated, with
    probabilities good to about 1e-5, and its mean and variance are checked. The table ends where a chance of 1e-13 is
    left, unless the tail is a power.

    >>> from scipy import stats
    >>> from_scipy(stats.gamma(2.0, loc=1.0, scale=0.5))
    Shifted(base=Gamma(shape=2, scale=0.5), shift=1)
    """
    from scipy import stats

    if isinstance(frozen, stats.rv_continuous | stats.rv_discrete) and not frozen.numargs:
        frozen = frozen()
    if not isinstance(getattr(frozen, "dist", None), stats.rv_continuous | stats.rv_discrete):
        raise TypeError(
            f"from_scipy takes a frozen law, such as scipy.stats.gamma(2.0, scale=3.0), but got {frozen!r}."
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
        if family.name == "uniform":
            return Uniform(low, high)
        if family.name in _FAMILIES and np.all(shift >= 0):
            law = _FAMILIES[family.name](*shapes, scale)
            return Shifted(law, shift) if np.any(shift) or shift.size > 1 else law
    if np.ndim(low):
        raise ValueError(f"{title} is tabulated, so it takes one value of each parameter, but got {given}.")
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # The table is checked instead.
        law = _listed(title, frozen) if isinstance(family, stats.rv_discrete) else _tabulated(frozen)
        _require_same_moments(title, law, frozen)
    return law


def _listed(title: str, frozen: Any) -> Distribution:
    low, high = frozen.support()
    if hasattr(frozen.dist, "xk"):
        return Empirical(frozen.dist.xk + (low - frozen.dist.xk[0]), frozen.dist.pk)
    first, size = frozen.ppf(_LEFT_OUT), 16
    while first + size < high and frozen.sf(first + size) > _LEFT_OUT:
        size *= 2
        if size > _MOST_VALUES:
            raise ValueError(f"{title} has more than {_MOST_VALUES:,} values that matter. Use a continuous law.")
    points = first + np.arange(min(size, high - first) + 1)
    return Empirical(
        points, frozen.sf(points - 0.5) - frozen.sf(points + 0.5)
    )  # `pmf` needs each point to the last bit.


def _tabulated(frozen: Any) -> Distribution:
    low, high = frozen.support()
    logits = math.log(_LEFT_OUT) * np.sinh(np.linspace(0, _STRETCH, _BINS // 2)) / math.sinh(_STRETCH)
    levels = 1 / (1 + np.exp(-logits))
    edges = np.concatenate([[low, high], frozen.ppf(levels), frozen.isf(levels[1:]), _steps(frozen)])
    edges = np.unique(np.maximum(edges[np.isfinite(edges)], 0.0))

    for _ in range(_HALVINGS):
        middles, known = (edges[:-1] + edges[1:]) / 2, frozen.cdf(edges)
        edges = np.union1d(edges, middles[np.abs(frozen.cdf(middles) - (known[:-1] + known[1:]) / 2) > _MOST_BEND])

    # Each bin is two halves, whose shares give it its true mean.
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
    # The index is truer far out, and SciPy's densities keep their digits there better than its tails.
    far = -np.diff(frozen.logpdf(edges[-1] * np.array([1e8, 1e9])))[0] / math.log(10) - 1
    index = far if abs(far - index) < _STEADY_INDEX * index else index
    index = round(index) if abs(index - round(index)) < 1e-5 * index else index
    beyond = float(frozen.pdf(edges[-1]) * edges[-1] / index)
    return Mixture([1 - beyond, beyond], (table, Pareto(index, edges[-1])))


def _steps(frozen: Any) -> np.ndarray:
    """Where the density of an `rv_histogram` jumps."""
    own = np.asarray(getattr(frozen.dist, "_hbins", []), float)
    low, high = frozen.support()
    return low + (own - own[0]) * (high - low) / np.ptp(own) if len(own) else own


def _require_same_moments(title: str, law: Distribution, frozen: Any) -> None:
    for name, ours, theirs in (("mean", law.mean, frozen.mean()), ("variance", law.variance, frozen.var())):
        # SciPy writes a moment that diverges as NaN, infinity or a negative number.
        theirs = theirs if theirs >= 0 else math.inf
        if not math.isclose(ours, theirs, rel_tol=_WORST_MOMENT, abs_tol=1e-20):
            raise ValueError(
                f"{title} could not be tabulated: the table's {name} is {float(ours):.7g}, and SciPy's is "
                f"{theirs:.7g}. Use from_moments, or Empirical on a sample."
            )
