"""Simulation of a model with a schedule. Each period's measures are over the customers who arrive in it."""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .._core import domains
from .._core.measure import measure
from .._core.padding import shared_length, trimmed
from .._core.parameters import Real, parameter
from .._jax.fingerprint import contents
from .._jax.guards import nan_unless
from .._jax.internals.tracers import is_outside_transformations, known_value
from .._jax.sharding import involves_a_mesh
from .._sample_paths.fcfs import MAX_SERVERS
from .._sample_paths.fcfs_with_shifts import offered_starts
from ..distributions.base import Distribution
from ..queues._methods.schedules.base import Day, Scheduled
from .experiment import Experiment, group_size
from .intervals import Findings
from .quantiles import ABSENT, kept, pooled_quantiles, stride_for, thinned, with_limits
from .scheduled_intervals import summarise

# The running time is proportional to the room for arrivals and for servers. So only sizes up to this one may be
# nearly doubled when they are rounded up to share compiled code.
_FEW = 8
# Room for this many servers adds little to a run's time, and spares a search over servers its compilations.
_LEAST_SERVERS = 64
# The most service times that are kept from one call to the next: 32 MB.
_MOST_KEPT = 2**22
# Each set of quantiles, and the mean of the same times.
_QUANTILES = {"wait_quantile": "mean_wait", "sojourn_quantile": "mean_sojourn"}


class Design(NamedTuple):
    """The sizes of the arrays. A run is one day (one pass through the schedule), or several if it is cyclic."""

    arrivals: int  # The room for arrivals in a run.
    servers: int  # The room for servers.
    initial: int  # The room for customers who are present at time 0.
    warmup: int  # The days at the start of a run that are not counted.
    days: int  # The days of a run that are counted.
    runs: int  # The room for runs in a replication.

    def customers(self, periods: int) -> int:
        """The room for a run's customers, with a virtual one in each period."""
        return self.initial + self.arrivals + (self.warmup + self.days) * periods


def simulate_schedule(
    queue: Scheduled,
    key: Array,
    level: ArrayLike,
    customers: int,
    warmup: int,
    count: int,
    within: ArrayLike | None,
    quantiles: Array | None,
) -> Findings:
    """Run `count` replications. The other arguments are those of `simulate`."""
    target = domains.checked("within", 0.0 if within is None else within, domains.non_negative)
    design, runs = _design_for(queue._prepared(), customers, warmup)
    padded = queue._with_fillers()
    services = _shared_services(padded, key, design, count)
    found, doubts = ScheduledExperiment(
        padded, key, level, within=target, runs=float(runs), services=services, quantiles=quantiles
    ).run(design, count)
    if within is None:
        del found["service_level"]
    found = trimmed(found, queue._prepared()._count(), in_front=True)
    for name in _QUANTILES if quantiles is not None else ():
        found[name] = jax.tree.map(lambda part: part.swapaxes(-1, -2), found[name])
    return found, doubts


def _design_for(queue: Scheduled, customers: int, warmup: int) -> tuple[Design, int]:
    """The design in which a replication has whole days with about `customers` arrivals, and its number of runs.

    The sizes are rounded up, so that similar schedules share compiled code. That changes no random number.
    """
    rates, lengths = (known_value(getattr(queue, name)) for name in ("arrival_rates", "period"))
    cyclic = getattr(queue, "cyclic", False)
    most, initial = _largest(queue, "servers"), _largest(queue, "initial")
    servers = _FEW if most <= _FEW else max(_LEAST_SERVERS, shared_length(most, _FEW))
    if rates is None or lengths is None:
        if cyclic:
            raise domains.TracedSizeError(
                "To simulate a cyclic schedule, its arrival rates and periods must not be traced."
            )
        return Design(customers, servers, initial, 0, 1, 1), 1
    periods = queue._count()
    daily = periods * np.max(np.mean(rates * lengths, axis=-1), initial=0)
    days, early = (math.ceil(count / (daily + periods)) for count in (customers, warmup))
    expected = daily * (days + early if cyclic else 1)
    most = math.ceil(expected + 7 * expected**0.5 + 10)  # Seven standard deviations above the Poisson mean.
    room = shared_length(domains.whole_number("The number of arrivals in a run", most, 1, 10**8), _FEW)
    if cyclic:
        return Design(room, servers, 1, early, days, 1), 1
    return Design(room, servers, initial, 0, 1, shared_length(days)), days


def _largest(queue: Scheduled, name: str) -> int:
    values = getattr(queue, name, 1)
    known = known_value(values)
    return domains.largest_whole_number(name, values if known is None else known, 0, MAX_SERVERS)


def _shared_services(queue: Scheduled, key: Array, design: Design, count: int) -> Array | None:
    """The service times of every run, or None if the runs are to draw their own, which are the same.

    Drawing can take most of a simulation's time. A search over servers draws the same times again and again, so the
    latest are kept.
    """
    service, customers, runs = getattr(queue, "service", None), design.customers(queue._count()), design.runs * count
    if service is None or customers * runs > _MOST_KEPT or not is_outside_transformations() or involves_a_mesh(queue):
        return None
    ready = service._prepared()
    if any(shape for _, shape in ready._scenario_shapes()) or not ready._is_all_built_in():
        return None
    draw = functools.partial(_Services(ready, key, 0.5).draw, (customers, runs, group_size(design.arrivals)))
    leaves, tree = jax.tree.flatten((ready, key))
    return _latest(_Keyed((tree, *map(contents, leaves), *draw.args), draw))


@dataclasses.dataclass(frozen=True)
class _Keyed:
    key: Hashable
    compute: Callable[[], Array] = dataclasses.field(compare=False)


@functools.lru_cache(maxsize=1)
def _latest(job: _Keyed) -> Array:
    return job.compute()


def _draw_services(service: Distribution, key: Array, customers: int) -> Array:
    return service._sample(jax.random.split(key, 4)[2], (customers,))


class _Services(Experiment):
    @measure(sizes=lambda _, value: value)
    def draw(self, sizes: tuple[int, int, int]) -> Array:
        customers, runs, most = sizes
        return self._replicate(jax.vmap(lambda key: _draw_services(self.queue, key, customers)), runs, most)


class _Clock(NamedTuple):
    """A change of time scale: the cumulative work that one server can do. In that time, every period has speed 1."""

    starts: Array
    done: Array
    speeds: Array

    def at(self, t: Array) -> Array:
        index = jnp.searchsorted(self.starts, t, side="right") - 1
        return self.done[index] + self.speeds[index] * (t - self.starts[index])

    def when(self, work: Array) -> Array:
        """The inverse of `at`: the latest time at which the cumulative work is `work`."""
        index = jnp.searchsorted(self.done, work, side="right") - 1
        rest = (work - self.done[index]) / self.speeds[index]
        return jnp.where(self.speeds[index] > 0, self.starts[index] + rest, jnp.inf)


def _clock(speeds: Array, lengths: Array) -> _Clock:
    starts, done = (jnp.append(0.0, jnp.cumsum(each[:-1])) for each in (lengths, speeds * lengths))
    return _Clock(starts, done, speeds)


def _run(
    day: Day, key: Array, services: Array | None, design: Design, within: Array, stride: int | None
) -> tuple[dict[str, Array], dict[str, Array]]:
    """Simulate one run. For each counted day and period, give the number of arrivals and each measure's sum.

    With a `stride`, also give the times that are kept for quantiles, and the period of each.
    """
    keys, periods, open_days = jax.random.split(key, 4), len(day.rates), design.warmup + design.days
    # The schedule continues after the last arrival, so that the last customers meet the same staffing as the others.
    rates, lengths, speeds, servers = (jnp.tile(each, open_days + design.warmup) for each in day[:4])
    count, expected, clock = open_days * periods, _clock(rates, lengths), _clock(speeds, lengths)
    marks = jnp.cumsum(jax.random.exponential(keys[0], (design.arrivals,)))
    total, end = jnp.sum(rates[:count] * lengths[:count]), jnp.sum(lengths[:count])
    # Each period also has a virtual customer at a random time, who takes no server. It sees what any arrival would see,
    # and is counted in the periods that expect less than one arrival.
    # That of a padding period, which has no length, comes last and uses up no other period's random number.
    is_watched = lengths[:count] > 0
    shares = jax.random.uniform(keys[1], (count,))[jnp.cumsum(is_watched) - 1]
    virtual = jnp.where(is_watched, clock.starts[:count] + lengths[:count] * shares, end)
    times = jnp.concatenate([jnp.zeros(design.initial), jnp.where(marks < total, expected.when(marks), end), virtual])
    is_real = jnp.concatenate([np.arange(design.initial) < day.initial, marks < total, jnp.zeros(count, bool)])
    is_quiet = is_watched & ((rates * lengths)[:count] < 1)
    is_counted = jnp.concatenate([jnp.zeros(design.initial, bool), marks < total, is_quiet])
    order = jnp.argsort(times, stable=True)
    times, is_real, is_counted = times[order], is_real[order], is_counted[order]

    if services is None:
        services = _draw_services(day.service, key, len(times))
    if day.first_work is not None:
        services = services.at[0].set(day.first_work)
    patience = jnp.full(times.shape, jnp.inf) if day.patience is None else day.patience._sample(keys[3], times.shape)
    came, deadlines = clock.at(times), jnp.where(jnp.isinf(patience), jnp.inf, clock.at(times + patience))
    starts = offered_starts(
        came, services, jnp.where(is_real, deadlines, -jnp.inf), servers, speeds * lengths, design.servers
    )
    owners = jnp.searchsorted(clock.starts, times, side="right") - 1
    offered = jnp.where((starts == came) & (speeds[owners] > 0), 0.0, clock.when(starts) - times)
    abandoned = starts > deadlines
    values = {
        "customers": jnp.ones_like(times),
        "mean_wait": jnp.where(abandoned, patience, offered),
        "mean_sojourn": jnp.where(abandoned, patience, clock.when(starts + services) - times),
        "prob_wait": offered > 0,
        "prob_abandon": abandoned,
        "service_level": ~abandoned & (offered <= within),
    }

    def by_period(each: Array) -> Array:
        sums = jax.ops.segment_sum(jnp.where(is_counted, each, 0.0), owners, count)
        return nan_unless(marks[-1] >= total, sums.reshape(open_days, periods)[design.warmup :])

    samples = {}
    if stride is not None:
        samples["period"], is_kept = thinned(owners % periods, stride), is_counted & (owners >= design.warmup * periods)
        for name, mean in _QUANTILES.items():
            samples[name] = kept(nan_unless(marks[-1] >= total, values[mean]), is_kept, stride)
    return {name: by_period(each) for name, each in values.items()}, samples


class ScheduledExperiment(Experiment):
    within: Real = parameter(domains.extended_real)
    runs: Real = parameter(domains.counting)  # The runs in a replication, which is at most the design's room for them.
    services: Array | None = None

    def _estimate(self, design: Design, replications: int, quantile: Array) -> Findings:
        day, cyclic = lax.stop_gradient(self.queue)._day(), getattr(self.queue, "cyclic", False)
        if cyclic:
            day = day._replace(initial=jnp.zeros(()))
        room, needed = design.runs * replications, self.runs * replications
        stride = None if self.quantiles is None else stride_for(room * design.customers(len(day.rates)))
        run_group = jax.vmap(lambda key, services: _run(day, key, services, design, self.within, stride))
        runs, samples = self._replicate(run_group, room, group_size(design.arrivals), needed, self.services)
        # Deal the runs out to the replications. A place for a run that is not needed counts as one with no arrivals.
        places = self.runs.astype(int) * np.arange(replications)[:, None] + np.arange(design.runs)
        is_needed = (np.arange(design.runs) < self.runs)[:, None, None]
        shape = replications, design.runs * design.days, len(day.rates)
        days = {name: jnp.where(is_needed, sums[places], 0.0).reshape(shape) for name, sums in runs.items()}
        found, doubts = summarise(day, days, quantile, design.warmup if cyclic else None)
        for name in _QUANTILES if samples else ():
            times = jnp.where(is_needed[..., 0], samples[name][places], ABSENT)
            estimate = pooled_quantiles(times, self.quantiles, quantile, samples["period"][places], len(day.rates))
            estimate = with_limits(estimate, doubts["unstable cycle"], doubts["short"])
            found[name] = jax.tree.map(jnp.transpose, estimate)  # The periods stay last until their padding is cut.
        return found, doubts
