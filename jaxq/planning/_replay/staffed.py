"""The replay of a real desk, whose staff change and whose customers give up."""

import functools
from typing import Any

import jax
import numpy as np

from ..._core.padding import padded, shared_length
from ..._sample_paths.fcfs_with_shifts import offered_starts_by_period
from .confidence import STEP, load_margin
from .engines import Replay, Setting, respread
from .staff_on_duty import Duty

# Patience is not in the log, so it is drawn: as many times over as makes about this many customers, or at most so many.
_CUSTOMERS, _MOST_DRAWS = 200_000, 256
# With this many slots or fewer a step costs the same, so one program serves for all.
_LEAST_SLOTS = 16


_offered_starts = jax.jit(offered_starts_by_period, static_argnums=5)


class Desk(Replay):
    """A wait is the time in the queue, until service or giving up. With `duty`, a setting's servers are the peak's.

    `services` are NaN for those who gave up, and are drawn from the others'. `patience` is an exponential's mean.
    `known_patience` is NaN, but for those whose own is to be used.
    """

    step, accuracy = STEP, 1e-5

    def __init__(
        self,
        gaps: np.ndarray,
        open_gaps: np.ndarray,
        services: np.ndarray,
        overhead: float,
        duty: Duty | None,
        patience: float | None,
        known_patience: np.ndarray | float = np.nan,
    ) -> None:
        self._arguments = gaps, open_gaps, services, overhead, duty, patience, known_patience
        self.duty, self.patience = duty, patience
        random, unknown = np.random.default_rng(0), np.isnan(services)
        shape = int(np.clip(_CUSTOMERS // len(services), 1, _MOST_DRAWS)) if patience else 1, len(services)
        drawn = np.where(unknown, random.choice(services[~unknown], shape), services)
        drawn[:, unknown] *= services[~unknown].mean() / (drawn[:, unknown].mean() or 1.0) if unknown.any() else 1.0
        super().__init__(gaps, open_gaps, drawn[0], overhead)
        self.mean_service = overhead * services[~unknown].mean()
        self._services = overhead * drawn
        limits = random.exponential(patience, shape) if patience else np.full(shape, np.inf)
        self._patience = np.where(np.isnan(known_patience), limits, known_patience)
        self._arrivals = np.append(0.0, np.cumsum(gaps))
        self.has_models = False
        self.inputs = ("load", "speed", "service_scv") if duty else Replay.inputs

    def __reduce__(self) -> tuple[Any, ...]:
        return Desk, self._arguments

    def _schedule(self, peak: int) -> tuple[np.ndarray, np.ndarray]:
        """The staff and the length of each run of periods that are alike."""
        if self.duty is None:
            return np.array([peak]), np.ones(1)
        firsts = np.flatnonzero(np.diff(self.duty.servers, prepend=-1))
        ends = np.append(firsts[1:], len(self.duty.servers)) * self.duty.period - self.duty.early
        return self.duty.with_peak(peak)[firsts], np.diff(ends, prepend=0.0)

    def _waits(self, setting: Setting) -> np.ndarray:
        """One row for each draw."""
        arrivals = self._arrivals
        if setting.arrival_scv != 1:
            arrivals = np.append(0.0, np.cumsum(respread(self.gaps, setting.arrival_scv)))
        servers, lengths = self._schedule(setting.servers)
        servers = np.minimum(servers, len(arrivals))
        services = respread(self._services, setting.service_scv) / setting.speed
        slots = max(_LEAST_SLOTS, 2 ** int(servers.max() - 1).bit_length())
        # More load is the same days passing faster, with their staff.
        arrivals, lengths = arrivals / setting.load, lengths / setting.load
        # Customers who never come, and more periods like the last, let logs of nearby lengths share compiled code.
        schedule = [padded(each, shared_length(len(each))) for each in (servers, lengths)]
        length = shared_length(len(arrivals))
        came = padded(arrivals, length, np.inf)
        draws = zip(padded(services, length), padded(arrivals + self._patience, length), strict=True)
        starts = [_offered_starts(came, *draw, *schedule, slots) for draw in draws]
        return np.minimum(np.array(starts)[:, : len(arrivals)] - arrivals, self._patience)

    def _gave_up(self, setting: Setting) -> np.ndarray:
        return self.waits(setting) >= self._patience

    def prob_abandon(self, setting: Setting) -> float:
        return float(self._gave_up(setting).mean())

    def service_level(self, setting: Setting, within: float) -> float:
        """The share of all customers whose service starts within this time."""
        return float(np.mean((self.waits(setting) <= within) & ~self._gave_up(setting)))

    def _staff_seconds(self, peak: int) -> float:
        """From the first arrival to the last or, if nobody was counted between them, in all."""
        assert self.duty is not None
        first, last, end = self.duty.seconds_until(np.array([0.0, self._arrivals[-1], np.inf]), peak)
        return float(last - first or end)

    def mean_servers(self, setting: Setting) -> float:
        # With a peak of 1 there is one server in every open period.
        return setting.servers if self.duty is None else self._staff_seconds(setting.servers) / self._staff_seconds(1)

    def utilization(self, setting: Setting) -> float:
        work = np.where(self._gave_up(setting), 0.0, self._services).mean() / setting.speed
        if self.duty is None:
            return self.rate * work / setting.servers
        return work * len(self.gaps) / self._staff_seconds(setting.servers)

    @functools.cached_property
    def _load_margin(self) -> float:
        # Staff follow the load, so what counts is their time on duty between arrivals.
        between = np.diff(self.duty.seconds_until(self._arrivals, self.duty.peak)) if self.duty else self.open_gaps
        return load_margin(between if between.any() else self.open_gaps, self.services)
