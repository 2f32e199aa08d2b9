"""M/G/1 with priority classes."""

import jax.numpy as jnp
from jax import Array

from .._core.domains import non_negative, one_of
from .._core.guards import guarded, plus, ratio, times
from .._core.measure import measure
from .._core.parameters import Real, converted, parameter
from ..distributions._weights import require_same_length
from ..distributions.base import Distribution, as_distributions
from .base import Queue


class PriorityMG1(Queue):
    """One server with classes of Poisson customers, highest priority first. Measures have one value a class.

    With `preemptive=True` an arrival interrupts a lower class, whose service later resumes where it stopped.
    A wait ends when service first starts, so interruptions count in the sojourn alone. A class is stable if the
    load of it and those above it is below 1, whatever the classes below it do.

    >>> from jaxq import Exponential
    >>> print(PriorityMG1([0.25, 0.25], [Exponential(1.0), Exponential(1.0)]).mean_wait().round(4))
    [0.6667 1.3333]
    """

    arrival_rates: Real = parameter(non_negative, rank=1)
    services: tuple[Distribution, ...] = converted(as_distributions)
    preemptive: bool = converted(lambda name, value: one_of(name, value, (False, True)), static=True, default=False)

    def _check_sizes(self) -> None:
        require_same_length("PriorityMG1", arrival_rates=self.arrival_rates.shape[-1], services=len(self.services))

    @measure
    def utilization(self) -> Array:
        """The load that each class offers."""
        return times(self.arrival_rates, self._moments(1))

    @measure
    def throughput(self) -> Array:
        """The rate of departures. An unstable class has the time that those above it leave."""
        above, through = self._slacks()
        return jnp.where(through > 0, self.arrival_rates, ratio(jnp.maximum(above, 0.0), self._moments(1)))

    @measure
    def prob_wait(self) -> Array:
        """The chance that an arrival's service does not start at once."""
        loads = _running_total(self.utilization())
        return jnp.minimum(loads if self.preemptive else jnp.full_like(loads, loads[-1]), 1.0)

    @measure
    def mean_wait(self) -> Array:
        """Cobham's formula, with the residual work of only those classes that can delay each."""
        above, through = self._slacks()
        # A service with no mean ends at a rate of 0, but holds the server for ever once it has started.
        starts = jnp.where(jnp.isinf(self._moments(1)) & (above > 0), self.arrival_rates, self.throughput())
        residual = _running_total(times(starts, self._moments(2)) / 2)
        blocking = residual if self.preemptive else jnp.full_like(residual, residual[-1])
        return guarded(self._is_stable(), lambda work, a, b: ratio(work, jnp.abs(a * b)), blocking, above, through)

    def _moments(self, k: int) -> Array:
        return jnp.stack([service._moment(k) for service in self.services])

    def _slacks(self) -> tuple[Array, Array]:
        """The share of time that the classes above each leave, and that is left after it too."""
        through = 1 - _running_total(self.utilization())
        return jnp.append(1.0, through[:-1]), through

    def _is_stable(self) -> Array:
        return ~(_running_total(self.utilization()) >= 1)

    def _entry_rate(self) -> Array:
        return self.arrival_rates

    def _mean_service(self) -> Array:
        return ratio(self._moments(1), jnp.maximum(self._slacks()[0], 0.0)) if self.preemptive else self._moments(1)


def _running_total(values: Array) -> Array:
    return plus(jnp.cumsum(values), 0.0)
