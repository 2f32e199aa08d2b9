"""Telling from a traced function whether it is likely to have kinks, at which Newton's method would stall."""

from typing import TypeVar

import jax

from .internals.programs import Jaxpr, JaxprEqn, all_steps, calls, compiled_body, is_from_this_package

Tree = TypeVar("Tree")

_KINKED = {"abs", "clamp", "cummax", "cummin", "max", "min", "reduce_max", "reduce_min", "sort", "top_k"}


@jax.jit
def with_kinks(values: Tree) -> Tree:
    """`values`, marked as having kinks in their parameters. The measures of samples and schedules say so with this."""
    return values


def may_have_kinks(jaxpr: Jaxpr) -> bool:
    """Whether it holds that mark, or a maximum or the like of the user's own. Those inside a measure do not count."""

    def is_the_users(step: JaxprEqn) -> bool:
        body = compiled_body(step)
        return body is None or not is_from_this_package(body)

    is_marked = calls("with_kinks", jaxpr)
    return is_marked or any(step.primitive.name in _KINKED for step in all_steps(jaxpr, is_the_users))
