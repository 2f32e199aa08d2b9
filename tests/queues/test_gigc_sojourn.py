"""The sojourn time of `GIGc` on each route, beside other exact models and Gauss's rule."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxq as jq
from tests.helpers import assert_close, finite_difference, long

H2 = jq.HyperExponential([0.8, 0.2], [1.6, 0.4])
TIMES, LEVELS = np.array([0, 1e-3, 0.7, 4, 30]), np.array([0, 1e-4, 0.5, 0.99, 1 - 1e-7])


@pytest.mark.long
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_exponential_service_from_light_to_heavy_traffic(unit):
    rates = np.array([[1e-3], [0.7], [1 - 1e-6], [1.5]]) * 7 / unit
    queue, right = jq.GIGc(jq.Exponential(rates), jq.Exponential(1 / unit), 7), jq.MMc(rates, 1 / unit, 7)
    assert_close(queue.sojourn_sf(TIMES * unit), right.sojourn_sf(TIMES * unit), 1e-8)
    assert_close(queue.sojourn_quantile(LEVELS), right.sojourn_quantile(LEVELS), 1e-7)


@pytest.mark.long
@pytest.mark.parametrize(
    ("arrivals", "service"),
    [
        (jq.Exponential(0.8), jq.PhaseType([0.5, 0.3], [[-2.0, 1.0], [0.0, -1.0]])),
        (jq.Exponential(0.8), jq.Erlang(30, 30.0)),
        (jq.Exponential(0.8), jq.Gamma(2.5, 0.4)),
        (jq.Exponential(0.8), jq.Deterministic(0.9)),
        (jq.MAP([[-0.8]], [[0.8]]), jq.Deterministic(0.9)),
    ],
    ids=["with zeros", "narrow", "one server", "in turn", "Crommelin"],
)
def test_one_server_matches_mg1(arrivals, service):
    queue, right = jq.GIGc(arrivals, service, 1), jq.MG1(0.8, service)
    assert_close(queue.sojourn_sf(TIMES), right.sojourn_sf(TIMES), 0, 1e-7)
    assert_close(queue.sojourn_quantile(LEVELS[:-1]), right.sojourn_quantile(LEVELS[:-1]), 1e-5)


@pytest.mark.long
def test_any_arrivals_with_exponential_service_and_an_unstable_queue():
    arrivals = jq.Gamma(0.5, 1.0)
    found = jq.GIGc(arrivals, jq.Exponential(1.0), 3).sojourn_quantile(0.9)
    assert_close(found, jq.GIMc(arrivals, 1.0, 3).sojourn_quantile(0.9))
    unstable = jq.GIGc(arrivals, jq.LogNormal(1.0, 1.0), 2)
    assert [unstable.sojourn_cdf(5.0), unstable.sojourn_quantile(0.5)] == [0, np.inf]


@pytest.mark.parametrize(
    ("service", "peers", "atoms"),
    [
        long(jq.LogNormal(-0.5, 1.0), [(1, stats.lognorm(1.0, scale=np.exp(-0.5)))], []),
        long(jq.Pareto(3.0, 0.6), [(1, stats.pareto(3.0, scale=0.6))], []),
        long(jq.Shifted(jq.Gamma(0.3, 2.0), 0.4), [(1, stats.gamma(0.3, 0.4, 2.0))], []),
        long(
            jq.Mixture([0.3, 0.3, 0.4], [jq.Deterministic(0.5), jq.LogNormal(0.5, 1e-3), jq.Uniform(0.2, 1.4)]),
            [(0.3, stats.lognorm(1e-3, scale=np.exp(0.5))), (0.4, stats.uniform(0.2, 1.2))],
            [(0.3, 0.5)],
        ),
        long(jq.Empirical([0.0, 0.7, 2.5], [1, 2, 1]), [], [(0.25, 0.0), (0.5, 0.7), (0.25, 2.5)]),
    ],
    ids=["lognormal", "Pareto", "shifted", "mixture", "sample"],
)
def test_a_fitted_wait_is_added_to_the_true_service_time(service, peers, atoms):
    queue = jq.GIGc(jq.Exponential(4.0), service, 5)
    # Gauss's rule, with its nodes drawn towards the ends, where a quantile function is steep.
    nodes, weights = np.polynomial.legendre.leggauss(100)
    nodes, weights = stats.beta.cdf((nodes + 1) / 2, 4, 4), stats.beta.pdf((nodes + 1) / 2, 4, 4) * weights / 2

    def tail(x):
        """The mean of `P(W > x - S)`, over the quantiles of each part of `S`."""
        total = sum(share * queue.wait_sf(np.full(len(nodes), x - point))[0] for share, point in atoms)
        for share, peer in peers:
            late = queue.wait_sf(np.maximum(x - peer.ppf(peer.cdf(x) * nodes), 0)) @ weights
            total += share * (peer.cdf(x) * late + peer.sf(x))
        return total

    assert_close([queue.sojourn_sf(x) for x in (0.0, 0.7, 3.0)], [tail(x) for x in (0.0, 0.7, 3.0)], 0, 1e-8)
    assert_close(tail(float(queue.sojourn_quantile(0.95))), 0.05, 0, 1e-8)
    light = jq.GIGc(jq.Exponential(1e-3), service, 5)
    assert_close([light.sojourn_quantile(p) for p in (0.1, 0.6, 0.999)], service.quantile([0.1, 0.6, 0.999]), 1e-9)


@pytest.mark.long
def test_a_quantile_on_an_atom_moves_with_it():
    def quantile(point, p):
        return jq.GIGc(jq.Exponential(3.0), jq.Empirical(point * np.array([1.0, 3.0])), 5).sojourn_quantile(p)

    both = jax.jit(jax.value_and_grad(quantile))
    assert_close(both(0.5, 0.3), [0.5, 1.0])
    assert_close(both(0.5, 0.97)[1], finite_difference(lambda point: both(point, 0.97)[0], 0.5), 1e-6)


@pytest.mark.long
def test_where_nobody_waits_it_is_the_service_time():
    def quantile(high, p):
        return jq.GIGc(jq.Uniform(1.0, 2.0), jq.Uniform(0.0, high), 4).sojourn_quantile(p)

    both = jax.jit(jax.value_and_grad(quantile))
    assert_close([both(3.0, 0.9), both(3.0, 1.0)], [[2.7, 0.9], [3.0, 1.0]], 1e-9)
