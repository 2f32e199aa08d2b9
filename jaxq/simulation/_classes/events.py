"""The event loop of one run.

A class's queue is two places in its row of customers, so it cannot overflow. A customer who has abandoned stays in it
until a server reaches that place, and then takes none of the server's time.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._jax.internals.kernels import as_one_kernel
from ...queues.multiclass import System
from .._networks.draws import hashed_uniform
from .._workflows.heap import Event, either, sifted_down, sifted_up
from ..entries import read, written
from .calendar import Calendar


class Demand(NamedTuple):
    """The customers as the loop needs them. One whose deadline has passed takes no server."""

    times: Array
    work: Array
    deadlines: Array
    firsts: Array


class Records(NamedTuple):
    starts: Array  # When a server reached each customer, or infinity if none did.
    services: Array  # How long that server would take.
    busy_time: Array  # Of the servers on duty, over the counted days, by group and period.
    spells: Array  # For each class, the sum of the squared lengths of the spells in which its queue was not empty.
    last_spell: Array  # The length of the spell that was under way at the end, if any.


class _Queues(NamedTuple):
    """One entry for each class. Its customers from `heads` up to `tails` are waiting."""

    heads: Array
    tails: Array
    due: Array  # The time of the next arrival.
    since: Array  # When the queue was last empty.
    spells: Array


class _Period(NamedTuple):
    staff: Array
    closes: Array  # The end of its arrivals.
    ends: Array  # The end of its staff's duty, which is later if they stay on.


class _Changes(NamedTuple):
    """What one pass leaves for the next to write."""

    customer: Array
    service: Array
    removes: Array  # Whether the first event in the heap has happened.
    adds: Array
    event: Event


class _State(NamedTuple):
    records: Array
    heap: Event  # The ends of the services under way. A token is a group, or the number of groups if it is off duty.
    size: Array
    queues: _Queues
    now: Array
    busy: Array  # The busy servers on duty in each group.
    busy_time: Array  # In this period so far.
    is_looking: Array  # The groups whose idle servers have yet to look for a customer.
    is_running: Array
    changes: _Changes


def records_of_run(system: System, calendar: Calendar, demand: Demand, seed: Array) -> Records:
    """Serve the customers, starting empty. If the days repeat, the run stops at the end of the last one."""
    room, (groups, classes), periods = len(demand.times), system.speeds.shape, len(calendar.lengths)
    staffing = jnp.clip(system.servers, 0, room).astype(int).T
    starts, day_length, duration = calendar.starts, calendar.day_length, calendar.duration
    due = demand.times[demand.firsts]

    def start_of(index: Array) -> Array:
        return index // periods * day_length + read(starts, index % periods)

    def run_period(index: Array, carried: tuple[_State, Array]) -> tuple[_State, Array]:
        state, busy_times = carried
        day, number, closes = index // periods, index % periods, start_of(index + 1)
        is_last = (number == periods - 1) & (not system.repeats)
        period = _Period(read(staffing, number), closes, jnp.where(is_last, jnp.inf, closes))
        state = _with_new_staff(state, period.staff, start_of(index), seed + index.astype(jnp.uint64))
        state = lax.while_loop(
            lambda state: state.is_running, functools.partial(_step, system.speeds, demand, period), state
        )
        busy_time = state.busy_time + state.busy * jnp.maximum(closes - state.now, 0.0)
        is_counted = (day >= calendar.warmup) & (day < calendar.warmup + calendar.days)
        busy_times = written(busy_times, number, read(busy_times, number) + jnp.where(is_counted, busy_time, 0.0))
        # A day that does not run on into the next leaves behind only those whom nobody could serve.
        queues = state.queues._replace(heads=jnp.where(is_last, state.queues.tails, state.queues.heads))
        size, busy = jnp.where(is_last, 0, state.size), jnp.where(is_last, 0, state.busy)
        return state._replace(queues=queues, size=size, busy=busy), busy_times

    def run() -> Array:
        none, zero, no = jnp.zeros((), int), jnp.zeros(()), jnp.array(False)
        start = _State(
            records=jnp.full(2 * room + periods * groups + 2 * classes + 1, jnp.inf),
            heap=Event(*(jnp.full(room + 2, each) for each in (none, none + 1))),  # Equal arrays would be one.
            size=none,
            queues=_Queues(demand.firsts, demand.firsts, due, jnp.zeros(classes), jnp.zeros(classes)),
            now=zero,
            busy=jnp.zeros(groups, int),
            busy_time=jnp.zeros(groups),
            is_looking=jnp.zeros(groups, bool),
            is_running=no,
            changes=_Changes(none + room - 1, zero, no, no, Event(none, none)),
        )
        end, busy_times = lax.fori_loop(0, calendar.in_all * periods, run_period, (start, jnp.zeros((periods, groups))))
        last_spell = jnp.where(end.queues.heads < end.queues.tails, duration - end.queues.since, 0.0)
        records = lax.dynamic_update_slice(end.records, end.queues.spells + last_spell**2, [2 * room])
        records = lax.dynamic_update_slice(records, last_spell, [2 * room + classes])
        return lax.dynamic_update_slice(records, busy_times.ravel(), [2 * room + 2 * classes])

    found = as_one_kernel(run, is_long=True)
    spells, last_spell, busy_times = jnp.split(found[2 * room : -1], [classes, 2 * classes])
    return Records(found[:room], found[room : 2 * room], busy_times.reshape(periods, groups).T, spells, last_spell)


def _with_new_staff(state: _State, staff: Array, now: Array, seed: Array) -> _State:
    """Idle servers go off duty first. Busy ones are picked at random, whatever is left of their services."""
    groups = jnp.arange(len(staff))

    # Selection sampling along the heap: each busy server is picked with the chance `leaving / unseen` of its group.
    def consider(carried: tuple[Array, ...]) -> tuple[Array, ...]:
        tokens, place, token, leaving, unseen = carried
        tokens = written(tokens, place, token)
        token = read(tokens, place + 1)
        is_own = groups == token
        is_picked = is_own & (hashed_uniform(seed, place) * unseen < leaving)
        token = jnp.where(jnp.any(is_picked), len(staff), token)
        return tokens, place + 1, token, leaving - is_picked, unseen - is_own

    def goes_on(carried: tuple[Array, ...]) -> Array:
        _, place, _, leaving, _ = carried
        return jnp.any(leaving > 0) & (place < state.size)

    none = jnp.zeros_like(state.size)
    start: tuple[Array, ...] = state.heap.token, none, none, jnp.maximum(state.busy - staff, 0), state.busy
    tokens, place, token, *_ = lax.while_loop(goes_on, consider, start)
    return state._replace(
        heap=Event(state.heap.bits, written(tokens, place, token)),
        now=now,
        busy=jnp.minimum(state.busy, staff),
        busy_time=jnp.zeros_like(state.busy_time),
        is_looking=jnp.ones_like(state.is_looking),
        is_running=jnp.array(True),
    )


def _with_changes_made(state: _State, room: int) -> _State:
    changes = state.changes
    records = written(written(state.records, changes.customer, state.now), room + changes.customer, changes.service)
    size = state.size + changes.adds - changes.removes
    root = either(changes.adds, changes.event, state.heap.at(state.size))
    heap = sifted_down(state.heap, size, root, changes.removes)
    heap = sifted_up(heap, size, changes.event, changes.adds & ~changes.removes)
    return state._replace(records=records, heap=heap, size=size)


def _first(flags: Array) -> Array:
    """The first place at which a flag is set, or their number if none is."""
    return jnp.min(jnp.where(flags, jnp.arange(len(flags)), len(flags)))


def _step(speeds: Array, demand: Demand, period: _Period, state: _State) -> _State:
    """Take the next event, unless a group is still looking. Then let one server take its next customer."""
    state, room = _with_changes_made(state, len(demand.times)), len(demand.times)
    queues, (groups, classes) = state.queues, map(jnp.arange, speeds.shape)
    first, arrival, looker = state.heap.at(1), jnp.min(queues.due), _first(state.is_looking)
    looks, arriving = looker < len(groups), _first(queues.due == arrival)
    next_arrival = jnp.where(arrival < period.closes, arrival, jnp.inf)
    finishes = ~looks & (state.size > 0) & (first.time <= jnp.minimum(next_arrival, period.ends))
    arrives = ~looks & ~finishes & (next_arrival < jnp.inf)
    now = jnp.where(finishes, first.time, jnp.where(arrives, arrival, state.now))
    elapsed = jnp.minimum(now, period.closes) - jnp.minimum(state.now, period.closes)

    busy = state.busy - (finishes & (groups == first.token))
    joins = arrives & (classes == arriving)
    tails = queues.tails + joins
    due = jnp.where(joins, read(demand.times, read(tails, arriving)), queues.due)
    since = jnp.where(queues.heads == queues.tails, now, queues.since)

    # A server that comes free just as its period ends is idle at the change of staff, and looks for work after it.
    is_free = (busy < period.staff) & (now < period.ends)
    offered = _first(is_free & arrives & (read(speeds.T, arriving) > 0))
    group = jnp.where(looks, looker, jnp.where(finishes, first.token, offered))
    own_speeds = read(speeds, group)
    chosen = _first((queues.heads < tails) & (own_speeds > 0))
    takes = jnp.any(is_free & (groups == group)) & (chosen < len(classes))
    customer = read(queues.heads, chosen)
    serves, service = takes & (now <= read(demand.deadlines, customer)), read(demand.work, customer)
    service /= read(own_speeds, chosen)

    leaves = takes & (classes == chosen)
    heads = queues.heads + leaves
    spells = queues.spells + jnp.where(leaves & (heads == tails), (now - since) ** 2, 0.0)
    return state._replace(
        queues=_Queues(heads, tails, due, since, spells),
        now=now,
        busy=busy + (serves & (groups == group)),
        busy_time=state.busy_time + state.busy * elapsed,
        is_looking=jnp.where(groups == group, takes & (looks | ~serves), state.is_looking),
        is_running=looks | finishes | arrives,
        # The last place holds no customer, and takes the records that are not wanted.
        changes=_Changes(
            jnp.where(takes, customer, room - 1), service, finishes, serves, Event.of(now + service, group)
        ),
    )
