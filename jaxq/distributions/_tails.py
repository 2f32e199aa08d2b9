"""Distribution and survival functions: of the gamma, of a phase-type distribution, and from a transform."""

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
from .._numerics.special import log_ratios
from .._numerics.tails import Tails, inverted
from ._transforms import of_constant

# The series for the incomplete gamma function is used for `z` up to `_NEAR`, and up to `_BELOW_THE_MEAN` if `z` is
# below the mean. It needs `_TERMS` terms.
_NEAR, _BELOW_THE_MEAN, _TERMS = 2.0, 8.0, 40
# Stirling's series for the log of the gamma function. It is accurate to rounding error for arguments above `_LARGE`.
_STIRLING, _LARGE = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188), 15.0
# After this multiple of the longest mean time to absorption, the probability of not being absorbed has underflowed.
_OVER = 2100
# A time just after 0, as a multiple of the mean.
_JUST_AFTER = 1e-50


def time_scale(dist: Any) -> Array:
    """A positive, finite time with no derivative: the mean, or 1 if the mean is 0 or infinite."""
    mean = lax.stop_gradient(dist._moment(1))
    return jnp.where((mean > 0) & (mean < jnp.inf), mean, 1.0)


def tails_with_derivative(dist: Any, x: Array) -> Tails:
    """The tails at one `x`. At 0 the first derivative is that from the right, and the second derivative is NaN."""
    is_zero, at_zero = x == 0, dist._mass_at_zero()
    offset = jnp.where(is_zero, _JUST_AFTER * time_scale(dist), 0.0)
    below, above, error = gate(~is_zero, dist)._tails_anywhere(x + offset)
    start = at_zero + (below - lax.stop_gradient(below)) + unknown_from(2, x, is_zero.astype(float))
    return Tails(jnp.where(is_zero, start, below), jnp.where(is_zero, 1 - start, above), jnp.where(is_zero, 0.0, error))


def of_gamma(shape: Array, z: Array) -> Tails:
    """The gamma's tails at one `z > 0`, for a scale of 1. JAX's `gammainc` has no second derivative in the shape."""
    by_series = (z <= _NEAR) | ((z <= _BELOW_THE_MEAN) & (z < shape))
    small = jnp.where(by_series, jnp.where(z > 1e-300, z, 1e-300), 1.0)
    terms = lax.scan(lambda total, k: (1 + total * small / (shape + k), None), 0 * small, jnp.arange(_TERMS, 0.0, -1))
    series = jnp.exp(shape * jnp.log(small) - small - gammaln(shape + 1)) * terms[0]

    # The smaller of the two tails is an integral over the log of the time, from `z` in the direction away from the
    # mean.
    far = 1e4 * (shape + 1)
    z = jnp.where(by_series, shape + _NEAR, jnp.where(z < far, z, far))
    direction = jnp.where(z < shape, -1.0, 1.0)
    smaller = jnp.exp(_log_height(shape, z) + gamma_integral(direction * (shape - z), z, direction)[0])
    tail, is_lower = jnp.where(by_series, series, smaller), by_series | (z < shape)
    return Tails(jnp.where(is_lower, tail, 1 - tail), jnp.where(is_lower, 1 - tail, tail))


def _log_height(shape: Array, z: Array) -> Array:
    """The log of `z^shape exp(-z) / Gamma(shape)`, in a form that avoids cancellation at a large shape."""
    large = jnp.where(shape > _LARGE, shape, _LARGE)
    away = jnp.where(z > 1e-10 * large, z - large, -large / 2) / large
    near_peak = jnp.log(large / (2 * math.pi)) / 2 - large * away**2 * log_ratios(away)[1]
    stirling = near_peak - polynomial(_STIRLING, large**-2) / large
    return jnp.where((shape > _LARGE) & (z > 1e-10 * large), stirling, shape * jnp.log(z) - z - gammaln(shape))


def of_phases(initial: Array, generator: Array, x: Array) -> Tails:
    """The tails of a phase-type distribution, elementwise in `x`."""
    longest = _OVER * lax.stop_gradient(jnp.max(solve(-generator, jnp.ones(len(initial)))))
    with_absorption = jnp.pad(jnp.column_stack([generator, -generator.sum(1)]), ((0, 1), (0, 0)))

    def at(x: Array) -> tuple[Array, Array]:
        probs = initial @ exponential(with_absorption * jnp.where(x < longest, x, longest))[:-1]
        return probs[-1] + (1 - jnp.sum(initial)), jnp.sum(probs[:-1])

    return Tails(*elementwise(at, x))


def atom_transforms(s: Array, points: Array, probs: Array) -> tuple[Array, Array]:
    """The contributions of these atoms to the transform and to the first tail transform, for a vector `s`."""
    return weighted_sum(lambda x: of_constant(s[:, None], x)[:2], points, probs, len(s))


def by_inversion(dist: Any, x: Array) -> Tails:
    """The tails by Laplace inversion, elementwise in `x`. Known atoms are taken out first and added back exactly."""

    def transform(s: Array, is_early: Array, dist: Any, points: Array, probs: Array) -> Array:
        value, first, _ = dist._transforms(s)
        of_atoms, tail_of_atoms = atom_transforms(s, points, probs)
        return jnp.where(is_early, (value - of_atoms) / s, first - tail_of_atoms)

    (points, probs), middle = dist._atoms(), time_scale(dist)

    def at(x: Array) -> Tails:
        below, above, error = inverted(
            transform, x, dist, points, probs, total=1 - jnp.sum(probs), middle=middle, bandwidth=dist._bandwidth()
        )
        # A function that is not the transform of any distribution can give a negative probability. That counts as
        # error.
        error += lax.stop_gradient(jnp.maximum(-jnp.minimum(below, above), 0.0))
        return Tails(below + jnp.sum(probs, where=points <= x), above + jnp.sum(probs, where=points > x), error)

    return elementwise(at, x)
