"""Queues whose wait is 0 or exponential, and whose service is exponential: GI/M/c, and so M/M/c."""

import jax.numpy as jnp
from jax import Array, lax

from ...._core.measure import measure
from ...._jax.guards import ratio
from ...._numerics.special import exp_ratios
from ..identities.waiting_time import SojournTime, exponential_quantile, smooth_quantile


class ExponentialWait(SojournTime):
    """Every measure follows from the probability of waiting and the exponential rate of a positive wait."""

    def _solution(self) -> tuple[Array, Array]:
        """That probability and that rate; 1 and 0 if the queue is unstable."""
        raise NotImplementedError

    @measure
    def prob_wait(self) -> Array:
        """The probability that an arrival finds every server busy, and so has to wait.

        For `MMc` this is the Erlang C formula.

        Returns:
            A probability, which is 1 if the queue is unstable.

        Example:
            >>> import jaxq as jq
            >>> print(f"{jq.MMc(arrival_rate=1.5, service_rate=1.0, servers=2).prob_wait():.4f}")
            0.6429
        """
        return self._solution()[0]

    @measure
    def mean_wait(self) -> Array:
        return ratio(*self._solution())

    def _survival(self, x: Array, sojourn: bool) -> Array:
        waits, rate = self._solution()
        return _sojourn_survival(waits, rate, 1 / self.mean_service(), x) if sojourn else waits * jnp.exp(-rate * x)

    def _quantile(self, p: Array, sojourn: bool) -> Array:
        waits, rate = self._solution()
        if not sojourn:
            return exponential_quantile(p, waits, rate)
        start = lax.stop_gradient(-jnp.log1p(-p) * (self.mean_service() + waits / rate))
        return smooth_quantile(_sojourn_survival, p, jnp.ones(()), start, waits, rate, 1 / self.mean_service())


def _sojourn_survival(waits: Array, rate: Array, service_rate: Array, x: Array) -> Array:
    # The convolution of two exponentials, in a form that holds when their rates are equal.
    slower = rate < service_rate
    low, high = jnp.where(slower, rate, service_rate), jnp.where(slower, service_rate, rate)
    return jnp.exp(-service_rate * x) + waits * service_rate * x * jnp.exp(-low * x) * exp_ratios((high - low) * x)[1]
