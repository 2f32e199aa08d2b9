"""A workflow's service times and delays, ready to be put on any grid."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._jax.guards import times
from ..._numerics.piecewise import Integrals
from ...distributions._integrated import integrated
from ...distributions.base import Distribution
from .packed import Packed, in_order

# So many of a distribution's atoms become ends of the pieces in its station's tables.
_KINKS = 6


class Facts(NamedTuple):
    """One entry for each time. A moment may be infinite."""

    mean: Array
    square: Array  # the second moment
    low: Array
    high: Array
    kinks: Array  # some times at which the survival function jumps or bends

    @classmethod
    def of(cls, workflow: Packed) -> "Facts":
        own, factors = workflow.for_each_time(_facts), workflow.factors
        mean, low, high = (times(each, factors) for each in (own.mean, own.low, own.high))
        return cls(mean, times(own.square, factors**2), low, high, lax.stop_gradient(own.kinks * factors[:, None]))


def _facts(time: Distribution) -> Facts:
    traits = time._traits()
    points = jnp.append(0.0, time._atoms()[0]) if traits.discrete else jnp.zeros(1)
    chosen = points[np.linspace(len(points) - 1, min(1, len(points) - 1), _KINKS).round().astype(int)]
    low, high = jnp.asarray(traits.low, float), jnp.asarray(traits.high, float)
    return Facts(time._moment(1), time._moment(2), low, high, jnp.append(chosen, jnp.stack([low, high])))


class Times(eqx.Module):
    tables: list[Any]  # stacked for each family
    factors: Array
    members: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    @classmethod
    def of(cls, workflow: Packed) -> "Times":
        return cls(workflow.by_family(integrated), workflow.factors, workflow.members)

    def integrals(self, x: Array) -> Integrals:
        """At a row of `x` for each time."""

        def one(table: Any, factor: Array, x: Array) -> Integrals:
            return Integrals(*(factor * side for side in table(x / factor)))

        places = map(np.array, self.members)
        found = [
            jax.vmap(one)(table, self.factors[own], x[own]) for table, own in zip(self.tables, places, strict=True)
        ]
        return in_order(found, self.members)

    def rows(self, steps: Array, cells: int) -> Array:
        """Each time on a grid for each of `steps`, whose axes come between those of the times and the cells."""
        edges = steps[..., None] * np.arange(cells + 1)
        limited = self.integrals(jnp.broadcast_to(edges.ravel(), (len(self.factors), edges.size))).limited
        return jnp.diff(limited.reshape(-1, *edges.shape)) / steps[..., None]
