"""The phase-type distribution."""

import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.domains import Condition, probability, real
from .._core.parameters import Real, parameter
from .._numerics.linalg import solve
from .._numerics.quadrature import in_blocks
from .._numerics.reachability import can_leave
from .._numerics.tails import Tails
from ._counts import Counts, from_phases
from ._tails import of_phases
from ._weights import unless_differentiated
from .base import Distribution, Scaled, Traits, Transforms

# Each value of the transform costs one linear solve of this size.
MAX_PHASES = 200
# The most entries, in total, of the matrices that are solved together.
_ENTRIES_AT_ONCE = 2**18


class PhaseType(Distribution):
    """A general phase-type distribution: the time until a continuous-time Markov chain is absorbed.

    The raw moment of order `k` is `k! initial @ inv(-generator)^k @ ones`, so the mean is
    `initial @ inv(-generator) @ ones`. With `n` phases the SCV is at least `1 / n`. SciPy has no equivalent. `Erlang`,
    `HyperExponential` and `Coxian` are special cases with simpler parameters.

    Args:
        initial: `initial[i]` is the probability of starting in phase `i` (alpha). There are from 1 to 200 phases. The
            entries are from 0 to 1 and sum to at most 1. Any remainder is the probability of a time of 0.
        generator: The square subgenerator matrix (T or S), per unit of time, without the absorbing state.
            `generator[i, j]` is the rate from phase `i` to phase `j`, at least 0. The diagonal is minus the total rate
            out of each phase, so each row sums to minus its rate of absorption. Absorption must be reachable from every
            phase. Leading axes of either parameter are scenarios.

    Raises:
        ValueError: The shapes do not fit, or a concrete parameter breaks these rules. A traced one gives NaN.

    Example:
        >>> import jaxq as jq
        >>> print(jq.PhaseType(initial=[1.0, 0.0], generator=[[-2.0, 2.0], [0.0, -2.0]]).scv)  # Erlang-2
        0.5
    """

    initial: Real = parameter(probability, rank=1)
    generator: Real = parameter(real, rank=2)

    def _check_sizes(self) -> None:
        phases = self.initial.shape[-1]
        if self.generator.shape[-2:] != (phases, phases):
            raise ValueError(
                f"PhaseType: generator must be {phases} by {phases}, but has shape {self.generator.shape}."
            )
        if not 1 <= phases <= MAX_PHASES:
            raise ValueError(f"PhaseType: initial must have from 1 to {MAX_PHASES} phases, but has {phases}.")

    def _conditions(self) -> Iterator[Condition]:
        diagonal = np.eye(self.initial.shape[-1], dtype=bool)
        total, exits, size = self.initial.sum(-1), -self.generator.sum(-1), abs(self.generator).sum(-1)
        yield Condition(total <= 1 + 1e-6, "initial must sum to at most 1, but sums to {}.", (total,))
        yield Condition(
            (self.generator >= 0) | diagonal,
            "generator has the rate {} off its diagonal; it must be at least 0.",
            (self.generator,),
        )
        yield Condition(exits >= -1e-6 * size, "a row of generator sums to {}; it must be at most 0.", (-exits,))
        escapes = can_leave(self.generator > 0, exits > 1e-14 * size)
        yield Condition(escapes, "generator never lets the chain leave phase {}.", (np.arange(len(diagonal)),))

    def _remaining(self, vector: Array) -> Array:
        return solve(-self.generator, vector)

    def _transforms(self, s: Array) -> Transforms:
        ones = jnp.ones(len(self.initial))
        ends = jnp.stack([-self.generator @ ones, ones, self._remaining(ones)], axis=1)

        def at(s: Array) -> tuple[Array, ...]:
            return tuple(solve(s * jnp.diag(ones) - self.generator.T, self.initial) @ ends)

        value, first, second = in_blocks(at, s, max(1, _ENTRIES_AT_ONCE // len(ones) ** 2))
        return Transforms(value + (1 - jnp.sum(self.initial)), first, second)

    def _moment(self, k: int) -> Array:
        vector = lax.fori_loop(0, k, lambda _, vector: self._remaining(vector), jnp.ones(len(self.initial)))
        return float(math.factorial(k)) * self.initial @ vector

    def _counts(self, rate: Array, size: int) -> Counts:
        return from_phases(rate, self.initial, self.generator, size)

    def _tails(self, x: Array) -> Tails:
        return of_phases(self.initial, self.generator, x)

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        initial, generator = lax.stop_gradient((self.initial, self.generator))
        phases, rates = len(initial), -jnp.diag(generator)
        # The extra last row is for the start. A uniform draw beyond a row's last threshold means absorption.
        thresholds = jnp.cumsum(jnp.vstack([jnp.maximum(generator, 0.0) / rates[:, None], initial]), axis=1)

        def jump(state: tuple[Any, ...]) -> tuple[Any, ...]:
            key, phase, alive, time = state
            key, jump_key, stay_key = jax.random.split(key, 3)
            phase = jnp.sum(thresholds[phase] <= jax.random.uniform(jump_key, (*shape, 1)), axis=-1)
            alive &= phase < phases
            stay = jax.random.exponential(stay_key, shape) / rates[phase]
            return key, phase, alive, time + jnp.where(alive, stay, 0.0)

        start = key, jnp.full(shape, phases), jnp.full(shape, self._is_valid()), jnp.zeros(shape)
        time = lax.while_loop(lambda state: jnp.any(state[2]), jump, start)[3]
        return time * unless_differentiated(self.initial) * unless_differentiated(self.generator)

    def _scaled(self, factor: Array) -> Distribution:
        return Scaled(self, factor)  # This keeps draws differentiable in the factor.

    def _atoms(self) -> tuple[Array, Array]:
        return jnp.zeros(1), 1 - jnp.sum(self.initial, keepdims=True)

    def _traits(self) -> Traits:
        # The tail decays at least as fast as the longest mean remaining time allows.
        return Traits(growth=1 / jnp.max(self._remaining(jnp.ones(len(self.initial)))))
