"""The pace of a fast machine that is tied to a slow one by a small buffer.

Such a machine is starved in some spells, and blocked in others. The decomposition knows only its mean time blocked, so
it lets the machine empty the buffer before it too quickly. In truth, while that buffer has parts, they leave it no
faster than the slow machine takes them. The same holds in reverse for the buffer after a fast machine.
This matters far more to the levels than to the throughput, so only they are corrected.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .decomposition import Constants, Machines, Spells, starved_and_blocked

# Paces within about this share of a cycle are blended, and a smaller shortfall than the second counts for little.
_BLEND, _SLIGHT = 0.02, 0.01
_TINY = 1e-30


def paced(unknowns: Array, machines: Machines, buffers: Array, fit: Constants) -> Array:
    """The idle times of each machine as its two buffers see them, with the parts restored that hide each other."""
    starved, blocked = starved_and_blocked(unknowns)
    cycles = machines.work + machines.downtime + starved.total + blocked.total
    places, count = jnp.cumsum(jnp.pad(buffers, (1, 0))), np.arange(len(buffers) + 1)

    def restored(spells: Spells, others: Spells, direction: int, own_buffer: Array) -> Array:
        """`spells` are caused by the machines in `direction`, and are seen by `own_buffer`, on the other side."""
        between = direction * (places - places[:, None])
        is_beyond = direction * (count - count[:, None]) >= 0
        tie = 1 / (1 + fit.untying * is_beyond * between / (1 + own_buffer[:, None]) ** fit.tying_power)
        gaps = tie * (machines.work - machines.work[:, None])
        weights = jax.nn.softmax(jnp.where(is_beyond, gaps / (_BLEND * cycles[:, None]), -jnp.inf), axis=1)
        short = jnp.maximum(jnp.sum(weights * gaps, axis=1) - spells.short, 0.0)
        short, most = short**3 / (short**2 + (_SLIGHT * cycles) ** 2), fit.most_hidden * others.short
        hidden = short * most / (short**8 + most**8 + _TINY**2) ** 0.125
        scvs = jnp.sum(weights * machines.scv, axis=1)
        return jnp.stack([spells.short + hidden, spells.by_scv + hidden * scvs, spells.long, spells.by_repair], axis=1)

    before, after = jnp.pad(buffers, (1, 0)), jnp.pad(buffers, (0, 1))
    return jnp.hstack([restored(starved, blocked, -1, after), restored(blocked, starved, 1, before)])
