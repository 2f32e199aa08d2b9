"""Percentiles and tail means of a sample, with derivatives that estimate those of the distribution behind it."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from .._core.domains import extended_real, probability
from .._core.measure import measure
from .._core.padding import is_worth_padding, padded, shared_length
from .._core.parameters import Parametric, Real, parameter
from .._jax.guards import gate
from .._jax.kinks import with_kinks

# The half-width of the band of ranks, in log-odds, falls as n^(-1/5), the usual rate for a kernel estimate. It is wider
# in a tail, where values are few. A wider band has a steadier derivative and a larger bias. These make the band of a
# p99 of 100,000 values run from 98.2% to 99.45%, and no smaller sample gets a wider one.
_BANDWIDTH, _TAIL_POWER, _WIDEST = 0.76, 0.45, 0.6


def sample_quantile(values: ArrayLike, p: ArrayLike) -> Array:
    """The `p` quantile of `values` along the last axis, smoothed so that its derivative is a usable estimate.

    `jnp.quantile` follows one or two of the values, so its derivative describes only those. This is a weighted mean of
    the sorted values in a band around the quantile (a kernel quantile estimator). The band of a p99 runs from 98.2% to
    99.45%, and narrows beyond 100,000 values. On skewed data the result is slightly high. **A jump inside the
    band is blended in**, so 0.8% of timeouts raise a p99 greatly. Only to report a percentile, use `np.quantile`.

    Args:
        values: The sample, along the last axis. Leading axes are scenarios. An infinite value within the band makes
            the result infinite, with a zero derivative.
        p: The share of the values at or below the quantile, from 0 to 1. It broadcasts with the leading axes of
            `values`. At 0 and 1 the result is the least and the greatest value.

    Returns:
        The quantile, in the unit of `values`, for each scenario.

    Raises:
        ValueError: `values` is empty or holds a NaN, or `p` is out of range. Traced ones give NaN.

    Example:
        >>> import jaxq as jq
        >>> import numpy as np
        >>> times = np.random.default_rng(0).exponential(1.0, 100_000)
        >>> print(jq.sample_quantile(times, [0.5, 0.99]).round(1))
        [0.7 4.6]
    """
    return Sample(values)._with_shared_length().quantile(p)


def tail_mean(values: ArrayLike, p: ArrayLike) -> Array:
    """The mean of the `values` above their `p` quantile, along the last axis: the conditional value at risk (CVaR).

    It averages the largest share `1 - p` of the values. One that straddles the edge of that share counts in part.

    Args:
        values: The sample, along the last axis. Leading axes are scenarios. An infinite value in the tail makes the
            result infinite, with a zero derivative.
        p: The share of the values that is left out, from 0 to 1. It broadcasts with the leading axes of `values`.
            At 0 the result is the mean, and at 1 the greatest value.

    Returns:
        The mean of the tail, in the unit of `values`, for each scenario.

    Raises:
        ValueError: `values` is empty or holds a NaN, or `p` is out of range. Traced ones give NaN.

    Example:
        >>> import jaxq as jq
        >>> print(jq.tail_mean([5.0, 1.0, 3.0, 9.0], 0.5))
        7.0
    """
    return Sample(values)._with_shared_length().tail_mean(p)


class Sample(Parametric):
    """`count` is the number of `values` that are real. The rest are infinite, and so sort last."""

    values: Real = parameter(extended_real, rank=1, observations=True)
    count: Real = parameter(extended_real, default=None)

    def _check_sizes(self) -> None:
        if self.values.shape[-1] == 0:
            raise ValueError("values must hold at least one number, but it is empty.")

    def _with_shared_length(self) -> Sample:
        if not is_worth_padding(self):
            return self
        count = self.values.shape[-1]
        return self._replaced(values=padded(self.values, shared_length(count), jnp.inf), count=float(count))

    @measure(p=probability)
    def quantile(self, p: Any) -> Array:
        is_inside, below, above = (p > 0) & (p < 1), *self._shares()
        level = jnp.where(is_inside, p, 0.5)
        width = jnp.minimum(_BANDWIDTH * self._count() ** -0.2 * (level * (1 - level)) ** -_TAIL_POWER, _WIDEST)
        is_between = (below > 0) & (above > 0)
        log_odds = jnp.log(jnp.where(is_between, below * (1 - level) / jnp.where(is_between, above * level, 1.0), 1.0))
        # A far tail is nearly straight in the log-odds, so a band that is even in them adds little bias.
        place = jnp.clip(log_odds / width, -1.0, 1.0)
        passed = jnp.where(is_inside, 0.5 + place * (3 - place**2) / 4, 1 - jnp.round(p))  # Epanechnikov's kernel
        return self._weighted(jnp.diff(jnp.where(is_between, passed, jnp.where(below > 0, 1.0, 0.0))))

    @measure(p=probability)
    def tail_mean(self, p: Any) -> Array:
        above, tail = self._shares()[1], jnp.where(p < 1, 1 - p, 0.5 / self._count())
        # The tolerance keeps the rounding of `1 - p` from giving one more value a weight.
        left = jnp.where(above >= tail - 2e-16, 1.0, above / tail)
        return self._weighted(-jnp.diff(jnp.where(above > 0, left, 0.0)))

    def _count(self) -> Any:
        return float(len(self.values)) if self.count is None else self.count

    def _shares(self) -> tuple[Array, Array]:
        """The shares of the sample below and above each gap between sorted values, and at both ends."""
        passed = jnp.minimum(jnp.arange(len(self.values) + 1.0), self._count())
        return passed / self._count(), (self._count() - passed) / self._count()

    def _weighted(self, weights: Array) -> Array:
        ordered = with_kinks(jnp.sort(self.values))
        is_finite = jnp.isfinite(ordered)
        infinite = lax.stop_gradient(jnp.sum(ordered, where=~is_finite & (weights > 0)))
        return gate(infinite == 0, weights @ jnp.where(is_finite, ordered, 0.0)) + infinite
