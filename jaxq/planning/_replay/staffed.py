"""The replay of a service, such as a call centre, whose number of servers varies or whose customers abandon."""

import functools
from typing import Any

import jax
import numpy as np

from ..._core.padding import padded, shared_length
from ..._sample_paths.fcfs_with_shifts import offered_starts_by_period
from .confidence import STEP, load_margin
from .engines import Replay, Setting, with_scaled_scv
from .staff_on_duty import Duty

# Patience is not in the log, so it is drawn at random. The log is replayed with enough independent draws to make about
# `_CUSTOMERS` customers in all, up to `_MOST_DRAWS` draws.
_CUSTOMERS, _MOST_DRAWS = 200_000, 256
# With this many server slots or fewer, each step costs the same, so they can all share one compiled program.
_LEAST_SLOTS = 16


_offered_starts = jax.jit(offered_starts_by_period, static_argnums=5)


class StaffedReplay(Replay):
    """A replay in which a wait is the time in the queue, until either service or abandonment.

    With `duty`, the `servers` of a setting are the number at the peak. `services` is NaN for customers who abandoned,
    and their service times are drawn from the others'. `patience` is the mean of an exponential distribution.
    `known_patience` gives the patience of those for whom it is known, and is NaN for the rest.
    """

    has_models = False
    step, accuracy = STEP, 1e-5

    def __init__(
        self,
        interarrivals: np.ndarray,
        open_interarrivals: np.ndarray,
        services: np.ndarray,
        overhead: float,
        duty: Duty | None,
        patience: float | None,
        known_patience: np.ndarray | float = np.nan,
    ) -> None:
        self._arguments = interarrivals, open_interarrivals, services, overhead, duty, patience, known_patience
        self.duty, self.patience = duty, patience
        random, unknown = np.random.default_rng(0), np.isnan(services)
        shape = (min(max(_CUSTOMERS // len(services), 1), _MOST_DRAWS) if patience else 1, len(services))
        drawn = np.where(unknown, random.choice(services[~unknown], shape), services)
        if unknown.any():  # The drawn service times are scaled to the mean of the known ones.
            drawn[:, unknown] *= services[~unknown].mean() / (drawn[:, unknown].mean() or 1.0)
        super().__init__(interarrivals, open_interarrivals, drawn[0], overhead)
        self.mean_service = overhead * services[~unknown].mean()
        self._services = overhead * drawn
        drawn_patience = random.exponential(patience, shape) if patience else np.full(shape, np.inf)
        self._patience = np.where(np.isnan(known_patience), drawn_patience, known_patience)
        self._arrivals = np.append(0.0, np.cumsum(interarrivals))
        self.inputs = ("load", "speed", "service_scv") if duty else Replay.inputs

    def __reduce__(self) -> tuple[Any, ...]:
        return StaffedReplay, self._arguments

    def _schedule(self, peak: int) -> tuple[np.ndarray, np.ndarray]:
        """The number of servers in each run of periods with equal staff, and the run's length in seconds."""
        if self.duty is None:
            return np.array([peak]), np.ones(1)
        firsts = np.flatnonzero(np.diff(self.duty.servers, prepend=-1))
        ends = np.append(firsts[1:], len(self.duty.servers)) * self.duty.period - self.duty.early
        return self.duty.with_peak(peak)[firsts], np.diff(ends, prepend=0.0)

    def _waits(self, setting: Setting) -> np.ndarray:
        """Each customer's wait, with one row for each draw."""
        arrivals = self._arrivals
        if setting.arrival_scv != 1:
            arrivals = np.append(0.0, np.cumsum(with_scaled_scv(self.interarrivals, setting.arrival_scv)))
        servers, lengths = self._schedule(setting.servers)
        servers = np.minimum(servers, len(arrivals))
        services = with_scaled_scv(self._services, setting.service_scv) / setting.speed
        slots = max(_LEAST_SLOTS, 2 ** int(servers.max() - 1).bit_length())
        # A higher load is modelled by compressing time, for the arrivals and the staff's schedule together.
        arrivals, lengths = arrivals / setting.load, lengths / setting.load
        # Padding with customers who never arrive, and copies of the last period, lets similar logs share compiled code.
        schedule = [padded(each, shared_length(len(each))) for each in (servers, lengths)]
        length = shared_length(len(arrivals))
        padded_arrivals = padded(arrivals, length, np.inf)
        draws = zip(padded(services, length), padded(arrivals + self._patience, length), strict=True)
        starts = [_offered_starts(padded_arrivals, *draw, *schedule, slots) for draw in draws]
        return np.minimum(np.array(starts)[:, : len(arrivals)] - arrivals, self._patience)

    def _abandons(self, setting: Setting) -> np.ndarray:
        return self.waits(setting) >= self._patience

    def prob_abandon(self, setting: Setting) -> float:
        return float(self._abandons(setting).mean())

    def service_level(self, setting: Setting, within: float) -> float:
        """The share of all customers whose service starts within this many seconds."""
        return float(np.mean((self.waits(setting) <= within) & ~self._abandons(setting)))

    def _staff_seconds(self, peak: int) -> float:
        """Server-seconds on duty from the first arrival to the last or, if there are none between them, in all."""
        assert self.duty is not None
        first, last, end = self.duty.seconds_until(np.array([0.0, self._arrivals[-1], np.inf]), peak)
        return float(last - first or end)

    def mean_servers(self, setting: Setting) -> float:
        # With a peak of 1 there is one server in every open period.
        return setting.servers if self.duty is None else self._staff_seconds(setting.servers) / self._staff_seconds(1)

    def utilization(self, setting: Setting) -> float:
        work = np.where(self._abandons(setting), 0.0, self._services).mean() / setting.speed
        if self.duty is None:
            return self.rate * work / setting.servers
        return work * len(self.interarrivals) / self._staff_seconds(setting.servers)

    @functools.cached_property
    def _load_margin(self) -> float:
        between = self.open_interarrivals
        if self.duty:  # The staff follow the load, so an interarrival time is measured in server-seconds on duty.
            between = np.diff(self.duty.seconds_until(self._arrivals, self.duty.peak))
        return load_margin(between if between.any() else self.open_interarrivals, self.services)
