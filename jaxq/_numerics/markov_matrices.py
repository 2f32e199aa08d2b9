"""Functions of the matrices of Markov chains, in forms that keep small entries accurate."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from .._jax.guards import nan_unless
from .._jax.reversible import reversible_while
from .linalg import solve

# The Taylor series has `_TERMS` terms, and is used up to a norm of `_SMALL_NORM`. After more than `_MOST_SQUARINGS`
# squarings, rounding error would dominate the result.
_TERMS, _SMALL_NORM, _MOST_SQUARINGS = 14, 0.25, 64


def exponential(matrix: Array, one: Array | None = None, times: Callable[[Array, Array], Array] = jnp.matmul) -> Array:
    """`exp(matrix)` by scaling and squaring. `one` and `times` replace the identity and the matrix product."""
    identity = jnp.eye(len(matrix)) if one is None else one
    norm = lax.stop_gradient(jnp.sum(jnp.abs(matrix)) if matrix.ndim > 2 else jnp.abs(matrix).sum(-1).max())
    squarings = jnp.maximum(jnp.ceil(jnp.log2(norm / _SMALL_NORM)), 0.0)
    small = matrix * jnp.exp2(-squarings)

    def add_term(total: Array, order: Array) -> tuple[Array, None]:
        return identity + times(small, total) / order, None

    def square(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        return times(state[0], state[0]), state[1] - 1

    series = lax.scan(add_term, identity, jnp.arange(_TERMS, 0.0, -1))[0]
    start = series, jnp.where(squarings <= _MOST_SQUARINGS, squarings, 0.0)
    found = reversible_while(lambda state: state[1] > 0, square, start)[0]
    return nan_unless(squarings <= _MOST_SQUARINGS, found)


def times_power(row: Array, matrix: Array, count: Array) -> Array:
    """`row @ matrix^count`, for a whole `count` that may be traced."""

    def next_bit(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        row, matrix, count = state
        return jnp.where(count % 2 == 1, row @ matrix, row), matrix @ matrix, jnp.floor(count / 2)

    start = row, matrix, lax.stop_gradient(jnp.minimum(count, 2.0**_MOST_SQUARINGS - 2**20))
    return reversible_while(lambda state: state[2] > 0, next_bit, start)[0]


def stationary(generator: Array, ones: Array | None = None) -> Array:
    """The row `p` with `p @ generator = 0` and `p @ ones = 1`, where `generator @ ones = 0` and `ones[0]` is not 0."""
    ones = jnp.ones(len(generator)) if ones is None else ones
    size = lax.stop_gradient(jnp.max(jnp.abs(generator)))
    equations = (generator / jnp.where(size > 0, size, 1.0)).at[:, 0].set(ones)
    return solve(equations.T, jnp.eye(len(generator))[0])
