"""From a continuous optimum to whole numbers of servers."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._core.domains import UNTRACEABLE, checked, one_of, real, whole_number
from .._core.result import Result
from .._jax import compiling
from .._jax.placement import runs_on_a_cpu
from .._jax.precision import require_double_precision
from .._jax.staging import Staged, stage
from ._arguments import Constraint, PyTree, as_bounds, as_constraints, as_vector
from ._whole.counting import fewest
from ._whole.fewest import FALLING, RISING, UNKNOWN
from ._whole.local_search import OUTSIDE, Verdict, descend, descend_from_afar
from .minimize import minimize
from .results import Optimum, Solution

_DIRECTIONS = {None: UNKNOWN, "rising": RISING, "falling": FALLING}
# Beyond this, floats skip whole numbers.
_MOST_SERVERS = 2**52
# A relaxed optimum this little above a whole number is that number, to the accuracy of the search.
_WHOLE = 1e-6
# What is rounding in a constraint: relative to the size of its terms, or absolute where no derivative shows that.
_LIMIT_ROUNDING, _PLAIN_LIMIT_ROUNDING = 1e-14, 1e-13


@runs_on_a_cpu
def fewest_servers(
    fn: Callable[..., ArrayLike],
    target: ArrayLike,
    lower: int = 1,
    upper: int = 1_000_000,
    *,
    direction: str | None = None,
) -> Solution:
    """Find the least whole number of servers at which a measure meets a target.

    A measure that falls with servers, such as a wait, must be at most the target. One that rises, such as a service
    level, must be at least the target. The trials grow upward from `lower` to about twice the answer, and the answer
    itself is evaluated last. It runs under `jit` and `vmap` if `fn` does.

    Args:
        fn: A function of the number of servers, which only rises or only falls. It may be NaN or raise a `ValueError`
            at either end of the range, and it may need plain whole numbers, as `GIGc` and `simulate` do. If it returns
            an array, each entry gets its own number of servers. Entries may depend on each other, as the nodes of a
            network do. Then no server that can be taken away is kept, and if the entries could trade servers,
            `converged` is false: `staff` and `allocate_servers` solve such problems.
        target: The value to meet, in the measure's own unit: a probability is a share such as 0.2, not a percentage.
            An array of targets is solved all at once. If `fn` cannot take one number for all its entries, give a
            target for each.
        lower: The fewest servers to consider, at least 0.
        upper: The most servers to consider.
        direction: `"rising"` or `"falling"`: how the measure changes with more servers. By default it is read from the
            measure. One that never changes, as with no load, takes the direction of the rest of its batch.

    Returns:
        A `Solution`, whose `x` holds whole numbers as floats. Where no number is enough, `x` is NaN and `converged` is
        false.

    Raises:
        ValueError: The bounds are not whole numbers in order, or `fn` raises it for every number of servers.

    Example:
        >>> import jaxq as jq
        >>> jq.fewest_servers(lambda servers: jq.MMc([0.1, 95.0], 1.0, servers).prob_wait(), 0.2)
        Solution(x=[1, 106], converged=[True, True])
    """
    require_double_precision()
    lower = whole_number("lower", lower, 0, _MOST_SERVERS)
    upper, goal = whole_number("upper", upper, lower, _MOST_SERVERS), checked("target", target, real)
    told = _DIRECTIONS[one_of("direction", direction, tuple(_DIRECTIONS))]
    return fewest(fn, goal, lower, upper, told)


class Allocation(Result):
    """What `allocate_servers` found.

    Attributes:
        x: The whole numbers, as an array of integers with the shape of `x0`.
        value: The cost at `x`.
        feasible: Whether `x` meets the bounds and the constraints, at a finite cost. Always check it. If it is
            false, `x` is as near as the search came, so a measure at `x` shows about the best that can be reached.
        gap: `value` less the cost of the relaxed optimum. For a convex problem no allocation can cost less than that,
            so the gap bounds how much better one could be. It is NaN if there is no relaxed optimum.
        relaxed: The `Optimum` over real numbers, or None if the function takes only whole numbers.
    """

    x: np.ndarray
    value: float
    feasible: bool
    gap: float
    relaxed: Optimum | None

    _shown = ("x", "value", "feasible", "gap")


@runs_on_a_cpu
def allocate_servers(
    fn: Callable[..., ArrayLike],
    x0: ArrayLike,
    *,
    args: tuple[PyTree, ...] = (),
    lower: ArrayLike | None = 1,
    upper: ArrayLike | None = None,
    constraints: Constraint | Sequence[Constraint] | None = None,
) -> Allocation:
    """Minimise a cost over an array of whole numbers, such as the servers at each node of a network.

    The optimum over real numbers is rounded up, brought within the constraints one server at a time, and then improved
    by adding, removing and moving single servers, or trading two for one. That is a local search. A function that takes
    only whole numbers, as `simulate`, `replay` and `GIGc` do, is searched in the same way from `x0`, with a plain call
    for each point. Give `simulate` the same key each time. `x0` may be far from the answer, or overloaded.

    Args:
        fn: The cost, called as `fn(x, *args)` with an array `x`, which returns one number.
        x0: The starting numbers, as a list or an array.
        args: Further arguments of `fn`, as a tuple.
        lower: The least value of each entry: one number for all, or one each.
        upper: The greatest value of each entry, in the same form, or None for no bound.
        constraints: A function of `x` whose results must all be at most 0, or a list of such functions, as in
            `minimize`.

    Returns:
        An `Allocation`, with `x`, its cost `value`, and whether it is `feasible`.

    Raises:
        ValueError: `fn` does not return one number, the bounds do not fit `x0`, or the cost falls without end.

    Example:
        Share nine servers between two pools:

        >>> import jaxq as jq
        >>> present = lambda servers: jq.MMc([1.5, 4.0], 1.0, servers).mean_in_system().sum()
        >>> jq.allocate_servers(present, [3, 6], constraints=lambda servers: servers.sum() - 9).x
        array([3, 6])
    """
    args = args if isinstance(args, tuple) else (args,)
    start = np.asarray(checked("x0", x0, real))
    low, high = as_bounds(lower, upper, start)
    low, high = np.ceil(low), np.floor(high)
    limits = as_constraints(constraints, fn, args)

    def problem(x: Any) -> tuple[Any, Any]:
        return fn(x, *args), limits(x)

    @functools.cache
    def verdict(point: tuple[float, ...]) -> Verdict:
        x = np.reshape(point, start.shape)
        if np.any((x < low) | (x > high)) or (found := evaluate(x)) is None:
            return OUTSIDE
        cost, values = float(np.sum(found[0])), as_vector(found[1])
        excess = float(np.sum(np.where(values <= rounding, 0.0, values)))
        return Verdict(cost, excess, values) if cost < np.inf and not np.isnan(excess) else OUTSIDE

    def assess(x: np.ndarray) -> Verdict:
        return verdict(tuple(x))

    def rounded(x: Any) -> np.ndarray:
        return np.clip(np.ceil(np.clip(x, -_MOST_SERVERS, _MOST_SERVERS) - _WHOLE), low, high).ravel()

    relaxed = None
    rounding: Any
    try:
        staged, _ = stage(problem, start)
    except UNTRACEABLE:
        cost = problem(rounded(start).reshape(start.shape).astype(int))[0]  # An error here is not in the servers alone.
        if np.shape(cost) not in ((), (1,)):
            raise ValueError(f"fn must return one number, but it returned shape {np.shape(cost)}. Sum it.") from None
        evaluate, rounding = functools.partial(_plainly, problem), _PLAIN_LIMIT_ROUNDING
        x = descend_from_afar(assess, rounded(start), high.ravel())
    else:
        relaxed = minimize(fn, start, args=args, lower=low, upper=high, constraints=constraints)
        evaluate, x = functools.partial(_compiled, jax.device_put(staged)), rounded(relaxed.x)
        rounding = _LIMIT_ROUNDING * _sizes_of_terms(evaluate, x.reshape(start.shape))
        x = descend(assess, x)
    value, excess, _ = assess(x)
    gap = value - float(relaxed.value) if relaxed is not None and relaxed.converged and excess == 0 else np.nan
    return Allocation(x.reshape(start.shape).astype(int), value, excess == 0, gap, relaxed)


@compiling.jit
def _compiled(problem: Staged, x: Array) -> Any:
    return problem(x)


def _plainly(problem: Callable[[Any], Any], x: np.ndarray) -> Any:
    """For a `problem` that needs plain whole numbers, and raises an error at invalid ones. Those give None."""
    try:
        return problem(x.astype(int))
    except ValueError:
        return None


def _sizes_of_terms(evaluate: Callable[[Any], Any], x: np.ndarray) -> np.ndarray:
    """How much each constraint would change if `x` doubled. A sum of prices is rounded in proportion to that."""
    here, beside = (as_vector(evaluate(x * factor)[1]) for factor in (1.0, 1 - _WHOLE))
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(np.abs(here - beside) / _WHOLE, posinf=0.0)
