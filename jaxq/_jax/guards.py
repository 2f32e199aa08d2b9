"""Branches that keep derivatives right: infinite answers, NaN for failure, and work done only on demand."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from .internals.primitives import undefined_derivative
from .internals.tracers import in_any_scenario as in_any_scenario
from .internals.tracers import is_zero_tangent as is_zero_tangent


def gate(ok: ArrayLike, operands: Any) -> Any:
    """`operands` unchanged, except that no derivative, not even NaN, passes through where `ok` is false."""

    def one(x: Any) -> Any:
        return jnp.where(ok, x, lax.stop_gradient(x)) if isinstance(x, jax.Array) else x

    return jax.tree.map(one, operands)


def guarded(ok: ArrayLike, fn: Callable[..., Array], *operands: object, otherwise: ArrayLike = jnp.inf) -> Array:
    """Use a formula only where it holds, without letting its NaN or infinity elsewhere into the derivatives.

    Args:
        ok: Where the formula holds.
        fn: The formula. It must take everything that is differentiable through `operands`, and not by closure.
        *operands: Its arguments: arrays, distributions, or the model itself.
        otherwise: The value where `ok` is false. Only its derivative counts there.

    Returns:
        `fn(*operands)` where `ok` is true, and `otherwise` elsewhere.
    """
    return jnp.where(ok, fn(*gate(ok, operands)), otherwise)


@jax.jit
def times(a: ArrayLike, b: ArrayLike) -> Array:
    """Multiply values that may be infinite.

    Args:
        a: A factor, at least 0.
        b: The other factor, at least 0.

    Returns:
        The product, in which 0 times `inf` is 0. Its derivative is 0 where a factor is infinite.
    """
    infinite = jnp.isinf(a) | jnp.isinf(b)
    limit = lax.stop_gradient(jnp.where((a == 0) | (b == 0), 0.0, jnp.multiply(a, b)))
    return guarded(~infinite, jnp.multiply, a, b, otherwise=limit)


@jax.jit
def plus(a: ArrayLike, b: ArrayLike) -> Array:
    """Add values that may be infinite.

    Args:
        a: A term, at least 0.
        b: The other term, at least 0.

    Returns:
        The sum. Its derivative is 0 where it is infinite.
    """
    total = jnp.add(a, b)
    return gate(~jnp.isinf(total), total)


@jax.jit
def ratio(a: ArrayLike, b: ArrayLike) -> Array:
    """Divide values that may be 0 or infinite.

    Args:
        a: The numerator, at least 0.
        b: The denominator, at least 0.

    Returns:
        The quotient. Its derivative is 0 where it is infinite, or `b` is.
    """
    singular = jnp.isinf(a) | jnp.isinf(b) | (b == 0)
    return guarded(~singular, jnp.divide, a, b, otherwise=lax.stop_gradient(jnp.divide(a, b)))


@jax.jit
def clip_rounding(value: Array, low: ArrayLike = 0.0, high: ArrayLike = jnp.inf) -> Array:
    """Pull a value that rounding took out of its range back in, and keep its derivative."""
    outside = (value < low) | (value > high)
    frozen = lax.stop_gradient(value)
    return jnp.where(outside, lax.stop_gradient(jnp.clip(value, low, high)) + (value - frozen), value)


def zero_where(condition: Array, value: Array) -> Array:
    """Exactly 0 where `condition` holds, with the derivative that `value` has there."""
    return value - lax.stop_gradient(jnp.where(condition, value, 0.0))


def nan_unless(ok: ArrayLike, value: Array, inputs: Sequence[Any] = ()) -> Array:
    """Mark a result as failed, in its value and in its derivatives.

    Args:
        ok: Where the result can be trusted.
        value: The result.
        inputs: Arrays with respect to which the derivative must be NaN too, even if `value` is constant in them.

    Returns:
        `value` where `ok` is true, and NaN elsewhere.
    """
    return _masked(value, jnp.where(ok, 1.0, jnp.nan), tuple(inputs))


@jax.custom_jvp
def _masked(value: Array, mask: Array, inputs: tuple[Any, ...]) -> Array:
    return value * mask


def _masked_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    _, mask, _ = primals
    d_value, _, d_inputs = tangents
    out = _masked(*primals)
    tangent = jnp.zeros_like(out) if is_zero_tangent(d_value) else d_value * mask
    # A constant branch (inf, say) inside `value` would otherwise hide the NaN from the derivative.
    for d_input in d_inputs:
        if not is_zero_tangent(d_input) and jnp.issubdtype(d_input.dtype, jnp.floating):
            tangent += (mask - 1) * jnp.sum(d_input)
    return out, tangent


_masked.defjvp(_masked_jvp, symbolic_zeros=True)


def without_derivative_in(count: Array, value: Array) -> Array:
    """A finite `value`, whose derivative in the whole number `count` is NaN: 0 would say that it does not matter."""
    zero = _zero_with_undefined_derivative(count)
    return value * (1 + zero) + zero


def without_derivative_in_any(unknowns: Any, value: Array) -> Array:
    """The same for every number in a pytree."""
    zero = sum(jnp.sum(_zero_with_undefined_derivative(leaf)) for leaf in jax.tree.leaves(unknowns))
    return value * (1 + zero) + zero


@jax.custom_jvp
def _zero_with_undefined_derivative(count: Array) -> Array:
    # It must rest on `count`: under `vmap` a constant would lack the axis that its derivative has.
    return jnp.where(jnp.isnan(count), 0.0, jnp.zeros_like(count))


_zero_with_undefined_derivative.defjvps(lambda tangent, *_: undefined_derivative(tangent))


def replace_where(needed: Array, compute: Callable[[], Any], default: Any) -> Any:
    """`compute()` where `needed`, else `default`. It costs nothing if no scenario needs it."""

    def replace() -> Any:
        return jax.tree.map(lambda new, old: jnp.where(needed, new, old), compute(), default)

    # Without the checkpoint, reverse mode would fill the residuals of the idle branch with zeros.
    return lax.cond(in_any_scenario(needed), jax.checkpoint(replace), lambda: default)
