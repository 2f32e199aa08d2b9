"""How far a model's results are from the observations, and how much each of those counts."""

from typing import NamedTuple

import numpy as np

from .observations import Observations

LOSSES = ("relative", "squares", "robust")
# Noise is taken to be proportional to the fitted value plus this share of the measure's typical value. Without that
# offset, a row whose fitted wait is all but 0 would outweigh all others.
_OFFSET = 0.25
# Tukey's biweight gives no weight to a residual beyond this many standard deviations. It is then 95% efficient.
_REJECTED = 4.685
_MEDIAN_OF_NORMAL = 0.6745  # absolute values
# A measure needs so many more rows than there are parameters for its noise to be estimated on its own.
_SPARE_ROWS = 5
# Noise counts as at least the first, and as at least the second share of the noisiest measure's.
_LEAST_NOISE, _LEAST_SHARE = 1e-9, 1e-3


class Loss(NamedTuple):
    """Residuals have no unit, and are positive where the observation is above the fitted value."""

    data: Observations
    offsets: np.ndarray
    is_relative: np.ndarray  # False for plain squares, and for a measure with negative values
    is_robust: bool

    @classmethod
    def of(cls, name: str, data: Observations) -> "Loss":
        offsets, is_relative = np.ones(len(data.values)), np.zeros(len(data.values), bool)
        for _, own in data.by_measure():
            sizes = np.abs(data.values[own])
            if sizes.any():
                typical = (
                    np.median(sizes[sizes > 0]) if name == "robust" else np.average(sizes, weights=data.weights[own])
                )
                is_relative[own] = name != "squares" and np.all(data.values[own] >= 0)
                offsets[own] = typical * np.where(is_relative[own], _OFFSET, 1.0)
        return cls(data, offsets, is_relative, name == "robust")

    def units(self, fitted: np.ndarray) -> np.ndarray:
        """What each observation's noise is proportional to."""
        return self.offsets + np.where(self.is_relative, np.maximum(fitted, 0.0), 0.0)

    def errors(self, fitted: np.ndarray) -> np.ndarray:
        """The residuals whose mean is 0 at the right parameters. Their expected derivative is `-1 / units`."""
        values, units = self.data.values, self.units(fitted)
        if not self.is_robust:
            return (values - fitted) / units
        logs = np.log((np.abs(values) + self.offsets) / units) - np.minimum(fitted, 0.0) / self.offsets
        return np.where(self.is_relative, logs, (values - fitted) / units)

    def residuals(self, fitted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The residuals whose squares are minimised, and their derivatives in the fitted values.

        For the relative loss those squares are the gamma deviance. Its minimum matches the observations' mean, where
        that of squared logarithms would match their geometric mean, which is lower.
        """
        errors, units = self.errors(fitted), self.units(fitted)
        if self.is_robust:
            return errors, -1 / units
        excess = np.where(self.is_relative, (self.data.values - np.maximum(fitted, 0.0)) / units, 0.0)
        series = excess**3 * (excess / 2 - 2 / 3)
        saving = np.where(
            np.abs(excess) < 1e-4, series, 2 * (excess - np.log1p(np.maximum(excess, 1e-15 - 1))) - excess**2
        )
        # Below a fitted value of 0 the loss goes on as a square.
        deviance = errors**2 + saving
        residuals = np.sign(errors) * np.sqrt(np.maximum(deviance, 0.0))
        return residuals, -np.where(residuals == 0, 1.0, errors / residuals) / units

    def weighed(self, fitted: np.ndarray, parameters: int) -> "Weighing":
        """How much each observation counts, by the noise of its measure about these fitted values."""
        sizes = np.nan_to_num(np.sqrt(self.data.weights) * np.abs(self.errors(fitted)), nan=np.inf, posinf=np.inf)

        def noise_of(own: np.ndarray | slice) -> float:
            if not self.is_robust:
                return float(np.sqrt(np.mean(sizes[own] ** 2)))
            # Rows that are 0, and are fitted as 0, say nothing of the noise in the others.
            telling = sizes[own][(self.data.values[own] != 0) | (sizes[own] > 0.01)]
            return float(np.median(telling)) / _MEDIAN_OF_NORMAL if len(telling) else 0.0

        noise = np.full(len(sizes), noise_of(slice(None)))
        for _, own in self.data.by_measure():
            if len(own) >= parameters + _SPARE_ROWS and self.data.values[own].any():
                noise[own] = noise_of(own)
        noise = np.maximum(noise, max(_LEAST_NOISE, _LEAST_SHARE * noise.max()))
        share = np.minimum(sizes / (_REJECTED * noise), 1.0) ** 2 if self.is_robust else np.zeros(len(sizes))
        # The biweight's influence function is flatter than its weights suggest, which widens the intervals.
        inflation = np.mean((1 - share) ** 2) / max(np.mean((1 - share) * (1 - 5 * share)), 0.1)
        return Weighing(
            np.sqrt(self.data.weights) * (1 - share) / noise, float(inflation), float(np.exp(np.log(noise).mean()))
        )


class Weighing(NamedTuple):
    factors: np.ndarray  # by which the residuals are multiplied; 0 for an outlier
    inflation: float = 1.0  # of the standard errors
    noise: float = 1.0  # the geometric mean over the observations
