"""The uniform distribution."""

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
from ._transforms import in_series, of_constant
from .base import KINKS, Distribution, Traits, Transforms
from .empirical import Empirical

_THIRD_TAIL = tuple((-1) ** k / math.factorial(k + 3) for k in range(17))


def _most_load(count: int) -> float:
    """A Poisson mean above which the probability of `count` or fewer arrivals is below 1e-100."""
    return count + 40 * math.sqrt(count) + 300


class Uniform(Distribution):
    """The uniform distribution between `low` and `high`.

    The mean is `(low + high) / 2`. The SCV is `((high - low) / (high + low))^2 / 3`, which is at most 1/3. This is
    `scipy.stats.uniform(loc=low, scale=high - low)`: SciPy's second argument is the width, not the upper end.

    Args:
        low: The shortest time, finite and at least 0.
        high: The longest time, finite and at least `low`. If the two are equal, the time is constant.

    Raises:
        ValueError: A concrete parameter is out of range. A traced one gives NaN.

    Example:
        >>> import jaxq as jq
        >>> service = jq.Uniform(low=1.0, high=4.0)
        >>> print(service.mean, service.variance)
        2.5 0.75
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
        return in_series(of_constant(s, self.low), Transforms(first, width * second, width**2 * third))

    def _moment(self, k: int) -> Array:
        return sum((self.low**j * self.high ** (k - j) for j in range(k)), self.low**k) / (k + 1)

    def _variance(self) -> Array:
        return (self.high - self.low) ** 2 / 12

    def _counts(self, rate: Array, size: int) -> Counts:
        # Each probability is the integral of a power times an exponential. Gauss-Legendre quadrature gives it to
        # rounding error over the times at which the requested counts can occur. For the rest of the range, one point at
        # its mean is exact.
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
