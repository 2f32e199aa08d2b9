"""The root sigma of `sigma = F(mu (1 - sigma))`, which solves GI/M/1 and GI/M/c. See docs/methods.md#gim1s-root.

`F` is the Laplace transform of the interarrival time, and `mu` is the total service rate.
"""

import jax.numpy as jnp
from jax import Array, lax

from ...._jax.guards import in_any_scenario, nan_unless
from ...._numerics.roots import find_root
from ....distributions.base import Distribution
from .quick_roots import GAMMA, Solution, family_of, quick_root, rough_root, with_derivatives

# Where 1 - sigma is below this, its heavy-traffic limit is a better starting point than a single-precision root.
_HEAVY = 1e-3
# The cap on w = -log(sigma). Beyond it, sigma underflows to 0.
_LARGEST_W = 800.0


def renewal_root(arrivals: Distribution, service_rate: Array) -> tuple[Array, Array]:
    """Sigma, and `x = mu (1 - sigma)`, which stays accurate in heavy traffic. Both are NaN for an unstable queue."""
    load, scv, family = 1 / service_rate / arrivals._moment(1), arrivals._scv(), family_of(arrivals)
    frozen = lax.stop_gradient((load, scv))
    if family is None:
        return _by_newton(arrivals, service_rate, -jnp.expm1(-rough_root(GAMMA, *frozen)))

    quick, is_accurate = quick_root(family, *frozen)
    stable = arrivals._moment(1) > 1 / service_rate

    def fall_back() -> Solution:
        rate = lax.stop_gradient(service_rate)
        sigma, x = _by_newton(lax.stop_gradient(arrivals), rate, quick.complement)
        w = jnp.where(sigma > 0.5, -jnp.log1p(-x / rate), -jnp.log(sigma))
        iterated = jnp.minimum(w, _LARGEST_W), sigma, x / rate
        return Solution(*(jnp.where(is_accurate, *both) for both in zip(quick, iterated, strict=True)))

    root = lax.cond(in_any_scenario(stable & ~is_accurate), fall_back, lambda: quick)
    _, sigma, complement = with_derivatives(family, load, scv, root)
    return nan_unless(stable, sigma), nan_unless(stable, complement * service_rate)


def _by_newton(arrivals: Distribution, service_rate: Array, guess: Array) -> tuple[Array, Array]:
    """The same for any distribution, as the root in (0, mu] of `mu T1(x) = 1`, from a `guess` at `1 - sigma`."""
    mean, service = arrivals._moment(1), 1 / service_rate
    heavy = mean < 2 * service
    drift = jnp.where(heavy, mean, 0.0) - service

    def residual(x: Array) -> Array:
        _, first, second = arrivals._transforms(x)
        # Dividing by T1 makes this linear in x for Poisson arrivals, and nearly linear for others.
        return jnp.where(heavy, x * second - drift, service - first) / first

    limit = 2 * (1 - service / mean) / (1 + jnp.minimum(arrivals._scv(), 1e6))
    guess = jnp.where((limit > _HEAVY) & (guess > 0) & (guess <= 1), guess, jnp.minimum(limit, 1.0))
    start = jnp.where(mean > service, guess, jnp.nan) * service_rate
    # The bracket extends past mu, so that a root that rounds to mu is inside it.
    x = find_root(residual, start, 0.0, 2 * service_rate).or_nan
    # A root beyond mu means that the transform does not belong to any distribution.
    x = nan_unless(x <= service_rate * (1 + 1e-12), x)
    return arrivals._transforms(x).value, x
