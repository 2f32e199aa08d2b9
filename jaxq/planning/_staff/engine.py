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

# Up to this many periods, over all scenarios, it takes longer to optimise the code than to run it.
_SMALL = 300


@functools.cache
def _compiled(kernel: Callable[..., duty.Outcome], static: tuple[int, ...], with_tangents: bool, is_small: bool) -> Any:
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
        self.needs_mean_wait = goal["percentile"] is None or goal["max_abandon"] is not None
        self.abandon_rate = 1 / patience if patience else 0.0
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
        if self.demand.opens[period] or pmfs is None:
            empty = np.eye(2, self._states) * [[1], [0]]
            pmfs = [empty if servers.ndim == 2 else empty[0]] * len(self.demand.counts)
        level = wait = found = None
        if self.goal["percentile"] or (in_full and self.goal["target_wait"] is not None):
            places = self._places(period, np.atleast_2d(servers)[0])
            level = found = self._over_scenarios(period, servers, pmfs, places)
        if self.needs_mean_wait or in_full:
            wait = found = self._over_scenarios(period, servers, pmfs, None)
        assert found is not None
        share, mean = (math.nan * found.busy if each is None else each.value for each in (level, wait))
        return Figures(share, mean, found.busy, found.pmf)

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
        if period == self.demand.spans[period, 1] and servers[period] == 0:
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

    def _over_scenarios(self, period: int, servers: np.ndarray, pmfs: list[Any], places: int | None) -> duty.Outcome:
        """The service level, from this many `places` in the queue. If `places` is None, the mean wait."""
        demand, lengths = self.demand, self.demand.intervals[period]
        duties = duty.Duties(None, *self._constants, period, *demand.spans[period].tolist())

        def run(scenario: int, pmf: np.ndarray) -> duty.Outcome:
            rates = demand.counts[scenario, period] / lengths
            arrivals = duty.Arrivals(rates, lengths, self._weights[scenario, period])
            common, variant = (servers, pmf, duties, arrivals, self.accuracy), (servers.ndim == 2, self._is_small)
            if places is None:
                return _compiled(duty.mean_wait, (), *variant)(*common)
            own = int(self.reach), min(places, pmf.shape[-1] // PLACES)
            return _compiled(duty.service_level, own, *variant)(*common, float(self.goal["target_wait"] or 0))

        def one(scenario: int) -> duty.Outcome:
            with jax.enable_x64(True):  # A thread does not inherit a scoped setting.
                return self._with_enough_states(functools.partial(run, scenario), pmfs[scenario], period)

        found = [one(0)] if len(pmfs) == 1 else _threads().map(one, range(len(pmfs)))
        values, busy, pmfs, _ = map(list, zip(*found, strict=True))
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
