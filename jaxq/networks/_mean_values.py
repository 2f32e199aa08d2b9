"""Mean value analysis of a multiclass closed network: exact, and by the Bard-Schweitzer approximation.

Both give the mean number of customers that an arrival of each class finds at each node.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._jax.guards import clip_rounding, nan_unless
from .._jax.loops import repeat_while
from .._jax.reversible import reversible_while
from .._numerics.linalg import solve


def exact_mva(demands: Array, populations: Array, think_times: Array, mixes: int, customers: int) -> Array:
    """Exact mean value analysis, by recursion over all smaller populations. There are at most `customers` in all.

    A mix is a choice of how many customers each class has, for all classes but the largest, and there are at most
    `mixes` of them. Each step raises the total by one customer in every mix. The largest class has the remainder.
    """
    populations = lax.stop_gradient(populations).astype(int)
    is_largest = jnp.arange(len(populations)) == jnp.argmax(populations)
    radices = jnp.where(is_largest, 1, populations + 1)
    strides = jnp.cumprod(radices) // radices
    places = jnp.arange(mixes)[:, None]
    fixed = places // strides % radices
    with_one_fewer = places - jnp.where(fixed > 0, strides, 0)
    whole = jnp.prod(radices) - 1

    def add_customer(index: Array, state: tuple[Array, ...], *operands: Array) -> tuple[Array, ...]:
        demands, think_times, fixed, with_one_fewer, is_largest, whole = operands
        left, numbers, _ = state
        rest = index + 1 - jnp.sum(fixed, axis=1, keepdims=True)
        counts = jnp.where(rest < 0, 0, jnp.where(is_largest, rest, fixed))
        # By the arrival theorem, an arrival sees the network as it would be without itself.
        sojourns = demands * (1 + numbers[with_one_fewer])
        throughputs = counts / (think_times + jnp.sum(sojourns, axis=2))
        return left - 1, jnp.sum(throughputs[:, :, None] * sojourns, axis=1), numbers[with_one_fewer[whole]]

    start: tuple[Array, ...] = jnp.sum(populations), jnp.zeros((mixes, demands.shape[1])), jnp.zeros_like(demands)
    operands = demands, think_times, fixed, with_one_fewer, is_largest, whole
    _, numbers, found = reversible_while(lambda state: state[0] > 0, add_customer, start, *operands)
    fits = (whole < mixes) & (jnp.sum(populations) <= customers)
    return nan_unless(fits, jnp.where(populations[:, None] > 0, found, numbers[whole]))


_MOST_STEPS = 200
# After a Newton step this small, the remaining error is rounding.
_TOLERANCE = 1e-8
# The barrier parameter falls by the factor `_FALL` after a full step. A step goes at most the fraction `_REACH` of the
# way to a bound.
_FALL, _REACH = 0.2, 0.9


class _Network(NamedTuple):
    """The Bard-Schweitzer equations. The unknown `rates` are the throughputs of one customer of each class."""

    demands: Array
    populations: Array
    think_times: Array

    def shrinking(self, rates: Array) -> Array:
        """The number that an arrival finds at a node, including itself, divided by 1 plus the mean number there."""
        return 1 / (1 + (jnp.minimum(self.populations, 1) * rates)[:, None] * self.demands)

    def loads(self, rates: Array) -> Array:
        return (self.populations * rates)[:, None] * self.demands * self.shrinking(rates)

    def slacks(self, rates: Array) -> Array:
        """The reciprocal of 1 plus the mean number at each node."""
        return 1 - jnp.sum(self.loads(rates), axis=0)

    def residuals(self, rates: Array) -> Array:
        return rates * (self.think_times + (self.demands * self.shrinking(rates)) @ (1 / self.slacks(rates))) - 1


def schweitzer_mva(demands: Array, populations: Array, think_times: Array) -> Array:
    """The Bard-Schweitzer approximation, which is NaN if its solver fails.

    An arrival is assumed to find the mean number at a node, minus one customer's share of its own class's number.
    """
    network = _Network(demands, populations, think_times)
    start = _search(lax.stop_gradient(network))

    def invert(linear: Callable[[Array], Array], change: Array) -> Array:
        return start * solve(jax.vmap(linear, out_axes=1)(jnp.diag(start)), change)

    rates = lax.custom_root(network.residuals, start, lambda _, found: found, invert)
    numbers = network.loads(rates) / network.slacks(rates)
    return clip_rounding(jnp.sum(numbers, axis=0) - numbers / jnp.maximum(populations, 1)[:, None])


class _Search(NamedTuple):
    rates: Array
    crowds: Array  # The dual variables, which tend to the reciprocals of the slacks.
    barrier: Array
    change: Array
    steps: Array


def _search(network: _Network) -> Array:
    """Solve by a primal-dual interior point method. Fixed-point iteration needs at least a step for each customer."""

    def step(index: Array, state: _Search) -> _Search:
        rates, crowds, barrier, _, _ = state
        shrinking, slacks = network.shrinking(rates), network.slacks(rates)
        needs, sensitivities = rates[:, None] * network.demands * shrinking, network.loads(rates) * shrinking
        unmet = barrier / slacks - crowds
        diagonal = rates * network.think_times + (needs * shrinking) @ crowds
        matrix = jnp.diag(diagonal) + (needs * crowds / slacks) @ sensitivities.T
        growth = solve(matrix, 1 - rates * network.think_times - needs @ (crowds + unmet))
        filling = growth @ sensitivities / slacks
        crowding = unmet / crowds + filling
        length = _REACH / jnp.max(jnp.concatenate([-growth, -crowding, filling]), initial=_REACH)
        change = jnp.where(barrier > 1, jnp.inf, jnp.max(jnp.abs(jnp.append(growth, crowding))))
        barrier = jnp.where(length < 1, barrier, jnp.maximum(_FALL * barrier, 1.0))
        return _Search(rates * (1 + length * growth), crowds * (1 + length * crowding), barrier, change, index + 1)

    barrier = 2 + jnp.sum(network.populations)
    crowds = jnp.full(network.demands.shape[1], 2 * barrier)
    rates = 1 / (network.think_times + network.demands @ crowds)
    start = _Search(rates, crowds, barrier, jnp.array(jnp.inf), jnp.array(0))
    found = repeat_while(lambda state: (state.change > _TOLERANCE) & (state.steps < _MOST_STEPS), step, start)
    return jnp.where(found.change <= _TOLERANCE, found.rates, jnp.nan)
