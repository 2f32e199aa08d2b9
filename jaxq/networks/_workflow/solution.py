"""The stations of a workflow, solved from those that call nothing up to those that call them; and its means."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._jax.guards import times
from ..._numerics.piecewise import Table, nodes_of, pieces_for
from . import lattice, pools
from .arrivals import Traffic, scv_shifts
from .fold import Fold, Level
from .ladder import CELLS, Ladder
from .layout import Kind
from .packed import Packed
from .queues import Holding, Queues, Surroundings, scv_of, solved
from .times import Facts, Times

# The ladder finds a mean to within this share. If it falls shorter, the rest lies beyond its top, in a heavy tail.
_LADDER_ERROR = 1e-3


class Solution:
    """It is made while a measure is traced, and does only the work that is asked of it."""

    def __init__(self, arrival_rate: Array, workflow: Packed) -> None:
        self.workflow, self.layout, self.facts = workflow, workflow.layout, Facts.of(workflow)
        self._visits = np.array(self.layout.of_kind(Kind.VISIT), int)
        self._arrival_rate, self._reach = arrival_rate, workflow.reach(self._visits.tolist())
        self._rounds: list[tuple[list[int], Queues]] = []
        self._on_the_ladder = 0  # the number of rounds whose waits are there
        rules = {Kind.SERIES: Level.sums, Kind.PARALLEL: self._mean_in_parallel, Kind.CHOICE: self._mean_of_choice}
        self._means = Fold(self.layout, rules)
        self._means.add_times(self.facts.mean)

    @functools.cached_property
    def times(self) -> Times:
        return Times.of(self.workflow)

    @functools.cached_property
    def scales(self) -> Array:
        """A finite size for each time, with no derivative."""
        mean, low = lax.stop_gradient((self.facts.mean, self.facts.low))
        return jnp.where(jnp.isinf(mean), jnp.where(low > 0, low, 1.0), mean)

    @functools.cached_property
    def visits(self) -> Array:
        """The mean number of visits that a request makes to each station."""
        return self.workflow.per_station(self._reach)

    @functools.cached_property
    def shares(self) -> Array:
        """Each visit's share of its station's arrivals. At a station that has none, the shares are equal."""
        stations = self.workflow.stations
        is_used = self.visits[stations] > 0
        return jnp.where(
            is_used, self._reach / jnp.where(is_used, self.visits[stations], 1), 1 / np.bincount(stations)[stations]
        )

    @functools.cached_property
    def traffic(self) -> Traffic:
        own = np.array([self.layout.service_of(visit) for visit in self._visits])
        mean, square = (_mixed(self.shares, self.workflow.stations, each[own]) for each in self.facts[:2])
        rates = self._arrival_rate * self.visits / self.workflow.replicas
        load = jnp.minimum(times(rates / self.workflow.servers, mean), 1.0)
        return Traffic(rates, load, scv_of(mean, square), np.isin(range(len(rates)), self.layout.rounds()[0]))

    @functools.cached_property
    def scv_shifts(self) -> Array:
        return scv_shifts(self.workflow, self.traffic, self.shares)

    @functools.cached_property
    def shares_of_waits(self) -> Array:
        return pools.shares_of_waits(self.workflow, self.traffic)

    @functools.cached_property
    def queues(self) -> Queues:
        """Every station, in the order of their names. There must be at least one."""
        shared = self.traffic.rate, self.scv_shifts, self.shares_of_waits
        for depth, stations in enumerate(self.layout.rounds()):
            if stations:
                own = np.array(stations)
                holding = self._held_for_calls(stations) if depth else self._held_for_service(stations)
                queues = solved(self.workflow.servers[own], holding, Surroundings(*(each[own] for each in shared)))
                self._rounds.append((stations, queues))
                self._means.add_waits(stations, queues.mean_wait)
        order = np.argsort(np.concatenate([stations for stations, _ in self._rounds]))
        return jax.tree.map(lambda *parts: jnp.concatenate(parts)[order], *(queues for _, queues in self._rounds))

    def is_unstable(self) -> Array:
        return jnp.any(self.queues.utilization >= 1) if self.layout.names else jnp.array(False)

    def mean_path(self) -> Array:
        is_unstable = self.is_unstable()
        mean = self._means([self.layout.root])[0]
        return jnp.where(is_unstable | jnp.isinf(mean), jnp.inf, mean)

    def _mean_of_choice(self, level: Level, means: Array) -> Array:
        return level.sums(times(level.chances(self.workflow.probs), means))

    def _mean_in_parallel(self, level: Level, means: Array) -> Array:
        covered = self._ladder.moment(self._rows(level.nodes), 1)
        is_finite = ~jnp.isinf(means)
        missed = (1 - _LADDER_ERROR) * jnp.where(is_finite, means, 0.0) - self._ladder.moment(
            self._rows(level.children), 1
        )
        beyond = jnp.where(level.numbers == level.counts, level.sums(jnp.where(missed > 0, missed, 0.0)), 0.0)
        return jnp.where(level.sums(is_finite.astype(int)) >= level.numbers, covered + beyond, jnp.inf)

    @functools.cached_property
    def _ladder(self) -> Ladder:
        return Ladder.covering(self.scales)

    @functools.cached_property
    def _rows_so_far(self) -> Fold:
        fold = Fold(self.layout, lattice.rules(self.workflow.probs))
        fold.add_times(self.times.rows(self._ladder.steps, CELLS))
        return fold

    def _rows(self, nodes: Sequence[int]) -> Array:
        """Nodes on the ladder. Their stations must have been solved."""
        for stations, queues in self._rounds[self._on_the_ladder :]:
            self._rows_so_far.add_waits(stations, queues.rows(self._ladder.steps, CELLS))
        self._on_the_ladder = len(self._rounds)
        return self._rows_so_far(nodes)

    def _visits_to(self, stations: list[int]) -> tuple[list[int], np.ndarray, Array]:
        """For each visit to these: the node for which it holds a server, its station's place in the list, its share."""
        chosen = np.flatnonzero(np.isin(self.workflow.stations, stations))
        held = [self.layout.nodes[visit].children[0] for visit in self._visits[chosen]]
        return held, np.searchsorted(stations, self.workflow.stations[chosen]), self.shares[chosen]

    def _held_for_service(self, stations: list[int]) -> Holding:
        held, owners, shares = self._visits_to(stations)
        own = np.array([self.layout.nodes[node].number for node in held])
        mix = functools.partial(_mixed, shares, owners)
        mean, square = mix(self.facts.mean[own]), mix(self.facts.square[own])
        ends = _pieces(mean, square, self.facts.kinks[own[np.unique(owners, return_index=True)[1]]])
        # Every time is read, since they are stacked by family. Those of other stations borrow the first one's nodes.
        readers = np.zeros(len(self.scales), int)
        readers[own] = owners
        excess = mix(self.times.integrals(jnp.pad(nodes_of(ends), ((0, 0), (1, 0)))[readers]).excess[own])
        return Holding(mean, square, ends, excess[:, 1:], excess[:, 0])

    def _held_for_calls(self, stations: list[int]) -> Holding:
        held, owners, shares = self._visits_to(stations)
        mix = functools.partial(_mixed, shares, owners)
        mean, rows = mix(self._means(held)), mix(self._rows(held))
        has_length = (mean > 0) & (mean < jnp.inf)
        scale, rows = jnp.where(has_length, mean, 1.0), jnp.where(has_length[:, None, None], rows, 0.0)
        rough = lax.stop_gradient(self._ladder.moment(rows, 2))
        ends = _pieces(mean, rough, jnp.zeros((len(stations), self.facts.kinks.shape[1])))
        tables = jax.vmap(lambda row, ends: Table.of(functools.partial(self._ladder.survival, row), ends))(rows, ends)
        # The ladder's mean is close to the exact one, which sets the load. Stretching time makes the two agree.
        stretch = (scale / jnp.where(has_length, tables.mean, 1.0))[:, None]
        excess, ends = stretch * jax.vmap(lambda table: table(nodes_of(table.ends)).excess)(tables), stretch * ends
        square = 2 * jax.vmap(Table.from_values)(excess, ends).mean
        is_endless = mix(self._lacks_variance(held)) > 0
        return Holding(mean, jnp.where(is_endless, jnp.inf, square), ends, excess, scale)

    def _lacks_variance(self, nodes: list[int]) -> Array:
        """1 for each node that may have an infinite variance. A wait has one if its services have no third moment."""
        moments = lax.stop_gradient(self.workflow).for_each_time(lambda time: (time._moment(2), time._moment(3)))
        needed = np.zeros((2, len(nodes), len(self.scales)), bool)
        held = [(self.layout.nodes[visit].number, self.layout.nodes[visit].children[0]) for visit in self._visits]
        for row, node in enumerate(nodes):
            waits = self.layout.stations_in(node)
            needed[0, row, self._times_in([node])] = True
            needed[1, row, self._times_in([each for station, each in held if station in waits])] = True
        is_used = self.workflow.reach(self.layout.of_kind(Kind.TIME)) > 0
        return jnp.any(needed & (jnp.isinf(jnp.stack(moments)) & is_used)[:, None], axis=(0, 2)).astype(float)

    def _times_in(self, nodes: list[int]) -> list[int]:
        below = (self.layout.nodes[each] for node in nodes for each in self.layout.below(node))
        return [node.number for node in below if node.kind is Kind.TIME]


def _mixed(shares: Array, owners: np.ndarray, values: Array) -> Array:
    """For each station, the mean over its visits of `values`, which may be infinite."""
    weighted = times(shares, values) if values.ndim == 1 else jnp.expand_dims(shares, range(1, values.ndim)) * values
    return jax.ops.segment_sum(weighted, owners, owners.max() + 1)


def _pieces(mean: Array, square: Array, kinks: Array) -> Array:
    scale = jnp.where((mean > 0) & (mean < jnp.inf), mean, 1.0)
    return jax.vmap(pieces_for)(scale, lax.stop_gradient(scv_of(mean, square)), kinks)
