"""Simulation of a model with a schedule: what happens to those who arrive in each period."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.domains import (
    TracedSizeError,
    counting,
    extended_real,
    largest_whole_number,
    open_probability,
    whole_number,
)
from .._core.measure import measure
from .._core.padding import shared_length
from .._core.parameters import Parametric, Real, parameter
from .._jax.guards import nan_unless
from .._jax.internals.tracers import known_value
from .._sample_paths.fcfs import MAX_SERVERS
from .._sample_paths.fcfs_with_shifts import offered_starts
from ..queues._methods.schedules.base import Day, Scheduled
from .intervals import Interval
from .scheduled_intervals import summarise

# Runs go side by side, as many as hold this many customers between them, up to a number that fills the vector units.
_AT_ONCE, _MOST_TOGETHER = 2**21, 64
# Time goes with the room for arrivals and for servers, so only this little may be nearly doubled.
_FEW = 8


class Design(NamedTuple):
    """Plain whole numbers that set the size of the runs. A run is one day or, if the schedule is cyclic, several."""

    arrivals: int  # room for those of a run
    servers: int
    initial: int
    warmup: int  # days of a run that are not counted
    days: int  # and that are
    runs: int  # room for those of a replication
    replications: int


def design_for(queue: Scheduled, customers: int, warmup: int, replications: int) -> tuple[Design, int]:
    """Whole days, with about `customers` in a replication; and the number of runs in one.

    The sizes are rounded up, so that similar schedules share compiled code. That changes no random number.
    """
    rates, lengths = (known_value(getattr(queue, name)) for name in ("arrival_rates", "period"))
    cyclic = getattr(queue, "cyclic", False)
    servers, initial = shared_length(_largest(queue, "servers"), _FEW), _largest(queue, "initial")
    if rates is None or lengths is None:
        if cyclic:
            raise TracedSizeError("To simulate a cyclic schedule, its arrival rates and periods must not be traced.")
        return Design(customers, servers, initial, 0, 1, 1, replications), 1
    periods = queue._count()
    daily = periods * np.max(np.mean(rates * lengths, axis=-1), initial=0)
    days, early = (math.ceil(count / (daily + periods)) for count in (customers, warmup))
    expected = daily * (days + early if cyclic else 1)
    room = whole_number("The number of arrivals in a run", math.ceil(expected + 7 * expected**0.5 + 10), 1, 10**8)
    room = shared_length(room, _FEW)
    if cyclic:
        return Design(room, servers, 1, early, days, 1, replications), 1
    return Design(room, servers, initial, 0, 1, shared_length(days), replications), days


def _largest(queue: Scheduled, name: str) -> int:
    values = getattr(queue, name, 1)
    known = known_value(values)
    return largest_whole_number(name, values if known is None else known, 0, MAX_SERVERS)


class _Clock(NamedTuple):
    """The work that one server can have done by each time. On this clock every period has speed 1."""

    starts: Array
    done: Array
    speeds: Array

    def at(self, t: Array) -> Array:
        index = jnp.searchsorted(self.starts, t, side="right") - 1
        return self.done[index] + self.speeds[index] * (t - self.starts[index])

    def when(self, work: Array) -> Array:
        """The last time at which it shows `work`."""
        index = jnp.searchsorted(self.done, work, side="right") - 1
        rest = (work - self.done[index]) / self.speeds[index]
        return jnp.where(self.speeds[index] > 0, self.starts[index] + rest, jnp.inf)


def _clock(speeds: Array, lengths: Array) -> _Clock:
    starts, done = (jnp.append(0.0, jnp.cumsum(each[:-1])) for each in (lengths, speeds * lengths))
    return _Clock(starts, done, speeds)


def _run(day: Day, key: Array, design: Design, within: Array) -> dict[str, Array]:
    """For each counted day and period: the number who arrived, and the sum of each measure over them."""
    keys, periods, open_days = jax.random.split(key, 4), len(day.rates), design.warmup + design.days
    # Staff go on as before, so that the last arrivals meet what all others do.
    rates, lengths, speeds, servers = (jnp.tile(each, open_days + design.warmup) for each in day[:4])
    count, expected, clock = open_days * periods, _clock(rates, lengths), _clock(speeds, lengths)
    marks = jnp.cumsum(jax.random.exponential(keys[0], (design.arrivals,)))
    total, end = jnp.sum(rates[:count] * lengths[:count]), jnp.sum(lengths[:count])
    # Each period also has an onlooker, who takes no server. It meets what any arrival does, and counts where few come.
    is_watched = lengths[:count] > 0  # A filler's comes last, and takes no random number from another.
    shares = jax.random.uniform(keys[1], (count,))[jnp.cumsum(is_watched) - 1]
    onlookers = jnp.where(is_watched, clock.starts[:count] + lengths[:count] * shares, end)
    times = jnp.concatenate([jnp.zeros(design.initial), jnp.where(marks < total, expected.when(marks), end), onlookers])
    is_real = jnp.concatenate([np.arange(design.initial) < day.initial, marks < total, jnp.zeros(count, bool)])
    is_quiet = is_watched & ((rates * lengths)[:count] < 1)
    is_counted = jnp.concatenate([jnp.zeros(design.initial, bool), marks < total, is_quiet])
    order = jnp.argsort(times, stable=True)
    times, is_real, is_counted = times[order], is_real[order], is_counted[order]

    services = day.service._sample(keys[2], times.shape)
    if day.first_work is not None:
        services = services.at[0].set(day.first_work)
    patience = jnp.full(times.shape, jnp.inf) if day.patience is None else day.patience._sample(keys[3], times.shape)
    came, deadlines = clock.at(times), jnp.where(jnp.isinf(patience), jnp.inf, clock.at(times + patience))
    starts = offered_starts(
        came, services, jnp.where(is_real, deadlines, -jnp.inf), servers, speeds * lengths, design.servers
    )
    owners = jnp.searchsorted(clock.starts, times, side="right") - 1
    offered = jnp.where((starts == came) & (speeds[owners] > 0), 0.0, clock.when(starts) - times)
    gone = starts > deadlines
    values = {
        "customers": jnp.ones_like(times),
        "mean_wait": jnp.where(gone, patience, offered),
        "mean_sojourn": jnp.where(gone, patience, clock.when(starts + services) - times),
        "prob_wait": offered > 0,
        "prob_abandon": gone,
        "service_level": ~gone & (offered <= within),
    }

    def by_period(each: Array) -> Array:
        sums = jax.ops.segment_sum(jnp.where(is_counted, each, 0.0), owners, count)
        return nan_unless(marks[-1] >= total, sums.reshape(open_days, periods)[design.warmup :])

    return {name: by_period(each) for name, each in values.items()}


class ScheduledExperiment(Parametric):
    queue: Any
    key: Array
    level: Real = parameter(open_probability)
    within: Real = parameter(extended_real)
    runs: Real = parameter(counting)  # in a replication

    def _undeclared_rank(self, leaf: Any) -> int:
        return np.ndim(leaf)

    @measure(design=lambda _, design: design)
    def run(self, design: Design) -> tuple[dict[str, Interval], dict[str, Array]]:
        day, cyclic = lax.stop_gradient(self.queue)._day(), getattr(self.queue, "cyclic", False)
        if cyclic:
            day = day._replace(initial=jnp.zeros(()))
        runs = design.runs * design.replications
        together = max(1, min(_MOST_TOGETHER, _AT_ONCE // design.arrivals, runs))
        keys = jax.random.split(self.key, (-(-runs // together), together))
        group = jax.vmap(lambda key: _run(day, key, design, self.within))
        nothing = jax.tree.map(lambda each: jnp.zeros(each.shape), jax.eval_shape(group, keys[0]))
        is_needed = jnp.arange(len(keys)) * together < self.runs * design.replications
        days = lax.map(lambda item: lax.cond(item[0], group, lambda _: nothing, item[1]), (is_needed, keys))
        # A run that there is only room for counts as one in which nobody came.
        places = self.runs.astype(int) * np.arange(design.replications)[:, None] + np.arange(design.runs)
        is_made = (np.arange(design.runs) < self.runs)[:, None, None]
        shape = design.replications, design.runs * design.days, len(day.rates)
        days = {
            name: jnp.where(is_made, each.reshape(-1, *each.shape[2:])[places], 0.0).reshape(shape)
            for name, each in days.items()
        }
        return summarise(day, days, self.level, design.warmup if cyclic else None)
