"""Jacobs and Gaver's approximations to the mean wait at time `t`, from empty.

Each fits one exponential to the transform `psi` of the mean wait at `s = 1 / t`. With `y = s psi` less the
drift of an overloaded queue, and `a` the limit of `y`, the stable and saturated cases are one formula:
`drift + a (1 - exp(-y / (a - y)))`.
"""

import jax.numpy as jnp
from jax import Array

from ...._jax.guards import guarded, ratio, times
from ...._numerics.special import exp_ratios
from ....distributions.base import Distribution
from .exact import busy_root, instant, overload_root


def _saturating(y: Array, inverse_limit: Array) -> Array:
    """`a (1 - exp(-y / (a - y)))`, which is `y` for infinite `a`, and `a` once `y` reaches it."""
    share = y * inverse_limit

    def formula(y: Array, share: Array) -> Array:
        return y / (1 - share) * exp_ratios(share / (1 - share))[1]

    return guarded(~(share > 0.99), formula, y, share, otherwise=ratio(1.0, inverse_limit))


def _exponential(rate: Array, service: Distribution, t: Array) -> Array:
    load, eta = rate * service._moment(1), busy_root(rate, service, 1 / t)
    y = jnp.where(load > 1, 1 / eta, rate * eta * service._transforms(eta).second * t)
    return _saturating(y, guarded(load > 1, overload_root, rate, service, otherwise=_inverse_wait(rate, service)))


def _heavy_traffic(rate: Array, service: Distribution, t: Array) -> Array:
    """The busy period is replaced by the passage time of a Brownian motion, their (16)."""
    load, variance, s = rate * service._moment(1), rate * service._moment(2), 1 / t
    drift = load - 1
    root = jnp.sqrt(drift**2 + 2 * variance * s) + jnp.where(drift > 0, drift, -drift)
    decay = jnp.where(drift > 0, root / variance, 2 * s / root)
    _, first, second = service._transforms(decay)
    eta = s + rate * decay * first
    # For a stable queue, 1 / eta - (1 - load) / s with the equation for `decay` used to cancel its large terms.
    y = jnp.where(drift > 0, 1.0, decay**2 * (load * variance / 2 - drift * rate * second) * t) / eta
    final = jnp.where(drift > 0, 2 * drift / variance, 0.0)
    return _saturating(y, jnp.where(drift > 0, rate * final * service._transforms(final).first, -2 * drift / variance))


def _busy_period(rate: Array, service: Distribution, t: Array) -> Array:
    """The chance of being empty is taken to relax exponentially, their (22)."""
    eta = busy_root(rate, service, 1 / t)
    mean = service._moment(1)
    return rate * mean * t * exp_ratios(mean / (eta * service._transforms(eta).second) - 1)[1]


def _inverse_wait(rate: Array, service: Distribution) -> Array:
    slack = 1 - rate * service._moment(1)
    return ratio(2 * slack, times(rate, service._moment(2)))


METHODS = {"exponential": _exponential, "heavy_traffic": _heavy_traffic, "busy_period": _busy_period}


def mean_wait_at(method: str, rate: Array, service: Distribution, t: Array) -> Array:
    load = times(rate, service._moment(1))

    def later(rate: Array, service: Distribution, t: Array) -> Array:
        excess = rate * service._moment(1) - 1
        return jnp.where(excess > 0, excess * t, 0.0) + METHODS[method](rate, service, t)

    begun = (t > instant(rate, service)) & (load > 0) & ~jnp.isinf(load)
    return guarded(begun, later, rate, service, t, otherwise=times(load, t))
