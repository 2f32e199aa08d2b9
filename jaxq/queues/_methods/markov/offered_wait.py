"""The offered wait in M/M/c+G: the wait of an infinitely patient customer, when the others abandon.

Its density is proportional to `exp(f(x))`, where `f'(x) = arrival_rate * P(patience > x) - rate`, and `rate` is the
total service rate (Baccelli and Hebuterne, 1981). It is integrated by adaptive Gauss-Legendre quadrature, on panels
that end at the atoms and kinks of the patience distribution. See docs/methods.md#abandonment.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...._jax.guards import nan_unless
from ...._jax.loops import repeat_while
from ...._numerics.linalg import solve_in_numpy
from ...._numerics.quadrature import gauss_legendre
from ....distributions.base import Distribution

# The number of Gauss nodes in a panel.
_ORDER = 16
# There are `_FIRST` panels to begin with, each ending four times as far out as the one before. Each of up to `_ROUNDS`
# rounds then splits the `_SPLIT` worst panels in four.
_FIRST, _ROUNDS, _SPLIT = 20, 16, 5
# Refinement stops at the first relative error, and the result is NaN above the second. The estimate is the error of the
# interpolating polynomials at the ends of their panels, which is far larger than that of their integrals. Any part of
# it below the third is put down to rounding.
_GOAL, _WORST_ERROR, _ROUNDING = 1e-9, 1e-5, 2e-14
# The range ends where the density has fallen by a factor of at least exp(_DEPTH), about the range of a double.
_DEPTH = 700
# A panel whose width is below this share of its position lies between tied atoms.
_TIE = 1e-12


def _rules() -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The rule on [0, 1], whose points are the Gauss nodes followed by 0 and 1.

    Returns the points; their weights; the matrix from values at the points to integrals from 0 to each point; and the
    matrix from those values to the error of the nodes' interpolating polynomial at 0 and 1.
    """
    legendre, (nodes, weights) = np.polynomial.legendre, gauss_legendre(_ORDER)
    points = np.append(nodes, [0.0, 1.0])
    basis = solve_in_numpy(legendre.legvander(2 * nodes - 1, _ORDER - 1))
    integrals = legendre.legval(2 * points - 1, legendre.legint(basis, lbnd=-1)) / 2
    integrals[:, -2:] = np.column_stack([np.zeros(_ORDER), weights])
    misfits = np.vstack([legendre.legval(np.array([-1.0, 1.0]), basis), -np.eye(2)])
    return points, np.append(weights, [0.0, 0.0]), np.pad(integrals, ((0, 2), (0, 0))), misfits


_POINTS, _WEIGHTS, _INTEGRALS, _MISFITS = _rules()


class Panels(NamedTuple):
    """The quadrature rule, and the integrands on it. A matrix has one row per panel and one column per node `x`."""

    edges: Array
    weights: Array
    logs: Array  # the logarithm of the density, relative to its peak
    log_unit: Array  # the logarithm of that peak, relative to the density at 0
    gone: Array  # P(patience <= x)
    staying: Array  # P(patience > x)
    queued: Array  # E[min(patience, x)]
    cdf_errors: Array  # for each panel, the mean error in `gone` and `staying`

    def masses(self) -> Array:
        return self.weights * jnp.exp(self.logs)


class OfferedWait(NamedTuple):
    arrival_rate: Array
    rate: Array
    patience: Distribution

    def panels(self, needed: Array | None = None) -> Panels:
        """The refined rule, with extra edges at the times `needed`. Its weights are NaN if it does not converge."""
        frozen = lax.stop_gradient(self)
        end = frozen._end()
        first = jnp.concatenate([end * 4.0 ** -np.arange(_FIRST), jnp.zeros(0) if needed is None else needed])
        cuts = jnp.pad(jnp.minimum(lax.stop_gradient(first), end), (0, 3 * _SPLIT * _ROUNDS), constant_values=end)

        def refine(index: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            panels = frozen._evaluate(state[0], end)
            errors = frozen._errors(panels)
            worst = lax.top_k(errors, _SPLIT)[1][:, None]
            new = panels.edges[worst] + jnp.diff(panels.edges)[worst] * np.array([0.25, 0.5, 0.75])
            more = lax.dynamic_update_slice(state[0], new.ravel(), (len(first) + index * new.size,))
            goes_on = (jnp.sum(errors) > _GOAL) & (index < _ROUNDS)
            return jnp.where(goes_on, more, state[0]), goes_on, jnp.sum(errors)

        cuts, _, error = repeat_while(lambda state: state[1], refine, (cuts, jnp.array(True), jnp.zeros(())))
        panels = self._evaluate(cuts, end)
        return panels._replace(weights=nan_unless(error <= _WORST_ERROR, panels.weights))

    def split(self, panels: Panels, x: Array) -> tuple[Array, Array]:
        """Two integrals: of the density times `staying` from 0 to `x`, and of the density alone beyond `x`."""
        x = jnp.where(x < panels.edges[-1], x, panels.edges[-1])
        row = jnp.minimum(jnp.searchsorted(panels.edges, x, side="right"), len(panels.logs)) - 1
        ends = jnp.stack([panels.edges[row], x, panels.edges[row + 1]])
        widths, staying = jnp.diff(ends)[:, None], self.patience._tails_anywhere(_nodes(ends)).above
        rises = widths * (self.arrival_rate * staying - self.rate) @ _INTEGRALS
        logs = panels.logs[row, -2] + rises.at[1].add(rises[0, -1])
        parts, masses, rows = widths * _WEIGHTS * jnp.exp(logs), panels.masses(), jnp.arange(len(panels.logs))[:, None]
        before = jnp.sum(masses * panels.staying, where=rows < row) + parts[0] @ staying[0]
        return before, jnp.sum(masses, where=rows > row) + jnp.sum(parts[1])

    def _end(self) -> Array:
        """The end of the range. Once `f'` is below `-rate / 2`, `f` falls by `_DEPTH` within `2 _DEPTH / rate`."""
        times = 4.0 ** np.arange(100) / self.rate
        is_falling = self.arrival_rate * self.patience._tails_anywhere(times).above <= self.rate / 2
        return jnp.min(jnp.where(is_falling, times, jnp.inf)) + 2 * _DEPTH / self.rate

    def _edges(self, cuts: Array, end: Array) -> tuple[Array, Array]:
        """The sorted edges of the panels, and the probability of the atom at each.

        For derivatives, a cut moves with the kinks on either side of it, so that it never crosses one.
        """
        points, probs = self.patience._atoms()
        kinks = jnp.concatenate([jnp.zeros(1), points, self.patience._kinks(), end[None]])
        kinks = jnp.where(kinks < end, kinks, end)
        moving = jnp.sort(kinks)
        fixed = lax.stop_gradient(moving)
        after = jnp.minimum(jnp.searchsorted(fixed, cuts, side="right"), len(kinks) - 1)
        span = fixed[after] - fixed[after - 1]
        share, moves = (cuts - fixed[after - 1]) / jnp.where(span > 0, span, 1.0), moving - fixed
        edges = jnp.append(kinks, cuts + (1 - share) * moves[after - 1] + share * moves[after])
        order = jnp.argsort(edges, stable=True)
        return edges[order], jnp.pad(probs, (1, len(edges) - len(probs) - 1))[order]

    def _evaluate(self, cuts: Array, end: Array) -> Panels:
        edges, atoms = self._edges(cuts, end)
        widths, nodes = jnp.diff(edges)[:, None], _nodes(edges)
        gone, staying, cdf_errors = self.patience._tails_anywhere(nodes)
        # A panel between tied atoms has no width, but it gives each of them its own derivative. For that, the atoms
        # that come after the panel must not yet count as passed.
        passed = jnp.append(0.0, jnp.cumsum(atoms))
        early = passed[jnp.searchsorted(edges, nodes[:, -2] / (1 + _TIE / 4), side="right")] - passed[1:-1]
        early = lax.stop_gradient(jnp.where(_is_tie(edges), early, 0.0))[:, None]
        gone, staying = gone - early, staying + early

        # `f` is accumulated outward from its peak, where it must be most accurate.
        rises = widths * (self.arrival_rate * staying - self.rate) @ _INTEGRALS
        steps = rises[:, -1]
        is_before = jnp.arange(len(steps)) < jnp.argmax(jnp.append(0.0, jnp.cumsum(steps)))
        up, down = jnp.where(is_before, steps, 0.0), jnp.where(is_before, 0.0, steps)
        logs = (_sums_before(down) - lax.cumsum(up, reverse=True))[:, None] + rises
        top, queued = lax.stop_gradient(jnp.max(logs)), widths * staying @ _INTEGRALS
        queued += _sums_before(queued[:, -1])[:, None]
        cdf_errors = jnp.broadcast_to(cdf_errors, nodes.shape) @ _WEIGHTS
        return Panels(edges, widths * _WEIGHTS, logs - top, jnp.sum(up) + top, gone, staying, queued, cdf_errors)

    def _errors(self, panels: Panels) -> Array:
        """An estimate of what each panel adds to the relative error of the measures."""
        widths, density = jnp.diff(panels.edges), jnp.exp(panels.logs)
        masses = panels.masses().sum(1) + 1e-300

        def misfit(values: Array) -> Array:
            return jnp.maximum(jnp.abs(values @ _MISFITS).sum(1) - _ROUNDING * jnp.abs(values).max(1), 0.0)

        def relative_error(values: Array) -> Array:
            # A cdf that is itself approximate has no correct digits in a small tail, so refining cannot help there.
            floor = jnp.sum(masses * panels.cdf_errors) / _GOAL + 1e-300
            return widths * misfit(values) / (jnp.abs(jnp.sum(panels.weights * values)) + floor)

        errors = relative_error(density * panels.gone) + relative_error(density * panels.staying)
        # An error in `f` within one panel changes the mass on one side of that panel relative to the other side.
        before, beyond = (lax.cumsum(masses, reverse=way) / jnp.sum(masses) for way in (False, True))
        wait = jnp.sum(panels.masses() * panels.queued) / jnp.sum(masses) + 1e-300
        leverage = self.arrival_rate * jnp.minimum(before, beyond) + beyond / wait
        errors += widths * (misfit(panels.staying) + panels.cdf_errors) * leverage
        return jnp.where(_is_tie(panels.edges), 0.0, errors)


def _sums_before(values: Array) -> Array:
    return jnp.append(0.0, jnp.cumsum(values[:-1]))


def _is_tie(edges: Array) -> Array:
    return jnp.diff(edges) <= _TIE * edges[:-1]


def _nodes(edges: Array) -> Array:
    """The points of each panel.

    The two end points are moved slightly inward, to be on the correct side of an atom. The points of a panel between
    tied atoms all lie just after the tie.
    """
    low, high = lax.stop_gradient((edges[:-1, None], edges[1:, None]))
    nodes = edges[:-1, None] + jnp.diff(edges)[:, None] * _POINTS
    inside = jnp.clip(nodes, low * (1 + _TIE / 1024), high * (1 - _TIE / 1024))
    return nodes + lax.stop_gradient(jnp.where(_is_tie(edges)[:, None], high * (1 + _TIE), inside) - nodes)
