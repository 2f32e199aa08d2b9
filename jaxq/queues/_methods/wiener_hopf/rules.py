"""The trapezoidal rules for Pollaczek's integrals: one on the whole line, or one for each band of frequencies.

The whole line takes nodes evenly spaced in the logarithm, which is enough unless the integrand oscillates. Then
smooth windows cut the line into bands, each `RATIO` times as high as the last, with evenly spaced nodes. A window is
so smooth that the only error is aliasing, which rules of unrelated spacing do not share.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erfc

WHOLE_LINE = -1
RATIO = 6.0
# A window falls from 1 to 0, both to rounding, between 0 and twice its edge.
_STEEPNESS = 6.0
# Logarithmic nodes run off towards 0 double-exponentially, and start at 1e-41 of their origin.
_FIRST_LOGARITHM = -4.5
_LOG_STEP = 0.1
# They end before their squares can overflow, whatever the unit of time.
_LAST_LOGARITHM = 270.0
_GOLDEN = (np.sqrt(5) - 1) / 2


class Rule(NamedTuple):
    is_logarithmic: Array
    origin: Array  # the frequency at which logarithmic nodes become evenly spaced
    step: Array
    low: Array  # the edges of the window; 0 and inf for none
    high: Array
    blocks: Array

    def nodes(self, block: Array, size: int) -> tuple[Array, Array]:
        """The frequencies and weights of one block of `size` nodes."""
        position = self.step * (block * size + np.arange(size) + 0.5)
        u = jnp.minimum(jnp.where(self.is_logarithmic, position, 0.0) + _FIRST_LOGARITHM, _LAST_LOGARITHM)
        crowding = jnp.exp(-u)
        y = jnp.where(self.is_logarithmic, self.origin * jnp.exp(u - crowding), position)
        weights = self.step * jnp.where(self.is_logarithmic, y * (1 + crowding), 1.0)
        return y, weights * (window(y / self.high) - window(y / self.low))


def window(position: Array) -> Array:
    """1 at 0, a half at 1, and 0 from 2 on. It and its mirror image about 1 add up to 1."""
    return erfc(_STEEPNESS * (position - 1)) / 2


def rule_for(
    band: Array, attempt: Array, origin: Array, edges: tuple[Array, Array], least_nodes: Array, size: int
) -> Rule:
    """The rule for the band between `edges`, with twice the nodes on each attempt. Band 0 starts at frequency 0."""
    whole = band == WHOLE_LINE
    low, high = jnp.where(band > 0, edges[0], 0.0), jnp.where(whole, jnp.inf, edges[1])
    log_step = _LOG_STEP / 2.0**attempt
    length = jnp.where(whole, _LAST_LOGARITHM, jnp.log(2 * edges[1] / origin) + 0.5) - _FIRST_LOGARITHM
    blocks = jnp.where(band > 0, jnp.ceil(least_nodes / size) * 2.0**attempt, jnp.ceil(length / log_step / size))
    overshoot = 1 + 0.2 * (_GOLDEN * (1 + attempt + 7 * band) % 1)
    step = jnp.where(band > 0, 2 * edges[1] * overshoot / (blocks * size), log_step)
    return Rule(band <= 0, origin, step, low, high, blocks.astype(int))
