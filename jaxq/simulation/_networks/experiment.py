"""The size of a network's simulation, and its replications."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core.domains import largest_whole_number, open_probability
from ..._core.measure import measure
from ..._core.parameters import Parametric, Real, parameter
from ..._numerics.student import student_quantile
from ..._sample_paths.fcfs import MAX_SERVERS
from ...networks.closed import ClosedNetwork
from ...networks.multiclass import MulticlassNetwork
from ...networks.open import OpenNetwork
from ..intervals import Interval
from . import closed, open
from .intervals import Ratio, known, summarise
from .tally import Length, Tally

Network = OpenNetwork | ClosedNetwork | MulticlassNetwork

MOST_EVENTS = 10**8
# Replications run side by side, as many as have this many events between them, up to a number that fills the vector
# units.
_AT_ONCE, _MOST_TOGETHER = 2**25, 32


class Design(NamedTuple):
    """`slots` are the most servers at each node of an open network, over a batch."""

    length: Length
    replications: int
    slots: tuple[int, ...]


def design_for(network: Network, customers: int, warmup: int, replications: int) -> Design:
    nodes = (network.arrival_rates if isinstance(network, OpenNetwork) else network.demands).shape[-1]
    length = Length(warmup * (nodes + 1), (customers + 1) // 2 * (nodes + 1))
    if length.in_all > MOST_EVENTS:
        raise ValueError(
            f"A run of a network with {nodes:,} nodes may have at most {MOST_EVENTS // (nodes + 1):,} customers, "
            f"with its warm-up, but got {customers + warmup:,}. Give fewer customers, and more replications."
        )
    if isinstance(network, MulticlassNetwork):
        largest_whole_number("populations", network.populations, 0, 10**6)
    if not isinstance(network, OpenNetwork):
        return Design(length, replications, ())
    largest_whole_number("servers", network.servers, 1, MAX_SERVERS)
    servers = np.asarray(network.servers).reshape(-1, network.servers.shape[-1])
    return Design(length, replications, tuple(np.broadcast_to(servers.max(0, initial=1), nodes).astype(int).tolist()))


class NetworkExperiment(Parametric):
    network: Any
    key: Array
    level: Real = parameter(open_probability)

    def _undeclared_rank(self, leaf: Any) -> int:
        return np.ndim(leaf)

    @measure(design=lambda _, design: design)
    def run(self, design: Design) -> tuple[dict[str, Interval], dict[str, Array]]:
        (length, count, slots), network = design, self.network
        engine: Any = open if isinstance(network, OpenNetwork) else closed
        most = max(1, min(_MOST_TOGETHER, _AT_ONCE // length.in_all))
        rounds = -(-count // most)
        keys = jax.random.split(self.key, (rounds, -(-count // rounds)))
        halves = lax.map(lambda keys: engine.tallies(network, keys, slots, length), keys)
        halves = Tally(*(jnp.moveaxis(part, 0, -2).reshape(*part.shape[1:-1], -1)[..., :count] for part in halves))
        halves = _unless_empty(engine.is_empty(network), halves)
        runs = Tally(*(jnp.sum(part, axis=0) for part in halves))

        quantile = student_quantile((1 + self.level) / 2, count - 1) if count > 1 else jnp.array(jnp.nan)
        outlook = engine.outlook(*lax.stop_gradient((network, runs)))
        found, doubts = summarise(halves, runs, outlook, quantile, _totals(network, runs, outlook.servers))
        if isinstance(network, OpenNetwork):  # Utilization is the offered load, which a busy server cannot show.
            found["utilization"] = known(outlook.is_overloaded, network.utilization(), found["utilization"])
        return found, doubts


def _unless_empty(is_empty: Array, tally: Tally) -> Tally:
    """With no customers there are no events, and what the loop has counted means nothing."""
    return Tally(jnp.where(is_empty, 1.0, tally.time), *(jnp.where(is_empty, 0.0, part) for part in tally[1:]))


def _totals(network: Network, runs: Tally, servers: Array) -> dict[str, Ratio]:
    waiting, serving = runs.waiting, runs.serving
    if isinstance(network, OpenNetwork):
        waiting, serving = jnp.sum(waiting, axis=0), jnp.sum(serving, axis=0)
        flows, passed = runs.completed, runs.time * jnp.sum(network.arrival_rates)
    else:
        waiting, serving = jnp.sum(waiting, axis=-2), jnp.sum(serving, axis=-2)
        flows = passed = jnp.mean(runs.completed, axis=-2)
        servers = servers if isinstance(network, MulticlassNetwork) else network._servers()
    busy = jnp.sum(runs.serving, axis=0) if isinstance(network, MulticlassNetwork) else runs.serving
    return {
        "throughput": Ratio(flows, runs.time),
        "utilization": Ratio(busy / servers[:, None], runs.time),
        "end_to_end_wait": Ratio(waiting, passed),
        "end_to_end_sojourn": Ratio(waiting + serving, passed),
    }
