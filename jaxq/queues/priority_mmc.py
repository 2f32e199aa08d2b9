"""M/M/c with priority classes."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .._core.scenarios import warn_if_one_for_each
from .._jax.elementary import reciprocal
from .._sample_paths.fcfs import idle_servers
from .._sample_paths.priority import OVERTAKING, priority_path
from ..distributions.gamma import Exponential
from ..extend import (
    Path,
    Real,
    Sizes,
    extended_real,
    guarded,
    measure,
    non_negative,
    parameter,
    positive,
    probability,
    simulation,
)
from ._methods.identities.classes import Classes
from ._methods.inversion.smooth import InvertedWait
from .mmc import MMc


class PriorityMMc(Classes):
    """Classes of Poisson customers, highest priority first, at `servers` who serve all at one exponential rate.

    A service is never interrupted. Measures have one value a class, along the last axis. `servers` may be any positive
    number.

    >>> print(PriorityMMc([0.1, 0.9], 1 / 15, servers=18).mean_wait().round(6))
    [0.328486 1.970915]
    """

    arrival_rates: Real = parameter(non_negative, rank=1)
    service_rate: Real = parameter(positive)
    servers: Real = parameter(positive)

    def _check_sizes(self) -> None:
        if self.arrival_rates.shape[-1] == 0:
            raise ValueError("PriorityMMc: arrival_rates must hold at least one class, but it is empty.")

    def _warn_of_misreadings(self) -> None:
        remedy = "For classes with their own service times at one server, use PriorityMG1."
        warn_if_one_for_each(self, "service_rate", self.arrival_rates.shape[-1], "class", remedy)

    @measure
    def prob_wait(self) -> Array:
        """The chance that every server is busy, which is the same for all classes."""
        waiting = MMc(jnp.sum(self.arrival_rates), self.service_rate, self.servers).prob_wait()
        return jnp.full(len(self.arrival_rates), waiting)

    @measure
    def mean_wait(self) -> Array:
        return self._classes().mean_wait()

    @measure(x=extended_real)
    def wait_sf(self, x: ArrayLike) -> Array:
        """The chance of waiting longer than `x`."""
        return self._classes().wait_sf(x)

    @measure(x=extended_real)
    def wait_cdf(self, x: ArrayLike) -> Array:
        """The chance of waiting at most `x`."""
        return 1 - self.wait_sf(x)

    @measure(x=non_negative)
    def service_level(self, x: ArrayLike) -> Array:
        """The share of each class whose service starts within `x`."""
        return self.wait_cdf(x)

    @measure(p=probability)
    def wait_quantile(self, p: ArrayLike) -> Array:
        """The wait that a share `p` of each class do not exceed; 0 if so many do not wait at all."""
        return self._classes().wait_quantile(p)

    def _classes(self) -> _Class:
        return _Class(self.prob_wait(), self.servers * self.service_rate, self._left_over(), self._slack())

    def _holding_times(self) -> Array:
        return self.mean_service() / self.servers

    def mean_service(self) -> Array:
        return jnp.full(len(self.arrival_rates), 1 / self.service_rate)

    @simulation(jumps=OVERTAKING)
    def _run(self, key: Array, sizes: Sizes) -> Path:
        laws, idle = (Exponential(self.service_rate),), idle_servers(self.servers, sizes.servers)
        return priority_path(key, sizes.customers, self.arrival_rates, laws, False, idle)


class _Class(InvertedWait):
    """While all are busy, the servers are one of their joint `rate`. So a customer who waits sits out a geometric
    number of the busy periods of the classes above. Those leave the share `above` of the time, and with this `slack`.
    """

    busy: Array
    rate: Array
    above: Array
    slack: Array

    def _is_stable(self) -> Array:
        return ~(self.slack <= 0)

    @measure
    def mean_wait(self) -> Array:
        return guarded(self._is_stable(), lambda own: jnp.multiply(*own._beyond_zero(False)), self)

    def _beyond_zero(self, sojourn: bool) -> tuple[Array, Array]:
        return self.busy, 1 / (self.rate * self.above * self.slack)

    def _longest(self, sojourn: bool) -> Array:
        return jnp.where(self.busy == 0, 0.0, jnp.inf)

    def _transform(self, s: Array, is_early: Array, sojourn: bool) -> Array:
        z, both = s / self.rate, 2 - self.above
        root = jnp.sqrt(self.above**2 + z * (2 * both + z))
        period = 2 * reciprocal(both + z + root)
        period_tail = period * (1 + (2 * both + z) * reciprocal(root + self.above)) / 2
        own = jnp.where(is_early, self.slack * period * reciprocal(z), period_tail)
        return self.busy / self.rate * own * reciprocal(self.slack + (1 - self.slack) * z * period_tail)
