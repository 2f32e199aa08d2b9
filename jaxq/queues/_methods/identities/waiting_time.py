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
    """A queue with a known law of waiting. The hooks are called for a stable queue, and finite `x >= 0`."""

    def _survival(self, x: Array, sojourn: bool) -> Array:
        """`P(wait > x)`, or `P(sojourn > x)`."""
        raise NotImplementedError

    def _quantile(self, p: Array, sojourn: bool) -> Array:
        """The least `x` at which that is at most `1 - p`, for `p < 1`."""
        raise NotImplementedError

    @measure(x=extended_real)
    def wait_sf(self, x: ArrayLike) -> Array:
        """The chance of waiting longer than `x`."""
        return self._sf(jnp.asarray(x), sojourn=False)

    @measure(x=extended_real)
    def wait_cdf(self, x: ArrayLike) -> Array:
        """The chance of waiting at most `x`."""
        return 1 - self.wait_sf(x)

    @measure(x=non_negative)
    def service_level(self, x: ArrayLike) -> Array:
        """The share of all arrivals whose service starts within `x`. Those who are turned away count against it."""
        return self.wait_cdf(x) * self._prob_admitted()

    def _prob_admitted(self) -> Array:
        return jnp.ones(())

    @measure(p=probability)
    def wait_quantile(self, p: ArrayLike) -> Array:
        """The wait that a share `p` of customers do not exceed; 0 if so many do not wait at all."""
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
    """A queue whose hooks also give the law of the sojourn."""

    @measure(x=extended_real)
    def sojourn_sf(self, x: ArrayLike) -> Array:
        """The chance of being in the system longer than `x`."""
        return self._sf(jnp.asarray(x), sojourn=True)

    @measure(x=extended_real)
    def sojourn_cdf(self, x: ArrayLike) -> Array:
        """The chance of being in the system for at most `x`."""
        return 1 - self.sojourn_sf(x)

    @measure(p=probability)
    def sojourn_quantile(self, p: ArrayLike) -> Array:
        """The time in the system that a share `p` of customers do not exceed."""
        return self._inverse(jnp.asarray(p), sojourn=True)


def exponential_quantile(p: Array, prob_wait: Array, rate: Array) -> Array:
    """The quantile of a time that is 0, or with probability `prob_wait` exponential at `rate`."""

    def quantile(p: Array, prob_wait: Array, rate: Array) -> Array:
        return (jnp.log(prob_wait) - jnp.log1p(-p)) / rate

    return guarded(~(p <= 1 - prob_wait) | (prob_wait == 1), quantile, p, prob_wait, rate, otherwise=0.0)


def smooth_quantile(
    survival: Callable[..., Array], p: Array, beyond_zero: Array, start: Array, *operands: Any
) -> Array:
    """Where `survival(*operands, x)`, which is `beyond_zero` at 0, falls to `1 - p`; 0 if it starts there."""

    def exact(*arguments: Any) -> Approximate:
        return Approximate(survival(*arguments), jnp.zeros(()))

    return approximate_quantile(exact, p, beyond_zero, start, *operands).value


def approximate_quantile(
    survival: Callable[..., Approximate], p: Array, beyond_zero: Array, start: Array, *operands: Any
) -> Approximate:
    """The same for a `survival` that knows its error, with that error at the quantile."""
    positive = ~(p <= 1 - beyond_zero) & (p > 0)
    p, operands = gate(positive, (p, operands))

    def residual(x: Array) -> tuple[Array, Array]:
        value, error = survival(*operands, x)
        return jnp.log1p(-p) - jnp.log(jnp.maximum(value, 1e-300)), error

    root = find_root(residual, jnp.where(positive, start, jnp.nan), 0.0, tolerance=1e-7, has_aux=True)
    return Approximate(jnp.where(positive, root.or_nan, 0.0), jnp.where(positive, root.aux, 0.0))
