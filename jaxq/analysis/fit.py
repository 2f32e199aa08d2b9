"""Fitting any model to observed measures, such as a dashboard's, with confidence intervals."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax.typing import ArrayLike

from .._core.domains import one_of, real
from .._core.labels import require_same_order
from .._core.progress import progress_bar
from .._core.result import Result
from .._core.scenarios import callers_level
from .._jax.internals.tracers import is_outside_transformations
from .._jax.placement import runs_on_a_cpu
from .._jax.precision import require_double_precision
from ._arguments import PyTree, as_bounds, as_numbers, as_vector, one_level
from ._fit.assessment import assessed
from ._fit.function import Function
from ._fit.losses import LOSSES, Loss
from ._fit.observations import Observations, about_placeholders, column_named, laid_out
from ._fit.prediction import Uncertainty, predicted
from ._fit.search import best_fit, finite_start
from ._fit.space import Space
from ._naming import in_order_of, named_entries
from .estimate import Estimate, EstimateWarning

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class Fit(Result):
    """What `fit` found. It prints as a table. Read its `warnings`, and look at its `plot()`, before you trust it.

    Attributes:
        x: The fitted parameters, with the structure of `x0`.
        stderr: Their standard errors, in the same structure. One is `inf` if the data do not determine its parameter.
        low: The lower bounds of their confidence intervals, in the same structure.
        high: The upper bounds.
        fitted: The model's results at `x`, for every row, including those whose observation is NaN.
        converged: Whether the search reached a minimum of the loss. That does not mean that the model fits well.
        warnings: Reasons to doubt the fit or its intervals, as a list of sentences.
        level: The confidence level of the intervals.
    """

    x: Any
    stderr: Any
    low: Any
    high: Any
    fitted: Any
    converged: bool
    warnings: list[str]
    level: float
    _known: Uncertainty
    _is_doubtful: bool
    _data: Observations
    _values: np.ndarray  # fitted, for each observation
    _is_outlier: np.ndarray

    @runs_on_a_cpu
    def predict(self, fn: Callable[[Any], PyTree], *, level: float | None = None) -> Estimate:
        """Carry the parameters' uncertainty to something that was not observed, such as the p95 at twice the traffic.

        The interval is for the model's value, and not for a single noisy row. It assumes that the model still holds
        there. Anything doubtful is issued as an `EstimateWarning`, and is kept in the result's `warnings`.

        Args:
            fn: A function of the parameters that JAX can trace. It returns a number, an array or a dict of them. It may
                call `solve`, `fewest_servers` or `minimize`, to predict the capacity that a target needs.
            level: The confidence level, strictly between 0 and 1. By default it is that of the fit.

        Returns:
            An `Estimate`, whose `value`, `stderr`, `low` and `high` each have the structure of the result of `fn`.
            `high` is `inf` if a queue is unstable within the parameters' intervals.

        Raises:
            TypeError: It is called inside `jit`, `vmap`, `grad` or `sweep`. For many loads, return an array from `fn`.
        """
        _require_a_plain_call("predict", "Return an array from fn, for many loads or capacities at once.")
        level = self.level if level is None else one_level(level)
        notes = [] if self.converged else ["The fit did not converge, so the prediction is not to be trusted."]
        if self._is_doubtful:
            notes.append("The model does not fit all of its data, so the prediction may be far off. See its warnings.")
        with jax.enable_x64(True), np.errstate(all="ignore"):
            result = predicted(Function(fn, self.x), self._known, level, notes)
        _warn_of(result.warnings)
        return result

    def to_frame(self) -> pd.DataFrame:
        """The parameters as a table.

        Returns:
            A pandas table with a row for each parameter, by name, and the columns `value`, `stderr`, `low` and `high`.
        """
        import pandas as pd

        return pd.DataFrame(self._columns()).rename_axis("parameter")

    def plot(self, file: str | os.PathLike[str] | None = None) -> Figure:
        """Plot each measure's observations against its fitted values, and both row by row.

        Args:
            file: Where to save the plot, in the format that its suffix names. By default it is not saved.

        Returns:
            The Matplotlib figure, which a notebook displays.
        """
        from ._fit.plot import draw

        return draw(self._data, self._values, self._is_outlier).written_to(file)

    def _columns(self) -> dict[str, dict[str, float]]:
        parts = {"value": self.x, "stderr": self.stderr, "low": self.low, "high": self.high}
        return {title: {name: float(entry) for name, entry in named_entries(part)} for title, part in parts.items()}

    def __repr__(self) -> str:
        columns = self._columns()
        width = max(len("parameter"), *map(len, columns["value"]))
        lines = [
            f"Fit to {len(self._values):,} observations, with {100 * self.level:g}% confidence intervals",
            "parameter".ljust(width) + "".join(f"{title:>11}" for title in columns),
        ]
        for name in columns["value"]:
            lines.append(name.ljust(width) + "".join(f"{column[name]:>11.4g}" for column in columns.values()))
        return "\n".join(lines + [f"Warning: {message}" for message in self.warnings])


@runs_on_a_cpu
def fit(
    model: Callable[..., PyTree],
    x0: PyTree,
    observed: PyTree,
    *,
    args: tuple[PyTree, ...] = (),
    weights: ArrayLike | str | Mapping[str, ArrayLike] | None = None,
    groups: ArrayLike | str | Mapping[str, ArrayLike] | None = None,
    lower: PyTree | None = None,
    upper: PyTree | None = None,
    loss: str = "relative",
    level: float = 0.95,
    progress: bool | None = None,
) -> Fit:
    """Find the parameters at which a model's measures best match observed ones, with confidence intervals.

    Use it when you have a dashboard or an hourly report, and no log of single requests. The search may start where a
    queue is unstable. The intervals hold for noise of unequal size, and for rows that are correlated within `groups`.
    Anything doubtful is issued as an `EstimateWarning`, and is kept in the result's `warnings`: parameters that the
    data cannot tell apart, a model that does not fit, and rows that were left out or that dominate the answer.

    Args:
        model: Called as `model(x, *args)`, it returns an array shaped like `observed`, or a dict of them. It is traced
            by JAX, so write it with `jax.numpy` and jaxq's measures, for all rows at once.
        x0: A first guess of the parameters: a number, an array, or a dict or other pytree of them. JAX sorts a dict's
            keys, so read it by name in the model.
        observed: An array or a pandas column; or a dict of them, or a pandas table, with the names that the model
            returns. NaN marks a gap, which is skipped. Each measure may have its own unit, since its noise is estimated
            from the data. The columns of a table are separate measures, as are up to four arrays that are stacked.
        args: Further arguments of `model`, as a tuple. Pass the inputs for each row here, as arrays, pandas columns or
            one pandas table. The model then gets them as JAX arrays, and they may have gaps.
        weights: How much each row counts, such as its number of calls: at least 0, and inversely proportional to the
            variance of its noise. It may be the name of a column of a table in `observed` or `args`. A dict gives each
            measure its own. By default all rows count equally.
        groups: A label for each row, such as its day, in the same forms. Rows with one label may have correlated
            errors. Have at least five groups, and better ten. By default each row is a group, unless neighbouring rows
            prove correlated.
        lower: The least value of each parameter, as in `minimize`. Equal bounds fix a parameter.
        upper: The greatest value of each parameter.
        loss: `"relative"` suits waits and shares, whose noise grows with their size, and it matches their mean.
            `"squares"` is plain least squares, for noise of one size. `"robust"` is relative too, but it ignores
            outliers, such as incidents and overloads. It follows the typical row, so it understates a skewed mean.
        level: The confidence level, strictly between 0 and 1.
        progress: Whether to show a running count of evaluations. By default it does so on a terminal, after a second.

    Returns:
        A `Fit`, with the parameters `x`, their `stderr`, `low` and `high`, the `fitted` values, `converged` and
        `warnings`. Its `predict` gives any other measure with a confidence interval.

    Raises:
        ValueError: Shapes or names do not match, there are no more observations than parameters, there is only one
            group, or the model is not finite for most rows at any point tried.
        TypeError: An argument or a result is not made of numbers, or it is called inside `jit`, `vmap` or `grad`.

    Example:
        >>> import jaxq as jq
        >>> wait = lambda x, rate: jq.MG1(rate, jq.Exponential(1 / x["service"])).mean_wait()
        >>> rates, waits = [2.0, 4.0, 5.0, 6.0, 7.0, 8.0], [0.026, 0.063, 0.105, 0.146, 0.245, 0.39]
        >>> found = jq.fit(wait, {"service": 0.2}, waits, args=(rates,))
        >>> print(f"{found.x['service']:.3f}, and a wait of {found.predict(lambda x: wait(x, 9.0)).value:.1f}")
        0.100, and a wait of 0.9
    """
    require_double_precision()
    _require_a_plain_call("fit", "Loop over the data sets: later fits of the same shape do not compile.")
    loss, level = one_of("loss", loss, LOSSES), one_level(level)
    args = args if isinstance(args, tuple) else (args,)
    weights, groups = (column_named(*each, (observed, *args)) for each in (("weights", weights), ("groups", groups)))
    columns = observed if isinstance(observed, Mapping) else {"": observed}
    labelled = {f"observed {name}".strip(): column for name, column in columns.items()}
    require_same_order(
        labelled | {"weights": weights, "groups": groups} | {f"args[{i}]": a for i, a in enumerate(args)}
    )
    x0 = in_order_of(x0, as_numbers("x0", x0, real))
    start, least, most = map(as_vector, (x0, *as_bounds(lower, upper, x0)))
    is_free = least < most
    if not is_free.any():
        raise ValueError("There is nothing to fit: x0 is empty, or equal bounds fix every parameter.")
    function = Function(model, x0, args)
    data, notes = laid_out(observed, weights, groups, function.shapes)
    _require_enough(data, is_free.sum())

    with progress_bar("Evaluations of the model", None, progress) as show, np.errstate(all="ignore"):
        space = Space(function, start, least, most, show)
        x = finite_start(space, Loss.of(loss, data))
        data = _where_finite(space, x, data, notes)
        _require_enough(data, is_free.sum())
        distance = Loss.of(loss, data)
        found = best_fit(space, distance, x)
        places = dict(named_entries(function.as_parameters(np.arange(len(x)))))
        names = np.array(sorted(places, key=lambda name: int(places[name])))
        assessment = assessed(space, distance, found, names, level)
        bounds = found.space.lower, found.space.upper
        known = Uncertainty(found.x, is_free, *bounds, assessment.sandwich, assessment.curvature)
        stderr, low, high = known.intervals(level)

    values = function(found.x)[0]
    notes += about_placeholders(data, values[data.entries])
    result = Fit(
        function.as_parameters(found.x),
        function.as_parameters(stderr),
        function.as_parameters(low),
        function.as_parameters(high),
        function.as_results(values),
        assessment.converged,
        notes + assessment.warnings,
        level,
        known,
        assessment.is_doubtful,
        data,
        values[data.entries],
        found.weighing.factors == 0,
    )
    _warn_of(result.warnings)
    return result


def _require_a_plain_call(name: str, remedy: str) -> None:
    if not is_outside_transformations():
        raise TypeError(f"{name} cannot run inside jit, vmap, grad, sweep or a search. {remedy}")


def _require_enough(data: Observations, parameters: int) -> None:
    if len(data.values) <= parameters:
        raise ValueError(
            f"There are too few rows: {len(data.values)} usable observations for {parameters} parameters. A fit needs "
            "more observations than parameters. Those that are NaN, or have a weight of 0, do not count."
        )
    if data.is_grouped and len(np.unique(data.groups)) == 1:
        raise ValueError("groups has only one label, so nothing shows how groups differ. Use shorter groups, or none.")


def _where_finite(space: Space, x: np.ndarray, data: Observations, notes: list[str]) -> Observations:
    """The observations for which the model has a finite value at `x`, the best start. `notes` is told of the rest."""
    fitted = space.at(x, data)[0]
    is_nan, is_infinite = np.isnan(fitted), np.isinf(fitted)
    causes = []
    if is_nan.any():
        cause = space.model.complaint(x) or " An input may be missing or invalid there, or a derivative may not exist."
        causes.append(f"The model is NaN for {data.rows_named(is_nan)} at x0 and around it.{cause}")
    if is_infinite.any():
        causes.append(
            f"The model is infinite for {data.rows_named(is_infinite)} at x0 and around it, within the bounds: a queue "
            "is unstable there. Check that rates and times have the same unit."
        )
    if np.mean(is_nan | is_infinite) > 0.5:
        raise ValueError(" ".join(causes))
    notes += [f"{cause} The fit leaves those observations out." for cause in causes]
    return data.only(~is_nan & ~is_infinite)


def _warn_of(messages: list[str]) -> None:
    for message in messages:
        warnings.warn(message, EstimateWarning, stacklevel=callers_level())
