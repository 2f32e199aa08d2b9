"""The root finder: safeguarded Newton, real or complex, differentiated implicitly."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from .elementary import reciprocal
from .guards import in_any_scenario, nan_unless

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
    is_complex = jnp.iscomplexobj(start)
    no_aux = jnp.zeros(start.shape) if has_aux else None

    def is_done(state: _State) -> Array:
        if is_complex:

            def norm(z: Array) -> Array:
                return z.real**2 + z.imag**2

            return norm(state.step) <= tolerance**2 * norm(state.x)
        size, scale = jnp.abs(state.step), jnp.abs(state.x)
        collapsed = (state.upper - state.lower <= 4 * _EPSILON * scale) & ~jnp.isnan(size)
        return (size <= tolerance * scale) | collapsed

    # The auxiliary result rides through `custom_root` as a second unknown.
    def paired(unknowns: tuple[Array, Any]) -> tuple[Array, Any]:
        if not has_aux:
            return fn(unknowns[0]), None
        value, aux = fn(unknowns[0])
        return value, lax.stop_gradient(aux)

    def tangent_solve(linear: Callable[[Any], Any], y: tuple[Array, Any]) -> tuple[Array, Any]:
        return y[0] * reciprocal(linear((jnp.ones_like(y[0]), no_aux))[0]), no_aux

    def solve(paired: Callable[[Any], Any], unknowns: tuple[Array, Any]) -> tuple[Any, Array]:
        # The loop carries the step, so the costly part has one output, and XLA makes it one kernel.
        def iterate(state: _State) -> _State:
            def move(state: _State) -> _State:
                moved = _complex_move(state) if is_complex else _real_move(state)
                return moved._replace(x=jnp.where(is_done(state), state.x, moved.x))

            moved = lax.cond(state.taken > 0, move, lambda state: state, state)
            x = moved.x
            value, slope, aux = jax.jvp(lambda x: paired((x, no_aux)), (x,), (jnp.ones_like(x),), has_aux=True)
            if not is_complex:
                slope = jnp.where((slope > 0) & (slope < jnp.inf), slope, jnp.where(value == 0, 1.0, 0.0))
            return moved._replace(step=-value * reciprocal(slope), taken=state.taken + 1, aux=aux)

        def unfinished(state: _State) -> Array:
            active = ~is_done(state) & ~jnp.isnan(state.step)
            return (in_any_scenario(active) | (state.taken == 0)) & (state.taken < max_steps)

        x = unknowns[0]
        state = _State(x, jnp.full_like(x, jnp.nan), low, high, jnp.full(x.shape, jnp.inf), jnp.array(0), no_aux)
        state = lax.while_loop(unfinished, iterate, state)
        last = jnp.abs(state.step.real) <= tolerance * (jnp.abs(state.x.real) + jnp.abs(state.x.imag))
        converged = is_done(state)
        if not is_complex:  # A bracket that has shrunk onto one of its first ends never saw the sign change.
            converged &= last | ((state.lower > low) & (state.upper < high))
        return (state.x + jnp.where(last, state.step, 0.0), state.aux), converged.astype(float)

    (x, aux), converged = lax.custom_root(paired, (start, no_aux), solve, tangent_solve, has_aux=True)
    return Root(x, converged > 0, lax.stop_gradient(aux))


def _real_move(state: _State) -> _State:
    x, step = state.x, state.step
    lower = jnp.where(step > 0, x, state.lower)
    upper = jnp.where(step < 0, x, state.upper)
    newton = (x + step > lower) & (x + step < upper) & (jnp.abs(step) <= _CONTRACTION * state.last_step)
    moved = jnp.where(newton | jnp.isnan(step), x + step, split_bracket(lower, upper))
    return state._replace(x=moved, lower=lower, upper=upper, last_step=jnp.where(newton, jnp.abs(step), jnp.inf))


def split_bracket(lower: Array, upper: Array) -> Array:
    """A point inside a bracket, which may be open-ended or span many orders of magnitude."""
    middle = jnp.where(lower > 0, jnp.sqrt(jnp.abs(lower * upper)), 0.5 * lower + 0.5 * upper)
    middle = jnp.where(lower == 0, upper / 8, middle)

    def reach(end: Array) -> Array:
        return end + jnp.where(end == 0, 1.0, 3 * jnp.abs(end))

    return jnp.where(upper == jnp.inf, reach(lower), jnp.where(lower == -jnp.inf, -reach(-upper), middle))


def _complex_move(state: _State) -> _State:
    moved = state.x + state.step
    retreat = lax.complex(0.5 * (state.x.real + state.lower), state.x.imag + 0.5 * state.step.imag)
    return state._replace(x=jnp.where(moved.real <= state.lower, retreat, moved))
