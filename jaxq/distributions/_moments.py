"""Moments beyond the second, which a user's law need not have."""

import jax.numpy as jnp
from jax import Array

from .base import Distribution


def first_moments(law: Distribution, count: int) -> Array:
    """The moments of order `1..count`: NaN where the law does not give one, and `inf` where it gives a negative one.

    A textbook formula turns negative past the last moment that exists.
    """
    found = []
    for order in range(1, count + 1):
        try:
            found.append(law._moment(order))
        except (LookupError, NotImplementedError, ValueError, ArithmeticError, AssertionError, TypeError):
            found.append(jnp.array(jnp.nan))
    moments = jnp.stack(found)
    return jnp.where(moments < 0, jnp.inf, moments)
