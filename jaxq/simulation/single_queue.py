"""Simulation of a queue in steady state, from the sample paths that its `@simulation` method generates."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from .._core.domains import largest_whole_number
from .._jax.guards import gate, without_derivative_in
from .._sample_paths.fcfs import MAX_SERVERS
from .._sample_paths.runs import Path, Sizes
from ..queues.base import Queue
from .experiment import Experiment, group_size
from .intervals import MEANS, Findings
from .single_queue_intervals import summarise

# A wait below this fraction of the previous customer's sojourn is really a tie between an arrival and a departure,
# blurred by rounding in single or double precision.
_TIE = 1e-6


def simulate_queue(queue: Queue, key: Array, level: ArrayLike, customers: int, warmup: int, count: int) -> Findings:
    """Run `count` replications. The other arguments are those of `simulate`."""
    sizes = Sizes(warmup + customers, _largest(queue, "servers"), _largest(queue, "capacity"))
    return QueueExperiment(queue, key, level).run((sizes, warmup), count)


def _largest(queue: Queue, name: str) -> int:
    return largest_whole_number(name, getattr(queue, name), 1, MAX_SERVERS) if hasattr(queue, name) else 0


class QueueExperiment(Experiment):
    def _estimate(self, design: tuple[Sizes, int], replications: int, quantile: Array) -> Findings:
        sizes, warmup = design
        simulator = self.queue._simulator
        queue = lax.stop_gradient(self.queue) if simulator.jumps else gate(self.queue._is_stable(), self.queue)
        run_group = jax.vmap(lambda key: _averages(simulator.run(queue, key, sizes), warmup))
        runs = self._replicate(run_group, replications, group_size(sizes.customers))
        if not simulator.jumps:
            # At a load of 0 the derivative comes from the first waits to appear, and no run contains any.
            load = jnp.sum(queue.utilization())
            runs |= {name: without_derivative_in(gate(load == 0, load), runs[name]) for name in MEANS}
        return summarise(lax.stop_gradient(self.queue), runs, quantile)


def _averages(path: Path, warmup: int) -> dict[str, Array]:
    """The statistics of one run, after its warm-up.

    Besides the measures, `square` is the mean squared sojourn, `customers` is the number observed, and `rise` is the
    mean wait in the second half of the run minus that in the first.
    """

    def mean(values: Array, mask: Array) -> Array:
        return jnp.sum(jnp.where(mask, values, 0.0), axis=-1) / jnp.sum(mask, axis=-1)

    place = jnp.arange(path.waits.shape[-1]) - warmup
    watched, late = place >= 0, place >= (len(place) - warmup) // 2
    admitted = watched if path.blocked is None else watched & ~path.blocked
    counted = admitted if path.counted is None else watched & path.counted
    seen = counted if path.blocked is None else counted | (path.blocked & watched)
    # With classes, the previous customer's sojourn may be on another time scale, so each uses its own.
    tie = _TIE * (jnp.append(0.0, path.sojourns[:-1]) if counted.ndim == 1 else path.sojourns)
    found = {
        "mean_wait": mean(path.waits, counted),
        "mean_sojourn": mean(path.sojourns, counted),
        "prob_wait": mean(path.waits > tie, counted),
        "square": mean(path.sojourns**2, counted),
        "customers": jnp.sum(seen, axis=-1, dtype=float),
        "rise": mean(path.waits, counted & late) - mean(path.waits, counted & ~late),
    }
    if path.blocked is not None:
        found["prob_blocked"] = mean(path.blocked, watched)
    if path.abandoned is not None:
        found["prob_abandon"] = mean(path.abandoned, watched)
    return found
