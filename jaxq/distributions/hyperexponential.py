"""The hyperexponential distribution."""

import math
from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jax import Array

from .._core.domains import Condition, positive, probability
from .._core.parameters import Real, parameter
from .._numerics.tails import Tails, from_hazard
from ._counts import Counts, from_phases
from ._weights import choose, require_same_length, sums_to_one, unless_differentiated
from .base import Continuous, Traits, Transforms


class HyperExponential(Continuous):
    """A mixture of exponential times: the rate is `rates[i]` with probability `probs[i]`.

    The mean is `sum(probs / rates)`. The SCV is `2 sum(probs / rates^2) / mean^2 - 1`, which is always at least 1.
    SciPy has no such family.

    Args:
        probs: The probability of each branch, from 0 to 1. They must sum to 1 to within 1e-4, and are then normalised.
            The last axis runs over the branches, and leading axes are scenarios.
        rates: The rate of each branch (the reciprocal of its mean), per unit of time, positive and finite. There is one
            for each entry of `probs`.

    Raises:
        ValueError: The lengths differ, concrete `probs` do not sum to 1, or a concrete parameter is out of range. A
            traced one gives NaN.

    Example:
        >>> import jaxq as jq
        >>> print(jq.HyperExponential(probs=[0.5, 0.5], rates=[1.0, 2.0]).mean)
        0.75
    """

    probs: Real = parameter(probability, rank=1)
    rates: Real = parameter(positive, rank=1, time=-1)

    def _check_sizes(self) -> None:
        require_same_length("HyperExponential", probs=self.probs.shape[-1], rates=self.rates.shape[-1])

    def _conditions(self) -> Iterator[Condition]:
        yield sums_to_one("probs", self.probs)

    def _average(self, values: Array) -> Array:
        return jnp.sum(values * self.probs, axis=-1) / jnp.sum(self.probs)

    def _transforms(self, s: Array) -> Transforms:
        first = 1 / (self.rates + s[..., None])
        return Transforms(*map(self._average, (self.rates * first, first, first / self.rates)))

    def _moment(self, k: int) -> Array:
        return float(math.factorial(k)) * self._average(self.rates**-k)

    def _counts(self, rate: Array, size: int) -> Counts:
        return from_phases(rate, self.probs / jnp.sum(self.probs), -jnp.diag(self.rates), size)

    def _tails(self, x: Array) -> Tails:
        below, above, _ = from_hazard(self.rates * x[..., None])
        return Tails(self._average(below), self._average(above))

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        branch_key, time_key = jax.random.split(key)
        rates = self.rates[choose(branch_key, self.probs, shape)]
        return jax.random.exponential(time_key, shape) / rates * unless_differentiated(self.probs)

    def _traits(self) -> Traits:
        return Traits(growth=jnp.min(self.rates))
