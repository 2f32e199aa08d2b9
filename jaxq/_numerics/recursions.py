"""Convolution recursions of positive terms, which keep their relative accuracy far into a tail."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

_SEGMENT = 128  # The steps between checkpoints, about the square root of the longest recursion.


def renewal(inflow: Array, kernel: Callable[[Array], Array], divisors: Array) -> tuple[Array, Array]:
    """Solve `divisors[j] x[j] = inflow[j] + sum over i < j of x[i] kernel(i)[j - i - 1]`.

    Returns `c * x` and `c`, a factor that keeps the terms at most 1, even where a divisor underflows.
    """

    def step(pending: Array, item: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        index, divisor = item
        # The scale factor is held constant, so it changes no derivative of a normalised result.
        size = lax.stop_gradient(jnp.maximum(jnp.maximum(divisor, pending[0]), 1e-300))
        shrink, term = divisor / size, pending[0] / size
        return jnp.append(pending[1:], 0.0) * shrink + term * kernel(index), (term, shrink)

    count = len(divisors)
    items = jnp.arange(count), divisors
    if count <= 4 * _SEGMENT:
        terms, shrinks = lax.scan(step, inflow, items)[1]
    else:  # With checkpoints between segments, reverse mode needs far less than count^2 of memory.
        segments = [jnp.pad(item, (0, -count % _SEGMENT), mode="edge").reshape(-1, _SEGMENT) for item in items]
        run = jax.checkpoint(lambda pending, segment: lax.scan(step, pending, tuple(segment)))
        terms, shrinks = (part.ravel()[:count] for part in lax.scan(run, inflow, segments)[1])
    factor, later = lax.scan(lambda product, shrink: (product * shrink, product), jnp.ones(()), shrinks, reverse=True)
    return terms * later, factor


def sums_beyond(values: Array) -> Array:
    """`values[k + 1:].sum()` for each `k`."""
    return jnp.append(lax.cumsum(values[1:], reverse=True), 0.0)
