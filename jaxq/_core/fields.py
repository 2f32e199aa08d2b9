"""Declaring a field's range and rank, and converting a value to fit."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterator
from contextvars import ContextVar
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from .domains import Domain, checked, whole_number
from .labels import Label, as_vector, labels_of

# Values with no labels and no parts.
PLAIN = (float, int, np.ndarray)

# Inside `sharing_sizes`, the largest size so far of each kind. Beyond this, running takes longer than compiling.
_shared_sizes: ContextVar[dict[Hashable, int] | None] = ContextVar("shared_sizes", default=None)
_LARGEST_SHARED = 1024


class Spec(NamedTuple):
    """What a numeric field holds for one scenario."""

    domain: Domain
    rank: int
    time: int
    shared: bool
    observations: bool


def parameter(
    domain: Domain, *, rank: int = 0, time: int = 0, shared: bool = False, observations: bool = False, **options: Any
) -> Any:
    """Declare a numeric field of a model or a distribution, which is then checked, and broadcasts over scenarios.

    Args:
        domain: The range of its values, such as `positive`.
        rank: The number of axes that one scenario has: 0 for a number, 1 for a vector, 2 for a matrix.
        time: The power of time in its unit: 1 for a mean, -1 for a rate. `Distribution.scaled` uses it.
        shared: Whether one number may stand for a whole vector.
        observations: Whether the vector is a sample of data, which in a table would run down a column.
        **options: Options of a dataclass field, such as `default`.

    Returns:
        The field, to assign in the body of the class.
    """
    return eqx.field(metadata={"spec": Spec(domain, rank, time, shared, observations)}, **options)


def converted(convert: Callable[[str, Any], Any], **options: Any) -> Any:
    """A field that `convert(name, value)` checks and normalises."""
    return eqx.field(metadata={"convert": convert}, **options)


def fixed_size(name: str, low: int, high: int) -> Any:
    """A field that holds one whole number, which sets the size of a computation and is compiled in."""

    def convert(value: int) -> int:
        return whole_number(name, value, low, high)

    return eqx.field(static=True, converter=convert)


def size_bound(name: str, limit: int, least: int = 16) -> Any:
    """A hidden field: a power of two no less than the whole numbers in field `name`, which set a size."""
    return eqx.field(metadata={"bounds": (name, limit, least)}, static=True, default=0, kw_only=True, repr=False)


def size_for(kind: Hashable, needed: int, least: int) -> int:
    """The size to compile for: a power of two, or `least`."""
    size = max(least, 2 ** (needed - 1).bit_length())
    if (shared := _shared_sizes.get()) is None:
        return size
    shared[kind] = max(shared.get(kind, 0), min(size, _LARGEST_SHARED))
    return max(size, shared[kind])


@contextlib.contextmanager
def sharing_sizes() -> Iterator[None]:
    """Give each new model the sizes of the largest before it, so that a loop which starts there compiles once."""
    token = _shared_sizes.set({})
    try:
        yield
    finally:
        _shared_sizes.reset(token)


@functools.cache
def size_bounds(cls: type) -> list[tuple[Any, ...]]:
    return [(f.name, *f.metadata["bounds"]) for f in dataclasses.fields(cls) if "bounds" in f.metadata]


@functools.cache
def declared_fields(cls: type) -> tuple[tuple[str, Spec | None, Any], ...]:
    """Each field's name, with its spec or its converter where it has one."""
    return tuple((f.name, f.metadata.get("spec"), f.metadata.get("convert")) for f in dataclasses.fields(cls))


def row_for_each(name: str) -> str:
    """Advice for a vector of the wrong length, which is often meant as several scenarios."""
    return f"To compare scenarios, give each a row, as in {name}=[[1], [2], [3]]."


def as_parameter(owner: str, name: str, value: Any, spec: Spec, labels: list[Label]) -> Any:
    """`value` as a field with this spec holds it. Its labels, if it has any, are added to `labels`."""
    if type(value) is float and spec.rank == 0 and spec.domain.contains(value):
        return np.float64(value)  # The commonest case, by the shortest way.
    title = f"{owner}: {name}"
    if not isinstance(value, PLAIN):
        if spec.rank == 1:
            value = as_vector(title, value, spec.observations)
        for label in labels_of(name, value, spec.rank):
            # Data may be offset, as gaps are from the customers that they separate.
            labels.append(
                label._replace(order_only=True) if spec.observations and not label.is_scenario_axis else label
            )
    value = checked(title, value, spec.domain)
    value = value[None] if spec.shared and value.ndim == 0 else value
    if value.ndim < spec.rank:
        kind = "a list or array" if spec.rank == 1 else "a matrix"
        raise ValueError(f"{title} must be {kind}, but got shape {value.shape}.")
    return value
