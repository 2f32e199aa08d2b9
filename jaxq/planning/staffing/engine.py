"""The figures of each period under any staff, from the forward equations, over all scenarios of the demand."""

import functools
import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._core.compiling import jit
from ..._core.evolution import Accuracy
from ..._core.internals import is_traced, known_value
from ...queues._methods.schedules import duty, sizes
from ...queues._methods.schedules.deadlines import PLACES
from .demand import Demand
from .findings import Goal

# A forecast's own error dwarfs the second.
EXACT, ROUGH = Accuracy(1e-8, 2), Accuracy(1e-4, 1)
_GROWTH, _MOST_STATES = 4, 2**18
# Less than this is not told from 0.
_LEAST = 1e-12

_service_level = jit(duty.service_level, static_argnums=(5, 6))
_mean_wait = jit(duty.mean_wait)


class Figures(NamedTuple):
    """Of one period. Those that were not asked for are NaN."""

    service_level: Any
    mean_wait: Any
    busy: Any
    laws: list[Any]  # of the number present at its end, by scenario


@functools.cache
def _threads() -> ThreadPoolExecutor:
    return ThreadPoolExecutor()


class Engine:
    """`servers` are padded with `padded`, so that a file of another length need not be compiled for."""

    def __init__(self, demand: Demand, goal: Goal, patience: float | None, accuracy: Accuracy) -> None:
        self.demand, self.goal, self.accuracy = demand, goal, accuracy
        self.abandon_rate = 1 / patience if patience else 0.0
        self._size = max(64, 2 ** (len(demand) - 1).bit_length())
        self._constants = self.padded(1 / demand.services), self.padded(demand.lengths), self.abandon_rate
        self.reach = min(math.ceil((goal.target_wait or 0) / demand.lengths.max()), np.ptp(demand.spans, axis=1).max())
        self.loads = _offered_loads(demand)
        self._states = sizes.holding(self.loads.max())
        # Each size is compiled, which is worth while only for many scenarios.
        self._growth = _GROWTH if len(demand.counts) == 1 else 2
        # Where nobody comes, every moment of every scenario counts alike.
        weights = np.where(demand.arrivals[:, None] > 0, demand.counts, demand.intervals)
        self._weights = weights / weights.sum(axis=(0, 2), keepdims=True)

    def padded(self, values: np.ndarray) -> np.ndarray:
        return np.pad(np.asarray(values, float), (0, self._size - len(values)), mode="edge")

    def step(self, period: int, servers: Any, laws: list[Any] | None, in_full: bool = False) -> Figures:
        """What the goal needs or, `in_full`, all. `laws` are those at the end of the period before."""
        if self.demand.opens[period] or laws is None:
            laws = [np.eye(1, self._states)[0]] * len(self.demand.counts)
        level = wait = found = None
        if self.goal.percentile or (in_full and self.goal.target_wait is not None):
            places = self._places(period, known_value(servers))  # type: ignore[arg-type]

            def in_time(duties: duty.Duties, arrivals: duty.Arrivals, law: Any, accuracy: Accuracy) -> duty.Outcome:
                more = float(self.goal.target_wait or 0), int(self.reach), min(places, len(law) // PLACES)
                return _service_level(duties, arrivals, law, accuracy, *more)

            level = found = self._over_scenarios(in_time, period, servers, laws)
        if self.goal.needs_mean_wait or in_full:
            wait = found = self._over_scenarios(_mean_wait, period, servers, laws)
        assert found is not None
        return Figures(*(math.nan if each is None else each.value for each in (level, wait)), found.busy, found.law)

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
        spread = 2 * (-math.log(self.accuracy.tolerance)) ** 0.5  # type: ignore[arg-type]
        needed = services + joining + spread * services**0.5 + spread**2 / 2
        places = self._states // PLACES
        while places < _MOST_STATES and (places < needed or self.abandon_rate * x > 0.1):
            places *= _GROWTH
        return places

    def _over_scenarios(self, kernel: Callable[..., Any], period: int, servers: Any, laws: list[Any]) -> duty.Outcome:
        demand = self.demand
        duties = duty.Duties(servers, *self._constants, period, *demand.spans[period].tolist())

        def one(scenario: int) -> duty.Outcome:
            lengths = demand.intervals[period]
            arrivals = duty.Arrivals(
                demand.counts[scenario, period] / lengths, lengths, self._weights[scenario, period]
            )
            with jax.enable_x64(True):  # A thread does not inherit a scoped setting.
                return self._with_room(lambda law: kernel(duties, arrivals, law, self.accuracy), laws[scenario], period)

        found = [one(0)] if len(laws) == 1 else list(_threads().map(one, range(len(laws))))
        if len(found) == 1:
            return found[0]._replace(law=[found[0].law])
        values, busy, laws, _ = map(list, zip(*found, strict=True))
        return duty.Outcome(sum(values), sum(busy) / len(busy), laws, 0.0)

    def _with_room(self, run: Callable[[Any], duty.Outcome], law: Any, period: int) -> duty.Outcome:
        limit, states, known = float(self.accuracy.tolerance), self._states, np.abs(known_value(law))  # type: ignore[arg-type]
        while known[states * 3 // 4 :].sum() > limit / 10 and states < len(known):
            states *= self._growth
        while states <= max(_MOST_STATES, self._states):
            xp = jnp if is_traced(law) else np
            found = run(law if states == len(law) else xp.pad(law[:states], (0, max(states - len(law), 0))))
            if known_value(found.overflow) <= 10 * limit and np.isfinite(known_value(found.value)):  # type: ignore[arg-type, operator]
                return found if is_traced(found.value) else jax.tree.map(np.asarray, found)
            states *= self._growth
        raise ValueError(
            f"By {self.demand.label(period)} the queue could pass {_MOST_STATES // 2:,} customers, which is too long to "
            "solve. Check the staff, and the unit of the service time."
        )


def _offered_loads(demand: Demand) -> np.ndarray:
    """The mean number who would be in service in each period, with a server for everybody."""
    loads, present = np.zeros(len(demand)), 0.0
    for period, (arrivals, length, service) in enumerate(
        zip(demand.arrivals, demand.lengths, demand.services, strict=True)
    ):
        steady = arrivals / length * service
        behind = (0.0 if demand.opens[period] else present) - steady
        loads[period] = steady - behind * math.expm1(-length / service) * service / length
        present = steady + behind * math.exp(-length / service)
    return loads
