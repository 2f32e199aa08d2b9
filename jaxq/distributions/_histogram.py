"""A distribution with a piecewise constant density."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.domains import non_negative, probability
from .._core.parameters import Real, parameter
from .._numerics.quadrature import in_blocks
from .._numerics.tails import Tails
from ._weights import unless_differentiated
from .base import KINKS, Continuous, Traits, Transforms
from .uniform import Uniform

# How many values of `s` are evaluated together. Each needs memory for every bin.
_AT_ONCE = 256


class Histogram(Continuous):
    """A distribution that is uniform within each bin. `from_scipy` returns it for a family that it tabulates.

    `edges` are increasing. `probs` has one entry for each bin, and sums to 1.
    """

    edges: Real = parameter(non_negative, rank=1, time=1)
    probs: Real = parameter(probability, rank=1)

    def _bins(self) -> Uniform:
        return Uniform(self.edges[:-1], self.edges[1:])

    def _transforms(self, s: Array) -> Transforms:
        def at(s: Array) -> Transforms:
            return Transforms(*(part @ self.probs for part in self._bins()._transforms(s)))

        return in_blocks(at, s, _AT_ONCE)

    def _moment(self, k: int) -> Array:
        return self._bins()._moment(k) @ self.probs

    def _variance(self) -> Array:
        bins = self._bins()
        return (bins._variance() + (bins._moment(1) - self._moment(1)) ** 2) @ self.probs

    def _tails(self, x: Array) -> Tails:
        below, above = jnp.append(0.0, jnp.cumsum(self.probs)), jnp.append(lax.cumsum(self.probs, reverse=True), 0.0)
        place = jnp.clip(jnp.searchsorted(self.edges, x, side="right") - 1, 0, len(self.probs) - 1)
        within = Uniform(self.edges[place], self.edges[place + 1])._tails(x)
        return Tails(
            below[place] + within.below * self.probs[place], above[place + 1] + within.above * self.probs[place]
        )

    def _kinks(self) -> Array:
        return self.edges

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        levels = lax.stop_gradient(jnp.append(0.0, jnp.cumsum(self.probs)))
        return jnp.interp(jax.random.uniform(key, shape), levels, self.edges) * unless_differentiated(self.probs)

    def _traits(self) -> Traits:
        return Traits(KINKS, self.edges[0], self.edges[-1], Traits.bounded_growth(self.edges[-1]))
