"""A light-traffic series for the mean wait in M/G/1/K, where Little's law tends to 0/0 and its derivatives cancel.

With `x[k] = rate^k E[S^k] / k!`, the number `A` of arrivals during a service time `S` has
`P(A > j) = sum over k > j of (-1)^(k - j - 1) C(k - 1, j) x[k]`. Each such tail is divided by the rate term by term,
and put into the level-crossing equations of `number.py`. See docs/methods.md#the-number-in-mg1.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...._numerics.near_zero import SMALL

# The number of moments, and so of terms.
ORDERS = 8
# The largest relative change that the last term may make to the second derivative.
_TOLERANCE = 1e-9

# The matrices from `x / rate` to `P(A > j) / rate`, and to `E[max(A - j - 1, 0)] / rate`.
_TAIL = np.array([[(-1) ** (k - j) * math.comb(k, j) for k in range(ORDERS)] for j in range(ORDERS)], float)
_EXCESS = np.triu(np.ones((ORDERS, ORDERS)), 1) @ _TAIL


def series_holds(rate: Array, moments: Array) -> Array:
    """Whether `ORDERS` moments of the service time are enough at this arrival rate."""
    last = ORDERS**2 * rate ** (ORDERS - 3) * moments[-1] / math.factorial(ORDERS)
    return (rate * moments[0] < SMALL) & (last < _TOLERANCE * moments[0] * moments[1])


def series_wait(rate: Array, moments: Array, capacity: int) -> Array:
    """The mean wait of admitted customers. More than `ORDERS` are present too rarely to matter."""
    terms = jnp.stack([rate**k * moments[k] / math.factorial(k + 1) for k in range(ORDERS)])
    tail, excess = _TAIL @ terms, _EXCESS @ terms
    top = min(capacity, ORDERS) - 1
    # The probabilities of 1..top customers, divided by that of the empty state and by the rate.
    weights = jnp.zeros(0)
    for j in range(top):
        weights = jnp.append(weights, (tail[j] + rate * weights @ tail[1 : j + 1][::-1]) / (1 - rate * tail[0]))
    full = excess[top] + tail[top] + rate * weights @ excess[:top][::-1]
    return jnp.append(weights, full) @ np.arange(top + 1.0) / (1 + rate * jnp.sum(weights))
