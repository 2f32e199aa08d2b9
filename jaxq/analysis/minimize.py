"""Minimisation whose answer is itself differentiable."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.domains import real, whole_number
from .._core.labels import require_same_order
from .._jax import host
from .._jax.guards import nan_unless
from .._jax.loops import implicitly
from .._jax.precision import require_double_precision
from .._jax.staging import Staged, search_on_each_device, stage
from .._numerics.linalg import solve
from . import _first_order
from ._arguments import as_bounds, as_constraints, as_numbers
from ._constrained import Caution, Landing, augmented_lagrangian, unconstrained
from ._newton import Box, Descent, newton
from ._problem import Layout, Merit, Pricing, Problem, flatten
from ._restarts import Answer, search
from .results import Optimum, Status


def minimize(
    fn: Callable[..., Any],
    x0: Any,
    *,
    args: tuple[Any, ...] = (),
    lower: Any = None,
    upper: Any = None,
    constraints: Any = None,
    method: Any = "newton",
    max_steps: int | None = None,
) -> Optimum:
    """Find a local minimum of `fn(x, *args)`, taking an infinite or NaN cost to be outside the domain.

    `x0` is a number, an array or a pytree of them; a list of numbers is an array. `lower` and `upper` are
    numbers, or have the structure of `x0`, with `None` for no bound. `method` is `"newton"`, `"lbfgsb"` (for
    thousands of variables), or an Optax optimiser (for noisy costs).

    `constraints(x) <= 0` is feasible. It returns a number, an array or a pytree, or is a list of such functions, and
    is given `args` too if it asks for them. A parameter with a default keeps it, unless `fn` has one of the same name
    in the same place, or ignores that argument. The result's `multipliers` are the shadow prices.

    A plateau, a maximum, a saddle or an inflection is not taken for a minimum: the search goes on from a lower point.
    So it may start where a queue is unstable, whether the measure is infinite there or a probability of 1.

    It runs under `jit` and `vmap`. The result's `x`, `value` and `multipliers` are differentiable with respect to
    `args`, the bounds and anything that the functions close over. Check `converged`: if it is false, `x` is the
    last point tried, its derivatives are NaN, and `message` says what went wrong.

    >>> import jaxq as jq
    >>> arrivals = jq.InverseGaussian(mean=2.0, shape=1.0)
    >>> cost = lambda rate: jq.GIM1(arrivals, rate).mean_in_system() + 5 * rate
    >>> minimize(cost, 1.0, lower=0.5)
    Optimum(x=0.872594, value=6.02412, converged=True)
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
    optimiser = _first_order.Optimiser.of(method, x0) if is_optax else None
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
                return _first_order.lbfgsb(cost.__call__, x, box, max_steps, caution.careful)
            unflatten = problem.variables.unflatten
            return _first_order.with_optax(optimiser, unflatten, cost.__call__, x, box, max_steps, caution.careful)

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
