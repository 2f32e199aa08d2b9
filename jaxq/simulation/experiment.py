"""The one driver of independent replications, which every kind of model shares.

To simulate a new kind of model:

1. Subclass `Experiment`, and write `_estimate`. It calls `_replicate` with a function that simulates a group of runs,
   and turns their statistics into confidence intervals with the tools in `intervals.py`.
2. Write a function that works out the sizes of the arrays (the design) from the concrete model, and calls `run`.
3. Give that function a branch in `simulate`.

`single_queue.py` is the shortest example. Broadcasting over scenarios, compilation and validation come from here.
"""

import math
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.domains import open_probability
from .._core.measure import measure
from .._core.parameters import Parametric, Real, parameter
from .._jax.internals.kernels import one_scenario_at_a_time
from .._jax.kinks import with_kinks
from .._jax.placement import from_an_event_loop
from .._numerics.student import student_quantile
from .intervals import Findings


def group_size(customers: int, capacity: int = 2**21, widest: int = 64) -> int:
    """The number of runs to simulate side by side, if each has this many `customers`.

    A group holds at most `capacity` customers, which bounds its memory. `widest` runs fill the vector units.
    """
    return max(1, min(widest, capacity // customers))


class Experiment(Parametric):
    """A model, with a random key and a confidence level. A subclass may declare more parameters, which broadcast."""

    queue: Any
    key: Array
    level: Real = parameter(open_probability)
    quantiles: Real = parameter(open_probability, rank=1, default=None, kw_only=True)

    def _undeclared_rank(self, leaf: Any) -> int:
        return np.ndim(leaf)  # The key has no scenario axes, so all scenarios use common random numbers.

    @measure(design=lambda _, value: value, replications=lambda _, value: value)
    def run(self, design: Hashable, replications: int) -> Findings:
        """Simulate every scenario. `design` holds the plain numbers that set the sizes of arrays."""
        quantile = student_quantile((1 + self.level) / 2, replications - 1) if replications > 1 else jnp.array(jnp.nan)
        intervals, doubts = self._estimate(design, replications, quantile)
        return with_kinks(intervals), {name: applies.astype(float) for name, applies in doubts.items()}

    def _estimate(self, design: Any, replications: int, quantile: Array) -> Findings:
        """Simulate one scenario. `quantile` is that of Student's t distribution, for the confidence level."""
        raise NotImplementedError

    def _replicate(
        self, run_group: Callable[..., Any], count: int, most: int, needed: Array | None = None, *given: Any
    ) -> Any:
        """Make `count` independent runs, in equal groups of at most `most`, and stack their results.

        `run_group` takes one key for each run of a group, and returns a pytree of arrays with one row for each key.
        It also gets its own rows of anything `given`.
        If only the first `needed` runs will be read, the groups after them are skipped, and their rows are zeros.
        """
        groups = math.ceil(count / most)
        size = math.ceil(count / groups)
        own = jax.tree.map(lambda rows: jnp.resize(rows, (groups, size, *rows.shape[1:])), given)
        inputs = jax.random.split(self.key, (groups, size)), *own
        if needed is None:
            results = lax.map(lambda group: run_group(*group), inputs)
        else:
            first = jax.tree.map(lambda rows: rows[0], inputs)
            zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(run_group, *first))
            is_needed = jnp.arange(groups) * size < needed
            results = lax.map(
                lambda group: lax.cond(group[0], run_group, lambda *_: zeros, *group[1]), (is_needed, inputs)
            )
        return jax.tree.map(lambda rows: rows.reshape(groups * size, *rows.shape[2:])[:count], results)

    def _replicate_in_turn(self, run_group: Callable[..., Any], count: int) -> Any:
        """`_replicate` for an event loop, which makes one run of one scenario at a time, and has no derivatives."""
        return from_an_event_loop(one_scenario_at_a_time(lambda: self._replicate(run_group, count, 1)))
