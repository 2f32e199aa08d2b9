"""Two quadratic matrix equations, solved by doubling algorithms and differentiated implicitly.

The solution of each is known to map one given vector to another. Shifting the corresponding eigenvalue keeps the
equation well conditioned up to saturation (He, Meini and Rhee, 2002; Guo, Iannazzo and Meini, 2007).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._jax.guards import nan_unless
from .._jax.loops import implicitly, repeat_while
from .linalg import inverse, solve

# Each doubling squares the error, so after a change as small as `_CONVERGED` the error is below rounding.
_CONVERGED, _MOST_DOUBLINGS = 1e-10, 64
# The largest residual that is accepted, relative to the size of the equation's terms.
_WORST_RESIDUAL = 1e-9


def _size(matrix: Array) -> Array:
    return jnp.max(jnp.abs(matrix))


def _doubled(step: Callable[..., tuple[Array, ...]], *state: Array) -> Array:
    """Apply `step` to the matrices of `state` until the first converges, and return that one."""

    def advance(index: Array, carry: tuple[Array, tuple[Array, ...]]) -> tuple[Array, tuple[Array, ...]]:
        new = step(*carry[1])
        moving = _size(new[0] - carry[1][0]) > _CONVERGED * _size(new[0])
        return moving & (index + 1 < _MOST_DOUBLINGS), new

    return repeat_while(lambda carry: carry[0], advance, (jnp.array(True), state))[1][0]


def _stein(left: Array, right: Array, constant: Array) -> Array:
    """The `X` with `X = left X right + constant`, by Smith's doubling."""
    return _doubled(lambda x, a, b: (x + a @ x @ b, a @ a, b @ b), constant, left, right)


def _by_stein(
    linear: Callable[[Array], Array], y: Array, left: Array, right: Array, before: Array, after: Array
) -> Array:
    """The `X` with `linear(X) = y`, where that is the Stein equation `X = left X right + before y after`."""

    def forward(_: object, y: Array) -> Array:
        return _stein(left, right, before @ y @ after)

    def backward(_: object, y: Array) -> Array:
        return before.T @ _stein(left.T, right.T, y) @ after.T

    return lax.custom_linear_solve(linear, y, forward, backward)


class Riccati(NamedTuple):
    """The Riccati equation `rising X + X falling + down + X up X = 0`.

    In a fluid queue, `X` holds the probabilities of the state in which the level first returns to where a rise began.
    """

    rising: Array
    falling: Array
    down: Array
    up: Array

    def residual(self, x: Array) -> Array:
        return (self.rising + x @ self.up) @ x + x @ self.falling + self.down


def first_return(equation: Riccati, rising_ones: Array, falling_ones: Array) -> Array:
    """The minimal solution, for a fluid with a negative drift, so that `X @ falling_ones = rising_ones`."""
    rate = lax.stop_gradient(jnp.maximum(_size(jnp.diag(equation.rising)), _size(jnp.diag(equation.falling))) / 2)
    shift = rate * falling_ones / (falling_ones @ falling_ones)
    shifted = equation._replace(
        falling=equation.falling - jnp.outer(falling_ones, shift), down=equation.down + jnp.outer(rising_ones, shift)
    )
    frozen, unit = lax.stop_gradient(shifted), jnp.eye(len(falling_ones))

    # The structure-preserving doubling of Guo, Lin and Xu.
    def double(x: Array, dual: Array, e: Array, f: Array) -> tuple[Array, ...]:
        first, second = jnp.split(solve(unit - dual @ x, jnp.hstack([e, dual @ f])), 2, axis=1)
        fx = f @ x
        return x + fx @ first, dual + e @ second, e @ first, f @ f + fx @ second

    whole = jnp.block([[rate * unit - frozen.falling, -frozen.up], [-frozen.down, rate * unit - frozen.rising]])
    (e, dual), (x, f) = (jnp.split(rows, 2, axis=1) for rows in jnp.split(2 * rate * inverse(whole), 2))
    x = _doubled(double, x, dual, unit - e, unit - f)

    def undo(linear: Callable[[Array], Array], y: Array, _: Riccati, frozen: tuple[Riccati, Array, Array]) -> Array:
        own, x, rate = lax.stop_gradient(frozen)
        unit = jnp.eye(len(x))
        before = inverse(own.rising + x @ own.up - rate * unit)
        after = inverse(own.falling + own.up @ x - rate * unit)
        return _by_stein(linear, y, unit + 2 * rate * before, unit + 2 * rate * after, -2 * rate * before, after)

    is_solved = _size(frozen.residual(x)) <= _WORST_RESIDUAL * rate * _size(x)
    return nan_unless(is_solved, implicitly(x, lambda x, own, _: own.residual(x), undo, shifted, (frozen, x, rate)))


class Quadratic(NamedTuple):
    """The equation `down + same X + up X^2 = 0`.

    In a quasi-birth-death process, `X` is the matrix G: the probabilities of the state in which the level below is
    first reached.
    """

    down: Array
    same: Array
    up: Array

    def residual(self, x: Array) -> Array:
        return self.down + (self.same + self.up @ x) @ x


def first_descent(equation: Quadratic, landing: Array) -> Array:
    """The minimal solution, for a chain with a negative drift. `landing` is any distribution over a level's states."""
    moved = jnp.outer(jnp.ones(len(landing)), landing)
    shifted = equation._replace(down=equation.down - equation.down @ moved, same=equation.same + equation.up @ moved)
    frozen = lax.stop_gradient(shifted)

    # Cyclic reduction: each step leaves out every second level.
    def reduce(first: Array, down: Array, same: Array, up: Array) -> tuple[Array, ...]:
        then_down, then_up = jnp.split(solve(-same, jnp.hstack([down, up])), 2, axis=1)
        back = up @ then_down
        return first + back, down @ then_down, same + back + down @ then_up, up @ then_up

    x = solve(-_doubled(reduce, frozen.same, *frozen), frozen.down)

    def undo(linear: Callable[[Array], Array], y: Array, _: Quadratic, frozen: tuple[Quadratic, Array]) -> Array:
        own, x = lax.stop_gradient(frozen)
        before = inverse(own.same + own.up @ x)
        return _by_stein(linear, y, -before @ own.up, x, before, jnp.eye(len(x)))

    is_solved = _size(frozen.residual(x)) <= _WORST_RESIDUAL
    return nan_unless(is_solved, implicitly(x, lambda x, own, _: own.residual(x), undo, shifted, (frozen, x))) + moved
