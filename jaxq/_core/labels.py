"""Inputs from pandas and xarray. Arrays are paired by position, so labels that disagree with that are an error."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple


class Label(NamedTuple):
    """One labelled axis of an input."""

    source: str
    position: int  # Scenario axes count back from -1. A parameter's own axes, of a vector or a matrix, are 0.
    size: int
    dimension: Any  # xarray's name for it, or None
    index: Any  # a pandas index, or None
    order_only: bool  # Its labels may differ from others', so long as they are not the same ones reordered.

    @property
    def is_scenario_axis(self) -> bool:
        return self.position < 0


def _library(value: Any) -> str | None:
    """Whether `value` is from pandas or from xarray, found without importing either."""
    if hasattr(type(value), "dims") and hasattr(type(value), "sizes"):
        return "xarray"
    return "pandas" if hasattr(type(value), "iloc") else None


def is_labelled(value: Any) -> bool:
    return _library(value) is not None


def as_vector(name: str, value: Any, observations: bool) -> Any:
    """`value`, or its column if it is a table with just one. The rows of any other table are scenarios."""
    if _library(value) == "xarray" and observations and value.ndim == 2 and value.shape[1] == 1:
        return value[:, 0]
    if _library(value) != "pandas" or value.ndim != 2:
        return value
    rows, columns = value.shape
    if columns == 1:
        return value.iloc[:, 0]
    if observations and rows > columns:
        raise ValueError(
            f"{name} is a table of {rows} rows and {columns} columns, and each row would be taken for a separate "
            "sample. Choose one column, or pass table.T for a sample a column."
        )
    return value


def labels_of(name: str, value: Any, rank: int = 0) -> list[Label]:
    """The labelled axes of `value`, whose last `rank` axes belong to one scenario."""
    if isinstance(value, list | tuple):
        if not value or not is_labelled(value[0]):
            return []
        return [label for i, item in enumerate(value) for label in labels_of(f"{name}[{i}]", item, rank)]
    library = _library(value)
    if library is None:
        return []
    if library == "pandas":
        axes = [(None, index) for index in value.axes]
    else:
        indexes = getattr(value, "indexes", {})
        axes = [(dimension, indexes.get(dimension)) for dimension in value.dims]
    # The rows and columns of a matrix may have names of their own, such as "from" and "to".
    return [
        Label(name, min(axis - len(axes) + rank, 0), size, dimension, index, rank > 1 and axis >= len(axes) - rank)
        for axis, (size, (dimension, index)) in enumerate(zip(value.shape, axes, strict=True))
        if size > 1
    ]


class MisalignedError(ValueError):
    """Two inputs have labels that disagree with their positions."""


def require_same_order(inputs: dict[str, Any]) -> None:
    """For inputs that a user's function pairs in some unknown way: refuse only the same labels in another order."""
    labels = [label for name, value in inputs.items() for label in labels_of(name, value)]
    require_aligned([label._replace(position=0, order_only=True) for label in labels])


def require_aligned(labels: Sequence[Label]) -> None:
    for first, second in itertools.combinations(labels, 2):
        if problem := _disagreement(first, second):
            raise MisalignedError(
                f"{first.source} and {second.source} {problem}, and jaxq pairs values by position. Align them first "
                "(Series.align, or xarray.align and xarray.broadcast), or drop the labels with .to_numpy()."
            )


def _disagreement(first: Label, second: Label) -> str | None:
    named = first.dimension is not None and second.dimension is not None
    if first.position != second.position:
        shared = named and first.dimension == second.dimension
        return f"have the dimension {first.dimension!r} in different places" if shared else None
    indexed = first.index is not None and second.index is not None
    differ = indexed and not first.index.equals(second.index)
    if first.order_only or second.order_only:
        reordered = differ and set(first.index) == set(second.index)
        return "have the same labels in different orders" if reordered else None
    if not first.is_scenario_axis and first.size != second.size:
        return None  # Vectors of different lengths, such as gaps and services, are not paired one to one.
    if named and first.dimension != second.dimension:
        return f"lie along different dimensions, {first.dimension!r} and {second.dimension!r}"
    return "have different indexes" if differ else None
