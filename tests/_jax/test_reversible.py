"""The derivatives of a loop of unknown length, beside those that JAX takes of a `scan` of that length."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxq._jax.reversible import reversible_while
from tests.helpers import assert_close

POINT = np.array([0.3, 0.7])


def advance(index, x, rates):
    return x + 0.01 * jnp.sin(rates * x[::-1] + index)


def looped(rates, count):
    step = lambda index, state, rates: (state[0] - 1, advance(index, state[1], rates))
    return jnp.prod(reversible_while(lambda state: state[0] > 0, step, (count, rates**2), rates)[1])


def scanned(rates, count):
    return jnp.prod(lax.scan(lambda x, index: (advance(index, x, rates), None), rates**2, np.arange(count))[0])


def test_the_gradient_at_lengths_around_the_number_of_checkpoints():
    gradient, counts = jax.jit(jax.grad(looped)), np.array([0, 1, 2, 19, 20, 21, 77, 3000])
    expected = np.array([jax.grad(scanned)(POINT, count) for count in counts])
    assert_close(np.array([gradient(POINT, count) for count in counts]), expected, 1e-12)
    assert_close(jax.vmap(gradient, (None, 0))(POINT, counts), expected, 1e-12)
    each = jax.grad(lambda points: jax.vmap(looped)(points, counts).sum())(np.tile(POINT, (len(counts), 1)))
    assert_close(each, expected, 1e-12)


@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("inner", [jax.jacfwd, jax.jacrev])
def test_second_derivatives_in_every_mode(outer, inner):
    assert_close(jax.jit(outer(inner(looped)))(POINT, 45), jax.hessian(scanned)(POINT, 45), 1e-11)
