"""GI/M/1's root without a loop, for gamma and inverse Gaussian arrivals, whose transforms have closed-form inverses.

With `w = -log(sigma)`, let `S(w)` be the mean interarrival time times the `s` at which `F(s) = exp(-w)`. The root
solves `1 - exp(-w) = load S(w)`. It is first found in single precision, which is twice as fast, and then refined by one
step of Halley's method in double precision. The length of that step shows whether it was enough.
See docs/methods.md#gim1s-root.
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

# The error after a step of Halley's method is about the cube of the step, so one this short leaves only rounding.
# Where 1 - load is below `_LEAST_SLACK`, the rounding error would exceed 1e-12.
_LONGEST_STEP, _LEAST_SLACK = 3e-5, 1e-3
# The start is computed for loads and SCVs in this range, where single precision neither overflows nor underflows.
_LEAST_LOAD, _LEAST_SCV, _MOST_SCV = 1e-12, 1e-12, 1e6
# The Bernoulli series of (1 / 2 - `_bernoulli_remainder`) / a in powers of a^2, exact to rounding within the radius.
_BERNOULLI, _BERNOULLI_RADIUS = (1 / 12, -1 / 720, 1 / 30240, -1 / 1209600, 1 / 47900160), 0.2


class Solution(NamedTuple):
    w: Array
    sigma: Array
    complement: Array  # 1 - sigma


class Family(NamedTuple):
    """The three formulas that a family of distributions must supply."""

    start: Callable[[Array, Array], Array]  # (load, SCV) -> an approximate w
    inverse: Callable[[Array, Array], tuple[Array, Array, Array]]  # (w, SCV) -> S and its first two derivatives
    growth: Callable[[Array, Array], Array]  # (z, SCV * S) -> the derivative of log(S / w) in z = SCV * w


def _gamma_start(load: Array, scv: Array) -> Array:
    # The equation is w = v, with v as below. The first guess interpolates between the heavy- and light-traffic limits.
    spread, slack = scv / load, 1 - load
    heavy, light = 2 * slack / (1 + scv), jnp.log1p(spread) / scv
    w = jnp.minimum(heavy * light / (load * light + slack * heavy), light)
    for _ in range(2):  # Halley's method on w / v, which is nearly linear
        complement = -jnp.expm1(-w)
        v, d_v = jnp.log1p(spread * complement) / scv, (1 - complement) / (load + scv * complement)
        first = v - w * d_v
        second = d_v * (w * v * (1 + scv * d_v) - 2 * first)
        w -= (w - v) * first * v / (first**2 - (w - v) * second / 2)
    return w


def _gamma_inverse(w: Array, scv: Array) -> tuple[Array, Array, Array]:
    scv = jnp.maximum(scv, 1e-100)
    grown = jnp.expm1(scv * w)
    return grown / scv, 1 + grown, scv * (1 + grown)


def _wald_start(load: Array, scv: Array) -> Array:
    # Approximating w / (1 - exp(-w)) by 1 + k w makes the equation quadratic.
    k, odds = 1 - load / 2, (1 - load) / load
    w = 2 * odds / (k + scv / 2 + jnp.sqrt((k + scv / 2) ** 2 + 2 * k * scv * odds))
    for _ in range(2):  # Newton's method on load S / (1 - exp(-w))
        complement, (inverse, d_inverse, _) = -jnp.expm1(-w), _wald_inverse(w, scv)
        w -= (inverse - complement / load) * complement / (d_inverse * complement - inverse * (1 - complement))
    return w


def _wald_inverse(w: Array, scv: Array) -> tuple[Array, Array, Array]:
    return w * (1 + scv * w / 2), 1 + scv * w, scv


GAMMA = Family(_gamma_start, _gamma_inverse, growth=lambda z, grown: 1 - _bernoulli_remainder(z, jnp.ones(()), grown))
# The Wald distribution is the inverse Gaussian.
_WALD = Family(_wald_start, _wald_inverse, growth=lambda z, _: 1 / (2 + z))


def family_of(arrivals: Distribution) -> Family | None:
    """The distribution's family, if any. It is recognised by its transform, which a subclass may have overridden.

    `Exponential` is left out, because only the general method keeps its second derivatives at a rate near 0.
    """
    families = {GammaFamily._transforms: GAMMA, Deterministic._transforms: GAMMA, InverseGaussian._transforms: _WALD}
    return families.get(type(arrivals)._transforms)


def rough_root(family: Family, load: Array, scv: Array) -> Array:
    """`w`, with a relative error of about single-precision rounding divided by `1 - load`."""
    load, scv = jnp.maximum(load, _LEAST_LOAD), jnp.clip(scv, _LEAST_SCV, _MOST_SCV)
    return family.start(load.astype(jnp.float32), scv.astype(jnp.float32)).astype(float)


def quick_root(family: Family, load: Array, scv: Array) -> tuple[Solution, Array]:
    """The solution, and whether it is accurate to rounding."""
    w = rough_root(family, load, scv)
    sigma, complement, (inverse, first, second) = jnp.exp(-w), -jnp.expm1(-w), family.inverse(w, scv)
    residual, derivative = complement - load * inverse, sigma - load * first
    step = -residual * derivative / (derivative**2 + residual * (sigma + load * second) / 2)
    change = sigma * step * (1 - step / 2 * (1 - step / 3))
    short = jnp.abs(step) <= _LONGEST_STEP * jnp.minimum(w, 1 / (1 + scv))
    short &= jnp.isfinite(derivative**2) & (scv <= _MOST_SCV)  # An overflow would make any step look short.
    # The equation has a second root at 0, where its derivative is positive.
    return Solution(w + step, sigma - change, complement + change), short & (derivative < 0) & (load < 1 - _LEAST_SLACK)


def with_derivatives(family: Family, load: Array, scv: Array, root: Solution) -> Solution:
    """`root`, with closed-form derivatives in the load and the SCV that lose no digits at any load."""

    def rule(values: list[Array], operands: list[Array], tangents: list[Any]) -> list[Array]:
        (w, sigma, complement), (load, scv) = values, operands
        growth = family.growth(scv * w, scv * complement / load)
        # The partial derivatives of log(load S / (1 - exp(-w))), which is 0 at the root.
        in_w, in_operands = _bernoulli_remainder(w, sigma, complement) + scv * growth, (1 / load, w * growth)
        d_w = -(1 / in_w) * sum(t * partial for t, partial in zip(tangents, in_operands, strict=True) if t is not None)
        return [d_w, -sigma * d_w, sigma * d_w]

    return Solution(*with_rule(list(root), rule, [load, scv]))


def _bernoulli_remainder(a: Array, above: Array, below: Array) -> Array:
    """`1 / a - 1 / (exp(a) - 1)`, where the caller supplies the second term as `above / below`."""
    small = a < _BERNOULLI_RADIUS
    near, far, below = jnp.where(small, a, 0.0), jnp.where(small, 1.0, a), jnp.where(small, 1.0, below)
    return jnp.where(small, 0.5 - near * polynomial(_BERNOULLI, near**2), 1 / far - above / below)
