"""First come, first served, where staff come and go and customers may give up."""

import jax.numpy as jnp
from jax import Array, lax

from .._jax.guards import in_any_scenario


def _changed(free: Array, now: Array, change: Array) -> Array:
    """`free` has the time at which each server is next free, and is infinite for those who are off duty.

    Idle servers leave first. Busy ones leave in the order of their slots, which takes no account of how long they still
    need: to send home those who finish soonest would leave slower ones behind.
    """
    off, idle = jnp.isinf(free), free <= now
    turn = jnp.where(idle, jnp.cumsum(idle), jnp.sum(idle) + jnp.cumsum(~off & ~idle))
    return jnp.where(off, jnp.where(jnp.cumsum(off) <= change, now, jnp.inf), jnp.where(turn <= -change, jnp.inf, free))


def offered_starts(
    arrivals: Array, services: Array, deadlines: Array, servers: Array, lengths: Array, slots: int
) -> Array:
    """When each customer's service starts, or would have if that is after its deadline and it has gone.

    `arrivals` rise from time 0. `servers[k]` are on duty for `lengths[k]`, and the last stay on. At most `slots` are.
    """
    count, ends = len(arrivals), jnp.cumsum(lengths)
    if not count:
        return arrivals

    # Each step takes a customer or a change of staff, whichever comes first.
    def step(state: tuple[Array, Array, Array], _: None) -> tuple[tuple[Array, Array, Array], tuple[Array, Array]]:
        free, customer, period = state
        first = jnp.argmin(free)
        start = jnp.where(free[first] > arrivals[customer], free[first], arrivals[customer])
        changes = (period < len(ends) - 1) & (start >= ends[period])
        takes = ~changes & (start <= deadlines[customer])
        free = free.at[first].set(jnp.where(takes, start + services[customer], free[first]))
        change = jnp.where(changes, servers[period + 1] - servers[period], 0)
        free = lax.cond(in_any_scenario(change != 0), _changed, lambda same, *_: same, free, ends[period], change)
        onward = free, customer + jnp.where(changes, 0, 1), period + jnp.where(changes, 1, 0)
        return onward, (jnp.where(changes, count, customer), start)

    on_duty = jnp.where(jnp.arange(slots) < servers[0], 0.0, jnp.inf)
    served, starts = lax.scan(step, (on_duty, jnp.array(0), jnp.array(0)), length=count + len(ends) - 1)[1]
    return jnp.zeros(count).at[served].set(starts, mode="drop")


def offered_starts_by_period(
    arrivals: Array, services: Array, deadlines: Array, servers: Array, lengths: Array, slots: int
) -> Array:
    """`offered_starts` with no reverse derivative. Its inner loop has no branch, so XLA can make it one kernel."""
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
        return (_changed(free, end, change), customer, starts), None

    on_duty = jnp.where(jnp.arange(slots) < servers[0], 0.0, jnp.inf)
    start: tuple[Array, ...] = on_duty, jnp.array(0), jnp.full(len(arrivals), jnp.inf)
    return lax.scan(period, start, (ends, changes))[0][2]
