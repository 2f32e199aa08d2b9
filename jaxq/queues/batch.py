"""One server fed by batches."""

import jax.numpy as jnp
from jax import Array

from .._core.parameters import converted
from .._sample_paths.runs import draw_customers, in_batches, poisson
from ..distributions.batch import BatchDistribution, as_batch
from ..extend import Distribution, Path, Real, Sizes, distribution, non_negative, parameter, serve_in_order, simulation
from ._methods.identities.batches import BatchServer, Merged, two_moment_wait


class BatchMG1(BatchServer):
    """M/G/1 whose arrivals are batches. `arrival_rate` counts batches, empty ones included.

    >>> from jaxq import Batch, Exponential
    >>> print(f"{BatchMG1(0.25, Exponential(1.0), Batch.geometric(2.0)).mean_wait():.3f}")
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
