"""The exact transient measures of M/G/1, by inverting Takacs's transforms in the form that Jacobs and Gaver use.

Throughout, `eta(s)` is the root in the right half-plane of `eta = s + rate (1 - F(eta))`, where `F` is the service
time's transform. The busy period's transform is `F(eta)`. From an empty start, the probability of being empty has the
transform `1 / eta`. `work` is the workload at time 0, and `elapsed` is the time since the server could have finished
it. See docs/methods.md#mg1-at-a-finite-time.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...._jax.elementary import exp, reciprocal, size, sqrt, stored, stored_with_derivatives
from ...._jax.guards import clip_rounding, guarded, nan_unless, times
from ...._jax.internals.primitives import with_rule
from ...._jax.loops import jvp_of_leaves
from ...._numerics.roots import find_root
from ...._numerics.special import exp_ratios
from ....distributions._transforms import both_tails, is_small, one_tail
from ....distributions.base import Distribution
from ..inversion.terms import WORST_ERROR, invert_mean, invert_probability

# With fewer expected arrivals and services than `_INSTANT`, the leading terms in time are exact to rounding. With fewer
# than `_EARLY`, they are most of the answer, unless so `_MANY` arrive during the initial work that some surely do.
_INSTANT, _EARLY, _MANY = 1e-18, 0.1, 30


def busy_root(rate: Array, service: Distribution, s: Array) -> Array:
    """`eta(s)`, elementwise, for `Re s > 0` and any utilization."""
    return _at_root(rate, service, s)[0]


def _tail_transform(eta: Array, service: Distribution) -> Array:
    return one_tail(service._transforms(eta), eta, service._moment(1))


def _residual(eta: Array, tail: Array, rate: Array, mean: Array, s: Array) -> Array:
    # 1 - rate T1 cancels for a small eta near utilization 1. The form in T2 cancels for a large eta.
    return eta * jnp.where(is_small(eta, mean), 1 - times(rate, mean) + rate * eta * tail, 1 - rate * tail) - s


def _at_root(rate: Array, service: Distribution, s: Array) -> tuple[Array, Array, Array]:
    """`eta(s)`, with the service time's `T1` and `T2` there.

    The transform is the costly part. Its derivative is taken once in `eta` and once in the service time's parameters,
    and all the others follow from those by the implicit function theorem.
    """
    leaves, tree = jax.tree.flatten((rate, s, service))

    def rule(found: list[Array], leaves: list[Array], tangents: list[Any]) -> list[Array]:
        (eta, tail), service = found, jax.tree.unflatten(tree, leaves)[2]

        def at_fixed_root(rate: Array, s: Array, service: Distribution) -> tuple[Array, ...]:
            return stored_with_derivatives(_tail_transform(eta, service)), rate, service._moment(1), s

        (_, *others), changes = jvp_of_leaves(at_fixed_root, tree, leaves, tangents)
        slope = stored(jax.jvp(lambda eta: _tail_transform(eta, service), (eta,), (jnp.ones_like(eta),))[1])
        in_eta = jax.jvp(lambda *moved: _residual(*moved, *others), (eta, tail), (jnp.ones_like(eta), slope))[1]
        in_rest = jax.jvp(functools.partial(_residual, eta), (tail, *others), changes)[1]
        shift = stored_with_derivatives(in_rest * stored(-reciprocal(in_eta)))
        return [shift, changes[0] + slope * shift]

    frozen = lax.stop_gradient((rate, service, s))
    eta = _find_root(*frozen)
    eta, tail = with_rule([eta, stored(_tail_transform(eta, frozen[1]))], rule, list(map(jnp.asarray, leaves)))
    return eta, *both_tails(tail, eta, service._moment(1))


def _find_root(rate: Array, service: Distribution, s: Array) -> Array:
    mean = service._moment(1)
    load = times(rate, mean)

    def residual(eta: Array) -> Array:
        return _residual(eta, _tail_transform(eta, service), rate, mean, s)

    # The start is the root of a quadratic. It is exact for exponential service, and otherwise to second order in eta.
    lag = service._moment(2) / (2 * mean)
    linear = 1 - load - lag * s
    root = sqrt(linear**2 + 4 * lag * s)
    root = jnp.where((root * jnp.conj(1 + load + lag * s)).real < 0, -root, root)
    would_cancel = (root * jnp.conj(linear)).real > 0
    guess = jnp.where(would_cancel, 2 * s * reciprocal(linear + root), (root - linear) * (0.5 / lag))
    start = jnp.where((guess.real >= s.real) & (size(guess) < jnp.inf), guess, s + rate)
    return find_root(residual, start, s.real / 2).or_nan


def overload_root(rate: Array, service: Distribution) -> Array:
    """`eta(0)`, which is positive above utilization 1. Otherwise the result is NaN."""
    mean = service._moment(1)
    excess = times(rate, mean) - 1

    def residual(eta: Array) -> Array:
        _, first, second = service._transforms(eta)
        near = excess < 1
        return jnp.where(near, rate * eta * jnp.where(near, second, 0.0) - excess, 1 - rate * first) / first

    guess = 2 * excess * mean / service._moment(2)
    start = jnp.where(excess > 0, jnp.where((guess > 0) & (guess < rate), guess, rate), jnp.nan)
    return find_root(residual, start, 0.0, 2 * rate).or_nan


def instant(rate: Array, service: Distribution) -> Array:
    """A time so short that a first-order expansion is exact to rounding."""
    return lax.stop_gradient(_INSTANT / (rate + 1 / service._moment(1)))


def _is_early(rate: Array, service: Distribution, elapsed: Array, work: Array) -> Array:
    """Whether so few events have happened that a measure is close to its leading terms in time.

    Only the remainder is then inverted, which keeps the digits that derivatives need.
    """
    return (elapsed * (rate + 1 / service._moment(1)) < _EARLY) & (rate * work < _MANY)


def _rate_with_work(rate: Array, service: Distribution) -> Array:
    """The rate of the arrivals whose service time is not 0."""
    return rate * (1 - service._mass_at_zero())


def mean_wait_at(rate: Array, service: Distribution, t: Array, work: Array) -> Array:
    """The mean workload at time `t`."""

    def transform(s: Array, service: Distribution, rate: Array, work: Array, early: Array) -> Array:
        """The transform in `elapsed` of the mean workload or, if `early`, of the mean time spent busy."""
        (eta, first, second), inverse = _at_root(rate, service, s), reciprocal(s)
        _, once, twice = exp_ratios(rate * eta * first * work)
        # This is rearranged so that all its terms have the same sign.
        mean = rate * eta * second * (inverse + work) + eta * (rate * first * work) ** 2 * twice
        return jnp.where(early, rate * first * (inverse + work * once), mean) * inverse

    def by_inversion(rate: Array, service: Distribution, elapsed: Array, work: Array) -> Array:
        early = _is_early(rate, service, elapsed, work)
        value, error = invert_mean(transform, elapsed, service, rate, work, early)
        mean = jnp.where(early, rate * service._moment(1) * (work + elapsed) - value, value)
        return clip_rounding(nan_unless(error <= WORST_ERROR * jnp.abs(mean), mean))

    # The leading terms: the server is busy until the initial work is done, and stays busy if anybody has arrived.
    load, elapsed, busy_rate = times(rate, service._moment(1)), t - work, _rate_with_work(rate, service)
    none = jnp.exp(-busy_rate * work)
    served = jnp.where(elapsed < 0, elapsed, (1 - none) * elapsed + none * busy_rate * elapsed**2 / 2)
    start = times(load, t) - jnp.where(jnp.isinf(load), 0.0, served) + jnp.where((t == 0) & (work == 0), work, 0.0)
    begun = (elapsed > instant(rate, service)) & ~jnp.isinf(load) & (service._moment(1) > 0)
    return guarded(begun, by_inversion, rate, service, jnp.where(begun, elapsed, jnp.nan), work, otherwise=start)


def prob_empty_at(rate: Array, service: Distribution, t: Array, work: Array) -> Array:
    """The probability that the system is empty at time `t`."""

    def transform(s: Array, service: Distribution, rate: Array, work: Array, early: Array) -> Array:
        """Its transform in `elapsed`. If `early`, it leaves out the probability that no work has arrived at all."""
        eta, busy_rate = busy_root(rate, service, s), _rate_with_work(rate, service)
        value, first, _ = service._transforms(eta)
        empty = exp(-rate * eta * first * work)
        returning = jnp.where(early, rate * (value - service._mass_at_zero()), 0.0)
        again = empty * work * exp_ratios(returning * work)[1] + jnp.exp(-busy_rate * work) / (s + busy_rate)
        return jnp.where(early, returning * again, empty) * reciprocal(eta)

    def by_inversion(rate: Array, service: Distribution, elapsed: Array, work: Array) -> Array:
        early = _is_early(rate, service, elapsed, work)
        value = invert_probability(transform, elapsed, service, rate, work, early).within(WORST_ERROR)
        none = jnp.exp(-_rate_with_work(rate, service) * (work + elapsed))
        return clip_rounding(value + jnp.where(early, none, 0.0), 0.0, 1.0)

    # The leading terms: either no work has arrived, or one customer has, and has already been served.
    elapsed = t - work
    begun = (elapsed > instant(rate, service)) & (service._moment(1) > 0)
    returned = rate * _density_at_zero(service) * (work + elapsed / 2) * jnp.where(begun, 0.0, elapsed)
    start = jnp.where(elapsed < 0, 0.0, jnp.exp(-_rate_with_work(rate, service) * t) * (1 + returned))
    return guarded(begun, by_inversion, rate, service, jnp.where(begun, elapsed, jnp.nan), work, otherwise=start)


def _density_at_zero(service: Distribution) -> Array:
    """The limit of `s F(s)` without any atom at 0. It has no derivative, and is huge where the limit is infinite."""
    service = lax.stop_gradient(service)
    mean, at_zero = service._moment(1), service._mass_at_zero()
    # Subtracting an atom leaves a rounding error, which a larger `s` would magnify.
    s = jnp.where(at_zero > 0, 1e8, 1e14) / jnp.where((mean > 0) & (mean < jnp.inf), mean, 1.0)
    density = s * (service._transforms(s).value - at_zero)
    return jnp.where(jnp.isfinite(density), density, 0.0)


def busy_period_laplace(rate: Array, service: Distribution, s: Array) -> Array:
    """`E[exp(-s B); B finite]` for a busy period `B`."""
    nonzero = s != 0
    overloaded = ~nonzero & (times(rate, service._moment(1)) > 1)
    eta = guarded(nonzero, busy_root, rate, service, jnp.where(nonzero, s, jnp.nan), otherwise=0.0)
    at_zero = guarded(overloaded, overload_root, rate, service, otherwise=0.0)

    # At s = 0 the root is already known. A solve of no steps gives it the derivatives that the equation implies.
    def known_root(rate: Array, service: Distribution, s: Array) -> Array:
        def residual(eta: Array) -> Array:
            return eta * (1 - rate * service._transforms(eta).first) - s

        return find_root(residual, at_zero.astype(s.dtype), max_steps=0).x

    return service._transforms(guarded(~nonzero, known_root, rate, service, s, otherwise=eta)).value
