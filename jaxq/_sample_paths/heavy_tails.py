"""How far heavy tails let a simulated mean be trusted.

A run's mean is a sum over busy cycles. If a cycle's part has a tail like `x^-index`, the mean is infinite for an index
up to 1, and the central limit theorem needs one above 2. A service of length `x` at a single server delays about `x`
customers by about `x` each, so a law with index `a` gives `a / 2` for the mean wait, and `a` for the share who wait.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..distributions._moments import first_moments
from ..distributions.base import Distribution
from ..distributions.pareto import Pareto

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


def of_queue(own: Index, backlog: Index) -> dict[str, Index]:
    """The indices of the measures, from those of a customer's own service and of what can hold up a queue."""
    waits = squared(backlog)
    return {"mean_wait": waits, "mean_sojourn": heaviest(waits, own), "prob_wait": backlog}


def also_delayed(indices: dict[str, Index], delay: Index) -> dict[str, Index]:
    """`indices`, where customers also meet this delay, even with no queue."""
    return indices | {name: heaviest(indices[name], delay) for name in ("mean_wait", "mean_sojourn")}


def of_any_model(queue: Any, draws: Array) -> dict[str, Index]:
    """As if any law but that of the arrivals could hold up the queue, and yet no mean were known to be infinite."""
    fields = [value for name, value in vars(queue).items() if name != "arrivals"]
    parts = jax.tree.leaves(fields, is_leaf=lambda node: isinstance(node, Distribution))
    least = [of_distribution(part, draws).least for part in parts if isinstance(part, Distribution)]
    if not least:
        return {}
    worst = Index(jnp.min(jnp.stack(least)), jnp.inf)
    return of_queue(worst, worst) | {"prob_blocked": worst}


def squared(index: Index) -> Index:
    """The index of the square of a time."""
    return Index(index.least / 2, index.most / 2)


def with_spare_servers(service: Index, spare: Array) -> Index:
    """A queue builds up only while long services hold so many servers that the rest are overloaded."""
    fewest, most = jnp.maximum(jnp.ceil(spare - 1e-9), 1), jnp.maximum(jnp.floor(spare + 1e-9) + 1, 1)
    return Index(1 + fewest * (service.least - 1), 1 + most * (service.most - 1))


def of_distribution(law: Distribution, draws: Array, power: int = 2) -> Index:
    """The index of a law, when a measure grows as this `power` of its draws."""
    moments = first_moments(law, _ORDERS)
    most = jnp.min(jnp.where(jnp.isinf(moments), jnp.arange(1.0, _ORDERS + 1), jnp.inf))
    least = most - 1 + 1e-6  # The moment of order `most - 1` is finite, so the index is above it.
    for part in jax.tree.leaves(law, is_leaf=lambda node: isinstance(node, Pareto)):
        if isinstance(part, Pareto):
            known = (part.shape >= least) & (part.shape <= most) & (most < jnp.inf)
            least, most = jnp.where(known, part.shape, least), jnp.where(known, part.shape, most)
    seeming = of_rare_values(moments[power - 1], moments[2 * power - 1], draws, power)
    return heaviest(Index(least, most), seeming)


def of_rare_values(moment: Array, of_square: Array, draws: Array, power: int = 2) -> Index:
    """The index that a law seems to have, if its `moment` of order `power` rests on values too rare for the draws.

    `of_square` is the moment of twice that order. Where it is infinite or unknown, this says nothing.
    """
    effective = jnp.where(of_square < jnp.inf, draws * moment**2 / of_square, jnp.inf)
    seeming = jnp.where(effective < 1, NO_LIMIT, jnp.where(effective < _FEW_DRAWS, NORMAL, jnp.inf))
    return Index(power * seeming, jnp.inf)


def fourth_moment(law: Distribution) -> Array:
    return first_moments(law, _ORDERS)[-1]


def only_if(matters: Array, index: Index) -> Index:
    return Index(*(jnp.where(matters, bound, light) for bound, light in zip(index, _LIGHT, strict=True)))


def heaviest(first: Index, second: Index) -> Index:
    return Index(*map(jnp.minimum, first, second))
