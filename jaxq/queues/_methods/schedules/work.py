"""One server whose load and speed change: each measure, from the law of the work on a basis.

To those who arrive, work that is there at time 0 is the same as a server who is away until it is done. So the methods
see a schedule of spells, in which that time has speed 0.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...._jax.guards import guarded
from .basis import Basis, joined, moved
from .periods import locate, per_period


class Spell(NamedTuple):
    rate: Array
    speed: Array
    length: Array
    owner: Array  # the period that it is part of

    def motion(self, basis: Basis) -> Array:
        return self.length * basis.motion(self.rate, self.speed)

    def waiting(self, basis: Basis) -> Array:
        """The same for the work ahead of a customer. The last entry of its vector adds up the time waited."""
        return self.length * (self.speed * basis.drain).at[-1].set(basis.at_zero)


class Spells(NamedTuple):
    each: Spell
    last_speed: Array  # for ever after
    initial: Array  # 1 in the spells that serve the first work, else 0

    @property
    def periods(self) -> int:
        return len(self.initial) - 2


def spells_of(rates: Array, speeds: Array, lengths: Array, work: Array) -> Spells:
    """The periods, with one cut in two where the first work ends; and a spell for what is left of it at the end."""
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
    return jnp.zeros(len(basis.mean)).at[-1].set(1.0)


def _work_only(basis: Basis) -> Array:
    return jnp.diag(1 - _empty(basis))


def _laws(basis: Basis, spells: Spells) -> tuple[Array, Array]:
    """The law at the start of each spell and after the last, and its average over each."""

    def one(law: Array, spell: Any) -> tuple[Array, Any]:
        end, average = moved(spell.motion(basis), law)
        return end, (law, average)

    last, found = lax.scan(one, _empty(basis), spells.each)
    return jnp.concatenate([found[0], last[None]]), found[1]


def _by_period(spells: Spells, values: Array) -> Array:
    return per_period(values, spells.each.length, spells.each.owner, spells.periods)


def _busy(basis: Basis, spells: Spells) -> Array:
    items = spells.each.rate, spells.each.speed, _laws(basis, spells)[1]
    return lax.map(jax.checkpoint(lambda item: basis.busy(*item[:2]) @ item[2]), items)


def prob_wait(basis: Basis, spells: Spells) -> Array:
    return _by_period(spells, jnp.where(spells.each.speed > 0, _busy(basis, spells), 1.0))


class _Ahead(NamedTuple):
    """What the rest of the schedule holds. A row times the vector of the work ahead is the mean time to come."""

    row: Array
    on_return: Array  # the row from when the server is next at work
    away: Array  # the time until then


def _back_through(basis: Basis, spell: Spell, ahead: _Ahead) -> _Ahead:
    row = moved(spell.waiting(basis).T, ahead.row)[0]
    is_open = spell.speed > 0
    return _Ahead(row, jnp.where(is_open, row, ahead.on_return), jnp.where(is_open, 0.0, ahead.away + spell.length))


def _last_pace(spells: Spells) -> Array:
    """0 in place of infinity, which the model puts in."""
    return guarded(spells.last_speed > 0, jnp.reciprocal, spells.last_speed, otherwise=0.0)


def _ahead(basis: Basis, spells: Spells) -> _Ahead:
    """At the end of each spell."""
    row = (basis.mean * _last_pace(spells)).at[-1].set(1.0)

    def one(ahead: _Ahead, spell: Spell) -> tuple[_Ahead, _Ahead]:
        return _back_through(basis, spell, ahead), ahead

    return lax.scan(one, _Ahead(row, row, jnp.zeros(())), spells.each, reverse=True)[1]


def _cohorts(basis: Basis, spells: Spells, ahead_of: Array) -> tuple[Array, Array]:
    """The law after each spell; and for one who arrived in it, the work then ahead and the time waited so far."""

    def one(law: Array, spell: Spell) -> tuple[Array, tuple[Array, Array]]:
        waiting = jnp.where(spell.speed > 0, spell.waiting(basis), 0.0)
        found = joined(waiting, ahead_of, spell.motion(basis), law, jnp.array(False))
        return found[0], found

    return lax.scan(one, _empty(basis), spells.each)[1]


def mean_time(basis: Basis, spells: Spells, sojourn: bool) -> Array:
    """The mean wait, or the mean sojourn, which is the wait of one more arrival at the same moment."""
    each, ahead = spells.each, _ahead(basis, spells)
    cohorts = _cohorts(basis, spells, _work_only(basis) + (basis.arrival if sojourn else 0.0))[1]
    if_away = each.length / 2 + ahead.away + jnp.sum(ahead.on_return * cohorts, axis=1)
    return _by_period(spells, jnp.where(each.speed > 0, jnp.sum(ahead.row * cohorts, axis=1), if_away))


def mean_wait_at(basis: Basis, spells: Spells, t: Array) -> Array:
    each, last = spells.each, len(spells.initial) - 1
    index, elapsed = locate(each.length, t)
    is_over, spell = index > last, jax.tree.map(lambda values: values[jnp.minimum(index, last)], each)
    spell = spell._replace(speed=jnp.where(is_over, spells.last_speed, spell.speed))
    law = moved(spell._replace(length=elapsed).motion(basis), _laws(basis, spells)[0][index])[0]
    ahead = jax.tree.map(lambda values: values[jnp.minimum(index, last)], _ahead(basis, spells))
    ahead = _back_through(basis, spell._replace(length=jnp.where(is_over, 0.0, spell.length - elapsed)), ahead)
    return ahead.away + ahead.on_return[:-1] @ law[:-1]


def mean_number(basis: Basis, spells: Spells, in_service: bool) -> Array:
    """Averaged over time. While the server is away, the number only grows by those who arrive."""
    each, (laws, cohorts) = spells.each, _cohorts(basis, spells, _work_only(basis))
    busy = _busy(basis, spells) if in_service else jnp.zeros(len(laws))

    def one(carry: tuple[Array, Array], item: tuple[Any, ...]) -> tuple[Any, Array]:
        (crowd, count), (spell, law, cohort, busy) = carry, item
        arrivals = spell.rate * spell.length
        end, average = moved(spell.waiting(basis), crowd)
        crowd = (end + arrivals * cohort).at[-1].set(0.0)
        if_open = basis.at_zero @ average + spell.rate * cohort[-1] + busy
        at_end = basis.at_zero @ (crowd + law if in_service else crowd)
        is_open = spell.speed > 0
        return (crowd, jnp.where(is_open, at_end, count + arrivals)), jnp.where(is_open, if_open, count + arrivals / 2)

    found = lax.scan(one, (jnp.zeros(len(basis.mean)), jnp.zeros(())), (each, laws, cohorts, busy))[1]
    return _by_period(spells, found + (spells.initial if in_service else 0.0))


def service_level(basis: Basis, spells: Spells, x: Array) -> Array:
    """Time is cut where the arrival's spell ends, or its deadline's does. Between, the work done in `x` is linear."""
    each = spells.each
    ends = jnp.cumsum(each.length)
    edges = jnp.concatenate([jnp.where(ends < x, 0.0, ends - x), ends])
    order = jnp.argsort(lax.stop_gradient(edges), stable=True)
    stops, closes = edges[order], order >= len(ends)
    starts, own = jnp.append(0.0, stops[:-1]), jnp.cumsum(closes) - closes
    due = jnp.arange(len(stops)) - own
    speeds, began = jnp.append(each.speed, spells.last_speed), jnp.append(0.0, ends)
    done = jnp.append(0.0, jnp.cumsum(each.speed * each.length))
    between = done[due] - done[own] + speeds[due] * (starts + x - began[due]) - speeds[own] * (starts - began[own])
    reach, rise = jnp.where(due > own, between, speeds[own] * x), (speeds[due] - speeds[own]) * (stops - starts)

    def one(law: Array, item: tuple[Spell, Array, Array]) -> tuple[Array, Array]:
        spell, reach, rise = item
        rising = rise >= 0
        row = moved(jnp.where(rising, reach, reach + rise) * basis.drain.T, basis.at_zero)[0]
        shift = jnp.where(rising, rise, -rise) * basis.drain
        law, beyond = joined(shift, _work_only(basis), spell.motion(basis), law, rising)
        return law, 1 - row @ beyond

    pieces = Spell(each.rate[own], each.speed[own], stops - starts, each.owner[own])
    served = lax.scan(one, _empty(basis), (pieces, reach, rise))[1]
    ever_open = (speeds[own] > 0) | (speeds[due] > 0) | (done[due] > done[own])
    return per_period(jnp.where(ever_open, served, 0.0), pieces.length, pieces.owner, spells.periods)
