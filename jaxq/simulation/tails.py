"""How far heavy tails let a simulated mean be trusted.

A run's mean is a sum over busy cycles. If a cycle's part has a tail like `x^-index`, the mean is infinite for an index
up to 1, and the central limit theorem needs one above 2. A service of length `x` at a single server delays about `x`
customers by about `x` each, so a law with index `a` gives `a / 2` for the mean wait, and `a` for the share who wait.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..approx.gigc import GIGc
from ..distributions.base import Distribution
from ..distributions.pareto import Pareto
from ..queues._moments import first_moments
from ..queues.breakdown import BreakdownMG1
from ..queues.mg1k import MG1K
from ..queues.priority import PriorityMG1
from ..queues.threshold import ThresholdMG1
from ..queues.vacation import VacationMG1

# The central limit theorem for the wait needs no moment beyond the fourth.
_ORDERS = 4
# Up to this index the wait itself has no variance, and no multiple of the standard error is a safe upper limit.
NO_LIMIT = 1.5
NORMAL = 2.0
# A second moment that rests on fewer draws than this, in effect, is as skewed as one with no variance.
_FEW_DRAWS = 10


class Index(NamedTuple):
    """Bounds on a tail index. They differ where only whole moments are known."""

    least: Any
    most: Any


_LIGHT = Index(jnp.inf, jnp.inf)


def indices(queue: Any, draws: Array) -> dict[str, Index]:
    """The index of each measure that can have a heavy tail, in runs of `draws` customers in all."""
    if not hasattr(queue, "service") and not isinstance(queue, PriorityMG1):
        return {}
    arriving = _arrives(queue)
    if isinstance(queue, MG1K):
        # Few wait behind a long service. The rest are lost.
        own = _of_law(queue.service, draws, power=1)
        waits = _only_if(arriving & (queue.capacity > 1), own)
        return {"mean_wait": waits, "mean_sojourn": own, "prob_blocked": _only_if(arriving, own)}
    own, delaying = _own_and_delaying(queue, draws)
    backlog = _only_if(arriving, delaying)
    if isinstance(queue, GIGc):
        backlog = _with_spare_servers(queue, backlog)
    waits = Index(backlog.least / 2, backlog.most / 2)
    # With no arrivals a customer still meets a vacation, or the others of a batch.
    if isinstance(queue, VacationMG1):
        away = _of_law(queue.vacation, draws)
        waits = _heaviest(waits, Index(away.least / 2, away.most / 2))
    if getattr(queue, "batch", None) is not None:
        waits = _heaviest(waits, _only_if(queue.batch._summary()[2] > 0, own))
    return {"mean_wait": waits, "mean_sojourn": _heaviest(waits, own), "prob_wait": backlog}


def _arrives(queue: Any) -> Array:
    return queue.arrival_rate > 0 if hasattr(queue, "arrival_rate") else jnp.array(True)


def _own_and_delaying(queue: Any, draws: Array) -> tuple[Index, Index]:
    """The indices of a customer's own service, and of the services that can hold up a queue."""
    if isinstance(queue, PriorityMG1):
        own = Index(*map(jnp.stack, zip(*(_of_law(law, draws) for law in queue.services), strict=True)))
        served = _only_if((queue.arrival_rates > 0) & (queue._slacks()[0] > 0), own)
        # A class below another delays it only if it cannot be interrupted.
        return own, Index(*(jax.lax.cummin(x) if queue.preemptive else jnp.full_like(x, x.min()) for x in served))
    own = _of_law(queue.service, draws)
    works = queue.service._moment(1) > 0
    if isinstance(queue, BreakdownMG1):
        own = _heaviest(own, _only_if(works & (queue.failure_rate > 0), _of_law(queue.repair, draws)))
    if isinstance(queue, ThresholdMG1):
        fast = _of_law(queue.fast_service, draws)
        own = _heaviest(own, _only_if(works & _arrives(queue), fast)) if queue.threshold else fast
    return own, own


def _with_spare_servers(queue: GIGc, service: Index) -> Index:
    """A queue builds up only while long services hold so many servers that the rest are overloaded."""
    spare = queue.servers * (1 - queue.utilization())
    fewest, most = jnp.maximum(jnp.ceil(spare - 1e-9), 1), jnp.maximum(jnp.floor(spare + 1e-9) + 1, 1)
    return Index(1 + fewest * (service.least - 1), 1 + most * (service.most - 1))


def _of_law(law: Distribution, draws: Array, power: int = 2) -> Index:
    """The index of a law, when a measure grows as this `power` of its draws."""
    moments = first_moments(law, _ORDERS)
    most = jnp.min(jnp.where(jnp.isinf(moments), jnp.arange(1.0, _ORDERS + 1), jnp.inf))
    least = most - 1 + 1e-6  # The moment of order `most - 1` is finite, so the index is above it.
    for part in jax.tree.leaves(law, is_leaf=lambda node: isinstance(node, Pareto)):
        if isinstance(part, Pareto):
            known = (part.shape >= least) & (part.shape <= most) & (most < jnp.inf)
            least, most = jnp.where(known, part.shape, least), jnp.where(known, part.shape, most)
    # All moments may be finite and yet rest on values too rare for the run to meet.
    effective = draws * moments[power - 1] ** 2 / moments[2 * power - 1]
    seeming = jnp.where(effective < 1, NO_LIMIT, jnp.where(effective < _FEW_DRAWS, NORMAL, jnp.inf))
    return Index(jnp.where(jnp.isinf(moments[2 * power - 1]), least, jnp.minimum(least, power * seeming)), most)


def _only_if(matters: Array, index: Index) -> Index:
    return Index(*(jnp.where(matters, bound, light) for bound, light in zip(index, _LIGHT, strict=True)))


def _heaviest(first: Index, second: Index) -> Index:
    return Index(*map(jnp.minimum, first, second))
