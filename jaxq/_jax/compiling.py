"""Compiling a small computation quickly, since its first call is nearly all of its time."""

import functools
import os
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax

from .internals.tracers import is_outside_transformations
from .placement import on_a_cpu, platform

Function = TypeVar("Function", bound=Callable[..., Any])

# Together these halve the time to compile on a CPU. The code is slower only on large arrays.
_QUICK: dict[str, Any] = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_use_fusion_emitters": False,
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion,simplify-while-loops",
}
# As many as a network of 250 nodes has.
_FEW_NUMBERS = 2**16


@functools.cache
def _is_known(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: ()).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def cpu_options(options: dict[str, Any]) -> dict[str, Any]:
    """Those compiler options that this version of XLA knows and the user has not set; none unless JAX is on a CPU."""
    if platform() != "cpu":
        return {}
    flags = os.environ.get("XLA_FLAGS", "")
    return {name: value for name, value in options.items() if name not in flags and _is_known(name, value)}


def _has_few_numbers(*args: Any) -> bool:
    return sum(getattr(leaf, "size", 1) for leaf in jax.tree.leaves(args)) <= _FEW_NUMBERS


def jit(fn: Function, is_small: Callable[..., bool] = _has_few_numbers, **options: Any) -> Function:
    """`jax.jit`, but a plain call whose arguments pass `is_small` runs on the CPU, with less optimisation.

    Inside a transformation, the caller's program decides.
    """
    thorough = jax.jit(fn, **options)

    @functools.cache
    def quick() -> Callable[..., Any]:
        return jax.jit(fn, compiler_options=cpu_options(_QUICK), **options)

    @functools.wraps(fn)
    def call(*args: Any) -> Any:
        if not (is_small(*args) and is_outside_transformations()):
            return thorough(*args)
        with on_a_cpu():
            return quick()(*args)

    return cast(Function, call)
