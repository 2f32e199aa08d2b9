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
from .quantiles import kept, pooled_quantiles, stride_for, with_limits
from .single_queue_intervals import summarise

# A wait below this fraction of the previous customer's sojourn is really a tie between an arrival and a departure,
# blurred by rounding in single or double precision.
_TIE = 1e-6


def simulate_queue(
    queue: Queue, key: Array, level: ArrayLike, customers: int, warmup: int, count: int, quantiles: Array | None
) -> Findings:
    """Run `count` replications. The other arguments are those of `simulate`."""
    sizes = Sizes(warmup + customers, _largest(queue, "servers"), _largest(queue, "capacity"))
    return QueueExperiment(queue, key, level, quantiles=quantiles).run((sizes, warmup), count)


def _largest(queue: Queue, name: str) -> int:
    return largest_whole_number(name, getattr(queue, name), 1, MAX_SERVERS) if hasattr(queue, name) else 0


class QueueExperiment(Experiment):
    def _estimate(self, design: tuple[Sizes, int], replications: int, quantile: Array) -> Findings:
        sizes, warmup = design
        simulator = self.queue._simulator
        queue = lax.stop_gradient(self.queue) if simulator.jumps else gate(self.queue._is_stable(), self.queue)

        def run(key: Array) -> tuple[dict[str, Array], dict[str, Array]]:
            path = simulator.run(queue, key, sizes)
            return _averages(path, warmup), {} if self.quantiles is None else _samples(path, warmup, replications)

        runs, samples = self._replicate(jax.vmap(run), replications, group_size(sizes.customers))
        if not simulator.jumps:
            # At a load of 0 the derivative comes from the first waits to appear, and no run contains any.
            load = jnp.sum(queue.utilization())
            runs |= {name: without_derivative_in(gate(load == 0, load), runs[name]) for name in MEANS}
        found, doubts = summarise(lax.stop_gradient(self.queue), runs, quantile)
        for name, times in samples.items():
            classes = (jnp.arange(times.shape[1])[:, None], times.shape[1]) if times.ndim == 3 else ()
            estimate = pooled_quantiles(times, self.quantiles, quantile, *classes)
            found[name] = with_limits(estimate, ~lax.stop_gradient(self.queue)._is_stable(), doubts["short"])
        return found, doubts


def _counted(path: Path, watched: Array) -> Array:
    """The customers whose times are measured, with a row for each class if there are classes."""
    if path.counted is not None:
        return watched & path.counted
    return watched if path.blocked is None else watched & ~path.blocked


def _waited(path: Path, counted: Array) -> Array:
    # With classes, the previous customer's sojourn may be on another time scale, so each uses its own.
    return path.waits > _TIE * (jnp.append(0.0, path.sojourns[:-1]) if counted.ndim == 1 else path.sojourns)


def _samples(path: Path, warmup: int, replications: int) -> dict[str, Array]:
    """The times that one run keeps for quantiles."""
    counted = _counted(path, jnp.arange(path.waits.shape[-1]) >= warmup)
    times = {
        "wait_quantile": jnp.where(_waited(path, counted), 1.0, 0.0) * path.waits,
        "sojourn_quantile": path.sojourns,
    }
    stride = stride_for(replications * counted[..., warmup:].size)
    return {name: kept(each[..., warmup:], counted[..., warmup:], stride) for name, each in times.items()}


def _averages(path: Path, warmup: int) -> dict[str, Array]:
    """The statistics of one run, after its warm-up.

    Besides the measures, `square` is the mean squared sojourn, `customers` is the number observed, and `rise` is the
    mean wait in the second half of the run minus that in the first.
    """

    def mean(values: Array, mask: Array) -> Array:
        return jnp.sum(jnp.where(mask, values, 0.0), axis=-1) / jnp.sum(mask, axis=-1)

    place = jnp.arange(path.waits.shape[-1]) - warmup
    watched, late = place >= 0, place >= (len(place) - warmup) // 2
    counted = _counted(path, watched)
    seen = counted if path.blocked is None else counted | (path.blocked & watched)
    found = {
        "mean_wait": mean(path.waits, counted),
        "mean_sojourn": mean(path.sojourns, counted),
        "prob_wait": mean(_waited(path, counted), counted),
        "square": mean(path.sojourns**2, counted),
        "customers": jnp.sum(seen, axis=-1, dtype=float),
        "rise": mean(path.waits, counted & late) - mean(path.waits, counted & ~late),
    }
    if path.blocked is not None:
        found["prob_blocked"] = mean(path.blocked, watched)
    if path.abandoned is not None:
        found["prob_abandon"] = mean(path.abandoned, watched)
    return found
