"""All of jaxq's dense linear algebra. A test checks that no other file calls a linear algebra library.

On a CPU, jaxlib 0.10 divides a batch of LAPACK problems among its threads, and waits for them in one of those same
threads. Once every thread is waiting, the process deadlocks. A single matrix is solved in the calling thread, which is
safe. So inverses are written here in plain array operations, and whatever needs LAPACK is given one matrix at a time.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.numpy.linalg import norm
from jax.scipy.linalg import block_diag, cho_solve

from .._jax.internals.kernels import in_turn_on_a_cpu

__all__ = ["block_diag", "norm"]

Found = TypeVar("Found")

# A matrix larger than `_WHOLE` is inverted `_PANEL` columns at a time. One matrix product then updates the other
# columns.
_WHOLE, _PANEL = 40, 16


def _exchanged(panel: Array, free: Array) -> tuple[Array, Array, Array]:
    """Gauss-Jordan elimination of each column in turn, pivoting on the largest entry in a `free` row.

    It returns the new panel, the rows that are still free, and the pivot row of each column.
    """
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

    start = jnp.eye(padded, dtype=matrix.dtype).at[:size, :size].set(matrix), jnp.ones(padded, bool)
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
    """Solve the linear system `matrix @ x = right`.

    Use it in place of `jax.numpy.linalg.solve`, which can deadlock under `vmap` on a CPU in JAX 0.10. It is
    differentiable with respect to both arguments, real or complex.

    Args:
        matrix: One square, invertible array of floats, of shape `(n, n)`. For a batch of systems, use `vmap`.
        right: The right-hand side, an array (not a list) of shape `(n,)` or `(n, m)`.

    Returns:
        `x`, with the shape of `right`. A singular matrix raises no error, and gives infinite, NaN or meaningless
        values.

    Example:
        >>> import jaxq as jq
        >>> import jax.numpy as jnp
        >>> print(jq.extend.linear_solve(jnp.array([[2.0, 1.0], [0.0, 4.0]]), jnp.array([4.0, 8.0])))
        [1. 2.]
    """
    return solve_as(lambda x: matrix @ x, matrix, right.astype(jnp.result_type(matrix, right)))


def solve_as(apply: Callable[[Array], Array], matrix: Array, right: Array) -> Array:
    """Like `solve`, but the derivatives come from `apply(x)`, which must equal `matrix @ x`."""
    return solver(apply, matrix)(right)


def solver(apply: Callable[[Array], Array], matrix: Array) -> Callable[[Array], Array]:
    """`solve_as` for one right-hand side after another, with one inversion."""
    found = inverse(lax.stop_gradient(matrix))
    return lambda right: lax.custom_linear_solve(apply, right, lambda _, y: found @ y, lambda _, y: found.T @ y)


def with_lapack(compute: Callable[[], Found]) -> Found:
    """Run `compute()`, which may pass single matrices to LAPACK. Under `vmap`, a CPU runs one scenario at a time.

    No value that `compute` uses may have a derivative.
    """
    return in_turn_on_a_cpu(compute)


def cholesky_solver(matrix: Any) -> Callable[[Any], Any]:
    """A function that solves systems with a constant `matrix`. It gives NaN unless `matrix` is positive definite.

    A NumPy matrix is solved in NumPy.
    """
    if isinstance(matrix, Array):
        lower = with_lapack(lambda: jnp.linalg.cholesky(matrix))
        return lambda vector: with_lapack(lambda: cho_solve((lower, True), vector))
    factor, failed = _lapack().dpotrf(matrix.T, clean=False)
    return lambda vector: vector * np.nan if failed else _lapack().dpotrs(factor, vector)[0]


def symmetric_eigenvectors(matrix: Any) -> tuple[Any, Any]:
    """A constant symmetric matrix's eigenvalues, ascending, and eigenvectors, as columns. NumPy input stays NumPy."""
    return with_lapack(lambda: jnp.linalg.eigh(matrix)) if isinstance(matrix, Array) else np.linalg.eigh(matrix)


def solve_in_numpy(matrix: np.ndarray, right: np.ndarray | None = None) -> np.ndarray:
    """`solve` for arrays that are known before anything is compiled. Without `right`, the inverse."""
    return np.linalg.inv(matrix) if right is None else _lapack().dgesv(matrix, right)[2]


def svd_in_numpy(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The thin singular value decomposition of each matrix, outside any compiled program."""
    return np.linalg.svd(matrices, full_matrices=False)


def _lapack() -> Any:
    """SciPy's LAPACK, which JAX also uses. On a large matrix, NumPy's would start a second thread pool."""
    from scipy.linalg import lapack

    return lapack


def tridiagonal_on_accelerator(below: Any, diagonal: Array, above: Any, right: Array) -> Array:
    """A tridiagonal solve by the platform's solver, which on a CPU would be LAPACK. All broadcast to `diagonal`."""
    bands = (jnp.broadcast_to(part, diagonal.shape).astype(diagonal.dtype) for part in (below, above, right))
    below, above, right = bands
    return lax.linalg.tridiagonal_solve(below, diagonal, above, right[..., None])[..., 0]
