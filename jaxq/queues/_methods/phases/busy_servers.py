"""The joint state of the busy servers, as a polynomial with one variable for each phase.

A state counts the servers in each phase but the first, which has the rest. With true phases these are the states of a
Markov chain. With a fit, the first is the equilibrium and the others are departures from it. Few matter at once.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .forms import Form


class Reach(NamedTuple):
    """The states that are kept: a server in each phase after the first has that cost, and all have this budget."""

    costs: tuple[int, ...]
    budget: int


@functools.cache
def states(reach: Reach) -> np.ndarray:
    found: list[tuple[tuple[int, ...], int]] = [((), reach.budget)]
    for cost in reach.costs:
        found = [((*state, n), left - n * cost) for state, left in found for n in range(left // cost + 1)]
    return np.array([state for state, _ in found], int).reshape(len(found), len(reach.costs))


@functools.cache
def _neighbours(reach: Reach) -> tuple[np.ndarray, np.ndarray]:
    """By phase, the state with one more server in it and the state with one fewer; past the last if there is none."""
    counts = states(reach)
    places, size = {tuple(state): i for i, state in enumerate(counts.tolist())}, len(counts)
    steps = np.eye(1 + len(reach.costs), len(reach.costs), k=-1, dtype=int)
    more, fewer = (
        np.array([[places.get(tuple(state), size) for state in (counts + sign * step).tolist()] for step in steps])
        for sign in (1, -1)
    )
    return np.pad(more, ((0, 0), (0, 1)), constant_values=size), fewer


class Crowd(NamedTuple):
    """Matrices over the states. Those in pairs are a constant, and a part for each busy server."""

    starts: Array
    moves: tuple[Array, Array]
    ends: tuple[Array, Array]
    ones: Array
    least_busy: Array


def crowd_of(service: Form, reach: Reach) -> Crowd:
    counts, (more, fewer) = states(reach), _neighbours(reach)
    size, rows = len(counts), np.arange(len(counts))

    def matrix(rows: np.ndarray, columns: np.ndarray, values: Array) -> Array:
        return jnp.zeros((size, size)).at[rows, columns].add(jnp.broadcast_to(values, columns.shape), mode="drop")

    def joining(weights: Array) -> Array:
        return matrix(rows, more[:, :-1], weights[:, None])

    # The first phase has all who are busy, less those in the others.
    present = np.vstack([-counts.sum(1), counts.T])
    phase, row = np.nonzero(present)
    number, rest = present[phase, row], fewer[phase, row]
    moves = matrix(row, more[:, rest], service.generator[phase].T * number), joining(service.generator[0])
    ends = matrix(row, rest, service.ends[phase] * number), service.ends[0] * jnp.eye(size)
    ones = jnp.prod(jnp.where(counts > 0, service.ones[1:], 1.0), axis=1)
    return Crowd(joining(service.start), moves, ends, ones, jnp.asarray(counts.sum(1)))
