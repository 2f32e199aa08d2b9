"""The integrands of Pollaczek's two integrals on a quadrature rule: one form for values, and one for derivatives.

See docs/methods.md#the-integrals.
"""

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from ...._jax.elementary import exp, reciprocal
from ...._numerics.quadrature import weighted_sum
from ...._numerics.special import exp_ratios
from ....distributions.base import KINKS, Distribution, Transforms
from . import lattice
from .rules import Rule, window
from .walk import Walk, make_walk

# The indices of the two integrals: E[W] minus any M/G/1 wait that was divided out, and -log P(W = 0).
WAIT, EXPONENT = 0, 1
# The probability of waiting is differentiated in the atoms' positions as if they were blurred by this share of a step.
_BLUR = 0.01


class Problem(eqx.Module):
    """A walk, with what is known about its atoms. The static fields depend only on the distributions' types."""

    walk: Walk
    span: Array  # of the lattice on which the steps lie, or 0
    only_atoms: Array
    can_tie: Array
    may_tie: bool = eqx.field(static=True)
    smoothness: int = eqx.field(static=True)  # of the less smooth distribution

    @property
    def block(self) -> int:
        """The number of nodes to evaluate at a time. A few atoms or kinks make nodes cheap, but need many."""
        return 512 if self.smoothness == KINKS else 128


def make_problem(arrivals: Distribution, service: Distribution) -> Problem:
    smoothness = min(arrivals._traits().smoothness, service._traits().smoothness)
    if not lattice.may_tie(arrivals, service):
        never = jnp.array(False)
        return Problem(make_walk(arrivals, service), jnp.zeros(()), never, never, False, smoothness)
    span, frozen = lattice.span_of(arrivals, service), lax.stop_gradient((arrivals, service))
    walk = make_walk(lattice.snapped(arrivals, span), lattice.snapped(service, span))
    step_span = lattice.step_span(*frozen, span)
    return Problem(walk, step_span, lattice.only_atoms(*frozen), lattice.can_tie(*frozen), True, smoothness)


def known_parts(problem: Problem) -> Array:
    """The parts of the two integrals that are known exactly, and that `terms` leaves out."""
    walk = problem.walk
    if not problem.may_tie:
        return walk.divided_out()
    first_step = lattice.first_step(walk.arrivals, walk.service, problem.span)
    return walk.divided_out() + jnp.where(problem.only_atoms, first_step, 0.0)


def terms(problem: Problem, rule: Rule, block: Array) -> Array:
    """One block of terms, with a row for each integral. An integral is the real part of the sum of its terms."""
    walk, (y, weights) = problem.walk, rule.nodes(block, problem.block)
    z = walk.line + 1j * y
    arrival, service = walk.arrivals._transforms(z), walk.service._transforms(-z)
    logarithm = walk.logarithm(z, arrival, service)
    if problem.may_tie:  # The first term of the logarithm's series has the largest atoms, and is summed exactly.
        logarithm -= jnp.where(problem.only_atoms, arrival.value * service.value - walk.ties, 0.0)
    return weights / jnp.pi * logarithm * _kernels(problem, z)


def differentiable_terms(problem: Problem, rule: Rule, block: Array, wanted: int) -> Array:
    """Terms whose derivatives are those of the `wanted` integral, apart from what the walk has divided out."""
    walk, (y, weights) = problem.walk, rule.nodes(block, problem.block)
    z = lax.stop_gradient(walk.line + 1j * y)
    if problem.may_tie:
        # On a lattice, the derivative in an atom's position is a central difference between its neighbouring points.
        response = exp(z * problem.span) * exp_ratios(2 * z * problem.span)[1]
        if wanted == EXPONENT:
            response *= jnp.where(problem.can_tie, window(_BLUR * y * walk.scale), 1.0)
        arrival, service = _filtered(walk.arrivals, z, response), _filtered(walk.service, -z, response)
    else:
        arrival, service = walk.arrivals._transforms(z), walk.service._transforms(-z)
    return weights / jnp.pi * walk.logarithm(z, arrival, service) * _kernels(problem, z)[wanted]


def _kernels(problem: Problem, z: Array) -> Array:
    """`1 / z^2` and `1 / z`. On a lattice, they are the periodic functions that sum over its points above 0."""
    if not problem.may_tie:
        return jnp.stack([reciprocal(z) ** 2, reciprocal(z)])
    decay, first, _ = exp_ratios(z * problem.span)
    inverse = reciprocal(z * first)
    return decay * inverse * jnp.stack([inverse, jnp.ones_like(z)])


def _filtered(dist: Distribution, s: Array, response: Array) -> Transforms:
    """The transforms at `s`, with their derivatives in the positions of the atoms multiplied by `response`."""
    (points, probs), own, discrete = dist._atoms(), dist._transforms(s), dist._traits().discrete
    moving = own.value if discrete else atoms_transform(points, probs, s)
    fixed = atoms_transform(lax.stop_gradient(points), probs, s)
    shift = (moving - fixed) - lax.stop_gradient(moving - fixed)
    change, inverse = (response - 1) * shift, reciprocal(s)
    value = fixed + response * shift if discrete else own.value + change
    return Transforms(value, own.first - change * inverse, own.second + change * inverse**2)


def atoms_transform(points: Array, probs: Array, s: Array) -> Array:
    """The sum of `probs * exp(-s * points)`, for each `s`."""
    return weighted_sum(lambda x: exp(-s[:, None] * x), points, probs, len(s))
