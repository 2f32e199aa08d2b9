"""M/G/1 with processor sharing."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .._numerics.near_zero import power
from .._sample_paths import heavy_tails
from .._sample_paths.processor_sharing import shared_sojourns
from .._sample_paths.runs import draw_customers, poisson
from ..extend import (
    Distribution,
    Path,
    Real,
    Sizes,
    distribution,
    find_root,
    guarded,
    measure,
    non_negative,
    parameter,
    simulation,
    times,
)
from ._methods.level_crossing.number import level
from .base import UnlimitedRoom


class ProcessorSharing(UnlimitedRoom):
    """One server whose speed is split evenly among all who are present. `service` is the time that one needs alone.

    Service starts at once, so in a stable queue the wait is 0, and all delay shows in the sojourn. The measures depend
    on the mean of the law alone.

    >>> from jaxq import LogNormal
    >>> print(f"{ProcessorSharing(0.5, LogNormal(-2.0, 2.0)).mean_sojourn():.1f}")
    2.0
    """

    arrival_rate: Real = parameter(non_negative)
    service: Distribution = distribution()

    @measure
    def utilization(self) -> Array:
        """The offered load. It may exceed 1."""
        return times(self.arrival_rate, self.service._moment(1))

    @measure
    def mean_wait(self) -> Array:
        """0; `inf` if the number present grows without end."""
        return jnp.where(self._is_stable(), 0.0, jnp.inf)

    @measure
    def prob_wait(self) -> Array:
        """0; 1 if the number present grows without end."""
        return jnp.where(self._is_stable(), 0.0, 1.0)

    @measure(x=non_negative)
    def mean_sojourn_given(self, x: ArrayLike) -> Array:
        """The mean sojourn of a customer who needs the time `x` alone."""
        return self._stretched(jnp.asarray(x))

    @measure(n=level)
    def number_pmf(self, n: int) -> Array:
        """`P(N = k)` for `k = 0..n`, where `N` is the number in the system."""
        return jnp.where(self._is_stable(), self._slack(), 0.0) * self._at_least(jnp.arange(n + 1.0))

    @measure(n=level)
    def number_sf(self, n: int) -> Array:
        """`P(N > k)` for `k = 0..n`."""
        return self._at_least(jnp.arange(1.0, n + 2))

    @measure
    def throughput(self) -> Array:
        """The rate of departures. Under overload it falls with the load, as work goes to those who never finish."""
        return guarded(self._is_piling_up(), _overloaded_throughput, self, otherwise=self.arrival_rate)

    def _is_piling_up(self) -> Array:
        """At a rate that rounding would not hide."""
        rate = self.arrival_rate
        return (self._load() > 1) & (rate * self.service._transforms(1e-17 * rate).first > 1)

    def _at_least(self, counts: Array) -> Array:
        return power(jnp.where(self._is_stable(), self.utilization(), 1.0), 1.0, counts)

    def _stretched(self, time: Array) -> Array:
        return guarded(self._is_stable() & (time < jnp.inf), jnp.divide, time, self._slack())

    def entry_rate(self) -> Array:
        return self.arrival_rate

    def mean_service(self) -> Array:
        return self._stretched(self.service._moment(1))

    @simulation(jumps=None)
    def _run(self, key: Array, sizes: Sizes) -> Path:
        sojourns = shared_sojourns(*draw_customers(key, sizes.customers, poisson(self.arrival_rate), self.service))
        return Path(jnp.zeros_like(sojourns), sojourns)

    def _tails(self, draws: Array) -> dict[str, heavy_tails.Index]:
        return {"mean_sojourn": heavy_tails.of_distribution(self.service, draws, power=1)}

    def _may_wait(self) -> bool:
        return False


def _overloaded_throughput(queue: ProcessorSharing) -> Array:
    """Jean-Marie and Robert (1994): the number present grows at the rate `g > 0` with `g = rate (1 - F(g))`."""
    rate = jnp.where(queue._is_piling_up(), queue.arrival_rate, jnp.nan)
    growth = find_root(lambda g: 1 / queue.service._transforms(g).first - rate, rate / 2, 0.0, 2 * rate).or_nan
    return rate * queue.service._transforms(growth).value
