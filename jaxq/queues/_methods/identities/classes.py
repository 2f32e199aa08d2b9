"""What queues with priority classes share."""

import jax.numpy as jnp
from jax import Array

from ...._core.measure import measure
from ...._jax.guards import plus, ratio, times
from ...base import UnlimitedRoom


class Classes(UnlimitedRoom):
    """Classes of Poisson customers, highest priority first.

    A class is stable if its load and the loads of the classes above it sum to less than 1.
    """

    arrival_rates: Array

    def _holding_times(self) -> Array:
        """The mean service time of each class, divided by the number of servers."""
        raise NotImplementedError

    @measure
    def utilization(self) -> Array:
        """The offered load per server of each class on its own. Sum the last axis for the total.

        Returns:
            A pure number, which may exceed 1. There is one value for each class, along the last axis.

        Example:
            >>> import jaxq as jq
            >>> queue = jq.PriorityMG1([0.25, 0.25], [jq.Exponential(1.0), jq.Exponential(1.0)])
            >>> print(queue.utilization().round(2))
            [0.25 0.25]
        """
        return times(self.arrival_rates, self._holding_times())

    @measure
    def throughput(self) -> Array:
        """The rate at which each class completes service.

        For a stable class it is the arrival rate. An unstable class gets the capacity that the classes above it leave.

        Returns:
            Customers per unit of time. There is one value for each class, along the last axis.

        Example:
            >>> import jaxq as jq
            >>> queue = jq.PriorityMG1([0.75, 0.75], [jq.Exponential(1.0), jq.Exponential(1.0)])
            >>> print(queue.throughput().round(2))
            [0.75 0.25]
        """
        above, through = self._left_over(), self._slack()
        return jnp.where(through > 0, self.arrival_rates, ratio(jnp.maximum(above, 0.0), self._holding_times()))

    def _load(self) -> Array:
        """The load of each class together with the classes above it."""
        return running_total(self.utilization())

    def _left_over(self) -> Array:
        """For each class, the fraction of time that the classes above it leave free."""
        return jnp.append(1.0, self._slack()[:-1])

    def entry_rate(self) -> Array:
        return self.arrival_rates


def running_total(values: Array) -> Array:
    return plus(jnp.cumsum(values), 0.0)
