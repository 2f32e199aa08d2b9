"""What can be said of a fit once it is found: whether it is a minimum, how sure it is, and what to doubt."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._naming import listed
from .losses import Loss
from .patterns import Misfit, serial_correlation, stretches, worst_misfit
from .sandwich import Design, Sandwich
from .search import Found, Search

# A search has converged if a further Gauss-Newton step would be below the first number of standard errors, or would
# change the fitted values by less than the second share.
_NEAR, _NO_CHANGE = 0.1, 1e-7
# A parameter has no effect if doubling it would change the fitted values by less than this share.
_NO_EFFECT = 1e-9
# A parameter is at a bound within this share of its size.
_AT_BOUND = 1e-6
# A misfit gets a warning above this share of the fitted values.
_NOTABLE = 0.05
# Parameters are entangled if each one's standard error is this many times what it would be were the others known.
_ENTANGLED = 5.0
# A row is an outlier beyond this many standard deviations, as the median shows them.
_OUTLIER = 6.0
# A row holds the fit back if it has more leverage than the first, and its residual is below the second.
_HEAVY, _FAR_BELOW = 0.5, -0.7
_FEW_GROUPS = 5


class Assessment(NamedTuple):
    sandwich: Sandwich  # of the parameters that the user did not fix
    converged: bool
    warnings: list[str]


def assessed(search: Search, loss: Loss, found: Found, names: np.ndarray, level: float) -> Assessment:
    is_free, counts = search.lower < search.upper, found.weighing.factors > 0
    x, sizes, names = found.x[is_free], search.sizes(found.x)[is_free], names[is_free]
    fitted, jacobian = search.at(found.x, loss.data)
    data, factors, errors = loss.data.only(counts), found.weighing.factors[counts], loss.errors(fitted)[counts]
    derivatives = (factors / loss.units(fitted)[counts])[:, None] * jacobian[np.ix_(counts, is_free)]
    least_norms, weighted = _NO_EFFECT * np.sqrt(factors @ factors) / sizes, factors * errors
    design, notes = Design.of(derivatives, least_norms), []

    # A parameter at a bound need not have a zero derivative.
    downhill = derivatives.T @ weighted
    is_held = np.abs(x - np.where(downhill < 0, found.lower[is_free], found.upper[is_free])) <= _AT_BOUND * sizes
    step = np.sqrt(np.sum((Design.of(derivatives * ~is_held, least_norms).basis.T @ weighted) ** 2))
    converged = step <= max(_NEAR * np.sqrt(np.mean(weighted**2)), _NO_CHANGE * np.sqrt(factors @ factors))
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
    misfit = worst_misfit(data._replace(groups=groups), errors, fitted[counts], search.model.inputs)
    if misfit:  # The intervals then also cover how much the answer depends on the rows that it is fitted to.
        between = Sandwich.of(design, weighted, misfit.bands).covariance
        freedom = min(sandwich.most_freedom, len(np.unique(misfit.bands)) - 1)
        sandwich = sandwich._replace(covariance=sandwich.covariance + between, most_freedom=freedom)
    if misfit and abs(misfit.size) > _NOTABLE:
        notes.append(_about_a_misfit(misfit, data.values, fitted[counts], data.weights))
    elif correlation:
        notes.append(
            f"The errors of neighbouring rows are correlated ({correlation:.2f}), so the intervals take only "
            f"{groups.max() + 1} stretches of consecutive rows to be independent. Pass groups, such as each row's day."
        )
    if data.is_grouped and (sandwich.has_a_lone_group or len(np.unique(groups)) < _FEW_GROUPS):
        notes.append(
            "There are too few groups, or a single group settles some parameter, so the confidence intervals are rough."
        )

    notes += _about_parameters(
        sandwich, names, np.maximum(np.abs(x), np.abs(search.x0[is_free])), search.x0[is_free], level
    )
    if not counts.all():
        notes.append(f"The robust loss gives no weight to {loss.data.rows_named(~counts)}, as outliers.")
    elif not loss.is_robust:
        notes += _about_rows(loss, fitted, design, weighted)
    return Assessment(sandwich, bool(converged), notes)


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


def _about_rows(loss: Loss, fitted: np.ndarray, design: Design, weighted: np.ndarray) -> Iterator[str]:
    """Rows that the answer hangs on."""
    data = loss.data
    # A steady queue has no finite wait when it is overloaded, so one such row limits the parameters for all.
    is_pinned = (np.sum(design.basis**2, axis=1) > _HEAVY) & loss.is_relative & (loss.errors(fitted) < _FAR_BELOW)
    sizes = np.abs(loss.residuals(fitted)[0]) * np.sqrt(data.weights)
    is_outlier = np.zeros(len(sizes), bool)
    for _, own in data.by_measure():
        is_outlier[own] = sizes[own] > _OUTLIER * max(np.quantile(sizes[own], 0.68), 1e-6)
    # They matter if leaving them out would move the parameters by several standard errors of the other rows.
    pull = design.basis[is_outlier].T @ weighted[is_outlier]
    is_outlier &= pull @ pull > 4 * len(pull) * np.mean(weighted[~is_outlier] ** 2)
    if np.any(is_pinned | is_outlier):
        yield (
            f"The fit is pulled by {data.rows_named(is_pinned | is_outlier)}, far from the others. If there was an "
            'incident or an overload there, set those observations to NaN, or pass loss="robust".'
        )
