"""Convex quadratic programs in non-negative variables, by Lawson and Hanson's active-set method."""

from typing import NamedTuple

import numpy as np
from jax import Array

from ..._jax.host import in_numpy, while_loop, xp
from ..._numerics.linalg import cholesky_solver

# This is added to a diagonal of ones, so that dependent constraints still have a solution.
_RIDGE = 1e-13
# A variable enters only if its derivative is negative by this share of the terms that it is the sum of.
_ROUNDING = 1e-13


class _State(NamedTuple):
    y: Array
    is_free: Array
    is_done: Array
    steps: Array


def nonnegative_minimum(matrix: Array, linear: Array, start: Array) -> Array:
    """The `y >= 0` that minimises `y @ matrix @ y / 2 + linear @ y`, from a guess `start >= 0`.

    A variable whose diagonal entry is 0, or whose entry in `linear` is infinite, stays 0.
    """
    is_usable = (xp.diag(matrix) > 0) & (linear < xp.inf)
    norms = xp.sqrt(xp.where(is_usable, xp.diag(matrix), 1.0))
    matrix, linear = matrix / norms / norms[:, None], xp.where(is_usable, linear / norms, 0.0)

    def step(state: _State) -> _State:
        target = _solve_on(state.is_free, matrix, -linear)
        # Move towards the target until some variable reaches 0.
        blocks = state.is_free & (target <= 0)
        shares = xp.where(blocks, state.y / xp.where(state.y > 0, state.y - target, 1.0), 1.0)
        is_free = state.is_free & ~(blocks & (shares <= xp.min(shares)))
        y = xp.where(is_free, state.y + xp.min(shares) * (target - state.y), 0.0)
        # If none did, free the variable that would lower the cost fastest.
        gains = -(matrix @ y + linear) - _ROUNDING * (xp.sum(y) + xp.abs(linear))
        gains = xp.where(is_usable & ~is_free & ~xp.any(blocks), gains, 0.0)
        enters = (xp.arange(len(y)) == xp.argmax(gains)) & (gains > 0)
        is_stuck = (state.steps > 0) & xp.any(blocks & (state.y == 0)) & (xp.sum(state.is_free & (state.y == 0)) == 1)
        return _State(y, is_free | enters, is_stuck | ~xp.any(blocks | enters), state.steps + 1)

    is_free = is_usable & (start > 0)
    state = _State(xp.where(is_free, start * norms, 0.0), is_free, xp.array(False), xp.array(0))
    return while_loop(lambda state: ~state.is_done & (state.steps < 3 * len(start) + 10), step, state).y / norms


def _solve_on(is_free: Array, matrix: Array, right: Array) -> Array:
    """Solve the rows and columns that are free. The other entries are 0."""
    if not in_numpy():
        block = xp.where(is_free & is_free[:, None], matrix, 0.0) + xp.diag(xp.where(is_free, _RIDGE, 1.0))
        return cholesky_solver(block)(xp.where(is_free, right, 0.0))
    solution, free = xp.zeros(len(right)), np.flatnonzero(is_free)
    if free.size:
        solution[free] = cholesky_solver(matrix[free][:, free] + _RIDGE * np.eye(free.size))(right[free])
    return solution
