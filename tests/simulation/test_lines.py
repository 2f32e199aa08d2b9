import jax
import numpy as np
import pytest

import jaxq as jq
from tests.helpers import assert_close
from tests.line_oracles import markov_line, plain_line

KEY = jax.random.key(0)
CASE = [1.0, 0.9, 1.1], [2, 0], [0.01, 0.3, 0.0], [10.0, 0.5, 1.0]


def exponential(means, buffers, rates, repairs):
    return jq.ProductionLine(means, buffers, 1, rates, repairs)


@pytest.mark.long
def test_intervals_cover_the_markov_chain():
    right, trials = markov_line(*CASE), 100
    covered = dict.fromkeys(right, 0)
    for seed in range(trials):
        found = jq.simulate(exponential(*CASE), jax.random.key(seed), 4000, 8)
        for name, value in right.items():
            interval = getattr(found, name)
            covered[name] += (interval.low - 1e-12 <= value) & (value <= interval.high + 1e-12)
            assert np.all(interval.stderr < 0.15 * np.maximum(value, 0.1))
    assert min(np.min(count) for count in covered.values()) >= 0.88 * trials


@pytest.mark.long
def test_very_frequent_failures_match_the_markov_chain():
    case = CASE[0], CASE[1], [50.0, 2000.0, 5.0], [0.01, 0.0002, 0.05]
    found = jq.simulate(exponential(*case), KEY, 4000, 8, level=0.9999)
    for name, value in markov_line(*case).items():
        assert np.all((getattr(found, name).low - 1e-12 <= value) & (value <= getattr(found, name).high + 1e-12))


@pytest.mark.long
def test_gamma_times_match_a_plain_simulation():
    line = jq.ProductionLine([1.0, 0.8, 1.1, 0.9], [3, 0, 6], [0.0, 2.0, 0.1, 0.5], [0.02, 0.0, 0.01, 0.0], 6.0)
    found = jq.simulate(line, KEY, 50_000, 8)
    for name, value in plain_line(line, 150_000).items():
        assert_close(getattr(found, name).value, value, 0.02, 0.005)


@pytest.mark.long
def test_a_constant_line_and_its_scenarios():
    found = jq.simulate(jq.ProductionLine([1.0, 2.0, 0.5], [[3], [0]], 0), KEY, 200, 2, quantiles=[0.5, 0.9])
    assert_close(found.throughput.value, [0.5, 0.5], 1e-12)
    assert_close(found.mean_in_buffer.value, [[3, 0], [0, 0]], 1e-12)
    assert_close(found.end_to_end_quantile.value, [[10.5, 10.5], [4.5, 4.5]], 1e-12)
    assert found.warnings == []


@pytest.mark.long
def test_runs_that_are_too_short_say_so():
    filling = jq.simulate(jq.ProductionLine([0.9, 0.8, 1.0], 100_000, 1, 0.01, 1.0), KEY, 4000, 8)
    assert "still filling" in filling.warnings[0]
    assert filling.end_to_end_sojourn.high == np.inf
    assert filling.prob_blocked.high[0] > 0.1
    case = CASE[0], CASE[1], [1e-6, 0.0, 0.0], [1e5, 1.0, 1.0]
    rare = jq.simulate(exponential(*case), KEY, 4000, 8)
    assert "Machines [0] (counting from 0) fail so seldom" in rare.warnings[0]
    assert rare.throughput.low < markov_line(*case)["throughput"] < rare.throughput.high


@pytest.mark.long
def test_derivatives_are_refused():
    with pytest.raises(TypeError, match="Differentiate the model's own measure"):
        jax.grad(lambda mean: jq.simulate(jq.ProductionLine([mean, 1.0], 2), KEY, 64, 2).throughput.value)(1.0)


def test_sizes_are_checked():
    with pytest.raises(ValueError, match=r"buffers must be a whole number.*2\.5"):
        jq.simulate(jq.ProductionLine([1.0, 1.0], 2.5), KEY)
    with pytest.raises(ValueError, match="fewer customers, and more replications"):
        jq.simulate(jq.ProductionLine(np.ones(30), 2), KEY, 10**7)
