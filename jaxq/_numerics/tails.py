"""Distribution and survival functions from a Laplace transform, and quantiles from those functions."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .._jax.guards import gate, nan_unless
from .._jax.loops import implicitly
from .laplace_inversion import invert

# A probability is NaN if its absolute error is above `WORST_ERROR`. A quantile is NaN if the relative error of its tail
# probability is above `WORST_SHARE`.
WORST_ERROR, WORST_SHARE = 1e-5, 2e-3
# The tolerance of the inversion. It is also the size of the aliasing error, which the inversion's own estimate cannot
# detect.
_TOLERANCE = 1e-10
# Inversions stay within this factor of the middle of a distribution, so that squares of `s` cannot overflow.
_REACH = 1e60
_LARGEST = 1e300
# Positive doubles have the same order as their bit patterns, so `_HALVINGS` bisections of those end on a single double.
_RANGE, _HALVINGS = np.array([1 / _LARGEST, _LARGEST]).view(np.int64), 63
# The rounding error allowed in a sum of probabilities, and in the position of an atom.
_SLACK = 2e-15
# The distribution function's increase over a relative step of `_NEARBY` is compared on the two sides of a quantile. One
# side counts as steeper if its increase is `_STEEPER` times the other's.
_NEARBY, _STEEPER = 1e-9, 4


class Tails(NamedTuple):
    """`P(X <= x)` and `P(X > x)`, computed separately for accuracy, and a bound on an approximate method's error."""

    below: Array
    above: Array
    error: Any = 0.0


def step_at(point: Array, x: Array) -> Tails:
    return Tails(jnp.where(x >= point, 1.0, 0.0), jnp.where(x >= point, 0.0, 1.0))


def from_hazard(hazard: Array) -> Tails:
    return Tails(-jnp.expm1(-hazard), jnp.exp(-hazard))


def inverted(
    transform: Callable[..., Array], x: Array, *operands: Any, total: Array, middle: Array, bandwidth: ArrayLike = 0.0
) -> Tails:
    """The tails at one `x >= 0` of a part of a distribution that has no atoms and a total probability of `total`.

    `transform(s, is_early, *operands)` is the Laplace transform of the lower tail if `is_early`, and otherwise of the
    upper tail. The lower tail is inverted before `middle`, where it is small and so has the accuracy that a derivative
    needs.
    """
    middle, size = lax.stop_gradient((middle, total))
    is_early = x < middle
    frozen = lax.stop_gradient(x)
    point = (x - frozen) + jnp.clip(frozen, middle / _REACH, middle * _REACH)
    value, error = invert(transform, point, is_early, *operands, bandwidth=bandwidth, tolerance=_TOLERANCE, floor=size)
    # If `x` was clipped, the true value lies between this one and 0. Comparing `point` with `x` would not tell: XLA may
    # compute `x` once for each use, and round it differently.
    is_clipped = (frozen < middle / _REACH) | (frozen > middle * _REACH)
    error += _TOLERANCE * size + lax.stop_gradient(jnp.where(is_clipped, jnp.abs(value), 0.0))
    return Tails(jnp.where(is_early, value, total - value), jnp.where(is_early, total - value, value), error)


def least_reaching(
    tails: Callable[..., Tails], p: Array, atoms: tuple[Array, Array], *operands: Any, discrete: bool = False
) -> Array:
    """The quantile: the smallest `x` with `tails(*operands, x).below >= p`, for `0 < p < 1`. `tails` takes arrays.

    It uses bisection, which is not upset by jumps or flat regions. A quantile that lies on one of the `atoms` has that
    atom's derivative.
    """

    def shortfall(found: Tails, p: Array) -> Array:
        return jnp.where(p <= 0.5, p - found.below, found.above - (1 - p))

    def equation(x: Array, p: Array, operands: Any) -> Array:
        return shortfall(tails(*operands, x), p)

    (points, probs), (level, frozen) = atoms, lax.stop_gradient((p, operands))
    if discrete:
        return _atom_reached(points, probs, shortfall(tails(*frozen, _just_after(points)), level), level, jnp.inf)[1]
    x = _first_true(lambda x: equation(x, level, frozen) <= 0)
    if len(points) > 2:
        points, probs = _last_two_atoms(points, probs, _just_after(x))
    # The search also ends at infinity if the tails are NaN. Only evaluating them at a finite point reveals that.
    around = jnp.minimum(x, _LARGEST) * np.array([1 - _NEARBY, 1 - _SLACK, 1 + _NEARBY, 1 + _SLACK])
    there = tails(*frozen, jnp.append(_just_after(points), around))
    short = shortfall(there, level)
    on_atom, atom = _atom_reached(points, probs, short[: len(points)], level, x)
    # The derivative is taken just before the quantile, since a flat region may follow it. But a quantile can round onto
    # the start of a steep region, such as that of a shifted distribution. Then the derivative is taken just after it.
    is_start = short[-1] - short[-2] > _STEEPER * jnp.abs(short[-4] - short[-3])
    moves, beside = ~on_atom & (x > 0) & (x < jnp.inf), x * jnp.where(is_start, 1 + _SLACK, 1 - _SLACK)
    found = implicitly(beside, equation, lambda linear, y, *_: y / linear(jnp.ones(())), *gate(moves, (p, operands)))
    is_sure = on_atom | (jnp.broadcast_to(there.error, short.shape)[-1] <= WORST_SHARE * jnp.minimum(p, 1 - p))
    return nan_unless(is_sure, jnp.where(on_atom, atom, jnp.where(moves, found + (x - beside), x)))


def _just_after(x: Array) -> Array:
    return lax.stop_gradient(x) * (1 + _SLACK)


def _atom_reached(points: Array, probs: Array, short: Array, p: Array, end: Any) -> tuple[Array, Array]:
    """Whether the distribution function reaches `p` on an atom at or before `end`, and the first such atom.

    `short` is the amount by which it falls short of `p` at each atom.
    """
    reached = (short <= _SLACK * jnp.minimum(1.0, 4 * p)) & (probs > 0) & (points <= _just_after(end))
    first = jnp.argmin(jnp.append(jnp.where(reached, lax.stop_gradient(points), jnp.inf), jnp.inf))
    return jnp.any(reached), jnp.append(points, 0.0)[first]


def _last_two_atoms(points: Array, probs: Array, end: Array) -> tuple[Array, Array]:
    """The last two atoms up to `end`. A quantile found there can lie on no other, and on the first only by rounding."""
    is_before = (probs > 0) & (points <= end)
    last = jnp.argmax(jnp.where(is_before, points, -1.0))
    chosen = jnp.stack([jnp.argmax(jnp.where(is_before & (points < points[last]), points, -1.0)), last])
    return points[chosen], probs[chosen]


def _first_true(holds: Callable[[Array], Array]) -> Array:
    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = ends
        middle = low + (high - low) // 2
        is_past = holds(lax.bitcast_convert_type(middle, float))
        return jnp.where(is_past, low, middle), jnp.where(is_past, middle, high)

    low, high = lax.fori_loop(0, _HALVINGS, halve, tuple(jnp.asarray(_RANGE)))
    x = lax.bitcast_convert_type(high, float)
    return jnp.where(low == _RANGE[0], 0.0, jnp.where(high == _RANGE[1], jnp.inf, x))
