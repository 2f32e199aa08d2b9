"""A model with its start and its bounds: the space that a fit searches."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .function import Function
from .observations import Observations

# Probes lie at these powers of 2 times the start. Some at each distance move all the parameters at random.
_DISTANCES, _AT_RANDOM = (0.3, 1, 2, 3.5, 6, 10, 15, 24), 8


class Space(NamedTuple):
    model: Function
    x0: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    report: Callable[[int], None]

    def at(self, x: np.ndarray, data: Observations) -> tuple[np.ndarray, np.ndarray]:
        """The fitted values and their derivatives. A value is NaN if it is finite and its derivatives are not."""
        values, jacobian = (each[data.entries] for each in self.model(x))
        self.report(self.model.evaluations)
        has_derivatives = np.isfinite(jacobian[:, self.lower < self.upper]).all(axis=1)
        return np.where(has_derivatives | np.isinf(values), values, np.nan), np.nan_to_num(jacobian, posinf=0, neginf=0)

    def sizes(self, x: np.ndarray) -> np.ndarray:
        """A positive size for each parameter, even one that has come to 0."""
        return np.maximum(np.abs(x), np.where(self.x0 == 0, 1.0, 1e-3 * np.abs(self.x0)))

    def probes(self, x: np.ndarray) -> Iterator[list[np.ndarray]]:
        """Points around `x` within the bounds, in rings from the nearest."""
        count, random = len(x), np.random.default_rng(0)
        axes = np.vstack([np.eye(count), np.ones(count)])
        for distance in _DISTANCES:
            powers = distance * np.vstack([axes, -axes, random.uniform(-1, 1, (_AT_RANDOM, count))])
            points = np.where(x == 0, np.sign(powers) * (2.0 ** np.abs(powers) - 1), x * 2.0**powers)
            yield list(np.unique(np.clip(points, self.lower, self.upper), axis=0))
