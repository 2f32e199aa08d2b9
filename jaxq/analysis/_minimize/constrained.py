"""Inequality constraints, by an augmented Lagrangian around any minimiser on a box."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from ..._jax.host import cond, either, in_numpy, select, while_loop, xp
from ..results import Status
from .problem import Descent, Landing, Merit, Pricing, Problem, Support, variable_sizes

Inner = Callable[[Merit, Array, Array], Descent]  # given a merit, a start and a tolerance

# The penalty, in units where the cost and each constraint change by about 1 when x doubles.
_FIRST_PENALTY, _USUAL_LIMIT, _LAST_PENALTY = 30.0, 3e5, 1e10
# A careful search tightens the constraints gradually, so that it is not thrown onto a plateau of the cost.
_GENTLE_PENALTY = 0.03
# Beyond this penalty, a constraint that has gone flat is taken to be flat where it binds.
_RETREAT_LIMIT = 1e8
# It is then kept below this share of the level at which it was flat.
_CEILING = 0.9
_ROUNDS = 40


def unconstrained(descent: Descent) -> Landing:
    return Landing(descent, xp.zeros(0), Pricing.at_first(0), Support.at(descent.x))


class Caution(NamedTuple):
    """What a search has learnt from an earlier one, which may have ended on a plateau."""

    careful: Array  # take longer, and keep off plateaus
    cost_to_beat: Array
    is_late: Array  # two searches have already ended short of a minimum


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
    problem: Problem, inner: Inner, begun: Descent, typical: Array, tolerance: float, caution: Caution
) -> Landing:
    """Minimise from the start of `begun`."""

    def accuracy(error: Array) -> Array:
        return xp.clip(1e-2 * error, 1e-8, 1e-2)

    def iterate(state: _State) -> _State:
        """Judge the last descent, and make the next."""
        x, found, old, first = state.descent.x, state.descent.status, state.pricing, state.rounds == 0
        # From Python, Newton's own kernel gives the derivatives, which saves compiling another.
        _, cost, limits, cost_derivatives, derivatives = (
            problem.expansion(x, old)[0] if in_numpy() else problem.first_order(x)
        )
        error = xp.max(xp.abs(xp.minimum(-limits / old.units, old.prices / old.penalty)))
        settled = (found == Status.CONVERGED) | ((found == Status.FLAT) & xp.all(limits <= 0))
        runaway, broken = found == Status.UNBOUNDED, limits / old.units > tolerance
        last = (old.penalty >= _LAST_PENALTY) | (state.rounds >= _ROUNDS)
        outcomes = [
            (first & ~(cost < xp.inf), Status.NO_START),
            (first & ~xp.all(limits < xp.inf), Status.INFEASIBLE),
            (first, Status.RUNNING),
            (settled & (error <= tolerance) & (accuracy(state.error) <= 1e-6), Status.CONVERGED),
            (runaway & ~xp.any(broken), Status.UNBOUNDED),
            (last & xp.any(broken), Status.INFEASIBLE),
            (last & settled, Status.OUT_OF_STEPS),
            (last, found),
        ]
        status = select([when for when, _ in outcomes], [then for _, then in outcomes], Status.RUNNING)

        size = xp.where(x == 0, typical, variable_sizes(x, typical))
        cost_unit = _unit(xp.abs(cost_derivatives) @ size + xp.abs(cost))
        units = _unit(xp.abs(derivatives) @ size + xp.abs(limits))
        multipliers = xp.where(first, 0.0, old.pressure(limits) * old.cost_unit / old.units)
        pricing = Pricing(multipliers * units / cost_unit, old.penalty, cost_unit, units)
        evaluations = state.result.descent.evaluations + state.descent.evaluations + 1
        judged = state.descent._replace(value=cost, status=status, flat=cost_derivatives == 0, evaluations=evaluations)
        result = Landing(judged, limits, pricing, Support.at(x), xp.zeros(()))

        # Where the constraints fail, the merit may be unbounded, or a constraint may be flat and show no way back.
        # Either needs a larger penalty, from the old point.
        gone_flat = broken & xp.any(state.start.sloping & (derivatives == 0), axis=1)
        stranded = gone_flat & caution.careful & (old.penalty < _RETREAT_LIMIT)
        retreat = runaway | xp.any(stranded)
        ceilings = xp.where(stranded & (state.start.limits < _CEILING * limits), _CEILING * limits, state.ceilings)
        start, pricing = either(retreat, (state.start, old), (_Start(x, cost, limits, derivatives != 0), pricing))
        cost_ceiling = xp.where(start.cost < caution.cost_to_beat, caution.cost_to_beat, xp.inf)
        stiffen = (old.penalty < _USUAL_LIMIT) | (error > 0.5 * state.error) | ~settled | retreat
        pricing = pricing._replace(penalty=xp.where(stiffen & ~first, 10 * old.penalty, old.penalty))
        error = xp.where(first, 1.0, error)
        merit = Merit(problem, pricing, cost_ceiling, ceilings)
        descent = cond(status == Status.RUNNING, lambda: inner(merit, start.x, accuracy(error)), lambda: state.descent)
        return _State(descent, start, ceilings, pricing, error, result, state.rounds + 1)

    x, count = begun.x, problem.limits.size
    pricing = Pricing.at_first(count, xp.where(caution.careful, _GENTLE_PENALTY, _FIRST_PENALTY))
    start = _Start(x, xp.zeros(()), xp.zeros(count), xp.zeros((count, len(x)), bool))
    result = Landing(begun, xp.zeros(count), pricing, Support.at(x), xp.zeros(()))
    state = _State(begun, start, xp.full(count, xp.inf, float), pricing, xp.ones(()), result, xp.array(0))
    return while_loop(lambda state: state.result.descent.status == Status.RUNNING, iterate, state).result


def _unit(change: Array) -> Array:
    return xp.where((change > 0) & (change < xp.inf), change, 1.0)
