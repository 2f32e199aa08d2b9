"""The ranges that parameters may take, and the conversion and checking of a value against one."""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from .._jax.internals.tracers import is_traced as is_traced
from .._jax.precision import require_double_precision
from .values import is_frozen


class Domain(NamedTuple):
    """The range of values that a parameter may take.

    Args:
        description: The words that follow "must be" in an error, such as "at least 1".
        contains: A function that says which entries of an array are in the range. Write it with operators alone, such
            as `lambda x: (x >= 1) & (x < 5)`, so that it serves floats, NumPy and JAX alike.
        allows_complex: Whether the values may be complex.
    """

    description: str
    contains: Callable[[Any], Any]
    allows_complex: bool = False


real = Domain("finite", lambda x: abs(x) < np.inf)
extended_real = Domain("a number, not NaN", lambda x: x == x)
positive = Domain("positive and finite", lambda x: (x > 0) & (x < np.inf))
non_negative = Domain("non-negative and finite", lambda x: (x >= 0) & (x < np.inf))
probability = Domain("in [0, 1]", lambda x: (x >= 0) & (x <= 1))
open_probability = Domain("in (0, 1)", lambda x: (x > 0) & (x < 1))
counting = Domain("a whole number, at least 1", lambda x: (x >= 1) & (x < np.inf) & (x // 1 == x))
whole = Domain("a whole number, at least 0", lambda x: (x >= 0) & (x < np.inf) & (x // 1 == x))
right_half_plane = Domain(
    "finite, with a non-negative real part", lambda s: (s.real >= 0) & (abs(s) < np.inf), allows_complex=True
)


def is_readable(value: Any) -> bool:
    """Whether this process has the numbers in `value`: it is not traced, nor partly on another machine."""
    if isinstance(value, jax.Array):
        return not is_traced(value) and (value.is_fully_addressable or value.is_fully_replicated)
    return True


def checked(name: str, value: Any, domain: Domain) -> Any:
    """`value` as a double-precision array. Raises if it is concrete and outside `domain`."""
    if type(value) is float and domain.contains(value):
        return np.array(value)
    array = _as_array(name, value, domain.allows_complex)
    if is_readable(array):
        concrete = np.asarray(array)
        with np.errstate(invalid="ignore"):
            inside = domain.contains(concrete)
        if not inside.all():
            index = _first_failure(inside)
            place = f" at index {', '.join(map(str, index))}" if index else ""
            raise ValueError(f"{name} must be {domain.description}, but got {concrete[index]}{place}.")
    return array


def _as_array(name: str, value: Any, allows_complex: bool) -> Any:
    if isinstance(value, list | tuple) and any(map(is_traced, jax.tree.leaves(value))):
        value = jnp.asarray(value)
    if isinstance(value, jax.Array):
        require_double_precision()
    elif not is_frozen(value):
        # Left in NumPy, which is far quicker to check; copied, so that the owner cannot change it later.
        try:
            array = np.array(np.ma.filled(value * 1.0, np.nan) if np.ma.isMaskedArray(value) else value)
            value = array.astype(float) if array.dtype == object and value is not None else array
        except (TypeError, ValueError):
            raise TypeError(f"{name} must be a number or a regular array of numbers, but got {value!r}.") from None
    if allows_complex and value.dtype.kind == "c":
        return value.astype(np.complex128)
    if not (value.dtype.kind in "iub" or jnp.issubdtype(value.dtype, jnp.floating)):
        raise TypeError(f"{name} must be a real number or an array of them, but got {value!r}.")
    return value if value.dtype == np.float64 and not getattr(value, "weak_type", False) else value.astype(np.float64)


def _first_failure(holds: np.ndarray) -> tuple[int, ...]:
    return tuple(int(i) for i in np.unravel_index(np.argmin(holds), np.shape(holds)))


class Condition(NamedTuple):
    """A relation that must hold between parameters. A model or a distribution yields them from `_conditions`.

    Args:
        holds: Whether it holds, for each scenario.
        message: The error where it does not, with `{}` for each of `values`.
        values: The arrays whose entries, in the first scenario that fails, go into the message.
    """

    holds: "ArrayLike"
    message: str
    values: tuple[Any, ...] = ()

    def enforce(self) -> None:
        """Raise a `ValueError` if the relation fails in any scenario. A traced one is left to give NaN."""
        if is_traced(self.holds) or np.all(self.holds):
            return
        index = _first_failure(np.asarray(self.holds))
        values = (np.broadcast_to(value, np.shape(self.holds))[index] for value in self.values)
        raise ValueError(self.message.format(*values))


def whole_number(name: str, value: Any, low: int, high: int) -> int:
    """A Python integer in [low, high], for a value that sets the size of a computation."""
    if is_traced(value):
        raise TracedSizeError(
            f"{name} sets the size of the computation here, so it must be a plain whole number. It cannot be a "
            "variable of minimize, solve or sensitivity, nor be traced by jit, vmap or grad: hold it fixed there. "
            "To search over it, use fewest_servers, allocate_servers or sweep."
        )
    if isinstance(value, bool | str) or np.ndim(value) != 0:
        raise ValueError(f"{name} must be one whole number from {low} to {high:,}, but got {value!r}.")
    try:
        number = operator.index(value)
    except TypeError:
        number = int(value) if value is not None and float(value).is_integer() else low - 1
    if not low <= number <= high:
        raise ValueError(f"{name} must be a whole number from {low} to {high:,}, but got {value}.")
    return number


def largest_whole_number(name: str, values: Any, low: int, high: int) -> int:
    """The largest of an array of values that each pass `whole_number`, and at least 1."""
    distinct = [values] if is_traced(values) else np.unique(values)
    return max([1, *(whole_number(name, value, low, high) for value in distinct)])


class TracedSizeError(TypeError):
    """A traced value stands where a plain whole number is needed."""


# A function raises one of these if it needs plain numbers, as GIMc does, or as Python's `int` and `if` do.
UNTRACEABLE = (TracedSizeError, jax.errors.JAXTypeError, jax.errors.JAXIndexError)


def random_key(key: Any) -> Any:
    if not isinstance(key, jax.Array | np.ndarray):
        raise TypeError(f"key must be a JAX random key, but got {key!r}. Write jax.random.key(0).")
    return key


def one_of(name: str, value: Any, options: tuple[Any, ...]) -> Any:
    if is_traced(value) or np.ndim(value) != 0 or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, but got {value!r}.")
    return options[options.index(value)]
