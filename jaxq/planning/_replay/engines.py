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
from .confidence import STEP, Bound, by_speed, by_stderr, load_margin
from .staff_on_duty import Duty

# A model's jackknife splits the rows into this many blocks, and leaves out each in turn.
_GROUPS = 20
# A sample is condensed to this many points, which keeps its Laplace transform cheap.
_POINTS = 1024
# With more servers than this, fitting `GIGc` takes too long for a search.
MOST_FITTED = 1024


class Setting(NamedTuple):
    """The conditions in which waits are computed. Every field but `servers` is a multiple of today's value."""

    speed: float = 1.0
    servers: int = 1
    load: float = 1.0
    service_scv: float = 1.0
    arrival_scv: float = 1.0

    def changing(self, name: str, value: Any) -> "Setting":
        return self._replace(**{name: value})


def with_scaled_scv(times: np.ndarray, scv_factor: float, weights: np.ndarray | None = None) -> np.ndarray:
    """`times` raised to a power and rescaled, so that the mean is kept and the SCV is multiplied by `scv_factor`.

    The power comes from one Newton step, so the factor must be near 1.
    """
    if scv_factor == 1:
        return times

    def mean(values: np.ndarray) -> Any:
        return np.average(values, weights=weights)

    x = times / (mean(times) or 1.0)
    logs, variance = np.log(np.where(x > 0, x, 1.0)), mean((x - 1) ** 2)
    derivative = 2 * mean(x**2 * (logs - mean(x * logs)))  # of the SCV, with respect to the power
    if not (variance > 1e-12 and derivative > 1e-12):
        return times
    powers = x * np.exp(logs * (math.log(scv_factor) * variance / derivative))
    return powers * (mean(times) / mean(powers))


def condensed(times: np.ndarray, least: int = 64) -> tuple[np.ndarray, np.ndarray]:
    """The sample's distribution as points and weights.

    It is exact for up to `_POINTS` distinct values. More are put into narrow logarithmic bins, and each bin becomes two
    points with its mean and variance. The length is a power of two, and at least `least`, so few sizes are compiled.
    """
    # If the first rows already have too many distinct values, there is no need to sort the rest.
    points, weights = np.unique(times[: 16 * _POINTS], return_counts=True)
    if len(points) <= _POINTS:
        points, weights = np.unique(times, return_counts=True)
    if len(points) > _POINTS:
        logs = np.log(np.maximum(times, 1e-6 * times.mean()))
        bins = np.minimum((logs - logs.min()) / (np.ptp(logs) or 1) * (_POINTS // 2), _POINTS // 2 - 1).astype(int)
        counts = np.bincount(bins)
        means = np.bincount(bins, times) / np.maximum(counts, 1)
        spreads = np.minimum(np.sqrt(np.bincount(bins, (times - means[bins]) ** 2) / np.maximum(counts, 1)), means)
        points = np.append((means - spreads)[counts > 0], (means + spreads)[counts > 0])
        weights = np.tile(counts[counts > 0], 2)
    length = max(least, 2 ** (len(points) - 1).bit_length())
    return padded(points, length), padded(weights.astype(float), length, 0.0)


def _statistic(queue: GIGc | MG1, percentile: float | None) -> float:
    return float(queue.mean_wait() if percentile is None else queue.wait_quantile(percentile))


class Engine:
    """A way to compute the mean wait, or a `percentile` of it (as a share from 0 to 1), in any `Setting`.

    Attributes:
        method: The name that `Plan.method` gives it.
        rate: Arrivals per second of open time.
        mean_service: The mean service time in seconds, including the overhead.
        is_steady: Whether its waits are those of a steady state.
        inputs: The fields of `Setting` for which elasticities are given.
        step: The relative step of their finite differences, which must be above the engine's noise.
        accuracy: The relative accuracy to which a planned speed is found.
        approximated: The settings so far in which a two-moment approximation replaced `GIGc`.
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
    approximated: frozenset[Setting] = frozenset()

    def wait(self, setting: Setting, percentile: float | None = None) -> float:
        raise NotImplementedError

    def bounds(self, setting: Setting, percentile: float | None = None) -> tuple[Bound, Bound]:
        """The changes that take the wait to the lower and the upper end of its confidence interval."""
        raise NotImplementedError

    def wait_at(self, bound: Bound, setting: Setting, percentile: float | None = None) -> float:
        wait = self.wait(setting._replace(speed=setting.speed * bound.speed), percentile)
        return math.inf if math.isinf(bound.wait) else bound.wait * wait

    def limits(self, setting: Setting, percentile: float | None = None) -> tuple[float, float]:
        """The 95% confidence interval for the wait, in seconds."""
        wait = self.wait(setting, percentile)
        low, high = (self.wait_at(bound, setting, percentile) for bound in self.bounds(setting, percentile))
        return min(low, wait), max(high, wait)

    def prob_abandon(self, setting: Setting) -> float:
        return 0.0

    def mean_servers(self, setting: Setting) -> float:
        return setting.servers

    def utilization(self, setting: Setting) -> float:
        return self.rate * setting.load * self.mean_service / (setting.speed * setting.servers)

    def _at_several_servers(
        self, arrivals: Distribution, service: Distribution, setting: Setting, percentile: float | None = None
    ) -> float:
        """The wait from `GIGc`, or from a two-moment approximation if that is too large or fails its own check."""
        servers = setting.servers
        if service.mean >= servers * arrivals.mean:
            return math.inf
        if servers <= MOST_FITTED:
            queue = GIGc(arrivals, service, servers, fit=True)
            if not math.isnan(wait := _statistic(queue, percentile)):
                return wait
        self.approximated |= {setting}
        mean = float(TwoMoments(arrivals, service, servers).mean_wait())
        if percentile is None or mean == 0:
            return mean
        # The waiting-time distribution of M/M/c, scaled to that mean.
        markovian = MMc(1 / arrivals.mean, 1 / service.mean, servers)
        return mean * float(markovian.wait_quantile(percentile) / markovian.mean_wait())


@functools.partial(jax.jit, static_argnums=5)
def _replay(interarrivals: Any, services: Any, load: float, speed: float, servers: int, slots: int) -> jax.Array:
    """The public `replay` without its checks, which would go over every row again at each step of a search."""
    return first_come_first_served(interarrivals / load, services / speed, idle_servers(servers, slots))


class Replay(Engine):
    """The log's own customers, in their own order, with a fixed number of servers and no abandonment.

    `open_interarrivals` are the interarrival times without the closed hours. `waits(setting)` gives each customer's
    wait, and `has_models` says whether `steady_waits` describes the same system.
    """

    method = "replay"
    has_models = True
    inputs: tuple[str, ...] = (*Engine.inputs, "arrival_scv")
    step = 1e-6  # The mean wait is piecewise linear in the inputs, and has no noise.

    def __init__(
        self, interarrivals: np.ndarray, open_interarrivals: np.ndarray, services: np.ndarray, overhead: float = 1.0
    ) -> None:
        self.interarrivals, self.open_interarrivals = interarrivals, open_interarrivals
        self.services, self.overhead = overhead * services, overhead
        self.rate, self.mean_service = 1 / open_interarrivals.mean(), self.services.mean()
        self._trace = tuple(map(self._on_device, (interarrivals, self.services)))
        self.waits = functools.lru_cache(8)(self._waits)
        self._bounds: dict[tuple[Setting, float | None], tuple[Bound, Bound]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        # A cache cannot be pickled, and everything else is rebuilt from these arguments.
        return Replay, (self.interarrivals, self.open_interarrivals, self.services / self.overhead, self.overhead)

    def _on_device(self, times: np.ndarray) -> jax.Array:
        return jax.device_put(padded(times, shared_length(len(self.services)), 0.0))

    def _waits(self, setting: Setting) -> np.ndarray:
        interarrivals, services = self._trace
        if setting.arrival_scv != 1:
            interarrivals = self._on_device(with_scaled_scv(self.interarrivals, setting.arrival_scv))
        if setting.service_scv != 1:
            services = self._on_device(with_scaled_scv(self.services, setting.service_scv))
        servers = min(setting.servers, len(self.services))
        waits = _replay(interarrivals, services, setting.load, setting.speed, servers, 2 ** (servers - 1).bit_length())
        return np.asarray(waits)[: len(self.services)]

    def wait(self, setting: Setting, percentile: float | None = None) -> float:
        waits = self.waits(setting)
        return float(waits.mean() if percentile is None else np.quantile(waits, percentile))

    @functools.cached_property
    def _load_margin(self) -> float:
        return load_margin(self.open_interarrivals, self.services)

    def bounds(self, setting: Setting, percentile: float | None = None) -> tuple[Bound, Bound]:
        if (setting, percentile) not in self._bounds:
            quantile = self.wait(setting, percentile)

            def values(log_speed: float) -> np.ndarray:
                """Each customer's wait or, for a percentile, whether it is exceeded, averaged over any draws."""
                waits = self.waits(setting._replace(speed=setting.speed * math.exp(log_speed)))
                values = waits if percentile is None else waits > quantile
                return values if values.ndim == 1 else values.mean(axis=0)

            sensitivity = (values(-STEP).mean() - values(STEP).mean()) / (2 * STEP)
            self._bounds[setting, percentile] = by_speed(values(0.0), sensitivity, self._load_margin, percentile)
        return self._bounds[setting, percentile]

    @functools.cached_property
    def _distributions(self) -> tuple[Empirical, Empirical]:
        return Empirical(*condensed(self.open_interarrivals)), Empirical(*condensed(self.services))

    def steady_waits(self, setting: Setting) -> tuple[float, float]:
        """The steady-state mean wait if the interarrival times were independent, and if they were exponential."""
        interarrivals, service = self._distributions[0], self._distributions[1].scaled(1 / setting.speed)
        if setting.servers > 1:
            independent = self._at_several_servers(interarrivals, service, setting)
            return independent, self._at_several_servers(Exponential(self.rate), service, setting)
        return float(GIG1(interarrivals, service).mean_wait()), float(MG1(self.rate, service).mean_wait())


class Model(Engine):
    """Poisson arrivals with the log's service times: M/G/1, or M/G/c."""

    method = "model"

    def __init__(self, rate: float, services: np.ndarray, horizon: float | None, overhead: float = 1.0) -> None:
        self.rate, self.services, self.horizon, self.overhead = rate, overhead * services, horizon, overhead
        self.mean_service, self.is_steady = self.services.mean(), horizon is None
        self._law = condensed(self.services)  # The service-time distribution. Stored pickles hold this name.

    def wait(self, setting: Setting, percentile: float | None = None) -> float:
        return self._wait(*self._law, setting, percentile)

    def _wait(self, points: np.ndarray, weights: np.ndarray, setting: Setting, percentile: float | None) -> float:
        times, rate = with_scaled_scv(points, setting.service_scv, weights) / setting.speed, self.rate * setting.load
        service = Empirical(times, weights)
        if setting.servers > 1:
            return self._at_several_servers(Exponential(rate), service, setting, percentile)
        queue = MG1(rate, service)
        if (horizon := self.horizon) is None:
            return _statistic(queue, percentile)
        mean = float(queue.mean_wait_at(horizon))
        if percentile is None:
            return mean

        def excess(x: float) -> float:
            return float(queue.wait_sf_at(horizon, x)) - (1 - percentile)

        # By Markov's inequality, the percentile is at most mean / (1 - percentile).
        return optimize.brentq(excess, 0, mean / (1 - percentile), rtol=1e-7) if excess(0.0) > 0 else 0.0

    def bounds(self, setting: Setting, percentile: float | None = None) -> tuple[Bound, Bound]:
        """A jackknife that leaves out blocks of consecutive rows, to allow for dependence between neighbours."""
        rows = np.array_split(np.arange(len(self.services)), min(_GROUPS, len(self.services)))
        size, value = len(self._law[0]), self.wait(setting, percentile)
        samples = (condensed(np.delete(self.services, group), size) for group in rows)
        values = np.array([self._wait(points, weights, setting, percentile) for points, weights in samples])
        stderr = np.sqrt((len(rows) - 1) * values.var()) if np.isfinite(values).all() else np.inf
        return by_stderr(value, stderr, len(rows) - 1)
