"""Running a staged function over a grid: in blocks that fit the cache, on every core and device."""

import functools
import itertools
import math
import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.progress import progress_bar
from .._jax.compiling import cpu_options
from .._jax.internals.programs import gives_lapack_a_batch
from .._jax.internals.runtime import gathered
from .._jax.placement import platform, suited_to
from .._jax.sharding import involves_a_mesh
from .._jax.staging import Staged, widest_array

Key = tuple[str, int | None]  # a variable, and the axis of its derivative

# Numbers in the widest array of one block. On a CPU a block's arrays should fit the second-level cache.
_CPU_WIDTH, _ACCELERATOR_WIDTH = 2**14, 2**22
_CPU_BLOCK = 2048
# In a block of fewer scenarios than the first, starting kernels takes most of the time. The second bounds its memory.
_FEW_LANES, _MOST_STACKED = 256, 32
_BLOCKS_A_TASK = 256
_EXCHANGED = 2**22  # numbers received from other processes at a time


def evaluate_grid(fn: Staged, axes: list[np.ndarray], grad: bool, progress: bool | None) -> dict[Key, np.ndarray]:
    """Each variable, and with `grad` each derivative, over the flattened product of `axes`."""
    with suited_to(fn.program.jaxpr):
        devices, run = jax.local_devices(backend=platform()), _compiled_run(platform())
    on_cpu = devices[0].platform == "cpu"
    total = math.prod(map(len, axes))
    leaves, tree = jax.tree.flatten(fn)
    survey = functools.partial(_survey, tree, tuple(map(jax.typeof, leaves)), len(axes))
    keys, shapes, width, may_hang = survey(grad)
    if grad and on_cpu and width * _FEW_LANES > _CPU_WIDTH:
        # A derivative stacks arrays, by direction or by step of a loop, but few of them are in use at once.
        width = max(survey(False).width, width // _MOST_STACKED)
    results = _allocate(total, shapes)
    if total == 0:
        return dict(zip(keys, results, strict=True))

    block = max(1, min(_CPU_WIDTH // width, _CPU_BLOCK) if on_cpu else _ACCELERATOR_WIDTH // width)
    block = min(block, max(16, 2 ** (total - 1).bit_length()))
    longest = min(_BLOCKS_A_TASK, 4 * block) if on_cpu else 1
    if on_cpu and may_hang:  # The user's own linear algebra gets one scenario at a time.
        block = 1
    # Long tasks keep XLA's threads from splitting a block between them, which costs more than it gains.
    workers = max(len(devices), _cores() if on_cpu else 1)
    processes, process = jax.process_count(), jax.process_index()
    on_mesh = involves_a_mesh(leaves)
    if on_mesh:  # Its devices run every block together.
        workers, processes, process = 1, 1, 0
    each = math.ceil(total / (block * workers * processes))
    blocks = math.ceil(each / math.ceil(each / longest))
    size = block * blocks
    share = size * math.ceil(total / size / processes)  # Each process takes one stretch of the grid.
    own = range(min(process * share, total), min((process + 1) * share, total))
    stop_early = threading.Event()
    finished = [0] * workers

    def work(worker: int, show: Callable[[int], None] = lambda done: None) -> None:
        def place(arrays: Any) -> Any:
            return arrays if on_mesh else jax.device_put(arrays, devices[worker % len(devices)])

        local_fn, local_axes = place((fn, axes))
        starts = itertools.takewhile(lambda _: not stop_early.is_set(), own[worker * size :: workers * size])

        def launch(start: int) -> tuple[int, list[Array]]:
            origin = np.array(np.unravel_index(start, tuple(map(len, axes))), np.int32)
            return start, run(local_fn, local_axes, place(origin), blocks, block, grad)

        # Each task is launched before the one ahead of it is collected, so that no core falls idle in between.
        for (start, parts), _ in itertools.pairwise(itertools.chain(map(launch, starts), [(0, [])])):
            stop = min(start + size, total)
            for result, part in zip(results, parts, strict=True):
                result[start:stop] = np.asarray(part)[: stop - start]
            finished[worker] += stop - start
            show(sum(finished))

    with progress_bar(f"{len(own):,} scenarios", len(own), progress) as show:
        if on_mesh:  # A mesh is set for this thread alone.
            work(0, show)
        else:
            _in_threads(work, min(workers, len(own[::size])), lambda: show(sum(finished)), stop_early)
    if processes > 1:
        for result in results:
            _exchange(result, share)
    return dict(zip(keys, results, strict=True))


def _in_threads(work: Callable[[int], None], count: int, report: Callable[[], None], stop: threading.Event) -> None:
    def in_double_precision(worker: int) -> None:
        with jax.enable_x64(True):  # A new thread does not inherit a scoped setting.
            work(worker)

    with ThreadPoolExecutor(max(count, 1)) as pool:
        running = [pool.submit(in_double_precision, worker) for worker in range(count)]
        try:
            while wait(running, timeout=0.1).not_done:
                report()
        finally:
            stop.set()  # for an interrupt
        for worker in running:
            worker.result()


def _exchange(result: np.ndarray, share: int) -> None:
    """Give every process the stretches that the others computed, a piece at a time."""
    piece = min(share, max(1, _EXCHANGED // max(result[0].size * jax.process_count(), 1)))
    for offset in range(0, share, piece):
        parts = [result[p * share : (p + 1) * share][offset : offset + piece] for p in range(jax.process_count())]
        sent = np.zeros((piece, *result.shape[1:]), result.dtype)
        sent[: len(parts[jax.process_index()])] = parts[jax.process_index()]
        for part, received in zip(parts, gathered(sent), strict=True):
            part[:] = received[: len(part)]


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _allocate(total: int, shapes: list[jax.ShapeDtypeStruct]) -> list[np.ndarray]:
    # The system may promise memory that it does not have, and kill the process only when it is filled.
    needed = total * sum(shape.size * shape.dtype.itemsize for shape in shapes)
    if hasattr(os, "sysconf") and needed > os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"):
        raise ValueError(
            f"The grid has {total:,} scenarios, whose results need {needed / 2**30:,.0f} GiB: more than this "
            "machine's memory. Sweep it in parts."
        )
    return [np.empty((total, *shape.shape), shape.dtype) for shape in shapes]


def _scenario(fn: Staged, grad: bool, *xs: Array) -> list[tuple[Key, Array]]:
    if not grad or not xs:
        return [((name, None), value) for name, value in fn(*xs).items()]

    def smooth(*xs: Array) -> tuple[dict[str, Array], dict[str, Array]]:
        values = fn(*xs)
        return {name: v for name, v in values.items() if jnp.issubdtype(v.dtype, jnp.floating)}, values

    values, pull_back, everything = jax.vjp(smooth, *xs, has_aux=True)
    found: list[tuple[Key, Array]] = [((name, None), value) for name, value in everything.items()]
    for name in values:
        # Each variable apart, so that an infinite or NaN one cannot spoil another's derivatives.
        def only(*xs: Array, name: str = name) -> Array:
            return fn(*xs)[name]

        if len(values) == 1 and values[name].ndim == 0:
            derivatives = pull_back({name: jnp.ones_like(values[name])})
        else:
            derivatives = (jax.jacfwd if values[name].size > len(xs) else jax.jacrev)(only, tuple(range(len(xs))))(*xs)
        found += [((name, axis), derivative) for axis, derivative in enumerate(derivatives)]
    return found


class _Survey(NamedTuple):
    keys: list[Key]  # of the outputs
    shapes: list[Any]
    width: int  # the numbers that one scenario needs in its widest array
    may_hang: bool  # on a CPU, if scenarios run side by side


@functools.lru_cache(maxsize=64)
def _survey(tree: Any, avals: tuple[Any, ...], count: int, grad: bool) -> _Survey:
    keys: list[Key] = []

    def outputs(fn: Staged, *xs: Array) -> list[Array]:
        found = _scenario(fn, grad, *xs)
        keys[:] = [key for key, _ in found]
        return [value for _, value in found]

    lanes = 1009  # a prime, so that the arrays which carry the batch can be told from the rest
    fn = jax.tree.unflatten(tree, [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in avals])
    batched = jax.vmap(outputs, in_axes=(None, *[0] * count), axis_size=lanes)
    traced, shapes = jax.make_jaxpr(batched, return_shape=True)(fn, *[jax.ShapeDtypeStruct((lanes,), float)] * count)
    shapes = [jax.ShapeDtypeStruct(shape.shape[1:], shape.dtype) for shape in shapes]
    return _Survey(keys, shapes, widest_array(traced.jaxpr, lanes) // lanes, gives_lapack_a_batch(traced.jaxpr))


@functools.cache
def _compiled_run(platform: str) -> Callable[..., list[Array]]:
    """One for each platform, since the options depend on the one in force."""
    options = cpu_options({"xla_cpu_prefer_vector_width": 512})
    return jax.jit(_run, static_argnums=(3, 4, 5), compiler_options=options)


def _run(fn: Staged, axes: list[Array], origin: Array, blocks: int, block: int, grad: bool) -> list[Array]:
    """`blocks * block` scenarios, from the one whose indices are `origin`. Past the grid's end they wrap."""

    def run_block(first: Array) -> list[Array]:
        carry = first + jnp.arange(block, dtype=jnp.uint32)
        xs: list[Array] = []
        for axis, offset in zip(axes[::-1], origin[::-1].astype(jnp.uint32), strict=True):
            carry, index = jnp.divmod(carry + offset, jnp.uint32(len(axis)))
            xs.insert(0, axis.at[index].get(mode="promise_in_bounds"))
        return jax.vmap(lambda *xs: [value for _, value in _scenario(fn, grad, *xs)], axis_size=block)(*xs)

    parts = lax.map(run_block, block * jnp.arange(blocks, dtype=jnp.uint32))
    return [part.reshape(blocks * block, *part.shape[2:]) for part in parts]
