"""From a continuous optimum to whole numbers of servers."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .._core.domains import checked, one_of, real, whole_number
from .._core.parameters import Result
from .._jax.precision import require_double_precision
from .._jax.staging import Staged, stage
from ._arguments import as_bounds, as_constraints
from ._counting import UNTRACEABLE, fewest
from ._descent import descend, descend_from_afar
from ._fewest import FALLING, RISING, UNKNOWN
from .minimize import minimize
from .results import Optimum, Solution

_DIRECTIONS = {None: UNKNOWN, "rising": RISING, "falling": FALLING}
# Beyond this, floats skip whole numbers.
_MOST_SERVERS = 2**52
# A relaxed optimum this little above a whole number is that number, to the accuracy of the search.
_WHOLE = 1e-6
# What is rounding in a constraint: relative to the size of its terms, or absolute where no derivative shows that.
_LIMIT_ROUNDING, _PLAIN_LIMIT_ROUNDING = 1e-14, 1e-13


def fewest_servers(
    fn: Callable[[Any], Any],
    target: ArrayLike,
    lower: int = 1,
    upper: int = 1_000_000,
    *,
    direction: str | None = None,
) -> Solution:
    """The least whole number from `lower` to `upper` at which the monotone `fn(servers)` meets `target`.

    A measure that falls with servers must be at most the target, and one that rises at least the target. If `fn`
    returns a batch or `target` is an array, all are solved at once. `fn` may be NaN or invalid at either end. Where
    no number is enough, `x` is NaN and `converged` is false. It runs under `jit` and `vmap`.

    The trials grow upward from `lower`, to about twice the answer, and the answer itself is evaluated last. Entries of
    a batch may depend on each other, as the nodes of a network or the periods of a schedule do. Then no server that can
    be taken away is kept; and where the entries could trade servers, `converged` is false. `staff` and
    `allocate_servers` solve those.

    `direction` is `"rising"` or `"falling"`. By default it is read from the measure, outside the range if that is
    flat. One that never changes, as with no load, takes the direction of the rest of its batch.

    >>> import jaxq as jq
    >>> fewest_servers(lambda servers: jq.MMc([0.1, 95.0], 1.0, servers).prob_wait(), 0.2)
    Solution(x=[1, 106], converged=[True, True])
    """
    require_double_precision()
    lower = whole_number("lower", lower, 0, _MOST_SERVERS)
    upper, goal = whole_number("upper", upper, lower, _MOST_SERVERS), checked("target", target, real)
    told = _DIRECTIONS[one_of("direction", direction, tuple(_DIRECTIONS))]
    return fewest(fn, goal, lower, upper, told)


class Allocation(Result):
    """Whole numbers `x` with their cost `value`, and whether they are `feasible`.

    `relaxed` is the optimum over real numbers. For a convex problem no allocation can cost less, so `gap`, the
    difference of the two costs, bounds how much better one could be. For a function of whole numbers only, `relaxed`
    is None and `gap` is NaN.
    """

    x: np.ndarray
    value: float
    feasible: bool
    gap: float
    relaxed: Optimum | None

    _shown = ("x", "value", "feasible", "gap")


def allocate_servers(
    fn: Callable[..., Any],
    x0: ArrayLike,
    *,
    args: tuple[Any, ...] = (),
    lower: Any = 1,
    upper: Any = None,
    constraints: Any = None,
) -> Allocation:
    """Minimise `fn` over an array of whole numbers, with the arguments of `minimize`.

    The relaxed optimum is rounded up, brought within the constraints one server at a time, and improved by adding,
    removing and moving single servers. The result is checked against the constraints: see `feasible`.

    A function that takes only whole numbers, as `replay` and `GIGc` do, has no relaxed optimum. It is searched in the
    same way from `x0`, with one plain call for each point.

    >>> import jaxq as jq
    >>> number = lambda servers: jq.MMc([1.5, 4.0], 1.0, servers).mean_in_system().sum()
    >>> allocate_servers(number, [3, 6], constraints=lambda servers: servers.sum() - 9).x
    array([3, 6])
    """
    args = args if isinstance(args, tuple) else (args,)
    start = np.asarray(checked("x0", x0, real))
    low, high = as_bounds(lower, upper, start)
    low, high = np.ceil(low), np.floor(high)
    limits = as_constraints(constraints, fn, args)

    def problem(x: Any) -> tuple[Any, Any]:
        return fn(x, *args), limits(x)

    def is_inside(points: np.ndarray) -> np.ndarray:
        return np.all((points >= low.ravel()) & (points <= high.ravel()), axis=1)

    def assess(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        cost, excess = evaluate(points)
        outside = ~(cost < np.inf) | np.isnan(excess) | ~is_inside(points)
        return np.where(outside, np.inf, cost), np.where(outside, np.inf, excess)

    def rounded(x: Any) -> np.ndarray:
        return np.clip(np.ceil(np.clip(x, -_MOST_SERVERS, _MOST_SERVERS) - _WHOLE), low, high).ravel()

    relaxed = None
    try:
        staged, _ = stage(problem, start)
    except UNTRACEABLE:
        cost = problem(rounded(start).reshape(start.shape).astype(int))[0]  # An error here is not in the servers alone.
        if np.shape(cost) not in ((), (1,)):
            raise ValueError(f"fn must return one number, but it returned shape {np.shape(cost)}. Sum it.") from None
        one = _assess_plainly(problem, start.shape)

        def evaluate(points: np.ndarray) -> Any:
            pairs = zip(points, is_inside(points), strict=True)
            return np.transpose([one(tuple(point)) if inside else (np.inf, np.inf) for point, inside in pairs])

        x = descend_from_afar(assess, rounded(start), high.ravel())
    else:

        def evaluate(points: np.ndarray) -> Any:
            return map(np.asarray, _assess(staged, points.reshape(-1, *start.shape)))

        relaxed = minimize(fn, start, args=args, lower=low, upper=high, constraints=constraints)
        x = descend(assess, rounded(relaxed.x))
    value, excess = (float(found[0]) for found in assess(x[None]))
    gap = value - float(relaxed.value) if relaxed is not None and relaxed.converged and excess == 0 else np.nan
    return Allocation(x.reshape(start.shape).astype(int), value, excess == 0, gap, relaxed)


@jax.jit
def _assess(problem: Staged, points: Array) -> tuple[Array, Array]:
    def one(x: Array) -> tuple[Array, Array]:
        cost, limits = problem(x)
        # A sum of prices that is over its budget by rounding alone is within it.
        sizes = jax.jvp(lambda x: problem(x)[1], (x,), (x,))[1]
        over = jax.tree.map(
            lambda g, size: jnp.where(g <= _LIMIT_ROUNDING * jnp.abs(size), 0.0, jnp.maximum(g, 0.0)).sum(),
            limits,
            sizes,
        )
        return jnp.sum(cost), sum(jax.tree.leaves(over), jnp.zeros(()))

    return lax.map(one, points)


def _assess_plainly(problem: Callable[[Any], Any], shape: tuple[int, ...]) -> Callable[[tuple[float, ...]], Any]:
    """The same for one point, where `problem` needs plain whole numbers, and raises an error at invalid ones."""

    @functools.cache
    def one(point: tuple[float, ...]) -> tuple[float, float]:
        try:
            cost, limits = problem(np.reshape(point, shape).astype(int))
        except ValueError:
            return np.inf, np.inf
        over = (np.where(np.asarray(g) <= _PLAIN_LIMIT_ROUNDING, 0.0, g).sum() for g in jax.tree.leaves(limits))
        return float(np.sum(np.asarray(cost))), float(sum(over))

    return one
