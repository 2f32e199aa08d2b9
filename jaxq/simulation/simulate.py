"""Simulation of a model, with confidence limits."""

from __future__ import annotations

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .._core.domains import checked, largest_whole_number, non_negative, open_probability, random_key, whole_number
from .._core.measure import measure
from .._core.padding import trimmed
from .._core.parameters import Parametric, Real, Result, parameter
from .._jax.guards import gate, without_derivative_in
from .._jax.internals.tracers import is_traced
from .._sample_paths.fcfs import MAX_SERVERS
from .._sample_paths.runs import BLOCKING, GIVING_UP, Path, Sizes
from ..networks.multiclass import MulticlassNetwork
from ..queues._methods.schedules.base import Scheduled
from ..queues.base import Queue
from ._networks import experiment as networks
from .intervals import MEANS, Interval, summarise
from .scheduled import ScheduledExperiment, design_for

# Replications run side by side, as many as hold this many customers between them, up to a number that fills the
# vector units.
_AT_ONCE, _MOST_TOGETHER = 2**21, 64
MAX_CUSTOMERS = 10**8
# A wait below this share of the last customer's sojourn is a tie, blurred by rounding in single or double precision.
_TIE = 1e-6

_SEVERAL_CLASSES = "classes drift apart"

_WARNINGS = {
    "drift": "The waits were still rising after the warm-up, so the means are too low. Simulate more customers.",
    "short": "A run is shorter than the time that this queue takes to settle, so its upper limits are open. Simulate "
    "more customers.",
    "seldom": "Some runs never reached a node, so its limits are open. Simulate more customers.",
    "heavy": "A law has so heavy a tail that a run misses the long times that matter. The values are likely to be too "
    "low, and the upper limits are widened, or infinite.",
}


class Simulation(Result):
    """Each measure is an `Interval`. Differentiating one whose pathwise derivative is biased raises an error."""

    _measures: dict[str, Interval]
    _doubts: dict[str, Array]
    _moved: Array  # 0, with a derivative in every parameter
    _jumps: str | None = eqx.field(static=True)

    _shown = ("mean_wait", "mean_sojourn", "prob_wait")

    @property
    def mean_wait(self) -> Interval:
        return self._get("mean_wait", self._jumps)

    @property
    def mean_sojourn(self) -> Interval:
        return self._get("mean_sojourn", self._jumps)

    @property
    def prob_wait(self) -> Interval:
        return self._get("prob_wait", "a customer starts to wait")

    @property
    def prob_blocked(self) -> Interval:
        return self._get("prob_blocked", BLOCKING)

    @property
    def prob_abandon(self) -> Interval:
        return self._get("prob_abandon", GIVING_UP)

    @property
    def service_level(self) -> Interval:
        if "service_level" not in self._measures:
            raise AttributeError("For a service level, simulate a model with a schedule, and give the time as within=.")
        return self._get("service_level", "a customer is served in time or not")

    @property
    def warnings(self) -> list[str]:
        """Reasons to doubt the limits."""
        return [message for name, message in _WARNINGS.items() if np.any(self._doubts.get(name, 0) > 0)]

    def _get(self, name: str, jumps: str | None) -> Interval:
        found = self._measures[name]
        return jax.tree.map(lambda x: _refused(name, jumps, x, jnp.sum(self._moved)), found) if jumps else found


class NetworkSimulation(Simulation):
    """With the other measures of a network, in the shapes that the model gives them."""

    _shown = ("mean_wait", "throughput", "end_to_end_sojourn")

    @property
    def mean_in_queue(self) -> Interval:
        return self._get("mean_in_queue", self._jumps)

    @property
    def mean_in_system(self) -> Interval:
        return self._get("mean_in_system", self._jumps)

    @property
    def throughput(self) -> Interval:
        return self._get("throughput", self._jumps)

    @property
    def utilization(self) -> Interval:
        return self._get("utilization", self._jumps)

    @property
    def end_to_end_wait(self) -> Interval:
        return self._get("end_to_end_wait", self._jumps)

    @property
    def end_to_end_sojourn(self) -> Interval:
        return self._get("end_to_end_sojourn", self._jumps)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _refused(name: str, jumps: str, value: Array, moved: Array) -> Array:
    return value


@_refused.defjvp
def _refuse(name: str, jumps: str, primals: Any, tangents: Any) -> Any:
    if jumps == _SEVERAL_CLASSES:
        raise TypeError(
            f"The pathwise derivative of the simulated {name} is refused: with several classes, its noise does not "
            "shrink as a run grows. Differentiate the model's own measure."
        )
    raise TypeError(
        f"The pathwise derivative of the simulated {name} would be biased: a path jumps when {jumps}, and its "
        "slope does not see that. Differentiate the model's own measure."
    )


def simulate(
    queue: Any,
    key: Array,
    customers: int = 100_000,
    replications: int = 16,
    *,
    warmup: int | None = None,
    level: ArrayLike = 0.95,
    within: ArrayLike | None = None,
) -> Simulation:
    """Run `replications` independent paths of a model, each of `customers` after a warm-up.

    The `warmup` customers, by default a quarter as many, are not counted. The limits come from the spread between
    replications, and are widened for heavy tails and for events that were seldom or never seen. A mean that is
    infinite, by instability or by a heavy tail, gives `inf`. `approx.KLB` and `approx.GIGc` are simulated as the true
    queues that they approximate. Parameters broadcast, on common random numbers.

    Where service is first come, first served and nobody is lost, `mean_wait` and `mean_sojourn` have unbiased
    derivatives. One in a probability that picks a branch or a batch size, or in a load of 0, would be biased, and is
    NaN.

    A network gives one value a node, and all the measures that the model has. Its run has `customers` visits a node,
    on average. An open one has gamma times, and a closed one exponential times. With one class of customers, the
    derivatives in times and rates are unbiased. One in the routing, or in one of several outside streams, is NaN.

    A model with a schedule gives one value a period. A replication then has as many whole days as hold `customers`, and
    only a cyclic one warms up. `within` asks for the `service_level` at that time.

    >>> import jaxq as jq
    >>> wait = simulate(jq.MMc(1.5, 1.0, servers=2), jax.random.key(0)).mean_wait
    >>> bool(wait.low < 9 / 7 < wait.high)
    True
    """
    if not isinstance(queue, Queue | Scheduled):
        raise TypeError(f"simulate takes a model, such as MG1(0.5, Exponential(1.0)), but got {queue!r}.")
    customers = whole_number("customers", customers, 2, MAX_CUSTOMERS)
    warmup = whole_number("warmup", customers // 4 if warmup is None else warmup, 0, MAX_CUSTOMERS)
    replications = whole_number("replications", replications, 1, 10**7)
    result = Simulation
    jumps: str | None = "a customer arrives in one period or the next"
    if isinstance(queue, Scheduled):
        deadline = checked("within", 0.0 if within is None else within, non_negative)
        plan, runs = design_for(queue._prepared(), customers, warmup, replications)
        longer = queue._with_fillers()
        found, doubts = ScheduledExperiment(longer, random_key(key), level, deadline, float(runs)).run(plan)
        found = trimmed(found, queue._prepared()._count(), in_front=True)
        if within is None:
            del found["service_level"]
    elif within is not None:
        raise TypeError(f"within is for a model with a schedule, such as TimeVaryingMGc, not {type(queue).__name__}.")
    elif queue._simulator is None and isinstance(queue, networks.Network):
        design = networks.design_for(queue, customers, warmup, replications)
        result, jumps = NetworkSimulation, _SEVERAL_CLASSES if isinstance(queue, MulticlassNetwork) else None
        network = lax.stop_gradient(queue._prepared()) if jumps else queue
        found, doubts = networks.NetworkExperiment(network, random_key(key), level).run(design)
    elif queue._simulator is None:
        raise TypeError(
            f"{type(queue).__name__} has no simulation. A model of your own marks one with jaxq.extend.simulation."
        )
    else:
        sizes = Sizes(warmup + customers, _largest(queue, "servers"), _largest(queue, "capacity"))
        found, doubts = _Experiment(queue, random_key(key), level).run((sizes, warmup, replications))
        jumps = queue._simulator.jumps
    leaves = [leaf for leaf in jax.tree.leaves((queue, within)) if is_traced(leaf)]
    moved = sum((jnp.sum(leaf - lax.stop_gradient(leaf)) for leaf in leaves), jnp.zeros(()))
    return result(found, lax.stop_gradient(doubts), moved, jumps)


def _largest(queue: Queue, name: str) -> int:
    return largest_whole_number(name, getattr(queue, name), 1, MAX_SERVERS) if hasattr(queue, name) else 0


def _averages(path: Path, warmup: int) -> dict[str, Array]:
    """What one run shows after its warm-up."""

    def mean(values: Array, mask: Array) -> Array:
        return jnp.sum(jnp.where(mask, values, 0.0), axis=-1) / jnp.sum(mask, axis=-1)

    place = jnp.arange(path.waits.shape[-1]) - warmup
    watched, late = place >= 0, place >= (len(place) - warmup) // 2
    counted = watched if path.blocked is None else watched & ~path.blocked
    if path.counted is not None:
        counted = watched & path.counted
    seen = counted if path.blocked is None else counted | (path.blocked & watched)
    # With classes, the last customer's sojourn says nothing of this one's scale.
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


class _Experiment(Parametric):
    queue: Any
    key: Array
    level: Real = parameter(open_probability)

    def _undeclared_rank(self, leaf: Any) -> int:
        return np.ndim(leaf)

    @measure(design=lambda _, design: design)
    def run(self, design: tuple[Sizes, int, int]) -> tuple[dict[str, Interval], dict[str, Array]]:
        sizes, warmup, replications = design
        simulator = self.queue._simulator
        queue = lax.stop_gradient(self.queue) if simulator.jumps else gate(self.queue._is_stable(), self.queue)

        def one(key: Array) -> dict[str, Array]:
            return _averages(simulator.run(queue, key, sizes), warmup)

        most = max(1, min(_MOST_TOGETHER, _AT_ONCE // sizes.customers))
        together = max(n for n in range(1, most + 1) if replications % n == 0)
        keys = jax.random.split(self.key, (replications // together, together))
        runs = jax.tree.map(lambda x: x.reshape(replications, *x.shape[2:]), lax.map(jax.vmap(one), keys))
        if not simulator.jumps:  # With no load, no run meets the first waits, on which the slope rests.
            load = jnp.sum(queue.utilization())
            runs |= {name: without_derivative_in(gate(load == 0, load), runs[name]) for name in MEANS}
        return summarise(lax.stop_gradient(self.queue), runs, self.level)
