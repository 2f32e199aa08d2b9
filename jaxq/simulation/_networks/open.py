"""Runs of an open network with gamma interarrival and service times, starting empty."""

import functools
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._jax.elementary import stored
from ..._jax.guards import gate, without_derivative_in_any
from ...networks.open import OpenNetwork
from . import draws
from .intervals import Profile
from .journeys import Visits, by_station, logged
from .tally import Length, Loop, Tally, by_halves, empty_tally, over_rows, pick, soonest, with_derivatives

# A wait that is below this fraction of a constant service time is really a tie, blurred by rounding.
_TIE = 1e-9

# Takes a station and the number of entries that each station has used, and returns that station's next entry.
_Next = Callable[[Array, Array], Array]


class _Stations(NamedTuple):
    """The external arrival streams, as servers that are never idle, followed by the nodes."""

    means: Array
    scvs: Array | None  # None if all are 1.
    rates: Array  # Completions per unit of time.
    servers: Array
    routing: Array  # Among the nodes only.


class _State(NamedTuple):
    clocks: Array  # The remaining service time at each server, or inf if it is idle.
    present: Array
    started: Array
    ended: Array


def tallies(network: OpenNetwork, keys: Array, slots: tuple[int, ...], length: Length) -> Tally:
    """Simulate one run for each key. Node `i` has at most `slots[i]` servers."""
    stations = _stations(network)
    varied = {"means": stations.means} | ({} if stations.scvs is None else {"scvs": stations.scvs})
    # An arrival stream or an overloaded node sets its own pace. If there are several, a change at one shifts it ever
    # further against the others, and the variance of the derivative grows with the length of the run.
    is_pacing = jnp.append(network.arrival_rates > 0, ~network._is_stable())
    is_stream = jnp.arange(len(is_pacing)) < len(slots)
    is_noisy = is_pacing & ((jnp.sum(is_pacing) > 1) | ~is_stream)
    unknown = [network.routing, network.servers, gate(network.arrival_rates == 0, network.arrival_rates)]
    unknown += [gate(is_noisy, varied)]
    if stations.scvs is not None:  # Near an SCV of 0 a variate moves as its square root, with no derivative.
        unknown += [gate((stations.scvs == 0) & (stations.rates > 0), stations.scvs)]
    found = with_derivatives(functools.partial(_prepare, slots, length), (stations, keys), varied)
    return jax.tree.map(lambda part: without_derivative_in_any(unknown, part), found)


def visits(network: OpenNetwork, key: Array, slots: tuple[int, ...], length: Length) -> Visits:
    """The visits of the run that `tallies` makes with this key. A node's k-th service is that of its k-th arrival."""
    stations, nodes = _stations(network), len(slots)
    lists = draws.lists_for(stations.rates, length)
    drawn = jax.tree.map(lambda part: part[None], _draw(key, stations, lists, draws.total_size(length, 2 * nodes)))
    next_target = functools.partial(_target, jnp.cumsum(stations.routing, axis=1), drawn.seeds)
    owners = _owners(slots)

    def next_time(station: Array, started: Array) -> Array:
        return stations.means[station] * lists.next(drawn.times, station, started)

    # For each server, `ordinals` and `starts` say which of its node's services it is giving, and since when.
    def step(carry: tuple[_State, Array, Array, Array]) -> tuple[Any, tuple[Array, ...]]:
        state, now, ordinals, starts = carry
        elapsed, slot = soonest(state.clocks)
        # The clock restarts whenever the network is empty, so that short times are not lost in long idle spells.
        now = jnp.where(jnp.any(state.present[nodes:] > 0), now + elapsed, 0.0)
        source = jnp.asarray(owners)[slot]
        target = next_target(source, state.ended)
        earlier = pick(state.present + state.ended, jnp.minimum(target, 2 * nodes - 1))
        entry = now, source, pick(ordinals, slot), pick(starts, slot), target, earlier
        is_free = jnp.isinf(state.clocks) | (np.arange(len(owners))[:, None] == slot)
        state = _step(stations, slots, next_time, next_target, state, empty_tally(nodes, 1))[0]
        ordinals = jnp.where(is_free, state.started[owners] - 1, ordinals)
        return (state, now, ordinals, jnp.where(is_free, now, starts)), entry

    none = jnp.zeros((len(owners), 1))
    start = _start(stations, slots, stations.means, drawn.phases), jnp.zeros(1), none.astype(jnp.int32), none
    ends, sources, ordinals, starts, targets, earlier = logged(step, start, length.in_all)
    arrivals, firsts = by_station(targets, earlier, 2 * nodes)
    previous = arrivals[firsts[sources] + ordinals]
    return Visits(sources - nodes, previous, ends, starts - ends[previous], targets == 2 * nodes)


def is_empty(network: OpenNetwork) -> Array:
    return jnp.sum(network.arrival_rates) == 0


def profile(network: OpenNetwork, runs: Tally) -> Profile:
    stations, nodes = _stations(network), len(network.arrival_rates)
    means, servers, rates = stations.means[nodes:], stations.servers[nodes:], stations.rates[nodes:]
    scvs = jnp.ones(2 * nodes) if stations.scvs is None else stations.scvs
    slack, is_stable = 1 - network.utilization(), network._is_stable()
    waits, sojourns = (jnp.sum(time, -1) / jnp.sum(runs.completed, -1) for time in (runs.waiting, runs.serving))
    waits, sojourns = jnp.nan_to_num(waits), jnp.nan_to_num(waits + sojourns)
    passage = jnp.sum(jnp.where(is_stable, rates * sojourns, 0.0)) / jnp.sum(network.arrival_rates)
    # An overloaded node must build up a queue before its output reaches its capacity.
    filling = means / servers * jnp.max(jnp.where(stations.rates > 0, scvs, 0.0)) / slack**2
    own = jnp.where(is_stable, jnp.maximum(2 * waits / slack, jnp.maximum(sojourns, means * scvs[nodes:])), filling)
    # A node cannot settle before the nodes that feed it. The slowest node is assumed to feed all the others.
    memory = jnp.maximum(jnp.max(jnp.where(rates > 0, jnp.nan_to_num(own), 0.0)), passage)
    long_times = stations.rates * (1 + scvs) / (1 + 2 * scvs) / (1 + 3 * scvs)
    return Profile(
        mean_service=means,
        is_overloaded=~is_stable,
        never_waits=rates == 0,
        is_unused=rates == 0,
        memory=memory,
        clearing=means * (1 + scvs[nodes:]) / (servers * slack),
        cluster=4 / slack**2,
        long_times=jnp.min(jnp.where(stations.rates > 0, long_times, jnp.inf)),
    )


def _stations(network: OpenNetwork) -> _Stations:
    outside, (means, servers) = network.arrival_rates, network._by_node()
    scvs = None if network._is_jackson() else jnp.concatenate(network._given_scvs())
    interarrivals = 1 / jnp.where(outside > 0, outside, 1.0)
    rates, servers = jnp.append(outside, network.throughput()), jnp.append(jnp.ones_like(outside), servers)
    return _Stations(jnp.append(interarrivals, means), scvs, rates, servers.astype(jnp.int32), network._routing())


class _Drawn(NamedTuple):
    """The lists of times with mean 1, the seed for routing, and the phase at which each arrival stream starts."""

    times: Array
    seeds: Array
    phases: Array


def _prepare(slots: tuple[int, ...], length: Length, fixed: tuple[_Stations, Array], moving: Collection[str]) -> Loop:
    stations, keys = fixed
    size, lists = draws.total_size(length, len(stations.means)), draws.lists_for(stations.rates, length)
    drawn = lax.map(lambda key: _draw(key, stations, lists, size), keys)
    scvs = jnp.ones(1) if stations.scvs is None else stations.scvs[lists.owners(size)]
    derivatives = draws.derivatives_in_scv(drawn.times, scvs) if "scvs" in moving else drawn.times

    cumulative = jnp.cumsum(stations.routing, axis=1)

    def run(changes: dict[str, Array]) -> Tally:
        means = stations.means + changes.get("means", 0.0)

        def next_time(station: Array, started: Array) -> Array:
            time = lists.next(drawn.times, station, started)
            if "scvs" in changes:
                time += jnp.asarray(changes["scvs"])[station] * lists.next(derivatives, station, started)
            return means[station] * time

        step = functools.partial(_step, stations, slots, next_time, functools.partial(_target, cumulative, drawn.seeds))
        return by_halves(step, _start(stations, slots, means, drawn.phases), empty_tally(len(slots), len(keys)), length)

    return Loop(run, (len(slots) + sum(slots)) * len(keys))


def _start(stations: _Stations, slots: tuple[int, ...], means: Array, phases: Array) -> _State:
    """Each stream starts at a random phase. Otherwise two deterministic streams would stay in step for ever."""
    runs, nodes = phases.shape
    first = jnp.where(stations.rates[:nodes] > 0, phases * means[:nodes], jnp.inf).T
    none = jnp.zeros((2 * nodes, runs), jnp.int32)
    present = jnp.vstack([none[:nodes] + 2, none[nodes:]])  # A stream always has a next customer waiting.
    return _State(jnp.vstack([first, jnp.full((sum(slots), runs), jnp.inf)]), present, none, none)


def _owners(slots: tuple[int, ...]) -> np.ndarray:
    """The station of each server."""
    return np.repeat(np.arange(2 * len(slots), dtype=np.int32), (1,) * len(slots) + slots)


def _step(
    stations: _Stations, slots: tuple[int, ...], next_time: _Next, next_target: _Next, state: _State, tally: Tally
) -> tuple[_State, Tally]:
    """One event: a customer leaves a station, and joins the next. In a tie the later node goes first."""
    (clocks, present, started, ended), servers, nodes = state, stations.servers, len(slots)
    owners = _owners(slots)
    places, everyone = np.arange(len(owners), dtype=np.int32)[:, None], np.arange(2 * nodes, dtype=np.int32)[:, None]
    elapsed, slot = soonest(clocks)
    source = jnp.asarray(owners)[slot]
    target = stored(next_target(source, ended))
    leaves, joins, entered = everyone == source, everyone == target, jnp.minimum(target, 2 * nodes - 1)

    goes_on = pick(present, source) > servers[source]
    clocks = jnp.where(places == slot, jnp.where(goes_on, next_time(source, started), jnp.inf), clocks - elapsed)
    started += leaves & goes_on

    ahead, there = pick(present, entered) - (source == target), owners[:, None] == target
    starts = ahead < servers[entered]
    idle = over_rows(jnp.max, jnp.where(there & (clocks == jnp.inf), places, -1))
    if stations.scvs is not None:
        tie = jnp.where(stations.scvs[entered] == 0, _TIE * stations.means[entered], 0.0)
        ahead -= over_rows(functools.partial(jnp.sum, dtype=jnp.int32), there & (clocks < tie))
    clocks = jnp.where(starts & (places == idle), next_time(entered, started), clocks)

    busy = jnp.minimum(present, servers[:, None])[nodes:]
    tally = Tally(
        tally.time + elapsed,
        tally.waiting + elapsed * (present[nodes:] - busy),
        tally.serving + elapsed * busy,
        tally.completed + leaves[nodes:],
        tally.delayed + (joins[nodes:] & (ahead >= servers[entered])),
    )
    present += joins.astype(jnp.int32) - (leaves & (everyone >= nodes))
    return _State(clocks, present, started + (joins & starts), ended + leaves), tally


def _target(cumulative: Array, seeds: Array, source: Array, ended: Array) -> Array:
    """The next station, by binary search in the cumulative routing probabilities. One past the last is the exit."""
    nodes, uniform, onward = len(cumulative), draws.next_uniform(seeds, source, ended), jnp.zeros_like(source)
    for bit in reversed(range(nodes.bit_length())):
        tried = onward + 2**bit
        threshold = cumulative.at[source - nodes, tried - 1].get(mode="clip", wrap_negative_indices=False)
        onward = jnp.where((tried <= nodes) & (threshold <= uniform), tried, onward)
    return nodes + jnp.where(source < nodes, source, onward)


def _draw(key: Array, stations: _Stations, lists: draws.Lists, size: int) -> _Drawn:
    time_key, route_key, phase_key = jax.random.split(key, 3)
    if stations.scvs is None:
        times = draws.unit_exponentials(time_key, size)
    else:
        times = draws.unit_gammas(time_key, stations.scvs[lists.owners(size)])
    phases = jax.random.uniform(phase_key, (len(stations.routing),))
    return _Drawn(times, jax.random.bits(route_key, (), jnp.uint64), phases)
