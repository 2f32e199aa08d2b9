"""The number `A` of Poisson arrivals during one random time: the input to every M/G/1 recursion."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax.guards import clip_rounding
from .._numerics.linalg import inverse, solve
from .._numerics.recursions import sums_beyond
from ._transforms import Transforms

# A difference of two sums that is below this share of them is rounding error.
_ROUNDING = 2e-13
# With eight points per term, on a circle whose aliasing error is 1e-15, rounding errors grow less than a hundredfold.
_POINTS_PER_TERM, _ALIASING = 8, 1e-15


class Counts(NamedTuple):
    """Two arrays over `j = 0, 1, ...`."""

    tail: Array  # P(A > j)
    excess: Array  # E[max(A - j - 1, 0)], the sum of the tail beyond j


def extended(size: int) -> int:
    """How many probabilities `from_pmf` needs to give `size` tail probabilities."""
    return 4 * size + 100


def floored(load: Array) -> Array:
    """A mean count kept just above 0, so that its logarithm is finite and its powers keep their first derivative."""
    return load + 1e-200


def from_pmf(transforms: Callable[[Array], Transforms], rate: Array, pmf: Array, size: int) -> Counts:
    """The counts from `pmf`, which holds `P(A = j)` for `j < extended(size)`. `transforms` gives them at `j = 0`."""

    def tails(terms: Array, total: Array) -> Array:
        summed = sums_beyond(terms)
        # Add the probability beyond the last term, unless it is too small for this subtraction to resolve.
        missing = total - summed[0]
        return clip_rounding(summed + jnp.where((missing > _ROUNDING * total) | (total == 0), missing, 0.0))

    _, first, second = transforms(rate)
    tail = tails(pmf, rate * first)
    # The first entry comes from the transform. The probabilities are computed through logarithms, in which the second
    # derivative of a first power suffers cancellation.
    return Counts(tail[:size].at[0].set(rate * first), tails(tail, rate**2 * second)[:size])


def from_transform(transforms: Callable[[Array], Transforms], rate: Array, size: int) -> Counts:
    """The counts by inverting their generating functions, which are `rate T1` and `rate^2 T2` at `s = rate (1 - z)`.

    The error is absolute, about 1e-14.
    """
    points = _POINTS_PER_TERM * max(size, 8)
    radius = _ALIASING ** (1 / points)
    circle = radius * np.exp(-2j * np.pi * np.arange(points // 2 + 1) / points)
    first, second = lax.map(lambda s: transforms(s)[1:], rate * (1 - circle), batch_size=min(len(circle), 512))

    def coefficients(values: Array) -> Array:
        return clip_rounding(jnp.fft.irfft(values, points)[:size] / radius ** np.arange(size))

    return Counts(coefficients(rate * first), coefficients(rate**2 * second))


def from_phases(rate: Array, initial: Array, generator: Array, size: int) -> Counts:
    """The counts for a phase-type time. At each arrival, the time is either in some phase or has ended."""
    onward = rate * inverse(rate * jnp.eye(len(initial)) - generator)
    expected = rate * solve(-generator, jnp.ones(len(initial)))
    phases = lax.scan(lambda phase, _: (phase @ onward,) * 2, initial, length=size)[1]
    return Counts(clip_rounding(jnp.sum(phases, axis=1)), clip_rounding(phases @ expected))
