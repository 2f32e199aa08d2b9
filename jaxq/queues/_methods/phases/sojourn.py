"""The sojourn time, as the sum of a matrix-exponential wait and an independent service time of any distribution.

The wait is tabulated once, so that the search for a quantile needs no more matrices. See docs/methods.md#sojourn-times.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...._core.measure import elementwise
from ...._jax.guards import gate, guarded, nan_unless
from ...._jax.reversible import reversible_while
from ...._numerics.markov_matrices import exponential
from ...._numerics.quadrature import weighted_sum
from ...._numerics.tails import WORST_ERROR, Tails, least_reaching
from ....distributions._tails import time_scale
from ....distributions.base import Distribution, Scaled
from ....distributions.mixture import Mixture
from ....distributions.shifted import Shifted

# Each row of the table has `_POINTS` equally spaced times from 0, at twice the spacing of the row before. A polynomial
# through `_STENCIL` of them then gives any decaying exponential to about 1e-14.
_ROWS, _POINTS, _STENCIL = 64, 128, 10
# The first row ends where the matrix times the time has this norm. A Taylor series of `_TERMS` terms reaches so far.
_FIRST_NORM, _TERMS = 0.25, 14
# The table ends once the matrix exponential is below this.
_NEGLIGIBLE = 1e-40
# The step of the tanh-sinh rule, and its nodes on each side of the middle. The last is 1e-14 from its interval's end.
_STEP, _NODES = 1 / 32, 96
# A time just after 0, as a multiple of the mean service time.
_JUST_AFTER = 1e-50


class WaitTable(NamedTuple):
    """The wait's survival function and its density. `values[k, j]` holds both at the time `j * 2^k * spacing`."""

    values: Array
    spacing: Array

    @property
    def prob_wait(self) -> Array:
        return self.values[0, 0, 0]

    def or_no_wait(self, may_wait: Array) -> "WaitTable":
        return WaitTable(jnp.where(may_wait, self.values, 0.0), jnp.where(may_wait, self.spacing, 1.0))

    def at(self, times: Array) -> tuple[Array, Array]:
        """Both functions at a vector of times of at least 0, by Lagrange interpolation in the finest row possible."""
        reach = (_POINTS - _STENCIL // 2) * self.spacing
        is_inside = times < reach * 2.0 ** (_ROWS - 1)
        times = jnp.where(is_inside, times, 0.0)
        row = jnp.clip(jnp.ceil(jnp.log2(lax.stop_gradient(times) / reach)), 0, _ROWS - 1)
        place = times / (self.spacing * jnp.exp2(row))
        first = jnp.clip(jnp.floor(lax.stop_gradient(place)) - (_STENCIL // 2 - 1), 0, _POINTS - _STENCIL)
        near = self.values[row.astype(int)[:, None], first.astype(int)[:, None] + np.arange(_STENCIL)]
        # Newton's forward differences, summed by Horner's rule.
        differences = jnp.einsum("kj,njf->knf", _forward_differences(), near)
        total = differences[-1]
        for k in range(_STENCIL - 2, -1, -1):
            total = differences[k] + ((place - first - k) / (k + 1))[:, None] * total
        total = jnp.where(is_inside[:, None], total, 0.0)
        return total[:, 0], total[:, 1]


def _forward_differences() -> np.ndarray:
    return np.array([[(-1.0) ** (k - j) * math.comb(k, j) for j in range(_STENCIL)] for k in range(_STENCIL)])


def tabulate(start: Array, decay: Array, waits: Array) -> WaitTable:
    """The table of the wait with `P(W > x) = start @ exp(decay x) @ waits`."""
    span = lax.stop_gradient(_FIRST_NORM / jnp.abs(decay).sum(-1).max())
    small, readings = decay * span, jnp.column_stack([waits, -decay @ waits])

    def next_term(term: Array, order: Array) -> tuple[Array, Array]:
        return term @ small / order, term

    terms = lax.scan(next_term, start, jnp.arange(1.0, _TERMS + 1))[1]
    vectors = np.vander(np.arange(_POINTS) / _POINTS, _TERMS, increasing=True) @ terms

    # `power` is the exponential over the whole of the current row.
    def add_row(index: Array, state: tuple[Array, ...], readings: Array) -> tuple[Array, ...]:
        _, values, vectors, power = state
        values = lax.dynamic_update_index_in_dim(values, vectors @ readings, index, 0)
        is_active = (jnp.max(jnp.abs(power)) > _NEGLIGIBLE) & (index + 1 < _ROWS)
        return is_active, values, jnp.vstack([vectors[::2], vectors[::2] @ power]), power @ power

    state: tuple[Any, ...] = ~jnp.isnan(span), jnp.zeros((_ROWS, _POINTS, 2)), vectors, exponential(small)
    _, values, _, power = reversible_while(lambda state: state[0], add_row, state, readings)
    return WaitTable(nan_unless(jnp.max(jnp.abs(power)) <= _NEGLIGIBLE, values), span / _POINTS)


def sojourn_survival(wait: WaitTable, service: Distribution, x: Array) -> Array:
    """`P(W + S > x)`, for a finite `x >= 0`. At 0 the derivative in `x` is that from the right."""
    is_zero = x == 0
    point = x + jnp.where(is_zero, _JUST_AFTER * time_scale(service), 0.0)
    _, above, error = _tails_at(gate(~is_zero, wait), gate(~is_zero, service), point)
    at_zero = 1 - (1 - wait.prob_wait) * service._mass_at_zero() + (above - lax.stop_gradient(above))
    return jnp.where(is_zero, at_zero, nan_unless(error <= WORST_ERROR, above))


def sojourn_quantile(wait: WaitTable, service: Distribution, p: Array) -> Array:
    """The quantile of `W + S`, for `p < 1`. Those who do not wait give it an atom at each of the service's."""

    def tails(wait: WaitTable, service: Distribution, x: Array) -> Tails:
        return elementwise(lambda x: _tails_at(wait, service, x), x)

    def quantile(wait: WaitTable, service: Distribution, p: Array) -> Array:
        return least_reaching(tails, p, service._atoms(), wait, service)

    return guarded(p > 0, quantile, wait, service, jnp.where(p > 0, p, 0.5), otherwise=0.0)


def _tails_at(wait: WaitTable, service: Distribution, x: Array) -> Tails:
    """The service time's own tails at one `x`, corrected by `P(S <= x < W + S)`."""

    def made_late(points: Array) -> Array:
        return jnp.where(points <= x, wait.at(jnp.where(points <= x, x - points, 0.0))[0], 0.0)

    points, probs = service._atoms()
    late = weighted_sum(made_late, points, probs, 2 * _STENCIL) if len(points) else 0.0
    below, above = jnp.sum(probs, where=points <= x), jnp.sum(probs, where=points > x)
    rest = Tails(jnp.zeros(()), jnp.zeros(())) if service._traits().discrete else _continuous_part(wait, service, x)
    # A table that failed must show, even where no atom has been reached.
    error = rest.error + 0 * lax.stop_gradient(wait.prob_wait)
    return Tails(below - late + rest.below, above + late + rest.above, error)


def _continuous_part(wait: WaitTable, service: Distribution, x: Array) -> Tails:
    """The tails at `x` that come from the service times which are not atoms, by tanh-sinh quadrature."""
    breaks = jnp.concatenate([service._kinks(), lax.stop_gradient(_centres(service))])
    breaks = breaks[jnp.argsort(lax.stop_gradient(breaks))]
    edges = jnp.concatenate([jnp.zeros(1), jnp.where(breaks < x, breaks, x), x[None]])
    lengths, (shares, weights, coarse) = jnp.diff(edges)[:, None], _tanh_sinh()
    services, waits = edges[:-1, None] + lengths * shares, (x - edges[1:, None]) + lengths * shares[::-1]

    below, above, error = _without_atoms(service, jnp.append(services, x))
    survival, density = wait.at(jnp.append(waits, x))
    # The probability of a service time between each node and `x`, from the tail that loses fewer digits.
    between = jnp.where(below[-1] < above[-1], below[-1] - below[:-1], above[:-1] - above[-1])
    masses = density[:-1].reshape(waits.shape) * lengths
    integrand = jnp.sum(masses * between.reshape(waits.shape), axis=0)
    late = survival[-1] * below[-1] + integrand @ weights
    inherited = jnp.sum(jnp.abs(masses) * weights * error[:-1].reshape(waits.shape)) + error[-1]
    error = lax.stop_gradient(jnp.abs(integrand @ (weights - coarse)) + inherited)
    return Tails(below[-1] - late, above[-1] + late, error)


def _without_atoms(service: Distribution, times: Array) -> Tails:
    """The tails of the service time at a vector of times, less the parts that its atoms contribute."""
    (below, above, error), (points, probs) = service._tails_anywhere(times), service._atoms()
    if len(points):
        order = jnp.argsort(lax.stop_gradient(points))
        passed = jnp.searchsorted(points[order], times, side="right")
        below -= jnp.append(0.0, jnp.cumsum(probs[order]))[passed]
        above -= jnp.append(lax.cumsum(probs[order], reverse=True), 0.0)[passed]
    return Tails(below, above, error)


def _centres(service: Distribution) -> Array:
    """The mean of each part of a distribution. A narrow part is resolved only by the nodes that crowd to a break."""
    if service._traits().discrete:
        return jnp.zeros(0)
    if isinstance(service, Mixture):
        return jnp.concatenate([_centres(component) for component in service.components])
    if isinstance(service, Shifted):
        return service.shift + _centres(service.base)
    if isinstance(service, Scaled):
        return service.factor * _centres(service.base)
    return service._moment(1)[None]


def _tanh_sinh() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nodes on [0, 1], their weights, and the weights of the rule that uses every second node."""
    k = np.arange(-_NODES, _NODES + 1)
    shares = 1 / (1 + np.exp(-np.pi * np.sinh(k * _STEP)))
    weights = _STEP * np.pi * np.cosh(k * _STEP) * shares * shares[::-1]
    return shares, weights, np.where(k % 2 == 0, 2 * weights, 0.0)
