"""Transforms by the trapezoidal rule on a contour in the complex plane, where the integrand does not oscillate.

The contours depend on `s` and on the parameters, but by Cauchy's theorem the integrals do not depend on the
contours, so those are held fixed when differentiating.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax.elementary import exp, reciprocal, size
from .._jax.guards import nan_unless
from .._numerics.special import exp_ratios
from ._transforms import Transforms

# The nodes start this far to the left of the knee, where double-exponential terms have fallen below rounding error.
_RUN_UP = 3.7
# Halving the step squares the error of the trapezoidal rule. So if the rule on every other node has this error, the
# whole rule is accurate to 1e-6 or better.
_HALF_RULE_ERROR = 1e-3


def polar(s: Array) -> tuple[Array, Array]:
    """The modulus and the argument of `s`, without derivatives, and with a new last axis for the nodes."""
    s = lax.stop_gradient(s)[..., None]
    return jnp.abs(s), jnp.angle(s) if jnp.iscomplexobj(s) else jnp.zeros_like(s)


def lowered(real: Array, depth: Array, like: Array) -> Array:
    """`real - i depth` if `like` is complex, and otherwise `real`."""
    return lax.complex(*jnp.broadcast_arrays(real, -depth)) if jnp.iscomplexobj(like) else real


def stretched_nodes(knee: Array, top: Array, count: int) -> tuple[Array, Array]:
    """Nodes and log weights for an integrand that decays like `exp(v)` left of `knee` and is negligible past `top`."""
    step = (top - knee + _RUN_UP) / (count - 1)
    u = step * np.arange(count) - _RUN_UP
    return knee + u - jnp.exp(-u), jnp.log(step) + jnp.log1p(jnp.exp(-u))


def checked_sum(terms: Array) -> Array:
    """The sum over the last axis, or NaN if the trapezoidal rule has not converged."""
    frozen = lax.stop_gradient(terms)
    null_rule = (-1.0) ** np.arange(terms.shape[-1])
    error = size(jnp.sum(frozen * null_rule, axis=-1))
    return nan_unless(~(error > _HALF_RULE_ERROR * jnp.sum(size(frozen), axis=-1) + 1e-17), jnp.sum(terms, axis=-1))


def from_nodes(s: Array, mean: Array, small: Array, points: Array, log_weights: Array) -> Transforms:
    """The transforms of a distribution that is represented, for each `s`, by weighted points along the last axis.

    Where `small` is true, the tail transforms are summed term by term. Elsewhere they follow from `F` without
    cancellation.
    """
    near, exponent = small[..., None], s[..., None] * points
    weights = exp(log_weights - jnp.where(near, 0.0, exponent))
    value, first, second = exp_ratios(jnp.where(near, exponent, 0.0))
    first, second = (jnp.sum(weights * terms, axis=-1) for terms in (points * first, points**2 * second))
    value, inverse = checked_sum(weights * value), reciprocal(jnp.where(small, 1.0, s))
    direct = (1 - value) * inverse
    return Transforms(value, jnp.where(small, first, direct), jnp.where(small, second, (mean - direct) * inverse))
