"""Several servers with any service and patience, whose load and staff change from period to period."""

from typing import Any

import jax.numpy as jnp

from .._core.domains import whole
from .._core.parameters import converted
from ..distributions.base import as_distribution
from ..extend import Distribution, Real, distribution, non_negative, parameter, positive
from ._methods.schedules.base import Day, Scheduled, flag


def _optional_law(name: str, value: Any) -> Distribution | None:
    return None if value is None else as_distribution(name, value)


class TimeVaryingMGc(Scheduled):
    """The schedule of `TimeVaryingMMc`, under its rules, with any laws of service and of patience.

    It has no exact solution, so it has no measures of its own: give it to `simulate`.

    >>> import jax, jaxq as jq
    >>> clinic = TimeVaryingMGc([4, 6, 2], jq.from_scv(0.5, 0.3), servers=[2, 4, 2], period=1.0)
    >>> jq.simulate(clinic, jax.random.key(0), 2000).mean_wait.value.shape
    (3,)
    """

    arrival_rates: Real = parameter(non_negative, rank=1, shared=True)
    service: Distribution = distribution()
    servers: Real = parameter(whole, rank=1, shared=True)
    period: Real = parameter(positive, rank=1, shared=True)
    patience: Distribution | None = converted(_optional_law, default=None)
    initial: Real = parameter(whole, default=0)
    cyclic: bool = flag("cyclic")

    _by_period = ("arrival_rates", "servers", "period")

    def _day(self) -> Day:
        rates, servers, lengths = self._schedule()
        return Day(rates, lengths, jnp.ones_like(rates), servers, self.service, self.patience, self.initial)
