"""The distribution of the number of customers in the system."""

import jax.numpy as jnp
from jax import Array

from ...._core.measure import measure
from ...._numerics.recursions import sums_beyond
from ...base import Queue
from ..level_crossing.number import level


class NumberInSystem(Queue):
    """A queue for which that distribution is known."""

    def _number_distribution(self, n: int) -> tuple[Array, Array]:
        """`P(N = k)` and `P(N > k)` for `k = 0..n`."""
        raise NotImplementedError

    @measure(n=level)
    def number_pmf(self, n: int) -> Array:
        """The steady-state distribution of the number of customers in the system, `N`.

        `N` includes those in service, and each probability is a fraction of time.

        Args:
            n: The largest number of customers to report: one plain whole number from 0 to 30,000, which cannot be
                traced.

        Returns:
            `P(N = k)` for `k = 0..n`, along the last axis. All are 0 if the queue is unstable.

        Example:
            >>> import jaxq as jq
            >>> print(jq.MG1(arrival_rate=0.5, service=jq.Exponential(1.0)).number_pmf(3).round(4))
            [0.5    0.25   0.125  0.0625]
        """
        return self._number_distribution(n)[0]

    @measure(n=level)
    def number_sf(self, n: int) -> Array:
        """The probability that more than `k` customers are in the system, those in service included.

        It is not computed as 1 minus a sum of `number_pmf`, so small tail probabilities keep their digits.

        Args:
            n: The largest number of customers to report: one plain whole number from 0 to 30,000, which cannot be
                traced.

        Returns:
            `P(N > k)` for `k = 0..n`, along the last axis. All are 1 if the queue is unstable.

        Example:
            >>> import jaxq as jq
            >>> print(jq.MG1(arrival_rate=0.5, service=jq.Exponential(1.0)).number_sf(3).round(4))
            [0.5    0.25   0.125  0.0625]
        """
        return self._number_distribution(n)[1]


def pmf_and_sf(pmf: Array, n: int) -> tuple[Array, Array]:
    """`P(N = k)` and `P(N > k)` for `k = 0..n`, from the whole of a finite distribution."""
    return jnp.pad(pmf, (0, n))[: n + 1], jnp.pad(sums_beyond(pmf), (0, n))[: n + 1]
