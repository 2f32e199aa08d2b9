"""The size of a network's simulation, and the measures that follow from its tallies."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ..._core.domains import largest_whole_number
from ..._jax.internals.tracers import known_value
from ..._sample_paths.fcfs import MAX_SERVERS
from ...networks.closed import ClosedNetwork
from ...networks.multiclass import MulticlassNetwork
from ...networks.open import OpenNetwork
from ..experiment import Experiment, group_size
from ..intervals import Findings, Interval, exact_where
from ..quantiles import ABSENT, kept, pooled_quantiles, stride_for, thinned, with_limits
from . import closed, open
from .intervals import Profile, Ratio, summarise
from .journeys import Visits, entries
from .tally import Length, Tally

Network = OpenNetwork | ClosedNetwork | MulticlassNetwork

# For quantiles a run's events are logged, which takes about 100 bytes for each.
MOST_EVENTS, MOST_LOGGED_EVENTS = 10**8, 2**25
# A wait below this fraction of its sojourn is really a tie between an arrival and a departure, blurred by rounding.
_TIE = 1e-8
# A group of runs that are simulated side by side has at most this many events, and this many runs.
_EVENTS_IN_A_GROUP, _RUNS_IN_A_GROUP = 2**25, 32


def simulate_network(
    queue: Network, key: Array, level: ArrayLike, customers: int, warmup: int, count: int, quantiles: Array | None
) -> Findings:
    """Run `count` replications. The other arguments are those of `simulate`."""
    nodes = (queue.arrival_rates if isinstance(queue, OpenNetwork) else queue.demands).shape[-1]
    length = Length(warmup * (nodes + 1), (customers + 1) // 2 * (nodes + 1))
    most = MOST_EVENTS if quantiles is None else MOST_LOGGED_EVENTS
    if length.in_all > most:
        raise ValueError(
            f"A run of a network with {nodes:,} nodes may have at most {most // (nodes + 1):,} customers, "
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
    elif (
        quantiles is not None and (sizes := known_value(queue.servers)) is not None and np.any(np.floor(sizes) != sizes)
    ):
        raise ValueError(f"For quantiles, a closed network's servers must be whole numbers or inf, but got {sizes}.")
    return NetworkExperiment(queue, key, level, quantiles=quantiles).run((length, slots), count)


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
        if self.quantiles is not None:
            found |= self._quantiles(engine, design, replications, quantile, profile, doubts["short"])
        return found, doubts

    def _quantiles(
        self,
        engine: Any,
        design: tuple[Length, tuple[int, ...]],
        count: int,
        t: Array,
        profile: Profile,
        is_short: Array,
    ) -> dict[str, Interval]:
        (length, slots), network = design, lax.stop_gradient(self.queue)
        shape, stride = profile.never_waits.shape, stride_for(2 * length.half * count)

        def run_group(keys: Array) -> dict[str, Array]:
            samples = _samples(engine.visits(network, keys[0], slots, length), length.warmup, stride)
            return {name: values[None] for name, values in samples.items()}

        rows = self._replicate_in_turn(run_group, count)

        def estimate(name: str, groups: Array, shape: tuple[int, ...], is_unstable: Array) -> Interval:
            times = jnp.where(engine.is_empty(network), ABSENT, rows[name])
            found = pooled_quantiles(times, self.quantiles, t, groups, math.prod(shape))
            return with_limits(jax.tree.map(lambda part: part.reshape(*shape, -1), found), is_unstable, is_short)

        waits, sojourns = (estimate(name, rows["node"], shape, profile.is_overloaded) for name in ("wait", "sojourn"))
        return {
            "wait_quantile": exact_where(profile.never_waits[..., None], 0.0, waits),
            "sojourn_quantile": sojourns,
            "end_to_end_quantile": estimate(
                "path", rows["node"] // shape[-1], shape[:-1], jnp.any(profile.is_overloaded)
            ),
        }


def _samples(visits: Visits, warmup: int, stride: int) -> dict[str, Array]:
    """The times that one run keeps for quantiles, and the node of each. They are those that end after the warm-up."""
    entry, sojourns = entries(visits), visits.end - visits.end[visits.previous]
    is_whole = (visits.node >= 0) & (visits.previous >= 0)
    times = {
        "wait": (jnp.where(visits.wait <= _TIE * sojourns, 0.0, visits.wait), is_whole),
        "sojourn": (sojourns, is_whole),
        "path": (visits.end - visits.end[entry], is_whole & visits.leaves & (entry >= 0)),
    }
    samples = {name: kept(each[warmup:], is_counted[warmup:], stride) for name, (each, is_counted) in times.items()}
    return samples | {"node": thinned(visits.node[warmup:], stride)}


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
