"""How a pool that is held for its calls, and the stations that it calls, affect each other's waits.

A pool lets only so many requests through, which limits the queues behind it. Those queues in turn hold many of its
servers at once, so that it fills in bursts. See docs/methods.md#workflows.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._numerics.special import smooth_step
from .arrivals import Traffic
from .layout import Kind, Layout
from .packed import Packed

# This keeps an infinite SCV from closing the room.
_MOST_SCV = 1e3


class Constants(NamedTuple):
    """`python -m benchmarks.workflow_fit` finds these."""

    in_chance: float  # the share of the variance of the queues behind a pool that counts in its chance of waiting
    in_length: float  # and in the length of its waits


FITTED = Constants(0.06, 0.48)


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


def burstiness(offered: Array, calls: Array, variances: Array) -> Array:
    """For the servers that each pool would use if it had enough: the variance due to queues, over the mean.

    `calls[i, j]` is the rate at which one replica of pool `i` calls station `j`. `variances` are of the waits there.
    """
    return calls**2 @ variances / jnp.where(offered > 0, offered, 1.0)


def peakedness(burstiness: Array) -> tuple[Array, Array]:
    """What Hayward's approximation divides a pool's servers by; and the factor for the length of a wait."""
    return 1 + FITTED.in_chance * burstiness, 1 + FITTED.in_length * burstiness
