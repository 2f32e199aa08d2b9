"""The rates and the variability of the streams inside an open network."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax.guards import clip_rounding, in_any_scenario, replace_where
from .._numerics.linalg import solve_as, solve_in_numpy

# Whitt's floor on the service SCV, without which many servers would seem to smooth their departures too much.
_LEAST_SERVICE_SCV = 0.2


def _fixed_point(constant: Array, before: Array, links: Array, after: Array | float = 1.0) -> Array:
    """The `x` with `x = constant + ((before * x) @ links) * after`.

    The matrix stays in factors, so that a derivative costs a product with a vector, not a new matrix.
    """
    matrix = jnp.eye(len(constant)) - (before[:, None] * links * after).T
    return solve_as(lambda x: x - ((before * x) @ links) * after, matrix, constant)


def offered_rates(outside: np.ndarray, routing: np.ndarray) -> np.ndarray:
    """The solution of the traffic equations with no limit on any node, for plain arrays."""
    return solve_in_numpy(np.eye(len(outside)) - routing.T, outside)


def arrival_rates(outside: Array, routing: Array, capacities: Array, offered: Array | None) -> Array:
    """The traffic equations, in which a node passes on at most its capacity (Goodman and Massey).

    `offered` is their solution without that limit, if it is known.
    """

    def rates(outside: Array, routing: Array, capacities: Array, full: Array) -> Array:
        return _fixed_point(outside + jnp.where(full, capacities, 0.0) @ routing, jnp.where(full, 0.0, 1.0), routing)

    def with_overload() -> Array:
        frozen = lax.stop_gradient((outside, routing, capacities))

        # Capping a node lowers every rate, so the set of full nodes only shrinks.
        def revise(state: tuple[Array, Array]) -> tuple[Array, Array]:
            now = state[0] & (rates(*frozen, state[0]) > frozen[2])
            return now, jnp.any(now != state[0])

        full = lax.while_loop(
            lambda state: in_any_scenario(state[1]), revise, (uncapped > capacities, jnp.array(True))
        )[0]
        return rates(outside, routing, capacities, full)

    uncapped = _fixed_point(outside, jnp.ones(len(outside)), routing) if offered is None else offered
    return clip_rounding(replace_where(jnp.any(uncapped > capacities), with_overload, uncapped))


def arrival_scvs(
    outside: Array,
    outside_scvs: Array,
    routing: Array,
    departures: Array,
    load: Array,
    servers: Array,
    service_scvs: Array,
) -> Array:
    """Whitt's traffic variability equations, written for the excess of each SCV over 1."""
    total = outside + departures @ routing
    total = jnp.where(total > 0, total, 1.0)
    squares = routing**2
    concentration = (outside**2 + departures**2 @ squares) / total**2
    streams = 1 / jnp.where(concentration > 0, concentration, 1.0)
    weight = 1 / (1 + 4 * (1 - load) ** 2 * (streams - 1)) / total
    from_service = load**2 * (jnp.maximum(service_scvs, _LEAST_SERVICE_SCV) - 1) / jnp.sqrt(jnp.maximum(servers, 1.0))
    constant = weight * (outside * (outside_scvs - 1) + (departures * from_service) @ squares)
    return clip_rounding(1 + _fixed_point(constant, departures * (1 - load**2), squares, weight))
