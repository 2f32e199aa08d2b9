"""The parameters' covariance, which holds for unequal noise and for correlation within groups of rows.

It is Bell and McCaffrey's bias-reduced sandwich (CR2), with their degrees of freedom for each quantity asked about.
"""

from typing import NamedTuple

import numpy as np

from ..._numerics.linalg import svd_in_numpy

# The data say nothing of a direction whose singular value is below the first share of the largest. A quantity depends
# on such a direction if more than the second share of its gradient lies along it.
_BLIND, _DEPENDS = 1e-6, 1e-4
# A group with a leverage this close to 1 settles a direction alone, so that its residuals show none of its noise.
_ALONE = 1e-7
# The degrees of freedom treat so many groups exactly, those of most leverage, and the others as alike.
_EXACT_GROUPS = 256


class Design(NamedTuple):
    """The derivatives of the weighted fitted values, as `basis @ pinv(to_parameters)`."""

    basis: np.ndarray  # orthonormal columns
    to_parameters: np.ndarray  # the change in the parameters for each of those
    blind: np.ndarray  # orthonormal rows that change nothing, in parameters multiplied by `norms`
    norms: np.ndarray

    @classmethod
    def of(cls, derivatives: np.ndarray, least_norms: np.ndarray) -> "Design":
        """A column that is shorter than its entry in `least_norms` is taken for rounding error."""
        norms = np.sqrt(np.sum(derivatives**2, axis=0))
        is_felt = norms > least_norms
        norms = np.where(is_felt, norms, least_norms)
        missing_rows = (0, max(len(norms) - len(derivatives), 0)), (0, 0)
        left, values, right = svd_in_numpy(np.pad(derivatives * is_felt / norms, missing_rows))
        is_seen = values > _BLIND * values.max(initial=0.0)
        to_parameters = right[is_seen].T / values[is_seen] / norms[:, None]
        return cls(left[: len(derivatives), is_seen], to_parameters, right[~is_seen], norms)


class Sandwich(NamedTuple):
    covariance: np.ndarray  # in the directions that the data can see
    design: Design  # without its basis
    directions: np.ndarray  # for each group that is treated exactly, its singular vectors in the design's basis
    leverages: np.ndarray  # and its squared singular values
    other_groups: int
    most_freedom: float

    @classmethod
    def of(cls, design: Design, errors: np.ndarray, groups: np.ndarray) -> "Sandwich":
        """`errors` are the weighted residuals."""
        rank, order = design.basis.shape[1], np.argsort(groups, kind="stable")
        _, starts, sizes = np.unique(groups[order], return_index=True, return_counts=True)
        width, spare = min(rank, sizes.max()), max(len(errors) - rank, 1)
        middle, directions, leverages = np.zeros((rank, rank)), [], []
        for size in np.unique(sizes):
            members = order[starts[sizes == size, None] + np.arange(size)]
            left, values, right = svd_in_numpy(design.basis[members])
            is_alone = values**2 > 1 - _ALONE
            gains = np.where(is_alone, 0.0, values / np.sqrt(np.maximum(1 - values**2, _ALONE)))
            scores = np.einsum("gjr,gj->gr", right, gains * np.einsum("gij,gi->gj", left, errors[members]))
            # Where a group is alone, its noise is taken to be like that of the other rows.
            middle += scores.T @ scores + right[is_alone].T @ right[is_alone] * (errors @ errors / spare)
            padding = (0, 0), (0, width - values.shape[1])
            directions.append(np.pad(right, (*padding, (0, 0))))
            leverages.append(np.pad(values**2, padding))
        all_leverages = np.concatenate(leverages)
        exact = np.argsort(-all_leverages.sum(axis=1))[:_EXACT_GROUPS]
        covariance = design.to_parameters @ middle @ design.to_parameters.T
        kept = np.concatenate(directions)[exact], all_leverages[exact]
        return cls(covariance, design._replace(basis=np.zeros((0, rank))), *kept, len(sizes) - len(exact), spare)

    @property
    def has_a_lone_group(self) -> bool:
        return bool(np.any(self.leverages > 1 - _ALONE))

    def stderr(self, gradients: np.ndarray) -> np.ndarray:
        """Of quantities whose gradients are these rows. It is infinite for one that the data do not determine."""
        scaled = gradients / self.design.norms
        is_unknown = np.sum((scaled @ self.design.blind.T) ** 2, axis=1) > _DEPENDS**2 * np.sum(scaled**2, axis=1)
        return np.where(is_unknown, np.inf, np.sqrt(np.abs(np.sum(gradients @ self.covariance * gradients, axis=1))))

    def multiples(self, gradients: np.ndarray, level: float) -> np.ndarray:
        """For the same quantities, the half-width of the confidence interval in standard errors."""
        from scipy.special import stdtrit

        contrasts = gradients @ self.design.to_parameters
        contrasts /= np.sqrt(np.sum(contrasts**2, axis=1, keepdims=True)) + 1e-300
        pieces = np.array_split(contrasts, 1 + contrasts.size // 1000)
        return stdtrit(np.concatenate(list(map(self._freedom, pieces))), (1 + level) / 2)

    def _freedom(self, contrasts: np.ndarray) -> np.ndarray:
        """Satterthwaite's: the square of the variance's mean, over half of its variance. `contrasts` have length 1."""
        along = np.einsum("gjr,kr->kgj", self.directions, contrasts)
        rest = np.maximum(1 - np.sum(along**2 * self.leverages, axis=(1, 2)), 0.0)
        is_alone = self.leverages > 1 - _ALONE
        lone = np.sum(along**2 * is_alone, axis=(1, 2))
        leverages = np.where(is_alone, 0.0, self.leverages)
        own = np.sum(along**2 * leverages / (1 - leverages), axis=2)
        shared = np.einsum("kgj,gjr->kgr", along * leverages / np.sqrt(1 - leverages), self.directions)
        squares = np.sum(own**2 - 2 * own * np.sum(shared**2, axis=2), axis=1)
        squares += np.sum((shared.swapaxes(1, 2) @ shared) ** 2, axis=(1, 2))
        squares += rest**2 / max(self.other_groups, 1) + lone**2 / self.most_freedom
        return np.clip(1 / np.maximum(squares, 1e-300), 1.0, self.most_freedom)
