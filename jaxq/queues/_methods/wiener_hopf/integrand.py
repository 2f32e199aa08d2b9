"""The terms of Pollaczek's two integrals on a rule: as values, and in the form that gives their derivatives."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from ...._jax.elementary import exp, reciprocal
from ...._numerics.quadrature import weighted_sum
from ...._numerics.special import exp_ratios
from ....distributions.base import KINKS, SAMPLE, Distribution, Transforms
from . import lattice
from .rules import Rule, window
from .walk import Walk, make_walk

# The two integrals: E[W] less any M/G/1 wait, and -log P(W = 0).
WAIT, EXPONENT = 0, 1
# The chance of waiting is differentiated in the atoms' positions as if they were blurred to this share of a step.
_BLUR = 0.01


class Kind(NamedTuple):
    """What follows from the classes of the two laws, and is compiled in."""

    block: int  # nodes at a time
    atoms: int
    is_rough: bool
    is_sample: bool
    may_tie: bool


class Problem(eqx.Module):
    walk: Walk
    span: Array  # of the steps' lattice, or 0
    only_atoms: Array
    can_tie: Array
    kind: Kind = eqx.field(static=True)


def make_problem(arrivals: Distribution, service: Distribution) -> Problem:
    smoothness = min(law._traits().smoothness for law in (arrivals, service))
    atoms = sum(len(law._atoms()[0]) for law in (arrivals, service))
    block = 512 if smoothness == KINKS else 128  # Few atoms are cheap, and need many nodes.
    kind = Kind(block, atoms, smoothness <= KINKS, smoothness == SAMPLE, lattice.may_tie(arrivals, service))
    if not kind.may_tie:
        return Problem(make_walk(arrivals, service), jnp.zeros(()), jnp.array(False), jnp.array(False), kind)
    span, frozen = lattice.span_of(arrivals, service), lax.stop_gradient((arrivals, service))
    walk = make_walk(lattice.snapped(arrivals, span), lattice.snapped(service, span))
    return Problem(walk, lattice.step_span(*frozen, span), lattice.only_atoms(*frozen), lattice.can_tie(*frozen), kind)


def known_parts(problem: Problem) -> Array:
    """What the two integrals have besides the sum of `terms`."""
    walk = problem.walk
    if not problem.kind.may_tie:
        return walk.divided_out()
    first_step = lattice.first_step(walk.arrivals, walk.service, problem.span)
    return walk.divided_out() + jnp.where(problem.only_atoms, first_step, 0.0)


def terms(problem: Problem, rule: Rule, block: Array) -> Array:
    """One block of terms for each integral. The integral is the real part of their sum."""
    walk, (y, weights) = problem.walk, rule.nodes(block, problem.kind.block)
    z = walk.line + 1j * y
    arrival, service = walk.arrivals._transforms(z), walk.service._transforms(-z)
    logarithm = walk.logarithm(z, arrival, service)
    if problem.kind.may_tie:  # The first term of the logarithm's series has the largest atoms, and is summed exactly.
        logarithm -= jnp.where(problem.only_atoms, arrival.value * service.value - walk.ties, 0.0)
    return weights / jnp.pi * logarithm * _kernels(problem, z)


def moving_terms(problem: Problem, rule: Rule, block: Array, wanted: int) -> Array:
    """Terms whose derivatives are those of the `wanted` integral, less what the walk has divided out."""
    walk, (y, weights) = problem.walk, rule.nodes(block, problem.kind.block)
    z = lax.stop_gradient(walk.line + 1j * y)
    if problem.kind.may_tie:
        # On a lattice, an atom moves by passing probability from the point on one side to that on the other.
        response = exp(z * problem.span) * exp_ratios(2 * z * problem.span)[1]
        if wanted == EXPONENT:
            response *= jnp.where(problem.can_tie, window(_BLUR * y * walk.scale), 1.0)
        arrival, service = _responding(walk.arrivals, z, response), _responding(walk.service, -z, response)
    else:
        arrival, service = walk.arrivals._transforms(z), walk.service._transforms(-z)
    return weights / jnp.pi * walk.logarithm(z, arrival, service) * _kernels(problem, z)[wanted]


def _kernels(problem: Problem, z: Array) -> Array:
    """`1 / z^2` and `1 / z`; on a lattice, the periodic functions that sum over its points beyond 0."""
    if not problem.kind.may_tie:
        return jnp.stack([reciprocal(z) ** 2, reciprocal(z)])
    decay, first, _ = exp_ratios(z * problem.span)
    inverse = reciprocal(z * first)
    return decay * inverse * jnp.stack([inverse, jnp.ones_like(z)])


def _responding(law: Distribution, s: Array, response: Array) -> Transforms:
    """The law's transforms, with the derivative in the positions of its atoms multiplied by `response`."""
    (points, probs), own = law._atoms(), law._transforms(s)
    discrete = law._traits().discrete
    moving = own.value if discrete else atoms_transform(points, probs, s)
    fixed = atoms_transform(lax.stop_gradient(points), probs, s)
    shift = (moving - fixed) - lax.stop_gradient(moving - fixed)
    change, inverse = (response - 1) * shift, reciprocal(s)
    value = fixed + response * shift if discrete else own.value + change
    return Transforms(value, own.first - change * inverse, own.second + change * inverse**2)


def atoms_transform(points: Array, probs: Array, s: Array) -> Array:
    """The sum of `probs * exp(-s * points)`."""
    return weighted_sum(lambda x: exp(-s[:, None] * x), points, probs, len(s))
