"""The wait at a station, as in M/G/c by van Hoorn and Tijms's approximation. See docs/methods.md#workflows.

It is exact for one server, and for exponential times. With `H` the time for which a server is held, a *residual* is
what remains of `H` at a random moment. Those who wait first wait for the least of `c` residuals or, with probability
`rho`, for one residual over `c`. Then they wait for a geometric number more of the latter.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._jax.derivatives import by_derivatives
from ..._jax.elementary import reciprocal
from ..._jax.guards import gate, nan_unless
from ..._numerics.piecewise import Table
from ..._numerics.quadrature import gauss_legendre
from ...queues.mmc import MMc
from . import lattice
from .arrivals import wait_factors

# A table that misses more than this share of a mean has not covered its distribution.
_MOST_MISSED = 2e-3
# A mean residual from a table is corrected to the exact one if it is as near as this. A heavy tail may not be.
_NEAR = 0.01
_FIRST_CELL_NODES = 8
# However heavy its tail, a typical wait is taken to be at most this many mean holding times over the spare capacity.
_LONGEST = 1e3


class Holding(NamedTuple):
    """The time for which each of some stations holds a server. Its moments may be infinite."""

    mean: Array
    square: Array
    ends: Array  # of the pieces of its tables
    excess: Array  # E[max(H - x, 0)] at the nodes of those pieces
    total: Array  # and at 0


class Surroundings(NamedTuple):
    """What the rest of the workflow does to each of some stations."""

    rates: Array  # of arrivals at one replica
    scv_shifts: Array  # the SCV of those arrivals, less 1
    shares_of_waits: Array  # that the pools in front of it leave


class Queues(NamedTuple):
    """Some stations. Where one is unstable, only its first four fields mean anything."""

    utilization: Array
    prob_wait: Array
    mean_wait: Array
    mean_holding: Array
    load: Array  # the utilization, if that is below 1
    typical_wait: Array  # of those who wait: finite, even if the mean is not
    least: Table  # of the least of `c` residuals
    residual: Table
    shrink: Array  # the factor that takes a residual from its table to a term of the wait
    stretch: Array  # the factor by which its surroundings lengthen a wait

    def rows(self, steps: Array, cells: int) -> Array:
        """The wait at each station, on a grid for each of `steps`."""
        on_grids = jax.vmap(lambda queue: jax.vmap(lambda step: _wait_row(queue, step, cells))(steps.ravel()))(self)
        return on_grids.reshape(len(self.load), *steps.shape, cells)


@by_derivatives
def _erlang_c(load: Array, servers: Array) -> Array:
    return MMc(load * servers, 1.0, servers).prob_wait()


def scv_of(mean: Array, square: Array) -> Array:
    """From two moments. It is 1 where the mean is 0."""
    has_scv = (mean > 0) & (mean < jnp.inf) & (square < jnp.inf)
    scv = jnp.where(has_scv, square, 2.0) / jnp.where(has_scv, mean, 1.0) ** 2 - 1
    return jnp.where(jnp.isinf(square), jnp.inf, scv)


def solved(servers: Array, holding: Holding, surroundings: Surroundings) -> Queues:
    rates, shifts, shares = surroundings
    is_finite = ~jnp.isinf(holding.mean)
    offered = rates * jnp.where(is_finite, holding.mean, 0.0) / servers
    utilization = jnp.where(is_finite | (rates == 0), offered, jnp.inf)
    is_stable = ~(utilization >= 1)
    load, servers = jnp.where(is_stable, offered, 0.5), gate(is_stable, servers)
    if_poisson = _erlang_c(load, servers)
    odds, factor = wait_factors(shifts, scv_of(holding.mean, holding.square))
    divisor = 1 + if_poisson * (odds - 1)
    prob_wait, stretch = shares * if_poisson * odds / divisor, factor * divisor / odds

    has_length = is_finite & (holding.mean > 0)
    mean, total = (jnp.where(has_length, each, 1.0) for each in (holding.mean, holding.total))
    survival = jnp.where(has_length[:, None], holding.excess / total[:, None], 0.0)
    survival = nan_unless((jnp.abs(total / mean - 1) <= _MOST_MISSED)[:, None], survival)
    is_positive = ~(survival <= 1e-300)
    all_longer = jnp.where(is_positive, jnp.exp(servers[:, None] * jnp.log(jnp.where(is_positive, survival, 1.0))), 0.0)
    residual, least = (jax.vmap(Table.from_values)(each, holding.ends) for each in (survival, all_longer))

    has_variance = ~jnp.isinf(holding.square)
    tabulated = jnp.where(has_length, residual.mean, 1.0)
    correction = jnp.where(has_variance, holding.square, 0.0) / (2 * mean * tabulated)
    shrink = jnp.where(jnp.abs(correction - 1) < _NEAR, correction, 1.0) / servers
    terms = stretch * ((1 - load) * least.mean + (load + load / (1 - load)) * residual.mean / servers)
    is_bounded = is_stable & (has_variance | (rates == 0) | (shares == 0))
    return Queues(
        utilization,
        jnp.where(is_stable, prob_wait, 1.0),
        jnp.where(is_bounded, prob_wait * correction * terms, jnp.inf),
        holding.mean,
        load,
        jnp.where(has_length, jnp.minimum(terms, _LONGEST * mean / (1 - load)), 0.0),
        least,
        residual,
        shrink,
        stretch,
    )


def _wait_row(queue: Queues, step: Array, cells: int) -> Array:
    (nodes, weights), step = gauss_legendre(_FIRST_CELL_NODES), step / queue.stretch
    least = jnp.diff(queue.least(step * np.arange(cells + 1)).limited) / step
    own_step = step / queue.shrink
    limited = queue.residual(own_step * np.append(nodes**2, np.arange(cells + 1))).limited / own_step
    residual = jnp.diff(limited[len(nodes) :])
    # In heavy traffic a wait is the sum of many residuals, each within the first cell. The grid would add this variance
    # to every one of them.
    variance = 4 * limited[: len(nodes)] @ (nodes * weights) - residual[0]
    residual += variance * (np.eye(1, cells)[0] - np.eye(1, cells, 1)[0]) / 2

    load, (least, residual) = queue.load, lattice.transformed(jnp.stack([least, residual]))
    further = load * residual * reciprocal(1 - load + load * lattice.difference(residual) * residual)
    return queue.prob_wait * lattice.inverted(lattice.added((1 - load) * least + load * residual, further))
