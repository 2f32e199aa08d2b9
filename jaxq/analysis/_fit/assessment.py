"""What can be said of a fit once it is found: whether it is a minimum, how sure it is, and what to doubt."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._naming import listed
from .linear import Linear, curvature
from .losses import Loss
from .patterns import Misfit, serial_correlation, stretches, worst_misfit
from .sandwich import Design, Sandwich
from .search import Found, past_overloads
from .space import Space

# A search has converged if a further Gauss-Newton step would be below this many standard errors.
_NEAR = 0.1
# A misfit gets a warning above this share of the fitted values.
_NOTABLE = 0.05
# Parameters are entangled if each one's standard error is this many times what it would be were the others known.
_ENTANGLED = 5.0
# A row is an outlier beyond this many standard deviations, as the median shows them.
_OUTLIER = 6.0
# Overloaded rows get a warning if the others' median error would fall to this share without them.
_MUCH_BETTER = 0.85
_FEW_GROUPS = 5


class Assessment(NamedTuple):
    sandwich: Sandwich  # of the parameters that the user did not fix
    curvature: np.ndarray | None
    converged: bool
    is_doubtful: bool  # whether the model, or a few rows, may have led the fit astray
    warnings: list[str]


def assessed(space: Space, loss: Loss, found: Found, names: np.ndarray, level: float) -> Assessment:
    is_free, counts = space.lower < space.upper, found.weighing.factors > 0
    here, fitted = Linear.at(found.space, loss, found.weighing.factors, found.x), space.at(found.x, loss.data)[0]
    x, names, is_held, weighted = found.x[is_free], names[is_free], here.is_held[is_free], here.residuals[counts]
    data, errors, notes = loss.data.only(counts), loss.errors(fitted)[counts], []
    whole = Design.of(here.derivatives[:, is_free], here.least_norms[is_free])
    design, converged = whole._replace(basis=whole.basis[counts]), here.step() <= _NEAR
    if not converged:
        notes.append(
            "The search stopped short of a minimum. The model may jump or become invalid here, or a parameter may be "
            "running away without limit. Add bounds, or start elsewhere."
        )
    if is_held.any():
        notes.append(
            f"The best value of {listed(names[is_held].tolist())} is at a bound, or at the edge of the valid range, so "
            "the confidence intervals are rough."
        )

    correlation = 0.0 if data.is_grouped else serial_correlation(data, errors)
    groups = stretches(data, correlation) if correlation else data.groups
    sandwich = Sandwich.of(design, weighted * found.weighing.inflation, groups)
    misfit = worst_misfit(data._replace(groups=groups), errors, fitted[counts], space.model.inputs)
    if misfit:  # The intervals then also cover how much the answer depends on the rows that it is fitted to.
        between = Sandwich.of(design, weighted, misfit.bands).covariance
        freedom = min(sandwich.most_freedom, len(np.unique(misfit.bands)) - 1)
        sandwich = sandwich._replace(covariance=sandwich.covariance + between, most_freedom=freedom)
    doubts = list(_about_overloads(loss, found))
    if not doubts and not loss.is_robust:
        doubts += _about_outliers(loss, fitted, design, weighted)
    if misfit and abs(misfit.size) > _NOTABLE:
        doubts.append(_about_a_misfit(misfit, data.values, fitted[counts], data.weights))
    notes += doubts
    if correlation and not doubts:
        notes.append(
            f"The errors of neighbouring rows are correlated ({correlation:.2f}), so the intervals take only "
            f"{groups.max() + 1} stretches of consecutive rows to be independent. Pass groups, such as each row's day."
        )
    if data.is_grouped and (sandwich.has_a_lone_group or len(np.unique(groups)) < _FEW_GROUPS):
        notes.append(
            "There are too few groups, or a single group settles some parameter, so the confidence intervals are rough."
        )

    notes += _about_parameters(
        sandwich, names, np.maximum(np.abs(x), np.abs(space.x0[is_free])), space.x0[is_free], level
    )
    if not counts.all():
        notes.append(f"The robust loss gives no weight to {loss.data.rows_named(~counts)}, as outliers.")
    return Assessment(sandwich, curvature(space, loss, here, whole, is_free), converged, bool(doubts), notes)


def _about_a_misfit(misfit: Misfit, values: np.ndarray, fitted: np.ndarray, weights: np.ndarray) -> str:
    seen, expected = (np.average(each[misfit.members], weights=weights[misfit.members]) for each in (values, fitted))
    return (
        f"The model does not fit {misfit.measure}: where {misfit.along} is from {misfit.low:.3g} to {misfit.high:.3g}, "
        f"it gives {expected:.3g} on average, and the data have {seen:.3g}. The intervals are widened for that, but "
        "predictions outside the data may be far off. Look at plot()."
    )


def _about_parameters(
    sandwich: Sandwich, names: np.ndarray, sizes: np.ndarray, x0: np.ndarray, level: float
) -> Iterator[str]:
    axes, design = np.eye(len(names)), sandwich.design
    stderrs = sandwich.stderr(axes)
    has_no_effect = np.sum(design.blind**2, axis=0) > 1 - 1e-9
    is_vague = (stderrs * sandwich.multiples(axes, level) > sizes) & (x0 != 0)
    is_entangled = np.sqrt(np.sum(design.to_parameters**2, axis=1)) * design.norms > _ENTANGLED
    is_entangled = (is_entangled & np.any(is_entangled & is_vague & np.isfinite(stderrs))) | np.isinf(stderrs)
    is_entangled &= ~has_no_effect
    if has_no_effect.any():
        yield (
            f"The data say nothing about {listed(names[has_no_effect].tolist())}: the model does not respond here. "
            "Fix each such parameter, start elsewhere, or observe a measure that depends on it."
        )
    if is_entangled.any():
        yield (
            f"The data cannot tell {listed(names[is_entangled].tolist())} apart: a change in one can be made up for by "
            "other parameters. Fix one of them, or observe another measure or a wider range of loads."
        )
    if (is_rest := is_vague & ~is_entangled & ~has_no_effect).any():
        yield f"The data say little about {listed(names[is_rest].tolist())}: the interval is wider than the value."


def _about_overloads(loss: Loss, found: Found) -> Iterator[str]:
    if (beyond := past_overloads(loss, found)) is None:
        return
    counts = found.weighing.factors > 0
    before, after = (found.space.at(x, loss.data)[0] for x in (found.x, beyond))
    is_unstable = np.isinf(after) & counts
    # Correlated noise can make the rest prefer another fit too, but it does little for their errors.
    old, new = (np.median(np.abs(loss.errors(each)[counts & ~is_unstable])) for each in (before, after))
    if new < _MUCH_BETTER * old:
        yield (
            f"The fit is held back by {loss.data.rows_named(is_unstable)}: the other rows call for parameters at "
            "which the queue is unstable there. If the system was overloaded then, set those observations to NaN"
            + ("." if loss.is_robust else ', or pass loss="robust".')
        )


def _about_outliers(loss: Loss, fitted: np.ndarray, design: Design, weighted: np.ndarray) -> Iterator[str]:
    data = loss.data
    sizes = np.abs(loss.residuals(fitted)[0]) * np.sqrt(data.weights)
    is_outlier = np.zeros(len(sizes), bool)
    for _, own in data.by_measure():
        is_outlier[own] = sizes[own] > _OUTLIER * max(np.quantile(sizes[own], 0.68), 1e-6)
    # They matter if leaving them out would move the parameters by several standard errors of the other rows.
    pull = design.basis[is_outlier].T @ weighted[is_outlier]
    is_outlier &= pull @ pull > 4 * len(pull) * np.mean(weighted[~is_outlier] ** 2)
    if is_outlier.any():
        yield (
            f"The fit is pulled by {data.rows_named(is_outlier)}, far from the others. If there was an "
            'incident or an overload there, set those observations to NaN, or pass loss="robust".'
        )
