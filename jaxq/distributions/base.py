"""What every distribution offers, and the fallbacks that need only `laplace` and `moment`."""

from __future__ import annotations

import contextlib
import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._core.domains import (
    Condition,
    checked,
    extended_real,
    positive,
    probability,
    random_key,
    right_half_plane,
    whole_number,
)
from .._core.measure import measure, measure_property
from .._core.parameters import Parametric, Real, converted, declared_fields, labelled_by, parameter
from .._jax.guards import clip_rounding, gate, guarded, nan_unless, times
from .._jax.internals.tracers import is_traced
from .._jax.precision import require_double_precision
from .._jax.sharding import eagerly
from .._numerics.tails import WORST_ERROR, Tails, least_reaching
from . import _bare, _counts, _tabulated
from ._counts import Counts
from ._tails import by_inversion, harmless_time, tails_with_slope


class Transforms(NamedTuple):
    """The Laplace-Stieltjes transform `F(s)` with its tails, each free of cancellation near `s = 0`."""

    value: Array
    first: Array  # T1 = (1 - F) / s
    second: Array  # T2 = (mean - T1) / s


# The square of the exponential of this does not overflow.
LARGEST_EXPONENT = 300

# How smooth a law is: a sample; with atoms, or a density that jumps, away from 0; a user's own; or none of these.
SAMPLE, KINKS, UNKNOWN, SMOOTH = range(4)


# A law with a smaller SCV makes a queue's measures ripple. Its transform has died out at `_WIDTHS` over its standard
# deviation, and harmonics of its mean beyond the fourth are too weak to stop an inversion early.
_NARROW, _WIDTHS, _HARMONICS = 0.15, 6, 4
# Values of `s` times the mean between which the transform of any density falls, even one that is infinite at 0.
_FAR = np.array([1e30, 1e60])


class Traits(NamedTuple):
    """What a numerical method may assume about a law. The defaults assume nothing but smoothness."""

    smoothness: int = SMOOTH
    low: Array | float = 0.0
    high: Array | float = math.inf
    growth: Array | None = None  # The transform may be used down to Re s = -growth; None if only down to 0.
    discrete: bool = False  # All of its probability is in `_atoms`, whatever its parameters.

    @staticmethod
    def bounded_growth(high: Array) -> Array:
        """`growth` for a time of at most `high`: as far as a transform's square can go without overflow."""
        return LARGEST_EXPONENT / high


class Distribution(Parametric):
    """The law of a non-negative time.

    A subclass needs only `laplace(s)`, written with `jax.numpy` for real and complex `s`, and `moment(k)`.

    >>> import jaxq as jq
    >>> class TwoStages(Distribution):
    ...     rate: float
    ...     def laplace(self, s): return (self.rate / (self.rate + s)) ** 2
    ...     def moment(self, k): return math.factorial(k + 1) / self.rate**k
    >>> print(f"{jq.MG1(0.5, TwoStages(2.0)).mean_wait():.4f}")
    0.7500
    """

    @measure(s=right_half_plane)
    def laplace(self, s: ArrayLike) -> Array:
        """The Laplace-Stieltjes transform `E[exp(-s X)]`, for real or complex `s` with `Re s >= 0`."""
        if not self._is_bare():
            self._require_own("_transforms", "laplace(s)")
        return self._transforms(jnp.asarray(s)).value

    @measure(k=lambda name, k: whole_number(name, k, 0, 100))
    def moment(self, k: int) -> Array:
        """The raw moment `E[X^k]` for a whole `k`; `inf` where it diverges."""
        self._require_own("_moment", "moment(k)")
        return self._moment(k) if k else jnp.ones(())

    @measure_property
    def mean(self) -> Array:
        """The mean."""
        return self._moment(1)

    @measure_property
    def variance(self) -> Array:
        """The variance."""
        return self._variance()

    @measure_property
    def scv(self) -> Array:
        """The squared coefficient of variation: the variance over the square of the mean."""
        return self._scv()

    @measure(x=extended_real)
    def cdf(self, x: ArrayLike) -> Array:
        """The chance of a time of at most `x`."""
        below, _, error = tails_with_slope(self, jnp.asarray(x))
        return nan_unless(error <= WORST_ERROR, clip_rounding(below, 0.0, 1.0))

    @measure(x=extended_real)
    def sf(self, x: ArrayLike) -> Array:
        """The chance of a time longer than `x`."""
        _, above, error = tails_with_slope(self, jnp.asarray(x))
        return nan_unless(error <= WORST_ERROR, clip_rounding(above, 0.0, 1.0))

    @measure(p=probability)
    def quantile(self, p: ArrayLike) -> Array:
        """The least time whose `cdf` is at least `p`. At 0 and 1, the ends of the law's range."""
        traits, is_inside = self._traits(), (jnp.asarray(p) > 0) & (jnp.asarray(p) < 1)
        end = jnp.where(p == 0, traits.low, traits.high)
        return guarded(is_inside, type(self)._quantile, self, jnp.where(is_inside, p, 0.5), otherwise=end)

    def sample(self, key: Array, shape: int | Sequence[int] = ()) -> Array:
        """Random draws, of shape `shape` followed by the shape of the batch of parameters.

        Scenarios in a batch share their random numbers, so differences between them are not noise.
        """
        require_double_precision()
        sizes = tuple(whole_number("shape", n, 0, 2**40) for n in (shape if np.ndim(shape) else [shape]))  # type: ignore[union-attr]
        draws = _Draws(self, random_key(key)).draw(sizes)
        batch = draws.ndim - len(sizes)
        return jnp.moveaxis(draws, range(batch), range(-batch, 0))

    def scaled(self, factor: ArrayLike) -> Distribution:
        """The distribution of `factor` times this variable: `scaled(0.5)` is twice as fast."""
        return labelled_by(self._scaled(checked("factor", factor, positive)), law=self, factor=factor)

    # What follows is for one scenario. A built-in family overrides `_transforms`, `_moment` and `_sample`.

    def _formula(self, s: Array) -> Array:
        """The transform as a textbook has it, which may cancel near 0. A law that gives this inherits `laplace`."""
        return self.laplace(s)

    def _transforms(self, s: Array) -> Transforms:
        """The transform and its tails, elementwise in `s`."""
        return Transforms(*_bare.transforms(self, s))

    def _moment(self, k: int) -> Array:
        claimed = jnp.asarray(self.moment(k), float)
        # The first two are checked with the parameters. No model needs more than four.
        return nan_unless(~self._contradictions(k)[0][k], claimed) if k in (3, 4) else claimed

    def _variance(self) -> Array:
        second = self._moment(2)
        return guarded(~jnp.isinf(second), lambda m1, m2: clip_rounding(m2 - m1**2), self._moment(1), second)

    def _scv(self) -> Array:
        mean, variance = self._moment(1), self._variance()
        degenerate = jnp.isinf(variance) | (mean == 0)
        limit = jnp.where(mean == 0, 0.0, jnp.inf)
        return guarded(~degenerate, lambda mean, variance: variance / mean**2, mean, variance, otherwise=limit)

    def _tails(self, x: Array) -> Tails:
        """Elementwise in a finite `x > 0`."""
        return by_inversion(self, x)

    def _tails_anywhere(self, x: Array) -> Tails:
        inside, at_zero = (x > 0) & (x < jnp.inf), jnp.where(x == 0, self._mass_at_zero(), 0.0)
        found = gate(jnp.any(inside), self)._tails(jnp.where(inside, x, harmless_time(self)))
        ends: tuple[Any, ...] = jnp.where(x > 0, 1.0, at_zero), jnp.where(x > 0, 0.0, 1 - at_zero), 0.0
        return Tails(*(jnp.where(inside, own, end) for own, end in zip(found, ends, strict=True)))

    def _kinks(self) -> Array:
        """The points beyond 0 at which the density is known not to be smooth."""
        return jnp.zeros(0)

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return _tabulated.sample(self, key, shape)

    def _scaled(self, factor: Array) -> Distribution:
        fields = declared_fields(type(self))
        if not any(spec and spec.time for _, spec, _ in fields):
            return Scaled(self, factor)
        changes = {
            name: getattr(self, name) * factor.reshape(factor.shape + (1,) * spec.rank) ** spec.time
            for name, spec, _ in fields
            if spec and spec.time
        }
        return dataclasses.replace(self, **changes)

    def _counts(self, rate: Array, size: int) -> Counts:
        """The first `size` tails of the number of Poisson arrivals at `rate` during this time."""
        return _counts.from_transform(lambda s: self._transforms(s)[1:], rate, size)

    def _counts_from_pmf(self, rate: Array, pmf: Array, size: int) -> Counts:
        _, first, second = self._transforms(rate)
        return _counts.from_pmf(pmf, Counts(rate * first, rate**2 * second), size)

    def _quantile(self, p: Array) -> Array:
        """For `0 < p < 1`."""
        return least_reaching(Distribution._tails_anywhere, p, self._atoms(), self, discrete=self._traits().discrete)

    def _atoms(self) -> tuple[Array, Array]:
        """The points that have a probability of their own, and those probabilities.

        Here only 0 is tried, by the limit of the transform.
        """
        far = _FAR / harmless_time(self)
        nearer, farther = jax.lax.stop_gradient(self)._transforms(far).value
        is_atom = (farther > 0.99999 * nearer) & (farther > 1e-15)
        return jnp.zeros(1), guarded(is_atom, lambda law: law._transforms(far[1:]).value, self, otherwise=0.0)

    def _mass_at_zero(self) -> Array:
        points, probs = self._atoms()
        return jnp.sum(jnp.where(points == 0, probs, 0.0))

    def _traits(self) -> Traits:
        return Traits(UNKNOWN if self._is_bare() else SMOOTH)

    def _is_bare(self) -> bool:
        """Whether the law is known only by a formula for its transform and by its moments, as a user's is."""
        cls = type(self)
        has_formula = cls.laplace is not Distribution.laplace or cls._formula is not Distribution._formula
        return has_formula and cls._transforms is Distribution._transforms

    def _is_valid(self) -> Array:
        return super()._is_valid() & ~jnp.any(self._contradictions(2)[0])

    def _contradictions(self, order: int) -> tuple[Array, Array, Array]:
        if self._is_bare():
            # A model that needs only moments never calls `laplace`, so there it need not even run.
            with contextlib.suppress(Exception):
                return _bare.contradictions(self, order)
        return jnp.zeros(order + 1, bool), jnp.ones(order + 1), jnp.ones(order + 1)

    def _require_consistent(self, order: int) -> None:
        """Raise if the law is concrete, and its transform contradicts one of its moments up to `order`."""
        if not self._is_bare() or not jax.config.read("jax_enable_x64") or any(map(is_traced, jax.tree.leaves(self))):
            return
        with eagerly(self):
            contradicted, implied, claimed = _Audit(self).run(order)
            for k in range(order + 1):
                claim = f"moment({k}) is {{:.7g}}" if k else "every law has {:g}"
                what = f"a moment of order {k} of" if k else "a total probability of"
                message = f"{type(self).__name__}: laplace implies {what} {{:.7g}}, but {claim}. One of them is wrong."
                Condition(contradicted[..., k] == 0, message, (implied[..., k], claimed[..., k])).enforce()

    def _bandwidth(self) -> Array:
        """The angular frequency up to which sums of these times make a queue's measures oscillate."""
        scv = jax.lax.stop_gradient(self._scv())
        harmonics = jnp.minimum(_WIDTHS / jnp.sqrt(scv), 2 * math.pi * _HARMONICS)
        mean = jax.lax.stop_gradient(self._moment(1))
        return jnp.where((scv < _NARROW) & (mean > 0), harmonics / mean, 0.0)

    def _require_own(self, hook: str, method: str) -> None:
        if getattr(type(self), hook) is getattr(Distribution, hook):
            raise NotImplementedError(f"{type(self).__name__} must define {method}.")

    def _undeclared_rank(self, leaf: Any) -> int:
        # A user's subclass declares no ranks. If it has one mean, its arrays describe one scenario.
        if np.ndim(leaf) == 0:
            return 0
        return np.ndim(leaf) - min(np.ndim(leaf), len(jax.eval_shape(lambda: self._moment(1)).shape))


def as_distribution(name: str, value: Any) -> Distribution:
    if isinstance(value, Distribution):
        value._require_consistent(2)
        return value
    if isinstance(value, type) and issubclass(value, Distribution):
        raise TypeError(f"{name} must be a distribution, but got its class. Write {value.__name__}(...).")
    raise TypeError(
        f"{name} must be a distribution, but got {value!r}. Write Exponential(rate), Deterministic(value), "
        "from_scv(mean, scv), or Empirical(samples) for data."
    )


def require_moments(law: Distribution, order: int) -> None:
    """Raise if a user's law, or one within `law`, contradicts its own moments up to `order`."""
    for part in jax.tree.leaves(law, is_leaf=lambda node: isinstance(node, Distribution) and node._is_bare()):
        if isinstance(part, Distribution):
            part._require_consistent(order)


def as_distributions(name: str, values: Any) -> tuple[Distribution, ...]:
    if not isinstance(values, list | tuple):
        raise TypeError(f"{name} must be a list of distributions, but got {values!r}.")
    return tuple(as_distribution(f"{name}[{i}]", value) for i, value in enumerate(values))


def distribution() -> Any:
    """A field that holds a distribution."""
    return converted(as_distribution)


class _Audit(Parametric):
    """A law that may be invalid, so that what is wrong with it can be computed as a measure is."""

    law: Distribution

    def _is_valid(self) -> Array:
        return jnp.array(True)

    @measure(order=lambda _, order: order)
    def run(self, order: int) -> tuple[Array, Array, Array]:
        return self.law._contradictions(order)


class _Draws(Parametric):
    """A distribution with a key, so that sampling broadcasts as a measure does."""

    law: Distribution
    key: Array

    def _undeclared_rank(self, leaf: Any) -> int:
        return np.ndim(leaf)

    @measure(shape=lambda _, shape: shape)
    def draw(self, shape: tuple[int, ...]) -> Array:
        return self.law._sample(self.key, shape)


class Continuous(Distribution):
    """A law that is known to have no atom."""

    def _atoms(self) -> tuple[Array, Array]:
        return jnp.zeros(0), jnp.zeros(0)


class Scaled(Distribution):
    """`factor` times a variable whose own parameters cannot absorb it."""

    base: Distribution = distribution()
    factor: Real = parameter(positive, time=1)

    def _transforms(self, s: Array) -> Transforms:
        value, first, second = self.base._transforms(s * self.factor)
        return Transforms(value, first * self.factor, second * self.factor**2)

    def _moment(self, k: int) -> Array:
        return times(self.base._moment(k), self.factor**k)

    def _tails(self, x: Array) -> Tails:
        return self.base._tails(x / self.factor)

    def _kinks(self) -> Array:
        return self.base._kinks() * self.factor

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return self.factor * self.base._sample(key, shape)

    def _atoms(self) -> tuple[Array, Array]:
        points, probs = self.base._atoms()
        return points * self.factor, probs

    def _traits(self) -> Traits:
        base = self.base._traits()
        growth = None if base.growth is None else base.growth / self.factor
        return base._replace(low=base.low * self.factor, high=times(base.high, self.factor), growth=growth)

    def _bandwidth(self) -> Array:
        return self.base._bandwidth() / jax.lax.stop_gradient(self.factor)

    def _counts(self, rate: Array, size: int) -> Counts:
        return self.base._counts(rate * self.factor, size)
