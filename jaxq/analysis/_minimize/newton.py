"""Projected Newton's method on a box, whatever the scale of each variable."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ..._jax.host import if_needed, select, while_loop, xp
from ..._numerics.linalg import cholesky_solver, symmetric_eigenvectors
from ..results import Status
from .problem import Box, Descent, Merit, typical_size, variable_sizes

# No step is longer than this many times the size of its variable.
_REACH = 10.0
# Measures that come from an inversion are this noisy, relatively. Smaller changes of cost mean nothing.
_NOISE = 1e-10
# In the scaled Hessian, whose diagonal is 1: an eigenvalue that is rounding, and one that is truly negative.
_ZERO_CURVATURE, _NEGATIVE_CURVATURE = 1e-12, -1e-7
# A step must gain this share of what its slope promises (Armijo's rule). It is halved down to `_SHORT_STEP`, and
# then cut faster, as far as `_SHORTEST_STEP`: beside a pole the right length can be tiny.
_ENOUGH_GAIN, _SHORT_STEP, _SHORTEST_STEP = 1e-4, 1e-2, 1e-30
# Relative steps: one that only changes the last digits, and one so short that noise may be why it gains nothing.
_LAST_DIGITS, _NOISY_STEP = 1e-14, 1e-6


def softest_direction(matrix: Array) -> Array:
    """Nearly the eigenvector of the least eigenvalue, for a symmetric matrix with entries up to about 1."""
    solve = cholesky_solver(matrix + _ZERO_CURVATURE * xp.eye(len(matrix)))
    # Inverse iteration is quick where it matters, when that eigenvalue is far below the next.
    vector = solve(solve(solve(xp.asarray(np.random.default_rng(0).uniform(0.5, 1.5, len(matrix))))))
    return if_needed(~xp.all(xp.isfinite(vector)), lambda: symmetric_eigenvectors(matrix)[1][:, 0], vector)


def _positive_solve(matrix: Array, vector: Array) -> tuple[Array, Array]:
    """Solve with the eigenvalues made positive. Also gives a direction of negative curvature, or zeros."""

    def by_eigenvalues(values: Array, vectors: Array) -> tuple[Array, Array]:
        weights = xp.sum(vectors * vector[:, None], axis=0) / xp.maximum(xp.abs(values), _ZERO_CURVATURE)
        return xp.sum(vectors * weights, axis=1), xp.where(values[0] < _NEGATIVE_CURVATURE, vectors[:, 0], 0.0)

    if len(vector) == 1:
        return by_eigenvalues(matrix[0], xp.ones((1, 1)))
    solution = cholesky_solver(matrix)(vector)
    indefinite = ~xp.all(xp.isfinite(solution)) & xp.all(xp.isfinite(matrix))

    def repair() -> tuple[Array, Array]:
        return by_eigenvalues(*symmetric_eigenvectors(xp.where(indefinite, matrix, xp.eye(len(vector)))))

    return if_needed(indefinite, repair, (solution, xp.zeros_like(vector)))


def _direction(x: Array, gradient: Array, hessian: Array, box: Box, size: Array) -> tuple[Array, Array, Array]:
    """A descent step, a direction of negative curvature, and whether the cost is flat in every variable."""
    curvature = xp.abs(xp.diag(hessian))
    room = xp.where(gradient > 0, x - box.lower, box.upper - x)
    held = ((room * curvature <= 0.01 * xp.abs(gradient)) & (gradient != 0) & (room <= size)) | (box.lower == box.upper)
    floor = xp.abs(gradient) / (_REACH * size)
    scale = xp.sqrt(xp.maximum(curvature, floor))
    scale = xp.where(scale > 0, scale, 1.0)
    weights = xp.where(held, 0.0, 1 / scale)
    matrix = xp.where(held | held[:, None], 0.0, hessian * weights * weights[:, None])
    matrix += xp.diag(xp.where(held, 1.0, xp.maximum(floor - curvature, 0.0) * weights * weights))
    solution, bend = _positive_solve(matrix, gradient / scale)
    step = xp.where(held, box.clip(x - solution / scale) - x, -solution / scale)
    step /= xp.maximum(xp.max(xp.abs(step) / (_REACH * size)), 1.0)
    bend = bend / scale / typical_size(xp.max(xp.abs(bend / scale) / size))

    def moves(d: Array) -> Array:
        return xp.sum(xp.abs(box.clip(x + d) - x) / size)

    flat = xp.all(gradient == 0) & xp.all(hessian == 0) & ~xp.all(held)
    return step, xp.where(moves(bend) >= moves(-bend), bend, -bend), flat


def _line_search(
    cost: Merit, x: Array, value: Array, gradient: Array, step: Array, box: Box
) -> tuple[Array, Array, Array, Array]:
    def attempt(state: tuple[Any, ...]) -> tuple[Any, ...]:
        length = state[3]
        trial = box.clip(x + length * step)
        new = cost(trial)
        predicted = xp.sum(gradient * (trial - x))
        noise = _NOISE * xp.abs(value)
        unresolvable = (length == 1) & (xp.abs(predicted) <= noise) & (predicted < 0) & (new <= value + noise)
        good = (new < value + _ENOUGH_GAIN * xp.minimum(predicted, 0.0)) | unresolvable
        return trial, new, good, length * xp.where(length < _SHORT_STEP, 0.2, 0.5), state[4] + 1

    def searching(state: tuple[Any, ...]) -> Array:
        return ~state[2] & (state[3] > _SHORTEST_STEP) & (xp.any(state[0] != x) | (state[3] == 1))

    trial, new, good, _, trials = while_loop(
        searching, attempt, (x, value, xp.array(False), xp.array(1.0), xp.array(0))
    )
    return xp.where(good, trial, x), xp.where(good, new, value), good, trials


class _State(NamedTuple):
    descent: Descent
    start_value: Array
    steps: Array


def newton(cost: Merit, x: Array, box: Box, typical: Array, max_steps: int, tolerance: Array | float) -> Descent:
    """Minimise from `x`, until a step is shorter than the relative `tolerance`."""

    def iterate(state: _State) -> _State:
        x, first = state.descent.x, state.steps == 0
        value, gradient, hessian = cost.expansion(x)
        # Later values come from the line search, so that those it compares are rounded alike.
        value, start_value = xp.where(first, value, state.descent.value), xp.where(first, value, state.start_value)
        outside = ~(value < xp.inf)
        size = variable_sizes(x, typical)
        step, bend, flat = _direction(x, gradient, hessian, box, xp.where(x == 0, typical, size))
        length = xp.max(xp.abs(box.clip(x + step) - x) / size)
        gain = xp.abs(xp.sum(gradient * step))
        saddle = xp.any(bend != 0)
        # Beside a pole the step is short too, but the gain is as large as the cost.
        small = ((length <= tolerance) & (gain <= xp.maximum(tolerance**2, 1e-12) * xp.abs(value))) | (
            (length <= _LAST_DIGITS) & (gain <= 1e-3 * xp.abs(value) + 1e-9 * xp.abs(start_value))
        )
        step = select([outside, small & saddle], [0.0, bend], step)
        new_x, new_value, moved, trials = _line_search(cost, x, value, gradient, step, box)
        at_noise = ~moved & (length <= _NOISY_STEP) & (gain <= _NOISE * (xp.abs(value) + xp.abs(start_value)))
        status = select(
            [
                outside,
                (new_value == -xp.inf) | (xp.max(xp.abs(new_x) / typical) > 1e40),
                flat,
                (small | at_noise) & ~(saddle & moved),
                ~moved,
                state.steps + 1 >= max_steps,
            ],
            [Status.NO_START, Status.UNBOUNDED, Status.FLAT, Status.CONVERGED, Status.STALLED, Status.OUT_OF_STEPS],
            Status.RUNNING,
        )
        evaluations = state.descent.evaluations + 1 + trials
        return _State(
            Descent(new_x, new_value, status, gradient == 0, hessian, evaluations), start_value, state.steps + 1
        )

    state = _State(Descent.starting_at(x, with_hessian=True), xp.zeros(()), xp.array(0))
    return while_loop(lambda state: state.descent.status == Status.RUNNING, iterate, state).descent
