"""The nodes of an open network at which nobody can ever wait."""

import jax.numpy as jnp
from jax import Array, lax

from .._jax.loops import repeat_while
from ._spectra import Nodes

# Times this near are equal, but for rounding.
_TIE = 1e-12


def never_waits(nodes: Nodes) -> Array:
    """True where constant services are fed, along one path, by a source too regular to fill their servers.

    A regular stream, or `c` servers with a constant time, passes on at most 1 or `c` customers in that time. So does a
    node after it at which nobody waits, since it only shifts them.
    """
    nodes = lax.stop_gradient(nodes)
    feeds = jnp.vstack([jnp.diag(nodes.outside), nodes.rates[:, None] * nodes.routing]) > 0
    feeder, count = jnp.argmax(feeds, axis=0), len(nodes.outside)
    windows, mosts = jnp.append(1 / nodes.outside, nodes.means), jnp.append(jnp.ones(count), nodes.servers)
    is_constant = jnp.append(nodes.outside_scvs, nodes.service_scvs) == 0
    # By node and source, whether the node has servers enough for all that the source can send.
    copes = is_constant & (jnp.ceil(nodes.means[:, None] / windows * (1 - _TIE)) * mosts <= nodes.servers[:, None])
    copes &= ((jnp.sum(feeds, axis=0) == 1) & (nodes.service_scvs == 0))[:, None]

    def look_back(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        _, is_calm, limited_by = state
        inherited = jnp.vstack([jnp.zeros_like(limited_by), is_calm[:, None] & limited_by])
        wider = (jnp.eye(2 * count, dtype=bool) | inherited)[feeder]
        return jnp.any(wider != limited_by), jnp.any(wider & copes, axis=1), wider

    start = jnp.any(copes), jnp.zeros(count, bool), jnp.zeros((count, 2 * count), bool)
    return repeat_while(lambda state: state[0], look_back, start)[1]
