"""The M/M/c+G queue: any law of patience."""

from __future__ import annotations

import math

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln
from jax.typing import ArrayLike

from .._core.measure import elementwise
from .._jax.guards import clip_rounding
from .._numerics.near_zero import power
from .._numerics.tails import Tails, least_reaching
from .._sample_paths.heavy_tails import Index
from .._sample_paths.runs import GIVING_UP, draw_customers, draw_others, fcfs_with_abandonment, poisson
from ..distributions.gamma import Exponential
from ..extend import (
    Distribution,
    Path,
    Real,
    Sizes,
    distribution,
    guarded,
    measure,
    non_negative,
    parameter,
    positive,
    simulation,
)
from ._methods.identities.waiting_time import WaitingTime
from ._methods.markov.birth_death import BirthDeath
from ._methods.markov.offered_wait import OfferedWait, Panels
from .mmck import MMcK

_COUNTS_AT_ONCE = 64


class ImpatientMMc(BirthDeath, WaitingTime):
    """M/M/c whose customers each give up once they have waited for a time drawn from `patience`.

    The measures are those of `ErlangA`, over all arrivals. One with no patience at all does not count as waiting.
    `servers` may be any positive number.

    >>> from jaxq import Uniform
    >>> print(f"{ImpatientMMc(100.0, 1.0, servers=100, patience=Uniform(0.0, 1.0)).prob_abandon():.10f}")
    0.0404153044
    """

    arrival_rate: Real = parameter(non_negative)
    service_rate: Real = parameter(positive)
    servers: Real = parameter(positive)
    patience: Distribution = distribution()

    @measure
    def prob_wait(self) -> Array:
        """The share of all arrivals who find every server busy, and do not leave at once."""
        return self._prob_busy() * (1 - self.patience._mass_at_zero())

    @measure
    def mean_wait(self) -> Array:
        """The mean time in the queue over all arrivals, until service or giving up."""
        return self._over_all(self._panels().queued)

    @measure
    def prob_abandon(self) -> Array:
        """The share of all arrivals who give up."""
        return clip_rounding(self._over_all(self._panels().gone), 0.0, 1.0)

    @measure
    def throughput(self) -> Array:
        """The rate of completed services."""
        return self.arrival_rate * self._prob_served()

    @measure(x=non_negative)
    def service_level(self, x: ArrayLike) -> Array:
        """The share of all arrivals whose service starts within `x`. `wait_cdf` adds those who gave up by then."""
        in_time = self._offered().split(self._panels(), jnp.asarray(x))[0]
        return clip_rounding(self._prob_at_once() + self._density() * in_time, 0.0, 1.0)

    def _offered(self) -> OfferedWait:
        return OfferedWait(self.arrival_rate, self.servers * self.service_rate, self.patience)

    @measure
    def _panels(self) -> Panels:
        return self._offered().panels()

    def _density(self) -> Array:
        """That of the offered wait over all arrivals, where the panels' is 1."""
        return self._share(jnp.log(self.servers * self.service_rate))

    def _over_all(self, values: Array | float) -> Array:
        return self._density() * jnp.sum(self._panels().masses() * values)

    def _prob_busy(self) -> Array:
        return clip_rounding(self._over_all(1.0), 0.0, 1.0)

    def _prob_at_once(self) -> Array:
        return jnp.where(self._prob_busy() > 0.5, self._prob_free(), 1 - self._prob_busy())

    def _prob_served(self) -> Array:
        return clip_rounding(self._prob_at_once() + self._over_all(self._panels().staying), 0.0, 1.0)

    def _log_unit(self) -> Array:
        return self._panels().log_unit

    def _log_queue_in_units(self) -> Array:
        panels = self._panels()
        return jnp.log(self.service_rate * jnp.sum(panels.masses() * panels.staying) + 1e-100)

    def _survival(self, x: Array, sojourn: bool) -> Array:
        beyond = self._offered().split(self._panels(), x)[1]
        return self._density() * beyond * self.patience.sf(x)

    def _quantile(self, p: Array, sojourn: bool) -> Array:
        def quantile(p: Array, offered: OfferedWait, *rest: Array) -> Array:
            return least_reaching(_wait_tails, p, offered.patience._atoms(), offered, *rest)

        operands = p, self._offered(), self._panels(), self._density()
        return guarded((p > 0) & ~(p <= 1 - self.prob_wait()), quantile, *operands, otherwise=0.0)

    def _longest(self, sojourn: bool) -> Array:
        return jnp.where(self.arrival_rate == 0, 0.0, self.patience._traits().high)

    def _number_law(self, n: int) -> Array:
        """Behind an offered wait, a Poisson number are still there. With no queue, the law is that of Erlang B."""
        offered, counts = self._offered(), jnp.arange(n + 1.0)
        # Each Poisson term is a bump about as wide as these panels.
        panels = offered.panels(jnp.arange(1.0, math.isqrt(n) + 12) ** 2 / offered.rate)
        masses = panels.masses()
        unit = lax.stop_gradient(jnp.where(self._is_light(), self.service_rate, self.arrival_rate))
        log_mean = jnp.log(jnp.where(unit * panels.queued > 1e-100, unit * panels.queued, 1e-100))

        @jax.checkpoint
        def chance(queued: Array) -> Array:
            logs = panels.logs + queued * log_mean - self.arrival_rate * panels.queued - gammaln(queued + 1)
            return jnp.sum(panels.weights * jnp.exp(logs)) * power(self.arrival_rate, unit, queued)

        scale, queued = self._prob_busy() / jnp.sum(masses), counts - lax.stop_gradient(self.servers)
        beyond = lax.map(chance, jnp.maximum(queued, 1.0), batch_size=min(n + 1, _COUNTS_AT_ONCE))
        beyond = jnp.where(queued > 0, scale * beyond, 0.0)
        queue = scale * jnp.sum(masses * -jnp.expm1(-self.arrival_rate * panels.queued))
        no_queue = self._prob_at_once() + scale * chance(jnp.zeros(()))
        pmf, tail = no_queue * MMcK(self.arrival_rate, self.service_rate, self.servers, self.servers)._number_law(n)
        return jnp.stack([pmf + beyond, tail + clip_rounding(queue - jnp.cumsum(beyond))])

    def entry_rate(self) -> Array:
        return self.arrival_rate

    def mean_service(self) -> Array:
        return self._prob_served() / self.service_rate

    @simulation(jumps=GIVING_UP)
    def _run(self, key: Array, sizes: Sizes) -> Path:
        laws = poisson(self.arrival_rate), Exponential(self.service_rate)
        patience = draw_others(key, sizes.customers, self.patience)
        return fcfs_with_abandonment(*draw_customers(key, sizes.customers, *laws), patience, sizes, self.servers)

    def _tails(self, draws: Array) -> dict[str, Index]:
        return {}  # A long patience holds nobody else up.


def _wait_tails(offered: OfferedWait, panels: Panels, density: Array, x: Array) -> Tails:
    """A wait outlasts `x` if both the patience and the offered wait do."""
    beyond = density * elementwise(lambda x: offered.split(panels, x)[1], x)
    _, staying, error = offered.patience._tails_anywhere(x)
    return Tails(1 - staying * beyond, staying * beyond, error * beyond)
