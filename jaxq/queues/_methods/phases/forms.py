"""A law as a linear system: its own phases, or a fit."""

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
# Over a narrow law's ages the functions of a fit are nearly dependent. A combination smaller than this, which rounding
# would make up, becomes a state that only dies out.
_RIDGE = 1e-12


class Form(NamedTuple):
    """The law with `P(X > x) = start @ exp(generator x) @ ones`. `ones` holds 1 or 0, and starts with 1."""

    start: Array
    generator: Array
    ones: Array

    @property
    def ends(self) -> Array:
        return -self.generator @ self.ones

    def second_moment(self) -> Array:
        return 2 * self.start @ solve(self.generator, solve(self.generator, self.ones))


def _parts(law: Distribution) -> Iterator[Distribution]:
    if isinstance(law, Scaled):
        yield from _parts(law.base)
    elif isinstance(law, Mixture):
        for component in law.components:
            yield from _parts(component)
    else:
        yield law


def phase_counts(law: Distribution) -> tuple[int, ...]:
    """The number of phases in each part of a phase-type law; nothing for any other."""
    counts = []
    for part in _parts(law):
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


def chances_of_starting(law: Distribution) -> list[Any]:
    """For each part that may be over at once, the chance that it is not."""
    return [part.initial.sum(-1) for part in _parts(law) if isinstance(part, PhaseType)]


def own_form(law: Distribution, counts: Sequence[int]) -> Form:
    """For a law that has these `phase_counts`."""
    start, generator = _phases(law, iter(counts))
    return Form(start, generator, jnp.ones(len(start)))


def _phases(law: Any, counts: Iterator[int]) -> tuple[Array, Array]:
    if isinstance(law, Scaled):
        start, generator = _phases(law.base, counts)
        return start, generator / law.factor
    if isinstance(law, Mixture):
        parts = [(chance, *_phases(component, counts)) for chance, component in law._branches()]
        return jnp.concatenate([p * start for p, start, _ in parts]), block_diag(*(own for _, _, own in parts))
    count = next(counts)
    if isinstance(law, Erlang):
        start = nan_unless(law.stages <= count, jnp.where(jnp.arange(count) == count - law.stages, 1.0, 0.0))
        return start, without_derivative_in(law.stages, law.rate) * (np.eye(count, k=1) - np.eye(count))
    if isinstance(law, HyperExponential):
        return law.probs / jnp.sum(law.probs), -jnp.diag(law.rates)
    if isinstance(law, Coxian):
        return jnp.eye(count)[0], law._generator()
    return (law.initial, law.generator) if isinstance(law, PhaseType) else (jnp.ones(1), -law.rate.reshape(1, 1))


def _orthonormal(gram: Array) -> Array:
    """Gram and Schmidt's combinations of functions with these inner products, one a row."""
    places = jnp.arange(len(gram))

    def project(rows: Array, k: Array) -> tuple[Array, None]:
        products = rows @ (gram @ rows[k])
        rest = rows - jnp.outer(jnp.where(places > k, products / products[k], 0.0), rows[k])
        return rest.at[k].divide(jnp.sqrt(products[k])), None

    return lax.scan(project, jnp.eye(len(gram)), places)[0]


def fitted_form(law: Distribution, rates: Array) -> Form:
    """Galerkin's projection of the age of a time on to 1 and `exp(-rates * age)`, made orthonormal in that order.

    It has the law's mean and its transform at `rates`, and is always stable. Its first state is the age in equilibrium.
    """
    s = jnp.append(0.0, rates)
    rows, columns = np.triu_indices(len(s))
    mean = law._moment(1)
    products = jnp.append(1.0, law._transforms((s[rows] + s[columns])[1:]).first / mean)
    gram = jnp.zeros((len(s), len(s))).at[rows, columns].set(products).at[columns, rows].set(products)
    ridge = _RIDGE * jnp.diag(np.arange(len(s)) > 0)
    change = _orthonormal(gram + ridge)
    ones = jnp.eye(len(s))[0]
    return Form(change.sum(1), change @ (s[:, None] * gram - 1 / mean - ridge * jnp.max(s)) @ change.T, ones)
