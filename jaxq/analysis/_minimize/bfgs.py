"""The quadratic model of a quasi-Newton search: its step, its BFGS update, and whether it still makes progress."""

from typing import NamedTuple

from jax import Array

from ..._jax.host import xp
from ..._numerics.linalg import symmetric_eigenvectors
from .problem import Box, Point, typical_size
from .quadratic import nonnegative_minimum

# One update may enlarge the whole inverse Hessian by this factor.
_MOST_GROWTH = 10.0
# Near a wall, one step may cut a variable's freedom to this share.
_MOST_NARROWING = 0.05
# In a Hessian with a diagonal of ones, an eigenvalue below this is rounding error.
_LEAST_CURVATURE = 1e-13


def model_step(point: Point, box: Box, inverse: Array, guess: Array) -> tuple[Array, Array]:
    """The step that solves the quadratic model within the linearised constraints, and its multipliers."""
    (x, _, limits, gradient, jacobian), (lower, upper) = point, box
    sides = xp.where(x - lower <= upper - x, -1.0, 1.0)
    moves = xp.concatenate([jacobian @ inverse, sides[:, None] * inverse])
    matrix = xp.concatenate([moves @ jacobian.T, moves * sides], axis=1)
    room = xp.minimum(x - lower, upper - x)
    duals = nonnegative_minimum(matrix, moves @ gradient + xp.concatenate([-limits, room]), guess)
    multipliers, pushes = duals[: len(limits)], duals[len(limits) :]
    step = -inverse @ (gradient + multipliers @ jacobian + pushes * sides)
    # A little more than the room, so that a variable lands on its bound whatever the rounding.
    step = xp.where(pushes > 0, sides * room * (1 + 1e-12), step)
    return xp.where((room == 0) & (sides * step > 0), 0.0, step), duals


def updated(inverse: Array, moved: Array, change: Array, is_fresh: Array) -> Array:
    """The BFGS update for a step `moved` that changed the gradient by `change`."""
    curvature, image = moved @ change, inverse @ change
    is_convex = curvature > 1e-12 * (xp.abs(moved) @ xp.abs(change))
    curvature = xp.where(is_convex, curvature, 1.0)
    # A guess is scaled to fit the first step. Later it is only ever enlarged, since BFGS is slow to do that by itself.
    ratio = curvature / typical_size(change @ image)
    factor = xp.where(is_fresh, ratio, xp.clip(ratio, 1.0, _MOST_GROWTH))
    part = (moved * (1 + factor / ratio) / 2 - factor * image) / curvature
    return xp.where(is_convex, factor * inverse + part * moved[:, None] + moved * part[:, None], 2 * inverse)


def narrowed(inverse: Array, moved: Array, change: Array) -> Array:
    """`inverse`, with less freedom for each variable whose own derivative changed faster than it allows for.

    Where each of many queues has its own edge of stability, their curvatures soar one by one as those edges come near.
    An update learns one direction at a time, and would take thousands of steps to keep up.
    """
    freedom = xp.diag(inverse)
    is_convex = (moved * change > 0) & (freedom > 0)
    shares = xp.where(is_convex, moved / xp.where(is_convex, change * freedom, 1.0), 1.0)
    factors = xp.sqrt(xp.clip(shares, _MOST_NARROWING, 1.0))
    return inverse * factors * factors[:, None]


def inverse_from(hessian: Array, least: Array) -> Array:
    """A positive definite inverse of a rough Hessian, whose diagonal counts as no less than `least`."""
    hessian = xp.nan_to_num(hessian, posinf=0.0, neginf=0.0)
    units = xp.maximum(xp.abs(xp.diag(hessian)), least) ** -0.5
    curvatures, axes = symmetric_eigenvectors(xp.clip(hessian * units * units[:, None], -1.0, 1.0))
    axes = axes * units[:, None]
    return (axes / xp.maximum(xp.abs(curvatures), _LEAST_CURVATURE)) @ axes.T


class Progress(NamedTuple):
    """How long the search has gone without halving its gradient, or without either that or a gain."""

    least_error: Array
    slow_steps: Array
    idle_steps: Array
    idle_gain: Array

    @classmethod
    def at_first(cls) -> "Progress":
        return cls(xp.full((), xp.inf), xp.array(0), xp.array(0), xp.zeros(()))

    def after(self, error: Array, gain: Array, noise: Array) -> "Progress":
        has_halved = error < self.least_error / 2
        is_idle = ~has_halved & (self.idle_gain + gain <= noise)
        return Progress(
            xp.where(has_halved, error, self.least_error),
            xp.where(has_halved, 0, self.slow_steps + 1),
            xp.where(is_idle, self.idle_steps + 1, 0),
            xp.where(is_idle, self.idle_gain + gain, 0.0),
        )
