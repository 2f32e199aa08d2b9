"""The random walk of GI/G/1, whose step is a service time minus an interarrival time, and its transform.

Let `phi(z) = F_service(-z) F_arrivals(z)` and `L = -log(1 - phi)`. On a line `Re z = c > 0` where `phi(c) < 1`, and
with every integral divided by `2 pi i`, Pollaczek's integrals are:

    E[W] = integral of L / z^2,      -log P(W = 0) = integral of L / z,
    -log E[exp(-s W)] = integral of s L / (z (z + s)).

A heavy-tailed service time has no such line. The integrals are then taken on the imaginary axis, after `1 - phi` has
been divided by the factors that M/G/1 and GI/M/1 would have, which removes its singularity at 0.
See docs/methods.md#the-line.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...._jax.elementary import log, size, stored
from ...._numerics.special import log_ratios
from ....distributions.base import LARGEST_EXPONENT, Distribution, Transforms
from ..markov.renewal_root import renewal_root

# The typical interarrival time is a mean that gives little weight to times longer than this many mean service times.
_LONG_INTERARRIVAL = 5
# The saddle point is found by three grid searches of 16 points, with these half-widths in the logit of c. They cover
# from 1e-22 to 98% of the range of c.
_FIRST_CENTRE, _WIDTHS, _HIGHEST_LOGIT = -23.0, np.array([27.0, 3.6, 0.5]), 4.0
# Within this distance of 1, a logarithm is computed by log1p.
_NEAR_ONE = 0.25


class Divisor(NamedTuple):
    """The factors that are divided out on the imaginary axis: an M/G/1 wait's transform, and a rational function."""

    inverse_drift: Array  # 1 / (the mean interarrival time - the mean service time)
    pole: Array  # the rational function's pole and zero, as time constants
    zero: Array


class Walk(NamedTuple):
    arrivals: Distribution
    service: Distribution
    line: Array  # c
    scale: Array  # a typical service time plus a typical interarrival time
    lowest: Array  # a frequency below which L is nearly constant
    ties: Array  # the probability of the steps of 0 that are removed; at first, those in which both times are 0
    divisor: Divisor | None  # None unless the line is the imaginary axis

    def logarithm(self, z: Array, arrival: Transforms, service: Transforms, lost: Array | float = 0.0) -> Array:
        """`L`, from the arrivals' transforms at `z` and the service's at `-z`. `phi` is their product plus `lost`."""
        rest = _one_minus_phi(self.arrivals, self.service, z, arrival, service) - lost
        if self.divisor is not None:
            return -_divided_logarithm(self, self.divisor, z, rest, arrival, service)
        excess = stored(-arrival.value * service.value - lost)
        return jnp.log1p(-self.ties) - _log_near_one(size(excess) < _NEAR_ONE, excess, stored(rest))

    def with_more_ties(self, prob: Array) -> "Walk":
        """The same walk with more of its steps of 0 removed, which does not change the wait's distribution."""
        ties, divisor = self.ties + prob, self.divisor
        if divisor is not None:
            divisor = divisor._replace(zero=divisor.zero * (1 - self.ties) / (1 - ties))
        return self._replace(ties=ties, divisor=divisor)

    def divided_out(self) -> Array:
        """The divisor's contributions to `E[W]`, apart from M/G/1's mean wait, and to `-log P(W = 0)`."""
        if self.divisor is None:
            return jnp.zeros(2)
        (inverse_drift, pole, zero), mean_service = self.divisor, self.service._moment(1)
        wait = pole - (zero + self.arrivals._moment(1) * mean_service * inverse_drift) / 2
        return jnp.stack([wait, jnp.log1p(mean_service * inverse_drift)])

    def inverse_drift(self) -> Array:
        """The parameter of the M/G/1 wait that was divided out, or 0 if none was."""
        return jnp.zeros(()) if self.divisor is None else self.divisor.inverse_drift


def make_walk(arrivals: Distribution, service: Distribution) -> Walk:
    """The walk, on the line through the saddle point if the service has a light tail, and otherwise on the axis."""
    frozen = lax.stop_gradient((arrivals, service))
    interarrival, mean_service = arrivals._moment(1), service._moment(1)
    discount = 1 / (_LONG_INTERARRIVAL * mean_service)
    typical = jnp.fmin(interarrival, -jnp.log(frozen[0]._transforms(lax.stop_gradient(discount)).value) / discount)
    scale = lax.stop_gradient(mean_service + typical)
    ties = arrivals._mass_at_zero() * service._mass_at_zero()
    if service._traits().growth is not None:
        line = _saddle(*frozen)
        return Walk(arrivals, service, line, scale, line, ties, None)
    drift, pole = interarrival - mean_service, 1 / renewal_root(arrivals, 1 / mean_service)[1]
    divisor = Divisor(1 / drift, pole, interarrival * mean_service / (drift * (1 - ties)))
    lowest = lax.stop_gradient(0.25 / jnp.maximum(pole, interarrival))
    return Walk(arrivals, service, jnp.zeros(()), scale, lowest, ties, divisor)


def _one_minus_phi(arrivals: Distribution, service: Distribution, z: Array, a: Transforms, s: Transforms) -> Array:
    """`1 - phi(z)` without cancellation near 0, from the arrivals' transforms `a` and the service's `s`."""
    near = size(z) * arrivals._moment(1) < 1
    curvature = jnp.where(near, a.second, 0.0) + s.second - a.first * s.first
    drift = jnp.where(near, arrivals._moment(1) - service._moment(1), 0.0)
    return jnp.where(near, z * (drift - z * curvature), 1 - a.value * s.value)


def highest_line(service: Distribution) -> Array:
    """The largest `c` at which `F_service(-c)` may be evaluated."""
    return jnp.minimum(service._traits().growth, LARGEST_EXPONENT / service._moment(1))  # type: ignore[arg-type]


def log_phi(arrivals: Distribution, service: Distribution, c: Array) -> tuple[Array, Array]:
    """`log phi(c)` for real `c`, or infinity where it cannot be computed; and `F_service(-c)`."""
    a, s = arrivals._transforms(c), service._transforms(-c)
    rest = _one_minus_phi(arrivals, service, c, a, s)
    logarithm = jnp.where(rest > 0.5, jnp.log(a.value * s.value), jnp.log1p(-rest))
    return jnp.where(jnp.isnan(logarithm) | (s.value > 1e130), jnp.inf, logarithm), s.value


def _saddle(arrivals: Distribution, service: Distribution) -> Array:
    """The real `c` that minimises `phi`. On the line through it, even a tiny wait keeps its relative accuracy."""
    highest = highest_line(service)

    def narrow_down(centre: Array, width: Array) -> tuple[Array, None]:
        t = jnp.minimum(centre + width * np.linspace(-1, 1, 16), _HIGHEST_LOGIT)
        return t[jnp.argmin(log_phi(arrivals, service, highest * jax.nn.sigmoid(t))[0])], None

    return highest * jax.nn.sigmoid(lax.scan(narrow_down, jnp.array(_FIRST_CENTRE), jnp.asarray(_WIDTHS))[0])


def _log1p(z: Array) -> Array:
    return z * log_ratios(z)[0]


def _log_near_one(small: Array, excess: Array, whole: Array) -> Array:
    """`log(1 + excess)` where `small`, and otherwise `log(whole)`."""
    return jnp.where(small, _log1p(jnp.where(small, excess, 0.0)), log(jnp.where(small, 1.0, whole)))


def _divided_logarithm(walk: Walk, divisor: Divisor, z: Array, rest: Array, a: Transforms, s: Transforms) -> Array:
    """The logarithm of `K = drift z (1 - phi) / (P Q)`, which is 1 at 0, times the divisor's rational function.

    `rest` is `1 - phi`. `P` and `Q` approximate it to first order in the service time and in the interarrival time. The
    rational function cancels the pole at GI/M/1's root and makes the product tend to 1 at infinity. It has no other
    zero or pole in the right half-plane.
    """
    (_, a1, a2), (_, s1, s2) = a, s
    interarrival, mean_service = walk.arrivals._moment(1), walk.service._moment(1)
    drift, near = interarrival - mean_service, z.imag * interarrival < 1
    close = jnp.where(near, z, 0.0)
    p = jnp.where(near, drift - close * a2, a1 - mean_service)  # P / z
    q = jnp.where(near, drift - close * s2, interarrival - s1)  # Q / z
    # Near 0 the tiny imaginary part of the service's T1 matters, and a quadrature gets it right only by way of T2.
    excess = close * (drift * a1 * (mean_service + close * s2) - close * a2 * s2) / (p * q)
    small = near & (size(excess) < _NEAR_ONE)
    rational = _log1p(z * divisor.zero) - 2j * jnp.arctan(z.imag * divisor.pole)
    whole = drift * rest / (z * p * q) * (1 + z * divisor.zero) * ((1 - z * divisor.pole) / (1 + z * divisor.pole))
    logarithm = _log_near_one(small, excess, whole) + jnp.where(small, rational, 0.0)
    # 1 - phi, P and Q all lie in the right half-plane, so the sum of their angles picks the continuous branch.
    angle = jnp.pi / 2 + jnp.angle(rest) - jnp.angle(z * p) - jnp.angle(z * q) + rational.imag
    return logarithm + 2j * jnp.pi * lax.stop_gradient(jnp.round((angle - logarithm.imag) / (2 * jnp.pi)))
