"""`measure`: turns a method written for one scenario into a checked, broadcasting, compiled one."""

import functools
import inspect
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Any, Generic, TypeVar, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._jax.compiling import jit
from .._jax.guards import nan_unless
from .._jax.internals.tracers import trace_state
from .._jax.precision import require_double_precision
from .._jax.sharding import wherever_placed
from .domains import Domain, checked
from .labels import labels_of, require_aligned
from .parameters import Parametric, batch_shape, is_built_in

Method = TypeVar("Method", bound=Callable[..., Any])
Value = TypeVar("Value")
Check = Domain | Callable[[str, Any], Any]

# Set while a measure's body is traced. The measures that it calls need no second round of checks, and this
# holds their results, so that a root which two of them need is found once.
_nested: ContextVar[list[tuple[Any, ...]] | None] = ContextVar("nested", default=None)


@overload
def measure(method: Method, /) -> Method: ...
@overload
def measure(**checks: Check) -> Callable[[Method], Method]: ...
def measure(method: Callable[..., Any] | None = None, /, **checks: Check) -> Any:
    """Make a method that is written for one scenario check its inputs, broadcast over scenarios, and compile.

    Write `@measure` above a method with no arguments, and `@measure(x=non_negative)` above one that takes `x`.

    Args:
        method: The method of a model or a distribution.
        **checks: An entry for each of its arguments. A `Domain` makes the argument a real value, which broadcasts with
            the parameters. A function `(name, value) -> value` checks one that is compiled in, such as a size.

    Returns:
        The measure, or a decorator if only `checks` are given.

    Raises:
        TypeError: An argument of the method has no entry in `checks`.
    """
    if method is None:
        return lambda method: measure(method, **checks)
    signature, takes_padding = inspect.signature(method), is_built_in(method)
    if unchecked := [name for name in list(signature.parameters)[1:] if name not in checks]:
        name = unchecked[0]
        raise TypeError(f"{method.__name__}: the argument {name} needs a domain, as in @measure({name}=non_negative).")

    @functools.wraps(method)
    def wrapper(self: Parametric, *args: Any, **kwargs: Any) -> Any:
        require_double_precision()
        known = _nested.get()
        arrays, options = {}, []
        if checks or args or kwargs:
            bound = signature.bind(self, *args, **kwargs)
            bound.apply_defaults()
            for name, check in checks.items():
                if isinstance(check, Domain):
                    arrays[name] = checked(name, bound.arguments[name], check)
                else:
                    options.append((name, check(name, bound.arguments[name])))
            if labels := [label for name in arrays for label in labels_of(name, bound.arguments[name])]:
                require_aligned([*self._scenario_labels(), *labels])
        domains = tuple((name, checks[name]) for name in arrays)
        model = self
        if known is None:
            model = self._prepared()._with_padded_samples() if takes_padding else self._prepared()
        leaves, tree = jax.tree.flatten(model)
        # A user's subclass may hold counts, strings or functions: those are compiled in.
        fixed = tuple(None if isinstance(leaf, _NUMERIC) else leaf for leaf in leaves)
        numbers = [leaf for leaf in leaves if isinstance(leaf, _NUMERIC)]
        call = method, tree, fixed, domains, tuple(options)
        numbers += arrays.values()
        if known is None:
            return _compiled(call, *numbers)
        key = call, trace_state(), list(map(id, numbers))
        if not any(key == entry[0] for entry in known):
            known.append((key, _evaluate(call, *numbers), numbers))  # Holding `numbers` keeps their ids theirs.
        return next(entry[1] for entry in known if key == entry[0])

    return wrapper


_NUMERIC = (np.ndarray, float, jax.Array, np.generic)
_FEW_NUMBERS = 64


def _evaluate(call: tuple[Any, ...], *numbers: Any) -> Any:
    method, tree, fixed, domains, options = call

    def rebuild(numbers: Sequence[Any]) -> tuple[Parametric, dict[str, Any]]:
        rest = (x if isinstance(x, jax.Array) else jnp.asarray(x) for x in numbers)
        model = jax.tree.unflatten(tree, [next(rest) if leaf is None else leaf for leaf in fixed])
        return model, {name: next(rest) for name, _ in domains}

    def scenario(*numbers: Any) -> Any:
        model, arrays = rebuild(numbers)
        if _nested.get() is not None:
            return method(model, **arrays, **dict(options))
        token = _nested.set([])
        try:
            result = method(model, **arrays, **dict(options))
        finally:
            _nested.reset(token)
        valid = model._is_valid()
        for name, domain in domains:
            valid &= domain.contains(arrays[name])
        return jax.tree.map(lambda value: nan_unless(valid, value, numbers), result)

    model, arrays = rebuild(numbers)
    shapes = [shape for shape, leaf in zip(model._scenario_shapes(), fixed, strict=True) if leaf is None]
    shapes += [(name, array.shape) for name, array in arrays.items()]
    if _nested.get() is not None:
        return over_scenarios(scenario, numbers, shapes)
    ranks = [len(shape) for _, shape in shapes]
    return wherever_placed(lambda *numbers: over_scenarios(scenario, numbers, shapes), numbers, ranks)


def _is_small(call: tuple[Any, ...], *numbers: Any) -> bool:
    # An option, such as a number of customers, may set a size. Axes that broadcast multiply.
    return not call[-1] and sum(getattr(number, "size", 1) for number in numbers) <= _FEW_NUMBERS


_compiled = jit(_evaluate, _is_small, static_argnums=0)


def over_scenarios(fn: Callable[..., Any], arrays: Sequence[Any], shapes: list[tuple[str, tuple[int, ...]]]) -> Any:
    """Map `fn` over the broadcast of `shapes`, the named leading shapes of `arrays`.

    There is one `vmap` an axis and nothing is copied, so work that an axis does not touch is done once.
    """
    batch = batch_shape(shapes)
    varies = []
    squeezed = []
    for array, (_, shape) in zip(arrays, shapes, strict=True):
        padded = (1,) * (len(batch) - len(shape)) + shape
        varies.append([size != 1 for size in padded])
        ones = tuple(axis for axis, size in enumerate(shape) if size == 1)
        squeezed.append(jnp.squeeze(array, ones) if ones else array)
    for axis in reversed(range(len(batch))):
        in_axes = tuple(0 if flags[axis] else None for flags in varies)
        fn = jax.vmap(fn, in_axes=in_axes, axis_size=batch[axis])
    return fn(*squeezed)


class measure_property(Generic[Value]):
    """A measure read as an attribute. Unlike `property`, a subclass may replace it with a field."""

    def __init__(self, method: Callable[[Any], Value]) -> None:
        self._method = measure(method)
        self.__doc__ = method.__doc__

    def __get__(self, instance: Any, owner: type | None = None) -> Value:
        return self if instance is None else self._method(instance)  # type: ignore[return-value]


def elementwise(fn: Callable[..., Any], *arrays: Array) -> Any:
    """Apply a function of scalars to arrays that broadcast."""
    return over_scenarios(fn, arrays, [("argument", jnp.shape(array)) for array in arrays])
