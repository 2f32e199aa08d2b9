"""Checks on the fields of a network that hold either one number, or one for each node or class."""

from typing import Any

import numpy as np

from .._core.domains import is_readable
from .._core.fields import row_for_each


def check_length(network: Any, name: str, count: int, item: str) -> None:
    """Raise an error unless the field is absent, or has one entry, or has one for each of `count` items."""
    values = getattr(network, name)
    if values is not None and (size := values.shape[-1]) not in (1, count):
        problem = f"{name} must be one number or one per {item} ({count}), but has {size}."
        raise ValueError(f"{type(network).__name__}: {problem} {row_for_each(name)}")


def is_all_ones(values: Any) -> bool:
    """Whether a field is known to be 1 everywhere, in a single scenario. `None` stands for 1."""
    return values is None or (is_readable(values) and values.ndim == 1 and bool(np.all(np.asarray(values) == 1)))
