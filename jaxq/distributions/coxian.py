"""The Coxian distribution."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.domains import positive, probability
from .._core.parameters import Real, parameter
from .._numerics.tails import Tails
from ._counts import Counts, from_phases
from ._tails import of_phases
from ._weights import unless_differentiated
from .base import Continuous, Traits, Transforms


class Coxian(Continuous):
    """Exponential stages in series, where the time may end after any stage.

    The time always starts in stage 0. The mean is the sum of `reach[i] / rates[i]`, where `reach[i]` is the product of
    `continue_probs[:i]`. With `n` stages the SCV is at least `1 / n`, and has no upper limit. SciPy has no equivalent.

    Args:
        rates: The rate of each stage, per unit of time, positive and finite. Rates may repeat. The last axis runs over
            the stages, and leading axes are scenarios.
        continue_probs: `continue_probs[i]` is the probability of going on from stage `i` to stage `i + 1`, not of
            ending there. Each is from 0 to 1. It has one entry fewer than `rates`.

    Raises:
        ValueError: The lengths do not fit, or a concrete parameter is out of range. A traced one gives NaN.

    Example:
        >>> import jaxq as jq
        >>> print(f"{jq.Coxian(rates=[2.0, 0.2], continue_probs=[0.2]).mean:.2f}")
        1.50
    """

    rates: Real = parameter(positive, rank=1, time=-1)
    continue_probs: Real = parameter(probability, rank=1)

    def _check_sizes(self) -> None:
        stages, links = self.rates.shape[-1], self.continue_probs.shape[-1]
        if links != stages - 1:
            raise ValueError(
                "Coxian: continue_probs must have one entry fewer than rates, "
                f"but rates has {stages} and continue_probs has {links}."
            )

    def _stages(self) -> tuple[Array, Array]:
        return self.rates, jnp.append(self.continue_probs, 0.0)

    def _transforms(self, s: Array) -> Transforms:
        def prepend(rest: Any, stage: tuple[Array, Array]) -> tuple[Any, None]:
            (value, first, second, mean), (rate, onward) = rest, stage
            own = 1 / (rate + s)
            mean = 1 / rate + onward * mean
            value = rate * own * (1 - onward + onward * value)
            first = own * (1 + rate * onward * first)
            second = own * (mean + rate * onward * second)
            return (value, first, second, mean), None

        zero = jnp.zeros_like(s)
        start = (zero, zero, zero, jnp.zeros(()))
        return Transforms(*lax.scan(prepend, start, self._stages(), reverse=True, unroll=4)[0][:3])

    def _moment(self, k: int) -> Array:
        # Let v_k[i] be the kth moment of the time left from stage i, divided by k!. Then
        # `v_k[i] = v_(k-1)[i] / rate[i] + onward[i] v_k[i + 1]`.
        def prepend(rest: Array, stage: tuple[Array, Array]) -> tuple[Array, None]:
            rate, onward = stage
            own = [jnp.ones(())]
            for order in range(k):
                own.append(own[-1] / rate + onward * rest[order])
            return jnp.stack(own[1:]), None

        scaled, _ = lax.scan(prepend, jnp.zeros(k), self._stages(), reverse=True, unroll=4)
        return float(math.factorial(k)) * scaled[-1]

    def _generator(self) -> Array:
        return jnp.diag(self.rates[:-1] * self.continue_probs, 1) - jnp.diag(self.rates)

    def _counts(self, rate: Array, size: int) -> Counts:
        return from_phases(rate, jnp.eye(len(self.rates))[0], self._generator(), size)

    def _tails(self, x: Array) -> Tails:
        return of_phases(jnp.eye(len(self.rates))[0], self._generator(), x)

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        exit_key, time_key = jax.random.split(key)
        reach = jnp.cumprod(jnp.append(1.0, self.continue_probs))
        reached = jax.random.uniform(exit_key, (*shape, 1)) < reach
        stays = jax.random.exponential(time_key, reached.shape) / self.rates
        return jnp.sum(stays, axis=-1, where=reached) * unless_differentiated(self.continue_probs)

    def _traits(self) -> Traits:
        return Traits(growth=jnp.min(self.rates))
