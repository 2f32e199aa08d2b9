"""The solution of `x' = A x` over one time interval, for a stiff `A` whose shifted systems are cheap to solve.

Each step multiplies by the (7, 8) Pade approximant of the exponential, in partial fractions. That is Radau collocation
at 8 nodes, so the same solves also give the average over the step, the values at the nodes, and the error.
"""

import functools
import math
from typing import Any, NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from numpy.polynomial import polynomial

from .._jax.guards import in_any_scenario
from .._jax.loops import repeat_while, with_derivatives_of
from .._jax.reversible import as_loop
from .linalg import solve_in_numpy

_STAGES = 8
# Derivatives use the steps that were chosen for the value. A state in equilibrium needs only one step, but its
# derivative needs three. Each step damps the components that it cannot resolve by a factor of 40.
LEAST_STEPS = 3
_MOST_STEPS = 32**3


class System(Protocol):
    def factors(self, poles: Any, step: Array, state: Any) -> Any:
        """Constants that `resolved` can use again for any state of this shape."""

    def resolved(self, poles: Any, step: Array, state: Any, factors: Any) -> Any:
        """For each pole `z`, along a new first axis, the `y` that solves `(z - step A) y = state`."""

    def size(self, error: Any, state: Any) -> Array:
        """The size of an error, relative to the state."""


class Accuracy(eqx.Module):
    tolerance: Any = 1e-9
    least_steps: Any = LEAST_STEPS


class Evolved(NamedTuple):
    """The result of `evolve`. Its values are NaN if the error could not be brought within the tolerance."""

    end: Any
    average: Any
    watched: Any  # the average of `system.watch`, if it has that method
    next_steps: Array  # the number of steps to try first on a similar interval


class _Rule(NamedTuple):
    """A function of `A` is the real part of the sum of its row of weights times the resolvents at `poles`."""

    poles: np.ndarray
    end: np.ndarray
    average: np.ndarray
    rough: np.ndarray  # for z^8 / D(z) - 1, where D is the monic denominator
    stages: np.ndarray
    times: np.ndarray  # 0, and then the nodes
    quadrature: np.ndarray
    leftover: np.ndarray  # weights on the values at `times` that give 0 for any polynomial of degree 7


@functools.cache
def _rule() -> _Rule:
    def legendre(n: int) -> list[int]:
        return [(-1) ** (n - k) * math.comb(n, k) * math.comb(n + k, k) for k in range(_STAGES + 1)]

    def roots(coefficients: np.ndarray) -> np.ndarray:
        # Four digits of the weights cancel, so Newton's method refines the roots in extended precision.
        found = polynomial.polyroots(coefficients.astype(float)).astype(np.clongdouble)
        for _ in range(2):
            derivative = polynomial.polyval(found, polynomial.polyder(coefficients))
            found -= polynomial.polyval(found, coefficients) / derivative
        return found

    at_nodes = np.array(legendre(_STAGES), np.longdouble) - legendre(_STAGES - 1)

    def numerator(time: Any) -> np.ndarray:
        """Norsett's formula: the collocation polynomial at `time` is this polynomial in z over the same at 0."""
        return np.array([polynomial.polyval(time, polynomial.polyder(at_nodes, k)) for k in range(_STAGES, -1, -1)])

    nodes, denominator = np.sort(roots(at_nodes).real), numerator(0)
    poles = roots(denominator)
    poles = poles[poles.imag > 0]
    residue = -2 / polynomial.polyval(poles, polynomial.polyder(denominator))
    stages = np.array([residue * polynomial.polyval(poles, numerator(node)) for node in nodes])
    times = np.append(0.0, nodes).astype(float)
    basis = np.polynomial.legendre.legvander(2 * times - 1, _STAGES)
    quadrature = np.append(0.0, solve_in_numpy(basis[1:, :-1])[0])
    rough = residue * denominator[-1] * poles**_STAGES
    poles, stages, average, rough = (each.astype(complex) for each in (poles, stages, stages[-1] / poles, rough))
    return _Rule(poles, stages[-1], average, rough, stages, times, quadrature, solve_in_numpy(basis)[-1])


def _combined(weights: np.ndarray, resolved: Any) -> Any:
    def one(parts: Array) -> Any:
        return sum((weights[..., j, None] * part).real for j, part in enumerate(parts))

    return jax.tree.map(one, resolved)


class _Totals(NamedTuple):
    """What each step adds to."""

    average: Any
    watched: Array
    leftover: Array  # the squared component of `watch` that the quadrature could not resolve


def _step(index: Array, state: Any, system: Any, length: Array, steps: Array, factors: Any) -> tuple[Any, _Totals, Any]:
    """The next state, this step's share of the totals, and the component of the state that it could not resolve."""
    rule, step = _rule(), length / steps
    resolved = system.resolved(rule.poles, step, state, factors)
    watched, leftover = jnp.zeros(0), jnp.zeros(())
    if hasattr(system, "watch"):
        states = jnp.concatenate([system.view(state)[None], _combined(rule.stages, system.view(resolved))])
        seen, varies = system.watch((index + rule.times) * step, states)
        watched = seen @ rule.quadrature
        leftover = lax.stop_gradient(jnp.where(varies, (seen[0] @ rule.leftover) ** 2, 0.0))
    shares = jax.tree.map(lambda part: part / steps, _Totals(_combined(rule.average, resolved), watched, leftover))
    return _combined(rule.end, resolved), shares, jax.tree.map(jnp.add, state, _combined(rule.rough, resolved))


def _own_step(index: Array, state: Any, system: Any, length: Array, steps: Array, factors: Any) -> tuple[Any, _Totals]:
    """The same, for a loop that goes on for as long as any scenario needs it."""
    end, shares, _ = _step(jnp.minimum(index, steps - 1), state, system, length, steps, factors)
    unchanged = state, jax.tree.map(jnp.zeros_like, shares)
    return jax.tree.map(functools.partial(jnp.where, index < steps), (end, shares), unchanged)


class _Run(NamedTuple):
    taken: Array  # steps
    end: Any
    totals: _Totals
    rough: Any  # from the last step


def _no_run(system: Any, state: Any) -> _Run:
    zeros = jax.tree.map(jnp.zeros_like, state)
    return _Run(jnp.array(0), state, _Totals(zeros, jnp.zeros(getattr(system, "watches", 0)), jnp.zeros(())), zeros)


def _run(system: Any, state: Any, length: Array, steps: Array, factors: Any) -> _Run:
    def advance(index: Array, run: _Run) -> _Run:
        end, shares, rough = _step(index, run.end, system, length, steps, factors)
        return _Run(index + 1, end, jax.tree.map(jnp.add, run.totals, shares), rough)

    return repeat_while(lambda run: run.taken < steps, advance, _no_run(system, state))


def evolve(system: System, state: Any, length: Array, accuracy: Accuracy, first_steps: ArrayLike = 0) -> Evolved:
    """Advance `state`, a pytree of vectors, by the time `length`, in as many equal steps as the tolerance needs.

    A system may have a method `watch(times, views)`, where each view is its linear function `view(state)` at one of the
    times. It returns `system.watches` rows of numbers to be averaged over time, and whether they depend on the time
    other than through the state. If they do, the error of the first row's average is checked too.
    """
    rule, (frozen, start, time) = _rule(), lax.stop_gradient((system, state, length))

    def attempt(_: Array, last: tuple[Array, Array, Any]) -> tuple[Array, Array, Any]:
        # The error falls as the 15th power of the step once that is short enough, and more slowly before.
        growth = jnp.clip(1.1 * last[1] ** (1 / 12), 1.25, 3.0)
        steps = jnp.where(last[0] > 0, jnp.ceil(last[0] * growth), jnp.maximum(first_steps, accuracy.least_steps))
        steps = jnp.minimum(steps, _MOST_STEPS).astype(int)
        factors = frozen.factors(rule.poles, time / steps, start)
        run = _run(frozen, start, time, steps, factors)
        # The error of a step is half of the `rough` operator applied twice. All the steps commute, so it is applied
        # once at the end.
        resolved = frozen.resolved(rule.poles, time / steps, run.rough, factors)
        twice = jax.tree.map(jnp.add, run.rough, _combined(rule.rough, resolved))
        error = steps / 2 * frozen.size(twice, run.end) + run.totals.leftover
        return steps, error / accuracy.tolerance, (run.end, run.totals)

    def is_poor(last: tuple[Array, Array, Any]) -> Array:
        return (last[1] > 1) & (last[0] < _MOST_STEPS)

    def again(system: System, state: Any, length: Array, steps: Array) -> Any:
        count = lax.while_loop(lambda count: in_any_scenario(count < steps), lambda count: count + 1, jnp.array(0))
        factors = system.factors(rule.poles, length / steps, state)
        # Only the derivatives are used, so the loop need not be run for its values.
        return as_loop(_no_run(system, state)[1:3], _own_step, count, state, system, length, steps, factors)

    none = jnp.array(0), jnp.full((), jnp.inf, float), _no_run(frozen, start)[1:3]
    steps, error, found = repeat_while(is_poor, attempt, none)
    found = with_derivatives_of(found, again, system, state, length, steps)
    fewer = jnp.ceil(steps * jnp.clip(1.1 * error ** (1 / 15), 0.5, 1.0))
    end, (average, watched, _) = jax.tree.map(lambda part: part * jnp.where(error <= 1, 1.0, jnp.nan), found)
    return Evolved(end, average, watched, jnp.where(error <= 1, fewer, 0).astype(int))
