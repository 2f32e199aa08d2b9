"""The measures of M(t)/G/1 with a server of varying speed, from the distribution of the workload on a `Basis`.

A *spell* is a stretch of time with a constant arrival rate and speed. To later arrivals, the work present at time 0 is
the same as a server who is away until that work is done. So the schedule is rewritten as spells that start from an
empty system, with speed 0 during that time. See docs/methods.md#one-server-with-any-distribution.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...._jax.guards import guarded
from .basis import Basis, propagate, propagate_pair
from .periods import locate, per_period, split_at


class Spell(NamedTuple):
    """One spell, or all of them along the first axis."""

    rate: Array
    speed: Array
    length: Array
    owner: Array  # the index of the period that it is part of

    def exponent(self, basis: Basis) -> Array:
        """The matrix whose exponential carries the workload's state vector through the spell."""
        return self.length * basis.generator(self.rate, self.speed)

    def waiting_exponent(self, basis: Basis) -> Array:
        """The same for the work ahead of a tagged customer. The vector's last entry accumulates the time waited."""
        return self.length * (self.speed * basis.drain).at[-1].set(basis.at_zero)


class Spells(NamedTuple):
    """A whole schedule. It has two more spells than periods."""

    each: Spell
    last_speed: Array  # the speed after the last spell, for ever
    initial: Array  # 1 in the spells that serve the initial work, else 0

    def by_period(self, values: Array, pieces: Spell | None = None) -> Array:
        """The time average over each period of `values`, given for each spell, or for each of `pieces`."""
        pieces = self.each if pieces is None else pieces
        return per_period(values, pieces.length, pieces.owner, len(self.initial) - 2)


def spells_of(rates: Array, speeds: Array, lengths: Array, work: Array) -> Spells:
    """The periods as spells.

    The period in which the initial `work` is finished is cut in two there. An extra spell at the end serves whatever is
    left of that work after the last period.
    """
    count, done = len(rates), jnp.cumsum(speeds * lengths)
    cut = jnp.where(work > 0, jnp.sum(done[:-1] < work), jnp.argmax(lengths > 0))
    left = work - (done[cut] - speeds[cut] * lengths[cut])
    needed = guarded(speeds[cut] > 0, jnp.divide, left, speeds[cut], otherwise=jnp.where(left > 0, lengths[cut], 0.0))
    within = jnp.where(needed > lengths[cut], lengths[cut], needed)
    index = jnp.arange(count + 1)
    owners = jnp.where(index <= cut, index, index - 1)
    own = jnp.select([index == cut, index == cut + 1], [within, lengths[cut] - within], lengths[owners])
    is_early = (index <= cut) | (needed > lengths[cut])
    each = Spell(
        jnp.append(rates[owners], 0.0),
        jnp.append(jnp.where(is_early, 0.0, speeds[owners]), jnp.where(needed > lengths[cut], 0.0, speeds[-1])),
        jnp.append(own, needed - within),
        jnp.append(owners, count),
    )
    return Spells(each, speeds[-1], jnp.append(jnp.where(is_early & (work > 0), 1.0, 0.0), 0.0))


def _empty(basis: Basis) -> Array:
    """The state vector of an empty system."""
    return jnp.zeros(len(basis.mean)).at[-1].set(1.0)


def _work_only(basis: Basis) -> Array:
    """The matrix that turns the workload's vector into that of the work ahead of an arrival, who has waited 0."""
    return jnp.diag(1 - _empty(basis))


def _workloads(basis: Basis, spells: Spells) -> tuple[Array, Array]:
    """The workload's vector at the start of each spell and after the last; and its time average over each spell."""

    def solve_spell(state: Array, spell: Any) -> tuple[Array, Any]:
        end, average = propagate(spell.exponent(basis), state)
        return end, (state, average)

    last, (starts, averages) = lax.scan(solve_spell, _empty(basis), spells.each)
    return jnp.concatenate([starts, last[None]]), averages


def _prob_busy(basis: Basis, spells: Spells) -> Array:
    items = spells.each.rate, spells.each.speed, _workloads(basis, spells)[1]
    return lax.map(jax.checkpoint(lambda item: basis.busy(*item[:2]) @ item[2]), items)


def prob_wait(basis: Basis, spells: Spells) -> Array:
    """The share of each period's arrivals who find the server busy or away."""
    return spells.by_period(jnp.where(spells.each.speed > 0, _prob_busy(basis, spells), 1.0))


class _Future(NamedTuple):
    """The effect of the rest of the schedule on a waiting customer."""

    row: Array  # this row times the vector of the work ahead is the mean total wait
    on_return: Array  # the same row at the next time when the server is working
    away: Array  # the time until then


def _back_through(basis: Basis, spell: Spell, future: _Future) -> _Future:
    """From the future at the end of a spell, that at its start."""
    row, is_open = propagate(spell.waiting_exponent(basis).T, future.row)[0], spell.speed > 0
    return _Future(row, jnp.where(is_open, row, future.on_return), jnp.where(is_open, 0.0, future.away + spell.length))


def _futures(basis: Basis, spells: Spells) -> _Future:
    """The future at the end of each spell. A last speed of 0 adds no wait here: the model puts in the infinity."""
    time_per_work = guarded(spells.last_speed > 0, jnp.reciprocal, spells.last_speed, otherwise=0.0)
    row = (basis.mean * time_per_work).at[-1].set(1.0)

    def step_back(future: _Future, spell: Spell) -> tuple[_Future, _Future]:
        return _back_through(basis, spell, future), future

    return lax.scan(step_back, _Future(row, row, jnp.zeros(())), spells.each, reverse=True)[1]


def _cohorts(basis: Basis, spells: Spells, work_ahead: Array) -> tuple[Array, Array]:
    """Two vectors at the end of each spell: the workload, and the work ahead of a customer who arrived in the spell.

    `work_ahead` is the matrix that gives the second from the first at the instant of arrival.
    """

    def solve_spell(state: Array, spell: Spell) -> tuple[Array, tuple[Array, Array]]:
        waiting = jnp.where(spell.speed > 0, spell.waiting_exponent(basis), 0.0)
        end, cohort = propagate_pair(waiting, work_ahead, spell.exponent(basis), state, jnp.array(False))
        return end, (end, cohort)

    return lax.scan(solve_spell, _empty(basis), spells.each)[1]


def mean_time(basis: Basis, spells: Spells, sojourn: bool) -> Array:
    """The mean wait of each period's arrivals; or their mean sojourn, which is the wait of a customer just behind."""
    each, future = spells.each, _futures(basis, spells)
    cohorts = _cohorts(basis, spells, _work_only(basis) + (basis.arrival if sojourn else 0.0))[1]
    if_away = each.length / 2 + future.away + jnp.sum(future.on_return * cohorts, axis=1)
    return spells.by_period(jnp.where(each.speed > 0, jnp.sum(future.row * cohorts, axis=1), if_away))


def mean_wait_at(basis: Basis, spells: Spells, t: Array) -> Array:
    """The mean wait of a customer who arrives at time `t`."""
    (index, elapsed), last = locate(spells.each.length, t), len(spells.initial) - 1
    spell, future = jax.tree.map(lambda rows: rows[jnp.minimum(index, last)], (spells.each, _futures(basis, spells)))
    is_over = index > last
    spell = spell._replace(speed=jnp.where(is_over, spells.last_speed, spell.speed))
    state = propagate(spell._replace(length=elapsed).exponent(basis), _workloads(basis, spells)[0][index])[0]
    future = _back_through(basis, spell._replace(length=jnp.where(is_over, 0.0, spell.length - elapsed)), future)
    return future.away + future.on_return[:-1] @ state[:-1]


def mean_number(basis: Basis, spells: Spells, in_service: bool) -> Array:
    """The time-average number waiting in each period, plus the customer `in_service` if asked.

    `queue` is the sum of the work-ahead vectors of all earlier arrivals, so its value at 0 is the mean number who are
    still waiting. While the server is away, the number simply grows by the arrivals.
    """
    each, (states, cohorts) = spells.each, _cohorts(basis, spells, _work_only(basis))
    busy = _prob_busy(basis, spells) if in_service else jnp.zeros(len(states))

    def solve_spell(carry: tuple[Array, Array], item: tuple[Any, ...]) -> tuple[Any, Array]:
        (queue, count), (spell, state, cohort, busy) = carry, item
        arrivals, is_open = spell.rate * spell.length, spell.speed > 0
        end, average = propagate(spell.waiting_exponent(basis), queue)
        queue = (end + arrivals * cohort).at[-1].set(0.0)
        if_open = basis.at_zero @ average + spell.rate * cohort[-1] + busy
        at_end = basis.at_zero @ (queue + state if in_service else queue)
        return (queue, jnp.where(is_open, at_end, count + arrivals)), jnp.where(is_open, if_open, count + arrivals / 2)

    numbers = lax.scan(solve_spell, (jnp.zeros(len(basis.mean)), jnp.zeros(())), (each, states, cohorts, busy))[1]
    return spells.by_period(numbers + (spells.initial if in_service else 0.0))


def service_level(basis: Basis, spells: Spells, x: Array) -> Array:
    """The share of each period's arrivals whose service starts within `x`.

    A customer starts in time if the workload is at most the `capacity`: the work that the server can do within `x`.
    Time is cut wherever the arrival or its deadline enters a new spell, so that the capacity is linear in each piece.
    """
    each, ends = spells.each, jnp.cumsum(spells.each.length)
    starts, stops, own, _, due = split_at(ends, jnp.where(ends < x, 0.0, ends - x))
    speeds, began = jnp.append(each.speed, spells.last_speed), jnp.append(0.0, ends)
    done = jnp.append(0.0, jnp.cumsum(each.speed * each.length))
    between = done[due] - done[own] + speeds[due] * (starts + x - began[due]) - speeds[own] * (starts - began[own])
    capacity, rise = jnp.where(due > own, between, speeds[own] * x), (speeds[due] - speeds[own]) * (stops - starts)

    def solve_piece(state: Array, item: tuple[Spell, Array, Array]) -> tuple[Array, Array]:
        spell, capacity, rise = item
        rising = rise >= 0
        row = propagate(jnp.where(rising, capacity, capacity + rise) * basis.drain.T, basis.at_zero)[0]
        shift = jnp.where(rising, rise, -rise) * basis.drain
        state, beyond = propagate_pair(shift, _work_only(basis), spell.exponent(basis), state, rising)
        return state, 1 - row @ beyond

    pieces = Spell(each.rate[own], each.speed[own], stops - starts, each.owner[own])
    served = lax.scan(solve_piece, _empty(basis), (pieces, capacity, rise))[1]
    ever_open = (speeds[own] > 0) | (speeds[due] > 0) | (done[due] > done[own])
    return spells.by_period(jnp.where(ever_open, served, 0.0), pieces)
