"""True distributions with given moments."""

from __future__ import annotations

from collections.abc import Callable, Iterator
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
from .base import SMOOTH, Distribution, Scaled, Traits, Transforms
from .gamma import TwoMomentFit
from .tweedie import Tweedie

# Moments on the edge of the feasible set may lie this far outside it, relatively, through rounding.
_ROUNDING = 1e-13
# The fit turns from two gammas to Tweedie's law over this range of `p`, which is clear of where either ends.
_BLEND_START, _BLEND_WIDTH = 1.1, 0.4
# Below this SCV, `p` is lost in the rounding of m3.
_TINY_SCV = 1e-7


def feasible_moments(m1: Array, m2: Array, m3: Array | None = None) -> Iterator[Condition]:
    """The conditions under which some law on [0, inf) has these raw moments."""
    scv = m2 / m1**2 - 1
    yield Condition(
        scv >= -_ROUNDING,
        "m2 must be at least m1^2 = {}, but got {}. These are raw moments: m2 = variance + mean^2.",
        (m1**2, m2),
    )
    if m3 is not None:
        excess = m1 * m3 / m2**2 - 1
        yield Condition(
            excess >= -_ROUNDING,
            "m3 must be at least m2^2 / m1 = {}, but got {}. These are raw moments: m3 = E[X^3].",
            (m2**2 / m1, m3),
        )
        yield Condition(
            (scv > _ROUNDING) | (excess <= 1e3 * _ROUNDING),
            "m2 = m1^2 means a constant time, so m3 must be m1^3 = {}, but got {}.",
            (m1**3, m3),
        )


def two_point_distribution(mean: Array, scv: Array, excess: Array) -> tuple[Array, Array]:
    """The points and probabilities of the two-point law with SCV `scv > 0` and `m1 m3 / m2^2 = 1 + excess`."""
    # In units of the mean, the points are the roots of x^2 - total x + product.
    product = (1 + scv) ** 2 * excess / scv
    total = product + 1 + scv
    skew = total - 2
    width = jnp.sqrt(skew**2 + 4 * scv)
    far = (width + jnp.where(skew > 0, skew, -skew)) / 2
    above = jnp.where(skew > 0, far, scv / far)
    return mean * jnp.stack([product / (1 + above), 1 + above]), jnp.stack([above, scv / above]) / width


class ThreeMomentFit(Distribution):
    """The law that `from_moments` fits to three moments.

    With cumulants `k` and `p = k1 k3 / k2^2`, it is the Tweedie law from `p = 1.5` up: the gamma at 2, the
    inverse Gaussian at 3. That family ends at `p = 1`, so below 1.1 it is two gammas of one shape. Between
    them it is a mixture of the two fits, which has the same moments and keeps measures smooth.
    """

    m1: Real = parameter(positive)
    m2: Real = parameter(positive)
    m3: Real = parameter(positive)

    def _conditions(self) -> Iterator[Condition]:
        return feasible_moments(self.m1, self.m2, self.m3)

    def _branches(self) -> tuple[Array, Tweedie]:
        """Three probabilities, and a batch of three laws: the Tweedie fit and the two gammas."""
        scv = clip_rounding(self.m2 / self.m1**2 - 1)
        excess = clip_rounding(self.m1 * self.m3 / self.m2**2 - 1)
        # At a tiny SCV the gamma may have all three moments anyway.
        spread = (scv > _TINY_SCV) | (jnp.abs(excess - scv) > _ROUNDING) & (scv > _ROUNDING)
        safe = jnp.where(spread, scv, 1.0)
        power = jnp.where(spread, 1 + (excess * (1 + safe) ** 2 - safe) / safe**2, 2.0)
        share = smooth_step((power - _BLEND_START) / _BLEND_WIDTH)

        # Two points, each blurred by a gamma of half the largest SCV that the moments leave room for.
        safe, excess = jnp.where(share < 1, safe, 1.0), jnp.where(share < 1, excess, 0.25)
        blur = excess / (1 - excess) / 2
        points, probs = two_point_distribution(self.m1, (safe - blur) / (1 + blur), excess / (2 + 4 * blur))
        powers = jnp.append(jnp.where(share > 0, power, 2.0), jnp.full(2, 2.0))
        laws = Tweedie(jnp.append(self.m1, points), jnp.stack([scv, blur, blur]), powers)
        return jnp.append(share, (1 - share) * probs), laws

    def _mix(self, fn: Callable[[Distribution], Any]) -> Any:
        probs, laws = self._branches()
        return jax.tree.map(lambda values: jnp.sum(values * probs, axis=-1), jax.vmap(fn, out_axes=-1)(laws))

    def _transforms(self, s: Array) -> Transforms:
        return self._mix(lambda law: law._transforms(s))

    def _moment(self, k: int) -> Array:
        return (self.m1, self.m2, self.m3)[k - 1] if k <= 3 else self._mix(lambda law: law._moment(k))

    def _counts(self, rate: Array, size: int) -> Counts:
        return self._mix(lambda law: law._counts(rate, size))

    def _traits(self) -> Traits:
        laws = self._branches()[1]
        constant = self._scv() <= _ROUNDING
        low, high = jnp.where(constant, self.m1, 0.0), jnp.where(constant, self.m1, jnp.inf)
        return Traits(SMOOTH, low, high, jnp.min(1 / laws._shape()[2]))

    def _atoms(self) -> tuple[Array, Array]:
        probs, laws = self._branches()
        mean, alpha, scale = laws._shape()
        constant = scale == 0

        def at_zero(mean: Array, alpha: Array, scale: Array) -> Array:
            return jnp.exp(mean / (scale * alpha))

        own = guarded(~constant & (alpha < 0), at_zero, mean, alpha, scale, otherwise=constant.astype(float))
        return jnp.where(constant, mean, 0.0), probs * own

    def _scaled(self, factor: Array) -> Distribution:
        return Scaled(self, factor)  # which keeps draws differentiable in the factor

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        probs, laws = self._branches()
        branch_key, key = jax.random.split(key)
        branch = choose(branch_key, probs, shape)
        tweedie = jax.tree.map(lambda leaf: leaf[0], laws)._sample(key, shape)
        gamma = laws.average[branch] * TwoMomentFit(jnp.ones(()), laws.spread[1])._sample(key, shape)
        draws = jnp.where(branch == 0, tweedie, gamma)
        return jnp.where(self._scv() > _ROUNDING, draws, self.m1) * unless_differentiated(probs)


def from_moments(m1: ArrayLike, m2: ArrayLike, m3: ArrayLike | None = None) -> Distribution:
    """A true distribution with these raw moments, smooth in each of them.

    Two moments give the gamma law. Three give a Tweedie law, which is the gamma or the inverse Gaussian
    where the moments are theirs, or two gammas where the skew is too low for that.

    >>> print(f"{from_moments(2.0, 12.0, 152.0).laplace(1.0):.6f}")  # the inverse Gaussian's: exp(-1)
    0.367879
    """
    if m3 is not None:
        return ThreeMomentFit(m1, m2, m3)
    mean, second = checked("m1", m1, positive), checked("m2", m2, positive)
    with eagerly(mean, second):
        (feasible,) = feasible_moments(mean, second)
        feasible.enforce()
        scv = second / mean**2 - 1
    if not is_traced(scv):
        return labelled_by(TwoMomentFit(mean, np.maximum(scv, 0.0)), m1=m1, m2=m2)
    return labelled_by(TwoMomentFit(mean, jnp.where(feasible.holds, clip_rounding(scv), scv)), m1=m1, m2=m2)


def from_scv(mean: ArrayLike, scv: ArrayLike) -> Distribution:
    """The gamma law with this mean and squared coefficient of variation; deterministic at SCV 0.

    >>> print(from_scv(2.0, 0.5).variance)
    2.0
    """
    return TwoMomentFit(mean, scv)
