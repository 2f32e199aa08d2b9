"""Reading and rewriting traced programs (jaxprs)."""

import math
import os
import re
import traceback
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

__all__ = ["Jaxpr", "JaxprEqn", "Literal"]

_PACKAGE = str(Path(__file__).parents[2]) + os.sep


def run(jaxpr: Jaxpr, *inputs: Any) -> list[Any]:
    return jax.core.eval_jaxpr(jaxpr, [], *inputs)


def opened(value: Any) -> tuple[Jaxpr, Sequence[Any]] | None:
    """The operations and the constants of `value`, if it is a traced program."""
    if isinstance(value, ClosedJaxpr):
        return value.jaxpr, value.consts
    return (value, ()) if isinstance(value, Jaxpr) else None


def all_steps(jaxpr: Jaxpr, enter: Callable[[JaxprEqn], bool] = lambda step: True) -> Iterator[JaxprEqn]:
    """The operations of `jaxpr`, and those in the bodies of each loop, branch and call that passes `enter`."""
    for step in jaxpr.eqns:
        yield step
        for setting in step.params.values() if enter(step) else ():
            for item in setting if isinstance(setting, tuple) else (setting,):
                if program := opened(item):
                    yield from all_steps(program[0], enter)


def count_of(operation: str, jaxpr: Jaxpr) -> int:
    """How often a primitive of this name appears in `jaxpr`, at any depth."""
    return sum(step.primitive.name == operation for step in all_steps(jaxpr))


def calls(name: str, jaxpr: Jaxpr) -> bool:
    """Whether `jaxpr` calls a `jit` function of this name, at any depth."""
    return any(step.params.get("name") == name for step in all_steps(jaxpr))


_LAPACK = re.compile("lu|triangular_solve|cholesky|eigh?|svd|qr|geq(rf|p3)|schur|hessenberg|tridiagonal(_solve)?")


def gives_lapack_a_batch(jaxpr: Jaxpr) -> bool:
    """Whether it can hang on a CPU, as `linalg` explains. Code that chooses by platform is taken to be safe."""
    steps = all_steps(jaxpr, lambda step: step.params.get("branches_platforms") is None)
    return any(
        math.prod(step.invars[-1].aval.shape[:-2]) > 1  # type: ignore[attr-defined]
        for step in steps
        if _LAPACK.fullmatch(step.primitive.name)
    )


def reusable_form(program: ClosedJaxpr) -> tuple[Jaxpr, list[Any]]:
    """The operations of `program`, with its floating-point literals and constants made their first inputs; and those.

    Whatever the results do not need is left out, such as a sample's own values where a measure took their padded form.
    """
    jaxpr = program.jaxpr
    needed = {atom for atom in jaxpr.outvars if isinstance(atom, Var)}
    live: list[JaxprEqn] = []
    for step in reversed(jaxpr.eqns):
        if step.effects or needed.intersection(step.outvars):
            needed.update(atom for atom in step.invars if isinstance(atom, Var))
            live.append(step)
    constants = {name: value for name, value in zip(jaxpr.constvars, program.consts, strict=True) if name in needed}
    lifted: dict[Var, np.ndarray] = {}

    def lift(atom: Any) -> Any:
        if not isinstance(atom, Literal) or atom.aval.dtype != np.float64:  # type: ignore[attr-defined]
            return atom
        variable = Var(atom.aval)
        lifted[variable] = np.array(atom.val, np.float64)
        return variable

    steps = [step.replace(invars=list(map(lift, step.invars))) for step in reversed(live)]
    inputs = [*lifted, *constants, *jaxpr.invars]
    unnamed = jaxpr.debug_info.with_unknown_names()
    return Jaxpr([], inputs, jaxpr.outvars, steps, jaxpr.effects, unnamed), [*lifted.values(), *constants.values()]


def compiled_body(step: JaxprEqn) -> Any:
    """The program that `step` calls, if it is a call of a `jit` function; else None."""
    return step.params["jaxpr"] if step.primitive.name == "jit" else None


def is_from_this_package(program: Any) -> bool:
    return (program.jaxpr.debug_info.func_filename or "").startswith(_PACKAGE)


# For each kind of call with a derivative rule of its own, the settings that hold the rule as Python functions.
_RULES = {"custom_jvp_call": ("jvp_jaxpr_fun",), "custom_vjp_call": ("fwd_jaxpr_thunk", "bwd", "out_trees")}


def rule_settings(step: JaxprEqn) -> tuple[str, ...]:
    return _RULES.get(step.primitive.name, ())


def traced_rule(step: JaxprEqn) -> Any:
    """The program of the derivative of a step that has a rule of its own."""
    inputs = [Var(atom.aval) for atom in step.invars]
    outputs = [Var(atom.aval) for atom in step.outvars]
    body = step.params["call_jaxpr"].jaxpr
    steps = [step.replace(invars=[*inputs], outvars=outputs)]
    alone = Jaxpr([], inputs, outputs, steps, step.effects, body.debug_info.with_unknown_names())

    def is_inexact(value: Any) -> bool:
        return jnp.issubdtype(value.dtype, jnp.inexact)

    moving = [i for i in range(step.params["num_consts"], len(inputs)) if is_inexact(inputs[i].aval)]

    def derivative(*values: Array) -> Any:
        def call(moved: dict[int, Array]) -> list[Array]:
            return list(filter(is_inexact, run(alone, *(moved.get(i, value) for i, value in enumerate(values)))))

        point = {i: values[i] for i in moving}
        if step.primitive.name == "custom_jvp_call":
            return lambda tangents: jax.jvp(call, (point,), (tangents,))
        results, pull_back = jax.vjp(call, point)
        return lambda cotangents: (results, pull_back(cotangents))

    # The directions are inputs of their own, so that the program shows which of them a rule uses where.
    directions: Any = {i: inputs[i].aval for i in moving}
    if step.primitive.name == "custom_vjp_call":
        directions = [variable.aval for variable in outputs if is_inexact(variable.aval)]
    return jax.make_jaxpr(lambda values, along: derivative(*values)(along))([v.aval for v in inputs], directions)


def always_refuses(step: JaxprEqn, error: Exception) -> bool:
    """Whether `error`, from `traced_rule`, was raised by the rule itself, and would be for any input that moves."""
    source = traceback.extract_tb(error.__traceback__)[-1].filename
    from_jax = source == __file__ or source.startswith(os.path.dirname(jax.__file__))
    return not from_jax and not isinstance(error, jax.errors.JAXTypeError) and not step.params["symbolic_zeros"]
