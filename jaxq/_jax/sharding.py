"""Running code that was written for one device on arrays that are spread over several.

JAX records in an array's type how it is sharded, and inside `shard_map` whether it differs between devices. It then
insists that a loop's state keeps its type, which one that starts from a constant does not. Both records are taken off
on the way in and put back on the way out, so no loop needs to know of them.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.sharding import NamedSharding, PartitionSpec

from .internals.primitives import declared_on, declared_varying, spread_over, varying_axes


def wherever_placed(fn: Callable[..., Any], arrays: Sequence[Any], ranks: Sequence[int] | None = None) -> Any:
    """`fn(*arrays)`, under `jit`. `fn` must not close over traced values.

    The first `ranks[i]` axes of `arrays[i]` broadcast to the leading axes of every result, which are sharded as they
    are. Without `ranks`, every device gets the whole result.
    """
    if not involves_a_mesh(arrays):
        return fn(*arrays)
    types = [jax.typeof(array) for array in arrays]
    meshes = [each.sharding.mesh for each in types if each.sharding.mesh.explicit_axes]
    if meshes:
        mesh = meshes[0]
        sharding = NamedSharding(mesh, _batch_spec(types, ranks or [0] * len(arrays)))
        # Otherwise JAX 0.10 gives the gradient of a plain number the inner type, which nothing outside accepts.
        arrays = [declared_on(array, mesh) for array in arrays]
        fn = jax.sharding.auto_axes(fn, axes=mesh.explicit_axes, out_sharding=sharding)
    varying = varying_among(arrays)
    return put_back(fn(*taken_off(arrays, varying)), varying)


def varying_among(tree: Any) -> frozenset[Any]:
    """The axes of an enclosing `shard_map` along which any array in `tree` differs from device to device."""
    if not involves_a_mesh(tree):
        return frozenset()
    return frozenset().union(*(varying_axes(leaf) for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)))


def taken_off(tree: Any, axes: frozenset[Any]) -> Any:
    """Each device's own copy of `tree`, with no record that it differs along `axes`."""
    return jax.tree.map(lambda x: declared_varying(spread_over(x, axes), frozenset()), tree) if axes else tree


def put_back(tree: Any, axes: frozenset[Any]) -> Any:
    return jax.tree.map(lambda x: declared_varying(x, axes), tree) if axes else tree


def is_sharded(value: Any) -> bool:
    return isinstance(value, jax.Array) and any(entry is not None for entry in jax.typeof(value).sharding.spec)


def replicated(tree: Any) -> Any:
    """`tree`, with the whole of each sharded array on every device."""

    def whole(value: Any) -> Any:
        if not is_sharded(value):
            return value
        return jax.sharding.reshard(value, NamedSharding(jax.typeof(value).sharding.mesh, PartitionSpec()))

    return jax.tree.map(whole, tree)


def eagerly(*values: Any) -> contextlib.AbstractContextManager[Any]:
    """A context in which checks of the concrete ones among `values` stay concrete, even under `jit`.

    On a mesh JAX cannot do that, and only arithmetic on NumPy arrays stays concrete.
    """
    return contextlib.nullcontext() if involves_a_mesh(values) else jax.ensure_compile_time_eval()


def involves_a_mesh(values: Any) -> bool:
    """Whether a mesh is set, or any array in `values` is on one. A program then runs only on that mesh's devices."""
    arrays = [leaf for leaf in jax.tree.leaves(values) if isinstance(leaf, jax.Array)]
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(array).sharding.mesh for array in arrays)]
    return not all(mesh.empty for mesh in meshes)


def _batch_spec(types: Sequence[Any], ranks: Sequence[int]) -> PartitionSpec:
    """Each axis of the batch is sharded as the first array has it, if those axes of the mesh are still free."""
    spec: list[Any] = [None] * max(ranks)
    used: set[Any] = set()
    for each, rank in zip(types, ranks, strict=True):
        for axis, entry in enumerate(tuple(each.sharding.spec)[:rank], len(spec) - rank):
            names = set(entry) if isinstance(entry, tuple) else {entry}
            if entry is not None and spec[axis] is None and not names & used:
                spec[axis] = entry
                used |= names
    return PartitionSpec(*spec)
