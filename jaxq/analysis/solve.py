"""Where a monotone function meets a target."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from .._core.domains import Condition, checked, extended_real, real
from .._core.labels import labels_of, require_aligned
from .._core.measure import over_scenarios
from .._jax import host
from .._jax.guards import guarded, nan_unless
from .._jax.host import each, select, while_loop, xp
from .._jax.loops import implicitly
from .._jax.placement import runs_on_a_cpu
from .._jax.precision import require_double_precision
from .._jax.sharding import eagerly
from .._jax.staging import Staged, search_on_each_device, stage
from .._numerics.roots import newton, split_bracket
from .results import Solution, Status

Residual = Callable[[Array], tuple[Array, Array]]  # how far the function is from its target, and the derivative of that

# Growing eightfold this many times, a search towards an infinite bound covers 45 orders of magnitude.
_WIDENINGS = 50
# Enough to widen fully, and then to halve the way to the edge of the domain down to the last digit.
_BRACKET_STEPS = 120
# Enough to find the exponent of any edge, and then its digits.
_EDGE_STEPS = 200
# A root is flat if the target is still met this far from it, relatively. It is well above the error of the root.
_BESIDE = 1e-9
_LAST_DIGIT, _LARGEST = 4 * float(jnp.finfo(jnp.float64).eps), float(jnp.finfo(jnp.float64).max)
# A function that only tends to its target seems to reach it: by underflow at 0, and elsewhere by rounding, with a
# relative derivative of about 1e-14.
_UNDERFLOW, _VANISHING_DERIVATIVE = 1e-250, 1e-13


@runs_on_a_cpu
def solve(fn: Callable[[Array], ArrayLike], target: ArrayLike, lower: ArrayLike, upper: ArrayLike) -> Solution:
    """Find the value of one variable at which a measure meets a target.

    It runs under `jit` and `vmap`. For a whole number of servers, use `fewest_servers`.

    Args:
        fn: A function from one number to one number, which only rises or only falls, and which JAX can trace. It may be
            infinite or NaN towards either bound, as a wait is where its queue is unstable.
        target: The value that `fn` should have. An array of targets is solved all at once.
        lower: The least `x` to consider. It may be `-inf`, and it broadcasts with `target`.
        upper: The greatest `x` to consider. It may be `inf`, and it broadcasts with `target`.

    Returns:
        A `Solution`, whose `x` is differentiable with respect to `target` and anything that `fn` closes over. If the
        target is out of reach, `x` is NaN and `converged` is false. Where `fn` equals the target over a whole interval,
        `x` is the lower end of that interval, or its upper end if the interval reaches down to `lower`.

    Raises:
        ValueError: `lower` exceeds `upper`, the target is not finite, or `fn` does not return one number.

    Example:
        The service rate at which customers spend 0.5 in the system, on average:

        >>> import jaxq as jq
        >>> jq.solve(lambda rate: jq.GIM1(jq.Exponential(1.0), rate).mean_sojourn(), 0.5, 0.1, 100.0)
        Solution(x=3, converged=True)
    """
    require_double_precision()
    low, high = checked("lower", lower, extended_real), checked("upper", upper, extended_real)
    with eagerly(low, high):
        Condition(low <= high, "lower must not exceed upper, but got {} and {}.", (low, high)).enforce()
    require_aligned([*labels_of("target", target), *labels_of("lower", lower), *labels_of("upper", upper)])
    one = jax.ShapeDtypeStruct((), float)
    staged, shape = stage(fn, one)
    if getattr(shape, "shape", None) != ():
        raise ValueError("fn must return one number for one x. Use jax.vmap to solve a batch of problems.")
    return search_on_each_device(_dispatch, fn, staged, one, checked("target", target, real), low, high)


def _dispatch(fn: Staged, *arrays: Array) -> Solution:
    if host.can_run(fn, arrays) and not any(array.ndim for array in arrays):
        return host.run(_solve_plainly, fn, *arrays)
    return _solve_all(fn, *arrays)


def _solve_plainly(fn: Staged, *numbers: Array) -> Solution:
    status, edge = _search(fn, *numbers)
    return Solution(status, xp.where(status == Status.CONVERGED, edge.inner, xp.nan))


@jax.jit
def _solve_all(fn: Staged, *arrays: Array) -> Solution:
    shapes = [(name, array.shape) for name, array in zip(("target", "lower", "upper"), arrays, strict=True)]
    return over_scenarios(lambda *scalars: _solve(fn, *scalars), arrays, shapes)


class _Ends(NamedTuple):
    points: Array  # the outermost points at which the residual is a number
    values: Array
    limits: Array  # the bounds, or the innermost points at which it is NaN
    steps: Array


def _bracket(residual: Residual, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Finite ends at which `residual` is not NaN, with its values there; of opposite signs if that can be had."""
    bounds, outward = xp.stack([lower, upper]), xp.array([-1.0, 1.0])
    anchor = xp.where(xp.isinf(bounds[::-1]), 0.0, bounds[::-1])
    size = xp.where(anchor == 0, 1.0, xp.abs(anchor))

    def inside(k: Array) -> Array:
        """The `k`th guess at a point of the domain, from each bound."""
        near_and_far = size[::-1] * 2 ** xp.where(k % 2 == 0, k / 4, -k / 4)
        distance = xp.where(xp.isinf(upper - lower), near_and_far, (upper - lower) * 2 ** (-(k + 1) / 2))
        return bounds - outward * xp.where(k == 0, 0.0, distance)

    def attempt(ends: _Ends) -> _Ends:
        points, values, limits, k = ends
        lost = xp.isnan(values)
        farther = anchor + outward * size * 8.0 ** xp.minimum(k, _WIDENINGS)
        between = split_bracket(xp.minimum(points, limits), xp.maximum(points, limits))
        trials = select([xp.isinf(limits), lost, points == limits], [farther, inside(k), points], between)
        found = each(lambda x: residual(x)[0], trials)
        valid = ~xp.isnan(found)
        points, values = xp.where(valid, trials, points), xp.where(valid, found, values)
        # An end that has no valid point of its own starts from the other's.
        borrow = xp.isnan(values)
        points, values = xp.where(borrow, points[::-1], points), xp.where(borrow, values[::-1], values)
        return _Ends(points, values, xp.where(~valid & ~lost, trials, limits), k + 1)

    def searching(ends: _Ends) -> Array:
        points, values, limits, k = ends
        # With the target met at both ends, the edge of the flat part lies farther out.
        bracketed = (xp.prod(xp.sign(values)) <= 0) & xp.any(values != 0)
        resolution = xp.maximum(_LAST_DIGIT * xp.abs(points), size * 8.0**-_WIDENINGS)
        room = xp.where(xp.isinf(limits), k < _WIDENINGS, xp.abs(limits - points) > resolution)
        return ~bracketed & xp.any(room | xp.isnan(values)) & (k < _BRACKET_STEPS)

    return while_loop(searching, attempt, _Ends(bounds, xp.full(2, xp.nan), bounds, xp.zeros(())))[:2]


class _Edge(NamedTuple):
    inner: Array  # meets the target
    outer: Array  # does not
    miss: Array  # the residual and its derivative: at the root if that is not flat, and otherwise at `outer`
    derivative: Array
    is_flat: Array
    steps: Array


def _flat_edge(residual: Residual, root: Array, end: Array, reach: Array) -> _Edge:
    """Check the `root`. If the residual stays 0 from there towards `end`, find where it ceases to."""
    beside = root + xp.clip(end - root, -_BESIDE * reach, _BESIDE * reach)

    def attempt(edge: _Edge) -> _Edge:
        middle = split_bracket(xp.minimum(edge.inner, edge.outer), xp.maximum(edge.inner, edge.outer))
        x = select([edge.steps == 0, edge.steps == 1], [root, beside], middle)
        miss, derivative = residual(x)
        on_flat, off_flat = (edge.steps > 0) & (miss == 0), (edge.steps > 1) & (miss != 0)
        noted = (edge.steps == 0) | off_flat
        return _Edge(
            xp.where(on_flat, x, edge.inner),
            xp.where(off_flat, x, edge.outer),
            xp.where(noted, miss, edge.miss),
            xp.where(noted, derivative, edge.derivative),
            edge.is_flat | (on_flat & (x != root)),
            edge.steps + 1,
        )

    def searching(edge: _Edge) -> Array:
        wide = xp.abs(edge.outer - edge.inner) > _LAST_DIGIT * xp.abs(edge.inner)
        return (edge.steps < 2) | (edge.is_flat & wide & (edge.steps < _EDGE_STEPS))

    unknown = xp.full((), xp.nan, float)
    return while_loop(searching, attempt, _Edge(root, end, unknown, unknown, xp.array(False), xp.array(0)))


def _residual(fn: Staged, target: Array, x: Array) -> Array:
    # Bounded, and nearly linear beside the pole that a wait has at utilization 1.
    def relative(value: Array, target: Array) -> Array:
        size = jnp.minimum(abs(value) / 2 + abs(target) / 2, _LARGEST)  # XLA may add before it halves, and overflow.
        return (value / 2 - target / 2) / jnp.where(target == 0, 0.5, size)

    value = fn(x)
    return guarded(~jnp.isinf(value), relative, value, target, otherwise=jnp.sign(lax.stop_gradient(value)))


@host.kernel
def _residual_and_derivative(fn: Staged, target: Array, x: Array) -> tuple[Array, Array]:
    return jax.jvp(functools.partial(_residual, fn, target), (x,), (jnp.ones(()),))


def _search(fn: Staged, target: Array, lower: Array, upper: Array) -> tuple[Array, _Edge]:
    """The status, and the root with any flat part that it starts."""
    residual = functools.partial(_residual_and_derivative, fn, target)
    (low, high), values = _bracket(residual, lower, upper)
    bracketed = (xp.prod(xp.sign(values)) <= 0) & (lower <= upper)
    met_low, met_high = values == 0
    sign = xp.where(values[1] >= values[0], 1.0, -1.0)
    anywhere = xp.where(xp.isinf(lower), xp.clip(0.0, low, high), low)
    start = select(
        [~bracketed, met_low & met_high, met_low, met_high], [xp.nan, anywhere, low, high], split_bracket(low, high)
    )

    def rising(x: Array) -> tuple[Array, Array, None]:
        value, derivative = residual(x)
        return sign * value, sign * derivative, None

    root = newton(rising, start, low, high, tolerance=1e-11).x

    # A root near 0 has no size of its own.
    least_reach = xp.where((low <= 0) & (high >= 0), 1e-6 * high - 1e-6 * low, 0.0)
    reach = xp.maximum(xp.abs(root), least_reach)
    edge = _flat_edge(residual, root, select([met_low & met_high, met_low], [root, high], low), reach)
    miss, derivative = xp.abs(edge.miss), xp.abs(edge.derivative)
    met = edge.is_flat | (miss <= xp.where(target == 0, 0.0, 1e-9)) | (miss <= 1e-10 * derivative * xp.abs(root))
    # Beside 0 a logarithm is steep enough to pass for a root, however far it is from the target.
    met |= (miss <= 1e-10 * derivative * reach) & (miss <= 1e-6 * xp.max(xp.abs(values)))
    fades = xp.where(target == 0, miss < _UNDERFLOW, derivative * xp.abs(edge.inner) < _VANISHING_DERIVATIVE)
    only_tends = edge.is_flat & (met_low | met_high) & fades & (miss > 0) & (miss < 1e-15) & (edge.derivative != 0)
    status = select([~bracketed | only_tends, met], [Status.NOT_BRACKETED, Status.CONVERGED], Status.JUMP)
    return status, edge


def _solve(fn: Staged, target: Array, lower: Array, upper: Array) -> Solution:
    status, edge = _search(*lax.stop_gradient((fn, target, lower, upper)))
    # The edge of a flat part moves as the sloping part beside it does.
    x = edge.inner
    sloping = xp.where(edge.is_flat, edge.outer + xp.sign(edge.outer - x) * 1e-12 * xp.abs(x), x)
    moving = implicitly(sloping, lambda x, fn, target: _residual(fn, target, x), _divide_by_derivative, fn, target)
    return Solution(status, nan_unless(status == Status.CONVERGED, x + (moving - sloping)))


def _divide_by_derivative(linear: Callable[[Array], Array], y: Array, *_: Any) -> Array:
    derivative = linear(jnp.ones_like(y))
    return y / jnp.where(derivative == 0, jnp.nan, derivative)
