"""A local search, repeated from a better start for as long as a survey of its end finds one."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from ..._jax.host import either, in_numpy, select, while_loop, xp
from ..results import Status
from .constrained import Caution
from .problem import Box, Landing, Problem, Support, typical_size
from .survey import Survey, has_collapsed, survey

LocalSearch = Callable[[Array, Array, Caution], Landing]  # given a start and the typical sizes of the variables

# Each search can free every variable that is stuck, so a few suffice unless the cost falls in steps without end.
_MOST_SEARCHES, _CHASING = 10, 2
# The least relative changes of cost that are neither noise nor the error of the search itself.
_NEWTON_NOISE, _FIRST_ORDER_NOISE = 1e-9, 1e-6
# A method without second derivatives is started again from this far away, relatively. It leaves a saddle from there.
_NUDGE = 0.01
# A start is tried again for an infeasible problem only if the last one cut the violation to this share.
_PROGRESS = 0.99


class Answer(NamedTuple):
    x: Array
    multipliers: Array
    status: Array
    cost: Array
    excess: Array  # the total violation of the constraints; 0 if they are met to the tolerance
    support: Support
    evaluations: Array  # in all the searches


class _State(NamedTuple):
    best: Answer
    start: Array
    typical: Array
    caution: Caution
    nudged: Array  # the start is just beside the best point, and the other side is yet to be tried
    running: Array
    searches: Array
    jumps: Array  # the largest relative noise that any search has met


def search(problem: Problem, local: LocalSearch, x0: Array, box: Box, method: str) -> Answer:
    """The best end of `local` searches."""
    has_curvature = method in ("sqp", "newton")
    noise = _NEWTON_NOISE if has_curvature else _FIRST_ORDER_NOISE

    def values(x: Array) -> tuple[Array, Array]:
        # A plain call has compiled the gradient, and that is quicker to use than to compile the value alone.
        return problem.first_order(x)[1:3] if method == "sqp" and in_numpy() else problem(x)

    def attempt(state: _State) -> _State:
        landing = local(state.start, state.typical, state.caution)
        x, cost, status = landing.descent.x, landing.descent.value, landing.descent.status
        excess = xp.where(status == Status.INFEASIBLE, xp.sum(xp.maximum(landing.limits, 0.0)), 0.0)
        excess = xp.where(xp.isnan(excess), xp.inf, excess)
        found = Answer(x, landing.pricing.multipliers, status, cost, excess, landing.support, state.best.evaluations)
        kept = (state.searches == 0) | _improves(found, state.best, landing, noise)

        # A search that ran out of steps is left there, unless it spent them against the edge of the domain at 0.
        # L-BFGS-B is helped on too: it crawls where the cost is concave.
        stuck = xp.any(has_collapsed(x, state.typical) & (x != 0)) | (method == "lbfgsb")
        wanted = kept & (status != Status.UNBOUNDED) & ((status != Status.OUT_OF_STEPS) | stuck)
        # At a kink the cost has fewer digits. Where it has small jumps too, only the first searches chase their dips.
        jumps = xp.maximum(state.jumps, landing.noise)
        unseen = xp.maximum(_FIRST_ORDER_NOISE, xp.where(state.searches < _CHASING, 0.0, jumps))
        seen = survey(values, landing, box, state.typical, xp.where(landing.noise > 0, unseen, noise), wanted)
        found = found._replace(status=_verdict(landing, seen, state.caution.careful))

        start = box.clip(x + seen.move)
        again = xp.any(start != x)
        was_lost = ~(cost < xp.inf) | ~xp.all(landing.limits < xp.inf)
        careful = again & ~was_lost
        caution = Caution(careful, xp.where(careful & (found.excess == 0), cost, xp.inf), state.searches >= 1)
        nudged = xp.array(False)
        if not has_curvature and len(x) > 1:
            nudged = wanted & ~again & (found.status == Status.CONVERGED)
            # An inflection falls on one side only.
            mirrored = state.nudged & ~kept
            starts = [x + _nudge(x, state.start, state.typical), 2 * state.best.x - state.start]
            start = box.clip(select([nudged, mirrored], starts, start))
            again |= nudged | mirrored
        evaluations = found.evaluations + landing.descent.evaluations + seen.evaluations
        return _State(
            either(kept, found, state.best)._replace(evaluations=evaluations),
            start,
            xp.where(was_lost, typical_size(start), xp.maximum(state.typical, xp.abs(start))),
            caution,
            nudged,
            again & (state.searches + 1 < _MOST_SEARCHES),
            state.searches + 1,
            jumps,
        )

    none = Answer(
        x0,
        xp.zeros(problem.limits.size),
        xp.array(int(Status.NO_START)),
        xp.zeros(()),
        xp.zeros(()),
        Support.at(x0, problem.limits.size, len(x0) + 2) if method == "sqp" else Support.at(x0),
        xp.array(0),
    )
    caution = Caution(xp.array(False), xp.full((), xp.inf, float), xp.array(False))
    start = _State(none, x0, typical_size(x0), caution, xp.array(False), xp.array(True), xp.array(0), xp.zeros(()))
    return while_loop(lambda state: state.running, attempt, start).best


def _improves(new: Answer, old: Answer, landing: Landing, noise: float) -> Array:
    size = xp.abs(old.cost) + xp.sum(new.multipliers * landing.pricing.units)
    lower = (new.excess == 0) & (new.cost < old.cost - noise * size)
    # A true local minimum stays the answer, though the cost falls without end somewhere else.
    runaway = (old.status == Status.CONVERGED) & (new.status == Status.UNBOUNDED)
    return select(
        [new.status == Status.NO_START, old.status == Status.NO_START, old.excess > 0, old.status == Status.CONVERGED],
        [False, True, new.excess < _PROGRESS * old.excess, lower & ~runaway],
        lower
        | ((new.status == Status.CONVERGED) & (new.cost <= old.cost + noise * size) & (old.status != Status.FLAT)),
    )


def _verdict(landing: Landing, seen: Survey, restarted: Array) -> Array:
    """The status of a search, in the light of the survey."""
    status = landing.descent.status
    on_plateau = seen.plateau & xp.all(landing.descent.flat)
    doubtful = xp.any(seen.move != 0)
    # Under constraints the cost may well be constant, where any feasible point will do.
    if landing.limits.size == 0:
        # The floor of a hinge is a minimum. One that only restarts could reach is where the cost underflows.
        doubtful |= ~seen.rises | restarted
    return select(
        [status != Status.CONVERGED, on_plateau & doubtful, seen.refuted],
        [status, Status.FLAT, Status.NOT_A_MINIMUM],
        Status.CONVERGED,
    )


def _nudge(x: Array, start: Array, typical: Array) -> Array:
    """A small move: onward, which passes an inflection, and aside, which breaks any symmetry of the variables."""
    size = xp.where(has_collapsed(x, typical), typical, xp.abs(x))
    onward = (x - start) / typical_size(xp.max(xp.abs(x - start) / size))
    aside = size * np.random.default_rng(0).uniform(-0.5, 0.5, len(x))
    return _NUDGE * (onward + aside)
