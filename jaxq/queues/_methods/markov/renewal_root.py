"""The root that solves a renewal stream at exponential servers."""

import jax.numpy as jnp
from jax import Array, lax

from ...._core.elementary import log
from ...._core.guards import nan_unless
from ...._core.roots import find_root
from ....distributions.base import Distribution

# The guess is kept to loads and SCVs at which its formulas neither overflow nor cancel.
_LEAST_LOAD, _LEAST_SCV, _MOST_SCV = 1e-30, 1e-4, 1e6
# Three steps come within 1e-11 up to load 0.99. Nearer to saturation than `_HEAVY`, the limit itself is better.
_GUESS_STEPS, _HEAVY = 3, 1e-4


def _gamma_guess(load: Array, scv: Array) -> Array:
    """`1 - sigma` for gamma arrivals of this SCV: a cheap start that leaves little for the true equation."""
    load, scv = lax.stop_gradient((jnp.maximum(load, _LEAST_LOAD), jnp.clip(scv, _LEAST_SCV, _MOST_SCV)))
    heavy = 2 * (1 - load) / (1 + scv)
    # With w = -log(sigma) the equation is scv w = log(1 + spread (1 - exp(-w))). Start between its
    # heavy-traffic and light-traffic limits, and take Newton steps on the ratio of the two sides.
    spread = scv / load
    light = log(1 + spread) / scv
    w = jnp.minimum(heavy * light / (load * light + (1 - load) * heavy), light)
    for _ in range(_GUESS_STEPS):
        sigma = jnp.exp(-w)
        inner = 1 + spread * (1 - sigma)
        image = log(inner)
        w -= (scv * w - image) * image * inner / (scv * (image * inner - spread * sigma * w))
    share = 1 - jnp.exp(-w)
    return jnp.where((heavy > _HEAVY) & (share > 0), share, heavy)


def decay_rate(arrivals: Distribution, service_rate: Array) -> Array:
    """`x = mu (1 - sigma)`, the root in (0, mu] of `mu T1(x) = 1`; NaN where the queue is unstable.

    Solved for in place of sigma, which rounds to 1 in heavy traffic.
    """
    mean, service = arrivals._moment(1), 1 / service_rate
    heavy = mean < 2 * service
    gap = jnp.where(heavy, mean, 0.0) - service

    def residual(x: Array) -> Array:
        _, first, second = arrivals._transforms(x)
        # Divided by T1, this is linear in x for Poisson arrivals and nearly so for others.
        return jnp.where(heavy, x * second - gap, service - first) / first

    start = jnp.where(mean > service, _gamma_guess(service / mean, arrivals._scv()), jnp.nan) * service_rate
    # The bracket passes mu so that a root at mu, to rounding, is inside it.
    x = find_root(residual, start, 0.0, 2 * service_rate).or_nan
    # Only a transform that is no distribution's can have its root beyond mu.
    return nan_unless(x <= service_rate * (1 + 1e-12), x)
