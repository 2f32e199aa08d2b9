"""The M/G/1 queue with batch arrivals."""

import jax.numpy as jnp
from jax import Array

from .._core.parameters import converted
from .._sample_paths.runs import draw_customers, in_batches, poisson
from ..distributions.batch import BatchDistribution, as_batch
from ..extend import Distribution, Path, Real, Sizes, distribution, non_negative, parameter, serve_in_order, simulation
from ._methods.identities.batches import BatchServer, Merged, two_moment_wait


class BatchMG1(BatchServer):
    """The M[X]/G/1 queue: batches arrive as a Poisson process, and one server serves their customers one by one.

    Service is first come, first served. The measures are exact, and are per customer, not per batch. Customers arrive
    at `arrival_rate` times the mean batch size, and the queue is stable if that times the mean service time is below 1.

    Args:
        arrival_rate: Batches, not customers, per unit of time; at least 0. Empty batches count too.
        service: The distribution of one customer's service time.
        batch: The distribution of the number of customers in a batch: `Batch(probs)`, `Batch.geometric(mean)` or
            `Batch.poisson(mean)`.

    Raises:
        ValueError: A concrete parameter is out of range. A traced one gives NaN.
        TypeError: A parameter that must be a distribution is something else, such as a number.

    Example:
        >>> import jaxq as jq
        >>> queue = jq.BatchMG1(arrival_rate=0.25, service=jq.Exponential(1.0), batch=jq.Batch.geometric(2.0))
        >>> print(f"{queue.mean_wait():.3f}")
        3.000
    """

    arrival_rate: Real = parameter(non_negative)
    service: Distribution = distribution()
    batch: BatchDistribution = converted(as_batch)

    _first_wait = staticmethod(two_moment_wait)

    @staticmethod
    def _first_prob_wait(merged: Merged) -> Array:
        return merged.load

    def _instants(self) -> tuple[Array, Array]:
        return self.arrival_rate, jnp.ones(())

    def _batches(self) -> tuple[Distribution, Array, Array, Array]:
        return self.service, *self.batch._summary()

    @simulation(jumps=None)
    def _run(self, key: Array, sizes: Sizes) -> Path:
        gaps, services = draw_customers(key, sizes.customers, poisson(self.arrival_rate), self.service)
        return serve_in_order(in_batches(key, gaps, self.batch), services, sizes)
