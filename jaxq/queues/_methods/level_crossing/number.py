"""The distribution `p` of the number that a departure leaves behind in M/G/1, by recursions with no subtraction.

From one departure to the next, that number crosses each level upward as often as downward. With `A` the arrivals during
a service, this gives `p[j] P(A = 0) = p[0] P(A >= j) + sum over 0 < i < j of p[i] P(A > j - i)`. Summing it over all
levels above `n` gives the tail probability. Arrivals see the same distribution, so by PASTA it is also the time
average. See docs/methods.md#the-number-in-mg1.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...._core.domains import whole_number
from ...._jax.guards import zero_where
from ...._numerics.recursions import renewal, sums_beyond
from ....distributions.base import Distribution

# The recursion's running time grows with the square of its length.
MAX_LEVEL = 30_000
# The two rows of `number_distribution` for an unstable queue.
ENDLESS = np.array([[0.0], [1.0]])


def level(name: str, value: Any) -> int:
    """Check that the argument called `name` is a whole number from 0 to `MAX_LEVEL`."""
    return whole_number(name, value, 0, MAX_LEVEL)


def level_weights(
    rate: Array, service: Distribution, top: int, slow: Distribution | None = None, threshold: int = 0
) -> tuple[Array, Array]:
    """Weights proportional to `p[0..top]`, and `(1 - rho) P(N > top)` on the same scale.

    A service that starts with at most `threshold <= top` customers present has the distribution `slow`.
    """
    # At a rate of 0 the counts' second derivative cannot be computed. A tiny rate gives the same limit.
    idle = rate == 0
    rate += lax.stop_gradient(jnp.where(idle, 1e-30 / (service._moment(1) + 1e-100), 0.0))
    services = [service] if slow is None or threshold == 0 else [slow, service]
    counts = [each._counts(rate, top + 1) for each in services]
    no_arrival = [each._transforms(rate).value for each in services]
    is_slow = jnp.arange(1, top + 1) <= threshold

    def kernel(i: Array) -> Array:
        return jnp.where(i < threshold, counts[0].tail[1:], counts[-1].tail[1:])

    busy, empty = jnp.zeros(0), jnp.ones(())
    if top:
        busy, empty = renewal(counts[0].tail[:top], kernel, jnp.where(is_slow, no_arrival[0], no_arrival[-1]))
    overshoot = jnp.where(is_slow, counts[0].excess[:top][::-1], counts[-1].excess[:top][::-1])
    beyond = empty * (counts[0].excess[top] + counts[0].tail[top]) + jnp.sum(busy * overshoot)
    return jnp.append(empty, zero_where(idle, busy)), zero_where(idle, beyond)


def number_distribution(weights: Array, beyond: Array, slack: Array) -> Array:
    """The two rows `P(N = k)` and `P(N > k)`, from the results of `level_weights` and `slack = 1 - rho > 0`."""
    pmf = slack * weights
    return jnp.stack([pmf, sums_beyond(pmf) + beyond]) / (jnp.sum(pmf) + beyond)
