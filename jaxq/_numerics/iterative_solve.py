"""A matrix-free iterative solver for linear systems."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._jax.guards import nan_unless
from .._jax.loops import repeat_while
from .linalg import norm

Linear = Callable[[Array], Array]

# The solver keeps the last `_REMEMBERED` search directions, and takes at most `_MOST_STEPS` steps.
_REMEMBERED, _MOST_STEPS = 48, 240
# It stops at a relative residual of `_AIM`. If the residual ends above `_WORST`, the result is NaN.
_AIM, _WORST = 1e-12, 1e-9


def solve_linear(apply: Linear, right: Array, precondition: Linear) -> Array:
    """The `x` with `apply(x) = right`, differentiated implicitly. `precondition` is a constant, approximate inverse.

    `apply` needs to be linear only to within its own error, so it may use adaptive steps. JAX's GMRES would not allow
    that, and would compile `apply` three times.
    """

    def forward(apply: Linear, right: Array) -> Array:
        return _least_residual(apply, right, precondition)

    def backward(apply: Linear, right: Array) -> Array:
        return _least_residual(apply, right, lambda vector: jax.vjp(precondition, right)[1](vector)[0])

    def tangent_solve(linear: Linear, change: Array) -> Array:
        return lax.custom_linear_solve(linear, change, forward, backward)

    return lax.custom_root(lambda x: apply(x) - right, right, lambda *_: forward(apply, right), tangent_solve)


class _Search(NamedTuple):
    x: Array
    residual: Array
    directions: Array
    images: Array  # The preconditioned images of the directions, which are orthonormal.
    steps: Array


def _least_residual(apply: Linear, right: Array, precondition: Linear) -> Array:
    """The generalised conjugate residual method."""
    first = precondition(right)
    scale = norm(first)

    def step(index: Array, search: _Search) -> _Search:
        direction = search.residual / norm(search.residual)
        image = precondition(apply(direction))
        for _ in range(2):  # One pass of Gram-Schmidt would leave rounding errors in the image.
            overlap = search.images @ image
            direction, image = direction - overlap @ search.directions, image - overlap @ search.images
        direction, image = direction / norm(image), image / norm(image)
        length, slot = image @ search.residual, index % _REMEMBERED
        remembered = search.directions.at[slot].set(direction), search.images.at[slot].set(image)
        return _Search(search.x + length * direction, search.residual - length * image, *remembered, search.steps + 1)

    def unfinished(search: _Search) -> Array:
        return (norm(search.residual) > _AIM * scale) & (search.steps < _MOST_STEPS)

    none = jnp.zeros((_REMEMBERED, len(right)))
    found = repeat_while(unfinished, step, _Search(jnp.zeros_like(right), first, none, none, jnp.array(0)))
    return nan_unless(norm(found.residual) <= _WORST * scale, found.x)
