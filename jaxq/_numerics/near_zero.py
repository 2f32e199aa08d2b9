"""Powers and series with accurate derivatives at and near 0, where those of `exp(p log x)` cancel completely."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from .._jax.guards import is_zero_tangent

# The series here are used below this value. Above it, a second derivative taken through logarithms loses four digits.
SMALL = 0.01
# Enough terms to reach rounding error at `SMALL`, in the value and in three derivatives.
_TERMS = 9
# Below this value, the negative powers in the first two derivatives of `x^0` would overflow, and 0 times them would be
# NaN.
_TINY = 1e-150


def power(x: Array, unit: ArrayLike, p: Array) -> Array:
    """`(x / unit)^p` for `x >= 0` and `p >= 0`. At 0 a derivative that does not exist is infinite or NaN."""
    # With the two factors separate, an infinite derivative in `x` does not spoil the derivative in `unit`.
    fixed = lax.stop_gradient(jnp.asarray(unit))
    return _power(x / fixed, p) * jnp.exp(p * jnp.log1p((fixed - unit) / unit))


@jax.custom_jvp
def _power(x: Array, p: Array) -> Array:
    return x**p


def _power_jvp(primals: tuple[Array, Array], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
    (x, p), (dx, dp) = primals, tangents
    value = _power(x, p)
    tangent = jnp.zeros_like(value)
    if not is_zero_tangent(dx):
        tangent += p * _power(x, jnp.where((p == 0) & (x < _TINY), 0.0, p - 1)) * dx
    if not is_zero_tangent(dp):
        tangent += value * jnp.log(jnp.where(x > 0, x, 1.0)) * dp
    return value, tangent


_power.defjvp(_power_jvp, symbolic_zeros=True)


def exp_tail(x: Array, order: Array) -> Array:
    """The series of `exp(x)` from the term `x^order / order!` on, divided by that term. For `x <= SMALL`."""
    total = jnp.ones_like(x)
    for k in range(_TERMS, 0, -1):
        total = 1 + total * x / (order + k)
    return total


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def unknown_from(order: int, x: Array, applies: Array) -> Array:
    """Zero, to add to a value. Where `applies` is 1, its derivatives in `x` are NaN from `order` on."""
    if order == 0:
        return jnp.where(applies > 0, jnp.nan, jnp.zeros_like(x))
    return jnp.zeros_like(x)


@unknown_from.defjvp
def _unknown_from_jvp(order: int, primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return unknown_from(order, *primals), unknown_from(max(order - 1, 0), *primals) * tangents[0]
