"""Numerical Laplace inversion by Abate and Whitt's Euler algorithm, with terms added until it converges.

Euler summation does not converge for a function with kinks or jumps. In that case the series is ended by a smooth
window over its last octave (the second half of its terms). The change from one octave to the next estimates the error.
docs/methods.md has the derivation.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .._jax.elementary import stored
from .._jax.guards import is_zero_tangent
from .._jax.loops import along, linearised, moving_leaves
from .._jax.reversible import reversible_while
from .error_estimates import Approximate

# The aliasing error is exp(-_DAMPING), and rounding errors grow by exp(_DAMPING / 2). This value balances the two.
_DAMPING = 23.0
# One block of terms, with its last 15 partial sums averaged, is enough for a smooth function.
_BLOCK, _AVERAGED = 32, 15
# A window over fewer terms than this is too abrupt to be accurate.
_SHORTEST_WINDOW = 128
# A windowed series has `USUAL_TERMS` terms. Near a kink it may need more, up to `_MOST_TERMS`.
USUAL_TERMS = 2048
_MOST_TERMS = 32768
# Near a kink the error falls only as 1 / terms, so a tighter tolerance than this would always use the most terms.
_KINK_TOLERANCE = 1e-7
_EPSILON = float(np.finfo(float).eps)


def _euler_weights(plain: int) -> np.ndarray:
    """Weights on one block of terms: 1 for the first `plain`, then a binomial taper."""
    binomial = np.array([math.comb(_AVERAGED, j) for j in range(_AVERAGED + 1)]) / 2.0**_AVERAGED
    taper = np.cumsum(binomial[::-1])[::-1]
    return np.concatenate([np.ones(plain), taper, np.zeros(_BLOCK - plain - len(taper))])


_WEIGHTS = _euler_weights(_BLOCK - _AVERAGED - 1)
# A block's plain sum, its tapered sum, and two estimates of the taper's error.
_SUMS = np.stack([np.ones(_BLOCK), _WEIGHTS, *(_WEIGHTS - _euler_weights(_BLOCK - _AVERAGED - n) for n in (2, 4))])
# At this steepness, the window is 1 at the start of an octave and 0 at its end, to within rounding error.
_STEEPNESS = 24.0


def _window(position: ArrayLike) -> Array:
    """A window that is 1 over the first half of a series, and falls smoothly to 0 at its end (`position = 1`)."""
    return jax.scipy.special.erfc(_STEEPNESS * (position - 0.75)) / 2


def _bump(position: Array) -> Array:
    """Minus the derivative of `_window`."""
    return _STEEPNESS / math.sqrt(math.pi) * jnp.exp(-((_STEEPNESS * (position - 0.75)) ** 2))


def _taper(position: Array) -> Array:
    """The window, plus the remainder due to a kink at `t`, whose terms fall as 1 / k^2 and do not alternate."""
    return _window(position) + position * _bump(position)


def quiet_rule(t: Array, terms: int) -> tuple[Array, Array, Array]:
    """Nodes `s` and weights with `f(t) = Re sum(weights * transform(s))`, for the inner of two nested inversions.

    Three nodes per term reduce the growth of rounding errors from 1e5 to 50, which the outer inversion can tolerate.
    The second set of weights gives the change from half as many terms, which estimates the error.
    """
    k = np.arange(3 * terms)
    exponents = (_DAMPING / 2 + 1j * np.pi * k) / 3
    phases = np.exp(_DAMPING / 6 + 1j * np.pi * (k % 6) / 3) * np.where(k == 0, 0.5, 1.0) / (3 * t)

    def weights(terms: float) -> Array:
        position = jnp.asarray(k / (3 * terms))
        return _taper(position) + exponents * _bump(position) / (2 * terms)  # Adds half of a jump, like `invert`.

    whole, half = weights(terms), weights(terms / 2)
    return jnp.asarray(exponents) / t, phases * whole, phases * (whole - half)


class _Goal(NamedTuple):
    least_terms: Array
    most_terms: Array
    tolerance: Array
    floor: Array


class _Sums(NamedTuple):
    active: Array
    value: Array  # the best estimate so far
    error: Array
    plain: Array  # the sum of all terms so far
    squares: Array  # the sum of their squares, which sets the rounding error
    windowed: Array  # the sum with the window over this octave
    last_windowed: Array  # the same for the octave before
    window_error: Array
    derivative: Array  # with respect to time
    gradient: list[Array]


def invert(
    transform: Callable[..., Array],
    t: Array,
    *operands: Any,
    bandwidth: ArrayLike = 0.0,
    tolerance: ArrayLike = 1e-9,
    floor: ArrayLike = 0.0,
    reach: ArrayLike = math.inf,
) -> Approximate:
    """The value and the estimated error, at one `t > 0`, of the function whose transform is `transform(s, *operands)`.

    Terms are added a block at a time until the estimated error is below `tolerance * (|value| + floor)`. Exactly at a
    jump, a windowed series gives the limit from the right.

    Args:
        transform: The Laplace transform. It must get every array through `operands`, and none by closure.
        t: The time.
        *operands: Pytrees that are passed to `transform`, and with respect to which the result is differentiable.
        bandwidth: An angular frequency that the terms must pass. The error estimate cannot detect an oscillation that
            is faster than the terms so far, so give this where there may be one. Infinity forces a windowed series.
        tolerance: The relative error to aim for.
        floor: The size of value below which the tolerance is absolute.
        reach: An angular frequency that the terms must not pass.
    """
    leaves, tree = jax.tree.flatten(operands)

    def terms(first: Array, t: Array, leaves: list[Array]) -> tuple[Array, Array]:
        k = first + jnp.arange(_BLOCK)
        s = lax.complex(jnp.full(_BLOCK, _DAMPING / 2) / t, jnp.pi * k / t)
        signs = math.exp(_DAMPING / 2) * (-1.0) ** np.arange(_BLOCK)
        found = stored(jnp.where(k == 0, 0.5, 1.0) * signs / t * transform(s, *jax.tree.unflatten(tree, leaves)))
        return found.real, found.imag

    allowed = jnp.clip(reach * t / jnp.pi, 2 * _BLOCK, _MOST_TERMS)
    most_terms = jnp.round(2 ** jnp.floor(jnp.log2(allowed) + 1e-9))
    goal = _Goal(*(jnp.asarray(x, float) for x in (bandwidth * t / jnp.pi + _AVERAGED, most_terms, tolerance, floor)))
    value, error = _series(terms, lax.stop_gradient(goal), jnp.asarray(t, float), leaves)
    return Approximate(value, lax.stop_gradient(error))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _series(terms: Callable[..., Any], goal: _Goal, t: Array, leaves: list[Array]) -> tuple[Array, Array]:
    sums = _sum_blocks(terms, goal, t, leaves, [])
    return sums.value, sums.error


def _series_jvp(terms: Callable[..., Any], primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    # The gradient is summed beside the value, so reverse mode neither stores nor repeats any block.
    (goal, t, leaves), (_, later, directions) = primals, tangents
    moving = moving_leaves(directions)
    sums = _sum_blocks(terms, goal, t, leaves, moving)
    change = along(sums.gradient, directions, moving)
    if not is_zero_tangent(later):
        change += sums.derivative * later
    return (sums.value, sums.error), (change, jnp.zeros_like(sums.error))


_series.defjvp(_series_jvp, symbolic_zeros=True)


def _sum_blocks(terms: Callable[..., Any], goal: _Goal, t: Array, leaves: list[Array], moving: list[int]) -> _Sums:
    """The series, its derivative with respect to time, and its gradient in the leaves listed in `moving`."""

    def extend(index: Array, sums: _Sums, goal: _Goal, t: Array, leaves: list[Array]) -> _Sums:
        first = _BLOCK * index
        k, end = first + jnp.arange(_BLOCK), first + _BLOCK
        values, pull_back, imaginary = linearised(functools.partial(terms, first, t), leaves, moving)
        plain, tapered, *checks = values @ _SUMS.T
        squares = sums.squares + lax.stop_gradient(jnp.sum(values**2 + imaginary**2))
        rounding = 2 * _EPSILON * jnp.sqrt(lax.stop_gradient(squares))

        averaged = sums.plain + tapered
        change = jnp.max(jnp.abs(jnp.stack([*checks, jnp.where(first > 0, averaged - sums.value, 0.0)])))
        size = jnp.abs(averaged) + goal.floor
        converged = (change <= goal.tolerance * size + rounding) & (goal.least_terms <= end)

        # The terms times `s t` average to the jump at `t`. The series converges to the middle of a jump, so half of the
        # jump is added.
        octave_end = 2 << (63 - lax.clz(jnp.maximum(first, _SHORTEST_WINDOW)))
        window = _taper(k / octave_end)
        times_st = values * _DAMPING / 2 - imaginary * jnp.pi * k
        windowed = jnp.where(2 * first == octave_end, sums.plain, sums.windowed)
        windowed += jnp.sum(values * window + times_st * _bump(k / octave_end) / (2 * octave_end))
        octave_done = end == octave_end
        window_error = jnp.where(octave_done, jnp.abs(windowed - sums.last_windowed), sums.window_error)

        # The gradient needs to know in advance which octave is the last.
        resolved = jnp.isinf(goal.least_terms) | (2 * goal.least_terms <= octave_end)
        kink_tolerance = jnp.maximum(goal.tolerance, _KINK_TOLERANCE)
        enough = sums.window_error <= kink_tolerance * (jnp.abs(sums.last_windowed) + goal.floor)
        is_last = ((octave_end >= USUAL_TERMS) & enough & resolved) | (octave_end >= goal.most_terms)
        uses_window = is_last & (first >= _SHORTEST_WINDOW)
        unfinished = (uses_window | ~converged) & ~(uses_window & octave_done)
        active = unfinished & (end < goal.most_terms) & ~jnp.isnan(averaged)

        weights = jnp.where(uses_window, window, jnp.where(active, 1.0, _WEIGHTS))
        return _Sums(
            active,
            jnp.where(uses_window, windowed, averaged),
            jnp.where(uses_window, window_error, change) + rounding,
            sums.plain + plain,
            squares,
            windowed,
            jnp.where(end <= _SHORTEST_WINDOW, averaged, jnp.where(octave_done, windowed, sums.last_windowed)),
            window_error,
            sums.derivative + jnp.sum(weights * times_st) / t,  # A derivative's transform is `s` times this one.
            [total + part for total, part in zip(sums.gradient, pull_back(weights), strict=True)],
        )

    zero, gradient = jnp.zeros(()), [jnp.zeros_like(leaves[i]) for i in moving]
    start = _Sums(jnp.array(True), zero, zero, zero, zero, zero, zero, jnp.full((), jnp.inf, float), zero, gradient)
    return reversible_while(lambda sums: sums.active, extend, start, goal, t, leaves)
