"""Projected Newton's method on a box, whatever the scale of each variable."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from .._core.guards import replace_where
from ._choice import select
from .results import Status

Cost = Callable[[Array], Array]

# No step is longer than this many times the size of its variable.
_REACH = 10.0
# Measures that come from an inversion are this noisy, relatively. Smaller changes of cost mean nothing.
_NOISE = 1e-10
# A variable near 0 is measured against this share of its typical size.
_LEAST_SIZE = 1e-6
# In the scaled Hessian, whose diagonal is 1: an eigenvalue that is rounding, and one that is truly negative.
_ZERO_CURVATURE, _NEGATIVE_CURVATURE = 1e-12, -1e-7
# A step must gain this share of what its slope promises (Armijo's rule). It is halved down to `_SHORT_STEP`, and
# then cut faster, as far as `_SHORTEST_STEP`: beside a pole the right length can be tiny.
_ENOUGH_GAIN, _SHORT_STEP, _SHORTEST_STEP = 1e-4, 1e-2, 1e-30
# Relative steps: one that only changes the last digits, and one so short that noise may be why it gains nothing.
_LAST_DIGITS, _NOISY_STEP = 1e-14, 1e-6


class Box(NamedTuple):
    lower: Array
    upper: Array

    def clip(self, x: Array) -> Array:
        return jnp.clip(x, self.lower, self.upper)


class Descent(NamedTuple):
    """The end of a search on a box."""

    x: Array
    value: Array
    status: Array
    flat: Array  # the variables in which the slope is exactly 0
    softest: Array  # the direction of least curvature; zeros if it is not known

    @classmethod
    def starting_at(cls, x: Array) -> "Descent":
        running = jnp.array(int(Status.RUNNING))
        return cls(x, jnp.full((), jnp.inf, float), running, jnp.zeros(len(x), bool), jnp.zeros_like(x))


def typical_size(x: Array) -> Array:
    return jnp.where(x == 0, 1.0, jnp.abs(x))


def variable_sizes(x: Array, typical: Array) -> Array:
    return jnp.maximum(jnp.abs(x), _LEAST_SIZE * typical)


def _positive_solve(matrix: Array, vector: Array) -> tuple[Array, Array]:
    """Solve with the eigenvalues made positive. Also gives a direction of negative curvature, or zeros."""

    def by_eigenvalues(values: Array, vectors: Array) -> tuple[Array, Array]:
        weights = jnp.sum(vectors * vector[:, None], axis=0) / jnp.maximum(jnp.abs(values), _ZERO_CURVATURE)
        return jnp.sum(vectors * weights, axis=1), jnp.where(values[0] < _NEGATIVE_CURVATURE, vectors[:, 0], 0.0)

    if len(vector) == 1:
        return by_eigenvalues(matrix[0], jnp.ones((1, 1)))
    solution = cho_solve((jnp.linalg.cholesky(matrix), True), vector)
    indefinite = ~jnp.all(jnp.isfinite(solution)) & jnp.all(jnp.isfinite(matrix))

    def repair() -> tuple[Array, Array]:
        return by_eigenvalues(*jnp.linalg.eigh(jnp.where(indefinite, matrix, jnp.eye(len(vector)))))

    return replace_where(indefinite, repair, (solution, jnp.zeros_like(vector)))


def _direction(x: Array, gradient: Array, hessian: Array, box: Box, size: Array) -> tuple[Array, Array, Array]:
    """A descent step, a direction of negative curvature, and whether the cost is flat in every variable."""
    curvature = jnp.abs(jnp.diag(hessian))
    room = jnp.where(gradient > 0, x - box.lower, box.upper - x)
    held = ((room * curvature <= 0.01 * jnp.abs(gradient)) & (gradient != 0) & (room <= size)) | (
        box.lower == box.upper
    )
    floor = jnp.abs(gradient) / (_REACH * size)
    scale = jnp.sqrt(jnp.maximum(curvature, floor))
    scale = jnp.where(scale > 0, scale, 1.0)
    matrix = (hessian + jnp.diag(jnp.maximum(floor - curvature, 0.0))) / scale / scale[:, None]
    matrix = jnp.where(held | held[:, None], jnp.eye(len(x)), matrix)
    solution, bend = _positive_solve(matrix, gradient / scale)
    step = jnp.where(held, box.clip(x - solution / scale) - x, -solution / scale)
    step /= jnp.maximum(jnp.max(jnp.abs(step) / (_REACH * size)), 1.0)
    bend = bend / scale / typical_size(jnp.max(jnp.abs(bend / scale) / size))

    def moves(d: Array) -> Array:
        return jnp.sum(jnp.abs(box.clip(x + d) - x) / size)

    flat = jnp.all((gradient == 0) & (hessian == 0)) & ~jnp.all(held)
    return step, jnp.where(moves(bend) >= moves(-bend), bend, -bend), flat


def _line_search(
    cost: Cost, x: Array, value: Array, gradient: Array, step: Array, box: Box
) -> tuple[Array, Array, Array]:
    def attempt(state: tuple[Any, ...]) -> tuple[Any, ...]:
        length = state[3]
        trial = box.clip(x + length * step)
        new = cost(trial)
        predicted = jnp.sum(gradient * (trial - x))
        noise = _NOISE * jnp.abs(value)
        unresolvable = (length == 1) & (jnp.abs(predicted) <= noise) & (predicted < 0) & (new <= value + noise)
        good = (new < value + _ENOUGH_GAIN * jnp.minimum(predicted, 0.0)) | unresolvable
        return trial, new, good, length * jnp.where(length < _SHORT_STEP, 0.2, 0.5)

    def searching(state: tuple[Any, ...]) -> Array:
        return ~state[2] & (state[3] > _SHORTEST_STEP) & (jnp.any(state[0] != x) | (state[3] == 1))

    trial, new, good, _ = lax.while_loop(searching, attempt, (x, value, jnp.array(False), jnp.array(1.0)))
    return jnp.where(good, trial, x), jnp.where(good, new, value), good


def _softest(x: Array, hessian: Array, box: Box, typical: Array) -> Array:
    """The direction of least curvature among the variables that are not at a bound."""
    if len(x) == 1:
        return jnp.zeros(1)
    size, free = jnp.maximum(jnp.abs(x), 1e-3 * typical), (x > box.lower) & (x < box.upper)
    matrix = jnp.where(free & free[:, None] & jnp.isfinite(hessian), hessian * size * size[:, None], 0.0)
    matrix = matrix / typical_size(jnp.max(jnp.abs(matrix))) + jnp.diag(jnp.where(free, 0.0, 2.0 * len(x)))
    return jnp.where(free, jnp.linalg.eigh(matrix)[1][:, 0] * size, 0.0)


class _State(NamedTuple):
    descent: Descent
    hessian: Array
    start_value: Array
    steps: Array


def newton(cost: Cost, x: Array, box: Box, typical: Array, max_steps: int, tolerance: Array | float) -> Descent:
    """Minimise from `x`, until a step is shorter than the relative `tolerance`."""

    def slopes(x: Array) -> tuple[Array, tuple[Array, Array]]:
        value, gradient = jax.value_and_grad(cost)(x)
        return gradient, (value, gradient)

    def iterate(state: _State) -> _State:
        x, first = state.descent.x, state.steps == 0
        hessian, (value, gradient) = jax.jacfwd(slopes, has_aux=True)(x)
        # Later values come from the line search, so that those it compares are rounded alike.
        value, start_value = jnp.where(first, value, state.descent.value), jnp.where(first, value, state.start_value)
        outside = ~(value < jnp.inf)
        size = variable_sizes(x, typical)
        step, bend, flat = _direction(x, gradient, hessian, box, jnp.where(x == 0, typical, size))
        length = jnp.max(jnp.abs(box.clip(x + step) - x) / size)
        gain = jnp.abs(jnp.sum(gradient * step))
        saddle = jnp.any(bend != 0)
        # Beside a pole the step is short too, but the gain is as large as the cost.
        small = ((length <= tolerance) & (gain <= jnp.maximum(tolerance**2, 1e-12) * jnp.abs(value))) | (
            (length <= _LAST_DIGITS) & (gain <= 1e-3 * jnp.abs(value) + 1e-9 * jnp.abs(start_value))
        )
        step = select([outside, small & saddle], [0.0, bend], step)
        new_x, new_value, moved = _line_search(cost, x, value, gradient, step, box)
        at_noise = ~moved & (length <= _NOISY_STEP) & (gain <= _NOISE * (jnp.abs(value) + jnp.abs(start_value)))
        status = select(
            [
                outside,
                (new_value == -jnp.inf) | (jnp.max(jnp.abs(new_x) / typical) > 1e40),
                flat,
                (small | at_noise) & ~(saddle & moved),
                ~moved,
                state.steps + 1 >= max_steps,
            ],
            [Status.NO_START, Status.UNBOUNDED, Status.FLAT, Status.CONVERGED, Status.STALLED, Status.OUT_OF_STEPS],
            Status.RUNNING,
        )
        descent = state.descent._replace(x=new_x, value=new_value, status=status, flat=gradient == 0)
        return _State(descent, hessian, start_value, state.steps + 1)

    state = _State(Descent.starting_at(x), jnp.zeros((len(x), len(x))), jnp.zeros(()), jnp.array(0))
    state = lax.while_loop(lambda state: state.descent.status == Status.RUNNING, iterate, state)
    return state.descent._replace(softest=_softest(state.descent.x, state.hessian, box, typical))
