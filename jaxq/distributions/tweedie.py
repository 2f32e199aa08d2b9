"""The Tweedie family, which includes the gamma, and the inverse Gaussian distribution as a member of it."""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import log_ndtr, ndtr

from .._core.domains import positive
from .._core.parameters import Real, parameter
from .._numerics.recursions import renewal
from .._numerics.special import exp_ratios, log_ratios
from .._numerics.tails import Tails
from ._counts import Counts, extended, floored, from_pmf
from ._transforms import from_exponent
from .base import Continuous, Distribution, Traits, Transforms


class TweedieFamily(Distribution):
    """Distributions with `log F(s) = -mean * theta * ((1 + s / theta)^alpha - 1) / alpha`, for `alpha < 1`."""

    def _shape(self) -> tuple[Array, Array, Array]:
        """The mean, `alpha`, and `1 / theta`."""
        raise NotImplementedError

    def _transforms(self, s: Array) -> Transforms:
        mean, alpha, scale = self._shape()
        log_first, log_second = log_ratios(scale * s)
        _, exp_first, exp_second = exp_ratios(-alpha * scale * s * log_first)
        deficit = mean * scale * (log_second - alpha * log_first**2 * exp_second)
        return from_exponent(s, mean * log_first * exp_first, deficit)

    def _moment(self, k: int) -> Array:
        mean, alpha, scale = self._shape()
        cumulants, moments = [mean], [jnp.ones(())]
        for n in range(k):
            terms = (float(math.comb(n, j)) * cumulants[j] * moments[n - j] for j in range(n + 1))
            moments.append(sum(terms, 0 * mean))
            cumulants.append(cumulants[-1] * (n + 1 - alpha) * scale)
        return moments[k]

    def _counts(self, rate: Array, size: int) -> Counts:
        # The count is compound Poisson, so Panjer's recursion gives it: n P(n) = sum of jumps[j - 1] P(n - j).
        mean, alpha, scale = self._shape()
        spread, n = floored(rate * scale), jnp.arange(1.0, extended(size))
        ratios = jnp.log(spread / (1 + spread) * (n[:-1] - alpha) / n[:-1])
        jumps = rate * mean * jnp.exp(jnp.cumsum(jnp.append((alpha - 1) * jnp.log1p(spread), ratios)))
        terms, factor = renewal(jumps, lambda _: jumps, n)
        none = self._transforms(rate).value
        return from_pmf(self._transforms, rate, jnp.append(none, terms * (none / jnp.maximum(factor, 1e-300))), size)

    def _variance(self) -> Array:
        mean, alpha, scale = self._shape()
        return mean * (1 - alpha) * scale


class Tweedie(TweedieFamily):
    """The member with mean `average`, SCV `spread` and `power = k1 k3 / k2^2 > 1`, where `k` are the cumulants."""

    average: Array
    spread: Array
    power: Array

    def _shape(self) -> tuple[Array, Array, Array]:
        alpha = (self.power - 2) / (self.power - 1)
        return self.average, alpha, self.average * self.spread * (self.power - 1)


class InverseGaussian(TweedieFamily, Continuous):
    """The inverse Gaussian (Wald) distribution, with variance `mean^3 / shape` and SCV `mean / shape`.

    This is `scipy.stats.invgauss(mu=mean / shape, scale=shape)`. SciPy's `mu` is therefore the SCV, not the mean.

    Args:
        mean: The mean, in units of time, positive and finite.
        shape: The shape (lambda), positive and finite. Unlike the gamma's shape, it is in units of time. For a given
            SCV, pass `mean / scv`.

    Raises:
        ValueError: A concrete parameter is out of range. A traced one gives NaN.

    Example:
        >>> import jaxq as jq
        >>> print(jq.InverseGaussian(mean=2.0, shape=1.0).scv)
        2.0
    """

    mean: Real = parameter(positive, time=1)
    shape: Real = parameter(positive, time=1)

    _measure_fields = ("mean",)

    def _shape(self) -> tuple[Array, Array, Array]:
        return self.mean, jnp.asarray(0.5), 2 * self.mean**2 / self.shape

    def _transforms(self, s: Array) -> Transforms:
        scale = self._shape()[2]
        share = 1 / (1 + jnp.sqrt(1 + scale * s))
        return from_exponent(s, 2 * self.mean * share, self.mean * scale * share**2)

    def _tails(self, x: Array) -> Tails:
        # Beyond these multiples of the mean, a tail has underflowed.
        ratio = self.shape / self.mean
        reach = jax.lax.stop_gradient(4 + 2000 / ratio)
        y = jnp.clip(x / self.mean, 1 / reach, reach)
        root = jnp.sqrt(ratio / y)
        mirrored = jnp.exp(2 * ratio + log_ndtr(-root * (y + 1), series_order=8))
        return Tails(ndtr(root * (y - 1)) + mirrored, ndtr(root * (1 - y)) - mirrored)

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        # The usual sampler picks one of two roots at random, which biases pathwise derivatives. So the draw is held
        # constant, and is given the derivative of its quantile, `dx = -dF(x) / f(x)`.
        ratio = self.shape / self.mean
        frozen = jax.lax.stop_gradient(ratio)
        normal_key, root_key = jax.random.split(key)
        half = jax.random.normal(normal_key, shape) ** 2 / (2 * frozen)
        large = 1 + half + jnp.sqrt(half * (half + 2))
        x = jnp.where(jax.random.uniform(root_key, shape) * (1 + large) < 1, large, 1 / large)
        z = jnp.sqrt(frozen / x) * (x + 1)
        mills = jnp.exp(log_ndtr(-z) + z**2 / 2) * math.sqrt(2 * math.pi)
        derivative = x / frozen * (1 - 2 * mills * jnp.sqrt(frozen * x))
        return self.mean * (x + derivative * (ratio - frozen))

    def _traits(self) -> Traits:
        return Traits(growth=1 / self._shape()[2])
