"""Galerkin projection of Takacs's equation, for the workload of M(t)/G/1, on sums of exponentials.

The workload's survival function `G(x) = P(V > x)` is written as `g @ b(x)`, where `b` is the Takenaka-Malmquist basis:
the orthonormal combinations of exponentials with given decay rates. It satisfies `b' = A b` for a triangular matrix
`A`. So serving the work is represented exactly, and an arrival acts through the service time's transform at `-A`.
See docs/methods.md#one-server-with-any-distribution.

The constants that place the decay rates are empirical, and no script in the repository derives them. They decide how
large a basis is needed, not the answer: `TimeVaryingMG1` compares bases of two sizes to estimate its error.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ....distributions.base import Distribution

# A matrix exponential takes `_SQUARINGS` squarings. The first step times the fastest rate is at most `_FIRST_STEP`.
_SQUARINGS, _FIRST_STEP = 46, 0.03
# The decay rates run from `_SLOWEST` / (all the work in the schedule) to `_FASTEST` / (the mean service time). A long
# schedule accumulates more error, so its length in service times is added to `_FASTEST`.
_SLOWEST, _FASTEST = 0.1, 3e4
# The shares of the decay rates that cluster at the scale of the largest backlog, and at that of the service time. The
# rest are evenly spaced in the logarithm.
_FOR_BACKLOG, _FOR_SERVICE = 0.35, 0.3
# The contour is a pair of rays at this angle to the right of the imaginary axis, which damps the oscillation that atoms
# cause. A larger angle would magnify rounding errors. The upper ray has `_NODES` nodes.
_ANGLE, _NODES = 0.05, 3072
# The correction to G(0) passes through a high-pass filter of this order, with its corner at `_CORNER` / (the mean
# service time).
_CORNER, _ORDER = 0.3, 4


class Basis(NamedTuple):
    """The operators on a state vector.

    That vector holds the coefficients `g`, then the part of the mean workload that they miss, and then a constant 1.
    """

    drain: Array  # the matrix that gives the vector's rate of change from serving at speed 1
    arrival: Array  # the matrix that gives its change from one arrival
    at_zero: Array  # the row that gives G(0)
    mean: Array  # the row that gives the mean workload
    tail: Array  # the service time's tail transform T1 at the nodes of the contour
    edge: Array  # weights on the contour that give the projection's error in G(0)
    critical_rate: Array  # the arrival rate that saturates a server of speed 1

    def busy(self, rate: Array, speed: Array) -> Array:
        """The row that gives the probability that the server is busy.

        `at_zero` has a small bias if the service distribution is not smooth, and the mean workload would accumulate
        that without limit. So it is corrected by the bias that it has for the steady state, which is known.
        """
        load = jnp.minimum(rate / jnp.where(speed > 0, speed, 1.0), self.critical_rate) * self.tail
        missed = (self.edge @ (load / (1 - load))).imag
        return (self.at_zero * (1 - missed)).at[-1].set(missed)

    def generator(self, rate: Array, speed: Array) -> Array:
        """The matrix that gives the state vector's rate of change."""
        correction = jnp.outer(self.at_zero.at[-2].set(1.0), self.at_zero - self.busy(rate, speed))
        return speed * (self.drain + correction) + rate * self.arrival


def _scales(service: Distribution, rates: Array, speeds: Array, lengths: Array) -> tuple[Array, Array, Array]:
    """A typical service time; the width of its distribution's narrowest feature; and the largest backlog's spread."""
    mean, scv = service._moment(1), jnp.minimum(service._scv(), 30.0)
    mean = jnp.where((mean > 0) & (mean < jnp.inf), mean, jnp.sum(speeds * lengths) / (1 + jnp.sum(rates * lengths)))

    # A diffusion approximation to the workload's mean and variance at the end of each period.
    def diffuse(state: tuple[Array, Array], period: tuple[Array, ...]) -> tuple[Any, Any]:
        (work, variance), (rate, speed, length) = state, period
        drift, spread = rate * mean - speed, rate * mean**2 * (1 + scv)
        work, variance = work + drift * length, variance + spread * length
        stationary = jnp.where(drift < 0, (spread / (2 * drift)) ** 2, jnp.inf)
        state = jnp.maximum(work, 0.0), jnp.where(work < 0, jnp.minimum(variance, stationary), variance)
        return state, state

    works, variances = lax.scan(diffuse, (jnp.zeros(()), jnp.zeros(())), (rates, speeds, lengths))[1]
    widest = jnp.sqrt(variances[jnp.argmax(works + jnp.sqrt(variances))])
    return mean, mean * jnp.sqrt(jnp.clip(scv, 3e-3, 1.0)), jnp.maximum(widest, mean)


def _decay_rates(service: Distribution, rates: Array, speeds: Array, lengths: Array, size: int) -> Array:
    """`size` increasing rates: equally spaced quantiles of a mixture of two logistic bumps and a uniform, in logs."""
    mean, narrowest, widest = _scales(service, rates, speeds, lengths)
    extent = jnp.sum((speeds + rates * mean) * lengths) + 100 * mean
    highest = jnp.minimum((_FASTEST + extent / mean) / mean, _FIRST_STEP * 2.0**_SQUARINGS / jnp.max(speeds * lengths))
    logs = jnp.linspace(jnp.log(_SLOWEST / extent), jnp.log(highest), 512)

    def around(rate: Array, width: float) -> Array:
        return jax.nn.sigmoid((logs - jnp.log(rate)) / width)

    shares = _FOR_BACKLOG * around(2 / widest, 0.5) + _FOR_SERVICE * around(3 / narrowest, 0.8)
    shares += (1 - _FOR_BACKLOG - _FOR_SERVICE) * np.linspace(0, 1, len(logs))
    return jnp.exp(jnp.interp(jnp.linspace(shares[0], shares[-1], size), shares, logs))


def _contour(decays: Array) -> tuple[Array, Array]:
    """Trapezoidal nodes and weights on the upper ray: log-spaced among the decay rates, double-exponential beyond."""
    low, high = jnp.log(decays[0]) - 1, jnp.log(decays[-1]) + 1
    u, step = jnp.linspace(low - 3.5, high + 3.5, _NODES, retstep=True)
    before, after = jnp.exp(low - u), jnp.exp(u - high)
    s = jnp.exp(u - before + after + 1j * (math.pi / 2 - _ANGLE))
    return s, s * (1 + before + after) * step / math.pi


def basis_for(service: Distribution, rates: Array, speeds: Array, lengths: Array, size: int) -> Basis:
    """A basis of `size` functions, an even number, that suits this schedule. The functions carry no derivative."""
    decays = _decay_rates(*lax.stop_gradient((service, rates, speeds, lengths)), size)
    at_zero = jnp.sqrt(2 * decays)
    s, weights = _contour(decays)
    # A basis function's Laplace transform is a simple pole times the Blaschke product of all the earlier poles.
    # `mirrored` is the same at -s. By Parseval's theorem, an inner product is a contour integral of such a pair.
    factors = (s[:, None] - decays) / (s[:, None] + decays)
    blaschke = jnp.cumprod(jnp.concatenate([jnp.ones((_NODES, 1)), factors[:, :-1]], axis=1), axis=1)
    transforms, mirrored = at_zero * blaschke / (decays + s[:, None]), at_zero / (blaschke * (decays - s[:, None]))
    tail, mean_service = service._transforms(s).first, service._moment(1)
    convolution = jnp.tril((mirrored.T @ (-(s * weights * tail)[:, None] * transforms)).imag)
    arrival = jnp.column_stack([convolution, jnp.zeros(size), ((weights * tail) @ mirrored).imag])
    mean = 2 / at_zero * (-1.0) ** np.arange(size)
    missed_work = (-mean @ arrival).at[-1].add(jnp.where(jnp.isinf(mean_service), 0.0, mean_service))
    critical_rate = lax.stop_gradient(1 / jnp.maximum(mean_service, 1e-300))
    return Basis(
        drain=jnp.pad(-jnp.diag(decays) - jnp.triu(jnp.outer(at_zero, at_zero), 1), (0, 2)),
        arrival=jnp.vstack([arrival, missed_work, jnp.zeros(size + 2)]),
        at_zero=jnp.pad(at_zero, (0, 2)),
        mean=jnp.append(mean, np.array([1.0, 0.0])),
        tail=tail,
        edge=weights * (mirrored @ at_zero) * _high_pass(s, decays, _CORNER * critical_rate) / s,
        critical_rate=critical_rate,
    )


def _high_pass(s: Array, decays: Array, corner: Array) -> Array:
    """A high-pass filter that is flat at both ends. Its poles are among the basis's own, so they add no error."""
    poles = lax.dynamic_slice_in_dim(decays, jnp.maximum(jnp.sum(decays < corner) - _ORDER, 0), 2 * _ORDER - 1)
    coefficients, z = jnp.ones(1), s / poles[0]
    for pole in poles / poles[0]:  # Under `vmap`, the convolution in `jnp.poly` spreads a NaN to other scenarios.
        coefficients = jnp.append(coefficients, 0.0) + pole * jnp.append(0.0, coefficients)
    return z**_ORDER * jnp.polyval(coefficients[:_ORDER], z) / jnp.polyval(coefficients, z)


def _first_step(matrix: Array) -> Array:
    """`exp(matrix / 2^_SQUARINGS) - I`, by two terms of its Taylor series."""
    small = matrix / 2.0**_SQUARINGS
    return small + small @ small / 2


def _squared(change: Array) -> Array:
    """`(I + change)^2 - I`. Storing an exponential as its difference from `I` keeps the digits of slow changes."""
    return 2 * change + change @ change


@jax.checkpoint
def propagate(matrix: Array, vector: Array) -> tuple[Array, Array]:
    """`exp(u matrix) @ vector` at `u = 1`, and its average over `u` from 0 to 1, by scaling and squaring."""

    def double(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        change, average = state
        return (_squared(change), average + change @ average / 2), None

    first = _first_step(matrix)
    change, average = lax.scan(double, (first, vector + first @ vector / 2), length=_SQUARINGS)[0]
    return vector + change @ vector, average


@jax.checkpoint
def propagate_pair(left: Array, middle: Array, right: Array, vector: Array, together: Array) -> tuple[Array, Array]:
    """`exp(right) @ vector`, and the average of `exp(v left) @ middle @ exp(u right) @ vector` over `u` from 0 to 1.

    `v` is `u` if `together`, and otherwise `1 - u`.
    """

    def double(state: Any, _: None) -> tuple[Any, None]:
        on_left, average, on_right = state
        pushed = on_left @ average
        average += (pushed + (average + jnp.where(together, pushed, 0.0)) @ on_right) / 2
        return (_squared(on_left), average, _squared(on_right)), None

    on_left, on_right = _first_step(left), _first_step(right)
    start = on_left, middle + (on_left @ middle + middle @ on_right) / 2, on_right
    _, average, on_right = lax.scan(double, start, length=_SQUARINGS)[0]
    return vector + on_right @ vector, average @ vector
