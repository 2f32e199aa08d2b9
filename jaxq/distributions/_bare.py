"""The tail transforms of a law that gives only `laplace` and `moment`, and whether those two agree.

A textbook transform often cancels near 0, as `(exp(-a s) - exp(-b s)) / s` does. There the moment series stands in
for it. A formula that does not cancel is differentiated instead, which also serves a law with a heavy tail.
Below, `x` is `s` times the mean.
"""

import contextlib
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.measure import elementwise, measure
from .._jax.guards import gate, nan_unless
from .._numerics.linalg import solve_in_numpy
from .._numerics.quadrature import gauss_legendre

_EPSILON = float(np.finfo(float).eps)
# The series uses moments up to this order, as far out as its first omitted term is below `_SERIES_ERROR`.
_LAST_MOMENT, _SERIES_ERROR = 12, 1e-13
# A tail transform whose rounding error is larger than this, relatively, is NaN.
_WORST_ERROR = 1e-6
# So near 0 that a formula which cancels has no digit left, and one which does not has reached its limit.
_ALMOST_ZERO = np.array([1e-30, 1e-25])
# How closely the transform must bear out each moment, from order 0 up. Single-precision constants pass.
_AGREEMENT = np.array([1e-5, 1e-5, 1e-4, 1e-3, 1e-3])
# The transform has settled on a moment when two steps move it by less than this share of its distance from the claim.
_SETTLED = 0.01
# Derivatives serve up to this `|s|` times m2 / m1, which for a heavy tail is taken as `_HEAVY` means. Beyond it the
# subtractions lose under two digits.
_NEAR, _HEAVY = 0.25, 100


def _unit(law: Any) -> Array:
    mean = lax.stop_gradient(law._moment(1))
    return jnp.where((mean > 0) & (mean < jnp.inf), mean, 1.0)


def _derivatives(laplace: Callable[[Array], Array], s: Array) -> tuple[Array, Array, Array]:
    """`F`, `-F'` and `F''`, elementwise."""

    def with_slope(s: Array) -> tuple[Array, Array]:
        return jax.jvp(laplace, (s,), (jnp.ones_like(s),))

    (value, slope), (_, curvature) = elementwise(lambda s: jax.jvp(with_slope, (s,), (jnp.ones_like(s),)), s)
    return value, -slope, curvature


def _noise(laplace: Callable[[Array], Array], s: Array) -> Array:
    """The rounding error of the transform at one `s`: what is left of a second difference too fine to be real."""
    values = elementwise(laplace, s * (1 + 1e-8 * np.arange(-2, 3)))
    return jnp.max(jnp.abs(jnp.diff(values, 2))) / 2 + _EPSILON * jnp.abs(values[2])


def _keeps_its_digits(law: Any) -> Array:
    """Whether the transform's second derivative is free of rounding noise all the way down to 0."""
    x = np.append(_ALMOST_ZERO[0], np.logspace(-10, -1, 10))
    value, slope, curvature = _derivatives(law._formula, np.outer([1, 1 + 1e-11], x) / _unit(law))
    steady = jnp.all(jnp.abs(curvature[1] - curvature[0]) <= 1e-9 * curvature[0])
    m1, m2 = law._moment(1), law._moment(2)
    # A heavy tail nears its limits slowly, so these bounds are loose. Cancellation misses them by far.
    first = jnp.isinf(m1) | (jnp.abs(slope[0, 0] / m1 - 1) < 0.5)
    second = jnp.isinf(m2) | (jnp.abs(curvature[0, 0] / m2 - 1) < 0.9)
    return steady & (jnp.abs(value[0, 0] - 1) < 0.5) & first & second


class _Survey(NamedTuple):
    is_clean: Array  # The formula may be used near 0.
    coefficients: Array  # of T2 in powers of -x, in units of the mean squared
    radius: Array  # the largest |x| for that series


@measure
def _survey(self: Any) -> _Survey:
    frozen, unit = lax.stop_gradient(self), _unit(self)
    is_clean = _keeps_its_digits(frozen)
    law = gate(~is_clean, self)
    moments = [law._moment(2)]
    with contextlib.suppress(Exception):  # A law need give no more moments than its models use.
        for k in range(3, _LAST_MOMENT + 1):
            moments.append(jnp.asarray(law.moment(k), float))
    orders = np.arange(len(moments))
    terms = jnp.stack(moments) / (unit ** (orders + 2) * np.array([float(math.factorial(k + 2)) for k in orders]))

    # For Re s >= 0 the error of the series is at most its first omitted term.
    sizes = lax.stop_gradient(terms)
    usable = jnp.cumsum(~((sizes > 0) & (sizes < jnp.inf))) == 0
    radii = jnp.where(usable & (orders > 0), (_SERIES_ERROR * sizes[0] / sizes) ** (1 / np.maximum(orders, 1)), 0.0)
    radius = jnp.max(radii)
    coefficients = jnp.where(orders <= jnp.argmax(radii), terms, 0.0)

    # The high moments are trusted only if the series meets the formula at its edge.
    series = 1 - radius + radius**2 * jnp.polyval(lax.stop_gradient(coefficients)[::-1], -radius)
    slack = 1e-9 * radius**2 + 10 * _noise(frozen._formula, radius / unit)
    meets = jnp.abs(series - frozen._formula(radius / unit)) <= slack
    return _Survey(is_clean, coefficients, jnp.where(meets, radius, 0.0))


def transforms(law: Any, s: Array) -> tuple[Array, Array, Array]:
    """`F`, `T1` and `T2`, elementwise in `s`."""
    survey = _survey(law)
    return elementwise(lambda s: _at_one_point(law, survey, s), s)


def _at_one_point(law: Any, survey: _Survey, s: Array) -> tuple[Array, Array, Array]:
    m1, m2, unit = law._moment(1), law._moment(2), _unit(law)
    size, is_clean = jnp.abs(lax.stop_gradient(s)), survey.is_clean > 0
    by_derivatives = is_clean & (size * jnp.where(jnp.isinf(m2), _HEAVY * m1, m2 / m1) < _NEAR)
    by_series = ~is_clean & (size * unit <= survey.radius)
    near = by_derivatives | by_series

    # Taylor's remainders in their integral form. Cubing the nodes gathers them at 0, where a heavy tail is singular.
    nodes, weights = gauss_legendre(20)
    nodes, weights = nodes**3, 3 * nodes**2 * weights
    _, slopes, curvatures = _derivatives(law._formula, jnp.where(by_derivatives, s * nodes, 1 / unit))
    series = unit**2 * jnp.polyval(survey.coefficients[::-1], -unit * jnp.where(by_series, s, 0.0))
    near_second = jnp.where(by_series, series, jnp.sum(weights * (1 - nodes) * curvatures))
    near_first = jnp.where(by_series, m1 - s * series, jnp.sum(weights * slopes))

    far = jnp.where(near, 1 / unit, s)
    value = law._formula(far)
    first = (1 - value) / far
    second = (m1 - first) / far
    frozen, rounded = lax.stop_gradient((law, far))
    noise = _noise(frozen._formula, jnp.where(size * unit < 1, rounded, 1 / unit))
    lost = ~near & (size * unit < 1) & (noise > _WORST_ERROR * size**2 * jnp.abs(second))
    return (
        jnp.where(near, 1 - s * near_first, value),
        jnp.where(near, near_first, first),
        nan_unless(~lost, jnp.where(near, near_second, second)),
    )


def contradictions(law: Any, order: int) -> tuple[Array, Array, Array]:
    """For the moments from 0 to `order`: whether the transform contradicts each, what it implies, and the claim.

    That takes positive evidence: the transform must settle on another value as `s` falls, and never meet the claim.
    """
    law = lax.stop_gradient(law)
    unit, orders = _unit(law), np.arange(order + 1)
    claimed = jnp.stack([jnp.ones(()), *(jnp.asarray(law.moment(k), float) for k in range(1, order + 1))])

    # Polynomials through the transform, on ever shorter ranges, give its derivatives at 0 without going near it.
    nodes = 0.55 + 0.45 * np.cos(np.pi * np.arange(8) / 7)
    ranges = 2 / 3.0 ** np.arange(14)[:, None] / unit
    coefficients = (
        elementwise(law._formula, jnp.asarray(ranges * nodes)).real
        @ solve_in_numpy(np.vander(nodes, increasing=True)).T
    )
    fitted = coefficients[:, orders] * np.array([(-1) ** k * math.factorial(k) for k in orders]) / ranges**orders
    limits = jnp.stack(_derivatives(law._formula, _ALMOST_ZERO / unit), axis=1).real
    limits = jnp.pad(limits, ((0, 0), (0, order)), constant_values=jnp.nan)[:, orders]

    steps = jnp.abs(jnp.diff(fitted, axis=0))
    implied = jnp.vstack([fitted[1:-1], limits[0]])
    wobble = jnp.vstack([jnp.maximum(steps[:-1], steps[1:]), jnp.abs(limits[1] - limits[0])])
    distance = jnp.abs(implied - claimed)
    agrees = jnp.any(distance <= _AGREEMENT[orders] * claimed, axis=0)
    doubt = jnp.where(implied > 0, wobble / jnp.minimum(distance, implied), jnp.inf)
    doubt = jnp.where(jnp.isnan(doubt), jnp.inf, doubt)
    contradicted = ~agrees & (jnp.min(doubt, axis=0) < _SETTLED) & ~jnp.isinf(claimed)
    return contradicted, implied[jnp.argmin(doubt, axis=0), orders], claimed
