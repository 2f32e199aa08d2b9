"""The traffic equations of an open network: the rates and the variability of its internal flows."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax.guards import clip_rounding, in_any_scenario, replace_where
from .._numerics.linalg import solve_as, solve_in_numpy

# Whitt's floor on the service SCV, without which many servers would seem to smooth their departures too much.
_LEAST_SERVICE_SCV = 0.2


class Nodes(NamedTuple):
    """A network with no immediate feedback. Each field has one value per node, except the matrix `routing`."""

    outside: Array  # The external arrival rates.
    outside_scvs: Array
    routing: Array
    rates: Array  # The departure rates.
    loads: Array  # The utilizations, capped at 1.
    means: Array  # The mean service times.
    servers: Array
    service_scvs: Array


def _fixed_point(constant: Array, before: Array, links: Array, after: Array | float = 1.0) -> Array:
    """Solve `x = constant + ((before * x) @ links) * after` for `x`.

    The matrix is kept in factors, so that a derivative costs a matrix-vector product and not a new matrix.
    """
    matrix = jnp.eye(len(constant)) - (before[:, None] * links * after).T
    return solve_as(lambda x: x - ((before * x) @ links) * after, matrix, constant)


def offered_rates(outside: np.ndarray, routing: np.ndarray) -> np.ndarray:
    """Solve the traffic equations in NumPy, with no limit on any node's capacity."""
    return solve_in_numpy(np.eye(len(outside)) - routing.T, outside)


def arrival_rates(outside: Array, routing: Array, capacities: Array, offered: Array | None) -> Array:
    """Solve the traffic equations in which a node passes on at most its capacity (Goodman and Massey).

    `offered` is their solution without that limit, if it is already known.
    """

    def rates(outside: Array, routing: Array, capacities: Array, full: Array) -> Array:
        return _fixed_point(outside + jnp.where(full, capacities, 0.0) @ routing, jnp.where(full, 0.0, 1.0), routing)

    def with_overload() -> Array:
        frozen = lax.stop_gradient((outside, routing, capacities))

        # Capping a node's output lowers every rate, so the set of overloaded nodes can only shrink.
        def revise(state: tuple[Array, Array]) -> tuple[Array, Array]:
            now = state[0] & (rates(*frozen, state[0]) > frozen[2])
            return now, jnp.any(now != state[0])

        start = uncapped > capacities, jnp.array(True)
        full, _ = lax.while_loop(lambda state: in_any_scenario(state[1]), revise, start)
        return rates(outside, routing, capacities, full)

    uncapped = _fixed_point(outside, jnp.ones(len(outside)), routing) if offered is None else offered
    return clip_rounding(replace_where(jnp.any(uncapped > capacities), with_overload, uncapped))


def arrival_scvs(nodes: Nodes) -> Array:
    """Solve Whitt's traffic variability equations, which are written here for the excess of each SCV over 1."""
    outside, outside_scvs, routing, departures, load, _, servers, service_scvs = nodes
    total = outside + departures @ routing
    total = jnp.where(total > 0, total, 1.0)
    squares = routing**2
    concentration = (outside**2 + departures**2 @ squares) / total**2
    streams = 1 / jnp.where(concentration > 0, concentration, 1.0)
    weight = 1 / (1 + 4 * (1 - load) ** 2 * (streams - 1)) / total
    from_service = load**2 * (jnp.maximum(service_scvs, _LEAST_SERVICE_SCV) - 1) / jnp.sqrt(jnp.maximum(servers, 1.0))
    constant = weight * (outside * (outside_scvs - 1) + (departures * from_service) @ squares)
    return clip_rounding(1 + _fixed_point(constant, departures * (1 - load**2), squares, weight))
