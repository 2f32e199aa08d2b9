"""Running a search's own steps in NumPy, so that only the user's function has to be compiled.

A search is written once, with `xp` for `jax.numpy` and with the loops below. Inside a transformation it is traced and
compiled whole. Outside one, `run` steps through it in Python, and only its `kernel`s are compiled: a first answer then
comes several times sooner.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .compiling import jit
from .guards import in_any_scenario, replace_where
from .internals.tracers import is_outside_transformations
from .sharding import involves_a_mesh

State = TypeVar("State")
Function = TypeVar("Function", bound=Callable[..., Any])

_in_numpy = ContextVar("in_numpy", default=False)
_after_each_kernel: ContextVar[Callable[[], None]] = ContextVar("after_each_kernel", default=lambda: None)


class _Namespace:
    def __getattr__(self, name: str) -> Any:
        return getattr(np if _in_numpy.get() else jnp, name)


xp: Any = _Namespace()


def in_numpy() -> bool:
    return _in_numpy.get()


@contextlib.contextmanager
def _using(numpy: bool) -> Iterator[None]:
    token = _in_numpy.set(numpy)
    try:
        yield
    finally:
        _in_numpy.reset(token)


@contextlib.contextmanager
def calling_after_each_kernel(report: Callable[[], None]) -> Iterator[None]:
    """A way to show the progress of a search in NumPy."""
    token = _after_each_kernel.set(report)
    try:
        yield
    finally:
        _after_each_kernel.reset(token)


def can_run(*operands: Any) -> bool:
    return is_outside_transformations() and not involves_a_mesh(operands)


def run(search: Callable[..., State], fn: Any, *numbers: Any) -> State:
    """`search(fn, *numbers)` in NumPy, where `fn` is only passed to kernels. The result holds JAX arrays."""
    with _using(numpy=True), np.errstate(all="ignore"):
        return jax.device_put(search(jax.device_put(fn), *jax.tree.map(np.asarray, numbers)))


def in_jax(fn: Function) -> Function:
    """`fn`, for a search in NumPy to call: whatever it does itself is no part of that search."""
    return _using(numpy=False)(fn)


def kernel(fn: Function) -> Function:
    """Compile `fn`, which a search may call in either way."""
    compiled = jit(fn)

    @functools.wraps(fn)
    def call(*args: Any) -> Any:
        if not in_numpy():
            return compiled(*args)
        with _using(numpy=False):
            found = jax.tree.map(np.asarray, compiled(*args))
        _after_each_kernel.get()()
        return found

    return cast(Function, call)


def while_loop(unfinished: Callable[[State], Any], step: Callable[[State], State], state: State) -> State:
    if not in_numpy():
        return lax.while_loop(unfinished, step, state)
    while unfinished(state):
        state = step(state)
    return state


def cond(condition: Any, if_true: Callable[[], State], if_false: Callable[[], State]) -> State:
    if not in_numpy():
        return lax.cond(condition, if_true, if_false)
    return if_true() if condition else if_false()


def if_needed(needed: Any, compute: Callable[[], State], default: State) -> State:
    """As `cond`, but under `vmap` too it costs nothing unless some scenario needs it."""
    return cond(needed, compute, lambda: default) if in_numpy() else replace_where(needed, compute, default)


def anywhere(flag: Any) -> Array:
    """Whether `flag` holds in any entry, or in any scenario of a `vmap`."""
    return xp.any(flag) if in_numpy() else in_any_scenario(flag)


def each(fn: Callable[[Array], Array], values: Array) -> Array:
    return xp.stack([fn(value) for value in values]) if in_numpy() else lax.map(fn, values)


def either(condition: Any, first: State, second: State) -> State:
    """`where`, for pytrees."""
    if in_numpy():
        return first if condition else second
    return jax.tree.map(functools.partial(jnp.where, condition), first, second)


def select(conditions: Sequence[Any], choices: Sequence[Any], default: Any) -> Array:
    """`jnp.select`, as a chain of `where`. JAX's own stacks and reduces, which gives XLA more kernels to compile."""
    for condition, choice in zip(reversed(conditions), reversed(choices), strict=True):
        default = xp.where(condition, choice, default)
    return default
