"""The GI/G/1 queue."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._jax.guards import clip_rounding, gate, replace_where
from .._numerics.error_estimates import Approximate
from .._sample_paths import heavy_tails
from ..distributions.base import SMOOTH
from ..extend import Distribution, distribution, measure
from ._methods.identities.fcfs import PlainFCFS
from ._methods.identities.single_server import RenewalServer
from ._methods.identities.waiting_time import SojournTime
from ._methods.inversion.single_server import (
    WORST_QUANTILE_ERROR,
    WaitTransform,
    inverted_quantile,
    inverted_survival,
    survival_at_zero,
)
from ._methods.wiener_hopf import integrals, lattice, table
from ._methods.wiener_hopf.integrand import Problem, make_problem
from ._methods.wiener_hopf.transform import wait_transform

# A survival probability with a larger error is NaN. The second bound is only approached beside a kink or a jump.
_WORST_SMOOTH_ERROR, _WORST_ERROR = 1e-6, 1e-3
# A table this accurate is not worth comparing with another method.
_GOOD_TABLE = 1e-4
_ZERO, _UNKNOWN = Approximate(np.zeros(()), np.zeros(())), Approximate(np.zeros(()), np.full((), np.inf))  # type: ignore[arg-type]


def _either(condition: Array, first: Approximate, second: Approximate) -> Approximate:
    return Approximate(*(jnp.where(condition, one, other) for one, other in zip(first, second, strict=True)))


def _is_smooth(times: Distribution) -> Array:
    return jnp.asarray((times._traits().smoothness == SMOOTH) & (times._bandwidth() == 0))


class GIG1(RenewalServer, SojournTime, PlainFCFS):
    """The GI/G/1 queue: one server, with any distributions of interarrival and service times.

    All times are independent, service is first come, first served, and the waiting room is unlimited. The queue is
    stable if the mean interarrival time is longer than the mean service time.

    It is solved exactly from the whole of both distributions, by Wiener-Hopf factorisation, and not from two moments as
    `approx.KLB` is. Each result has an error estimate, and is NaN if that is too large; the manual's page on accuracy
    gives the thresholds. `MG1` and `GIM1` are quicker where they apply.

    Args:
        arrivals: The distribution of the times between arrivals, not a rate. For Poisson arrivals, give
            `Exponential(arrival_rate)`.
        service: The distribution of service times, such as `Deterministic(2.0)` or `from_scv(mean, scv)`.

    Raises:
        TypeError: A parameter that must be a distribution is something else, such as a number.

    Example:
        >>> import jaxq as jq
        >>> queue = jq.GIG1(arrivals=jq.Erlang(2, 2.0), service=jq.Erlang(4, 5.0))
        >>> print(f"{queue.mean_wait():.12f}")
        1.104856628160
    """

    arrivals: Distribution = distribution()
    service: Distribution = distribution()

    @measure
    def mean_wait(self) -> Array:
        found = clip_rounding(integrals.mean_wait(self._problem()))
        return jnp.where(self._never_waits(), 0.0, jnp.where(self._is_stable(), found, jnp.inf))

    @measure
    def prob_wait(self) -> Array:
        """The probability that an arrival finds the server busy, and so has to wait.

        A customer who arrives just as the server becomes free does not wait.

        Returns:
            A probability, which is 1 if the queue is unstable.

        Example:
            >>> import jaxq as jq
            >>> print(f"{jq.GIG1(jq.Erlang(2, 2.0), jq.Erlang(4, 5.0)).prob_wait():.4f}")
            0.7161
        """
        return -jnp.expm1(-self._exponent()[0])

    @measure
    def _exponent(self) -> tuple[Array, Array]:
        """`-log P(W = 0)`, and a second integral with which to check the nodes of the wait's transform."""
        found, check = integrals.exponent(self._problem())
        return jnp.where(self._never_waits(), 0.0, jnp.where(self._is_stable(), clip_rounding(found), jnp.inf)), check

    @measure
    def _problem(self) -> Problem:
        """The random walk, which passes no derivative unless the queue is stable and some customers wait."""
        return make_problem(*gate(self._is_stable() & ~self._never_waits(), (self.arrivals, self.service)))

    def _survival(self, x: Array, sojourn: bool) -> Array:
        def tabulated(wait: Any, x: Array) -> Approximate:
            return _either(x > 0, wait.survival(x), Approximate(wait.at_zero, jnp.zeros(())))

        worst = jnp.where(_is_smooth(self.arrivals) & _is_smooth(self.service), _WORST_SMOOTH_ERROR, _WORST_ERROR)
        return self._by_best_method(tabulated, inverted_survival, x, sojourn).within(worst)

    def _quantile(self, p: Array, sojourn: bool) -> Array:
        def tabulated(wait: Any, p: Array) -> Approximate:
            positive = ~(p <= 1 - wait.at_zero) & (p > 0)
            return _either(positive, gate(positive, wait).quantile(gate(positive, p)), _ZERO)

        return self._by_best_method(tabulated, inverted_quantile, p, sojourn).within(WORST_QUANTILE_ERROR)

    def _by_best_method(
        self, tabulated: Callable[..., Approximate], inverted: Callable[..., Approximate], point: Array, sojourn: bool
    ) -> Approximate:
        """Use a table if both distributions have atoms. Otherwise, or if the table is inaccurate, use a fallback.

        The fallback is Laplace inversion, or the heavy-traffic limit if both distributions are discrete.
        """
        times = self.arrivals, self.service
        if not lattice.may_tie(*times) or self.service._traits().growth is None:
            return inverted(self._wait_transform(), self.service, point, sojourn)

        at_zero = survival_at_zero(self.prob_wait(), self.service, sojourn)
        has_jumps = lattice.can_tie(*times) & self._is_stable() & (at_zero > 0)

        def from_table() -> Approximate:
            arrivals, service, start, at = gate(has_jumps, (*times, at_zero, point))
            return tabulated(table.tabulate(arrivals, service, sojourn, start), at)

        first = replace_where(has_jumps, from_table, _either(at_zero == 0, _ZERO, _UNKNOWN))
        is_poor = ~(first.error <= _GOOD_TABLE)

        def otherwise() -> Approximate:
            if self.arrivals._traits().discrete and self.service._traits().discrete:
                return tabulated(table.heavy_traffic(*gate(is_poor, (*times, at_zero))), gate(is_poor, point))
            operands = self._wait_transform(), self.service, jnp.where(is_poor, point, jnp.nan)
            return inverted(*gate(is_poor, operands), sojourn)

        second = replace_where(is_poor, otherwise, _UNKNOWN)
        return _either((second.error < first.error) | jnp.isnan(first.error), second, first)

    def _wait_transform(self) -> WaitTransform:
        return wait_transform(self._problem(), *self._exponent()).or_no_wait(self._never_waits())

    def _never_waits(self) -> Array:
        longest, shortest = self.service._traits().high, self.arrivals._traits().low
        stable = self.service._moment(1) < self.arrivals._moment(1)
        return jnp.asarray((longest <= shortest) | (stable & (longest <= shortest * (1 + lattice.SINGLE_ROUNDING))))

    def _longest(self, sojourn: bool) -> Array:
        return jnp.where(self._never_waits(), self.service._traits().high if sojourn else 0.0, jnp.inf)

    def _is_stable(self) -> Array:
        return ~(self.arrivals._moment(1) <= self.service._moment(1)) | self._never_waits()

    def _prob_no_wait(self) -> Array:
        return jnp.exp(-self._exponent()[0])

    def mean_service(self) -> Array:
        return self.service._moment(1)

    def _scvs(self) -> tuple[Array, Array]:
        return self.arrivals._scv(), self.service._scv()

    def _simulation_inputs(self) -> tuple[Distribution, Distribution, int]:
        return self.arrivals, self.service, 1

    def _tails(self, draws: Array) -> dict[str, heavy_tails.Index]:
        own = heavy_tails.of_distribution(self.service, draws)
        return heavy_tails.of_queue(own, own)

    def _may_wait(self) -> Array:
        return ~self._never_waits()
