"""Several servers with any distributions, beside published values, other exact models and long simulations."""

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxq as jq
from tests.helpers import assert_close, compilations, finite_difference, long

H2 = jq.HyperExponential([0.8, 0.2], [1.6, 0.4])
BURSTS = jq.MMPP([1, 4], [[-0.05, 0.05], [0.2, -0.2]])


def test_phase_type_service_with_its_derivative():
    wait = jax.value_and_grad(lambda rate: jq.GIGc(jq.Exponential(rate), H2, 10).mean_wait())
    (values, derivatives) = jax.jit(jax.vmap(wait))(np.array([8.0, 10.0, 12.0]))
    assert_close(values, [0.2929743650, np.inf, np.inf], 1e-9)
    assert_close(
        derivatives,
        [finite_difference(lambda rate: jq.GIGc(jq.Exponential(rate), H2, 10).mean_wait(), 8.0), 0, 0],
        1e-7,
    )


def test_bursts():
    assert_close(jq.GIGc(BURSTS, jq.Exponential(1), 3).mean_wait(), 1.5068055486, 1e-9)


@pytest.mark.parametrize("arrivals", [jq.MAP([[-9.0]], [[9.0]]), long(jq.Exponential(9))], ids=["Crommelin", "in turn"])
def test_constant_service(arrivals):
    assert_close(jq.GIGc(arrivals, jq.Deterministic(1), 10).mean_wait(), 0.34458205, 1e-8)


@pytest.mark.long
def test_the_two_routes_for_constant_service_have_one_distribution():
    stages = jq.MAP([[-5.0, 5.0], [0.0, -5.0]], [[0.0, 0.0], [5.0, 0.0]])
    one, other = (jq.GIGc(arrivals, jq.Deterministic(1), 3) for arrivals in (stages, jq.Erlang(2, 5.0)))
    assert_close(one.wait_sf([0, 0.4, 2.5]), other.wait_sf([0, 0.4, 2.5]), 0, 1e-7)
    assert_close(one.wait_quantile(0.95), other.wait_quantile(0.95), 1e-6)


def test_exponential_service_from_light_to_heavy_traffic_and_in_a_batch_of_servers():
    servers, loads = np.array([[1], [7], [200]]), np.array([0.3, 0.9, 1 - 1e-6])
    found = jq.GIGc(jq.Exponential(1e6 * loads * servers), jq.Exponential(1e6), servers).mean_wait()
    assert_close(found, jq.MMc(1e6 * loads * servers, 1e6, servers).mean_wait(), 1e-8)


@pytest.mark.long
def test_a_fit_for_bursty_traffic():
    queue = jq.GIGc(jq.Gamma(1 / 9, 9 / 17), jq.Gamma(4 / 9, 9 / 4), 32)
    assert_close(queue.mean_wait(), 0.028, 0.03)


@pytest.mark.long
def test_fits_for_regular_arrivals():
    loads = np.array([0.6, 0.85, 0.999])
    found = jq.GIGc(jq.from_scv(0.1 / loads, 0.0), jq.from_scv(1.0, 1.0), 10).mean_wait()
    assert_close(found, jq.GIMc(jq.Deterministic(0.1 / loads), 1.0, 10).mean_wait(), 0.01)


@pytest.mark.long
def test_a_fit_where_most_services_take_no_time():
    servers, rates = np.array([5, 20, 50]), np.array([2.5, 15, 45])
    found = jq.GIGc(jq.Exponential(10 * rates), jq.Empirical([0, 1], [0.9, 0.1]), servers).mean_wait()
    assert_close(found, jq.GIGc(jq.Exponential(rates), jq.Deterministic(1), servers).mean_wait(), 0.03)


@pytest.mark.long
def test_a_fit_whose_variance_lies_in_a_far_tail():
    probs, means = [0.9, 0.1 - 1e-9, 1e-9], np.array([0.5, 5, 6e4])
    dists = jq.Mixture(probs, [jq.Gamma(1.0, mean) for mean in means]), jq.HyperExponential(probs, 1 / means)
    arrivals = jq.Exponential(np.array([0.5, 1, 1.5, 2, 2.1]))
    assert_close(*(jq.GIGc(arrivals, dist, 2).mean_wait() for dist in dists), 0.05)
    assert jq.GIGc(jq.Exponential(0.5), jq.Pareto(1.2, 1 / 6), 2).mean_wait() == np.inf


@pytest.mark.long
def test_fewest_servers_for_bursty_traffic():
    def wait(servers):
        return jq.GIGc(jq.Gamma(1 / 9, 9 / 17), jq.Gamma(4 / 9, 9 / 4), servers).mean_wait()

    assert int(jq.fewest_servers(wait, 0.01, upper=64).x) == 36


@pytest.mark.long
def test_fierce_bursts_at_a_constant_service():
    queue = jq.GIGc(jq.MMPP([0, 100], [[-0.01, 0.01], [1, -1]]), jq.Deterministic(1.0), 2)
    found = jq.simulate(queue, jax.random.key(0), 1_000_000, 16, level=0.999).mean_wait
    assert found.low < queue.mean_wait() < found.high < 110


def test_simulation_of_bursts():
    queue = jq.GIGc(BURSTS, jq.Exponential(1), 3)
    found = jq.simulate(queue, jax.random.key(0), 30_000, 8, level=0.999).mean_wait
    assert found.low < 1.5068055486 < found.high < 2


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jq.GIGc(jq.Exponential(40), jq.Erlang(10, 10), 50), "too many to solve exactly. Give fit=True"),
        (lambda: jq.GIGc(jq.Gamma(2, 1), jq.Gamma(2, 1), 50_000), "even for a fit"),
        (lambda: jq.GIGc(jq.Exponential(1), H2, 2.5), "whole number"),
        (lambda: jq.MMPP([1, 2], [[-1, 2], [1, -1]]), "must sum to 0"),
        (lambda: jq.MMPP([1, 2], [[0, 0], [1, -1]]), "from state 0 to state 1 and back"),
        (lambda: jq.MAP([[-1, 1], [1, -1]], np.zeros((2, 2))), "nobody arrives"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_new_number_of_servers_seldom_compiles():
    service = jq.HyperExponential([0.5, 0.5], [2.0, 2.0])
    wait = lambda servers, service=service: jq.GIGc(jq.Exponential(4.5), service, servers).mean_wait()
    wait(5), wait(1, jq.LogNormal(0.0, 1.0))
    with compilations() as seen:
        found = [float(wait(servers)) for servers in range(5, 17)]
        assert [float(wait(servers, jq.LogNormal(0.0, 1.0))) for servers in (2, 3)] == [np.inf] * 2
    assert not seen
    assert_close(found, jq.MMc(4.5, 2.0, np.arange(5, 17)).mean_wait(), 1e-9)


def test_a_queue_made_unstable_is_solved_once_its_parameters_change():
    unstable = jq.GIGc(jq.Exponential(4.0), jq.Gamma(1.0, 1.0), 2)
    assert unstable.wait_sf(1.0) == 1
    stable = eqx.tree_at(lambda queue: queue.arrivals.rate, unstable, 1.0)
    assert_close(stable.mean_wait(), 1 / 3, 1e-4)
