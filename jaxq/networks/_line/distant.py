"""The output that is lost between two slow machines with faster ones in between, which neighbouring pairs cannot see.

A line is no faster than any two of its machines would be alone, with all the room between them as one buffer.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._numerics.special import exp_ratios
from .decomposition import Constants, Machines, own_room

# The excesses of all such pairs are combined in this norm, which is close to their maximum but smooth.
_NORM = 4
# The bound sets in over at least this share of a cycle.
_SHARPEST = 1e-13


def further_loss(cycle: Array, machines: Machines, buffers: Array, fit: Constants) -> Array:
    """What to add to the decomposition's time between parts, `cycle`, so that no distant pair is slower."""
    first, second = np.triu_indices(len(buffers) + 1, 2)
    if not len(first):
        return jnp.zeros(())
    cycles, variances = machines.work + machines.downtime, machines.work**2 * machines.scv
    step = (variances[first] + variances[second]) / (cycles[first] ** 2 + cycles[second] ** 2)
    # A machine in between is a place too, for the share of time that it could spare.
    spare = 1 - cycles / cycle
    places = jnp.cumsum(jnp.pad(buffers, (1, 0)) + spare)
    steps = (places[second] - places[first] - spare[second] + own_room(step)) / step + 1

    # The M/M/1/K queue, with K = steps.
    is_first = cycles[first] > cycles[second]
    slower, faster = (jnp.where(is_first == order, cycles[first], cycles[second]) for order in (True, False))
    decays, means, _ = exp_ratios(jnp.log(slower / faster) * jnp.stack([steps, jnp.ones_like(steps)]))
    idle_of_faster = slower * means[1] / (steps * means[0])
    width = fit.bound_width * idle_of_faster * decays[0] / (1 + decays[0]) + _SHARPEST
    excess = width * jax.nn.softplus((slower + idle_of_faster * decays[0] - cycle) / width)
    return (jnp.sum(excess**_NORM) + _SHARPEST**_NORM) ** (1 / _NORM)
