"""Whether numbers of servers that were each found on their own are the fewest together.

The entries of a batch may be independent scenarios. But they may also be the periods of a schedule or the nodes of a
network, where the servers of one affect the others. Those lie along the last axis, so each row is one system.

The stages share one loop, so that the measure is compiled once for them all:

1. Take a server from some entries, or add one where none can go. If those that lost one then miss their targets and no
   other changes, the entries are independent, and the answer stands.
2. Take away each server that no target needs. If an entry keeps one only for another's sake, there is no one answer.
3. Find the entries that could do with one fewer if all the others had one more.
4. If one of those could even do with two fewer, its servers can be traded for others, and the answer is not trusted.
5. If one more server anywhere lets two of them go, the answer is not the smallest.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from ..._jax.host import select, while_loop, xp

_PROBING, _PRUNING, _MARKING, _DEEPENING, _TRADING, _DONE = range(6)
# The entries are told apart by this many bits, with two probes for each. A larger batch shares them out at random.
_MOST_BITS = 5
# A smaller relative change may come from a method's own error, since a batch shares its steps.
_NOISE = 1e-7


class _Check(NamedTuple):
    servers: Array
    is_least: Array  # for each row
    is_marginal: Array
    stage: Array
    steps: Array  # in this stage or, in pruning, since a server was last taken away
    column: Array


def least_together(
    fn: Callable[[Array], Array],
    meets: Callable[[Array], Array],
    servers: Array,
    values: Array,
    is_solved: Array,
    goal: Array,
    lower: Array,
    upper: Array,
) -> tuple[Array, Array]:
    """`servers` less any that are spare, and whether they are then the fewest. `values` is `fn(servers)`."""
    if servers.size < 2:
        return servers, xp.array(True)
    columns, bits = servers.shape[-1], min((servers.size - 1).bit_length(), _MOST_BITS)
    codes = np.random.default_rng(0).permutation(servers.size).reshape(servers.shape)

    def in_row(flags: Array) -> Array:
        return xp.sum(flags, axis=-1, keepdims=True)

    def step(check: _Check) -> _Check:
        servers, stage = check.servers, check.stage
        is_chosen, may_fall = xp.arange(columns) == check.column, is_solved & (servers > lower)
        is_probed = (codes >> (check.steps // 2)) % 2 == check.steps % 2
        stages = [stage == _PROBING, stage == _PRUNING, stage == _TRADING]
        change = xp.where(stage == _DEEPENING, 2, 1)
        raised = select(stages, [is_probed & ~may_fall, False, is_chosen], ~is_chosen)
        lowered = select(stages, [is_probed, is_chosen, check.is_marginal & ~is_chosen], is_chosen)
        lowered &= is_solved & (servers - change >= lower)
        trial = xp.minimum(servers + change * raised, upper) - change * lowered
        found = fn(trial)
        passes = meets(found)

        is_same = (found == values) | (xp.abs(found - values) <= _NOISE * xp.maximum(xp.abs(values), xp.abs(goal)))
        depends = (stage == _PROBING) & xp.any((is_solved & ~is_probed & ~is_same) | (lowered & passes))
        freed = in_row(lowered & passes)
        is_spare = (stage == _PRUNING) & (freed > 0) & (in_row(is_solved & ~passes) == 0)
        is_held = (stage == _PRUNING) & (freed > 0) & ~is_spare
        is_traded = ((stage == _DEEPENING) | (stage == _TRADING)) & (change * freed > 1)
        is_least = check.is_least & ~is_held & ~is_traded
        is_marginal = check.is_marginal | ((stage == _MARKING) & lowered & passes)

        again = xp.any(is_spare)
        steps = xp.where(again, 0, check.steps + 1)
        is_over = steps == xp.where(stage == _PROBING, 2 * bits, columns)
        needs_no_trade = (stage == _MARKING) & ~xp.any(is_marginal)
        following = select(
            [depends, ~xp.any(is_least) | (is_over & ((stage == _PROBING) | needs_no_trade)), is_over],
            [_PRUNING, _DONE, stage + 1],
            stage,
        )
        return _Check(
            xp.where(is_spare, trial, servers),
            is_least,
            is_marginal,
            following,
            xp.where(following == stage, steps, 0),
            xp.where(again, check.column, (check.column + 1) % columns),
        )

    rows, zero = xp.ones((*servers.shape[:-1], 1), bool), xp.array(0)
    start = _Check(servers, rows, xp.zeros(servers.shape, bool), xp.array(_PROBING), zero, zero)
    end = while_loop(lambda check: check.stage != _DONE, step, start)
    return end.servers, end.is_least
