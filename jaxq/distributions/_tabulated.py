"""Draws from a law that is known only by its transform."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax.guards import nan_unless
from .._numerics.laplace_inversion import invert

# The table's points, in means: about 3% apart wherever a draw can fall, and closer within `_BULK` standard deviations,
# which is all of a narrow law.
_WHOLE_RANGE, _BULK, _BULK_POINTS = np.logspace(-12, 7, 1536), 8, 512
# A tail below this is lost in the inversion's own error.
_NOISE = 1e-9
# The most by which the table may move the mean of the draws, relatively.
_WORST_BIAS = 2e-3


def sample(law: Any, key: Array, shape: tuple[int, ...]) -> Array:
    """Draws by interpolation in a table of the survival function."""

    def tail(s: Array, law: Any) -> Array:
        return law._transforms(s).first

    mean = law._moment(1)
    spread = jnp.sqrt(jnp.clip(law._scv(), 1e-12, 1e4))
    bulk = jnp.linspace(jnp.maximum(1 - _BULK * spread, 1e-3), 1 + _BULK * spread, _BULK_POINTS)
    points = lax.stop_gradient(mean * jnp.sort(jnp.concatenate([_WHOLE_RANGE, bulk])))
    survival, errors = jax.vmap(lambda x: invert(tail, x, law, floor=1.0, tolerance=1e-8))(points)
    cdf = lax.cummax(jnp.where(survival < _NOISE, 1.0, 1 - survival))
    draws = jnp.interp(jax.random.uniform(key, shape), cdf, points, left=0.0)
    doubt = jnp.trapezoid(jnp.where(survival < _NOISE, 0.0, errors), points)
    return nan_unless(doubt <= _WORST_BIAS * mean, draws)
