"""The joint state of the busy servers, which counts how many are in each phase of service.

A state lists the counts for every phase but the first, which has all the other busy servers. For a phase-type
distribution these are the states of a Markov chain. For a fit, the first phase is the equilibrium and the others are
deviations from it, so states in which many servers deviate at once can be dropped.
See docs/methods.md#phases and docs/methods.md#fits.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .forms import Form


class Truncation(NamedTuple):
    """A truncation of the states. One is kept if its counts, weighted by `costs`, sum to at most `budget`."""

    costs: tuple[int, ...]  # one for each phase after the first
    budget: int


@functools.cache
def states(reach: Truncation) -> np.ndarray:
    """The states that are kept, one per row."""
    partial: list[tuple[tuple[int, ...], int]] = [((), reach.budget)]
    for cost in reach.costs:
        partial = [((*state, n), left - n * cost) for state, left in partial for n in range(left // cost + 1)]
    return np.array([state for state, _ in partial], int).reshape(len(partial), len(reach.costs))


@functools.cache
def _neighbours(reach: Truncation) -> tuple[np.ndarray, np.ndarray]:
    """By phase and state, the index of the state with one more server in that phase, and of that with one fewer.

    Where there is no such state, the index is one past the last.
    """
    counts = states(reach)
    index, size = {tuple(state): i for i, state in enumerate(counts.tolist())}, len(counts)
    steps = np.eye(1 + len(reach.costs), len(reach.costs), k=-1, dtype=int)

    def after(steps: np.ndarray) -> np.ndarray:
        return np.array([[index.get(tuple(state), size) for state in (counts + step).tolist()] for step in steps])

    return np.pad(after(steps), ((0, 0), (0, 1)), constant_values=size), after(-steps)


class BusyServers(NamedTuple):
    """The transitions between the states. A pair `(a, b)` stands for the matrix `a + busy * b`."""

    starts: Array  # where the start of a service leads
    moves: tuple[Array, Array]  # the rates of changes of phase
    ends: tuple[Array, Array]  # the rates of service completions
    ones: Array  # as in a `Form`
    least_busy: Array  # the fewest busy servers with which each state exists


def busy_servers_of(service: Form, reach: Truncation) -> BusyServers:
    """The transitions of servers that each have this `service` time."""
    counts, (more, fewer) = states(reach), _neighbours(reach)
    size = len(counts)

    def matrix(rows: np.ndarray, columns: np.ndarray, values: Array) -> Array:
        return jnp.zeros((size, size)).at[rows, columns].add(jnp.broadcast_to(values, columns.shape), mode="drop")

    def joining(weights: Array) -> Array:
        return matrix(np.arange(size), more[:, :-1], weights[:, None])

    # The first phase has `busy` servers minus those in the other phases. The `busy` part is the second of each pair.
    present = np.vstack([-counts.sum(1), counts.T])
    phase, row = np.nonzero(present)
    number, rest = present[phase, row], fewer[phase, row]
    moves = matrix(row, more[:, rest], service.generator[phase].T * number), joining(service.generator[0])
    ends = matrix(row, rest, service.ends[phase] * number), service.ends[0] * jnp.eye(size)
    ones = jnp.prod(jnp.where(counts > 0, service.ones[1:], 1.0), axis=1)
    return BusyServers(joining(service.start), moves, ends, ones, jnp.asarray(counts.sum(1)))
