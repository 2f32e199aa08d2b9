"""The observations, weights and groups that a user gives to `fit`, checked and laid out as the model's results are."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._naming import listed
from .function import as_floats, is_table

# A two-dimensional array holds several measures side by side if its shorter axis is no longer than this.
_MOST_SIDE_BY_SIDE = 4


class Measure(NamedTuple):
    """A column of observations that share a unit and a level of noise."""

    name: str
    labels: np.ndarray  # of its rows
    part: Any  # the key of the array that holds it, or None
    shape: tuple[int, ...]  # of that array


class Observations(NamedTuple):
    """Each array has an entry for each observation in use."""

    values: np.ndarray
    weights: np.ndarray
    groups: np.ndarray  # numbered; without the user's groups, each row is one
    rows: np.ndarray  # the place within its measure
    owners: np.ndarray  # its measure
    entries: np.ndarray  # its place in the vector of the model's results
    measures: tuple[Measure, ...]
    is_grouped: bool

    def only(self, kept: np.ndarray) -> "Observations":
        arrays = {name: value[kept] for name, value in self._asdict().items() if isinstance(value, np.ndarray)}
        return self._replace(**arrays)

    def by_measure(self) -> list[tuple[Measure, np.ndarray]]:
        """Each measure that has observations, and their places."""
        return [(self.measures[owner], np.flatnonzero(self.owners == owner)) for owner in np.unique(self.owners)]

    def rows_named(self, chosen: np.ndarray) -> str:
        """Such as `rows 3 and 17`, by the labels of a pandas index if there was one."""
        pairs = zip(self.owners[chosen], self.rows[chosen], strict=True)
        labels = list(dict.fromkeys(str(self.measures[owner].labels[row]) for owner, row in pairs))
        return f"{'row' if len(labels) == 1 else 'rows'} {listed(labels)}"


def column_named(keyword: str, value: Any, sources: tuple[Any, ...]) -> Any:
    """`value` or, if it is a name, that column of the first table that has it."""
    if not isinstance(value, str):
        return value
    for source in sources:
        if (is_table(source) or isinstance(source, Mapping)) and value in source:
            return source[value]
    raise ValueError(f"{keyword} is {value!r}, but no table in observed or args has such a column.")


def about_placeholders(data: Observations, fitted: np.ndarray) -> list[str]:
    """A sentence for each measure whose negative values look like marks for gaps."""
    found = []
    for measure, own in data.by_measure():
        negative = own[data.values[own] < 0]
        if (
            len(np.unique(data.values[negative])) == 1
            and np.all(fitted[own] >= 0)
            and data.values[negative[0]] % 1 == 0
        ):
            value, rows = data.values[negative[0]], data.rows_named(negative)
            found.append(f"{measure.name} is {value:g} in {rows}. If that marks a gap, write NaN in its place.")
    return found


def laid_out(observed: Any, weights: Any, groups: Any, shapes: Any) -> tuple[Observations, list[str]]:
    """The usable observations, and a sentence about any that had to be left out. `shapes` are the model's results'."""
    parts = _parts(observed, shapes)
    columns: list[tuple[np.ndarray, ...]] = []
    measures: list[Measure] = []
    first_rows: dict[tuple[int, ...], int] = {}  # Arrays of one shape have the same rows.
    start = 0
    for key, (given, shape) in parts.items():
        title = "observed" if key is None else f"observed[{key!r}]"
        values = as_floats(title, given)
        if values.shape != shape:
            raise ValueError(f"{title} has shape {values.shape}, but the model's result for it has shape {shape}.")
        if np.isinf(values).any():
            raise ValueError(f"{title} has an infinite value. Write NaN for one that is to be skipped.")
        own_weights = _spread("weights", as_floats("weights", _of_part("weights", weights, key, 1.0)), shape)
        own_groups = _spread("groups", np.asarray(_of_part("groups", groups, key, 0), object), shape)
        for name, places in _side_by_side(key, given, shape):
            rows = np.arange(len(places))
            index = np.asarray(given.index.astype(str)) if hasattr(given, "iloc") else rows
            labels = rows + first_rows.setdefault(shape, start) if groups is None else own_groups.ravel()[places]
            picked = values.ravel()[places], own_weights.ravel()[places]
            columns.append((*picked, labels, rows, np.full(len(rows), len(measures)), start + places))
            measures.append(Measure(name, index if len(index) == len(rows) else rows, key, shape))
        start += values.size
    values, weights, labels, rows, owners, entries = map(np.concatenate, zip(*columns, strict=True))
    data = Observations(values, weights, labels, rows, owners, entries, tuple(measures), groups is not None)
    return _usable(data.only(~np.isnan(data.values) & (data.weights != 0)))


def _usable(data: Observations) -> tuple[Observations, list[str]]:
    import pandas as pd

    is_bad, is_gap = (data.weights < 0) | np.isinf(data.weights), np.isnan(data.weights)
    if is_bad.any():
        raise ValueError(f"weights must be non-negative and finite, but are not in {data.rows_named(is_bad)}.")
    notes = [f"The fit leaves out {data.rows_named(is_gap)}, where the weight is NaN."] if is_gap.any() else []
    data = data.only(~is_gap)
    if unused := [measure.name for owner, measure in enumerate(data.measures) if owner not in data.owners]:
        notes.append(f"There is no usable observation of {listed(unused)}.")
    numbers = pd.factorize(data.groups)[0]
    if np.any(numbers < 0):
        raise ValueError(f"groups has no label for {data.rows_named(numbers < 0)}.")
    means = np.bincount(data.owners, data.weights) / np.maximum(np.bincount(data.owners), 1)
    return data._replace(groups=numbers, weights=data.weights / means[data.owners]), notes


def _parts(observed: Any, shapes: Any) -> dict[Any, tuple[Any, tuple[int, ...]]]:
    """Each array of observations with the shape that it must have, in the order of the model's results."""
    if hasattr(shapes, "shape"):
        if isinstance(observed, Mapping):
            raise ValueError(
                f"observed is a dict of {listed(list(map(repr, observed)))}, but the model returns one array."
            )
        is_one_column = is_table(observed) and observed.shape[1:] == (1,) and len(shapes.shape) == 1
        return {None: (observed.iloc[:, 0] if is_one_column else observed, shapes.shape)}
    if not isinstance(shapes, Mapping) or not shapes or not all(hasattr(part, "shape") for part in shapes.values()):
        raise TypeError(f"The model must return an array or a dict of arrays, not a {type(shapes).__name__} like this.")
    wanted = listed(list(map(repr, shapes)))
    if not is_table(observed) and not isinstance(observed, Mapping):
        raise ValueError(
            f"The model returns a dict of {wanted}, so observed must be a dict or a table with those names."
        )
    # A table may have other columns too.
    if any(key not in observed for key in shapes) or (not is_table(observed) and len(observed) > len(shapes)):
        raise ValueError(f"The model returns {wanted}, but observed has {listed(list(map(repr, observed)))}.")
    return {key: (observed[key], part.shape) for key, part in shapes.items()}


def _of_part(name: str, value: Any, key: Any, default: Any) -> Any:
    if isinstance(value, Mapping):
        if key not in value:
            raise ValueError(
                f"{name} is a dict, so it needs the keys of observed. It has {listed(list(map(repr, value)))}."
            )
        return value[key]
    return default if value is None else value


def _spread(name: str, value: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """A value for each observation. A vector with one for each row of a table is spread along the rows."""
    if value.shape == shape[:1]:
        value = value.reshape(value.shape + (1,) * (len(shape) - 1))
    try:
        return np.broadcast_to(value, shape)
    except ValueError:
        raise ValueError(f"{name} has shape {value.shape}, but the observations have shape {shape}.") from None


def _side_by_side(key: Any, given: Any, shape: tuple[int, ...]) -> list[tuple[str, np.ndarray]]:
    """The measures in one array: the name of each, and the places of its rows."""
    places, name = np.arange(np.prod(shape, dtype=int)).reshape(shape), "observed" if key is None else str(key)
    if is_table(given):
        return [(str(column), own) for column, own in zip(given.columns, places.T, strict=True)]
    if len(shape) != 2 or min(shape) > _MOST_SIDE_BY_SIDE or shape[0] == shape[1]:
        return [(name, places.ravel())]
    if shape[0] < shape[1]:
        return [(f"{name}[{row}]", own) for row, own in enumerate(places)]
    return [(f"{name}[:, {column}]", own) for column, own in enumerate(places.T)]
