"""Kraemer and Langenbach-Belz's two-moment approximation to GI/G/1."""

import jax.numpy as jnp
from jax import Array

from .._core.parameters import converted
from .._sample_paths.runs import draw_customers, in_batches
from ..distributions.batch import BatchDistribution, as_batch
from ..extend import Distribution, Path, Sizes, distribution, guarded, ratio, serve_in_order, simulation, times
from ..queues._methods.identities.batches import BatchServer, Merged, two_moment_wait


def smooth_arrivals_factor(load: Array, arrival_scv: Array, service_scv: Array) -> Array:
    """The correction factor in the paper's equation (1.3) for an arrival SCV below 1. Otherwise it is 1."""
    spread = load * (arrival_scv + service_scv)

    def factor(load: Array, ca: Array, cs: Array) -> Array:
        return jnp.exp(-2 * (1 - load) * (1 - ca) ** 2 / (3 * load * (ca + cs)))

    limit = jnp.where((arrival_scv < 1) & (spread <= 1e-100), 0.0, 1.0)
    applies = (arrival_scv < 1) & (spread > 1e-100) & (spread < jnp.inf)
    return guarded(applies, factor, load, arrival_scv, service_scv, otherwise=limit)


def wait_factor(load: Array, ca: Array, cs: Array) -> Array:
    """The correction factor in equation (1.3), for the SCVs `ca` of the arrivals and `cs` of the service."""

    def bursty(load: Array, ca: Array, cs: Array) -> Array:
        return jnp.exp(-(1 - load) * (ca - 1) / (ca + 4 * cs))

    return guarded((ca > 1) & (ca + cs < jnp.inf), bursty, load, ca, cs, otherwise=smooth_arrivals_factor(load, ca, cs))


class KLB(BatchServer):
    """Kraemer and Langenbach-Belz's two-moment approximation to the GI/G/1 queue, with optional batch arrivals.

    It uses only the mean and the variance of each distribution, and is exact for Poisson arrivals. Otherwise it is best
    in heavy traffic: in the cases measured, the mean wait was within 10% at a utilization of 0.9, but up to 96% too low
    at 0.2 with regular arrivals. Where the distributions are known and there are no batches, prefer `GIG1`, which is
    exact.

    Args:
        arrivals: The distribution of the times between arrivals, not a rate. With `batch`, these are the times between
            batches, empty ones included.
        service: The distribution of one customer's service time.
        batch: The distribution of the number of customers in a batch: `Batch(probs)`, `Batch.geometric(mean)` or
            `Batch.poisson(mean)`. By default customers arrive one at a time.

    Raises:
        TypeError: A parameter that must be a distribution is something else, such as a number.

    Example:
        >>> import jaxq as jq
        >>> queue = jq.approx.KLB(arrivals=jq.Erlang(2, 2.0), service=jq.Erlang(4, 5.0))
        >>> print(f"{queue.mean_wait():.4f}")  # GIG1 gives 1.1049
        1.1352
    """

    arrivals: Distribution = distribution()
    service: Distribution = distribution()
    batch: BatchDistribution | None = converted(lambda name, b: b if b is None else as_batch(name, b), default=None)

    @staticmethod
    def _first_wait(merged: Merged) -> Array:
        """The paper's equation (1.3)."""
        load, _, ca, cs = merged
        return times(two_moment_wait(merged), wait_factor(load, ca, cs))

    @staticmethod
    def _first_prob_wait(merged: Merged) -> Array:
        """Equation (1.4). For an arrival SCV below 1 it is put over one denominator, so that no term is negative."""
        load, _, ca, cs = merged
        # The formulas have limits at an infinite SCV, which a huge one reaches.
        ca, cs = jnp.minimum(ca, 1e100), jnp.minimum(cs, 1e100)
        shared = load**2 * (4 * ca + cs)
        smooth = (1 - load) * ca * (ca + load * cs) + 2 * load**2 * (2 * ca + cs)
        bursty = 4 * load * (1 - load) * (ca - 1) / (jnp.where(ca > 1, ca, 1.0) + shared)
        return load * jnp.where(ca > 1, 1 + bursty, smooth / (1 - load + load * cs + shared))

    def _instants(self) -> tuple[Array, Array]:
        return ratio(1.0, self.arrivals._moment(1)), self.arrivals._scv()

    def _batches(self) -> tuple[Distribution, Array, Array, Array]:
        singly = jnp.ones(()), jnp.ones(()), jnp.zeros(())
        return self.service, *(singly if self.batch is None else self.batch._summary())

    @simulation(jumps=None)
    def _run(self, key: Array, sizes: Sizes) -> Path:
        gaps, services = draw_customers(key, sizes.customers, self.arrivals, self.service)
        return serve_in_order(gaps if self.batch is None else in_batches(key, gaps, self.batch), services, sizes)

    def _may_wait(self) -> Array | bool:
        return self.batch is not None or self.service._traits().high > self.arrivals._traits().low
