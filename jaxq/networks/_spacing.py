"""The nodes of an open network at which nobody can ever wait."""

import jax.numpy as jnp
from jax import Array, lax

from .._jax.loops import repeat_while
from .flows import Nodes

# Times that differ by less than this fraction are equal, apart from rounding.
_TIE = 1e-12


def never_waits(nodes: Nodes) -> Array:
    """Mark each node with constant service that is fed, along one path, by a source too regular to fill its servers.

    A deterministic arrival stream sends at most 1 customer per interarrival time, and `c` servers with a constant
    service time send at most `c` per service time. A later node at which nobody waits keeps that bound, since it only
    shifts its customers in time.
    """
    nodes = lax.stop_gradient(nodes)
    feeds = jnp.vstack([jnp.diag(nodes.outside), nodes.rates[:, None] * nodes.routing]) > 0
    feeder, count = jnp.argmax(feeds, axis=0), len(nodes.outside)
    windows, bursts = jnp.append(1 / nodes.outside, nodes.means), jnp.append(jnp.ones(count), nodes.servers)
    is_constant = jnp.append(nodes.outside_scvs, nodes.service_scvs) == 0
    # For each node and source, whether the node has enough servers for all that the source can send.
    copes = is_constant & (jnp.ceil(nodes.means[:, None] / windows * (1 - _TIE)) * bursts <= nodes.servers[:, None])
    copes &= ((jnp.sum(feeds, axis=0) == 1) & (nodes.service_scvs == 0))[:, None]

    def look_back(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        _, no_waits, limited_by = state
        inherited = jnp.vstack([jnp.zeros_like(limited_by), no_waits[:, None] & limited_by])
        wider = (jnp.eye(2 * count, dtype=bool) | inherited)[feeder]
        return jnp.any(wider != limited_by), jnp.any(wider & copes, axis=1), wider

    start = jnp.any(copes), jnp.zeros(count, bool), jnp.zeros((count, 2 * count), bool)
    return repeat_while(lambda state: state[0], look_back, start)[1]
