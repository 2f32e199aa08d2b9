"""The quantiles of the wait in M(t)/M/c(t)+M, one for each period's arrivals.

The forward equations are solved once, for the pmf at the start of each period. Each period then has a search of its
own, which solves only that period again. See docs/methods.md#exponential-servers.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ...._jax.guards import nan_unless
from ...._jax.loops import implicitly, repeat_while
from ...._jax.reversible import reversible_while
from ...._numerics.linear_ode import Accuracy, evolve
from ...._numerics.roots import split_bracket
from .forward_equations import forward, renormalised
from .periods import Period, all_busy
from .service_level import MOST_STEPS, PLACES, Piece
from .sizes import OVERFLOW
from .waits import strands

# Probabilities have an absolute error of up to 1e-9, so a quantile with a smaller tail than this is NaN.
_FARTHEST_TAIL = 0.99e-6
# A search ends with a step below `_TOLERANCE` of the wait, or of `_SHORT` times its typical size if that is more.
_TOLERANCE, _SHORT, _MOST_TRIALS = 1e-8, 1e-4, 100
# Far beyond the quantile the tail is noise, so it is raised to this share of the tail that is sought.
_FLOOR = 1e-3
# Until the quantile is bracketed, a trial is at most this many times the one before. Long waits are costly to follow.
_MOST_GROWTH = 8


class _Schedule(NamedTuple):
    periods: Period
    ends: Array  # the time at which each period ends
    wraps: Array  # whether the first period follows the last


class _Progress(NamedTuple):
    """The state of the solution of one period, a piece at a time."""

    active: Array
    elapsed: Array
    last: Array  # the index of the period that holds the next arrival's deadline, as in a `Piece`
    pmf: Array
    steps: Array  # to try first, for a piece whose deadlines are in the same period, and for one whose are not
    late: Array
    unfollowed: Array


def _tail(
    schedule: _Schedule, index: Array, pmf: Array, x: Array, is_needed: Array, steps: Array, accuracy: Accuracy
) -> _Progress:
    """The share of one period's arrivals who wait longer than `x`, as the field `late`. `pmf` is that at its start."""

    def solve_piece(_: Array, state: _Progress, schedule: _Schedule, index: Array, x: Array, accuracy: Any) -> Any:
        (periods, ends, wraps), period = schedule, schedule.periods.at(index)
        begins, last = ends[index] - period.length, jnp.where(state.active, state.last, index)
        piece = Piece(period, periods, ends, begins + state.elapsed, x, index, last, len(state.pmf) // PLACES, False)
        cut = (piece.start_of(last + 1) - begins) - x
        is_cut = state.active & (wraps | (last + 1 < len(ends))) & (cut < period.length)
        stop = jnp.where(is_cut, jnp.where(cut < state.elapsed, state.elapsed, cut), period.length)
        length, crosses = jnp.where(state.active, stop - state.elapsed, 0.0), jnp.where(last > index, 1, 0)
        end, _, (served, unfollowed), next_steps = evolve(piece, state.pmf, length, accuracy, state.steps[crosses])
        share = length / jnp.where(state.active, period.length, 1.0) * jnp.exp(-period.abandon_rate * x)
        return _Progress(
            is_cut & ~jnp.isnan(served),
            stop,
            last + 1,
            renormalised(end, state.pmf),
            state.steps.at[crosses].set(next_steps),
            state.late + share * (1 - served),
            lax.stop_gradient(state.unfollowed + share * unfollowed),
        )

    ends, count = lax.stop_gradient(schedule.ends), len(schedule.ends)
    deadline = lax.stop_gradient(ends[index] - schedule.periods.length[index] + x)
    cycles = jnp.where(schedule.wraps, jnp.minimum(jnp.floor(deadline / ends[-1]), MOST_STEPS), 0.0)
    last = cycles.astype(int) * count + jnp.minimum(jnp.sum(ends <= deadline - cycles * ends[-1]), count - 1)
    zero = jnp.zeros(())
    start = _Progress(is_needed, zero, jnp.maximum(last, index), pmf, steps, zero, zero)
    return reversible_while(lambda state: state.active, solve_piece, start, schedule, index, x, accuracy)


class _Search(NamedTuple):
    """The secant method on the logarithm of the tail, kept within a bracket."""

    active: Array
    x: Array  # the next trial, and in the end the quantile
    previous: Array
    excess: Array  # at `previous`, the logarithm of the tail over the tail that is sought
    lower: Array
    upper: Array
    moves: Array  # the sizes of the last two steps
    steps: Array
    unfollowed: Array


def _search(
    schedule: _Schedule, index: Array, pmf: Array, tail: Array, start: _Search, typical: Array, accuracy: Accuracy
) -> _Search:
    """One period's quantile, with no derivative. It is `inf` if too many are stranded, and NaN if the search fails."""
    periods, ends, wraps = schedule
    # From this wait on, every deadline lies in the last period.
    horizon = (ends[-1] - periods.length[-1]) - (ends[index] - periods.length[index])

    def improve(trials: Array, search: _Search) -> _Search:
        x = search.x
        found = _tail(schedule, index, pmf, x, search.active, search.steps, accuracy)
        excess = jnp.log(jnp.maximum(found.late / tail, _FLOOR))
        is_short = excess > 0
        lower, upper = jnp.where(is_short, x, search.lower), jnp.where(is_short, search.upper, x)
        step = excess * (x - search.previous) / (search.excess - excess)
        is_inside = (x + step >= lower) & (x + step <= jnp.minimum(upper, _MOST_GROWTH * x))
        is_secant = is_inside & ((jnp.abs(step) <= search.moves[0] / 2) | (upper == jnp.inf))
        following = jnp.where(is_secant, x + step, split_bracket(lower, upper))
        move = jnp.abs(following - x)
        is_found = move <= _TOLERANCE * jnp.maximum(x, _SHORT * typical)
        is_stranded = is_short & ~wraps & strands(periods.at(-1)) & (x >= horizon)
        # The positions that are not followed matter more at a longer wait, so this search needs more states.
        has_failed = (is_short & (found.unfollowed > OVERFLOW)) | jnp.isnan(excess) | (trials >= _MOST_TRIALS)
        following = jnp.where(has_failed, jnp.nan, jnp.where(is_stranded, jnp.inf, following))
        active, moves = ~(is_found | is_stranded | has_failed), jnp.stack([search.moves[1], move])
        return _Search(active, following, x, excess, lower, upper, moves, found.steps, found.unfollowed)

    return repeat_while(lambda search: search.active, improve, start)


def wait_quantiles(periods: Period, pmf: Array, p: Array, cyclic: bool, accuracy: Accuracy) -> tuple[Array, Array]:
    """The `p` quantile of the wait of each period's arrivals, for `p < 1`, starting from `pmf`; and the overflow."""
    present, no_steps = jnp.arange(len(pmf), dtype=float), jnp.zeros(2, int)

    def read(period: Period, first: Array, average: Array) -> tuple[Array, Array, Array]:
        return first, average @ all_busy(period.servers, present), average @ period.waiting(present)

    _, (firsts, waiting, queued), overflow = forward(periods, pmf, accuracy, read)
    schedule, indices = _Schedule(periods, jnp.cumsum(periods.length), jnp.array(cyclic)), jnp.arange(len(firsts))
    is_positive = (periods.length != 0) & (p > 0) & ~(waiting <= 1 - p)
    is_searched = is_positive & (1 - p > _FARTHEST_TAIL) & (overflow <= OVERFLOW)
    frozen, tail = lax.stop_gradient((schedule, 1 - p))

    def search(steps: Array, item: Any) -> tuple[Array, tuple[Array, Array]]:
        index, first, waiting, queued, is_searched = item
        period, excess = frozen.periods.at(index), jnp.log(waiting / tail)
        # The first trial treats a positive wait as exponential. With no servers, the period's length sets the scale.
        ahead = jnp.abs(queued / waiting)
        typical = (1 + ahead) / (period.advance_rate(1 + ahead) + period.abandon_rate)
        typical = jnp.minimum(typical, period.length + 1 / period.service_rate)
        trial = jnp.where(is_searched, typical * jnp.minimum(excess, 2.0), 0.0)
        zero, endless = jnp.zeros(()), jnp.full(2, jnp.inf, float)
        start = _Search(is_searched, trial, zero, excess, zero, endless[0], endless, steps, zero)
        found = _search(frozen, index, first, tail, start, typical, accuracy)
        return found.steps, (found.x, found.unfollowed)

    items = lax.stop_gradient((indices, firsts, waiting, queued, is_searched))
    found, unfollowed = lax.scan(search, no_steps, items)[1]
    moves = is_searched & jnp.isfinite(found)

    def equations(x: Array, schedule: _Schedule, firsts: Array, p: Array, moves: Array) -> Array:
        def solve_period(steps: Array, item: Any) -> tuple[Array, Array]:
            index, first, x, is_needed = item
            solved = _tail(schedule, index, first, x, is_needed, steps, accuracy)
            return solved.steps, solved.late

        late = lax.scan(solve_period, jnp.zeros(2, int), (jnp.arange(len(x)), firsts, x, moves))[1]
        return jnp.where(moves, 1 - p - late, x)

    def solve(linear: Any, change: Array, *_: Any) -> Array:  # Each equation has only its own period's quantile.
        return change / linear(jnp.ones(len(change)))

    roots = implicitly(jnp.where(moves, found, 0.0), equations, solve, schedule, firsts, p, moves)
    is_known = ~is_positive | (is_searched & ~jnp.isnan(found))
    quantiles = nan_unless(is_known, jnp.where(found == jnp.inf, found, roots), [*periods, p])
    return quantiles, jnp.maximum(overflow, jnp.max(unfollowed))
