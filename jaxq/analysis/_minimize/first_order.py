"""Minimisers that use gradients alone: jaxopt's L-BFGS-B, and any Optax optimiser."""

import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._jax.host import select
from ..._jax.staging import Staged, stage
from ..._numerics.linalg import with_lapack
from ..results import Status
from .problem import Box, Descent, flatten, typical_size

Cost = Callable[[Array], Array]

# One run of L-BFGS-B can mend a scale by several orders of magnitude.
_RESCALINGS = 8

# Gradients alone give about six digits. An Optax optimiser goes on to `_MARGIN` times better, since it wobbles.
_STATIONARY, _MARGIN = 1e-6, 100
# A variable near 0 is measured against this share of its typical size.
_LEAST_SIZE = 1e-3
# A step that is still outside the domain at this share of its length is not taken.
_SHORTEST_STEP = 1e-12
# After a restart the cost may rise only by this share of its start. A longer step could end on the plateau again.
_CLIMB = 1e-3


def _is_stationary(x: Array, value: Array, gradient: Array, box: Box, typical: Array, first: Array) -> Array:
    """Whether a relative change in any free variable changes the cost by a millionth as much, or less."""
    free = ~(((x <= box.lower) & (gradient > 0)) | ((x >= box.upper) & (gradient < 0)))
    effect = jnp.where(free, jnp.abs(gradient), 0.0) * jnp.maximum(jnp.abs(x), _LEAST_SIZE * typical)
    return jnp.max(effect) <= _STATIONARY * jnp.maximum(jnp.abs(value), _STATIONARY * jnp.abs(first))


def _verdict(
    cost: Cost, x: Array, box: Box, typical: Array, first: Array, restarted: Array, evaluations: Array
) -> Descent:
    """The descent that ends at `x`, from a start where the cost was `first`. NaN means that `x` is the start."""
    # A cost that only levels off is stationary too, but is lower still farther out.
    (value, farther), (gradient, _) = lax.map(jax.value_and_grad(cost), jnp.stack([x, box.clip(2 * x)]))
    runaway = (farther < value - 1e-14 * jnp.abs(value)) & (restarted | (jnp.max(jnp.abs(x) / typical) > 2))
    first = jnp.where(jnp.isnan(first), value, first)
    status = select(
        [~(first < jnp.inf), value == -jnp.inf, _is_stationary(x, value, gradient, box, typical, first) & ~runaway],
        [Status.NO_START, Status.UNBOUNDED, Status.CONVERGED],
        Status.OUT_OF_STEPS,
    )
    return Descent(x, value, status, gradient == 0, None, evaluations + 2)


def lbfgsb(cost: Cost, x0: Array, box: Box, max_steps: int, restarted: Array) -> Descent:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        from jaxopt import LBFGSB

    def descend(x: Array, value: Array) -> tuple[Array, Array]:
        size, unit = jnp.maximum(jnp.abs(x), _LEAST_SIZE * typical), typical_size(value)

        def scaled(y: Array) -> Array:
            # Its line search interpolates, which an infinite cost would spoil.
            relative = cost(y * size) / unit
            return jnp.where(relative < jnp.inf, relative, 2.0)

        solver = LBFGSB(scaled, maxiter=max_steps, tol=1e-9, implicit_diff=False, unroll=False, verbose=False)
        y, state = with_lapack(lambda: tuple(solver.run(x / size, bounds=(box.lower / size, box.upper / size))))
        x = jnp.where(y <= box.lower / size, box.lower, jnp.where(y >= box.upper / size, box.upper, y * size))
        return x, state.num_fun_eval.astype(int)

    def run(state: tuple[Descent, Array, Array]) -> tuple[Descent, Array, Array]:
        """Round 0 only judges the start. Each later one rescales the variables and the cost by their latest sizes."""
        old, first, rounds = state
        x, evaluations = lax.cond(rounds == 0, lambda x, _: (x, jnp.zeros((), int)), descend, old.x, old.value)
        new = _verdict(cost, x, box, typical, first, restarted, old.evaluations + evaluations)
        kept = (rounds == 0) | (new.value <= old.value)
        descent = jax.tree.map(lambda new, old: jnp.where(kept, new, old), new, old)._replace(
            evaluations=new.evaluations
        )
        return descent, jnp.where(rounds == 0, new.value, first), rounds + 1

    def unfinished(state: tuple[Descent, Array, Array]) -> Array:
        descent, _, rounds = state
        untried = (rounds <= 1) & (descent.status != Status.NO_START)
        return untried | ((descent.status == Status.OUT_OF_STEPS) & (rounds <= _RESCALINGS))

    typical = typical_size(x0)
    return lax.while_loop(unfinished, run, (Descent.starting_at(x0), jnp.full((), jnp.nan, float), jnp.array(0)))[0]


class Optimiser(eqx.Module):
    """An Optax optimiser as data, so that an equal one, or one with another learning rate, does not compile again.

    One that calls the cost itself, for a line search, cannot be traced ahead of the cost. It is kept as `opaque`.
    """

    staged: tuple[Staged, Staged] | None
    opaque: Any = eqx.field(static=True)

    @classmethod
    def of(cls, method: Any, x0: Any) -> "Optimiser":
        def cost_is_needed(*args: Any, **kwargs: Any) -> None:
            raise _CostIsNeededError

        def update(gradient: Any, memory: Any, x: Any, value: Array) -> tuple[Any, Any]:
            return _update(method, gradient, memory, x, value, cost_is_needed)

        init, memory = stage(method.init, x0)
        try:
            return cls((init, stage(update, x0, memory, x0, jax.ShapeDtypeStruct((), float))[0]), None)
        except _CostIsNeededError:
            return cls(None, method)

    def init(self, x: Any) -> Any:
        return self.opaque.init(x) if self.staged is None else self.staged[0](x)

    def update(self, gradient: Any, memory: Any, x: Any, value: Array, cost: Callable[[Any], Array]) -> tuple[Any, Any]:
        if self.staged is None:
            return _update(self.opaque, gradient, memory, x, value, cost)
        return self.staged[1](gradient, memory, x, value)


class _CostIsNeededError(Exception):
    pass


def _update(method: Any, gradient: Any, memory: Any, x: Any, value: Array, cost: Callable[..., Any]) -> tuple[Any, Any]:
    import optax

    return optax.with_extra_args_support(method).update(gradient, memory, x, value=value, grad=gradient, value_fn=cost)


def with_optax(
    optimiser: Optimiser,
    unravel: Callable[[Array], Any],
    cost: Cost,
    x0: Array,
    box: Box,
    max_steps: int,
    restarted: Array,
) -> Descent:
    typical = typical_size(x0)

    def iterate(state: tuple[Any, ...]) -> tuple[Any, ...]:
        x, memory, first, _, count = state
        value, gradient = jax.value_and_grad(cost)(x)
        first = jnp.where(count == 0, value, first)
        updates, memory = optimiser.update(unravel(gradient), memory, unravel(x), value, lambda p: cost(flatten(p)))
        step = box.clip(x + flatten(updates)) - x
        highest = jnp.where(restarted, first + _CLIMB * jnp.abs(first), jnp.inf)

        def outside(length: Array) -> Array:
            return ~(cost(x + length * step) < highest) & (length > _SHORTEST_STEP)

        length = lax.while_loop(outside, lambda length: length / 4, jnp.array(1.0))
        done = _is_stationary(x, value, _MARGIN * gradient, box, typical, first) | ~(first < jnp.inf)
        x = jnp.where(done | (length <= _SHORTEST_STEP), x, box.clip(x + length * step))
        return x, memory, first, done, count + 1

    start = x0, optimiser.init(unravel(x0)), jnp.zeros(()), jnp.array(False), jnp.array(0)
    x, _, first, _, steps = lax.while_loop(lambda state: ~state[3] & (state[4] < max_steps), iterate, start)
    return _verdict(cost, x, box, typical, first, restarted, 2 * steps)
