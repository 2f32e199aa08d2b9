"""A distribution in matrix-exponential form: exactly if it is phase-type, and otherwise by Galerkin projection.

See docs/methods.md#phases and docs/methods.md#fits.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...._core.domains import whole_number
from ...._jax.guards import nan_unless, without_derivative_in
from ...._numerics.linalg import block_diag, solve
from ....distributions.base import Distribution, Scaled
from ....distributions.coxian import Coxian
from ....distributions.gamma import Erlang, Exponential
from ....distributions.hyperexponential import HyperExponential
from ....distributions.mixture import Mixture
from ....distributions.phase_type import PhaseType

_MOST_STAGES = 10**9
# For a narrow distribution, the functions of a fit are nearly linearly dependent. This ridge turns any combination that
# is smaller than it, which would be mostly rounding error, into a state that simply decays.
_RIDGE = 1e-12


class Form(NamedTuple):
    """The distribution with `P(X > x) = start @ exp(generator x) @ ones`.

    For a phase-type distribution, `ones` is all 1. For a fit, it is a 1 followed by zeros.
    """

    start: Array
    generator: Array
    ones: Array

    @property
    def ends(self) -> Array:
        """The rate at which the time ends from each phase."""
        return -self.generator @ self.ones

    def second_moment(self) -> Array:
        return 2 * self.start @ solve(self.generator, solve(self.generator, self.ones))


def _parts(dist: Distribution) -> list[Distribution]:
    """The distributions inside any scalings and mixtures."""
    if isinstance(dist, Mixture):
        return [part for component in dist.components for part in _parts(component)]
    return _parts(dist.base) if isinstance(dist, Scaled) else [dist]


def phase_counts(dist: Distribution) -> tuple[int, ...]:
    """The number of phases in each part of a phase-type distribution. For any other distribution it is empty."""
    counts = []
    for part in _parts(dist):
        if isinstance(part, Erlang):
            most: Any = part.stages if isinstance(part.stages, Array) and part.stages.ndim == 0 else part.stages.max()
            counts.append(whole_number("Erlang's stages", most, 1, _MOST_STAGES))
        elif isinstance(part, HyperExponential | Coxian):
            counts.append(part.rates.shape[-1])
        elif isinstance(part, PhaseType | Exponential):
            counts.append(part.initial.shape[-1] if isinstance(part, PhaseType) else 1)
        else:
            return ()
    return tuple(counts)


def initial_probability_sums(dist: Distribution) -> list[Any]:
    """For each part that may have an atom at 0, the probability that its time is positive."""
    return [part.initial.sum(-1) for part in _parts(dist) if isinstance(part, PhaseType)]


def phase_type_form(dist: Distribution, counts: Sequence[int]) -> Form:
    """The exact form of a phase-type distribution that has these `phase_counts`."""
    start, generator = _phases(dist, iter(counts))
    return Form(start, generator, jnp.ones(len(start)))


def _phases(dist: Any, counts: Iterator[int]) -> tuple[Array, Array]:
    """The initial probabilities and the generator. Each part consumes one of `counts`."""
    if isinstance(dist, Scaled):
        start, generator = _phases(dist.base, counts)
        return start, generator / dist.factor
    if isinstance(dist, Mixture):
        parts = [(prob, *_phases(component, counts)) for prob, component in dist._branches()]
        return jnp.concatenate([p * start for p, start, _ in parts]), block_diag(*(own for _, _, own in parts))
    count = next(counts)
    if isinstance(dist, Erlang):  # A scenario with fewer stages than `count` starts part of the way through.
        start = nan_unless(dist.stages <= count, jnp.where(jnp.arange(count) == count - dist.stages, 1.0, 0.0))
        return start, without_derivative_in(dist.stages, dist.rate) * (np.eye(count, k=1) - np.eye(count))
    if isinstance(dist, HyperExponential):
        return dist.probs / jnp.sum(dist.probs), -jnp.diag(dist.rates)
    if isinstance(dist, Coxian):
        return jnp.eye(count)[0], dist._generator()
    return (dist.initial, dist.generator) if isinstance(dist, PhaseType) else (jnp.ones(1), -dist.rate.reshape(1, 1))


def _gram_schmidt(gram: Array) -> Array:
    """The orthonormal combinations, one per row, of functions whose inner products are `gram`."""
    indices = jnp.arange(len(gram))

    def project(rows: Array, k: Array) -> tuple[Array, None]:
        products = rows @ (gram @ rows[k])
        rest = rows - jnp.outer(jnp.where(indices > k, products / products[k], 0.0), rows[k])
        return rest.at[k].divide(jnp.sqrt(products[k])), None

    return lax.scan(project, jnp.eye(len(gram)), indices)[0]


def fitted_form(dist: Distribution, rates: Array) -> Form:
    """The Galerkin projection of the age process on 1 and `exp(-rates * age)`, made orthonormal in that order.

    The fit matches the distribution's mean, and its transform at `rates`. Its generator is always stable. Its first
    state is the equilibrium distribution of the age.
    """
    s, mean = jnp.append(0.0, rates), dist._moment(1)
    rows, columns = np.triu_indices(len(s))
    products = jnp.append(1.0, dist._transforms((s[rows] + s[columns])[1:]).first / mean)
    gram = jnp.zeros((len(s), len(s))).at[rows, columns].set(products).at[columns, rows].set(products)
    ridge = _RIDGE * jnp.diag(np.arange(len(s)) > 0)
    change = _gram_schmidt(gram + ridge)
    generator = change @ (s[:, None] * gram - 1 / mean - ridge * jnp.max(s)) @ change.T
    return Form(change.sum(1), generator, jnp.eye(len(s))[0])
