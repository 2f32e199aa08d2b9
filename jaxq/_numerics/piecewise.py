"""The integral of a survival function, from a piecewise polynomial that covers every scale of time."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .linalg import solve_in_numpy
from .quadrature import gauss_legendre

_ORDER = 6
# The ends of the pieces, as multiples of the mean. They double where a tail may have its shape, and are sparse beyond.
_SCALES = np.append(0.0, 2.0 ** np.r_[-200, -100, -70, -50, -40, -32, -28:-10:2, -10:14, 14:41:2])
# More of them lie these many standard deviations from the mean, for a narrow distribution and a light tail.
_BULK = np.array([-6, -4.5, -3.3, -2.3, -1.5, -0.75, 0.75, 1.5, 2.3, 3.3, 4.5, 6, 8, 10, 12.5, 15.5, 19, 23, 28, 35])
_MOST_SCV = 100.0


class Integrals(NamedTuple):
    """The integrals of a time's survival function on the two sides of `x`. Each is accurate where it is small."""

    limited: Array  # E[min(X, x)]
    excess: Array  # E[max(X - x, 0)]


def pieces_for(mean: Array, scv: Array, kinks: Array) -> Array:
    """The ends of the pieces for a time with this positive, finite mean. They move with the mean alone."""
    spread = jnp.sqrt(jnp.clip(jnp.nan_to_num(scv, nan=_MOST_SCV), 0.0, _MOST_SCV))
    ratios = jnp.concatenate([_SCALES, 1 + _BULK * spread, kinks / mean])
    return mean * jnp.sort(jnp.clip(lax.stop_gradient(ratios), 0.0, _SCALES[-1]))


def nodes_of(ends: Array) -> Array:
    """The times at which a table needs the survival function, all positive, along one last axis."""
    nodes = ends[..., :-1, None] + jnp.diff(ends)[..., None] * gauss_legendre(_ORDER)[0]
    return jnp.where(nodes > 0, nodes, ends[..., -1:, None] * 1e-75).reshape(*ends.shape[:-1], -1)


class Table(NamedTuple):
    """Beyond its last piece, the survival function is taken as 0."""

    ends: Array
    coefficients: Array  # of each piece's integral, in powers of the share of the piece, from the first power
    before: Array  # the integral up to each end
    after: Array  # and from each end on

    @classmethod
    def of(cls, survival: Callable[[Array], Array], ends: Array) -> "Table":
        return cls.from_values(survival(nodes_of(ends)), ends)

    @classmethod
    def from_values(cls, values: Array, ends: Array) -> "Table":
        nodes, weights = gauss_legendre(_ORDER)
        to_integral = solve_in_numpy(np.vander(nodes, increasing=True)).T / np.arange(1, _ORDER + 1)
        scaled = jnp.diff(ends)[:, None] * values.reshape(-1, _ORDER)
        areas = scaled @ weights
        after = jnp.append(lax.cumsum(areas, reverse=True), 0.0)
        return cls(ends, scaled @ to_integral, jnp.append(0.0, jnp.cumsum(areas)), after)

    @property
    def mean(self) -> Array:
        return self.after[..., 0]

    def __call__(self, x: Array) -> Integrals:
        piece = jnp.clip(jnp.searchsorted(self.ends, x, side="right") - 1, 0, len(self.ends) - 2)
        start, width = self.ends[piece], jnp.diff(self.ends)[piece]
        share = jnp.where(x < self.ends[-1], (x - start) / jnp.where(width > 0, width, 1.0), 1.0)
        part = jnp.zeros_like(share)
        for coefficients in self.coefficients.T[::-1]:
            part = (part + coefficients[piece]) * share
        return Integrals(self.before[piece] + part, self.after[piece] - part)
