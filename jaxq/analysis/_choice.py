"""A choice among several values that is quick to compile."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array


def select(conditions: Sequence[Any], choices: Sequence[Any], default: Any) -> Array:
    """`jnp.select`, as a chain of `where`. JAX's own stacks and reduces, which gives XLA more kernels to compile."""
    for condition, choice in zip(reversed(conditions), reversed(choices), strict=True):
        default = jnp.where(condition, choice, default)
    return default
