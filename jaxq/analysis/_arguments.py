"""The start, bounds, constraints and level that a user gives to a search or a fit, checked and put in one form."""

import dis
import inspect
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.domains import Condition, Domain, checked, extended_real, open_probability
from .._jax.sharding import eagerly

# A number, an array, or a dict, list or other pytree of them.
PyTree: TypeAlias = Any
Constraint: TypeAlias = Callable[..., PyTree]


def as_bounds(lower: Any, upper: Any, x0: Any) -> tuple[Any, Any]:
    """Both bounds, checked, with the structure and shapes of `x0`."""
    lower, upper = _bound("lower", lower, x0, -np.inf), _bound("upper", upper, x0, np.inf)
    with eagerly(lower, upper):
        for low, high in zip(jax.tree.leaves(lower), jax.tree.leaves(upper), strict=True):
            Condition(low <= high, "lower must not exceed upper, but got {} and {}.", (low, high)).enforce()
    return lower, upper


def as_constraints(constraints: Any, fn: Callable[..., Any], args: tuple[Any, ...]) -> Callable[[Any], Any]:
    """One function of `x` alone, with floating-point results."""

    def call(constraint: Any, x: Any) -> Any:
        if not callable(constraint):
            raise TypeError(
                f"constraints must be a function of x that is at most 0 where feasible, but got {constraint!r}."
            )
        return constraint(x, *_arguments_for(constraint, fn, args))

    def as_limit(value: Any) -> Array:
        if jnp.asarray(value).dtype == bool:
            raise TypeError("constraints must return numbers, not truth values. For a <= b, return a - b.")
        return jnp.asarray(value, float)

    def limits(x: Any) -> Any:
        several = isinstance(constraints, list | tuple)
        found = [call(each, x) for each in constraints] if several else call(constraints, x)
        return jax.tree.map(as_limit, found, is_leaf=is_numbers)

    return (lambda x: None) if constraints is None else limits


def _arguments_for(constraint: Callable[..., Any], fn: Callable[..., Any], args: tuple[Any, ...]) -> list[Any]:
    """What follows `x` in a call of `constraint`.

    A parameter with a default keeps it, unless `fn` has one of the same name in the same place, or has no use for that
    argument, which can then only be meant for the constraint.
    """
    own, costs = _parameters(constraint, len(args)), _parameters(fn, len(args))
    values = list(args[: len(own)])
    for place, parameter in enumerate(own):
        other = costs[place].name if place < len(costs) else None
        is_wanted = other == parameter.name or (other is not None and _ignores(fn, other))
        if parameter.default is not parameter.empty and not is_wanted:
            values[place] = parameter.default
    return values


def _parameters(fn: Callable[..., Any], count: int) -> list[inspect.Parameter]:
    """The parameters that would take up to `count` arguments after the first."""
    try:
        parameters = inspect.signature(fn).parameters.values()
    except (TypeError, ValueError):
        return []
    found = [each for each in parameters if each.kind in (each.POSITIONAL_ONLY, each.POSITIONAL_OR_KEYWORD)]
    found += [each for each in parameters if each.kind == each.VAR_POSITIONAL] * (1 + count)
    return found[1 : 1 + count]


def _ignores(fn: Callable[..., Any], name: str) -> bool:
    """Whether `fn` is a plain function whose body never reads its parameter `name`."""
    if not inspect.isfunction(fn) or name not in fn.__code__.co_varnames:
        return False
    operands = (step.argval for step in dis.get_instructions(fn))
    return not any(name in operand if isinstance(operand, tuple) else name == operand for operand in operands)


def is_numbers(node: Any) -> bool:
    return isinstance(node, list) and all(
        is_numbers(item) or np.isscalar(item) or getattr(item, "shape", None) == () for item in node
    )


def one_level(level: Any) -> float:
    value = checked("level", level, open_probability)
    if value.ndim:
        raise ValueError(f"level must be one number, but it has shape {value.shape}.")
    return float(value)


def as_vector(tree: Any) -> np.ndarray:
    """All the numbers of a pytree, end to end, in NumPy."""
    return np.concatenate([np.zeros(0), *(np.ravel(np.asarray(leaf, float)) for leaf in jax.tree.leaves(tree))])


def as_numbers(name: str, tree: Any, domain: Domain) -> Any:
    return jax.tree.map(lambda leaf: checked(name, leaf, domain), tree, is_leaf=is_numbers)


def _bound(name: str, bound: Any, x0: Any, default: float) -> Any:
    """`bound`, a prefix of the structure of `x0` in which a dict may leave keys out, broadcast to `x0`."""

    def spread(part: Any, x: Any) -> Any:
        if isinstance(part, dict) and isinstance(x, dict):
            if unknown := [key for key in part if key not in x]:
                raise ValueError(f"{name} has the key {unknown[0]!r}, but the keys of x0 are {list(x)}.")
            return {key: spread(part.get(key), item) for key, item in x.items()}
        if isinstance(part, list | tuple) and hasattr(x, "shape"):
            part = [default if item is None else item for item in part]
        elif part is not None and not jax.tree_util.all_leaves([part]):
            return jax.tree.map(spread, part, x, is_leaf=lambda node: node is not part)
        value = checked(name, default if part is None else part, extended_real)
        broadcast = jnp.broadcast_to if isinstance(value, jax.Array) else np.broadcast_to
        return jax.tree.map(lambda leaf: broadcast(value, leaf.shape), x)

    try:
        return spread(bound, x0)
    except ValueError as error:
        if name in str(error):
            raise
        raise ValueError(f"{name} must be a number, or match the structure and shapes of x0: {error}") from None
