"""The random walk whose steps are a service time less a gap, and the logarithm that Pollaczek's integrals need.

With `phi(z) = F_service(-z) F_arrivals(z)` and `L = -log(1 - phi)`, on a line `Re z = c > 0` where `phi(c) < 1`,
and with every integral divided by `2 pi i`:

    E[W] = integral of L / z^2,      -log P(W = 0) = integral of L / z,
    -log E[exp(-s W)] = integral of s L / (z (z + s)).

A service law with a heavy tail has no such line. Then the integrals are taken on the imaginary axis, after
dividing out of `1 - phi` the factors that M/G/1 and GI/M/1 would have, and with them its singularity at 0.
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

# The typical gap is a mean in which gaps of more than about this many service times count for little.
_LONG_GAP = 5
# The saddle is found by three ever finer searches of 16 points in the logit of c, from 1e-22 of its range to 98%.
_FIRST_CENTRE, _WIDTHS, _HIGHEST_LOGIT = -23.0, np.array([27.0, 3.6, 0.5]), 4.0
# Within this of 1, a logarithm is taken from the excess.
_NEAR_ONE = 0.25


class Divisor(NamedTuple):
    """What is divided out on the axis: an M/G/1 wait, and a rational factor with this pole and zero, as times."""

    inverse_gap: Array
    pole: Array
    zero: Array


class Walk(NamedTuple):
    arrivals: Distribution
    service: Distribution
    line: Array  # c
    scale: Array  # a typical service time plus a typical gap
    lowest: Array  # a frequency below which L is nearly constant
    ties: Array  # those that are taken out: at first, the chance that a gap and a service time are both 0
    divisor: Divisor | None

    def logarithm(self, z: Array, arrival: Transforms, service: Transforms, lost: Array | float = 0.0) -> Array:
        """`L`, from the transforms of the gaps at `z` and of the service at `-z`, whose product lacks `lost`."""
        rest = one_minus_phi(self.arrivals, self.service, z, arrival, service) - lost
        if self.divisor is not None:
            return -_divided_logarithm(self, self.divisor, z, rest, arrival, service)
        return jnp.log1p(-self.ties) - _log_near_one(stored(-arrival.value * service.value - lost), stored(rest))

    def with_more_ties(self, chance: Array) -> "Walk":
        """The same walk with more of its steps of 0 taken out, which changes no wait."""
        ties, divisor = self.ties + chance, self.divisor
        if divisor is not None:
            divisor = divisor._replace(zero=divisor.zero * (1 - self.ties) / (1 - ties))
        return self._replace(ties=ties, divisor=divisor)

    def divided_out(self) -> Array:
        """What the divisor adds to `-log P(W = 0)`, and to `E[W]` besides M/G/1's wait."""
        if self.divisor is None:
            return jnp.zeros(2)
        (inverse_gap, pole, zero), services = self.divisor, self.service._moment(1)
        wait = pole - (zero + self.arrivals._moment(1) * services * inverse_gap) / 2
        return jnp.stack([wait, jnp.log1p(services * inverse_gap)])

    def inverse_gap(self) -> Array:
        """That of the M/G/1 wait which was divided out."""
        return jnp.zeros(()) if self.divisor is None else self.divisor.inverse_gap


def make_walk(arrivals: Distribution, service: Distribution) -> Walk:
    frozen = lax.stop_gradient((arrivals, service))
    gaps, services = arrivals._moment(1), service._moment(1)
    slowly = 1 / (_LONG_GAP * services)
    usual_gap = jnp.fmin(gaps, -jnp.log(frozen[0]._transforms(lax.stop_gradient(slowly)).value) / slowly)
    scale = lax.stop_gradient(services + usual_gap)
    ties = arrivals._mass_at_zero() * service._mass_at_zero()
    if service._traits().growth is not None:
        line = _saddle(*frozen)
        return Walk(arrivals, service, line, scale, line, ties, None)
    gap = gaps - services
    divisor = Divisor(1 / gap, 1 / renewal_root(arrivals, 1 / services)[1], gaps * services / (gap * (1 - ties)))
    lowest = lax.stop_gradient(0.25 / jnp.maximum(divisor.pole, gaps))
    return Walk(arrivals, service, jnp.zeros(()), scale, lowest, ties, divisor)


def one_minus_phi(
    arrivals: Distribution, law: Distribution, z: Array, arrival: Transforms, service: Transforms
) -> Array:
    """`1 - phi(z)`, free of cancellation near 0."""
    gaps = arrivals._moment(1)
    near = size(z) * gaps < 1
    curvature = jnp.where(near, arrival.second, 0.0) + service.second - arrival.first * service.first
    gap = jnp.where(near, gaps - law._moment(1), 0.0)
    return jnp.where(near, z * (gap - z * curvature), 1 - arrival.value * service.value)


def highest_line(service: Distribution) -> Array:
    """How far to the right the service law's transform may be used."""
    return jnp.minimum(service._traits().growth, LARGEST_EXPONENT / service._moment(1))  # type: ignore[arg-type]


def log_phi(arrivals: Distribution, service: Distribution, c: Array) -> tuple[Array, Array]:
    """`log phi(c)` for real `c`, infinite where it cannot be had; and the service law's factor of `phi`."""
    arrival, own = arrivals._transforms(c), service._transforms(-c)
    rest = one_minus_phi(arrivals, service, c, arrival, own)
    found = jnp.where(rest > 0.5, jnp.log(arrival.value * own.value), jnp.log1p(-rest))
    return jnp.where(jnp.isnan(found) | (own.value > 1e130), jnp.inf, found), own.value


def _saddle(arrivals: Distribution, service: Distribution) -> Array:
    """The `c` at which `phi` is least. The line through it keeps even a tiny wait's relative accuracy."""
    highest = highest_line(service)

    def narrow_down(centre: Array, width: Array) -> tuple[Array, None]:
        t = jnp.minimum(centre + width * np.linspace(-1, 1, 16), _HIGHEST_LOGIT)
        return t[jnp.argmin(log_phi(arrivals, service, highest * jax.nn.sigmoid(t))[0])], None

    return highest * jax.nn.sigmoid(lax.scan(narrow_down, jnp.array(_FIRST_CENTRE), jnp.asarray(_WIDTHS))[0])


def _log1p(z: Array) -> Array:
    return z * log_ratios(z)[0]


def _log_near_one(excess: Array, whole: Array) -> Array:
    """`log(whole)`, where `whole = 1 + excess` and each is accurate where it is small."""
    small = size(excess) < _NEAR_ONE
    return jnp.where(small, _log1p(jnp.where(small, excess, 0.0)), log(jnp.where(small, 1.0, whole)))


def _divided_logarithm(
    walk: Walk, divisor: Divisor, z: Array, rest: Array, arrival: Transforms, service: Transforms
) -> Array:
    """The logarithm of `K = gap z (1 - phi) / (P Q)`, which is 1 at 0, times a rational factor.

    `P` and `Q` are `1 - phi` to first order in the service time and in the gap. The factor cancels the pole at
    GI/M/1's root, and brings `K` to 1 at infinity with nothing else in the right half-plane.
    """
    (_, a1, a2), (_, s1, s2) = arrival, service
    gaps, services = walk.arrivals._moment(1), walk.service._moment(1)
    gap, y = gaps - services, z.imag
    near = y * gaps < 1
    close = jnp.where(near, z, 0.0)
    p, q = jnp.where(near, gap - close * a2, a1 - services), jnp.where(near, gap - close * s2, gaps - s1)  # over z
    # Near 0 the tiny imaginary part of the service's T1 counts, and a quadrature gets that right only through T2.
    excess = close * (gap * a1 * (services + close * s2) - close * a2 * s2) / (p * q)
    small = near & (size(excess) < _NEAR_ONE)
    rational = _log1p(z * divisor.zero) - 2j * jnp.arctan(y * divisor.pole)
    whole = gap * rest / (z * p * q) * (1 + z * divisor.zero) * ((1 - z * divisor.pole) / (1 + z * divisor.pole))
    found = jnp.where(small, _log1p(jnp.where(small, excess, 0.0)) + rational, log(jnp.where(small, 1.0, whole)))
    # 1 - phi, P and Q lie in the right half-plane, so their own angles tell which branch is continuous.
    angle = jnp.pi / 2 + jnp.angle(rest) - jnp.angle(z * p) - jnp.angle(z * q) + rational.imag
    return found + 2j * jnp.pi * lax.stop_gradient(jnp.round((angle - found.imag) / (2 * jnp.pi)))
