"""The Laplace transform of GI/G/1's wait, as a sum over one fixed set of nodes that serves every `s`.

The nodes are logarithmically spaced at both ends, and evenly spaced in between. If a distribution's transform still
oscillates at the end of the even part, it is faded out there, which smooths that distribution over a tiny distance. The
term from a tie between two atoms does not oscillate, so it is added back. The nodes must reproduce the two integrals
that `integrals.py` found, and the difference is their error. See docs/methods.md#the-distribution-of-the-wait.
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
from ..inversion.single_server import WaitTransform
from .integrand import Problem
from .lattice import can_jump, prob_of_tie
from .rules import window
from .walk import Walk

# The lengths, in the logarithm of the frequency, of the low and the high logarithmic parts. Each is followed by a
# run-out, in which the nodes spread double-exponentially.
_LOW, _LOW_RUN, _HIGH, _HIGH_RUN = 30.0, 4.1, 14.0, 5.35
# The length of the transition from the even part to the high logarithmic part.
_HAND_OVER = 12
# The step in the logarithmic parts; and the step in the even part, in units of 1 / (the unit of time).
_STEP, _SPACING = 0.02, 0.1
# The number of nodes without and with atoms or kinks; and how many are evaluated at a time, to limit memory.
_SMOOTH_NODES, _ROUGH_NODES, _BLOCK = 4096, 16384, 1024
# The even nodes resolve times up to this many units of time.
_RESOLVED = 25
# The units of time to try, as multiples of the first guess, until the nodes' error is below `_AIM`.
_UNITS = np.array([1.0, 4.0, 0.25, 16.0, 1 / 16, 64.0])
_AIM = 1e-7
# A transform does not oscillate, and is kept, if its mean over the fade exceeds this share of its mean size there.
_STEADY = 0.2
# An atom that is too far out for the even nodes to resolve is faded out after this many oscillations.
_TURNS = 20
# Even where `x` is too large for the even nodes, an inversion may take 64 terms, which reach a frequency of this / x.
_FEW_TERMS_REACH = 202
# Atoms that differ by less than this share are still in phase where they are faded out, and count as a tie.
_TIE = 3e-5


class _Nodes(NamedTuple):
    """The nodes, as frequencies in units that make the even spacing `_STEP`."""

    y: np.ndarray
    weights: np.ndarray
    fade: np.ndarray  # a window that falls from 1 to 0 by the end of the even part
    last_fade: np.ndarray  # a window that falls five decades later
    top: float  # the end of the even part


@functools.cache
def _nodes(count: int) -> _Nodes:
    """The trapezoidal rule in `u`. The frequency is softplus(u), plus an exponential that takes over at the top."""
    u = _STEP * np.arange(count) - _LOW - _LOW_RUN
    even = u[-1] - _HIGH - _HIGH_RUN - _HAND_OVER
    inner, run = u - np.exp(-_LOW - u), np.exp(u - u[-1] + _HIGH_RUN)
    outer = np.where(u > 0, np.exp(u - even - _HAND_OVER + run) * np.sqrt(even), 0.0)
    y = np.logaddexp(0, inner) + outer
    dy_du = (1 + np.exp(-_LOW - u)) / (1 + np.exp(-inner)) + outer * (1 + run)
    erfc = np.vectorize(math.erfc)
    fade, last_fade = erfc(14 * (y / (even + 8) - 0.6)) / 2, erfc(3 * np.log(y / (1e5 * even))) / 2
    return _Nodes(y, _STEP * dy_du, fade, last_fade, even + 8)


class FactoredWait(WaitTransform):
    """The wait's transform: M/G/1's, if that was divided out, times the exponential of Pollaczek's integral."""

    z: Array  # the nodes
    terms: Array  # from `_terms`
    unit: Array  # the unit of time
    top: Array  # the frequency at which the even nodes end
    error: Array  # the error that the nodes cause in a survival probability
    error_near_zero: Array  # a further error, which matters only where x is not much above 1 / top
    unseen_atom: Array  # the largest jump that an inversion with few terms may miss

    has_lower_tail: ClassVar[bool] = False

    def tail(self, s: Array, service_second: Array) -> Array:
        both = self.terms * reciprocal(self.z + s[:, None]) + self.terms.conj() * reciprocal(self.z.conj() + s[:, None])
        integral, poisson = jnp.sum(both, axis=1), super().tail(s, service_second)
        return poisson + (1 - s * poisson) * integral * exp_ratios(s * integral)[1]

    def highest_frequency(self, x: Array) -> Array:
        # Above this, the nodes are too far apart to resolve exp(i y x).
        return jnp.maximum(jnp.where(x < _RESOLVED * self.unit, self.top, 0.0), _FEW_TERMS_REACH / x)

    def own_error(self, x: Array) -> Array:
        near_zero = self.error_near_zero / (1 + (x * self.top / 30) ** 4)
        return self.error + near_zero + jnp.where(x < _RESOLVED * self.unit, 0.0, self.unseen_atom)

    def or_no_wait(self, never: Array) -> "FactoredWait":
        """This transform or, where `never` is true, the transform of a wait that is always 0."""
        zero, one = jnp.zeros(()), jnp.ones(())
        none = FactoredWait(zero, zero, one, zero, jnp.inf * one, jnp.inf * one, zero, zero, zero)
        return jax.tree.map(functools.partial(jnp.where, never), none, self)


def wait_transform(problem: Problem, exponent: Array, wait_integral: Array) -> FactoredWait:
    """The wait's transform, given the two results of `integrals.exponent`."""
    walk, ties = problem.walk, jnp.zeros(())
    if problem.may_tie:
        ties = prob_of_tie(walk.arrivals, walk.service, _TIE)
        walk = walk.with_more_ties(ties)
    frozen, frozen_ties = lax.stop_gradient((walk, ties))
    nodes, first_unit = _nodes(_ROUGH_NODES if problem.smoothness <= KINKS else _SMOOTH_NODES), _time_unit(frozen)
    known = jnp.stack([wait_integral, lax.stop_gradient(exponent)])
    # An error in the mean becomes an error in a probability on dividing by the range of waits that it is spread over.
    # That is at least a mean service time, and in heavy traffic it is the scale of the wait.
    spread = jnp.maximum(frozen.service._moment(1), 0.25 / frozen.lowest * jnp.minimum(known[1], 1.0) ** 2)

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

    def differentiable_terms(walk: Walk, ties: Array, unit: Array) -> Array:
        return _terms(walk, ties, nodes, lax.stop_gradient(unit))[1]

    terms = already_found(terms, differentiable_terms, walk, ties, unit)
    z, top = frozen.line + 1j * _SPACING / _STEP / unit * nodes.y, _SPACING / _STEP / unit * nodes.top
    largest = [jnp.max(dist._atoms()[1], initial=0.0) for dist in (frozen.arrivals, frozen.service)]
    has_jumps = problem.can_tie & (problem.span == 0) & can_jump(frozen.arrivals, frozen.service)
    unseen = jnp.where(has_jumps, jnp.exp(-known[1]) * largest[0] * largest[1], 0.0)
    return FactoredWait(-jnp.expm1(-exponent), walk.inverse_drift(), z, terms, unit, top, errors[0], errors[1], unseen)


def _time_unit(walk: Walk) -> Array:
    """The time that sets the even spacing. Oscillation comes from a narrow time or, if both are, their difference."""
    arrivals, service = walk.arrivals, walk.service
    narrow = [(dist._traits().smoothness <= KINKS) | (dist._bandwidth() > 0) for dist in (arrivals, service)]
    mean_service = service._moment(1)
    interarrival = jnp.maximum(walk.scale - mean_service, mean_service)
    difference = jnp.sqrt(arrivals._variance() + service._variance()) + arrivals._moment(1) - mean_service
    return jnp.where(narrow[0], jnp.where(narrow[1], jnp.minimum(difference, interarrival), interarrival), mean_service)


def _terms(walk: Walk, ties: Array, nodes: _Nodes, unit: Array) -> tuple[Array, Array]:
    """The nodes `z`, and their weights times `L / (2 pi z)`."""
    scale = _SPACING / _STEP / unit
    z = walk.line + 1j * scale * nodes.y
    arrival, arrival_kept = _faded(walk.arrivals, z, nodes, _RESOLVED * unit)
    service, service_kept = _faded(walk.service, -z, nodes, None)
    logarithm = walk.logarithm(z, arrival, service, lost=ties * (1 - arrival_kept * service_kept))
    return z, scale * nodes.weights / (2 * jnp.pi) * logarithm * reciprocal(z)


def _faded(dist: Distribution, s: Array, nodes: _Nodes, far: Array | None) -> tuple[Transforms, Array]:
    """The transforms at `s`, one value per node, faded out if they oscillate; and the share that is kept at each node.

    An atom beyond twice `far` oscillates too fast for the even nodes, and is faded out sooner. This is used only for
    interarrival times: so long a time empties the queue whatever its exact length, unless the wait is as long.
    """
    points, probs = dist._atoms()

    def block(s: Array) -> tuple[Transforms, Array]:
        if far is None or dist._traits().smoothness > KINKS or not len(points):
            return dist._transforms(s), jnp.zeros_like(s)

        def unresolved(x: Array) -> Array:
            turns = lax.stop_gradient(s.imag[:, None] * x) / (2 * jnp.pi)
            return (1 - window(turns / _TURNS)) * exp(-s[:, None] * x)

        is_far = (points > 2 * far) & (probs > 0)
        remove = functools.partial(weighted_sum, unresolved, points, jnp.where(is_far, probs, 0.0), len(s))
        return dist._transforms(s), replace_where(jnp.any(is_far), remove, jnp.zeros_like(s))

    blocks = lax.map(jax.checkpoint(block), s.reshape(-1, _BLOCK))
    (value, first, second), unresolved = jax.tree.map(lambda part: stored(part.ravel()), blocks)
    varying = value - unresolved - dist._mass_at_zero()
    probe = lax.stop_gradient(varying) * (nodes.fade * (1 - nodes.fade))
    steady = size(jnp.sum(probe)) > _STEADY * jnp.sum(size(probe))
    kept = jnp.where(steady, 1.0 if dist._traits().smoothness == SMOOTH else nodes.last_fade, nodes.fade)
    removed = unresolved + jnp.where(kept > 0, (1 - kept) * varying, varying)
    return Transforms(value - removed, first + removed * reciprocal(s), second - removed * reciprocal(s) ** 2), kept
