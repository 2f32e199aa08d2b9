"""The M/M/c+G queue: abandonment with any distribution of patience."""

from __future__ import annotations

import math

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln
from jax.typing import ArrayLike

from .._core.measure import elementwise
from .._jax.guards import clip_rounding
from .._numerics.near_zero import power
from .._numerics.tails import Tails, least_reaching
from .._sample_paths.heavy_tails import Index
from .._sample_paths.runs import ABANDONMENT, draw_others, fcfs_with_abandonment
from ..extend import (
    Distribution,
    Path,
    Real,
    Sizes,
    distribution,
    guarded,
    measure,
    non_negative,
    parameter,
    positive,
    simulation,
)
from ._methods.identities.waiting_time import WaitingTime
from ._methods.markov.birth_death import BirthDeath
from ._methods.markov.offered_wait import OfferedWait, Panels
from .mmck import MMcK

_COUNTS_AT_ONCE = 64


class ImpatientMMc(BirthDeath, WaitingTime):
    """The M/M/c+G queue: M/M/c in which a customer abandons once it has waited as long as its patience.

    It is `ErlangA` with any distribution of patience. A customer in service does not abandon. The queue is stable at
    any utilization. The measures are exact, by numerical integration, and are NaN if their estimated relative error is
    above 1e-5.

    Every measure averages over all arrivals, including those who abandon: their wait and their sojourn end when they
    leave. Only `service_level` and `throughput` count served customers alone.

    Args:
        arrival_rate: Customers per unit of time (lambda), at least 0. It is a rate: 1 over the mean interarrival time.
        service_rate: Completions per unit of time at one busy server (mu), positive. It is 1 over the mean service
            time.
        servers: The number of servers (c), positive. It need not be whole, so the measures have derivatives in it.
        patience: The distribution of the time for which a customer is willing to wait. For a fixed timeout, give
            `Deterministic(timeout)`.

    Raises:
        ValueError: A concrete parameter is out of range. A traced one gives NaN.
        TypeError: A parameter that must be a distribution is something else, such as a number.

    Example:
        >>> import jaxq as jq
        >>> queue = jq.ImpatientMMc(100.0, 1.0, servers=100, patience=jq.Uniform(0.0, 1.0))
        >>> print(f"{queue.prob_abandon():.10f}")
        0.0404153044
    """

    arrival_rate: Real = parameter(non_negative)
    service_rate: Real = parameter(positive)
    servers: Real = parameter(positive)
    patience: Distribution = distribution()

    @measure
    def prob_wait(self) -> Array:
        """The probability that an arrival finds every server busy, and joins the queue.

        A customer with a patience of exactly 0 abandons at once, and does not count as waiting.

        Returns:
            A probability, over all arrivals, whether they are later served or abandon.

        Example:
            >>> import jaxq as jq
            >>> queue = jq.ImpatientMMc(2.0, 1.0, servers=2, patience=jq.Deterministic(1.0))
            >>> print(f"{queue.prob_wait():.4f}")
            0.6667
        """
        return self._prob_busy() * (1 - self.patience._mass_at_zero())

    @measure
    def mean_wait(self) -> Array:
        """The mean time in the queue over all arrivals, until service starts or the customer abandons.

        It is not the average speed of answer, which is over served customers only.

        Returns:
            A time. Customers who do not wait count with a wait of 0.

        Example:
            >>> import jaxq as jq
            >>> queue = jq.ImpatientMMc(2.0, 1.0, servers=2, patience=jq.Deterministic(1.0))
            >>> print(f"{queue.mean_wait():.4f}")
            0.4444
        """
        return self._over_all(self._panels().queued)

    @measure
    def prob_abandon(self) -> Array:
        """The probability that a customer abandons before service starts.

        Returns:
            A probability, over all arrivals and not only those who wait.

        Example:
            >>> import jaxq as jq
            >>> queue = jq.ImpatientMMc(2.0, 1.0, servers=2, patience=jq.Deterministic(1.0))
            >>> print(f"{queue.prob_abandon():.4f}")
            0.2222
        """
        return clip_rounding(self._over_all(self._panels().gone), 0.0, 1.0)

    @measure
    def throughput(self) -> Array:
        return self.arrival_rate * self._prob_served()

    @measure(x=non_negative)
    def service_level(self, x: ArrayLike) -> Array:
        """The fraction of all arrivals whose service starts within the time `x`.

        Every customer who abandons counts against it, however soon. `wait_cdf(x)` is higher, because it also counts
        those who abandoned within `x`.

        Args:
            x: The target wait, in the model's unit of time; finite and at least 0.

        Returns:
            A probability.

        Example:
            >>> import jaxq as jq
            >>> queue = jq.ImpatientMMc(2.0, 1.0, servers=2, patience=jq.Deterministic(1.0))
            >>> print(f"{queue.service_level(0.5):.4f}")
            0.5556
        """
        in_time = self._offered().split(self._panels(), jnp.asarray(x))[0]
        return clip_rounding(self._prob_at_once() + self._density() * in_time, 0.0, 1.0)

    def _offered(self) -> OfferedWait:
        return OfferedWait(self.arrival_rate, self.servers * self.service_rate, self.patience)

    @measure
    def _panels(self) -> Panels:
        return self._offered().panels()

    def _density(self) -> Array:
        """The factor that turns the panels' unnormalised density of the offered wait into one over all arrivals."""
        return self._share(jnp.log(self.servers * self.service_rate))

    def _over_all(self, values: Array | float) -> Array:
        return self._density() * jnp.sum(self._panels().masses() * values)

    def _prob_busy(self) -> Array:
        return clip_rounding(self._over_all(1.0), 0.0, 1.0)

    def _prob_at_once(self) -> Array:
        return jnp.where(self._prob_busy() > 0.5, self._prob_free(), 1 - self._prob_busy())

    def _prob_served(self) -> Array:
        return clip_rounding(self._prob_at_once() + self._over_all(self._panels().staying), 0.0, 1.0)

    def _log_unit(self) -> Array:
        return self._panels().log_unit

    def _log_queue_in_units(self) -> Array:
        panels = self._panels()
        return jnp.log(self.service_rate * jnp.sum(panels.masses() * panels.staying) + 1e-100)

    def _survival(self, x: Array, sojourn: bool) -> Array:
        beyond = self._offered().split(self._panels(), x)[1]
        return self._density() * beyond * self.patience.sf(x)

    def _quantile(self, p: Array, sojourn: bool) -> Array:
        def quantile(p: Array, offered: OfferedWait, *rest: Array) -> Array:
            return least_reaching(_wait_tails, p, offered.patience._atoms(), offered, *rest)

        operands = p, self._offered(), self._panels(), self._density()
        return guarded((p > 0) & ~(p <= 1 - self.prob_wait()), quantile, *operands, otherwise=0.0)

    def _longest(self, sojourn: bool) -> Array:
        return jnp.where(self.arrival_rate == 0, 0.0, self.patience._traits().high)

    def _pmf_and_sf(self, n: int) -> Array:
        """Given the offered wait, the number waiting is Poisson. Given no queue, the distribution is Erlang B's."""
        offered, counts = self._offered(), jnp.arange(n + 1.0)
        # Each Poisson term is a bump about as wide as these panels.
        panels = offered.panels(jnp.arange(1.0, math.isqrt(n) + 12) ** 2 / offered.rate)
        masses = panels.masses()
        unit = lax.stop_gradient(jnp.where(self._is_light(), self.service_rate, self.arrival_rate))
        log_mean = jnp.log(jnp.where(unit * panels.queued > 1e-100, unit * panels.queued, 1e-100))

        @jax.checkpoint
        def prob_queued(queued: Array) -> Array:
            logs = panels.logs + queued * log_mean - self.arrival_rate * panels.queued - gammaln(queued + 1)
            return jnp.sum(panels.weights * jnp.exp(logs)) * power(self.arrival_rate, unit, queued)

        scale, queued = self._prob_busy() / jnp.sum(masses), counts - lax.stop_gradient(self.servers)
        beyond = lax.map(prob_queued, jnp.maximum(queued, 1.0), batch_size=min(n + 1, _COUNTS_AT_ONCE))
        beyond = jnp.where(queued > 0, scale * beyond, 0.0)
        queue = scale * jnp.sum(masses * -jnp.expm1(-self.arrival_rate * panels.queued))
        no_queue = self._prob_at_once() + scale * prob_queued(jnp.zeros(()))
        pmf, tail = no_queue * MMcK(self.arrival_rate, self.service_rate, self.servers, self.servers)._pmf_and_sf(n)
        return jnp.stack([pmf + beyond, tail + clip_rounding(queue - jnp.cumsum(beyond))])

    def mean_service(self) -> Array:
        """The mean time in service over all arrivals, counting 0 for those who abandon.

        Returns:
            A time: `(1 - prob_abandon()) / service_rate`.

        Example:
            >>> import jaxq as jq
            >>> queue = jq.ImpatientMMc(2.0, 1.0, servers=2, patience=jq.Deterministic(1.0))
            >>> print(f"{queue.mean_service():.4f}")
            0.7778
        """
        return self._prob_served() / self.service_rate

    @simulation(jumps=ABANDONMENT)
    def _run(self, key: Array, sizes: Sizes) -> Path:
        patience = draw_others(key, sizes.customers, self.patience)
        return fcfs_with_abandonment(*self._draw_customers(key, sizes.customers), patience, sizes, self.servers)

    def _tails(self, draws: Array) -> dict[str, Index]:
        return {}  # A heavy-tailed patience delays no other customer.


def _wait_tails(offered: OfferedWait, panels: Panels, density: Array, x: Array) -> Tails:
    """A wait outlasts `x` if both the patience and the offered wait do."""
    beyond = density * elementwise(lambda x: offered.split(panels, x)[1], x)
    _, staying, error = offered.patience._tails_anywhere(x)
    return Tails(1 - staying * beyond, staying * beyond, error * beyond)
