"""The forward equations for the number present, on a fixed number of states."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...._jax.guards import nan_unless
from ...._numerics import tridiagonal
from ...._numerics.iterative_solve import solve_linear
from ...._numerics.linear_ode import Accuracy, Evolved, evolve
from .periods import Period, after_change

# The averaged chain of a cycle is singular. It is shifted by this share of its fastest rate.
_SHIFT = 1e-12
# A period rounds the law by this much, which adds up over all the cycles that the queue remembers, to at most the
# second.
_ROUNDING, _WORST_ERROR = 1e-13, 1e-6


class Numbers(NamedTuple):
    """The chain in one period. An arrival who finds it in its last state is lost."""

    period: Period

    def factors(self, poles: Array, step: Array, law: Array) -> Array:
        below, _, above = self._bands(poles, step, len(law))
        return tridiagonal.inverse_pivots(below, above, poles)

    def resolved(self, poles: Array, step: Array, law: Array, factors: Array) -> Array:
        return tridiagonal.solve(*self._bands(poles, step, len(law)), law, factors)

    def _bands(self, poles: Array, step: Array, states: int) -> tuple[Array, Array, Array]:
        return _bands(poles[:, None], step * self.period.rate, step * self.period.departures(jnp.arange(states)))

    def size(self, error: Array, law: Array) -> Array:
        return jnp.sum(jnp.abs(error)) / (jnp.sum(jnp.abs(law)) + 1e-300)


def _bands(shift: Array, births: Array, deaths: Array) -> tuple[Array, Array, Array]:
    """Of `shift` less the generator."""
    present = jnp.arange(len(deaths))
    diagonal = shift + jnp.where(present < len(deaths) - 1, births, 0.0) + deaths
    return jnp.where(present > 0, -births, 0.0), diagonal, -jnp.append(deaths[1:], 0.0)


def with_total(law: Array, like: Array) -> Array:
    """`law`, with the total of `like`. Each step rounds it by about 1e-13."""
    shares = lax.stop_gradient(jnp.abs(law) / (jnp.sum(jnp.abs(law)) + 1e-300))
    return law + (jnp.sum(like) - jnp.sum(law)) * shares


def through(period: Period, law: Array, accuracy: Accuracy, steps: Any = 0) -> Evolved:
    found = evolve(Numbers(period), law, period.length, accuracy, steps)
    return found._replace(end=with_total(found.end, law), average=with_total(found.average, law))


def overflow(*laws: Array) -> Array:
    """A bound on the probability beyond the last state, whose tail could be as long as all the states."""
    return lax.stop_gradient(len(laws[0]) * jnp.max(jnp.abs(jnp.stack([law[-1] for law in laws]))))


def forward(
    periods: Period, law: Array, accuracy: Accuracy, read: Callable[[Period, Array, Array], Any]
) -> tuple[Array, Any, Array]:
    """The law after the last change; `read(period, first law, average law)` for each period; and the overflow."""

    def one(carry: tuple[Array, Array], period: Period) -> tuple[Any, Any]:
        law, steps = carry
        found = through(period, law, accuracy, steps)
        following = after_change(found.end, period.servers, period.next_servers)
        return (following, found.next_steps), (read(period, law, found.average), overflow(law, *found[:2]))

    (law, _), (readings, overflows) = lax.scan(one, (law, jnp.array(0)), periods)
    return law, readings, jnp.max(overflows)


def summed(periods: Period, fn: Callable[[Period], Array]) -> Array:
    """The sum of a vector over the periods, as a constant."""
    periods = lax.stop_gradient(periods)
    zeros = jnp.zeros(jax.eval_shape(fn, periods.at(0)).shape)
    return lax.scan(lambda total, period: (total + fn(period), None), zeros, periods)[0]


def periodic_distribution(periods: Period, states: int, accuracy: Accuracy) -> Array:
    """The law at the start that one cycle brings back.

    A cycle that is short beside the queue's memory hardly changes any law. But it then acts as the chain with the
    cycle's average rates does, which is solved directly.
    """
    present = jnp.arange(states)
    births = lax.stop_gradient(jnp.sum(periods.rate * periods.length))
    deaths = summed(periods, lambda period: period.departures(present) * period.length + period.carried_off(present))

    shift = _SHIFT * (births + deaths[-1:])
    below, diagonal, above = _bands(shift[:, None], births, deaths)
    pivots = tridiagonal.inverse_pivots(below, above, shift)

    def inverse(law: Array) -> Array:
        return tridiagonal.solve(below, diagonal, above, law, pivots)[0]

    empty = jnp.where(present == 0, 1.0, 0.0)
    usual = inverse(empty)
    usual /= jnp.sum(usual)

    def balanced(law: Array) -> Array:
        return law - usual * jnp.sum(law)

    def unreturned(law: Array) -> Array:
        return law - forward(periods, law, accuracy, lambda *_: None)[0] + usual * jnp.sum(law)

    remembered = jnp.sum(jnp.abs(balanced(inverse(balanced(empty + jnp.roll(usual, 1))))))
    is_precise = remembered * _ROUNDING * len(periods.rate) ** 0.5 <= _WORST_ERROR
    return nan_unless(is_precise, solve_linear(unreturned, usual, lambda law: law + balanced(inverse(balanced(law)))))
