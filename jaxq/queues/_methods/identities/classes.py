"""What queues with priority classes share."""

import jax.numpy as jnp
from jax import Array

from ...._core.measure import measure
from ...._jax.guards import plus, ratio, times
from ...base import UnlimitedRoom


class Classes(UnlimitedRoom):
    """Poisson classes, highest first. One is stable if its load and that of those above it are below 1 together."""

    arrival_rates: Array

    def _holding_times(self) -> Array:
        """For how long a customer of each class takes the whole capacity, on average."""
        raise NotImplementedError

    @measure
    def utilization(self) -> Array:
        """The load that each class offers a server."""
        return times(self.arrival_rates, self._holding_times())

    @measure
    def throughput(self) -> Array:
        """The rate of departures. An unstable class has the time that those above it leave."""
        above, through = self._left_over(), self._slack()
        return jnp.where(through > 0, self.arrival_rates, ratio(jnp.maximum(above, 0.0), self._holding_times()))

    def _load(self) -> Array:
        """The load of each class with those above it."""
        return running_total(self.utilization())

    def _left_over(self) -> Array:
        """The share of time that the classes above each leave."""
        return jnp.append(1.0, self._slack()[:-1])

    def entry_rate(self) -> Array:
        return self.arrival_rates


def running_total(values: Array) -> Array:
    return plus(jnp.cumsum(values), 0.0)
