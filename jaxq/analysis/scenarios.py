"""Evenly spread draws of uncertain inputs."""

import inspect
import numbers
import zlib
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from .._core.domains import Condition, checked, is_traced, random_key, real, whole_number
from .._jax.precision import require_double_precision
from ..distributions.base import Distribution
from ._arguments import PyTree

MOST_DRAWS = 2**24
_BITS = 30


def scenarios(inputs: Mapping[str, PyTree], draws: int = 1024, key: Array | None = None) -> dict[str, Any]:
    """Draw scenarios of inputs that are known only roughly, spread more evenly than random draws would be.

    They are scrambled Sobol points, and the inputs are independent. A model takes the arrays as they are, and gives one
    result for each scenario. A robust decision is then `minimize` of the mean, or the `tail_mean`, of those results.

    Args:
        inputs: Each input's name, with what is known of it: a `(low, high)` range in which all values are equally
            likely; a jaxq distribution; a SciPy distribution with its parameters given, such as `stats.norm(100, 15)`;
            or a number, which is held fixed.
        draws: The number of scenarios, at least 1. A power of 2 spreads them best.
        key: A JAX random key for the scrambling. Without one, every call with these inputs gives the same scenarios.

    Returns:
        A dict with an array of `draws` values for each input.

    Raises:
        ValueError: `inputs` is empty, a range is empty or not finite, or a distribution is invalid or has arrays of
            parameters.
        TypeError: An input is none of those kinds, or `key` is not a random key.

    Example:
        >>> import jaxq as jq
        >>> drawn = jq.scenarios({"rate": (6.0, 9.0), "service": jq.from_scv(1.0, 0.01)})
        >>> print(f"{jq.MMc(drawn['rate'], 1 / drawn['service'], 12).prob_wait().mean():.2f}")
        0.12
    """
    require_double_precision()
    count = whole_number("draws", draws, 1, MOST_DRAWS)
    uncertain, fixed = split(inputs)
    # Calls for different inputs must not share their order, or those inputs would be correlated.
    order = np.random.default_rng(zlib.crc32(repr(list(uncertain)).encode())).permutation(count)
    points = sobol_points(len(uncertain), count, key)[order]
    drawn = {name: at_shares(name, spec, points[:, place]) for place, (name, spec) in enumerate(uncertain.items())}
    return {name: drawn[name] if name in drawn else fixed[name] * np.ones(count, int) for name in inputs}


def split(inputs: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """The inputs that vary, and the numbers that are held fixed."""
    if not isinstance(inputs, Mapping) or not inputs:
        raise ValueError('inputs must be a dict with at least one input, such as {"rate": (80, 120)}.')
    fixed = {
        name: spec for name, spec in inputs.items() if isinstance(spec, numbers.Real) or getattr(spec, "ndim", 1) == 0
    }
    for name, value in fixed.items():
        if not is_traced(value) and np.isnan(value):
            raise ValueError(f"The input {name!r} is NaN.")
    return {name: spec for name, spec in inputs.items() if name not in fixed}, fixed


def sobol_points(dimensions: int, count: int, key: Any) -> np.ndarray:
    """`count` rows of shares, strictly between 0 and 1."""
    from scipy.stats import qmc

    if is_traced(key):
        raise TypeError("key is traced, but SciPy scrambles the points. Make the key outside jit and vmap.")
    with jax.ensure_compile_time_eval():
        seed = 0 if key is None else np.asarray(jax.random.key_data(random_key(key))).ravel()
    keyword = "rng" if "rng" in inspect.signature(qmc.Sobol).parameters else "seed"  # SciPy 1.15 renamed it.
    engine = qmc.Sobol(max(dimensions, 1), bits=_BITS, **{keyword: np.random.default_rng(seed)})
    return engine.random_base2((count - 1).bit_length())[:count] + 2.0 ** -(_BITS + 1)


def at_shares(name: str, spec: Any, shares: np.ndarray) -> Any:
    """The quantiles of one uncertain input."""
    if isinstance(spec, tuple | list) and len(spec) == 2:
        low, high = (checked(f"Each end of the range of {name!r}", end, real) for end in spec)
        if low.ndim or high.ndim:
            raise ValueError(f"The range of {name!r} must be two single numbers. Give each input its own name.")
        message = (
            "The range of {!r} is empty: it goes from {{:g}} to {{:g}}. Write (low, high), or one number to fix it."
        )
        Condition(low < high, message.format(str(name).replace("{", "{{").replace("}", "}}")), (low, high)).enforce()
        return low + (high - low) * shares
    quantile = spec.quantile if isinstance(spec, Distribution) else getattr(spec, "ppf", getattr(spec, "icdf", None))
    if quantile is None:
        raise TypeError(
            f"The input {name!r} must be a (low, high) range, a jaxq or SciPy distribution, or a number, but got "
            f"{spec!r}. For a list of possible values, pass Empirical(values)."
        )
    if getattr(spec, "numargs", 0):
        raise TypeError(
            f"The input {name!r} is a SciPy family without its parameters. Call it, as in stats.gamma(2.0)."
        )
    values = quantile(shares[:, None])
    if values.shape != (len(shares), 1):
        raise ValueError(f"The distribution of {name!r} has arrays of parameters. Give each input its own name.")
    if is_traced(values):
        return values[:, 0]
    if not np.isfinite(values).all():
        raise ValueError(f"The distribution of {name!r} has quantiles that are not finite. Check its parameters.")
    return np.asarray(values, float)[:, 0]
