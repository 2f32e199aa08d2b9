"""Root finding by a safeguarded Newton's method, real or complex, with implicit differentiation."""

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
# A Newton step must be at most this share of the one before. Otherwise it gains less than bisection would.
_CONTRACTION = 0.7


class Root(NamedTuple):
    """The result of `find_root`.

    Attributes:
        x: The root, or the last point tried where the search did not converge.
        converged: Whether the search converged, for each element.
        aux: With `has_aux`, the function's second result at the last point tried, without derivatives. Otherwise None.
    """

    x: Array
    converged: Array
    aux: Any = None

    @property
    def or_nan(self) -> Array:
        """`x` where the search converged. Elsewhere the value and its derivatives are NaN."""
        return nan_unless(self.converged, self.x)


class _State(NamedTuple):
    x: Array
    step: Array  # The Newton step from x. Where the derivative is unusable, it is infinite with the right sign.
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
    """Solve `fn(x) = 0` elementwise by a safeguarded Newton's method.

    The root is differentiable with respect to whatever `fn` closes over. Its derivatives come from the equation by
    implicit differentiation, never from the iterations. For a real `fn`, a step that leaves the bracket or gains too
    little is replaced by a bisection.

    Args:
        fn: A function that JAX can differentiate, and that acts on each element of `x` separately. A real `fn` must be
            negative to the left of the root and positive to its right, within `[lower, upper]`, so negate one that
            decreases. A complex `fn` must be analytic.
        start: The first guess, as floats or complex numbers. It sets the shape of the result, and whether it is
            complex.
        lower: The lower end of the bracket, which broadcasts to `start`. For a complex root it bounds the real part.
        upper: The upper end of the bracket. It is ignored for a complex root.
        tolerance: The search stops when the Newton step is at most this share of `|x|`. That last step is still taken,
            so the relative error of a simple root is about `tolerance` squared.
        max_steps: The most evaluations of `fn`.
        has_aux: If true, `fn` returns a pair: its value, and a real array of the same shape that is kept in `aux`.

    Returns:
        A named tuple with the root `x`, the boolean `converged` and `aux`. A failed search raises no error, so read the
        root from the property `or_nan`, which is NaN where the search did not converge.

    Example:
        >>> import jaxq as jq
        >>> print(f"{jq.extend.find_root(lambda x: x**2 - 2, start=1.0, lower=0.0).or_nan:.6f}")
        1.414214
    """
    start = lax.stop_gradient(jnp.asarray(start))
    low, high = (lax.stop_gradient(jnp.broadcast_to(b * 1.0, start.shape)) for b in (lower, upper))
    no_aux = jnp.zeros(start.shape) if has_aux else None

    # The auxiliary result passes through `custom_root` as a second unknown.
    def paired(unknowns: tuple[Array, Any]) -> tuple[Array, Any]:
        if not has_aux:
            return fn(unknowns[0]), None
        value, aux = fn(unknowns[0])
        return value, lax.stop_gradient(aux)

    def tangent_solve(linear: Callable[[Any], Any], y: tuple[Array, Any]) -> tuple[Array, Any]:
        return y[0] * reciprocal(linear((jnp.ones_like(y[0]), no_aux))[0]), no_aux

    def solve(paired: Callable[[Any], Any], unknowns: tuple[Array, Any]) -> tuple[Any, Array]:
        def with_derivative(x: Array) -> tuple[Array, Array, Any]:
            return jax.jvp(lambda x: paired((x, no_aux)), (x,), (jnp.ones_like(x),), has_aux=True)

        root = newton(with_derivative, unknowns[0], low, high, tolerance, max_steps, no_aux)
        return (root.x, root.aux), root.converged.astype(float)

    (x, aux), converged = lax.custom_root(paired, (start, no_aux), solve, tangent_solve, has_aux=True)
    return Root(x, converged > 0, lax.stop_gradient(aux))


def newton(
    with_derivative: Callable[[Array], tuple[Array, Array, Any]],
    start: Array,
    low: Array,
    high: Array,
    tolerance: float,
    max_steps: int = 200,
    aux: Any = None,
) -> Root:
    """The iteration of `find_root`, not differentiable. `with_derivative` returns a value, its derivative and `aux`."""
    is_complex = xp.iscomplexobj(start)

    def is_done(state: _State) -> Array:
        if is_complex:
            return state.step.real**2 + state.step.imag**2 <= tolerance**2 * (state.x.real**2 + state.x.imag**2)
        size, scale = xp.abs(state.step), xp.abs(state.x)
        collapsed = (state.upper - state.lower <= 4 * _EPSILON * scale) & ~xp.isnan(size)
        return (size <= tolerance * scale) | collapsed

    # The loop carries the step and not the value and derivative. The costly part then has one output, so XLA fuses it
    # into one kernel.
    def iterate(state: _State) -> _State:
        def move() -> _State:
            moved = _complex_move(state) if is_complex else _real_move(state)
            return moved._replace(x=xp.where(is_done(state), state.x, moved.x))

        moved = cond(state.taken > 0, move, lambda: state)
        value, derivative, aux = with_derivative(moved.x)
        if is_complex:
            step = -value * reciprocal(derivative)
        else:
            is_usable = (derivative > 0) & (derivative < xp.inf)
            step = -value / xp.where(is_usable, derivative, xp.where(value == 0, 1.0, 0.0))
        return moved._replace(step=step, taken=state.taken + 1, aux=aux)

    def unfinished(state: _State) -> Array:
        active = ~is_done(state) & ~xp.isnan(state.step)
        return (anywhere(active) | (state.taken == 0)) & (state.taken < max_steps)

    state = _State(start, xp.full_like(start, xp.nan), low, high, xp.full(start.shape, xp.inf), xp.array(0), aux)
    state = while_loop(unfinished, iterate, state)
    last = xp.abs(state.step.real) <= tolerance * (xp.abs(state.x.real) + xp.abs(state.x.imag))
    converged = is_done(state)
    if not is_complex:  # A bracket that has collapsed onto one of its original ends holds no sign change.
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
