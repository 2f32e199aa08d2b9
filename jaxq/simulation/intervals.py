"""Confidence intervals from replications: the result type, and the estimators that all kinds of model share."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from .._core.result import Result

MEANS = ("mean_wait", "mean_sojourn")
# The measures of an unstable queue. Those that are not listed are 0.
WHEN_UNSTABLE = {"mean_wait": jnp.inf, "mean_sojourn": jnp.inf, "prob_wait": 1.0}

# A heavy tail multiplies the upper margin by this. At a tail index of 1.5, the 2.5% quantile of the mean's t statistic
# is 2.2 times Student's, by simulation.
SKEW_FACTOR = 2.5
# With fewer events than this in all, a proportion is too far from normal for its standard error to be trusted.
FEW_EVENTS = 100
# A rise of this many half-widths from the first half of a run to the second is seldom random.
DRIFT = 1.3
# A queue forgets its initial state in about 4 mean waits divided by (1 - load), and in a few mean sojourns. A run must
# last twice as long as that.
SETTLING = 8


class Interval(Result):
    """A simulated estimate, with its standard error and confidence interval.

    All four arrays have the measure's shape and unit. The interval need not be symmetric about the value, since it is
    widened for heavy tails and rare events. Where the model settles the answer, as when a queue is unstable, `low` and
    `high` equal `value`, and `stderr` is 0.

    Attributes:
        value: The estimate, from all replications.
        stderr: Its standard error, from the spread between replications. It is NaN if there is only one.
        low: The lower bound of the confidence interval, at the `level` given to `simulate`. It is at least 0.
        high: The upper bound. It is `inf` where the runs cannot bound a mean, and at most 1 for a probability.
    """

    value: Array
    stderr: Array
    low: Array
    high: Array


# An interval for each measure, and whether each reason for a warning applies.
Findings = tuple[dict[str, Interval], dict[str, Array]]


class Margins(NamedTuple):
    """The distances from an estimate down to its lower confidence bound, and up to its upper bound."""

    below: Array
    above: Array


def exact_where(is_known: Array, value: ArrayLike, otherwise: Interval) -> Interval:
    """An interval of no width at `value` where the answer `is_known`, and `otherwise` elsewhere."""
    exact = Interval(*map(jnp.asarray, (value, 0.0, value, value)))
    return jax.tree.map(lambda known, simulated: jnp.where(is_known, known, simulated), exact, otherwise)


def ratio_estimate(numerators: Array, denominators: Array) -> tuple[Array, Array]:
    """The ratio of two means, and its standard error by the delta method. Replications lie along the last axis."""
    scale = jnp.mean(denominators, axis=-1)
    value = jnp.mean(numerators, axis=-1) / scale
    spread = jnp.std(numerators - value[..., None] * denominators, axis=-1, ddof=1)
    return value, lax.stop_gradient(spread / (scale * numerators.shape[-1] ** 0.5))


def wilson(proportion: Array, trials: Array, quantile: Array) -> Margins:
    """The margins of Wilson's score interval, for a `proportion` observed in this many independent `trials`."""
    weight = quantile**2 / trials
    shift, spread = weight * (0.5 - proportion), jnp.sqrt(weight * proportion * (1 - proportion) + weight**2 / 4)
    return Margins((spread - shift) / (1 + weight), (spread + shift) / (1 + weight))
