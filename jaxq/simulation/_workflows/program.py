"""A workflow's tree as a table of instructions, so that one event loop of fixed size runs any workflow."""

import functools
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ...networks._workflow.layout import Kind, Layout


class Action(IntEnum):
    ARRIVE = 0  # Note the time, and schedule the next request.
    ACQUIRE = 1  # Take a server and start its service, or join its queue.
    RELEASE = 2  # Pass the server to the head of its queue, or leave it idle.
    DELAY = 3
    FORK = 4  # Go on, and also start a second branch.
    JOIN = 5  # Go on only if this is the branch that completes the count.
    CHOOSE = 6  # Go to the instruction that was drawn.
    LEAVE = 7


class Instruction(NamedTuple):
    action: int
    following: int = 0
    draw: int = 0  # Its row of random numbers.
    record: int = 0  # Its row of records.
    number: int = 0  # The station of a visit, the second branch of a fork, or the count that a join waits for.


class Program(NamedTuple):
    """The instructions, in the order in which their steps were written, and the shapes of the tables that they use.

    Both tables have a column for each request. The rows of random numbers are the interarrival times, each of the
    workflow's times, and each choice. The rows of records are the response times, each visit's sojourns, each visit's
    waits, and each join's count.
    """

    instructions: np.ndarray
    branches: np.ndarray  # For each probability of a choice, the first instruction of its branch.
    visits: int
    draws: int
    records: int


@functools.lru_cache(maxsize=16)
def program_for(layout: Layout) -> Program:
    visits, joins, choices = (
        {node: place for place, node in enumerate(layout.of_kind(kind))}
        for kind in (Kind.VISIT, Kind.PARALLEL, Kind.CHOICE)
    )
    times = len(layout.of_kind(Kind.TIME))
    # A step must know what follows it, so the instructions are listed from the last to the first, and then reversed.
    backwards: list[Instruction] = []
    branches: dict[int, int] = {}

    def added(*fields: int, **named: int) -> int:
        backwards.append(Instruction(*fields, **named))
        return len(backwards) - 1

    def entry(index: int, following: int) -> int:
        """Add a node's instructions, which lead to `following`, and return the first of them."""
        node = layout.nodes[index]
        if node.kind is Kind.TIME:
            return added(Action.DELAY, following, draw=1 + node.number)
        if node.kind is Kind.VISIT:
            own = {"record": 1 + visits[index], "number": node.number}
            following = added(Action.RELEASE, following, **own)
            if layout.has_calls(index):
                following = entry(layout.nodes[node.children[0]].children[1], following)
            return added(Action.ACQUIRE, following, draw=1 + layout.service_of(index), **own)
        if node.kind is Kind.SERIES:
            for child in reversed(node.children):
                following = entry(child, following)
            return following
        if node.kind is Kind.PARALLEL:
            join = added(Action.JOIN, following, record=1 + 2 * len(visits) + joins[index], number=node.number)
            rest = entry(node.children[-1], join)
            for child in reversed(node.children[:-1]):
                rest = added(Action.FORK, entry(child, join), number=rest)
            return rest
        for branch, child in reversed(list(enumerate(node.children))):
            branches[node.number + branch] = entry(child, following)
        return added(Action.CHOOSE, draw=1 + times + choices[index])

    last = added(Action.ARRIVE, entry(layout.root, added(Action.LEAVE)))
    rows = [
        each._replace(
            following=last - each.following, number=last - each.number if each.action == Action.FORK else each.number
        )
        for each in reversed(backwards)
    ]
    firsts = np.array([last - branches[place] for place in sorted(branches)], int)
    return Program(np.array(rows, int), firsts, len(visits), 1 + times + len(choices), 1 + 2 * len(visits) + len(joins))
