"""The two ways to get waits from a log: replay its arrivals, or feed its service times to a Poisson model."""

import functools
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import optimize

from ..._core.padding import padded, shared_length
from ..._sample_paths.fcfs import first_come_first_served, idle_servers
from ...approx.gigc import GIGc as TwoMoments
from ...distributions.base import Distribution
from ...distributions.empirical import Empirical
from ...distributions.gamma import Exponential
from ...queues.gig1 import GIG1
from ...queues.gigc import GIGc
from ...queues.mg1 import MG1
from ...queues.mmc import MMc
from .confidence import EXACT, STEP, Bound, by_speed, by_stderr, load_margin
from .staff_on_duty import Duty

# The runs of rows that a model's jackknife leaves out in turn.
_GROUPS = 20
# A sample is condensed to this many points, which keeps its transform cheap.
_POINTS = 1024
# With more servers than this, a fit takes too long for a search.
MOST_FITTED = 1024


class Setting(NamedTuple):
    """A capacity, and multiples of today's arrival rate and SCVs."""

    speed: float = 1.0
    servers: int = 1
    load: float = 1.0
    service_scv: float = 1.0
    arrival_scv: float = 1.0

    def changing(self, name: str, value: Any) -> "Setting":
        return self._replace(**{name: value})


def respread(times: np.ndarray, scv_factor: float, weights: np.ndarray | None = None) -> np.ndarray:
    """A power of `times` with the same mean and, for a factor near 1, that multiple of the SCV."""
    if scv_factor == 1:
        return times

    def mean(values: np.ndarray) -> Any:
        return np.average(values, weights=weights)

    x = times / (mean(times) or 1.0)
    logs, variance = np.log(np.where(x > 0, x, 1.0)), mean((x - 1) ** 2)
    slope = 2 * mean(x**2 * (logs - mean(x * logs)))  # of the SCV in the power
    if not (variance > 1e-12 and slope > 1e-12):
        return times
    powers = x * np.exp(logs * (math.log(scv_factor) * variance / slope))
    return powers * (mean(times) / mean(powers))


def condensed(times: np.ndarray, least: int = 64) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights with the sample's law: exactly, or for many distinct values to within narrow bins.

    Each bin keeps its mean and variance. The length is a power of two, so that few sizes are ever compiled.
    """
    varied = len(np.unique(times[: 16 * _POINTS])) > _POINTS  # Known from the start, that saves sorting them all.
    points, counts = np.unique(times[: 16 * _POINTS] if varied else times, return_counts=True)
    weights = counts.astype(float)
    if len(points) > _POINTS:
        logs = np.log(np.maximum(times, 1e-6 * times.mean()))
        bins = np.minimum((logs - logs.min()) / (np.ptp(logs) or 1) * (_POINTS // 2), _POINTS // 2 - 1).astype(int)
        counts = np.bincount(bins)
        means = np.bincount(bins, times) / np.maximum(counts, 1)
        spreads = np.minimum(np.sqrt(np.bincount(bins, (times - means[bins]) ** 2) / np.maximum(counts, 1)), means)
        points = np.append((means - spreads)[counts > 0], (means + spreads)[counts > 0])
        weights = np.tile(counts[counts > 0], 2).astype(float)
    padding = max(least, 2 ** (len(points) - 1).bit_length()) - len(points)
    return np.pad(points, (0, padding), mode="edge"), np.pad(weights, (0, padding))


class Engine:
    """Gives the mean wait, or with `share` that quantile of it, in any setting.

    `mean_service` includes the overhead. Elasticities are by `inputs`, with a relative `step` that is above the
    engine's noise, and a planned speed is found to within `accuracy`.
    """

    method: str
    rate: float
    mean_service: float
    overhead = 1.0
    patience: float | None = None
    duty: Duty | None = None
    is_steady = False
    inputs: tuple[str, ...] = ("load", "speed", "service_scv")
    step, accuracy = 1e-4, 1e-10
    # The settings so far in which a formula from two moments stood in for `GIGc`.
    approximated: frozenset[Setting] = frozenset()

    def wait(self, setting: Setting, share: float | None = None) -> float:
        raise NotImplementedError

    def bounds(self, setting: Setting, share: float | None = None) -> tuple[Bound, Bound]:
        raise NotImplementedError

    def wait_at(self, bound: Bound, setting: Setting, share: float | None = None) -> float:
        wait = self.wait(setting._replace(speed=setting.speed * bound.speed), share)
        return math.inf if math.isinf(bound.wait) else bound.wait * wait

    def limits(self, setting: Setting, share: float | None = None) -> tuple[float, float]:
        wait, bounds = self.wait_at(EXACT, setting, share), self.bounds(setting, share)
        low, high = (self.wait_at(bound, setting, share) for bound in bounds)
        return min(low, wait), max(high, wait)

    def prob_abandon(self, setting: Setting) -> float:
        return 0.0

    def mean_servers(self, setting: Setting) -> float:
        return setting.servers

    def utilization(self, setting: Setting) -> float:
        return self.rate * setting.load * self.mean_service / (setting.speed * setting.servers)

    def _at_several_servers(
        self, arrivals: Distribution, service: Distribution, setting: Setting, share: float | None = None
    ) -> float:
        """`GIGc`'s wait. Where that is too large or fails its own check, the formula from two moments stands in."""
        servers = setting.servers
        if service.mean >= servers * arrivals.mean:
            return math.inf
        if servers <= MOST_FITTED:
            queue = GIGc(arrivals, service, servers, fit=True)
            if not math.isnan(wait := float(queue.mean_wait() if share is None else queue.wait_quantile(share))):
                return wait
        self.approximated |= {setting}
        mean = float(TwoMoments(arrivals, service, servers).mean_wait())
        if share is None or mean == 0:
            return mean
        # M/M/c's law of the wait, stretched to that mean.
        markovian = MMc(1 / arrivals.mean, 1 / service.mean, servers)
        return mean * float(markovian.wait_quantile(share) / markovian.mean_wait())


@functools.partial(jax.jit, static_argnums=5)
def _replay(gaps: Any, services: Any, load: float, speed: float, servers: int, slots: int) -> jax.Array:
    """`replay`, without checking the same million rows on every step of a search."""
    return first_come_first_served(gaps / load, services / speed, idle_servers(servers, slots))


class Replay(Engine):
    """The log's own customers, in their own order. `open_gaps` leave out the time when the desk was shut."""

    method = "replay"
    has_models = True
    inputs: tuple[str, ...] = (*Engine.inputs, "arrival_scv")
    step = 1e-6  # The mean is piecewise linear.

    def __init__(self, gaps: np.ndarray, open_gaps: np.ndarray, services: np.ndarray, overhead: float = 1.0) -> None:
        self.gaps, self.open_gaps, self.services, self.overhead = gaps, open_gaps, overhead * services, overhead
        self.rate, self.mean_service = 1 / open_gaps.mean(), self.services.mean()
        self._trace = tuple(map(self._on_device, (gaps, self.services)))
        self.waits = functools.lru_cache(8)(self._waits)
        self._bounds: dict[tuple[Setting, float | None], tuple[Bound, Bound]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        # The rest is made again from these, and a cache cannot be pickled.
        return Replay, (self.gaps, self.open_gaps, self.services / self.overhead, self.overhead)

    def _on_device(self, times: np.ndarray) -> jax.Array:
        return jax.device_put(padded(times, shared_length(len(self.services)), 0.0))

    def _waits(self, setting: Setting) -> np.ndarray:
        gaps, services = self._trace
        if setting.arrival_scv != 1:
            gaps = self._on_device(respread(self.gaps, setting.arrival_scv))
        if setting.service_scv != 1:
            services = self._on_device(respread(self.services, setting.service_scv))
        servers = min(setting.servers, len(self.services))
        waits = _replay(gaps, services, setting.load, setting.speed, servers, 2 ** (servers - 1).bit_length())
        return np.asarray(waits)[: len(self.services)]

    def wait(self, setting: Setting, share: float | None = None) -> float:
        waits = self.waits(setting)
        return float(waits.mean() if share is None else np.quantile(waits, share))

    @functools.cached_property
    def _load_margin(self) -> float:
        return load_margin(self.open_gaps, self.services)

    def bounds(self, setting: Setting, share: float | None = None) -> tuple[Bound, Bound]:
        if (setting, share) not in self._bounds:
            quantile = self.wait(setting, share)

            def values(step: float) -> np.ndarray:
                waits = self.waits(setting._replace(speed=setting.speed * math.exp(step)))
                values = waits if share is None else waits > quantile
                return values if values.ndim == 1 else values.mean(axis=0)

            slope = (values(-STEP).mean() - values(STEP).mean()) / (2 * STEP)
            self._bounds[setting, share] = by_speed(values(0.0), slope, self._load_margin, share)
        return self._bounds[setting, share]

    @functools.cached_property
    def _laws(self) -> tuple[Empirical, Empirical]:
        return Empirical(*condensed(self.open_gaps)), Empirical(*condensed(self.services))

    def steady_waits(self, setting: Setting) -> tuple[float, float]:
        """The long-run mean wait if the gaps were independent, and if they were exponential."""
        gaps, service = self._laws[0], self._laws[1].scaled(1 / setting.speed)
        if setting.servers > 1:
            independent = self._at_several_servers(gaps, service, setting)
            return independent, self._at_several_servers(Exponential(self.rate), service, setting)
        return float(GIG1(gaps, service).mean_wait()), float(MG1(self.rate, service).mean_wait())


class Model(Engine):
    """Poisson arrivals with the log's service times: M/G/1, or M/G/c."""

    method = "model"

    def __init__(self, rate: float, services: np.ndarray, horizon: float | None, overhead: float = 1.0) -> None:
        self.rate, self.services, self.horizon, self.overhead = rate, overhead * services, horizon, overhead
        self.mean_service, self.is_steady = self.services.mean(), horizon is None
        self._law = condensed(self.services)

    def wait(self, setting: Setting, share: float | None = None) -> float:
        return self._wait(*self._law, setting, share)

    def _wait(self, points: np.ndarray, weights: np.ndarray, setting: Setting, share: float | None) -> float:
        times, rate = respread(points, setting.service_scv, weights) / setting.speed, self.rate * setting.load
        service = Empirical(times, weights)
        if setting.servers > 1:
            return self._at_several_servers(Exponential(rate), service, setting, share)
        queue = MG1(rate, service)
        if self.horizon is None:
            return float(queue.mean_wait() if share is None else queue.wait_quantile(share))
        horizon = self.horizon
        mean = float(queue.mean_wait_at(horizon))
        if share is None:
            return mean

        def excess(x: float) -> float:
            return float(queue.wait_sf_at(horizon, x)) - (1 - share)

        return optimize.brentq(excess, 0, mean / (1 - share), rtol=1e-7) if excess(0.0) > 0 else 0.0

    def bounds(self, setting: Setting, share: float | None = None) -> tuple[Bound, Bound]:
        """A jackknife that leaves out runs of consecutive rows, so that dependence between neighbours counts."""
        rows = np.array_split(np.arange(len(self.services)), min(_GROUPS, len(self.services)))
        size, value = len(self._law[0]), self.wait(setting, share)
        laws = (condensed(np.delete(self.services, group), size) for group in rows)
        values = np.array([self._wait(points, weights, setting, share) for points, weights in laws])
        stderr = np.sqrt((len(rows) - 1) * values.var()) if np.isfinite(values).all() else np.inf
        return by_stderr(value, stderr, len(rows) - 1)
