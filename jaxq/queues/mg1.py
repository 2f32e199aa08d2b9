"""The M/G/1 queue."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from .._core.domains import (
    Condition,
    Domain,
    extended_real,
    non_negative,
    one_of,
    open_probability,
    positive,
    right_half_plane,
)
from .._core.guards import guarded, nan_unless, ratio, times
from .._core.measure import measure
from .._core.parameters import Real, parameter
from .._core.placement import eagerly
from ..distributions.base import Distribution, distribution, require_moments
from . import mg1_approximations, mg1_transient, mg1_transient_law
from ._inversion import WORST_ERROR
from .base import Queue
from .inverted_law import WORST_QUANTILE_ERROR, PoissonWait, inverted_quantile, inverted_survival
from .mg1_number import ENDLESS, level, level_weights, number_law
from .single_server import SingleServer
from .waiting_law import SojournLaw

_EMPTY = Domain('0 for an approximate method (only "exact" starts from a backlog)', lambda work: work == 0)


class MG1(SingleServer, SojournLaw):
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
        if one_of("method", method, ("exact", *mg1_approximations.METHODS)) == "exact":
            return self._exact_wait_at(t, initial_work)
        if method == "busy_period":
            with eagerly(self):
                load = self.utilization()
                message = 'method="busy_period" needs a utilization below 1, but it is {}. Use "exponential".'
                Condition(load < 1, message, (load,)).enforce()
        return self._approximate_wait_at(t, initial_work, method)

    @measure(t=non_negative, initial_work=non_negative)
    def _exact_wait_at(self, t: Any, initial_work: Any) -> Array:
        return mg1_transient.mean_wait_at(self.arrival_rate, self.service, t, initial_work)

    @measure(t=non_negative, initial_work=_EMPTY, method=lambda _, method: method)
    def _approximate_wait_at(self, t: Any, initial_work: Any, method: str) -> Array:
        wait = mg1_approximations.mean_wait_at(method, self.arrival_rate, self.service, t)
        return nan_unless(self._is_stable() | (method != "busy_period"), wait, jax.tree.leaves((self, t)))

    @measure(t=non_negative, initial_work=non_negative)
    def prob_empty_at(self, t: ArrayLike, initial_work: ArrayLike = 0.0) -> Array:
        """The chance that nobody is present at time `t`, at any utilization."""
        return mg1_transient.prob_empty_at(self.arrival_rate, self.service, *map(jnp.asarray, (t, initial_work)))

    @measure(t=non_negative, x=extended_real, initial_work=non_negative)
    def wait_sf_at(self, t: ArrayLike, x: ArrayLike, initial_work: ArrayLike = 0.0) -> Array:
        """The chance that a customer who arrives at time `t` waits longer than `x`, at any utilization."""
        tail = lambda queue, *times: mg1_transient_law.wait_sf_at(queue.arrival_rate, queue.service, *times)
        return guarded(jnp.isfinite(x), tail, self, t, x, initial_work, otherwise=jnp.less(x, 0) * 1.0)

    @measure(s=right_half_plane)
    def busy_period_laplace(self, s: ArrayLike) -> Array:
        """The transform of the busy period. At `s = 0` it is the chance that a busy period ends."""
        return mg1_transient.busy_period_laplace(self.arrival_rate, self.service, jnp.asarray(s))

    @measure(n=level)
    def _number_law(self, n: int) -> Array:
        law = lambda queue: number_law(*level_weights(queue.arrival_rate, queue.service, n), queue._prob_no_wait())
        return guarded(self._is_stable(), law, self, otherwise=ENDLESS)

    def _wait_transform(self) -> PoissonWait:
        return PoissonWait(self.utilization(), self.arrival_rate / self._prob_no_wait())

    def _survival(self, x: Array, sojourn: bool) -> Array:
        return inverted_survival(self._wait_transform(), self.service, x, sojourn).within(WORST_ERROR)

    def _quantile(self, p: Array, sojourn: bool) -> Array:
        return inverted_quantile(self._wait_transform(), self.service, p, sojourn).within(WORST_QUANTILE_ERROR)

    def _prob_no_wait(self) -> Array:
        return self._slack()

    def _entry_rate(self) -> Array:
        return self.arrival_rate

    def _mean_service(self) -> Array:
        return self.service._moment(1)

    def _scvs(self) -> tuple[Array, Array]:
        return jnp.ones(()), self.service._scv()


class MG1Variant(Queue):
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

    def _entry_rate(self) -> Array:
        return self._plain().arrival_rate

    def _mean_service(self) -> Array:
        return self._plain()._mean_service()
