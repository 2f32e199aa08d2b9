"""The case in which a line's work in progress is known to be inaccurate: two bottlenecks that are nearly equal.

The stock between them wanders slowly from empty to full. A decomposition cannot see so far, and holds it still.
"""

import warnings

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core.domains import is_readable
from ..._core.scenarios import callers_level
from .._approximation import ApproximationWarning
from .decomposition import starved_and_blocked
from .solution import Solution

# Machines that are idle for less than this share of their time, and whose SCVs are as small, keep in step for ever.
_IN_STEP = 1e-9
# Two machines are rivals if together they are idle for less than this many times the least that each would be, if they
# were equal. The stock between them matters if it could be the second share of the line's.
_NEAR, _MATTERS = 3.0, 0.25


def rivals(solution: Solution) -> Array:
    """1 at each machine that is one of two such bottlenecks, and 0 elsewhere."""
    _, unknowns, machines, buffers, _ = lax.stop_gradient(solution)
    starved, blocked = starved_and_blocked(unknowns)
    idle, places = starved.total + blocked.total, jnp.cumsum(jnp.pad(buffers + 1, (1, 0)))
    count = np.arange(len(places))
    apart, between = np.abs(count[:, None] - count), jnp.abs(places[:, None] - places)
    # The variance of a cycle. A repair that would empty all the buffers between the two counts only for that long.
    variances = machines.work**2 * machines.scv + 2 * machines.downtime / (1 / machines.repair + 1 / (between + 1))
    scvs, both_idle = (variances + variances.T) / 2, idle[:, None] + idle
    is_near = (apart > 1) & (both_idle < _NEAR * scvs / (between + 2 * scvs))
    is_in_step = (apart > 0) & (both_idle < _IN_STEP) & (scvs < _IN_STEP)
    return jnp.any((is_near | is_in_step) & (between - apart > _MATTERS * places[-1]), axis=1).astype(float)


def warn_of_rivals(flags: Array) -> None:
    """Warn if any scenario has such machines, unless that is traced."""
    if not is_readable(flags):
        return
    if machines := np.flatnonzero(np.any(np.reshape(np.asarray(flags) > 0, (-1, flags.shape[-1])), axis=0)).tolist():
        warnings.warn(
            f"ProductionLine: machines {machines} (counting from 0) are nearly equal bottlenecks, so the stock between "
            "them is rough. The throughput is not affected. Check the stock with simulate(line, key).",
            ApproximationWarning,
            stacklevel=callers_level(),
        )
