"""A user's function of servers, in the forms that the search for the fewest needs: compiled, or called plainly."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core.domains import UNTRACEABLE
from ..._core.scenarios import ScenarioWarning
from ..._jax import host
from ..._jax.staging import Staged, search_on_each_device, stage
from ..results import Solution
from .fewest import Task, search

Shape = tuple[int, ...]

# The most that GIMc takes.
_MOST_PLAIN_SERVERS = 100_000


def fewest(fn: Callable[[Any], Any], goal: Any, lower: int, upper: int, told: int) -> Solution:
    fn, example = _for_one_number_too(fn, goal.shape), jax.ShapeDtypeStruct((), float)
    try:
        staged, result = stage(fn, example)
    except UNTRACEABLE:
        return _search_plainly(fn, goal, lower, max(lower, min(upper, _MOST_PLAIN_SERVERS)), told)
    shape = np.broadcast_shapes(result.shape, goal.shape)
    if on_arrays := _on_arrays(fn, lambda shape: stage(fn, jax.ShapeDtypeStruct(shape, float))[1], result.shape, shape):
        fn, example = on_arrays, jax.ShapeDtypeStruct(shape, float)
        staged = stage(fn, example)[0]

    def run(staged: Staged, goal: Any) -> Solution:
        options = float(lower), float(upper), told, shape, example.shape != ()
        if host.can_run(staged, goal):
            return host.run(lambda fn, goal: _search(fn, goal, *options), staged, goal)
        return _search_compiled(staged, goal, *options)

    return search_on_each_device(run, fn, staged, example, goal)


def _for_one_number_too(fn: Callable[[Any], Any], shape: Shape) -> Callable[[Any], Any]:
    """`fn`, which may insist on an array of servers. It then gets one with the `shape` of the target."""

    def call(servers: Any) -> Any:
        try:
            return fn(servers)
        except UNTRACEABLE:
            raise
        except (IndexError, TypeError) as error:
            if servers.shape == () != shape:
                return fn(servers + np.zeros(shape, int))
            error.add_note("If the function needs an array of servers, give fewest_servers a target for each entry.")
            raise

    return call


def _on_arrays(
    fn: Callable[[Any], Any], result_for: Callable[[Shape], Any], own: Shape, shape: Shape
) -> Callable[[Any], Any] | None:
    """`fn` for an array of servers of this `shape`, if it gives each entry its own value. Its result's shape is `own`.

    A total over a network would take the array for one number a node. An extra axis of another length shows that up.
    """

    def gives(given: Shape, expected: Shape) -> bool:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ScenarioWarning)
                return result_for(given).shape == expected
        except (TypeError, ValueError, IndexError):
            return False

    def by_rows(servers: Any) -> Array:
        return jnp.stack([jnp.asarray(fn(row)) for row in servers.reshape(-1, *own)]).reshape(shape)

    if own == ():
        return None
    extra, ones = min(set(range(2, len(shape) + 3)) - set(shape)), (1,) * len(own)
    if gives((extra, *ones), (extra, *own)):
        # An axis of servers that may have any length, such as one of groups, is not an axis of the result.
        longer = ((*shape[:axis], shape[axis] + 1, *shape[axis + 1 :]) for axis in range(len(shape)))
        return fn if gives(shape, shape) and not any(gives(given, shape) for given in longer) else None
    # A function of the user's own may take one number for each entry, and yet know nothing of batches.
    if shape[-len(own) :] == own and gives(own, own) and not gives((extra, *ones, 1), (extra, *own)):
        return fn if shape == own else by_rows
    return None


def _search(fn: Staged, goal: Array, lower: Any, upper: Any, told: Any, shape: Shape, takes_arrays: bool) -> Solution:
    measure = functools.partial(_for_an_array if takes_arrays else _one_at_a_time, fn)
    return search(
        measure, measure if takes_arrays else None, Task(host.xp.broadcast_to(goal, shape), lower, upper, told)
    )


@functools.partial(jax.jit, static_argnums=(5, 6))
def _search_compiled(fn: Staged, goal: Array, *options: Any) -> Solution:
    return _search(*lax.stop_gradient((fn, goal)), *options)


@host.kernel
def _for_an_array(fn: Staged, servers: Array) -> Array:
    return fn(servers.astype(float)).astype(float)


@host.kernel
def _one_at_a_time(fn: Staged, servers: Array) -> Array:
    def own_value(problem: tuple[Array, Array]) -> Array:
        return jnp.broadcast_to(fn(problem[0]), servers.shape).ravel()[problem[1]]

    counts = servers.astype(float)
    if servers.shape == ():
        values = fn(counts)
    elif jax.eval_shape(fn, jnp.zeros(())).shape == ():
        values = jax.vmap(fn)(counts.ravel())
    else:
        values = lax.map(own_value, (counts.ravel(), jnp.arange(servers.size)))
    return values.reshape(servers.shape).astype(float)


def _search_plainly(fn: Callable[[Any], Any], goal: Any, lower: int, upper: int, told: int) -> Solution:
    """The search for a function that needs plain whole numbers, and raises an error at invalid ones."""
    errors: list[ValueError] = []

    @host.in_jax
    def call(servers: Any, fn: Callable[[Any], Any] = fn) -> np.ndarray:
        return np.asarray(fn(np.asarray(servers, int)), float)

    @functools.cache
    def values_with(servers: float) -> np.ndarray:
        try:
            # A search may ask for part of a server, or for more than an integer holds.
            return call(servers) if servers % 1 == 0 and servers < 2**62 else np.array(np.nan)
        except ValueError as error:
            errors.append(error)
            return np.array(np.nan)

    def measure(servers: Any) -> Any:
        values = np.empty(shape)
        for count in np.unique(servers):
            values = np.where(servers == count, values_with(float(count)), values)
        return values

    def together(servers: Any) -> Any:
        try:
            return call(servers, on_arrays or fn)
        except ValueError:
            return measure(servers)

    def result_for(shape: Shape) -> Any:
        servers = np.full(shape, valid)
        try:
            return jax.eval_shape(lambda: fn(servers))  # This compiles nothing.
        except UNTRACEABLE:
            return call(servers)

    # The first valid number gives the shape of the batch. If there is none, the fault is not in the servers.
    for step in (0, *(2**power for power in range(upper.bit_length() + 1))):
        known, valid = len(errors), min(lower + step, upper)
        own = values_with(float(valid)).shape
        if len(errors) == known:
            break
        if valid == upper:
            raise errors[0]
    shape = np.broadcast_shapes(own, goal.shape)
    on_arrays = _on_arrays(fn, result_for, own, shape)
    task = Task(np.broadcast_to(goal, shape), float(lower), float(upper), told)  # type: ignore[arg-type]
    return host.run(lambda _, task: search(measure, together if on_arrays else None, task), None, task)
