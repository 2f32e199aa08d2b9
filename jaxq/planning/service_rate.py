"""The service rate that minimises the cost of a GI/M/1 queue."""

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
    """Find the service rate that minimises `holding_cost * mean_in_system + capacity_cost * rate` for GI/M/1.

    The queue has renewal arrivals and one exponential server. The minimum is unique, so no starting point is needed.
    The arguments broadcast, and the optimal rate and cost are differentiable in all of them. For any other queue or
    cost, use `minimize`.

    Args:
        arrivals: The distribution of the interarrival times.
        holding_cost: The cost per unit of time of each customer in the system, waiting or in service, positive.
        capacity_cost: The cost per unit of time of each unit of service rate, positive.

    Returns:
        An `Optimum`. Its `x` is the service rate, in completions per unit of time, and its `value` is the cost per
        unit of time at that rate. In a scenario with no answer, both are NaN and `converged` is false.

    Raises:
        ValueError: A concrete cost is not positive and finite. A traced one gives NaN.

    Example:
        >>> import jaxq as jq
        >>> jq.optimal_service_rate(jq.InverseGaussian(mean=2.0, shape=1.0), holding_cost=1.0, capacity_cost=5.0)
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
        # Let sigma be the probability of waiting, m1 the mean interarrival time, and T1 the Laplace transform of its
        # survival function. In terms of x = rate (1 - sigma), the rate is 1 / T1(x) and the mean number in the system
        # is 1 / (m1 x). So the first-order condition is one equation, increasing in x, with no inner root to find.
        def tail(x: Array) -> Array:
            return self.arrivals._transforms(x).first

        holding = self.holding_cost / self.arrivals._moment(1)
        balance = jnp.sqrt(holding / self.capacity_cost)

        def residual(x: Array) -> Array:
            value, derivative = jax.jvp(tail, (x,), (jnp.ones_like(x),))
            return x * jnp.sqrt(-derivative) / value - balance

        x = find_root(residual, balance * jnp.sqrt(2 / (1 + jnp.minimum(self.arrivals._scv(), 1e6))), 0.0).or_nan
        rate = 1 / tail(x)
        rate *= jnp.where(x <= rate * (1 + 1e-12), 1.0, jnp.nan)  # as in GIM1: sigma must not be negative
        return rate, holding / x + self.capacity_cost * rate
