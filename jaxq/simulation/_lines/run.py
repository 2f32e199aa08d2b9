"""One run of a production line, by the recursion for the times at which parts leave each machine."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._jax.elementary import stored
from ..._jax.guards import replace_where
from ..._jax.internals.kernels import as_one_kernel
from .._networks.draws import hashed_bits, unit_exponentials, unit_gammas
from ..entries import read, written

# Up to this mean, the failures during one part are counted one by one. JAX's sampler is slower, but for any mean.
_FEW_FAILURES = 20.0


class Times(NamedTuple):
    """How each part (a row) spent its time at each machine (a column)."""

    queued: Array  # in the buffer before the machine
    working: Array
    down: Array
    blocked: Array
    starved: Array  # The time for which the machine waited for this part.


def run_line(line: tuple[Array, ...], can_fail: bool, parts: int, key: Array) -> Times:
    """Send this many parts through a line that starts empty."""
    means, buffers, scvs, failure_rates, repair_means = line
    work_key, repair_key = jax.random.split(key)
    working = stored(means * unit_gammas(work_key, jnp.tile(scvs, parts), hashed_bits).reshape(parts, -1))
    down = jnp.zeros_like(working)
    if can_fail:
        down = repair_means * _repairs(repair_key, (failure_rates * working).ravel()).reshape(parts, -1)
    busy = stored(working + down)
    left = _departures(busy, buffers.astype(int))
    free, left = left[:-1], left[1:]
    arrived = jnp.concatenate([free[:, :1], left[:, :-1]], axis=1)
    started = jnp.maximum(arrived, free)
    return Times(started - arrived, working, down, left - (started + busy), started - free)


def _repairs(key: Array, expected: Array) -> Array:
    """The total of a Poisson number of unit exponential repairs, for each of the `expected` numbers."""
    few_key, many_key, time_key = jax.random.split(key, 3)
    is_many = expected > _FEW_FAILURES
    few = jnp.where(is_many, 0.0, expected)

    def count_one_more(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, found, term, beyond = state
        term = term * few / count
        return count + 1, found + (beyond > 0), term, beyond - term

    # Inversion: the count is the number of terms of the Poisson distribution that it takes to pass a uniform number.
    term, uniform = jnp.exp(-few), jnp.exp(-unit_exponentials(few_key, len(few), hashed_bits))
    start: tuple[Array, ...] = jnp.ones(()), jnp.zeros_like(few), term, uniform - term
    counts = lax.while_loop(lambda state: jnp.any(state[3] > 0), count_one_more, start)[1]
    many = replace_where(jnp.any(is_many), lambda: jax.random.poisson(many_key, expected).astype(float), counts)
    counts = jnp.where(is_many, many, counts)
    return counts * unit_gammas(time_key, 1 / jnp.maximum(counts, 1.0), hashed_bits)


def _departures(busy: Array, buffers: Array) -> Array:
    """When each part leaves each machine, after a row of zeros.

    A part leaves once it is finished, and once the part that is ahead of it by the buffer's places and 1 has left the
    next machine.
    """
    machines, times = busy.shape[1], busy.ravel()
    # How far back in the table that departure is. For the last machine it is before the start, where the time is 0.
    lags = jnp.append((buffers + 1) * machines - 1, len(times) + machines)

    def operate(place: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        table, machine, last = state
        table = written(table, place - 1, last)
        started = jnp.maximum(jnp.where(machine > 0, last, 0.0), read(table, place - machines))
        has_room = read(table, jnp.maximum(place - read(lags, machine), 0))
        left = jnp.maximum(started + read(times, place - machines), has_room)
        return table, jnp.where(machine + 1 < machines, machine + 1, 0), left

    def loop() -> Array:
        end = machines + len(times)
        table, _, last = lax.fori_loop(machines, end, operate, (jnp.zeros(end + 1), jnp.zeros((), int), jnp.zeros(())))
        return written(table, end - 1, last)

    return as_one_kernel(loop, is_long=True)[:-1].reshape(-1, machines)
