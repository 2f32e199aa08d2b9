"""Distributions fitted to two or three moments."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._core.domains import Condition, checked, positive
from .._core.parameters import Real, labelled_by, parameter
from .._jax.guards import clip_rounding, guarded
from .._jax.internals.tracers import is_traced
from .._jax.sharding import eagerly
from .._numerics.special import smooth_step
from ._counts import Counts
from ._weights import choose, unless_differentiated
from .base import SMOOTH, Distribution, Traits, Transforms
from .gamma import TwoMomentFit
from .tweedie import Tweedie

# Rounding can put moments that are on the edge of the feasible set this far outside it, in relative terms.
ROUNDING = 1e-13
# Over this range of `p`, the fit changes from two gammas to the Tweedie distribution. Both exist well beyond it.
_BLEND_START, _BLEND_WIDTH = 1.1, 0.4
# Below this SCV, the rounding error of m3 leaves no correct digit in `p`.
_TINY_SCV = 1e-7


def feasible_moments(m1: Array, m2: Array, m3: Array | None = None) -> Iterator[Condition]:
    """The conditions under which some distribution on [0, inf) has these raw moments."""
    scv = m2 / m1**2 - 1
    yield Condition(
        scv >= -ROUNDING,
        "m2 must be at least m1^2 = {}, but got {}. These are raw moments: m2 = variance + mean^2.",
        (m1**2, m2),
    )
    if m3 is not None:
        excess = m1 * m3 / m2**2 - 1
        yield Condition(
            excess >= -ROUNDING,
            "m3 must be at least m2^2 / m1 = {}, but got {}. These are raw moments: m3 = E[X^3].",
            (m2**2 / m1, m3),
        )
        yield Condition(
            (scv > ROUNDING) | (excess <= 1e3 * ROUNDING),
            "m2 = m1^2 means a constant time, so m3 must be m1^3 = {}, but got {}.",
            (m1**3, m3),
        )


def two_point_distribution(mean: Array, scv: Array, excess: Array) -> tuple[Array, Array]:
    """The points and probabilities of the two-point distribution with `scv > 0` and `m1 m3 / m2^2 = 1 + excess`."""
    # In units of the mean, the points are the roots of x^2 - total x + product.
    product = (1 + scv) ** 2 * excess / scv
    total = product + 1 + scv
    skew = total - 2
    width = jnp.sqrt(skew**2 + 4 * scv)
    far = (width + jnp.where(skew > 0, skew, -skew)) / 2
    above = jnp.where(skew > 0, far, scv / far)
    return mean * jnp.stack([product / (1 + above), 1 + above]), jnp.stack([above, scv / above]) / width


class ThreeMomentFit(Distribution):
    """The distribution that `from_moments` fits to three moments.

    Let `p = k1 k3 / k2^2`, where `k` are the cumulants. From `p = 1.5` up, the fit is the Tweedie distribution, which
    is the gamma at `p = 2` and the inverse Gaussian at `p = 3`. That family ends at `p = 1`, so below 1.1 the fit is a
    mixture of two gammas with the same shape. Between 1.1 and 1.5 it is a mixture of those two fits, which has the same
    moments and keeps the measures smooth.
    """

    # No field declares a unit of time. So `scaled` gives a `Scaled`, whose draws are differentiable in the factor.
    m1: Real = parameter(positive)
    m2: Real = parameter(positive)
    m3: Real = parameter(positive)

    def _conditions(self) -> Iterator[Condition]:
        return feasible_moments(self.m1, self.m2, self.m3)

    def _branches(self) -> tuple[Array, Tweedie]:
        """The probabilities of the Tweedie fit and of the two gammas, and those three as a batch of distributions."""
        scv = clip_rounding(self.m2 / self.m1**2 - 1)
        excess = clip_rounding(self.m1 * self.m3 / self.m2**2 - 1)
        # At a tiny SCV, the gamma distribution may already match all three moments to within rounding.
        spread = (scv > _TINY_SCV) | (jnp.abs(excess - scv) > ROUNDING) & (scv > ROUNDING)
        safe = jnp.where(spread, scv, 1.0)
        power = jnp.where(spread, 1 + (excess * (1 + safe) ** 2 - safe) / safe**2, 2.0)
        share = smooth_step((power - _BLEND_START) / _BLEND_WIDTH)

        # Each of two points is spread into a gamma distribution, with half of the largest SCV that the moments allow.
        safe, excess = jnp.where(share < 1, safe, 1.0), jnp.where(share < 1, excess, 0.25)
        blur = excess / (1 - excess) / 2
        points, probs = two_point_distribution(self.m1, (safe - blur) / (1 + blur), excess / (2 + 4 * blur))
        powers = jnp.append(jnp.where(share > 0, power, 2.0), jnp.full(2, 2.0))
        parts = Tweedie(jnp.append(self.m1, points), jnp.stack([scv, blur, blur]), powers)
        return jnp.append(share, (1 - share) * probs), parts

    def _mix(self, fn: Callable[[Distribution], Any]) -> Any:
        probs, parts = self._branches()
        return jax.tree.map(lambda values: jnp.sum(values * probs, axis=-1), jax.vmap(fn, out_axes=-1)(parts))

    def _transforms(self, s: Array) -> Transforms:
        return self._mix(lambda dist: dist._transforms(s))

    def _moment(self, k: int) -> Array:
        return (self.m1, self.m2, self.m3)[k - 1] if k <= 3 else self._mix(lambda dist: dist._moment(k))

    def _counts(self, rate: Array, size: int) -> Counts:
        return self._mix(lambda dist: dist._counts(rate, size))

    def _traits(self) -> Traits:
        parts = self._branches()[1]
        constant = self._scv() <= ROUNDING
        low, high = jnp.where(constant, self.m1, 0.0), jnp.where(constant, self.m1, jnp.inf)
        return Traits(SMOOTH, low, high, jnp.min(1 / parts._shape()[2]))

    def _atoms(self) -> tuple[Array, Array]:
        probs, parts = self._branches()
        mean, alpha, scale = parts._shape()
        constant = scale == 0

        def at_zero(mean: Array, alpha: Array, scale: Array) -> Array:
            return jnp.exp(mean / (scale * alpha))

        own = guarded(~constant & (alpha < 0), at_zero, mean, alpha, scale, otherwise=constant.astype(float))
        return jnp.where(constant, mean, 0.0), probs * own

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        probs, parts = self._branches()
        branch_key, key = jax.random.split(key)
        branch = choose(branch_key, probs, shape)
        tweedie = jax.tree.map(lambda leaf: leaf[0], parts)._sample(key, shape)
        gamma = parts.average[branch] * TwoMomentFit(jnp.ones(()), parts.spread[1])._sample(key, shape)
        draws = jnp.where(branch == 0, tweedie, gamma)
        return jnp.where(self._scv() > ROUNDING, draws, self.m1) * unless_differentiated(probs)


@contextmanager
def _errors_naming(function: str) -> Iterator[None]:
    """Make errors about the arguments name `function`, which the user called, and not the class that it builds."""
    try:
        yield
    except (TypeError, ValueError) as error:
        if type(error) in (TypeError, ValueError):  # Subclasses, such as JAX's, have messages of their own.
            message = str(error).removeprefix("TwoMomentFit: ").removeprefix("ThreeMomentFit: ")
            error.args = (f"{function}: {message}",)
        raise


def from_moments(m1: ArrayLike, m2: ArrayLike, m3: ArrayLike | None = None) -> Distribution:
    """Fit a distribution to two or three raw moments, `E[X]`, `E[X^2]` and `E[X^3]`.

    The moments are raw, not central: `m2` is `variance + mean^2`, so the SCV is `m2 / m1^2 - 1`. If you have the mean
    and the SCV, use `from_scv`.

    Two moments give a gamma distribution. Three give a Tweedie distribution, which is the gamma or the inverse Gaussian
    if the moments are theirs. If the skewness is too low for that, they give a mixture of two gammas. The fit matches
    every feasible set of moments and is smooth in each of them. Unlike `ThreeMoment`, it is always a true distribution,
    so it can be sampled.

    Args:
        m1: The mean, in units of time, positive and finite.
        m2: The second raw moment, in units of time squared, at least `m1^2`. At `m1^2` the time is constant.
        m3: The third raw moment, in units of time cubed, at least `m2^2 / m1`. For a constant time it must be `m1^3`.
            By default only two moments are fitted.

    Returns:
        A distribution with exactly these moments.

    Raises:
        ValueError: No distribution of a non-negative time has these concrete moments. Traced ones give NaN.

    Example:
        >>> import jaxq as jq
        >>> print(jq.from_moments(2.0, 12.0).variance)
        8.0
        >>> print(f"{jq.from_moments(2.0, 12.0, 152.0).laplace(1.0):.6f}")  # an inverse Gaussian: exp(-1)
        0.367879
    """
    with _errors_naming("from_moments"):
        return _from_two_moments(m1, m2) if m3 is None else ThreeMomentFit(m1, m2, m3)


def _from_two_moments(m1: ArrayLike, m2: ArrayLike) -> Distribution:
    mean, second = checked("m1", m1, positive), checked("m2", m2, positive)
    with eagerly(mean, second):
        (feasible,) = feasible_moments(mean, second)
        feasible.enforce()
        scv = second / mean**2 - 1
    # An SCV that is negative through rounding becomes 0. A traced one that is infeasible stays negative, and gives NaN.
    scv = jnp.where(feasible.holds, clip_rounding(scv), scv) if is_traced(scv) else np.maximum(scv, 0.0)
    return labelled_by(TwoMomentFit(mean, scv), m1=m1, m2=m2)


def from_scv(mean: ArrayLike, scv: ArrayLike) -> Distribution:
    """The gamma distribution with a given mean and squared coefficient of variation (SCV).

    For a positive SCV this is `Gamma(shape=1 / scv, scale=mean * scv)`, or
    `scipy.stats.gamma(a=1 / scv, scale=mean * scv)`. An SCV of 1 gives the exponential distribution, and an SCV of 0 a
    constant time. If the time is always constant, prefer `Deterministic`, for which some models have an exact method.

    Args:
        mean: The mean, in units of time, positive and finite.
        scv: The variance divided by the square of the mean, finite and at least 0. It is the square of the coefficient
            of variation: a standard deviation of twice the mean is an SCV of 4.

    Returns:
        A distribution with this mean and SCV.

    Raises:
        ValueError: A concrete parameter is out of range. A traced one gives NaN.

    Example:
        >>> import jaxq as jq
        >>> print(jq.from_scv(mean=2.0, scv=0.5).variance)
        2.0
    """
    with _errors_naming("from_scv"):
        return TwoMomentFit(mean, scv)
