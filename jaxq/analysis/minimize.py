"""Minimisation whose answer is itself differentiable."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from .._core.domains import real, whole_number
from .._core.guards import nan_unless
from .._core.labels import require_same_order
from .._core.precision import require_double_precision
from .._core.staging import Staged, search_on_each_device, stage
from . import _first_order
from ._arguments import as_bounds, as_constraints, as_numbers
from ._constrained import Caution, Landing, augmented_lagrangian, unconstrained
from ._newton import Box, Cost, Descent, newton
from ._restarts import search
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

    problem, (shape, _) = stage(with_limits, x0)
    if getattr(shape, "shape", None) not in ((), (1,)):
        found = f"shape {shape.shape}" if hasattr(shape, "shape") else type(shape).__name__
        raise ValueError(f"fn must return one number, but it returned {found}. Sum it, or use jax.vmap.")
    optimiser = _first_order.Optimiser.of(method, x0) if is_optax else None
    run = functools.partial(_minimize, optimiser=optimiser, method="optax" if is_optax else method, max_steps=steps)
    return search_on_each_device(run, with_limits, problem, x0, x0, lower, upper)


@functools.partial(jax.jit, static_argnames=("method", "max_steps"))
def _minimize(staged: Staged, x0: Any, lower: Any, upper: Any, optimiser: Any, method: str, max_steps: int) -> Optimum:
    start, unravel = ravel_pytree(x0)
    box = Box(ravel_pytree(lower)[0], ravel_pytree(upper)[0])

    def flat(staged: Staged) -> Callable[[Array], tuple[Array, Array]]:
        def problem(x: Array) -> tuple[Array, Array]:
            cost, limits = staged(unravel(x))
            return jnp.sum(cost).astype(float), ravel_pytree(limits)[0].astype(float)

        return jax.jit(problem)

    problem, frozen, frozen_box = flat(staged), flat(lax.stop_gradient(staged)), lax.stop_gradient(box)
    no_limits, unravel_limits = ravel_pytree(jax.tree.map(jnp.zeros_like, jax.eval_shape(staged, x0)[1]))

    count, is_newton = no_limits.size, method == "newton"

    def local(x: Array, typical: Array, caution: Caution) -> Landing:
        def descend(cost: Cost, x: Array, tolerance: Array | float) -> Descent:
            if is_newton:
                return newton(cost, x, frozen_box, typical, max_steps, tolerance)
            if method == "lbfgsb":
                return _first_order.lbfgsb(cost, x, frozen_box, max_steps, caution.careful)
            return _first_order.with_optax(
                lax.stop_gradient(optimiser), unravel, cost, x, frozen_box, max_steps, caution.careful
            )

        if count == 0:
            return unconstrained(descend(lambda x: frozen(x)[0], x, 1e-8))
        return augmented_lagrangian(frozen, descend, x, count, typical, 1e-10 if is_newton else 1e-6, caution)

    x, prices, status, cost, _ = search(
        frozen, local, frozen_box.clip(lax.stop_gradient(start)), count, frozen_box, method
    )
    status = jnp.where(jnp.all(box.lower <= box.upper), status, Status.INFEASIBLE)
    at_lower, at_upper, binding = x <= frozen_box.lower, x >= frozen_box.upper, prices > 0

    def optimality(unknowns: Array) -> Array:
        """Karush, Kuhn and Tucker's conditions, with the active set held as it is."""
        x, prices = jnp.split(unknowns, [len(start)])
        (_, limits), pull_back = jax.vjp(problem, x)
        (gradient,) = pull_back((jnp.ones(()), prices))
        stationary = jnp.where(at_lower, x - box.lower, jnp.where(at_upper, x - box.upper, gradient))
        return jnp.concatenate([stationary, jnp.where(binding, limits, prices)])

    unknowns = implicit_solution(optimality, jnp.concatenate([x, prices]), status == Status.CONVERGED)
    x, prices = jnp.split(unknowns, [len(start)])
    return Optimum(status, unravel(x), _already_known(cost, problem(x)[0]), unravel_limits(prices))


@jax.custom_jvp
def _already_known(known: Array, computed: Array) -> Array:
    """`computed`, which equals `known`. Its code is compiled only if a derivative is asked for."""
    return known


@_already_known.defjvp
def _already_known_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return primals[1], tangents[1]


def implicit_solution(equations: Callable[[Array], Array], x: Array, converged: Array) -> Array:
    """`x`, which solves `equations`, with the derivatives that they imply; NaN ones unless `converged`."""

    def tangent_solve(linear: Callable[[Array], Array], y: Array) -> Array:
        matrix = jax.jacfwd(linear)(jnp.zeros_like(y))
        # A variable that nothing depends on stays where it is.
        unused = jnp.all(matrix == 0, axis=1)
        matrix = matrix + jnp.diag(unused.astype(float))
        rows = lax.stop_gradient(jnp.max(jnp.abs(matrix), axis=1))
        return nan_unless(converged, jnp.linalg.solve(matrix / rows[:, None], y / rows))

    return lax.custom_root(equations, x, lambda _, x: x, tangent_solve)
