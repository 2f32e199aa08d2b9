"""The distribution of a wait that has no atoms or kinks beyond 0, by inverting the transforms of its two tails.

See docs/methods.md#inversion.
"""

import jax.numpy as jnp
from jax import Array, lax

from ...._numerics.error_estimates import Approximate
from ...._numerics.tails import WORST_ERROR, WORST_SHARE, inverted
from ..identities.waiting_time import WaitingTime, approximate_quantile


class InvertedWait(WaitingTime):
    """A queue that supplies the Laplace transform of its wait `W`, or of its sojourn time if `sojourn`."""

    def _transform(self, s: Array, is_early: Array, sojourn: bool) -> Array:
        """The Laplace transform of `P(0 < W <= x)` if `is_early`, else of `P(W > x)`."""
        raise NotImplementedError

    def _beyond_zero(self, sojourn: bool) -> tuple[Array, Array]:
        """`P(W > 0)`, and a rough value of `E[W | W > 0]`, which must be positive even if nobody waits."""
        raise NotImplementedError

    def _inverted(self, x: Array, sojourn: bool) -> Approximate:
        def transform(s: Array, is_early: Array, queue: InvertedWait) -> Array:
            return queue._transform(s, is_early, sojourn)

        total, middle = self._beyond_zero(sojourn)
        return Approximate(*inverted(transform, x, self, total=total, middle=middle)[1:])

    def _survival(self, x: Array, sojourn: bool) -> Array:
        return self._inverted(x, sojourn).within(WORST_ERROR)

    def _quantile(self, p: Array, sojourn: bool) -> Array:
        # Below the inversion's error the tail is noise, whose derivative would mislead Newton's method.
        def survival(queue: InvertedWait, x: Array) -> Approximate:
            value, error = queue._inverted(x, sojourn)
            return Approximate(jnp.where(value > error, value, lax.stop_gradient(error)), error)

        return approximate_quantile(survival, p, *self._beyond_zero(sojourn), self).within(WORST_SHARE * (1 - p))
