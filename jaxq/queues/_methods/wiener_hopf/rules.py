"""The trapezoidal rules for Pollaczek's integrals: one on the whole line, or one for each band of frequencies.

On the whole line the nodes are evenly spaced in the logarithm of the frequency, which is enough unless the integrand
oscillates. If it does, smooth windows cut the line into bands, each `RATIO` times as high as the one before, with
evenly spaced nodes. The windows are so smooth that the only error is aliasing, which differs between rules of unrelated
spacing. See docs/methods.md#the-integrals.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erfc

# The index of the "band" that is the whole line.
WHOLE_LINE = -1
RATIO = 6.0
# At this steepness a window is 1 at 0, and 0 at twice its edge, both to rounding.
_STEEPNESS = 6.0
# Logarithmic nodes approach 0 double-exponentially. Starting here puts the first at 1e-41 times their origin.
_FIRST_LOGARITHM = -4.5
# Their spacing on the first attempt.
_LOG_STEP = 0.1
# They end here, before their squares can overflow in any unit of time.
_LAST_LOGARITHM = 270.0
# Multiples of the golden ratio, modulo 1, give each band and attempt a spacing unrelated to the others.
_GOLDEN = (np.sqrt(5) - 1) / 2


class Rule(NamedTuple):
    """A windowed trapezoidal rule, which is evaluated one block of nodes at a time."""

    is_logarithmic: Array
    origin: Array  # the frequency above which logarithmic nodes are evenly spaced in the logarithm
    step: Array
    low: Array  # the lower edge of the window, or 0 for none
    high: Array  # its upper edge, or inf for none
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
    """A smooth step that is 1 at 0, a half at 1, and 0 from 2 on. It and its mirror image about 1 sum to 1."""
    return erfc(_STEEPNESS * (position - 1)) / 2


def rule_for(band: Array, attempt: Array, origin: Array, low: Array, high: Array, nodes: Array, size: int) -> Rule:
    """The rule for the band from `low` to `high`, in blocks of `size` nodes. Each attempt doubles the nodes.

    Band 0 starts at frequency 0 and, like the whole line, is logarithmic. A higher band starts with at least `nodes`.
    """
    whole, log_step = band == WHOLE_LINE, _LOG_STEP / 2.0**attempt
    length = jnp.where(whole, _LAST_LOGARITHM, jnp.log(2 * high / origin) + 0.5) - _FIRST_LOGARITHM
    blocks = jnp.where(band > 0, jnp.ceil(nodes / size) * 2.0**attempt, jnp.ceil(length / log_step / size))
    overshoot = 1 + 0.2 * (_GOLDEN * (1 + attempt + 7 * band) % 1)
    step = jnp.where(band > 0, 2 * high * overshoot / (blocks * size), log_step)
    low, high = jnp.where(band > 0, low, 0.0), jnp.where(whole, jnp.inf, high)
    return Rule(band <= 0, origin, step, low, high, blocks.astype(int))
