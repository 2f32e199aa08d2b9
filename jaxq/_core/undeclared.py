"""The numbers in a user's own distribution, whose fields declare no range.

Integers overflow in a moment, and single precision spoils a root, so they are made doubles. The exception is an
integer that the distribution needs as one, for a `range`, an index or a power. That is found by tracing the
distribution with a double in its place.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._jax.internals.programs import count_of
from .._jax.internals.tracers import is_traced
from .labels import Label, is_labelled, labels_of

_PACKAGE = __name__.partition(".")[0] + "."


def with_real_leaves(distribution: Any, names: list[str], labels: list[Label]) -> dict[str, Any]:
    """Convert the fields `names` in place. Returns other values for those that only measures should see converted.

    These are plain integers in a field that is not annotated `float`: the distribution's other methods may count with
    them.
    """
    if type(distribution).__module__.startswith(_PACKAGE) or not hasattr(distribution, "laplace"):
        return {}
    fields = {name: distribution.__dataclass_fields__[name] for name in names}
    names = [name for name in names if not fields[name].metadata.get("static")]
    for name in names:
        labels += labels_of(name, getattr(distribution, name))
        object.__setattr__(distribution, name, _map(_widened, getattr(distribution, name)))

    def says_float(name: str) -> bool:
        return "float" in str(fields[name].type)

    reals: dict[str, Any] = {}
    with_integers = [name for name in names if any(map(_is_integer, _leaves(getattr(distribution, name))))]
    for name in with_integers:
        trial = reals | {name: _map(_as_real, getattr(distribution, name))}
        before, after = _real_powers(distribution, reals), _real_powers(distribution, trial)
        # A real exponent would give NaN derivatives for a negative base, where a whole one does not.
        is_exponent = before is not None and after is not None and after > before and not says_float(name)
        if after is not None and not is_exponent:
            reals = trial
    for name in list(reals):
        is_plain = any(type(leaf) is int for leaf in _leaves(getattr(distribution, name)))
        if not is_plain or says_float(name):
            object.__setattr__(distribution, name, reals.pop(name))
    return reals


def _is_part(node: Any) -> bool:
    return hasattr(type(node), "_prepared")


def _leaves(value: Any) -> list[Any]:
    return jax.tree.leaves(value, is_leaf=_is_part)


def _map(fn: Any, value: Any) -> Any:
    return jax.tree.map(fn, value, is_leaf=_is_part)


def _has_kind(leaf: Any, kind: Any) -> bool:
    return isinstance(leaf, np.ndarray | np.generic | jax.Array) and jnp.issubdtype(leaf.dtype, kind)


def _is_integer(leaf: Any) -> bool:
    return type(leaf) is int or _has_kind(leaf, jnp.integer)


def _widened(leaf: Any) -> Any:
    """A plain array, in double precision if it is inexact; or a Python int, which cannot overflow."""
    leaf = np.array(leaf) if is_labelled(leaf) else leaf
    if _has_kind(leaf, jnp.floating) and leaf.dtype != np.float64:
        return _as_type(leaf, np.float64)
    if _has_kind(leaf, jnp.complexfloating) and leaf.dtype != np.complex128:
        return _as_type(leaf, np.complex128)
    if _has_kind(leaf, jnp.integer) and leaf.ndim == 0 and not is_traced(leaf):
        return int(leaf)
    return leaf


def _as_real(leaf: Any) -> Any:
    if type(leaf) is int:
        return float(leaf)
    return _as_type(leaf, np.float64) if _is_integer(leaf) else leaf


def _as_type(leaf: Any, dtype: Any) -> Any:
    with jax.enable_x64(True):
        return leaf.astype(dtype) if is_traced(leaf) else np.asarray(leaf).astype(dtype)


def _real_powers(distribution: Any, changes: dict[str, Any]) -> int | None:
    """How many real powers the distribution's transform and moments take with these changes; None if they then fail."""
    leaves, tree = jax.tree.flatten(distribution._with(changes))

    def is_number(leaf: Any) -> bool:
        return isinstance(leaf, float | np.ndarray | np.generic | jax.Array)

    with jax.enable_x64(True):
        typed = [jax.ShapeDtypeStruct(np.shape(x), jnp.result_type(x)) if is_number(x) else x for x in leaves]
        return _trial(tree, tuple(typed))


@functools.lru_cache(maxsize=1024)
def _trial(tree: Any, leaves: tuple[Any, ...]) -> int | None:
    def use(numbers: dict[int, jax.Array], s: jax.Array) -> list[Any]:
        distribution = jax.tree.unflatten(tree, [numbers.get(i, leaf) for i, leaf in enumerate(leaves)])
        object.__setattr__(distribution, "_ready", True)  # or a measure that it calls would start this trial again
        return [distribution._formula(s), distribution.moment(1), distribution.moment(2)]

    numbers = {i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, jax.ShapeDtypeStruct)}
    try:
        traced = jax.make_jaxpr(use)(numbers, jax.ShapeDtypeStruct((), complex))
    except Exception:  # Any fault of the distribution's own is raised by the measure that meets it.
        return None
    return count_of("pow", traced.jaxpr)
