"""The distributions of the wait and the sojourn, from their survival functions."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ...._core.domains import extended_real, non_negative, probability
from ...._core.measure import measure
from ...._jax.guards import clip_rounding, gate, guarded
from ...._numerics.error_estimates import Approximate
from ...._numerics.roots import find_root
from ...base import Queue


class WaitingTime(Queue):
    """A queue whose waiting-time distribution is known.

    The hooks `_survival` and `_quantile` are called only for a stable queue, and for finite `x >= 0`.
    """

    def _survival(self, x: Array, sojourn: bool) -> Array:
        """`P(wait > x)`, or `P(sojourn > x)`."""
        raise NotImplementedError

    def _quantile(self, p: Array, sojourn: bool) -> Array:
        """The least `x` at which that is at most `1 - p`, for `p < 1`."""
        raise NotImplementedError

    @measure(x=extended_real)
    def wait_sf(self, x: ArrayLike) -> Array:
        """The probability of waiting longer than `x`: the survival function of the wait.

        It is over all customers who enter, including those who do not wait. Blocked customers are left out. In a model
        with abandonment, a wait ends when service starts or when the customer abandons.

        Args:
            x: A time, in the unit of the model's parameters. It may be negative or infinite, but not NaN.

        Returns:
            `P(wait > x)`, which is 1 if the queue is unstable.

        Example:
            >>> import jaxq as jq
            >>> print(f"{jq.MMc(arrival_rate=1.5, service_rate=1.0, servers=2).wait_sf(1.0):.4f}")
            0.3899
        """
        return self._sf(jnp.asarray(x), sojourn=False)

    @measure(x=extended_real)
    def wait_cdf(self, x: ArrayLike) -> Array:
        """The probability of waiting at most `x`: the distribution function of the wait.

        It is `1 - wait_sf(x)`. Where customers are blocked or abandon, it is higher than `service_level(x)`: it leaves
        blocked customers out, and counts an early abandonment as a short wait.

        Args:
            x: A time, in the unit of the model's parameters. It may be negative or infinite, but not NaN.

        Returns:
            `P(wait <= x)`, which is 0 if the queue is unstable. A priority model gives one value for each class.

        Example:
            >>> import jaxq as jq
            >>> print(f"{jq.MMc(arrival_rate=1.5, service_rate=1.0, servers=2).wait_cdf(1.0):.4f}")
            0.6101
        """
        return 1 - self.wait_sf(x)

    @measure(x=non_negative)
    def service_level(self, x: ArrayLike) -> Array:
        """The fraction of all arrivals whose service starts within the time `x`.

        Blocked customers count as not served in time.

        Args:
            x: The target wait, in the model's unit of time; finite and at least 0.

        Returns:
            A probability, which is 0 if the queue is unstable. A priority model gives one value for each class.

        Example:
            >>> import jaxq as jq
            >>> centre = jq.MMc(arrival_rate=100 / 3600, service_rate=1 / 180, servers=8)  # in seconds
            >>> print(f"{centre.service_level(20.0):.1%}")
            88.0%
        """
        return self.wait_cdf(x) * self._prob_admitted()

    def _prob_admitted(self) -> Array:
        return jnp.ones(())

    @measure(p=probability)
    def wait_quantile(self, p: ArrayLike) -> Array:
        """The wait that a fraction `p` of customers do not exceed.

        It is over all customers who enter, including those who do not wait. Blocked customers are left out. In a model
        with abandonment, a wait ends when service starts or when the customer abandons.

        Args:
            p: A probability from 0 to 1, such as 0.95 for the 95th percentile.

        Returns:
            A time. It is 0 if at least a fraction `p` do not wait at all, and `inf` if the queue is unstable.

        Example:
            >>> import jaxq as jq
            >>> print(f"{jq.MMc(arrival_rate=1.5, service_rate=1.0, servers=2).wait_quantile(0.95):.4f}")
            5.1078
        """
        return self._inverse(jnp.asarray(p), sojourn=False)

    def _sf(self, x: Array, sojourn: bool) -> Array:
        inside = self._is_stable() & (x >= 0) & (x < jnp.inf)

        def survival(queue: WaitingTime, x: Array) -> Array:
            return clip_rounding(queue._survival(x, sojourn), 0.0, 1.0)

        limit = jnp.where(self._is_stable() & (x > 0), 0.0, 1.0)
        return guarded(inside, survival, self, jnp.where(inside, x, 0.0), otherwise=limit)

    def _inverse(self, p: Array, sojourn: bool) -> Array:
        inside = self._is_stable() & (p < 1)

        def quantile(queue: WaitingTime, p: Array) -> Array:
            return queue._quantile(p, sojourn)

        return guarded(inside, quantile, self, jnp.where(inside, p, 0.0), otherwise=self._longest(sojourn))

    def _longest(self, sojourn: bool) -> Array:
        """The quantile at `p = 1`, and of an unstable queue."""
        return jnp.where((self.entry_rate() == 0) & (not sojourn), 0.0, jnp.inf)


class SojournTime(WaitingTime):
    """A queue whose hooks also give the distribution of the sojourn time."""

    @measure(x=extended_real)
    def sojourn_sf(self, x: ArrayLike) -> Array:
        """The probability that the sojourn (the wait plus the service) is longer than `x`.

        Blocked customers are left out.

        Args:
            x: A time, in the unit of the model's parameters. It may be negative or infinite, but not NaN.

        Returns:
            `P(sojourn > x)`, which is 1 if the queue is unstable.

        Example:
            >>> import jaxq as jq
            >>> print(f"{jq.MMc(arrival_rate=1.5, service_rate=1.0, servers=2).sojourn_sf(2.0):.4f}")
            0.4343
        """
        return self._sf(jnp.asarray(x), sojourn=True)

    @measure(x=extended_real)
    def sojourn_cdf(self, x: ArrayLike) -> Array:
        """The probability that the sojourn (the wait plus the service) is at most `x`.

        Blocked customers are left out.

        Args:
            x: A time, in the unit of the model's parameters. It may be negative or infinite, but not NaN.

        Returns:
            `P(sojourn <= x)`, which is 0 if the queue is unstable.

        Example:
            >>> import jaxq as jq
            >>> print(f"{jq.MMc(arrival_rate=1.5, service_rate=1.0, servers=2).sojourn_cdf(2.0):.4f}")
            0.5657
        """
        return 1 - self.sojourn_sf(x)

    @measure(p=probability)
    def sojourn_quantile(self, p: ArrayLike) -> Array:
        """The sojourn, or response time, that a fraction `p` of customers do not exceed.

        It includes the service. Blocked customers are left out.

        Args:
            p: A probability from 0 to 1, such as 0.95 for the 95th percentile.

        Returns:
            A time, which is `inf` if the queue is unstable.

        Example:
            >>> import jaxq as jq
            >>> print(f"{jq.MMc(arrival_rate=1.5, service_rate=1.0, servers=2).sojourn_quantile(0.95):.4f}")
            6.4766
        """
        return self._inverse(jnp.asarray(p), sojourn=True)


def exponential_quantile(p: Array, prob_wait: Array, rate: Array) -> Array:
    """The quantile of a time that is 0, or with probability `prob_wait` exponential at `rate`."""

    def quantile(p: Array, prob_wait: Array, rate: Array) -> Array:
        return (jnp.log(prob_wait) - jnp.log1p(-p)) / rate

    return guarded(~(p <= 1 - prob_wait) | (prob_wait == 1), quantile, p, prob_wait, rate, otherwise=0.0)


def smooth_quantile(
    survival: Callable[..., Array], p: Array, beyond_zero: Array, start: Array, *operands: Any
) -> Array:
    """The `x` at which `survival(*operands, x)` falls to `1 - p`, searched for from `start`.

    `beyond_zero` is the survival probability at 0. If that is already at most `1 - p`, the result is 0.
    """

    def exact(*arguments: Any) -> Approximate:
        return Approximate(survival(*arguments), jnp.zeros(()))

    return approximate_quantile(exact, p, beyond_zero, start, *operands).value


def approximate_quantile(
    survival: Callable[..., Approximate], p: Array, beyond_zero: Array, start: Array, *operands: Any
) -> Approximate:
    """As `smooth_quantile`, for a `survival` that estimates its error. The error at the quantile is returned too."""
    positive = ~(p <= 1 - beyond_zero) & (p > 0)
    p, operands = gate(positive, (p, operands))

    def residual(x: Array) -> tuple[Array, Array]:
        value, error = survival(*operands, x)
        return jnp.log1p(-p) - jnp.log(jnp.maximum(value, 1e-300)), error

    root = find_root(residual, jnp.where(positive, start, jnp.nan), 0.0, tolerance=1e-7, has_aux=True)
    return Approximate(jnp.where(positive, root.or_nan, 0.0), jnp.where(positive, root.aux, 0.0))
