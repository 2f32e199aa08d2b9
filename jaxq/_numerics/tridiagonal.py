"""Diagonally dominant tridiagonal systems along the last axis.

`below[i]` multiplies entry `i - 1`, and `above[i]` multiplies entry `i + 1`. The two coefficients that would lie
outside the matrix must be 0. On a CPU, a few systems are eliminated together, in loops so small that XLA compiles each
as one kernel. If the pivots are kept between solves, that is four times as fast as LAPACK.
"""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from .._jax.elementary import reciprocal
from .linalg import tridiagonal_on_accelerator


def inverse_pivots(below: Array, above: Array, sums: Array) -> Array:
    """The reciprocals of the pivots, without derivatives, for `solve` to reuse.

    The bands must not be positive. There is one system for each entry of `sums`, and all of its columns have that sum.
    The elimination has no cancellation, so a sum that is tiny compared with the bands stays accurate.
    """

    def eliminate(kept: Array, column: tuple[Array, Array]) -> tuple[Array, Array]:
        excess = sums - column[0] * kept
        inverse = reciprocal(excess - column[1])
        return excess * inverse, inverse

    return lax.scan(eliminate, jnp.zeros_like(sums), lax.stop_gradient((_shifted(above, 1), _shifted(below, -1))))[1].T


def _shifted(values: Array, places: int) -> Array:
    return lax.pad(values, jnp.zeros((), values.dtype), [(0, 0, 0)] * (values.ndim - 1) + [(places, -places, 0)])


def _swept(factors: Array, right: Array, reverse: bool) -> Array:
    def substitute(last: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        last = row[1] - row[0] * last
        return last, last

    return lax.scan(substitute, jnp.zeros_like(right[:, 0]), (factors.T, right.T), reverse=reverse)[1].T


def _eliminated(below: Array | None, diagonal: Array, above: Array | None, inverses: Array, right: Array) -> Array:
    def on_cpu() -> Array:
        x = right * inverses
        x = x if below is None else _swept(below * inverses, x, reverse=False)
        return x if above is None else _swept(above * inverses, x, reverse=True)

    bands = 0.0 if below is None else below, diagonal, 0.0 if above is None else above
    return lax.platform_dependent(cpu=on_cpu, default=functools.partial(tridiagonal_on_accelerator, *bands, right))


def solve(below: Array | None, diagonal: Array, above: Array | None, right: Array, inverses: Any = None) -> Array:
    """Solve one system for each row of `diagonal`.

    Either band may be None. If both are given, `inverses` must come from `inverse_pivots`.
    """
    if inverses is None:
        inverses = reciprocal(lax.stop_gradient(diagonal))

    def apply(x: Array) -> Array:
        bands = [band * _shifted(x, places) for band, places in ((below, 1), (above, -1)) if band is not None]
        return sum(bands, diagonal * x)

    def forward(_: Any, right: Array) -> Array:
        return _eliminated(below, diagonal, above, inverses, right)

    def transposed(_: Any, right: Array) -> Array:  # The transpose has the same pivots.
        lower, upper = None if above is None else _shifted(above, 1), None if below is None else _shifted(below, -1)
        return _eliminated(lower, diagonal, upper, inverses, right)

    right = jnp.broadcast_to(right, diagonal.shape).astype(diagonal.dtype)
    return lax.custom_linear_solve(apply, right, forward, transposed)
