"""Both tails of a law at a point: from a transform, and the way back from a probability to the point."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .._jax.guards import gate, nan_unless
from .._jax.loops import implicitly
from .laplace_inversion import invert

# A probability with a larger error is NaN; so is a quantile whose tail has a larger one, as a share of itself.
WORST_ERROR, WORST_SHARE = 1e-5, 2e-3
# What the inverter aims at. It is also the size of its aliasing, which its own estimate cannot see.
_TOLERANCE = 1e-10
# Inversions stay within this factor of the middle of a law, so that squares of `s` cannot overflow.
_REACH = 1e60
_LARGEST = 1e300
# Positive doubles are in the order of their bits, so that this many halvings of the range end on one of them.
_RANGE, _HALVINGS = np.array([1 / _LARGEST, _LARGEST]).view(np.int64), 63
# Rounding in a sum of probabilities, and in the place of an atom.
_SLACK = 2e-15
# The rises over this share of a quantile are compared on its two sides. One is steeper if it is this many times more.
_NEARBY, _STEEPER = 1e-9, 4


class Tails(NamedTuple):
    """`P(X <= x)` and `P(X > x)`, each with its own digits, and a bound on the error of an approximate method."""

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
    """The tails at one `x >= 0` of a part of a law that has no atom, and the probability `total`.

    `transform(s, is_early, *operands)` is the Laplace transform of the lower tail if `is_early`, else of the upper.
    The lower is taken before `middle`, where it is small and has the digits that a slope needs.
    """
    middle, size = lax.stop_gradient((middle, total))
    is_early = x < middle
    frozen = lax.stop_gradient(x)
    point = (x - frozen) + jnp.clip(frozen, middle / _REACH, middle * _REACH)
    value, error = invert(transform, point, is_early, *operands, bandwidth=bandwidth, tolerance=_TOLERANCE, floor=size)
    # Out of reach, the truth lies between this value and 0.
    error += _TOLERANCE * size + lax.stop_gradient(jnp.where(point == frozen, 0.0, jnp.abs(value)))
    return Tails(jnp.where(is_early, value, total - value), jnp.where(is_early, total - value, value), error)


def least_reaching(
    tails: Callable[..., Tails], p: Array, atoms: tuple[Array, Array], *operands: Any, discrete: bool = False
) -> Array:
    """The least `x` at which `tails(*operands, x).below` is at least `p`, for `0 < p < 1`. `tails` takes arrays.

    Bisection does not mind jumps and flat stretches. A quantile on one of the `atoms` moves with it.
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
    # The search also ends at infinity if the tails are NaN, which only a finite place shows.
    around = jnp.minimum(x, _LARGEST) * np.array([1 - _NEARBY, 1 - _SLACK, 1 + _NEARBY, 1 + _SLACK])
    there = tails(*frozen, jnp.append(_just_after(points), around))
    short = shortfall(there, level)
    on_atom, atom = _atom_reached(points, probs, short[: len(points)], level, x)
    # The slope is taken just before, since a flat stretch may follow. But a quantile can round onto the start of a
    # steep stretch, such as a shifted distribution's, and then it is taken just after.
    is_start = short[-1] - short[-2] > _STEEPER * jnp.abs(short[-4] - short[-3])
    moves, beside = ~on_atom & (x > 0) & (x < jnp.inf), x * jnp.where(is_start, 1 + _SLACK, 1 - _SLACK)
    found = implicitly(beside, equation, lambda linear, y, *_: y / linear(jnp.ones(())), *gate(moves, (p, operands)))
    is_sure = on_atom | (jnp.broadcast_to(there.error, short.shape)[-1] <= WORST_SHARE * jnp.minimum(p, 1 - p))
    return nan_unless(is_sure, jnp.where(on_atom, atom, jnp.where(moves, found + (x - beside), x)))


def _just_after(x: Array) -> Array:
    return lax.stop_gradient(x) * (1 + _SLACK)


def _atom_reached(points: Array, probs: Array, short: Array, p: Array, end: Any) -> tuple[Array, Array]:
    """Whether the distribution reaches `p` on an atom up to `end`, and the first such. It is `short` of `p` at each."""
    reached = (short <= _SLACK * jnp.minimum(1.0, 4 * p)) & (probs > 0) & (points <= _just_after(end))
    first = jnp.argmin(jnp.append(jnp.where(reached, lax.stop_gradient(points), jnp.inf), jnp.inf))
    return jnp.any(reached), jnp.append(points, 0.0)[first]


def _last_two_atoms(points: Array, probs: Array, end: Array) -> tuple[Array, Array]:
    """The only ones that a quantile found at `end` can lie on. The earlier may fall short of it by rounding alone."""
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
