"""The uniform law."""

import math
from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jax import Array

from .._core.domains import Condition, non_negative
from .._core.parameters import Real, parameter
from .._jax.elementary import polynomial, reciprocal
from .._numerics.quadrature import gauss_legendre
from .._numerics.special import exp_ratios
from .._numerics.tails import Tails, step_at
from ._counts import Counts
from .base import KINKS, Distribution, Traits, Transforms
from .empirical import Empirical
from .shifted import delayed

_THIRD_TAIL = tuple((-1) ** k / math.factorial(k + 3) for k in range(17))


def _most_load(count: int) -> float:
    """A Poisson mean above which `count` or fewer have a chance below 1e-100."""
    return count + 40 * math.sqrt(count) + 300


class Uniform(Distribution):
    """Any time from `low` to `high`, equally likely.

    >>> print(Uniform(1.0, 4.0).variance)
    0.75
    """

    low: Real = parameter(non_negative, time=1)
    high: Real = parameter(non_negative, time=1)

    def _conditions(self) -> Iterator[Condition]:
        yield Condition(self.low <= self.high, "high must be at least low = {}, but got {}.", (self.low, self.high))

    def _transforms(self, s: Array) -> Transforms:
        width = self.high - self.low
        z = s * width
        small = jnp.abs(z) < 1
        _, first, second = exp_ratios(z)
        direct = (0.5 - second) * reciprocal(jnp.where(small, 1.0, z))
        third = jnp.where(small, polynomial(_THIRD_TAIL, jnp.where(small, z, 0.0)), direct)
        return delayed(s, self.low, Transforms(first, width * second, width**2 * third))

    def _moment(self, k: int) -> Array:
        return sum((self.low**j * self.high ** (k - j) for j in range(k)), self.low**k) / (k + 1)

    def _variance(self) -> Array:
        return (self.high - self.low) ** 2 / 12

    def _counts(self, rate: Array, size: int) -> Counts:
        # Each probability is the integral of a power times an exponential. Gauss's rule gets that to rounding on
        # the range where the counts that are asked for can happen; beyond it one point, the mean, is exact.
        nodes, weights = gauss_legendre(64 + 4 * math.isqrt(size))
        width = self.high - self.low
        in_reach = _most_load(size) / (rate * width)
        share = jnp.minimum(jax.lax.stop_gradient(in_reach), 1.0)
        points = self.low + width * jnp.append(share * nodes, (1 + share) / 2)
        return Empirical(points, jnp.append(share * weights, 1 - share))._counts(rate, size)

    def _tails(self, x: Array) -> Tails:
        inside, outside = (x > self.low) & (x < self.high), step_at(self.high, x)
        width = jnp.where(inside, self.high - self.low, 1.0)
        below = jnp.where(inside, (x - self.low) / width, outside.below)
        return Tails(below, jnp.where(inside, (self.high - x) / width, outside.above))

    def _kinks(self) -> Array:
        return jnp.stack([self.low, self.high])

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return self.low + (self.high - self.low) * jax.random.uniform(key, shape)

    def _atoms(self) -> tuple[Array, Array]:
        return self._moment(1)[None], jnp.where(self.low == self.high, 1.0, 0.0)[None]

    def _traits(self) -> Traits:
        return Traits(KINKS, self.low, self.high, Traits.bounded_growth(self.high))
