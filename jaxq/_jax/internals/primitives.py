"""Primitives of our own: for derivative rules, for forms that suit a CPU, and for the types of sharded arrays."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir


def _elementwise(name: str, compute: Callable[..., Any], result_type: Callable[..., Any]) -> Primitive:
    primitive = Primitive(name)
    primitive.def_impl(compute)
    primitive.def_abstract_eval(result_type)
    batching.defvectorized(primitive)
    mlir.register_lowering(primitive, mlir.lower_fun(compute, multiple_results=False))
    return primitive


def with_cpu_form(
    name: str, usual: Callable[..., Array], on_cpu: Callable[..., Array], tangent: Callable[..., Array] | None
) -> Callable[..., Array]:
    """An elementwise operation, with static keywords, that is written out only when it is compiled.

    Until then it is one step to trace and transform. By then the platform is known, and the size that `vmap` gave it.
    `tangent(change, value, x)` is its derivative, or None if it is linear and its own transpose.
    """
    primitive = _elementwise(name, usual, lambda aval, **_: aval)
    mlir.register_lowering(primitive, mlir.lower_fun(on_cpu, multiple_results=False), platform="cpu")
    if tangent is None:
        ad.deflinear2(primitive, lambda cotangent, _: [primitive.bind(ad.instantiate_zeros(cotangent))])
    else:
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


# A function of some constants and of the arrays that it is linear in.
LinearMap = Callable[[list[Array], list[Array]], list[Array]]

_linear = Primitive("linear_map")
_linear.multiple_results = True


def _apply_linear(*arrays: Array, count: int, maps: tuple[LinearMap, LinearMap], types: Any) -> list[Array]:
    return maps[0](list(arrays[:count]), list(arrays[count:]))


def _linear_jvp(primals: Sequence[Any], tangents: Sequence[Any], **settings: Any) -> Any:
    moving = {i: t for i, t in enumerate(tangents) if not isinstance(t, ad.Zero) and t.dtype != jax.dtypes.float0}

    def of_moving(varied: dict[int, Array]) -> list[Array]:
        return _apply_linear(*(varied.get(i, primal) for i, primal in enumerate(primals)), **settings)

    return jax.jvp(of_moving, ({i: primals[i] for i in moving},), (moving,))


def _linear_transpose(cotangents: Sequence[Any], *arrays: Any, count: int, maps: Any, types: Any) -> list[Any]:
    inputs = arrays[count:]
    like = [each.aval if ad.is_undefined_primal(each) else each for each in inputs]
    found = linear_map(maps[1], maps[0], list(arrays[:count]), list(map(ad.instantiate_zeros, cotangents)), like)
    return [None] * count + [
        new if ad.is_undefined_primal(old) else None for old, new in zip(inputs, found, strict=True)
    ]


def _linear_vmap(arrays: Sequence[Any], axes: Sequence[Any], *, count: int, maps: Any, types: Any) -> Any:
    size = next(array.shape[axis] for array, axis in zip(arrays, axes, strict=True) if axis is not None)
    inputs = jax.vmap(lambda *own: list(own[count:]), tuple(axes))(*arrays)
    forward, transposed = (jax.vmap(each, (list(axes[:count]), 0)) for each in maps)
    like = [jax.ShapeDtypeStruct((size, *each.shape), each.dtype) for each in types]
    return linear_map(forward, transposed, list(arrays[:count]), inputs, like), [0] * len(types)


_linear.def_impl(_apply_linear)
_linear.def_abstract_eval(lambda *_, count, maps, types: [jax.core.ShapedArray(t.shape, t.dtype) for t in types])
mlir.register_lowering(_linear, mlir.lower_fun(_apply_linear))
ad.primitive_jvps[_linear] = _linear_jvp
ad.primitive_transposes[_linear] = _linear_transpose
batching.primitive_batchers[_linear] = _linear_vmap


def linear_map(
    forward: LinearMap, transposed: LinearMap, constants: list[Array], inputs: list[Array], like: list[Any]
) -> list[Array]:
    """`forward(constants, inputs)`, whose results are shaped `like` these. Reverse mode calls `transposed` instead.

    Only the one that is needed is ever traced. Neither may close over an array.
    """
    types = tuple(jax.ShapeDtypeStruct(each.shape, each.dtype) for each in like)
    return _linear.bind(*constants, *inputs, count=len(constants), maps=(forward, transposed), types=types)


def _nan_or_zero(tangent: Array) -> Array:
    return jnp.where(tangent == 0, tangent, jnp.nan)


_undefined = _elementwise("undefined_derivative", _nan_or_zero, lambda aval: aval)
ad.deflinear2(_undefined, lambda cotangent, _: [_undefined.bind(ad.instantiate_zeros(cotangent))])


def undefined_derivative(tangent: Array) -> Array:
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
