"""The engine for backlogs: waits that span many periods, and work that carries over closed hours."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..._numerics.linear_ode import Accuracy
from ...queues._methods.schedules import duty
from ...queues._methods.schedules.service_level import PLACES
from .demand import DAY, Demand
from .engine import Engine, Solver, compiled
from .findings import Goal
from .repetition import SAME, WEEK, repetition
from .shifts import Shifts

# A target is long from this many seconds, or beyond this many periods.
LONG_TARGET, _LONG_REACH = 3600.0, 8
# Work that may wait this many seconds is a backlog, and not a queue that staff would stay after closing to serve.
BACKLOG_TARGET = 4 * 3600.0
# The kernels are compiled for this many duties, or for that times a power of four.
_FEWEST_DUTIES = 64
# The schedule is repeated for at most this many periods, after which its last staff stay on.
_MAX_REPEATED = 200_000
# The share who abandon within the target is found at the middle deadline of a period's arrivals, if a period is at most
# these shares of the mean patience and of the target. The error in the service level is then below about 0.005.
_BRIEF_FOR_PATIENCE, _BRIEF_FOR_TARGET = 1 / 8, 1 / 3
# So many servers end any queue at once.
_EVERYBODY = 2.0**29
# The work of following a mean wait to its end, and of following each deadline exactly, beside the simplest solution.
_DEAR, _VERY_DEAR = 3.0, 20.0


class _Timeline(NamedTuple):
    """The duties: the longest stretches with the same servers and service rate. A closure is one with no servers."""

    servers: np.ndarray
    service_rates: np.ndarray
    ends: np.ndarray
    services: np.ndarray  # how many customers the servers could have served by each end


def _stretches(demand: Demand, periods: np.ndarray, closures: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The stretches of time in order, each period after its closure, and their lengths. The period -1 is a closure."""
    in_order = np.column_stack([np.full(len(periods), -1), periods]).ravel()
    return in_order, np.column_stack([closures, demand.lengths[periods]]).ravel()


def _cycles(demand: Demand, shifts: Shifts | None) -> np.ndarray:
    """For each period, the number of its day or week if all are alike in their arrivals and shifts, or else 0."""
    if shifts is None and demand.is_round_the_clock and np.allclose(demand.arrivals, demand.arrivals[0]):
        # For a flat load to keep up with each day, its staff would have to rise and fall.
        return np.zeros(len(demand), int)
    patterns = [demand.arrivals]
    if shifts is not None:
        patterns += [shifts.cover @ shifts.costs, shifts.cover @ np.minimum(shifts.most, 1e9)]
    for length in (DAY, WEEK):
        numbers = ((demand.clock - demand.clock[0] + SAME) // length).astype(int)
        counts = np.unique(numbers, return_counts=True)[1]
        if np.ptp(counts) == 0:
            by_cycle = np.reshape(patterns, (len(patterns), len(counts), -1))
            if np.allclose(by_cycle, by_cycle[:, :1]):
                return numbers
    return np.zeros(len(demand), int)


class BacklogEngine(Engine):
    """An `Engine` whose cost hardly grows with the target wait. It gives no derivatives.

    With `carry_over`, the queue waits through each closure. The schedule then repeats after its last period, as it
    also does if the counts run round the clock and no shift works that period.
    """

    def __init__(
        self,
        demand: Demand,
        goal: Goal,
        patience: float | None,
        accuracy: Accuracy,
        carry_over: bool,
        shifts: Shifts | None,
    ) -> None:
        super().__init__(demand, goal, patience, accuracy)
        self.carry_over, self._target = carry_over, float(goal["target_wait"] or 0)
        count, closures = len(demand), demand.closures if carry_over else np.zeros(len(demand))
        if carry_over:
            self.spans = np.tile([0, count - 1], (count, 1))
        self._ends = np.cumsum(closures + demand.lengths)
        starts = self._ends - demand.lengths
        reached = np.minimum(np.searchsorted(starts, self._ends + self._target) - 1, self.spans[:, 1])
        self.reach = int(np.max(reached - np.arange(count)))
        self._periods, self._lengths = _stretches(demand, np.arange(count), closures)
        ends_unstaffed = shifts is not None and not (shifts.cover @ (shifts.most > 0))[-1]
        if carry_over or (demand.is_round_the_clock and ends_unstaffed and demand.given is None):
            self.repetition = repetition(demand)
            self.repeats_from = int(self.repetition.periods[0])
            self.reach = max(self.reach, count - int(np.searchsorted(self._ends + self._target, self._ends[-1])))
        longest = demand.lengths.max()
        # Unless periods are brief, a customer who may abandon is followed to its deadline exactly, which is slow.
        self._counts_abandonment = self.abandon_rate > 0 and self.abandons != "answered"
        is_brief = longest <= _BRIEF_FOR_TARGET * self._target and longest * self.abandon_rate <= _BRIEF_FOR_PATIENCE
        self._follows_exactly = self._counts_abandonment and not is_brief
        if self._follows_exactly and self._target >= LONG_TARGET:
            self._dearness = _VERY_DEAR
        elif self._counts_abandonment or self.needs_mean_wait:
            self._dearness = _DEAR
        self._timeline: tuple[bytes, _Timeline] | None = None
        is_standing = carry_over or demand.is_round_the_clock
        long_enough = LONG_TARGET if is_standing else BACKLOG_TARGET
        self.must_keep_up = bool(self._target >= max(long_enough, demand.services.max()))
        cycles = _cycles(demand, shifts) if is_standing else np.cumsum(demand.opens) - 1
        # This sums over the periods of each stretch of time that must do its own work.
        self.by_cycle = sparse.csr_array((np.ones(count), (cycles, np.arange(count))))
        # Those who abandon within the target need no work.
        self.work = demand.arrivals * demand.services * max(1 - self.abandon_rate * self._target, 0.0)

    def keeps_up(self, servers: np.ndarray) -> bool:
        """A long target could be met by leaving the work for later. That would only pass it on to another schedule."""
        if not self.must_keep_up:
            return True
        spare = servers[: len(self.demand)] * self.demand.lengths - self.work
        return bool(np.all(self.by_cycle @ spare > -SAME))

    def capacity_after(self, period: int, servers: np.ndarray) -> float:
        if self.repeats_from is None:
            return super().capacity_after(period, servers)
        repeated, lengths = self.repetition.periods, self.demand.lengths
        cycle = lengths[repeated].sum() + self.repetition.closures.sum()
        return float(servers[repeated] @ (lengths / self.demand.services)[repeated] / cycle)

    def _laid_out(self, servers: np.ndarray) -> _Timeline:
        """The duties of this schedule, repeated if it repeats until they could serve every customer."""
        if self._timeline is not None and self._timeline[0] == servers.tobytes():
            return self._timeline[1]
        periods, lengths = self._periods, self._lengths
        if self.repeats_from is not None and (capacity := self.capacity_after(-1, servers)) > 0:
            again, lasting = _stretches(self.demand, self.repetition.periods, self.repetition.closures)
            most = _enough(_enough(self.demand.counts.sum(axis=(1, 2)).max()))
            times = min(math.ceil(most / (capacity * lasting.sum())), max(2 * _MAX_REPEATED // len(again), 1))
            # The timeline must end with staff, since its last ones stay on.
            stop = len(periods) + (times - 1) * len(again) + np.flatnonzero((again >= 0) & (servers[again] > 0))[-1] + 1
            periods = np.append(periods, np.tile(again, times))[:stop]
            lengths = np.append(lengths, np.tile(lasting, times))[:stop]
        periods, lengths = periods[lengths > 0], lengths[lengths > 0]
        staff, rates = np.where(periods < 0, 0.0, servers[periods]), self._constants[0][periods]
        changes = (np.diff(staff) != 0) | ((np.abs(np.diff(np.log(rates))) > 1e-12) & (staff[1:] > 0))
        is_last = np.append(changes, True)
        services = np.cumsum(staff * rates * lengths)
        found = _Timeline(staff[is_last], rates[is_last], np.cumsum(lengths)[is_last], services[is_last])
        self._timeline = servers.tobytes(), found
        return found

    def _from(self, period: int, servers: np.ndarray, line: _Timeline, states: int, horizon: float) -> duty.Duties:
        """The duty before `period`, its own, and later ones for the time `horizon` or until any queue has cleared."""
        now, end = self._ends[period], math.inf if self.repeats_from is not None else self._ends[self.spans[period, 1]]
        first = min(int(np.searchsorted(line.ends, now + SAME)), len(line.ends) - 1)
        cleared = np.searchsorted(line.services, line.services[first] + _enough(states))
        last = min(cleared, np.searchsorted(line.ends, min(now + horizon, end) - SAME), len(line.ends) - 1)
        later = slice(first, last + 1 if now < min(end, line.ends[-1]) - SAME else first)
        before, rate = 0.0 if self.demand.opens[period] else servers[period - 1], self._constants[0][period]
        return self._duties_of(
            np.append([before, servers[period]], line.servers[later]),
            np.append([rate, rate], line.service_rates[later]),
            np.append([0.0, self.demand.lengths[period]], np.diff(np.minimum(line.ends[later], end), prepend=now)),
        )

    def _duties_of(self, servers: Any, service_rates: Any, lengths: Any) -> duty.Duties:
        """The second of these is the one to solve."""
        size = _FEWEST_DUTIES
        while size <= len(servers):
            size *= 4
        padded = np.zeros((3, size))
        padded[:, : len(servers)] = servers, service_rates, lengths
        return duty.Duties(padded[0], padded[1], padded[2], self.abandon_rate, 1, 0, len(servers) - 1)

    def _at_start(self, period: int, servers: np.ndarray, pmfs: list[Any] | None) -> list[Any]:
        if pmfs is None or not (self.carry_over and self.demand.opens[period]):
            return super()._at_start(period, servers, pmfs)
        # Those in service are finished at closing time, and those who wait may abandon while it is closed.
        closure, parts = self.demand.closures[period], self.demand.intervals.shape[1]
        duties = self._duties_of([servers[period - 1], 0.0], [self._constants[0][period]] * 2, [0.0, closure])
        nobody = duty.Arrivals(np.zeros(parts), np.full(parts, closure / parts), np.zeros(parts))
        kernel = compiled(duty.mean_wait, (), False, False)

        def run(scenario: int, pmf: np.ndarray) -> duty.Outcome:
            return kernel(duties.servers, pmf, duties, nobody, self.accuracy, 0.0)

        return self._over_scenarios(period, pmfs, run).pmf

    def _wait_solver(self, period: int, servers: np.ndarray, extra: float) -> Solver:
        line, kernel = self._laid_out(servers), compiled(duty.mean_wait, (), False, False)

        def run(scenario: int, pmf: np.ndarray) -> duty.Outcome:
            duties = self._from(period, servers, line, len(pmf), math.inf)
            return kernel(duties.servers, pmf, duties, self._arrivals(period, scenario), self.accuracy, extra)

        return run

    def _level_solver(self, period: int, servers: np.ndarray) -> Solver:
        line, x, exactly = self._laid_out(servers), self._target, bool(self._follows_exactly)
        edges = np.cumsum(self.demand.intervals[period])

        def run(scenario: int, pmf: np.ndarray) -> duty.Outcome:
            duties = self._from(period, servers, line, len(pmf), x)
            # The intervals are cut at each arrival time whose deadline is the end of a duty.
            crossings = np.cumsum(duties.lengths[1 : duties.last]) - x
            is_cut = (crossings > 0) & (crossings < edges[-1])
            is_cut &= np.abs(crossings[:, None] - edges).min(axis=1) > SAME / 1000
            stops = np.sort(np.append(edges, crossings[is_cut]))
            lengths = np.diff(stops, prepend=0.0)
            owners, deadlines = (np.searchsorted(each, stops - lengths / 2) for each in (edges, crossings))
            rates, whole, shares = (each[owners] for each in self._arrivals(period, scenario))
            pieces = np.zeros((4, len(edges) + len(duties.lengths)))
            pieces[:, : len(stops)] = rates, lengths, shares * lengths / whole, deadlines
            static = len(pmf) // PLACES if exactly else len(pmf), exactly
            kernel, arrivals = compiled(duty.distant_service_level, static, False, False), duty.Arrivals(*pieces[:3])
            found = kernel(duties.servers, pmf, duties, arrivals, self.accuracy, x, pieces[3].astype(int))
            if exactly or not self._counts_abandonment:
                return found
            share = float(self._weights[scenario, period].sum())
            waiting = (share - float(found.value)) * math.exp(-self.abandon_rate * x)
            return found._replace(value=share - waiting - self._abandon_in_time(period, scenario, duties, pmf))

        return run

    def _abandon_in_time(self, period: int, scenario: int, duties: duty.Duties, pmf: np.ndarray) -> float:
        """The share of the period's arrivals who abandon within the target: theta times their mean wait until then."""
        arrivals = self._arrivals(period, scenario)
        middles = np.cumsum(self.demand.intervals[period]) - arrivals.lengths / 2
        shares = self._weights[:, period].sum(axis=0)
        deadline = float(shares @ middles) + self._target
        ends = np.minimum(np.append(np.cumsum(duties.lengths[: duties.last + 1]), deadline), deadline)
        staff, rates = (np.append(each[: duties.last + 1], [each[duties.last]] * 2) for each in duties[:2])
        staff[-1] = _EVERYBODY
        lengths = np.append(np.diff(ends, prepend=0.0), 0.0)
        kept = (lengths > 0) | np.isin(np.arange(len(lengths)), [0, len(lengths) - 1])
        cut = self._duties_of(staff[kept], rates[kept], lengths[kept])
        kernel = compiled(duty.mean_wait, (), False, False)
        return self.abandon_rate * float(kernel(cut.servers, pmf, cut, arrivals, self.accuracy, 0.0).value)


def _enough(count: float) -> float:
    """A mean that a Poisson variable needs to exceed `count` almost surely: 8 standard deviations more, plus 30."""
    return count + 8 * count**0.5 + 30


def engine_for(
    demand: Demand,
    goal: Goal,
    patience: float | None,
    accuracy: Accuracy,
    carry_over: bool = False,
    shifts: Shifts | None = None,
) -> Engine:
    """The engine that suits the target wait."""
    target = goal["target_wait"] or 0
    if carry_over or target >= LONG_TARGET or target > _LONG_REACH * demand.lengths.max():
        return BacklogEngine(demand, goal, patience, accuracy, carry_over, shifts)
    return Engine(demand, goal, patience, accuracy)
