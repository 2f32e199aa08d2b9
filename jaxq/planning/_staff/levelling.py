"""Keeping a schedule level: the staff may dip only where the load does, and by about as much.

A sawtooth can be a little cheaper than level staff, since it sends people home whenever they happen to be idle and
calls others in at once. Nobody could work it, so the searches consider only schedules without one.
"""

import numpy as np
from scipy import ndimage

from .engine import Engine

# Dips of fewer periods than each of these widths are compared with those of the load. A wider dip is no sawtooth.
_WIDTHS = 2, 3, 5, 9, 17, 33, 65
# The staff that a load needs are taken as this many standard deviations above it, which is enough for a strict goal.
_SAFETY = 2.0
# The staff may dip by this multiple of the dip in that need, rounded up.
_LATITUDE = 1.25
# A dip in the need of less than this many servers is none.
_FLAT = 0.1
# This stands for infinity, whose differences are NaN.
_WALL = 1e12


def _filled(values: np.ndarray, width: int) -> np.ndarray:
    """`values` with every dip of fewer than `width` entries filled in: their morphological closing."""
    return ndimage.grey_closing(values, size=width, mode="nearest")


class Levelling:
    """The openings are laid out in one row. Each has zeros before it, so that the staff may build up, and a wall after
    it, so that to taper off towards closing counts as a dip."""

    def __init__(self, engine: Engine) -> None:
        demand = engine.demand
        longest = np.ptp(demand.spans, axis=1).max() + 1
        self._widths = [width for width in _WIDTHS if width < 2 * longest + 1]
        self._margin = margin = 2 * self._widths[-1] + 2
        self._places = np.arange(len(demand)) + margin * (2 * np.cumsum(demand.opens) - 1)
        self._blank = np.zeros(self._places[-1] + margin + 1)
        self._blank[self._places[np.unique(demand.spans[:, 1]), None] + np.arange(1, margin + 1)] = _WALL
        # A period also needs more staff for a busy interval within it, and for scenarios that differ widely.
        highest = ((demand.counts.mean(axis=0) + demand.counts.std(axis=0)) / demand.intervals).max(axis=1)
        felt = -demand.services * np.expm1(-demand.intervals.max(axis=1) / demand.services)
        # An opening starts empty. Its first period is staffed for the load that it reaches, which is above its mean.
        rates = demand.arrivals / demand.lengths
        reached = -rates * demand.services * np.expm1(-demand.lengths / demand.services)
        usual = np.where(demand.opens, np.maximum(engine.loads, reached), engine.loads)
        loads = usual, engine.loads + np.maximum(highest - rates, 0.0) * felt
        occupancy = engine.goal["max_occupancy"] or 1.0
        needs = [self._laid_out(load / occupancy + _SAFETY * np.sqrt(np.abs(load))) for load in loads]
        self._allowed = []
        for width in self._widths:
            # The staff's dip may be narrower than the load's, and a period later or earlier.
            depths = np.max([_filled(need, 2 * width + 2) - need for need in needs], axis=0)
            self._allowed.append(np.ceil(_LATITUDE * ndimage.maximum_filter1d(depths, 3) - _FLAT))

    def _laid_out(self, values: np.ndarray) -> np.ndarray:
        row = self._blank.copy()
        row[self._places] = values[: len(self._places)]
        return row

    def _least(self, row: np.ndarray, part: slice) -> np.ndarray:
        """The fewest servers that their neighbours allow, in this `part` of the row."""
        pairs = zip(self._widths, self._allowed, strict=True)
        return np.max([_filled(row[part], width) - allowed[part] for width, allowed in pairs], axis=0)

    def raised(self, servers: np.ndarray) -> np.ndarray:
        """`servers` with every dip filled in as far as the load does not account for it."""
        servers, count = servers.copy(), len(self._places)
        while True:
            least = self._least(self._laid_out(servers), slice(None))[self._places]
            if np.all(least <= servers[:count]):
                return servers
            servers[:count] = np.maximum(servers[:count], least)

    def allows(self, servers: np.ndarray, period: int) -> bool:
        """Whether a level schedule is still level, now that `period` has been lowered."""
        place = self._places[period]
        near = slice(place - self._margin, place + self._margin + 1)
        return bool(self._least(self._laid_out(servers), near)[self._margin] <= servers[period])
