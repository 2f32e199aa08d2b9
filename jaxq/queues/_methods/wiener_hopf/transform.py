"""The transform of GI/G/1's wait, as a sum over one fixed set of nodes, for inverting at any point.

The nodes are evenly spaced in the logarithm at both ends, and evenly spaced in between. A law's transform that still
oscillates at the end of the even part is faded out there, which smooths the law over a tiny distance and no farther.
A tie between an atom of each law does not oscillate, and is put back.
The same nodes must reproduce the two integrals that the adaptive rules have found: the difference is their error.
"""

import functools
import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...._jax.elementary import exp, reciprocal, size, stored
from ...._jax.guards import replace_where
from ...._jax.loops import already_found, repeat_while
from ...._numerics.quadrature import weighted_sum
from ...._numerics.special import exp_ratios
from ....distributions.base import KINKS, SMOOTH, Distribution, Transforms
from ..inversion.single_server import PoissonWait
from .integrand import Problem
from .lattice import can_jump, chance_of_tie
from .rules import window
from .walk import Walk

# The lengths, in the logarithm, of the two ends. Past them the nodes run off double-exponentially.
_LOW, _LOW_RUN, _HIGH, _HIGH_RUN = 30.0, 4.1, 14.0, 5.35
# The exponential takes over from the straight line this far after the even part.
_HAND_OVER = 12
# The step in the logarithm at the ends, and the even spacing times the unit of time.
_STEP, _SPACING = 0.02, 0.1
_SMOOTH_NODES, _ROUGH_NODES, _BLOCK = 4096, 16384, 1024
# The even nodes resolve times up to this many units.
_RESOLVED = 25
# Other units to try, as multiples of the first, until the nodes are good to `_AIM`.
_UNITS = np.array([1.0, 4.0, 0.25, 16.0, 1 / 16, 64.0])
_AIM = 1e-7
# A transform whose mean over the fade is this share of its size does not oscillate, and is kept.
_STEADY = 0.2
# An atom too far out for the even nodes is faded out after this many turns.
_TURNS = 20
# Where `x` is beyond the even nodes, an inversion may still take 64 terms, which reach this frequency times `x`.
_FEW_TERMS_REACH = 202
# Atoms that differ by less than this share are still in step where they are faded out.
_TIE = 3e-5


class _Nodes(NamedTuple):
    """Frequencies in units of the even spacing over `_STEP`."""

    y: np.ndarray
    weights: np.ndarray
    fade: np.ndarray  # 1, falling to 0 by the end of the even part
    last_fade: np.ndarray  # the same, five decades later
    top: float  # where the even part ends


@functools.cache
def _nodes(count: int) -> _Nodes:
    u = _STEP * np.arange(count) - _LOW - _LOW_RUN
    even = u[-1] - _HIGH - _HIGH_RUN - _HAND_OVER
    inner, run = u - np.exp(-_LOW - u), np.exp(u - u[-1] + _HIGH_RUN)
    outer = np.where(u > 0, np.exp(u - even - _HAND_OVER + run) * np.sqrt(even), 0.0)
    y = np.logaddexp(0, inner) + outer
    slope = (1 + np.exp(-_LOW - u)) / (1 + np.exp(-inner)) + outer * (1 + run)
    erfc = np.vectorize(math.erfc)
    fade, last_fade = erfc(14 * (y / (even + 8) - 0.6)) / 2, erfc(3 * np.log(y / (1e5 * even))) / 2
    return _Nodes(y, _STEP * slope, fade, last_fade, even + 8)


class FactoredWait(PoissonWait):
    """The wait's transform: M/G/1's, if that was divided out, times the exponential of Pollaczek's integral."""

    z: Array
    terms: Array
    unit: Array
    top: Array
    error: Array  # of a survival probability, from the nodes
    error_near_zero: Array
    unseen_atom: Array  # the largest jump that an inversion may miss where it has few terms

    knows_rise: ClassVar[bool] = False

    def tail(self, s: Array, service_second: Array) -> Array:
        both = self.terms * reciprocal(self.z + s[:, None]) + self.terms.conj() * reciprocal(self.z.conj() + s[:, None])
        integral, poisson = jnp.sum(both, axis=1), super().tail(s, service_second)
        return poisson + (1 - s * poisson) * integral * exp_ratios(s * integral)[1]

    def reach(self, x: Array) -> Array:
        # Beyond this the nodes are too far apart to resolve exp(i y x).
        return jnp.maximum(jnp.where(x < _RESOLVED * self.unit, self.top, 0.0), _FEW_TERMS_REACH / x)

    def own_error(self, x: Array) -> Array:
        near_zero = self.error_near_zero / (1 + (x * self.top / 30) ** 4)
        return self.error + near_zero + jnp.where(x < _RESOLVED * self.unit, 0.0, self.unseen_atom)

    def or_no_wait(self, never: Array) -> "FactoredWait":
        """This transform or, where `never` holds, that of a wait of 0."""
        zero, one = jnp.zeros(()), jnp.ones(())
        none = FactoredWait(zero, zero, one, zero, jnp.inf * one, jnp.inf * one, zero, zero, zero)
        return jax.tree.map(functools.partial(jnp.where, never), none, self)


def wait_transform(problem: Problem, exponent: Array, wait_integral: Array) -> FactoredWait:
    """The transform, given the two integrals by the adaptive rules."""
    walk, ties = problem.walk, jnp.zeros(())
    if problem.kind.may_tie:
        ties = chance_of_tie(walk.arrivals, walk.service, _TIE)
        walk = walk.with_more_ties(ties)
    frozen, frozen_ties = lax.stop_gradient((walk, ties))
    nodes, first_unit = _nodes(_ROUGH_NODES if problem.kind.is_rough else _SMOOTH_NODES), _unit(frozen)
    prob_wait, services = -jnp.expm1(-exponent), frozen.service._moment(1)
    known = jnp.stack([wait_integral, lax.stop_gradient(exponent)])
    # An error in the mean is spread over waits at least as long as a service, or as the wait is in heavy traffic.
    spread = jnp.maximum(services, 0.25 / frozen.lowest * jnp.minimum(known[1], 1.0) ** 2)

    def attempt(index: Array, best: tuple[Any, ...]) -> tuple[Any, ...]:
        unit = first_unit * jnp.asarray(_UNITS)[index]
        z, terms = _terms(frozen, frozen_ties, nodes, unit)
        found = 2 * jnp.stack([jnp.sum(terms * reciprocal(z)), jnp.sum(terms)]).real + frozen.divided_out()
        errors = jnp.abs(found - known) * jnp.stack([1 / spread, jnp.exp(-known[1])])
        again = (errors[0] > _AIM * jnp.minimum(known[1], 1.0)) & (index + 1 < len(_UNITS))
        better = functools.partial(jnp.where, errors[0] < best[1][0])
        return again, *jax.tree.map(better, (errors, unit, terms), best[1:])

    start = jnp.array(True), jnp.full(2, jnp.inf), first_unit, jnp.zeros(len(nodes.y), complex)
    _, errors, unit, terms = repeat_while(lambda state: state[0], attempt, start)

    def moving_terms(walk: Walk, ties: Array, unit: Array) -> Array:
        return _terms(walk, ties, nodes, lax.stop_gradient(unit))[1]

    terms = already_found(terms, moving_terms, walk, ties, unit)
    z = frozen.line + 1j * _SPACING / _STEP / unit * nodes.y
    largest = [jnp.max(law._atoms()[1], initial=0.0) for law in (frozen.arrivals, frozen.service)]
    has_jumps = problem.can_tie & (problem.span == 0) & can_jump(frozen.arrivals, frozen.service)
    unseen = jnp.where(has_jumps, jnp.exp(-known[1]) * largest[0] * largest[1], 0.0)
    top = _SPACING / _STEP / unit * nodes.top
    return FactoredWait(prob_wait, walk.inverse_gap(), z, terms, unit, top, errors[0], errors[1], unseen)


def _unit(walk: Walk) -> Array:
    """The time that sets the even spacing. Oscillation comes from a narrow law or, if both are, their difference."""
    arrivals, service = walk.arrivals, walk.service
    narrow = [(law._traits().smoothness <= KINKS) | (law._bandwidth() > 0) for law in (arrivals, service)]
    services = service._moment(1)
    gaps = jnp.maximum(walk.scale - services, services)
    difference = jnp.sqrt(arrivals._variance() + service._variance()) + arrivals._moment(1) - services
    return jnp.where(narrow[0], jnp.where(narrow[1], jnp.minimum(difference, gaps), gaps), services)


def _terms(walk: Walk, ties: Array, nodes: _Nodes, unit: Array) -> tuple[Array, Array]:
    """The nodes `z`, and their weights times `L / (2 pi z)`."""
    scale = _SPACING / _STEP / unit
    z = walk.line + 1j * scale * nodes.y
    arrival, arrival_kept = _faded(walk.arrivals, z, nodes, _RESOLVED * unit)
    service, service_kept = _faded(walk.service, -z, nodes, None)
    logarithm = walk.logarithm(z, arrival, service, lost=ties * (1 - arrival_kept * service_kept))
    return z, scale * nodes.weights / (2 * jnp.pi) * logarithm * reciprocal(z)


def _faded(law: Distribution, s: Array, nodes: _Nodes, far: Array | None) -> tuple[Transforms, Array]:
    """The law's transforms at `s`, one value a node, faded out if they oscillate; and the share that is kept.

    An atom beyond `far` oscillates too fast for the even nodes. So long a gap empties the queue unless its wait is
    as long, and is faded out sooner.
    """
    points, probs = law._atoms()

    def block(s: Array) -> tuple[Transforms, Array]:
        if far is None or law._traits().smoothness > KINKS or not len(points):
            return law._transforms(s), jnp.zeros_like(s)

        def unresolved(x: Array) -> Array:
            turns = lax.stop_gradient(s.imag[:, None] * x) / (2 * jnp.pi)
            return (1 - window(turns / _TURNS)) * exp(-s[:, None] * x)

        is_far = (points > 2 * far) & (probs > 0)
        remove = functools.partial(weighted_sum, unresolved, points, jnp.where(is_far, probs, 0.0), len(s))
        return law._transforms(s), replace_where(jnp.any(is_far), remove, jnp.zeros_like(s))

    found = lax.map(jax.checkpoint(block), s.reshape(-1, _BLOCK))
    (value, first, second), unresolved = jax.tree.map(lambda part: stored(part.ravel()), found)
    varying = value - unresolved - law._mass_at_zero()
    probe = lax.stop_gradient(varying) * (nodes.fade * (1 - nodes.fade))
    steady = size(jnp.sum(probe)) > _STEADY * jnp.sum(size(probe))
    kept = jnp.where(steady, 1.0 if law._traits().smoothness == SMOOTH else nodes.last_fade, nodes.fade)
    removed = unresolved + jnp.where(kept > 0, (1 - kept) * varying, varying)
    return Transforms(value - removed, first + removed * reciprocal(s), second - removed * reciprocal(s) ** 2), kept
