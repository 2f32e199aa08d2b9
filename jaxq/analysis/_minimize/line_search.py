"""A line search for the weak Wolfe conditions, which can be met across a kink too."""

from typing import NamedTuple

from jax import Array

from ..._jax.host import either, select, while_loop, xp
from .problem import Box, Point, Pricing, Problem

# A step must gain this share of what the derivative promises, and leave at most that share of the derivative.
_ENOUGH_GAIN, _DERIVATIVE_LEFT = 1e-4, 0.9
# Measures that come from an inversion are this noisy, relatively. Below it, only derivatives are believed.
_NOISE = 1e-10
_MOST_TRIALS, _GROWTH = 32, 4.0
# The value has jumped if, within this relative distance, it changed this many times as fast as at either end.
_NEAR, _STEEPER = 1e-3, 5.0


class LineMerit(NamedTuple):
    """What a line search lowers: the augmented Lagrangian, with an exact penalty on each constraint that has kinks."""

    pricing: Pricing
    fines: Array  # for each unit by which such a constraint exceeds its edge; 0 for the others
    edges: Array

    def value(self, point: Point) -> Array:
        charge = self.pricing.cost_unit * self.pricing.charge(point.limits)
        return point.cost + charge + self.fines @ xp.maximum(point.limits - self.edges, 0.0)

    def gradient(self, point: Point) -> Array:
        return self.fined(point, self.pricing.pressure(point.limits) * self.pricing.cost_unit / self.pricing.units)

    def fined(self, point: Point, multipliers: Array) -> Array:
        """The gradient of the Lagrangian with these multipliers, and of the exact penalty."""
        return point.lagrangian_gradient(multipliers + self.fines * (point.limits > self.edges))


class Step(NamedTuple):
    point: Point  # the start, if nothing lower was found
    seen: Point  # the same; or if that is the start, the last finite trial, which still shows a change of gradient
    length: Array  # as a multiple of the direction
    gain: Array
    jump: Array  # the largest change in value that the derivatives could not account for
    evaluations: Array
    met_a_wall: Array  # some trial was infinite


class _State(NamedTuple):
    best: Step
    derivative: Array  # along the line, at `best`
    too_long: Array
    length: Array  # to try next
    is_done: Array


def line_search(
    problem: Problem, start: Point, direction: Array, box: Box, merit: LineMerit, size: Array, negligible: Array
) -> Step:
    """Lower the merit along `direction`, clipped to the box. It gives up on a `negligible` gain."""
    first, noise = merit.value(start), _NOISE * xp.abs(start.cost)
    promised = merit.gradient(start) @ direction

    def attempt(state: _State) -> _State:
        best, length = state.best, state.length
        unclipped = start.x + length * direction
        trial = problem.first_order(box.clip(unclipped))
        derivative = merit.gradient(trial) @ xp.where(trial.x == unclipped, direction, 0.0)
        # A broken constraint that has gone flat, as a probability does at 1, would show no way back.
        is_stranded = (trial.limits > 0) & xp.all(trial.of_limits == 0, axis=1) & xp.any(start.of_limits != 0, axis=1)
        gain = xp.where(trial.is_finite() & ~xp.any(is_stranded), first - merit.value(trial), -xp.inf)
        is_unresolvable = (
            (-length * promised <= noise) & (gain >= -noise) & (derivative <= -_DERIVATIVE_LEFT * promised)
        )
        is_lower = (gain > -_ENOUGH_GAIN * length * promised) | is_unresolvable

        best = best._replace(seen=either((best.length == 0) & (gain > -xp.inf), trial, best.seen))
        best = either(is_lower, Step(trial, trial, length, gain, best.jump, best.evaluations, best.met_a_wall), best)
        is_near = (xp.max(xp.abs(trial.x - start.x) / size) <= _NEAR) & (gain > -xp.inf)
        is_jump = is_near & (xp.abs(gain) > _STEEPER * length * xp.maximum(-promised, xp.abs(derivative)))
        best = best._replace(
            jump=xp.maximum(best.jump, xp.where(is_jump, xp.abs(gain), 0.0)),
            evaluations=best.evaluations + 1,
            met_a_wall=best.met_a_wall | (trial.cost == xp.inf) | xp.any(trial.limits == xp.inf),
        )
        too_long = xp.where(is_lower, state.too_long, length)
        width = too_long - best.length
        # The lowest point of the parabola through the best point, with its derivative, and the trial.
        share = -state.derivative * width / (2 * (best.gain - gain - state.derivative * width))
        share = select([best.length > 0, gain > -xp.inf], [0.5, xp.clip(xp.nan_to_num(share), 0.1, 0.5)], 0.2)
        is_done = (is_lower & (derivative >= _DERIVATIVE_LEFT * promised)) | xp.all(trial.x == start.x)
        is_done |= (
            (best.evaluations > 2) & (gain > -xp.inf) & (-width * promised <= xp.maximum(negligible, 1e-3 * best.gain))
        )
        following = xp.where(too_long < xp.inf, best.length + share * width, _GROWTH * length)
        return _State(best, xp.where(is_lower, derivative, state.derivative), too_long, following, is_done)

    zero = xp.zeros(())
    state = _State(
        Step(start, start, zero, zero, zero, xp.array(0), xp.array(False)),
        promised,
        zero + xp.inf,
        zero + 1,
        ~(promised < 0),
    )
    return while_loop(lambda state: ~state.is_done & (state.best.evaluations < _MOST_TRIALS), attempt, state).best
