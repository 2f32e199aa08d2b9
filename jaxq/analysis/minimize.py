"""Minimisation whose answer is itself differentiable."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from .._core.domains import real, whole_number
from .._core.labels import require_same_order
from .._core.progress import progress_bar
from .._jax import host
from .._jax.kinks import may_have_kinks
from .._jax.placement import runs_on_a_cpu
from .._jax.precision import require_double_precision
from .._jax.staging import Staged, search_on_each_device, stage
from ._arguments import Constraint, PyTree, as_bounds, as_constraints, as_numbers
from ._minimize import first_order
from ._minimize.derivatives import differentiable
from ._minimize.methods import Method
from ._minimize.problem import Box, Layout, Problem, flatten
from .results import Optimum

if TYPE_CHECKING:
    import optax


@runs_on_a_cpu
def minimize(
    fn: Callable[..., ArrayLike],
    x0: PyTree,
    *,
    args: tuple[PyTree, ...] = (),
    lower: PyTree | None = None,
    upper: PyTree | None = None,
    constraints: Constraint | Sequence[Constraint] | None = None,
    method: str | optax.GradientTransformation = "auto",
    max_steps: int | None = None,
    progress: bool | None = None,
) -> Optimum:
    """Find a local minimum of a cost, within bounds and constraints. The minimum is itself differentiable.

    An infinite or NaN cost counts as outside the domain, so no bound is needed to keep a queue stable, and the search
    may start where one is unstable. A plateau, a maximum or a saddle is not taken for a minimum: the search goes on
    from a lower point. A minimum at a kink is a minimum, so the cost may come from `replay`, `simulate` with a fixed
    key, or a schedule. It also runs under `jit` and `vmap`.

    Args:
        fn: The cost, called as `fn(x, *args)`, which returns one number. It is traced by JAX, so write it with
            `jax.numpy` and jaxq's measures, not with NumPy or with an `if` on `x`. Whole numbers that set a size, such
            as the servers of `GIGc` or `replay`, cannot be variables here: use `allocate_servers`.
        x0: The starting point: a number, an array, or a dict or other pytree of them. A list of numbers is one array.
            Start within a few orders of magnitude of the answer. JAX sorts a dict's keys, so read it by name in `fn`.
        args: Further arguments of `fn`, as a tuple.
        lower: The least value of each variable: one number for all, or the structure of `x0`, with None for no bound.
            A dict may leave keys out.
        upper: The greatest value of each variable, in the same form.
        constraints: A function of `x` whose results must all be **at most 0** (SciPy has the opposite sign), or a list
            of such functions. For `a <= b`, return `a - b`. Each may return a number, an array or a pytree. One that
            has further parameters is given `args` too. To bind a value of your own, as in `lambda x, limit=9: ...`,
            use a name that `fn` does not: that default is kept, unless `fn` never reads the argument in its place.
        method: The default, `"auto"`, suits up to several hundred variables. It is `"sqp"`, which needs only gradients
            and copes with kinks; but inside `jit`, `vmap`, `grad` or `sweep` a cost with no sign of kinks gets
            `"newton"`, which compiles sooner there. `"lbfgsb"` is for thousands of variables, and an Optax optimiser
            for steps of your own choice.
        max_steps: The most iterations of each search, at least 1. The default is 500 plus 50 for each variable with
            `"sqp"`, 300 with `"newton"`, and 5,000 with the others.
        progress: Whether a plain call shows a running count of its evaluations. By default it does so on a terminal,
            after a second. A compiled search, which `"lbfgsb"` and Optax always are, cannot.

    Returns:
        An `Optimum`, with `x`, `value`, `multipliers` (how much the cost would fall if each constraint were relaxed by
        one unit), `evaluations`, `converged` and `message`. Always check `converged`: if it is false, `x` is the last
        point tried, and `message` says what went wrong. `x`, `value` and `multipliers` are differentiable with respect
        to `args`, the bounds, and anything that the functions close over. Those derivatives are NaN if the search did
        not converge. At a kink that involves several variables, as a sample average has, only `value` has a derivative.

    Raises:
        ValueError: `fn` does not return one number, `x0` is empty or not finite, or the bounds cross or do not fit
            `x0`.
        TypeError: A constraint is not a function, or returns truth values.

    Example:
        Share a total service rate of 8 between two queues, so that the fewest customers are present:

        >>> import jaxq as jq
        >>> present = lambda rates: jq.MG1([1.0, 4.0], jq.Exponential(rates)).mean_in_system().sum()
        >>> jq.minimize(present, [2.0, 5.0], lower=0.1, constraints=lambda rates: rates.sum() - 8)
        Optimum(x=[2, 6], value=3, multipliers=1, converged=True)
    """
    require_double_precision()
    is_optax = hasattr(method, "init") and hasattr(method, "update")
    if not is_optax and method not in ("auto", "sqp", "newton", "lbfgsb"):
        raise ValueError(f'method must be "auto", "sqp", "newton", "lbfgsb" or an Optax optimiser, but got {method!r}.')
    steps = None if max_steps is None else whole_number("max_steps", max_steps, 1, 10**9)
    args = args if isinstance(args, tuple) else (args,)
    require_same_order({"x0": x0, "lower": lower, "upper": upper} | {f"args[{i}]": arg for i, arg in enumerate(args)})
    x0 = as_numbers("x0", x0, real)
    if sum(map(np.size, jax.tree.leaves(x0))) == 0:
        raise ValueError("x0 must hold at least one number, but it is empty.")
    lower, upper = as_bounds(lower, upper, x0)
    limits = as_constraints(constraints, fn, args)

    def with_limits(x: Any) -> tuple[Any, Any]:
        return fn(x, *args), limits(x)

    staged, (shape, limit_shapes) = stage(with_limits, x0)
    if getattr(shape, "shape", None) not in ((), (1,)):
        found = f"shape {shape.shape}" if hasattr(shape, "shape") else type(shape).__name__
        raise ValueError(f"fn must return one number, but it returned {found}. Sum it, or use jax.vmap.")
    optimiser = first_order.Optimiser.of(method, x0) if is_optax else None

    def run(staged: Staged, *numbers: Any) -> Optimum:
        problem = Problem(staged, Layout.of(x0), Layout.of(limit_shapes))
        is_plain, name = host.can_run(staged, numbers), "optax" if is_optax else method
        if name == "auto":
            # Inside a transformation the whole search is compiled, and Newton's is much the smaller program.
            name = "sqp" if is_plain or may_have_kinks(staged.program.jaxpr) else "newton"
        if is_plain and name in ("sqp", "newton"):
            count = itertools.count(1)
            with (
                progress_bar("Evaluations of the cost", None, progress) as show,
                host.calling_after_each_kernel(lambda: show(next(count))),
            ):
                return host.run(functools.partial(_plain_optimum, method=Method(name, steps)), problem, *numbers)
        return _differentiable_optimum(problem, *numbers, optimiser, Method(name, steps))

    return search_on_each_device(run, with_limits, staged, x0, x0, lower, upper)


def _plain_optimum(problem: Problem, x0: Any, lower: Any, upper: Any, method: Method) -> Optimum:
    found = method.minimum(problem, flatten(x0), Box(flatten(lower), flatten(upper)))
    x, multipliers = problem.variables.unflatten(found.x), problem.limits.unflatten(found.multipliers)
    return Optimum(found.status, x, found.cost, multipliers, found.evaluations)


@functools.partial(jax.jit, static_argnames="method")
def _differentiable_optimum(
    problem: Problem, x0: Any, lower: Any, upper: Any, optimiser: Any, method: Method
) -> Optimum:
    start, box = flatten(x0), Box(flatten(lower), flatten(upper))
    found = method.minimum(*lax.stop_gradient((problem, start, box, optimiser)))
    x, cost, multipliers = differentiable(problem, box, found, start, may_be_kinked=method.name == "sqp")
    x, multipliers = problem.variables.unflatten(x), problem.limits.unflatten(multipliers)
    return Optimum(found.status, x, cost, multipliers, found.evaluations)
