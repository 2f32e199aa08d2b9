"""Pollaczek's integrals for the mean wait and the chance of waiting, refined until they are known to be right.

A search on constants chooses the rules and finds the values. Derivatives are then summed on those rules.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...._jax.guards import gate, in_any_scenario, nan_unless, times
from ...._jax.loops import as_sum_of_blocks
from ...._numerics.linalg import norm
from .integrand import EXPONENT, WAIT, Problem, known_parts, moving_terms, terms
from .rules import RATIO, WHOLE_LINE, Rule, rule_for

# A result whose estimated error is larger, relatively, is NaN. Off a coarse lattice, atoms on both sides make the
# chance of waiting a staircase in the times, with steps at every scale.
_WORST_ERROR, _WORST_STAIRCASE_ERROR = 1e-5, 1e-3
# An error below this, in service times or as a probability, is accepted however small the answer.
_NEGLIGIBLE = 1e-13
# What one band aims for, relatively. The errors of a dozen must add up to less than the worst.
_AIM_SMOOTH, _AIM_KINKS, _AIM_SAMPLE, _AIM_ATOMS = 1e-9, 3e-8, 3e-7, {WAIT: 1e-6, EXPONENT: 1e-5}
# A lattice with at most this many cells in a step can be resolved in full.
_COARSE = 300

# Frequencies, times the size of a step. The search may end at `_LEAST_TOP`. It must at `_TOP`, where rounding
# starts to blur the phases: times that differ by less than it resolves are ties.
_LEAST_TOP, _TOP = 100.0, 1e11
# Enough bands for that range at utilization 1 - 1e-15.
_MOST_BANDS = 48
# Where atoms can tie, a band starts with enough nodes to find a narrow peak. A refined one has at most `_MOST_NODES`,
# or as many as take `_MOST_WORK` exponentials.
_SEARCHING_NODES, _MOST_NODES, _MOST_WORK = 2048, 2**18, 2**26
# The imaginary part of a high band's second sum measures the mean of L there: the weight of ties, which the
# integral counts by half.
_TIE_FACTOR = 1 - 1j * math.pi / (2 * math.log(RATIO))


def mean_wait(problem: Problem) -> Array:
    poisson = times(problem.walk.inverse_gap(), problem.walk.service._moment(2)) / 2
    rest = _integrals(gate(~jnp.isinf(poisson), problem), WAIT, lax.stop_gradient(poisson))[0]
    return jnp.where(jnp.isinf(poisson), jnp.inf, poisson + rest)


def exponent(problem: Problem) -> tuple[Array, Array]:
    """`-log P(W = 0)`; and as a constant, what the same rules give for the other integral."""
    found, both = _integrals(problem, EXPONENT, jnp.zeros(()))
    return found, both[WAIT]


class _Goal(NamedTuple):
    wanted: int
    besides: Array  # what the caller will add to the integral
    aim: Array
    floor: Array  # the error that rounding leaves in any case

    def size(self, value: Array) -> Array:
        return jnp.abs(value + self.besides) if self.wanted == WAIT else jnp.minimum(jnp.abs(value), 1.0)

    def allowed(self, total: Array, expected: Array) -> Array:
        """The error that one band may have."""
        return self.aim * jnp.minimum(self.size(total), expected) + self.floor


class _Sum(NamedTuple):
    """The sum on one rule, as far as it has got."""

    blocks: Array
    sums: Array
    every_other: Array  # with alternating signs, which gives the error of a rule twice as coarse
    died_out: Array
    finished: Array


class _Search(NamedTuple):
    active: Array
    expected: Array  # the size of the answer, if an earlier round has found it; else inf
    band: Array
    attempt: Array
    previous: Array  # the two sums on the attempt before
    total: Array  # of the wanted integral, over the bands that are done
    largest: Array  # the greatest size that the total has had
    attempts: Array  # for each band, the last attempt, with its blocks, its sums and its error
    blocks: Array
    sums: Array
    errors: Array


def _integrals(problem: Problem, wanted: int, besides: Array) -> tuple[Array, Array]:
    """The `wanted` integral, to which the caller will add `besides`; and both integrals as constants."""
    frozen = lax.stop_gradient(problem)
    walk, known = frozen.walk, known_parts(frozen)
    coarse = frozen.span * _COARSE >= walk.scale
    aim = _AIM_SAMPLE if frozen.kind.is_sample else _AIM_KINKS if frozen.kind.is_rough else _AIM_SMOOTH
    negligible = _NEGLIGIBLE * (walk.service._moment(1) if wanted == WAIT else jnp.ones(()))
    goal = _Goal(
        wanted,
        besides,
        jnp.where(coarse, _AIM_SMOOTH, jnp.where(frozen.can_tie, _AIM_ATOMS[wanted], aim)),
        # Through the saddle, the terms are as small as the answer. On the axis they are not.
        negligible * (1e-250 if walk.divisor is None else 1 / 30),
    )
    search = _search(frozen, goal, known[wanted])
    both, error = _conclude(search, frozen, wanted)
    both += known
    worst = jnp.where(frozen.can_tie & ~coarse & (wanted == EXPONENT), _WORST_STAIRCASE_ERROR, _WORST_ERROR)
    good = (error <= worst * goal.size(both[wanted]) + negligible) & (search.blocks[0] > 0)

    limit = _MOST_BANDS * 2 * _MOST_NODES // frozen.kind.block
    count = jnp.where(good, jnp.sum(search.blocks), 0)
    found = as_sum_of_blocks(both[wanted], functools.partial(_moving_block, wanted), count, limit, problem, search)
    moving = problem.walk.divided_out()[wanted]
    return nan_unless(good, found + (moving - lax.stop_gradient(moving))), both


def _top(problem: Problem) -> Array:
    """On a lattice the integrand is periodic, and half a period is all of it."""
    return jnp.where(problem.span > 0, jnp.pi / problem.span, jnp.inf)


def _rule(problem: Problem, band: Array, attempt: Array) -> Rule:
    walk, size = problem.walk, problem.kind.block
    # A heavy tail shapes the integrand on the axis far below `lowest`.
    origin = jnp.minimum(walk.lowest, _top(problem)) * (0.1 if walk.divisor is None else 1e-4)
    low, high = (jnp.minimum(2 * walk.lowest * RATIO ** (band - below), _top(problem)) for below in (1.0, 0.0))
    least_nodes = jnp.where(problem.can_tie, jnp.clip(10 * high * walk.scale, size, _SEARCHING_NODES), size)
    return rule_for(band, attempt, origin, (low, high), least_nodes, size)


def _search(problem: Problem, goal: _Goal, known: Array) -> _Search:
    """Refine each band until it meets the goal, and add bands until they no longer matter.

    It is one loop over blocks of nodes, since XLA is slow to compile loops within loops.
    """
    walk, zeros = problem.walk, jnp.zeros(_MOST_BANDS)
    solvable = walk.arrivals._moment(1) > walk.service._moment(1)
    solvable &= walk.service._traits().high > walk.arrivals._traits().low
    band, sums = jnp.array(0 if problem.kind.is_rough else WHOLE_LINE), jnp.zeros((_MOST_BANDS, 2), complex)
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
        every_other = so_far.every_other + jnp.sum(own * (-1.0) ** np.arange(len(own)))
        state = search, rule, _Sum(so_far.blocks + 1, sums, every_other, died_out, finished)
        return lax.cond(in_any_scenario(finished), next_rule, lambda same: same, state)

    def next_rule(state: tuple[_Search, Rule, _Sum]) -> tuple[_Search, Rule, _Sum]:
        search = _judge(problem, goal, *state)
        # A share of the running total is too loose a goal if that then cancels. So run again, knowing the answer.
        size = goal.size(search.total)
        too_loose = norm(search.errors) > 30 * goal.allowed(search.total, size)
        again = ~search.active & jnp.isinf(search.expected) & (size < 0.1 * search.largest) & too_loose
        search = jax.tree.map(functools.partial(jnp.where, again), start._replace(expected=size), search)
        moved = search, _rule(problem, search.band, search.attempt), empty
        return jax.tree.map(functools.partial(jnp.where, state[2].finished), moved, state)

    first = start, _rule(problem, start.band, start.attempt), empty
    return lax.while_loop(lambda state: in_any_scenario(state[0].active), add_block, first)[0]


def _judge(problem: Problem, goal: _Goal, search: _Search, rule: Rule, found: _Sum) -> _Search:
    """Record the sum on a rule, and go on to a finer rule, to the next band, or to the end."""
    band, whole, wanted = search.band, search.band == WHOLE_LINE, goal.wanted
    total, height = search.total + found.sums[wanted].real, rule.high * problem.walk.scale
    change = jnp.where(search.attempt > 0, jnp.abs(found.sums - search.previous)[wanted], jnp.inf)
    error, allowed = jnp.where(band > 0, change, jnp.abs(found.every_other)), goal.allowed(total, search.expected)
    # The mean's derivatives are harder than itself by one power of the frequency, and may lose three digits.
    stricter = jnp.where(whole, 1.0, jnp.minimum(1e3 / height, 1.0)) if wanted == WAIT else 1.0
    good, failed = error <= allowed * stricter, jnp.isnan(total)
    most_nodes = max(4 * _SEARCHING_NODES, min(_MOST_NODES, _MOST_WORK // max(problem.kind.atoms, 1)))
    exhausted = (search.attempt > 0) & (whole | (rule.blocks * problem.kind.block >= most_nodes))
    accepted = jnp.where(whole, good & found.died_out, good | exhausted | failed)
    to_bands = whole & ~accepted & (exhausted | ~found.died_out)

    quiet = jnp.maximum(jnp.abs(found.sums[wanted]), jnp.abs(search.sums[band - 1, wanted])) <= allowed
    ended = whole | failed | (rule.high >= _top(problem)) | (height >= _TOP) | (band + 1 >= _MOST_BANDS)
    ended |= quiet & (band > 1) & (height >= _LEAST_TOP)
    slot = np.arange(_MOST_BANDS) == jnp.maximum(band, 0)
    return _Search(
        ~(accepted & ended),
        search.expected,
        jnp.where((accepted & ~ended) | to_bands, band + 1, band),
        jnp.where(accepted | to_bands, 0, search.attempt + 1),
        found.sums,
        jnp.where(accepted, total, search.total),
        jnp.maximum(search.largest, jnp.where(accepted, goal.size(total), 0.0)),
        jnp.where(slot, search.attempt, search.attempts),
        jnp.where(slot, found.blocks, search.blocks),
        jnp.where(slot[:, None], found.sums, search.sums),
        jnp.where(slot, error, search.errors),
    )


def _is_complete(search: _Search, problem: Problem) -> Array:
    """Whether the rules cover the whole line, or a lattice's whole half period."""
    return _rule(problem, search.band, search.attempt).high >= _top(problem)


def _conclude(search: _Search, problem: Problem, wanted: int) -> tuple[Array, Array]:
    """Both integrals, and the error of the wanted one, with what lies beyond the last band."""
    # The estimates as they stood after each of the last four bands.
    last = jnp.maximum(search.band - np.arange(3, -1, -1), 0)
    tie = jnp.where(problem.span == 0, _TIE_FACTOR - 1, 0.0) * np.array([0.0, 1.0])
    estimates = (jnp.cumsum(search.sums, axis=0)[last] + tie * search.sums[last]).real
    changes = jnp.diff(estimates[:, wanted])
    # A density that is infinite at 0 leaves a geometric series, which Aitken's formula sums.
    ratios = changes[1:] / changes[:-1]
    limits = estimates[2:, wanted] + changes[1:] * ratios / (1 - ratios)
    plain_error, limit_error = 3 * jnp.abs(changes[-1]), 3 * jnp.abs(limits[1] - limits[0])
    geometric = (jnp.abs(ratios[1] - ratios[0]) < 0.05 * (1 - ratios[1])) & (limit_error < plain_error)
    beyond = estimates[-1].at[wanted].set(jnp.where(geometric, limits[1], estimates[-1, wanted]))
    complete = _is_complete(search, problem)
    rest = jnp.where(complete, 0.0, jnp.where(geometric, limit_error, plain_error))
    return jnp.where(complete, jnp.sum(search.sums.real, axis=0), beyond), norm(search.errors) + rest


def _moving_block(wanted: int, index: Array, problem: Problem, search: _Search) -> Array:
    """The terms of block `index`, counted through all the rules, for their derivatives."""
    frozen, ends = lax.stop_gradient(problem), jnp.cumsum(search.blocks)
    slot = jnp.sum(ends <= index)
    rule = _rule(frozen, jnp.minimum(slot, search.band), search.attempts[slot])
    found = moving_terms(problem, rule, index - ends[slot] + search.blocks[slot], wanted)
    measures_ties = (wanted == EXPONENT) & (slot == search.band) & (frozen.span == 0)
    return (found * jnp.where(measures_ties, _TIE_FACTOR, 1.0)).real
