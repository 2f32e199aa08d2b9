"""Identities that hold for every single server with renewal arrivals and an unlimited waiting room."""

import jax.numpy as jnp
from jax import Array

from ...._core.measure import measure
from ...._jax.guards import clip_rounding, guarded, ratio, times
from ....distributions.base import Distribution
from ...base import UnlimitedRoom


class SingleServer(UnlimitedRoom):
    """A GI/G/1 queue. Marshall's and Rice's relations give these measures from `mean_wait` and `_prob_no_wait`."""

    def _scvs(self) -> tuple[Array, Array]:
        """The SCVs of the interarrival and service times."""
        raise NotImplementedError

    def _prob_no_wait(self) -> Array:
        """The probability that an arrival starts a busy period, free of cancellation. Any value if unstable."""
        raise NotImplementedError

    @measure
    def mean_busy_period(self) -> Array:
        """The mean length of a busy period: from an arrival at an empty system until it is next empty.

        Returns:
            A time, which is `inf` if the queue is unstable.

        Example:
            >>> import jaxq as jq
            >>> print(f"{jq.MG1(arrival_rate=0.5, service=jq.Exponential(1.0)).mean_busy_period():.1f}")
            2.0
        """
        return guarded(self._is_stable(), ratio, self.mean_service(), self._prob_no_wait())

    @measure
    def mean_idle_period(self) -> Array:
        """The mean length of an idle period: from when the system empties until the next arrival.

        Returns:
            A time, which is 0 if the queue is unstable.

        Example:
            >>> import jaxq as jq
            >>> print(f"{jq.MG1(arrival_rate=0.5, service=jq.Exponential(1.0)).mean_idle_period():.1f}")
            2.0
        """

        def idle(slack: Array, rate: Array, first: Array) -> Array:
            return ratio(slack, rate * first)

        operands = self._slack(), self.entry_rate(), self._prob_no_wait()
        return guarded(self._is_stable(), idle, *operands, otherwise=0.0)

    @measure
    def departure_scv(self) -> Array:
        """The squared coefficient of variation (SCV) of the times between departures.

        It comes from Marshall's formula, and says how variable the arrivals are at the next queue in a line.

        Returns:
            Their variance over their squared mean. If the queue is unstable, it is the SCV of the service time.

        Example:
            >>> import jaxq as jq
            >>> print(f"{jq.MG1(0.5, jq.Deterministic(1.0)).departure_scv():.2f}")
            0.75
        """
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
    """A single server whose arrivals are given by the distribution of interarrival times."""

    arrivals: Distribution

    def entry_rate(self) -> Array:
        return ratio(1.0, self.arrivals._moment(1))

    def _slack(self) -> Array:
        interarrival, service = self.arrivals._moment(1), self.mean_service()
        finite = (interarrival > 0) & (interarrival + service < jnp.inf)
        return guarded(finite, lambda mean, service: (mean - service) / mean, interarrival, service, otherwise=1.0)


class PoissonServer(UnlimitedRoom):
    """A single server with Poisson arrivals and an unlimited waiting room: M/G/1 and its variants."""

    arrival_rate: Array
    service: Distribution

    @measure
    def prob_wait(self) -> Array:
        """The probability that an arrival finds the server busy, and so has to wait.

        Returns:
            A probability. It equals the utilization, or is 1 if the queue is unstable.

        Example:
            >>> import jaxq as jq
            >>> print(f"{jq.MG1(arrival_rate=0.5, service=jq.Exponential(1.0)).prob_wait():.2f}")
            0.50
        """
        return jnp.where(self._is_stable(), self.utilization(), 1.0)

    def entry_rate(self) -> Array:
        return self.arrival_rate

    def mean_service(self) -> Array:
        return self.service._moment(1)
