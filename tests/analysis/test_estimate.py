import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxq as jq
from tests.helpers import assert_close

SAMPLES = np.random.default_rng(0).exponential([[1.0], [0.5]], (2, 100))
wait = lambda service: jq.MG1(1.0, service).mean_wait()


def test_the_delta_interval_of_a_negative_mean_is_students():
    result = jq.estimate(lambda sample: -sample.mean, SAMPLES[0], method="delta", level=0.9)
    expected = stats.ttest_1samp(-SAMPLES[0], 0).confidence_interval(0.9)
    assert_close([result.stderr, result.low, result.high], [stats.sem(SAMPLES[0]), *expected], 1e-10)


def test_two_samples_and_array_values_match_the_jackknife():
    bound = lambda a, s: (a.var(-1) + s.var(-1)) / (2 * (a.mean(-1) - s.mean(-1)))
    interarrivals, services = np.random.default_rng(1).exponential([[1.0], [0.5]], (2, 1000))
    without_one = lambda x: np.broadcast_to(x, (1000, 1000))[~np.eye(1000, dtype=bool)].reshape(1000, 999)
    variance = 999 * (
        bound(without_one(interarrivals), services).var() + bound(interarrivals, without_one(services)).var()
    )
    result = jq.estimate(lambda a, s: jq.approx.kingman_bound(a, s) * jnp.array([1, 2]), interarrivals, services)
    assert_close(result.stderr, np.sqrt(variance) * np.array([1, 2]), 0.02)
    assert np.all((result.low < result.value) & (result.value < result.high))


@pytest.mark.long
def test_bootstrap_intervals_cover_the_true_wait():
    samples = np.random.default_rng(2).exponential(0.5, (2000, 100))
    keys = jax.random.split(jax.random.key(0), 2000)
    result = jax.vmap(lambda x, key: jq.estimate(wait, x, key=key, resamples=199))(samples, keys)
    assert 0.91 < np.mean((result.low < 0.5) & (result.high > 0.5)) < 0.98


def test_unstable_resamples_are_reported():
    with pytest.warns(jq.EstimateWarning, match="unstable in .*% of the resamples"):
        result = jq.estimate(wait, SAMPLES[0] * 0.95 / SAMPLES[0].mean())
    assert 0.1 < result.unstable_share < 0.5
    assert 0 < result.low < result.value < result.high == np.inf
    with pytest.warns(jq.EstimateWarning):
        result = jq.estimate(wait, SAMPLES[0] * 1.05 / SAMPLES[0].mean())
    assert result.low < result.value == np.inf


def test_too_little_data_is_reported():
    with pytest.warns(jq.EstimateWarning, match="Too few"):
        jq.estimate(wait, SAMPLES[1, :5], method="delta")
    with pytest.warns(jq.EstimateWarning, match="all equal"):
        result = jq.estimate(wait, np.full(100, 0.5))
    assert_close([result.low, result.high], [0.25, 0.25])
    with pytest.raises(ValueError, match="too few"):
        jq.estimate(wait, [0.5])


def at_load(load, size=300):
    times = np.random.default_rng(3).exponential(1.0, size)
    return times * load / times.mean()


@pytest.mark.filterwarnings("ignore::jaxq.EstimateWarning")
@pytest.mark.parametrize("method", ["bootstrap", "delta"])
def test_intervals_at_the_end_of_a_range(method):
    # The probability of waiting is the load up to 1, so the lower bound is the load's own.
    for load in (0.99, 1.01):
        times = at_load(load)
        result = jq.estimate(lambda service: jq.MG1(1.0, service).prob_wait(), times, method=method)
        assert abs(result.low - (load - 1.96 * stats.sem(times))) < 0.025
        assert result.high >= 1


@pytest.mark.filterwarnings("ignore::jaxq.EstimateWarning")
def test_a_nearly_unstable_sample_leaves_room_for_a_short_wait():
    times = at_load(0.99, 100)
    result = jq.estimate(lambda sample: jnp.array([1, -1]) * wait(sample), times)
    assert result.low[0] < wait(jq.Empirical(times * (1 - 1.5 * stats.sem(times))))
    assert result.high[0] == -result.low[1] == np.inf


@pytest.mark.filterwarnings("ignore::jaxq.EstimateWarning")
def test_what_the_sample_seldom_or_never_shows_is_not_ruled_out():
    late = lambda sample: sample.weights @ (sample.samples > jnp.array([[98.5], [99.5]])).T
    result = jq.estimate(late, np.arange(100.0))
    exact = stats.beta.ppf(0.975, [2, 1], [99, 100])  # Clopper and Pearson's, for 1 and 0 in 100
    assert_close(result.high, exact, 0.15)


def test_an_array_of_levels():
    mean = lambda sample: -sample.mean
    result = jq.estimate(mean, SAMPLES[0], level=[0.9, 0.99], method="delta")
    for i, level in enumerate([0.9, 0.99]):
        expected = stats.ttest_1samp(-SAMPLES[0], 0).confidence_interval(level)
        assert_close([result.low[i], result.high[i]], expected, 1e-10)
    with pytest.warns(jq.EstimateWarning, match="too few resamples"):
        result = jq.estimate(mean, SAMPLES[0], level=[0.9, 0.999, 0.99999])
    assert np.all((np.diff(result.low) < 0) & (np.diff(result.high) > 0))
    with pytest.raises(ValueError, match=r"level has shape \(2,\)"):
        jq.estimate(lambda sample: sample.mean * jnp.ones(3), SAMPLES[0], level=[0.9, 0.99])
