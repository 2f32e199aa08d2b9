"""Draws from a law that is known only by its transform."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.guards import nan_unless
from .._core.inversion import invert

# The most by which the table may move the mean of the draws, relatively.
_WORST_BIAS = 2e-3


def sample(law: Any, key: Array, shape: tuple[int, ...]) -> Array:
    """Draws by interpolation in a table of the survival function."""
    mean, tail = law._moment(1), lambda s, law: law._transforms(s).first
    spread = jnp.sqrt(jnp.clip(law._scv(), 1e-12, 1e4))
    bulk = jnp.linspace(jnp.maximum(1 - 8 * spread, 1e-3), 1 + 8 * spread, 512)
    points = lax.stop_gradient(mean * jnp.sort(jnp.concatenate([jnp.logspace(-12, 7, 1536), bulk])))
    survival, errors = jax.vmap(lambda x: invert(tail, x, law, floor=1.0, tolerance=1e-8))(points)
    # Below the inversion's own error the table would be noise.
    cdf = lax.cummax(jnp.where(survival < 1e-9, 1.0, 1 - survival))
    draws = jnp.interp(jax.random.uniform(key, shape), cdf, points, left=0.0)
    doubt = jnp.trapezoid(jnp.where(survival < 1e-9, 0.0, errors), points)
    return nan_unless(doubt <= _WORST_BIAS * mean, draws)
