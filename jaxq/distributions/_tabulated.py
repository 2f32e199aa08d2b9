"""Sampling from a distribution that is known only by its transform."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax.guards import nan_unless
from .._numerics.laplace_inversion import invert

# The points of the table, in multiples of the mean. They are about 3% apart wherever a draw can fall. More points lie
# within `_BULK` standard deviations of the mean, which covers all of a distribution with a small SCV.
_WHOLE_RANGE, _BULK, _BULK_POINTS = np.logspace(-12, 7, 1536), 8, 512
# A survival probability below this cannot be told from the error of the inversion.
_NOISE = 1e-9
# The largest relative bias that the table may cause in the mean of the draws.
_WORST_BIAS = 2e-3


def sample(dist: Any, key: Array, shape: tuple[int, ...]) -> Array:
    """Inverse transform sampling, by interpolation in a table of the survival function."""

    def tail(s: Array, dist: Any) -> Array:
        return dist._transforms(s).first

    mean = dist._moment(1)
    spread = jnp.sqrt(jnp.clip(dist._scv(), 1e-12, 1e4))
    bulk = jnp.linspace(jnp.maximum(1 - _BULK * spread, 1e-3), 1 + _BULK * spread, _BULK_POINTS)
    points = lax.stop_gradient(mean * jnp.sort(jnp.concatenate([_WHOLE_RANGE, bulk])))
    survival, errors = jax.vmap(lambda x: invert(tail, x, dist, floor=1.0, tolerance=1e-8))(points)
    cdf = lax.cummax(jnp.where(survival < _NOISE, 1.0, 1 - survival))
    draws = jnp.interp(jax.random.uniform(key, shape), cdf, points, left=0.0)
    bias = jnp.trapezoid(jnp.where(survival < _NOISE, 0.0, errors), points)
    return nan_unless(bias <= _WORST_BIAS * mean, draws)
