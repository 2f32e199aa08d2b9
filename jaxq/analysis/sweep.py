"""A function on every point of a grid, as a labelled dataset."""

import contextlib
import itertools
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from .._core.domains import UNTRACEABLE
from .._core.fields import sharing_sizes
from .._jax.internals.tracers import is_traced
from .._jax.precision import require_double_precision
from .._jax.staging import Staged, stage
from ._grid import evaluate_grid
from ._keywords import in_order

if TYPE_CHECKING:
    import xarray

# With more whole-number axes than this, each is tried alone first, since their subsets are too many to try in turn.
_FEW_WHOLE = 3


def sweep(
    fn: Callable[..., Any], grid: Mapping[str, Any], *, grad: bool = False, progress: bool | None = None
) -> "xarray.Dataset":
    """Evaluate a function at every combination of some inputs, compiled once, and on every core and device.

    After `jax.distributed.initialize`, every process makes the same call, and each gets the whole result.

    Args:
        fn: A function that takes one value from each axis as keywords, and can be traced by JAX. It returns a number,
            an array, or a dict of them.
        grid: The axes: each keyword of `fn`, with a list or a one-dimensional array of its values. A single number is
            held fixed. An axis of strings or distributions is looped over, and has no derivatives. So is an axis of
            whole numbers that `fn` needs as plain numbers: to set a size (a capacity, a population, the servers of
            `GIGc`), or for `int`, `if` or NumPy.
        grad: Whether to give the derivatives along each real axis too.
        progress: Whether to show a progress bar. By default a sweep that lasts over a second shows one on a terminal.

    Returns:
        An `xarray.Dataset` with a dimension for each axis. Its variable is `value`, or each key of the dict that `fn`
        returns. With `grad=True` it also has `d_<variable>_d_<axis>`. An invalid scenario gives NaN.

    Raises:
        ValueError: The grid is empty, an axis is not one-dimensional, or the result would not fit in memory.
        TypeError: It is called inside `jit`, `vmap` or `grad`, or `fn` returns something else.

    Example:
        >>> import jaxq as jq
        >>> wait = lambda rate, scv: jq.MG1(rate, jq.from_scv(1.0, scv)).mean_wait()
        >>> table = jq.sweep(wait, {"rate": [0.5, 0.8], "scv": [0, 1, 4]}, grad=True)
        >>> print(f"{table.d_value_d_rate.sel(rate=0.8, scv=1).item():.1f}")
        25.0
    """
    require_double_precision()
    if not isinstance(grid, Mapping) or not grid:
        raise ValueError('grid must be a dict with at least one axis, such as {"rate": [1.0, 2.0]}.')
    axes = {name: _axis(name, values) for name, values in grid.items()}
    looped = {name for name, axis in axes.items() if axis.dtype.kind not in "iuf"}
    whole = [name for name, axis in axes.items() if axis.dtype.kind in "iu"]
    whole += [
        name
        for name, axis in axes.items()
        if axis.dtype.kind == "f" and np.all(np.isfinite(axis) & (np.trunc(axis) == axis))
    ]
    if len(whole) > _FEW_WHOLE:
        looped |= {name for name in whole if _must_be_plain(name, fn, axes, looped, whole)}
        whole = [name for name in whole if name not in looped]
    # Loop over as few of the whole-number axes as will do.
    for count in range(len(whole)):
        for some in itertools.combinations(whole, count):
            with contextlib.suppress(*UNTRACEABLE):
                return _sweep(fn, axes, looped | set(some), grad, progress)
    try:
        return _sweep(fn, axes, looped | set(whole), grad, progress)
    except UNTRACEABLE as error:
        error.add_note(
            "sweep traces its function, and gives it plain numbers only from axes whose values are all whole. Keep "
            "those out of jax.numpy. If the function needs other plain numbers, as it does to read `warnings` or to "
            "search around a simulation, call it in a Python loop instead."
        )
        raise


def _axis(name: str, values: Any) -> np.ndarray:
    if any(map(is_traced, jax.tree.leaves(values))):
        raise TypeError(f"Axis {name!r} is traced. sweep returns a dataset, so call it outside jit, vmap and grad.")
    try:
        axis = np.asarray(values)
    except ValueError:
        raise ValueError(f"Axis {name!r} must be a flat list of values, but its entries differ in length.") from None
    if axis.dtype.kind == "U" and axis.ndim == 1 and not all(isinstance(value, str) for value in values):
        axis = np.array(values, object)  # NumPy would make text of the numbers among them.
    if axis.ndim > 1:
        raise ValueError(f"Axis {name!r} must be one-dimensional, but it has shape {axis.shape}.")
    return axis


def _points(axes: dict[str, np.ndarray], names: list[str]) -> list[dict[str, Any]]:
    combinations = itertools.product(*(axes[name].ravel().tolist() for name in names))
    return [dict(zip(names, values, strict=True)) for values in combinations]


def _staged(fn: Callable[..., Any], names: list[str], fixed: dict[str, Any]) -> tuple[Staged, Any]:
    """`fn`, traced in those of its keywords, `names`, that are not `fixed`."""
    traced = [name for name in names if name not in fixed]

    def call(*xs: jax.Array) -> dict[str, jax.Array]:
        return _variables(in_order(fn, names)(**fixed, **dict(zip(traced, xs, strict=True))))

    return stage(call, *[jax.ShapeDtypeStruct((), float)] * len(traced))


def _must_be_plain(
    name: str, fn: Callable[..., Any], axes: dict[str, np.ndarray], looped: set[str], whole: list[str]
) -> bool:
    """Whether `fn` cannot be traced in one whole-number axis, even when all the others are plain."""
    try:
        plain = {other: int(axes[other].flat[0]) for other in whole if other != name}
        for point in _points(axes, list(looped)):
            _staged(fn, list(axes), point | plain)
    except Exception as error:  # Another error settles nothing: an invalid value raises if plain, and not if traced.
        return isinstance(error, UNTRACEABLE)
    return False


def _sweep(
    fn: Callable[..., Any], axes: dict[str, np.ndarray], looped: set[str], grad: bool, progress: bool | None
) -> "xarray.Dataset":
    import xarray

    outer = [name for name in axes if name in looped]
    inner = [name for name in axes if name not in looped]
    points = _points(axes, outer)
    sizes = [name for name in outer if axes[name].dtype.kind in "iuf"]
    parts: list[Any] = [None] * len(points)
    with sharing_sizes():
        for index in sorted(range(len(points)), key=lambda index: [-points[index][name] for name in sizes]):
            fixed = points[index] | {name: int(points[index][name]) for name in sizes}
            staged, shapes = _staged(fn, list(axes), fixed)
            real_axes = [axes[name].ravel().astype(float) for name in inner]
            parts[index] = evaluate_grid(staged, real_axes, grad, progress)
    if not parts:
        raise ValueError(f"An axis that is looped over must not be empty: {', '.join(outer)}.")

    dims = [name for name in outer + inner if axes[name].ndim]
    variables = {}
    for key, axis in parts[0]:
        data = parts[0][key, axis] if len(parts) == 1 else np.stack([part[key, axis] for part in parts])
        own = shapes[key].shape
        name = key if axis is None else f"d_{key}_d_{inner[axis]}"
        if name in axes or name in variables:
            raise ValueError(f"{name!r} would name both a result and an axis, or two results. Rename one.")
        own_dims = [f"{key}_dim_{i}" for i in range(len(own))]
        variables[name] = dims + own_dims, data.reshape(tuple(len(axes[d]) for d in dims) + own)
    table = xarray.Dataset(variables, coords=axes).transpose(*(name for name in axes if axes[name].ndim), ...)
    for name, axis in axes.items():
        if axis.dtype == object:  # A file cannot hold a distribution, so it gets the text of each label.
            table[name].encoding["dtype"] = axis.astype(str).dtype
    return table


def _variables(result: Any) -> dict[str, jax.Array]:
    named = result if isinstance(result, Mapping) else {"value": result}
    for key, value in named.items():
        if not isinstance(value, jax.Array | np.ndarray | np.generic | float | int):
            raise TypeError(
                f"fn must return a number, an array or a dict of them, but {key!r} is a {type(value).__name__}."
            )
    return {str(key): jnp.asarray(value) for key, value in named.items()}
