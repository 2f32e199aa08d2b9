"""Incomplete gamma integrals by quadrature. They are smooth in every argument, and their cost is fixed.

JAX's own `gammaincc` has no second derivative with respect to its order, and its cost grows with the order.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from .._jax.elementary import log
from .quadrature import gauss_legendre
from .special import exp_ratios

# The integral ends where the integrand has fallen to exp(-_DEPTH) of its peak.
_DEPTH = 37.0
_NODES = 32
# The largest error allowed on a known integral of the same shape. It is the accuracy that jaxq promises for integrals.
_TOLERANCE = 1e-8


def exponent(linear: Array, bend: Array, growth: Array, t: Array) -> Array:
    """`linear t - bend (exp(growth t) - 1 - growth t) / growth^2`, which is concave for `bend >= 0`."""
    return t * (linear - bend * t * exp_ratios(-growth * t)[2])


def shifted(linear: Array, bend: Array, growth: Array, t: Array) -> tuple[Array, Array, Array]:
    """The three coefficients of the same exponent, with its origin moved to `t`."""
    decay, first, _ = exp_ratios(-growth * t)
    return linear - bend * t * first, bend * decay, growth


def gamma_integral(
    linear: Array, bend: Array, growth: Array | float, weight: Callable[[Array], Array] | None = None
) -> tuple[Array, Array]:
    """The logarithm of the integral of `exp(exponent(t))` over `t > 0`, and the mean of `weight(t)` under it.

    `weight` must be smooth, and grow no faster than a power. Both are NaN where the quadrature fails its check.
    """
    growth = jnp.asarray(growth)
    peak, log_area, mean = about_peak(linear, bend, growth, weight)
    return exponent(linear, bend, growth, peak) + log_area, mean


def about_peak(
    linear: Array, bend: Array, growth: Array, weight: Callable[[Array], Array] | None = None
) -> tuple[Array, Array, Array]:
    """The position of the integrand's peak, without derivatives, and `gamma_integral` of the integrand over its peak.

    Dividing by the height of the peak means that a large height loses no digits, either in the sum or in the ratio of
    two such integrals.
    """
    peak, left, right = _extent(*lax.stop_gradient((linear, bend, growth)))
    nodes, weights = gauss_legendre(_NODES)
    offsets = jnp.concatenate([-left * nodes, right * nodes])
    shape = shifted(linear, bend, growth, peak)
    logs = exponent(*shape, offsets)
    terms = jnp.exp(logs) * jnp.concatenate([left * weights, right * weights])
    error = _error(*lax.stop_gradient((shape, peak, offsets, logs, terms)))
    total = jnp.sum(terms) * jnp.where(error < _TOLERANCE, 1, jnp.nan)
    mean = jnp.sum(terms * weight(peak + offsets)) / total if weight else jnp.ones(())
    return peak, log(total), mean


def _error(shape: tuple[Array, Array, Array], peak: Array, offsets: Array, logs: Array, terms: Array) -> Array:
    """The quadrature error on the derivative of the integrand, whose exact integral is minus the integrand at 0.

    The derivative is less smooth than the integrand, and its absolute value integrates to between 1 and 2. So this
    bounds the relative error that comes from too few nodes or too short a range, and it needs no extra nodes.
    """
    at_zero = jnp.exp(exponent(*shape, -peak))
    linear, bend, growth = shape
    # The derivative of the exponent follows from its value.
    derivatives = linear - (bend + growth * linear) * offsets + growth * logs
    return jnp.abs(jnp.sum(terms * derivatives) + jnp.where(at_zero > 0, at_zero, 0.0))


def _extent(linear: Array, bend: Array, growth: Array) -> tuple[Array, Array, Array]:
    """The position of the integrand's peak, and the distances to its left and right at which it is negligible."""
    # If `growth` or `bend` is 0, the formulas below have no natural unit. Any tiny value in its place gives the same
    # extent.
    unit = jnp.abs(linear) + jnp.sqrt(bend)
    growth, bend = jnp.where(jnp.abs(growth) > 1e-30 * unit, growth, -1e-30 * unit), jnp.maximum(bend, 1e-90 * unit**2)
    rate = jnp.abs(growth)
    rise = jnp.maximum(linear, 0.0) * growth / bend
    peak = jnp.log1p(jnp.maximum(rise, 1e-16 - 1)) / growth
    fall, height = jnp.maximum(-linear, 0.0) / rate, bend * jnp.maximum(1 + rise, 1e-16) / rate**2

    # At a distance w from the peak, in units of 1 / rate, the exponent has dropped by
    # `fall w + height (exp(+-w) - 1 -+ w)`. Each function below gives a distance at which that drop exceeds `_DEPTH`:
    # one for the steep side, and one for the shallow side.
    def steep(fall: Array) -> Array:
        parabola = 2 * _DEPTH / (fall + jnp.sqrt(fall**2 + 2 * _DEPTH * height))
        return jnp.minimum(parabola, jnp.log1p(_DEPTH / height + parabola.clip(max=50.0)) * 1.02)

    def shallow(fall: Array) -> Array:
        # exp(-w) - 1 + w is at least w^2 / (2 + w), which leaves the quadratic a w^2 + b w = 2 _DEPTH.
        a, b = fall + height, 2 * fall - _DEPTH
        root = jnp.sqrt(b**2 + 8 * _DEPTH * a)
        return jnp.where(b > 0, 4 * _DEPTH / (b + root), (root - b) / (2 * a))

    zero = jnp.zeros(())
    left, right = jnp.where(growth > 0, shallow(zero), steep(zero)), jnp.where(growth > 0, steep(fall), shallow(fall))
    return peak, jnp.minimum(left / rate, peak), right / rate
