"""Kraemer and Langenbach-Belz's two-moment approximation to GI/G/1."""

import jax.numpy as jnp
from jax import Array

from .._core.parameters import converted
from .._sample_paths.runs import draw_customers, in_batches
from ..distributions.batch import BatchDistribution, as_batch
from ..extend import Distribution, Path, Sizes, distribution, guarded, ratio, serve_in_order, simulation, times
from ..queues._methods.identities.batches import BatchServer, Merged, two_moment_wait


def smooth_arrivals_factor(load: Array, arrival_scv: Array, service_scv: Array) -> Array:
    """The factor in (1.3) for an arrival SCV below 1, and 1 above."""
    spread = load * (arrival_scv + service_scv)

    def factor(load: Array, ca: Array, cs: Array) -> Array:
        return jnp.exp(-2 * (1 - load) * (1 - ca) ** 2 / (3 * load * (ca + cs)))

    limit = jnp.where((arrival_scv < 1) & (spread <= 1e-100), 0.0, 1.0)
    applies = (arrival_scv < 1) & (spread > 1e-100) & (spread < jnp.inf)
    return guarded(applies, factor, load, arrival_scv, service_scv, otherwise=limit)


def wait_factor(load: Array, ca: Array, cs: Array) -> Array:
    """The factor in (1.3), for the SCVs `ca` of the arrivals and `cs` of the service."""

    def bursty(load: Array, ca: Array, cs: Array) -> Array:
        return jnp.exp(-(1 - load) * (ca - 1) / (ca + 4 * cs))

    return guarded((ca > 1) & (ca + cs < jnp.inf), bursty, load, ca, cs, otherwise=smooth_arrivals_factor(load, ca, cs))


class KLB(BatchServer):
    """GI/G/1 from two moments of each law, with batch arrivals if `batch` is given.

    It is exact for Poisson arrivals. With `batch`, `arrivals` is the time between batches, empty or not.

    >>> from jaxq import Erlang
    >>> print(f"{KLB(Erlang(2, 2.0), Erlang(4, 5.0)).mean_wait():.4f}")  # exactly, 1.1049
    1.1352
    """

    arrivals: Distribution = distribution()
    service: Distribution = distribution()
    batch: BatchDistribution | None = converted(lambda name, b: b if b is None else as_batch(name, b), default=None)

    @staticmethod
    def _first_wait(merged: Merged) -> Array:
        """Their (1.3)."""
        load, _, ca, cs = merged
        return times(two_moment_wait(merged), wait_factor(load, ca, cs))

    @staticmethod
    def _first_prob_wait(merged: Merged) -> Array:
        """Their (1.4); for smooth arrivals over one denominator, where it has no negative term."""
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
