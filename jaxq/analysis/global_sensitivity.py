"""Which uncertain inputs an answer depends on, over their whole ranges: Sobol indices."""

from __future__ import annotations

import inspect
import os
import warnings
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._core.domains import checked, probability, whole_number
from .._core.printing import describe
from .._core.result import Result
from .._jax.internals.tracers import is_outside_transformations
from .._jax.precision import require_double_precision
from .._jax.staging import stage
from ._arguments import PyTree, one_level
from ._grid import evaluate_grid
from ._keywords import in_order
from ._naming import listed, table_by_input
from .estimate import EstimateWarning
from .scenarios import MOST_DRAWS, at_shares, sobol_points, split

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_LEAST_DRAWS = 16
# The indices get a warning if an interval's half-width is above the first, or if one draw has the second share of the
# variance and is so many standard deviations from the mean.
_ROUGH, _DOMINANT, _FAR = 0.2, 0.1, 10.0
# Answers that differ by less than this share are equal, apart from rounding.
_ROUNDING = 1e-13


class GlobalSensitivity(Result):
    """What `global_sensitivity` found. It prints as a table. If the answer is an array, so is each number here.

    Attributes:
        first_order: For each uncertain input by name, the share of the answer's variance that would go if that input
            were known exactly. It is an estimate, so it may be slightly below 0.
        total_order: For each, the share that would remain if all the others were known. It includes the input's
            interactions with them. An input whose total is near 0 can be fixed anywhere in its range.
        mean: The mean of the answer. It is `inf` if any scenario is unstable.
        prob_infinite: The share of the scenarios in which the answer is infinite. If it is above 0, the indices are
            those of the answer's ranks.
        warnings: Reasons to doubt the indices, as a list of sentences.
        level: The confidence level of the intervals in `to_frame()`.
    """

    first_order: dict[str, Any]
    total_order: dict[str, Any]
    mean: Any
    prob_infinite: Any
    warnings: list[str]
    level: float
    _margins: np.ndarray  # of the two kinds of index, for each input
    _answers: np.ndarray  # in every scenario, along the first axis

    def quantile(self, p: ArrayLike) -> np.ndarray:
        """The value that the answer stays within, with probability `p` over the uncertain inputs.

        Args:
            p: A probability from 0 to 1, or an array of them.

        Returns:
            The quantile, which is `inf` if `p` is above `1 - prob_infinite`. The axes of `p` come first.
        """
        return np.quantile(self._answers, np.asarray(checked("p", p, probability)), axis=0, method="inverted_cdf")

    def to_frame(self) -> pd.DataFrame:
        """The indices as a table, with their confidence intervals.

        Returns:
            A pandas table with a row for each uncertain input, by name, and the columns `first_order`,
            `first_order_low`, `first_order_high`, `total_order`, `total_order_low` and `total_order_high`. If the
            answer is an array, the index has a first level for its entries.
        """
        return table_by_input(list(self.first_order), {index: self._columns(index) for index in self._entries()})

    def plot(self, file: str | os.PathLike[str] | None = None) -> Figure:
        """Plot the indices, from the input that matters most, beside a histogram of the answer.

        Args:
            file: Where to save the plot, in the format that its suffix names. By default it is not saved.

        Returns:
            The Matplotlib figure, which a notebook displays.
        """
        from ._plots import draw_indices

        parts = {index: (self._columns(index), self._answers.T[index[::-1]]) for index in self._entries()}
        return draw_indices(list(self.first_order), parts).written_to(file)

    def _entries(self) -> list[tuple[int, ...]]:
        return list(np.ndindex(self._answers.shape[1:]))

    def _columns(self, index: tuple[int, ...]) -> dict[str, np.ndarray]:
        columns: dict[str, np.ndarray] = {}
        for title, margins in zip(("first_order", "total_order"), self._margins, strict=True):
            values, own = np.array([each[index] for each in getattr(self, title).values()]), margins[(..., *index)]
            columns |= {title: values, f"{title}_low": values - own, f"{title}_high": values + own}
        return columns

    def __repr__(self) -> str:
        warned = [f"Warning: {message}" for message in self.warnings]
        if self._answers.ndim > 1:
            return "\n".join([str(self.to_frame()[["first_order", "total_order"]].round(3)), *warned])
        low, median, high = self.quantile(np.array([0.05, 0.5, 0.95]))
        width = max(len("input"), *map(len, self.first_order))
        lines = [
            f"The answer's mean is {self.mean:.4g} and its median {median:.4g}, with 90% from {low:.4g} to {high:.4g}",
            f"{'input':<{width}}  first_order  total_order",
        ]
        for name in sorted(self.total_order, key=lambda name: -self.total_order[name]):
            lines.append(f"{name:<{width}}{self.first_order[name]:>z13.3f}{self.total_order[name]:>13.3f}")
        return "\n".join(lines + warned)


def global_sensitivity(
    fn: Callable[..., ArrayLike],
    inputs: Mapping[str, PyTree],
    *,
    draws: int = 4096,
    key: Array | None = None,
    level: float = 0.95,
    progress: bool | None = None,
) -> GlobalSensitivity:
    """Find which uncertain inputs matter over their whole ranges, and how widely the answer varies.

    `sensitivity` looks at small changes about one point. This shares out the variance of the answer among the inputs,
    as Sobol indices, so it counts how uncertain each input is, and how inputs interact. The inputs are independent.
    Anything doubtful is issued as an `EstimateWarning`, and is kept in the result's `warnings`.

    Args:
        fn: A function that takes one value of each input as keywords, returns a number or an array, and can be traced
            by JAX. It need not be differentiable. A whole number that sets a size, such as the servers of `GIGc`,
            must be a fixed input.
        inputs: Each keyword of `fn`, with what is known of it: a `(low, high)` range in which all values are equally
            likely; a jaxq distribution; a SciPy distribution with its parameters given; or a number, which is held
            fixed.
        draws: The number of base scenarios, at least 16, and best a power of 2. With `d` uncertain inputs, `fn` is
            evaluated `draws * (d + 2)` times.
        key: A JAX random key for the scrambling of the Sobol points. Without one, every call gives the same answer.
        level: The confidence level of the indices' intervals, strictly between 0 and 1. They are those of independent
            draws, so they err on the wide side.
        progress: Whether to show a progress bar. By default a run that lasts over a second shows one on a terminal.

    Returns:
        A `GlobalSensitivity`, with `first_order` and `total_order` as dicts by name, and the answer's `mean`,
        `quantile(p)` and `prob_infinite`. Where some scenarios are unstable, the indices are those of the ranks.

    Raises:
        ValueError: No input is uncertain, a range is empty, the names are not those that `fn` takes, or `fn` is NaN in
            some scenario, as it is where a parameter is invalid.
        TypeError: An input is of no known kind, `fn` returns something else, or it is called inside `jit` or `grad`.

    Example:
        >>> import jaxq as jq
        >>> wait = lambda rate, scv: jq.MG1(rate, jq.from_scv(1.0, scv)).mean_wait()
        >>> found = jq.global_sensitivity(wait, {"rate": (0.6, 0.8), "scv": (0.5, 4.0)})
        >>> print({name: round(float(share), 2) for name, share in found.total_order.items()})
        {'rate': 0.48, 'scv': 0.57}
    """
    require_double_precision()
    if not is_outside_transformations():
        raise TypeError(
            "global_sensitivity cannot run inside jit, vmap, grad, sweep or a search. There, use scenarios."
        )
    count, level = whole_number("draws", draws, _LEAST_DRAWS, MOST_DRAWS), one_level(level)
    uncertain, fixed = split(inputs)
    if not uncertain:
        raise ValueError("Every input is a fixed number. Give at least one a (low, high) range or a distribution.")
    _require_names(fn, list(inputs))
    fn = in_order(fn, inputs)
    # Two independent sets of draws. Each further set is the first, with one input taken from the second.
    shares = sobol_points(2 * len(uncertain), count, key).T.reshape(len(uncertain), 2 * count)
    table = np.stack([at_shares(*item, own) for item, own in zip(uncertain.items(), shares, strict=True)])

    def inputs_of(values: Any, variant: Any, draw: Any) -> dict[str, Any]:
        is_second = [(variant == 1) | (variant == place + 2) for place in range(len(uncertain))]
        return {name: values[place, draw + count * is_second[place]] for place, name in enumerate(uncertain)}

    def answer(variant: Array, draw: Array) -> dict[str, Array]:
        value = fn(**fixed, **inputs_of(jnp.asarray(table), variant.astype(int), draw.astype(int)))
        if not isinstance(value, jax.Array | np.ndarray | np.generic | float | int):
            raise TypeError(
                f"fn must return a number or an array, but it returned a {type(value).__name__}. For several measures, "
                "return jnp.stack of them."
            )
        return {"value": jnp.asarray(value, float)}

    staged, _ = stage(answer, *[jax.ShapeDtypeStruct((), float)] * 2)
    axes = [np.arange(len(uncertain) + 2.0), np.arange(float(count))]
    answers = evaluate_grid(staged, axes, False, progress)["value", None]
    is_nan = np.isnan(answers).reshape(len(answers), -1).any(axis=1)
    if is_nan.any():
        example = inputs_of(table, *divmod(int(np.argmax(is_nan)), count))
        _refuse_nan(fn, fixed, {name: float(value) for name, value in example.items()}, is_nan.mean())

    result = _summarised(list(uncertain), answers, count, level)
    for message in result.warnings:
        warnings.warn(message, EstimateWarning, stacklevel=2)
    return result


def _require_names(fn: Callable[..., Any], names: list[str]) -> None:
    try:
        signature = inspect.signature(fn)
    except ValueError:  # A built-in function may not say what it takes.
        return
    try:
        signature.bind(**dict.fromkeys(names))
    except TypeError as error:
        given, taken = (listed(list(map(repr, each))) or "nothing" for each in (names, signature.parameters))
        unknown = [repr(name) for name in names if name not in signature.parameters]
        cause = f"it has no use for {listed(unknown)}" if unknown else str(error)
        raise ValueError(f"inputs has {given}, but fn takes {taken} as keywords: {cause}.") from None


def _refuse_nan(fn: Callable[..., Any], fixed: dict[str, Any], example: dict[str, float], share: float) -> None:
    cause = "Keep each input to its valid range. If NaN means that a target cannot be met, return inf there instead."
    try:
        fn(**fixed, **example)
    except ValueError as error:
        cause = f"{error} Keep each input to its valid range."
    raise ValueError(f"fn is NaN in {100 * share:.3g}% of the scenarios, such as {describe(example)}. {cause}")


def _summarised(names: list[str], answers: np.ndarray, count: int, level: float) -> GlobalSensitivity:
    from scipy.special import ndtri
    from scipy.stats import rankdata

    prob_infinite, notes = np.isinf(answers).mean(axis=0), []
    values = np.where(prob_infinite > 0, rankdata(answers, axis=0), answers) if prob_infinite.any() else answers
    size = np.abs(values).max(axis=0)
    is_constant = np.ptp(values, axis=0) <= _ROUNDING * size
    values = np.where(is_constant, 0.0, values / np.where(is_constant, 1.0, size)).reshape(-1, count, *size.shape)
    values -= values[:2].mean(axis=(0, 1))
    indices, stderrs = _indices(values)
    margins = ndtri((1 + level) / 2) * stderrs

    if prob_infinite.any():
        notes.append(
            f"The answer is infinite in {100 * prob_infinite.max():.3g}% of the scenarios, where a queue is unstable. "
            "So the indices are those of its ranks."
        )
    if is_constant.any():
        notes.append("The answer is the same in every scenario, so every index is 0.")
    squares = values.reshape(len(answers), *size.shape) ** 2
    if np.any(squares.max(axis=0) > max(_DOMINANT * count, _FAR**2) * squares.mean(axis=0)):
        notes.append(
            "A few extreme scenarios make up much of the variance, so the indices and the mean are rough. Raise "
            "draws, or study the logarithm of the answer."
        )
    elif margins.max() > _ROUGH:
        notes.append(f"The indices may be wrong by {margins.max():.2f}. Raise draws.")
    first, total = (dict(zip(names, each, strict=True)) for each in indices)
    with np.errstate(invalid="ignore"):
        return GlobalSensitivity(first, total, answers.mean(axis=0), prob_infinite, notes, level, margins, answers)


def _indices(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Saltelli's first-order and Jansen's total indices, and their standard errors by the delta method.

    `values` are centred, and have an axis for the sets of draws and one for the draws.
    """
    first, second, mixed = values[0], values[1], values[2:]
    variances = (first**2 + second**2) / 2
    variance = np.maximum(variances.mean(axis=0), 1e-300)
    terms = np.stack([second * (mixed - first), (mixed - first) ** 2 / 2])
    indices = terms.mean(axis=2) / variance
    return indices, np.std(terms - indices[:, :, None] * variances, axis=2) / variance / np.sqrt(len(first))
