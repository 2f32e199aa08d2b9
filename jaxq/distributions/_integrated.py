"""The integrals of any distribution's survival function, in a form that is quick to read at many times."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._jax.elementary import stored
from .._jax.guards import nan_unless
from .._numerics.piecewise import Integrals, Table, pieces_for
from ._tails import time_scale
from .base import Distribution, Scaled
from .mixture import Mixture
from .shifted import Shifted

# A survival function that comes from an inversion is NaN if its error is above the first. It counts as 0 within the
# second multiple of its error, since noise over a long tail would add up to any area.
_WORST_ERROR, _NOISE = 1e-3, 3.0


class _Atoms(NamedTuple):
    """The sums are over the atoms before each place, and over those from it on."""

    points: Array
    weighted_before: Array
    probs_after: Array
    weighted_after: Array

    def __call__(self, x: Array) -> Integrals:
        place = jnp.searchsorted(self.points, x, side="right")
        beyond = x * self.probs_after[place]
        return Integrals(self.weighted_before[place] + beyond, self.weighted_after[place] - beyond)


class _Stretched(NamedTuple):
    """Of `shift + factor * X`."""

    base: Any
    shift: Array
    factor: Array

    def __call__(self, x: Array) -> Integrals:
        passed = jnp.where(x < self.shift, x, self.shift)
        limited, excess = self.base((x - passed) / self.factor)
        return Integrals(passed + self.factor * limited, self.shift - passed + self.factor * excess)


class _Mixed(NamedTuple):
    probs: list[Array]
    parts: list[Any]

    def __call__(self, x: Array) -> Integrals:
        found = [[prob * side for side in part(x)] for prob, part in zip(self.probs, self.parts, strict=True)]
        return Integrals(*(sum(sides[1:], sides[0]) for sides in zip(*found, strict=True)))


def integrated(time: Distribution) -> Any:
    """A pytree that gives the `Integrals` at an array of times. Each part of a mixture has its own table."""
    if isinstance(time, Mixture):
        probs, parts = zip(*time._branches(), strict=True)
        return _Mixed(list(probs), list(map(integrated, parts)))
    if isinstance(time, Shifted):
        return _Stretched(integrated(time.base), time.shift, jnp.ones(()))
    if isinstance(time, Scaled):
        return _Stretched(integrated(time.base), jnp.zeros(()), time.factor)
    if time._traits().discrete:
        return _sorted_atoms(*time._atoms())

    def survival(x: Array) -> Array:
        _, above, error = time._tails(x)
        return nan_unless(jnp.max(error) <= _WORST_ERROR, jnp.where(above > _NOISE * error, above, 0.0))

    mean, traits = time._moment(1), time._traits()
    # Without a mean, the shortest time gives the scale.
    scale = jnp.where((mean > 0) & (mean < jnp.inf), mean, jnp.where(traits.low > 0, traits.low, time_scale(time)))
    return Table.of(survival, pieces_for(scale, time._scv(), jnp.array([traits.low, traits.high])))


def _sorted_atoms(points: Array, probs: Array) -> _Atoms:
    order = jnp.argsort(stored(lax.stop_gradient(points)))  # XLA would take minutes to sort a constant as it compiles.
    points, probs = points[order], probs[order]
    after = (jnp.append(lax.cumsum(each, reverse=True), 0.0) for each in (probs, probs * points))
    return _Atoms(points, jnp.append(0.0, jnp.cumsum(probs * points)), *after)
