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

from .._core.domains import TracedSizeError, checked, one_of, real, whole_number
from .._core.parameters import Result
from .._core.precision import require_double_precision
from .._core.staging import Staged, search_on_each_device, stage
from ._arguments import as_bounds, as_constraints
from ._fewest import FALLING, RISING, UNKNOWN, search
from .minimize import minimize
from .results import Optimum, Solution

_DIRECTIONS = {None: UNKNOWN, "rising": RISING, "falling": FALLING}
# The most that GIMc takes.
_MOST_PLAIN_SERVERS = 100_000
# Beyond this, floats skip whole numbers.
_MOST_SERVERS = 2**52
# Swaps are tried among this many of the best single moves in each direction.
_CANDIDATES = 16
_MOVES_A_NODE = 50
# A relaxed optimum this little above a whole number is that number, to the accuracy of the search.
_WHOLE = 1e-6
# Relative differences that are rounding: in a constraint, and in a cost.
_LIMIT_ROUNDING, _COST_ROUNDING = 1e-14, 1e-13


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
    try:
        staged, result = stage(fn, jax.ShapeDtypeStruct((), float))
    except TracedSizeError:
        return _search_plainly(fn, goal, lower, max(lower, min(upper, _MOST_PLAIN_SERVERS)), told)
    goal = jnp.broadcast_to(goal, np.broadcast_shapes(result.shape, goal.shape))
    batched = _for_whole_batch(fn, result.shape, goal.shape)
    run = functools.partial(_search_compiled, lower=lower, upper=upper, told=told, one_at_a_time=batched is None)
    example = jax.ShapeDtypeStruct(() if batched is None else goal.shape, float)
    return search_on_each_device(run, fn, staged if batched is None else batched, example, goal)


def _for_whole_batch(fn: Callable[[Any], Any], own: tuple[int, ...], shape: tuple[int, ...]) -> Staged | None:
    """`fn`, whose result has the shape `own`, for an array of servers; `None` unless it gives each their own value.

    A total over a network would take the array for one number a node. An extra axis, longer than any, shows that up.
    """
    if own == ():
        return None
    extra = max(shape) + 1
    try:
        widened = jax.eval_shape(lambda servers: fn(servers), jax.ShapeDtypeStruct((extra,) + (1,) * len(own), float))
        staged, result = stage(fn, jax.ShapeDtypeStruct(shape, float))
    except (TypeError, ValueError):
        return None
    return staged if widened.shape == (extra, *own) and result.shape == shape else None


@functools.partial(jax.jit, static_argnames="one_at_a_time")
def _search_compiled(fn: Staged, goal: Array, lower: Array, upper: Array, told: Array, one_at_a_time: bool) -> Solution:
    fn, goal = lax.stop_gradient((fn, goal))

    def own_value(problem: tuple[Array, Array]) -> Array:
        servers, index = problem
        return jnp.broadcast_to(fn(servers), goal.shape).ravel()[index]

    def measure(servers: Array) -> Array:
        if not one_at_a_time or goal.shape == ():
            values = fn(servers)
        elif jax.eval_shape(fn, jnp.zeros(())).shape == ():
            values = jax.vmap(fn)(servers.ravel())
        else:
            values = lax.map(own_value, (servers.ravel(), jnp.arange(goal.size)))
        return values.reshape(goal.shape).astype(float)

    return search(measure, goal, lower, upper, told, lax.while_loop)


def _search_plainly(fn: Callable[[Any], Any], goal: Any, lower: int, upper: int, told: int) -> Solution:
    """The search for a model that needs plain whole numbers, as GIMc does, and raises an error at invalid ones."""
    errors: list[ValueError] = []

    @functools.cache
    def values_with(servers: float) -> np.ndarray:
        try:
            return np.asarray(fn(np.asarray(servers)), float)
        except ValueError as error:
            errors.append(error)
            return np.array(np.nan)

    def measure(servers: Array) -> Array:
        counts, values = np.asarray(servers), np.empty(shape)
        for count in np.unique(counts):
            values = np.where(counts == count, values_with(float(count)), values)
        return jnp.asarray(values)

    def loop(unfinished: Callable[[Any], Any], step: Callable[[Any], Any], state: Any) -> Any:
        while unfinished(state):
            state = step(state)
        return state

    # The first valid number gives the shape of the batch. If there is none, the fault is not in the servers.
    for step in (0, *(2**power for power in range(upper.bit_length() + 1))):
        known = len(errors)
        shape = np.broadcast_shapes(values_with(float(min(lower + step, upper))).shape, goal.shape)
        if len(errors) == known:
            break
        if lower + step >= upper:
            raise errors[0]
    return search(measure, jnp.broadcast_to(goal, shape), lower, upper, told, loop)


class Allocation(Result):
    """Whole numbers `x` with their cost `value`, and whether they are `feasible`.

    `relaxed` is the optimum over real numbers. For a convex problem no allocation can cost less, so `gap`, the
    difference of the two costs, bounds how much better one could be.
    """

    x: np.ndarray
    value: float
    feasible: bool
    gap: float
    relaxed: Optimum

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

    >>> import jaxq as jq
    >>> number = lambda servers: jq.MMc([1.5, 4.0], 1.0, servers).mean_in_system().sum()
    >>> allocate_servers(number, [3, 6], constraints=lambda servers: servers.sum() - 9).x
    array([3, 6])
    """
    args = args if isinstance(args, tuple) else (args,)
    start = np.asarray(checked("x0", x0, real))
    low, high = as_bounds(lower, upper, start)
    low, high = np.ceil(low), np.floor(high)
    relaxed = minimize(fn, start, args=args, lower=low, upper=high, constraints=constraints)
    limits = as_constraints(constraints, fn, args)
    problem, _ = stage(lambda x: (fn(x, *args), limits(x)), start)

    def assess(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each point's cost and total violation, both infinite outside the domain."""
        cost, excess = map(np.asarray, _assess(problem, points.reshape(-1, *start.shape)))
        outside = ~(cost < np.inf) | np.isnan(excess) | np.any((points < low.ravel()) | (points > high.ravel()), axis=1)
        return np.where(outside, np.inf, cost), np.where(outside, np.inf, excess)

    rounded = np.ceil(np.clip(relaxed.x, -_MOST_SERVERS, _MOST_SERVERS) - _WHOLE)
    x = _descend(assess, np.clip(rounded, low, high).ravel())
    value, excess = (float(found[0]) for found in assess(x[None]))
    gap = value - float(relaxed.value) if relaxed.converged and excess == 0 else np.nan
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


def _descend(assess: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]], x: np.ndarray) -> np.ndarray:
    unit = np.eye(len(x))
    singles = np.vstack([unit, -unit])
    for _ in range(_MOVES_A_NODE * len(x)):
        (cost,), (excess,) = assess(x[None])
        costs, excesses = assess(x + singles)
        ups, downs = (np.argsort(half)[:_CANDIDATES] for half in np.split(costs + np.where(excess > 0, excesses, 0), 2))
        swaps = (unit[ups][:, None] - unit[downs]).reshape(-1, len(x))
        for moves in (singles, swaps):
            if moves is swaps:
                costs, excesses = assess(x + swaps)
            if excess > 0:  # Give up the least cost for each unit of violation removed.
                better = excesses < excess
                score = (costs[better] - min(cost, 1e300)) / (min(excess, 1e300) - excesses[better])
            else:
                better = (excesses == 0) & (costs < cost - _COST_ROUNDING * abs(cost))
                score = costs[better]
            if better.any():
                x = x + moves[better][np.argmin(score)]
                break
        else:
            break
    return x
