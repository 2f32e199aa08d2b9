"""Reachability in a Markov chain."""

from typing import Any

import jax.numpy as jnp
from jax import lax

from .._jax.internals.tracers import is_traced


def can_leave(links: Any, exits: Any) -> Any:
    """For each state, whether some path of `links[..., i, j]` leads to one of `exits`."""

    def widen(state: tuple[Any, Any]) -> tuple[Any, Any]:
        wider = state[0] | (links & state[0][..., None, :]).any(-1)
        return wider, (wider != state[0]).any()

    if is_traced(links):
        return lax.while_loop(lambda state: state[1], widen, (exits, ~jnp.all(exits)))[0]
    state = exits, True
    while state[1]:
        state = widen(state)
    return state[0]
