"""The law of the wait in M/G/1 at a finite time, by inverting in time and then in the wait."""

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

# Enough to follow the bulk of the law as it drifts a hundred standard deviations.
_TIME_TERMS = 384
# Kinks in time limit a double inversion to this absolute error. Beyond it the result is NaN.
_WORST_ERROR = 1e-3


def wait_sf_at(rate: Array, service: Distribution, t: Array, x: Array, work: Array) -> Array:
    """`P(W_t > x)`, from `work` at time 0, for a finite `x`."""
    elapsed = t - work
    begun = elapsed > instant(rate, service)
    # Until the first work is done the server never rests, and the wait is what is left of it plus all arrivals.
    level = x + jnp.where(begun, 0.0, jnp.minimum(elapsed, 0.0))

    def roots(rate: Array, service: Distribution, elapsed: Array, work: Array) -> Array:
        s, weights, change = quiet_rule(elapsed, _TIME_TERMS)
        eta = busy_root(rate, service, s)
        return jnp.stack(
            [s, weights, exp(-rate * eta * service._transforms(eta).first * work) * reciprocal(eta), change]
        )

    idle = jnp.array([[1.0], [0.0], [0.0], [0.0]])
    nodes = guarded(begun, roots, rate, service, jnp.where(begun, elapsed, jnp.nan), work, otherwise=idle)

    def transform(
        theta: Array, service: Distribution, rate: Array, busy_time: Array, nodes: Array, begun: Array
    ) -> Array:
        load = rate * service._transforms(theta).first
        arrived = load * busy_time * exp_ratios(theta * load * busy_time)[1]

        def in_time(s: Array, weights: Array, empty: Array) -> Array:
            # Takacs's equation, transformed in both variables, for the tail.
            change = (load - 1)[:, None] * reciprocal(s) + empty + arrived[:, None]
            return jnp.sum(weights * change * reciprocal(s - (theta * (1 - load))[:, None]), axis=1) / 2

        return jnp.where(begun, in_time(*nodes) + in_time(*nodes.conj()), arrived)

    least = lax.stop_gradient(1e-13 / (rate + 1 / service._moment(1)))
    operands = jnp.where(level > least, level, least), service, rate, jnp.minimum(t, work)
    tail, error = invert_probability(transform, *operands, nodes[:3], begun)
    # The same inversion of what the second half of the terms in time changed.
    late_half = lax.stop_gradient((*operands, nodes[np.array([0, 3, 2])]))
    error += jnp.where(begun, jnp.abs(invert_probability(transform, *late_half, jnp.array(True)).value), 0.0)
    trusted = _is_resolved(rate, service, t, x, work) & ((error <= _WORST_ERROR) | (level < 0))
    return nan_unless(trusted, jnp.where(level < 0, 1.0, clip_rounding(tail, 0.0, 1.0)))


def _is_resolved(rate: Array, service: Distribution, t: Array, x: Array, work: Array) -> Array:
    """False if the bulk of the law sweeps past `x` faster than the terms in time can follow."""
    load = rate * service._moment(1)
    travel = jnp.abs(load - 1) * (t - work)
    sharp = travel > _TIME_TERMS / 4 * jnp.sqrt(rate * service._moment(2) * t)
    return ~(sharp & (jnp.abs(x - work - (load - 1) * t) < 0.2 * travel))
