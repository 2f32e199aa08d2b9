"""The tail transforms of a distribution that defines only `laplace` and `moment`.

A textbook transform often loses digits to cancellation near 0, as `(exp(-a s) - exp(-b s)) / s` does. There the series
of moments replaces it. A formula that does not cancel is differentiated instead, which also works for a heavy-tailed
distribution. Below, `x` is `s` times the mean.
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
from .._numerics.quadrature import gauss_legendre
from ._tails import time_scale
from ._transforms import Transforms

_EPSILON = float(np.finfo(float).eps)
# The series uses moments up to this order. It is used for those `x` at which its first omitted term is below
# `_SERIES_ERROR`.
_LAST_MOMENT, _SERIES_ERROR = 12, 1e-13
# A tail transform with a larger relative rounding error than this is NaN.
_WORST_ERROR = 1e-6
# At these values of `x`, a formula that cancels has no correct digit left, and any other has reached its limit.
ALMOST_ZERO = np.array([1e-30, 1e-25])
# The formula's derivatives are used while `|s| m2 / m1` is below `_NEAR`. Beyond that, plain subtraction loses fewer
# than two digits. If m2 is infinite, `m2 / m1` is taken to be `_HEAVY` times the mean.
_NEAR, _HEAVY = 0.25, 100


def derivatives(laplace: Callable[[Array], Array], s: Array) -> tuple[Array, Array, Array]:
    """`F`, `-F'` and `F''`, elementwise."""

    def with_derivative(s: Array) -> tuple[Array, Array]:
        return jax.jvp(laplace, (s,), (jnp.ones_like(s),))

    (value, derivative), (_, curvature) = elementwise(lambda s: jax.jvp(with_derivative, (s,), (jnp.ones_like(s),)), s)
    return value, -derivative, curvature


def _noise(laplace: Callable[[Array], Array], s: Array) -> Array:
    """The transform's rounding error at `s`, from second differences with a step so small that only noise is left."""
    values = elementwise(laplace, s * (1 + 1e-8 * np.arange(-2, 3)))
    return jnp.max(jnp.abs(jnp.diff(values, 2))) / 2 + _EPSILON * jnp.abs(values[2])


def _is_free_of_cancellation(dist: Any) -> Array:
    """Whether the transform's second derivative is free of rounding noise all the way down to 0."""
    x = np.append(ALMOST_ZERO[0], np.logspace(-10, -1, 10))
    value, derivative, curvature = derivatives(dist._formula, np.outer([1, 1 + 1e-11], x) / time_scale(dist))
    steady = jnp.all(jnp.abs(curvature[1] - curvature[0]) <= 1e-9 * curvature[0])
    m1, m2 = dist._moment(1), dist._moment(2)
    # With a heavy tail the derivatives approach the moments slowly, so these bounds are loose. A formula that cancels
    # misses them by far.
    first = jnp.isinf(m1) | (jnp.abs(derivative[0, 0] / m1 - 1) < 0.5)
    second = jnp.isinf(m2) | (jnp.abs(curvature[0, 0] / m2 - 1) < 0.9)
    return steady & (jnp.abs(value[0, 0] - 1) < 0.5) & first & second


class _NearZero(NamedTuple):
    """How to evaluate the transforms near 0."""

    is_stable: Array  # Whether the formula itself may be used near 0.
    coefficients: Array  # The series of T2 in powers of -x, in units of the mean squared.
    radius: Array  # The largest |x| at which that series may be used.


@measure
def _near_zero(self: Any) -> _NearZero:
    frozen, unit = lax.stop_gradient(self), time_scale(self)
    is_stable = _is_free_of_cancellation(frozen)
    dist = gate(~is_stable, self)
    moments = [dist._moment(2)]
    with contextlib.suppress(Exception):  # A distribution may define only the moments that its models use.
        for k in range(3, _LAST_MOMENT + 1):
            moments.append(jnp.asarray(dist.moment(k), float))
    orders = np.arange(len(moments))
    terms = jnp.stack(moments) / (unit ** (orders + 2) * np.array([float(math.factorial(k + 2)) for k in orders]))

    # For Re s >= 0 the error of the series is at most its first omitted term.
    sizes = lax.stop_gradient(terms)
    usable = jnp.cumsum(~((sizes > 0) & (sizes < jnp.inf))) == 0
    radii = jnp.where(usable & (orders > 0), (_SERIES_ERROR * sizes[0] / sizes) ** (1 / np.maximum(orders, 1)), 0.0)
    radius = jnp.max(radii)
    coefficients = jnp.where(orders <= jnp.argmax(radii), terms, 0.0)

    # The high moments are trusted only if the series agrees with the formula at its radius.
    series = 1 - radius + radius**2 * jnp.polyval(lax.stop_gradient(coefficients)[::-1], -radius)
    slack = 1e-9 * radius**2 + 10 * _noise(frozen._formula, radius / unit)
    meets = jnp.abs(series - frozen._formula(radius / unit)) <= slack
    return _NearZero(is_stable, coefficients, jnp.where(meets, radius, 0.0))


def transforms(dist: Any, s: Array) -> Transforms:
    """`F`, `T1` and `T2`, elementwise in `s`."""
    near_zero = _near_zero(dist)
    return elementwise(lambda s: _at_one_point(dist, near_zero, s), s)


def _at_one_point(dist: Any, near_zero: _NearZero, s: Array) -> Transforms:
    m1, m2, unit = dist._moment(1), dist._moment(2), time_scale(dist)
    size, is_stable = jnp.abs(lax.stop_gradient(s)), near_zero.is_stable > 0
    by_derivatives = is_stable & (size * jnp.where(jnp.isinf(m2), _HEAVY * m1, m2 / m1) < _NEAR)
    by_series = ~is_stable & (size * unit <= near_zero.radius)
    near = by_derivatives | by_series

    # T1 and T2 are Taylor remainders, here in integral form. Cubing the nodes concentrates them near 0, where the
    # transform of a heavy tail is singular.
    nodes, weights = gauss_legendre(20)
    nodes, weights = nodes**3, 3 * nodes**2 * weights
    _, firsts, seconds = derivatives(dist._formula, jnp.where(by_derivatives, s * nodes, 1 / unit))
    series = unit**2 * jnp.polyval(near_zero.coefficients[::-1], -unit * jnp.where(by_series, s, 0.0))
    near_second = jnp.where(by_series, series, jnp.sum(weights * (1 - nodes) * seconds))
    near_first = jnp.where(by_series, m1 - s * series, jnp.sum(weights * firsts))

    far = jnp.where(near, 1 / unit, s)
    value = dist._formula(far)
    first = (1 - value) / far
    second = (m1 - first) / far
    frozen, rounded = lax.stop_gradient((dist, far))
    noise = _noise(frozen._formula, jnp.where(size * unit < 1, rounded, 1 / unit))
    lost = ~near & (size * unit < 1) & (noise > _WORST_ERROR * size**2 * jnp.abs(second))
    return Transforms(
        jnp.where(near, 1 - s * near_first, value),
        jnp.where(near, near_first, first),
        nan_unless(~lost, jnp.where(near, near_second, second)),
    )
