"""The wait that an endlessly patient customer would have in M/M/c, where the others give up.

Its density is in proportion to `exp(f(x))`, where `f` has the slope `arrival_rate * P(patience > x) - rate`, and `rate`
is that of all servers together (Baccelli and Hebuterne, 1981). It is integrated by Gauss's rule on panels, which end at
the law's atoms and kinks, and are split where they are not yet smooth.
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

_ORDER = 16
# The first panels each reach four times as far as the last. A round then splits the worst few in four.
_FIRST, _ROUNDS, _SPLIT = 20, 16, 5
# The error is that of the polynomials at the ends of their panels, far above that of their integrals.
_GOAL, _WORST_ERROR, _ROUNDING = 1e-9, 1e-5, 2e-14
# The density is followed until it has fallen by at least e to this, which is as far as a double goes.
_DEPTH = 700
# A panel narrower than this share of its place lies within one tie.
_TIE = 1e-12


def _rules() -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The nodes and then both ends; weights; and matrices to the integrals up to each, and to the ends' misfits."""
    legendre, (nodes, weights) = np.polynomial.legendre, gauss_legendre(_ORDER)
    places = np.append(nodes, [0.0, 1.0])
    basis = solve_in_numpy(legendre.legvander(2 * nodes - 1, _ORDER - 1))
    integrals = legendre.legval(2 * places - 1, legendre.legint(basis, lbnd=-1)) / 2
    integrals[:, -2:] = np.column_stack([np.zeros(_ORDER), weights])
    misfits = np.vstack([legendre.legval(np.array([-1.0, 1.0]), basis), -np.eye(2)])
    return places, np.append(weights, [0.0, 0.0]), np.pad(integrals, ((0, 2), (0, 0))), misfits


_PLACES, _WEIGHTS, _INTEGRALS, _MISFITS = _rules()


class Panels(NamedTuple):
    """A row a panel and a column a node. `queued` is the mean of the lesser of the patience and the node.

    The density is `exp(logs)` times `exp(log_unit)` of its value at 0, and `weights` are the rule's.
    """

    edges: Array
    weights: Array
    logs: Array
    log_unit: Array
    gone: Array
    staying: Array
    queued: Array
    doubts: Array

    def masses(self) -> Array:
        return self.weights * jnp.exp(self.logs)


class OfferedWait(NamedTuple):
    arrival_rate: Array
    rate: Array
    patience: Distribution

    def panels(self, needed: Array | None = None) -> Panels:
        """With NaN for weights if the rule does not settle. Panels also end at the times `needed`."""
        frozen = lax.stop_gradient(self)
        end = frozen._end()
        first = jnp.concatenate([end * 4.0 ** -np.arange(_FIRST), jnp.zeros(0) if needed is None else needed])
        cuts = jnp.pad(jnp.minimum(lax.stop_gradient(first), end), (0, 3 * _SPLIT * _ROUNDS), constant_values=end)

        def refine(index: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            found = frozen._on(state[0], end)
            errors = frozen._errors(found)
            worst = lax.top_k(errors, _SPLIT)[1][:, None]
            new = found.edges[worst] + jnp.diff(found.edges)[worst] * np.array([0.25, 0.5, 0.75])
            more = lax.dynamic_update_slice(state[0], new.ravel(), (len(first) + index * new.size,))
            goes_on = (jnp.sum(errors) > _GOAL) & (index < _ROUNDS)
            return jnp.where(goes_on, more, state[0]), goes_on, jnp.sum(errors)

        cuts, _, error = repeat_while(lambda state: state[1], refine, (cuts, jnp.array(True), jnp.zeros(())))
        found = self._on(cuts, end)
        return found._replace(weights=nan_unless(error <= _WORST_ERROR, found.weights))

    def split(self, panels: Panels, x: Array) -> tuple[Array, Array]:
        """The integral of the density times the chance of staying up to `x`, and that of the density beyond."""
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
        """Once so many have gone that the slope is below half the servers' rate, the rest of the fall is short."""
        times = 4.0 ** np.arange(100) / self.rate
        is_falling = self.arrival_rate * self.patience._tails_anywhere(times).above <= self.rate / 2
        return jnp.min(jnp.where(is_falling, times, jnp.inf)) + 2 * _DEPTH / self.rate

    def _edges(self, cuts: Array, end: Array) -> tuple[Array, Array]:
        """In order, with the probability of the atom at each. The cuts move with the kinks on each side of them."""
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

    def _on(self, cuts: Array, end: Array) -> Panels:
        edges, atoms = self._edges(cuts, end)
        widths, nodes = jnp.diff(edges)[:, None], _nodes(edges)
        gone, staying, doubts = self.patience._tails_anywhere(nodes)
        # A panel between atoms that tie has no width, but gives each of them its own derivative.
        passed = jnp.append(0.0, jnp.cumsum(atoms))
        early = passed[jnp.searchsorted(edges, nodes[:, -2] / (1 + _TIE / 4), side="right")] - passed[1:-1]
        early = lax.stop_gradient(jnp.where(_is_tie(edges), early, 0.0))[:, None]
        gone, staying = gone - early, staying + early

        # The exponent is summed from its peak, where it needs its digits.
        rises = widths * (self.arrival_rate * staying - self.rate) @ _INTEGRALS
        steps = rises[:, -1]
        is_before = jnp.arange(len(steps)) < jnp.argmax(jnp.append(0.0, jnp.cumsum(steps)))
        up, down = jnp.where(is_before, steps, 0.0), jnp.where(is_before, 0.0, steps)
        logs = (_sums_before(down) - lax.cumsum(up, reverse=True))[:, None] + rises
        top, queued = lax.stop_gradient(jnp.max(logs)), widths * staying @ _INTEGRALS
        queued += _sums_before(queued[:, -1])[:, None]
        doubts = jnp.broadcast_to(doubts, nodes.shape) @ _WEIGHTS
        return Panels(edges, widths * _WEIGHTS, logs - top, jnp.sum(up) + top, gone, staying, queued, doubts)

    def _errors(self, panels: Panels) -> Array:
        """What each panel may add to the relative error of the measures."""
        widths, density = jnp.diff(panels.edges), jnp.exp(panels.logs)
        masses = panels.masses().sum(1) + 1e-300

        def misfit(values: Array) -> Array:
            return jnp.maximum(jnp.abs(values @ _MISFITS).sum(1) - _ROUNDING * jnp.abs(values).max(1), 0.0)

        # An approximate law has no digits in a small tail.
        floor = jnp.sum(masses * panels.doubts) / _GOAL + 1e-300
        errors = sum(
            widths * misfit(own) / (jnp.abs(jnp.sum(panels.weights * own)) + least)
            for own, least in ((density * panels.gone, floor), (density * panels.staying, floor))
        )
        # An error in the exponent moves the mass on one side of it against that on the other.
        before, beyond = (lax.cumsum(masses, reverse=way) / jnp.sum(masses) for way in (False, True))
        wait = jnp.sum(panels.masses() * panels.queued) / jnp.sum(masses) + 1e-300
        leverage = self.arrival_rate * jnp.minimum(before, beyond) + beyond / wait
        errors += widths * (misfit(panels.staying) + panels.doubts) * leverage
        return jnp.where(_is_tie(panels.edges), 0.0, errors)


def _sums_before(values: Array) -> Array:
    return jnp.append(0.0, jnp.cumsum(values[:-1]))


def _is_tie(edges: Array) -> Array:
    return jnp.diff(edges) <= _TIE * edges[:-1]


def _nodes(edges: Array) -> Array:
    """The ends are drawn in by a hair, to be on the right side of an atom. A tie's nodes all lie just after it."""
    low, high = lax.stop_gradient((edges[:-1, None], edges[1:, None]))
    nodes = edges[:-1, None] + jnp.diff(edges)[:, None] * _PLACES
    hair = _TIE / 1024
    inside = jnp.clip(nodes, low * (1 + hair), high * (1 - hair))
    return nodes + lax.stop_gradient(jnp.where(_is_tie(edges)[:, None], high * (1 + _TIE), inside) - nodes)
