"""The Weibull law."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln

from .._core.domains import Domain, positive
from .._core.parameters import Real, parameter
from .._jax.elementary import exp
from .._numerics.tails import Tails, from_hazard
from ._contour import from_nodes, lowered, polar, stretched_nodes
from .base import LARGEST_EXPONENT, Continuous, Transforms

_NODES = 256
# The integrand is followed until it has fallen by e to this, and a little more for the powers that multiply it.
_DEPTH = 43
# From about this `|s| scale` on, the law's own factor hardly varies where `exp(-s x)` matters.
_FAR = 60


class Weibull(Continuous):
    """The law with `P(X > x) = exp(-(x / scale)^shape)`.

    >>> print(f"{Weibull(shape=0.5, scale=1.0).mean:.3f}")
    2.000
    """

    shape: Real = parameter(Domain("from 0.1 to 100", lambda x: (x >= 0.1) & (x <= 100)))
    scale: Real = parameter(positive, time=1)

    def _transforms(self, s: Array) -> Transforms:
        # With x = scale exp(v / shape), the integrand is exp(v - exp(v) - s x). Lowering the line tames the
        # oscillation of one term and starts that of the other; for large s the first is all that matters.
        k, scale = lax.stop_gradient((self.shape, self.scale))
        size, angle = polar(s)
        size, far = size * scale, size * scale > _FAR * jnp.maximum(k, 1 / k) ** 2 / jnp.maximum(k, 1.0)
        depth = angle * jnp.where(far, k, jnp.minimum(k, 0.5))
        decay = jnp.maximum(size * jnp.cos(angle - depth / k), 1e-300)
        own_top = jnp.log((_DEPTH + 6 / k) / jnp.where(far, 1.0, jnp.cos(depth)))
        small = size < 1
        top = jnp.where(small, own_top, jnp.minimum(own_top, k * jnp.log((_DEPTH + 2 + 3 * k) / decay)))
        knee = -k * jnp.log1p(decay / k) - 3 - jnp.minimum(2.5 * k, 30.0)
        v, log_weights = stretched_nodes(knee, top, _NODES)
        v = lowered(v, depth, s)
        return from_nodes(s, self._moment(1), small[..., 0], self.scale * exp(v / self.shape), log_weights + v - exp(v))

    def _moment(self, k: int) -> Array:
        return self.scale**k * jnp.exp(gammaln(1 + k / self.shape))

    def _tails(self, x: Array) -> Tails:
        log_hazard = self.shape * (jnp.log(x) - jnp.log(self.scale))
        return from_hazard(jnp.exp(jnp.minimum(log_hazard, LARGEST_EXPONENT)))

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return self.scale * jax.random.exponential(key, shape) ** (1 / self.shape)
