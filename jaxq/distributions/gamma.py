"""The gamma family, from the exponential to the deterministic law."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from .._core.domains import counting, non_negative, positive
from .._core.measure import elementwise
from .._core.parameters import Real, parameter
from .._jax.guards import gate, without_derivative_in
from .._numerics.special import exp_ratios, log_ratios
from .._numerics.tails import Tails, from_hazard, step_at
from ._counts import Counts, extended, floored
from ._tails import of_gamma
from .base import KINKS, SMOOTH, Distribution, Traits, Transforms


def from_exponent(s: Array, rate: Array, deficit: Array) -> Transforms:
    """The transforms of a law with `F(s) = exp(-s * rate)`, where `rate = mean - s * deficit`."""
    value, first, second = exp_ratios(s * rate)
    return Transforms(value, rate * first, deficit + rate**2 * second)


class GammaFamily(Distribution):
    """A gamma law given by its mean and SCV, in formulas that stay smooth at SCV 0."""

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
        return self._counts_from_pmf(rate, self._count_pmf(rate, extended(size)), size)

    def _count_pmf(self, rate: Array, size: int) -> Array:
        mean, scv = self._mean_and_scv()
        load, j = floored(rate * mean), jnp.arange(size - 1)
        # The negative binomial law, by the ratios of its successive terms.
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
        # A draw moves as the square root of the SCV, so at 0 it has no derivative in it.
        return without_derivative_in(gate(scv == 0, scv), draws)


class Gamma(GammaFamily):
    """The gamma law, with mean `shape * scale` and SCV `1 / shape`.

    >>> print(Gamma(shape=2.0, scale=0.5).variance)
    0.5
    """

    shape: Real = parameter(positive)
    scale: Real = parameter(positive, time=1)

    def _mean_and_scv(self) -> tuple[Array, Array]:
        return self.shape * self.scale, 1 / self.shape


class Erlang(GammaFamily):
    """The sum of `stages` exponential times, each of rate `rate`.

    >>> print(Erlang(stages=4, rate=2.0).mean)
    2.0
    """

    stages: Real = parameter(counting)
    rate: Real = parameter(positive, time=-1)

    def _mean_and_scv(self) -> tuple[Array, Array]:
        return self.stages / self.rate, 1 / self.stages


class Exponential(GammaFamily):
    """The memoryless law, with mean `1 / rate`.

    >>> print(Exponential(rate=4.0).mean)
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
    """A time that is always `value`.

    >>> print(Deterministic(3.0).scv)
    0.0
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
    """The gamma law of a given mean and SCV, which is deterministic at SCV 0. `from_scv` makes it."""

    mean: Real = parameter(positive, time=1)
    scv: Real = parameter(non_negative)

    _measure_fields = ("mean", "scv")

    def _mean_and_scv(self) -> tuple[Array, Array]:
        return self.mean, self.scv

    def _atoms(self) -> tuple[Array, Array]:
        return self.mean[None], jnp.where(self.scv == 0, 1.0, 0.0)[None]
