"""Allen and Cunneen's approximation to GI/G/c."""

from jax import Array

from ..extend import Distribution, Real, distribution, guarded, measure, parameter, plus, positive, times
from ..queues._methods.identities.many_servers import ManyServers
from ..queues.mmc import MMc
from .klb import wait_factor


class GIGc(ManyServers):
    """Many servers from two moments of each law: M/M/c's wait times `(ca^2 + cs^2) / 2`.

    That is Allen and Cunneen's formula. It is multiplied by Kraemer and Langenbach-Belz's factor, so with one
    server it is `KLB`. It is exact for M/M/c and M/G/1. `servers` may be any positive number. For bursty
    arrivals or many servers it can be wrong a hundredfold: `jaxq.GIGc` solves the same queue.

    >>> from jaxq import Deterministic, Exponential
    >>> print(f"{GIGc(Exponential(9.0), Deterministic(1.0), servers=10).mean_wait():.3f}")
    0.334
    """

    arrivals: Distribution = distribution()
    service: Distribution = distribution()
    servers: Real = parameter(positive)

    @measure
    def mean_wait(self) -> Array:
        def wait(load: Array, mean: Array, servers: Array, ca: Array, cs: Array) -> Array:
            markovian = mean * MMc(load * servers, 1.0, servers).mean_wait()
            return times(markovian, times(plus(ca, cs) / 2, wait_factor(load, ca, cs)))

        laws = self.mean_service(), self.servers, self.arrivals._scv(), self.service._scv()
        return guarded(self._is_stable(), wait, self.utilization(), *laws)
