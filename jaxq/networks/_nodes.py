"""The mean wait at one node of an open network, in mean service times, from its interarrival and service SCVs."""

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

# Outside these loads the numerical solution loses its digits, so the formula is used. It is exact in the heavy-traffic
# limit, and tiny in light traffic.
_LIGHTEST, _HEAVIEST = 1e-6, 1 - 1e-6


def qna_wait(load: Array, servers: Array, arrival_scv: Array, service_scv: Array) -> Array:
    """The formula of Whitt's QNA: the M/M/c wait, scaled by the mean of the two SCVs."""
    # Whitt corrects for smooth arrivals at single servers only. Between 1 and 2 servers the correction fades.
    factor = smooth_arrivals_factor(load, arrival_scv, service_scv)
    factor += (1 - factor) * smooth_step(servers - 1)
    return _markovian_wait(load, servers) * (arrival_scv + service_scv) / 2 * factor


@by_derivatives
def _markovian_wait(load: Array, servers: Array) -> Array:
    """The M/M/c wait. Its derivatives are found once per node, and not again for each entry of a Hessian."""
    return MMc(load * servers, 1.0, servers).mean_wait()


def solved_wait(most: int, loads: Array, servers: Array, arrival_scvs: Array, service_scvs: Array) -> Array:
    """Solve each node as a queue with gamma distributions. No node has more than `most` servers."""
    is_solved = (loads > _LIGHTEST) & (loads < _HEAVIEST)
    nodes = loads, lax.stop_gradient(servers), arrival_scvs, service_scvs
    safe = tuple(jnp.where(is_solved, each, plain) for each, plain in zip(nodes, (0.5, 1.0, 1.0, 1.0), strict=True))
    solved = lax.map(lambda node: _solved(most, *node), safe)
    return without_derivative_in(servers, jnp.where(is_solved, solved, qna_wait(*gate(~is_solved, nodes))))


def _solved(most: int, load: Array, servers: Array, arrival_scv: Array, service_scv: Array) -> Array:
    # Assigning customers to servers in rotation gives an upper bound on the wait. It is exact if there is one server,
    # or if service is constant.
    round_robin = GIG1(from_scv(1 / load, arrival_scv / servers), from_scv(1.0, service_scv)).mean_wait()
    if most == 1:
        return round_robin
    is_fitted = (servers > 1) & (service_scv > 0)

    def fitted() -> Array:
        interarrival, arrivals, service = gate(is_fitted, (1 / (load * servers), arrival_scv, service_scv))
        queue = GIGc(from_scv(interarrival, arrivals), from_scv(1.0, service), most)._with({"servers": servers})
        return jnp.clip(queue._rough_means()[1], 0.0, round_robin)

    return replace_where(is_fitted, fitted, round_robin)
