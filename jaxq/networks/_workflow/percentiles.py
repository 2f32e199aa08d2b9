"""The distribution of a request's whole time, from a grid that ends just past the time in question.

Every answer thus has the same relative resolution, whatever the scales of the steps. It is checked on a coarser grid.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._jax.guards import clip_rounding, gate, nan_unless
from ..._jax.internals.kernels import in_turn_on_a_cpu
from ..._jax.loops import with_derivatives_of
from ..._numerics.roots import find_root
from . import lattice
from .fold import Fold, Level, terms_of
from .layout import Kind, Layout
from .queues import Queues
from .solution import Solution
from .times import Times

CELLS = 2048
# A grid is this multiple of the time in question. The search for a quantile ends within the second of it.
_MARGIN, _SETTLED = 1.05, 0.02
# An answer is NaN if the coarser grid shows that it may be wrong by more than this share of the time.
_WORST_ERROR = 0.01
# Survival probabilities are this accurate. Tails below the second are too small for a quantile.
_NOISE, _LEAST_TAIL = 1e-10, 0.99e-7
# As multiples of the path's scale: the first grid of a search, which is coarse; a quantile that counts as 0; and the
# time at which the survival function at 0 is read.
_FIRST_GRID, _NEGLIGIBLE, _JUST_AFTER = 20.0, 1e-12, 1e-65
_MOST_GRIDS = 40


class Path(eqx.Module):
    """A request's whole time: a constant `shift`, and the rest, which goes on a grid."""

    layout: Layout = eqx.field(static=True)
    times: Times
    queues: Queues | None
    probs: Array
    is_shifted: Array  # for each time, whether it is a part of `shift`
    shift: Array
    scale: Array  # of the rest: positive, and no less than its typical size

    @classmethod
    def of(cls, solution: Solution) -> "Path":
        layout, facts, workflow = solution.layout, solution.facts, solution.workflow
        nodes, queues = layout.of_kind(Kind.TIME), solution.queues if layout.names else None
        is_shifted = (facts.low == facts.high) & np.isin(nodes, terms_of(layout, layout.root))
        scale = workflow.reach(nodes) @ jnp.where(is_shifted, 0.0, solution.scales)
        if queues is not None:
            scale += solution.visits @ (queues.prob_wait * queues.typical_wait)
        shift, scale = jnp.sum(jnp.where(is_shifted, facts.mean, 0.0)), jnp.where(scale == 0, 1.0, scale)
        return cls(layout, solution.times, queues, workflow.probs, is_shifted, shift, lax.stop_gradient(scale))

    def row(self, step: Array) -> Array:
        fold = Fold(self.layout, lattice.rules(self.probs))
        fold.add_times(jnp.where(self.is_shifted[:, None], 0.0, self.times.rows(step, CELLS)))
        if self.queues is not None:
            fold.add_waits(range(len(self.layout.names)), self.queues.rows(step, CELLS))
        return fold([self.layout.root])[0]


def survival(path: Path, x: Array) -> Array:
    """`P(T > x)` for a finite `x`. At a jump within the path's constant part, it is the limit from the right."""
    rest = x - path.shift
    is_reached = rest >= -4e-16 * x  # The constants' sum is rounded.
    rest = jnp.where(rest > 1e-15 * x + _JUST_AFTER * path.scale, rest, _JUST_AFTER * path.scale)
    frozen, step = lax.stop_gradient((path, _MARGIN * rest / CELLS))
    fine, coarse = in_turn_on_a_cpu(lambda: lax.map(frozen.row, step * np.array([1.0, 2.0])))
    place = CELLS / _MARGIN
    above, value, below = lattice.survival_at(fine, place * np.array([1 - _WORST_ERROR, 1, 1 + _WORST_ERROR]))
    check, allowed = lattice.survival_at(coarse, jnp.asarray(place / 2)), 1e-3 * jnp.abs(value) + 10 * _NOISE

    def again(path: Path, rest: Array, step: Array) -> Array:
        return lattice.survival_at(path.row(step), rest / step)

    value = with_derivatives_of(value, again, *gate(is_reached, (path, rest)), step)
    value = nan_unless((check <= above + allowed) & (check >= below - allowed), clip_rounding(value, 0.0, 1.0))
    return jnp.where(is_reached, value, 1.0)


class _Search(NamedTuple):
    step: Array  # of the latest grid
    found: Array  # the quantile on it, or inf if that lies beyond it
    error: Array
    following: Array  # the step to try next
    too_short: Array  # the largest step whose grid fell short
    grids: Array  # tried so far
    is_done: Array


def quantile(path: Path, p: Array) -> Array:
    """For `0 < p < 1`. A NaN ends the search at once."""
    frozen = lax.stop_gradient((path, p))
    end = in_turn_on_a_cpu(lambda: _search(*frozen))

    def again(path: Path, p: Array, step: Array) -> Array:
        return step * _crossing(path.row(step), p)

    is_positive = ~(end.found <= _NEGLIGIBLE * path.scale)
    rest = with_derivatives_of(end.found, again, *gate(is_positive, (path, p)), end.step)
    found = path.shift + jnp.where(is_positive, rest, 0.0)
    is_resolved = (p >= _LEAST_TAIL) & (1 - p >= _LEAST_TAIL)
    return nan_unless(is_resolved & end.is_done & (~is_positive | (end.error <= _WORST_ERROR * found)), found)


def _crossing(row: Array, p: Array) -> Array:
    """The place in cells at which the survival function falls to `1 - p`, or inf if it does not."""
    tail = 1 - p + _NOISE
    edges = lax.stop_gradient(row[:-2] + row[1:-1]) / 2  # the spline at 1, 2, 3 and so on
    cell = jnp.argmax(edges <= tail).astype(float)
    is_inside, is_at_once = jnp.any(edges <= tail), row[0] <= tail
    start = jnp.where(is_inside & ~is_at_once, cell + 0.5, jnp.nan)
    root = find_root(lambda place: tail - lattice.survival_at(row, place), start, cell - 1e-9, cell + 1 + 1e-9).x
    return jnp.where(is_at_once, 0.0, jnp.where(is_inside | jnp.isnan(row[0] + p), root, jnp.inf))


def _search(path: Path, p: Array) -> _Search:
    def advance(last: _Search) -> _Search:
        step = last.following
        place = _crossing(path.row(step), p)
        found, is_short = step * place, jnp.isinf(place)
        too_short = jnp.where(is_short, step, last.too_short)
        # A coarse grid places a quantile only to within a cell or two. A long search takes ever longer strides.
        fitting = step * jnp.maximum(_MARGIN * place, 4.0) / CELLS
        longer = step * jnp.where(jnp.isfinite(last.found), 1.5, 2.0 ** (3 + last.grids))
        following = jnp.where(is_short, longer, jnp.maximum(fitting, _MARGIN * too_short))
        has_check = jnp.isfinite(last.found) | (too_short > 0)
        is_settled = ~is_short & (following > (1 - _SETTLED) * step) & (following < (1 + 2 * _SETTLED) * step)
        # The error is at least proportional to the step.
        error = jnp.abs(found - last.found) * step / jnp.maximum(last.step - step, step)
        error = jnp.where(jnp.isfinite(last.found), error, 0.0)
        is_done = (is_settled & has_check) | (step * CELLS <= _NEGLIGIBLE * path.scale) & ~is_short
        return _Search(step, found, error, following, too_short, last.grids + 1, is_done)

    def goes_on(last: _Search) -> Array:
        return ~last.is_done & ~jnp.isnan(last.found) & (last.grids < _MOST_GRIDS)

    zero, first = jnp.zeros(()), _FIRST_GRID * path.scale / CELLS
    start = _Search(first, jnp.where(jnp.isnan(p), jnp.nan, jnp.inf), zero, first, zero, jnp.array(0), jnp.array(False))
    return lax.while_loop(goes_on, advance, start)


def extreme(solution: Solution, is_longest: Array) -> Array:
    """The shortest or the longest time that a request can take."""
    layout, probs = solution.layout, solution.workflow.probs

    def ranked(level: Level, values: Array, ranks: np.ndarray) -> Array:
        order = jnp.lexsort((lax.stop_gradient(values), level.owners))
        return values[order[np.cumsum(level.counts) - level.counts + ranks]]

    def of_choice(level: Level, values: Array) -> Array:
        sign = jnp.where(is_longest, -1.0, 1.0)
        return sign * ranked(level, jnp.where(level.chances(probs) > 0, sign * values, jnp.inf), 0 * level.counts)

    def in_parallel(level: Level, values: Array) -> Array:
        return ranked(level, values, level.numbers - 1)

    fold = Fold(layout, {Kind.SERIES: Level.sums, Kind.PARALLEL: in_parallel, Kind.CHOICE: of_choice})
    fold.add_times(jnp.where(is_longest, solution.facts.high, solution.facts.low))
    if layout.names:
        fold.add_waits(range(len(layout.names)), jnp.where(is_longest & (solution.queues.prob_wait > 0), jnp.inf, 0.0))
    found = fold([layout.root])[0]
    return jnp.where(jnp.isinf(found), jnp.inf, found)
