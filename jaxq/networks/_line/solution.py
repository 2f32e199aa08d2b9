"""The fixed point of a line's decomposition, with implicit derivatives, and the measures that follow from it."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._jax.elementary import stored
from ..._jax.guards import clip_rounding, nan_unless
from ..._jax.internals.primitives import with_rule
from ..._jax.loops import implicitly, repeat_while, with_derivatives_of
from ..._numerics import block_tridiagonal
from .decomposition import FITTED, Constants, Machines, links, mean_levels, passed_on, starved_and_blocked
from .distant import further_loss
from .pace import paced
from .pair import Idle, Link, Machine, solve_pair

# Between two equal bottlenecks, the equations hardly say which buffers are full. So each machine passes on all but this
# share of its idle time, which makes the solution unique.
_LEAK = 1e-7
# A pair needs some variance, and a repair time. Smaller values are raised to these, the second in cycles.
_LEAST_SCV, _SHORTEST_REPAIR = 1e-12, 1e-4
# The search ends at the first residual. If rounding prevents that, it accepts the second after some tries.
_AIM, _ACCEPTED, _TRIES = 1e-14, 1e-9, 4
# The damping of Newton's method, over the residual. A step is then at most about its reciprocal, in cycles.
_DAMPING = 3.0
# It is raised by the first factor when the search bounces across a kink, and otherwise lowered by the second.
_TIGHTEN, _RELAX = 2.0, 1.4
# The boundary between full and empty buffers may have to cross the line, which takes a few steps for each machine.
_STEPS, _STEPS_A_MACHINE = 400, 20


class Solution(NamedTuple):
    """`unknowns` are NaN if the search failed."""

    unit: Array  # The longest cycle, in which all other times are measured.
    unknowns: Array
    machines: Machines
    buffers: Array
    fit: Constants

    def throughput(self) -> Array:
        return 1 / (self.unit * self._cycle())

    def idle_shares(self) -> tuple[Array, Array]:
        """The shares of time for which each machine is starved, and blocked."""
        starved, blocked = (spells.total for spells in starved_and_blocked(self.unknowns))
        # What leaked, and the further loss, are shared out so that each machine's shares add up to 1.
        cycle, inner = self._cycle(), jnp.full(len(self.buffers), _AIM)
        weights = starved + jnp.pad(inner, (1, 0)), blocked + jnp.pad(inner, (0, 1))
        leaked = (cycle - self._cycles()) / (weights[0] + weights[1])
        return (starved + leaked * weights[0]) / cycle, (blocked + leaked * weights[1]) / cycle

    def mean_in_buffer(self) -> Array:
        return clip_rounding(mean_levels(paced(*self[1:]), *self[2:]), 0.0, self.buffers)

    def _cycle(self) -> Array:
        """The mean time between one part and the next."""
        cycle = jnp.max(self._cycles())
        return cycle + further_loss(cycle, *self[2:])

    def _cycles(self) -> Array:
        starved, blocked = starved_and_blocked(self.unknowns)
        return self.machines.work + self.machines.downtime + starved.total + blocked.total


def solve_line(
    means: Array, buffers: Array, scvs: Array, failure_rates: Array, repair_means: Array, fit: Constants = FITTED
) -> Solution:
    downtimes = means * failure_rates * repair_means
    # Derivatives ignore the unit, so nothing but guards against rounding may depend on it.
    unit = lax.stop_gradient(jnp.max(means + downtimes))
    repairs = clip_rounding(repair_means / unit, _SHORTEST_REPAIR)
    line = Machines(means / unit, clip_rounding(scvs, _LEAST_SCV), downtimes / unit, repairs), buffers, fit
    line = jax.tree.map(jnp.asarray, line)
    found, pairs, converged = _search(*lax.stop_gradient(line))

    def equations(unknowns: Array, *operands: Any) -> Array:
        return unknowns - _updated(unknowns, *operands)

    unknowns = implicitly(
        found, equations, lambda linear, right, *_: block_tridiagonal.solve(linear, right), pairs, *line
    )
    return Solution(unit, nan_unless(converged, unknowns), *line)


def _as_rows(link: Link) -> Array:
    return stored(jnp.stack(jax.tree.leaves(link)))


def _solved_pairs(rows: Array) -> Array:
    """The idle times of each pair, followed by their derivatives in each of its eight numbers.

    This is most of the code, so it is compiled only in the search, whose last step also serves for first derivatives.
    """

    def idle_times(row: Array) -> Array:
        pair = solve_pair(Link(Machine(*row[:3]), Machine(*row[3:6]), *row[6:]))
        return jnp.stack([*pair.blocked, *pair.starved])

    def push(direction: Array) -> tuple[Array, Array]:
        return jax.jvp(jax.vmap(idle_times, 1, 1), (rows,), (jnp.broadcast_to(direction[:, None], rows.shape),))

    values, derivatives = jax.vmap(push, out_axes=(None, 0))(jnp.eye(len(rows)))
    return stored(jnp.concatenate([values[None], derivatives]))


def _recalled(pairs: Array, link: Link) -> tuple[Idle, Idle]:
    """The time blocked and starved in each pair, from `_solved_pairs` of this `link`."""

    def rule(_: Any, operands: list[Array], tangents: list[Any]) -> list[Array]:
        derivatives = with_derivatives_of(operands[1], _solved_pairs, operands[0])[1:]
        return [jnp.sum(derivatives * tangents[0][:, None], axis=0)]

    (idle,) = with_rule([pairs[0]], rule, [_as_rows(link), pairs])
    return Idle(*idle[:2]), Idle(*idle[2:])


def _updated(unknowns: Array, pairs: Array, *line: Any) -> Array:
    return passed_on(functools.partial(_recalled, pairs), (1 - _LEAK) * unknowns, *line)


class _State(NamedTuple):
    point: Array
    move: Array  # The step that led to it.
    damping: Array
    found: Array  # The unknowns, the pairs and the residual at the point before.
    pairs: Array
    residual: Array
    tries: Array


def _search(machines: Machines, buffers: Array, fit: Constants) -> tuple[Array, Array, Array]:
    """Pseudo-transient continuation, a damped Newton's method: the unknowns, the pairs, and whether it converged."""
    # Start as if the slowest machine never waited.
    cycles = machines.work + machines.downtime
    is_after, spare = jnp.arange(len(cycles))[:, None] > jnp.argmax(cycles), jnp.max(cycles) - cycles
    spells = jnp.stack([spare, spare * machines.scv, 0 * spare, 0 * spare], axis=1)
    start = jnp.concatenate([is_after * spells, ~is_after * spells], axis=1)

    def is_active(state: _State) -> Array:
        return (state.residual > _AIM) & (state.tries < _TRIES)

    def step(count: Array, state: _State) -> _State:
        pairs = _solved_pairs(_as_rows(links((1 - _LEAK) * state.point, machines, buffers, fit)))
        found, linear = jax.linearize(lambda each: _updated(each, pairs, machines, buffers, fit), state.point)
        errors = found - state.point
        residual, shift = jnp.max(jnp.abs(errors) / (1 + found)), state.damping * jnp.max(jnp.abs(errors[:, ::2]))
        move = block_tridiagonal.eliminate(lambda each: (1 + shift) * each - linear(each), errors)
        size = jnp.max(jnp.abs(move[:, ::2])) * state.damping
        move /= jnp.maximum(size, 1.0)
        is_bouncing = (jnp.sum(move[:, ::2] * state.move[:, ::2]) < 0) & (residual > state.residual / 2)
        relaxed = jnp.maximum(state.damping / _RELAX ** jnp.minimum(size, 1.0), _DAMPING)
        damping = jnp.where(is_bouncing, state.damping * _TIGHTEN, relaxed)
        tries = jnp.where(residual < _ACCEPTED, state.tries + 1, 0)
        tries = jnp.where(count < _STEPS + _STEPS_A_MACHINE * len(cycles), tries, _TRIES + count)
        return _State(
            jnp.maximum(state.point + move, 0.0), move, damping, jnp.maximum(found, 0.0), pairs, residual, tries
        )

    pairs = jnp.zeros((9, 4, len(buffers)))
    state = _State(start, 0 * start, jnp.array(_DAMPING), start, pairs, jnp.array(jnp.inf), jnp.zeros((), int))
    state = repeat_while(is_active, step, state)
    return state.found, state.pairs, state.residual < _ACCEPTED
