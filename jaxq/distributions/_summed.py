"""The sum of independent and identically distributed times."""

import math

import jax.numpy as jnp
from jax import Array, lax

from .._core.domains import counting
from .._core.parameters import Real, fixed_size, parameter
from .._jax.guards import guarded
from ._transforms import in_series
from .base import Distribution, Traits, Transforms, distribution


class Summed(Distribution):
    """The sum of `count` independent times from `base`, where `count` is a whole number below `2^bits`.

    The atoms of the sum are known only if `base` has exactly one atom.
    """

    base: Distribution = distribution()
    count: Real = parameter(counting)
    bits: int = fixed_size("bits", 1, 32)

    def _transforms(self, s: Array) -> Transforms:
        def add_bit(state: tuple[Transforms, Transforms], is_set: Array) -> tuple[tuple[Transforms, Transforms], None]:
            total, doubled = state
            more = (jnp.where(is_set, new, old) for new, old in zip(in_series(total, doubled), total, strict=True))
            return (Transforms(*more), in_series(doubled, doubled)), None

        own = Transforms(*jnp.broadcast_arrays(*self.base._transforms(s)))
        nothing = Transforms(jnp.ones_like(own.value), jnp.zeros_like(own.first), jnp.zeros_like(own.second))
        bits = jnp.floor(lax.stop_gradient(self.count) / 2.0 ** jnp.arange(self.bits)) % 2 == 1
        return lax.scan(add_bit, (nothing, own), bits)[0][0]

    def _moment(self, k: int) -> Array:
        def moment(own: list[Array], count: Array) -> Array:
            # This is the recursion for the coefficients of a power of a power series.
            whole = [jnp.ones(())]
            for n in range(1, k + 1):
                terms = ((j * (count + 1) - n) * math.comb(n, j) * own[j - 1] * whole[n - j] for j in range(1, n + 1))
                whole.append(sum(terms, jnp.zeros(())) / n)
            return whole[k]

        own = [self.base._moment(order) for order in range(1, k + 1)]
        return guarded(~jnp.isinf(own[-1]), moment, own, lax.stop_gradient(self.count))

    def _variance(self) -> Array:
        return lax.stop_gradient(self.count) * self.base._variance()

    def _atoms(self) -> tuple[Array, Array]:
        (points, probs), count = self.base._atoms(), lax.stop_gradient(self.count)
        return (points * count, probs**count) if len(points) == 1 else (jnp.zeros(0), jnp.zeros(0))

    def _traits(self) -> Traits:
        base, count = self.base._traits(), lax.stop_gradient(self.count)
        is_constant = base.discrete and len(self.base._atoms()[0]) == 1
        return Traits(base.smoothness, base.low * count, base.high * count, None, is_constant)
