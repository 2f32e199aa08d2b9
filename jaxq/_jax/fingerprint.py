"""A key for a traced program: equal for two that compute the same values and the same derivatives.

Whatever cannot be compared goes in as a new `object()`, which equals nothing, so that program is compiled afresh.
"""

import hashlib
import weakref
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

from .internals import programs
from .internals.programs import Jaxpr, JaxprEqn, Literal
from .internals.tracers import is_traced

# A derivative rule may call functions with rules of their own, and usually calls its own function, so they never
# end. They are followed to the third derivative, the highest that an analysis takes, and from there until one repeats.
_LEAST_ORDER, _MOST_ORDER = 3, 5

# The outlines of the rules that led to a program; None asks for an outline, which leaves rules out.
Path = tuple[Hashable, ...] | None

# A `jit` function that outlives a call brings the same body each time.
_bodies: "weakref.WeakKeyDictionary[Any, Hashable]" = weakref.WeakKeyDictionary()


def fingerprint(jaxpr: Jaxpr, path: Path = ()) -> Hashable:
    numbers: dict[Any, int] = {}

    def names(atoms: Any) -> Hashable:
        return tuple(
            (atom.aval, contents(atom.val) if isinstance(atom, Literal) else numbers.setdefault(atom, len(numbers)))
            for atom in atoms
        )

    inputs = names([*jaxpr.constvars, *jaxpr.invars])
    steps = tuple((s.primitive, names(s.invars), names(s.outvars), _settings(s, path)) for s in jaxpr.eqns)
    return inputs, steps, names(jaxpr.outvars)


def _settings(step: JaxprEqn, path: Path) -> Hashable:
    body, rules = programs.compiled_body(step), programs.rule_settings(step)
    found = [
        (name, _body(value, path) if body is not None and value is body else _setting(value, path))
        for name, value in step.params.items()
        if name not in rules
    ]
    return tuple(found), _rule(step, path) if rules and path is not None else None


def _setting(value: Any, path: Path) -> Any:
    if program := programs.opened(value):
        jaxpr, constants = program
        return fingerprint(jaxpr, path), tuple(map(contents, constants))
    if isinstance(value, tuple | list):
        return type(value), tuple(_setting(item, path) for item in value)
    if isinstance(value, float | np.ndarray):
        return contents(value)
    try:
        hash(value)
    except TypeError:
        return object()
    return type(value), value


def _body(program: Any, path: Path) -> Hashable:
    # A measure is traced once for each shape of its inputs, and its rules would take seconds to follow.
    if programs.is_from_this_package(program):
        return program
    if path != ():
        return _setting(program, path)
    if program not in _bodies:
        _bodies[program] = _setting(program, path)
    return _bodies[program]


def _rule(step: JaxprEqn, path: tuple[Hashable, ...]) -> Hashable:
    try:
        derivative = programs.traced_rule(step)
    except Exception as error:  # A rule may refuse, and that matters only to a caller who differentiates.
        return (type(error), str(error)) if programs.always_refuses(step, error) else object()
    outline = _setting(derivative, None)
    order = len(path) + 1
    if order >= _LEAST_ORDER and outline in path:
        return outline
    if order == _MOST_ORDER:
        return object()
    return _setting(derivative, (*path, outline))


def contents(value: Any) -> Hashable:
    """A key for the numbers in an array."""
    if is_traced(value):
        return object()
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return value.dtype, contents(jax.random.key_data(value))
    try:
        array = np.asarray(value)
    except (TypeError, ValueError, RuntimeError):
        return object()
    if array.dtype == object:
        return object()
    return array.dtype, array.shape, hashlib.blake2b(array.tobytes()).digest()
