"""Incomplete gamma integrals by quadrature: smooth in every argument, at a cost that none of them changes.

JAX's own `gammaincc` has no second derivative in its order, and its cost grows with it.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from .._jax.elementary import log
from .quadrature import gauss_legendre
from .special import exp_ratios

# The integrand is followed until it has fallen by exp(-_DEPTH) from its peak.
_DEPTH = 37.0
_NODES = 32
# The most by which the rule may miss a known integral of the same shape: the accuracy promised for integrals.
_TOLERANCE = 1e-8


def exponent(slope: Array, bend: Array, growth: Array, t: Array) -> Array:
    """`slope t - bend (exp(growth t) - 1 - growth t) / growth^2`, which is concave for `bend >= 0`."""
    return t * (slope - bend * t * exp_ratios(-growth * t)[2])


def shifted(slope: Array, bend: Array, growth: Array, t: Array) -> tuple[Array, Array, Array]:
    """The slope, bend and growth of the same exponent, with its origin moved to `t`."""
    decay, first, _ = exp_ratios(-growth * t)
    return slope - bend * t * first, bend * decay, growth


def gamma_integral(
    slope: Array, bend: Array, growth: Array | float, weight: Callable[[Array], Array] | None = None
) -> tuple[Array, Array]:
    """The logarithm of the integral of `exp(exponent(t))` over `t > 0`, and the mean of `weight(t)` under it.

    `weight` must be smooth, and grow no faster than a power. Both are NaN where the quadrature fails its check.
    """
    growth = jnp.asarray(growth)
    peak, log_area, mean = about_peak(slope, bend, growth, weight)
    return exponent(slope, bend, growth, peak) + log_area, mean


def about_peak(
    slope: Array, bend: Array, growth: Array, weight: Callable[[Array], Array] | None = None
) -> tuple[Array, Array, Array]:
    """Where the integrand peaks, as a constant; then `gamma_integral`, with the integrand divided by its height there.

    A large height then costs no digits, in the sum or in the quotient of two such integrals.
    """
    peak, left, right = _extent(*lax.stop_gradient((slope, bend, growth)))
    nodes, weights = gauss_legendre(_NODES)
    offsets = jnp.concatenate([-left * nodes, right * nodes])
    shape = shifted(slope, bend, growth, peak)
    logs = exponent(*shape, offsets)
    terms = jnp.exp(logs) * jnp.concatenate([left * weights, right * weights])
    error = _error(*lax.stop_gradient((shape, peak, offsets, logs, terms)))
    total = jnp.sum(terms) * jnp.where(error < _TOLERANCE, 1, jnp.nan)
    mean = jnp.sum(terms * weight(peak + offsets)) / total if weight else jnp.ones(())
    return peak, log(total), mean


def _error(shape: tuple[Array, Array, Array], peak: Array, offsets: Array, logs: Array, terms: Array) -> Array:
    """The rule's error on the derivative of the integrand, whose integral is minus the integrand at 0.

    The derivative is the rougher of the two, and its size integrates to between 1 and 2. So this bounds the relative
    error, from too few nodes or too short a range, with no new node.
    """
    at_zero = jnp.exp(exponent(*shape, -peak))
    slope, bend, growth = shape
    slopes = slope - (bend + growth * slope) * offsets + growth * logs  # The exponent's derivative, from its value.
    return jnp.abs(jnp.sum(terms * slopes) + jnp.where(at_zero > 0, at_zero, 0.0))


def _extent(slope: Array, bend: Array, growth: Array) -> tuple[Array, Array, Array]:
    """Where the integrand peaks, and how far to each side it matters."""
    # With no growth or no bend there is no natural unit, and any tiny ones give the same extent.
    unit = jnp.abs(slope) + jnp.sqrt(bend)
    growth, bend = jnp.where(jnp.abs(growth) > 1e-30 * unit, growth, -1e-30 * unit), jnp.maximum(bend, 1e-90 * unit**2)
    rate = jnp.abs(growth)
    rise = jnp.maximum(slope, 0.0) * growth / bend
    peak = jnp.log1p(jnp.maximum(rise, 1e-16 - 1)) / growth
    fall, height = jnp.maximum(-slope, 0.0) / rate, bend * jnp.maximum(1 + rise, 1e-16) / rate**2

    # In units of 1 / rate the drop is fall w + height (exp(+-w) - 1 -+ w). Each bound below is a width by
    # which it has passed the depth: on the steep side, and on the shallow one.
    def steep(fall: Array) -> Array:
        parabola = 2 * _DEPTH / (fall + jnp.sqrt(fall**2 + 2 * _DEPTH * height))
        return jnp.minimum(parabola, jnp.log1p(_DEPTH / height + parabola.clip(max=50.0)) * 1.02)

    def shallow(fall: Array) -> Array:
        # exp(-w) - 1 + w is at least w^2 / (2 + w).
        linear, both = 2 * fall - _DEPTH, fall + height
        root = jnp.sqrt(linear**2 + 8 * _DEPTH * both)
        return jnp.where(linear > 0, 4 * _DEPTH / (linear + root), (root - linear) / (2 * both))

    zero = jnp.zeros(())
    left, right = jnp.where(growth > 0, shallow(zero), steep(zero)), jnp.where(growth > 0, steep(fall), shallow(fall))
    return peak, jnp.minimum(left / rate, peak), right / rate
