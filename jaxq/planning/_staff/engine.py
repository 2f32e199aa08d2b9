"""Each period's performance under any schedule, from the Kolmogorov forward equations, over all the scenarios."""

import functools
import math
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._jax.compiling import jit
from ..._jax.placement import on_a_cpu
from ..._numerics.linear_ode import Accuracy
from ...queues._methods.schedules import duty, sizes
from ...queues._methods.schedules.service_level import PLACES
from .demand import Demand
from .findings import Goal

# The tolerances bound the error of the whole distribution, and a measure's error is a hundred times smaller. `ROUGH` is
# enough for the scenarios of a forecast.
EXACT, ROUGH = Accuracy(1e-6, 2), Accuracy(3e-3, 1)
# A chain that overflows is solved again with this many times the states, up to the limit.
_GROWTH, _MAX_STATES = 4, 2**18
# A value below this is not distinguished from 0.
_TINY = 1e-12

# A mean wait of those who are served is unknown if they are fewer than this share of the arrivals.
_HARDLY_ANY = 1e-6
# Services are long if they last more than this share of a period. Most of a server's last one is then overtime.
_LONG_SERVICES = 0.5

# Up to this many periods, over all scenarios, it takes longer to optimise the code than to run it.
_SMALL = 300


Solver = Callable[[int, np.ndarray], duty.Outcome]  # solves one period, given a scenario and its distribution before


@functools.cache
def compiled(kernel: Callable[..., duty.Outcome], static: tuple[int, ...], with_tangents: bool, is_small: bool) -> Any:
    """The compiled `kernel`.

    With `with_tangents`, the servers, the distribution and the results have a second row: a directional derivative.
    """

    def plain(servers: Any, pmf: Any, duties: duty.Duties, arrivals: duty.Arrivals, *more: Any) -> duty.Outcome:
        return kernel(duties._replace(servers=servers), arrivals, pmf, *more, *static)

    def with_derivative(servers: Any, pmf: Any, *rest: Any) -> duty.Outcome:
        both = jax.jvp(lambda *moving: plain(*moving, *rest), (servers[0], pmf[0]), (servers[1], pmf[1]))
        return jax.tree.map(lambda *rows: jnp.stack(rows), *both)

    return jit(with_derivative if with_tangents else plain, lambda *_: is_small)


class Figures(NamedTuple):
    """The measures of one period. Those that were not computed are NaN."""

    service_level: Any
    mean_wait: Any
    busy: Any  # the mean number of busy servers
    pmfs: list[Any]  # for each scenario, the distribution of the number in the system at the period's end


@functools.cache
def _threads() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count())


class Engine:
    """Solves one period at a time, so that a search can change the schedule as it goes.

    Its methods take `servers` that `padded` has brought to a standard length, so that a file of another length reuses
    the compiled code. If `servers` has a second row, that is a direction of change, and each measure comes with its
    derivative in that direction.
    """

    def __init__(self, demand: Demand, goal: Goal, patience: float | None, accuracy: Accuracy) -> None:
        self.demand, self.goal, self.accuracy = demand, goal, accuracy
        self.noise = accuracy.tolerance / 100  # the numerical error of a measure
        self.abandon_rate = 1 / patience if patience else 0.0
        self.abandons = goal["abandons"] if patience else "missed"
        self.needs_mean_wait = not goal["percentile"] or goal["max_abandon"] is not None or self.abandons == "ignored"
        self.has_long_services = bool(demand.services.max() > _LONG_SERVICES * demand.lengths.max())
        # For each period, the first and the last of those that share its queue.
        self.spans = demand.spans
        # The index of the first period that is worked again after the last one. If None, the last staff stay on.
        self.repeats_from: int | None = None
        self.effort = 0.0  # the work done so far, in solutions of one period of a small queue
        self._dearness = 1.0  # the work of one solution, beside that of the simplest kind
        self._size = max(64, 2 ** (len(demand) - 1).bit_length())
        self.loads, service_rates = demand.in_service
        self._constants = self.padded(service_rates), self.padded(demand.lengths), self.abandon_rate
        # The number of later periods that a wait of `target_wait` can run into.
        self.reach = min(
            math.ceil((goal["target_wait"] or 0) / demand.lengths.max()), np.ptp(demand.spans, axis=1).max()
        )
        self._states = sizes.holding(self.loads.max())
        self._is_small = len(demand) * len(demand.counts) <= _SMALL
        # Measures are weighted by arrivals or, in a period with none, by time.
        weights = np.where(demand.arrivals[:, None] > 0, demand.counts, demand.intervals)
        self._weights = weights / weights.sum(axis=(0, 2), keepdims=True)

    def padded(self, values: np.ndarray) -> np.ndarray:
        return np.pad(np.asarray(values, float), (0, self._size - len(values)), mode="edge")

    def step(self, period: int, servers: Any, pmfs: list[Any] | None, in_full: bool = False) -> Figures:
        """The measures that the goal needs or, with `in_full`, all. `pmfs` are from the end of the period before."""
        pmfs = self._at_start(period, servers, pmfs)
        level = wait = found = None
        if self.goal["percentile"] or (in_full and self.goal["target_wait"] is not None):
            level = found = self._over_scenarios(period, pmfs, self._level_solver(period, servers))
        if self.needs_mean_wait or in_full:
            wait = found = self._over_scenarios(period, pmfs, self._wait_solver(period, servers, 0.0))
        assert found is not None
        share, mean = (math.nan * found.busy if each is None else each.value for each in (level, wait))
        return Figures(self._by_convention(share, mean), mean, found.busy, found.pmf)

    def _by_convention(self, share: Any, mean_wait: Any) -> Any:
        """The service level, from the share that `_level_solver` gives. Each may have a second row, its derivative."""
        one = np.array([1.0, 0.0]) if np.ndim(share) else 1.0
        if self.abandons == "answered":  # To miss the target, the offered wait and the patience must both exceed it.
            return one - (one - share) * math.exp(-self.abandon_rate * (self.goal["target_wait"] or 0))
        if self.abandons == "ignored":
            served = max(1 - self.abandon_rate * np.ravel(mean_wait)[0], _HARDLY_ANY)
            level = share / served
            if np.ndim(share):
                level[1] += level[0] * self.abandon_rate * mean_wait[1] / served
            return level
        return share

    def answer_wait(self, period: int, servers: np.ndarray, pmfs: list[Any] | None, mean_wait: float) -> float:
        """The mean wait of those who are served (ASA). `pmfs` are from the end of the period before.

        With the offered wait V, a customer who abandons at the rate r is served with the probability E exp(-r V),
        which is 1 - r times the mean wait. The ASA is the derivative of minus its logarithm in that customer's own r.
        """
        rate, step = self.abandon_rate, self.noise**0.5
        if rate == 0:
            return mean_wait
        solver = self._wait_solver(period, servers, rate * step)
        hastier = self._over_scenarios(period, self._at_start(period, servers, pmfs), solver).value
        rates, waits = rate * np.array([1, 1 + step]), np.array([mean_wait, hastier])
        if np.max(rates * waits) > 1 - _HARDLY_ANY:
            return math.nan
        # The logarithm is nearly proportional to r, so a finite difference of their ratio is the more accurate.
        ratios = -np.log1p(-rates * waits) / rates
        return max(ratios[0] + (ratios[1] - ratios[0]) / step, 0.0)

    def capacity_after(self, period: int, servers: np.ndarray) -> float:
        """The rate at which those are served who are still waiting after `period`, the last of its span."""
        return float(servers[period] / self.demand.services[period])

    def keeps_up(self, servers: np.ndarray) -> bool:
        """Whether the staff do enough of the work in their own hours. Only a backlog sets such a limit."""
        return True

    def through(self, servers: Any, in_full: bool = False) -> Iterator[Figures]:
        """The measures of each period in turn."""
        pmfs = None
        for period in range(len(self.demand)):
            found = self.step(period, servers, pmfs, in_full)
            pmfs = found.pmfs
            yield found

    def constraints(self, figures: Figures, servers: float) -> list[tuple[Any, float]]:
        """Each quantity that the goal limits, with its upper limit."""
        goal, found = self.goal, []
        if goal["target_wait"] is not None:
            late = (1 - figures.service_level, 1 - goal["percentile"]) if goal["percentile"] else None
            found.append(late or (figures.mean_wait, goal["target_wait"]))
        if goal["max_abandon"] is not None:
            found.append((self.abandon_rate * figures.mean_wait, goal["max_abandon"]))
        if goal["max_occupancy"] is not None:
            found.append((figures.busy / max(servers, _TINY), goal["max_occupancy"]))
        return found

    def margin(self, period: int, servers: np.ndarray, figures: Figures) -> float:
        """The smallest log(limit / value) among the constraints. The period meets the goal if it is not negative."""
        if period == self.spans[period, 1] and self.capacity_after(period, servers) == 0:
            return -1.0  # Somebody must stay for those who are still waiting.
        pairs = self.constraints(figures, servers[period])
        return min((math.log(limit / max(value, _TINY * limit)) for value, limit in pairs), default=0.0)

    def _places(self, period: int, servers: np.ndarray) -> int:
        """A number of places in the queue so large that nobody behind them could be served within the target wait."""
        ahead, x = slice(period, period + self.reach + 1), self.goal["target_wait"] or 0
        services = x * np.max(servers[ahead] * self._constants[0][ahead])
        joining = np.maximum(np.diff(servers[ahead]), 0).sum()
        spread = 2 * (-math.log(self.noise)) ** 0.5
        needed = services + joining + spread * services**0.5 + spread**2 / 2
        places = self._states // PLACES
        while places < _MAX_STATES and (places < needed or self.abandon_rate * x > 0.1):
            places *= _GROWTH
        return places

    def effort_of(self, pmfs: list[Any]) -> float:
        """The work of solving a period that ends with these distributions."""
        return self._dearness * sum(pmf.shape[-1] for pmf in pmfs) / sizes.FEWEST

    def _at_start(self, period: int, servers: np.ndarray, pmfs: list[Any] | None) -> list[Any]:
        """The distributions at the start of `period`, from those at the end of the period before."""
        if pmfs is not None and not self.demand.opens[period]:
            return pmfs
        empty = np.eye(2, self._states) * [[1], [0]]
        return [empty if servers.ndim == 2 else empty[0]] * len(self.demand.counts)

    def _arrivals(self, period: int, scenario: int) -> duty.Arrivals:
        lengths = self.demand.intervals[period]
        return duty.Arrivals(self.demand.counts[scenario, period] / lengths, lengths, self._weights[scenario, period])

    def _duties(self, period: int) -> duty.Duties:
        return duty.Duties(None, *self._constants, period, *self.spans[period].tolist())

    def _level_solver(self, period: int, servers: np.ndarray) -> Solver:
        """For the share who are served in time or, if abandonment counts as an answer, who would be if they waited."""
        duties, places = self._duties(period), self._places(period, np.atleast_2d(servers)[0])
        x = float(self.goal["target_wait"] or 0)

        def run(scenario: int, pmf: np.ndarray) -> duty.Outcome:
            static = int(self.reach), min(places, pmf.shape[-1] // PLACES), self.abandons != "answered"
            kernel = compiled(duty.service_level, static, servers.ndim == 2, self._is_small)
            return kernel(servers, pmf, duties, self._arrivals(period, scenario), self.accuracy, x)

        return run

    def _wait_solver(self, period: int, servers: np.ndarray, extra: float) -> Solver:
        """For the mean wait of a customer whose abandonment rate is higher than the others' by `extra`."""
        duties, kernel = self._duties(period), compiled(duty.mean_wait, (), servers.ndim == 2, self._is_small)

        def run(scenario: int, pmf: np.ndarray) -> duty.Outcome:
            return kernel(servers, pmf, duties, self._arrivals(period, scenario), self.accuracy, extra)

        return run

    def _over_scenarios(self, period: int, pmfs: list[Any], run: Solver) -> duty.Outcome:
        def one(scenario: int) -> duty.Outcome:
            with jax.enable_x64(True), on_a_cpu():  # A thread does not inherit a scoped setting.
                return self._with_enough_states(functools.partial(run, scenario), pmfs[scenario], period)

        found = [one(0)] if len(pmfs) == 1 else _threads().map(one, range(len(pmfs)))
        values, busy, pmfs, _ = map(list, zip(*found, strict=True))
        self.effort += self.effort_of(pmfs)
        return duty.Outcome(sum(values), sum(busy) / len(busy), pmfs, 0.0)

    def _with_enough_states(
        self, run: Callable[[np.ndarray], duty.Outcome], pmf: np.ndarray, period: int
    ) -> duty.Outcome:
        """`run(pmf)`, with the states increased until almost no probability overflows the last one."""
        limit, states, probabilities = self.noise, self._states, np.abs(np.atleast_2d(pmf)[0])
        while probabilities[states * 7 // 8 :].sum() > limit / 10 and states < len(probabilities):
            states *= _GROWTH
        while states <= max(_MAX_STATES, self._states):
            resized = np.zeros((*pmf.shape[:-1], states))
            resized[..., : len(probabilities)] = pmf[..., :states]
            found = duty.Outcome(*map(np.asarray, run(resized)))
            if found.overflow.flat[0] <= 10 * limit and np.isfinite(found.value.flat[0]):
                return found
            states *= _GROWTH
        raise ValueError(
            f"By {self.demand.label(period)} the queue could exceed {_MAX_STATES // 2:,} customers, which is too long "
            "to solve. Check the staff, and the unit of the service time."
        )
