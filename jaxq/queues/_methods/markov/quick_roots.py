"""GI/M/1's root without a loop, for families whose transform can be inverted by hand.

With `w = -log(sigma)`, let `S(w)` be the mean times the `s` at which `F(s) = exp(-w)`. The root solves
`1 - exp(-w) = load S(w)`. A start in single precision, which is twice as quick, leaves one step of Halley's method in
double precision. The length of that step tells whether it was enough.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ...._jax.elementary import polynomial
from ...._jax.internals.primitives import with_rule
from ....distributions.base import Distribution
from ....distributions.gamma import Deterministic, GammaFamily
from ....distributions.tweedie import InverseGaussian

# Halley's error is about the cube of its step. Nearer to saturation than `_LEAST_SLACK`, rounding would pass 1e-12.
_LONGEST_STEP, _LEAST_SLACK = 3e-5, 1e-3
# The start is kept to loads and SCVs at which single precision neither overflows nor underflows.
_LEAST_LOAD, _LEAST_SCV, _MOST_SCV = 1e-12, 1e-12, 1e6
# Bernoulli's series for (1 / 2 - `_tilt`) / a in powers of a^2, good to rounding within the radius.
_BERNOULLI, _BERNOULLI_RADIUS = (1 / 12, -1 / 720, 1 / 30240, -1 / 1209600, 1 / 47900160), 0.2


class Solution(NamedTuple):
    w: Array
    sigma: Array
    free: Array  # 1 - sigma


class Family(NamedTuple):
    start: Callable[[Array, Array], Array]  # w, from the load and the SCV
    inverse: Callable[[Array, Array], tuple[Array, Array, Array]]  # S and two derivatives, from w and the SCV
    growth: Callable[[Array, Array], Array]  # the slope of log(S / w) in z = SCV w, from z and SCV S


def _gamma_start(load: Array, scv: Array) -> Array:
    # The equation is w = v, for the v below. Start between the limits for heavy and for light traffic.
    spread, slack = scv / load, 1 - load
    heavy, light = 2 * slack / (1 + scv), jnp.log1p(spread) / scv
    w = jnp.minimum(heavy * light / (load * light + slack * heavy), light)
    for _ in range(2):  # Halley's method on w / v, which is nearly straight
        free = -jnp.expm1(-w)
        v, slope = jnp.log1p(spread * free) / scv, (1 - free) / (load + scv * free)
        rise = v - w * slope
        bend = slope * (w * v * (1 + scv * slope) - 2 * rise)
        w -= (w - v) * rise * v / (rise**2 - (w - v) * bend / 2)
    return w


def _gamma_inverse(w: Array, scv: Array) -> tuple[Array, Array, Array]:
    scv = jnp.maximum(scv, 1e-100)
    grown = jnp.expm1(scv * w)
    return grown / scv, 1 + grown, scv * (1 + grown)


def _gamma_growth(z: Array, grown: Array) -> Array:
    return 1 - _tilt(z, jnp.ones(()), grown)


def _wald_start(load: Array, scv: Array) -> Array:
    # With w / (1 - exp(-w)) taken as 1 + lean w, the equation is quadratic.
    lean, odds = 1 - load / 2, (1 - load) / load
    w = 2 * odds / (lean + scv / 2 + jnp.sqrt((lean + scv / 2) ** 2 + 2 * lean * scv * odds))
    for _ in range(2):  # Newton's method on load S / (1 - exp(-w))
        free, (inverse, slope, _) = -jnp.expm1(-w), _wald_inverse(w, scv)
        w -= (inverse - free / load) * free / (slope * free - inverse * (1 - free))
    return w


def _wald_inverse(w: Array, scv: Array) -> tuple[Array, Array, Array]:
    return w * (1 + scv * w / 2), 1 + scv * w, scv


def _wald_growth(z: Array, _: Array) -> Array:
    return 1 / (2 + z)


GAMMA = Family(_gamma_start, _gamma_inverse, _gamma_growth)
_WALD = Family(_wald_start, _wald_inverse, _wald_growth)


def family_of(law: Distribution) -> Family | None:
    """By the transform itself, since a subclass may have its own.

    `Exponential` is left out: only the general route keeps its second derivatives at a rate near 0.
    """
    families = {GammaFamily._transforms: GAMMA, Deterministic._transforms: GAMMA, InverseGaussian._transforms: _WALD}
    return families.get(type(law)._transforms)


def rough_root(family: Family, load: Array, scv: Array) -> Array:
    """`w`, to single precision over the slack."""
    load, scv = jnp.maximum(load, _LEAST_LOAD), jnp.clip(scv, _LEAST_SCV, _MOST_SCV)
    return family.start(load.astype(jnp.float32), scv.astype(jnp.float32)).astype(float)


def quick_root(family: Family, load: Array, scv: Array) -> tuple[Solution, Array]:
    """The solution, and whether it is good to rounding."""
    w = rough_root(family, load, scv)
    sigma, free, (inverse, rise, bend) = jnp.exp(-w), -jnp.expm1(-w), family.inverse(w, scv)
    miss, slope = free - load * inverse, sigma - load * rise
    step = -miss * slope / (slope**2 + miss * (sigma + load * bend) / 2)
    moved = sigma * step * (1 - step / 2 * (1 - step / 3))
    short = jnp.abs(step) <= _LONGEST_STEP * jnp.minimum(w, 1 / (1 + scv))
    short &= jnp.isfinite(slope**2) & (scv <= _MOST_SCV)  # An overflow would make any step look short.
    # The equation has a second root at 0, where its slope has the other sign.
    return Solution(w + step, sigma - moved, free + moved), short & (slope < 0) & (load < 1 - _LEAST_SLACK)


def with_slopes(family: Family, load: Array, scv: Array, found: Solution) -> Solution:
    """`found`, with its derivatives in the load and the SCV, which lose no digits at any load."""

    def rule(found: list[Array], operands: list[Array], tangents: list[Any]) -> list[Array]:
        (w, sigma, free), (load, scv) = found, operands
        growth = family.growth(scv * w, scv * free / load)
        inverse_slope = 1 / (_tilt(w, sigma, free) + scv * growth)
        d_w = -inverse_slope * sum(
            t * slope for t, slope in zip(tangents, (1 / load, w * growth), strict=True) if t is not None
        )
        return [d_w, -sigma * d_w, sigma * d_w]

    return Solution(*with_rule(list(found), rule, [load, scv]))


def _tilt(a: Array, above: Array, below: Array) -> Array:
    """`1 / a - 1 / (exp(a) - 1)`, where the second term is `above / below`."""
    small = a < _BERNOULLI_RADIUS
    near, far, below = jnp.where(small, a, 0.0), jnp.where(small, 1.0, a), jnp.where(small, 1.0, below)
    return jnp.where(small, 0.5 - near * polynomial(_BERNOULLI, near**2), 1 / far - above / below)
