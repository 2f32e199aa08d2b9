"""The wait at one node of an open network, in service times, from the SCVs of its gaps and services."""

import jax.numpy as jnp
from jax import Array, lax

from .._jax.derivatives import by_derivatives
from .._jax.guards import gate, replace_where, without_derivative_in
from .._numerics.special import smooth_step
from ..approx.klb import smooth_arrivals_factor
from ..distributions.fits import from_scv
from ..queues.gig1 import GIG1
from ..queues.gigc import GIGc
from ..queues.mmc import MMc

# Outside these loads a solution loses its digits. The formula is exact in the heavy limit, and tiny in the light one.
_LIGHTEST, _HEAVIEST = 1e-6, 1 - 1e-6


def by_formula(load: Array, servers: Array, arrival_scv: Array, service_scv: Array) -> Array:
    # Whitt corrects for smooth arrivals at single servers only. Between 1 and 2 servers the correction fades.
    factor = smooth_arrivals_factor(load, arrival_scv, service_scv)
    factor += (1 - factor) * smooth_step(servers - 1)
    return _markovian_wait(load, servers) * (arrival_scv + service_scv) / 2 * factor


@by_derivatives
def _markovian_wait(load: Array, servers: Array) -> Array:
    """Its slopes are found once a node, and not again for each entry of a Hessian."""
    return MMc(load * servers, 1.0, servers).mean_wait()


def by_solving(most: int, loads: Array, servers: Array, arrival_scvs: Array, service_scvs: Array) -> Array:
    """Each node as a queue with gamma laws. None has more than `most` servers."""
    is_solved = (loads > _LIGHTEST) & (loads < _HEAVIEST)
    nodes = loads, lax.stop_gradient(servers), arrival_scvs, service_scvs
    safe = tuple(jnp.where(is_solved, each, plain) for each, plain in zip(nodes, (0.5, 1.0, 1.0, 1.0), strict=True))
    solved = lax.map(lambda node: _solved(most, *node), safe)
    return without_derivative_in(servers, jnp.where(is_solved, solved, by_formula(*gate(~is_solved, nodes))))


def _solved(most: int, load: Array, servers: Array, arrival_scv: Array, service_scv: Array) -> Array:
    # Servers that take turns are never quicker, and are the same if there is one, or if service is constant.
    in_turn = GIG1(from_scv(1 / load, arrival_scv / servers), from_scv(1.0, service_scv)).mean_wait()
    if most == 1:
        return in_turn
    is_fitted = (servers > 1) & (service_scv > 0)

    def fitted() -> Array:
        gap, arrivals, service = gate(is_fitted, (1 / (load * servers), arrival_scv, service_scv))
        queue = GIGc(from_scv(gap, arrivals), from_scv(1.0, service), most)._with({"servers": servers})
        return jnp.clip(queue._rough_means()[1], 0.0, in_turn)

    return replace_where(is_fitted, fitted, in_turn)
