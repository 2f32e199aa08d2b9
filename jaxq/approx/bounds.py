"""Bounds that hold for every distribution with given moments."""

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
    """Bounds on the probability of waiting in GI/M/1, given only moments of the interarrival time.

    They are Eckberg's and Whitt's bounds on `GIM1.sigma()`, over all interarrival distributions with these moments. A
    third moment raises the lower bound.

    Args:
        service_rate: Completions per unit of time at the busy server (mu), positive.
        m1: The mean interarrival time, positive.
        m2: The second raw moment of the interarrival time, `E[A^2]`, not its variance; at least `m1^2`.
        m3: The third raw moment, `E[A^3]`, if it is known; at least `m2^2 / m1`.

    Returns:
        The lower and the upper bound. Both are 1 if the queue is unstable.

    Raises:
        ValueError: A concrete argument is out of range, or no distribution has these moments.

    Example:
        >>> import jaxq as jq
        >>> low, high = jq.approx.sigma_bounds(service_rate=2.0, m1=1.0, m2=2.0, m3=6.0)
        >>> print(f"{low:.4f} to {high:.4f}")
        0.4534 to 0.6016
    """
    return SigmaBounds(service_rate, m1, m2, m3).solve()[:2]


def max_relative_error(service_rate: ArrayLike, m1: ArrayLike, m2: ArrayLike, m3: ArrayLike | None = None) -> Array:
    """How far the mean number in a GI/M/1 system can vary, given only moments of the interarrival time.

    Args:
        service_rate: Completions per unit of time at the busy server (mu), positive.
        m1: The mean interarrival time, positive.
        m2: The second raw moment of the interarrival time, `E[A^2]`, not its variance; at least `m1^2`.
        m3: The third raw moment, `E[A^3]`, if it is known; at least `m2^2 / m1`.

    Returns:
        `(L_high - L_low) / L_low`, where `L_low` and `L_high` are the mean numbers in the system at the two
        `sigma_bounds`. With two moments it equals the squared coefficient of variation of the interarrival time. For an
        unstable queue both means are infinite, and it is 0.

    Raises:
        ValueError: A concrete argument is out of range, or no distribution has these moments.

    Example:
        >>> import jaxq as jq
        >>> print(f"{jq.approx.max_relative_error(service_rate=2.0, m1=1.0, m2=2.0, m3=6.0):.1%}")
        37.2%
    """
    return SigmaBounds(service_rate, m1, m2, m3).solve()[2]


def kingman_bound(arrivals: Distribution, service: Distribution) -> Array:
    """Kingman's upper bound on the mean wait in the GI/G/1 queue, which is tight in heavy traffic.

    It is `(Var[A] + Var[S]) / (2 (E[A] - E[S]))`, for an interarrival time `A` and a service time `S`.

    Args:
        arrivals: The distribution of the times between arrivals, not a rate. For Poisson arrivals, give
            `Exponential(arrival_rate)`.
        service: The distribution of service times.

    Returns:
        A time. It is `inf` if the utilization is 1 or more, or if a variance is infinite.

    Raises:
        TypeError: An argument is not a distribution.

    Example:
        >>> import jaxq as jq
        >>> print(f"{jq.approx.kingman_bound(jq.Exponential(1.0), jq.Exponential(2.0)):.2f}")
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
        margin = self.arrivals._moment(1) - self.service._moment(1)
        variance = plus(self.arrivals._variance(), self.service._variance())
        return guarded((margin > 0) & ~jnp.isinf(variance), ratio, variance, 2 * margin)
