"""The gamma family, which includes the exponential, Erlang and deterministic distributions."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from .._core.domains import counting, non_negative, positive
from .._core.measure import elementwise
from .._core.parameters import Real, parameter
from .._jax.guards import gate, without_derivative_in
from .._numerics.special import log_ratios
from .._numerics.tails import Tails, from_hazard, step_at
from ._counts import Counts, extended, floored, from_pmf
from ._tails import of_gamma
from ._transforms import from_exponent
from .base import KINKS, SMOOTH, Distribution, Traits, Transforms


class GammaFamily(Distribution):
    """A gamma distribution given by its mean and SCV, in formulas that stay smooth at an SCV of 0."""

    def _mean_and_scv(self) -> tuple[Array, Array]:
        raise NotImplementedError

    def _transforms(self, s: Array) -> Transforms:
        mean, scv = self._mean_and_scv()
        first, second = log_ratios(mean * scv * s)
        return from_exponent(s, mean * first, mean**2 * scv * second)

    def _moment(self, k: int) -> Array:
        mean, scv = self._mean_and_scv()
        return math.prod((mean * (1 + j * scv) for j in range(1, k)), start=mean)

    def _variance(self) -> Array:
        mean, scv = self._mean_and_scv()
        return mean**2 * scv

    def _scv(self) -> Array:
        return self._mean_and_scv()[1]

    def _counts(self, rate: Array, size: int) -> Counts:
        return from_pmf(self._transforms, rate, self._count_pmf(rate, extended(size)), size)

    def _count_pmf(self, rate: Array, size: int) -> Array:
        mean, scv = self._mean_and_scv()
        load, j = floored(rate * mean), jnp.arange(size - 1)
        # The count is negative binomial. Its probabilities come from the ratios of successive terms.
        steps = jnp.log(load / (1 + load * scv) * (1 + j * scv) / (1 + j))
        log_pmf = jnp.cumsum(jnp.append(-load * log_ratios(load * scv)[0], steps))
        return jnp.exp(log_pmf)

    def _atoms(self) -> tuple[Array, Array]:
        return jnp.zeros(0), jnp.zeros(0)

    def _traits(self) -> Traits:
        mean, scv = self._mean_and_scv()
        return Traits(SMOOTH, jnp.where(scv == 0, mean, 0.0), jnp.where(scv == 0, mean, jnp.inf), 1 / (mean * scv))

    def _tails(self, x: Array) -> Tails:
        mean, scv = self._mean_and_scv()
        shape = 1 / jnp.where(scv > 0, scv, 1.0)
        spread = elementwise(of_gamma, shape, x * (shape / mean))
        return Tails(*(jnp.where(scv > 0, *both) for both in zip(spread, step_at(mean, x), strict=True)))

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        mean, scv = self._mean_and_scv()
        safe = jnp.where(scv > 0, scv, 1.0)
        draws = mean * jnp.where(scv > 0, safe * jax.random.gamma(key, 1 / safe, shape), 1.0)
        # A draw varies as the square root of the SCV, so it has no derivative with respect to the SCV at 0.
        return without_derivative_in(gate(scv == 0, scv), draws)


class Gamma(GammaFamily):
    """The gamma distribution, with mean `shape * scale` and SCV `1 / shape`.

    This is `scipy.stats.gamma(a=shape, scale=scale)`. To give the mean and the SCV directly, use `from_scv`.

    Args:
        shape: The shape (k or alpha), positive and finite, with no unit. A shape of 1 gives the exponential
            distribution, and a larger one is less variable.
        scale: The scale (theta), in units of time, positive and finite. It is not a rate: if your source gives a rate
            (beta), pass `1 / rate`.

    Raises:
        ValueError: A concrete parameter is out of range. A traced one gives NaN.

    Example:
        >>> import jaxq as jq
        >>> service = jq.Gamma(shape=4.0, scale=0.5)
        >>> print(service.mean, service.scv)
        2.0 0.25
    """

    shape: Real = parameter(positive)
    scale: Real = parameter(positive, time=1)

    def _mean_and_scv(self) -> tuple[Array, Array]:
        return self.shape * self.scale, 1 / self.shape


class Erlang(GammaFamily):
    """The sum of `stages` exponential times, with mean `stages / rate` and SCV `1 / stages`.

    This is `scipy.stats.erlang(a=stages, scale=1 / rate)`. For a number of stages that is not whole, use `Gamma`.

    Args:
        stages: The number of stages (k), a whole number of at least 1.
        rate: The rate of each stage, per unit of time, positive and finite. It is not the rate of the whole time: for a
            given mean, pass `stages / mean`.

    Raises:
        ValueError: A concrete parameter is out of range. A traced one gives NaN.

    Example:
        >>> import jaxq as jq
        >>> service = jq.Erlang(stages=4, rate=2.0)
        >>> print(service.mean, service.scv)
        2.0 0.25
    """

    stages: Real = parameter(counting)
    rate: Real = parameter(positive, time=-1)

    def _mean_and_scv(self) -> tuple[Array, Array]:
        return self.stages / self.rate, 1 / self.stages


class Exponential(GammaFamily):
    """The exponential distribution, with mean `1 / rate` and SCV 1.

    It is memoryless, and as an interarrival time it gives Poisson arrivals. It is `scipy.stats.expon(scale=1 / rate)`:
    SciPy and NumPy take the mean, where this takes the rate.

    Args:
        rate: The reciprocal of the mean, per unit of time, positive and finite.

    Raises:
        ValueError: A concrete parameter is out of range. A traced one gives NaN.

    Example:
        >>> import jaxq as jq
        >>> print(jq.Exponential(rate=4.0).mean)
        0.25
    """

    rate: Real = parameter(positive, time=-1)

    def _mean_and_scv(self) -> tuple[Array, Array]:
        return 1 / self.rate, jnp.ones(())

    def _transforms(self, s: Array) -> Transforms:
        first = 1 / (self.rate + s)
        return Transforms(self.rate * first, first, first / self.rate)

    def _tails(self, x: Array) -> Tails:
        return from_hazard(self.rate * x)

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return jax.random.exponential(key, shape) / self.rate


class Deterministic(GammaFamily):
    """A constant time, with mean `value` and SCV 0.

    It is the D in M/D/1.

    Args:
        value: The time, finite and at least 0. It is not a rate.

    Raises:
        ValueError: A concrete parameter is out of range. A traced one gives NaN.

    Example:
        >>> import jaxq as jq
        >>> service = jq.Deterministic(3.0)
        >>> print(service.mean, service.scv)
        3.0 0.0
    """

    value: Real = parameter(non_negative, time=1)

    def _mean_and_scv(self) -> tuple[Array, Array]:
        return self.value, jnp.zeros(())

    def _transforms(self, s: Array) -> Transforms:
        return from_exponent(s, self.value, jnp.zeros(()))

    def _tails(self, x: Array) -> Tails:
        return step_at(self.value, x)

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return jnp.full(shape, self.value)

    def _atoms(self) -> tuple[Array, Array]:
        return self.value[None], jnp.ones(1)

    def _traits(self) -> Traits:
        return Traits(KINKS, self.value, self.value, Traits.bounded_growth(self.value), discrete=True)


class TwoMomentFit(GammaFamily):
    """The gamma distribution with a given mean and SCV, or a constant at an SCV of 0. `from_scv` returns it."""

    mean: Real = parameter(positive, time=1)
    scv: Real = parameter(non_negative)

    _measure_fields = ("mean", "scv")

    def _mean_and_scv(self) -> tuple[Array, Array]:
        return self.mean, self.scv

    def _atoms(self) -> tuple[Array, Array]:
        return self.mean[None], jnp.where(self.scv == 0, 1.0, 0.0)[None]
