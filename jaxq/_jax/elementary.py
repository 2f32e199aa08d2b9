"""Elementary functions in forms that XLA vectorises on a CPU, where its own call the C library.

They are long to compile, so a small array gets XLA's own, as does any array on another platform.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .internals.primitives import with_cpu_form

# The C library takes about a tenth of a millisecond over this many complex numbers.
_SMALL = 1024

_Function = Callable[..., Array]


def _vectorised(name: str, usual: _Function, long: _Function, tangent: _Function) -> _Function:
    return with_cpu_form(name, usual, lambda x, **own: (usual if x.size <= _SMALL else long)(x, **own), tangent)


def _horner(x: Array, coefficients: tuple[float, ...]) -> Array:
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def _estrin(x: Array, coefficients: tuple[float, ...]) -> Array:
    """Terms are paired, and then the pairs. Each step of Horner's rule would have to wait for the one before."""
    terms: list[Any] = list(coefficients)
    while len(terms) > 1:
        pairs = [low + high * x for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = pairs + terms[2 * len(pairs) :], x * x
    return jnp.full_like(x, terms[0]) if len(coefficients) == 1 else terms[0]


def _polynomial_tangent(change: Array, _: Array, x: Array, coefficients: tuple[float, ...]) -> Array:
    return change * polynomial(tuple(power * c for power, c in enumerate(coefficients))[1:] or (0.0,), x)


_polynomial = _vectorised("polynomial", _horner, _estrin, _polynomial_tangent)


def polynomial(coefficients: tuple[float, ...], x: Array) -> Array:
    """The coefficients start at the lowest power. The derivative is another polynomial, which compiles small."""
    return _polynomial(x, coefficients=coefficients)


# (atanh(y) - y) / y^3 in powers of y^2, to rounding for |y| <= 0.18.
ATANH_TAIL = tuple(1 / (2 * k + 3) for k in range(11))


_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(11))
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in range(12))
_ARCTAN = tuple((-1) ** k / (2 * k + 1) for k in range(20))
# Pi in three parts, the first two so short that their products with a count of half turns are exact.
_PI_PARTS = (3.1415926218032837, 3.1786509424591713e-08, 1.2246467991473532e-16)


@jax.custom_jvp
def reciprocal(x: Array) -> Array:
    """`1 / x`, for a real `x` or a complex one within 1e150 of size 1."""
    if not jnp.iscomplexobj(x):
        return 1 / x
    scale = 1 / (x.real**2 + x.imag**2)
    return lax.complex(x.real * scale, -x.imag * scale)


reciprocal.defjvps(lambda tangent, value, _: tangent * -(value * value))


def _real_log(x: Array) -> Array:
    # Adding this to the bits carries into the exponent exactly when the mantissa exceeds sqrt(2).
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits + (0x3FF0000000000000 - 0x3FE6A09E667F3BCD) >> 52) - 1023
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    y = (mantissa - 1) / (mantissa + 1)
    value = exponent.astype(jnp.int32) * math.log(2) + 2 * y * (1 + y * y * polynomial(ATANH_TAIL, y * y))
    return jnp.where(x > 0, value, jnp.nan)


def _angle(x: Array, y: Array) -> Array:
    small, large = jnp.minimum(jnp.abs(x), jnp.abs(y)), jnp.maximum(jnp.abs(x), jnp.abs(y))
    turned = small > math.tan(math.pi / 8) * large
    t = jnp.where(turned, small - large, small) / jnp.where(turned, small + large, large)
    angle = t * polynomial(_ARCTAN, t * t) + jnp.where(turned, math.pi / 4, 0.0)
    angle = jnp.where(jnp.abs(y) > jnp.abs(x), math.pi / 2 - angle, angle)
    return jnp.copysign(jnp.where(x < 0, math.pi - angle, angle), y)


def _long_log(x: Array) -> Array:
    if jnp.iscomplexobj(x):
        return lax.complex(_real_log(x.real**2 + x.imag**2) / 2, _angle(x.real, x.imag))
    return _real_log(x)


# The natural logarithm of a finite `x`: real and positive, or complex and within 1e150 of size 1.
log = _vectorised("logarithm", jnp.log, _long_log, lambda change, _, x: change * reciprocal(x))


def _long_cos_sin(x: Array) -> tuple[Array, Array]:
    half_turns = jnp.floor(x / math.pi + 0.5)
    for part in _PI_PARTS:
        x = x - half_turns * part
    x = jnp.clip(x, -2.0, 2.0)  # Beyond 1e16 no digit of the angle is left, but the result must stay bounded.
    sign = 1 - 2 * (half_turns - 2 * jnp.floor(half_turns / 2))
    return sign * polynomial(_COSINE, x * x), sign * x * polynomial(_SINE, x * x)


_cos: _Function = _vectorised("cosine", jnp.cos, lambda x: _long_cos_sin(x)[0], lambda change, _, x: change * -_sin(x))
_sin: _Function = _vectorised("sine", jnp.sin, lambda x: _long_cos_sin(x)[1], lambda change, _, x: change * _cos(x))


def cos_sin(x: Array) -> tuple[Array, Array]:
    """The cosine and the sine."""
    return _cos(x), _sin(x)


def _long_exp(z: Array) -> Array:
    length, (cosine, sine) = jnp.exp(z.real), _long_cos_sin(z.imag)
    return lax.complex(length * cosine, length * sine)


_complex_exp = _vectorised("complex_exponential", jnp.exp, _long_exp, lambda change, value, _: change * value)


def exp(x: Array) -> Array:
    """The exponential, real or complex."""
    return _complex_exp(x) if jnp.iscomplexobj(x) else jnp.exp(x)


@jax.custom_jvp
def sqrt(x: Array) -> Array:
    """The principal square root of a real `x`, or of a complex one within 1e150 of size 1."""
    if not jnp.iscomplexobj(x):
        return jnp.sqrt(x)
    larger = jnp.sqrt((jnp.sqrt(x.real**2 + x.imag**2) + jnp.abs(x.real)) / 2)
    smaller = jnp.abs(x.imag) / (2 * larger)
    return lax.complex(
        jnp.where(x.real < 0, smaller, larger), jnp.copysign(jnp.where(x.real < 0, larger, smaller), x.imag)
    )


sqrt.defjvps(lambda tangent, value, _: tangent * (0.5 * reciprocal(value)))


def _through_a_loop(x: Array) -> Array:
    if x.size == 1:
        return x
    # It never runs, which the compiler cannot know.
    return lax.while_loop(lambda _: lax.optimization_barrier(jnp.array(False)), jnp.negative, x)


# `x`, computed once. On a CPU, XLA copies a chain of cheap operations into each user, but not through a loop.
stored = with_cpu_form("stored", lambda x: x, _through_a_loop, lambda change, *_: change)
# The same for `x` and for its derivatives.
stored_with_derivatives = with_cpu_form("stored_with_derivatives", lambda x: x, _through_a_loop, None)


def size(x: Array) -> Array:
    """A constant within a factor of 1.5 above `|x|`, for choosing between formulas: far cheaper than `abs`."""
    return lax.stop_gradient(jnp.abs(x.real) + jnp.abs(x.imag))
