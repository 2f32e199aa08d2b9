"""Distributions of the number of customers who arrive together."""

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
    """The distribution of a batch size `K`. Make one with `Batch`, `Batch.geometric` or `Batch.poisson`."""

    def _summary(self) -> tuple[Array, Array, Array]:
        """`P(K > 0)`, `E[K]` and `E[K (K - 1)]`."""
        raise NotImplementedError

    def _sample_nonempty(self, key: Array, shape: tuple[int, ...]) -> Array:
        raise NotImplementedError

    def _fourth_moment(self) -> Array:
        raise NotImplementedError

    @measure_property
    def mean(self) -> Array:
        """The mean number of customers in a batch. An empty batch counts as size 0."""
        return self._summary()[1]

    @measure_property
    def variance(self) -> Array:
        """The variance of the number of customers in a batch. An empty batch counts as size 0."""
        _, mean, pairs = self._summary()
        return clip_rounding(pairs + mean - mean**2)


class Batch(BatchDistribution):
    """The distribution of the number of customers who arrive together, for `BatchMG1` and `approx.KLB`.

    It is a distribution of counts, not of times, so it has only `mean` and `variance`.

    Args:
        probs: `probs[k]` is the probability that a batch has `k` customers. The first entry is for an empty batch, so
            `[0, 0, 1]` means that customers always come in pairs. The entries are from 0 to 1, and must sum to 1 to
            within 1e-4. Leading axes are scenarios.

    Raises:
        ValueError: Concrete `probs` are out of range, do not sum to 1, or make every batch empty. Traced ones give NaN.

    Example:
        >>> import jaxq as jq
        >>> print(jq.Batch([0.0, 0.5, 0.5]).mean)  # one or two customers
        1.5
    """

    probs: Real = parameter(probability, rank=1)

    @staticmethod
    def geometric(mean: ArrayLike) -> BatchDistribution:
        """Geometric batch sizes 1, 2, 3, ..., so that no batch is empty.

        This is `scipy.stats.geom(p=1 / mean)`. Its variance is `mean * (mean - 1)`.

        Args:
            mean: The mean number of customers in a batch, at least 1 and finite.

        Returns:
            A distribution of batch sizes, which can be used wherever a `Batch` can.

        Raises:
            ValueError: A concrete `mean` is out of range. A traced one gives NaN.

        Example:
            >>> import jaxq as jq
            >>> print(jq.Batch.geometric(1.5).variance)
            0.75
        """
        return GeometricBatch(mean)

    @staticmethod
    def poisson(mean: ArrayLike) -> BatchDistribution:
        """Poisson batch sizes 0, 1, 2, ..., so that a batch is empty with probability `exp(-mean)`.

        This is `scipy.stats.poisson(mu=mean)`. Its variance equals its mean.

        Args:
            mean: The mean number of customers in a batch, counting empty batches. Positive and finite.

        Returns:
            A distribution of batch sizes, which can be used wherever a `Batch` can.

        Raises:
            ValueError: A concrete `mean` is out of range. A traced one gives NaN.

        Example:
            >>> import jaxq as jq
            >>> print(jq.Batch.poisson(1.5).variance)
            1.5
        """
        return PoissonBatch(mean)

    def _conditions(self) -> Iterator[Condition]:
        yield sums_to_one("probs", self.probs)
        yield Condition(self.probs[..., 1:].sum(-1) > 0, "every batch is empty: probs[0] is for batches of size 0.")

    def _summary(self) -> tuple[Array, Array, Array]:
        probs, sizes = self.probs / jnp.sum(self.probs), np.arange(len(self.probs))
        return jnp.sum(probs[1:]), jnp.sum(probs * sizes), jnp.sum(probs * sizes * (sizes - 1))

    def _fourth_moment(self) -> Array:
        return self.probs @ np.arange(float(len(self.probs))) ** 4

    def _sample_nonempty(self, key: Array, shape: tuple[int, ...]) -> Array:
        return (1 + choose(key, self.probs[1:], shape)) * unless_differentiated(self.probs)


class GeometricBatch(BatchDistribution):
    """Geometric batch sizes from 1 up. `Batch.geometric` returns it."""

    mean: Real = parameter(Domain("at least 1 and finite", lambda x: (x >= 1) & (x < np.inf)))

    def _summary(self) -> tuple[Array, Array, Array]:
        return jnp.ones(()), self.mean, 2 * self.mean * (self.mean - 1)

    def _fourth_moment(self) -> Array:
        return jnp.polyval(np.array([24.0, -36, 14, -1, 0]), self.mean)

    def _sample_nonempty(self, key: Array, shape: tuple[int, ...]) -> Array:
        decay = -jnp.log1p(-1 / jax.lax.stop_gradient(self.mean))
        return (1 + jnp.floor(jax.random.exponential(key, shape) / decay)) * unless_differentiated(self.mean)


class PoissonBatch(BatchDistribution):
    """Poisson batch sizes from 0 up. `Batch.poisson` returns it."""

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
            f"{name} must be a distribution of batch sizes, but got {value!r}. Write Batch(probs), "
            "Batch.geometric(mean) or Batch.poisson(mean)."
        )
    return value
