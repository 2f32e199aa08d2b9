"""Quadrature rules, and sums over many points in bounded memory."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# A block has from `_LEAST_POINTS` to `_MOST_POINTS` points. Within those bounds it holds `_NUMBERS` numbers, which fit
# in the cache.
_MOST_POINTS, _LEAST_POINTS, _NUMBERS = 8192, 16, 2**18


@functools.cache
def gauss_legendre(order: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    return (nodes + 1) / 2, weights / 2


def weighted_sum(fn: Callable[[Array], Any], points: Array, weights: Array, width: int = 1) -> Any:
    """The sum of `weights * fn(points)` over the last axis of each array that `fn` returns.

    `fn` makes `width` numbers for each point. Many points are taken a block at a time, and recomputed in reverse mode,
    so memory does not grow with their number.
    """
    block = min(max(_NUMBERS >> (width - 1).bit_length(), _LEAST_POINTS), _MOST_POINTS)

    def part(points: Array, weights: Array) -> Any:
        return jax.tree.map(lambda values: values @ weights, fn(points))

    if len(points) <= block:
        return part(points, weights)
    padding = -len(points) % block
    blocks = jnp.pad(points, (0, padding), mode="edge"), jnp.pad(weights, (0, padding))
    pairs = tuple(each.reshape(-1, block) for each in blocks)
    again = jax.checkpoint(part)
    shapes = jax.eval_shape(again, *(jax.ShapeDtypeStruct((block,), each.dtype) for each in pairs))

    def add(total: Any, pair: tuple[Array, ...]) -> tuple[Any, None]:
        return jax.tree.map(jnp.add, total, again(*pair)), None

    return lax.scan(add, jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes), pairs)[0]


def in_blocks(fn: Callable[[Array], Any], points: Array, block: int) -> Any:
    """Apply the scalar function `fn` to each of `points`. Only `block` are in memory at once, even in reverse mode."""
    flat = jnp.ravel(points)
    if len(flat) <= block:
        found = jax.vmap(fn)(flat) if jnp.ndim(points) else jax.tree.map(lambda part: part[None], fn(points))
    else:
        # The last block is padded, because a shorter one would be compiled separately.
        blocks = jnp.pad(flat, (0, -len(flat) % block), mode="edge").reshape(-1, block)
        found = lax.map(jax.checkpoint(jax.vmap(fn)), blocks)
        found = jax.tree.map(lambda part: part.reshape(-1, *part.shape[2:])[: len(flat)], found)
    return jax.tree.map(lambda part: part.reshape(jnp.shape(points) + part.shape[1:]), found)
