"""The Pareto distribution."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.domains import positive
from .._core.parameters import Real, parameter
from .._jax.elementary import exp, log
from .._jax.guards import guarded
from .._numerics.tails import Tails, from_hazard
from ._contour import checked_sum, lowered, polar, stretched_nodes
from ._transforms import in_series, of_constant
from .base import KINKS, Continuous, Traits, Transforms

_NODES = 256
# The integral ends where the logarithm of its exponential factor, or of its power factor, has fallen by this much.
_EXPONENTIAL_DEPTH, _POWER_DEPTH = 45, 60


class Pareto(Continuous):
    """The heavy-tailed Pareto distribution, with `P(X > x) = (minimum / x)^shape` for `x >= minimum`.

    The mean is `shape * minimum / (shape - 1)` for `shape > 1`, and the SCV is `1 / (shape * (shape - 2))` for
    `shape > 2`. Every moment of order `shape` or more is `inf`. So a service time with `shape <= 2` gives an infinite
    mean wait in `MG1`.

    This is the Pareto distribution of type I, `scipy.stats.pareto(b=shape, scale=minimum)`. For the type that starts at
    0 (Lomax), use `from_scipy(scipy.stats.lomax(...))`.

    Args:
        shape: The tail index (alpha), positive and finite, with no unit. A smaller one gives a heavier tail.
        minimum: The shortest possible time, positive and finite.

    Raises:
        ValueError: A concrete parameter is out of range. A traced one gives NaN.

    Example:
        >>> import jaxq as jq
        >>> service = jq.Pareto(shape=2.0, minimum=1.0)
        >>> print(service.mean, service.variance)
        2.0 inf
    """

    shape: Real = parameter(positive)
    minimum: Real = parameter(positive, time=1)

    def _transforms(self, s: Array) -> Transforms:
        # With `y = x / minimum - 1`, F and both tail transforms are integrals of `exp(-z y)` times a power of `1 + y`.
        # They are taken along a ray on which `z y` is nearly real. On the ray where it is exactly real, a large power
        # would itself oscillate.
        z, shape = s * self.minimum, lax.stop_gradient(self.shape)
        size, angle = polar(z)
        turn = angle * (0.5 + 4 / (8 + shape))
        decay = jnp.maximum(size * jnp.cos(angle - turn), 1e-45)
        top = jnp.minimum(
            jnp.log(_EXPONENTIAL_DEPTH / decay), jnp.log(jnp.expm1(_POWER_DEPTH / jnp.maximum(shape - 3, 0.1))) + 0.5
        )
        v, log_weights = stretched_nodes(-jnp.log(size + shape + 1) - 3, top, _NODES)
        v = lowered(v, turn, s)
        y = exp(v)
        terms = exp(log_weights + v - z[..., None] * y - self.shape * log(1 + y))
        excess = jnp.where(shape > 1, self.shape - 1, 1.0)
        rest = Transforms(
            self.shape * checked_sum(terms / (1 + y)),
            self.minimum * jnp.sum(terms, axis=-1),
            self.minimum**2 * jnp.sum(terms * (1 + y), axis=-1) / excess,
        )
        value, first, second = in_series(of_constant(s, self.minimum), rest)
        # At s = 0 the heaviest tails reach beyond any range of nodes, but there the value is known.
        mean = jnp.where(shape > 1, self._moment(1), 0.0)
        value = jnp.where(s == 0, 1 - s * mean + s**2 * second, value)
        return Transforms(value, first, jnp.where(shape > 1, second, jnp.inf))

    def _moment(self, k: int) -> Array:
        def moment(shape: Array, minimum: Array) -> Array:
            return shape * minimum**k / (shape - k)

        return guarded(~(self.shape <= k), moment, self.shape, self.minimum)

    def _variance(self) -> Array:
        def variance(shape: Array, minimum: Array) -> Array:
            return shape * (minimum / (shape - 1)) ** 2 / (shape - 2)

        return guarded(~(self.shape <= 2), variance, self.shape, self.minimum)

    def _tails(self, x: Array) -> Tails:
        excess = jnp.where(x > self.minimum, x - self.minimum, 0.0) / self.minimum
        return from_hazard(self.shape * jnp.log1p(excess))

    def _kinks(self) -> Array:
        return self.minimum[None]

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return self.minimum * jnp.exp(jax.random.exponential(key, shape) / self.shape)

    def _traits(self) -> Traits:
        return Traits(KINKS, low=self.minimum)
