"""Which work stays on the CPU where JAX has an accelerator.

An accelerator is quick only when each step works on thousands of numbers. A search, or a loop over customers, takes
many small steps, and each costs it far more than it costs a CPU.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax

from .internals.programs import Jaxpr, calls
from .internals.tracers import is_outside_transformations

Tree = TypeVar("Tree")
Function = TypeVar("Function", bound=Callable[..., Any])


def platform() -> str:
    """The kind of device on which a call made now would run, such as "cpu" or "gpu"."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.default_backend() if chosen is None else getattr(chosen, "platform", chosen)


def on_a_cpu() -> contextlib.AbstractContextManager[Any]:
    """A context in which plain calls run on the CPU. Inside a transformation, the caller's program decides."""
    if platform() != "cpu" and is_outside_transformations():
        with contextlib.suppress(RuntimeError):  # The user may have switched the CPU off.
            return jax.default_device(jax.local_devices(backend="cpu")[0])
    return contextlib.nullcontext()


def runs_on_a_cpu(fn: Function) -> Function:
    """`fn`, with the whole of each call in `on_a_cpu`."""

    @functools.wraps(fn)
    def call(*args: Any, **kwargs: Any) -> Any:
        with on_a_cpu():
            return fn(*args, **kwargs)

    return cast(Function, call)


@jax.jit
def from_an_event_loop(values: Tree) -> Tree:
    """`values`, marked as coming from a loop on single numbers, which takes even a batch of scenarios in turn."""
    return values


def suited_to(jaxpr: Jaxpr) -> contextlib.AbstractContextManager[Any]:
    """The context in which to run a batch of this program: on the CPU if it holds that mark."""
    is_marked = platform() != "cpu" and calls("from_an_event_loop", jaxpr)
    return on_a_cpu() if is_marked else contextlib.nullcontext()
