"""Short texts for values, models and results."""

from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from .._jax.internals.tracers import is_traced

# An array of up to `_MOST_SHOWN` numbers prints on about one line. So do `_END_SHOWN` from each end of a longer one.
_MOST_SHOWN, _END_SHOWN = 12, 4
# Whole numbers in a result, such as the servers at each station, are short, and are the answer itself.
_MOST_WHOLE_SHOWN = 50


def as_call(instance: Any, names: Iterable[str], with_ends: bool = False) -> str:
    """An object as the call that would make it, from those of its attributes `names` that are not None."""
    values = {name: getattr(instance, name) for name in names}
    shown = [f"{name}={describe(value, with_ends)}" for name, value in values.items() if value is not None]
    return f"{type(instance).__name__}({', '.join(shown)})"


def describe(value: Any, with_ends: bool = False) -> str:
    """A short text for a value or a container of them, with numbers to six digits.

    A long array is given by its shape and, `with_ends`, by its first and last entries too.
    """
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key!r}: {describe(item, with_ends)}" for key, item in value.items()) + "}"
    if isinstance(value, tuple | list):
        return "[" + ", ".join(describe(item, with_ends) for item in value) + "]"
    if isinstance(value, float):
        return f"{value:.6g}"
    if not isinstance(value, np.ndarray | np.generic | jax.Array):
        return repr(value)
    if is_traced(value):
        return f"<traced array of shape {value.shape}>"
    if value.size <= (_MOST_WHOLE_SHOWN if with_ends and value.dtype == np.int64 else _MOST_SHOWN):
        return describe(value.tolist())
    if not with_ends or not getattr(value, "is_fully_addressable", True):  # Other processes may hold the ends.
        return f"<array of shape {value.shape}>"
    entries = np.asarray(value).flat
    first, last = (", ".join(map(describe, end.tolist())) for end in (entries[:_END_SHOWN], entries[-_END_SHOWN:]))
    return f"[{first}, ..., {last}] of shape {value.shape}"
