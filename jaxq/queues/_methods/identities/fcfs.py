"""The simulation that the plain first-come, first-served queues share."""

from jax import Array

from ...._sample_paths.runs import Path, Sizes, draw_customers, serve_in_order, simulation
from ....distributions.base import Distribution
from ...base import Queue


class PlainFCFS(Queue):
    """A queue with single arrivals, an unlimited waiting room, and no rule but first come, first served."""

    def _simulation_inputs(self) -> tuple[Distribution, Distribution, Array | int]:
        """The distributions of interarrival and service times, and the number of servers."""
        raise NotImplementedError

    @simulation(jumps=None)
    def _run(self, key: Array, sizes: Sizes) -> Path:
        arrivals, service, servers = self._simulation_inputs()
        return serve_in_order(*draw_customers(key, sizes.customers, arrivals, service), sizes, servers)
