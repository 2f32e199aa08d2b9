"""The law of the number of customers who arrive together."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._core.domains import Condition, Domain, positive, probability
from .._core.measure import measure_property
from .._core.parameters import Parametric, Real, parameter
from .._jax.guards import clip_rounding
from ._weights import choose, sums_to_one, unless_differentiated


class BatchDistribution(Parametric):
    """What the models need of a batch size `K`."""

    def _summary(self) -> tuple[Array, Array, Array]:
        """`P(K > 0)`, `E[K]` and `E[K (K - 1)]`."""
        raise NotImplementedError

    def _sample_nonempty(self, key: Array, shape: tuple[int, ...]) -> Array:
        raise NotImplementedError

    def _fourth_moment(self) -> Array:
        raise NotImplementedError

    @measure_property
    def mean(self) -> Array:
        """The mean size, counting empty batches."""
        return self._summary()[1]

    @measure_property
    def variance(self) -> Array:
        """The variance of the size, counting empty batches."""
        _, mean, pairs = self._summary()
        return clip_rounding(pairs + mean - mean**2)


class Batch(BatchDistribution):
    """Batch sizes: `probs[k]` is the chance of `k` customers, starting from an empty batch.

    >>> print(Batch([0.25, 0.25, 0.5]).mean, Batch.geometric(1.5).variance)
    1.25 0.75
    """

    probs: Real = parameter(probability, rank=1)

    @staticmethod
    def geometric(mean: ArrayLike) -> BatchDistribution:
        """Geometric sizes from 1 up, with this mean."""
        return GeometricBatch(mean)

    @staticmethod
    def poisson(mean: ArrayLike) -> BatchDistribution:
        """Poisson sizes from 0 up, with this mean."""
        return PoissonBatch(mean)

    def _conditions(self) -> Iterator[Condition]:
        yield sums_to_one("probs", self.probs)
        yield Condition(self.probs[..., 1:].sum(-1) > 0, "every batch is empty; probs[0] is the chance of size 0.")

    def _summary(self) -> tuple[Array, Array, Array]:
        probs, sizes = self.probs / jnp.sum(self.probs), np.arange(len(self.probs))
        return jnp.sum(probs[1:]), jnp.sum(probs * sizes), jnp.sum(probs * sizes * (sizes - 1))

    def _fourth_moment(self) -> Array:
        return self.probs @ np.arange(float(len(self.probs))) ** 4

    def _sample_nonempty(self, key: Array, shape: tuple[int, ...]) -> Array:
        return (1 + choose(key, self.probs[1:], shape)) * unless_differentiated(self.probs)


class GeometricBatch(BatchDistribution):
    """What `Batch.geometric` makes."""

    mean: Real = parameter(Domain("at least 1 and finite", lambda x: (x >= 1) & (x < np.inf)))

    def _summary(self) -> tuple[Array, Array, Array]:
        return jnp.ones(()), self.mean, 2 * self.mean * (self.mean - 1)

    def _fourth_moment(self) -> Array:
        return jnp.polyval(np.array([24.0, -36, 14, -1, 0]), self.mean)

    def _sample_nonempty(self, key: Array, shape: tuple[int, ...]) -> Array:
        decay = -jnp.log1p(-1 / jax.lax.stop_gradient(self.mean))
        return (1 + jnp.floor(jax.random.exponential(key, shape) / decay)) * unless_differentiated(self.mean)


class PoissonBatch(BatchDistribution):
    """What `Batch.poisson` makes."""

    mean: Real = parameter(positive)

    def _summary(self) -> tuple[Array, Array, Array]:
        return -jnp.expm1(-self.mean), self.mean, self.mean**2

    def _fourth_moment(self) -> Array:
        return jnp.polyval(np.array([1.0, 6, 7, 1, 0]), self.mean)

    def _sample_nonempty(self, key: Array, shape: tuple[int, ...]) -> Array:
        # In a Poisson process on [0, mean], draw the first point given that there is one, then count the rest.
        first_key, rest_key = jax.random.split(key)
        mean = jax.lax.stop_gradient(self.mean)
        first = -jnp.log1p(jax.random.uniform(first_key, shape) * jnp.expm1(-mean))
        return (1 + jax.random.poisson(rest_key, mean - first)) * unless_differentiated(self.mean)


def as_batch(name: str, value: Any) -> BatchDistribution:
    if not isinstance(value, BatchDistribution):
        raise TypeError(
            f"{name} must be a law of batch sizes, but got {value!r}. Write Batch(probs), Batch.geometric(mean) or "
            "Batch.poisson(mean)."
        )
    return value
