"""Open networks: Jackson's solution, and two approximations for other laws."""

import functools
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.domains import Condition, counting, is_readable, one_of, whole_number
from .._core.fields import row_for_each
from .._core.parameters import converted
from .._jax.internals.tracers import is_traced
from .._numerics.reachability import can_leave
from ..extend import Real, guarded, measure, non_negative, parameter, plus, positive, probability, ratio, real
from ..queues.base import UnlimitedRoom
from . import _nodes, flows
from ._spacing import never_waits
from ._spectra import Nodes, equivalent_scvs

# Each measure solves linear systems of this size.
MAX_NODES = 5000
# The spectral method inverts about a hundred such matrices, and solves a `GIGc` at each node.
_MOST_SPECTRAL_NODES, _MOST_SPECTRAL_SERVERS, _FEWEST_COMPILED = 500, 1024, 64
# A way out smaller than this is only rounding.
_ROUNDING = 1e-12
# A row of the routing matrix may exceed 1 by this much, as one rounded to single precision does.
_EXCESS = 1e-6
_SCVS = ("arrival_scvs", "service_scvs")


class OpenNetwork(UnlimitedRoom):
    """Nodes with outside arrivals at `arrival_rates`, joined by `routing[i, j]`, the chance of `j` after `i`.

    What a row of `routing` lacks of 1 is the chance of leaving. `arrival_scvs` are those of the outside streams.
    `service_means`, `servers` and the SCVs are one number, or one a node. Waits and sojourns are for one visit.

    With all SCVs 1 it is a Jackson network, and exact. Otherwise it is an approximation. `method="qna"` is Whitt's
    (1983): it is quick, but often wrong by tens of per cent. `method="spectral"` is several times as accurate, for
    gamma laws. It is slower, and its `servers` are whole numbers that are not traced. A derivative in them, or in
    an SCV of 0, is NaN. An overloaded node has infinite means, and passes on only what it can serve.

    >>> tandem = OpenNetwork([1.0, 0.0], [[0.0, 1.0], [0.0, 0.0]], service_means=[0.5, 0.75])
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
    # For the spectral method, no fewer than the servers at any node.
    _most: int = eqx.field(static=True, default=0, kw_only=True, repr=False)
    # The solution of the traffic equations if no node is overloaded, where a shortcut has found it.
    _offered: Real = parameter(real, rank=1, default=None, kw_only=True, repr=False)

    def _is_optional(self, name: str) -> bool:
        return name in (*_SCVS, "_offered")  # For an SCV, None stands for 1.

    def _shortcuts(self) -> dict[str, Any]:
        # Where every SCV is known to be 1, Whitt's equations are never compiled.
        def is_one(scvs: Any) -> bool:
            return scvs is None or (is_readable(scvs) and scvs.ndim == 1 and bool(np.all(np.asarray(scvs) == 1)))

        changes: dict[str, Any] = {}
        if is_one(self.arrival_scvs) and is_one(self.service_scvs):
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
            if (values := getattr(self, name)) is not None and (size := values.shape[-1]) not in (1, nodes):
                raise ValueError(
                    f"OpenNetwork: {name} must be one number or one a node ({nodes}), but has {size}. "
                    + row_for_each(name)
                )

    def _conditions(self) -> Iterator[Condition]:
        if self.method == "spectral":
            fits = counting.contains(self.servers) & (self.servers <= self._most)
            yield Condition(fits, 'with method="spectral", servers must be whole numbers, but got {}.', (self.servers,))
        if self._offered is not None:
            return  # They were checked before it was found.
        onward, nodes = self.routing.sum(-1), np.arange(self.routing.shape[-1])
        yield Condition(onward <= 1 + _EXCESS, "row {} of routing sums to {}, which is more than 1.", (nodes, onward))
        leaves = can_leave(self.routing > 0, onward < 1 - _ROUNDING)
        trapped = [] if is_traced(leaves) else nodes[~np.asarray(leaves).reshape(-1, len(nodes)).all(0)].tolist()
        yield Condition(leaves, f"routing traps customers: none can leave from nodes {trapped} (counted from 0).")

    @measure
    def utilization(self) -> Array:
        """The offered load a server at each node. It may exceed 1."""
        return self.entry_rate() * self.service_means / self.servers

    @measure
    def throughput(self) -> Array:
        """The rate of completed services at each node."""
        return jnp.where(self.utilization() >= 1, self.servers / self.service_means, self.entry_rate())

    @measure
    def mean_wait(self) -> Array:
        """The mean wait on one visit to each node."""
        is_solved = self.method == "spectral" and not self._is_jackson()
        in_services = functools.partial(_nodes.by_solving, self._most) if is_solved else _nodes.by_formula

        def wait(load: Array, mean: Array, servers: Array, *scvs: Array) -> Array:
            return mean * in_services(load, servers, *scvs)

        return guarded(self._is_stable(), wait, self.utilization(), *self._by_node(), *self._scvs())

    @measure
    def end_to_end_wait(self) -> Array:
        """The mean of a customer's total wait, over all visits."""
        return self._per_customer(self.mean_in_queue())

    @measure
    def end_to_end_sojourn(self) -> Array:
        """The mean time from entering the network to leaving it. If nobody enters, it is NaN."""
        return self._per_customer(self.mean_in_system())

    def _per_customer(self, numbers: Array) -> Array:
        return ratio(plus(jnp.sum(numbers), 0.0), jnp.sum(self.arrival_rates))

    def _routing(self) -> Array:
        """Without any excess over 1, which round a loop would make customers."""
        return self.routing / lax.stop_gradient(jnp.maximum(self.routing.sum(-1, keepdims=True), 1.0))

    def _by_node(self) -> list[Array]:
        return jnp.broadcast_arrays(self.service_means, self.servers, self.arrival_rates)[:2]

    def _is_jackson(self) -> bool:
        return self.arrival_scvs is None and self.service_scvs is None

    def _given_scvs(self) -> list[Array]:
        scvs = self.arrival_scvs, self.service_scvs
        return [jnp.broadcast_to(1.0 if each is None else each, self.arrival_rates.shape) for each in scvs]

    def _merged(self) -> Nodes:
        """The network in which visits to one node in a row are one visit."""
        (means, servers), (arrival_scvs, service_scvs) = self._by_node(), self._given_scvs()
        again = jnp.diag(self._routing())
        routing = (self._routing() - jnp.diag(again)) / (1 - again[:, None])
        rates, loads = self.throughput() * (1 - again), jnp.where(self.utilization() >= 1, 1.0, self.utilization())
        services = means / (1 - again), servers, again + (1 - again) * service_scvs
        return Nodes(self.arrival_rates, arrival_scvs, routing, rates, loads, *services)

    def _scvs(self) -> tuple[Array, Array]:
        """The SCVs of each node's arrivals and of its service."""
        if self._is_jackson():
            return jnp.ones(()), jnp.ones(())
        nodes = self._merged()
        if self.method == "spectral":
            return equivalent_scvs(nodes, never_waits(nodes))
        streams = nodes.outside, nodes.outside_scvs, nodes.routing, nodes.rates
        return flows.arrival_scvs(*streams, nodes.loads, nodes.servers, nodes.service_scvs), nodes.service_scvs

    def entry_rate(self) -> Array:
        means, servers = self._by_node()
        return flows.arrival_rates(self.arrival_rates, self._routing(), servers / means, self._offered)

    def mean_service(self) -> Array:
        return self._by_node()[0]
