"""A constant plus a random time."""

import functools
import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.domains import non_negative
from .._core.parameters import Real, parameter
from .._jax.guards import plus, times
from .._numerics.tails import Tails
from ._counts import Counts
from ._transforms import in_series, of_constant
from .base import KINKS, Distribution, Traits, Transforms, distribution
from .gamma import Deterministic

# A convolution is computed this many entries at a time, so that memory grows only linearly with its length.
_ROWS = 128


class Shifted(Distribution):
    """A constant time `shift` plus a random time from `base`.

    The mean is `base.mean + shift`. The variance is that of `base`, so the SCV falls to
    `base.variance / (base.mean + shift)^2`. `shift` is what SciPy calls `loc`.

    Args:
        base: The distribution of the random part.
        shift: The constant part, in units of time, finite and at least 0.

    Raises:
        TypeError: `base` is not a distribution.
        ValueError: A concrete `shift` is out of range. A traced one gives NaN.

    Example:
        >>> import jaxq as jq
        >>> service = jq.Shifted(jq.Exponential(1.0), shift=1.0)
        >>> print(service.mean, service.scv)
        2.0 0.25
    """

    base: Distribution = distribution()
    shift: Real = parameter(non_negative, time=1)

    def _transforms(self, s: Array) -> Transforms:
        return in_series(of_constant(s, self.shift), self.base._transforms(s))

    def _moment(self, k: int) -> Array:
        terms = (times(float(math.comb(k, j)) * self.shift ** (k - j), self.base._moment(j)) for j in range(1, k + 1))
        return functools.reduce(plus, terms, self.shift**k)

    def _variance(self) -> Array:
        return self.base._variance()

    def _counts(self, rate: Array, size: int) -> Counts:
        # For independent counts A and B, `P(A + B > j) = P(A > j) + sum of P(A = i) P(B > j - i)`. Summing that over j
        # gives the excess.
        fixed, rest = Deterministic(self.shift), self.base._counts(rate, size)
        own, pmf = fixed._counts(rate, size), fixed._count_pmf(rate, size)

        def convolve(values: Array) -> Array:
            # Under `vmap`, `jnp.convolve` would spread one scenario's NaN to all.
            padded = jnp.pad(values, (size - 1, 0))
            entry = jax.checkpoint(lambda j: lax.dynamic_slice_in_dim(padded, j, size) @ pmf[:size][::-1])
            return lax.map(entry, jnp.arange(size), batch_size=min(size, _ROWS))

        beyond = times(own.tail, rest.tail[0] + rest.excess[0])
        return Counts(own.tail + convolve(rest.tail), own.excess + beyond + convolve(rest.excess))

    def _tails(self, x: Array) -> Tails:
        # An atom is reached at its shifted time as rounded, even if subtracting the shift again falls just short of it.
        points, rest = lax.stop_gradient(self.base._atoms()[0]), x - self.shift
        if len(points):
            points = jnp.sort(points)
            reached = jnp.searchsorted(points + lax.stop_gradient(self.shift), x, side="right")
            last = jnp.append(-jnp.inf, points)[reached]
            rest += lax.stop_gradient(jnp.maximum(last - rest, 0.0))
        return self.base._tails_anywhere(rest)

    def _quantile(self, p: Array) -> Array:
        # The search comes before the shift. After it, a low quantile would round onto the shift, where the distribution
        # function has no derivative.
        return self.shift + self.base._quantile(p)

    def _kinks(self) -> Array:
        return self.shift + jnp.append(0.0, self.base._kinks())

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return self.shift + self.base._sample(key, shape)

    def _scaled(self, factor: Array) -> Distribution:
        return Shifted(self.base._scaled(factor), self.shift * factor)

    def _atoms(self) -> tuple[Array, Array]:
        points, probs = self.base._atoms()
        return points + self.shift, probs

    def _traits(self) -> Traits:
        base = self.base._traits()
        growth = None if base.growth is None else jnp.minimum(base.growth, Traits.bounded_growth(self.shift))
        low, high = base.low + self.shift, plus(base.high, self.shift)
        return Traits(min(base.smoothness, KINKS), low, high, growth, base.discrete)
