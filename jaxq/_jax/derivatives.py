"""A cheaper way to differentiate costly functions of a few numbers."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array

from .elementary import stored
from .guards import is_zero_tangent

Function = TypeVar("Function", bound=Callable[..., Any])


def by_derivatives(fn: Function) -> Function:
    """Differentiate an elementwise function, analytic if complex, as a sum of derivatives times tangents.

    The derivatives are found once, however many directions are asked for, and reverse mode is then one product.
    """
    return cast(Function, jax.jit(_with_rule(fn)))


def _with_rule(fn: Callable[..., Any]) -> Callable[..., Any]:
    def with_derivatives(moving: list[int], *args: Array) -> tuple[Any, list[Any]]:
        found = []
        for i in moving:

            def along(x: Array, i: int = i) -> Any:
                return fn(*args[:i], x, *args[i + 1 :])

            found.append(jax.jvp(along, (args[i],), (jnp.ones_like(args[i]),)))
        return found[0][0], [derivative for _, derivative in found]

    def rule(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Any, Any]:
        moving = [i for i, tangent in enumerate(tangents) if not is_zero_tangent(tangent)] or [0]
        values, derivatives = _with_rule(functools.partial(with_derivatives, moving))(*primals)
        if not jnp.iscomplexobj(primals[0]):  # A complex Newton step is twice as quick in one kernel.
            values, derivatives = jax.tree.map(stored, (values, derivatives))
        given = [jnp.zeros_like(primals[i]) if is_zero_tangent(tangents[i]) else tangents[i] for i in moving]
        return values, jax.tree.map(lambda *own: sum(s * t for s, t in zip(own, given, strict=True)), *derivatives)

    wrapped = jax.custom_jvp(lambda *args: fn(*args))
    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped
