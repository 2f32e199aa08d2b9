"""The case in which a line's work in progress is known to be inaccurate: two bottlenecks that are nearly equal.

The stock between them wanders slowly from empty to full, and a small error in either one's capacity moves it far. A
bottleneck may be a group of machines, so this is tested directly, by slowing one end and speeding up the other.
"""

import warnings
from collections.abc import Sequence

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..._core.scenarios import callers_level
from .._approximation import ApproximationWarning

# Each end's cycle time is changed by this share, which is about the error in a capacity.
TILT = 0.02
# The stock is rough if that moves it over more than the first share of itself, and the second share of the line's room.
# `python -m benchmarks.lines accuracy` shows how well that tells.
_OF_STOCK, _OF_ROOM = 0.3, 0.075


def tilted(means: ArrayLike, buffers: ArrayLike, tilt: float) -> np.ndarray:
    """The cycle times, changed by a share that runs from `-tilt` to `tilt` in step with the places passed."""
    cycles = np.asarray(means)
    places = np.cumsum(np.asarray(buffers) + np.ones(cycles.shape[-1] - 1), axis=-1)
    return cycles * (1 + tilt * (2 * np.insert(places / places[..., -1:], 0, 0.0, axis=-1) - 1))


def is_rough(stocks: Sequence[Array], room: ArrayLike) -> np.ndarray:
    """From the stock without a tilt, followed by those with one."""
    found = np.asarray(stocks)
    return np.ptp(found, axis=0) > np.maximum(_OF_STOCK * found[0], _OF_ROOM * np.asarray(room))


def warn_if_rough(stocks: Sequence[Array], room: ArrayLike) -> None:
    if len(rough := np.asarray(stocks)[:, is_rough(stocks, room)].T):
        warnings.warn(
            f"ProductionLine: the stock and the flow time are rough, because two parts of the line are nearly equal "
            f"bottlenecks. If their speeds were {TILT:.0%} different, the line could hold from {rough[0].min():.1f} to "
            f"{rough[0].max():.1f} parts. The throughput is not affected. Check the stock with simulate(line, key).",
            ApproximationWarning,
            stacklevel=callers_level(),
        )
