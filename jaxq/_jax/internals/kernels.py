"""Running a loop as one kernel on a CPU, or one scenario at a time under `vmap`."""

import math
import re
from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Jaxpr

from ..elementary import stored
from .programs import all_steps


def _without_closure(compute: Callable[[], Any]) -> tuple[Jaxpr, Callable[..., Any], list[Array]]:
    """The program of `compute`; `compute` as a function of the arrays that it closes over; and those arrays."""
    program, shapes = jax.make_jaxpr(compute, return_shape=True)()

    def call(*inputs: Array) -> Any:
        return jax.tree.unflatten(jax.tree.structure(shapes), jax.core.eval_jaxpr(program.jaxpr, inputs))

    return program.jaxpr, call, list(map(jnp.asarray, program.consts))


def one_scenario_at_a_time(compute: Callable[[], Any]) -> Any:
    """`compute()`, which `vmap` runs in a loop. Nothing that it uses may have a derivative."""
    _, call, inputs = _without_closure(compute)
    return jax.custom_batching.sequential_vmap(call)(*inputs)


def in_turn_on_a_cpu(compute: Callable[[], Any]) -> Any:
    """The same on a CPU, whose cache holds one large scenario. Other devices run the scenarios side by side."""
    return lax.platform_dependent(cpu=lambda: one_scenario_at_a_time(compute), default=compute)


# XLA aborts the process at a mark that it cannot honour, so only the versions that it was tried on get one. From 0.12
# on, XLA joins the kernels of a loop by itself.
_MARKED_VERSIONS = {(0, 8), (0, 9), (0, 10)}
# What it cannot put in one kernel: these operations, and a reduction of this many numbers.
_NOT_IN_A_KERNEL = re.compile("scatter.*|sort|top_k|dot_general|conv_gen.*|fft|custom_linear_solve|.*callback|ffi.*")
_LONG_REDUCTION = 4096


def _kernel_marker() -> Callable[..., Array] | None:
    """JAX's way to mark a call for XLA, if this version needs a mark and has one."""
    if jax.__version_info__[:2] not in _MARKED_VERSIONS:
        return None
    try:
        from jax.experimental.xla_metadata import set_xla_metadata
    except ImportError:
        return None
    return set_xla_metadata


def _fits_one_kernel(jaxpr: Jaxpr) -> bool:
    for step in all_steps(jaxpr):
        name = step.primitive.name
        if _NOT_IN_A_KERNEL.fullmatch(name):
            return False
        if name.startswith(("reduce", "argm")):
            shape = step.invars[0].aval.shape  # type: ignore[attr-defined]
            if math.prod(shape[axis] for axis in step.params.get("axes", range(len(shape)))) >= _LONG_REDUCTION:
                return False
    return True


def _never_constant(values: Array) -> Array:
    """XLA copies a constant input into a kernel, and then aborts the process at the input that is left unused."""
    if values.dtype == bool:
        return _never_constant(values.astype(jnp.int32)) > 0
    return stored(values) if values.size > 1 else stored(jnp.stack([values, values]))[0]


def as_one_kernel(loop: Callable[[], Array], is_long: bool = False) -> Array:
    """`loop()`, which XLA compiles for a CPU as it does a tiny loop: as one function, not a kernel for each operation.

    On small arrays that is ten times as fast, or more. On other devices, and wherever XLA might not manage it, the loop
    is compiled as usual. Nothing that it uses may have a derivative, and on a CPU `vmap` takes its scenarios in turn.
    A result that `is_long` must be a vector whose last entry is spare.
    """
    jaxpr, call, inputs = _without_closure(loop)
    mark = _kernel_marker() if _fits_one_kernel(jaxpr) else None

    @jax.jit
    def body(*inputs: Array) -> Array:
        # XLA also aborts at an input that it finds no use for.
        firsts = [each[(0,) * each.ndim].astype(float) for each in inputs]
        found, zero = call(*inputs), 0.0 * sum(jnp.where(first > 1, 1.0, 0.0) for first in firsts)
        if is_long:  # XLA would split an addition to every entry among threads, and then fail to compile the kernel.
            return lax.dynamic_update_index_in_dim(found, jnp.asarray(zero, found.dtype), len(found) - 1, 0)
        return found + zero

    @jax.custom_batching.sequential_vmap
    def on_cpu(*inputs: Array) -> Array:
        return mark(body(*inputs), xla_cpu_small_call="true", inlineable="false") if mark else call(*inputs)

    return lax.platform_dependent(*map(_never_constant, inputs), cpu=on_cpu, default=call)
