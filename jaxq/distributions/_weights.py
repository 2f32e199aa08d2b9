"""Checks and sampling shared by distributions that choose at random among branches."""

import jax
import jax.numpy as jnp
from jax import Array

from .._core.domains import Condition


def sums_to_one(name: str, probs: Array) -> Condition:
    # The tolerance admits single-precision input and finite differences. The distributions normalise the probabilities.
    total = probs.sum(-1)
    return Condition(abs(total - 1) <= 1e-4, name + " must sum to 1, but they sum to {}.", (total,))


def require_same_length(owner: str, **lengths: int) -> None:
    if len(set(lengths.values())) > 1 or 0 in lengths.values():
        found = " and ".join(f"{name} has {length}" for name, length in lengths.items())
        raise ValueError(f"{owner}: {' and '.join(lengths)} must be equally long and not empty, but {found}.")


@jax.custom_jvp
def unless_differentiated(probs: Array) -> Array:
    """The number 1, with a NaN derivative with respect to `probs`.

    A draw is multiplied by it if `probs` decided a random choice, because the draw has no pathwise derivative in them.
    """
    return jnp.ones((), probs.dtype)


@unless_differentiated.defjvp
def _unless_differentiated_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return unless_differentiated(*primals), jnp.nan * jnp.sum(tangents[0])


def choose(key: Array, probs: Array, shape: tuple[int, ...]) -> Array:
    """Indices drawn in proportion to `probs`."""
    cumulative = jnp.cumsum(probs)
    index = jnp.searchsorted(cumulative, cumulative[-1] * jax.random.uniform(key, shape), side="right")
    return jnp.minimum(index, len(probs) - 1)
