"""What `minimize` and `solve` return."""

import enum
from typing import Any

import numpy as np
from jax import Array

from .._core.result import Result


class Status(enum.IntEnum):
    RUNNING = -1
    CONVERGED = 0
    OUT_OF_STEPS = 1
    NO_START = 2
    STALLED = 3
    UNBOUNDED = 4
    FLAT = 5
    INFEASIBLE = 6
    NOT_BRACKETED = 7
    JUMP = 8
    NOT_A_MINIMUM = 9
    INVALID = 10
    NO_DIRECTION = 11
    DEPENDENT = 12


_MESSAGES = {
    Status.CONVERGED: "Converged.",
    Status.OUT_OF_STEPS: "Ran out of steps. Raise max_steps, or add bounds if the cost falls without end. If a "
    "constraint is a maximum of many numbers, return them all as an array instead.",
    Status.NO_START: "The function is infinite or NaN at x0 and at every other point tried. Start where every "
    "queue is stable and every parameter is valid.",
    Status.STALLED: "No step lowers the cost, yet its derivative is not zero. It may jump here, or become infinite: "
    "if so, make that edge a bound or a constraint. If a constraint is a maximum of many numbers, return them all "
    'as an array instead. Only the methods "auto" and "sqp" can end at a kink.',
    Status.UNBOUNDED: "The problem is unbounded: the cost keeps falling as x runs away. Add bounds.",
    Status.FLAT: "The cost is flat here, so this need not be a minimum. Start elsewhere, or add bounds.",
    Status.INFEASIBLE: "Infeasible: no point was found that meets all the constraints within the bounds.",
    Status.NOT_BRACKETED: "The target is not reached between lower and upper. Look at the function at both: it may "
    "level off short of the target. If not, widen them.",
    Status.JUMP: "The function jumps past the target, or is NaN on the way to it.",
    Status.NOT_A_MINIMUM: "The derivative is all but zero here, yet the cost is lower close by. Start elsewhere, or "
    "add bounds if the cost falls without end.",
    Status.INVALID: "The function is NaN for some numbers of servers, and the target was not met before them. Check "
    "that every parameter is valid, and that there is room for more servers.",
    Status.NO_DIRECTION: "The measure is the same for any number of servers, so it does not show which side of the "
    'target is the good one. Pass direction="rising" or direction="falling".',
    Status.DEPENDENT: "The entries depend on each other, as the periods of a schedule do: servers in one can stand in "
    "for those in another, so no entry has a fewest of its own. For a schedule, use staff. Otherwise minimise the "
    "total with allocate_servers, and give the targets as its constraints.",
}


class _Outcome(Result):
    _status: Array

    @property
    def converged(self) -> Array:
        """Whether the answer can be trusted."""
        return self._status == int(Status.CONVERGED)

    @property
    def message(self) -> str:
        """Why the search stopped, and what to try. For a batch, each distinct reason."""
        return " ".join(_MESSAGES[Status(code)] for code in np.unique(self._status))


class Optimum(_Outcome):
    """What `minimize` found. Check `converged` before you use it, and read `message` if that is false.

    Attributes:
        x: The best point, with the structure of `x0`.
        value: The cost at `x`.
        multipliers: The Lagrange multipliers, or shadow prices, with the structure of the constraints' results; None if
            there are no constraints. Each is the fall in cost if that constraint were relaxed by one unit.
        evaluations: How many times the search evaluated the cost, with or without its derivatives. It is None for
            `optimal_service_rate`, which solves an equation in place of searching.
    """

    x: Any
    value: Array
    multipliers: Any = None
    evaluations: Array | None = None

    _shown = ("x", "value", "multipliers", "converged")


class Solution(_Outcome):
    """What `solve`, `fewest_servers` or `optimal_service_rate` found. If `converged` is false, `message` says why.

    Attributes:
        x: The answer, with one entry for each problem of a batch. It is NaN where the search did not converge, and so
            is an array of floats even where it counts servers.
    """

    x: Array

    _shown = ("x", "converged")
