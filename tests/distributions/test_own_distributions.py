"""Distributions that a user writes, with only `laplace` and `moment`."""

import math

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

import jaxq as jq
from tests.helpers import assert_close
from tests.oracles import md1_wait_sf
from tests.tables import TextbookTriangle, TextbookUniform


def exact_wait(laplace, rate):
    with mp.workdps(80):
        free = mp.findroot(lambda u: (1 - laplace(rate * u)) / u - 1, (1e-9, 1), solver="anderson")
        return float((1 - free) / (free * rate))


@pytest.mark.parametrize(
    ("dist", "laplace"),
    [
        (TextbookUniform(1.0, 2.0), lambda s: (mp.exp(-s) - mp.exp(-2 * s)) / s),
        (TextbookTriangle(0.5, 1.5, 2.5), lambda s: mp.exp(-s / 2) * (mp.expm1(-s) / s) ** 2),
    ],
    ids=["uniform", "triangle"],
)
def test_a_transform_that_cancels_near_zero(dist, laplace):
    rates = 1 / (1.5 * np.array([0.3, 0.6, 0.8, 0.9, 0.95, 0.9999]))
    assert_close(jq.GIM1(dist, rates).mean_wait(), [exact_wait(laplace, rate) for rate in rates], 1e-10)


def test_its_gradient():
    derivative = lambda family: jax.grad(lambda high: jq.GIM1(family(1.0, high), 0.7).mean_wait())(2.0)
    assert_close(derivative(TextbookUniform), derivative(jq.Uniform), 1e-8)


class Claims(jq.Distribution):
    """An exponential distribution of mean 1, whose transform and moments are multiplied by `factors`."""

    factors: tuple

    def laplace(self, s):
        return self.factors[0] / (1 + s)

    def moment(self, k):
        return self.factors[k] * math.factorial(k)


@pytest.mark.parametrize(
    ("factors", "message"),
    [
        ((0.5, 1.0, 1.0), "a total probability of 0.5"),
        ((1.0, 1.001, 1.0), r"order 1 of 1, but moment\(1\) is 1.001"),
        ((1.0, 1.0, 0.5), r"order 2 of 2, but moment\(2\) is 1"),
    ],
)
def test_a_transform_that_contradicts_its_moments_is_an_error(factors, message):
    with pytest.raises(ValueError, match=message):
        jq.GIM1(Claims(factors), 2.0)
    assert np.isnan(jax.jit(lambda factors: jq.MG1(0.5, Claims(factors)).mean_wait())(factors))


def test_a_higher_moment_is_checked_only_where_it_is_used():
    queue = jq.MG1(0.5, Claims((1.0, 1.0, 1.0, 2.0, 1.0)))
    assert_close(queue.mean_wait(), 1.0)
    with pytest.raises(ValueError, match=r"moment\(3\) is 12"):
        queue.time_average_variance()


class Constant(jq.Distribution):
    def laplace(self, s):
        return jnp.exp(-s)

    def moment(self, k):
        return 1.0


@pytest.mark.long
def test_its_kinks_are_found():
    x = np.array([0.5, 1.0, 1.001, 3.0, 7.5])
    assert_close(jq.MG1(0.8, Constant()).wait_sf(x), [md1_wait_sf(0.8, each) for each in x], 0, 2e-6)
