"""One server with batch arrivals, solved through the queue in which each batch is one customer."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...._core.measure import measure
from ...._jax.guards import clip_rounding, guarded, plus, ratio, times
from ...._sample_paths import heavy_tails
from ....distributions.base import Distribution
from .single_server import SingleServer


class Merged(NamedTuple):
    """The queue in which each batch that is not empty is one customer."""

    load: Array
    mean_service: Array
    arrival_scv: Array
    service_scv: Array


class BatchServer(SingleServer):
    """Every measure follows from the wait of a batch's first customer (Kraemer and Langenbach-Belz, section 4)."""

    def _instants(self) -> tuple[Array, Array]:
        """The rate and the SCV of the instants at which batches, empty or not, arrive."""
        raise NotImplementedError

    def _batches(self) -> tuple[Distribution, Array, Array, Array]:
        """The service distribution, with `P(K > 0)`, `E[K]` and `E[K (K - 1)]` for the batch size `K`."""
        raise NotImplementedError

    @staticmethod
    def _first_wait(merged: Merged) -> Array:
        """The mean wait in the merged queue, if it is stable."""
        raise NotImplementedError

    @staticmethod
    def _first_prob_wait(merged: Merged) -> Array:
        raise NotImplementedError

    @measure
    def mean_wait(self) -> Array:
        """The mean wait of a customer, including any time spent behind others of the same batch.

        Returns:
            A time, averaged over customers and not over batches. It is `inf` if the queue is unstable.

        Example:
            >>> import jaxq as jq
            >>> queue = jq.BatchMG1(0.25, jq.Exponential(1.0), jq.Batch.geometric(2.0))
            >>> print(f"{queue.mean_wait():.2f}")
            3.00
        """
        service, _, size, pairs = self._batches()
        first = guarded(self._is_stable(), self._first_wait, self._merged())
        return plus(first, times(pairs / (2 * size), service._moment(1)))

    @measure
    def prob_wait(self) -> Array:
        """The probability that a customer has to wait. In a batch, all but the first always do.

        Returns:
            A probability, which is 1 if the queue is unstable.

        Example:
            >>> import jaxq as jq
            >>> queue = jq.BatchMG1(0.25, jq.Exponential(1.0), jq.Batch.geometric(2.0))
            >>> print(f"{queue.prob_wait():.2f}")
            0.75
        """
        _, nonempty, size, _ = self._batches()
        first = guarded(self._is_stable(), self._first_prob_wait, self._merged(), otherwise=1.0)
        return jnp.where(self._is_stable(), (size - nonempty + nonempty * first) / size, 1.0)

    @measure
    def idle_period_second_moment(self) -> Array:
        """The second moment of the length of an idle period, by Marshall's relation.

        Returns:
            `E[I^2]` for an idle period `I`, in units of time squared. It is 0 if the queue is unstable.

        Example:
            >>> import jaxq as jq
            >>> queue = jq.BatchMG1(0.25, jq.Exponential(1.0), jq.Batch.geometric(2.0))
            >>> print(f"{queue.idle_period_second_moment():.1f}")
            32.0
        """

        def moment(queue: BatchServer) -> Array:
            return ratio(queue._idle_squares(), queue.entry_rate() ** 2 * queue._prob_no_wait())

        return guarded(self._is_stable(), moment, self, otherwise=0.0)

    @measure
    def departure_scv(self) -> Array:
        """The squared coefficient of variation (SCV) of the times between departures.

        Customers depart one at a time, even if they arrived in a batch.

        Returns:
            Their variance over their squared mean. If the queue is unstable, it is the SCV of the service time.

        Example:
            >>> import jaxq as jq
            >>> queue = jq.BatchMG1(0.25, jq.Exponential(1.0), jq.Batch.geometric(2.0))
            >>> print(f"{queue.departure_scv():.2f}")
            2.00
        """
        scv = self._batches()[0]._scv()

        def stable(queue: BatchServer, scv: Array) -> Array:
            load = queue.utilization()
            return clip_rounding(plus(times(load**2, scv), queue._idle_squares() - (1 - load) ** 2))

        return guarded(self._is_stable() & ~jnp.isinf(scv), stable, self, scv, otherwise=scv)

    def _idle_squares(self) -> Array:
        """The mean square of the idle time after a departure, in units of the mean time between customers."""
        _, nonempty, size, _ = self._batches()
        merged = self._merged()
        load, _, arrival_scv, service_scv = merged
        queued = load * self._first_wait(merged._replace(mean_service=jnp.ones(())))
        return size / nonempty * (arrival_scv + load**2 * service_scv + (1 - load) * (1 - load - 2 * queued))

    @measure
    def _merged(self) -> Merged:
        service, nonempty, size, pairs = self._batches()
        sizes_scv = clip_rounding(nonempty * (pairs + size) / size**2 - 1)
        return Merged(
            self.utilization(),
            times(size / nonempty, service._moment(1)),
            plus(times(nonempty, self._instants()[1]), 1 - nonempty),
            plus(times(nonempty / size, service._scv()), sizes_scv),
        )

    def _prob_no_wait(self) -> Array:
        _, nonempty, size, _ = self._batches()
        return nonempty / size * (1 - guarded(self._is_stable(), self._first_prob_wait, self._merged(), otherwise=1.0))

    def entry_rate(self) -> Array:
        return times(self._instants()[0], self._batches()[2])

    def mean_service(self) -> Array:
        return self._batches()[0]._moment(1)

    def _tails(self, draws: Array) -> dict[str, heavy_tails.Index]:
        service, _, size, pairs = self._batches()
        # Large batches may be so rare that a run meets too few of them.
        batch = getattr(self, "batch", None)
        fourth = jnp.ones(()) if batch is None else batch._fourth_moment()
        rare = heavy_tails.of_rare_values(pairs + size, fourth, draws / size)
        own = heavy_tails.heaviest(heavy_tails.of_distribution(service, draws), rare)
        found = heavy_tails.of_queue(own, heavy_tails.only_if(self._instants()[0] > 0, own))
        return heavy_tails.also_delayed(found, heavy_tails.only_if(pairs > 0, own))  # by the others of a batch


def two_moment_wait(merged: Merged) -> Array:
    """`rho h (ca^2 + cs^2) / (2 (1 - rho))`, which is exact for Poisson arrivals."""
    load, mean, arrival_scv, service_scv = merged
    return times(load * mean / (2 * (1 - load)), plus(arrival_scv, service_scv))
