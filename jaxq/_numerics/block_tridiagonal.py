"""Linear systems in which each row of a matrix of unknowns affects only itself and its two neighbours."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .linalg import inverse

Linear = Callable[[Array], Array]


def solve(apply: Linear, right: Array) -> Array:
    """The `x` with `apply(x) = right`. There is no pivoting between rows, so the diagonal blocks must dominate."""
    return lax.custom_linear_solve(apply, right, eliminate, eliminate)


def eliminate(apply: Linear, right: Array) -> Array:
    """The same by the block Thomas algorithm, for when no derivatives are needed."""

    def forward(last: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        below, diagonal, above, own = row
        carried = below @ last
        last = inverse(diagonal - carried[:, :-1]) @ jnp.column_stack([above, own - carried[:, -1]])
        return last, last

    def backward(after: Array, row: Array) -> tuple[Array, Array]:
        found = row[:, -1] - row[:, :-1] @ after
        return found, found

    size = right.shape[1]
    rows = lax.scan(forward, jnp.zeros((size, size + 1)), (*_blocks(apply, *right.shape), right))[1]
    return lax.scan(backward, jnp.zeros(size), rows, reverse=True)[1]


def _blocks(apply: Linear, count: int, size: int) -> list[Array]:
    """The blocks below, on and above the diagonal. Rows that are three apart do not meet, so they share a probe."""
    rows = np.arange(count)
    probes = np.einsum("cr,jk->cjrk", rows % 3 == np.arange(3)[:, None], np.eye(size))
    images = jax.vmap(apply)(probes.reshape(-1, count, size)).reshape(probes.shape)
    return [jnp.swapaxes(images[(rows + offset) % 3, :, rows], 1, 2) for offset in (-1, 0, 1)]
