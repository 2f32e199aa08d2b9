"""Simulated quantiles, against exact distributions, and the coverage of their confidence intervals."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxq as jq
from jaxq.simulation import quantiles

KEY, PROBS = jax.random.key(0), np.array([0.5, 0.95])


def simulated(model, customers=10_000, probs=PROBS):
    return jq.simulate(model, KEY, customers, level=0.999, quantiles=probs)


def assert_covers(interval, exact, tolerance=0.1):
    assert interval.value.shape == np.shape(exact)
    assert np.all((interval.low <= exact + 1e-9) & (exact - 1e-9 <= interval.high) & (interval.high < np.inf))
    np.testing.assert_allclose(interval.value, exact, rtol=tolerance, atol=1e-9)


def test_pooled_quantiles_are_those_of_each_groups_customers():
    rng = np.random.default_rng(0)
    times, groups = rng.exponential(size=(5, 200)).round(1), rng.integers(2, size=200)
    times[0, :150] = quantiles.ABSENT
    estimate = jax.jit(lambda times: quantiles.pooled_quantiles(times, jnp.array([0.03, 0.5, 0.999]), 2.8, groups, 3))
    found = estimate(times)
    for group in range(2):
        own = times[(groups == group) & (times >= 0)]
        np.testing.assert_array_equal(found.value[group], np.quantile(own, [0.03, 0.5, 0.999], method="inverted_cdf"))
    assert np.all(np.isinf(found.high) == [[False, False, True]] * 2 + [[True] * 3])
    assert np.all(np.isnan(found.value[2]))
    times[1, 0] = np.nan
    assert np.all(np.isnan(estimate(times).value))


def test_thinning_does_not_keep_in_step_with_batches():
    assert np.mean(quantiles.thinned(np.arange(4000) % 2, 4)) == pytest.approx(0.5, abs=0.01)


def test_a_queues_quantiles_have_the_last_axis():
    found = simulated(jq.MMc([0.8, 1.5, 2.5], 1.0, 2))
    stable, exact = jax.tree.map(lambda part: part[:2] if part.ndim else part, found), jq.MMc([[0.8], [1.5]], 1.0, 2)
    assert_covers(stable.wait_quantile, exact.wait_quantile(PROBS))
    assert_covers(stable.sojourn_quantile, exact.sojourn_quantile(PROBS))
    assert found.wait_quantile.high[0, 0] == 0
    assert np.all(found.sojourn_quantile.low[2] == np.inf)


def test_errors_say_what_to_pass():
    def run(rate=0.5, **options):
        return jq.simulate(jq.MMc(rate, 1.0, 1), KEY, 10, **options)

    with pytest.raises(AttributeError, match=r"quantiles=\[0.95, 0.99\]"):
        jax.eval_shape(lambda: run().wait_quantile)
    for bad in (1.0, [0.5, 99], [], [[0.5]]):
        with pytest.raises(ValueError, match="quantiles must be"):
            run(quantiles=bad)
    with pytest.raises(TypeError, match="only one customer"):
        jax.eval_shape(jax.grad(lambda rate: run(rate, quantiles=0.9).wait_quantile.value), 0.5)
    with pytest.raises(ValueError, match="whole numbers"):
        jq.simulate(jq.ClosedNetwork(population=3, demands=[1.0, 2.0], servers=[1, 1.5]), KEY, quantiles=0.5)


@pytest.mark.long
def test_constant_service_gives_an_exact_atom():
    found = simulated(jq.MG1(0.3, jq.Deterministic(1.1)), probs=0.5).sojourn_quantile
    assert found.value.shape == ()
    assert found.low == found.high == 1.1


@pytest.mark.long
def test_blocked_customers_are_left_out():
    assert_covers(simulated(jq.MMcK(3.0, 1.0, 2, 2)).sojourn_quantile, stats.expon.ppf(PROBS))


@pytest.mark.long
def test_each_class_has_its_own_quantiles():
    found = simulated(jq.PriorityMMc([0.3, 0.4], 1.0, 1), probs=[0.95]).wait_quantile
    assert found.value.shape == (2, 1)
    assert found.low[0, 0] < np.log(0.7 / 0.05) / 0.7 < found.high[0, 0] < found.low[1, 0]


@pytest.mark.long
def test_each_period_has_its_own_quantiles():
    # Each period is so long that it is nearly in steady state.
    rates = np.array([0.5, 1.0, 1.3])
    day = jq.TimeVaryingMMc(rates, 1.0, [2, 2, 2], period=2000.0)
    found = simulated(day, 20_000)
    assert_covers(found.sojourn_quantile, jq.MMc(rates[:, None], 1.0, 2).sojourn_quantile(PROBS))
    np.testing.assert_allclose(found.mean_wait.value, jq.simulate(day, KEY, 20_000).mean_wait.value, rtol=1e-12)


def line(servers=(1, 1)):
    return jq.OpenNetwork([0.6, 0.0], [[0, 1], [0, 0]], 1.0, servers=list(servers))


@pytest.mark.long
def test_an_open_network_follows_its_customers():
    # With one server at the first node nobody is overtaken before the last, so the two sojourns are independent.
    found, first, second = simulated(line((1, 2))), jq.MMc(0.6, 1.0, 1), jq.MMc(0.6, 1.0, 2)
    assert_covers(found.wait_quantile, np.array([first.wait_quantile(PROBS), second.wait_quantile(PROBS)]))
    assert_covers(found.sojourn_quantile, np.array([first.sojourn_quantile(PROBS), second.sojourn_quantile(PROBS)]))
    rng, size = np.random.default_rng(0), 10**6
    waits = (rng.random(size) < float(second.prob_wait())) * rng.exponential(1 / 1.4, size)
    total = rng.exponential(1 / 0.4, size) + waits + rng.exponential(1.0, size)
    assert_covers(found.end_to_end_quantile, np.quantile(total, PROBS))
    np.testing.assert_allclose(found.mean_wait.value, jq.simulate(line((1, 2)), KEY, 10_000).mean_wait.value, 1e-12)


MIDPOINTS = (np.arange(200) + 0.5) / 200


@pytest.mark.long
@pytest.mark.parametrize(
    "network",
    [
        jq.OpenNetwork([0.5, 0.2], [[0.3, 0.5], [0.2, 0]], [1.0, 0.4], servers=[2, 1], service_scvs=[0.0, 2.0]),
        jq.ClosedNetwork(population=7, demands=[1.0, 2.0, 0.5], think_time=2.0, servers=[1, 3, np.inf]),
        jq.MulticlassNetwork(populations=[2, 3], demands=[[1.0, 0.2], [0.3, 0.6]], think_times=[1.0, 0.0]),
    ],
    ids=["open", "closed", "multiclass"],
)
def test_a_networks_quantiles_average_to_its_means(network):
    found = simulated(network, 2000, MIDPOINTS)
    for name, mean in (("wait", "mean_wait"), ("sojourn", "mean_sojourn"), ("end_to_end", "end_to_end_sojourn")):
        average = np.mean(getattr(found, f"{name}_quantile").value, axis=-1)
        np.testing.assert_allclose(average, getattr(found, mean).value, rtol=0.025)


@pytest.mark.long
def test_a_closed_network_serves_in_order():
    # With no think time, a customer at the only node waits for all of the others.
    found = simulated(jq.ClosedNetwork(population=5, demands=[1.0], servers=2))
    assert_covers(found.wait_quantile, stats.gamma.ppf(PROBS, 3, scale=0.5)[None])


@pytest.mark.long
@pytest.mark.parametrize("kind", ["queue", "line"])
def test_coverage(kind):
    probs = np.array([0.5, 0.95, 0.99])
    if kind == "queue":
        model, name = jq.MMc(1.6, 1.0, 2), "sojourn_quantile"
        exact = model.sojourn_quantile(probs)
    else:
        model, name, exact = line(), "end_to_end_quantile", stats.gamma.ppf(probs, 2, scale=1 / 0.4)
    run = jax.jit(lambda key: getattr(jq.simulate(model, key, 2000, 8, quantiles=probs), name))
    found = [run(key) for key in jax.random.split(KEY, 300)]
    coverage = np.mean([(each.low <= exact) & (exact <= each.high) for each in found], axis=0)
    assert np.all(coverage > 0.91)
    assert coverage[0] < 0.99
