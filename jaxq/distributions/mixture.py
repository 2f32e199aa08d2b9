"""A random choice among distributions."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._core.domains import Condition, probability
from .._core.parameters import Real, converted, parameter
from .._jax.guards import plus, times
from .._numerics.tails import Tails
from ._counts import Counts
from ._weights import choose, require_same_length, sums_to_one, unless_differentiated
from .base import Distribution, Traits, Transforms, as_distributions


class Mixture(Distribution):
    """A mixture of distributions: a time from `components[i]` with probability `probs[i]`.

    The mean and every raw moment are the weighted averages of those of the components. The variance and the SCV are
    not, because differences between the components' means add to the variance.

    Args:
        probs: The probability of each component, from 0 to 1. They must sum to 1 to within 1e-4, and are then
            normalised. The last axis runs over the components, and leading axes are scenarios.
        components: A list or tuple of distributions, one for each entry of `probs`. They may be of different families.

    Raises:
        TypeError: `components` is not a list or tuple of distributions.
        ValueError: The lengths differ, or concrete `probs` are out of range or do not sum to 1. Traced ones give NaN.

    Example:
        >>> import jaxq as jq
        >>> print(jq.Mixture([0.75, 0.25], [jq.Deterministic(1.0), jq.Exponential(0.2)]).mean)
        2.0
    """

    probs: Real = parameter(probability, rank=1)
    components: tuple[Distribution, ...] = converted(as_distributions)

    def _check_sizes(self) -> None:
        require_same_length("Mixture", probs=self.probs.shape[-1], components=len(self.components))

    def _conditions(self) -> Iterator[Condition]:
        yield sums_to_one("probs", self.probs)

    def _branches(self) -> Iterator[tuple[Array, Distribution]]:
        return zip(self.probs / jnp.sum(self.probs), self.components, strict=True)

    def _mix(self, fn: Callable[[Distribution], Any]) -> Any:
        parts = [jax.tree.map(functools.partial(times, p), fn(dist)) for p, dist in self._branches()]
        return jax.tree.map(lambda *values: functools.reduce(plus, values), *parts)

    def _transforms(self, s: Array) -> Transforms:
        return self._mix(lambda dist: dist._transforms(s))

    def _moment(self, k: int) -> Array:
        return self._mix(lambda dist: dist._moment(k))

    def _counts(self, rate: Array, size: int) -> Counts:
        return self._mix(lambda dist: dist._counts(rate, size))

    def _tails(self, x: Array) -> Tails:
        return self._mix(lambda dist: dist._tails(x))

    def _kinks(self) -> Array:
        return jnp.concatenate([dist._kinks() for dist in self.components])

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        branch_key, key = jax.random.split(key)
        draws = [dist._sample(key, shape) for dist in self.components]
        return jnp.choose(choose(branch_key, self.probs, shape), draws, mode="clip") * unless_differentiated(self.probs)

    def _scaled(self, factor: Array) -> Distribution:
        return Mixture(self.probs, tuple(dist._scaled(factor) for dist in self.components))

    def _atoms(self) -> tuple[Array, Array]:
        points, probs = zip(*(dist._atoms() for dist in self.components), strict=True)
        weighted = [p * own for (p, _), own in zip(self._branches(), probs, strict=True)]
        return jnp.concatenate(points), jnp.concatenate(weighted)

    def _bandwidth(self) -> Array:
        return jnp.max(jnp.stack([super()._bandwidth(), *(dist._bandwidth() for dist in self.components)]))

    def _traits(self) -> Traits:
        smoothness, low, high, growth, discrete = zip(*(dist._traits() for dist in self.components), strict=True)
        slowest = None if any(g is None for g in growth) else jnp.min(jnp.array(growth))
        used = self.probs > 0
        least, most = jnp.where(used, jnp.array(low), jnp.inf), jnp.where(used, jnp.array(high), 0.0)
        return Traits(min(smoothness), jnp.min(least), jnp.max(most), slowest, all(discrete))
