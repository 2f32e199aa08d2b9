"""A constant plus a random time."""

import functools
import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.domains import non_negative
from .._core.parameters import Real, parameter
from .._jax.guards import plus, times
from .._numerics.special import exp_ratios
from .._numerics.tails import Tails
from ._counts import Counts
from .base import KINKS, Distribution, Traits, Transforms, distribution
from .gamma import Deterministic

_ROWS = 128  # of a convolution at a time, so that memory grows only with its length


def in_series(one: Transforms, other: Transforms) -> Transforms:
    """The transforms of the sum of two independent times."""
    return Transforms(
        one.value * other.value,
        one.first + one.value * other.first,
        one.second + one.first * other.first + other.second,
    )


def delayed(s: Array, delay: Array, rest: Transforms) -> Transforms:
    """The transforms of `delay` plus a time whose transforms are `rest`."""
    value, first, second = exp_ratios(s * delay)
    return in_series(Transforms(value, delay * first, delay**2 * second), rest)


class Shifted(Distribution):
    """A fixed time `shift`, followed by a time from `base`.

    >>> from jaxq import Exponential
    >>> print(Shifted(Exponential(1.0), shift=1.0).scv)
    0.25
    """

    base: Distribution = distribution()
    shift: Real = parameter(non_negative, time=1)

    def _transforms(self, s: Array) -> Transforms:
        return delayed(s, self.shift, self.base._transforms(s))

    def _moment(self, k: int) -> Array:
        terms = (times(float(math.comb(k, j)) * self.shift ** (k - j), self.base._moment(j)) for j in range(1, k + 1))
        return functools.reduce(plus, terms, self.shift**k)

    def _variance(self) -> Array:
        return self.base._variance()

    def _counts(self, rate: Array, size: int) -> Counts:
        # For independent counts A and B, P(A + B > j) = P(A > j) + sum of P(A = i) P(B > j - i); sum it again.
        fixed, rest = Deterministic(self.shift), self.base._counts(rate, size)
        own, pmf = fixed._counts(rate, size), fixed._count_pmf(rate, size)

        def spread(values: Array) -> Array:
            # Under `vmap`, `jnp.convolve` would spread one scenario's NaN to all.
            padded = jnp.pad(values, (size - 1, 0))
            entry = jax.checkpoint(lambda j: lax.dynamic_slice_in_dim(padded, j, size) @ pmf[:size][::-1])
            return lax.map(entry, jnp.arange(size), batch_size=min(size, _ROWS))

        beyond = times(own.tail, rest.tail[0] + rest.excess[0])
        return Counts(own.tail + spread(rest.tail), own.excess + beyond + spread(rest.excess))

    def _tails(self, x: Array) -> Tails:
        # An atom that has been shifted and rounded counts from where it then lies.
        points, rest = lax.stop_gradient(self.base._atoms()[0]), x - self.shift
        if len(points):
            points = jnp.sort(points)
            reached = jnp.searchsorted(points + lax.stop_gradient(self.shift), x, side="right")
            last = jnp.append(-jnp.inf, points)[reached]
            rest += lax.stop_gradient(jnp.maximum(last - rest, 0.0))
        return self.base._tails_anywhere(rest)

    def _quantile(self, p: Array) -> Array:
        # A search after the shift would round a low quantile onto it, where the law has no slope.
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
