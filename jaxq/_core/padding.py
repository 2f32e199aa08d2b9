"""Letting samples, logs and schedules of nearby lengths share compiled code.

JAX compiles for each shape. So data are filled out to one of a few lengths, with entries that have no effect, and
results are cut back. Both are done in NumPy where they can be, since even a slice in JAX is compiled for its shape.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._jax.internals.tracers import is_being_compiled
from .._jax.sharding import involves_a_mesh
from .domains import is_readable

# Data this short are left alone: some methods have shortcuts for them.
_SHORTEST = 4
# Up to this many values, a sample is so cheap that doubling it goes unnoticed.
_CHEAP_SAMPLE = 1024


def shared_length(length: int, cheap: int = _CHEAP_SAMPLE) -> int:
    """The length to fill out to: a power of two or, beyond the `cheap` lengths, three quarters of one."""
    if length <= _SHORTEST:
        return length
    power = 2 ** (length - 1).bit_length()
    return 3 * power // 4 if cheap < length <= 3 * power // 4 else power


def is_worth_padding(data: Any) -> bool:
    """Not for sharded arrays, nor inside `jit`, whose program is compiled for the caller's own shapes anyway."""
    return not is_being_compiled() and not involves_a_mesh(data)


def padded(values: Any, length: int, fill: float | None = None, in_front: bool = False) -> Any:
    """`values` with `length` entries along the last axis. The new ones are `fill`, or copies of their neighbour."""
    extra = length - values.shape[-1]
    widths = [(0, 0)] * (values.ndim - 1) + [(extra, 0) if in_front else (0, extra)]
    options: dict[str, Any] = {"mode": "edge"} if fill is None else {"constant_values": fill}
    return np.pad(np.asarray(values), widths, **options) if is_readable(values) else jnp.pad(values, widths, **options)


def trimmed(results: Any, length: int, in_front: bool = False) -> Any:
    """Each array in `results`, without the entries that `padded` added."""

    def trim(values: jax.Array) -> jax.Array:
        if values.shape[-1] == length:
            return values
        kept = slice(values.shape[-1] - length, None) if in_front else slice(length)
        if not is_readable(values):
            return values[..., kept]
        place = values.sharding if values.committed else None
        return jax.device_put(np.asarray(values)[..., kept], place)

    return jax.tree.map(trim, results)
