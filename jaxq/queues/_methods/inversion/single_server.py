"""The laws of the wait and the sojourn at one server, from the transform of the wait."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from ...._jax.elementary import reciprocal
from ...._jax.guards import gate, without_derivative_in
from ...._numerics.error_estimates import Approximate
from ....distributions._tails import atom_transforms
from ....distributions.base import Distribution, Transforms
from ..identities.waiting_time import approximate_quantile
from .terms import invert_probability

# Survival probabilities are good to about 1e-11, so a quantile farther out than this would be noise.
_FARTHEST_TAIL = 0.99e-9
# A quantile whose error is larger, as a share of itself plus the scale of the tail, is NaN.
WORST_QUANTILE_ERROR = 2e-3
# In mean service times: where the law is near its start; where it is there; and where, unless the transform knows
# its rise, rounding leaves the slope too few digits, so that it is NaN.
_EARLY, _ALMOST_ZERO, _NOISY_SLOPE = 0.01, 1e-60, 1e-6


class WaitTransform(eqx.Module):
    """The transform of a wait."""

    prob_wait: Array

    knows_rise: ClassVar[bool] = False

    def rise(self, s: Array, service: Transforms) -> Array:
        """The Laplace transform of `P(0 < W <= x)` without cancellation, if `knows_rise`."""
        return jnp.zeros_like(s)

    def tail(self, s: Array, service_second: Array) -> Array:
        """The Laplace transform of `P(W > x)`, given the service law's `T2(s)`."""
        raise NotImplementedError

    def reach(self, x: Array) -> Array:
        """The highest frequency at which `tail` may be used for an inversion at `x`."""
        return jnp.array(jnp.inf)

    def own_error(self, x: Array) -> Array:
        """The error in `P(W > x)` that comes from `tail` itself."""
        return jnp.zeros(())


class PoissonWait(WaitTransform):
    """Pollaczek and Khinchine's transform. The gap is the mean interarrival time less the mean service time."""

    inverse_gap: Array

    knows_rise: ClassVar[bool] = True

    def rise(self, s: Array, service: Transforms) -> Array:
        whole = 1 + s * self.inverse_gap * service.second
        return (1 - self.prob_wait) * self.inverse_gap * service.first * reciprocal(s * whole)

    def tail(self, s: Array, service_second: Array) -> Array:
        residual = self.inverse_gap * service_second
        return residual * reciprocal(1 + s * residual)


def inverted_quantile(wait: WaitTransform, service: Distribution, p: Array, sojourn: bool) -> Approximate:
    """The quantile, with its error as a share of itself plus the scale of the tail."""
    beyond_zero = survival_at_zero(wait.prob_wait, service, sojourn)
    mean = service._moment(1)
    scale = lax.stop_gradient(mean * (1 + jnp.minimum(service._scv(), 10.0)) / 2)
    depth = lax.stop_gradient(jnp.log(beyond_zero / (1 - p)))
    start = scale * depth / jnp.maximum(1 - wait.prob_wait, 1e-12) + (mean if sojourn else 0.0)
    # A far quantile needs the inversion to go on until its error is small beside the tail there.
    size = lax.stop_gradient(jnp.minimum(beyond_zero, 1e5 * (1 - p)))

    # Below the inversion's error the tail is noise, whose slope would mislead Newton's method.
    def survival(wait: WaitTransform, service: Distribution, x: Array) -> Approximate:
        value, error = inverted_survival(wait, service, x, sojourn, size)
        return Approximate(jnp.maximum(value, 1e-12 * lax.stop_gradient(beyond_zero)), error)

    x, error = approximate_quantile(survival, p, beyond_zero, start, wait, service)
    error /= (1 - p) * (1 + jnp.abs(depth))
    points, probs = service._atoms()
    if sojourn and len(points):  # A quantile that falls on an atom moves with it, not with the equation.
        nearest = jnp.argmin(jnp.where(probs > 0, jnp.abs(points - x), jnp.inf))
        on_atom = (probs[nearest] > 0) & (jnp.abs(points[nearest] - x) <= 1e-12 * x)
        x = jnp.where(on_atom, points[nearest], x)
    error = jnp.where(1 - p > _FARTHEST_TAIL * beyond_zero, error, jnp.inf)
    return Approximate(x, lax.stop_gradient(jnp.where(x == 0, 0.0, error)))


def survival_at_zero(prob_wait: Array, service: Distribution, sojourn: bool) -> Array:
    return 1 - (1 - prob_wait) * service._mass_at_zero() if sojourn else prob_wait


def inverted_survival(
    wait: WaitTransform, service: Distribution, x: Array, sojourn: bool, size: Array | None = None
) -> Approximate:
    """`P(W > x)`, or the same for the sojourn, to an error in proportion to `size`: by default its largest value."""

    def transform(s: Array, service: Distribution, wait: WaitTransform, early: Array) -> Array:
        own = service._transforms(s)
        tail = jnp.where(early, -wait.rise(s, own), wait.tail(s, own.second))
        if not sojourn:
            return tail
        if service._traits().discrete:
            return jnp.where(early, 0.0, wait.prob_wait * own.first) + own.value * tail
        # The jumps, from customers who do not wait and whose service time is an atom, are added exactly.
        of_atoms, tail_of_atoms = atom_transforms(s, *service._atoms())
        idle = 1 - wait.prob_wait
        begun = -idle * (own.value - of_atoms) * reciprocal(s)
        return jnp.where(early, begun, own.first - idle * tail_of_atoms) + own.value * tail

    at_zero, mean = survival_at_zero(wait.prob_wait, service, sojourn), service._moment(1)
    size = lax.stop_gradient(at_zero) if size is None else size
    moving = mean > 0
    wait, service, x = gate(moving, (wait, service, jnp.where(moving, x, jnp.nan)))
    # Near 0 only the fall from the start is inverted, which keeps the digits that the slope needs.
    early = wait.knows_rise & (x < _EARLY * mean)
    point = x + lax.stop_gradient(jnp.maximum(_ALMOST_ZERO * mean - x, 0.0))
    if not wait.knows_rise:
        point = without_derivative_in(gate(x < _NOISY_SLOPE * mean, x), point)
    value, error = invert_probability(transform, point, service, wait, early, scale=size, reach=wait.reach(point))
    start = wait.prob_wait
    if sojourn:
        points, probs = service._atoms()
        value += (1 - wait.prob_wait) * jnp.sum(probs, where=points > x)
        start = 1 - (1 - wait.prob_wait) * jnp.sum(probs)
    value += jnp.where(early, start, 0.0)
    value += lax.stop_gradient(jnp.where(x == 0, at_zero - value, 0.0))
    error = jnp.where(moving & (x != 0), error + lax.stop_gradient(wait.own_error(x)), 0.0)
    return Approximate(jnp.where(moving, value, at_zero), error)
