"""The choice of how many states to keep when truncating the forward equations.

The number of states is fixed at compile time, so increasing sizes are tried until the overflow is small enough.
See docs/methods.md#exponential-servers.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from ...._jax.guards import replace_where
from ...._jax.internals.tracers import is_being_compiled, known_value

# Fewer states would save no time that matters, and would make small models recompile as their parameters change.
FEWEST = 256
MOST = 2**20
# A pmf is stored for each period. This many numbers take 2 GB.
_MOST_NUMBERS = 2**28
# The factor between one size and the next. Inside a transformation every size is compiled, whether it is needed or
# not, so there the factor is larger and the sizes stop sooner.
_GROWTH, _TRACED_GROWTH, _MOST_TRACED = 4, 8, 2**14
# The largest probability that may lie beyond the last state.
OVERFLOW = 1e-10


def holding(mean: float) -> int:
    """A power of two that a Poisson count with this mean almost never reaches: 8 standard deviations above, plus 20."""
    if not mean < MOST:
        return MOST
    return min(max(FEWEST, 2 ** math.ceil(math.log2(max(mean, 0) + 8 * max(mean, 0) ** 0.5 + 20))), MOST)


def _size_range(model: Any) -> tuple[int, int]:
    """The sizes that the queue would need with unlimited servers and with none, judged from its untraced parameters."""
    names = "arrival_rates", "service_rate", "period", "abandon_rate", "initial"
    rates, mu, lengths, theta, initial = (known_value(getattr(model, name)) for name in names)
    if rates is None or lengths is None or not rates.size * lengths.size:
        return FEWEST, MOST
    count = model._real_count()
    rates, lengths = rates[..., -count:], lengths[..., -count:]
    mu = None if mu is None else mu[..., -count:]
    present = math.inf if initial is None else np.max(initial, initial=0)
    with np.errstate(all="ignore"):
        arrivals = math.inf if model.cyclic else np.max(np.mean(rates * lengths, axis=-1)) * count
        least = 0 if mu is None else min(np.max(rates / mu, initial=0), arrivals)
        if mu is not None and theta is not None and np.min(theta, initial=1) > 0:
            # Every customer, waiting or in service, leaves at least at the slower of the two rates.
            arrivals = min(arrivals, np.max(rates) / min(np.min(mu, initial=np.inf), np.min(theta, initial=np.inf)))
    return holding(least if initial is None else max(least, present)), holding(arrivals + present)


def with_enough_states(model: Any, compute: Callable[[tuple[int, ...]], tuple[Array, Array]], *arguments: Any) -> Array:
    """Solve `model` with enough states, and return the result.

    `compute(sizes)` must return a result and its overflow, as `first_that_holds` does. `arguments` are the measure's
    own, and are used only to see whether they are traced.
    """
    if model.states:
        return compute((model.states,))[0]
    states, needed = _size_range(model)
    if is_being_compiled() or any(known_value(leaf) is None for leaf in jax.tree.leaves((model, arguments))):
        # The service level follows only one position for every four states.
        sizes, most = [states], min(4 * needed, max(_MOST_TRACED, 2 * states))
        while sizes[-1] < most:
            sizes.append(min(_TRACED_GROWTH * sizes[-1], most))
        return compute(tuple(sizes))[0]
    largest = min(MOST, _MOST_NUMBERS / model._real_count())
    while True:
        result, overflow = compute((states,))
        if not np.any(known_value(overflow) > OVERFLOW) or _GROWTH * states > largest:  # type: ignore[operator]
            return result
        states *= _GROWTH


def first_that_holds(sizes: tuple[int, ...], compute: Callable[[int], tuple[Array, Array]]) -> tuple[Array, Array]:
    """`compute(states)`, a result and its overflow, for the first of `sizes` that is enough, or else for the last."""
    result = compute(sizes[0])
    for states in sizes[1:]:
        result = replace_where(result[1] > OVERFLOW, lambda states=states: compute(states), result)  # type: ignore[misc]
    return result
