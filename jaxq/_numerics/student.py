"""The quantile of Student's t distribution, which JAX lacks, and confidence intervals on the log scale."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import betainc, ndtri
from jax.typing import ArrayLike

from .roots import find_root

# With more degrees of freedom than this, the distribution is taken to be normal.
_NORMAL = 1e6


def student_quantile(p: ArrayLike, freedom: ArrayLike) -> Array:
    """The quantile at `p > 1/2` with `freedom` degrees of freedom."""
    frozen, is_normal = lax.stop_gradient(jnp.asarray(p)), jnp.asarray(freedom) > _NORMAL
    freedom = jnp.minimum(freedom, _NORMAL)

    def tail(t: Array) -> Array:
        return betainc(freedom / 2, 0.5, freedom / (freedom + t * t)) / 2

    found = find_root(lambda t: jnp.log((1 - frozen) / tail(t)), ndtri(frozen), 0.0).or_nan
    return jnp.where(is_normal, ndtri(frozen), found)


@jax.jit
def log_scale_interval(value: Array, margin: Array) -> tuple[Array, Array]:
    """The confidence interval that is symmetric in `log(value)`. `margin` is a quantile times the standard error.

    A value that is not positive gets `value - margin` and `value + margin`, and an infinite one its whole half-line.
    """
    is_positive = value > 0
    factor = jnp.exp(margin / jnp.where(is_positive, value, jnp.inf))
    low = jnp.where(is_positive, value / factor, value - margin)
    high = jnp.where(is_positive, value * factor, value + margin)
    return jnp.where(jnp.isinf(value), jnp.minimum(value, 0), low), jnp.where(jnp.isinf(value), value.clip(0), high)
