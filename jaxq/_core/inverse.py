"""The inverse of a matrix, in plain array operations.

On a CPU, jaxlib 0.10 hangs for ever if as many calls to LAPACK run at once as it has threads, which two models in one
program can bring about. So the matrix methods use no `jax.numpy.linalg`.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

# A larger matrix is taken this many columns at a time, and the others are brought up to date by one product.
_WHOLE, _PANEL = 40, 16


def _exchanged(panel: Array, free: Array) -> tuple[Array, Array, Array]:
    """Gauss and Jordan's exchange on each column in turn, at the largest entry in a `free` row; and those rows."""
    rows, columns = jnp.arange(panel.shape[0]), jnp.arange(panel.shape[1])

    def exchange(state: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        panel, free = state
        column = lax.dynamic_index_in_dim(panel, k, 1, keepdims=False)
        place = jnp.argmax(jnp.where(free, jnp.abs(column), -1.0))
        row, is_pivot = lax.dynamic_index_in_dim(panel, place, keepdims=False), rows == place
        factors = jnp.where(is_pivot, 1.0, column) / lax.dynamic_index_in_dim(row, k, keepdims=False)
        kept = jnp.where(is_pivot[:, None] | (columns == k), 0.0, panel)
        return (kept - factors[:, None] * jnp.where(columns == k, -1.0, row), free & ~is_pivot), place

    (panel, free), places = lax.scan(exchange, (panel, free), columns)
    return panel, free, places


@jax.jit
def _inverse(matrix: Array) -> Array:
    size = len(matrix)
    if size == 1:
        return 1 / matrix
    if size <= _WHOLE:
        table, _, places = _exchanged(matrix, jnp.ones(size, bool))
        return table[places][:, jnp.zeros_like(places).at[places].set(jnp.arange(size))]
    padded = size + -size % _PANEL

    def sweep(state: tuple[Array, Array], first: Array) -> tuple[tuple[Array, Array], Array]:
        table, was_free = state
        panel, free, places = _exchanged(lax.dynamic_slice_in_dim(table, first, _PANEL, 1), was_free)
        table = jnp.where((free == was_free)[:, None], table, 0.0) - panel @ table[places]
        return (lax.dynamic_update_slice_in_dim(table, panel, first, 1), free), places

    start = jnp.eye(padded).at[:size, :size].set(matrix), jnp.ones(padded, bool)
    (table, _), places = lax.scan(sweep, start, jnp.arange(0, padded, _PANEL))
    places = places.ravel()
    return table[places[:size]][:, jnp.zeros_like(places).at[places].set(jnp.arange(padded))[:size]]


@jax.custom_jvp
def inverse(matrix: Array) -> Array:
    return _inverse(matrix)


@inverse.defjvp
def _inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    found = inverse(*primals)
    return found, -found @ tangents[0] @ found


def solve(matrix: Array, right: Array) -> Array:
    """The `x` with `matrix @ x = right`."""
    found = inverse(lax.stop_gradient(matrix))
    return lax.custom_linear_solve(lambda x: matrix @ x, right, lambda _, y: found @ y, lambda _, y: found.T @ y)
