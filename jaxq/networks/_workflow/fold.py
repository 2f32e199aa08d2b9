"""Working up a workflow's tree, with all nodes of one kind and height at once.

The code then grows with the depth of the tree, and not with its size.
"""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .layout import Kind, Layout


class Level(NamedTuple):
    """Nodes of one kind, and their children end to end."""

    nodes: list[int]
    children: list[int]
    counts: np.ndarray  # of each node's children
    numbers: np.ndarray  # each node's `number`

    @property
    def owners(self) -> np.ndarray:
        """For each child, the place of its parent among `nodes`."""
        return np.repeat(np.arange(len(self.nodes)), self.counts)

    @property
    def branches(self) -> np.ndarray:
        """For each child, its place among its siblings."""
        return np.arange(len(self.children)) - (np.cumsum(self.counts) - self.counts)[self.owners]

    def sums(self, values: Array) -> Array:
        return jax.ops.segment_sum(values, self.owners, len(self.nodes), indices_are_sorted=True)

    def chances(self, probs: Array) -> Array:
        """In a level of choices, the probability of each child."""
        return probs[self.numbers[self.owners] + self.branches]


# From a level and a row for each of its children, a row for each of its nodes.
Rule = Callable[[Level, Array], Array]


def wait_at(layout: Layout, station: int) -> int:
    """The index that stands for the wait at a station, as if that were one more node."""
    return len(layout.nodes) + station


def terms_of(layout: Layout, index: int) -> list[int]:
    """The nodes and waits that a node is the sum of, with every series and visit opened up."""
    node = layout.nodes[index]
    if node.kind not in (Kind.VISIT, Kind.SERIES):
        return [index]
    own = [wait_at(layout, node.number)] if node.kind is Kind.VISIT else []
    return own + [term for child in node.children for term in terms_of(layout, child)]


class Fold:
    """A row for any node, from the rows of the times and the waits. Each is computed when it is first wanted."""

    def __init__(self, layout: Layout, rules: Mapping[Kind, Rule]) -> None:
        self._layout, self._rules = layout, rules
        self._blocks: list[Array] = []
        self._places: dict[int, tuple[int, int]] = {}

    def add(self, nodes: Sequence[int], rows: Array) -> None:
        self._places |= {node: (len(self._blocks), row) for row, node in enumerate(nodes)}
        self._blocks.append(rows)

    def add_times(self, rows: Array) -> None:
        self.add(self._layout.of_kind(Kind.TIME), rows)

    def add_waits(self, stations: Sequence[int], rows: Array) -> None:
        self.add([wait_at(self._layout, station) for station in stations], rows)

    def __call__(self, nodes: Sequence[int]) -> Array:
        heights: dict[int, int] = {}

        def height(node: int) -> int:
            if node not in self._places and node not in heights:
                heights[node] = 1 + max(map(height, self._children(node)))
            return heights.get(node, 0)

        def turn(node: int) -> tuple[int, str]:
            return heights[node], self._kind(node).name

        for node in nodes:
            height(node)
        for _, same in itertools.groupby(sorted(heights, key=turn), turn):
            self._compute(list(same))
        return self._gathered(nodes)

    def _kind(self, node: int) -> Kind:
        kind = self._layout.nodes[node].kind
        return Kind.SERIES if kind is Kind.VISIT else kind

    def _children(self, node: int) -> Sequence[int]:
        return terms_of(self._layout, node) if self._kind(node) is Kind.SERIES else self._layout.nodes[node].children

    def _compute(self, nodes: list[int]) -> None:
        families = [self._children(node) for node in nodes]
        numbers = np.array([self._layout.nodes[node].number for node in nodes])
        level = Level(nodes, list(itertools.chain(*families)), np.array(list(map(len, families))), numbers)
        self.add(nodes, self._rules[self._kind(nodes[0])](level, self._gathered(level.children)))

    def _gathered(self, nodes: Sequence[int]) -> Array:
        places = np.array([self._places[node] for node in nodes])
        blocks = np.unique(places[:, 0])
        parts = [self._blocks[block][places[places[:, 0] == block, 1]] for block in blocks]
        order = np.argsort(np.argsort(places[:, 0], kind="stable"))
        return parts[0] if len(parts) == 1 else jnp.concatenate(parts)[order]
