"""Simulation of a model with a schedule: one value a period, with confidence limits."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.domains import TracedSizeError, extended_real, open_probability, whole_number
from .._core.guards import nan_unless
from .._core.internals import known_value
from .._core.measure import measure
from .._core.parameters import Parametric, Real, parameter
from .._core.student import student_quantile
from ..queues._methods.paths import tails
from ..queues._methods.paths.servers import MAX_SERVERS
from ..queues._methods.paths.shifts import offered_starts
from ..queues._methods.schedules.base import Day, Scheduled
from .limits import MEANS, Interval, wilson

SHARES = ("prob_wait", "prob_abandon", "service_level")
# Runs go side by side, as many as hold this many customers between them, up to a number that fills the vector units.
_AT_ONCE, _MOST_TOGETHER = 2**21, 64
# An event that was seen, or missed, on fewer days than this is too far from normal for its standard error.
_FEW_DAYS = 10
# A cyclic schedule's warm-up must last this many times as long as the queue takes to forget its start.
_SETTLING = 4


class Design(NamedTuple):
    """Plain whole numbers that set the size of the runs. A run is one day or, if the schedule is cyclic, several."""

    arrivals: int  # room for those of a run
    servers: int
    initial: int
    warmup: int  # days of a run that are not counted
    days: int  # and that are
    runs: int  # in a replication
    replications: int


def design_for(queue: Scheduled, customers: int, warmup: int, replications: int) -> Design:
    """Whole days, with about `customers` in a replication."""
    rates, lengths = (known_value(getattr(queue, name)) for name in ("arrival_rates", "period"))
    cyclic = getattr(queue, "cyclic", False)
    servers, initial = (_largest(queue, name) for name in ("servers", "initial"))
    if rates is None or lengths is None:
        if cyclic:
            raise TracedSizeError("To simulate a cyclic schedule, its arrival rates and periods must not be traced.")
        return Design(customers, servers, initial, 0, 1, 1, replications)
    periods = queue._count()
    daily = periods * np.max(np.mean(rates * lengths, axis=-1), initial=0)
    days, early = (math.ceil(count / (daily + periods)) for count in (customers, warmup))
    expected = daily * (days + early if cyclic else 1)
    room = whole_number("The number of arrivals in a run", math.ceil(expected + 7 * expected**0.5 + 10), 1, 10**8)
    if cyclic:
        return Design(room, servers, 1, early, days, 1, replications)
    return Design(room, servers, initial, 0, 1, days, replications)


def _largest(queue: Scheduled, name: str) -> int:
    values = known_value(getattr(queue, name, 1))
    distinct = [getattr(queue, name)] if values is None else np.unique(values)
    return max([1, *(whole_number(name, value, 0, MAX_SERVERS) for value in distinct)])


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
    return _Clock(*(jnp.append(0.0, jnp.cumsum(each[:-1])) for each in (lengths, speeds * lengths)), speeds)


def _run(day: Day, key: Array, design: Design, within: Array) -> dict[str, Array]:
    """For each counted day and period: the number who arrived, and the sum of each measure over them."""
    keys, periods, open_days = jax.random.split(key, 4), len(day.rates), design.warmup + design.days
    # Staff go on as before, so that the last arrivals meet what all others do.
    rates, lengths, speeds, servers = (jnp.tile(each, open_days + design.warmup) for each in day[:4])
    count, expected, clock = open_days * periods, _clock(rates, lengths), _clock(speeds, lengths)
    marks = jnp.cumsum(jax.random.exponential(keys[0], (design.arrivals,)))
    total, end = jnp.sum(rates[:count] * lengths[:count]), jnp.sum(lengths[:count])
    # Each period also has an onlooker, who takes no server. It stands for a lone arrival where nobody comes.
    onlookers = clock.starts[:count] + lengths[:count] * jax.random.uniform(keys[1], (count,))
    times = jnp.concatenate([jnp.zeros(design.initial), jnp.where(marks < total, expected.when(marks), end), onlookers])
    is_real = jnp.concatenate([np.arange(design.initial) < day.initial, marks < total, jnp.zeros(count, bool)])
    is_counted = jnp.concatenate([jnp.zeros(design.initial, bool), marks < total, rates[:count] == 0])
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


def _interval(name: str, days: dict[str, Array], level: Array, longest: Array) -> Interval:
    """`days` has axes for replications, days and periods. `longest` is a time that a wait which was not seen might take."""
    sums, sizes = jnp.sum(days[name], axis=1), jnp.sum(days["customers"], axis=1)
    count, value = len(sums), jnp.sum(sums, axis=0) / jnp.sum(sizes, axis=0)
    stderr = jnp.std(sums - value * sizes, axis=0, ddof=1) / jnp.mean(sizes, axis=0) / count**0.5
    quantile = student_quantile((1 + level) / 2, count - 1) if count > 1 else jnp.array(jnp.nan)
    events, attended = days[name if name in SHARES else "prob_wait"], jnp.sum(days["customers"] > 0, axis=(0, 1))

    def margin(seen: Array, size: Array | float) -> Array:
        """On the side of an event that was seen on these days, and might come on others, with this size."""
        seen = jnp.sum(seen, axis=(0, 1))
        # A sum over a few days is skewed towards the side that has not been seen.
        usual = quantile * stderr * (1 + quantile / jnp.sqrt(jnp.maximum(seen, 1)))
        return jnp.where(seen < _FEW_DAYS, usual + size * wilson(seen / attended, attended, quantile).above, usual)

    if name in SHARES:
        below, above = margin(events < days["customers"], 1.0), margin(events > 0, 1.0)
    else:
        below, above = quantile * stderr, margin(events > 0, longest)
    high = jnp.minimum(value + above, 1.0 if name in SHARES else jnp.inf)
    endless = jnp.isinf(value)
    found = value, jnp.where(endless, 0.0, stderr), jnp.maximum(value - below, 0.0), high
    return Interval(*found[:2], *(jnp.where(endless, value, limit) for limit in found[2:]))


class ScheduledExperiment(Parametric):
    queue: Any
    key: Array
    level: Real = parameter(open_probability)
    within: Real = parameter(extended_real)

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
        days = lax.map(jax.vmap(lambda key: _run(day, key, design, self.within)), keys)
        shape = design.replications, design.runs * design.days, len(day.rates)
        days = {name: each.reshape(-1, *each.shape[2:])[:runs].reshape(shape) for name, each in days.items()}
        return self._summary(day, days, design, cyclic)

    def _summary(
        self, day: Day, days: dict[str, Array], design: Design, cyclic: bool
    ) -> tuple[dict[str, Interval], dict[str, Array]]:
        service, patient = day.service._moment(1), jnp.array(True)
        if day.patience is not None:
            patient = jnp.isinf(day.patience._moment(1))
        closed = jnp.sum(jnp.where(day.servers * day.speeds > 0, 0.0, day.lengths))
        longest = closed + service * (1 + day.service._scv()) / jnp.min(jnp.where(day.speeds > 0, day.speeds, jnp.inf))
        found = {name: _interval(name, days, self.level, longest) for name in MEANS + SHARES}
        index = tails.of_law(day.service, jnp.sum(days["customers"]), power=2 if cyclic else 1).least
        heavy = index <= tails.NORMAL * (2 if cyclic else 1)
        endless = short = jnp.array(False)
        if cyclic:
            leaving = jnp.sum(jnp.maximum(day.servers - jnp.roll(day.servers, -1), 0.0))
            capacity, arrivals = day.servers * day.speeds @ day.lengths / service, day.rates @ day.lengths
            # Those who leave finish a part of a service, which is a whole one only if it is exponential.
            slack = 1 - arrivals / (capacity + leaving * (1 + day.service._scv()) / 2)
            endless = patient & ~(slack > 0) & ((leaving == 0) | (day.service._scv() == 1))
            memory = jnp.max(found["mean_sojourn"].value) + jnp.where(
                patient, jnp.min(found["mean_wait"].value) / slack, 0
            )
            short = ~endless & ((design.warmup * jnp.sum(day.lengths) < _SETTLING * memory) | (patient & ~(slack > 0)))
        strands = patient & (day.servers[-1] * day.speeds[-1] == 0) & (not cyclic)
        limits = {"mean_wait": jnp.inf, "mean_sojourn": jnp.inf, "prob_wait": 1.0, "service_level": 0.0}
        for name, interval in found.items():
            value, stderr, low, high = interval.value, interval.stderr, interval.low, interval.high
            if name in MEANS:
                high = jnp.where(heavy | short | strands, jnp.inf, high)
            elif name == "service_level":
                low = jnp.where(short, 0.0, low)
            else:
                high = jnp.where(patient & (name == "prob_abandon"), value, jnp.where(short, 1.0, high))
            value, low, high = (jnp.where(endless, limits.get(name, 0.0), x) for x in (value, low, high))
            found[name] = Interval(value, jnp.where(endless, 0.0, stderr), low, high)
        found["prob_blocked"] = Interval(*[jnp.zeros_like(day.rates)] * 4)
        doubts = {"drift": jnp.array(False), "short": short, "heavy": heavy}
        return found, {name: applies.astype(float) for name, applies in doubts.items()}
