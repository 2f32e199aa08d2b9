"""The distribution of GI/G/1's wait where both times have atoms, tabulated by fast Fourier transforms.

That distribution has jumps, which a Laplace inversion at one point cannot resolve. So the walk is discretised on a fine
grid, exactly if its atoms lie on a lattice, and factorised there. A second grid, twice as coarse, gives the error.
See docs/methods.md#the-distribution-of-the-wait.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...._jax.elementary import log
from ...._numerics.error_estimates import Approximate
from ...._numerics.recursions import sums_beyond
from ...._numerics.roots import find_root
from ....distributions.base import LARGEST_EXPONENT, Distribution
from . import lattice
from .integrand import atoms_transform
from .walk import highest_line, log_phi

# The size of the grid. It gives about 5,000 cells in a typical wait.
_CELLS = 2**18
# The grid's length times the tail's decay rate. The probability that wraps round the grid is `exp(-length / 2)`. The
# length may fall to the second value if that lets the grid lie on a lattice.
_LENGTH, _LEAST_LENGTH = 50.0, 20.0
# Off a lattice, each atom is shared between three cells, and a sum of many atoms is smeared over about this many.
_SMEAR = 8
# Derivatives are those of the survival function averaged over this share of `x`, or over one span of the lattice.
_BLUR = 0.02
# A transform is evaluated at this many frequencies at a time, to limit memory.
_BLOCK = 1024
# The decay rates to try, as shares of the highest possible. Each is 13% below the one before.
_SHARES = 0.95 * 2 ** (-np.arange(256) / 5)


class Table(NamedTuple):
    """A survival function on one grid, as the sum of a step function and a piecewise linear one."""

    cell: Array  # the width of a cell
    jumps: Array  # the probability of the atoms beyond each cell
    rest: Array  # the probability of all other values beyond each cell's upper edge

    def survival(self, x: Array) -> Array:
        index = jnp.clip(_whole_cells(x, self.cell), 0, len(self.jumps) - 1).astype(int)
        return self.jumps[index] + _interpolated(self.rest, x / self.cell - 0.5)

    def quantile(self, p: Array) -> Array:
        rest = (self.rest + jnp.append(self.rest[0], self.rest[:-1])) / 2
        # On a lattice the distribution can reach `p` exactly, and rounding must not make it miss.
        tail = (1 - p) * (1 + 1e-9)
        index = jnp.argmax(self.jumps + rest <= tail)
        before = jnp.maximum(index - 1, 0)
        high, low = self.jumps[before] + rest[before], self.jumps[before] + rest[index]
        return self.cell * jnp.where((low >= tail) | (index == 0), index, before + (high - tail) / (high - low))

    def averaged(self, low: Array, high: Array) -> Array:
        """The mean of the survival function from `low` to `high`."""
        beyond = self.jumps + self.rest
        excess, cell = beyond + sums_beyond(beyond), self.cell
        return (_interpolated(excess, low / cell) - _interpolated(excess, high / cell)) * cell / (high - low)


def _whole_cells(x: Array, cell: Array) -> Array:
    """`floor(x / cell)`, counting an `x` that is only a rounding error short of a cell as reaching it."""
    return jnp.floor(x / cell * (1 + lattice.SINGLE_ROUNDING) + 1e-9)


def _interpolated(values: Array, position: Array) -> Array:
    position = jnp.clip(position, 0, len(values) - 1)
    index = jnp.minimum(jnp.floor(position).astype(int), len(values) - 2)
    return values[index] + (position - index) * (values[index + 1] - values[index])


class TabulatedWait(NamedTuple):
    """The wait or sojourn time on two grids. Values come from the fine one, and derivatives from its blurred form."""

    fine: Table
    coarse: Table  # with no derivative
    span: Array  # of the lattice, if the grid lies on one; else 0
    decay: Array  # the tail's decay rate
    wrapped: Array  # the error caused by the grid's finite length
    at_zero: Array  # the survival function at 0

    def survival(self, x: Array) -> Approximate:
        fine, point = lax.stop_gradient((self.fine, x))
        value, smear = fine.survival(point), _SMEAR * fine.cell
        around = point + smear * np.array([-1.0, 1.0, -4.0, 4.0])
        around = jnp.where(around > 0, fine.survival(around), lax.stop_gradient(self.at_zero))
        near, wide = around[0] - around[1], around[2] - around[3]
        # This detects an atom so close to `x` that the grid cannot tell on which side it lies.
        unplaced = jnp.where(self.span > 0, 0.0, jnp.abs(near - wide / 4))
        error = jnp.abs(value - self.coarse.survival(point)) + unplaced + self.wrapped
        in_one_span = (self.span > _BLUR * point) & (fine.rest[0] == 0)
        centre = x + jnp.where(in_one_span, (_whole_cells(point, self.span) + 0.5) * self.span - point, 0.0)
        blurred = self._blurred(centre, point)
        return Approximate(value + (blurred - lax.stop_gradient(blurred)), error)

    def quantile(self, p: Array) -> Approximate:
        """The `p` quantile. Its error is a share of itself plus the scale of the tail."""
        fine, level, at_zero = lax.stop_gradient((self.fine, p, self.at_zero))
        x = fine.quantile(level)
        error = jnp.abs(x - self.coarse.quantile(level)) + self.wrapped / (1 - level) / self.decay
        # A long atom limits the `decay` that can be used, and the true tail may then be far shorter.
        scale = jnp.minimum(1 / self.decay, fine.cell * jnp.sum(fine.jumps + fine.rest) / at_zero)

        def residual(point: Array) -> Array:
            excess = 1 - p - self._blurred(point, x)
            return excess - lax.stop_gradient(excess)

        moved = find_root(residual, x, max_steps=0).x  # A solve of no steps supplies only the derivatives.
        return Approximate(x + (moved - lax.stop_gradient(moved)), error / (x + scale))

    def _blurred(self, centre: Array, x: Array) -> Array:
        least = jnp.where(self.fine.rest[0] == 0, self.span, 2 * _SMEAR * self.fine.cell)
        width = lax.stop_gradient(jnp.maximum(_BLUR * x, least))
        return self.fine.averaged(jnp.maximum(centre - width / 2, 0.0), centre + width / 2)


def tabulate(arrivals: Distribution, service: Distribution, sojourn: bool, at_zero: Array) -> TabulatedWait:
    """Tabulate the wait, or the sojourn time, whose survival function at 0 is `at_zero`."""
    frozen = lax.stop_gradient((arrivals, service))
    decay, span = _decay_rate(*frozen, sojourn), lattice.span_of(*frozen)
    cell = _LENGTH / (decay * _CELLS)
    # Purely discrete times are exact on their lattice. Otherwise the coarse grid must lie on the lattice too.
    exact = lattice.only_atoms(*frozen) & (span * decay * _CELLS >= _LEAST_LENGTH)
    on_lattice = exact | (span >= 2 * cell)
    parts = jnp.where(exact, jnp.maximum(jnp.floor(span / cell), 1), 2 * jnp.floor(span / (2 * cell)))
    cell, span = jnp.where(on_lattice, span / parts, cell), jnp.where(on_lattice, span, 0.0)

    table = functools.partial(_table, arrivals, service, sojourn, decay / 2, span)
    both = lax.map(table, cell * jnp.stack([1.0, jnp.where(exact, 1.0, 2.0)]))
    fine, coarse = (jax.tree.map(lambda each, i=i: each[i], both) for i in range(2))
    return TabulatedWait(fine, lax.stop_gradient(coarse), span, decay, jnp.exp(-decay * cell * _CELLS / 2), at_zero)


class HeavyTraffic(NamedTuple):
    """Kingman's exponential approximation, for bounded times so near saturation that a table would lose its digits."""

    rate: Array
    error: Array
    at_zero: Array

    def survival(self, x: Array) -> Approximate:
        return Approximate(self.at_zero * jnp.exp(-self.rate * x), self.error)

    def quantile(self, p: Array) -> Approximate:
        return Approximate((jnp.log(self.at_zero) - jnp.log1p(-p)) / self.rate, self.error)


def heavy_traffic(arrivals: Distribution, service: Distribution, at_zero: Array) -> HeavyTraffic:
    """Kingman's approximation. Its error is taken as twice the range of one step, relative to the scale of the tail."""
    rate = 2 * (arrivals._moment(1) - service._moment(1)) / (arrivals._variance() + service._variance())
    return HeavyTraffic(rate, lax.stop_gradient(2 * rate * (arrivals._traits().high + service._traits().high)), at_zero)


def _decay_rate(arrivals: Distribution, service: Distribution, sojourn: bool) -> Array:
    """Nearly the largest rate in Kingman's bound `P(W > x) <= exp(-rate x)`; for a sojourn, `<= 50 exp(-rate x)`."""
    rates = highest_line(service) * _SHARES
    logarithm, service_factor = log_phi(arrivals, service, rates)
    usable = (logarithm <= 0) & (service_factor <= (50 if sojourn else jnp.inf))
    return jnp.where(jnp.any(usable), rates[jnp.argmax(usable)], jnp.nan)


def _table(
    arrivals: Distribution, service: Distribution, sojourn: bool, tilt: Array, span: Array, cell: Array
) -> Table:
    """The table on one grid. Every measure is weighted by `exp(tilt x)`, so that both tails vanish within the grid."""
    z = tilt - 2j * jnp.pi * np.arange(_CELLS // 2 + 1) / (cell * _CELLS)
    cells = np.arange(_CELLS)
    untilt = jnp.exp(-tilt * cell * cells[: _CELLS // 2])

    def on_grid(dist: Distribution, sign: int) -> Array:
        """The transform of `sign` times the time, as one row. Unless it is discrete, row 2 has its atoms only."""
        points, probs = dist._atoms()
        u = sign * points / cell
        u += lax.stop_gradient(jnp.where(span > 0, jnp.round(sign * points / span) * jnp.round(span / cell) - u, 0.0))
        # Sharing an atom between three cells keeps its mean and variance, however coarse the grid.
        nearest = jnp.round(lax.stop_gradient(u))
        index, offset = nearest + np.array([[-1.0], [0.0], [1.0]]), u - nearest
        shares = jnp.stack([offset * (offset - 1) / 2, 1 - offset**2, offset * (offset + 1) / 2])
        weights = probs * shares * jnp.exp(jnp.minimum(tilt * cell * index, LARGEST_EXPONENT))
        atoms = jnp.fft.rfft(jnp.zeros(_CELLS).at[(index % _CELLS).astype(int)].add(weights))
        if dist._traits().discrete:
            return atoms[None]

        def continuous_part(s: Array) -> Array:
            return dist._transforms(s).value - atoms_transform(points, probs, s)

        rest = lax.map(jax.checkpoint(continuous_part), (-sign * z[:-1]).reshape(-1, _BLOCK)).ravel()
        return jnp.stack([atoms + jnp.append(rest, rest[-1].real), atoms])

    services = on_grid(service, 1)
    # Spitzer's measure is the sum over n of P(S_n in dx) / n. The wait is compound Poisson, with its part above 0.
    spitzer = jnp.fft.irfft(-log(1 - services * on_grid(arrivals, -1)), _CELLS)
    positive = jnp.where((cells > 0) & (cells < _CELLS // 2), spitzer, 0.0)
    waits = jnp.exp(jnp.fft.rfft(positive) - positive[0, : _CELLS // 2] @ untilt)
    pmf = jnp.fft.irfft(waits * services if sojourn else waits, _CELLS)[:, : _CELLS // 2] * untilt
    beyond, only_atoms = jax.vmap(sums_beyond)(pmf), lattice.only_atoms(arrivals, service)
    jumps = jnp.where(span > 0, jnp.where(only_atoms, beyond[0], beyond[-1]), 0.0)
    return Table(cell, jumps, jnp.where((span > 0) & only_atoms, 0.0, beyond[0] - jumps))
