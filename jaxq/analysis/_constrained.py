"""Inequality constraints, by an augmented Lagrangian around any minimiser on a box."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ._choice import select
from ._newton import Cost, Descent, variable_sizes
from .results import Status

Problem = Callable[[Array], tuple[Array, Array]]  # x to its cost and its constraints
Inner = Callable[[Cost, Array, Array], Descent]  # given a cost, a start and a tolerance

# The penalty, in units where the cost and each constraint change by about 1 when x doubles.
_FIRST_PENALTY, _USUAL_LIMIT, _LAST_PENALTY = 30.0, 3e5, 1e10
# A careful search tightens the constraints gradually, so that it is not thrown onto a plateau of the cost.
_GENTLE_PENALTY = 0.03
# Beyond this penalty, a constraint that has gone flat is taken to be flat where it binds.
_RETREAT_LIMIT = 1e8
# It is then kept below this share of the level at which it was flat.
_CEILING = 0.9
_ROUNDS = 40


class Pricing(NamedTuple):
    """The price of each constraint and the penalty for breaking it, in `cost_unit` and the constraints' `units`."""

    prices: Array
    penalty: Array
    cost_unit: Array
    units: Array

    @property
    def multipliers(self) -> Array:
        return self.prices * self.cost_unit / self.units

    def pressure(self, limits: Array) -> Array:
        pushed = self.prices + self.penalty * limits / self.units
        return jnp.where(pushed < 0, 0.0, pushed)

    def charge(self, limits: Array) -> Array:
        """What the augmented Lagrangian adds to the cost, in `cost_unit`."""
        return jnp.sum(self.pressure(limits) ** 2 - self.prices**2) / (2 * self.penalty)


class Landing(NamedTuple):
    """Where a local search ended. The descent's `value` and `flat` are those of the cost itself."""

    descent: Descent
    limits: Array
    pricing: Pricing


def unconstrained(descent: Descent) -> Landing:
    none, one = jnp.zeros(0), jnp.ones(())
    return Landing(descent, none, Pricing(none, one, one, none))


class Caution(NamedTuple):
    """What a search has learnt from an earlier one, which may have ended on a plateau."""

    careful: Array  # take longer, and keep off plateaus
    cost_to_beat: Array


class _Start(NamedTuple):
    x: Array
    cost: Array
    limits: Array
    sloping: Array  # which constraints depend on which variables


class _State(NamedTuple):
    descent: Descent  # of the merit, yet to be judged
    start: _Start  # where that began
    ceilings: Array  # of the constraints, below the levels at which they were found to be flat
    pricing: Pricing
    error: Array
    result: Landing
    rounds: Array


def augmented_lagrangian(
    problem: Problem, inner: Inner, x: Array, count: int, typical: Array, tolerance: float, caution: Caution
) -> Landing:
    """Minimise from `x`, under `count` constraints."""

    def accuracy(error: Array) -> Array:
        return jnp.clip(1e-2 * error, 1e-8, 1e-2)

    def iterate(state: _State) -> _State:
        """Judge the last descent, and make the next."""
        x, found, old, first = state.descent.x, state.descent.status, state.pricing, state.rounds == 0
        (cost_slopes, slopes), (cost, limits) = jax.jacrev(lambda x: (problem(x),) * 2, has_aux=True)(x)
        error = jnp.max(jnp.abs(jnp.minimum(-limits / old.units, old.prices / old.penalty)))
        settled = (found == Status.CONVERGED) | ((found == Status.FLAT) & jnp.all(limits <= 0))
        runaway, broken = found == Status.UNBOUNDED, limits / old.units > tolerance
        last = (old.penalty >= _LAST_PENALTY) | (state.rounds >= _ROUNDS)
        outcomes = [
            (first & ~(cost < jnp.inf), Status.NO_START),
            (first & ~jnp.all(limits < jnp.inf), Status.INFEASIBLE),
            (first, Status.RUNNING),
            (settled & (error <= tolerance) & (accuracy(state.error) <= 1e-6), Status.CONVERGED),
            (runaway & ~jnp.any(broken), Status.UNBOUNDED),
            (last & jnp.any(broken), Status.INFEASIBLE),
            (last & settled, Status.OUT_OF_STEPS),
            (last, found),
        ]
        status = select([when for when, _ in outcomes], [then for _, then in outcomes], Status.RUNNING)

        size = jnp.where(x == 0, typical, variable_sizes(x, typical))
        cost_unit = _unit(jnp.abs(cost_slopes) @ size + jnp.abs(cost))
        units = _unit(jnp.abs(slopes) @ size + jnp.abs(limits))
        multipliers = jnp.where(first, 0.0, old.pressure(limits) * old.cost_unit / old.units)
        pricing = Pricing(multipliers * units / cost_unit, old.penalty, cost_unit, units)
        result = Landing(state.descent._replace(value=cost, status=status, flat=cost_slopes == 0), limits, pricing)

        # Where the constraints fail, the merit may be unbounded, or a constraint may be flat and show no way back.
        # Either needs a larger penalty, from the old point.
        gone_flat = broken & jnp.any(state.start.sloping & (slopes == 0), axis=1)
        stranded = gone_flat & caution.careful & (old.penalty < _RETREAT_LIMIT)
        retreat = runaway | jnp.any(stranded)
        ceilings = jnp.where(stranded & (state.start.limits < _CEILING * limits), _CEILING * limits, state.ceilings)
        start, pricing = jax.tree.map(
            lambda before, now: jnp.where(retreat, before, now),
            (state.start, old),
            (_Start(x, cost, limits, slopes != 0), pricing),
        )
        cost_ceiling = jnp.where(start.cost < caution.cost_to_beat, caution.cost_to_beat, jnp.inf)
        stiffen = (old.penalty < _USUAL_LIMIT) | (error > 0.5 * state.error) | ~settled | retreat
        pricing = pricing._replace(penalty=jnp.where(stiffen & ~first, 10 * old.penalty, old.penalty))
        error = jnp.where(first, 1.0, error)

        def merit(x: Array) -> Array:
            # The constant keeps the merit away from 0, so that relative changes of it have a meaning.
            cost, limits = problem(x)
            value = 3 + cost / pricing.cost_unit + pricing.charge(limits)
            return jnp.where((cost >= cost_ceiling) | jnp.any(limits >= ceilings), jnp.inf, value)

        descent = lax.cond(
            status == Status.RUNNING, lambda: inner(merit, start.x, accuracy(error)), lambda: state.descent
        )
        return _State(descent, start, ceilings, pricing, error, result, state.rounds + 1)

    penalty = jnp.where(caution.careful, _GENTLE_PENALTY, _FIRST_PENALTY).astype(float)
    pricing = Pricing(jnp.zeros(count), penalty, jnp.ones(()), jnp.ones(count))
    begun = Descent.starting_at(x)
    start = _Start(x, jnp.zeros(()), jnp.zeros(count), jnp.zeros((count, len(x)), bool))
    result = Landing(begun, jnp.zeros(count), pricing)
    state = _State(begun, start, jnp.full(count, jnp.inf, float), pricing, jnp.ones(()), result, jnp.array(0))
    return lax.while_loop(lambda state: state.result.descent.status == Status.RUNNING, iterate, state).result


def _unit(change: Array) -> Array:
    return jnp.where((change > 0) & (change < jnp.inf), change, 1.0)
