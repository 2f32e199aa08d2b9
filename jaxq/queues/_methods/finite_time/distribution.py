"""The distribution of the wait in M/G/1 at a finite time, by double Laplace inversion: in time, and then in the wait.

See docs/methods.md#mg1-at-a-finite-time.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...._jax.elementary import exp, reciprocal
from ...._jax.guards import clip_rounding, guarded, nan_unless
from ...._numerics.laplace_inversion import quiet_rule
from ...._numerics.special import exp_ratios
from ....distributions.base import Distribution
from ..inversion.terms import invert_probability
from .exact import busy_root, instant

# The terms of the inversion in time: enough to follow the bulk of the distribution for a hundred standard deviations.
_TIME_TERMS = 384
# Kinks in time limit a double inversion to this absolute error. A result with a larger one is NaN.
_WORST_ERROR = 1e-3


def wait_sf_at(rate: Array, service: Distribution, t: Array, x: Array, work: Array) -> Array:
    """`P(W_t > x)` for a finite `x`, given the `work` at time 0."""
    elapsed = t - work
    begun = elapsed > instant(rate, service)
    # Until the initial work is done the server is never idle. The wait is what is left of it, plus all arrived work.
    level = x + jnp.where(begun, 0.0, jnp.minimum(elapsed, 0.0))

    def time_rule(rate: Array, service: Distribution, elapsed: Array, work: Array) -> Array:
        """Four rows: the nodes, their weights, the transform of P(empty), and the weights that estimate the error."""
        s, weights, error_weights = quiet_rule(elapsed, _TIME_TERMS)
        eta = busy_root(rate, service, s)
        empty = exp(-rate * eta * service._transforms(eta).first * work) * reciprocal(eta)
        return jnp.stack([s, weights, empty, error_weights])

    unused = jnp.array([[1.0], [0.0], [0.0], [0.0]])
    rule = guarded(begun, time_rule, rate, service, jnp.where(begun, elapsed, jnp.nan), work, otherwise=unused)

    def transform(theta: Array, service: Distribution, rate: Array, busy: Array, rule: Array, begun: Array) -> Array:
        """The transform of `P(W_t > x)` in `x`. The initial work has kept the server `busy` for this long."""
        load = rate * service._transforms(theta).first
        arrived = load * busy * exp_ratios(theta * load * busy)[1]

        def invert_in_time(s: Array, weights: Array, empty: Array) -> Array:
            # This is Takacs's equation for the survival function, transformed in both variables.
            change = (load - 1)[:, None] * reciprocal(s) + empty + arrived[:, None]
            return jnp.sum(weights * change * reciprocal(s - (theta * (1 - load))[:, None]), axis=1) / 2

        return jnp.where(begun, invert_in_time(*rule) + invert_in_time(*rule.conj()), arrived)

    least = lax.stop_gradient(1e-13 / (rate + 1 / service._moment(1)))
    operands = jnp.where(level > least, level, least), service, rate, jnp.minimum(t, work)
    tail, error = invert_probability(transform, *operands, rule[:3], begun)
    # The error of the inversion in time is estimated by what the second half of its terms changed.
    second_half = lax.stop_gradient((*operands, rule[np.array([0, 3, 2])]))
    error += jnp.where(begun, jnp.abs(invert_probability(transform, *second_half, jnp.array(True)).value), 0.0)
    trusted = _is_resolved(rate, service, t, x, work) & ((error <= _WORST_ERROR) | (level < 0))
    return nan_unless(trusted, jnp.where(level < 0, 1.0, clip_rounding(tail, 0.0, 1.0)))


def _is_resolved(rate: Array, service: Distribution, t: Array, x: Array, work: Array) -> Array:
    """False if the bulk of the distribution drifts past `x` too abruptly for the inversion in time to resolve."""
    load = rate * service._moment(1)
    travel = jnp.abs(load - 1) * (t - work)
    sharp = travel > _TIME_TERMS / 4 * jnp.sqrt(rate * service._moment(2) * t)
    return ~(sharp & (jnp.abs(x - work - (load - 1) * t) < 0.2 * travel))
