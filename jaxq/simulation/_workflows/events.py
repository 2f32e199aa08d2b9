"""The event loop of one run of a workflow. Each pass carries out one instruction for one request.

A *token* is a request together with the instruction that it has reached. A *pool* is one replica of a station.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._jax.internals.kernels import as_one_kernel
from .._networks.draws import hashed_uniform
from ..entries import read, written
from .heap import Event, either, sifted_down, sifted_up
from .program import Action, Instruction, Program

# The most services and delays that may be under way at once.
MOST_PENDING = 2**21
# The record of a visit that was never made.
UNVISITED = -1.0
# A token has its instruction in this many low bits, and its request in the rest. So in a tie the earlier request goes
# first, and then the step that was written first.
_BITS = 16


class Pools(NamedTuple):
    """For each station, the number of its first pool and its replicas. For each pool, its servers."""

    firsts: Array
    replicas: Array | None  # None if no station has several.
    servers: Array


class _Queue(NamedTuple):
    """A pool's idle servers, or minus its queue's length, and the tokens at the two ends of that queue."""

    idle: Array
    head: Array
    tail: Array


class _Changes(NamedTuple):
    """What one pass leaves for the next to write. A record that is not wanted goes to a spare place."""

    places: tuple[Array, Array]
    values: tuple[Array, Array]
    pool: Array
    queue: _Queue
    schedules: Array
    event: Event
    goes_on: Array  # Whether `current` is next. If not, the first pending event is.
    current: Event


class _State(NamedTuple):
    records: Array
    queues: _Queue
    heap: Event
    size: Array
    is_root_spent: (
        Array  # The root stays after its event, since replacing it is cheaper than a removal and an addition.
    )
    is_running: Array
    changes: _Changes


def records_of_run(program: Program, draws: Array, pools: Pools, seed: Array) -> tuple[Array, Array]:
    """Run every request to its end, starting empty.

    Returns the rows of records end to end, and whether too many events were pending.
    """
    requests = draws.shape[1]
    spare, room = program.records * requests, min(requests * program.draws, MOST_PENDING)

    def step(state: _State) -> _State:
        state = _with_changes_made(state)
        goes_on = state.changes.goes_on
        current = either(goes_on, state.changes.current, state.heap.at(1))
        return state._replace(
            is_root_spent=state.is_root_spent | ~goes_on,
            is_running=(goes_on | (state.size > 0)) & (state.size <= room),
            changes=_carry_out(program, draws, pools, seed, state, current),
        )

    def run() -> Array:
        none, zero, no, yes = jnp.zeros((), int), jnp.zeros(()), jnp.array(False), jnp.array(True)
        queues, first = _Queue(pools.servers, *[jnp.zeros_like(pools.servers)] * 2), Event(none, none)
        changes = _Changes(
            (none + spare,) * 2, (zero,) * 2, none, _Queue(pools.servers[0], none, none), yes, first, no, first
        )
        heap = Event(*(jnp.full(room + 2, each) for each in (none, none + 1)))  # Equal arrays would be one, and a copy.
        start = _State(jnp.full(spare + 2, UNVISITED), queues, heap, none, no, yes, changes)
        end = lax.while_loop(lambda state: state.is_running, step, start)
        return written(end.records, spare, end.size.astype(float))

    found = as_one_kernel(run, is_long=True)
    return found, found[spare] > 0


def _with_changes_made(state: _State) -> _State:
    changes, records = state.changes, state.records
    for place, value in zip(changes.places, changes.values, strict=True):
        records = written(records, place, value)
    queues = _Queue(*(written(each, changes.pool, new) for each, new in zip(state.queues, changes.queue, strict=True)))
    replaces = state.is_root_spent & changes.schedules
    removes = state.is_root_spent & ~changes.schedules & ~changes.goes_on
    adds = ~state.is_root_spent & changes.schedules
    size = state.size + adds - removes
    heap = sifted_down(state.heap, size, either(removes, state.heap.at(state.size), changes.event), replaces | removes)
    heap = sifted_up(heap, size, changes.event, adds)
    is_root_spent = state.is_root_spent & ~replaces & ~removes
    return state._replace(records=records, queues=queues, heap=heap, size=size, is_root_spent=is_root_spent)


def _carry_out(program: Program, draws: Array, pools: Pools, seed: Array, state: _State, current: Event) -> _Changes:
    """Until they are known, a sojourn's record holds the time of arrival, and a wait's holds who is next in line."""
    requests, spare = draws.shape[1], len(state.records) - 1
    to_wait = program.visits * requests  # From the record of a visit's sojourn to that of its wait.
    columns = [jnp.asarray(column) for column in program.instructions.T]

    def decoded(token: Array) -> tuple[Array, Instruction, Array]:
        """A token's request, its instruction, and the place of its record."""
        request, line = token >> _BITS, token & (2**_BITS - 1)
        instruction = Instruction._make(read(column, line) for column in columns)
        return request, instruction, instruction.record * requests + request

    request, own, place = decoded(current.token)
    arrives, acquires, releases, delays, forks, joins, chooses, leaves = (own.action == each for each in Action)
    # The clock restarts whenever the workflow is empty, so that short times are not lost in long idle spells.
    now = jnp.where(arrives & (state.size == 1), 0.0, current.time)

    station = jnp.where(acquires | releases, own.number, 0)
    pool = station
    if pools.replicas is not None:
        pool = read(pools.firsts, station) + (hashed_uniform(seed, place) * read(pools.replicas, station)).astype(int)
    queue = _Queue(*(read(each, pool) for each in state.queues))
    starts, queues, wakes = acquires & (queue.idle > 0), acquires & (queue.idle <= 0), releases & (queue.idle < 0)

    # The token whose time is drawn: the head of the queue if this one hands it a server, and otherwise this one.
    timed_request, timed, timed_place = decoded(jnp.where(wakes, queue.head, current.token))
    drawn = read(draws.ravel(), timed.draw * requests + timed_request)
    token = jnp.where(forks, (request << _BITS) + own.number, (timed_request << _BITS) + timed.following)
    event = Event.of(now + jnp.where(forks, 0.0, drawn), jnp.where(arrives, (request + 1) << _BITS, token))

    recorded = read(state.records, place)
    own_value = jnp.where(joins, recorded + 1, jnp.where(releases | leaves, now - recorded, now))
    own_place = jnp.where(delays | forks | chooses, spare, place)
    wait = jnp.where(wakes, now - read(state.records, timed_place), 0.0)
    is_behind = queues & (queue.idle < 0)
    wait_place = jnp.where(is_behind, decoded(queue.tail)[2], timed_place) + to_wait
    head = jnp.where(wakes, read(state.records, timed_place + to_wait).astype(int), queue.head)
    completes = joins & (recorded + 1 - UNVISITED == own.number)
    return _Changes(
        places=(own_place, jnp.where(starts | wakes | is_behind, wait_place, spare)),
        values=(own_value, jnp.where(is_behind, current.token.astype(float), wait)),
        pool=pool,
        queue=_Queue(
            queue.idle + releases - acquires,
            jnp.where(queues & ~is_behind, current.token, head),
            jnp.where(queues, current.token, queue.tail),
        ),
        schedules=starts | wakes | delays | forks | (arrives & (request + 1 < requests)),
        event=event,
        goes_on=arrives | releases | forks | chooses | completes,
        current=Event.of(now, (request << _BITS) + jnp.where(chooses, drawn.astype(int), own.following)),
    )
