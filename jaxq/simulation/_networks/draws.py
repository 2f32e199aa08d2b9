"""The random numbers of a run, in a list for each station.

A station takes its list in order, whoever the customer is. So when two events change places the same things follow,
and the waits move continuously with the mean times. That is what makes a path's derivative unbiased.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._jax.elementary import log
from ..._jax.loops import repeat_while
from .tally import Length, pick

# A list is as long as its station is expected to need, and this much longer. One that runs out starts again.
_MARGIN = 1.03
# A seldom visited station may need many times its share. Beyond that share, it gets a number of entries in this range.
_EXTRA = 64, 4096
# A first try for a gamma time fails at most once in 20. There is room for so many more that it never runs out.
_RETRIED, _SPARE = 16, 256


class Lists(NamedTuple):
    """Where each station's list starts in one long one, and its length."""

    firsts: Array
    sizes: Array

    def owners(self, size: int) -> Array:
        places = jnp.arange(size, dtype=jnp.int32)
        return jnp.searchsorted(self.firsts, places, side="right", method="scan_unrolled") - 1

    def next(self, table: Array, station: Array, used: Array) -> Array:
        """For each replication, which has a row of `table`, the first entry that its `station` has not `used`."""
        place = self.firsts[station] + lax.rem(pick(used, station), self.sizes[station])
        return table.at[np.arange(len(table)), place].get(mode="promise_in_bounds")


def _extra(length: Length, stations: int) -> int:
    return int(np.clip(length.in_all // (4 * stations), *_EXTRA))


def total_size(length: Length, stations: int) -> int:
    return int(_MARGIN * length.in_all) + stations * _extra(length, stations)


def lists_for(rates: Array, length: Length) -> Lists:
    """The entries are shared in proportion to the `rates` of events."""
    shares = jnp.nan_to_num(rates / jnp.sum(rates))
    # Rounding must not move a list when all rates change together, so no simple share lands on a whole number.
    sizes = _extra(length, len(rates)) + (shares * (int(_MARGIN * length.in_all) - 1 / np.pi)).astype(jnp.int32)
    return Lists(jnp.cumsum(sizes) - sizes, sizes)


def next_chance(seeds: Array, station: Array, used: Array) -> Array:
    """For each replication, a number in [0, 1) from an endless list of its `station`'s, by SplitMix64's hash.

    Routes cannot come from a list that starts again: one with no way out of a loop would trap its customers.
    """
    place = station.astype(jnp.uint64) << 32 | pick(used, station).astype(jnp.uint64)
    bits = seeds + place * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ bits >> 30) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ bits >> 27) * np.uint64(0x94D049BB133111EB)
    return (bits >> 33).astype(jnp.int32) / 2.0**31


def unit_exponentials(key: Array, size: int) -> Array:
    return -log(jnp.concatenate(_uniform_pairs(key, (size + 1) // 2))[:size])


def _uniform_pairs(key: Array, size: int) -> tuple[Array, Array]:
    """Two numbers in (0, 1) from each 64 bits. No run is long enough to tell that 32 are too few."""
    bits = jax.random.bits(key, (size,), jnp.uint64)
    first, second = ((half.astype(jnp.int32) + (2**31 + 0.5)) / 2**32 for half in (bits >> 32, bits))
    return first, second


def unit_gammas(key: Array, scvs: Array) -> Array:
    """Times with mean 1, by Marsaglia and Tsang's method. `jax.random.gamma` would take most of a run's time."""
    first_key, shrink_key, retry_key = jax.random.split(key, 3)
    shapes = 1 / jnp.where(scvs > 0, scvs, 1.0)
    centres = jnp.where(shapes < 1, shapes + 1, shapes) - 1 / 3
    draws, shrinks = _tried(first_key, centres), unit_exponentials(shrink_key, len(scvs))

    room = len(scvs) // _RETRIED + _SPARE
    ranks = jnp.where(jnp.isnan(draws), jnp.cumsum(jnp.isnan(draws), dtype=jnp.int32) - 1, room)
    wanted = jnp.ones(room).at[ranks].set(centres, mode="drop")

    def retry(index: Array, found: Array) -> Array:
        return jnp.where(jnp.isnan(found), _tried(jax.random.fold_in(retry_key, index), wanted), found)

    retried = repeat_while(lambda found: jnp.any(jnp.isnan(found) & (wanted > 0)), retry, jnp.full(room, jnp.nan))
    draws = jnp.where(jnp.isnan(draws), retried.at[ranks].get(mode="fill"), draws)
    return jnp.where(scvs > 0, scvs * draws * jnp.exp(jnp.where(shapes < 1, -shrinks * scvs, 0.0)), 1.0)


def _tried(key: Array, centres: Array) -> Array:
    """A gamma draw with shape `centres + 1/3`, or NaN if this try fails."""
    places, tests = _uniform_pairs(key, len(centres))
    normals = 2**0.5 * lax.erf_inv(2 * places - 1)
    cubes = (1 + normals / jnp.sqrt(9 * centres)) ** 3
    return jnp.where(log(tests) < normals**2 / 2 + centres * (1 - cubes + log(cubes)), centres * cubes, jnp.nan)


def slopes_in_scv(times: Array, scvs: Array) -> Array:
    """How each of `unit_gammas` moves with its SCV, along its own quantile. It is taken for 0 at an SCV of 0."""
    shapes = jnp.broadcast_to(1 / jnp.where(scvs > 0, scvs, 1.0), times.shape)
    draws = times * shapes
    return jnp.where(scvs > 0, draws - shapes * lax.random_gamma_grad(shapes, draws), 0.0)
