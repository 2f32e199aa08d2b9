"""Two unreliable exponential machines and the buffer between them: Gershwin and Berman's Markov chain, in closed form.

The level moves in steps of any size, and the length of the buffer need not be a whole number of steps. Three functions
of the level obey a linear recurrence: the density while both machines are up, the flux upward while the second is
down, and the flux downward while the first is down. docs/methods.md has the equations.
"""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._jax.elementary import stored_with_derivatives
from ..._numerics.roots import find_root
from ..._numerics.special import exp_ratios, log_ratios

Side = TypeVar("Side")

# The two decaying modes are kept this far apart, relatively, since the derivatives of each are infinite where they
# meet. The effect on the answer is less than its square.
_APART = 1e-4
# A mode that shrinks by more than this factor in one step would be lost in rounding.
_STEEPEST = 1e-14


class Machine(NamedTuple):
    """A machine as one buffer sees it. The first two are mean times for each part, and the last is for one stop."""

    uptime: Array
    downtime: Array
    repair: Array

    @property
    def cycle(self) -> Array:
        return self.uptime + self.downtime


class Link(NamedTuple):
    first: Machine
    second: Machine
    length: Array  # The span of the levels at which neither machine is idle. It is the places plus 1, if `step` is 1.
    step: Array


class Idle(NamedTuple):
    """The time for each part that a machine waits for the other, while that one is up and while it is down."""

    short: Array
    long: Array


class Pair(NamedTuple):
    blocked: Idle
    starved: Idle
    full: Array  # The probability that the first machine is blocked.
    inside: Array  # The probability that neither is idle.
    offset: Array  # The mean of the level's height above the middle, counting 0 when either is idle.


class _Recurrence(NamedTuple):
    """The change in (F, G, H) for each unit of level, where F is the density and G and H are the two fluxes.

    D F' = c F + G - H,    G' = p2 F - alpha G + beta H,    H' = -p1 F - gamma G + delta H.
    """

    d: Array
    c: Array
    p1: Array
    p2: Array
    alpha: Array
    beta: Array
    gamma: Array
    delta: Array
    product: Array  # D times the product of the eigenvalues. It is found apart, since it is 0 for balanced machines.


def solve_pair(link: Link) -> Pair:
    first, second, length, step = link
    # A line in reverse moves empty places as the line itself moves parts. So let the first machine be the slower.
    is_reversed = first.cycle < second.cycle

    def in_order(one: Side, other: Side) -> tuple[Side, Side]:
        return jax.tree.map(lambda own, swapped: jnp.where(is_reversed, swapped, own), (one, other), (other, one))

    found = _draining(*in_order(first, second), length, step)
    full = jnp.where(is_reversed, 1 - found.full - found.inside, found.full)
    offset = jnp.where(is_reversed, -found.offset, found.offset)
    return Pair(*in_order(found.blocked, found.starved), full, found.inside, offset)


def _draining(first: Machine, second: Machine, length: Array, step: Array) -> Pair:
    """The solution if the first machine is the slower. lam and mu are speeds, p failure rates, and r repair rates."""
    lam, mu, r1, r2 = 1 / first.uptime, 1 / second.uptime, 1 / first.repair, 1 / second.repair
    p1, p2, both = first.downtime * lam * r1, second.downtime * mu * r2, r1 + r2
    beta, gamma = r1 * p2 / (both * mu), r2 * p1 / (both * lam)
    alpha = r2 / lam + gamma

    # G is the flux into a level from below. The flux out of it is `kept` times (G + step (p2 F + beta H)).
    kept = 1 / (1 + step * alpha)
    g_scale, h_scale = kept * (1 + step * gamma), 1 + step * (r1 / mu + step * kept * beta * r2 / lam)
    downward = p1 + step * gamma * kept * p2
    recurrence = _Recurrence(
        d=mu * step,
        c=lam - mu + step * (kept * p2 + downward),
        p1=h_scale * downward,
        p2=g_scale * kept * p2,
        alpha=kept * alpha,
        beta=kept * beta * g_scale / h_scale,
        gamma=kept * gamma * h_scale / g_scale,
        delta=r1 / mu + kept * beta * (1 + step * r2 / lam),
        product=kept * r1 * r2 * (1 + (p1 + p2) / both) * (first.cycle - second.cycle),
    )
    empty, full, *sums = _solution(recurrence, length, step) / jnp.stack([1.0, g_scale, h_scale])
    density, into, down = jnp.stack(sums).T
    up = kept * (into + step * (p2 * density + beta * down))
    mass, moment = density + (1 + p1 / both) * up / lam + (1 + p2 / both) * down / mu  # Both machines may be down.

    starved, blocked = step * (mu * empty[0] + empty[2]) / lam, step * full[0]
    starved_long, blocked_long = (empty[2] + p1 * starved) / r1, (full[1] + p2 * blocked) / r2
    parts, total = lam * (density[0] + starved) + up[0], mass + starved + starved_long + blocked + blocked_long
    return Pair(
        blocked=Idle(blocked / parts, blocked_long / parts),
        starved=Idle(starved / parts, starved_long / parts),
        full=(blocked + blocked_long) / total,
        inside=mass / total,
        offset=(moment - mass * (length - step) / 2) / total,
    )


def _solution(recurrence: _Recurrence, length: Array, step: Array) -> Array:
    """A multiple of (F, G, H) at the two ends, its sum over the levels, and the sum of the level times it."""
    d, c, p1, p2, alpha, beta, gamma, delta, product = stored_with_derivatives(jnp.stack(recurrence))

    def characteristic(z: Array) -> Array:
        linear = c * (alpha - delta) + d * (alpha * delta - beta * gamma) + p1 + p2
        return ((d * (z + alpha - delta) - c) * z - linear) * z - product

    # Just one mode grows. Without it H = k1 F + k2 G, which leaves a recurrence for (F, G) with a 2 by 2 matrix M.
    z = find_root(characteristic, jnp.maximum(c, 0) / d + 2 * delta + jnp.sqrt(2 * (p1 + p2) / d), 0.0).or_nan
    rest = (alpha - gamma + delta - beta) / (alpha + z - beta)
    k1, k2 = d * (z - delta + beta * (1 - rest)), 1 - rest
    matrix = stored_with_derivatives(jnp.stack([rest / d, p2 + beta * k1, beta * k2 - alpha, product / (d * z)]))
    powers = stored_with_derivatives(_powers(matrix, length, step))

    # Each form of the growing mode's H is used where it does not cancel.
    is_steep = k1 > d * delta
    steep = d * (p1 * (z + alpha) + p2 * gamma) / jnp.where(is_steep, k1, 1.0)
    f, h = beta - z - alpha, jnp.where(is_steep, steep, (d * z - c) * (z + alpha) - p2)
    mode = jnp.stack([f, (p2 * f + beta * h) / (z + alpha), h])
    # It is measured from the top, where it is 1. Counted downward it decays, and the first level is one step below.
    ratio = 1 + step * z
    at_bottom, total, depth = _geometric(-z / ratio, length, step)
    growing = jnp.stack([at_bottom, 1.0, total / ratio, ((length - step) * total - depth) / ratio])

    # A machine that is starved or blocked cannot fail. So G is 0 at the bottom, and H is 0 at the top.
    reach = k1 * powers[0, 0] + k2 * powers[0, 1]
    start = jnp.stack([h - reach[1] * mode[1] * at_bottom, reach[0] * mode[1] * at_bottom])
    decaying = jnp.concatenate([start[None], jnp.sum(powers * start, -1)])
    decaying = jnp.column_stack([decaying, k1 * decaying[:, 0] + k2 * decaying[:, 1]])
    return stored_with_derivatives(decaying - reach[0] * growing[:, None] * mode)


def _powers(matrix: Array, length: Array, step: Array) -> Array:
    """`_geometric` of the matrix M, whose eigenvalues are at most 0. It comes as three entries and a determinant."""
    m12, m21, m22, determinant = matrix
    m11 = (determinant + m12 * m21) / m22
    half = (m11 - m22) / 2
    shift = lax.stop_gradient(jnp.maximum((_APART * m22) ** 2 - half**2 - m12 * m21, 0.0))
    root = jnp.sqrt(half**2 + m12 * m21 + shift)
    fast = (m11 + m22) / 2 - root
    slow = (determinant - shift) / fast
    of_fast, of_slow = _geometric(jnp.stack([fast, slow]), length, step).T

    # f(M) = f(fast) + (M - fast) (f(slow) - f(fast)) / (slow - fast). Neither factor is found by subtracting.
    larger = root + jnp.where(half > 0, half, -half)
    smaller = (m12 * m21 + shift) / larger
    shifted = jnp.array([[jnp.where(half > 0, larger, smaller), m12], [m21, jnp.where(half > 0, smaller, larger)]])
    ratio = jnp.maximum(1 + step * fast, _STEEPEST)
    span = length * log_ratios(2 * root * step / ratio)[0] / ratio
    at_end = of_slow[0] * span * exp_ratios(2 * root * span)[1]
    total = (at_end - of_slow[1]) / fast
    between = jnp.stack([at_end, total, ((length - step) * at_end - total - of_slow[2]) / fast])
    return of_fast[:, None, None] * jnp.eye(2) + between[:, None, None] * shifted


def _geometric(rate: Array, length: Array, step: Array) -> Array:
    """A sequence starts at 1 and changes by `rate` for each unit of level.

    This gives its value at `length`, `step` times its sum below there, and the same for the level times it.
    """
    stretch = log_ratios(jnp.maximum(step * rate, _STEEPEST - 1))[0]
    decays, means, tails = exp_ratios(-rate * stretch * jnp.stack([length * jnp.ones_like(rate), step + 0 * rate]))
    total, centres = length * means[0] * stretch, 1 - tails / means
    return stored_with_derivatives(jnp.stack([decays[0], total, total * (length * centres[0] - step * centres[1])]))
