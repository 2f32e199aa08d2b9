"""The tolerance and the number of terms for inverting a queue's transform, chosen from its service distribution.

See docs/methods.md#inversion.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ...._numerics.error_estimates import Approximate
from ...._numerics.laplace_inversion import USUAL_TERMS, invert
from ....distributions.base import KINKS, SAMPLE, SMOOTH, UNKNOWN, Distribution

# The tolerance for each kind of distribution. A sample's transform is costly, and its sampling error is far larger.
_TOLERANCE = {SMOOTH: 1e-9, UNKNOWN: 1e-9, KINKS: 1e-8, SAMPLE: 1e-6}
# A result is NaN if its error stays above this. The error is relative for a mean, and absolute for a probability.
WORST_ERROR = 1e-5
# An atom with more probability than the first, or an SCV below the second, causes visible kinks far into the tail.
_LARGE_ATOM, _NEARLY_CONSTANT = 0.03, 1e-4
# The kinks caused by a jump in the service time's density are smoothed away after this many mean service times.
_KINKS_LAST = 30
# However small a probability is, its absolute error need not be below the tolerance times this share of its scale.
_FLOOR = 0.05


def invert_mean(transform: Callable[..., Array], t: Array, service: Distribution, *operands: Any) -> Approximate:
    """Invert `transform(s, service, *operands)` at `t`, to a relative tolerance."""
    tolerance = _TOLERANCE[service._traits().smoothness]
    return invert(transform, t, service, *operands, bandwidth=_ripple_frequency(service, t), tolerance=tolerance)


def invert_probability(
    transform: Callable[..., Array],
    t: Array,
    service: Distribution,
    *operands: Any,
    scale: ArrayLike = 1.0,
    reach: ArrayLike = jnp.inf,
) -> Approximate:
    """The same, to an absolute tolerance proportional to `scale`, and using no frequency above `reach`."""
    # A probability has kinks and jumps that a mean smooths out. While they last, an infinite bandwidth asks for the
    # windowed series in place of Euler summation.
    smoothness, (points, probs) = service._traits().smoothness, service._atoms()
    largest_atom = jnp.max(jnp.where(points > 0, probs, 0.0), initial=0.0)
    lumpy = (largest_atom > _LARGE_ATOM) | (service._scv() < _NEARLY_CONSTANT) | (smoothness == UNKNOWN)
    kinks_last = jnp.where(lumpy, USUAL_TERMS, _KINKS_LAST if smoothness == KINKS else 0) * service._moment(1)
    bandwidth = jnp.where(t < kinks_last, jnp.inf, _ripple_frequency(service, t))
    tolerance, floor = _TOLERANCE[smoothness], _FLOOR * scale
    return invert(transform, t, service, *operands, bandwidth=bandwidth, tolerance=tolerance, floor=floor, reach=reach)


def _ripple_frequency(service: Distribution, t: Array) -> Array:
    """The frequency of the ripple that a narrow distribution causes, or 0 once `t` is too late for it to matter.

    After a few hundred service times the ripple is below rounding.
    """
    bandwidth = service._bandwidth()
    return jnp.where(t * bandwidth < 2 * jnp.pi * USUAL_TERMS, bandwidth, 0.0)
