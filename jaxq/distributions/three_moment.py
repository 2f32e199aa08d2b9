"""MoghimiHadji and Rangan's rational transform from three moments."""

import math
from collections.abc import Iterator

import jax.numpy as jnp
from jax import Array, lax

from .._core.domains import Condition, positive
from .._core.parameters import Real, parameter
from .._jax.guards import nan_unless
from ._counts import Counts
from .base import Continuous, Transforms
from .fits import ROUNDING, feasible_moments


class ThreeMoment(Continuous):
    """MoghimiHadji and Rangan's rational approximation to a Laplace transform, from three raw moments.

    The transform is a ratio of polynomials of degrees 1 and 2. It is exact for the exponential, Erlang-2, two-branch
    hyperexponential and two-stage Coxian distributions. The mean is `m1`, and the SCV is `m2 / m1^2 - 1`.

    It exists only where `m2 - 2 m1^2` and `2 m1 m3 - 3 m2^2` have the same sign, or the second is 0. The paper calls
    these region I (both positive) and region II (both negative). For a small SCV it is not the transform of any
    distribution. So it cannot be sampled, and a measure that it would take out of range is NaN. `from_moments` has
    neither limitation.

    Args:
        m1: The mean, in units of time, positive and finite.
        m2: The second raw moment `E[X^2]`, not the variance. It is in units of time squared, and at least `m1^2`.
        m3: The third raw moment `E[X^3]`, in units of time cubed, at least `m2^2 / m1`. It must be at least
            `1.5 m2^2 / m1` if the SCV is above 1, and at most that if the SCV is below 1.

    Raises:
        ValueError: Concrete moments are infeasible, or lie outside both regions. Traced ones give NaN.

    Example:
        >>> import jaxq as jq
        >>> print(f"{jq.ThreeMoment(1.0, 2.0, 6.0).laplace(1.0):.3f}")  # the exponential's moments
        0.500
    """

    m1: Real = parameter(positive, time=1)
    m2: Real = parameter(positive, time=2)
    m3: Real = parameter(positive, time=3)

    def _deviations(self) -> tuple[Array, Array]:
        """How far the second and third moments are from an exponential's, as dimensionless numbers."""
        second = self.m2 / (2 * self.m1**2)
        return second - 1, self.m3 / (6 * self.m1**3) - second**2

    def _conditions(self) -> Iterator[Condition]:
        yield from feasible_moments(self.m1, self.m2, self.m3)
        second, third = self._deviations()
        on_edge = abs(third) <= ROUNDING
        yield Condition(
            (second * third > 0) & (abs(second) > ROUNDING) | on_edge,
            "m1 = {}, m2 = {} and m3 = {} lie outside both regions where the approximation holds: with an SCV "
            "above 1 it needs m3 >= 1.5 m2^2 / m1 = {}, and with an SCV below 1 it needs m3 at most that. "
            "Use from_moments(m1, m2, m3), which fits every feasible set.",
            (self.m1, self.m2, self.m3, 1.5 * self.m2**2 / self.m1),
        )

    def _shape(self) -> tuple[Array, Array]:
        """`b` and `d` in `1 / T1(s) = 1 / m1 + s + s b / (1 + d m1 s)`; `d = -1 / (m1 s0)` in the paper."""
        second, third = self._deviations()
        # At the exponential's moments d is 0/0, and any value gives the same transform. Along the gamma family, its
        # limit is 1/2.
        singular = jnp.abs(second) <= ROUNDING
        return second, jnp.where(singular, 0.5, third / jnp.where(singular, 1.0, second))

    def _transforms(self, s: Array) -> Transforms:
        b, d = self._shape()
        z = self.m1 * s
        extra = b / (1 + d * z)
        first = 1 / (1 + z * (1 + extra))
        return Transforms((1 + z * extra) * first, self.m1 * first, self.m1**2 * (1 + extra) * first)

    def _moment(self, k: int) -> Array:
        if k <= 3:
            return (self.m1, self.m2, self.m3)[k - 1]
        # The Taylor coefficients of a ratio of polynomials follow its denominator's recurrence.
        b, d = self._shape()
        before, last = self.m2 / (2 * self.m1**2), self.m3 / (6 * self.m1**3)
        for _ in range(k - 3):
            before, last = last, (1 + b + d) * last - d * before
        return float(math.factorial(k)) * last * self.m1**k

    def _counts(self, rate: Array, size: int) -> Counts:
        # Both generating functions are a linear polynomial in z divided by the same quadratic, so their coefficients
        # follow the same recurrence.
        (b, d), load = self._shape(), rate * self.m1
        lead, middle = 1 + (1 + b + d) * load + d * load**2, (1 + b + d) * load + 2 * d * load**2

        def step(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
            term = state[0] / lead
            return (state[1] + middle * term, -d * load**2 * term), term

        powers = jnp.stack([load, load**2])
        start = powers * jnp.stack([1 + d * load, 1 + b + d * load]), -powers * d * load
        terms = lax.scan(step, start, length=size)[1]
        return Counts(*nan_unless(jnp.all(terms >= 0), terms).T)

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        raise TypeError(
            "ThreeMoment approximates a transform and need not be a distribution, so it cannot be sampled. "
            "Use from_moments(m1, m2, m3)."
        )
