"""The figures of each period under any staff, from the forward equations, over all scenarios of the demand."""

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

# The tolerances bound the whole law, and a figure's error is a hundred times less. Scenarios need only the second.
EXACT, ROUGH = Accuracy(1e-6, 2, reversible=False), Accuracy(3e-3, 1, reversible=False)
_GROWTH, _MOST_STATES = 4, 2**18
# Less than this is not told from 0.
_LEAST = 1e-12

# Up to this many periods, over all scenarios, it takes longer to optimise the code than to run it.
_SMALL = 300


@functools.cache
def _compiled(kernel: Callable[..., duty.Outcome], static: tuple[int, ...], with_slopes: bool, is_small: bool) -> Any:
    """`with_slopes`, the servers, the law and the results have a second row: their change in some direction."""

    def plain(servers: Any, law: Any, duties: duty.Duties, arrivals: duty.Arrivals, *more: Any) -> duty.Outcome:
        return kernel(duties._replace(servers=servers), arrivals, law, *more, *static)

    def sloped(servers: Any, law: Any, *rest: Any) -> duty.Outcome:
        both = jax.jvp(lambda *moving: plain(*moving, *rest), (servers[0], law[0]), (servers[1], law[1]))
        return jax.tree.map(lambda *rows: jnp.stack(rows), *both)

    return jit(sloped if with_slopes else plain, lambda *_: is_small)


class Figures(NamedTuple):
    """Of one period. Those that were not asked for are NaN."""

    service_level: Any
    mean_wait: Any
    busy: Any
    laws: list[Any]  # of the number present at its end, by scenario


@functools.cache
def _threads() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count())


class Engine:
    """`servers` are padded with `padded`, so that a file of another length need not be compiled for.

    With a second row, that is a direction in which they change, and each figure comes with its slope.
    """

    def __init__(self, demand: Demand, goal: Goal, patience: float | None, accuracy: Accuracy) -> None:
        self.demand, self.goal, self.accuracy = demand, goal, accuracy
        self.noise = accuracy.tolerance / 100  # in a figure
        self.abandon_rate = 1 / patience if patience else 0.0
        self._size = max(64, 2 ** (len(demand) - 1).bit_length())
        self.loads, service_rates = demand.in_service
        self._constants = self.padded(service_rates), self.padded(demand.lengths), self.abandon_rate
        self.reach = min(math.ceil((goal.target_wait or 0) / demand.lengths.max()), np.ptp(demand.spans, axis=1).max())
        self._states = sizes.holding(self.loads.max())
        self._is_small = len(demand) * len(demand.counts) <= _SMALL
        # Where nobody comes, every moment of every scenario counts alike.
        weights = np.where(demand.arrivals[:, None] > 0, demand.counts, demand.intervals)
        self._weights = weights / weights.sum(axis=(0, 2), keepdims=True)

    def padded(self, values: np.ndarray) -> np.ndarray:
        return np.pad(np.asarray(values, float), (0, self._size - len(values)), mode="edge")

    def step(self, period: int, servers: Any, laws: list[Any] | None, in_full: bool = False) -> Figures:
        """What the goal needs or, `in_full`, all. `laws` are those at the end of the period before."""
        if self.demand.opens[period] or laws is None:
            empty = np.eye(2, self._states) * [[1], [0]]
            laws = [empty if servers.ndim == 2 else empty[0]] * len(self.demand.counts)
        level = wait = found = None
        if self.goal.percentile or (in_full and self.goal.target_wait is not None):
            places = self._places(period, np.atleast_2d(servers)[0])
            level = found = self._over_scenarios(period, servers, laws, places)
        if self.goal.needs_mean_wait or in_full:
            wait = found = self._over_scenarios(period, servers, laws, None)
        assert found is not None
        share, mean = (math.nan * found.busy if each is None else each.value for each in (level, wait))
        return Figures(share, mean, found.busy, found.law)

    def through(self, servers: Any, in_full: bool = False) -> Iterator[Figures]:
        laws = None
        for period in range(len(self.demand)):
            found = self.step(period, servers, laws, in_full)
            laws = found.laws
            yield found

    def demands(self, figures: Figures, servers: float) -> list[tuple[Any, float]]:
        """Each figure that the goal limits, with its limit."""
        goal, found = self.goal, []
        if goal.target_wait is not None:
            late = (1 - figures.service_level, 1 - goal.percentile) if goal.percentile else None
            found.append(late or (figures.mean_wait, goal.target_wait))
        if goal.max_abandon is not None:
            found.append((self.abandon_rate * figures.mean_wait, goal.max_abandon))
        if goal.max_occupancy is not None:
            found.append((figures.busy / max(servers, _LEAST), goal.max_occupancy))
        return found

    def margin(self, period: int, servers: np.ndarray, figures: Figures) -> float:
        """The logarithm of the least ratio of a limit to its figure. The goal is met where it is not negative."""
        if period == self.demand.spans[period, 1] and servers[period] == 0:
            return -1.0  # Somebody must stay for those who are still waiting.
        pairs = self.demands(figures, servers[period])
        return min((math.log(limit / max(value, _LEAST * limit)) for value, limit in pairs), default=0.0)

    def _places(self, period: int, servers: np.ndarray) -> int:
        """Enough places in the queue that nobody beyond them is served in time."""
        ahead, x = slice(period, period + self.reach + 1), self.goal.target_wait or 0
        services = x * np.max(servers[ahead] * self._constants[0][ahead])
        joining = np.maximum(np.diff(servers[ahead]), 0).sum()
        spread = 2 * (-math.log(self.noise)) ** 0.5
        needed = services + joining + spread * services**0.5 + spread**2 / 2
        places = self._states // PLACES
        while places < _MOST_STATES and (places < needed or self.abandon_rate * x > 0.1):
            places *= _GROWTH
        return places

    def _over_scenarios(self, period: int, servers: np.ndarray, laws: list[Any], places: int | None) -> duty.Outcome:
        """The service level, following this many `places`; or without them, the mean wait."""
        demand, lengths = self.demand, self.demand.intervals[period]
        duties = duty.Duties(None, *self._constants, period, *demand.spans[period].tolist())

        def run(scenario: int, law: np.ndarray) -> duty.Outcome:
            arrivals = duty.Arrivals(
                demand.counts[scenario, period] / lengths, lengths, self._weights[scenario, period]
            )
            common, way = (servers, law, duties, arrivals, self.accuracy), (servers.ndim == 2, self._is_small)
            if places is None:
                return _compiled(duty.mean_wait, (), *way)(*common)
            own = int(self.reach), min(places, law.shape[-1] // PLACES)
            return _compiled(duty.service_level, own, *way)(*common, float(self.goal.target_wait or 0))

        def one(scenario: int) -> duty.Outcome:
            with jax.enable_x64(True):  # A thread does not inherit a scoped setting.
                return self._with_room(functools.partial(run, scenario), laws[scenario], period)

        found = [one(0)] if len(laws) == 1 else _threads().map(one, range(len(laws)))
        values, busy, laws, _ = map(list, zip(*found, strict=True))
        return duty.Outcome(sum(values), sum(busy) / len(busy), laws, 0.0)

    def _with_room(self, run: Callable[[np.ndarray], duty.Outcome], law: np.ndarray, period: int) -> duty.Outcome:
        limit, states, chances = self.noise, self._states, np.abs(np.atleast_2d(law)[0])
        while chances[states * 7 // 8 :].sum() > limit / 10 and states < len(chances):
            states *= _GROWTH
        while states <= max(_MOST_STATES, self._states):
            resized = np.zeros((*law.shape[:-1], states))
            resized[..., : len(chances)] = law[..., :states]
            found = duty.Outcome(*map(np.asarray, run(resized)))
            if found.overflow.flat[0] <= 10 * limit and np.isfinite(found.value.flat[0]):
                return found
            states *= _GROWTH
        raise ValueError(
            f"By {self.demand.label(period)} the queue could pass {_MOST_STATES // 2:,} customers, which is too long "
            "to solve. Check the staff, and the unit of the service time."
        )
