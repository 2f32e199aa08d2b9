"""The lognormal distribution."""

from __future__ import annotations

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr
from jax.typing import ArrayLike

from .._core.domains import Domain, checked, positive, real
from .._core.parameters import Real, batch_shape, labelled_by, parameter
from .._jax.elementary import exp
from .._jax.sharding import eagerly
from .._numerics.tails import Tails
from ._contour import from_nodes, lowered, polar
from .base import Continuous, Distribution, Transforms

_NODES = 192  # Enough to reach rounding error at the largest sigma.
# The line of integration lies at most this many standard deviations below the real axis, unless the saddle point is
# lower. The terms grow with that distance.
_DEEPEST = 1.5
# Beyond this many standard deviations, the normal density is below rounding error.
_REACH = 8.6
_SCVS = Domain("positive and at most 1e10", lambda x: (x > 0) & (x <= 1e10))


class LogNormal(Continuous):
    """The lognormal distribution, whose logarithm is normal with mean `mu` and standard deviation `sigma`.

    `mu` and `sigma` are not the mean and the standard deviation of the time itself. Its mean is
    `exp(mu + sigma^2 / 2)`, its median is `exp(mu)`, and its SCV is `exp(sigma^2) - 1`. For a given mean and SCV, use
    `LogNormal.from_scv`.

    This is `scipy.stats.lognorm(s=sigma, scale=exp(mu))`. SciPy's `loc` is a shift, not `mu`.

    Args:
        mu: The mean of the natural logarithm of the time. Any finite number.
        sigma: The standard deviation of that logarithm, positive and at most 5.

    Raises:
        ValueError: A concrete parameter is out of range. A traced one gives NaN.

    Example:
        >>> import jaxq as jq
        >>> service = jq.LogNormal(mu=0.0, sigma=1.0)
        >>> print(f"{service.mean:.2f} {service.scv:.2f}")
        1.65 1.72
    """

    mu: Real = parameter(real)
    sigma: Real = parameter(Domain("positive and at most 5", lambda x: (x > 0) & (x <= 5)))

    @staticmethod
    def from_scv(mean: ArrayLike, scv: ArrayLike) -> LogNormal:
        """The lognormal distribution with a given mean and squared coefficient of variation (SCV).

        Args:
            mean: The mean of the time itself, positive and finite.
            scv: Its variance divided by the square of its mean, positive and at most 1e10.

        Returns:
            A `LogNormal` with `sigma = sqrt(log(1 + scv))` and `mu = log(mean) - sigma^2 / 2`.

        Raises:
            ValueError: A concrete parameter is out of range. A traced one gives NaN.

        Example:
            >>> import jaxq as jq
            >>> service = jq.LogNormal.from_scv(mean=3.0, scv=4.0)
            >>> print(f"{service.mean:.2f} {service.scv:.2f} {service.sigma:.2f}")
            3.00 4.00 1.27
        """
        means, scvs = checked("mean", mean, positive), checked("scv", scv, _SCVS)
        batch_shape([("mean", means.shape), ("scv", scvs.shape)])
        with eagerly(means, scvs):
            variance = jnp.log1p(scvs)
            return labelled_by(LogNormal(jnp.log(means) - variance / 2, jnp.sqrt(variance)), mean=mean, scv=scv)

    def _transforms(self, s: Array) -> Transforms:
        # The line of integration passes through the saddle point, `z = -W(s sigma^2 exp(mu)) / sigma`, where W is
        # Lambert's function in Winitzki's approximation. The line is kept low enough for `exp(-s x)` to decay along it.
        median, sigma = lax.stop_gradient((jnp.exp(self.mu), self.sigma))
        size, angle = polar(s)
        rough = jnp.log1p(lax.stop_gradient(s)[..., None] * median * sigma**2)
        saddle = rough * (1 - jnp.log1p(rough) / (2 + rough)) / sigma
        depth = jnp.sign(angle) * jnp.maximum(jnp.abs(saddle.imag), jnp.minimum(jnp.abs(angle) / sigma, _DEEPEST))
        step = 2 * (_REACH + sigma) / (_NODES - 1)
        z = lowered(step * np.arange(_NODES) - _REACH - saddle.real, depth, s)
        log_weights = jnp.log(step / math.sqrt(2 * math.pi)) - z**2 / 2
        return from_nodes(s, self._moment(1), size[..., 0] * median < 1, exp(self.mu + self.sigma * z), log_weights)

    def _moment(self, k: int) -> Array:
        return jnp.exp(k * self.mu + (k * self.sigma) ** 2 / 2)

    def _variance(self) -> Array:
        return self._moment(1) ** 2 * jnp.expm1(self.sigma**2)

    def _tails(self, x: Array) -> Tails:
        z = (jnp.log(x) - self.mu) / self.sigma
        return Tails(ndtr(z), ndtr(-z))

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return jnp.exp(self.mu + self.sigma * jax.random.normal(key, shape))

    def _scaled(self, factor: Array) -> Distribution:
        return LogNormal(self.mu + (jnp if isinstance(factor, Array) else np).log(factor), self.sigma)
