"""The atoms of two laws: whether they can tie, and the lattice on which they lie, if there is one."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ....distributions.base import KINKS, Distribution
from ....distributions.empirical import Empirical

# A time that is this close to a lattice, relatively, is on it: a few roundings in single and in double precision.
SINGLE_ROUNDING, _DOUBLE_ROUNDING = 2.5e-7, 2e-13
# The most cells into which one time may divide the lattice found so far: more than a day has seconds. Then the most in
# a mean service time.
_MOST_PARTS = 2**17
_MOST_CELLS = np.array([1e5, 1e9])
# Times are moved onto a lattice if that changes the mean wait by less than this share, or if so close a fit would
# come about by accident only with this chance. The gap between the two means must keep its first digits in any case.
_HARMLESS, _ACCIDENT, _MOST_DRIFT = 3e-6, 1e-6, 1e-3
# Single-precision numbers lie exactly on a lattice that is far finer than the one they were rounded from. An exact one
# that is finer by less than this is the true one, and the looser fit an accident.
_FAR_FINER = 1000


def may_tie(arrivals: Distribution, service: Distribution) -> bool:
    """Whether, for some parameters, both laws have atoms that need care."""
    laws = arrivals, service
    return all(len(law._atoms()[0]) for law in laws) and any(law._traits().smoothness <= KINKS for law in laws)


def can_tie(arrivals: Distribution, service: Distribution) -> Array:
    """Whether both laws have an atom away from 0, so that a customer can arrive just as the server falls free."""
    first, second = (jnp.any((points > 0) & (probs > 0)) for points, probs in (arrivals._atoms(), service._atoms()))
    return first & second


def can_jump(arrivals: Distribution, service: Distribution) -> Array:
    """Whether an atom of the service outlasts one of the gaps. If none does, the wait has no atom but at 0."""
    (gaps, gap_probs), (services, service_probs) = arrivals._atoms(), service._atoms()
    shortest = jnp.min(gaps, where=gap_probs > 0, initial=jnp.inf)
    return jnp.any((service_probs > 0) & (services > shortest))


def only_atoms(arrivals: Distribution, service: Distribution) -> Array:
    return jnp.sum(arrivals._atoms()[1]) + jnp.sum(service._atoms()[1]) > 2 - 1e-12


def span_of(arrivals: Distribution, service: Distribution) -> Array:
    """The largest time of which all atoms are multiples, to rounding; 0 if there is none."""
    arrivals, service = lax.stop_gradient((arrivals, service))
    (gaps, gap_probs), (services, service_probs) = arrivals._atoms(), service._atoms()
    signed = jnp.concatenate([gap_probs, -service_probs])
    points = jnp.where(signed != 0, jnp.concatenate([gaps, services]), 0.0)
    roundings = jnp.array([SINGLE_ROUNDING, _DOUBLE_ROUNDING])
    spans = jax.vmap(_common_divisor, (None, 0))(points, roundings)

    moves = jnp.round(points / spans[:, None]) * spans[:, None] - points
    drift = jnp.abs(moves @ signed) / (arrivals._moment(1) - service._moment(1))
    excess, chance = first_step(arrivals, service, jnp.zeros(()))
    harmless = (drift <= _HARMLESS) & (jnp.abs(moves) @ jnp.abs(signed) * chance <= _HARMLESS * excess)
    # Each distinct time after the least is a separate coincidence, in any of the divisions that were tried.
    ordered = jnp.sort(points)
    is_new = (ordered[:-1] > 0) & (ordered[1:] > ordered[:-1] * (1 + 2 * SINGLE_ROUNDING))
    fits = jnp.where(is_new, jnp.minimum(2 * roundings[:, None] * ordered[1:] / spans[:, None], 1.0), 1.0)
    accident = jnp.prod(fits, axis=1) * jnp.min(jnp.where(points > 0, points, jnp.inf)) / spans
    found = harmless | ((accident <= _ACCIDENT) & (drift <= _MOST_DRIFT))
    found &= (spans * _MOST_CELLS >= service._moment(1)) & can_tie(arrivals, service)
    loose = found[0] & ~(found[1] & (spans[1] * _FAR_FINER > spans[0]))
    return jnp.where(loose, spans[0], jnp.where(found[1], spans[1], 0.0))


def _common_divisor(points: Array, rounding: Array) -> Array:
    """Divide the least point into ever more cells, until every point is a whole number of them."""
    least = jnp.min(jnp.where(points > 0, points, jnp.inf))
    parts = np.arange(1.0, _MOST_PARTS + 1)

    def misses(cells: Array) -> Array:
        return jnp.abs(cells - jnp.round(cells)) > rounding * cells

    def divide(count: Array) -> Array:
        cells = points / least * count
        fits = ~misses(jnp.min(jnp.where(misses(cells), cells, jnp.inf)) * parts)
        return jnp.where(jnp.any(fits), count * jnp.maximum(jnp.argmax(fits) + 1, 2), jnp.inf)

    return least / lax.while_loop(lambda count: jnp.any(misses(points / least * count)), divide, jnp.ones(()))


def step_span(arrivals: Distribution, service: Distribution, span: Array) -> Array:
    """The lattice of a service time less a gap, which may be a multiple of `span`, for laws that are all atoms."""
    points, probs = (jnp.concatenate(parts) for parts in zip(arrivals._atoms(), service._atoms(), strict=True))
    cells = jnp.round(points / jnp.where(span > 0, span, jnp.inf)).astype(int)
    offsets = jnp.where(probs > 0, jnp.abs(cells - cells[jnp.argmax(probs)]), 0)

    def divide(divisor: Array) -> Array:
        return jnp.gcd(divisor, jnp.max(offsets % divisor))

    divisor = lax.while_loop(lambda divisor: jnp.any(offsets % divisor), divide, jnp.maximum(jnp.max(offsets), 1))
    return jnp.where(only_atoms(arrivals, service), span * divisor, 0.0)


def snapped(law: Distribution, span: Array) -> Distribution:
    """A discrete law with its atoms moved exactly onto the lattice. Any other is left as it is."""
    if not law._traits().discrete:
        return law
    points, probs = law._atoms()
    moved = jnp.where(span > 0, jnp.round(points / span) * span - points, 0.0)
    return Empirical(points + lax.stop_gradient(moved), probs)


def chance_of_tie(arrivals: Distribution, service: Distribution, closeness: float) -> Array:
    """The chance that a gap and a service time are atoms above 0, and differ by at most this share."""
    (gaps, gap_probs), (services, service_probs) = arrivals._atoms(), service._atoms()
    gaps, gap_probs = lax.sort((gaps, gap_probs), num_keys=1)
    ends = jnp.searchsorted(gaps, services * np.array([[1 - closeness], [1 + closeness]]))
    below = jnp.append(0.0, jnp.cumsum(gap_probs))[ends]
    return (below[1] - below[0]) @ service_probs


def first_step(arrivals: Distribution, service: Distribution, span: Array) -> Array:
    """`E[max(S - A, 0)]` and `P(S > A)`, summed over the atoms of a service time `S` and a gap `A`."""
    (gaps, gap_probs), (services, service_probs) = arrivals._atoms(), service._atoms()
    gaps, gap_probs = lax.sort((gaps, gap_probs), num_keys=1)
    shorter = jnp.searchsorted(gaps, services - jnp.maximum(span / 2, _DOUBLE_ROUNDING * services))
    share, total = (jnp.append(0.0, jnp.cumsum(terms))[shorter] for terms in (gap_probs, gap_probs * gaps))
    return jnp.stack([services * share - total, share]) @ service_probs
