"""The model near one point: how far that point is from a minimum, and how the model curves there."""

from typing import NamedTuple

import numpy as np

from .losses import Loss
from .sandwich import Design
from .space import Space

# A step is nothing if it would change the fitted values by less than this share.
_NO_CHANGE = 1e-8
# A parameter has no effect if doubling it would change the fitted values by less than this share.
_NO_EFFECT = 1e-9
# A parameter is at a bound within this share of its size.
_AT_BOUND = 1e-6
# Curvature comes from differences over this share of a parameter, and is not found for more parameters than this.
_DIFFERENCE, _MOST_CURVED = 1e-5, 40
# This share of the rows, those that respond most to the parameters, are set aside to see what the rest say.
_STEEPEST = 0.2


class Linear(NamedTuple):
    """Rows and columns are zeros for the observations that do not count, and for the parameters that are fixed."""

    x: np.ndarray
    factors: np.ndarray
    residuals: np.ndarray  # weighted
    derivatives: np.ndarray  # of the weighted fitted values
    least_norms: np.ndarray
    is_held: np.ndarray  # by a bound, so that its derivative need not be 0

    @classmethod
    def at(cls, space: Space, loss: Loss, factors: np.ndarray, x: np.ndarray) -> "Linear":
        (fitted, jacobian), counts, sizes = space.at(x, loss.data), factors > 0, space.sizes(x)
        residuals = np.where(counts, factors * loss.errors(fitted), 0.0)
        derivatives = np.where(counts, factors / loss.units(fitted), 0.0)[:, None] * jacobian
        bounds = np.where(derivatives.T @ residuals < 0, space.lower, space.upper)
        least_norms = _NO_EFFECT * np.sqrt(factors @ factors) / sizes
        return cls(x, factors, residuals, derivatives, least_norms, np.abs(x - bounds) <= _AT_BOUND * sizes)

    def step(self) -> float:
        """The length of the Gauss-Newton step, in standard errors."""
        design = Design.of(self.derivatives * ~self.is_held, self.least_norms)
        along, total = design.basis.T @ self.residuals, self.residuals @ self.residuals
        if along @ along <= _NO_CHANGE**2 * (self.factors @ self.factors):
            return 0.0
        return float(np.sqrt(along @ along / total * np.count_nonzero(self.factors)))

    def is_steep(self, sizes: np.ndarray, loss: Loss) -> np.ndarray:
        """The rows that respond most to the parameters, which are those nearest to being unstable."""
        responses = np.abs(self.derivatives) @ sizes / np.where(self.factors > 0, self.factors, np.inf)
        found = np.zeros(len(responses), bool)
        for _, own in loss.data.by_measure():
            found[own] = responses[own] > np.quantile(responses[own], 1 - _STEEPEST)
        return found


def curvature(space: Space, loss: Loss, here: Linear, design: Design, is_free: np.ndarray) -> np.ndarray | None:
    """`C`, such that the step `s - C s s / 2` moves the fitted values as `s` would in a linear model."""
    if is_free.sum() > _MOST_CURVED:
        return None
    found = []
    for place in np.flatnonzero(is_free):
        change = _DIFFERENCE * space.sizes(here.x)[place]
        change *= 1 if here.x[place] + change <= space.upper[place] else -1
        there = Linear.at(space, loss, here.factors, here.x + change * np.eye(len(here.x))[place])
        found.append(
            design.to_parameters @ (design.basis.T @ (there.derivatives - here.derivatives)[:, is_free]) / change
        )
    return np.stack(found, axis=-1) if np.isfinite(found).all() else None
