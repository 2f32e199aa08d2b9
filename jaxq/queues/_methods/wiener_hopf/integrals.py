"""Pollaczek's integrals for the mean wait and the probability of waiting, by adaptive quadrature.

A search with no derivatives chooses the rules and finds the values. The derivatives are then summed on the rules that
it chose. See docs/methods.md#the-integrals.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...._jax.guards import gate, in_any_scenario, nan_unless, times
from ...._jax.reversible import as_sum_of_blocks
from ...._numerics.linalg import norm
from ....distributions.base import KINKS, SAMPLE
from .integrand import EXPONENT, WAIT, Problem, differentiable_terms, known_parts, terms
from .rules import RATIO, WHOLE_LINE, Rule, rule_for

# A result is NaN if its estimated relative error is larger than the first. The second applies to the probability of
# waiting where both times have atoms that lie on no coarse lattice. It is then a staircase with steps at every scale.
_WORST_ERROR, _WORST_STAIRCASE_ERROR = 1e-5, 1e-3
# An error below this, in mean service times or as a probability, is accepted however small the answer is.
_NEGLIGIBLE = 1e-13
# The relative tolerance of one band. The errors of a dozen bands must add up to less than the worst error.
_AIM_SMOOTH, _AIM_ROUGH, _AIM_ATOMS = 1e-9, {KINKS: 3e-8, SAMPLE: 3e-7}, {WAIT: 1e-6, EXPONENT: 1e-5}
# A lattice is *coarse* if a typical step has at most this many spans. It can then be resolved in full.
_COARSE = 300

# Two frequencies, in units of 1 / (a typical step). The search may stop at `_LEAST_TOP`. It must stop at `_TOP`, where
# rounding starts to blur the phases, so times that are too close to be told apart there count as ties.
_LEAST_TOP, _TOP = 100.0, 1e11
# This many bands cover that range at a utilization of 1 - 1e-15.
_MOST_BANDS = 48
# Where atoms can tie, a band starts with up to `_SEARCHING_NODES`, so as not to miss a narrow peak. Refinement stops at
# `_MOST_NODES`, or once a rule needs `_MOST_WORK` exponentials.
_SEARCHING_NODES, _MOST_NODES, _MOST_WORK = 2048, 2**18, 2**26
# The integral for the exponent counts ties by half. In a high band, the imaginary part of its sum measures the mean of
# L, which is the weight of the ties. Multiplying that band's sum by this factor takes the half out again.
_TIE_FACTOR = 1 - 1j * math.pi / (2 * math.log(RATIO))


def mean_wait(problem: Problem) -> Array:
    """`E[W]`: the Pollaczek-Khinchine mean of any M/G/1 wait that was divided out, plus the integral."""
    poisson = times(problem.walk.inverse_drift(), problem.walk.service._moment(2)) / 2
    rest = _integrals(gate(~jnp.isinf(poisson), problem), WAIT, lax.stop_gradient(poisson))[0]
    return jnp.where(jnp.isinf(poisson), jnp.inf, poisson + rest)


def exponent(problem: Problem) -> tuple[Array, Array]:
    """`-log P(W = 0)`; and the value that the same rules give for the other integral, with no derivative."""
    value, both = _integrals(problem, EXPONENT, jnp.zeros(()))
    return value, both[WAIT]


class _Goal(NamedTuple):
    """Which integral is wanted, and how accurately."""

    wanted: int
    offset: Array  # what the caller will add to the integral
    aim: Array  # the relative tolerance of one band
    floor: Array  # the absolute error that rounding leaves in any case

    def size(self, value: Array) -> Array:
        """The size that errors are relative to, if the integral has this `value`."""
        return jnp.abs(value + self.offset) if self.wanted == WAIT else jnp.minimum(jnp.abs(value), 1.0)

    def allowed(self, total: Array, expected: Array) -> Array:
        """The absolute error that one band may have."""
        return self.aim * jnp.minimum(self.size(total), expected) + self.floor


class _Sum(NamedTuple):
    """The partial sum on the current rule."""

    blocks: Array  # the number summed so far
    sums: Array  # for both integrals
    alternating: Array  # the wanted sum with alternating signs, which is the error of a rule twice as coarse
    died_out: Array  # whether the terms on the whole line have become negligible
    finished: Array


class _Search(NamedTuple):
    """The state of the search. The last four fields have one entry per band, from its latest attempt."""

    active: Array
    expected: Array  # the size of the answer, if an earlier pass has found it; else inf
    band: Array
    attempt: Array
    previous: Array  # the two sums on the previous attempt
    total: Array  # of the wanted integral, over the finished bands
    largest: Array  # the largest size that the total has had
    attempts: Array
    blocks: Array
    sums: Array
    errors: Array


def _integrals(problem: Problem, wanted: int, offset: Array) -> tuple[Array, Array]:
    """The `wanted` integral, to which the caller will add `offset`; and both integrals, with no derivatives."""
    frozen = lax.stop_gradient(problem)
    walk, known = frozen.walk, known_parts(frozen)
    coarse = frozen.span * _COARSE >= walk.scale
    aim = jnp.where(frozen.can_tie, _AIM_ATOMS[wanted], _AIM_ROUGH.get(frozen.smoothness, _AIM_SMOOTH))
    negligible = _NEGLIGIBLE * (walk.service._moment(1) if wanted == WAIT else jnp.ones(()))
    # On the line through the saddle point, the terms are as small as the answer. On the imaginary axis they are not.
    floor = negligible * (1e-250 if walk.divisor is None else 1 / 30)
    goal = _Goal(wanted, offset, jnp.where(coarse, _AIM_SMOOTH, aim), floor)
    search = _search(frozen, goal, known[wanted])
    both, error = _conclude(search, frozen, wanted)
    both += known
    worst = jnp.where(frozen.can_tie & ~coarse & (wanted == EXPONENT), _WORST_STAIRCASE_ERROR, _WORST_ERROR)
    good = (error <= worst * goal.size(both[wanted]) + negligible) & (search.blocks[0] > 0)

    count = jnp.where(good, jnp.sum(search.blocks), 0)
    block = functools.partial(_differentiable_block, wanted)
    value = as_sum_of_blocks(both[wanted], block, count, problem, search)
    divided_out = problem.walk.divided_out()[wanted]
    return nan_unless(good, value + (divided_out - lax.stop_gradient(divided_out))), both


def _top(problem: Problem) -> Array:
    """The highest frequency needed. On a lattice the integrand is periodic, and half a period is the whole integral."""
    return jnp.where(problem.span > 0, jnp.pi / problem.span, jnp.inf)


def _rule(problem: Problem, band: Array, attempt: Array) -> Rule:
    walk, size = problem.walk, problem.block
    # On the imaginary axis, a heavy tail shapes the integrand at frequencies far below `lowest`.
    origin = jnp.minimum(walk.lowest, _top(problem)) * (0.1 if walk.divisor is None else 1e-4)
    low, high = (jnp.minimum(2 * walk.lowest * RATIO ** (band - below), _top(problem)) for below in (1.0, 0.0))
    nodes = jnp.where(problem.can_tie, jnp.clip(10 * high * walk.scale, size, _SEARCHING_NODES), size)
    return rule_for(band, attempt, origin, low, high, nodes, size)


def _search(problem: Problem, goal: _Goal, known: Array) -> _Search:
    """Refine each band until it meets the goal, and add bands until they no longer matter.

    This is written as a single loop over blocks of nodes, because XLA is slow to compile nested loops.
    """
    walk, zeros = problem.walk, jnp.zeros(_MOST_BANDS)
    solvable = walk.arrivals._moment(1) > walk.service._moment(1)
    solvable &= walk.service._traits().high > walk.arrivals._traits().low
    band, sums = jnp.array(0 if problem.smoothness <= KINKS else WHOLE_LINE), jnp.zeros((_MOST_BANDS, 2), complex)
    counts, unknown = zeros.astype(int), jnp.full((), jnp.inf, float)
    start = _Search(solvable, unknown, band, counts[0], sums[0], known, zeros[0], counts, counts, sums, zeros)
    empty = _Sum(counts[0], sums[0], zeros[0], jnp.array(False), jnp.array(False))

    def add_block(state: tuple[_Search, Rule, _Sum]) -> tuple[_Search, Rule, _Sum]:
        search, rule, so_far = state
        block = terms(problem, rule, so_far.blocks)
        own, sums = block[goal.wanted].real, so_far.sums + jnp.sum(block, axis=1)
        end = jnp.max(jnp.abs(own[-16:])) / rule.step
        allowed = goal.allowed(search.total + sums[goal.wanted].real, search.expected)
        died_out = jnp.isinf(rule.high) & (end <= 0.01 * allowed)
        finished = search.active & ((so_far.blocks + 1 >= rule.blocks) | died_out | jnp.isnan(end))
        alternating = so_far.alternating + jnp.sum(own * (-1.0) ** np.arange(len(own)))
        state = search, rule, _Sum(so_far.blocks + 1, sums, alternating, died_out, finished)
        return lax.cond(in_any_scenario(finished), next_rule, lambda same: same, state)

    def next_rule(state: tuple[_Search, Rule, _Sum]) -> tuple[_Search, Rule, _Sum]:
        search = _after_rule(problem, goal, *state)
        # The tolerance was relative to the running total. If later bands cancelled most of that total, it was too
        # loose, so the search starts again, now knowing the size of the answer.
        size = goal.size(search.total)
        too_loose = norm(search.errors) > 30 * goal.allowed(search.total, size)
        again = ~search.active & jnp.isinf(search.expected) & (size < 0.1 * search.largest) & too_loose
        search = jax.tree.map(functools.partial(jnp.where, again), start._replace(expected=size), search)
        moved = search, _rule(problem, search.band, search.attempt), empty
        return jax.tree.map(functools.partial(jnp.where, state[2].finished), moved, state)

    first = start, _rule(problem, start.band, start.attempt), empty
    return lax.while_loop(lambda state: in_any_scenario(state[0].active), add_block, first)[0]


def _after_rule(problem: Problem, goal: _Goal, search: _Search, rule: Rule, latest: _Sum) -> _Search:
    """Record a rule's sum, and then refine the same band, move to the next band, or stop."""
    band, whole, wanted = search.band, search.band == WHOLE_LINE, goal.wanted
    total, height = search.total + latest.sums[wanted].real, rule.high * problem.walk.scale
    change = jnp.where(search.attempt > 0, jnp.abs(latest.sums - search.previous)[wanted], jnp.inf)
    error, allowed = jnp.where(band > 0, change, jnp.abs(latest.alternating)), goal.allowed(total, search.expected)
    # Differentiating the mean multiplies its integrand by the frequency. The derivatives may lose three digits, so
    # above a height of 1e3 the tolerance is tightened.
    stricter = jnp.where(whole, 1.0, jnp.minimum(1e3 / height, 1.0)) if wanted == WAIT else 1.0
    good, failed = error <= allowed * stricter, jnp.isnan(total)
    atoms = len(problem.walk.arrivals._atoms()[0]) + len(problem.walk.service._atoms()[0])
    most_nodes = max(4 * _SEARCHING_NODES, min(_MOST_NODES, _MOST_WORK // max(atoms, 1)))
    exhausted = (search.attempt > 0) & (whole | (rule.blocks * problem.block >= most_nodes))
    accepted = jnp.where(whole, good & latest.died_out, good | exhausted | failed)
    to_bands = whole & ~accepted & (exhausted | ~latest.died_out)

    negligible = jnp.maximum(jnp.abs(latest.sums[wanted]), jnp.abs(search.sums[band - 1, wanted])) <= allowed
    ended = whole | failed | (rule.high >= _top(problem)) | (height >= _TOP) | (band + 1 >= _MOST_BANDS)
    ended |= negligible & (band > 1) & (height >= _LEAST_TOP)
    slot = np.arange(_MOST_BANDS) == jnp.maximum(band, 0)
    return _Search(
        active=~(accepted & ended),
        expected=search.expected,
        band=jnp.where((accepted & ~ended) | to_bands, band + 1, band),
        attempt=jnp.where(accepted | to_bands, 0, search.attempt + 1),
        previous=latest.sums,
        total=jnp.where(accepted, total, search.total),
        largest=jnp.maximum(search.largest, jnp.where(accepted, goal.size(total), 0.0)),
        attempts=jnp.where(slot, search.attempt, search.attempts),
        blocks=jnp.where(slot, latest.blocks, search.blocks),
        sums=jnp.where(slot[:, None], latest.sums, search.sums),
        errors=jnp.where(slot, error, search.errors),
    )


def _conclude(search: _Search, problem: Problem, wanted: int) -> tuple[Array, Array]:
    """Both integrals, extrapolated beyond the last band; and the error of the wanted one."""
    # These are the estimates as they stood after each of the last four bands.
    last = jnp.maximum(search.band - np.arange(3, -1, -1), 0)
    tie = jnp.where(problem.span == 0, _TIE_FACTOR - 1, 0.0) * np.array([0.0, 1.0])
    estimates = (jnp.cumsum(search.sums, axis=0)[last] + tie * search.sums[last]).real
    changes = jnp.diff(estimates[:, wanted])
    # With a density that is infinite at 0, the bands form a geometric series, which Aitken's extrapolation sums.
    ratios = changes[1:] / changes[:-1]
    limits = estimates[2:, wanted] + changes[1:] * ratios / (1 - ratios)
    plain_error, limit_error = 3 * jnp.abs(changes[-1]), 3 * jnp.abs(limits[1] - limits[0])
    geometric = (jnp.abs(ratios[1] - ratios[0]) < 0.05 * (1 - ratios[1])) & (limit_error < plain_error)
    extrapolated = estimates[-1].at[wanted].set(jnp.where(geometric, limits[1], estimates[-1, wanted]))
    # Nothing lies beyond rules that cover the whole line, or a lattice's half period.
    complete = _rule(problem, search.band, search.attempt).high >= _top(problem)
    rest = jnp.where(complete, 0.0, jnp.where(geometric, limit_error, plain_error))
    return jnp.where(complete, jnp.sum(search.sums.real, axis=0), extrapolated), norm(search.errors) + rest


def _differentiable_block(wanted: int, index: Array, problem: Problem, search: _Search) -> Array:
    """The `differentiable_terms` of block `index`, counting through all the rules that the search chose."""
    frozen, ends = lax.stop_gradient(problem), jnp.cumsum(search.blocks)
    slot = jnp.sum(ends <= index)
    rule = _rule(frozen, jnp.minimum(slot, search.band), search.attempts[slot])
    block = differentiable_terms(problem, rule, index - ends[slot] + search.blocks[slot], wanted)
    measures_ties = (wanted == EXPONENT) & (slot == search.band) & (frozen.span == 0)
    return (block * jnp.where(measures_ties, _TIE_FACTOR, 1.0)).real
