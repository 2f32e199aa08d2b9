"""What the exact and the approximate GI/G/c queue share."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ...._core.measure import measure
from ...._jax.guards import ratio, times
from ...._sample_paths import heavy_tails
from ....distributions.base import Distribution
from ...base import UnlimitedRoom
from .fcfs import PlainFCFS


class ManyServers(UnlimitedRoom, PlainFCFS):
    """Servers that share one queue, with general distributions of interarrival and service times."""

    arrivals: Any
    service: Distribution
    servers: Array

    @measure
    def utilization(self) -> Array:
        return times(self.entry_rate(), self.mean_service() / self.servers)

    @measure
    def throughput(self) -> Array:
        return jnp.minimum(self.entry_rate(), ratio(self.servers, self.mean_service()))

    def entry_rate(self) -> Array:
        return ratio(1.0, self.arrivals._moment(1))

    def mean_service(self) -> Array:
        return self.service._moment(1)

    def _simulation_inputs(self) -> tuple[Distribution, Distribution, Array]:
        return self.arrivals, self.service, self.servers

    def _tails(self, draws: Array) -> dict[str, heavy_tails.Index]:
        own = heavy_tails.of_distribution(self.service, draws)
        return heavy_tails.of_queue(own, heavy_tails.with_spare_servers(own, self.servers * self._slack()))

    def _may_wait(self) -> Array:
        return jnp.asarray(self.service._traits().high > self.servers * self.arrivals._traits().low)
