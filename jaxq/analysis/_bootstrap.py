"""Bootstrap confidence intervals. Resamples lie along the last axis, after the value from the data themselves.

`tail` is the probability that an interval leaves out on each side. It broadcasts with the value.
"""

import functools

import jax.numpy as jnp
from jax import Array

from .._numerics.student import student_quantile


def is_finer_than(tail: Array, resamples: int) -> Array:
    """Whether even the most extreme of this many resamples leaves out a probability above `tail`."""
    return tail * (resamples + 1) < 1 - 1e-9


@functools.partial(jnp.vectorize, signature="(n),()->(),()")
def percentile_interval(values: Array, tail: Array) -> tuple[Array, Array]:
    """The percentile bootstrap interval."""
    return jnp.nanquantile(values, tail, method="lower"), jnp.nanquantile(values, 1 - tail, method="higher")


def studentised_interval(values: Array, stderrs: Array, size: Array, tail: Array) -> tuple[Array, Array, Array]:
    """The bounds of the studentised bootstrap (bootstrap-t) interval, and the fraction of resamples that were NaN."""
    count = values.shape[-1]
    logs = ~jnp.any(values <= 0, axis=-1, keepdims=True)
    scaled, spreads = jnp.where(logs, jnp.log(values), values), jnp.where(logs, stderrs / values, stderrs)
    centre, spread = scaled[..., :1], spreads[..., :1]
    # As a queue nears instability its standard error outgrows its value, so the pivot tends to 0.
    at_rest = jnp.isinf(values) | (scaled == centre)
    pivots = jnp.where(at_rest, 0.0, (scaled - centre) / jnp.where(spreads == 0, spread, spreads))
    pivots = jnp.clip(pivots, -1e300, 1e300)[..., 1:]
    # Beyond the most extreme resample, the bounds are extrapolated in proportion to Student's quantiles.
    beyond = t_quantile(tail, size) / t_quantile(jnp.array(1 / count), size)
    stretch = jnp.where(is_finer_than(tail, count - 1), beyond, 1)

    def bound(share: Array) -> Array:
        # These ranks make the interval exact for a true pivot, whatever the number of resamples.
        rank = jnp.clip((count * share - 1) / (count - 2), 0.0, 1.0)
        pivot = jnp.vectorize(jnp.nanquantile, signature="(n),()->()")(pivots, rank)
        found = centre[..., 0] - stretch * pivot * spread[..., 0]
        return jnp.where(logs[..., 0], jnp.exp(found), found)

    low, high = bound(1 - tail), bound(tail)
    # A resample that is infinite, or at the end of the value's range, truncates the pivots that set the opposite bound.
    # The interval is then widened to the percentile interval, which needs no pivot.
    least, most = percentile_interval(values, tail)
    cut_off, infinite = jnp.any(jnp.isinf(values) | (stderrs == 0), axis=-1), jnp.isinf(values[..., 0])
    low = jnp.where(infinite, jnp.minimum(least, values[..., 0]), jnp.where(cut_off, jnp.minimum(low, least), low))
    high = jnp.where(infinite, jnp.maximum(most, values[..., 0]), jnp.where(cut_off, jnp.maximum(high, most), high))
    return low, high, jnp.mean(jnp.isnan(pivots), axis=-1, dtype=float)


def t_quantile(tail: Array, size: Array) -> Array:
    """The upper quantile of Student's t distribution, for a sample of this `size`."""
    return jnp.vectorize(lambda tail: student_quantile(1 - tail, size - 1))(tail)
