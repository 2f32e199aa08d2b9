"""Minimisation whose answer is itself differentiable."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .._core.domains import real, whole_number
from .._core.labels import require_same_order
from .._jax import host
from .._jax.guards import nan_unless
from .._jax.loops import implicitly
from .._jax.precision import require_double_precision
from .._jax.staging import Staged, search_on_each_device, stage
from .._numerics.linalg import solve
from ._arguments import Constraint, PyTree, as_bounds, as_constraints, as_numbers
from ._minimize import first_order
from ._minimize.constrained import Caution, Landing, augmented_lagrangian, unconstrained
from ._minimize.newton import Box, Descent, newton
from ._minimize.problem import Layout, Merit, Pricing, Problem, flatten
from ._minimize.restarts import Answer, search
from .results import Optimum, Status

if TYPE_CHECKING:
    import optax


def minimize(
    fn: Callable[..., ArrayLike],
    x0: PyTree,
    *,
    args: tuple[PyTree, ...] = (),
    lower: PyTree | None = None,
    upper: PyTree | None = None,
    constraints: Constraint | Sequence[Constraint] | None = None,
    method: str | optax.GradientTransformation = "newton",
    max_steps: int | None = None,
) -> Optimum:
    """Find a local minimum of a cost, within bounds and constraints. The minimum is itself differentiable.

    An infinite or NaN cost counts as outside the domain, so no bound is needed to keep a queue stable, and the search
    may start where one is unstable. A plateau, a maximum or a saddle is not taken for a minimum: the search goes on
    from a lower point. It also runs under `jit` and `vmap`.

    Args:
        fn: The cost, called as `fn(x, *args)`, which returns one number. It is traced by JAX, so write it with
            `jax.numpy` and jaxq's measures, not with NumPy or with an `if` on `x`. Whole numbers that set a size, such
            as the servers of `GIGc` or `replay`, cannot be variables here: use `allocate_servers`.
        x0: The starting point: a number, an array, or a dict or other pytree of them. A list of numbers is one array.
            Start within a few orders of magnitude of the answer.
        args: Further arguments of `fn`, as a tuple.
        lower: The least value of each variable: one number for all, or the structure of `x0`, with None for no bound.
            A dict may leave keys out.
        upper: The greatest value of each variable, in the same form.
        constraints: A function of `x` whose results must all be **at most 0** (SciPy has the opposite sign), or a list
            of such functions. For `a <= b`, return `a - b`. Each may return a number, an array or a pytree, and is
            given `args` too if it has parameters for them. A parameter with a default keeps it, unless `fn` has one of
            the same name in the same place, or ignores that argument.
        method: `"newton"` for projected Newton's method, `"lbfgsb"` for thousands of variables, or an Optax optimiser
            for a noisy cost.
        max_steps: The most iterations of each search, at least 1. The default is 300 for Newton's method, and 5,000
            for the others.

    Returns:
        An `Optimum`, with `x`, `value`, `multipliers` (the shadow prices of the constraints), `converged` and
        `message`. Always check `converged`: if it is false, `x` is the last point tried, and `message` says what went
        wrong. `x`, `value` and `multipliers` are differentiable with respect to `args`, the bounds, and anything that
        the functions close over. Those derivatives are NaN if the search did not converge.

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
    if not is_optax and method not in ("newton", "lbfgsb"):
        raise ValueError(f'method must be "newton", "lbfgsb" or an Optax optimiser, but got {method!r}.')
    default_steps = 300 if method == "newton" else 5000
    steps = whole_number("max_steps", default_steps if max_steps is None else max_steps, 1, 10**9)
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
    method = "optax" if is_optax else method

    def run(staged: Staged, *numbers: Any) -> Optimum:
        problem = Problem(staged, Layout.of(x0), Layout.of(limit_shapes))
        if method == "newton" and host.can_run(staged, numbers):
            return host.run(functools.partial(_plain_optimum, max_steps=steps), problem, *numbers)
        return _differentiable_optimum(problem, *numbers, optimiser, method, steps)

    return search_on_each_device(run, with_limits, staged, x0, x0, lower, upper)


def _search(problem: Problem, start: Array, box: Box, optimiser: Any, method: str, max_steps: int) -> Answer:
    is_newton = method == "newton"

    def local(x: Array, typical: Array, caution: Caution) -> Landing:
        def descend(cost: Merit, x: Array, tolerance: Array | float) -> Descent:
            if is_newton:
                return newton(cost, x, box, typical, max_steps, tolerance)
            if method == "lbfgsb":
                return first_order.lbfgsb(cost.__call__, x, box, max_steps, caution.careful)
            unflatten = problem.variables.unflatten
            return first_order.with_optax(optimiser, unflatten, cost.__call__, x, box, max_steps, caution.careful)

        if problem.limits.size == 0:
            return unconstrained(descend(Merit(problem, Pricing.at_first(0)), x, 1e-8))
        begun = Descent.starting_at(x, with_hessian=is_newton)
        return augmented_lagrangian(problem, descend, begun, typical, 1e-10 if is_newton else 1e-6, caution)

    found = search(problem, local, box.clip(start), box, method)
    return found._replace(status=host.xp.where(host.xp.all(box.lower <= box.upper), found.status, Status.INFEASIBLE))


def _plain_optimum(problem: Problem, x0: Any, lower: Any, upper: Any, max_steps: int) -> Optimum:
    found = _search(problem, flatten(x0), Box(flatten(lower), flatten(upper)), None, "newton", max_steps)
    x, multipliers = problem.variables.unflatten(found.x), problem.limits.unflatten(found.multipliers)
    return Optimum(found.status, x, found.cost, multipliers)


@functools.partial(jax.jit, static_argnames=("method", "max_steps"))
def _differentiable_optimum(
    problem: Problem, x0: Any, lower: Any, upper: Any, optimiser: Any, method: str, max_steps: int
) -> Optimum:
    start, box = flatten(x0), Box(flatten(lower), flatten(upper))
    x, prices, status, cost, _ = _search(*lax.stop_gradient((problem, start, box, optimiser)), method, max_steps)
    active = _Active(x <= box.lower, x >= box.upper, prices > 0, status == Status.CONVERGED)
    unknowns = implicitly(jnp.concatenate([x, prices]), _optimality, _tangent_solve, problem, box, active)
    x, prices = jnp.split(unknowns, [len(start)])
    value = _already_known(cost, problem(x)[0])
    return Optimum(status, problem.variables.unflatten(x), value, problem.limits.unflatten(prices))


@jax.custom_jvp
def _already_known(known: Array, computed: Array) -> Array:
    """`computed`, which equals `known`. Its code is compiled only if a derivative is asked for."""
    return known


@_already_known.defjvp
def _already_known_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return primals[1], tangents[1]


class _Active(NamedTuple):
    at_lower: Array
    at_upper: Array
    binding: Array
    converged: Array


def _optimality(unknowns: Array, problem: Problem, box: Box, active: _Active) -> Array:
    """Karush, Kuhn and Tucker's conditions, with the active set held as it is."""
    x, prices = jnp.split(unknowns, [len(box.lower)])
    (_, limits), pull_back = jax.vjp(problem, x)
    (gradient,) = pull_back((jnp.ones(()), prices))
    stationary = jnp.where(active.at_lower, x - box.lower, jnp.where(active.at_upper, x - box.upper, gradient))
    return jnp.concatenate([stationary, jnp.where(active.binding, limits, prices)])


def _tangent_solve(linear: Callable[[Array], Array], y: Array, problem: Problem, box: Box, active: _Active) -> Array:
    matrix = jax.jacfwd(linear)(jnp.zeros_like(y))
    # A variable that nothing depends on stays where it is.
    unused = jnp.all(matrix == 0, axis=1)
    matrix = matrix + jnp.diag(unused.astype(float))
    rows = lax.stop_gradient(jnp.max(jnp.abs(matrix), axis=1))
    return nan_unless(active.converged, solve(matrix / rows[:, None], y / rows))
