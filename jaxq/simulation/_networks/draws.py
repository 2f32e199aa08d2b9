"""The random numbers of a network's run, as a separate list for each station.

A station uses its list in order, whichever customer it serves. So when two events change order, the same events follow,
and the waits are continuous in the mean times. That is what makes the pathwise derivative unbiased.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._jax.elementary import log, stored
from ..._jax.loops import repeat_while
from .tally import Length, pick

# A list is this many times as long as its station is expected to need. A list that runs out is reused from its start.
_MARGIN = 1.03
# A station that is seldom visited may need many times its expected share. So each station gets extra entries, whose
# number is in this range.
_EXTRA = 64, 4096
# The first attempt at a gamma variate is rejected at most once in 20. The room for retries is one in `_RETRIED` plus
# `_SPARE`, which is enough that it never runs out.
_RETRIED, _SPARE = 16, 256


class Lists(NamedTuple):
    """The lists are stored end to end in one array. These are the first index and the length of each."""

    firsts: Array
    sizes: Array

    def owners(self, size: int) -> Array:
        places = jnp.arange(size, dtype=jnp.int32)
        return jnp.searchsorted(self.firsts, places, side="right", method="scan_unrolled") - 1

    def next(self, table: Array, station: Array, used: Array) -> Array:
        """For each replication (a row of `table`), the next entry in its `station`'s list, after those `used`."""
        place = self.firsts[station] + lax.rem(pick(used, station), self.sizes[station])
        return table.at[np.arange(len(table)), place].get(mode="promise_in_bounds")


def _extra(length: Length, stations: int) -> int:
    return int(np.clip(length.in_all // (4 * stations), *_EXTRA))


def total_size(length: Length, stations: int) -> int:
    return int(_MARGIN * length.in_all) + stations * _extra(length, stations)


def lists_for(rates: Array, length: Length) -> Lists:
    """Divide the entries among the stations, in proportion to their `rates` of events."""
    shares = jnp.nan_to_num(rates / jnp.sum(rates))
    # When all rates are scaled together, rounding must not move a list. Subtracting 1 / pi keeps every simple share
    # away from a whole number.
    sizes = _extra(length, len(rates)) + (shares * (int(_MARGIN * length.in_all) - 1 / np.pi)).astype(jnp.int32)
    return Lists(jnp.cumsum(sizes) - sizes, sizes)


def next_uniform(seeds: Array, station: Array, used: Array) -> Array:
    """For each replication, the next uniform number in [0, 1) of its `station`'s endless stream.

    Routing decisions cannot come from a list that is reused. A list that happened to hold no exit from a loop would
    trap its customers for ever.
    """
    return hashed_uniform(seeds, station.astype(jnp.uint64) << 32 | pick(used, station).astype(jnp.uint64))


def hashed_uniform(seed: Array, place: Array) -> Array:
    """The uniform number in [0, 1) at this `place` in the stream of a 64-bit `seed`."""
    return (_split_mix(seed, place) >> 33).astype(jnp.int32) / 2.0**31


def _split_mix(seed: Array, place: Array) -> Array:
    """SplitMix64's hash, without its last shift, which changes only the low bits."""
    bits = seed + place.astype(jnp.uint64) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ bits >> 30) * np.uint64(0xBF58476D1CE4E5B9)
    return (bits ^ bits >> 27) * np.uint64(0x94D049BB133111EB)


# Takes a key and a size, and returns that many random numbers of 64 bits.
Bits = Callable[[Array, int], Array]


def _jax_bits(key: Array, size: int) -> Array:
    return jax.random.bits(key, (size,), jnp.uint64)


def hashed_bits(key: Array, size: int) -> Array:
    """The stream of SplitMix64, which a CPU makes several times as fast as JAX's own."""
    bits = _split_mix(jax.random.bits(key, (), jnp.uint64), jnp.arange(size))
    return stored(bits ^ bits >> 31)


def unit_exponentials(key: Array, size: int, source: Bits = _jax_bits) -> Array:
    return -log(jnp.concatenate(_uniform_pairs(key, (size + 1) // 2, source))[:size])


def _uniform_pairs(key: Array, size: int, source: Bits) -> tuple[Array, Array]:
    """Two uniform numbers in (0, 1) from each 64 random bits. No run is long enough to need more than 32 bits each."""
    bits = source(key, size)
    first, second = ((half.astype(jnp.int32) + (2**31 + 0.5)) / 2**32 for half in (bits >> 32, bits))
    return first, second


def unit_gammas(key: Array, scvs: Array, source: Bits = _jax_bits) -> Array:
    """Gamma variates with mean 1, by Marsaglia and Tsang's method. `jax.random.gamma` would dominate a run's time."""
    first_key, shrink_key, retry_key = jax.random.split(key, 3)
    shapes = 1 / jnp.where(scvs > 0, scvs, 1.0)
    centres = jnp.where(shapes < 1, shapes + 1, shapes) - 1 / 3
    draws, shrinks = _attempt_gammas(first_key, centres, source), unit_exponentials(shrink_key, len(scvs), source)

    room = len(scvs) // _RETRIED + _SPARE
    ranks = jnp.where(jnp.isnan(draws), jnp.cumsum(jnp.isnan(draws), dtype=jnp.int32) - 1, room)
    wanted = jnp.ones(room).at[ranks].set(centres, mode="drop")

    def retry(index: Array, found: Array) -> Array:
        return jnp.where(jnp.isnan(found), _attempt_gammas(jax.random.fold_in(retry_key, index), wanted, source), found)

    retried = repeat_while(lambda found: jnp.any(jnp.isnan(found) & (wanted > 0)), retry, jnp.full(room, jnp.nan))
    draws = jnp.where(jnp.isnan(draws), retried.at[ranks].get(mode="fill"), draws)
    return jnp.where(scvs > 0, scvs * draws * jnp.exp(jnp.where(shapes < 1, -shrinks * scvs, 0.0)), 1.0)


def _attempt_gammas(key: Array, centres: Array, source: Bits) -> Array:
    """One attempt at gamma variates with shapes `centres + 1/3`. A rejected attempt gives NaN."""
    places, tests = _uniform_pairs(key, len(centres), source)
    normals = 2**0.5 * lax.erf_inv(2 * places - 1)
    cubes = (1 + normals / jnp.sqrt(9 * centres)) ** 3
    return jnp.where(log(tests) < normals**2 / 2 + centres * (1 - cubes + log(cubes)), centres * cubes, jnp.nan)


def derivatives_in_scv(times: Array, scvs: Array) -> Array:
    """The derivative of each of `unit_gammas` in its SCV, at a fixed quantile. It is taken as 0 at an SCV of 0."""
    shapes = jnp.broadcast_to(1 / jnp.where(scvs > 0, scvs, 1.0), times.shape)
    draws = times * shapes
    return jnp.where(scvs > 0, draws - shapes * lax.random_gamma_grad(shapes, draws), 0.0)
