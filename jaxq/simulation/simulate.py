"""`simulate`, which checks its arguments and hands each kind of model to its own simulator."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from .._core.domains import checked, open_probability, random_key, whole_number
from .._jax.internals.tracers import is_traced
from .._jax.placement import runs_on_a_cpu
from .._sample_paths.priority import OVERTAKING
from ..networks.line import ProductionLine
from ..networks.multiclass import MulticlassNetwork
from ..networks.workflow import Workflow
from ..queues._methods.schedules.base import Scheduled
from ..queues.base import Queue
from ..queues.multiclass import MulticlassQueue
from ._classes.experiment import simulate_classes
from ._lines.experiment import simulate_line
from ._networks.experiment import Network, simulate_network
from ._workflows.experiment import simulate_workflow
from .intervals import Interval as Interval  # Old pickles name this, and the results, here.
from .line_results import LineSimulation
from .multiclass_results import MulticlassSimulation
from .results import SEVERAL_CLASSES, NetworkSimulation, Simulation, WorkflowSimulation
from .scheduled import simulate_schedule
from .single_queue import simulate_queue

MAX_CUSTOMERS = 10**8


@runs_on_a_cpu
def simulate(
    queue: Queue | Scheduled | MulticlassQueue | ProductionLine,
    key: Array,
    customers: int = 100_000,
    replications: int = 16,
    *,
    warmup: int | None = None,
    level: ArrayLike = 0.95,
    within: ArrayLike | None = None,
    quantiles: ArrayLike | None = None,
) -> Simulation | LineSimulation:
    """Estimate a model's measures by simulation, with confidence intervals from independent replications.

    The intervals are Student t intervals, widened for heavy tails and for events that were seldom or never seen. A mean
    that is infinite, because of instability or a heavy tail, is given as `inf`. Parameters broadcast, and all scenarios
    use common random numbers. `approx.KLB` and `approx.GIGc` are simulated as the true queues that they approximate.

    Where service is first come, first served and nobody is lost, `mean_wait` and `mean_sojourn` have unbiased pathwise
    derivatives. A derivative with respect to a probability that picks a branch or a batch size, or taken at a load of
    0, would be biased, and is NaN.

    A network gives one value for each node, and all the measures that the model has. An open network is simulated with
    gamma distributions, and a closed one with exponential distributions. With one class of customers, the derivatives
    with respect to times and rates are unbiased. A derivative with respect to the routing, or to one of several
    external arrival streams, is NaN.

    A model with a schedule gives one value for each period, and a `Workflow` one for each station. Neither has
    simulated derivatives. A workflow is run exactly, event by event. If a server's `calls` overload it, the runs cannot
    prove that, so they give finite means with no upper bound, and a warning. So does a very heavy tail, except at a
    single server, where the mean wait is known to be infinite.

    A `MulticlassQueue` gives one value for each class, or for each class and period, and has no simulated derivatives.
    An overloaded class gets a warning and no upper bound, and the other classes keep their intervals.

    A `ProductionLine` starts empty, has gamma service times, and gives the measures that the model has, with no
    derivatives. Its customers are parts.

    Quantiles are those of all replications' customers together, and have no derivatives. A bound is infinite where too
    few customers lie beyond it. Of more than about 8 million times, an evenly spread sample is used. A network's
    nodes serve first come, first served, except that a `MulticlassNetwork` has processor sharing. A closed network then
    needs whole numbers of servers, and gives each node one visit in a cycle.

    Args:
        queue: The model: a queue, a network, a workflow, a line or a model with a schedule. A queue's servers and
            capacity, and an open network's servers, must be whole numbers of at most 100,000 that are not traced. A
            workflow's servers and replicas, the servers of a `MulticlassQueue` and the buffers of a line must be whole
            and not traced too.
        key: A JAX random key, such as `jax.random.key(0)`. The same key gives the same result.
        customers: The number of customers counted in each replication, from 2 to 100,000,000. In a network it is the
            average number of visits to a node, and in a workflow the number of requests. With a schedule, a replication
            has as many whole days (passes through the schedule) as hold about this many arrivals.
        replications: The number of independent replications, from 1 to 10,000,000. A standard error needs at least 2.
        warmup: The number of customers to discard at the start of each replication, from 0 to 100,000,000. The default
            is a quarter of `customers`. A schedule has a warm-up only if it is cyclic.
        level: The confidence level, strictly between 0 and 1.
        within: For a model with a schedule or a `MulticlassQueue`, the target wait of the `service_level`, in the
            model's unit of time, and at least 0. A `MulticlassQueue` takes one number, or one for each class. Without
            it the result has no service level.
        quantiles: A probability strictly between 0 and 1, or a list of them, such as `[0.95, 0.99]`. The result then
            has `wait_quantile`, `sojourn_quantile` and, for a network or a workflow, `end_to_end_quantile`. A list
            gives them a last axis. The other measures do not change.

    Returns:
        A `Simulation`, a `NetworkSimulation`, a `WorkflowSimulation`, a `MulticlassSimulation` or a `LineSimulation`.
        Each measure is an `Interval`. Check its `warnings`.

    Raises:
        TypeError: `queue` is not a model that can be simulated, `key` is not a random key, a size is traced, or
            `within` is given for a model that does not take it.
        ValueError: An argument is out of range, or a size is not a whole number.

    Example:
        >>> import jaxq as jq
        >>> import jax
        >>> wait = jq.simulate(jq.MMc(1.5, 1.0, servers=2), jax.random.key(0)).mean_wait
        >>> bool(wait.low < 9 / 7 < wait.high)
        True
    """
    if not isinstance(queue, Queue | Scheduled | MulticlassQueue | ProductionLine):
        raise TypeError(f"simulate takes a model, such as MG1(0.5, Exponential(1.0)), but got {queue!r}.")
    customers = whole_number("customers", customers, 2, MAX_CUSTOMERS)
    warmup = whole_number("warmup", customers // 4 if warmup is None else warmup, 0, MAX_CUSTOMERS)
    replications = whole_number("replications", replications, 1, 10**7)
    settings = random_key(key), level, customers, warmup, replications
    probs = None if quantiles is None else checked("quantiles", quantiles, open_probability)
    if probs is not None and (probs.ndim > 1 or not probs.size):
        raise ValueError(f"quantiles must be one probability or a list of them, but it has shape {probs.shape}.")
    listed = None if probs is None else probs.reshape(-1)
    result: type[Simulation | LineSimulation] = Simulation
    jumps: str | None
    if isinstance(queue, Scheduled):
        found, doubts = simulate_schedule(queue, *settings, within, listed)
        jumps = "a customer arrives in one period or the next"
    elif isinstance(queue, MulticlassQueue):
        found, doubts = simulate_classes(queue, *settings, within, listed)
        result, jumps = MulticlassSimulation, OVERTAKING
    elif within is not None:
        raise TypeError(
            "within is for a model with a schedule, such as TimeVaryingMGc, or for a MulticlassQueue, not "
            f"{type(queue).__name__}."
        )
    elif isinstance(queue, Workflow):
        found, doubts = simulate_workflow(queue, *settings, listed)
        result, jumps = WorkflowSimulation, "one request overtakes another"
    elif isinstance(queue, ProductionLine):
        found, doubts = simulate_line(queue, *settings, listed)
        result, jumps = LineSimulation, "a failure passes from one part to the next"
    elif queue._simulator is not None:
        found, doubts = simulate_queue(queue, *settings, listed)
        jumps = queue._simulator.jumps
    elif isinstance(queue, Network):
        found, doubts = simulate_network(queue, *settings, listed)
        result, jumps = NetworkSimulation, SEVERAL_CLASSES if isinstance(queue, MulticlassNetwork) else None
    else:
        raise TypeError(
            f"{type(queue).__name__} has no simulation. A model of your own marks one with jaxq.extend.simulation."
        )
    if probs is not None and probs.ndim == 0:
        for name in [name for name in found if name.endswith("_quantile")]:
            found[name] = jax.tree.map(lambda part: part[..., 0], found[name])
    leaves = [leaf for leaf in jax.tree.leaves((queue, within, probs)) if is_traced(leaf)]
    moved = sum((jnp.sum(leaf - lax.stop_gradient(leaf)) for leaf in leaves), jnp.zeros(()))
    return result(found, lax.stop_gradient(doubts), moved, jumps)
