"""Every use of JAX's semi-private parts, which move between versions. A test keeps them in this file."""

import math
import os
import re
import traceback
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import Tracer
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Primitive, Var
from jax.interpreters import ad, batching, mlir

__all__ = ["Jaxpr", "JaxprEqn", "Literal"]

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep

# Tracers and transformations.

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


def gathered(part: np.ndarray) -> np.ndarray:
    """Every process's `part`, stacked."""
    from jax.experimental.multihost_utils import process_allgather

    return process_allgather(part)


def reopen_compilation_cache() -> None:
    """JAX reads the cache's settings when it first compiles, and not again unless told."""
    from jax.experimental.compilation_cache import compilation_cache

    compilation_cache.reset_cache()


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


def as_one_kernel(loop: Callable[[], Array]) -> Array:
    """`loop()`, which XLA compiles for a CPU as it does a tiny loop: as one function, not a kernel for each operation.

    On small arrays that is ten times as fast, or more. On other devices, and wherever XLA might not manage it, the loop
    is compiled as usual. Nothing that it uses may have a derivative, and on a CPU `vmap` takes its scenarios in turn.
    """
    jaxpr, call, inputs = _without_closure(loop)
    mark = _kernel_marker() if _fits_one_kernel(jaxpr) else None

    @jax.jit
    def body(*inputs: Array) -> Array:
        # XLA also aborts at an input that it finds no use for.
        firsts = [each[(0,) * each.ndim].astype(float) for each in inputs]
        return call(*inputs) + 0.0 * sum(jnp.where(first > 1, 1.0, 0.0) for first in firsts)

    @jax.custom_batching.sequential_vmap
    def on_cpu(*inputs: Array) -> Array:
        return mark(body(*inputs), xla_cpu_small_call="true", inlineable="false") if mark else call(*inputs)

    return lax.platform_dependent(*inputs, cpu=on_cpu, default=call)


# Traced programs.


def is_linear_solve(primitive: Any, *_: Any, **__: Any) -> bool:
    """A policy for `jax.checkpoint`."""
    return primitive.name == "custom_linear_solve"


def run(jaxpr: Jaxpr, *inputs: Any) -> list[Any]:
    return jax.core.eval_jaxpr(jaxpr, [], *inputs)


def opened(value: Any) -> tuple[Jaxpr, Sequence[Any]] | None:
    """The operations and the constants of `value`, if it is a traced program."""
    if isinstance(value, ClosedJaxpr):
        return value.jaxpr, value.consts
    return (value, ()) if isinstance(value, Jaxpr) else None


def all_steps(jaxpr: Jaxpr, enter: Callable[[JaxprEqn], bool] = lambda step: True) -> Iterator[JaxprEqn]:
    """The operations of `jaxpr`, and those in the bodies of each loop, branch and call that passes `enter`."""
    for step in jaxpr.eqns:
        yield step
        for setting in step.params.values() if enter(step) else ():
            for item in setting if isinstance(setting, tuple) else (setting,):
                if program := opened(item):
                    yield from all_steps(program[0], enter)


def count_of(operation: str, jaxpr: Jaxpr) -> int:
    """How often a primitive of this name appears in `jaxpr`, at any depth."""
    return sum(step.primitive.name == operation for step in all_steps(jaxpr))


_LAPACK = re.compile("lu|triangular_solve|cholesky|eigh?|svd|qr|geq(rf|p3)|schur|hessenberg|tridiagonal(_solve)?")


def gives_lapack_a_batch(jaxpr: Jaxpr) -> bool:
    """Whether it can hang on a CPU, as `linalg` explains. Code that chooses by platform is taken to be safe."""
    steps = all_steps(jaxpr, lambda step: step.params.get("branches_platforms") is None)
    return any(
        math.prod(step.invars[-1].aval.shape[:-2]) > 1  # type: ignore[attr-defined]
        for step in steps
        if _LAPACK.fullmatch(step.primitive.name)
    )


def reusable_form(program: ClosedJaxpr) -> tuple[Jaxpr, list[Any]]:
    """The operations of `program`, with its floating-point literals and constants made their first inputs; and those.

    Whatever the results do not need is left out, such as a sample's own values where a measure took their padded form.
    """
    jaxpr = program.jaxpr
    needed = {atom for atom in jaxpr.outvars if isinstance(atom, Var)}
    live: list[JaxprEqn] = []
    for step in reversed(jaxpr.eqns):
        if step.effects or needed.intersection(step.outvars):
            needed.update(atom for atom in step.invars if isinstance(atom, Var))
            live.append(step)
    constants = {name: value for name, value in zip(jaxpr.constvars, program.consts, strict=True) if name in needed}
    lifted: dict[Var, np.ndarray] = {}

    def lift(atom: Any) -> Any:
        if not isinstance(atom, Literal) or atom.aval.dtype != np.float64:  # type: ignore[attr-defined]
            return atom
        variable = Var(atom.aval)
        lifted[variable] = np.array(atom.val, np.float64)
        return variable

    steps = [step.replace(invars=list(map(lift, step.invars))) for step in reversed(live)]
    inputs = [*lifted, *constants, *jaxpr.invars]
    unnamed = jaxpr.debug_info.with_unknown_names()
    return Jaxpr([], inputs, jaxpr.outvars, steps, jaxpr.effects, unnamed), [*lifted.values(), *constants.values()]


def compiled_body(step: JaxprEqn) -> Any:
    """The program that `step` calls, if it is a call of a `jit` function; else None."""
    return step.params["jaxpr"] if step.primitive.name == "jit" else None


def is_from_this_package(program: Any) -> bool:
    return (program.jaxpr.debug_info.func_filename or "").startswith(_PACKAGE)


# For each kind of call with a derivative rule of its own, the settings that hold the rule as Python functions.
_RULES = {"custom_jvp_call": ("jvp_jaxpr_fun",), "custom_vjp_call": ("fwd_jaxpr_thunk", "bwd", "out_trees")}


def rule_settings(step: JaxprEqn) -> tuple[str, ...]:
    return _RULES.get(step.primitive.name, ())


def traced_rule(step: JaxprEqn) -> Any:
    """The program of the derivative of a step that has a rule of its own."""
    inputs = [Var(atom.aval) for atom in step.invars]
    outputs = [Var(atom.aval) for atom in step.outvars]
    body = step.params["call_jaxpr"].jaxpr
    steps = [step.replace(invars=[*inputs], outvars=outputs)]
    alone = Jaxpr([], inputs, outputs, steps, step.effects, body.debug_info.with_unknown_names())

    def is_inexact(value: Any) -> bool:
        return jnp.issubdtype(value.dtype, jnp.inexact)

    moving = [i for i in range(step.params["num_consts"], len(inputs)) if is_inexact(inputs[i].aval)]

    def derivative(*values: Array) -> Any:
        def call(moved: dict[int, Array]) -> list[Array]:
            return list(filter(is_inexact, run(alone, *(moved.get(i, value) for i, value in enumerate(values)))))

        point = {i: values[i] for i in moving}
        if step.primitive.name == "custom_jvp_call":
            return lambda tangents: jax.jvp(call, (point,), (tangents,))
        results, pull_back = jax.vjp(call, point)
        return lambda cotangents: (results, pull_back(cotangents))

    # The directions are inputs of their own, so that the program shows which of them a rule uses where.
    directions: Any = {i: inputs[i].aval for i in moving}
    if step.primitive.name == "custom_vjp_call":
        directions = [variable.aval for variable in outputs if is_inexact(variable.aval)]
    return jax.make_jaxpr(lambda values, along: derivative(*values)(along))([v.aval for v in inputs], directions)


def always_refuses(step: JaxprEqn, error: Exception) -> bool:
    """Whether `error`, from `traced_rule`, was raised by the rule itself, and would be for any input that moves."""
    source = traceback.extract_tb(error.__traceback__)[-1].filename
    from_jax = source == __file__ or source.startswith(os.path.dirname(jax.__file__))
    return not from_jax and not isinstance(error, jax.errors.JAXTypeError) and not step.params["symbolic_zeros"]


# Primitives.


def _elementwise(name: str, compute: Callable[..., Any], result_type: Callable[..., Any]) -> Primitive:
    primitive = Primitive(name)
    primitive.def_impl(compute)
    primitive.def_abstract_eval(result_type)
    batching.defvectorized(primitive)
    mlir.register_lowering(primitive, mlir.lower_fun(compute, multiple_results=False))
    return primitive


def with_cpu_form(
    name: str, usual: Callable[..., Array], on_cpu: Callable[..., Array], tangent: Callable[..., Array]
) -> Callable[..., Array]:
    """An elementwise operation, with static keywords, that is written out only when it is compiled.

    Until then it is one step to trace and transform. By then the platform is known, and the size that `vmap` gave it.
    `tangent(change, value, x)` is its derivative.
    """
    primitive = _elementwise(name, usual, lambda aval, **_: aval)
    mlir.register_lowering(primitive, mlir.lower_fun(on_cpu, multiple_results=False), platform="cpu")
    ad.defjvp2(primitive, tangent)
    return lambda x, **options: primitive.bind(jnp.asarray(x), **options)


# The tangents of some values, from them, the operands that they depend on, and those operands' tangents or None.
Rule = Callable[[list[Array], list[Array], list[Any]], list[Array]]

_known = Primitive("known")
_known.multiple_results = True
_known.def_impl(lambda *arrays, count, rule: arrays[:count])
_known.def_abstract_eval(lambda *avals, count, rule: avals[:count])
mlir.register_lowering(_known, lambda _, *arrays, count, rule: arrays[:count])


def _known_jvp(primals: Sequence[Any], tangents: Sequence[Any], *, count: int, rule: Rule) -> tuple[Any, Any]:
    values = _known.bind(*primals, count=count, rule=rule)
    changes = [None if isinstance(t, ad.Zero) or t.dtype == jax.dtypes.float0 else t for t in tangents[count:]]
    if all(change is None for change in changes):
        return values, list(map(jnp.zeros_like, values))
    return values, rule(list(values), list(primals[count:]), changes)


def _known_vmap(arrays: Sequence[Any], axes: Sequence[Any], *, count: int, rule: Rule) -> tuple[Any, Any]:
    values = jax.vmap(lambda *own: own[:count], tuple(axes))(*arrays)
    batched = jax.vmap(rule, (0, list(axes[count:]), list(axes[count:])))
    return _known.bind(*values, *arrays[count:], count=count, rule=batched), [0] * count


ad.primitive_jvps[_known] = _known_jvp
batching.primitive_batchers[_known] = _known_vmap


def with_rule(values: list[Array], rule: Rule, operands: list[Array]) -> list[Array]:
    """`values`, which were found from constants, with the derivatives that `rule` gives them.

    A `custom_jvp` would not do. Once reverse mode has been through an enclosing `scan`, JAX drops its rule, and second
    derivatives then see only the constants.
    """
    return _known.bind(*lax.stop_gradient(values), *operands, count=len(values), rule=rule)


def _nan_or_zero(tangent: Array) -> Array:
    return jnp.where(tangent == 0, tangent, jnp.nan)


_undefined = _elementwise("undefined_slope", _nan_or_zero, lambda aval: aval)
ad.deflinear2(_undefined, lambda cotangent, _: [_undefined.bind(ad.instantiate_zeros(cotangent))])


def undefined_slope(tangent: Array) -> Array:
    """NaN times `tangent`, except that 0 stays 0. JAX takes it for linear, so it serves in reverse mode too."""
    return _undefined.bind(tangent)


def _with_mesh(aval: Any, *, mesh: Any) -> Any:
    return aval.update(sharding=aval.sharding.update(mesh=mesh)) if aval.sharding.mesh.empty else aval


_on_mesh = _elementwise("on_mesh", lambda value, **_: value, _with_mesh)
ad.deflinear2(_on_mesh, lambda cotangent, _, *, mesh: [cotangent])


def declared_on(value: Any, mesh: Any) -> Array:
    """`value`, with a type that names `mesh` if it named none."""
    return _on_mesh.bind(value, mesh=mesh)


def varying_axes(value: Any) -> frozenset[Any]:
    """The axes of an enclosing `shard_map` along which `value` differs from device to device."""
    aval: Any = jax.typeof(value)
    return aval.manual_axis_type.varying if hasattr(aval, "manual_axis_type") else aval.vma


def _varying_along(aval: Any, *, old: frozenset[Any], new: frozenset[Any]) -> Any:
    aval = _with_mesh(aval, mesh=jax.sharding.get_abstract_mesh())
    if hasattr(aval, "manual_axis_type"):
        return aval.update(manual_axis_type=aval.manual_axis_type.update(varying=new))
    return aval.update(vma=new)


_retyped = _elementwise("retyped", lambda value, **_: value, _varying_along)
ad.deflinear2(_retyped, lambda ct, _, *, old, new: [_retyped.bind(ad.instantiate_zeros(ct), old=new, new=old)])


def declared_varying(value: Any, axes: frozenset[Any]) -> Array:
    """`value` with a type that says that it varies along `axes`. No data move, in either direction of a derivative."""
    return _retyped.bind(value, old=varying_axes(value), new=axes)


def spread_over(value: Any, axes: frozenset[Any]) -> Array:
    """A copy of `value` for each device along `axes`. Reverse mode sums over the copies."""
    missing = tuple(sorted(axes - varying_axes(value), key=str))
    if not missing:
        return value
    if hasattr(lax, "pcast"):
        return lax.pcast(value, missing, to="varying")
    return lax.pvary(value, missing)  # type: ignore[attr-defined]
