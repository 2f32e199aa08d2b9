"""Closed networks with several classes of customers."""

import math
from collections.abc import Iterator

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.domains import Condition, TracedSizeError, one_of, whole
from .._core.fields import row_for_each
from .._core.parameters import converted
from .._jax.guards import without_derivative_in_any
from .._jax.internals.tracers import is_traced
from ..extend import Domain, Queue, Real, measure, non_negative, parameter
from ._mean_values import exact_mva, found_by_schweitzer

_POPULATION = Domain("from 0 to 1,000,000", lambda x: (x >= 0) & (x <= 1_000_000))
# The exact method holds mixes times classes times nodes numbers at once, and updates them for each customer. At these
# limits it takes some seconds.
_MOST_HELD, _MOST_WORK = 2**24, 1e9
_LEAST_MIXES = 32
_OTHERWISE = 'Give method="schweitzer" for an approximation that takes any populations.'


class MulticlassNetwork(Queue):
    """A closed network of single-server nodes, with `populations[k]` customers of class `k`.

    `demands[k, i]` is the mean service time that a cycle of class `k` needs at node `i`. `think_times` is one number,
    or one a class. Waits, sojourns and numbers have one value a class and node, and times are totals over a cycle.

    The answers are exact where each node shares its time equally among those present, for any laws; the wait is then
    the sojourn less the demand. At a first-come, first-served node they are exact only if a visit takes the same
    exponential time in every class.

    With `method="exact"` the populations are whole and not traced, and the derivative in them is NaN. It raises if they
    are too large. `method="schweitzer"` is Bard and Schweitzer's approximation, in which they are real parameters.

    >>> print(MulticlassNetwork([[0.1, 0.4], [0.3, 0.2]], populations=[5, 3], think_times=[2, 1]).throughput().round(6))
    [1.465555 1.398405]
    """

    demands: Real = parameter(non_negative, rank=2)
    populations: Real = parameter(_POPULATION, rank=1)
    think_times: Real = parameter(non_negative, rank=1, shared=True, default=0)
    method: str = converted(
        lambda name, value: one_of(name, value, ("exact", "schweitzer")), static=True, default="exact"
    )
    # Powers of two, no less than the mixes of all classes but the largest, and than all the customers.
    _bounds: tuple[int, int] = eqx.field(static=True, default=(0, 0), kw_only=True, repr=False)

    def _check_sizes(self) -> None:
        classes, nodes = self.demands.shape[-2:]
        if classes == 0 or nodes == 0 or self.populations.shape[-1] != classes:
            raise ValueError(
                f"MulticlassNetwork: demands needs a row for each of the {self.populations.shape[-1]} populations and "
                f"a column for each node, at least one of each, but has shape {self.demands.shape}."
            )
        if (size := self.think_times.shape[-1]) not in (1, classes):
            raise ValueError(
                f"MulticlassNetwork: think_times must be one number or one a class ({classes}), but has {size}. "
                + row_for_each("think_times")
            )

    def _bound_sizes(self, is_new: bool) -> None:
        self._check_sizes()
        if self.method != "exact" or (is_traced(self.populations) and not is_new):
            return
        if is_traced(self.populations):
            raise TracedSizeError(
                "populations set the size of the computation, so they must be plain whole numbers, not traced values. "
                + _OTHERWISE
            )
        ordered = np.sort(np.asarray(self.populations), axis=-1)
        with np.errstate(over="ignore"):
            mixes = np.max(np.prod(ordered[..., :-1] + 1, axis=-1), initial=1)
        customers = np.max(ordered.sum(-1), initial=1)
        if mixes > min(_MOST_HELD, _MOST_WORK / customers) / math.prod(self.demands.shape[-2:]):
            raise ValueError(
                f"MulticlassNetwork: {customers:,.0f} customers in {ordered.shape[-1]} classes at "
                f"{self.demands.shape[-1]} nodes are too many to solve exactly. {_OTHERWISE}"
            )
        bounds = tuple(2 ** (max(int(size), _LEAST_MIXES) - 1).bit_length() for size in (mixes, customers))
        object.__setattr__(self, "_bounds", bounds)

    def _conditions(self) -> Iterator[Condition]:
        classes = np.arange(self.demands.shape[-2])
        takes_time = self.demands.sum(-1) + self.think_times > 0
        yield Condition(takes_time, "class {} (counted from 0) has no demands and no think time.", (classes,))
        if self.method == "exact":
            message = "populations must be whole numbers, but got {}. " + _OTHERWISE
            yield Condition(whole.contains(self.populations), message, (self.populations,))

    @measure
    def throughput(self) -> Array:
        """The rate of completed cycles in each class."""
        return self.populations / (self.think_times + self.end_to_end_sojourn())

    @measure
    def utilization(self) -> Array:
        """The share of time that each node is busy, with all classes together."""
        return self.throughput() @ self.demands

    @measure
    def mean_wait(self) -> Array:
        """The time that a cycle spends waiting, by class and node. For an empty class, what a newcomer would meet."""
        network = self.demands, self.populations, self.think_times
        if self.method == "schweitzer":
            return self.demands * found_by_schweitzer(*network)
        waits = self.demands * exact_mva(*network, *self._bounds)
        return without_derivative_in_any(self.populations, waits)

    @measure
    def end_to_end_sojourn(self) -> Array:
        """The response time of each class: the mean length of a cycle, less the think time."""
        return jnp.sum(self.mean_sojourn(), axis=1)

    def entry_rate(self) -> Array:
        return jnp.broadcast_to(self.throughput()[:, None], self.demands.shape)

    def mean_service(self) -> Array:
        return self.demands
