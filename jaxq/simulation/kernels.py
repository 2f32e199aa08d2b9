"""Event loops that work on single numbers in long arrays, compiled as one kernel where that is possible.

XLA copies a whole array if a value that was read from it is used after a write to it. So each pass of such a loop first
makes the writes that the previous pass decided on, and only then reads.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._jax.elementary import stored
from .._jax.internals.kernels import _without_closure, as_one_kernel


def read(values: Array, place: Any) -> Array:
    return lax.dynamic_index_in_dim(values, jnp.uint64(place), keepdims=False, allow_negative_indices=False)


def written(values: Array, place: Any, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(values, value, jnp.uint64(place), 0, allow_negative_indices=False)


class _Output(NamedTuple):
    """A kernel's output, to which `as_one_kernel` adds a zero. Only the spare last entry takes it.

    XLA would split an addition to every entry among threads, and fails to compile a kernel that ends so.
    """

    values: Array

    def __add__(self, zero: Any) -> "_Output":
        return _Output(written(self.values, len(self.values) - 1, zero))


def _never_constant(values: Array) -> Array:
    """XLA copies a constant input into a kernel, and then aborts the process at the input that is left unused."""
    if values.dtype == bool:
        return _never_constant(values.astype(jnp.int32)) > 0
    return stored(values) if values.size > 1 else stored(jnp.stack([values, values]))[0]


def as_kernel(loop: Callable[[], Any]) -> Any:
    """`as_one_kernel(loop)`, for a loop that may use constants."""
    _, call, inputs = _without_closure(loop)
    hidden = list(map(_never_constant, inputs))
    return as_one_kernel(lambda: call(*hidden))


def as_one_long_kernel(loop: Callable[[], Array]) -> Array:
    """The same, for a vector of any length whose last entry is spare."""
    return as_kernel(lambda: _Output(loop())).values
