"""The Weibull distribution."""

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
# The integral ends where the logarithm of the integrand has fallen by this much, plus a margin for the powers of `x`
# that multiply it.
_DEPTH = 43
# Above about this value of `|s| scale`, the Weibull's own exponential factor is nearly constant wherever `exp(-s x)`
# matters.
_FAR = 60


class Weibull(Continuous):
    """The Weibull distribution, with `P(X > x) = exp(-(x / scale)^shape)`.

    With `G` for the gamma function, the mean is `scale * G(1 + 1 / shape)` and the SCV is
    `G(1 + 2 / shape) / G(1 + 1 / shape)^2 - 1`. This is `scipy.stats.weibull_min(c=shape, scale=scale)`.

    Args:
        shape: The shape (k), from 0.1 to 100, with no unit. A shape of 1 gives the exponential distribution. A smaller
            one gives an SCV above 1, and a larger one an SCV below 1.
        scale: The scale, in units of time, positive and finite. It is not a rate, and it is the mean only if `shape` is
            1.

    Raises:
        ValueError: A concrete parameter is out of range. A traced one gives NaN.

    Example:
        >>> import jaxq as jq
        >>> service = jq.Weibull(shape=0.5, scale=1.0)
        >>> print(f"{service.mean:.2f} {service.scv:.2f}")
        2.00 5.00
    """

    shape: Real = parameter(Domain("from 0.1 to 100", lambda x: (x >= 0.1) & (x <= 100)))
    scale: Real = parameter(positive, time=1)

    def _transforms(self, s: Array) -> Transforms:
        # With `x = scale exp(v / shape)`, the integrand is `exp(v - exp(v) - s x)`. Moving the line below the real axis
        # damps the oscillation of `exp(-s x)`, but makes `exp(-exp(v))` oscillate. For large `s`, only the first
        # matters.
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
