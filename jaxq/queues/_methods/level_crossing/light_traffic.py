"""The mean wait in M/G/1/K in light traffic, where Little's law is 0/0 and its derivatives cancel.

With `x[k] = rate^k E[S^k] / k!`, the number `A` of arrivals in a service has
`P(A > j) = sum over k > j of (-1)^(k - j - 1) C(k - 1, j) x[k]`. Each such tail is divided by the rate term by term,
and put into the balance of `mg1_number`.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...._numerics.near_zero import SMALL

ORDERS = 8
# The last term may change the second derivative by this much, relatively.
_TOLERANCE = 1e-9

_TAIL = np.array([[(-1) ** (k - j) * math.comb(k, j) for k in range(ORDERS)] for j in range(ORDERS)], float)
_EXCESS = np.triu(np.ones((ORDERS, ORDERS)), 1) @ _TAIL


def series_holds(rate: Array, moments: Array) -> Array:
    """Whether `ORDERS` moments are enough at this rate."""
    last = ORDERS**2 * rate ** (ORDERS - 3) * moments[-1] / math.factorial(ORDERS)
    return (rate * moments[0] < SMALL) & (last < _TOLERANCE * moments[0] * moments[1])


def series_wait(rate: Array, moments: Array, capacity: int) -> Array:
    """The mean wait of those who get in. Places beyond `ORDERS` are reached too seldom to count."""
    terms = jnp.stack([rate**k * moments[k] / math.factorial(k + 1) for k in range(ORDERS)])
    tail, excess = _TAIL @ terms, _EXCESS @ terms
    top = min(capacity, ORDERS) - 1
    # The weights of 1..top present, against the empty state and divided by the rate.
    weights = jnp.zeros(0)
    for j in range(top):
        weights = jnp.append(weights, (tail[j] + rate * weights @ tail[1 : j + 1][::-1]) / (1 - rate * tail[0]))
    full = excess[top] + tail[top] + rate * weights @ excess[:top][::-1]
    return jnp.append(weights, full) @ np.arange(top + 1.0) / (1 + rate * jnp.sum(weights))
