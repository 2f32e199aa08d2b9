"""Jacobs and Gaver's approximations to the mean wait at time `t` in an M/G/1 queue that starts empty.

They fit one exponential to the Laplace transform `psi` of the mean wait at `s = 1 / t`. Let `drift` be the linear
growth `max(rho - 1, 0) t`, let `y = s psi - drift`, and let `a` be the limit of `y` for large `t`. The stable and
overloaded cases are then one formula: `drift + a (1 - exp(-y / (a - y)))`. Equation numbers are those of their paper
(see docs/papers.md).
"""

import jax.numpy as jnp
from jax import Array

from ...._jax.guards import guarded, ratio, times
from ...._numerics.special import exp_ratios
from ....distributions.base import Distribution
from .exact import busy_root, instant, overload_root


def _saturating(y: Array, inverse_limit: Array) -> Array:
    """`a (1 - exp(-y / (a - y)))` for `a = 1 / inverse_limit`. It is `y` if `a` is infinite, and at most `a`."""

    def formula(y: Array, share: Array) -> Array:
        return y / (1 - share) * exp_ratios(share / (1 - share))[1]

    share = y * inverse_limit
    # Above a share of 0.99 the exponential is below exp(-99).
    return guarded(~(share > 0.99), formula, y, share, otherwise=ratio(1.0, inverse_limit))


def _exponential(rate: Array, service: Distribution, t: Array) -> Array:
    """The fit to the exact transform."""
    load, eta = rate * service._moment(1), busy_root(rate, service, 1 / t)
    y = jnp.where(load > 1, 1 / eta, rate * eta * service._transforms(eta).second * t)
    inverse_wait = ratio(2 * (1 - load), times(rate, service._moment(2)))
    return _saturating(y, guarded(load > 1, overload_root, rate, service, otherwise=inverse_wait))


def _heavy_traffic(rate: Array, service: Distribution, t: Array) -> Array:
    """The fit when the busy period is replaced by a Brownian motion's first-passage time: equation (16)."""
    load, variance, s = rate * service._moment(1), rate * service._moment(2), 1 / t
    drift = load - 1
    root = jnp.sqrt(drift**2 + 2 * variance * s) + jnp.where(drift > 0, drift, -drift)
    decay = jnp.where(drift > 0, root / variance, 2 * s / root)
    _, first, second = service._transforms(decay)
    eta = s + rate * decay * first
    # For a stable queue this is 1 / eta - (1 - load) / s, with its large terms cancelled by the equation for `decay`.
    y = jnp.where(drift > 0, 1.0, decay**2 * (load * variance / 2 - drift * rate * second) * t) / eta
    final = jnp.where(drift > 0, 2 * drift / variance, 0.0)
    return _saturating(y, jnp.where(drift > 0, rate * final * service._transforms(final).first, -2 * drift / variance))


def _busy_period(rate: Array, service: Distribution, t: Array) -> Array:
    """The probability of being empty is assumed to approach its limit exponentially: equation (22)."""
    eta, mean = busy_root(rate, service, 1 / t), service._moment(1)
    return rate * mean * t * exp_ratios(mean / (eta * service._transforms(eta).second) - 1)[1]


METHODS = {"exponential": _exponential, "heavy_traffic": _heavy_traffic, "busy_period": _busy_period}


def mean_wait_at(method: str, rate: Array, service: Distribution, t: Array) -> Array:
    """The approximate mean wait at time `t`, by one of the `METHODS`."""

    def approximation(rate: Array, service: Distribution, t: Array) -> Array:
        excess = rate * service._moment(1) - 1
        return jnp.where(excess > 0, excess * t, 0.0) + METHODS[method](rate, service, t)

    load = times(rate, service._moment(1))
    begun = (t > instant(rate, service)) & (load > 0) & ~jnp.isinf(load)
    return guarded(begun, approximation, rate, service, t, otherwise=times(load, t))
