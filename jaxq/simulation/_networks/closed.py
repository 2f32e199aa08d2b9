"""Runs of a closed network with exponential times. In a cycle, a customer thinks and then visits each node in order.

Exponential times are memoryless, so each class at each station needs only one clock, which runs at the total speed at
which its customers are served. An event therefore costs the same for any population. Classes share a node by processor
sharing.
"""

import functools
from collections.abc import Collection
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._jax.guards import without_derivative_in_any
from ...networks._mean_values import schweitzer_mva
from ...networks.closed import ClosedNetwork
from ...networks.multiclass import MulticlassNetwork
from . import draws
from .intervals import Profile
from .tally import Length, Loop, Tally, by_halves, empty_tally, soonest, with_derivatives

_AMPLE = 1e18  # The number of servers that stands for infinitely many.


class _Stations(NamedTuple):
    """The station for thinking, followed by the nodes. `demands` has one row for each class."""

    demands: Array
    servers: Array
    populations: Array


class _Approximation(NamedTuple):
    """Each class's approximate throughput, and its mean numbers present and waiting at each station."""

    rates: Array
    present: Array
    waiting: Array


def tallies(network: ClosedNetwork | MulticlassNetwork, keys: Array, _: tuple[int, ...], length: Length) -> Tally:
    """Simulate one run for each key."""
    stations = _stations(network)
    varied = {"demands": stations.demands.ravel(), "servers": stations.servers}
    found = with_derivatives(functools.partial(_prepare, length), (stations, keys), varied)
    found = Tally(found.time, *(part.reshape(2, *network.demands.shape, -1) for part in found[1:]))
    return jax.tree.map(lambda part: without_derivative_in_any(stations.populations, part), found)


def is_empty(network: ClosedNetwork | MulticlassNetwork) -> Array:
    return jnp.sum(_stations(network).populations) == 0


def profile(network: ClosedNetwork | MulticlassNetwork, _: Tally) -> Profile:
    stations = _stations(network)
    rough, servers, demands = _approximate(stations), stations.servers[1:], stations.demands[:, 1:]
    queues = jnp.sum(rough.waiting[:, 1:], axis=0)
    # A queue of mean length n takes about n^2 services to forget its state. The longest queue is left out, since it
    # only mirrors the others.
    services = jnp.where(jnp.arange(len(queues)) == jnp.argmax(queues), 1.0, (1 + queues) ** 2)
    needs = jnp.where(stations.populations[:, None] > 0, stations.demands, 0.0)
    longest = jnp.max(needs[:, 1:], axis=0) / servers
    memory = jnp.maximum(jnp.max(services * longest), jnp.max(jnp.sum(needs, axis=1)))
    others = jnp.sum(stations.populations) - (stations.populations[:, None] > 0)
    # Less than one server slows even a lone customer. The wait there has a nonzero derivative at a demand of 0.
    is_idle = ((demands == 0) & (servers >= 1)) | (servers >= others + 1)
    is_unused = jnp.broadcast_to(stations.populations[:, None] == 0, demands.shape)
    return Profile(
        mean_service=network.demands,
        is_overloaded=jnp.array(False),
        never_waits=is_idle.reshape(network.demands.shape),
        is_unused=is_unused.reshape(network.demands.shape),
        memory=memory,
        clearing=(1 + queues) * network.demands / servers,
        cluster=4 * (1 + queues),
        long_times=jnp.inf,
    )


def _stations(network: ClosedNetwork | MulticlassNetwork) -> _Stations:
    if isinstance(network, ClosedNetwork):
        demands, servers = jnp.append(network.think_time, network.demands)[None], network._servers()
        return _Stations(demands, jnp.append(_AMPLE, jnp.minimum(servers, _AMPLE)), network.population[None])
    thinking = jnp.broadcast_to(network.think_times, network.populations.shape)
    servers = jnp.append(_AMPLE, jnp.ones(network.demands.shape[1]))
    return _Stations(jnp.column_stack([thinking, network.demands]), servers, network.populations)


def _approximate(stations: _Stations) -> _Approximation:
    """The Bard-Schweitzer approximation, in which a node with several servers is one fast server and a delay."""
    demands, servers, populations = stations
    queued = demands / jnp.maximum(servers, 1)
    waits = queued * schweitzer_mva(queued, populations, jnp.sum(demands - queued, axis=1))
    rates = populations / jnp.sum(demands + waits, axis=1)
    return _Approximation(rates, rates[:, None] * (demands + waits), rates[:, None] * waits)


def _prepare(length: Length, fixed: tuple[_Stations, Array], _: Collection[str]) -> Loop:
    (stations, keys), rough = fixed, _approximate(fixed[0])
    size = draws.total_size(length, stations.demands.size)
    lists = draws.lists_for(jnp.repeat(rough.rates, len(stations.servers)), length)
    times = lax.map(lambda key: draws.unit_exponentials(key, size), keys)
    # Start near the mean state. A large population that started at one station would take longer than most runs to
    # spread out.
    ends = jnp.round(jnp.cumsum(rough.present, axis=1)).at[:, -1].set(stations.populations)
    present = jnp.tile(jnp.diff(ends, axis=1, prepend=0.0).reshape(-1, 1), len(keys))
    return Loop(functools.partial(_run, length, stations, lists, times, present), present.size)


def _run(
    length: Length, stations: _Stations, lists: draws.Lists, times: Array, present: Array, changes: dict[str, Array]
) -> Tally:
    (classes, width), runs = stations.demands.shape, len(times)
    demands = stations.demands.ravel() + changes.get("demands", 0.0)
    servers = (stations.servers + changes.get("servers", 0.0))[:, None]
    cells = np.arange(classes * width, dtype=np.int32)[:, None]

    def at_nodes(values: Array) -> Array:
        return values.reshape(classes, width, runs)[:, 1:]

    def step(state: tuple[Array, ...], tally: Tally) -> tuple[tuple[Array, ...], Tally]:
        work, present, used = state
        crowds = jnp.sum(present.reshape(classes, width, runs), axis=0)
        shares = jnp.where(crowds > servers, servers / jnp.maximum(crowds, 1), 1.0)
        speeds = present * jnp.tile(shares, (classes, 1))
        elapsed, cell = soonest(jnp.where(present > 0, work / jnp.where(present > 0, speeds, 1.0), jnp.inf))
        leaves, joins = cells == cell, cells == jnp.where(cell % width == width - 1, cell + 1 - width, cell + 1)
        left = work - elapsed * speeds
        work = jnp.where(leaves, demands[cell] * lists.next(times, cell, used), jnp.where(left < 0, 0.0, left))
        tally = Tally(
            tally.time + elapsed,
            tally.waiting + elapsed * at_nodes(present) * (1 - shares[1:]),
            tally.serving + elapsed * at_nodes(speeds),
            tally.completed + at_nodes(leaves),
            tally.delayed + (at_nodes(joins) & (crowds[1:] + 1 > servers[1:]) & (at_nodes(work) > 0)),
        )
        return (work, present + joins - leaves, used + leaves), tally

    start: tuple[Array, ...] = demands[:, None] * times[:, lists.firsts].T, present, jnp.ones(present.shape, jnp.int32)
    return by_halves(step, start, empty_tally(classes, width - 1, runs), length)
