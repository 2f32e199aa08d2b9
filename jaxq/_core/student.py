"""Student's t quantile, which JAX lacks."""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import betainc, ndtri
from jax.typing import ArrayLike

from .roots import find_root


def student_quantile(p: ArrayLike, freedom: int) -> Array:
    """The quantile at `p > 1/2` with `freedom` degrees of freedom."""
    if freedom > 10**6:
        return ndtri(p)
    frozen = lax.stop_gradient(jnp.asarray(p))

    def tail(t: Array) -> Array:
        return betainc(freedom / 2, 0.5, freedom / (freedom + t * t)) / 2

    return find_root(lambda t: jnp.log((1 - frozen) / tail(t)), ndtri(frozen), 0.0).or_nan
