import ciw
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxq as jq
from jaxq.simulation._networks import draws
from tests.helpers import assert_close, finite_difference, long
from tests.oracles import standard_means

KEY, LINE = jax.random.key(0), np.eye(3, k=1)
REWORK = np.array([[0.1, 0.5, 0.3], [0, 0, 0.8], [0.2, 0, 0]])
MEASURES = ["mean_wait", "mean_sojourn", "mean_in_queue", "mean_in_system", "throughput", "utilization"]


@pytest.mark.parametrize(
    "network",
    [
        jq.OpenNetwork([1, 0.2, 0], REWORK, [0.5, 2, 0.6], [1, 3, 1]),
        long(jq.ClosedNetwork([4, 0.3, 0, 1], 20, 10, [8, 1, 1, np.inf])),
        long(jq.ClosedNetwork([[4, 1], [4, 0.5]], 2000, 12, [500, 130])),
        long(jq.MulticlassNetwork([[0.1, 0.4], [0.3, 0.2]], [5, 3], [2, 0])),
    ],
    ids=lambda network: type(network).__name__,
)
def test_every_measure_agrees_with_the_exact_model(network):
    run = jq.simulate(network, KEY, 30_000)
    for name in [*MEASURES, "end_to_end_sojourn"]:
        found, right = getattr(run, name), getattr(network, name)()
        reach = 2 * (found.high - found.low) + 1e-12
        assert np.shape(found.value) == right.shape
        assert np.all(np.abs(found.value - right) <= reach), name
    assert np.all(run.throughput.high - run.throughput.low < 0.02 * network.throughput())
    assert not run.warnings


def test_gamma_draws_have_their_distribution_and_its_derivative():
    scvs = np.repeat([0.01, 0.9, 1.0, 6.0], 40_000)
    found = np.asarray(jax.jit(draws.unit_gammas)(KEY, scvs))
    for scv in np.unique(scvs):
        assert stats.kstest(found[scvs == scv], stats.gamma(1 / scv, scale=scv).cdf).pvalue > 1e-3
    quantiles = lambda scv: stats.gamma(1 / scv, scale=scv).ppf([0.1, 0.6, 0.99])
    assert_close(jax.jit(draws.derivatives_in_scv)(quantiles(2.0), 2.0), finite_difference(quantiles, 2.0), 1e-7)


@pytest.mark.long
def test_gamma_times_agree_with_exact_queues_and_with_ciw():
    run = jq.simulate(jq.OpenNetwork([1, 0, 0], LINE, [0.7, 1.6, 0.6], [1, 2, 1], 0.5, [0.25, 3, 0]), KEY)
    first = standard_means("E2", "E4", 0.7)
    assert np.all(np.abs(np.array([run.mean_wait.value[0], run.prob_wait.value[0]]) - first[:2]) < 0.01)

    ciw.seed(0)
    services = [ciw.dists.Gamma(4, 0.7 / 4), ciw.dists.Gamma(1 / 3, 4.8), ciw.dists.Deterministic(0.6)]
    arrivals = [ciw.dists.Gamma(2, 0.5), None, None]
    peer = ciw.Simulation(
        ciw.create_network(arrivals, service_distributions=services, number_of_servers=[1, 2, 1], routing=LINE.tolist())
    )
    peer.simulate_until_max_customers(60_000)
    for node in (1, 2):
        visits = sorted(
            (visit.arrival_date, visit.waiting_time) for visit in peer.get_all_records() if visit.node == node + 1
        )
        waits = np.array(visits)[:60_000, 1].reshape(20, -1)
        for found, batches in ((run.mean_wait, waits.mean(1)), (run.prob_wait, (waits > 0).mean(1))):
            assert abs(found.value[node] - batches.mean()) < 4 * stats.sem(batches)


@pytest.mark.long
def test_ties_overload_and_idle_nodes():
    line = lambda rate, means: jq.simulate(jq.OpenNetwork([rate, 0, 0], LINE, means, 1, 0, 0), KEY, 2000)
    assert_close([line(1, 0.9).prob_wait.value, line(1, 0.9).mean_wait.value], np.zeros((2, 3)), atol=1e-12)
    full = line(1, [0.1, 1.3, 1.3 / 3])
    assert_close([full.mean_wait.value, full.prob_wait.value], [[0, np.inf, 0], [0, 1, 0]], atol=1e-12)
    assert_close([full.throughput.value, full.utilization.value], [[1, 1 / 1.3, 1 / 1.3], [0.1, 1.3, 1 / 3]], 2e-3)
    assert full.end_to_end_sojourn.value == np.inf
    empty = line(0, [1, 2, 3])
    assert_close(empty.utilization.high, np.zeros(3))
    assert_close([empty.mean_sojourn.high, empty.mean_in_system.high, empty.throughput.high], np.eye(3, 1) * [1, 2, 3])


@pytest.mark.long
@pytest.mark.parametrize(
    "network",
    [
        jq.OpenNetwork([1, 0, 0], [[0, 0.998, 0.002], [0.1, 0, 0], [0, 0, 0]], [0.7, 1.0, 100], [1, 7, 1]),
        jq.ClosedNetwork([1, 0.9, 0.5], 30, 10, [1, 1, 4]),
    ],
    ids=["rare visits and rare waits", "closed"],
)
def test_the_confidence_intervals_cover(network):
    interval = jax.vmap(lambda key: jq.simulate(network, key, 5000, 8).mean_wait)(jax.random.split(KEY, 100))
    covered = np.mean((interval.low <= network.mean_wait()) & (network.mean_wait() <= interval.high), axis=0)
    assert np.all(covered > 0.87)
    assert np.all(interval.high < np.inf)
    assert interval.high[:, 0].mean() < 1.3 * network.mean_wait()[0]


@pytest.mark.long
def test_a_short_run_says_so():
    for network in (
        jq.OpenNetwork([1, 0, 0], LINE, [[0.5, 0.999, 0.5], [0.5, 1.001, 0.8]]),
        jq.ClosedNetwork([1, 1], 1000),
    ):
        run = jq.simulate(network, KEY, 2000)
        assert "shorter than" in " ".join(run.warnings)
        assert np.all(run.mean_wait.high == np.inf)


@pytest.mark.long
def test_a_loop_that_is_seldom_entered_traps_nobody():
    network = jq.OpenNetwork([1, 0, 0], [[0, 1e-4, 0], [0, 0, 1], [0, 0.995, 0]], [0.5, 1, 1])
    run = jq.simulate(network, KEY, 4000, 512)
    assert np.all(np.abs(run.throughput.value - network.throughput()) < 4 * run.throughput.stderr)
    assert "never reached" in " ".join(run.warnings)
    assert np.all(run.mean_wait.high[1:] == np.inf)


@pytest.mark.long
def test_an_empty_class_shows_nothing_of_its_waits():
    run = jq.simulate(jq.MulticlassNetwork([[1, 2], [3, 1]], [1, 0], 1), KEY, 1000)
    assert_close([run.mean_wait.low, run.mean_wait.high], [[[0, 0], [0, 0]], [[0, 0], [np.inf, np.inf]]])
    assert run.throughput.high[1] == 0


def with_rework(x):
    return jq.OpenNetwork([x[0], 0, 0], REWORK, x[1:], [1, 3, 1])


@pytest.mark.long
@pytest.mark.parametrize(
    ("make", "x"),
    [
        (lambda x: jq.OpenNetwork([x[0], 0, 0], LINE, x[1:], [1, 3, 1]), [1.0, 0.5, 2.0, 0.6]),
        (with_rework, [1.0, 0.5, 2.5, 0.7]),
        (lambda x: jq.ClosedNetwork(x[:2], 20, x[2], jnp.stack([x[3], 1])), [4.0, 0.5, 10.0, 6.5]),
    ],
    ids=["line", "rework", "closed"],
)
def test_derivatives_match_the_exact_ones(make, x):
    simulated = lambda x: jq.simulate(make(x), KEY).end_to_end_sojourn.value
    exact = jax.grad(lambda x: make(x).end_to_end_sojourn())(np.array(x))
    assert_close(jax.grad(simulated)(np.array(x)), exact, 0.03)


@pytest.mark.long
def test_half_a_server_doubles_the_least_demand():
    wait = lambda demand: jq.simulate(jq.ClosedNetwork([demand, 2], 8, 0, [0.5, 2]), KEY, 20_000).mean_wait.value[0]
    assert_close(jax.jvp(wait, (0.0,), (1.0,)), [0, 1], 0.02)


@pytest.mark.long
def test_derivatives_in_an_scv_and_those_that_are_refused():
    def wait(rates, routing, mean, scvs):
        return jq.simulate(jq.OpenNetwork(rates, routing, mean, service_scvs=scvs), KEY, 20_000).mean_wait.value[0]

    derivatives = lambda rates: jax.grad(wait, range(4))(np.array(rates), np.eye(2, k=1), 0.5, np.array([2.0, 0.0]))
    rates, routing, _, scvs = derivatives([1.0, 0.0])
    assert_close([scvs[0], rates[0]], [0.25, 1.5], 0.05)  # Pollaczek and Khinchine
    assert np.isnan([*routing.ravel(), rates[1], scvs[1]]).all()
    rates, _, mean, _ = derivatives([1.0, 0.2])
    assert np.isnan(rates).all()
    assert_close(mean, 4.5, 0.05)
    line = lambda mean: jq.simulate(jq.OpenNetwork([1.0], [[0]], mean), KEY, 100).mean_wait.value[0]
    assert np.isnan(jax.hessian(line)(0.5))
    with pytest.raises(TypeError, match="several classes"):
        jax.grad(lambda z: jq.simulate(jq.MulticlassNetwork([[1], [2]], [2, 2], z), KEY, 100).throughput.value[0])(1.0)


@pytest.mark.parametrize(
    ("network", "customers", "message"),
    [
        (jq.OpenNetwork([1], [[0]], 1, 2.5), 100, "servers must be a whole number"),
        (jq.MulticlassNetwork([[1]], [2.5], method="schweitzer"), 100, "populations must be a whole number"),
        (jq.ClosedNetwork(np.ones(999), 3), 10**5, "999 nodes may have at most 100,000 customers"),
    ],
)
def test_what_cannot_be_simulated_is_named(network, customers, message):
    with pytest.raises(ValueError, match=message):
        jq.simulate(network, KEY, customers)
