"""The root that solves a renewal stream at exponential servers."""

import jax.numpy as jnp
from jax import Array, lax

from ...._jax.guards import in_any_scenario, nan_unless
from ...._numerics.roots import find_root
from ....distributions.base import Distribution
from .quick_roots import GAMMA, Solution, family_of, quick_root, rough_root, with_slopes

# Nearer to saturation than this, the limit for heavy traffic is a better start than a root in single precision.
_HEAVY = 1e-3
# Beyond this sigma is 0.
_LARGEST_W = 800.0


def renewal_root(arrivals: Distribution, service_rate: Array) -> tuple[Array, Array]:
    """Sigma, and `x = mu (1 - sigma)`, which keeps its digits in heavy traffic; NaN where the queue is unstable."""
    load, scv, family = 1 / service_rate / arrivals._moment(1), arrivals._scv(), family_of(arrivals)
    frozen = lax.stop_gradient((load, scv))
    if family is None:
        return _by_newton(arrivals, service_rate, -jnp.expm1(-rough_root(GAMMA, *frozen)))

    quick, good = quick_root(family, *frozen)
    stable = arrivals._moment(1) > 1 / service_rate
    law, rate = lax.stop_gradient((arrivals, service_rate))

    def carefully() -> Solution:
        sigma, x = _by_newton(law, rate, quick.free)
        w = jnp.where(sigma > 0.5, -jnp.log1p(-x / rate), -jnp.log(sigma))
        careful = jnp.minimum(w, _LARGEST_W), sigma, x / rate
        return Solution(*(jnp.where(good, *both) for both in zip(quick, careful, strict=True)))

    found = with_slopes(family, load, scv, lax.cond(in_any_scenario(stable & ~good), carefully, lambda: quick))
    return nan_unless(stable, found.sigma), nan_unless(stable, found.free * service_rate)


def _by_newton(arrivals: Distribution, service_rate: Array, guess: Array) -> tuple[Array, Array]:
    """The same for any law, as the root in (0, mu] of `mu T1(x) = 1`, from a `guess` at `1 - sigma`."""
    mean, service = arrivals._moment(1), 1 / service_rate
    heavy = mean < 2 * service
    gap = jnp.where(heavy, mean, 0.0) - service

    def residual(x: Array) -> Array:
        _, first, second = arrivals._transforms(x)
        # Divided by T1, this is linear in x for Poisson arrivals and nearly so for others.
        return jnp.where(heavy, x * second - gap, service - first) / first

    limit = 2 * (1 - service / mean) / (1 + jnp.minimum(arrivals._scv(), 1e6))
    guess = jnp.where((limit > _HEAVY) & (guess > 0) & (guess <= 1), guess, jnp.minimum(limit, 1.0))
    start = jnp.where(mean > service, guess, jnp.nan) * service_rate
    # The bracket passes mu so that a root at mu, to rounding, is inside it.
    x = find_root(residual, start, 0.0, 2 * service_rate).or_nan
    # Only a transform that is no distribution's can have its root beyond mu.
    x = nan_unless(x <= service_rate * (1 + 1e-12), x)
    return arrivals._transforms(x).value, x
