"""A user's function of the parameters, compiled once with its Jacobian, for a search in NumPy to call."""

import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..._core.labels import is_labelled
from ..._jax.compiling import jit
from ..._jax.staging import Staged, stage
from .._arguments import is_numbers
from .._minimize.problem import Layout, flatten
from .._naming import in_order_of


class Function:
    """Maps a vector of parameters to a vector of results. It remembers its latest point."""

    def __init__(self, fn: Callable[..., Any], x0: Any, args: tuple[Any, ...] = ()) -> None:
        self._fn, self._x0, self._args, self._variables = fn, x0, args, Layout.of(x0)
        # The arrays of numbers that the function reads from `args`, by name.
        self.inputs: dict[str, np.ndarray] = {}
        staged, self.shapes = self._staged()
        self._program, self._results = jax.device_put(staged), Layout.of(self.shapes)
        self._is_forward, self._latest, self.evaluations = True, (b"", (np.zeros(0), np.zeros(0))), 0

    def _staged(self) -> tuple[Staged, Any]:
        """The columns of `args` are traced if the function allows it.

        A gap or a bad value then spoils its own row alone, where a concrete one would raise an error. Failing that,
        those of whole numbers stay concrete, since they may set sizes. Failing that too, `args` are passed as they are.
        """

        def call(is_traced: Callable[[np.ndarray], bool] | None, x: Any, zero: Array) -> Any:
            def column(name: str, values: np.ndarray) -> Any:
                self.inputs[name] = values
                return values + zero.astype(values.dtype) if is_traced and is_traced(values) else values

            result = self._fn(x, *(self._converted(column) if is_traced else self._args))
            self._example = result
            return jax.tree.map(_as_floats, result, is_leaf=is_numbers)

        errors: list[Exception] = []
        for is_traced in (lambda _: True, lambda values: bool(np.any(values % 1 != 0)), None)[: 3 if self._args else 1]:
            try:
                found = stage(functools.partial(call, is_traced), self._x0, np.zeros(()))
            except Exception as error:
                errors.append(error)
            else:
                self._example = in_order_of(self._example, found[1])
                return found
        # pandas cannot compute with a traced number, so that error of the last attempt says nothing of the cause.
        raise errors[0] if isinstance(errors[-1], jax.errors.JAXTypeError) else errors[-1]

    def _converted(self, column: Callable[[str, np.ndarray], Any]) -> list[Any]:
        return [_with_arrays(arg, f"args[{place}]", column) for place, arg in enumerate(self._args)]

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The results, and their derivatives with a row for each."""
        if self._latest[0] != x.tobytes():
            operands = self._program, self._variables, x
            try:
                values, jacobian = _with_jacobian(*operands, self._is_forward)
            except TypeError:  # A function with a `custom_vjp` has no forward derivative.
                self._is_forward = False
                values, jacobian = _with_jacobian(*operands, self._is_forward)
            self._latest = x.tobytes(), (np.asarray(values), np.asarray(jacobian))
            self.evaluations += 1
        return self._latest[1]

    def as_parameters(self, vector: Any) -> Any:
        return in_order_of(self._x0, jax.device_put(self._variables.unflatten(vector)))

    def as_results(self, vector: Any) -> Any:
        return in_order_of(self._example, jax.device_put(self._results.unflatten(vector)))

    def complaint(self, x: np.ndarray) -> str:
        """What the function's models say of concrete values, to follow a sentence about a NaN. It may be nothing."""
        try:
            self._fn(self.as_parameters(x), *self._converted(lambda _, values: values))
        except ValueError as error:
            return f" {error}"
        except Exception:  # It may not work on plain arrays.
            return ""
        return ""


@functools.partial(jit, static_argnums=(1, 3))
def _with_jacobian(fn: Staged, variables: Layout, x: ArrayLike, is_forward: bool) -> tuple[Array, Array]:
    def twice(x: Array) -> tuple[Array, Array]:
        values = flatten(fn(variables.unflatten(x), jnp.zeros(())))
        return values, values

    jacobian, values = (jax.jacfwd if is_forward else jax.jacrev)(twice, has_aux=True)(x)
    return values, jacobian


def _as_floats(value: Any) -> Array:
    try:
        return jnp.asarray(value, float)
    except (TypeError, ValueError):
        raise TypeError(f"The function must return arrays of numbers, but it returned {value!r}.") from None


class _Table(Mapping[Any, Any]):
    """The columns of a pandas table or a dict, by key or as attributes. Only those that are read count as inputs."""

    def __init__(self, columns: Any, column: Callable[[str, np.ndarray], Any]) -> None:
        self._columns, self._column = columns, column

    def __getitem__(self, key: Any) -> Any:
        return _with_arrays(self._columns[key], str(key), self._column)

    def __getattr__(self, name: str) -> Any:
        if name not in self._columns:
            raise AttributeError(f"The table has no column {name!r}.")
        return self[name]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)


def is_table(value: Any) -> bool:
    return is_labelled(value) and hasattr(value, "columns")


def _with_arrays(arg: Any, name: str, column: Callable[[str, np.ndarray], Any]) -> Any:
    """`arg`, with each array of numbers replaced by `column(its name, its values)`."""
    if is_table(arg) or type(arg) is dict:
        return _Table(arg, column)
    if isinstance(arg, Mapping) or not (is_labelled(arg) or isinstance(arg, np.ndarray | jax.Array) or is_numbers(arg)):
        return arg
    kind = getattr(getattr(arg, "dtype", np.dtype(float)), "kind", "O")
    if kind not in "iuf" or np.ndim(arg) == 0:
        return np.asarray(arg) if kind == "b" else arg
    values = np.asarray(arg)
    if values.dtype.kind in "US":
        return arg
    if values.dtype.kind not in "iu" or np.ma.is_masked(arg):
        values = as_floats(name, arg)
    return column(str(getattr(arg, "name", None) or name), values)


def as_floats(name: str, value: Any) -> np.ndarray:
    """An array in which whatever stood for a gap is NaN."""
    try:
        if np.asarray(value).dtype.kind in "mM":
            raise TypeError("For durations, pass .dt.total_seconds().")
        if hasattr(value, "iloc"):
            return value.to_numpy(float, na_value=np.nan)
        return np.ma.filled(np.ma.asarray(value).astype(float), np.nan)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a regular array of numbers, with NaN for a gap. {error}") from None
