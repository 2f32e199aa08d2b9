"""The results that `simulate` returns, and their refusal of derivatives that would be biased."""

from __future__ import annotations

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.result import Result
from .._sample_paths.runs import ABANDONMENT, BLOCKING
from ._workflows.events import MOST_PENDING
from .intervals import Interval

SEVERAL_CLASSES = "classes drift apart"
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


class Estimates(Result):
    """What every result of `simulate` holds."""

    _measures: dict[str, Interval]
    _doubts: dict[str, Array]
    _moved: Array  # Zero, but it depends on every traced parameter, so that a derivative can be detected.
    _jumps: str | None = eqx.field(static=True)  # The event that makes the sample paths discontinuous, if any.

    def _quantiles(self, name: str) -> Interval:
        if name not in self._measures:
            raise AttributeError(f"For {name}, give simulate the probabilities, as in quantiles=[0.95, 0.99].")
        return self._get(name, _ONE_CUSTOMER)

    def _get(self, name: str, jumps: str | None) -> Interval:
        found = self._measures[name]
        return jax.tree.map(lambda x: _refused(name, jumps, x, jnp.sum(self._moved)), found) if jumps else found


class Simulation(Estimates):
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
        service_level: The probability that an arrival's service starts within the time `within`. It exists only if
            `simulate` was given `within`.
        wait_quantile: The quantiles of the wait, over the same customers as its mean. It exists only if `simulate` was
            given `quantiles`, and has one more axis, the last, if they were a list.
        sojourn_quantile: The same for the time from arrival to departure.
        warnings: Reasons to doubt the confidence intervals. They are not raised, so read them.
    """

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
        """The probability that an arrival's service starts within the time `within`."""
        if "service_level" not in self._measures:
            raise AttributeError(
                "For a service level, simulate a model with a schedule or a MulticlassQueue, and give the time as "
                "within=."
            )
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
    if jumps == SEVERAL_CLASSES:
        raise TypeError(
            f"The pathwise derivative of the simulated {name} is refused: with several classes, its variance does not "
            "shrink as a run grows. Differentiate the model's own measure."
        )
    raise TypeError(
        f"The pathwise derivative of the simulated {name} would be biased: a sample path jumps when {jumps}, and "
        "its derivative misses those jumps. Differentiate the model's own measure, if it has one. Otherwise sweep the "
        "input, with the same key at every value."
    )
