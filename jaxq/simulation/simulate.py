"""`simulate`, and the results that it returns."""

from __future__ import annotations

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .._core.domains import checked, open_probability, random_key, whole_number
from .._core.parameters import Result
from .._jax.internals.tracers import is_traced
from .._sample_paths.runs import ABANDONMENT, BLOCKING
from ..networks.multiclass import MulticlassNetwork
from ..networks.workflow import Workflow
from ..queues._methods.schedules.base import Scheduled
from ..queues.base import Queue
from ._networks.experiment import Network, simulate_network
from ._workflows.events import MOST_PENDING
from ._workflows.experiment import simulate_workflow
from .intervals import Interval
from .scheduled import simulate_schedule
from .single_queue import simulate_queue

MAX_CUSTOMERS = 10**8

_SEVERAL_CLASSES = "classes drift apart"
_ONE_CUSTOMER = "a quantile passes from one customer to another"

_WARNINGS = {
    "drift": "The waits were still rising after the warm-up, so the means are too low. Simulate more customers.",
    "short": "A run is shorter than the time that this queue takes to settle, so its confidence intervals have no "
    "upper bound. Simulate more customers.",
    "seldom": "Some runs never reached a node, so its confidence intervals are unbounded. Simulate more customers.",
    "heavy": "A distribution has so heavy a tail that a run misses the long times that matter. The estimates are "
    "likely to be too low, so the upper bounds of their confidence intervals are raised, or infinite.",
    "unstable": "A station is unstable, so the workflow has no steady state. The other stations' loads and throughputs "
    "are those that are offered to them, and their confidence intervals are unbounded.",
    "overflow": f"More than {MOST_PENDING:,} services and delays were under way at once, which is more than a run has "
    "room for, so the results are NaN. Simulate fewer customers, or a part of the traffic on a part of the servers.",
}


class Simulation(Result):
    """The result of `simulate`: an estimate of each measure, with its confidence interval.

    The measures are attributes, not methods, and each is an `Interval`: read `result.mean_wait.value`. Their shape is
    that of the model's scenarios, followed by an axis of classes or periods if the model has one. Differentiating a
    measure whose pathwise derivative would be biased raises a `TypeError`. That applies to every probability.

    Attributes:
        mean_wait: The mean time from arrival to the start of service, or to abandonment. Blocked customers are left
            out.
        mean_sojourn: The mean time from arrival to departure, over the same customers.
        prob_wait: The probability that one of those customers has to wait.
        prob_blocked: The probability that an arrival finds no room, and is lost.
        prob_abandon: The probability that an arrival abandons the queue.
        service_level: The probability that an arrival's service starts within the time `within`. It exists only if the
            model has a schedule and `simulate` was given `within`.
        wait_quantile: The quantiles of the wait, over the same customers as its mean. It exists only if `simulate` was
            given `quantiles`, and has one more axis, the last, if they were a list.
        sojourn_quantile: The same for the time from arrival to departure.
        warnings: Reasons to doubt the confidence intervals. They are not raised, so read them.
    """

    _measures: dict[str, Interval]
    _doubts: dict[str, Array]
    _moved: Array  # Zero, but it depends on every traced parameter, so that a derivative can be detected.
    _jumps: str | None = eqx.field(static=True)  # The event that makes the sample paths discontinuous, if any.

    _shown = ("mean_wait", "mean_sojourn", "prob_wait")

    @property
    def mean_wait(self) -> Interval:
        """The mean time from arrival to the start of service, or to abandonment."""
        return self._get("mean_wait", self._jumps)

    @property
    def mean_sojourn(self) -> Interval:
        """The mean time from arrival to departure."""
        return self._get("mean_sojourn", self._jumps)

    @property
    def prob_wait(self) -> Interval:
        """The probability that a customer who is not blocked has to wait."""
        return self._get("prob_wait", "a customer starts to wait")

    @property
    def prob_blocked(self) -> Interval:
        """The probability that an arrival is blocked. It is exactly 0 in a model with unlimited room."""
        return self._get("prob_blocked", BLOCKING)

    @property
    def prob_abandon(self) -> Interval:
        """The probability that an arrival abandons the queue. It is exactly 0 in a model without abandonment."""
        return self._get("prob_abandon", ABANDONMENT)

    @property
    def service_level(self) -> Interval:
        """In each period, the probability that an arrival's service starts within the time `within`."""
        if "service_level" not in self._measures:
            raise AttributeError("For a service level, simulate a model with a schedule, and give the time as within=.")
        return self._get("service_level", "a customer is served in time or not")

    @property
    def wait_quantile(self) -> Interval:
        """The `quantiles` of the time from arrival to the start of service, or to abandonment."""
        return self._quantiles("wait_quantile")

    @property
    def sojourn_quantile(self) -> Interval:
        """The `quantiles` of the time from arrival to departure."""
        return self._quantiles("sojourn_quantile")

    @property
    def warnings(self) -> list[str]:
        """Reasons to doubt the confidence intervals, in any scenario. Read them outside `jit`."""
        return [message for name, message in _WARNINGS.items() if np.any(self._doubts.get(name, 0) > 0)]

    def _quantiles(self, name: str) -> Interval:
        if name not in self._measures:
            raise AttributeError(f"For {name}, give simulate the probabilities, as in quantiles=[0.95, 0.99].")
        return self._get(name, _ONE_CUSTOMER)

    def _get(self, name: str, jumps: str | None) -> Interval:
        found = self._measures[name]
        return jax.tree.map(lambda x: _refused(name, jumps, x, jnp.sum(self._moved)), found) if jumps else found


class _StationsSimulation(Simulation):
    """The measures that networks and workflows share."""

    _shown = ("mean_wait", "throughput", "end_to_end_sojourn")

    @property
    def mean_in_queue(self) -> Interval:
        """The time-average number of customers waiting at each node or station."""
        return self._get("mean_in_queue", self._jumps)

    @property
    def mean_in_system(self) -> Interval:
        """The time-average number of customers waiting or in service at each node or station."""
        return self._get("mean_in_system", self._jumps)

    @property
    def throughput(self) -> Interval:
        """Completions per unit of time: of visits to each node or station, or of a closed network's cycles."""
        return self._get("throughput", self._jumps)

    @property
    def utilization(self) -> Interval:
        """The fraction of time that a server is busy at each node or station, or its offered load if overloaded."""
        return self._get("utilization", self._jumps)

    @property
    def end_to_end_sojourn(self) -> Interval:
        """The mean time of a customer's whole path, or of a closed network's cycle without its think time."""
        return self._get("end_to_end_sojourn", self._jumps)

    @property
    def end_to_end_quantile(self) -> Interval:
        """The `quantiles` of the time of a whole path, or of a closed network's cycle without its think time."""
        return self._quantiles("end_to_end_quantile")


class NetworkSimulation(_StationsSimulation):
    """The result of `simulate` for a network: all that a `Simulation` has, and the network's other measures.

    Each measure is an `Interval`, with the shape that the model's own measure has. Waits and sojourns at a node are for
    one visit in an open network, and are totals over one cycle in a closed network.

    Attributes:
        mean_in_queue: The time-average number of customers waiting at each node.
        mean_in_system: The time-average number waiting or in service at each node.
        throughput: Completed services per unit of time at each node of an open network, or completed cycles per unit of
            time in a closed one.
        utilization: The fraction of time that a server is busy, at each node. At an overloaded node it is the offered
            load per server.
        end_to_end_wait: A customer's mean total wait, over its whole path or over one cycle.
        end_to_end_sojourn: The mean time from entering an open network to leaving it, or the mean response time of a
            cycle, which excludes the think time.
        end_to_end_quantile: The quantiles of that time. It exists only if `simulate` was given `quantiles`.
    """

    @property
    def end_to_end_wait(self) -> Interval:
        """A customer's mean total wait, over its whole path (open network) or over one cycle (closed network)."""
        return self._get("end_to_end_wait", self._jumps)


class WorkflowSimulation(_StationsSimulation):
    """The result of `simulate` for a `Workflow`: all that a `Simulation` has, and the workflow's other measures.

    Each measure is an `Interval`. All but the `end_to_end_` measures have one value for each station, in the order of
    the workflow's `names`. A wait or a sojourn is for one visit, and a sojourn includes the time for which `calls` hold
    the server. At a station that no request visits they are 0 and NaN. There are no derivatives.

    Attributes:
        mean_in_queue: The time-average number of visits waiting at each station, over all of its replicas.
        mean_in_system: The time-average number waiting or holding a server there.
        throughput: Completed visits per unit of time at each station, over all of its replicas.
        utilization: The fraction of time that a server is in use, or the offered load per server if that is above 1.
        end_to_end_sojourn: The mean response time, from a request's arrival to the end of its path.
        end_to_end_quantile: The quantiles of the response time. It exists only if `simulate` was given `quantiles`.
    """


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _refused(name: str, jumps: str, value: Array, moved: Array) -> Array:
    """Return `value`, but raise an error if it is differentiated with respect to a parameter of the model."""
    return value


@_refused.defjvp
def _refuse(name: str, jumps: str, primals: Any, tangents: Any) -> Any:
    if jumps == _ONE_CUSTOMER:
        raise TypeError(
            f"The pathwise derivative of the simulated {name} is refused: it would describe only one customer. "
            "Differentiate the model's own measure, or sample_quantile of the waits from replay."
        )
    if jumps == _SEVERAL_CLASSES:
        raise TypeError(
            f"The pathwise derivative of the simulated {name} is refused: with several classes, its variance does not "
            "shrink as a run grows. Differentiate the model's own measure."
        )
    raise TypeError(
        f"The pathwise derivative of the simulated {name} would be biased: a sample path jumps when {jumps}, and "
        "its derivative misses those jumps. Differentiate the model's own measure."
    )


def simulate(
    queue: Queue | Scheduled,
    key: Array,
    customers: int = 100_000,
    replications: int = 16,
    *,
    warmup: int | None = None,
    level: ArrayLike = 0.95,
    within: ArrayLike | None = None,
    quantiles: ArrayLike | None = None,
) -> Simulation:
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

    Quantiles are those of all replications' customers together, and have no derivatives. A bound is infinite where too
    few customers lie beyond it. Of more than about 8 million times, an evenly spread sample is used. A network's
    nodes serve first come, first served, except that a `MulticlassNetwork` has processor sharing. A closed network then
    needs whole numbers of servers, and gives each node one visit in a cycle.

    Args:
        queue: The model: a queue, a network, a workflow or a model with a schedule. A queue's servers and capacity, and
            an open network's servers, must be whole numbers of at most 100,000 that are not traced. A workflow's
            servers and replicas must be whole and not traced too.
        key: A JAX random key, such as `jax.random.key(0)`. The same key gives the same result.
        customers: The number of customers counted in each replication, from 2 to 100,000,000. In a network it is the
            average number of visits to a node, and in a workflow the number of requests. With a schedule, a replication
            has as many whole days (passes through the schedule) as hold about this many arrivals.
        replications: The number of independent replications, from 1 to 10,000,000. A standard error needs at least 2.
        warmup: The number of customers to discard at the start of each replication, from 0 to 100,000,000. The default
            is a quarter of `customers`. A schedule has a warm-up only if it is cyclic.
        level: The confidence level, strictly between 0 and 1.
        within: For a model with a schedule, the target wait of the `service_level`, in the model's unit of time, and at
            least 0. Without it the result has no service level.
        quantiles: A probability strictly between 0 and 1, or a list of them, such as `[0.95, 0.99]`. The result then
            has `wait_quantile`, `sojourn_quantile` and, for a network or a workflow, `end_to_end_quantile`. A list
            gives them a last axis. The other measures do not change.

    Returns:
        A `Simulation`, a `NetworkSimulation` or a `WorkflowSimulation`. Each measure is an `Interval`. Check its
        `warnings`.

    Raises:
        TypeError: `queue` is not a model that can be simulated, `key` is not a random key, a size is traced, or
            `within` is given for a model without a schedule.
        ValueError: An argument is out of range, or a size is not a whole number.

    Example:
        >>> import jaxq as jq
        >>> import jax
        >>> wait = jq.simulate(jq.MMc(1.5, 1.0, servers=2), jax.random.key(0)).mean_wait
        >>> bool(wait.low < 9 / 7 < wait.high)
        True
    """
    if not isinstance(queue, Queue | Scheduled):
        raise TypeError(f"simulate takes a model, such as MG1(0.5, Exponential(1.0)), but got {queue!r}.")
    customers = whole_number("customers", customers, 2, MAX_CUSTOMERS)
    warmup = whole_number("warmup", customers // 4 if warmup is None else warmup, 0, MAX_CUSTOMERS)
    replications = whole_number("replications", replications, 1, 10**7)
    settings = random_key(key), level, customers, warmup, replications
    probs = None if quantiles is None else checked("quantiles", quantiles, open_probability)
    if probs is not None and (probs.ndim > 1 or not probs.size):
        raise ValueError(f"quantiles must be one probability or a list of them, but it has shape {probs.shape}.")
    listed = None if probs is None else probs.reshape(-1)
    result = Simulation
    jumps: str | None
    if isinstance(queue, Scheduled):
        found, doubts = simulate_schedule(queue, *settings, within, listed)
        jumps = "a customer arrives in one period or the next"
    elif within is not None:
        raise TypeError(f"within is for a model with a schedule, such as TimeVaryingMGc, not {type(queue).__name__}.")
    elif isinstance(queue, Workflow):
        found, doubts = simulate_workflow(queue, *settings, listed)
        result, jumps = WorkflowSimulation, "one request overtakes another"
    elif queue._simulator is not None:
        found, doubts = simulate_queue(queue, *settings, listed)
        jumps = queue._simulator.jumps
    elif isinstance(queue, Network):
        found, doubts = simulate_network(queue, *settings, listed)
        result, jumps = NetworkSimulation, _SEVERAL_CLASSES if isinstance(queue, MulticlassNetwork) else None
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
