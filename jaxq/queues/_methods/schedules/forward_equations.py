"""Kolmogorov's forward equations for the number in M(t)/M/c(t)+M, truncated to a fixed number of states.

See docs/methods.md#exponential-servers.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from ...._jax.guards import nan_unless
from ...._numerics import tridiagonal
from ...._numerics.iterative_solve import solve_linear
from ...._numerics.linear_ode import Accuracy, Evolved, evolve
from .periods import Period, after_change

# A generator is singular, so that of the averaged chain is shifted by this share of its fastest rate before solving.
_SHIFT = 1e-12
# Each period adds about `_ROUNDING` to the error in the pmf. In a cyclic schedule this accumulates over all the cycles
# that the queue takes to relax, and the result is NaN if the total could exceed `_WORST_ERROR`.
_ROUNDING, _WORST_ERROR = 1e-13, 1e-6


class ForwardEquations(eqx.Module):
    """The birth-death chain of one period, as a system for `evolve`. An arrival is lost in the last state."""

    period: Period

    def factors(self, poles: Array, step: Array, pmf: Array) -> Array:
        below, _, above = self._bands(poles, step, len(pmf))
        return tridiagonal.inverse_pivots(below, above, poles)

    def resolved(self, poles: Array, step: Array, pmf: Array, factors: Array) -> Array:
        return tridiagonal.solve(*self._bands(poles, step, len(pmf)), pmf, factors)

    def _bands(self, poles: Array, step: Array, states: int) -> tuple[Array, Array, Array]:
        return _bands(poles[:, None], step * self.period.rate, step * self.period.departure_rate(jnp.arange(states)))

    def size(self, error: Array, pmf: Array) -> Array:
        return jnp.sum(jnp.abs(error)) / (jnp.sum(jnp.abs(pmf)) + 1e-300)


def _bands(shift: Array, births: Array, deaths: Array) -> tuple[Array, Array, Array]:
    """The three diagonals, from the lowest, of `shift` minus the transposed generator."""
    present = jnp.arange(len(deaths))
    diagonal = shift + jnp.where(present < len(deaths) - 1, births, 0.0) + deaths
    return jnp.where(present > 0, -births, 0.0), diagonal, -jnp.append(deaths[1:], 0.0)


def renormalised(pmf: Array, like: Array) -> Array:
    """`pmf`, corrected to have the same total as `like`. Rounding changes the total by about 1e-13 in each step."""
    shares = lax.stop_gradient(jnp.abs(pmf) / (jnp.sum(jnp.abs(pmf)) + 1e-300))
    return pmf + (jnp.sum(like) - jnp.sum(pmf)) * shares


def evolve_period(period: Period, pmf: Array, accuracy: Accuracy, steps: Any = 0) -> Evolved:
    """The pmf at the end of one period, before the servers change, and its time average over the period."""
    evolved = evolve(ForwardEquations(period), pmf, period.length, accuracy, steps)
    return evolved._replace(end=renormalised(evolved.end, pmf), average=renormalised(evolved.average, pmf))


def overflow(*pmfs: Array) -> Array:
    """The *overflow*: a bound on the probability lost to truncation, allowing for a tail as long as the chain."""
    return lax.stop_gradient(len(pmfs[0]) * jnp.max(jnp.abs(jnp.stack([pmf[-1] for pmf in pmfs]))))


def forward(
    periods: Period, pmf: Array, accuracy: Accuracy, read: Callable[[Period, Array, Array], Any]
) -> tuple[Array, Any, Array]:
    """Solve the periods in turn, starting from `pmf`.

    Returns the pmf after the last change of servers; `read(period, pmf at its start, time-average pmf)` for each
    period; and the largest overflow.
    """

    def solve_period(carry: tuple[Array, Array], period: Period) -> tuple[Any, Any]:
        pmf, steps = carry
        end, average, _, steps = evolve_period(period, pmf, accuracy, steps)
        following = after_change(end, period.servers, period.next_servers)
        return (following, steps), (read(period, pmf, average), overflow(pmf, end, average))

    (pmf, _), (readings, overflows) = lax.scan(solve_period, (pmf, jnp.array(0)), periods)
    return pmf, readings, jnp.max(overflows)


def sum_periods(periods: Period, fn: Callable[[Period], Array]) -> Array:
    """The sum of the vector `fn(period)` over the periods, with no derivative."""
    periods = lax.stop_gradient(periods)
    zeros = jnp.zeros(jax.eval_shape(fn, periods.at(0)).shape)
    return lax.scan(lambda total, period: (total + fn(period), None), zeros, periods)[0]


def periodic_distribution(periods: Period, states: int, accuracy: Accuracy) -> Array:
    """The periodic steady state at the start of a cycle: the pmf that one whole cycle leaves unchanged.

    Repeating the cycle converges slowly when the cycle is short compared with the queue's relaxation time. But such a
    cycle acts like the chain with the cycle's average rates, which is solved directly and used as a preconditioner.
    """
    present = jnp.arange(states)
    births = lax.stop_gradient(jnp.sum(periods.rate * periods.length))
    deaths = sum_periods(
        periods, lambda each: each.departure_rate(present) * each.length + each.leaving_with_servers(present)
    )

    shift = _SHIFT * (births + deaths[-1:])
    below, diagonal, above = _bands(shift[:, None], births, deaths)
    pivots = tridiagonal.inverse_pivots(below, above, shift)

    def inverse(pmf: Array) -> Array:
        return tridiagonal.solve(below, diagonal, above, pmf, pivots)[0]

    # One step of inverse iteration gives the averaged chain's stationary distribution.
    empty = jnp.where(present == 0, 1.0, 0.0)
    stationary = inverse(empty)
    stationary /= jnp.sum(stationary)

    def deviation(pmf: Array) -> Array:
        return pmf - stationary * jnp.sum(pmf)

    # This equals `stationary` exactly when the cycle leaves `pmf` unchanged and `pmf` sums to 1.
    def equations(pmf: Array) -> Array:
        return pmf - forward(periods, pmf, accuracy, lambda *_: None)[0] + stationary * jnp.sum(pmf)

    cycles_to_relax = jnp.sum(jnp.abs(deviation(inverse(deviation(empty + jnp.roll(stationary, 1))))))
    is_precise = cycles_to_relax * _ROUNDING * len(periods.rate) ** 0.5 <= _WORST_ERROR
    solution = solve_linear(equations, stationary, lambda pmf: pmf + deviation(inverse(deviation(pmf))))
    return nan_unless(is_precise, solution)
