"""The exponential and the logarithm without their leading terms, accurate near 0 for real or complex arguments."""

import math

import jax.numpy as jnp
from jax import Array

from .._jax.derivatives import by_derivatives
from .._jax.elementary import ATANH_TAIL, exp, log, polynomial, reciprocal

# The series are used within these radii, where they are accurate to rounding error. Outside them, direct subtraction
# loses fewer than two digits.
_EXP_RADIUS, _LOG_RADIUS = 0.4, 0.3
_EXP_TAIL = tuple((-1) ** k / math.factorial(k + 2) for k in range(14))


def _is_within(z: Array, radius: float) -> Array:
    return z.real**2 + z.imag**2 < radius**2 if jnp.iscomplexobj(z) else jnp.abs(z) < radius


@by_derivatives
def exp_ratios(w: Array) -> tuple[Array, Array, Array]:
    """`exp(-w)`, `(1 - exp(-w)) / w` and `(exp(-w) - 1 + w) / w^2`."""
    small = _is_within(w, _EXP_RADIUS)
    near, inverse = jnp.where(small, w, 0.0), reciprocal(jnp.where(small, 1.0, w))
    value = exp(-w)
    series = polynomial(_EXP_TAIL, near)
    first = (1 - value) * inverse
    return value, jnp.where(small, 1 - near * series, first), jnp.where(small, series, (1 - first) * inverse)


@by_derivatives
def log_ratios(z: Array) -> tuple[Array, Array]:
    """`log(1 + z) / z` and `(z - log(1 + z)) / z^2`."""
    small = _is_within(z, _LOG_RADIUS)
    near, far = jnp.where(small, z, 0.0), jnp.where(small, 1.0, z)
    inverse = reciprocal(jnp.where(small, 2 + z, z))
    y = near * inverse
    series = inverse * (1 - 2 * y * inverse * polynomial(ATANH_TAIL, y * y))
    first = log(1 + far) * inverse
    return jnp.where(small, 1 - near * series, first), jnp.where(small, series, (1 - first) * inverse)


def smooth_step(x: Array) -> Array:
    """0 up to `x = 0` and 1 from `x = 1`, joined with two continuous derivatives."""
    x = jnp.clip(x, 0.0, 1.0)
    return x**3 * (10 - 15 * x + 6 * x**2)
