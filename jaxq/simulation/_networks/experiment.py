"""The size of a network's simulation, and the measures that follow from its tallies."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ..._core.domains import largest_whole_number
from ..._sample_paths.fcfs import MAX_SERVERS
from ...networks.closed import ClosedNetwork
from ...networks.multiclass import MulticlassNetwork
from ...networks.open import OpenNetwork
from ..experiment import Experiment, group_size
from ..intervals import Findings, exact_where
from . import closed, open
from .intervals import Ratio, summarise
from .tally import Length, Tally

Network = OpenNetwork | ClosedNetwork | MulticlassNetwork

MOST_EVENTS = 10**8
# A group of runs that are simulated side by side has at most this many events, and this many runs.
_EVENTS_IN_A_GROUP, _RUNS_IN_A_GROUP = 2**25, 32


def simulate_network(queue: Network, key: Array, level: ArrayLike, customers: int, warmup: int, count: int) -> Findings:
    """Run `count` replications. The other arguments are those of `simulate`."""
    nodes = (queue.arrival_rates if isinstance(queue, OpenNetwork) else queue.demands).shape[-1]
    length = Length(warmup * (nodes + 1), (customers + 1) // 2 * (nodes + 1))
    if length.in_all > MOST_EVENTS:
        raise ValueError(
            f"A run of a network with {nodes:,} nodes may have at most {MOST_EVENTS // (nodes + 1):,} customers, "
            f"with its warm-up, but got {customers + warmup:,}. Give fewer customers, and more replications."
        )
    slots: tuple[int, ...] = ()  # For an open network, the most servers that each node has in any scenario.
    if isinstance(queue, OpenNetwork):
        largest_whole_number("servers", queue.servers, 1, MAX_SERVERS)
        servers = np.asarray(queue.servers).reshape(-1, queue.servers.shape[-1])
        slots = tuple(np.broadcast_to(servers.max(0, initial=1), nodes).astype(int).tolist())
    elif isinstance(queue, MulticlassNetwork):
        largest_whole_number("populations", queue.populations, 0, 10**6)
        queue = lax.stop_gradient(queue._prepared())  # `simulate` refuses its derivatives.
    return NetworkExperiment(queue, key, level).run((length, slots), count)


class NetworkExperiment(Experiment):
    def _estimate(self, design: tuple[Length, tuple[int, ...]], replications: int, quantile: Array) -> Findings:
        (length, slots), network = design, self.queue
        engine: Any = open if isinstance(network, OpenNetwork) else closed

        # A tally has its replications along the last axis, and the driver has them along the first.
        def run_group(keys: Array) -> Tally:
            return jax.tree.map(lambda part: jnp.moveaxis(part, -1, 0), engine.tallies(network, keys, slots, length))

        rows = self._replicate(run_group, replications, group_size(length.in_all, _EVENTS_IN_A_GROUP, _RUNS_IN_A_GROUP))
        halves = _unless_empty(engine.is_empty(network), Tally(*(jnp.moveaxis(part, 0, -1) for part in rows)))
        runs = Tally(*(jnp.sum(part, axis=0) for part in halves))
        profile = engine.profile(*lax.stop_gradient((network, runs)))
        found, doubts = summarise(halves, runs, profile, quantile, _totals(network, runs))
        if isinstance(network, OpenNetwork):  # Utilization is the offered load, which busy time cannot show above 1.
            found["utilization"] = exact_where(profile.is_overloaded, network.utilization(), found["utilization"])
        return found, doubts


def _unless_empty(is_empty: Array, tally: Tally) -> Tally:
    """Discard the tally of a network with no customers. It has no events, so the loop's counts mean nothing."""
    return Tally(jnp.where(is_empty, 1.0, tally.time), *(jnp.where(is_empty, 0.0, part) for part in tally[1:]))


def _totals(network: Network, runs: Tally) -> dict[str, Ratio]:
    """The measures whose definitions differ between open, closed and multiclass networks."""
    # The node axis is the last but one, before that of the replications.
    waiting, serving = jnp.sum(runs.waiting, axis=-2), jnp.sum(runs.serving, axis=-2)
    if isinstance(network, OpenNetwork):
        flows, passed = runs.completed, runs.time * jnp.sum(network.arrival_rates)
    else:
        flows = passed = jnp.mean(runs.completed, axis=-2)
    if isinstance(network, MulticlassNetwork):
        busy = jnp.sum(runs.serving, axis=0)
    else:
        servers = network._by_node()[1] if isinstance(network, OpenNetwork) else network._servers()
        busy = runs.serving / servers[:, None]
    return {
        "throughput": Ratio(flows, runs.time),
        "utilization": Ratio(busy, runs.time),
        "end_to_end_wait": Ratio(waiting, passed),
        "end_to_end_sojourn": Ratio(waiting + serving, passed),
    }
