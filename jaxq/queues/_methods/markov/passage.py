"""The Laplace transform of the wait or sojourn time in a birth-death queue, as a first-passage time.

The rates depend on the number in the system, so later arrivals affect a tagged customer. The state is therefore
`(k, n)`: the `k` departures that the customer still needs before starting service, and the number `n` in the system.
An event takes `(k, n)` to `(k, n + 1)` or to `(k - 1, n - 1)`. Both lower `2 k - n` by 1, so the states are solved one
diagonal at a time. See docs/methods.md#state-dependent-rates.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...._jax.elementary import reciprocal
from ..inversion.smooth import InvertedWait


class Passage(InvertedWait):
    """The tagged customer's time, for one scenario inside a measure. The first three fields run over 0..capacity."""

    joined: Array  # the probability that an arrival raises the number in the system to n
    births: Array
    deaths: Array
    servers: Array
    total: Array  # with `middle`, the result of `_beyond_zero`
    middle: Array

    def _beyond_zero(self, sojourn: bool) -> tuple[Array, Array]:
        return self.total, self.middle

    def _transform(self, s: Array, is_early: Array, sojourn: bool) -> Array:
        joined, births, deaths, capacity = self.joined, self.births, self.deaths, len(self.births) - 1
        servers = jnp.minimum(self.servers, capacity).astype(int)
        # Both transforms are expected rewards discounted at rate s. The upper tail earns 1 per unit of time until the
        # passage ends, and the lower tail earns 1 / s when it ends.
        running, ending = jnp.where(is_early, 0.0, 1.0), jnp.where(is_early, reciprocal(s), 0.0)
        started = jnp.broadcast_to(ending, (capacity + 1, len(s)))
        if sojourn:
            started = _in_service(s, running, ending, births, deaths, servers)

        def solve(last: Array, diagonal: Array) -> tuple[Array, Array]:
            n = jnp.clip(2 * jnp.arange(1, capacity + 1) - diagonal, 1, capacity)[:, None]
            rest = (running + births[n] * last[1:] + deaths[n] * last[:-1]) * reciprocal(s + births[n] + deaths[n])
            values = jnp.vstack([started[jnp.clip(-diagonal, 0, capacity)], rest])
            # A new arrival has nobody behind it. Each diagonal has one such state.
            k = diagonal + servers
            is_start = (k > 0) & (k + servers <= capacity)
            return values, jnp.where(is_start, joined[k + servers], 0.0) * values[k]

        # The diagonals are solved in checkpointed segments, so that reverse mode stores few of them.
        side = math.isqrt(2 * capacity) + 1
        diagonals = jnp.arange(1 - capacity, 1 - capacity + side**2).reshape(side, side)
        segment = jax.checkpoint(lambda last, own: lax.scan(solve, last, own))
        waiting = lax.scan(segment, jnp.zeros_like(started), diagonals)[1].sum((0, 1))
        return waiting + jnp.where(jnp.arange(capacity + 1) <= servers, joined, 0.0) @ started if sojourn else waiting


def _in_service(s: Array, running: Array, ending: Array, births: Array, deaths: Array, servers: Array) -> Array:
    """The transform from the start of service, by the number in the system: Thomas's algorithm, with no subtraction."""
    own = deaths / jnp.clip(jnp.arange(len(births)), 1, servers)

    # After elimination, the value in a state is `constant` plus `1 - lost` times the value in the state above.
    def eliminate(below: tuple[Array, Array], rates: tuple[Array, ...]) -> tuple[Any, Any]:
        (constant, lost), (birth, others, own) = below, rates
        leak = s + own + others * lost
        scale = reciprocal(leak + birth)
        constant = (running + own * ending + others * constant) * scale
        return (constant, leak * scale), (constant, birth * scale)

    zero = jnp.zeros_like(s)
    parts = lax.scan(eliminate, (zero, zero), (births, deaths - own, own))[1]
    return lax.scan(lambda above, part: (part[0] + part[1] * above,) * 2, zero, parts, reverse=True)[1]
