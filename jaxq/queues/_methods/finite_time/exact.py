"""M/G/1 in finite time, from Takacs's transforms as Jacobs and Gaver use them.

Throughout, `eta(s)` is the root in the right half-plane of `eta = s + lam (1 - F(eta))`. The busy period's
transform is `F(eta)`, and that of the chance of being empty is `1 / eta`.
"""

import jax.numpy as jnp
from jax import Array, lax

from ...._jax.elementary import exp, reciprocal, size, sqrt
from ...._jax.guards import clip_rounding, guarded, nan_unless, times
from ...._numerics.roots import find_root
from ...._numerics.special import exp_ratios
from ....distributions.base import Distribution
from ..inversion.terms import WORST_ERROR, invert_mean, invert_probability

# Numbers of arrivals and services: so few that the first terms in time are exact to rounding; so few that they are
# most of the answer; and, while the first work is served, so many that the chance of none is negligible.
_INSTANT, _EARLY, _MANY = 1e-18, 0.1, 30


def busy_root(rate: Array, service: Distribution, s: Array) -> Array:
    """`eta(s)`, elementwise, for `Re s > 0` and any utilization."""
    mean = service._moment(1)
    load = times(rate, mean)

    def residual(eta: Array) -> Array:
        _, first, second = service._transforms(eta)
        # 1 - lam T1 cancels near utilization 1 when eta is small; the other form, when eta is large.
        near = size(eta) < 1 / mean
        return eta * jnp.where(near, 1 - load + rate * eta * jnp.where(near, second, 0.0), 1 - rate * first) - s

    # The start is exact for exponential service, and right to second order in eta for any other.
    lag = service._moment(2) / (2 * mean)
    linear = 1 - load - lag * s
    root = sqrt(linear**2 + 4 * lag * s)
    root = jnp.where((root * jnp.conj(1 + load + lag * s)).real < 0, -root, root)
    guess = jnp.where(
        (root * jnp.conj(linear)).real > 0, 2 * s * reciprocal(linear + root), (root - linear) * (0.5 / lag)
    )
    start = jnp.where((guess.real >= s.real) & (size(guess) < jnp.inf), guess, s + rate)
    return find_root(residual, start, s.real / 2).or_nan


def overload_root(rate: Array, service: Distribution) -> Array:
    """`eta(0)`, which is positive above utilization 1 and NaN elsewhere."""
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
    """Whether so little has happened that a measure is close to its first terms in time.

    Then only the remainder is inverted, which keeps the digits that derivatives need.
    """
    return (elapsed * (rate + 1 / service._moment(1)) < _EARLY) & (rate * work < _MANY)


def mean_wait_at(rate: Array, service: Distribution, t: Array, work: Array) -> Array:
    """The mean work in the system at `t`, from `work` at time 0."""
    load = times(rate, service._moment(1))

    def later(rate: Array, service: Distribution, elapsed: Array, work: Array) -> Array:
        def transform(s: Array, service: Distribution, rate: Array, work: Array, early: Array) -> Array:
            eta = busy_root(rate, service, s)
            _, first, second = service._transforms(eta)
            inverse = reciprocal(s)
            _, once, twice = exp_ratios(rate * eta * first * work)
            # The transform of E[W] at work + elapsed, rearranged into terms of one sign; or of the time spent busy.
            mean = rate * eta * second * (inverse + work) + eta * (rate * first * work) ** 2 * twice
            return jnp.where(early, rate * first * (inverse + work * once), mean) * inverse

        early = _is_early(rate, service, elapsed, work)
        found = invert_mean(transform, elapsed, service, rate, work, early)
        mean = jnp.where(early, rate * service._moment(1) * (work + elapsed) - found.value, found.value)
        return clip_rounding(nan_unless(found.error <= WORST_ERROR * jnp.abs(mean), mean))

    # The server is busy until the first work is done, and from then on if anybody has come.
    elapsed, busy_rate = t - work, rate * (1 - service._mass_at_zero())
    none = jnp.exp(-busy_rate * work)
    served = jnp.where(elapsed < 0, elapsed, (1 - none) * elapsed + none * busy_rate * elapsed**2 / 2)
    start = times(load, t) - jnp.where(jnp.isinf(load), 0.0, served) + jnp.where((t == 0) & (work == 0), work, 0.0)
    begun = (elapsed > instant(rate, service)) & ~jnp.isinf(load) & (service._moment(1) > 0)
    return guarded(begun, later, rate, service, jnp.where(begun, elapsed, jnp.nan), work, otherwise=start)


def prob_empty_at(rate: Array, service: Distribution, t: Array, work: Array) -> Array:
    """The chance that nobody is present at `t`, from `work` at time 0."""

    def later(rate: Array, service: Distribution, elapsed: Array, work: Array) -> Array:
        def transform(s: Array, service: Distribution, rate: Array, work: Array, early: Array) -> Array:
            eta = busy_root(rate, service, s)
            value, first, _ = service._transforms(eta)
            empty = exp(-rate * eta * first * work)
            # The same, less the chance that no work has come at all.
            at_zero = service._mass_at_zero()
            busy_rate, returning = rate * (1 - at_zero), jnp.where(early, rate * (value - at_zero), 0.0)
            again = empty * work * exp_ratios(returning * work)[1] + jnp.exp(-busy_rate * work) / (s + busy_rate)
            return jnp.where(early, returning * again, empty) * reciprocal(eta)

        early = _is_early(rate, service, elapsed, work)
        found = invert_probability(transform, elapsed, service, rate, work, early).within(WORST_ERROR)
        untouched = jnp.exp(-rate * (1 - service._mass_at_zero()) * (work + elapsed))
        return clip_rounding(found + jnp.where(early, untouched, 0.0), 0.0, 1.0)

    elapsed, busy_rate = t - work, rate * (1 - service._mass_at_zero())
    begun = (elapsed > instant(rate, service)) & (service._moment(1) > 0)
    returned = rate * _density_at_zero(service) * (work + elapsed / 2) * jnp.where(begun, 0.0, elapsed)
    start = jnp.where(elapsed < 0, 0.0, jnp.exp(-busy_rate * t) * (1 + returned))
    return guarded(begun, later, rate, service, jnp.where(begun, elapsed, jnp.nan), work, otherwise=start)


def _density_at_zero(service: Distribution) -> Array:
    """The limit of `s F(s)`, without any atom at 0, as a constant: huge where that limit is infinite."""
    service = lax.stop_gradient(service)
    mean, at_zero = service._moment(1), service._mass_at_zero()
    # Subtracting an atom leaves rounding, which a larger `s` would magnify.
    s = jnp.where(at_zero > 0, 1e8, 1e14) / jnp.where((mean > 0) & (mean < jnp.inf), mean, 1.0)
    density = s * (service._transforms(s).value - at_zero)
    return jnp.where(jnp.isfinite(density), density, 0.0)


def busy_period_laplace(rate: Array, service: Distribution, s: Array) -> Array:
    """`E[exp(-s B); B finite]` for a busy period `B`."""
    moving = s != 0
    overloaded = ~moving & (times(rate, service._moment(1)) > 1)
    eta = guarded(moving, busy_root, rate, service, jnp.where(moving, s, jnp.nan), otherwise=0.0)
    at_zero = guarded(overloaded, overload_root, rate, service, otherwise=0.0)

    # At s = 0 the root is known, and this equation, started on it, supplies its derivatives.
    def known(rate: Array, service: Distribution, s: Array) -> Array:
        def residual(eta: Array) -> Array:
            return eta * (1 - rate * service._transforms(eta).first) - s

        return find_root(residual, at_zero.astype(s.dtype), max_steps=0).x

    return service._transforms(guarded(~moving, known, rate, service, s, otherwise=eta)).value
