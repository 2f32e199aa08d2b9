"""Runs of a closed network with exponential times. In a cycle, a customer thinks and then visits each node in order.

Exponential times are memoryless, so each class at each station needs only one clock, which runs at the total speed at
which its customers are served. An event therefore costs the same for any population. Classes share a node by processor
sharing.
"""

import functools
from collections.abc import Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._jax.guards import without_derivative_in_any
from ...networks._mean_values import schweitzer_mva
from ...networks.closed import ClosedNetwork
from ...networks.multiclass import MulticlassNetwork
from ..entries import read, written
from . import draws
from .intervals import Profile
from .journeys import Visits, by_station, logged
from .tally import Length, Loop, Tally, by_halves, empty_tally, pick, soonest, with_derivatives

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


def visits(network: ClosedNetwork | MulticlassNetwork, key: Array, _: tuple[int, ...], length: Length) -> Visits:
    """The visits of the run that `tallies` makes with this key. A cell is one class at one station.

    Times are exponential, so each of a cell's customers in service is equally likely to be the one who leaves. With one
    class those are the earliest to have come, and under processor sharing they are all who are present.
    """
    stations, is_shared = _stations(network), isinstance(network, MulticlassNetwork)
    (classes, width), (lists, times, initial) = stations.demands.shape, _drawn(length, stations, key[None])
    move, start = _process(stations, lists, times, initial, {})
    cells = np.arange(classes * width, dtype=np.int32)[:, None]
    servers = jnp.full(len(cells), _AMPLE) if is_shared else stations.servers
    seed = jax.random.bits(jax.random.fold_in(key, 1), (), jnp.uint64)

    # `first` counts a cell's customers who have been there since the start. `lost` is the total time by which sharing
    # would have delayed a customer who had always been there.
    def step(carry: tuple[Any, ...]) -> tuple[Any, tuple[Array, ...]]:
        before, now, first, lost = carry
        after, tally = move(before, empty_tally(classes, width - 1, 1))
        present, left, leaves = before[1], before[2] - 1, after[2] > before[2]
        source = jnp.max(jnp.where(leaves, cells, 0), axis=0)
        target = jnp.where(source % width == width - 1, source + 1 - width, source + 1)
        lost += jnp.pad(tally.waiting, ((0, 0), (1, 0), (0, 0))).reshape(-1, 1) / jnp.maximum(present, 1)
        serving = jnp.minimum(pick(present, source), servers[source])
        rank = jnp.floor(draws.next_uniform(seed, source, left) * serving) - pick(first, source)
        counts = pick(left, source), pick(left - initial + first, source), pick(left - initial + present, target)
        entry = now + tally.time, source, target, rank, pick(lost, source), pick(lost, target), *counts
        return (after, now + tally.time, first - (leaves & (rank < 0)), lost), entry

    log = logged(step, (start, jnp.zeros(1), initial, jnp.zeros_like(initial)), length.in_all)
    ends, sources, targets, ranks, lost_at_end, lost_at_start, left, heads, earlier = log
    arrivals, firsts = by_station(targets, earlier.astype(int), len(cells))
    previous = _leavers(arrivals, firsts[sources] + heads.astype(int), ranks.astype(int))
    if is_shared:
        waits = lost_at_end - lost_at_start[previous]
    else:  # At c servers, the k-th customer's service cannot start before departure number k - c.
        departures, firsts = by_station(sources, left, len(cells))
        awaited = earlier[previous] + initial[sources, 0] - servers[sources]
        freed = ends[departures[firsts[sources] + jnp.maximum(awaited, 0).astype(int)]]
        waits = jnp.where(awaited < 0, 0.0, freed - ends[previous])
        waits, ends = (jnp.where(jnp.all(servers % 1 == 0), each, jnp.nan) for each in (waits, ends))
    nodes = jnp.where(sources % width == 0, -1, sources - sources // width - 1)
    return Visits(nodes, previous, ends, waits, targets % width == 0)


def _leavers(arrivals: Array, heads: Array, ranks: Array) -> Array:
    """For each event, the arrival `rank` places behind the `head` of its cell's list, or -1 at a negative rank.

    The head then takes the leaver's place, so that those who remain are next to each other.
    """

    # The write is left to the next pass. XLA would copy the whole list to make it after the reads.
    def leave(carry: Any, event: tuple[Array, Array]) -> tuple[Any, Array]:
        (line, place, moved), (head, rank) = carry, event
        line, place = written(line, place, moved), head + jnp.maximum(rank, 0)
        return (line, place, read(line, head)), jnp.where(rank < 0, -1, read(line, place))

    return lax.scan(leave, (arrivals, jnp.zeros((), int), arrivals[0]), (heads, ranks))[1]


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
    (stations, keys), drawn = fixed, _drawn(length, *fixed)
    empty = empty_tally(len(stations.demands), len(stations.servers) - 1, len(keys))
    return Loop(lambda changes: by_halves(*_process(stations, *drawn, changes), empty, length), drawn[2].size)


def _drawn(length: Length, stations: _Stations, keys: Array) -> tuple[draws.Lists, Array, Array]:
    """The lists of times with mean 1, and the numbers present at the start."""
    rough = _approximate(stations)
    size = draws.total_size(length, stations.demands.size)
    lists = draws.lists_for(jnp.repeat(rough.rates, len(stations.servers)), length)
    times = lax.map(lambda key: draws.unit_exponentials(key, size), keys)
    # Start near the mean state. A large population that started at one station would take longer than most runs to
    # spread out.
    ends = jnp.round(jnp.cumsum(rough.present, axis=1)).at[:, -1].set(stations.populations)
    present = jnp.tile(jnp.diff(ends, axis=1, prepend=0.0).reshape(-1, 1), len(keys))
    return lists, times, present


def _process(
    stations: _Stations, lists: draws.Lists, times: Array, present: Array, changes: dict[str, Array]
) -> tuple[Any, tuple[Array, ...]]:
    """The function that makes one event, and the state that it starts from."""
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
    return step, start
