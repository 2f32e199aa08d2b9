"""A ladder of grids, each several times as long as the one before, which together cover every scale of time.

A mean, or the time for which a server is held, depends on the whole of a distribution. So no single grid can serve.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._numerics.special import smooth_step
from .lattice import survival_at

CELLS, _RUNGS = 512, 14
# The lowest grid is the first multiple of the shortest mean time, and the highest is the second multiple of their sum.
_BOTTOM, _TOP = 4.0, 1e6
# With a wider span, each grid would be read in too few of its cells.
_WIDEST = 1e17
# A grid hands over to the next between these shares of its length.
_HANDOVER = 0.5, 0.95
# A survival probability well below this is rounding error.
_NOISE = 1e-9


class Ladder(NamedTuple):
    """A time on it has a row for each grid, in its last two axes."""

    steps: Array

    @classmethod
    def covering(cls, scales: Array) -> "Ladder":
        """For times of these typical sizes, of which any may be 0."""
        scales = lax.stop_gradient(scales)
        top = _TOP * jnp.where(jnp.sum(scales) > 0, jnp.sum(scales), 1.0)
        bottom = jnp.clip(_BOTTOM * jnp.min(jnp.where(scales > 0, scales, top)), top / _WIDEST, top * _BOTTOM / _TOP)
        return cls(bottom * (top / bottom) ** np.linspace(0, 1, _RUNGS) / CELLS)

    def _handed_over(self, rung: Array, x: Array) -> Array:
        """The weight at `x` of the grids above this one."""
        start, end = _HANDOVER
        share = smooth_step((x / (CELLS * self.steps[rung]) - start) / (end - start))
        return jnp.where(rung < 0, 1.0, share)

    def moment(self, rows: Array, order: int) -> Array:
        """The first or the second moment of the part of each time that the ladder covers."""
        rungs, x = jnp.arange(_RUNGS)[:, None], self.steps[:, None] * (np.arange(CELLS) + 0.5)
        weights = (self._handed_over(rungs - 1, x) - self._handed_over(rungs, x)) * self.steps[:, None]
        return jnp.sum(order * x ** (order - 1) * weights * _without_noise(rows), axis=(-2, -1))

    def survival(self, rows: Array, x: Array) -> Array:
        """Of one time, at a vector `x`."""
        rung = jnp.minimum(jnp.searchsorted(_HANDOVER[1] * CELLS * self.steps, x), _RUNGS - 1)
        flat = jnp.append(_without_noise(rows).ravel(), jnp.zeros(CELLS))

        def on(rung: Array) -> Array:
            place = jnp.minimum(x / self.steps[jnp.minimum(rung, _RUNGS - 1)], CELLS - 2.0)
            return survival_at(flat, rung * CELLS + place, first=rung * CELLS)

        share = self._handed_over(rung, x)
        return (1 - share) * on(rung) + share * on(rung + 1)


def _without_noise(rows: Array) -> Array:
    return rows * rows**4 / (rows**4 + _NOISE**4)
