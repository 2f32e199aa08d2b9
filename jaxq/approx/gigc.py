"""Allen and Cunneen's approximation to GI/G/c."""

from jax import Array

from ..extend import Distribution, Real, distribution, guarded, measure, parameter, plus, positive, times
from ..queues._methods.identities.many_servers import ManyServers
from ..queues.mmc import MMc
from .klb import wait_factor


class GIGc(ManyServers):
    """A two-moment approximation to the GI/G/c queue: the Allen-Cunneen formula.

    The mean wait is that of M/M/c times `(ca^2 + cs^2) / 2`, where `ca^2` and `cs^2` are the squared coefficients of
    variation of the interarrival and service times. That is multiplied by Kraemer and Langenbach-Belz's correction, so
    with one server it equals `KLB`.

    It is exact for M/M/c and M/G/1. For bursty arrivals or many servers it can be wrong by a factor of a hundred.
    Prefer `jaxq.GIGc`, which solves the same queue, unless you need a quick figure or a derivative in `servers`.

    Args:
        arrivals: The distribution of the times between arrivals, not a rate. For Poisson arrivals, give
            `Exponential(arrival_rate)`. Only its mean and variance are used.
        service: The distribution of service times. Only its mean and variance are used, so `from_scv(mean, scv)` will
            do.
        servers: The number of servers (c), positive. It need not be whole, so the measures have derivatives in it.

    Raises:
        ValueError: A concrete parameter is out of range. A traced one gives NaN.
        TypeError: A parameter that must be a distribution is something else, such as a number.

    Example:
        >>> import jaxq as jq
        >>> queue = jq.approx.GIGc(arrivals=jq.Exponential(9.0), service=jq.Deterministic(1.0), servers=10)
        >>> print(f"{queue.mean_wait():.3f}")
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

        operands = self.mean_service(), self.servers, self.arrivals._scv(), self.service._scv()
        return guarded(self._is_stable(), wait, self.utilization(), *operands)
