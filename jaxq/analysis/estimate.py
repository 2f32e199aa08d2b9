"""Confidence intervals for any measure that is computed from samples."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .._core.domains import checked, one_of, open_probability, random_key, whole_number
from .._core.padding import is_worth_padding, padded, shared_length
from .._core.result import Result
from .._core.scenarios import callers_level
from .._jax.guards import replace_where
from .._jax.internals.tracers import is_traced
from .._jax.placement import runs_on_a_cpu
from .._jax.precision import require_double_precision
from .._jax.staging import Staged, stage
from .._numerics.student import log_scale_interval
from ..distributions.empirical import Empirical
from ._bootstrap import is_finer_than, percentile_interval, studentised_interval, t_quantile

_FEW = 30
# Resamples are evaluated side by side, in groups of about this many observations, which fit in the cache.
_AT_ONCE = 2000
# Values that differ by less than this fraction are equal, apart from rounding.
_ROUNDING = 1e-13
# The number of resamples that the delta method falls back on, where the gradient is 0.
_SPARE_RESAMPLES = 499


class EstimateWarning(UserWarning):
    """Warns that a result of `estimate`, `fit` or `global_sensitivity` is doubtful, and says why."""


class Estimate(Result):
    """An estimate from observed data, with its standard error and confidence interval.

    `estimate` and a fit's `predict` return one, and `estimate_mean_in_system` returns two. The interval is usually not
    symmetric about the value. It may leave the measure's range: a probability's upper bound can exceed 1.

    Attributes:
        value: The estimate, computed from the data as they are.
        stderr: Its standard error, in the same unit. It is `inf` if the value is.
        low: The lower bound of the confidence interval.
        high: The upper bound of the confidence interval. It is `inf` if the data do not rule out an unstable queue.
        unstable_share: The fraction of bootstrap resamples in which the value was infinite. It is 0 for an estimate
            that does not use the bootstrap.
        warnings: Reasons to doubt the confidence interval, as a list of sentences.
    """

    value: Array
    stderr: Array
    low: Array
    high: Array
    unstable_share: Array
    _failed_share: Array
    _size: Array
    _flat: Array | bool = False
    _extrapolated: Array | bool = False

    _shown = ("value", "stderr", "low", "high")

    @property
    def warnings(self) -> list[str]:
        """Reasons to doubt the confidence interval, for any entry of the value. Read them outside `jit`."""
        found = {
            f"Too few observations ({np.min(self._size):.0f}) for a reliable confidence interval: it is likely to be "
            f"too narrow. Collect at least {_FEW}, and far more if the times are very variable.": self._size < _FEW,
            "The value is infinite: the queue is unstable on these samples.": jnp.isinf(self.value),
            f"The queue is unstable in {np.max(self.unstable_share):.1%} of the resamples, so the data do not rule "
            "out a queue that grows without bound.": self.unstable_share > 0,
            f"The value is NaN in {np.max(self._failed_share):.1%} of the resamples, which were left out.": (
                self._failed_share > 0
            ),
            "The value does not respond to the weights of the observations: they are all equal, or it has reached the "
            "end of its range, or the function reads `samples` itself. The confidence interval comes from the "
            "percentiles of the resamples.": self._flat,
            "The standard error is 0, so the confidence interval ignores anything that was not observed.": (
                (self.stderr == 0) & ~np.asarray(self._flat)
            ),
            "There are too few resamples for this level, so the interval is extrapolated. Raise `resamples`.": (
                self._extrapolated
            ),
        }
        return [message for message, applies in found.items() if np.any(applies)]


@runs_on_a_cpu
def estimate(
    fn: Callable[..., ArrayLike],
    *samples: ArrayLike | Empirical,
    level: ArrayLike = 0.95,
    method: str = "bootstrap",
    key: Array | None = None,
    resamples: int = 499,
) -> Estimate:
    """Estimate a measure from observed samples, with a confidence interval for the sampling error.

    The observations must be independent. The standard error comes from the influence function, which is the gradient of
    `fn` with respect to the weights of the observations. Both methods work on the logarithm of a positive value.
    Anything doubtful is issued as an `EstimateWarning`, and is kept in the result's `warnings`.

    Args:
        fn: A function that takes one `Empirical` distribution for each sample, in order, and returns a number or an
            array. JAX must be able to trace and differentiate it. A resample changes the distribution's `weights`, so
            use its measures or pass it to a model, and do not read its `samples` alone.
        *samples: One or more samples. Each is a one-dimensional array of at least 2 non-negative observations, or an
            `Empirical` without weights. Fewer than 30 observations give a warning.
        level: The confidence level, strictly between 0 and 1. An array of levels broadcasts with the value, in `low`
            and `high`.
        method: `"bootstrap"` for the studentised bootstrap, or `"delta"` for the delta method with a Student t
            quantile. The delta method is faster, but its interval is too narrow for skewed data.
        key: A JAX random key for the resamples. Without one, every call uses the same resamples.
        resamples: The number of bootstrap resamples, from 19 to 1,000,000. The delta method ignores it.

    Returns:
        An `Estimate`, whose `value` has the shape of the result of `fn`.

    Raises:
        ValueError: An argument is out of range, there is no sample, or a sample is too short, has weights or is not
            one-dimensional.
        TypeError: `fn` returns something other than a number or an array, or `key` is not a random key.

    Example:
        >>> import jaxq as jq
        >>> import numpy as np
        >>> times = np.random.default_rng(0).exponential(0.5, 400)
        >>> result = jq.estimate(lambda service: jq.MG1(1.0, service).mean_wait(), times)
        >>> print(f"{result.value:.2f}, between {result.low:.1f} and {result.high:.1f}")
        0.70, between 0.5 and 1.0
    """
    require_double_precision()
    one_of("method", method, ("bootstrap", "delta"))
    count = whole_number("resamples", resamples, 19, 10**6) if method == "bootstrap" else 0
    if not samples:
        raise ValueError("estimate needs at least one sample: estimate(fn, service_times).")
    data = [_observations(position, sample) for position, sample in enumerate(samples, 1)]
    counts = list(map(len, data))
    if is_worth_padding(data):
        data = [padded(x, shared_length(len(x))) for x in data]
    weights = [jax.ShapeDtypeStruct(x.shape, float) for x in data]
    staged, shape = stage(lambda data, weights: fn(*map(_distribution, data, weights, counts)), data, weights)
    if not hasattr(shape, "shape"):
        raise TypeError(f"fn must return a number or an array, but it returned a {type(shape).__name__}.")
    key = jax.random.key(0) if key is None else random_key(key)
    levels = checked("level", level, open_probability)
    try:
        np.broadcast_shapes(levels.shape, shape.shape)
    except ValueError:
        raise ValueError(
            f"level has shape {levels.shape}, which does not broadcast with the value's shape {shape.shape}."
        ) from None
    result = _estimate(staged, data, np.array(counts), levels, key, count)
    if not is_traced(result.value):
        for message in result.warnings:
            warnings.warn(message, EstimateWarning, stacklevel=callers_level())
    return result


def _observations(position: int, sample: Any) -> Array:
    if isinstance(sample, Empirical) and sample.weights is not None:
        raise ValueError(f"Sample {position} has weights, which estimate cannot resample. Pass the observations.")
    values = sample.samples if isinstance(sample, Empirical) else Empirical(sample).samples
    if values.ndim != 1:
        raise ValueError(f"Sample {position} must be one-dimensional, but has shape {values.shape}. Use jax.vmap.")
    if len(values) < 2:
        raise ValueError(f"Sample {position} has too few observations: 1, but a confidence interval needs 2.")
    return values


def _distribution(values: Array, weights: Array, count: int) -> Empirical:
    """The empirical distribution of the first `count` values.

    Measures use the padded arrays in its place, so the compiled program depends on `count` only if `fn` reads the
    samples itself.
    """
    return Empirical(values[:count], weights[:count])._standing_for(Empirical(values, weights))


# From here on each sample in `data` may be padded, and `counts` has the numbers of real observations.


def _value_and_stderr(fn: Staged, data: list[Array], counts: Array, weights: list[Array]) -> tuple[Array, Array]:
    influences, value = jax.jacrev(lambda weights: (fn(data, weights),) * 2, has_aux=True)(weights)
    variance = sum(jnp.sum(w * g**2, axis=-1) / (n - 1) for w, g, n in zip(weights, influences, counts, strict=True))
    stderr = jnp.sqrt(variance)
    return value, jnp.where(jnp.isinf(value), jnp.inf, jnp.where(stderr < _ROUNDING * jnp.abs(value), 0.0, stderr))


def _equal_weights(x: Array, count: Array) -> Array:
    return jnp.where(jnp.arange(len(x)) < count, 1 / count, 0.0)


def _picks(data: list[Array], counts: Array, key: Array, index: Array) -> list[Array]:
    """The indices of the observations in resample `index` of each sample. Resample 0 is the data as they are."""
    keys = jax.random.split(jax.random.fold_in(key, index), len(data))
    return [
        jnp.where(index == 0, jnp.arange(len(x)), jax.random.randint(own_key, x.shape, 0, count))
        for x, count, own_key in zip(data, counts, keys, strict=True)
    ]


def _resample(fn: Staged, data: list[Array], counts: Array, key: Array, resamples: int) -> tuple[Array, Array]:
    """Each resample's value and standard error, along a last axis whose entry 0 is for the data as they are."""

    def run(index: Array) -> tuple[Array, Array]:
        weights = [
            jnp.zeros(len(picks)).at[picks].add(jnp.where(jnp.arange(len(picks)) < count, 1.0, 0.0)) / count
            for picks, count in zip(_picks(data, counts, key, index), counts, strict=True)
        ]
        return _value_and_stderr(fn, data, counts, weights)

    batch = min(max(1, _AT_ONCE // sum(map(len, data))), resamples + 1)
    indices = jnp.arange(-(-(resamples + 1) // batch) * batch).reshape(-1, batch)
    values, stderrs = (x.reshape(-1, *x.shape[2:])[: resamples + 1] for x in lax.map(jax.vmap(run), indices))
    return jnp.moveaxis(values, 0, -1), jnp.moveaxis(stderrs, 0, -1)


def _gradient_free_interval(
    fn: Staged, data: list[Array], counts: Array, key: Array, resamples: int, tail: Array
) -> tuple[Array, ...]:
    """A standard error and a confidence interval from values alone, for use where the gradient in the weights is 0.

    No resample can contain anything that the data did not. But a sample cannot rule out about `-log(tail)` more
    observations of a kind that it missed. So the interval also covers the value when that many observations are moved
    to either end of a sample: to its minimum or its maximum. If no resample changes the value, they are moved further,
    to 0 or to twice the maximum.
    """
    moved, probes = jnp.ceil(-jnp.log(jnp.min(tail))), 4 * len(data)
    weights = list(map(_equal_weights, data, counts))
    ranks = [jnp.argsort(jnp.argsort(jnp.where(w > 0, x, jnp.inf))) for x, w in zip(data, weights, strict=True)]

    def run(index: Array) -> Array:
        samples = []
        for place, (x, picks) in enumerate(zip(data, _picks(data, counts, key, jnp.maximum(index, 0)), strict=True)):
            end = jnp.stack([x.min(), x.max(), 0.0, 2 * x.max()])[index % 4]
            probed = (index < 0) & ((index + probes) // 4 == place) & (x.min() < x.max())
            # The moved observations replace those nearest to the median.
            middling = jnp.abs(ranks[place] - counts[place] / 2 + 0.25) < moved / 2
            samples.append(jnp.where(probed & middling, end, x[picks]))
        return fn(samples, weights)

    values = jnp.moveaxis(lax.map(run, jnp.arange(-probes, resamples + 1)), 0, -1).astype(float)
    probed, values = values[..., :probes], values[..., probes:]
    own = values[..., :1]
    unmoved = jnp.all(jnp.abs(values - own) <= _ROUNDING * jnp.abs(own), axis=-1, keepdims=True)
    probed = jnp.where(unmoved | (np.arange(probes) % 4 < 2), probed, own)
    low, high = percentile_interval(values, tail)
    stderr = jnp.where(jnp.isinf(values).any(-1), jnp.inf, jnp.where(unmoved[..., 0], 0.0, jnp.nanstd(values, -1)))
    return stderr, jnp.minimum(low, jnp.nanmin(probed, -1)), jnp.maximum(high, jnp.nanmax(probed, -1))


@functools.partial(jax.jit, static_argnums=5)
def _estimate(fn: Staged, data: list[Array], counts: Array, level: Array, key: Array, resamples: int) -> Estimate:
    values, stderrs = _resample(fn, data, counts, key, resamples)
    value, stderr, size, tail = values[..., 0], stderrs[..., 0], jnp.min(counts), (1 - level) / 2
    flat = stderr == 0
    if resamples:
        low, high, failed = studentised_interval(values, stderrs, size, tail)
        unstable = jnp.mean(jnp.isinf(values[..., 1:]), axis=-1, dtype=float)
        saturated = flat | (jnp.mean(stderrs[..., 1:] == 0, axis=-1, dtype=float) > jnp.min(tail))
        extrapolated = is_finer_than(tail, resamples)
    else:
        low, high = log_scale_interval(value, t_quantile(tail, size) * stderr)
        unstable = failed = jnp.zeros(value.shape)
        saturated, extrapolated = flat, jnp.array(False)

    def widened() -> tuple[Array, Array, Array]:
        operands = lax.stop_gradient((fn, data, counts, key))
        spread, least, most = _gradient_free_interval(*operands, resamples or _SPARE_RESAMPLES, lax.stop_gradient(tail))
        return jnp.where(flat, spread, stderr), jnp.minimum(low, least), jnp.maximum(high, most)

    stderr, low, high = replace_where(saturated, widened, (stderr, low, high))
    return Estimate(value, stderr, low, high, unstable, failed, size, flat, extrapolated)
