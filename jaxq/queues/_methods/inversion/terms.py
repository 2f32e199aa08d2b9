"""Inverting a queue's transform, with as many terms as its service law calls for."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ...._numerics.error_estimates import Approximate
from ...._numerics.laplace_inversion import USUAL_TERMS, invert
from ....distributions.base import KINKS, SAMPLE, SMOOTH, UNKNOWN, Distribution

# What an inversion aims for. A sample's transform is costly, and its error is dwarfed by the sampling error.
_TOLERANCE = {SMOOTH: 1e-9, UNKNOWN: 1e-9, KINKS: 1e-8, SAMPLE: 1e-6}
# A result whose error stays above this is NaN: relatively for a mean, and absolutely for a probability.
WORST_ERROR = 1e-5
# An atom with more probability than this, or a law with a smaller SCV, puts visible kinks far into a tail.
_LARGE_ATOM, _NEARLY_CONSTANT = 0.03, 1e-4
# The kinks that a jump in a density causes are smoothed away after this many service times.
_KINKS_LAST = 30
# A probability is held to its tolerance times this share of its largest value, however small it is.
_FLOOR = 0.05


def invert_mean(transform: Callable[..., Array], t: Array, service: Distribution, *operands: Any) -> Approximate:
    """Invert `transform(s, service, *operands)` at `t`, to a relative error."""
    tolerance = _TOLERANCE[service._traits().smoothness]
    return invert(transform, t, service, *operands, bandwidth=_ripple(service, t), tolerance=tolerance)


def invert_probability(
    transform: Callable[..., Array],
    t: Array,
    service: Distribution,
    *operands: Any,
    scale: ArrayLike = 1.0,
    reach: ArrayLike = jnp.inf,
) -> Approximate:
    """The same, to an absolute error in proportion to `scale`, using no frequency above `reach`."""
    # A probability has the kinks and jumps that a mean smooths out.
    smoothness, (points, probs) = service._traits().smoothness, service._atoms()
    largest_atom = jnp.max(jnp.where(points > 0, probs, 0.0), initial=0.0)
    lumpy = (largest_atom > _LARGE_ATOM) | (service._scv() < _NEARLY_CONSTANT) | (smoothness == UNKNOWN)
    lasts = jnp.where(lumpy, USUAL_TERMS, _KINKS_LAST if smoothness == KINKS else 0)  # in service times
    bandwidth = jnp.where(t < lasts * service._moment(1), jnp.inf, _ripple(service, t))
    return invert(
        transform,
        t,
        service,
        *operands,
        bandwidth=bandwidth,
        tolerance=_TOLERANCE[smoothness],
        floor=_FLOOR * scale,
        reach=reach,
    )


def _ripple(service: Distribution, t: Array) -> Array:
    # After a few hundred service times it is below rounding.
    bandwidth = service._bandwidth()
    return jnp.where(t * bandwidth < 2 * jnp.pi * USUAL_TERMS, bandwidth, 0.0)
