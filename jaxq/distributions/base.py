"""The base class of all distributions, with fallback methods that need only `laplace` and `moment`."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._core.domains import checked, extended_real, positive, probability, random_key, right_half_plane, whole_number
from .._core.measure import measure, measure_property
from .._core.parameters import Parametric, Real, converted, declared_fields, labelled_by, parameter
from .._jax.guards import clip_rounding, gate, guarded, nan_unless, times
from .._jax.precision import require_double_precision
from .._numerics.tails import WORST_ERROR, Tails, least_reaching
from . import _consistency, _counts, _from_formula, _tabulated
from ._counts import Counts
from ._tails import by_inversion, tails_with_derivative, time_scale
from ._transforms import Transforms as Transforms

# The largest exponent to use: `exp(LARGEST_EXPONENT)` can be squared without overflow.
LARGEST_EXPONENT = 300

# How smooth a distribution is, from roughest to smoothest: a large sample; one with atoms or jumps in its density away
# from 0; a user's own, of which nothing is known; and any other.
SAMPLE, KINKS, UNKNOWN, SMOOTH = range(4)


# A distribution with an SCV below `_NARROW` makes a queue's measures oscillate. Its transform is negligible beyond a
# frequency of `_WIDTHS` divided by its standard deviation. Harmonics of its mean beyond the fourth are too weak to stop
# an inversion early.
_NARROW, _WIDTHS, _HARMONICS = 0.15, 6, 4
# Two values of `s` times the mean. The transform of any density falls between them, even if the density is infinite at
# 0. So a transform that does not fall there has an atom at 0.
_FAR = np.array([1e30, 1e60])


class Traits(NamedTuple):
    """What a numerical method may assume about a distribution. The defaults assume only that it is smooth."""

    smoothness: int = SMOOTH
    low: Array | float = 0.0
    high: Array | float = math.inf
    growth: Array | None = None  # The transform is usable down to Re s = -growth, or only to 0 if this is None.
    discrete: bool = False  # All of its probability is in `_atoms`, whatever its parameters.

    @staticmethod
    def bounded_growth(high: Array) -> Array:
        """`growth` for a time of at most `high`: the limit at which the transform's square would overflow."""
        return LARGEST_EXPONENT / high


class Distribution(Parametric):
    """The base class of all distributions of a non-negative time, such as a service or interarrival time.

    Choose any unit of time, and use it for every parameter. Parameters may be arrays: they broadcast as in NumPy, and
    each element is a separate scenario. `mean`, `variance` and `scv` are attributes, and the rest are methods.

    To define your own distribution, subclass this class and write two methods: `laplace(s)`, using `jax.numpy` so that
    it takes real and complex `s`, and `moment(k)`. All other methods are derived from those two. A model raises
    `ValueError` if they contradict each other. docs/extending.md has more.

    Example:
        >>> import jaxq as jq
        >>> import math
        >>> class TwoStages(jq.Distribution):
        ...     rate: float
        ...     def laplace(self, s): return (self.rate / (self.rate + s)) ** 2
        ...     def moment(self, k): return math.factorial(k + 1) / self.rate**k
        >>> print(f"{jq.MG1(0.5, TwoStages(2.0)).mean_wait():.4f}")
        0.7500
    """

    @measure(s=right_half_plane)
    def laplace(self, s: ArrayLike) -> Array:
        """The Laplace-Stieltjes transform, `E[exp(-s X)]`.

        Args:
            s: The argument of the transform, per unit of time. It may be real or complex, and must be finite with a
                real part of at least 0.

        Returns:
            The transform at `s`. It is complex if `s` is complex.

        Raises:
            ValueError: A concrete `s` is out of range. A traced one gives NaN.

        Example:
            >>> import jaxq as jq
            >>> print(f"{jq.Exponential(rate=3.0).laplace(1.0):.2f}")
            0.75
        """
        if not self._has_only_formula():
            self._require_own("_transforms", "laplace(s)")
        return self._transforms(jnp.asarray(s)).value

    @measure(k=lambda name, k: whole_number(name, k, 0, 100))
    def moment(self, k: int) -> Array:
        """The raw moment `E[X^k]`, which is taken about 0 and not about the mean.

        Args:
            k: The order, one whole number from 0 to 100. It cannot be an array or be traced by `jit` or `vmap`.

        Returns:
            The moment, in the unit of time to the power `k`. It is `inf` if the moment diverges.

        Raises:
            ValueError: `k` is not one whole number in that range.
            TypeError: `k` is traced.

        Example:
            >>> import jaxq as jq
            >>> print(jq.Exponential(rate=2.0).moment(2))
            0.5
        """
        self._require_own("_moment", "moment(k)")
        return self._moment(k) if k else jnp.ones(())

    @measure_property
    def mean(self) -> Array:
        """The mean, in units of time. It is `inf` if it diverges."""
        return self._moment(1)

    @measure_property
    def variance(self) -> Array:
        """The variance, in units of time squared. It is `inf` if it diverges."""
        return self._variance()

    @measure_property
    def scv(self) -> Array:
        """The squared coefficient of variation (SCV), `variance / mean^2`, which has no unit.

        It is 0 for a constant time, 1 for an exponential time, and `inf` if the variance is infinite.
        """
        return self._scv()

    @measure(x=extended_real)
    def cdf(self, x: ArrayLike) -> Array:
        """The cumulative distribution function, `P(X <= x)`.

        Args:
            x: A time. Any number but NaN is allowed, including negative and infinite ones.

        Returns:
            The probability. Where it has no closed form, as for your own distributions, it comes from numerical Laplace
            inversion, and is NaN if the estimated absolute error is above 1e-5.

        Raises:
            ValueError: A concrete `x` is NaN.

        Example:
            >>> import jaxq as jq
            >>> print(f"{jq.Exponential(rate=1.0).cdf(1.0):.4f}")
            0.6321
        """
        below, _, error = tails_with_derivative(self, jnp.asarray(x))
        return nan_unless(error <= WORST_ERROR, clip_rounding(below, 0.0, 1.0))

    @measure(x=extended_real)
    def sf(self, x: ArrayLike) -> Array:
        """The survival function, `P(X > x)`.

        Use it in place of `1 - cdf(x)`, which loses small probabilities to rounding.

        Args:
            x: A time. Any number but NaN is allowed, including negative and infinite ones.

        Returns:
            The probability. Where it has no closed form, as for your own distributions, it comes from numerical Laplace
            inversion, and is NaN if the estimated absolute error is above 1e-5.

        Raises:
            ValueError: A concrete `x` is NaN.

        Example:
            >>> import jaxq as jq
            >>> print(f"{jq.Exponential(rate=1.0).sf(50.0):.2e}")
            1.93e-22
        """
        _, above, error = tails_with_derivative(self, jnp.asarray(x))
        return nan_unless(error <= WORST_ERROR, clip_rounding(above, 0.0, 1.0))

    @measure(p=probability)
    def quantile(self, p: ArrayLike) -> Array:
        """The smallest time `x` with `cdf(x) >= p`, which SciPy calls `ppf`.

        Args:
            p: A probability from 0 to 1, such as 0.95 for the 95th percentile.

        Returns:
            The quantile, in units of time. At `p = 0` and `p = 1` it is the lower and the upper end of the support,
            which may be `inf`. Where `cdf` needs numerical inversion, the quantile is NaN if the error of `cdf` is
            above 0.2% of the smaller of `p` and `1 - p`.

        Raises:
            ValueError: A concrete `p` is out of range. A traced one gives NaN.

        Example:
            >>> import jaxq as jq
            >>> print(f"{jq.Exponential(rate=1.0).quantile(0.95):.3f}")
            2.996
        """
        traits, is_inside = self._traits(), (jnp.asarray(p) > 0) & (jnp.asarray(p) < 1)
        end = jnp.where(p == 0, traits.low, traits.high)
        return guarded(is_inside, type(self)._quantile, self, jnp.where(is_inside, p, 0.5), otherwise=end)

    def sample(self, key: Array, shape: int | Sequence[int] = ()) -> Array:
        """Independent random draws from the distribution.

        The scenarios of a batch use common random numbers, so the differences between them are not sampling noise.
        Draws have pathwise derivatives with respect to most parameters. The derivative is NaN for a parameter that
        decides a random choice, such as the probabilities of a mixture, the weights of a sample or the generator of a
        `PhaseType`.

        Args:
            key: A JAX random key, such as `jax.random.key(0)`. The same key gives the same draws.
            shape: The number of draws, or their shape as a tuple of whole numbers. The default gives one draw.

        Returns:
            Times, in an array whose shape is `shape` followed by the shape of the batch of parameters.

        Raises:
            TypeError: `key` is not a key, or the distribution is a `ThreeMoment`, which cannot be sampled.
            ValueError: `shape` has an entry that is negative or not a whole number.

        Example:
            >>> import jaxq as jq
            >>> import jax
            >>> jq.Exponential(rate=[1.0, 2.0]).sample(jax.random.key(0), 5).shape
            (5, 2)
        """
        require_double_precision()
        lengths: Any = shape if np.ndim(shape) else [shape]
        sizes = tuple(whole_number("shape", length, 0, 2**40) for length in lengths)
        draws = _Draws(self, random_key(key)).draw(sizes)
        batch = draws.ndim - len(sizes)
        return jnp.moveaxis(draws, range(batch), range(-batch, 0))

    def scaled(self, factor: ArrayLike) -> Distribution:
        """The distribution of this time multiplied by `factor`.

        The mean is multiplied by `factor`, and the SCV does not change. So a server that is twice as fast has the
        service time `scaled(0.5)`.

        Args:
            factor: The multiplier, positive and finite.

        Returns:
            A new distribution.

        Raises:
            ValueError: A concrete `factor` is out of range. A traced one gives NaN.

        Example:
            >>> import jaxq as jq
            >>> jq.Exponential(rate=1.0).scaled(0.5)
            Exponential(rate=2)
        """
        return labelled_by(self._scaled(checked("factor", factor, positive)), dist=self, factor=factor)

    # The methods below are written for one scenario. A built-in family overrides at least `_transforms`, `_moment` and
    # `_sample`.

    def _formula(self, s: Array) -> Array:
        """The transform in its textbook form, which may lose digits to cancellation near 0.

        A subclass that defines this in place of `laplace` inherits a `laplace` that is accurate there too.
        """
        return self.laplace(s)

    def _transforms(self, s: Array) -> Transforms:
        """The transform and its tail transforms, elementwise in `s`."""
        return _from_formula.transforms(self, s)

    def _moment(self, k: int) -> Array:
        claimed = jnp.asarray(self.moment(k), float)
        # The first two moments are checked against the transform along with the parameters. No model needs more than
        # four.
        return nan_unless(~_consistency.contradictions(self, k)[0][k], claimed) if k in (3, 4) else claimed

    def _variance(self) -> Array:
        second = self._moment(2)
        return guarded(~jnp.isinf(second), lambda m1, m2: clip_rounding(m2 - m1**2), self._moment(1), second)

    def _scv(self) -> Array:
        mean, variance = self._moment(1), self._variance()
        degenerate = jnp.isinf(variance) | (mean == 0)
        limit = jnp.where(mean == 0, 0.0, jnp.inf)
        return guarded(~degenerate, lambda mean, variance: variance / mean**2, mean, variance, otherwise=limit)

    def _tails(self, x: Array) -> Tails:
        """The distribution function and the survival function, elementwise in a finite `x > 0`."""
        return by_inversion(self, x)

    def _tails_anywhere(self, x: Array) -> Tails:
        """`_tails`, extended to an `x` that is negative, 0 or infinite."""
        inside, at_zero = (x > 0) & (x < jnp.inf), jnp.where(x == 0, self._mass_at_zero(), 0.0)
        found = gate(jnp.any(inside), self)._tails(jnp.where(inside, x, time_scale(self)))
        ends: tuple[Any, ...] = jnp.where(x > 0, 1.0, at_zero), jnp.where(x > 0, 0.0, 1 - at_zero), 0.0
        return Tails(*(jnp.where(inside, own, end) for own, end in zip(found, ends, strict=True)))

    def _kinks(self) -> Array:
        """The positive times at which the density is known not to be smooth."""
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
        """The first `size` tail probabilities of the number of Poisson arrivals at `rate` during this time."""
        return _counts.from_transform(self._transforms, rate, size)

    def _quantile(self, p: Array) -> Array:
        """The quantile for `0 < p < 1`."""
        return least_reaching(Distribution._tails_anywhere, p, self._atoms(), self, discrete=self._traits().discrete)

    def _atoms(self) -> tuple[Array, Array]:
        """The atoms: the times that have a positive probability, and those probabilities.

        This fallback looks only for an atom at 0, whose probability is the limit of the transform as `s` grows.
        """
        far = _FAR / time_scale(self)
        nearer, farther = jax.lax.stop_gradient(self)._transforms(far).value
        is_atom = (farther > 0.99999 * nearer) & (farther > 1e-15)
        return jnp.zeros(1), guarded(is_atom, lambda dist: dist._transforms(far[1:]).value, self, otherwise=0.0)

    def _mass_at_zero(self) -> Array:
        points, probs = self._atoms()
        return jnp.sum(jnp.where(points == 0, probs, 0.0))

    def _traits(self) -> Traits:
        return Traits(UNKNOWN if self._has_only_formula() else SMOOTH)

    def _has_only_formula(self) -> bool:
        """Whether only a formula for the transform and the moments are known, as in a user's subclass."""
        cls = type(self)
        has_formula = cls.laplace is not Distribution.laplace or cls._formula is not Distribution._formula
        return has_formula and cls._transforms is Distribution._transforms

    def _is_valid(self) -> Array:
        return super()._is_valid() & ~jnp.any(_consistency.contradictions(self, 2)[0])

    def _bandwidth(self) -> Array:
        """The highest angular frequency at which sums of these times make a queue's measures oscillate."""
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
        _consistency.require_consistent(value, 2)
        return value
    if isinstance(value, type) and issubclass(value, Distribution):
        raise TypeError(f"{name} must be a distribution, but got its class. Write {value.__name__}(...).")
    raise TypeError(
        f"{name} must be a distribution, but got {value!r}. Write Exponential(rate), Deterministic(value), "
        "from_scv(mean, scv), Empirical(samples) for data, or from_scipy(frozen) for a SciPy distribution."
    )


def require_moments(dist: Distribution, order: int) -> None:
    """Raise if `dist`, or a part of it, is a user's distribution that contradicts its moments up to `order`."""
    for part in jax.tree.leaves(dist, is_leaf=lambda node: isinstance(node, Distribution) and node._has_only_formula()):
        if isinstance(part, Distribution):
            _consistency.require_consistent(part, order)


def as_distributions(name: str, values: Any) -> tuple[Distribution, ...]:
    if not isinstance(values, list | tuple):
        raise TypeError(f"{name} must be a list of distributions, but got {values!r}.")
    return tuple(as_distribution(f"{name}[{i}]", value) for i, value in enumerate(values))


def distribution() -> Any:
    """Declare a field that holds a distribution, in a model or a distribution of your own.

    The constructor of your class then raises `TypeError` if the value is not a `Distribution`. It raises `ValueError`
    if the value is a user's distribution whose transform contradicts its first two moments.

    Returns:
        A dataclass field, to assign to an annotated name in the body of the class.

    Example:
        >>> import jaxq as jq
        >>> class Doubled(jq.Distribution):
        ...     base: jq.Distribution = jq.extend.distribution()
        ...     def laplace(self, s): return self.base.laplace(2 * s)
        ...     def moment(self, k): return 2**k * self.base.moment(k)
        >>> print(Doubled(jq.Exponential(rate=1.0)).mean)
        2.0
    """
    return converted(as_distribution)


class _Draws(Parametric):
    """A distribution with a key, so that sampling broadcasts as a measure does."""

    dist: Distribution
    key: Array

    def _undeclared_rank(self, leaf: Any) -> int:
        return np.ndim(leaf)

    @measure(shape=lambda _, shape: shape)
    def draw(self, shape: tuple[int, ...]) -> Array:
        return self.dist._sample(self.key, shape)


class Continuous(Distribution):
    """A distribution that is known to have no atoms."""

    def _atoms(self) -> tuple[Array, Array]:
        return jnp.zeros(0), jnp.zeros(0)


class Scaled(Distribution):
    """A time from `base` multiplied by `factor`. `scaled` returns it where no parameter carries the unit of time."""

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
