"""How an answer responds to each of its inputs."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._core.domains import checked, is_readable, real
from .._core.labels import MisalignedError, is_labelled, require_same_order
from .._core.parameters import Parametric
from .._core.result import Result
from .._jax.compiling import jit
from .._jax.placement import runs_on_a_cpu
from .._jax.precision import require_double_precision
from .._jax.sharding import wherever_placed
from .._jax.staging import Staged, stage
from ._arguments import PyTree
from ._keywords import in_order
from ._naming import named_entries, table_by_input

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class Sensitivity(Result):
    """What `sensitivity` found.

    Attributes:
        value: The function's value.
        gradient: Its derivative with respect to each parameter, by name. A derivative has the shape of the value,
            followed by that of the parameter. For a distribution or a model it is an object of that class, whose fields
            hold the derivatives. It is NaN for a whole number that sets a size, such as a population, and None for a
            count in a distribution of your own.
        elasticity: The per cent change in the value for one per cent more of each parameter, in the same form.
    """

    value: Array
    gradient: dict[str, Any]
    elasticity: dict[str, Any]

    def to_frame(self) -> pd.DataFrame:
        """The derivatives as a table.

        Returns:
            A pandas table with the columns `gradient` and `elasticity`, and a row for each number among the inputs,
            such as `rate`, `servers[2]` or `service.scale`. If the value is an array, the index has a first level for
            its entries. They are NaN where the value is infinite.
        """
        names, gradients = self._by_entry(self.gradient)
        elasticities = self._by_entry(self.elasticity)[1]
        columns = {index: {"gradient": own, "elasticity": elasticities[index]} for index, own in gradients.items()}
        return table_by_input(names, columns)

    def plot(self, file: str | os.PathLike[str] | None = None) -> Figure:
        """Plot the elasticities as a tornado: a bar for each input, from the one that the answer responds to most.

        Args:
            file: Where to save the plot, in the format that its suffix names. By default it is not saved.

        Returns:
            The Matplotlib figure, which a notebook displays.
        """
        from ._plots import draw_tornado

        return draw_tornado(*self._by_entry(self.elasticity)).written_to(file)

    def _by_entry(self, derivatives: dict[str, Any]) -> tuple[list[str], dict[tuple[int, ...], np.ndarray]]:
        """The inputs' names, and for each entry of the value its derivatives in that order."""
        named = dict(named_entries(derivatives, leading=self.value.ndim))
        # An infinite value's derivatives are 0 by convention, which would read as if nothing mattered.
        stacked = np.where(np.isinf(self.value)[..., None], np.nan, np.stack(list(named.values()), axis=-1))
        return list(named), {index: stacked[index] for index in np.ndindex(self.value.shape)}


@runs_on_a_cpu
def sensitivity(fn: Callable[..., ArrayLike], /, **params: PyTree) -> Sensitivity:
    """Find how an answer responds to a small change in each of its inputs: the derivatives, and the elasticities.

    An elasticity is the per cent change in the answer for one per cent more of the input. It has no unit, so it ranks
    inputs of different kinds.

    Args:
        fn: A function that takes the inputs as keywords, returns a number or an array, and can be traced by JAX.
        **params: The inputs, at the values to study. Each is a number, an array, a distribution or a model.

    Returns:
        A `Sensitivity`, with the `value`, and the `gradient` and `elasticity` as dicts by name.

    Raises:
        ValueError: No input is given, or one is not valid for the model that gets it.
        TypeError: `fn` returns something other than a number or an array.

    Example:
        >>> import jaxq as jq
        >>> wait = lambda load: jq.MG1(load, jq.Exponential(1.0)).mean_wait()
        >>> jq.sensitivity(wait, load=0.9)
        Sensitivity(value=9, gradient={'load': 100}, elasticity={'load': 10})
    """
    require_double_precision()
    if not params:
        raise ValueError("Name at least one parameter: sensitivity(fn, arrival_rate=1.0).")
    _require_aligned(fn, params)
    given = {
        name: p._differentiable() if isinstance(p, Parametric) else checked(name, p, real) for name, p in params.items()
    }
    point, fixed = eqx.partition(given, eqx.is_inexact_array_like)
    staged, shape = stage(lambda point: in_order(fn, params)(**eqx.combine(point, fixed)), point)
    if not hasattr(shape, "shape"):
        raise TypeError(f"fn must return a number or an array, but it returned a {type(shape).__name__}.")
    value, *derivatives = _differentiate(staged, point)
    if is_readable(value) and np.isnan(value).any():
        fn(**given)  # With concrete values, an invalid one raises the error that names it.
    return Sensitivity(value, *({name: found[name] for name in params} for found in derivatives))


def _require_aligned(fn: Callable[..., Any], params: dict[str, Any]) -> None:
    require_same_order(params)
    if sum(map(is_labelled, params.values())) > 1:
        # `fn` will get plain arrays. Shown the labelled ones once, its models say whether they pair them wrongly.
        try:
            jax.eval_shape(lambda: fn(**params))
        except MisalignedError:
            raise
        except Exception:  # It need not work on such inputs.
            return


@jit
def _differentiate(fn: Staged, point: dict[str, Any]) -> tuple[Array, dict[str, Any], dict[str, Any]]:
    gradient, value = jax.jacrev(lambda point: (fn(point) * 1.0,) * 2, has_aux=True)(point)

    def elasticity(derivative: Array, x: Array, value: Array) -> Array:
        return jnp.where(derivative * x == 0, 0.0, derivative * x / value.reshape(value.shape + (1,) * x.ndim))

    elasticities = jax.tree.map(
        lambda derivative, x: wherever_placed(elasticity, [derivative, x, value]), gradient, point
    )
    return value, gradient, elasticities
