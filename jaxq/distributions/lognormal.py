"""The lognormal law."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr

from .._core.domains import Domain, real
from .._core.parameters import Real, parameter
from .._jax.elementary import exp
from .._numerics.tails import Tails
from ._contour import from_nodes, lowered, polar
from .base import Continuous, Distribution, Transforms

_NODES = 192  # enough for rounding error at the largest sigma
# The line is lowered by at most this many standard deviations, unless the saddle is lower: the terms grow with it.
_DEEPEST = 1.5
_REACH = 8.6  # standard deviations; beyond them the normal density is below rounding


class LogNormal(Continuous):
    """`exp(mu + sigma Z)` for a standard normal `Z`. Its mean is `exp(mu + sigma^2 / 2)`.

    >>> print(f"{LogNormal(mu=0.0, sigma=1.0).laplace(1.0):.10f}")
    0.3817564648
    """

    mu: Real = parameter(real)
    sigma: Real = parameter(Domain("positive and at most 5", lambda x: (x > 0) & (x <= 5)))

    def _transforms(self, s: Array) -> Transforms:
        # The line of integration passes the saddle point, z = -W(s sigma^2 exp(mu)) / sigma with Lambert's W,
        # here in Winitzki's approximation. It is kept low enough for exp(-s x) to decay along it.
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
