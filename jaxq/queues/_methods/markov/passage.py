"""The transform of one customer's time in a queue whose rates depend on the number present.

Later arrivals change the rates, so the state is the number `n` present with the number `k` of departures that the
customer still needs before its service. An event takes `(k, n)` to `(k, n + 1)` or `(k - 1, n - 1)`, and either lowers
`2 k - n` by 1. So the states are solved a diagonal at a time.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...._jax.elementary import reciprocal
from ..inversion.smooth import InvertedWait


class Passage(InvertedWait):
    """For one scenario, inside a measure. `joined[n]` is the chance that an arrival makes the number `n`.

    It and the rates are over 0 to the capacity. `total` and `middle` are as `_beyond_zero` gives them.
    """

    joined: Array
    births: Array
    deaths: Array
    servers: Array
    total: Array
    middle: Array

    def _beyond_zero(self, sojourn: bool) -> tuple[Array, Array]:
        return self.total, self.middle

    def _transform(self, s: Array, is_early: Array, sojourn: bool) -> Array:
        return _by_diagonals(s, is_early, self.joined, self.births, self.deaths, self.servers, sojourn)


def _by_diagonals(
    s: Array, is_early: Array, joined: Array, births: Array, deaths: Array, servers: Array, sojourn: bool
) -> Array:
    capacity = len(births) - 1
    servers = jnp.minimum(servers, capacity).astype(int)
    # The upper tail gathers 1 for each unit of time, and the lower 1 / s at the end.
    running, ending = jnp.where(is_early, 0.0, 1.0), jnp.where(is_early, reciprocal(s), 0.0)
    started = jnp.broadcast_to(ending, (capacity + 1, len(s)))
    if sojourn:
        started = _in_service(s, running, ending, births, deaths, servers)
    needs = jnp.arange(1, capacity + 1)

    def solve(last: Array, diagonal: Array) -> tuple[Array, Array]:
        n = jnp.clip(2 * needs - diagonal, 1, capacity)[:, None]
        rest = (running + births[n] * last[1:] + deaths[n] * last[:-1]) * reciprocal(s + births[n] + deaths[n])
        values = jnp.vstack([started[jnp.clip(-diagonal, 0, capacity)], rest])
        # One state of a diagonal has nobody behind, as on arrival.
        k = diagonal + servers
        is_start = (k > 0) & (k + servers <= capacity)
        return values, jnp.where(is_start, joined[k + servers], 0.0) * values[k]

    # In segments, so that reverse mode keeps few diagonals.
    side = math.isqrt(2 * capacity) + 1
    diagonals = jnp.arange(1 - capacity, 1 - capacity + side**2).reshape(side, side)
    segment = jax.checkpoint(lambda last, own: lax.scan(solve, last, own))
    waiting = lax.scan(segment, jnp.zeros_like(started), diagonals)[1].sum((0, 1))
    return waiting + jnp.where(jnp.arange(capacity + 1) <= servers, joined, 0.0) @ started if sojourn else waiting


def _in_service(s: Array, running: Array, ending: Array, births: Array, deaths: Array, servers: Array) -> Array:
    """The same from the start of service, by the number present. It is Thomas's algorithm, with no subtraction."""
    own = deaths / jnp.clip(jnp.arange(len(births)), 1, servers)

    # A value is `constant + (1 - lost)` times the next.
    def eliminate(
        below: tuple[Array, Array], rates: tuple[Array, ...]
    ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        (constant, lost), (birth, others, own) = below, rates
        leak = s + own + others * lost
        scale = reciprocal(leak + birth)
        constant = (running + own * ending + others * constant) * scale
        return (constant, leak * scale), (constant, birth * scale)

    zero = jnp.zeros_like(s)
    parts = lax.scan(eliminate, (zero, zero), (births, deaths - own, own))[1]
    return lax.scan(lambda above, part: (part[0] + part[1] * above,) * 2, zero, parts, reverse=True)[1]
