"""Turning a user's function into something that `jit` can cache safely.

Caching on the function object would miss for every new lambda, and would give stale answers after a
variable that the function reads has changed. So the function is traced on every call, which is quick, and
the cache is keyed on the trace.
"""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax

from .fingerprint import fingerprint
from .internals.programs import Jaxpr, all_steps, reusable_form, run
from .sharding import is_sharded, put_back, replicated, taken_off, varying_among


class _Program:
    """A jaxpr that equals any other with the same operations and the same derivative rules."""

    def __init__(self, jaxpr: Jaxpr, outputs: Any) -> None:
        self.jaxpr, self.outputs = jaxpr, outputs
        self._key = (fingerprint(jaxpr), outputs)
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and self._key == other._key


class Staged(eqx.Module):
    """A traced function: a pytree whose leaves are the arrays that the function closed over."""

    program: _Program = eqx.field(static=True)
    constants: list[Any]

    def __call__(self, *args: Any) -> Any:
        values = run(self.program.jaxpr, *self.constants, *jax.tree.leaves(args))
        return jax.tree.unflatten(self.program.outputs, values)


def stage(fn: Callable[..., Any], *examples: Any) -> tuple[Staged, Any]:
    """Trace `fn` for arguments shaped like `examples`. Returns it with the shapes of its result."""
    # The fresh lambda defeats JAX's own cache, which is keyed on the function object.
    closed, shapes = jax.make_jaxpr(lambda *args: fn(*args), return_shape=True)(*examples)
    jaxpr, constants = reusable_form(closed)  # so that a new value does not compile again
    return Staged(_Program(jaxpr, jax.tree.structure(shapes)), constants), shapes


def search_on_each_device(
    search: Callable[..., Any], fn: Callable[[Any], Any], staged: Staged, example: Any, *arguments: Any
) -> Any:
    """`search(staged, *arguments)`, where `staged` is `fn` traced for `example`; inside `shard_map` too.

    There each device runs its own search, whose loops know nothing of the others. With sharded arrays the function
    is shared out, and the loops are not.
    """
    axes = varying_among((staged, arguments))
    if axes or any(map(is_sharded, jax.tree.leaves((staged, arguments)))):
        shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), example)
        staged = stage(lambda x: taken_off(replicated(fn(put_back(x, axes))), axes), shapes)[0]
    return put_back(search(staged, *taken_off(replicated(arguments), axes)), axes)


def widest_array(jaxpr: Jaxpr, lanes: int) -> int:
    """The size of the largest array, at any depth of `jaxpr`, that has an axis of `lanes` or a multiple."""
    shapes = (getattr(var.aval, "shape", ()) for step in all_steps(jaxpr) for var in step.outvars)
    sizes = [math.prod(shape) for shape in shapes if any(n % lanes == 0 for n in shape)]
    return max([lanes, *sizes])
