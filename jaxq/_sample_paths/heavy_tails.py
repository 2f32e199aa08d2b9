"""Tail indices, which say how far a simulated mean can be trusted when a distribution has a heavy tail.

A run's mean is a sum over busy cycles. Suppose that one cycle's contribution has a tail like `x^-index`. Then the mean
is infinite for an index up to 1, and the central limit theorem needs an index above 2. At a single server, a service of
length `x` delays about `x` customers by about `x` each. So a service distribution with index `a` gives the index `a /
2` for the mean wait, and `a` for the probability of waiting.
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
# Up to this index the wait itself has infinite variance, and no multiple of the standard error is a safe upper bound.
NO_UPPER_BOUND = 1.5
# Above this index the central limit theorem holds.
NORMAL = 2.0
# If a second moment rests on fewer effective draws than this, its estimate is as skewed as one with infinite variance.
_FEW_DRAWS = 10


class Index(NamedTuple):
    """Lower and upper bounds on a tail index. They differ where only the moments of whole order are known."""

    least: Any
    most: Any


def of_queue(own: Index, backlog: Index) -> dict[str, Index]:
    """Each measure's index, from that of a customer's `own` service and that of whatever builds a `backlog`."""
    waits = squared(backlog)
    return {"mean_wait": waits, "mean_sojourn": heaviest(waits, own), "prob_wait": backlog}


def also_delayed(indices: dict[str, Index], delay: Index) -> dict[str, Index]:
    """The `indices` of a queue whose customers also meet a delay with this index, even when nobody is waiting."""
    return indices | {name: heaviest(indices[name], delay) for name in ("mean_wait", "mean_sojourn")}


def of_any_model(queue: Any, draws: Array) -> dict[str, Index]:
    """Cautious indices for a model that says nothing about its tails.

    Any distribution except that of the arrivals is assumed able to build a backlog, but no mean is declared infinite.
    """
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
    """The backlog's index with `spare` servers. It needs enough long services at once to overload the others."""
    fewest, most = jnp.maximum(jnp.ceil(spare - 1e-9), 1), jnp.maximum(jnp.floor(spare + 1e-9) + 1, 1)
    return Index(1 + fewest * (service.least - 1), 1 + most * (service.most - 1))


def of_distribution(distribution: Distribution, draws: Array, power: int = 2) -> Index:
    """A distribution's index in a run of this many `draws`, for a measure that grows as this `power` of a draw."""
    moments = first_moments(distribution, _ORDERS)
    most = jnp.min(jnp.where(jnp.isinf(moments), jnp.arange(1.0, _ORDERS + 1), jnp.inf))
    least = most - 1 + 1e-6  # The moment of order `most - 1` is finite, so the index is above it.
    for part in jax.tree.leaves(distribution, is_leaf=lambda node: isinstance(node, Pareto)):
        if isinstance(part, Pareto):
            known = (part.shape >= least) & (part.shape <= most) & (most < jnp.inf)
            least, most = jnp.where(known, part.shape, least), jnp.where(known, part.shape, most)
    apparent = of_rare_values(moments[power - 1], moments[2 * power - 1], draws, power)
    return heaviest(Index(least, most), apparent)


def of_rare_values(moment: Array, of_square: Array, draws: Array, power: int = 2) -> Index:
    """The apparent index of a distribution whose `moment` of order `power` rests on values too rare for the `draws`.

    `of_square` is the moment of twice that order. Where it is infinite or unknown, the result is a light tail.
    """
    effective = jnp.where(of_square < jnp.inf, draws * moment**2 / of_square, jnp.inf)
    apparent = jnp.where(effective < 1, NO_UPPER_BOUND, jnp.where(effective < _FEW_DRAWS, NORMAL, jnp.inf))
    return Index(power * apparent, jnp.inf)


def fourth_moment(distribution: Distribution) -> Array:
    return first_moments(distribution, _ORDERS)[-1]


def only_if(matters: Array, index: Index) -> Index:
    """`index` where it `matters`, and a light tail elsewhere."""
    return Index(*(jnp.where(matters, bound, jnp.inf) for bound in index))


def heaviest(first: Index, second: Index) -> Index:
    return Index(*map(jnp.minimum, first, second))
