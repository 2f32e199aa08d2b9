"""Sequential quadratic programming with BFGS updates, which needs only values and gradients.

It converges superlinearly on a smooth problem. With a weak Wolfe line search it also reaches a minimum at a kink (Lewis
and Overton), which `kinks.certify` then confirms. Variables that settle on a kink at a whole number are held there, so
that the others converge as if the cost were smooth.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from ..._jax.host import each, either, if_needed, select, while_loop, xp
from ..._numerics.linalg import cholesky_solver
from ..results import Status
from .bfgs import Progress, inverse_from, model_step, narrowed, updated
from .kinks import NEGLIGIBLE, Certificate, certify, held_by_kinks, near_whole_numbers
from .line_search import LineMerit, line_search
from .problem import Box, Descent, Landing, Point, Pricing, Problem, Support, typical_size, variable_sizes

# The first step changes no variable by more than this share of its size, and no later one by more than that multiple.
_FIRST_STEP, _REACH = 0.25, 10.0
# In judging a gradient, a variable near 0 has this share of its typical size.
_LEAST_SIZE = 1e-3
# A smooth search ends at a relative step this short that promises this share of the cost; or at the last digits.
_SHORT_STEP, _SMALL_GAIN, _LAST_DIGITS = 1e-8, 1e-14, 1e-14
# A gradient this small, beside the cost's scale, shows that there is no kink.
_SMOOTH = 1e-8
# With a gradient this small, a line search that fails has met the noise in the cost.
_NOISY = 1e-6
# Constraints hold to this share of their change when x doubles.
_FEASIBLE = 1e-10
# A constraint with kinks may be left broken by up to this share. A few steps of Newton's method then mend it.
_NEARLY_FEASIBLE, _MENDING_STEPS = 1e-4, 4
_FIRST_PENALTY, _LAST_PENALTY = 10.0, 1e9
# Kinks at whole numbers are looked for after this many steps that did not halve the gradient.
_PATIENCE = 5
_MOST_RESTARTS = 20
# A constraint has kinks if this many steps each turn its gradient by this share: either by this multiple of their
# length, or when the search has long made no progress.
_SWERVES, _SWERVE, _ABRUPT = 3, 0.05, 30.0
# Near a wall a smooth constraint's gradient turns abruptly too, so after one this many more are needed.
_EXCUSED = 12
# Its exact penalty begins at this multiple of a typical multiplier, and this share inside the constraint.
_FIRST_FINE, _MARGIN = 3.0, 3e-7
# Jumps in the cost up to this share of its scale are noise, such as overtaking makes in a replay. Larger ones are not.
_MOST_NOISE = 1e-3
# With fewer steps than this, the updates have learnt nothing of the curvature.
_FEW_STEPS, _UNMOVED = 3, 1e-6
# A minimum is probed with differences over this share of each variable. With more variables than the second, that is
# done only if its gradient is not small.
_PROBE, _ALWAYS_PROBED = 1e-3, 30


class _State(NamedTuple):
    point: Point
    inverse: Array  # of the Lagrangian's Hessian, with zeros for the variables that are held
    is_fresh: Array  # `inverse` is only a guess at the scale
    duals: Array  # the multipliers of the constraints, and then of each variable's nearer bound
    penalty: Array
    fines: Array  # the exact penalty that takes the place of each constraint with kinks; else 0
    is_curved: Array  # which constraints have been seen not to be linear
    swerves: Array  # how often each one's gradient has changed abruptly
    noise: Array  # the share of the cost's scale that is too small a gain to go on for
    variation: Array  # the most that the cost has been seen to change, to first order, if x doubled
    progress: Progress
    has_stopped: Array
    is_held: Array
    holds_left: Array  # how many more times the held variables may change, so that they cannot do so in a cycle
    certificate: Certificate
    steps: Array
    restarts: Array
    evaluations: Array


def quasi_newton(problem: Problem, x: Array, box: Box, typical: Array, max_steps: int) -> Landing:
    """Minimise from `x`, which lies in the box."""
    search = _Search(problem, box, typical, max_steps)
    end = while_loop(lambda state: state.certificate.status == Status.RUNNING, search.round, search.begin(x))
    return search.landing(end, x)


class _Search(NamedTuple):
    problem: Problem
    box: Box
    typical: Array
    max_steps: int

    def size(self, x: Array) -> Array:
        return xp.where(x == 0, self.typical, xp.maximum(xp.abs(x), _LEAST_SIZE * self.typical))

    def pricing(self, state: _State) -> Pricing:
        point, size = state.point, self.size(state.point.x)
        units = typical_size(xp.abs(point.of_limits) @ size + xp.abs(point.limits))
        multipliers = state.duals[: len(units)]
        cost_unit = typical_size(xp.abs(point.of_cost) @ size + multipliers @ units)
        return Pricing(multipliers * units / cost_unit, state.penalty, cost_unit, units)

    def merit(self, state: _State) -> LineMerit:
        pricing = self.pricing(state)
        return LineMerit(pricing, state.fines, -_MARGIN * pricing.units)

    def scale(self, state: _State) -> Array:
        """The size of a change in the cost that matters. A large constant in the cost does not count."""
        pricing = self.pricing(state)
        return typical_size(
            xp.minimum(xp.abs(state.point.cost) + pricing.multipliers @ pricing.units, 10 * state.variation)
        )

    def first_guess(self, point: Point, is_held: Array) -> Array:
        size = xp.where(is_held | (self.box.lower == self.box.upper), 0.0, self.size(point.x))
        # An uneven diagonal breaks any symmetry among the variables, which could otherwise lead to a saddle.
        uneven = np.random.default_rng(0).uniform(0.9, 1.0, len(size))
        return xp.diag(_FIRST_STEP * uneven * size**2 / typical_size(xp.max(xp.abs(point.of_cost) * size)))

    def begin(self, x: Array) -> _State:
        point, zero, none = self.problem.first_order(x), xp.array(0), xp.zeros(len(x), bool)
        count = len(point.limits)
        status = select(
            [~(point.cost < xp.inf), ~xp.all(point.limits < xp.inf), ~point.is_finite()],
            [Status.NO_START, Status.INFEASIBLE, Status.STALLED],
            Status.RUNNING,
        )
        return _State(
            point=point,
            inverse=self.first_guess(point, none),
            is_fresh=xp.array(True),
            duals=xp.zeros(count + len(x)),
            penalty=xp.full((), _FIRST_PENALTY),
            fines=xp.zeros(count),
            is_curved=xp.zeros(count, bool),
            swerves=xp.zeros(count, int),
            noise=xp.full((), NEGLIGIBLE),
            variation=xp.abs(point.of_cost) @ self.size(x),
            progress=Progress.at_first(),
            has_stopped=xp.array(False),
            is_held=none,
            holds_left=xp.array(_PATIENCE + 2 * len(x)),
            certificate=Certificate(status, point, Support.at(x, count, len(x) + 2), zero),
            steps=zero,
            restarts=zero,
            evaluations=zero + 1,
        )

    def round(self, state: _State) -> _State:
        """Take steps until they stop or slow down. Then look for kinks, and at a stop for a certificate."""

        def goes_on(now: _State) -> Array:
            is_slow = (now.progress.slow_steps >= _PATIENCE) & (now.steps >= state.steps + _PATIENCE)
            return ~now.has_stopped & ~is_slow & (now.steps < self.max_steps)

        state = while_loop(goes_on, self.step, state)
        candidates = near_whole_numbers(state.point.x, self.box) & (state.holds_left > 0)
        is_rough = (self.error(state) > _SMOOTH) | xp.any(state.is_held)
        state = if_needed(xp.any(candidates) & is_rough, lambda: self.held_anew(state, candidates), state)
        state = self.judged(self.mended(state))
        if len(state.point.x) == 1:
            return state
        is_doubtful = (len(state.point.x) <= _ALWAYS_PROBED) | (self.error(state) > _SMOOTH)
        return if_needed(
            (state.certificate.status == Status.CONVERGED) & is_doubtful, lambda: self.probed(state), state
        )

    def probed(self, state: _State) -> _State:
        """Try one step of Newton's method from a supposed minimum, and go on from there if it gains.

        The floor of a long, narrow valley passes for a minimum by its gradients, as in a badly scaled regression.
        """
        x, scale = state.point.x, self.scale(state)
        size, is_fixed = xp.maximum(self.size(x), self.typical), state.is_held | (self.box.lower == self.box.upper)
        inverse = inverse_from(self.hessian(state, _PROBE * size), _SMOOTH * scale / size**2)
        trial = self.step(state._replace(inverse=xp.where(is_fixed | is_fixed[:, None], 0.0, inverse)))
        merit, evaluations = self.merit(state), trial.evaluations + len(x)
        gain = xp.minimum(state.point.cost - trial.point.cost, merit.value(state.point) - merit.value(trial.point))
        gain -= 2 * state.certificate.multipliers @ xp.maximum(trial.point.limits - state.point.limits, 0.0)
        status = xp.where(state.restarts < _MOST_RESTARTS, Status.RUNNING, Status.STALLED)
        onward = trial._replace(
            certificate=state.certificate._replace(status=status),
            progress=Progress.at_first(),
            has_stopped=xp.array(False),
            restarts=state.restarts + 1,
        )
        # A cost that is nearly 0 would go on gaining large shares of itself.
        is_gain = gain > xp.maximum(10 * state.noise * scale, _LAST_DIGITS**2 * state.variation)
        return either(is_gain, onward, state)._replace(evaluations=evaluations)

    def hessian(self, state: _State, steps: Array) -> Array:
        """Of the Lagrangian, from differences of gradients."""
        point, multipliers = state.point, self.pricing(state).multipliers
        steps = steps * xp.where(point.x + steps > self.box.upper, -1.0, 1.0)

        def gradient_change(move: Array) -> Array:
            beside = self.problem.first_order(self.box.clip(point.x + move))
            return beside.lagrangian_gradient(multipliers) - point.lagrangian_gradient(multipliers)

        rows = each(gradient_change, xp.diag(steps)) / steps[:, None]
        return (rows + rows.T) / 2

    def mended(self, state: _State) -> _State:
        """At a stop, move the least distance that makes the constraints hold, whatever that costs."""
        if not len(state.point.limits):
            return state
        units = self.pricing(state).units

        def is_needed(now: _State) -> Array:
            excess = xp.max(now.point.limits / units)
            may_go_on = now.has_stopped & (now.evaluations < state.evaluations + _MENDING_STEPS)
            return may_go_on & (excess > _FEASIBLE) & (excess <= _NEARLY_FEASIBLE)

        def mend(now: _State) -> _State:
            costless = now.point._replace(of_cost=xp.zeros_like(now.point.x))
            move, _ = model_step(costless, self.box, self.first_guess(costless, now.is_held), 0 * now.duals)
            point = self.problem.first_order(self.box.clip(now.point.x + move))
            return now._replace(point=either(point.is_finite(), point, now.point), evaluations=now.evaluations + 1)

        return while_loop(is_needed, mend, state)

    def error(self, state: _State) -> Array:
        """How far the point is from the conditions of a smooth minimum, beside the cost's scale."""
        x, pricing = state.point.x, self.pricing(state)
        gradient = self.merit(state).fined(state.point, pricing.multipliers)
        is_blocked = state.is_held | xp.where(gradient > 0, x <= self.box.lower, x >= self.box.upper)
        error = xp.sum(xp.where(is_blocked, 0.0, xp.abs(gradient)) * self.size(x)) / self.scale(state)
        return error + xp.sum(xp.maximum(state.point.limits, 0.0) / pricing.units)

    def step(self, state: _State) -> _State:
        start, is_fined = state.point, state.fines > 0
        gradient = self.merit(state).fined(start, 0 * state.fines)
        model = start._replace(of_cost=gradient, of_limits=xp.where(is_fined[:, None], 0.0, start.of_limits))
        direction, duals = model_step(model, self.box, state.inverse, state.duals)
        state = state._replace(duals=duals)
        merit, scale, size = self.merit(state), self.scale(state), self.size(start.x)
        direction /= xp.maximum(xp.max(xp.abs(direction) / size) / _REACH, 1.0)
        found = line_search(self.problem, start, direction, self.box, merit, size, state.noise * scale / 100)

        moved, after, multipliers = found.seen.x - start.x, found.point, merit.pricing.multipliers
        change = merit.fined(found.seen, multipliers) - merit.fined(start, multipliers)
        turns = xp.abs(found.seen.of_limits - start.of_limits) @ size / merit.pricing.units
        is_abrupt = (turns > _ABRUPT * xp.max(xp.abs(moved) / size)) | (state.progress.slow_steps >= 2 * _PATIENCE)
        is_rough = found.jump <= _MOST_NOISE * scale
        is_walled = found.met_a_wall & ~state.is_fresh & (moved @ change > 0)
        inverse = xp.where(is_walled, narrowed(state.inverse, moved, change), state.inverse)
        state = state._replace(
            point=after,
            inverse=updated(inverse, moved, xp.where(xp.diag(state.inverse) > 0, change, 0.0), state.is_fresh),
            is_fresh=state.is_fresh & ~(moved @ change > 0),
            variation=xp.maximum(state.variation, xp.abs(after.of_cost) @ self.size(after.x)),
            is_curved=state.is_curved | (turns > _LAST_DIGITS),
            swerves=xp.where(found.met_a_wall, -_EXCUSED, state.swerves + ((turns > _SWERVE) & is_abrupt)),
            noise=xp.maximum(state.noise, xp.where(is_rough, found.jump / scale, 0.0)),
            steps=state.steps + 1,
            evaluations=state.evaluations + found.evaluations,
        )
        error = self.error(state)
        progress = state.progress.after(error, found.gain / scale, state.noise)
        length = xp.max(xp.abs(direction) / variable_sizes(start.x, self.typical))
        promised = xp.abs(merit.gradient(start) @ direction)
        is_short = ((length <= _SHORT_STEP) & (promised <= _SMALL_GAIN * xp.abs(start.cost))) | (length <= _LAST_DIGITS)
        is_idle = progress.idle_steps >= _PATIENCE + min(len(moved), 20)
        has_failed = (found.length == 0) & ((error <= _NOISY) | ~(moved @ change > 0))
        has_stopped = (is_short & (found.length <= 1)) | is_idle | has_failed | self.has_run_away(after)
        return state._replace(progress=progress, has_stopped=has_stopped)

    def has_run_away(self, point: Point) -> Array:
        return (point.cost == -xp.inf) | (xp.max(xp.abs(point.x) / self.typical) > 1e40)

    def held_anew(self, state: _State, candidates: Array) -> _State:
        x = state.point.x
        is_held = held_by_kinks(self.problem, x, candidates, self.pricing(state).multipliers, self.scale(state))
        state = state._replace(evaluations=state.evaluations + 2)

        def changed() -> _State:
            point = self.problem.first_order(xp.where(is_held, xp.round(x), x))
            is_freed = state.is_held & ~is_held
            inverse = xp.where(is_held | is_held[:, None], 0.0, state.inverse)
            # A variable that is set free starts with the others' typical freedom.
            relative = xp.diag(state.inverse) / self.size(x) ** 2
            freedom = xp.maximum(
                xp.max(relative) * self.size(x) ** 2,
                xp.where(xp.all(relative == 0), xp.diag(self.first_guess(point, is_held)), 0),
            )
            new = state._replace(
                point=point,
                inverse=inverse + xp.diag(xp.where(is_freed, freedom, 0.0)),
                progress=Progress.at_first(),
                has_stopped=xp.array(False),
                is_held=is_held,
                holds_left=state.holds_left - 1,
            )
            return either(point.is_finite(), new, state)._replace(evaluations=state.evaluations + 1)

        return if_needed(xp.any(is_held != state.is_held), changed, state)

    def judged(self, state: _State) -> _State:
        """The state with its verdict, or made ready for another round."""
        point, pricing = state.point, self.pricing(state)
        is_broken = point.limits > _FEASIBLE * pricing.units
        wanted = state.has_stopped & ~xp.any(is_broken) & ~self.has_run_away(point)
        arguments = self.problem, point, self.box, pricing, self.size(point.x), self.scale(state), state.noise, wanted
        found = if_needed(wanted, lambda: certify(*arguments), state.certificate._replace(evaluations=xp.array(0)))
        is_stuck = (state.restarts >= _MOST_RESTARTS) | (state.penalty >= _LAST_PENALTY)
        status = select(
            [
                self.has_run_away(point),
                wanted & (found.status != Status.RUNNING),
                state.steps >= self.max_steps,
                xp.any(is_broken & xp.all(point.of_limits == 0, axis=1)),
                state.has_stopped & is_stuck,
            ],
            [Status.UNBOUNDED, found.status, Status.OUT_OF_STEPS, Status.INFEASIBLE, Status.STALLED],
            Status.RUNNING,
        )
        state = state._replace(
            certificate=found._replace(status=status), evaluations=state.evaluations + found.evaluations
        )
        point, none = either(wanted, found.point, point), xp.zeros_like(state.is_held)
        # What the updates have learnt of the kinks is kept, and they are shown the way that they had closed off.
        move, gain = point.x - state.point.x, state.point.cost - point.cost
        # Steps along a linearised constraint zigzag if it has kinks. BFGS copes with them in an exact penalty.
        is_slow = state.progress.slow_steps >= _PATIENCE
        is_kinked = (state.fines == 0) & (
            (state.has_stopped & state.is_curved) | (is_slow & (state.swerves >= _SWERVES))
        )
        first_fines = _FIRST_FINE * typical_size(xp.abs(point.of_cost) @ self.size(point.x)) / pricing.units
        fines = select([is_kinked, state.has_stopped & is_broken], [first_fines, 10 * state.fines], state.fines)
        is_kept = wanted & ~xp.any(is_kinked) & ~xp.any(state.is_held) & ~state.is_fresh & (state.restarts % 4 < 3)
        widened = state.inverse + _REACH * move * move[:, None] / typical_size(xp.abs(gain))
        restarted = state._replace(
            point=point,
            inverse=xp.where(is_kept, widened, self.first_guess(point, none)),
            is_fresh=~is_kept,
            penalty=state.penalty * xp.where(xp.any(is_broken), 100.0, 1.0),
            fines=fines,
            duals=0 * state.duals,
            progress=Progress.at_first(),
            has_stopped=xp.array(False),
            is_held=none,
            holds_left=xp.where(xp.any(state.is_held), 0, state.holds_left),
            restarts=state.restarts + 1,
        )
        return either((state.has_stopped | xp.any(is_kinked)) & (status == Status.RUNNING), restarted, state)

    def landing(self, state: _State, start: Array) -> Landing:
        point, pricing, found = state.point, self.pricing(state), state.certificate
        is_converged, size = found.status == Status.CONVERGED, self.size(point.x)
        is_smooth = (self.error(state) <= _SMOOTH) & ~xp.any(state.is_held)
        pricing = pricing._replace(
            prices=xp.where(is_converged, found.multipliers * pricing.units / pricing.cost_unit, pricing.prices)
        )

        # The survey looks along the directions of least curvature, among those that keep the constraints.
        is_unknown = is_converged & (state.steps < _FEW_STEPS) & (len(size) > 1)
        held = xp.diag(xp.where(xp.diag(state.inverse) > 0, 0.0, _SMOOTH * size**2 / self.scale(state)))
        hessian = cholesky_solver(state.inverse + held)(xp.eye(len(size)))
        hessian = if_needed(is_unknown, lambda: self.hessian(state, 1e-6 * size), hessian)
        # Nothing has been learnt of a variable that never moved, so the survey must try it.
        is_unmoved = ~is_unknown & (xp.abs(point.x - start) < _UNMOVED * size)
        hessian = xp.where(is_unmoved | is_unmoved[:, None], 0.0, hessian)
        stiffness = xp.where(pricing.prices > 0, 1e3 * pricing.cost_unit / pricing.units**2, 0.0)
        hessian += (point.of_limits.T * stiffness) @ point.of_limits
        evaluations = state.evaluations + is_unknown * len(size)
        descent = Descent(point.x, point.cost, found.status, point.of_cost == 0, hessian, evaluations)
        return Landing(
            descent,
            point.limits,
            pricing,
            found.support._replace(is_smooth=is_smooth),
            xp.where(is_smooth, 0.0, state.noise),
        )
