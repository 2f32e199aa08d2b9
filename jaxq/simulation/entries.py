"""Reading and writing single entries of long arrays in an event loop.

XLA copies a whole array if a value that was read from it is used after a write to it. So each pass of such a loop first
makes the writes that the previous pass decided on, and only then reads.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax


def read(values: Array, place: Any) -> Array:
    return lax.dynamic_index_in_dim(values, jnp.uint64(place), keepdims=False, allow_negative_indices=False)


def written(values: Array, place: Any, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(values, value, jnp.uint64(place), 0, allow_negative_indices=False)
