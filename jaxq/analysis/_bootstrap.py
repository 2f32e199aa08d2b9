"""Confidence limits from resamples, which lie along the last axis with the data's own value first.

`tail` is the chance left out on each side. It broadcasts with the value.
"""

import functools

import jax.numpy as jnp
from jax import Array

from .._numerics.student import student_quantile


def delta_limits(value: Array, stderr: Array, size: Array, tail: Array) -> tuple[Array, Array]:
    """A t quantile of standard errors to each side, on the log scale if the value is positive."""
    margin = _student(tail, size) * stderr
    logs = value > 0
    factor = jnp.exp(margin / jnp.where(logs, value, jnp.inf))
    low, high = jnp.where(logs, value / factor, value - margin), jnp.where(logs, value * factor, value + margin)
    return jnp.where(jnp.isinf(value), jnp.minimum(value, 0), low), jnp.where(jnp.isinf(value), value.clip(0), high)


def is_finer_than(tail: Array, resamples: int) -> Array:
    """Whether even the most extreme of so many resamples leaves out more than `tail`."""
    return tail * (resamples + 1) < 1 - 1e-9


@functools.partial(jnp.vectorize, signature="(n),()->(),()")
def percentile_limits(values: Array, tail: Array) -> tuple[Array, Array]:
    """The resamples' own percentiles."""
    return jnp.nanquantile(values, tail, method="lower"), jnp.nanquantile(values, 1 - tail, method="higher")


def studentised_limits(values: Array, stderrs: Array, size: Array, tail: Array) -> tuple[Array, Array, Array]:
    """The limits of the studentised bootstrap, and the share of resamples that were NaN."""
    count = values.shape[-1]
    logs = ~jnp.any(values <= 0, axis=-1, keepdims=True)
    scaled, spreads = jnp.where(logs, jnp.log(values), values), jnp.where(logs, stderrs / values, stderrs)
    centre, spread = scaled[..., :1], spreads[..., :1]
    # As a queue nears instability its standard error outgrows its value, so the pivot tends to 0.
    at_rest = jnp.isinf(values) | (scaled == centre)
    pivots = jnp.where(at_rest, 0.0, (scaled - centre) / jnp.where(spreads == 0, spread, spreads))
    pivots = jnp.clip(pivots, -1e300, 1e300)[..., 1:]
    # Beyond the most extreme resample, the limits move out as Student's would.
    stretch = jnp.where(is_finer_than(tail, count - 1), _student(tail, size) / _student(jnp.array(1 / count), size), 1)

    def limit(share: Array) -> Array:
        # These ranks make the limits exact for a true pivot, whatever the number of resamples.
        rank = jnp.clip((count * share - 1) / (count - 2), 0.0, 1.0)
        pivot = jnp.vectorize(jnp.nanquantile, signature="(n),()->()")(pivots, rank)
        found = centre[..., 0] - stretch * pivot * spread[..., 0]
        return jnp.where(logs[..., 0], jnp.exp(found), found)

    low, high = limit(1 - tail), limit(tail)
    # A resample that is infinite, or at the end of the value's range, cuts off the pivots that set the opposite
    # limit. Percentiles need no pivot.
    least, most = percentile_limits(values, tail)
    cut_off, infinite = jnp.any(jnp.isinf(values) | (stderrs == 0), axis=-1), jnp.isinf(values[..., 0])
    low = jnp.where(infinite, jnp.minimum(least, values[..., 0]), jnp.where(cut_off, jnp.minimum(low, least), low))
    high = jnp.where(infinite, jnp.maximum(most, values[..., 0]), jnp.where(cut_off, jnp.maximum(high, most), high))
    return low, high, jnp.mean(jnp.isnan(pivots), axis=-1, dtype=float)


def _student(tail: Array, size: Array) -> Array:
    return jnp.vectorize(lambda tail: student_quantile(1 - tail, size - 1))(tail)
