"""Moments beyond the second, which a user's distribution need not define."""

import jax.numpy as jnp
from jax import Array

from .base import Distribution


def first_moments(dist: Distribution, count: int) -> Array:
    """The moments of order 1 to `count`. A moment that is not defined is NaN, and a negative one becomes `inf`.

    A textbook formula for the moments often turns negative past the last one that is finite.
    """
    found = []
    for order in range(1, count + 1):
        try:
            found.append(dist._moment(order))
        except (LookupError, NotImplementedError, ValueError, ArithmeticError, AssertionError, TypeError):
            found.append(jnp.array(jnp.nan))
    moments = jnp.stack(found)
    return jnp.where(moments < 0, jnp.inf, moments)
