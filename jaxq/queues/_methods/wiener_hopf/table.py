"""The law of the wait where both laws have atoms, as a table from fast Fourier transforms.

That law has jumps, which no inversion at one point resolves. So the walk is put on a fine grid, exactly if its atoms
lie on a lattice, and factorised there. A second grid, twice as coarse, gives the error.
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

_CELLS = 2**18  # which resolves 5,000 cells in a typical wait
# The grid's length times the rate at which the tail decays. What wraps round it is `exp(-length / 2)`. A lattice is
# worth a shorter one.
_LENGTH, _LEAST_LENGTH = 50.0, 20.0
# Off a lattice, each atom is shared between three cells, and a sum of many is smeared over about this many.
_SMEAR = 8
# Derivatives are those of the law averaged over this share of the point asked for, or over one lattice cell.
_BLUR = 0.02
_BLOCK = 1024
# The decay rates that are tried, as shares of the highest, each 13% below the last.
_SHARES = 0.95 * 2 ** (-np.arange(256) / 5)


class Table(NamedTuple):
    cell: Array
    jumps: Array  # the chance of an atom beyond each cell
    rest: Array  # the chance of any other time beyond each cell's upper edge

    def survival(self, x: Array) -> Array:
        u = x / self.cell
        index = jnp.floor(u * (1 + lattice.SINGLE_ROUNDING) + 1e-9)
        return self.jumps[jnp.clip(index, 0, len(self.jumps) - 1).astype(int)] + _between(self.rest, u - 0.5)

    def quantile(self, p: Array) -> Array:
        rest = (self.rest + jnp.append(self.rest[0], self.rest[:-1])) / 2
        # A level that a lattice's law meets exactly must not be missed through rounding.
        tail = (1 - p) * (1 + 1e-9)
        index = jnp.argmax(self.jumps + rest <= tail)
        before = jnp.maximum(index - 1, 0)
        high, low = self.jumps[before] + rest[before], self.jumps[before] + rest[index]
        return self.cell * jnp.where((low >= tail) | (index == 0), index, before + (high - tail) / (high - low))

    def averaged(self, low: Array, high: Array) -> Array:
        """The mean of the survival function from `low` to `high`."""
        beyond = self.jumps + self.rest
        excess = beyond + sums_beyond(beyond)
        return (_between(excess, low / self.cell) - _between(excess, high / self.cell)) * self.cell / (high - low)


def _between(values: Array, position: Array) -> Array:
    position = jnp.clip(position, 0, len(values) - 1)
    index = jnp.minimum(jnp.floor(position).astype(int), len(values) - 2)
    return values[index] + (position - index) * (values[index + 1] - values[index])


class Law(NamedTuple):
    fine: Table
    coarse: Table  # constant
    span: Array  # of the lattice, if the grid lies on it; else 0
    decay: Array
    wrapped: Array  # the error that the grid's length causes
    at_zero: Array  # the survival function there

    def survival(self, x: Array) -> Approximate:
        fine, point = lax.stop_gradient((self.fine, x))
        value, smear = fine.survival(point), _SMEAR * fine.cell
        around = point + smear * np.array([-1.0, 1.0, -4.0, 4.0])
        around = jnp.where(around > 0, fine.survival(around), lax.stop_gradient(self.at_zero))
        near, wide = around[0] - around[1], around[2] - around[3]
        # An atom so near that the grid cannot tell on which side it lies.
        unplaced = jnp.where(self.span > 0, 0.0, jnp.abs(near - wide / 4))
        error = jnp.abs(value - self.coarse.survival(point)) + unplaced + self.wrapped
        cells = jnp.floor(point / self.span * (1 + lattice.SINGLE_ROUNDING) + 1e-9)
        in_one_cell = (self.span > _BLUR * point) & (fine.rest[0] == 0)
        centre = x + jnp.where(in_one_cell, (cells + 0.5) * self.span - point, 0.0)
        blurred = self._blurred(centre, point)
        return Approximate(value + (blurred - lax.stop_gradient(blurred)), error)

    def quantile(self, p: Array) -> Approximate:
        """The error is a share of the quantile plus the scale of the tail."""
        fine, level = lax.stop_gradient((self.fine, p))
        x = fine.quantile(level)
        miss = jnp.abs(x - self.coarse.quantile(level)) + self.wrapped / (1 - level) / self.decay
        # A long atom limits the `decay` that can be used, and the true tail may then be far shorter.
        scale = jnp.minimum(
            1 / self.decay, fine.cell * jnp.sum(fine.jumps + fine.rest) / lax.stop_gradient(self.at_zero)
        )

        def residual(point: Array) -> Array:
            excess = 1 - p - self._blurred(point, x)
            return excess - lax.stop_gradient(excess)

        moved = find_root(residual, x, max_steps=0).x
        return Approximate(x + (moved - lax.stop_gradient(moved)), miss / (x + scale))

    def _blurred(self, centre: Array, size: Array) -> Array:
        width = jnp.maximum(_BLUR * size, 2 * _SMEAR * self.fine.cell)
        width = lax.stop_gradient(jnp.where(self.fine.rest[0] == 0, jnp.maximum(_BLUR * size, self.span), width))
        return self.fine.averaged(jnp.maximum(centre - width / 2, 0.0), centre + width / 2)


def tabulate(arrivals: Distribution, service: Distribution, sojourn: bool, at_zero: Array) -> Law:
    frozen = lax.stop_gradient((arrivals, service))
    decay, span = _decay(*frozen, sojourn), lattice.span_of(*frozen)
    cell = _LENGTH / (decay * _CELLS)
    # A law that is all atoms is exact on their lattice. Any other needs the coarse grid to lie on it too.
    exact = lattice.only_atoms(*frozen) & (span * decay * _CELLS >= _LEAST_LENGTH)
    on_lattice = exact | (span >= 2 * cell)
    parts = jnp.where(exact, jnp.maximum(jnp.floor(span / cell), 1), 2 * jnp.floor(span / (2 * cell)))
    cell, span = jnp.where(on_lattice, span / parts, cell), jnp.where(on_lattice, span, 0.0)

    table = functools.partial(_table, arrivals, service, sojourn, decay / 2, span)
    both = lax.map(table, cell * jnp.stack([1.0, jnp.where(exact, 1.0, 2.0)]))
    fine, coarse = (jax.tree.map(lambda each, i=i: each[i], both) for i in range(2))
    return Law(fine, lax.stop_gradient(coarse), span, decay, jnp.exp(-decay * cell * _CELLS / 2), at_zero)


class HeavyTraffic(NamedTuple):
    """Kingman's exponential law, for bounded times so near saturation that the table would lose its digits."""

    rate: Array
    error: Array
    at_zero: Array

    def survival(self, x: Array) -> Approximate:
        return Approximate(self.at_zero * jnp.exp(-self.rate * x), self.error)

    def quantile(self, p: Array) -> Approximate:
        return Approximate((jnp.log(self.at_zero) - jnp.log1p(-p)) / self.rate, self.error)


def heavy_traffic(arrivals: Distribution, service: Distribution, at_zero: Array) -> HeavyTraffic:
    rate = 2 * (arrivals._moment(1) - service._moment(1)) / (arrivals._variance() + service._variance())
    return HeavyTraffic(rate, lax.stop_gradient(2 * rate * (arrivals._traits().high + service._traits().high)), at_zero)


def _decay(arrivals: Distribution, service: Distribution, sojourn: bool) -> Array:
    """A rate with `P(W > x) <= exp(-rate x)`, nearly the best; for the sojourn, the same within a factor of 50."""
    rates = highest_line(service) * _SHARES
    found, service_factor = log_phi(arrivals, service, rates)
    usable = (found <= 0) & (service_factor <= (50 if sojourn else jnp.inf))
    return jnp.where(jnp.any(usable), rates[jnp.argmax(usable)], jnp.nan)


def _table(
    arrivals: Distribution, service: Distribution, sojourn: bool, tilt: Array, span: Array, cell: Array
) -> Table:
    """Every law is weighted by `exp(tilt x)`, so that both of its tails fall well within the grid."""
    z = tilt - 2j * jnp.pi * np.arange(_CELLS // 2 + 1) / (cell * _CELLS)
    places = np.arange(_CELLS)
    untilt = jnp.exp(-tilt * cell * places[: _CELLS // 2])

    def on_grid(law: Distribution, sign: int) -> Array:
        """The transform of `sign` times the law, and if it may have more than atoms, of those alone."""
        points, probs = law._atoms()
        u = sign * points / cell
        u += lax.stop_gradient(jnp.where(span > 0, jnp.round(sign * points / span) * jnp.round(span / cell) - u, 0.0))
        # Shared between three cells, an atom keeps its mean and variance, however coarse the grid.
        nearest = jnp.round(lax.stop_gradient(u))
        index, offset = nearest + np.array([[-1.0], [0.0], [1.0]]), u - nearest
        shares = jnp.stack([offset * (offset - 1) / 2, 1 - offset**2, offset * (offset + 1) / 2])
        weights = probs * shares * jnp.exp(jnp.minimum(tilt * cell * index, LARGEST_EXPONENT))
        atoms = jnp.fft.rfft(jnp.zeros(_CELLS).at[(index % _CELLS).astype(int)].add(weights))
        if law._traits().discrete:
            return atoms[None]

        def other(s: Array) -> Array:
            return law._transforms(s).value - atoms_transform(points, probs, s)

        rest = lax.map(jax.checkpoint(other), (-sign * z[:-1]).reshape(-1, _BLOCK)).ravel()
        return jnp.stack([atoms + jnp.append(rest, rest[-1].real), atoms])

    services = on_grid(service, 1)
    # Spitzer's measure, the sum over n of P(S_n in dx) / n. The wait is compound Poisson, with its part beyond 0.
    spitzer = jnp.fft.irfft(-log(1 - services * on_grid(arrivals, -1)), _CELLS)
    rises = jnp.where((places > 0) & (places < _CELLS // 2), spitzer, 0.0)
    waits = jnp.exp(jnp.fft.rfft(rises) - rises[0, : _CELLS // 2] @ untilt)
    pmf = jnp.fft.irfft(waits * services if sojourn else waits, _CELLS)[:, : _CELLS // 2] * untilt
    beyond = jax.vmap(sums_beyond)(pmf)
    only_atoms = lattice.only_atoms(arrivals, service)
    jumps = jnp.where(span > 0, jnp.where(only_atoms, beyond[0], beyond[-1]), 0.0)
    return Table(cell, jumps, jnp.where((span > 0) & only_atoms, 0.0, beyond[0] - jumps))
