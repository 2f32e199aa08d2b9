"""Tracers, and the transformation that is in force."""

from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import Tracer

_STATE_MODULE: Any = jax.extend.core if hasattr(jax.extend.core, "get_opaque_trace_state") else jax.core


def is_traced(value: Any) -> bool:
    return isinstance(value, Tracer)


def known_value(value: Any) -> np.ndarray | None:
    """The numbers in `value`, which even a derivative outside `jit` knows; else None."""
    found = value.to_concrete_value() if isinstance(value, Tracer) else value
    is_elsewhere = isinstance(found, Array) and not (found.is_fully_addressable or found.is_fully_replicated)
    return None if found is None or is_elsewhere else np.asarray(found)


def is_being_compiled() -> bool:
    """Whether an operation on constants would be recorded, and not run."""
    return not is_outside_transformations() and is_traced(lax.neg(0))


def trace_state() -> Any:
    """A token that is equal for two calls under the very same transformation."""
    return _STATE_MODULE.get_opaque_trace_state()


with jax.core.eval_context():
    _OUTSIDE = trace_state()


def is_outside_transformations() -> bool:
    return trace_state() == _OUTSIDE


def is_zero_tangent(tangent: Any) -> bool:
    return tangent is None or isinstance(tangent, jax.custom_derivatives.SymbolicZero)


@jax.custom_batching.custom_vmap
def in_any_scenario(flag: Array) -> Array:
    """Whether `flag` holds anywhere, across `vmap` too: a `cond` on this stays a real branch."""
    return jnp.any(flag)


@in_any_scenario.def_vmap
def _in_any_scenario_vmap(size: int, batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return in_any_scenario(flag), False
