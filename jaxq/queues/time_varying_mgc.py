"""Servers whose number and load change from period to period, with any distributions of service and patience."""

from typing import Any

import jax.numpy as jnp

from .._core.domains import whole
from .._core.parameters import converted
from ..distributions.base import as_distribution
from ..extend import Distribution, Real, distribution, non_negative, parameter, positive
from ._methods.schedules.base import Day, Scheduled, flag


def _optional_distribution(name: str, value: Any) -> Distribution | None:
    return None if value is None else as_distribution(name, value)


class TimeVaryingMGc(Scheduled):
    """The M(t)/G/c(t)+G queue: `TimeVaryingMMc` with any distributions of service time and patience.

    It has no exact solution, and so no measures of its own: pass it to `simulate`, which gives one estimate for each
    period. Servers come on and go off duty by the rules of `TimeVaryingMMc`.

    The last axis of `arrival_rates`, `servers` and `period` is the periods, and each may also be one number for all
    periods. Any axes before the last are separate scenarios, so write `values[:, None]` for a batch of single numbers.

    Args:
        arrival_rates: Customers per unit of time in each period, at least 0. These are rates, not counts per period.
        service: The distribution of service times. It is the same in all periods, so arrays in its parameters mean
            separate scenarios.
        servers: The number of servers in each period: a whole number, at least 0.
        period: The length of each period, positive.
        patience: The distribution of the time for which a customer is willing to wait, the same in all periods. By
            default nobody abandons.
        initial: The number of customers in the system at time 0: a whole number, at least 0.
        cyclic: Whether the schedule has repeated for ever, so that the queue is in its periodic steady state.

    Raises:
        ValueError: A concrete parameter is out of range, or the numbers of periods differ or are above 100,000.
        TypeError: A parameter that must be a distribution is something else, such as a number.

    Example:
        >>> import jaxq as jq
        >>> import jax
        >>> clinic = jq.TimeVaryingMGc([4, 6, 2], jq.from_scv(0.5, 0.3), servers=[2, 4, 2], period=1.0)
        >>> print(jq.simulate(clinic, jax.random.key(0), 2000).mean_wait.value.shape)
        (3,)
    """

    arrival_rates: Real = parameter(non_negative, rank=1, shared=True)
    service: Distribution = distribution()
    servers: Real = parameter(whole, rank=1, shared=True)
    period: Real = parameter(positive, rank=1, shared=True)
    patience: Distribution | None = converted(_optional_distribution, default=None)
    initial: Real = parameter(whole, default=0)
    cyclic: bool = flag("cyclic")

    _by_period = ("arrival_rates", "servers", "period")

    def _day(self) -> Day:
        rates, servers, lengths = self._schedule()
        return Day(rates, lengths, jnp.ones_like(rates), servers, self.service, self.patience, self.initial)
