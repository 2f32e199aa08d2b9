"""The cheapest service rate for GI/M/1."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .._core.domains import positive
from .._core.measure import measure
from .._core.parameters import Parametric, Real, parameter
from .._numerics.roots import find_root
from ..analysis.results import Optimum, Status
from ..distributions.base import Distribution, distribution


def optimal_service_rate(arrivals: Distribution, holding_cost: ArrayLike, capacity_cost: ArrayLike) -> Optimum:
    """The rate that minimises `holding_cost * mean_in_system + capacity_cost * rate` for GI/M/1.

    The minimum is unique. Arguments broadcast, and `x` and `value` are differentiable in all of them.

    >>> import jaxq as jq
    >>> optimal_service_rate(jq.InverseGaussian(mean=2.0, shape=1.0), 1.0, 5.0)
    Optimum(x=0.872594, value=6.02412, converged=True)
    """
    rate, cost = ServiceRateProblem(arrivals, holding_cost, capacity_cost).solve()
    return Optimum(jnp.where(jnp.isfinite(cost), Status.CONVERGED, Status.NO_START), rate, cost)


class ServiceRateProblem(Parametric):
    arrivals: Distribution = distribution()
    holding_cost: Real = parameter(positive)
    capacity_cost: Real = parameter(positive)

    @measure
    def solve(self) -> tuple[Array, Array]:
        # In terms of x = rate (1 - sigma), the rate is 1 / T1(x) and the mean number is 1 / (m1 x). So the
        # condition for a minimum is one equation, increasing in x, with no root to find inside it.
        def tail(x: Array) -> Array:
            return self.arrivals._transforms(x).first

        holding = self.holding_cost / self.arrivals._moment(1)
        balance = jnp.sqrt(holding / self.capacity_cost)

        def residual(x: Array) -> Array:
            value, slope = jax.jvp(tail, (x,), (jnp.ones_like(x),))
            return x * jnp.sqrt(-slope) / value - balance

        x = find_root(residual, balance * jnp.sqrt(2 / (1 + jnp.minimum(self.arrivals._scv(), 1e6))), 0.0).or_nan
        rate = 1 / tail(x)
        rate *= jnp.where(x <= rate * (1 + 1e-12), 1.0, jnp.nan)  # as in GIM1: sigma must not be negative
        return rate, holding / x + self.capacity_cost * rate
