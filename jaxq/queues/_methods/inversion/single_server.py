"""The distributions of the wait and the sojourn time at one server, by inverting the wait's Laplace transform.

See docs/methods.md#inversion.
"""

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

# Survival probabilities are accurate to about 1e-11, so a quantile farther into the tail than this would be noise.
_FARTHEST_TAIL = 0.99e-9
# A quantile is NaN if its error exceeds this share of the quantile plus the scale of the tail.
WORST_QUANTILE_ERROR = 2e-3
# Three small values of `x`, in mean service times. Below `_EARLY`, P(0 < W <= x) is inverted instead of P(W > x) where
# its transform is known. Where it is not, rounding spoils the derivative below `_NOISY_DERIVATIVE`, so that is NaN.
# An inversion needs x > 0, so a smaller `x` is raised to `_ALMOST_ZERO`.
_EARLY, _NOISY_DERIVATIVE, _ALMOST_ZERO = 0.01, 1e-6, 1e-60


class WaitTransform(eqx.Module):
    """The Pollaczek-Khinchine transform of the wait `W` in M/G/1. The transform for GI/G/1 extends it."""

    prob_wait: Array
    inverse_drift: Array  # 1 / (the mean interarrival time - the mean service time)

    has_lower_tail: ClassVar[bool] = True  # whether `lower_tail` may be used

    def lower_tail(self, s: Array, service: Transforms) -> Array:
        """The Laplace transform of `P(0 < W <= x)`, computed without cancellation."""
        denominator = 1 + s * self.inverse_drift * service.second
        return (1 - self.prob_wait) * self.inverse_drift * service.first * reciprocal(s * denominator)

    def tail(self, s: Array, service_second: Array) -> Array:
        """The Laplace transform of `P(W > x)`, given the service time's `T2(s)`."""
        residual = self.inverse_drift * service_second
        return residual * reciprocal(1 + s * residual)

    def highest_frequency(self, x: Array) -> Array:
        """The highest frequency at which `tail` may be used in an inversion at `x`."""
        return jnp.array(jnp.inf)

    def own_error(self, x: Array) -> Array:
        """The error in `P(W > x)` that comes from `tail` itself, not from inverting it."""
        return jnp.zeros(())


def inverted_quantile(wait: WaitTransform, service: Distribution, p: Array, sojourn: bool) -> Approximate:
    """The `p` quantile of the wait or sojourn time. Its error is a share of itself plus the scale of the tail."""
    at_zero, mean = survival_at_zero(wait.prob_wait, service, sojourn), service._moment(1)
    # The search starts from the quantile of an exponential tail whose scale is M/G/1's mean positive wait.
    scale = lax.stop_gradient(mean * (1 + jnp.minimum(service._scv(), 10.0)) / 2)
    depth = lax.stop_gradient(jnp.log(at_zero / (1 - p)))
    start = scale * depth / jnp.maximum(1 - wait.prob_wait, 1e-12) + (mean if sojourn else 0.0)
    # For a far quantile, the inversion must continue until its error is small compared with the tail probability.
    size = lax.stop_gradient(jnp.minimum(at_zero, 1e5 * (1 - p)))

    # Below the inversion's error the tail is noise, whose derivative would mislead Newton's method.
    def survival(wait: WaitTransform, service: Distribution, x: Array) -> Approximate:
        value, error = inverted_survival(wait, service, x, sojourn, size)
        return Approximate(jnp.maximum(value, 1e-12 * lax.stop_gradient(at_zero)), error)

    x, error = approximate_quantile(survival, p, at_zero, start, wait, service)
    error /= (1 - p) * (1 + jnp.abs(depth))
    points, probs = service._atoms()
    if sojourn and len(points):  # A quantile that falls on an atom takes its derivative from the atom's position.
        nearest = jnp.argmin(jnp.where(probs > 0, jnp.abs(points - x), jnp.inf))
        on_atom = (probs[nearest] > 0) & (jnp.abs(points[nearest] - x) <= 1e-12 * x)
        x = jnp.where(on_atom, points[nearest], x)
    error = jnp.where(1 - p > _FARTHEST_TAIL * at_zero, error, jnp.inf)
    return Approximate(x, lax.stop_gradient(jnp.where(x == 0, 0.0, error)))


def survival_at_zero(prob_wait: Array, service: Distribution, sojourn: bool) -> Array:
    """The probability that the wait, or the sojourn time, is positive."""
    return 1 - (1 - prob_wait) * service._mass_at_zero() if sojourn else prob_wait


def inverted_survival(
    wait: WaitTransform, service: Distribution, x: Array, sojourn: bool, size: Array | None = None
) -> Approximate:
    """`P(W > x)`, or the same for the sojourn time. The tolerance scales with `size`, by default the value at 0."""

    def transform(s: Array, service: Distribution, wait: WaitTransform, early: Array) -> Array:
        own = service._transforms(s)
        tail = jnp.where(early, -wait.lower_tail(s, own), wait.tail(s, own.second))
        if not sojourn:
            return tail
        # A customer who does not wait, and whose service time is an atom, causes a jump. Such jumps are left out of the
        # transform, and added exactly below.
        if service._traits().discrete:
            return jnp.where(early, 0.0, wait.prob_wait * own.first) + own.value * tail
        of_atoms, tail_of_atoms = atom_transforms(s, *service._atoms())
        idle = 1 - wait.prob_wait
        finished = -idle * (own.value - of_atoms) * reciprocal(s)
        return jnp.where(early, finished, own.first - idle * tail_of_atoms) + own.value * tail

    at_zero, mean = survival_at_zero(wait.prob_wait, service, sojourn), service._moment(1)
    size = lax.stop_gradient(at_zero) if size is None else size
    has_work = mean > 0
    wait, service, x = gate(has_work, (wait, service, jnp.where(has_work, x, jnp.nan)))
    # Near 0, only the change from the value at 0 is inverted. That keeps the digits that the derivative needs.
    early = wait.has_lower_tail & (x < _EARLY * mean)
    point = x + lax.stop_gradient(jnp.maximum(_ALMOST_ZERO * mean - x, 0.0))
    if not wait.has_lower_tail:
        point = without_derivative_in(gate(x < _NOISY_DERIVATIVE * mean, x), point)
    reach = wait.highest_frequency(point)
    value, error = invert_probability(transform, point, service, wait, early, scale=size, reach=reach)
    start = wait.prob_wait
    if sojourn:
        points, probs = service._atoms()
        value += (1 - wait.prob_wait) * jnp.sum(probs, where=points > x)
        start = 1 - (1 - wait.prob_wait) * jnp.sum(probs)
    value += jnp.where(early, start, 0.0)
    value += lax.stop_gradient(jnp.where(x == 0, at_zero - value, 0.0))
    error = jnp.where(has_work & (x != 0), error + lax.stop_gradient(wait.own_error(x)), 0.0)
    return Approximate(jnp.where(has_work, value, at_zero), error)
