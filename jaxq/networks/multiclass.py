"""Closed networks with several classes of customers."""

import math
from collections.abc import Iterator

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.domains import Condition, TracedSizeError, one_of, whole
from .._core.parameters import converted
from .._jax.guards import without_derivative_in_any
from .._jax.internals.tracers import is_traced
from ..extend import Domain, Queue, Real, measure, non_negative, parameter
from ._fields import check_length
from ._mean_values import exact_mva, schweitzer_mva

_POPULATION = Domain("from 0 to 1,000,000", lambda x: (x >= 0) & (x <= 1_000_000))
# A mix is a choice of how many customers each class has, for all classes but the largest. The exact method holds (mixes
# x classes x nodes) numbers at once, and updates them for each customer. At these limits it takes some seconds.
_MOST_HELD, _MOST_WORK = 2**24, 1e9
_LEAST_MIXES = 32
_OTHERWISE = 'Give method="schweitzer" for an approximation that takes any populations.'


class MulticlassNetwork(Queue):
    """A closed network of single-server nodes, with several classes of customers.

    The answers are exact under processor sharing, for any service distributions. The wait is then the sojourn minus the
    demand. At a first-come, first-served node they are exact only if a visit has the same exponential service time in
    every class.

    Waits, sojourns and mean numbers have one row for each class and one column for each node. Times are totals over one
    cycle.

    Args:
        demands: The service demands, at least 0. `demands[k][i]` is the mean service time that one cycle of class `k`
            needs at node `i`.
        populations: The number of customers in each class, from 0 to 1,000,000. The exact method needs whole numbers
            that are not traced, and its derivative with respect to them is NaN.
        think_times: The mean time between cycles, at least 0: one number, or one per class. It must be positive for a
            class whose demands are all 0.
        method: `"exact"` for exact mean value analysis, or `"schweitzer"` for the Bard-Schweitzer approximation. That
            takes populations of any size in the range, as real numbers with derivatives.

    Raises:
        ValueError: A concrete parameter is out of range, the sizes do not match, or the populations are too large for
            the exact method. A traced value that is out of range gives NaN.
        TypeError: The exact method is given traced `populations`.

    Example:
        >>> import jaxq as jq
        >>> network = jq.MulticlassNetwork([[0.1, 0.4], [0.3, 0.2]], populations=[5, 3], think_times=[2, 1])
        >>> print(network.throughput().round(6))
        [1.465555 1.398405]
    """

    demands: Real = parameter(non_negative, rank=2)
    populations: Real = parameter(_POPULATION, rank=1)
    think_times: Real = parameter(non_negative, rank=1, shared=True, default=0)
    method: str = converted(
        lambda name, value: one_of(name, value, ("exact", "schweitzer")), static=True, default="exact"
    )
    # Upper bounds on the number of mixes and on the total population, as powers of two.
    _bounds: tuple[int, int] = eqx.field(static=True, default=(0, 0), kw_only=True, repr=False)

    def _check_sizes(self) -> None:
        classes, nodes = self.demands.shape[-2:]
        if classes == 0 or nodes == 0 or self.populations.shape[-1] != classes:
            raise ValueError(
                f"MulticlassNetwork: demands needs a row for each of the {self.populations.shape[-1]} populations and "
                f"a column for each node, at least one of each, but has shape {self.demands.shape}."
            )
        check_length(self, "think_times", classes, "class")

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
        """The rate of completed cycles in each class.

        Returns:
            Cycles per unit of time, with one value per class.

        Example:
            >>> import jaxq as jq
            >>> network = jq.MulticlassNetwork([[0.1, 0.4], [0.3, 0.2]], populations=[5, 3], think_times=[2, 1])
            >>> print(network.throughput().round(2))
            [1.47 1.4 ]
        """
        return self.populations / (self.think_times + self.end_to_end_sojourn())

    @measure
    def utilization(self) -> Array:
        """The fraction of time that each node is busy, with all classes together.

        Returns:
            One value per node.

        Example:
            >>> import jaxq as jq
            >>> network = jq.MulticlassNetwork([[0.1, 0.4], [0.3, 0.2]], populations=[5, 3], think_times=[2, 1])
            >>> print(network.utilization().round(2))
            [0.57 0.87]
        """
        return self.throughput() @ self.demands

    @measure
    def mean_wait(self) -> Array:
        """The mean time that one cycle spends waiting, for each class at each node.

        Returns:
            One row per class, and one column per node. A class with no customers gets the waits that its first customer
            would have.

        Example:
            >>> import jaxq as jq
            >>> network = jq.MulticlassNetwork([[0.1, 0.4], [0.3, 0.2]], populations=[5, 3], think_times=[2, 1])
            >>> print(network.mean_wait().shape)
            (2, 2)
        """
        network = self.demands, self.populations, self.think_times
        if self.method == "schweitzer":
            return self.demands * schweitzer_mva(*network)
        waits = self.demands * exact_mva(*network, *self._bounds)
        return without_derivative_in_any(self.populations, waits)

    @measure
    def end_to_end_sojourn(self) -> Array:
        """The mean response time of each class: the length of a cycle, without the think time.

        Returns:
            One time per class.

        Example:
            >>> import jaxq as jq
            >>> network = jq.MulticlassNetwork([[0.1, 0.4], [0.3, 0.2]], populations=[5, 3], think_times=[2, 1])
            >>> print(network.end_to_end_sojourn().round(2))
            [1.41 1.15]
        """
        return jnp.sum(self.mean_sojourn(), axis=1)

    def entry_rate(self) -> Array:
        return jnp.broadcast_to(self.throughput()[:, None], self.demands.shape)

    def mean_service(self) -> Array:
        return self.demands
