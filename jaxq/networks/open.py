"""Open networks: Jackson's exact solution, and two approximations for general distributions."""

import functools
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.domains import Condition, counting, one_of, whole_number
from .._core.parameters import converted
from .._jax.internals.tracers import is_traced
from .._numerics.reachability import can_leave
from ..extend import Real, guarded, measure, non_negative, parameter, plus, positive, probability, ratio, real
from ..queues.base import UnlimitedRoom
from . import _nodes, flows
from ._fields import check_length, is_all_ones
from ._spacing import never_waits
from ._spectra import equivalent_scvs

# Each measure solves linear systems of this size.
MAX_NODES = 5000
# The spectral method inverts about a hundred such matrices, and solves a `GIGc` at each node.
_MOST_SPECTRAL_NODES, _MOST_SPECTRAL_SERVERS, _FEWEST_COMPILED = 500, 1024, 64
# A probability of leaving that is smaller than this is only rounding error.
_ROUNDING = 1e-12
# A row of the routing matrix may exceed 1 by this much, as one rounded to single precision does.
_EXCESS = 1e-6
_SCVS = ("arrival_scvs", "service_scvs")


class OpenNetwork(UnlimitedRoom):
    """An open network: customers arrive from outside, move among first-come, first-served nodes, and leave.

    If every SCV (squared coefficient of variation) is 1, it is a Jackson network, and the answers are exact. Otherwise
    they are approximations, by the chosen `method`. Every node has unlimited room.

    Measures have one value for each node, and a wait or a sojourn is for one visit. The `end_to_end_` measures cover a
    customer's whole path. An overloaded node has infinite means, and passes on only as many customers as it can serve.

    Args:
        arrival_rates: Each node's external arrivals per unit of time, at least 0. Its length is the number of nodes:
            from 1 to 5,000, or to 500 for the spectral method.
        routing: A square matrix, in which `routing[i][j]` is the probability of going to node `j` after service at node
            `i`. A row sums to at most 1, and the remainder is the probability of leaving. It must be possible to leave,
            eventually, from every node.
        service_means: The mean service time of one visit (a time, not a rate), positive: one number, or one per node.
        servers: The number of servers, positive: one number, or one per node. The spectral method needs whole numbers
            up to 1,024 that are not traced.
        arrival_scvs: The SCV of the external interarrival times, at least 0: one number, or one per node.
        service_scvs: The SCV of the service times, at least 0: one number, or one per node.
        method: The approximation to use when an SCV is not 1. `"qna"` is Whitt's Queueing Network Analyzer (1983),
            which is fast, but often wrong by tens of per cent. `"spectral"` is slower, and several times as accurate
            for gamma distributions. Its derivative with respect to `servers`, or to an SCV of 0, is NaN.

    Raises:
        ValueError: A concrete parameter is out of range, the sizes do not match, or the routing traps customers. A
            traced value that is out of range gives NaN.
        TypeError: The spectral method is given traced `servers`.

    Example:
        >>> import jaxq as jq
        >>> tandem = jq.OpenNetwork([1.0, 0.0], [[0.0, 1.0], [0.0, 0.0]], service_means=[0.5, 0.75])
        >>> print(tandem.mean_sojourn().round(6), tandem.end_to_end_sojourn().round(6))
        [1. 3.] 4.0
    """

    arrival_rates: Real = parameter(non_negative, rank=1)
    routing: Real = parameter(probability, rank=2)
    service_means: Real = parameter(positive, rank=1, shared=True)
    servers: Real = parameter(positive, rank=1, shared=True, default=1)
    arrival_scvs: Real = parameter(non_negative, rank=1, shared=True, default=1)
    service_scvs: Real = parameter(non_negative, rank=1, shared=True, default=1)
    method: str = converted(lambda name, value: one_of(name, value, ("qna", "spectral")), static=True, default="qna")
    # For the spectral method, an upper bound on the servers at any node.
    _most: int = eqx.field(static=True, default=0, kw_only=True, repr=False)
    # The solution of the traffic equations if no node is overloaded, where a shortcut has found it.
    _offered: Real = parameter(real, rank=1, default=None, kw_only=True, repr=False)

    def _is_optional(self, name: str) -> bool:
        return name in (*_SCVS, "_offered")  # For an SCV, None stands for 1.

    def _shortcuts(self) -> dict[str, Any]:
        changes: dict[str, Any] = {}
        # Where every SCV is known to be 1, Whitt's equations are never compiled.
        if is_all_ones(self.arrival_scvs) and is_all_ones(self.service_scvs):
            changes = dict.fromkeys(_SCVS)
        # A search over capacities need not solve the same traffic equations at every step.
        if self._has_fixed_traffic() and (is_traced(self.service_means) or is_traced(self.servers)):
            routing = self.routing / np.maximum(self.routing.sum(-1, keepdims=True), 1.0)
            changes["_offered"] = flows.offered_rates(self.arrival_rates, routing)
        return changes

    def _has_fixed_traffic(self) -> bool:
        is_plain = all(isinstance(values, np.ndarray) for values in (self.arrival_rates, self.routing))
        if not is_plain or (self.arrival_rates.ndim, self.routing.ndim) != (1, 2):
            return False
        return all(np.all(condition.holds) for condition in self._conditions())

    def _bound_sizes(self, is_new: bool) -> None:
        if self.method == "spectral" and (is_new or not is_traced(self.servers)):
            largest = self.servers if is_traced(self.servers) else np.ceil(np.max(np.asarray(self.servers), initial=1))
            most = whole_number("A spectral network's servers", largest, 1, _MOST_SPECTRAL_SERVERS)
            object.__setattr__(self, "_most", 1 if most == 1 else max(_FEWEST_COMPILED, 2 ** (most - 1).bit_length()))

    def _check_sizes(self) -> None:
        nodes, most = self.arrival_rates.shape[-1], _MOST_SPECTRAL_NODES if self.method == "spectral" else MAX_NODES
        if not 1 <= nodes <= most:
            raise ValueError(
                f'OpenNetwork: with method="{self.method}" there must be from 1 to {most:,} nodes, but arrival_rates '
                f"has {nodes}."
            )
        if self.routing.shape[-2:] != (nodes, nodes):
            raise ValueError(f"OpenNetwork: routing must be {nodes} by {nodes}, but has shape {self.routing.shape}.")
        for name in ("service_means", "servers", *_SCVS):
            check_length(self, name, nodes, "node")

    def _conditions(self) -> Iterator[Condition]:
        if self.method == "spectral":
            fits = counting.contains(self.servers) & (self.servers <= self._most)
            yield Condition(fits, 'with method="spectral", servers must be whole numbers, but got {}.', (self.servers,))
        if self._offered is not None:
            return  # The routing was checked before these rates were found.
        onward, nodes = self.routing.sum(-1), np.arange(self.routing.shape[-1])
        yield Condition(onward <= 1 + _EXCESS, "row {} of routing sums to {}, which is more than 1.", (nodes, onward))
        leaves = can_leave(self.routing > 0, onward < 1 - _ROUNDING)
        trapped = [] if is_traced(leaves) else nodes[~np.asarray(leaves).reshape(-1, len(nodes)).all(0)].tolist()
        yield Condition(leaves, f"routing traps customers: none can leave from nodes {trapped} (counted from 0).")

    @measure
    def utilization(self) -> Array:
        """The offered load per server at each node, from external and internal arrivals together.

        Returns:
            One value per node. At 1 or more, the node is overloaded.

        Example:
            >>> import jaxq as jq
            >>> tandem = jq.OpenNetwork([1.0, 0.0], [[0.0, 1.0], [0.0, 0.0]], service_means=[0.5, 0.75])
            >>> print(tandem.utilization().round(2))
            [0.5  0.75]
        """
        return self.entry_rate() * self.service_means / self.servers

    @measure
    def throughput(self) -> Array:
        """The rate of completed services at each node, counting repeated visits.

        Returns:
            Services per unit of time at each node: its total arrival rate, or its capacity if it is overloaded.

        Example:
            >>> import jaxq as jq
            >>> tandem = jq.OpenNetwork([1.0, 0.0], [[0.0, 1.0], [0.0, 0.0]], service_means=[0.5, 0.75])
            >>> print(tandem.throughput().round(2))
            [1. 1.]
        """
        return jnp.where(self.utilization() >= 1, self.servers / self.service_means, self.entry_rate())

    @measure
    def mean_wait(self) -> Array:
        """The mean wait before service, on one visit to each node.

        Returns:
            One time per node, which is `inf` at an overloaded node.

        Example:
            >>> import jaxq as jq
            >>> tandem = jq.OpenNetwork([1.0, 0.0], [[0.0, 1.0], [0.0, 0.0]], service_means=[0.5, 0.75])
            >>> print(tandem.mean_wait().round(2))
            [0.5  2.25]
        """
        is_solved = self.method == "spectral" and not self._is_jackson()
        in_services = functools.partial(_nodes.solved_wait, self._most) if is_solved else _nodes.qna_wait

        def wait(load: Array, mean: Array, servers: Array, *scvs: Array) -> Array:
            return mean * in_services(load, servers, *scvs)

        return guarded(self._is_stable(), wait, self.utilization(), *self._by_node(), *self._scvs())

    @measure
    def end_to_end_wait(self) -> Array:
        """The mean of a customer's total wait, over all of its visits.

        Returns:
            One time for the network. It is `inf` if a node is overloaded, and NaN if nobody enters.

        Example:
            >>> import jaxq as jq
            >>> tandem = jq.OpenNetwork([1.0, 0.0], [[0.0, 1.0], [0.0, 0.0]], service_means=[0.5, 0.75])
            >>> print(tandem.end_to_end_wait().round(2))
            2.75
        """
        return self._per_customer(self.mean_in_queue())

    @measure
    def end_to_end_sojourn(self) -> Array:
        """The mean time from entering the network to leaving it, including service.

        Returns:
            One time for the network. It is `inf` if a node is overloaded, and NaN if nobody enters.

        Example:
            >>> import jaxq as jq
            >>> tandem = jq.OpenNetwork([1.0, 0.0], [[0.0, 1.0], [0.0, 0.0]], service_means=[0.5, 0.75])
            >>> print(tandem.end_to_end_sojourn().round(2))
            4.0
        """
        return self._per_customer(self.mean_in_system())

    def _per_customer(self, numbers: Array) -> Array:
        return ratio(plus(jnp.sum(numbers), 0.0), jnp.sum(self.arrival_rates))

    def _routing(self) -> Array:
        """The routing, with any row that exceeds 1 scaled back. Round a loop, that excess would create customers."""
        return self.routing / lax.stop_gradient(jnp.maximum(self.routing.sum(-1, keepdims=True), 1.0))

    def _by_node(self) -> list[Array]:
        return jnp.broadcast_arrays(self.service_means, self.servers, self.arrival_rates)[:2]

    def _is_jackson(self) -> bool:
        return self.arrival_scvs is None and self.service_scvs is None

    def _given_scvs(self) -> list[Array]:
        scvs = self.arrival_scvs, self.service_scvs
        return [jnp.broadcast_to(1.0 if each is None else each, self.arrival_rates.shape) for each in scvs]

    def _without_immediate_feedback(self) -> flows.Nodes:
        """The equivalent network in which consecutive visits to one node are merged into a single visit."""
        (means, servers), (arrival_scvs, service_scvs) = self._by_node(), self._given_scvs()
        again = jnp.diag(self._routing())
        routing = (self._routing() - jnp.diag(again)) / (1 - again[:, None])
        rates, loads = self.throughput() * (1 - again), jnp.where(self.utilization() >= 1, 1.0, self.utilization())
        services = means / (1 - again), servers, again + (1 - again) * service_scvs
        return flows.Nodes(self.arrival_rates, arrival_scvs, routing, rates, loads, *services)

    def _scvs(self) -> tuple[Array, Array]:
        """The SCVs of each node's interarrival times and of its service times."""
        if self._is_jackson():
            return jnp.ones(()), jnp.ones(())
        nodes = self._without_immediate_feedback()
        if self.method == "spectral":
            return equivalent_scvs(nodes, never_waits(nodes))
        return flows.arrival_scvs(nodes), nodes.service_scvs

    def entry_rate(self) -> Array:
        means, servers = self._by_node()
        return flows.arrival_rates(self.arrival_rates, self._routing(), servers / means, self._offered)

    def mean_service(self) -> Array:
        return self._by_node()[0]
