"""The number that departures leave behind in M/G/1, by recursions that never subtract.

Between departures the number crosses each level upward as often as downward. With `A` the arrivals in a
service, that gives `p[j] P(A = 0) = p[0] P(A >= j) + sum over 0 < i < j of p[i] P(A > j - i)`. Summed over
all levels above `n`, the same balance gives the tail there. Poisson arrivals see this law, so it is also the
average over time.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...._core.domains import whole_number
from ...._jax.guards import zero_where
from ...._numerics.recursions import renewal, sums_beyond
from ....distributions.base import Distribution

# The recursion's time grows with the square of its length.
MAX_LEVEL = 30_000
# The two rows of `number_distribution` for a queue that grows without end.
ENDLESS = np.array([[0.0], [1.0]])


def level(name: str, value: Any) -> int:
    return whole_number(name, value, 0, MAX_LEVEL)


def level_weights(
    rate: Array, service: Distribution, top: int, slow: Distribution | None = None, threshold: int = 0
) -> tuple[Array, Array]:
    """Weights in proportion to `p[0..top]`, and in the same units `(1 - rho) P(N > top)`.

    A service that starts with at most `threshold <= top` customers present follows `slow`.
    """
    # With no arrivals the counts have no second derivative, and a trickle of them has the same.
    idle = rate == 0
    rate += lax.stop_gradient(jnp.where(idle, 1e-30 / (service._moment(1) + 1e-100), 0.0))
    laws = [service] if slow is None or threshold == 0 else [slow, service]
    counts = [law._counts(rate, top + 1) for law in laws]
    none = [law._transforms(rate).value for law in laws]
    is_slow = jnp.arange(1, top + 1) <= threshold
    first, factor = jnp.zeros(0), jnp.ones(())
    if top:

        def kernel(i: Array) -> Array:
            return jnp.where(i < threshold, counts[0].tail[1:], counts[-1].tail[1:])

        first, factor = renewal(counts[0].tail[:top], kernel, jnp.where(is_slow, none[0], none[-1]))
    overshoot = jnp.where(is_slow, counts[0].excess[:top][::-1], counts[-1].excess[:top][::-1])
    from_empty = counts[0].excess[top] + counts[0].tail[top]
    beyond = factor * from_empty + jnp.sum(first * overshoot)
    return jnp.append(factor, zero_where(idle, first)), zero_where(idle, beyond)


def number_distribution(weights: Array, beyond: Array, slack: Array) -> Array:
    """`P(N = k)` and `P(N > k)`, from `level_weights` and `slack = 1 - rho > 0`."""
    pmf = slack * weights
    total = jnp.sum(pmf) + beyond
    return jnp.stack([pmf, sums_beyond(pmf) + beyond]) / total
