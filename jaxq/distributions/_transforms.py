"""The Laplace transform and its tail transforms, and how they combine. docs/methods.md explains their use."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._jax.elementary import reciprocal, size
from .._numerics.special import exp_ratios


class Transforms(NamedTuple):
    """The Laplace-Stieltjes transform `F(s)` and its two tail transforms, each free of cancellation near `s = 0`."""

    value: Array
    first: Array  # T1 = (1 - F) / s
    second: Array  # T2 = (mean - T1) / s


def is_small(s: Array, mean: Array) -> Array:
    return size(s) < 1 / mean


def one_tail(transforms: Transforms, s: Array, mean: Array) -> Array:
    """`T2` where `s` is small, and `T1` elsewhere. Each is costly, and `both_tails` gets the other from this one."""
    return jnp.where(is_small(s, mean), transforms.second, transforms.first)


def both_tails(tail: Array, s: Array, mean: Array) -> tuple[Array, Array]:
    """`T1` and `T2` from `one_tail`, without cancellation."""
    small = is_small(s, mean)
    first, second = jnp.where(small, mean, 0.0) - s * tail, (mean - tail) * reciprocal(jnp.where(small, 1.0, s))
    return jnp.where(small, first, tail), jnp.where(small, tail, second)


def of_constant(s: Array, time: Array) -> Transforms:
    """The transforms of a constant `time`."""
    value, first, second = exp_ratios(s * time)
    return Transforms(value, time * first, time**2 * second)


def from_exponent(s: Array, rate: Array, deficit: Array) -> Transforms:
    """The transforms of a distribution with `F(s) = exp(-s * rate)`, where `rate = mean - s * deficit`."""
    value, first, second = of_constant(s, rate)
    return Transforms(value, first, deficit + second)


def in_series(one: Transforms, other: Transforms) -> Transforms:
    """The transforms of the sum of two independent times."""
    return Transforms(
        one.value * other.value,
        one.first + one.value * other.first,
        one.second + one.first * other.first + other.second,
    )
