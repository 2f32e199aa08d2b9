"""How many states the forward equations get. A size is compiled in, so sizes are tried in turn until one suffices."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from ...._jax.guards import replace_where
from ...._jax.internals.tracers import is_being_compiled, known_value

# Fewer would save no time that matters, and would make small models compile again as their numbers change.
FEWEST = 256
MOST = 2**20
# A chain keeps a law for each period. This many numbers take 2 GB.
_MOST_NUMBERS = 2**28
# Inside a transformation every size is compiled, whether it is needed or not. So they are few, and end sooner.
_GROWTH, _TRACED_GROWTH, _MOST_TRACED = 4, 8, 2**14
# The most probability that may lie beyond the last state.
OVERFLOW = 1e-10


def holding(mean: float) -> int:
    """A power of two that a Poisson count with this mean all but never reaches."""
    if not mean < MOST:
        return MOST
    return min(max(FEWEST, 2 ** math.ceil(math.log2(max(mean, 0) + 8 * max(mean, 0) ** 0.5 + 20))), MOST)


def _range(model: Any) -> tuple[int, int]:
    """The sizes that the queue would need with ample staff and with none, as far as its parameters are known."""
    names = "arrival_rates", "service_rate", "period", "abandon_rate", "initial"
    rates, speed, lengths, theta, initial = (known_value(getattr(model, name)) for name in names)
    if rates is None or lengths is None or not rates.size * lengths.size:
        return FEWEST, MOST
    count = model._real_count()
    rates, lengths = rates[..., -count:], lengths[..., -count:]
    speed = None if speed is None else speed[..., -count:]
    present = math.inf if initial is None else np.max(initial, initial=0)
    with np.errstate(all="ignore"):
        arrivals = math.inf if model.cyclic else np.max(np.mean(rates * lengths, axis=-1)) * count
        least = 0 if speed is None else min(np.max(rates / speed, initial=0), arrivals)
        if speed is not None and theta is not None and np.min(theta, initial=1) > 0:
            arrivals = min(arrivals, np.max(rates) / min(np.min(speed, initial=np.inf), np.min(theta, initial=np.inf)))
    return holding(least if initial is None else max(least, present)), holding(arrivals + present)


def with_enough_states(model: Any, compute: Callable[[tuple[int, ...]], tuple[Array, Array]], *arguments: Any) -> Array:
    """The first part of `compute(sizes)`, which is to return what `first_that_holds` does."""
    if model.states:
        return compute((model.states,))[0]
    states, needed = _range(model)
    periods = model._real_count()
    if is_being_compiled() or any(known_value(leaf) is None for leaf in jax.tree.leaves((model, arguments))):
        # Only a quarter of the states are places in the queue.
        sizes, most = [states], min(4 * needed, max(_MOST_TRACED, 2 * states))
        while sizes[-1] < most:
            sizes.append(min(_TRACED_GROWTH * sizes[-1], most))
        return compute(tuple(sizes))[0]
    while True:
        found, overflow = compute((states,))
        if not np.any(known_value(overflow) > OVERFLOW) or _GROWTH * states > min(MOST, _MOST_NUMBERS / periods):  # type: ignore[operator]
            return found
        states *= _GROWTH


def first_that_holds(sizes: tuple[int, ...], compute: Callable[[int], tuple[Array, Array]]) -> tuple[Array, Array]:
    """`compute(states)`, a result and its overflow, for the first of `sizes` that is enough; else for the last."""
    found = compute(sizes[0])
    for states in sizes[1:]:
        found = replace_where(found[1] > OVERFLOW, lambda states=states: compute(states), found)  # type: ignore[misc]
    return found
