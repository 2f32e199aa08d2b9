"""The tails of a gamma law, of a phase-type law, and of one that is known only by its transform."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln

from .._core.measure import elementwise
from .._jax.elementary import polynomial
from .._jax.guards import gate
from .._numerics.gamma_integral import gamma_integral
from .._numerics.linalg import solve
from .._numerics.markov_matrices import exponential
from .._numerics.near_zero import unknown_from
from .._numerics.quadrature import weighted_sum
from .._numerics.special import exp_ratios, log_ratios
from .._numerics.tails import Tails, inverted

# The gamma's series is used up to the first of these, and below the mean up to the second. It needs this many terms.
_NEAR, _BELOW_THE_MEAN, _TERMS = 2.0, 8.0, 40
# Stirling's series for the log of the gamma function, which reaches rounding from this argument on.
_STIRLING, _LARGE = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188), 15.0
# After this many times the longest mean time left, a chain has ended, to the smallest double.
_OVER = 2100
_JUST_AFTER = 1e-50  # 0, in means


def harmless_time(law: Any) -> Array:
    """The mean as a constant, or 1 if it is 0 or infinite."""
    mean = lax.stop_gradient(law._moment(1))
    return jnp.where((mean > 0) & (mean < jnp.inf), mean, 1.0)


def tails_with_slope(law: Any, x: Array) -> Tails:
    """At one `x`. At 0 the slope is that just after it, and the second derivative is NaN."""
    is_zero, at_zero = x == 0, law._mass_at_zero()
    below, above, error = gate(~is_zero, law)._tails_anywhere(
        x + jnp.where(is_zero, _JUST_AFTER * harmless_time(law), 0.0)
    )
    start = at_zero + (below - lax.stop_gradient(below)) + unknown_from(2, x, is_zero.astype(float))
    return Tails(jnp.where(is_zero, start, below), jnp.where(is_zero, 1 - start, above), jnp.where(is_zero, 0.0, error))


def of_gamma(shape: Array, z: Array) -> Tails:
    """At one `z > 0`, for a scale of 1. JAX's own has no second derivative in the shape."""
    by_series = (z <= _NEAR) | ((z <= _BELOW_THE_MEAN) & (z < shape))
    small = jnp.where(by_series, jnp.where(z > 1e-300, z, 1e-300), 1.0)
    terms = lax.scan(lambda total, k: (1 + total * small / (shape + k), None), 0 * small, jnp.arange(_TERMS, 0.0, -1))
    series = jnp.exp(shape * jnp.log(small) - small - gammaln(shape + 1)) * terms[0]

    # The smaller tail is an integral over the log of the time, from `z` away from the mean.
    far = 1e4 * (shape + 1)
    z = jnp.where(by_series, shape + _NEAR, jnp.where(z < far, z, far))
    way = jnp.where(z < shape, -1.0, 1.0)
    smaller = jnp.exp(_log_height(shape, z) + gamma_integral(way * (shape - z), z, way)[0])
    tail, is_lower = jnp.where(by_series, series, smaller), by_series | (z < shape)
    return Tails(jnp.where(is_lower, tail, 1 - tail), jnp.where(is_lower, 1 - tail, tail))


def _log_height(shape: Array, z: Array) -> Array:
    """The log of `z^shape exp(-z) / Gamma(shape)`, whose terms would cancel for a large shape."""
    large = jnp.where(shape > _LARGE, shape, _LARGE)
    away = jnp.where(z > 1e-10 * large, z - large, -large / 2) / large
    near_peak = jnp.log(large / (2 * math.pi)) / 2 - large * away**2 * log_ratios(away)[1]
    stirling = near_peak - polynomial(_STIRLING, large**-2) / large
    return jnp.where((shape > _LARGE) & (z > 1e-10 * large), stirling, shape * jnp.log(z) - z - gammaln(shape))


def of_phases(initial: Array, generator: Array, x: Array) -> Tails:
    """Elementwise in `x`."""
    longest = _OVER * lax.stop_gradient(jnp.max(solve(-generator, jnp.ones(len(initial)))))
    with_end = jnp.pad(jnp.column_stack([generator, -generator.sum(1)]), ((0, 1), (0, 0)))

    def at(x: Array) -> tuple[Array, Array]:
        law = initial @ exponential(with_end * jnp.where(x < longest, x, longest))[:-1]
        return law[-1] + (1 - jnp.sum(initial)), jnp.sum(law[:-1])

    return Tails(*elementwise(at, x))


def atom_transforms(s: Array, points: Array, probs: Array) -> tuple[Array, Array]:
    """The parts of a transform and of its first tail that come from these atoms, for a vector `s`."""

    def terms(x: Array) -> tuple[Array, Array]:
        decays, ratios, _ = exp_ratios(s[:, None] * x)
        return decays, ratios * x

    return weighted_sum(terms, points, probs, len(s))


def by_inversion(law: Any, x: Array) -> Tails:
    """Elementwise in `x`. The atoms that the law knows of are added exactly."""

    def transform(s: Array, is_early: Array, law: Any, points: Array, probs: Array) -> Array:
        value, first, _ = law._transforms(s)
        of_atoms, tail_of_atoms = atom_transforms(s, points, probs)
        return jnp.where(is_early, (value - of_atoms) / s, first - tail_of_atoms)

    (points, probs), middle = law._atoms(), harmless_time(law)

    def at(x: Array) -> Tails:
        below, above, error = inverted(
            transform, x, law, points, probs, total=1 - jnp.sum(probs), middle=middle, bandwidth=law._bandwidth()
        )
        # What is no law's transform can leave the range.
        error += lax.stop_gradient(jnp.maximum(-jnp.minimum(below, above), 0.0))
        return Tails(below + jnp.sum(probs, where=points <= x), above + jnp.sum(probs, where=points > x), error)

    return elementwise(at, x)
