"""The M/G/1 queue."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from .._core.domains import Condition, one_of, right_half_plane
from .._jax.sharding import eagerly
from .._sample_paths import heavy_tails
from .._sample_paths.runs import draw_customers, poisson
from ..distributions.base import require_moments
from ..extend import (
    Distribution,
    Domain,
    Path,
    Real,
    Sizes,
    distribution,
    extended_real,
    guarded,
    measure,
    nan_unless,
    non_negative,
    open_probability,
    parameter,
    positive,
    ratio,
    serve_in_order,
    simulation,
    times,
)
from ._methods.finite_time import approximations, exact
from ._methods.finite_time.distribution import wait_sf_at
from ._methods.identities.single_server import SingleServer
from ._methods.identities.waiting_time import SojournTime
from ._methods.inversion.single_server import WORST_QUANTILE_ERROR, PoissonWait, inverted_quantile, inverted_survival
from ._methods.inversion.terms import WORST_ERROR
from ._methods.level_crossing.number import ENDLESS, level, level_weights, number_distribution
from .base import UnlimitedRoom

_EMPTY = Domain('0 for an approximate method (only "exact" starts from a backlog)', lambda work: work == 0)


class MG1(SingleServer, SojournTime):
    """One server with any service law, fed by a Poisson stream.

    >>> from jaxq import Gamma
    >>> queue = MG1(arrival_rate=1.0, service=Gamma(0.2, 4.5))
    >>> print(f"{queue.mean_wait():.2f} in the long run, {queue.mean_wait_at(48.6):.4f} at time 48.6")
    24.30 in the long run, 8.8647 at time 48.6
    """

    arrival_rate: Real = parameter(non_negative)
    service: Distribution = distribution()

    @measure
    def mean_wait(self) -> Array:
        """Pollaczek and Khinchine's `lam m2 / (2 (1 - rho))`; `inf` if the queue is unstable."""
        residual_work = times(self.arrival_rate, self.service._moment(2)) / 2
        return guarded(self._is_stable(), ratio, residual_work, self._prob_no_wait())

    @measure
    def prob_wait(self) -> Array:
        """The chance that an arrival finds the server busy."""
        return jnp.where(self._is_stable(), self.utilization(), 1.0)

    @measure(n=level)
    def number_pmf(self, n: int) -> Array:
        """`P(N = k)` for `k = 0..n`, where `N` is the number in the system; zeros if the queue is unstable."""
        return self._number_law(n)[0]

    @measure(n=level)
    def number_sf(self, n: int) -> Array:
        """`P(N > k)` for `k = 0..n`, summed from positive terms, so that far tails keep their digits."""
        return self._number_law(n)[1]

    def time_average_variance(self) -> Array:
        """Divided by a long observation time, the variance of the time average of the number in the system.

        It is Rodrigo's `2 V`, and needs the service time's fourth moment.
        """
        require_moments(self.service, 4)
        return self._time_average_variance()

    def observation_time(self, half_width: ArrayLike, level: ArrayLike = 0.95) -> Array:
        """How long to watch the queue to know its mean number within `half_width`, with confidence `level`."""
        require_moments(self.service, 4)
        return self._observation_time(half_width, level)

    @measure
    def _time_average_variance(self) -> Array:
        def variance(rate: Array, slack: Array, m2: Array, m3: Array, m4: Array) -> Array:
            x2, x3 = rate**2 * m2, rate**3 * m3
            y2, y3, y4 = rate * m2, rate**2 * m3, rate**3 * m4
            terms = y2 / 2 + y3 / 3, x2 * y2 / 2 + y3 / 3 + y4 / 8, y2 * (x2 / 2 + 5 * x3 / 12), x2**2 * y2 / 4
            return 2 * sum((term / slack**power for power, term in enumerate(terms, 1)), jnp.zeros(()))

        moments = [self.service._moment(k) for k in (2, 3, 4)]
        finite = self._is_stable() & ~jnp.isinf(moments[-1])
        limit = jnp.where(self.arrival_rate == 0, 0.0, jnp.inf)
        return guarded(finite, variance, self.arrival_rate, self._prob_no_wait(), *moments, otherwise=limit)

    @measure(half_width=positive, level=open_probability)
    def _observation_time(self, half_width: Any, level: Any) -> Array:
        return times(self._time_average_variance(), (ndtri((1 - level) / 2) / half_width) ** 2)

    def mean_wait_at(self, t: ArrayLike, initial_work: ArrayLike = 0.0, method: str = "exact") -> Array:
        """The mean wait of a customer who arrives at time `t`, at any utilization.

        `initial_work` is the time needed to serve those present at time 0. The methods `"exponential"`,
        `"heavy_traffic"` and `"busy_period"` are Jacobs and Gaver's approximations. They start from an empty
        system, and the last is for stable queues.
        """
        if one_of("method", method, ("exact", *approximations.METHODS)) == "exact":
            return self._exact_wait_at(t, initial_work)
        if method == "busy_period":
            with eagerly(self):
                load = self.utilization()
                message = 'method="busy_period" needs a utilization below 1, but it is {}. Use "exponential".'
                Condition(load < 1, message, (load,)).enforce()
        return self._approximate_wait_at(t, initial_work, method)

    @measure(t=non_negative, initial_work=non_negative)
    def _exact_wait_at(self, t: Any, initial_work: Any) -> Array:
        return exact.mean_wait_at(self.arrival_rate, self.service, t, initial_work)

    @measure(t=non_negative, initial_work=_EMPTY, method=lambda _, method: method)
    def _approximate_wait_at(self, t: Any, initial_work: Any, method: str) -> Array:
        wait = approximations.mean_wait_at(method, self.arrival_rate, self.service, t)
        return nan_unless(self._is_stable() | (method != "busy_period"), wait, jax.tree.leaves((self, t)))

    @measure(t=non_negative, initial_work=non_negative)
    def prob_empty_at(self, t: ArrayLike, initial_work: ArrayLike = 0.0) -> Array:
        """The chance that nobody is present at time `t`, at any utilization."""
        return exact.prob_empty_at(self.arrival_rate, self.service, *map(jnp.asarray, (t, initial_work)))

    @measure(t=non_negative, x=extended_real, initial_work=non_negative)
    def wait_sf_at(self, t: ArrayLike, x: ArrayLike, initial_work: ArrayLike = 0.0) -> Array:
        """The chance that a customer who arrives at time `t` waits longer than `x`, at any utilization."""

        def tail(queue: MG1, *times: Array) -> Array:
            return wait_sf_at(queue.arrival_rate, queue.service, *times)

        return guarded(jnp.isfinite(x), tail, self, t, x, initial_work, otherwise=jnp.where(jnp.less(x, 0), 1.0, 0.0))

    @measure(s=right_half_plane)
    def busy_period_laplace(self, s: ArrayLike) -> Array:
        """The transform of the busy period. At `s = 0` it is the chance that a busy period ends."""
        return exact.busy_period_laplace(self.arrival_rate, self.service, jnp.asarray(s))

    @measure(n=level)
    def _number_law(self, n: int) -> Array:
        def law(queue: MG1) -> Array:
            return number_distribution(*level_weights(queue.arrival_rate, queue.service, n), queue._prob_no_wait())

        return guarded(self._is_stable(), law, self, otherwise=ENDLESS)

    def _wait_transform(self) -> PoissonWait:
        return PoissonWait(self.utilization(), self.arrival_rate / self._prob_no_wait())

    def _survival(self, x: Array, sojourn: bool) -> Array:
        return inverted_survival(self._wait_transform(), self.service, x, sojourn).within(WORST_ERROR)

    def _quantile(self, p: Array, sojourn: bool) -> Array:
        return inverted_quantile(self._wait_transform(), self.service, p, sojourn).within(WORST_QUANTILE_ERROR)

    def _prob_no_wait(self) -> Array:
        return self._slack()

    def entry_rate(self) -> Array:
        return self.arrival_rate

    def mean_service(self) -> Array:
        return self.service._moment(1)

    def _scvs(self) -> tuple[Array, Array]:
        return jnp.ones(()), self.service._scv()

    @simulation(jumps=None)
    def _run(self, key: Array, sizes: Sizes) -> Path:
        gaps, services = draw_customers(key, sizes.customers, poisson(self.arrival_rate), self.service)
        return serve_in_order(gaps, services, sizes)

    def _tails(self, draws: Array) -> dict[str, heavy_tails.Index]:
        own = heavy_tails.of_distribution(self.service, draws)
        return heavy_tails.of_queue(own, heavy_tails.only_if(self.arrival_rate > 0, own))


class MG1Variant(UnlimitedRoom):
    """A model whose server is as busy as that of some plain M/G/1 queue."""

    def _plain(self) -> MG1:
        raise NotImplementedError

    @measure
    def utilization(self) -> Array:
        """The offered load. It may exceed 1."""
        return self._plain().utilization()

    @measure
    def throughput(self) -> Array:
        """The rate of departures."""
        return self._plain().throughput()

    def entry_rate(self) -> Array:
        return self._plain().arrival_rate

    def mean_service(self) -> Array:
        return self._plain().mean_service()
