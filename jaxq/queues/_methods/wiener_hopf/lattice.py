"""The atoms of the interarrival and service times: whether they can tie, and the lattice on which they lie, if any.

In a *tie*, a customer arrives just as the server becomes free. A lattice's *span* is the distance between its points.
See docs/methods.md#the-integrals.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ....distributions.base import KINKS, Distribution
from ....distributions.empirical import Empirical

# A time within this relative distance of a lattice point is on it: a few roundings, in single and in double precision.
SINGLE_ROUNDING, _DOUBLE_ROUNDING = 2.5e-7, 2e-13
# One more time may divide the span found so far into at most this many parts, which is more than a day has seconds.
_MOST_PARTS = 2**17
# The most spans in a mean service time, for each of the two precisions.
_MOST_CELLS = np.array([1e5, 1e9])
# Times are moved onto a lattice if that changes the mean wait by less than the share `_HARMLESS`. They are also moved
# if so close a fit would arise by accident with a probability below `_ACCIDENT`, provided that the difference between
# the two mean times changes by less than the share `_MOST_DRIFT`.
_HARMLESS, _ACCIDENT, _MOST_DRIFT = 3e-6, 1e-6, 1e-3
# Single-precision numbers lie exactly on a lattice that is far finer than the one they were rounded from. So if an
# exact lattice is finer than an approximate one by less than this factor, the exact one is the true one.
_FAR_FINER = 1000


def may_tie(arrivals: Distribution, service: Distribution) -> bool:
    """Whether both distributions can have atoms that need special care. It depends on their types, not their values."""
    both = arrivals, service
    return all(len(dist._atoms()[0]) for dist in both) and any(dist._traits().smoothness <= KINKS for dist in both)


def can_tie(arrivals: Distribution, service: Distribution) -> Array:
    """Whether, at these parameter values, both distributions have an atom above 0."""
    first, second = (jnp.any((points > 0) & (probs > 0)) for points, probs in (arrivals._atoms(), service._atoms()))
    return first & second


def can_jump(arrivals: Distribution, service: Distribution) -> Array:
    """Whether a service atom is longer than an interarrival atom. If none is, the wait's only atom is at 0."""
    (interarrivals, arrival_probs), (services, service_probs) = arrivals._atoms(), service._atoms()
    return jnp.any((service_probs > 0) & (services > jnp.min(interarrivals, where=arrival_probs > 0, initial=jnp.inf)))


def only_atoms(arrivals: Distribution, service: Distribution) -> Array:
    """Whether both distributions are purely discrete."""
    return jnp.sum(arrivals._atoms()[1]) + jnp.sum(service._atoms()[1]) > 2 - 1e-12


def span_of(arrivals: Distribution, service: Distribution) -> Array:
    """The largest time of which all the atoms are multiples, to rounding; or 0 if there is none."""
    arrivals, service = lax.stop_gradient((arrivals, service))
    (interarrivals, arrival_probs), (services, service_probs) = arrivals._atoms(), service._atoms()
    signed = jnp.concatenate([arrival_probs, -service_probs])
    points = jnp.where(signed != 0, jnp.concatenate([interarrivals, services]), 0.0)
    # There are two candidates, one for each precision.
    roundings = jnp.array([SINGLE_ROUNDING, _DOUBLE_ROUNDING])
    spans = jax.vmap(_common_divisor, (None, 0))(points, roundings)

    moves = jnp.round(points / spans[:, None]) * spans[:, None] - points
    drift = jnp.abs(moves @ signed) / (arrivals._moment(1) - service._moment(1))
    excess, prob = first_step(arrivals, service, jnp.zeros(()))
    harmless = (drift <= _HARMLESS) & (jnp.abs(moves) @ jnp.abs(signed) * prob <= _HARMLESS * excess)
    # An accident needs each distinct time after the smallest to fit by coincidence, for one of the spans tried.
    ordered = jnp.sort(points)
    is_new = (ordered[:-1] > 0) & (ordered[1:] > ordered[:-1] * (1 + 2 * SINGLE_ROUNDING))
    fits = jnp.where(is_new, jnp.minimum(2 * roundings[:, None] * ordered[1:] / spans[:, None], 1.0), 1.0)
    accident = jnp.prod(fits, axis=1) * jnp.min(jnp.where(points > 0, points, jnp.inf)) / spans
    accepted = harmless | ((accident <= _ACCIDENT) & (drift <= _MOST_DRIFT))
    accepted &= (spans * _MOST_CELLS >= service._moment(1)) & can_tie(arrivals, service)
    use_single = accepted[0] & ~(accepted[1] & (spans[1] * _FAR_FINER > spans[0]))
    return jnp.where(use_single, spans[0], jnp.where(accepted[1], spans[1], 0.0))


def _common_divisor(points: Array, rounding: Array) -> Array:
    """Divide the smallest positive point into more and more cells, until every point is a whole number of cells."""
    least = jnp.min(jnp.where(points > 0, points, jnp.inf))

    def misses(cells: Array) -> Array:
        return jnp.abs(cells - jnp.round(cells)) > rounding * cells

    def divide(count: Array) -> Array:
        cells = points / least * count
        fits = ~misses(jnp.min(jnp.where(misses(cells), cells, jnp.inf)) * np.arange(1.0, _MOST_PARTS + 1))
        return jnp.where(jnp.any(fits), count * jnp.maximum(jnp.argmax(fits) + 1, 2), jnp.inf)

    return least / lax.while_loop(lambda count: jnp.any(misses(points / least * count)), divide, jnp.ones(()))


def step_span(arrivals: Distribution, service: Distribution, span: Array) -> Array:
    """The span of the walk's steps, a multiple of the atoms' `span`. It is 0 unless both times are purely discrete."""
    points, probs = (jnp.concatenate(parts) for parts in zip(arrivals._atoms(), service._atoms(), strict=True))
    cells = jnp.round(points / jnp.where(span > 0, span, jnp.inf)).astype(int)
    offsets = jnp.where(probs > 0, jnp.abs(cells - cells[jnp.argmax(probs)]), 0)

    def divide(divisor: Array) -> Array:
        return jnp.gcd(divisor, jnp.max(offsets % divisor))

    divisor = lax.while_loop(lambda divisor: jnp.any(offsets % divisor), divide, jnp.maximum(jnp.max(offsets), 1))
    return jnp.where(only_atoms(arrivals, service), span * divisor, 0.0)


def snapped(dist: Distribution, span: Array) -> Distribution:
    """A discrete distribution with its atoms moved exactly onto the lattice. Any other is returned unchanged."""
    if not dist._traits().discrete:
        return dist
    points, probs = dist._atoms()
    moved = jnp.where(span > 0, jnp.round(points / span) * span - points, 0.0)
    return Empirical(points + lax.stop_gradient(moved), probs)


def _sums_below(dist: Distribution, x: Array) -> tuple[Array, Array]:
    """`P(X < x)` and `E[X; X < x]`, counting only the atoms."""
    points, probs = lax.sort(dist._atoms(), num_keys=1)
    count = jnp.searchsorted(points, x)
    return jnp.append(0.0, jnp.cumsum(probs))[count], jnp.append(0.0, jnp.cumsum(probs * points))[count]


def prob_of_tie(arrivals: Distribution, service: Distribution, closeness: float) -> Array:
    """The probability that the two times are both atoms above 0, and differ by at most the share `closeness`."""
    services, probs = service._atoms()
    below = _sums_below(arrivals, services * np.array([[1 - closeness], [1 + closeness]]))[0]
    return (below[1] - below[0]) @ probs


def first_step(arrivals: Distribution, service: Distribution, span: Array) -> Array:
    """`E[max(S - A, 0)]` and `P(S > A)`, over the atoms of a service time `S` and an interarrival time `A`."""
    services, probs = service._atoms()
    share, total = _sums_below(arrivals, services - jnp.maximum(span / 2, _DOUBLE_ROUNDING * services))
    return jnp.stack([services * share - total, share]) @ probs
