"""The root finder: safeguarded Newton, real or complex, differentiated implicitly."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from .._jax.elementary import reciprocal
from .._jax.guards import nan_unless
from .._jax.host import anywhere, cond, while_loop, xp

_EPSILON = float(jnp.finfo(jnp.float64).eps)
# A Newton step must be this much shorter than the last, or it is gaining less than bisection would.
_CONTRACTION = 0.7


class Root(NamedTuple):
    x: Array
    converged: Array
    aux: Any = None  # what else the function gave at the last point tried, as a constant

    @property
    def or_nan(self) -> Array:
        return nan_unless(self.converged, self.x)


class _State(NamedTuple):
    x: Array
    step: Array  # Newton's step from x; infinite, with the right sign, where the slope is of no use
    lower: Array
    upper: Array
    last_step: Array
    taken: Array
    aux: Any


def find_root(
    fn: Callable[[Array], Any],
    start: ArrayLike,
    lower: ArrayLike = -jnp.inf,
    upper: ArrayLike = jnp.inf,
    *,
    tolerance: float = 1e-8,
    max_steps: int = 200,
    has_aux: bool = False,
) -> Root:
    """Solve `fn(x) = 0` elementwise, to a relative error of about `tolerance` squared.

    A real `fn` must be negative left of the root and positive right of it, within `[lower, upper]`; steps
    that leave the bracket, or gain too little, become bisections. A complex `fn` must be analytic, and
    `lower` bounds the real part. Derivatives come from the equation, never from the iterations. With
    `has_aux`, `fn` returns a pair of its value and a real array of the same shape.
    """
    start = lax.stop_gradient(jnp.asarray(start))
    low, high = (lax.stop_gradient(jnp.broadcast_to(b * 1.0, start.shape)) for b in (lower, upper))
    no_aux = jnp.zeros(start.shape) if has_aux else None

    # The auxiliary result rides through `custom_root` as a second unknown.
    def paired(unknowns: tuple[Array, Any]) -> tuple[Array, Any]:
        if not has_aux:
            return fn(unknowns[0]), None
        value, aux = fn(unknowns[0])
        return value, lax.stop_gradient(aux)

    def tangent_solve(linear: Callable[[Any], Any], y: tuple[Array, Any]) -> tuple[Array, Any]:
        return y[0] * reciprocal(linear((jnp.ones_like(y[0]), no_aux))[0]), no_aux

    def solve(paired: Callable[[Any], Any], unknowns: tuple[Array, Any]) -> tuple[Any, Array]:
        def with_slope(x: Array) -> tuple[Array, Array, Any]:
            return jax.jvp(lambda x: paired((x, no_aux)), (x,), (jnp.ones_like(x),), has_aux=True)

        root = newton(with_slope, unknowns[0], low, high, tolerance, max_steps, no_aux)
        return (root.x, root.aux), root.converged.astype(float)

    (x, aux), converged = lax.custom_root(paired, (start, no_aux), solve, tangent_solve, has_aux=True)
    return Root(x, converged > 0, lax.stop_gradient(aux))


def newton(
    with_slope: Callable[[Array], tuple[Array, Array, Any]],
    start: Array,
    low: Array,
    high: Array,
    tolerance: float,
    max_steps: int = 200,
    aux: Any = None,
) -> Root:
    """The iteration of `find_root`, with no derivatives. `with_slope` gives a value, its slope, and a new `aux`."""
    is_complex = xp.iscomplexobj(start)

    def is_done(state: _State) -> Array:
        if is_complex:

            def norm(z: Array) -> Array:
                return z.real**2 + z.imag**2

            return norm(state.step) <= tolerance**2 * norm(state.x)
        size, scale = xp.abs(state.step), xp.abs(state.x)
        collapsed = (state.upper - state.lower <= 4 * _EPSILON * scale) & ~xp.isnan(size)
        return (size <= tolerance * scale) | collapsed

    # The loop carries the step, so the costly part has one output, and XLA makes it one kernel.
    def iterate(state: _State) -> _State:
        def move() -> _State:
            moved = _complex_move(state) if is_complex else _real_move(state)
            return moved._replace(x=xp.where(is_done(state), state.x, moved.x))

        moved = cond(state.taken > 0, move, lambda: state)
        value, slope, aux = with_slope(moved.x)
        if is_complex:
            step = -value * reciprocal(slope)
        else:
            step = -value / xp.where((slope > 0) & (slope < xp.inf), slope, xp.where(value == 0, 1.0, 0.0))
        return moved._replace(step=step, taken=state.taken + 1, aux=aux)

    def unfinished(state: _State) -> Array:
        active = ~is_done(state) & ~xp.isnan(state.step)
        return (anywhere(active) | (state.taken == 0)) & (state.taken < max_steps)

    state = _State(start, xp.full_like(start, xp.nan), low, high, xp.full(start.shape, xp.inf), xp.array(0), aux)
    state = while_loop(unfinished, iterate, state)
    last = xp.abs(state.step.real) <= tolerance * (xp.abs(state.x.real) + xp.abs(state.x.imag))
    converged = is_done(state)
    if not is_complex:  # A bracket that has shrunk onto one of its first ends never saw the sign change.
        converged &= last | ((state.lower > low) & (state.upper < high))
    return Root(state.x + xp.where(last, state.step, 0.0), converged, state.aux)


def _real_move(state: _State) -> _State:
    x, step = state.x, state.step
    lower = xp.where(step > 0, x, state.lower)
    upper = xp.where(step < 0, x, state.upper)
    newton = (x + step > lower) & (x + step < upper) & (xp.abs(step) <= _CONTRACTION * state.last_step)
    moved = xp.where(newton | xp.isnan(step), x + step, split_bracket(lower, upper))
    return state._replace(x=moved, lower=lower, upper=upper, last_step=xp.where(newton, xp.abs(step), xp.inf))


def split_bracket(lower: Array, upper: Array) -> Array:
    """A point inside a bracket, which may be open-ended or span many orders of magnitude."""
    middle = xp.where(lower > 0, xp.sqrt(xp.abs(lower * upper)), 0.5 * lower + 0.5 * upper)
    middle = xp.where(lower == 0, upper / 8, middle)

    def reach(end: Array) -> Array:
        return end + xp.where(end == 0, 1.0, 3 * xp.abs(end))

    return xp.where(upper == xp.inf, reach(lower), xp.where(lower == -xp.inf, -reach(-upper), middle))


def _complex_move(state: _State) -> _State:
    moved = state.x + state.step
    retreat = lax.complex(0.5 * (state.x.real + state.lower), state.x.imag + 0.5 * state.step.imag)
    return state._replace(x=jnp.where(moved.real <= state.lower, retreat, moved))
