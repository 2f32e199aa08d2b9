import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxq as jq
from tests.helpers import assert_close, finite_difference


def two_stage_p99(first, second):
    """Of the sum of two exponential times with these means."""
    tail = lambda x: (first * np.exp(-x / first) - second * np.exp(-x / second)) / (first - second) - 0.01
    return optimize.brentq(tail, 0, 99, xtol=1e-14)


def test_the_derivatives_of_a_p99_are_those_of_the_distribution():
    means = np.array([1.0, 0.7])
    exact = [
        finite_difference(lambda m: two_stage_p99(m, 0.7), 1.0),
        finite_difference(lambda m: two_stage_p99(1, m), 0.7),
    ]
    both = jax.jit(jax.value_and_grad(lambda means, draws: jq.sample_quantile(draws @ means, 0.99)))
    for seed in range(10):
        value, slopes = both(means, np.random.default_rng(seed).exponential(1.0, (100_000, 2)))
        assert_close(value, two_stage_p99(*means), 0.02)
        assert_close(slopes, exact, 0.1)


def test_a_tail_mean_is_the_least_of_rockafellar_and_uryasev():
    values, shares = np.random.default_rng(0).normal(size=37), np.array([0, 0.1, 0.5, 0.9, 0.99])
    expected = [min(v + np.maximum(values - v, 0).mean() / (1 - p) for v in values) for p in shares]
    assert_close(jq.tail_mean(values, shares), expected, 1e-12, 1e-14)
    assert_close(jax.grad(jq.tail_mean)(jnp.array([5.0, 1.0, 3.0, 9.0]), 0.625), [1 / 3, 0, 0, 2 / 3])


@pytest.mark.parametrize("fn", [jq.sample_quantile, jq.tail_mean])
def test_ends_scenarios_and_infinities(fn):
    assert_close(fn([[1.0, 7, 2, 3, 4], [2, 2, 2, 2, 2]], 1.0), [7, 2])
    assert_close(fn([3.0], [0, 0.3, 1]), [3, 3, 3])
    values = np.append(np.arange(999.0), np.inf)
    value, slopes = jax.value_and_grad(fn)(values, 0.9999)
    assert value == np.inf
    assert not slopes.any()
    assert np.isnan(jax.jit(fn)(np.array([1.0, np.nan, 2.0]), 0.1))
    for arguments, message in [(([], 0.5), "empty"), (([1, np.nan], 0.5), "values"), (([1, 2], 99), "p must")]:
        with pytest.raises(ValueError, match=message):
            fn(*arguments)


def test_a_quantile_rises_from_the_least_value_and_ignores_a_far_infinity():
    values = np.append(np.arange(999.0), np.inf)
    found = jq.sample_quantile(values, np.linspace(0, 0.9, 91))
    assert_close(found, np.linspace(0, 900, 91), 0, 8)
    assert found[0] == 0
    assert np.all(np.diff(found) > 0)


def test_a_quantile_of_a_small_skewed_sample_has_little_bias():
    samples, shares = np.random.default_rng(0).lognormal(0, 1.5, (400, 1, 1000)), np.array([0.5, 0.9, 0.99])
    assert_close(jq.sample_quantile(samples, shares).mean(0), stats.lognorm(1.5).ppf(shares), 0.03)
