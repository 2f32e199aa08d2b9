"""Identities that hold for every single server with renewal arrivals and unlimited room."""

import jax.numpy as jnp
from jax import Array

from ...._core.measure import measure
from ...._jax.guards import clip_rounding, guarded, ratio, times
from ....distributions.base import Distribution
from ...base import UnlimitedRoom


class SingleServer(UnlimitedRoom):
    """A GI/G/1 queue: Marshall's and Rice's relations give the rest from the mean wait and `_prob_no_wait`."""

    def _scvs(self) -> tuple[Array, Array]:
        """The SCVs of the interarrival and service times."""
        raise NotImplementedError

    def _prob_no_wait(self) -> Array:
        """The chance that an arrival starts a busy period, without cancellation; any value if unstable."""
        raise NotImplementedError

    @measure
    def utilization(self) -> Array:
        """The offered load: the arrival rate times the mean service time. It may exceed 1."""
        return times(self.entry_rate(), self.mean_service())

    @measure
    def throughput(self) -> Array:
        """The rate of departures: the arrival rate, or the service rate if that is lower."""
        return jnp.where(self._is_stable(), self.entry_rate(), ratio(1.0, self.mean_service()))

    @measure
    def mean_busy_period(self) -> Array:
        """The mean length of an unbroken spell of service."""
        return guarded(self._is_stable(), ratio, self.mean_service(), self._prob_no_wait())

    @measure
    def mean_idle_period(self) -> Array:
        """The mean length of a spell with nobody present; 0 if the queue grows without end."""

        def idle(slack: Array, rate: Array, first: Array) -> Array:
            return ratio(slack, rate * first)

        operands = self._slack(), self.entry_rate(), self._prob_no_wait()
        return guarded(self._is_stable(), idle, *operands, otherwise=0.0)

    @measure
    def departure_scv(self) -> Array:
        """The SCV of the times between departures; that of the service if the queue grows without end."""
        arrivals, service = self._scvs()

        def marshall(arrivals: Array, service: Array, load: Array, slack: Array, waiting: Array) -> Array:
            return clip_rounding(arrivals + 2 * times(load**2, service) - 2 * slack * waiting)

        stable, waiting = self._is_stable(), self.mean_in_queue()
        finite = ~jnp.isinf(arrivals) & ~jnp.isinf(waiting)
        limit = jnp.where(stable, jnp.inf, service)
        return guarded(
            stable & finite, marshall, arrivals, service, self.utilization(), self._slack(), waiting, otherwise=limit
        )


class RenewalServer(SingleServer):
    """A single server whose arrivals are given by the law of their gaps."""

    arrivals: Distribution

    def entry_rate(self) -> Array:
        return ratio(1.0, self.arrivals._moment(1))

    def _slack(self) -> Array:
        gaps, service = self.arrivals._moment(1), self.mean_service()
        finite = (gaps > 0) & (gaps + service < jnp.inf)
        return guarded(finite, lambda gaps, service: (gaps - service) / gaps, gaps, service, otherwise=1.0)
