"""A sample path of a processor-sharing server, event by event.

All customers who are present receive service at the same rate, and `gain` is the cumulative service of each (the
virtual time). So every customer has a tag, which is the gain at which it will finish, and the smallest tag leaves
first.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

# The tags are stored in a square table with this many rows, together with each row's minimum. If more customers are
# present than the table holds, the run is NaN.
_SIDE = 64
# The tag of an empty place, and the interarrival time after the last arrival. They are finite to keep derivatives
# finite.
_EMPTY, _NEVER = 1e200, 1e150


class _State(NamedTuple):
    """`clock` and `gain` restart with each busy period. `places[present:]` are the free places in the table."""

    clock: Array
    gain: Array
    until_arrival: Array
    arrived: Array
    present: Array
    tags: Array
    least: Array
    owners: Array
    places: Array


def shared_sojourns(interarrivals: Array, services: Array) -> Array:
    count, interarrivals = len(interarrivals), interarrivals.at[-1].set(_NEVER)

    def event(state: _State, _: None) -> tuple[_State, tuple[Array, Array, Array]]:
        row, sharing = jnp.argmin(state.least), jnp.maximum(state.present, 1)
        until_done = (state.least[row] - state.gain) * sharing
        arrives = state.until_arrival < until_done
        time = jnp.where(arrives, state.until_arrival, until_done)
        clock, gain = (jnp.where(state.present > 0, x, 0.0) for x in (state.clock + time, state.gain + time / sharing))

        present = state.present + jnp.where(arrives, 1, -1)
        top = jnp.minimum(present, state.present)
        place = jnp.where(arrives, state.places[top], row * _SIDE + jnp.argmin(state.tags[row]))
        customer = jnp.where(arrives, state.arrived, state.owners[place])
        row, column = jnp.divmod(place, _SIDE)
        tags = state.tags.at[row, column].set(jnp.where(arrives, gain + services[customer], _EMPTY))
        return _State(
            clock,
            gain,
            jnp.where(arrives, interarrivals[customer], state.until_arrival - time),
            state.arrived + jnp.where(arrives, 1, 0),
            present,
            tags,
            state.least.at[row].set(tags[row, jnp.argmin(tags[row])]),
            state.owners.at[place].set(customer),
            state.places.at[top].set(place),
        ), (customer, jnp.where(arrives, -clock, clock), present)

    zero, none, places = jnp.zeros(()), jnp.zeros((), int), jnp.arange(_SIDE**2)
    empty = jnp.full((_SIDE, _SIDE), _EMPTY, float)
    start = _State(zero, zero, zero, none, none, empty, empty[0], places, places)
    customers, clocks, present = lax.scan(event, start, length=2 * count)[1]
    return jnp.zeros(count).at[customers].add(clocks) * jnp.where(jnp.max(present) <= _SIDE**2, 1.0, jnp.nan)
