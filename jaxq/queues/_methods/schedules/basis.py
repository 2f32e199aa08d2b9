"""Takacs's equation for the work at one server, projected on sums of exponentials.

`G(x) = P(work > x)` is `g @ b(x)`, where the `b` are the orthonormal functions with given rates of decay (the basis of
Takenaka and Malmquist). They obey `b' = A b`, so draining is exact, and an arrival is the service law's transform at
`-A`.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ....distributions.base import Distribution

# A stretch of time is reached by this many doublings. The first step must be short beside the fastest rate.
DOUBLINGS, _FIRST_STEP = 46, 0.03
# The rates run from this share of the inverse of all the work, up to this many over the mean service time. A long
# schedule adds up more error, and gets faster rates, as many as it has service times.
_SLOWEST, _FASTEST = 0.1, 3e4
# The shares of the rates that go to the largest backlog and to the service law. The rest are spread over the range.
_FOR_BACKLOG, _FOR_SERVICE = 0.35, 0.3
# The transform is integrated along rays that lean this far into the right half-plane, which damps the oscillation of
# atoms. A larger angle would magnify rounding.
_LEAN, _NODES = 0.05, 3072
# The correction to G(0) leaves out frequencies below this over the mean service time, to this order.
_LOW, _ORDER = 0.3, 4


class Basis(NamedTuple):
    """A vector has the coefficients of `G`; then the part of the mean work that they miss; and then a 1."""

    drain: Array  # the rate of change of a vector at speed 1
    arrival: Array  # its change by one arrival
    at_zero: Array  # the row that gives G(0)
    mean: Array  # the row that gives the mean work
    tail: Array  # the service law's T1 on the contour
    edge: Array  # weights on the contour that give what `at_zero` misses
    most_rate: Array  # of arrivals, at which the server keeps up

    def busy(self, rate: Array, speed: Array) -> Array:
        """The row for the chance that the server is busy.

        `at_zero` misses a little where the service law is rough, and the mean work adds that up for ever. It is made up
        here, by what it misses of the steady state.
        """
        load = jnp.minimum(rate / jnp.where(speed > 0, speed, 1.0), self.most_rate) * self.tail
        missed = (self.edge @ (load / (1 - load))).imag
        return (self.at_zero * (1 - missed)).at[-1].set(missed)

    def motion(self, rate: Array, speed: Array) -> Array:
        correction = jnp.outer(self.at_zero.at[-2].set(1.0), self.at_zero - self.busy(rate, speed))
        return speed * (self.drain + correction) + rate * self.arrival


def _scales(law: Distribution, rates: Array, speeds: Array, lengths: Array) -> tuple[Array, Array, Array]:
    """A typical service time; the width of the narrowest feature of its law; and that of the work at its largest."""
    mean, scv = law._moment(1), jnp.minimum(law._scv(), 30.0)
    mean = jnp.where((mean > 0) & (mean < jnp.inf), mean, jnp.sum(speeds * lengths) / (1 + jnp.sum(rates * lengths)))

    def fluid(state: tuple[Array, Array], period: tuple[Array, ...]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        (work, variance), (rate, speed, length) = state, period
        drift, spread = rate * mean - speed, rate * mean**2 * (1 + scv)
        work, variance = work + drift * length, variance + spread * length
        settled = jnp.where(drift < 0, (spread / (2 * drift)) ** 2, jnp.inf)
        variance = jnp.where(work < 0, jnp.minimum(variance, settled), variance)
        return ((jnp.maximum(work, 0.0), variance),) * 2

    works, variances = lax.scan(fluid, (jnp.zeros(()), jnp.zeros(())), (rates, speeds, lengths))[1]
    widest = jnp.sqrt(variances[jnp.argmax(works + jnp.sqrt(variances))])
    return mean, mean * jnp.sqrt(jnp.clip(scv, 3e-3, 1.0)), jnp.maximum(widest, mean)


def _decay_rates(law: Distribution, rates: Array, speeds: Array, lengths: Array, size: int) -> Array:
    mean, narrowest, widest = _scales(law, rates, speeds, lengths)
    extent = jnp.sum((speeds + rates * mean) * lengths) + 100 * mean
    highest = jnp.minimum((_FASTEST + extent / mean) / mean, _FIRST_STEP * 2.0**DOUBLINGS / jnp.max(speeds * lengths))
    logs = jnp.linspace(jnp.log(_SLOWEST / extent), jnp.log(highest), 512)

    def around(rate: Array, width: float) -> Array:
        return jax.nn.sigmoid((logs - jnp.log(rate)) / width)

    shares = _FOR_BACKLOG * around(2 / widest, 0.5) + _FOR_SERVICE * around(3 / narrowest, 0.8)
    shares += (1 - _FOR_BACKLOG - _FOR_SERVICE) * np.linspace(0, 1, len(logs))
    return jnp.exp(jnp.interp(jnp.linspace(shares[0], shares[-1], size), shares, logs))


def _contour(decays: Array) -> tuple[Array, Array]:
    """Nodes and weights on the upper ray: even in the logarithm among the rates, and running off beyond them."""
    low, high = jnp.log(decays[0]) - 1, jnp.log(decays[-1]) + 1
    u, step = jnp.linspace(low - 3.5, high + 3.5, _NODES, retstep=True)
    before, after = jnp.exp(low - u), jnp.exp(u - high)
    s = jnp.exp(u - before + after + 1j * (math.pi / 2 - _LEAN))
    return s, s * (1 + before + after) * step / math.pi


def basis_for(law: Distribution, rates: Array, speeds: Array, lengths: Array, size: int) -> Basis:
    """`size` functions that suit this schedule. They are constants, and their number is even."""
    decays = _decay_rates(*lax.stop_gradient((law, rates, speeds, lengths)), size)
    start = jnp.sqrt(2 * decays)
    s, weights = _contour(decays)
    turns = (s[:, None] - decays) / (s[:, None] + decays)
    turned = jnp.cumprod(jnp.concatenate([jnp.ones((_NODES, 1)), turns[:, :-1]], axis=1), axis=1)
    transforms, mirrored = start * turned / (decays + s[:, None]), start / (turned * (decays - s[:, None]))
    tail, service = law._transforms(s).first, law._moment(1)
    convolution = jnp.tril((mirrored.T @ (-(s * weights * tail)[:, None] * transforms)).imag)
    arrival = jnp.column_stack([convolution, jnp.zeros(size), ((weights * tail) @ mirrored).imag])
    mean = 2 / start * (-1.0) ** np.arange(size)
    unseen = (-mean @ arrival).at[-1].add(jnp.where(jnp.isinf(service), 0.0, service))
    most_rate = lax.stop_gradient(1 / jnp.maximum(service, 1e-300))
    return Basis(
        jnp.pad(-jnp.diag(decays) - jnp.triu(jnp.outer(start, start), 1), (0, 2)),
        jnp.vstack([arrival, unseen, jnp.zeros(size + 2)]),
        jnp.pad(start, (0, 2)),
        jnp.append(mean, np.array([1.0, 0.0])),
        tail,
        weights * (mirrored @ start) * _high_pass(s, decays, _LOW * most_rate) / s,
        most_rate,
    )


def _high_pass(s: Array, decays: Array, corner: Array) -> Array:
    """A filter that is flat at both ends. Its poles are among the basis's own, so that they add no error."""
    poles = lax.dynamic_slice_in_dim(decays, jnp.maximum(jnp.sum(decays < corner) - _ORDER, 0), 2 * _ORDER - 1)
    coefficients, z = jnp.ones(1), s / poles[0]
    for pole in poles / poles[0]:  # Under `vmap`, the convolution in `jnp.poly` spreads a NaN to other scenarios.
        coefficients = jnp.append(coefficients, 0.0) + pole * jnp.append(0.0, coefficients)
    return z**_ORDER * jnp.polyval(coefficients[:_ORDER], z) / jnp.polyval(coefficients, z)


def _first_step(matrix: Array) -> Array:
    small = matrix / 2.0**DOUBLINGS
    return small + small @ small / 2


def _doubled(change: Array) -> Array:
    """An exponential is kept as its difference from the identity, in which slow changes keep their digits."""
    return 2 * change + change @ change


@jax.checkpoint
def moved(matrix: Array, vector: Array) -> tuple[Array, Array]:
    """`exp(u matrix) @ vector`: at `u = 1`, and its average from 0 to 1."""

    def double(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        change, average = state
        return (_doubled(change), average + change @ average / 2), None

    first = _first_step(matrix)
    change, average = lax.scan(double, (first, vector + first @ vector / 2), length=DOUBLINGS)[0]
    return vector + change @ vector, average


@jax.checkpoint
def joined(left: Array, middle: Array, right: Array, vector: Array, together: Array) -> tuple[Array, Array]:
    """`exp(right) @ vector`, and the average of `exp(v left) @ middle @ exp(u right) @ vector` over `u` from 0 to 1.

    `v` is `u` if `together`, and otherwise `1 - u`.
    """

    def double(state: Any, _: None) -> tuple[Any, None]:
        on_left, average, on_right = state
        pushed = on_left @ average
        average += (pushed + (average + jnp.where(together, pushed, 0.0)) @ on_right) / 2
        return (_doubled(on_left), average, _doubled(on_right)), None

    on_left, on_right = _first_step(left), _first_step(right)
    start = on_left, middle + (on_left @ middle + middle @ on_right) / 2, on_right
    _, average, on_right = lax.scan(double, start, length=DOUBLINGS)[0]
    return vector + on_right @ vector, average @ vector
