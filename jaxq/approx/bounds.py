"""Bounds that hold for every law with given moments."""

from __future__ import annotations

from collections.abc import Iterable

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .._core.domains import Condition, positive
from .._core.measure import measure
from .._core.parameters import Parametric, Real, parameter
from .._jax.guards import clip_rounding, guarded, plus, ratio
from ..distributions.base import Distribution, distribution
from ..distributions.empirical import Empirical
from ..distributions.fits import feasible_moments, two_point_distribution
from ..distributions.gamma import Deterministic
from ..queues.gim1 import GIM1


def sigma_bounds(
    service_rate: ArrayLike, m1: ArrayLike, m2: ArrayLike, m3: ArrayLike | None = None
) -> tuple[Array, Array]:
    """The least and greatest `GIM1.sigma()` over all interarrival laws with these raw moments.

    They are Eckberg's and Whitt's bounds. A third moment raises the lower one.

    >>> print(*(f"{bound:.4f}" for bound in sigma_bounds(2.0, 1.0, 2.0, 6.0)))
    0.4534 0.6016
    """
    return SigmaBounds(service_rate, m1, m2, m3).solve()[:2]


def max_relative_error(service_rate: ArrayLike, m1: ArrayLike, m2: ArrayLike, m3: ArrayLike | None = None) -> Array:
    """`(L_high - L_low) / L_low` for GI/M/1's mean number in system `L` at the two `sigma_bounds`.

    With two moments it is the SCV. For an unstable queue both bounds are infinite, and it is 0.

    >>> print(f"{max_relative_error(2.0, 1.0, 2.0, 6.0):.1%}")
    37.2%
    """
    return SigmaBounds(service_rate, m1, m2, m3).solve()[2]


def kingman_bound(arrivals: Distribution, service: Distribution) -> Array:
    """Kingman's upper bound on the mean wait in GI/G/1, which is tight in heavy traffic.

    >>> from jaxq import Exponential
    >>> print(f"{kingman_bound(Exponential(1.0), Exponential(2.0)):.2f}")
    1.25
    """
    return Kingman(arrivals, service).bound()


class SigmaBounds(Parametric):
    service_rate: Real = parameter(positive)
    m1: Real = parameter(positive)
    m2: Real = parameter(positive)
    m3: Real = parameter(positive, default=None)

    def _conditions(self) -> Iterable[Condition]:
        return feasible_moments(self.m1, self.m2, self.m3)

    @measure
    def solve(self) -> tuple[Array, Array, Array]:
        scv = clip_rounding(self.m2 / self.m1**2 - 1)
        regular = best = GIM1(Deterministic(self.m1), self.service_rate)
        if self.m3 is not None:
            excess = clip_rounding(self.m1 * self.m3 / self.m2**2 - 1)
            points, probs = two_point_distribution(self.m1, jnp.where(scv > 1e-13, scv, 1.0), excess)
            best = GIM1(Empirical(jnp.where(scv > 1e-13, points, self.m1), probs), self.service_rate)

        def error(best: Array, regular: Array, scv: Array) -> Array:
            return clip_rounding((1 + scv) * best / regular - 1)

        shares = best._prob_no_wait(), regular._prob_no_wait()
        high = (regular.sigma() + scv) / (1 + scv)
        return best.sigma(), high, guarded(regular._is_stable(), error, *shares, scv, otherwise=0.0)


class Kingman(Parametric):
    arrivals: Distribution = distribution()
    service: Distribution = distribution()

    @measure
    def bound(self) -> Array:
        gap = self.arrivals._moment(1) - self.service._moment(1)
        variance = plus(self.arrivals._variance(), self.service._variance())
        return guarded((gap > 0) & ~jnp.isinf(variance), ratio, variance, 2 * gap)
