"""Checks that the `laplace` and `moment` of a user's distribution agree with each other."""

import contextlib
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.domains import Condition
from .._core.measure import elementwise, measure
from .._core.parameters import Parametric
from .._jax.internals.tracers import is_traced
from .._jax.sharding import eagerly
from .._numerics.linalg import solve_in_numpy
from ._from_formula import ALMOST_ZERO, derivatives
from ._tails import time_scale

# The relative tolerance for each moment, from order 0 up. Constants written in single precision pass.
_AGREEMENT = np.array([1e-5, 1e-5, 1e-4, 1e-3, 1e-3])
# An implied moment has converged when two refinements move it by less than this share of its distance from the claim.
_CONVERGED = 0.01


def require_consistent(dist: Any, order: int) -> None:
    """Raise if the distribution is concrete and its transform contradicts one of its moments up to `order`."""
    if (
        not dist._has_only_formula()
        or not jax.config.read("jax_enable_x64")
        or any(map(is_traced, jax.tree.leaves(dist)))
    ):
        return
    with eagerly(dist):
        contradicted, implied, claimed = _Audit(dist).run(order)
        for k in range(order + 1):
            claim = f"moment({k}) is {{:.7g}}" if k else "every distribution has {:g}"
            what = f"a moment of order {k} of" if k else "a total probability of"
            message = f"{type(dist).__name__}: laplace implies {what} {{:.7g}}, but {claim}. One of them is wrong."
            Condition(contradicted[..., k] == 0, message, (implied[..., k], claimed[..., k])).enforce()


class _Audit(Parametric):
    """Holds a distribution that may be invalid, so that a measure can report what is wrong instead of giving NaN."""

    dist: Any

    def _is_valid(self) -> Array:
        return jnp.array(True)

    @measure(order=lambda _, order: order)
    def run(self, order: int) -> tuple[Array, Array, Array]:
        return contradictions(self.dist, order)


def contradictions(dist: Any, order: int) -> tuple[Array, Array, Array]:
    """For each moment from 0 to `order`: whether the transform contradicts it, the implied value and the claimed one.

    A contradiction needs positive evidence. As `s` falls, the implied moment must converge to another value, and never
    agree with the claim.
    """
    if dist._has_only_formula():
        # A model that needs only moments never calls `laplace`, so a `laplace` that raises is no contradiction.
        with contextlib.suppress(Exception):
            return _compare_moments(lax.stop_gradient(dist), order)
    return jnp.zeros(order + 1, bool), jnp.ones(order + 1), jnp.ones(order + 1)


def _compare_moments(dist: Any, order: int) -> tuple[Array, Array, Array]:
    unit, orders = time_scale(dist), np.arange(order + 1)
    claimed = jnp.stack([jnp.ones(()), *(jnp.asarray(dist.moment(k), float) for k in range(1, order + 1))])

    # Interpolating polynomials on ever shorter ranges give the transform's derivatives at 0, without evaluating it near
    # 0.
    nodes = 0.55 + 0.45 * np.cos(np.pi * np.arange(8) / 7)
    ranges = 2 / 3.0 ** np.arange(14)[:, None] / unit
    values = elementwise(dist._formula, jnp.asarray(ranges * nodes)).real
    coefficients = values @ solve_in_numpy(np.vander(nodes, increasing=True)).T
    fitted = coefficients[:, orders] * np.array([(-1) ** k * math.factorial(k) for k in orders]) / ranges**orders
    limits = jnp.stack(derivatives(dist._formula, ALMOST_ZERO / unit), axis=1).real
    limits = jnp.pad(limits, ((0, 0), (0, order)), constant_values=jnp.nan)[:, orders]

    steps = jnp.abs(jnp.diff(fitted, axis=0))
    implied = jnp.vstack([fitted[1:-1], limits[0]])
    change = jnp.vstack([jnp.maximum(steps[:-1], steps[1:]), jnp.abs(limits[1] - limits[0])])
    distance = jnp.abs(implied - claimed)
    agrees = jnp.any(distance <= _AGREEMENT[orders] * claimed, axis=0)
    uncertainty = jnp.where(implied > 0, change / jnp.minimum(distance, implied), jnp.inf)
    uncertainty = jnp.where(jnp.isnan(uncertainty), jnp.inf, uncertainty)
    contradicted = ~agrees & (jnp.min(uncertainty, axis=0) < _CONVERGED) & ~jnp.isinf(claimed)
    return contradicted, implied[jnp.argmin(uncertainty, axis=0), orders], claimed
