"""The number `A` of Poisson arrivals during one random time: the input to every M/G/1 recursion."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax.guards import clip_rounding
from .._numerics.linalg import inverse, solve
from .._numerics.recursions import sums_beyond

# A difference of sums below this share of them is rounding.
_ROUNDING = 2e-13
# With eight points a term on a circle that aliases by 1e-15, rounding grows by less than a hundred times.
_POINTS_A_TERM, _ALIASING = 8, 1e-15


class Counts(NamedTuple):
    """Two arrays over `j = 0, 1, ...`."""

    tail: Array  # P(A > j)
    excess: Array  # E[max(A - j - 1, 0)], the sum of the tail beyond j


def extended(size: int) -> int:
    """How many probabilities `from_pmf` needs to give `size` tails."""
    return 4 * size + 100


def floored(load: Array) -> Array:
    """A mean count whose logarithm is finite, and whose powers keep their first derivative at 0."""
    return load + 1e-200


def from_pmf(pmf: Array, first: Counts, size: int) -> Counts:
    """Tails from `P(A = j)` for `j < extended(size)`, and their values `first` at `j = 0`."""

    def tails(terms: Array, total: Array) -> Array:
        summed = sums_beyond(terms)
        # Add what lies past the last term, unless it is too small for this subtraction to tell.
        missing = total - summed[0]
        return clip_rounding(summed + jnp.where((missing > _ROUNDING * total) | (total == 0), missing, 0.0))

    tail = tails(pmf, first.tail)
    # The probabilities go through logarithms, in which the second derivative of a first power cancels.
    return Counts(tail[:size].at[0].set(first.tail), tails(tail, first.excess)[:size])


def from_transform(tails: Callable[[Array], tuple[Array, Array]], rate: Array, size: int) -> Counts:
    """Tails by inverting their generating functions, `rate T1` and `rate^2 T2` at `rate (1 - z)`.

    The error is absolute, about 1e-14.
    """
    points = _POINTS_A_TERM * max(size, 8)
    radius = _ALIASING ** (1 / points)
    circle = radius * np.exp(-2j * np.pi * np.arange(points // 2 + 1) / points)
    first, second = lax.map(tails, rate * (1 - circle), batch_size=min(len(circle), 512))

    def coefficients(values: Array) -> Array:
        return clip_rounding(jnp.fft.irfft(values, points)[:size] / radius ** np.arange(size))

    return Counts(coefficients(rate * first), coefficients(rate**2 * second))


def from_phases(rate: Array, initial: Array, generator: Array, size: int) -> Counts:
    """Tails for a phase-type time: each arrival finds it in some phase, or over."""
    onward = rate * inverse(rate * jnp.eye(len(initial)) - generator)
    expected = rate * solve(-generator, jnp.ones(len(initial)))
    phases = lax.scan(lambda phase, _: (phase @ onward,) * 2, initial, length=size)[1]
    return Counts(clip_rounding(jnp.sum(phases, axis=1)), clip_rounding(phases @ expected))
