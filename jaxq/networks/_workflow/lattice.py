"""Independent times on one grid. A time is a row: the mean of its survival function over each cell.

That row is the survival function of a time on the grid's points which has the same mean. All that is done here looks
only backward in time, so what lies beyond the grid has no effect on it. See docs/methods.md#workflows.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .fold import Level, Rule
from .layout import Kind

# A row is padded to twice its length, and damped by `exp(-_DAMPING)` over that. What wraps around is then as small as
# that, and rounding errors grow by the square root of its inverse. This value balances the two, at about 1e-10.
_DAMPING = 24.0


def _damping(cells: int) -> np.ndarray:
    return np.exp(-_DAMPING / 2 * np.arange(cells) / cells)


def transformed(rows: Array) -> Array:
    """The generating function `T` of each row, on a circle. The time's own is `1 - difference * T`."""
    cells = rows.shape[-1]
    return jnp.fft.rfft(rows * _damping(cells), 2 * cells)


def inverted(transforms: Array) -> Array:
    cells = transforms.shape[-1] - 1
    return jnp.fft.irfft(transforms)[..., :cells] / _damping(cells)


def difference(transforms: Array) -> np.ndarray:
    """`1 - z` at the points of the circle."""
    cells = transforms.shape[-1] - 1
    return -np.expm1(-(_DAMPING / 2 + 1j * np.pi * np.arange(cells + 1)) / cells)


def added(first: Array, second: Array) -> Array:
    """The transform of the sum of two times. In this form a time far shorter than a cell keeps its digits."""
    return first + second - difference(first) * first * second


def rules(probs: Array) -> dict[Kind, Rule]:
    return {Kind.SERIES: _in_series, Kind.PARALLEL: _in_parallel, Kind.CHOICE: functools.partial(_chosen, probs)}


def _in_series(level: Level, rows: Array) -> Array:
    def add(total: Array, child: tuple[Array, Array]) -> tuple[Array, Array]:
        total = added(jnp.where(child[0], 0.0, total), child[1])
        return total, total

    transforms = transformed(rows)
    totals = lax.scan(add, jnp.zeros_like(transforms[0]), (level.branches == 0, transforms))[1]
    return inverted(totals[np.cumsum(level.counts) - 1])


def _in_parallel(level: Level, rows: Array) -> Array:
    """A step goes on while more of its branches do than it can spare."""
    spare = level.counts - level.numbers

    # Row `j` of `late` is the probability that more than `j` of the branches so far have not ended.
    def add(late: Array, child: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        is_first, wanted, survival = child
        late = jnp.where(is_first, 0.0, late)
        late += (jnp.concatenate([jnp.ones_like(late[:1]), late[:-1]]) - late) * survival
        return late, late[wanted]

    start = jnp.zeros((max(spare) + 1, *rows.shape[1:]))
    return lax.scan(add, start, (level.branches == 0, spare[level.owners], rows))[1][np.cumsum(level.counts) - 1]


def _chosen(probs: Array, level: Level, rows: Array) -> Array:
    return level.sums(jnp.expand_dims(level.chances(probs), range(1, rows.ndim)) * rows)


def survival_at(row: Array, place: Array, first: Array | int = 0) -> Array:
    """The survival function `place` cells from 0, by a quadratic spline. It never rises where the row does not.

    Where several rows lie end to end, `first` is the first cell of the one to read.
    """
    cell = jnp.clip(jnp.floor(lax.stop_gradient(place)), 0, len(row) - 2)
    rest, index = place - cell, cell.astype(int)
    before, own, after = row[jnp.maximum(index - 1, first)], row[index], row[index + 1]
    return own + (before - own) * (1 - rest) ** 2 / 2 + (after - own) * rest**2 / 2
