"""Quantiles of the customers of all replications together, with Woodruff's confidence intervals.

The mean of each run's own quantile would be biased in a far tail, where a run has few customers.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .intervals import Interval, exact_where, ratio_estimate

# The most times that are kept for one set of quantiles. Beyond it one customer in every k is kept. That adds no bias,
# and loses little, since neighbours' times are much alike.
_MOST_KEPT = 2**23
# A bound is used only if at least this many of the times lie beyond it.
_FEW_BEYOND = 1
_GOLDEN_RATIO = (1 + 5**0.5) / 2
# It stands for the time of a customer who is not counted.
ABSENT = -1.0


def stride_for(count: int) -> int:
    """Of this many times, keep one in every `stride_for(count)`."""
    return max(1, math.ceil(count / _MOST_KEPT))


def thinned(values: Array, stride: int) -> Array:
    """One of every `stride` entries along the last axis. Which one varies, so as not to keep in step with batches."""
    if stride == 1:
        return values
    stride = min(stride, values.shape[-1])
    blocks = jnp.arange(values.shape[-1] // stride)
    return values[..., blocks * stride + (blocks * _GOLDEN_RATIO % 1 * stride).astype(int)]


def kept(times: Array, is_counted: Any, stride: int) -> Array:
    """A run's `times` in the form that `pooled_quantiles` takes."""
    return thinned(jnp.where(is_counted, jnp.maximum(lax.stop_gradient(times), 0.0), ABSENT), stride)


def pooled_quantiles(times: Array, probs: Array, t: Array, groups: Any = None, count: int = 1) -> Interval:
    """The quantiles `probs` of `times`, which has replications along its first axis and may have some `ABSENT`.

    `t` is the quantile of Student's t distribution. With `groups`, which broadcasts to `times` and labels each from 0
    to `count - 1`, there is a row of quantiles for each group.
    """
    times, probs, t = lax.stop_gradient((times, probs, t))
    runs = len(times)
    if not times.size:
        return Interval(*[jnp.zeros((count, len(probs)))] * 4)
    labels = jnp.where(times == ABSENT, count, 0 if groups is None else groups).astype(jnp.int32).reshape(runs, -1)
    times, is_lost = times.reshape(runs, -1), jnp.any(jnp.isnan(times))

    def by_run(is_counted: Array) -> Array:
        """For each group and each run, the number of times that are counted."""
        if groups is None:
            return jnp.sum(is_counted & (labels == 0), axis=1, dtype=float)[None]
        return jax.vmap(lambda own, label: jax.ops.segment_sum(own, label, count))(is_counted.astype(float), labels).T

    sizes = by_run(jnp.ones(times.shape, bool))
    totals = jnp.sum(sizes, axis=1)
    ordered, firsts = _sorted_by_group(times.ravel(), labels.ravel(), groups is not None), jnp.cumsum(totals) - totals

    def at(share: Array) -> Array:
        """The least time that this share of its group does not exceed."""
        rank = jnp.clip(jnp.ceil(share * totals * (1 - 1e-15)), 1, totals)
        return jnp.where((totals > 0) & ~jnp.isnan(share) & ~is_lost, ordered[(firsts + rank - 1).astype(int)], jnp.nan)

    def estimate(p: Array) -> Interval:
        value = at(p)
        own = value[jnp.minimum(labels, count - 1)]
        # At an atom the shares above it and below it are separate estimates, and either may decide the quantile.
        error = jnp.maximum(*(ratio_estimate(by_run(beyond), sizes)[1] for beyond in (times > own, times < own)))
        error = jnp.maximum(error, jnp.sqrt(p * (1 - p) / totals))
        # Long times come in clusters. Where few clusters lie beyond the quantile, their share is skewed, and runs that
        # saw too few of them also understate its error.
        margin = t * error * (1 + error / jnp.minimum(p, 1 - p))
        low = jnp.where((totals == 0) | ((p - margin) * totals < _FEW_BEYOND), 0.0, at(p - margin))
        high = jnp.where((totals == 0) | ((1 - p - margin) * totals < _FEW_BEYOND), jnp.inf, at(p + margin))
        stderr = jnp.where(jnp.isinf(value), jnp.inf, (at(p + t * error) - at(p - t * error)) / (2 * t))
        return exact_where(jnp.isinf(low), jnp.inf, Interval(value, stderr, low, high))

    return jax.tree.map(lambda part: part[:, 0] if groups is None else part.T, lax.map(estimate, probs))


def _sorted_by_group(times: Array, labels: Array, has_groups: bool) -> Array:
    """Times that are not negative have the order of their bits, and XLA sorts whole numbers faster."""
    bits = lax.bitcast_convert_type(jnp.where(times == ABSENT, jnp.inf, jnp.abs(times)), jnp.int64)
    keys = (labels, bits) if has_groups else (bits,)
    return lax.bitcast_convert_type(lax.sort(keys, num_keys=len(keys), is_stable=False)[-1], times.dtype)


def with_limits(found: Interval, is_unstable: Array, is_short: Array) -> Interval:
    """Infinite quantiles where the queue `is_unstable`, and no upper bound where a run `is_short`."""
    unbounded = Interval(found.value, found.stderr, found.low, jnp.where(is_short[..., None], jnp.inf, found.high))
    return exact_where(is_unstable[..., None], jnp.inf, unbounded)
