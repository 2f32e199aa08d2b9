"""M/G/1 with priority classes."""

import jax.numpy as jnp
from jax import Array, lax

from .._core.domains import one_of
from .._core.parameters import converted
from .._sample_paths import heavy_tails
from .._sample_paths.priority import OVERTAKING, priority_path
from ..distributions._weights import require_same_length
from ..distributions.base import as_distributions
from ..extend import (
    Distribution,
    Path,
    Real,
    Sizes,
    guarded,
    measure,
    non_negative,
    parameter,
    ratio,
    simulation,
    times,
)
from ._methods.identities.classes import Classes, running_total


class PriorityMG1(Classes):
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
    def prob_wait(self) -> Array:
        """The chance that an arrival's service does not start at once."""
        loads = self._load()
        return jnp.minimum(loads if self.preemptive else jnp.full_like(loads, loads[-1]), 1.0)

    @measure
    def mean_wait(self) -> Array:
        """Cobham's formula, with the residual work of only those classes that can delay each."""
        above, through = self._left_over(), self._slack()
        # A service with no mean ends at a rate of 0, but holds the server for ever once it has started.
        starts = jnp.where(jnp.isinf(self._moments(1)) & (above > 0), self.arrival_rates, self.throughput())
        residual = running_total(times(starts, self._moments(2)) / 2)
        blocking = residual if self.preemptive else jnp.full_like(residual, residual[-1])
        return guarded(self._is_stable(), lambda work, a, b: ratio(work, jnp.abs(a * b)), blocking, above, through)

    def _moments(self, k: int) -> Array:
        return jnp.stack([service._moment(k) for service in self.services])

    def _holding_times(self) -> Array:
        return self._moments(1)

    def mean_service(self) -> Array:
        return ratio(self._moments(1), jnp.maximum(self._left_over(), 0.0)) if self.preemptive else self._moments(1)

    @simulation(jumps=OVERTAKING)
    def _run(self, key: Array, sizes: Sizes) -> Path:
        return priority_path(key, sizes.customers, self.arrival_rates, self.services, self.preemptive, jnp.zeros(1))

    def _tails(self, draws: Array) -> dict[str, heavy_tails.Index]:
        own = heavy_tails.Index(
            *map(jnp.stack, zip(*(heavy_tails.of_distribution(law, draws) for law in self.services), strict=True))
        )
        # A class may be so rare that a run meets too few of the services that matter.
        shares = self.arrival_rates / jnp.sum(self.arrival_rates)
        squares = times(shares, self._moments(2))
        squares = running_total(squares) if self.preemptive else jnp.sum(squares)
        rare = heavy_tails.of_rare_values(
            squares, shares * jnp.stack(list(map(heavy_tails.fourth_moment, self.services))), draws
        )
        own = heavy_tails.heaviest(own, rare)
        served = heavy_tails.only_if((self.arrival_rates > 0) & (self._left_over() > 0), own)
        # A class below another delays it only if it cannot be interrupted.
        delaying = (lax.cummin(bound) if self.preemptive else jnp.full_like(bound, bound.min()) for bound in served)
        return heavy_tails.of_queue(own, heavy_tails.Index(*delaying))
