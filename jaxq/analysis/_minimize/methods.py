"""The local search that each `method` of `minimize` stands for."""

import functools
from typing import Any, NamedTuple

from jax import Array

from ..._jax.host import either, in_numpy, xp
from ..results import Status
from . import first_order
from .constrained import Caution, augmented_lagrangian, unconstrained
from .newton import newton
from .problem import Box, Descent, Landing, Merit, Pricing, Problem
from .quasi_newton import quasi_newton
from .restarts import Answer, search

# The most steps, unless the caller says. Near a kink the quasi-Newton method needs more for each variable.
_NEWTON_STEPS, _FIRST_ORDER_STEPS, _QUASI_NEWTON_STEPS, _STEPS_PER_VARIABLE = 300, 5000, 500, 50
# A constraint is out of reach if doubling every variable would, to first order, mend less than this share of it.
_WITHIN_REACH = 0.1


class Method(NamedTuple):
    name: str  # "sqp", "newton", "lbfgsb" or "optax"
    max_steps: int | None

    def minimum(self, problem: Problem, start: Array, box: Box, optimiser: Any = None) -> Answer:
        local = self._by_sqp if self.name == "sqp" else functools.partial(self._by_descents, optimiser=optimiser)
        found = search(problem, functools.partial(local, problem, box), box.clip(start), box, self.name)
        return found._replace(status=xp.where(xp.all(box.lower <= box.upper), found.status, Status.INFEASIBLE))

    def _by_descents(
        self, problem: Problem, box: Box, x: Array, typical: Array, caution: Caution, optimiser: Any = None
    ) -> Landing:
        """Minimise on the box, with any constraints in an augmented Lagrangian."""
        is_newton = self.name in ("sqp", "newton")
        steps = self.max_steps or (_NEWTON_STEPS if is_newton else _FIRST_ORDER_STEPS)

        def descend(cost: Merit, x: Array, tolerance: Array | float) -> Descent:
            if is_newton:
                return newton(cost, x, box, typical, steps, tolerance)
            if self.name == "lbfgsb":
                return first_order.lbfgsb(cost.__call__, x, box, steps, caution.careful)
            unflatten = problem.variables.unflatten
            return first_order.with_optax(optimiser, unflatten, cost.__call__, x, box, steps, caution.careful)

        if problem.limits.size == 0:
            return unconstrained(descend(Merit(problem, Pricing.at_first(0)), x, 1e-8))
        begun = Descent.starting_at(x, with_hessian=is_newton)
        return augmented_lagrangian(problem, descend, begun, typical, 1e-10 if is_newton else 1e-6, caution)

    def _by_sqp(self, problem: Problem, box: Box, x: Array, typical: Array, caution: Caution) -> Landing:
        """Where this gets stuck, a plain call tries Newton's method too, whose Hessian is compiled only then."""
        steps = self.max_steps or _QUASI_NEWTON_STEPS + _STEPS_PER_VARIABLE * len(x)
        first = quasi_newton(problem, x, box, typical, steps)
        if not in_numpy():
            return first
        status = first.descent.status
        is_stuck = status == Status.STALLED or (status == Status.OUT_OF_STEPS and self.max_steps is None)
        if is_stuck and not caution.is_late and _is_out_of_reach(problem, box, x, first, typical):
            return first._replace(descent=first.descent._replace(status=xp.array(int(Status.INFEASIBLE))))
        may_be_misled = status == Status.UNBOUNDED or (caution.careful and xp.any(first.descent.flat))
        if not (is_stuck or caution.is_late or (problem.limits.size > 0 and may_be_misled)):
            return first
        second = self._by_descents(problem, box, x, typical, caution)
        is_usable = status == Status.CONVERGED if second.descent.status == Status.CONVERGED else first.is_feasible()
        is_worse = not second.is_feasible() and second.descent.status not in (Status.CONVERGED, Status.UNBOUNDED)
        best = either(is_usable and (is_worse or first.descent.value < second.descent.value), first, second)
        descent = best.descent._replace(evaluations=first.descent.evaluations + second.descent.evaluations)
        if descent.status == Status.INFEASIBLE and _is_either_feasible(problem, x, first):
            descent = descent._replace(status=xp.array(int(Status.STALLED)))
        return best._replace(descent=descent)


def _is_either_feasible(problem: Problem, start: Array, end: Landing) -> bool:
    return bool(end.is_feasible() or xp.all(problem.first_order(start).limits <= 0))


def _is_out_of_reach(problem: Problem, box: Box, start: Array, end: Landing, typical: Array) -> bool:
    """Whether a search that began outside the constraints has ended where one of them levels off, short of being met.

    Another local method would do no better there. The survey that follows looks further afield.
    """
    if _is_either_feasible(problem, start, end):
        return False
    point = problem.first_order(end.descent.x)
    room = xp.where(point.of_limits > 0, point.x - box.lower, box.upper - point.x)
    gains = xp.sum(xp.abs(point.of_limits) * xp.minimum(room, xp.maximum(xp.abs(point.x), typical)), axis=1)
    return bool(xp.any(gains < _WITHIN_REACH * point.limits))
