"""Quadrature rules, and sums over many points in bounded memory."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_BLOCK = 8192  # points at a time, which times a few dozen values of `s` fit the cache


@functools.cache
def gauss_legendre(order: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    return (nodes + 1) / 2, weights / 2


def weighted_sum(fn: Callable[[Array], Any], points: Array, weights: Array, block: int = _BLOCK) -> Any:
    """The sum of `weights * fn(points)` over the last axis of each array that `fn` returns.

    Many points are taken a block at a time, and recomputed in reverse mode, so memory does not grow with
    their number.
    """

    def part(points: Array, weights: Array) -> Any:
        return jax.tree.map(lambda values: values @ weights, fn(points))

    if len(points) <= block:
        return part(points, weights)
    padding = -len(points) % block
    blocks = jnp.pad(points, (0, padding), mode="edge"), jnp.pad(weights, (0, padding))
    parts = lax.map(lambda pair: jax.checkpoint(part)(*pair), tuple(b.reshape(-1, block) for b in blocks))
    return jax.tree.map(lambda values: jnp.sum(values, axis=0), parts)
