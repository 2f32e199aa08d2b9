"""The empirical distribution of a sample."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln

from .._core.domains import Condition, is_readable, non_negative
from .._core.padding import is_worth_padding, padded, shared_length
from .._core.parameters import Real, is_built_in, parameter
from .._jax.elementary import cos_sin, reciprocal, size
from .._jax.internals.tracers import is_traced
from .._jax.sharding import involves_a_mesh
from .._numerics.quadrature import weighted_sum
from .._numerics.tails import Tails
from ._counts import Counts, extended, floored, from_pmf
from ._transforms import of_constant
from ._weights import choose, require_same_length, unless_differentiated
from .base import KINKS, SAMPLE, Distribution, Traits, Transforms

# The orders in the series of moments. It is accurate to rounding error while `|s|` times the largest sample is below
# `_SERIES_RADIUS`.
_ORDERS, _SERIES_RADIUS = np.arange(2.0, 25.0), 2
# In a sample with more values than this, each value causes only a slight kink in a queue's measures.
_FEW = 32


class Empirical(Distribution):
    """The distribution of observed times: each of `samples`, with equal probability or in proportion to `weights`.

    It is discrete, with no smoothing or interpolation. So `quantile` returns one of the samples, and `variance` divides
    by `n`, not by `n - 1`. With weights it is any distribution on finitely many values, as
    `scipy.stats.rv_discrete(values=...)` is.

    Measures are differentiable with respect to both samples and weights. The derivative with respect to the weights is
    the influence function.

    Args:
        samples: The observed times, at least one, in any order. Each is finite and at least 0. The last axis runs over
            the observations, and leading axes are scenarios.
        weights: One weight for each sample, finite and at least 0, and not all 0. They need not sum to 1, so counts
            will do. By default all samples have the same weight.

    Raises:
        ValueError: `samples` is empty, the lengths differ, or a concrete value is out of range or NaN. A traced one
            gives NaN.

    Example:
        >>> import jaxq as jq
        >>> print(jq.Empirical([1.0, 2.0, 6.0, 3.0]).mean)
        3.0
        >>> print(jq.Empirical([1.0, 5.0], weights=[3, 1]).mean)
        2.0
    """

    samples: Real = parameter(non_negative, rank=1, time=1, observations=True)
    weights: Real = parameter(non_negative, rank=1, observations=True, default=None)

    # For a traced sample that was cut from a padded one, `_longer` holds the padded one. It is not part of the pytree.
    __slots__ = ("_longer",)

    def _with_padded_samples(self) -> Empirical:
        if hasattr(self, "_longer"):
            return self._longer
        # Concrete values are padded inside `jit` too, so that `sweep` and the optimisers reuse their compiled programs.
        is_known = all(map(is_readable, (self.samples, self.weights))) and not involves_a_mesh(self)
        if not is_built_in(type(self)) or not (is_known or is_worth_padding(self)):
            return self
        count = self.samples.shape[-1]
        length = shared_length(count)
        weights = padded(np.ones(count) if self.weights is None else self.weights, length, 0.0)
        kind = _Unweighted if self.weights is None else type(self)
        return jax.tree.unflatten(_structure(kind), [padded(self.samples, length), weights])

    def _standing_for(self, longer: Empirical) -> Empirical:
        """Record that measures should use the padded sample `longer` in place of this new object, and return it."""
        object.__setattr__(self, "_longer", longer)
        return self

    def _scaled(self, factor: Array) -> Distribution:
        scaled: Any = super()._scaled(factor)
        if hasattr(self, "_longer") or (is_traced(factor) and is_readable(self.samples)):
            return scaled._standing_for(Distribution._scaled(self._with_padded_samples(), factor))
        return scaled

    def _check_sizes(self) -> None:
        if self.samples.shape[-1] == 0:
            raise ValueError("Empirical: samples must hold at least one value, but it is empty.")
        if self.weights is not None:
            require_same_length("Empirical", samples=self.samples.shape[-1], weights=self.weights.shape[-1])

    def _conditions(self) -> Iterator[Condition]:
        if self.weights is not None:
            yield Condition(self.weights.sum(-1) > 0, "weights must not all be 0.")

    def _probs(self) -> Array:
        if self.weights is None:
            return jnp.full(self.samples.shape, 1 / len(self.samples))
        return self.weights / jnp.sum(self.weights)

    def _average(self, fn: Callable[[Array], Any], width: int = 1) -> Any:
        return weighted_sum(fn, self.samples, self._probs(), width)

    def _transforms(self, s: Array) -> Transforms:
        if jnp.iscomplexobj(s):
            return self._complex_transforms(s)
        return self._average(lambda x: of_constant(s[..., None], x), s.size)

    def _complex_transforms(self, s: Array) -> Transforms:
        """One exponential per sample, or the series of moments near 0. Inversions spend most of their time here."""

        def wave(x: Array) -> tuple[Array, Array]:
            decay, (cosine, sine) = jnp.exp(-s.real[..., None] * x), cos_sin(-s.imag[..., None] * x)
            return decay * cosine, decay * sine

        value, mean = lax.complex(*self._average(wave, s.size)), self._moment(1)
        unit = lax.stop_gradient(jnp.maximum(jnp.max(self.samples), 1e-100))
        small = size(s) < _SERIES_RADIUS / unit
        near, inverse = jnp.where(small, s, 0.0), reciprocal(jnp.where(small, 1 / unit, s))

        def powers(x: Array) -> Array:
            return lax.scan(lambda p, k: (p * x / (unit * k),) * 2, x / unit, _ORDERS)[1]

        series = unit**2 * jnp.polyval(self._average(powers)[::-1], -unit * near, unroll=1)
        first = (1 - value) * inverse
        return Transforms(
            value, jnp.where(small, mean - near * series, first), jnp.where(small, series, (mean - first) * inverse)
        )

    def _moment(self, k: int) -> Array:
        return jnp.sum(self._probs() * self.samples**k)

    def _variance(self) -> Array:
        return jnp.sum(self._probs() * (self.samples - self._moment(1)) ** 2)

    def _counts(self, rate: Array, size: int) -> Counts:
        j = np.arange(extended(size))[:, None]

        def poisson(x: Array) -> Array:
            return jnp.exp(j * jnp.log(floored(rate * x)) - rate * x - gammaln(j + 1.0))

        return from_pmf(self._transforms, rate, self._average(poisson, len(j)), size)

    def _tails(self, x: Array) -> Tails:
        order = jnp.argsort(self.samples)
        weights = jnp.ones(len(order)) if self.weights is None else self.weights[order]
        below, above = jnp.append(0.0, jnp.cumsum(weights)), jnp.append(lax.cumsum(weights, reverse=True), 0.0)
        place = jnp.searchsorted(self.samples[order], x, side="right")
        return Tails(below[place] / below[-1], above[place] / above[0])

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        if self.weights is None:
            return self.samples[jax.random.randint(key, shape, 0, len(self.samples))]
        return self.samples[choose(key, self.weights, shape)] * unless_differentiated(self.weights)

    def _atoms(self) -> tuple[Array, Array]:
        return self.samples, self._probs()

    def _traits(self) -> Traits:
        used = self._probs() > 0
        low, high = jnp.min(jnp.where(used, self.samples, jnp.inf)), jnp.max(jnp.where(used, self.samples, 0.0))
        smoothness = SAMPLE if len(self.samples) > _FEW else KINKS
        return Traits(smoothness, low, high, Traits.bounded_growth(jnp.max(self.samples)), discrete=True)


class _Unweighted(Empirical):
    """An unweighted sample after padding, with weights of 1 and then 0. It gives the same draws as the original."""

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return self.samples[jax.random.randint(key, shape, 0, jnp.count_nonzero(self.weights))]


@functools.cache
def _structure(kind: type[Empirical]) -> Any:
    """The pytree structure of `kind`, from which an instance can be built without checking its values again."""
    return jax.tree.structure(kind([1.0], [1.0]))
