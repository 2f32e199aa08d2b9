"""First come, first served, with a staffing schedule and abandonment."""

import jax.numpy as jnp
from jax import Array, lax

from .._jax.guards import in_any_scenario
from .fcfs import idle_servers


def _change_staff(free: Array, now: Array, change: Array) -> Array:
    """Add `change` servers at time `now`, or remove some if it is negative.

    `free` holds the time at which each server is next free, and is infinite for a server that is off duty. Idle servers
    leave first. Busy ones leave in the order of their slots, whatever their remaining service times: sending home those
    who finish soonest would leave the slower ones behind.
    """
    off, idle = jnp.isinf(free), free <= now
    turn = jnp.where(idle, jnp.cumsum(idle), jnp.sum(idle) + jnp.cumsum(~off & ~idle))
    return jnp.where(off, jnp.where(jnp.cumsum(off) <= change, now, jnp.inf), jnp.where(turn <= -change, jnp.inf, free))


def offered_starts(
    arrivals: Array, services: Array, deadlines: Array, servers: Array, lengths: Array, slots: int
) -> Array:
    """The time at which each customer's service starts, or would have started if it abandoned at its deadline.

    `arrivals` are ascending times from 0. `servers[k]` servers are on duty for the time `lengths[k]`, and the last
    period's stay on. No period has more than `slots` servers.
    """
    count, ends = len(arrivals), jnp.cumsum(lengths)
    if not count:
        return arrivals
    # Under `vmap`, each look-up in a long array is shared among threads, which costs more than the rest of a step.
    customers = jnp.stack([arrivals, services, deadlines], axis=1)

    # Each step handles the next customer or the next change of staff, whichever comes first.
    def step(state: tuple[Array, Array, Array], _: None) -> tuple[tuple[Array, Array, Array], tuple[Array, Array]]:
        free, customer, period = state
        first, (arrival, service, deadline) = jnp.argmin(free), customers[customer]
        start = jnp.where(free[first] > arrival, free[first], arrival)
        changes = (period < len(ends) - 1) & (start >= ends[period])
        takes = ~changes & (start <= deadline)
        free = free.at[first].set(jnp.where(takes, start + service, free[first]))
        change = jnp.where(changes, servers[period + 1] - servers[period], 0)
        free = lax.cond(in_any_scenario(change != 0), _change_staff, lambda same, *_: same, free, ends[period], change)
        onward = free, customer + jnp.where(changes, 0, 1), period + jnp.where(changes, 1, 0)
        return onward, (jnp.where(changes, count, customer), start)

    start = idle_servers(servers[0], slots), jnp.array(0), jnp.array(0)
    served, starts = lax.scan(step, start, length=count + len(ends) - 1)[1]
    return jnp.zeros(count).at[served].set(starts, mode="drop")


def offered_starts_by_period(
    arrivals: Array, services: Array, deadlines: Array, servers: Array, lengths: Array, slots: int
) -> Array:
    """`offered_starts` without reverse-mode derivatives. Its inner loop has no branch, so XLA can fuse it."""
    ends, changes = jnp.cumsum(lengths).at[-1].set(jnp.inf), jnp.diff(servers, append=servers[-1])

    def period(state: tuple[Array, ...], own: tuple[Array, Array]) -> tuple[tuple[Array, ...], None]:
        end, change = own

        def offer(state: tuple[Array, ...]) -> tuple[Array, ...]:
            free, customer, starts, _ = state
            first = jnp.argmin(free)
            start = jnp.maximum(free[first], arrivals[customer])
            in_period = start < end
            done = jnp.where(in_period & (start <= deadlines[customer]), start + services[customer], free[first])
            return free.at[first].set(done), customer + in_period, starts.at[customer].set(start), in_period

        def goes_on(state: tuple[Array, ...]) -> Array:
            return (state[1] < len(arrivals)) & state[3]

        free, customer, starts, _ = lax.while_loop(goes_on, offer, (*state, jnp.array(True)))
        return (_change_staff(free, end, change), customer, starts), None

    start: tuple[Array, ...] = idle_servers(servers[0], slots), jnp.array(0), jnp.full(len(arrivals), jnp.inf)
    return lax.scan(period, start, (ends, changes))[0][2]
