"""The shape of a workflow's tree, without its numbers. It is compiled in."""

import graphlib
from collections.abc import Iterator
from enum import Enum
from typing import Any, NamedTuple

from ...distributions.base import Distribution
from ..steps import Choice, Parallel, Series, Station, Step

# The time and the memory of a measure grow in proportion to the steps.
MAX_STEPS = 10_000


class Kind(Enum):
    TIME = "a service time or a delay"
    VISIT = "a wait at a station, and then the time for which a server is held"
    SERIES = "one child after another"
    PARALLEL = "all children at once"
    CHOICE = "one child at random"


class Node(NamedTuple):
    """A node of the tree. A visit has one child: its service time, or a series of that and its calls."""

    kind: Kind
    children: tuple[int, ...]
    # Of a time, its place among the times. Of a visit, its station. Of a parallel step, how many it waits for. Of a
    # choice, the place of its first probability among all of the probabilities.
    number: int = 0


class Layout(NamedTuple):
    """The stations' names, and the nodes. Every node comes after its children, so the last is the root."""

    names: tuple[str, ...]
    nodes: tuple[Node, ...]

    @property
    def root(self) -> int:
        return len(self.nodes) - 1

    def of_kind(self, kind: Kind) -> list[int]:
        return [index for index, node in enumerate(self.nodes) if node.kind is kind]

    def below(self, index: int) -> Iterator[int]:
        """A node and all that lie under it."""
        yield index
        for child in self.nodes[index].children:
            yield from self.below(child)

    def stations_in(self, index: int) -> set[int]:
        return {self.nodes[each].number for each in self.below(index) if self.nodes[each].kind is Kind.VISIT}

    def has_calls(self, visit: int) -> bool:
        return self.nodes[self.nodes[visit].children[0]].kind is not Kind.TIME

    def service_of(self, visit: int) -> int:
        """The place among the times of a visit's own service."""
        held = self.nodes[self.nodes[visit].children[0]]
        return held.number if held.kind is Kind.TIME else self.nodes[held.children[0]].number

    def callees(self) -> dict[int, set[int]]:
        """For each station, those that it is held for."""
        found: dict[int, set[int]] = {station: set() for station in range(len(self.names))}
        for visit in self.of_kind(Kind.VISIT):
            found[self.nodes[visit].number] |= self.stations_in(self.nodes[visit].children[0])
        return found

    def rounds(self) -> list[list[int]]:
        """The stations, in groups that call only earlier groups. The first has those with no calls, if any."""
        held = {self.nodes[visit].number for visit in self.of_kind(Kind.VISIT) if self.has_calls(visit)}
        callees, depths = self.callees(), dict[int, int]()
        for station in graphlib.TopologicalSorter(callees).static_order():
            depths[station] = (station in held) + max((depths[each] for each in callees[station]), default=0)
        return [sorted(s for s in depths if depths[s] == depth) for depth in range(max(depths.values(), default=0) + 1)]

    def visits_at_once(self, through_pools: bool) -> list[dict[int, int]]:
        """For each node, the most visits that it makes at once to each station; `through_pools`, to callees too."""
        found: list[dict[int, int]] = []
        for node in self.nodes:
            inner = [found[child] for child in node.children if through_pools or node.kind is not Kind.VISIT]
            combine: Any = sum if node.kind is Kind.PARALLEL else max
            merged = {station: combine(each.get(station, 0) for each in inner) for station in set().union(*inner)}
            found.append(merged | {node.number: 1} if node.kind is Kind.VISIT else merged)
        return found

    def revisited(self) -> set[int]:
        """The stations that a request can visit one time after another."""
        found: set[int] = set()
        for series in self.of_kind(Kind.SERIES):
            seen: set[int] = set()
            for stations in map(self.stations_in, self.nodes[series].children):
                found, seen = found | (seen & stations), seen | stations
        return found

    def raced(self) -> set[int]:
        """The stations in parallel branches that race each other, since not all of them are waited for."""
        found: set[int] = set()
        for node in (self.nodes[index] for index in self.of_kind(Kind.PARALLEL)):
            branches = [stations for stations in map(self.stations_in, node.children) if stations]
            if node.number < len(node.children) and len(branches) > 1:
                found = found.union(*branches)
        return found

    def choices_above(self) -> list[tuple[int, ...]]:
        """For each node, the places of the probabilities of the choices that lead to it."""
        found: list[tuple[int, ...]] = [()] * len(self.nodes)
        for index, node in reversed(list(enumerate(self.nodes))):
            for branch, child in enumerate(node.children):
                found[child] = (*found[index], node.number + branch) if node.kind is Kind.CHOICE else found[index]
        return found


class Parts(NamedTuple):
    """The numbers of a workflow, in the order of its nodes."""

    times: list[Distribution]
    visits: list[Station]
    choices: list[Choice]


def laid_out(step: Step) -> tuple[Layout, Parts]:
    """Raises `ValueError` if the stations call each other in a circle, or there are too many steps."""
    names: dict[str, int] = {}
    nodes: list[Node] = []
    parts = Parts([], [], [])

    def added(kind: Kind, children: Any = (), number: int = 0) -> int:
        if len(nodes) >= MAX_STEPS:
            raise ValueError(f"Workflow: there may be at most {MAX_STEPS:,} steps and service times in all.")
        nodes.append(Node(kind, tuple(children), number))
        return len(nodes) - 1

    def add(step: Any) -> int:
        if isinstance(step, Distribution):
            parts.times.append(step)
            return added(Kind.TIME, number=len(parts.times) - 1)
        if isinstance(step, Station):
            station, held = names.setdefault(step.name, len(names)), add(step.service)
            if step.calls is not None:
                held = added(Kind.SERIES, [held, add(step.calls)])
            parts.visits.append(step)
            return added(Kind.VISIT, [held], station)
        children = [add(inner) for inner in step.steps]
        if isinstance(step, Series):
            return added(Kind.SERIES, children)
        if isinstance(step, Parallel):
            return added(Kind.PARALLEL, children, step.wait_for or len(children))
        first = sum(len(choice.steps) for choice in parts.choices)
        parts.choices.append(step)
        return added(Kind.CHOICE, children, first)

    add(step)
    layout = Layout(tuple(names), tuple(nodes))
    try:
        graphlib.TopologicalSorter(layout.callees()).prepare()
    except graphlib.CycleError as error:
        circle = " calls ".join(repr(layout.names[station]) for station in reversed(error.args[1]))
        raise ValueError(
            f"Workflow: the station {circle}. A server that is held for its own pool can wait for ever, so calls may "
            "not form a circle. Put the later visit after the first in a Series, or give it a pool of its own."
        ) from None
    return layout, parts
