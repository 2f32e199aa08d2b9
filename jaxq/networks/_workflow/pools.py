"""How a pool that is held for its calls limits the queues behind it. See docs/methods.md#workflows."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._numerics.special import smooth_step
from .arrivals import Traffic
from .layout import Kind, Layout
from .packed import Packed

# This keeps an infinite SCV from closing the room.
_MOST_SCV = 1e3


def _most_requests(layout: Layout) -> np.ndarray:
    """How many requests one server of each pool (columns) can have at each station. A row of zeros means no limit."""
    limits, at_once = np.zeros((len(layout.names),) * 2), layout.visits_at_once(through_pools=False)
    unlimited = set(at_once[layout.root])
    for index, node in enumerate(layout.nodes):
        if node.kind is Kind.PARALLEL and node.number < len(node.children):  # Branches run on after the server is free.
            unlimited |= set(at_once[index])
        for station, count in at_once[node.children[0]].items() if node.kind is Kind.VISIT else ():
            limits[station, node.number] = max(limits[station, node.number], count)
    limits[sorted(unlimited)] = 0
    return limits


def shares_of_waits(workflow: Packed, traffic: Traffic) -> Array:
    """For each station, the share of its waits that remain if pools limit its queue. With no room for one, it is 0."""
    limits = _most_requests(workflow.layout)
    if not limits.any():
        return jnp.ones(len(limits))
    room = limits @ (workflow.servers * workflow.replicas) - workflow.servers
    # A queue is about geometric, with the ratio `load^(2 / (1 + SCV))`. This is the share of its mean within the room.
    room *= smooth_step(room) * 2 / (1 + jnp.minimum(traffic.scv, _MOST_SCV))
    return jnp.where(limits.any(axis=1), -jnp.expm1(room * jnp.log(jnp.clip(traffic.load, 1e-30, 1 - 1e-15))), 1.0)
