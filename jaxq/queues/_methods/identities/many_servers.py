"""What the exact and the approximate queue with several servers and any laws share."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ...._core.measure import measure
from ...._jax.guards import ratio, times
from ...._sample_paths import heavy_tails
from ...._sample_paths.runs import Path, Sizes, draw_customers, serve_in_order, simulation
from ....distributions.base import Distribution
from ...base import UnlimitedRoom


class ManyServers(UnlimitedRoom):
    arrivals: Any
    service: Distribution
    servers: Array

    @measure
    def utilization(self) -> Array:
        """The offered load a server. It may exceed 1."""
        return times(self.entry_rate(), self.mean_service() / self.servers)

    @measure
    def throughput(self) -> Array:
        """The rate of departures: the arrival rate, or the most that the servers can do."""
        return jnp.minimum(self.entry_rate(), ratio(self.servers, self.mean_service()))

    def entry_rate(self) -> Array:
        return ratio(1.0, self.arrivals._moment(1))

    def mean_service(self) -> Array:
        return self.service._moment(1)

    @simulation(jumps=None)
    def _run(self, key: Array, sizes: Sizes) -> Path:
        gaps, services = draw_customers(key, sizes.customers, self.arrivals, self.service)
        return serve_in_order(gaps, services, sizes, self.servers)

    def _tails(self, draws: Array) -> dict[str, heavy_tails.Index]:
        own = heavy_tails.of_distribution(self.service, draws)
        return heavy_tails.of_queue(own, heavy_tails.with_spare_servers(own, self.servers * self._slack()))

    def _may_wait(self) -> Array:
        return jnp.asarray(self.service._traits().high > self.servers * self.arrivals._traits().low)
