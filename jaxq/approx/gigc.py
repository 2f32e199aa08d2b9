"""Allen and Cunneen's approximation to GI/G/c."""

import jax.numpy as jnp
from jax import Array

from ..extend import (
    Distribution,
    Path,
    Real,
    Sizes,
    distribution,
    guarded,
    measure,
    parameter,
    plus,
    positive,
    ratio,
    serve_in_order,
    simulation,
    times,
)
from ..queues._methods.paths import tails
from ..queues._methods.paths.runs import draw_customers
from ..queues.base import UnlimitedRoom
from ..queues.mmc import MMc
from .klb import wait_factor


class GIGc(UnlimitedRoom):
    """Many servers from two moments of each law: M/M/c's wait times `(ca^2 + cs^2) / 2`.

    That is Allen and Cunneen's formula. It is multiplied by Kraemer and Langenbach-Belz's factor, so with one
    server it is `KLB`. It is exact for M/M/c and M/G/1. `servers` may be any positive number.

    >>> from jaxq import Deterministic, Exponential
    >>> print(f"{GIGc(Exponential(9.0), Deterministic(1.0), servers=10).mean_wait():.3f}")
    0.334
    """

    arrivals: Distribution = distribution()
    service: Distribution = distribution()
    servers: Real = parameter(positive)

    @measure
    def utilization(self) -> Array:
        """The offered load a server. It may exceed 1."""
        return times(self.entry_rate(), self.mean_service() / self.servers)

    @measure
    def throughput(self) -> Array:
        """The rate of departures: the arrival rate, or the most that the servers can do."""
        return jnp.minimum(self.entry_rate(), ratio(self.servers, self.mean_service()))

    @measure
    def mean_wait(self) -> Array:
        def wait(load: Array, mean: Array, servers: Array, ca: Array, cs: Array) -> Array:
            markovian = mean * MMc(load * servers, 1.0, servers).mean_wait()
            return times(markovian, times(plus(ca, cs) / 2, wait_factor(load, ca, cs)))

        laws = self.mean_service(), self.servers, self.arrivals._scv(), self.service._scv()
        return guarded(self._is_stable(), wait, self.utilization(), *laws)

    def entry_rate(self) -> Array:
        return ratio(1.0, self.arrivals._moment(1))

    def mean_service(self) -> Array:
        return self.service._moment(1)

    @simulation(jumps=None)
    def _run(self, key: Array, sizes: Sizes) -> Path:
        gaps, services = draw_customers(key, sizes.customers, self.arrivals, self.service)
        return serve_in_order(gaps, services, sizes, self.servers)

    def _tails(self, draws: Array) -> dict[str, tails.Index]:
        own = tails.of_law(self.service, draws)
        return tails.of_queue(own, tails.with_spare_servers(own, self.servers * self._slack()))

    def _may_wait(self) -> Array | bool:
        return self.service._traits().high > self.servers * self.arrivals._traits().low
