"""The waits in a closed network with several servers at a node, by convolution. See docs/methods.md.

If the network were open and fed by a Poisson process, its nodes would be independent. The closed network is that open
network, conditioned on its total population. The arrival rate is chosen to make that total a typical one. Then every
term that matters is a probability of ordinary size, and no term is subtracted.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax.guards import nan_unless

_BISECTIONS, _BLOCK = 60, 32
# A total population with a smaller weight than this may have lost terms to underflow.
_LEAST_PROBABILITY = 1e-200


class _Node(NamedTuple):
    """The unnormalised distribution of the number at a node.

    `head` holds the weights of the numbers below `full`. The weight of `full` is `first`, and each further customer
    multiplies it by `load`.
    """

    head: Array
    first: Array
    load: Array
    full: Array
    servers: Array


def waits(demands: Array, servers: Array, population: Array, think_time: Array, size: int, width: int) -> Array:
    """The mean wait per cycle at each node.

    `population` is at most `size`, and a node at which a customer can wait has fewer than `width` servers. Both bounds
    are powers of two.
    """
    is_ample = servers >= jnp.maximum(population, 1)
    think_time += jnp.sum(jnp.where(is_ample, demands, 0.0))
    demands, servers = jnp.where(is_ample, 0.0, demands), jnp.where(is_ample, 1.0, servers)
    rate = _matching_rate(*lax.stop_gradient((demands, servers, jnp.maximum(population, 1), think_time)))
    nodes = jax.vmap(lambda load, servers: _node(load, servers, width))(rate * demands, servers)
    # By the arrival theorem, an arrival sees the network as it would be with one customer fewer.
    others = jnp.maximum(population - 1, 0).astype(int)

    def from_the_right(after: Array, node: _Node) -> tuple[Array, Array]:
        return _rescaled(_joined(after, node)[0]), after

    def from_the_left(before: Array, item: tuple[_Node, Array]) -> tuple[Array, tuple[Array, Array]]:
        node, after = item
        weights, ahead = _joined(before, node)
        rest = _shifted(after[::-1], others + 1 - size)
        return _rescaled(weights), (ahead @ rest, weights @ rest)

    after = lax.scan(from_the_right, jnp.zeros(size).at[0].set(1.0), nodes, reverse=True)[1]
    ahead, total = lax.scan(from_the_left, _poisson(rate * think_time, size - 1, size), (nodes, after))[1]
    return nan_unless(jnp.all((total > _LEAST_PROBABILITY) & (servers < width)), demands / servers * ahead / total)


def _matching_rate(demands: Array, servers: Array, population: Array, think_time: Array) -> Array:
    """The arrival rate at which the open network holds about `population`, by Sakasegawa's approximation."""
    most = jnp.minimum(jnp.min(servers / demands, initial=jnp.inf), population / (think_time + jnp.sum(demands)))

    def halve(_: int, bracket: Array) -> Array:
        rate = jnp.mean(bracket)
        loads = rate * demands / servers
        number = rate * think_time + jnp.sum(rate * demands + loads ** jnp.sqrt(2 * servers + 2) / (1 - loads))
        return bracket.at[jnp.where(number < population, 0, 1)].set(rate)

    return lax.fori_loop(0, _BISECTIONS, halve, jnp.stack([0.0, most]))[0]


def _poisson(mean: Array, last: Array | int, size: int) -> Array:
    """The weights `mean^k / k!`, divided by the largest of them for `k` up to `last`.

    Each is built as a product of ratios from that largest one, so none overflows.
    """
    k, mode = jnp.arange(size), jnp.minimum(jnp.floor(lax.stop_gradient(mean)), last)
    above = jnp.where(k > mode, mean / jnp.maximum(k, 1), 1.0)
    below = jnp.where(k < mode, (k + 1) / jnp.where(mode > 0, mean, 1.0), 1.0)
    return lax.associative_scan(jnp.multiply, above) * lax.associative_scan(jnp.multiply, below, reverse=True)


def _node(offered: Array, servers: Array, width: int) -> _Node:
    full = jnp.floor(lax.stop_gradient(servers)).astype(int)
    weights = _poisson(offered, full, width)
    return _Node(jnp.where(jnp.arange(width) < full, weights, 0.0), weights[full], offered / servers, full, servers)


def _joined(weights: Array, node: _Node) -> tuple[Array, Array]:
    """Add `node` to a subnetwork whose total population has these `weights`.

    Returns the new weights, and the same multiplied by the number of completions that an arrival at `node` must wait
    for.
    """

    def extend(sums: tuple[Array, Array], term: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        busy, queued = sums
        sums = term + node.load * busy, node.load * (queued + busy)
        return sums, sums

    busy, queued = lax.scan(extend, (jnp.zeros(()), jnp.zeros(())), node.first * _shifted(weights, node.full))[1]
    return _convolved(weights, node.head) + busy, queued + (node.full + 1 - node.servers) * busy


def _convolved(weights: Array, head: Array) -> Array:
    """The first `len(weights)` terms of the convolution, as products of blocks.

    Under `vmap`, the cost of `jnp.convolve` would grow as the square of the batch size.
    """
    block = min(_BLOCK, len(head), len(weights))
    lags = np.arange(block) - np.arange(-block, block)[:, None]

    def add(state: tuple[Array, Array], part: Array) -> tuple[tuple[Array, Array], None]:
        total, rows = state
        earlier = jnp.pad(rows[:-1], ((1, 0), (0, 0)))
        toeplitz = jnp.where((lags >= 0) & (lags < block), part[lags % block], 0.0)
        return (total + jnp.hstack([earlier, rows]) @ toeplitz, earlier), None

    rows = weights.reshape(-1, block)
    return lax.scan(add, (jnp.zeros_like(rows), rows), head.reshape(-1, block))[0][0].ravel()


def _shifted(values: Array, by: Array) -> Array:
    return values.at[jnp.arange(len(values)) - by].get(mode="fill", fill_value=0.0, wrap_negative_indices=False)


def _rescaled(weights: Array) -> Array:
    return weights / lax.stop_gradient(jnp.max(weights))
