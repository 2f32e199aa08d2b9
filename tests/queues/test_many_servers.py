import jax
import mpmath as mp
import numpy as np
import pytest
from scipy import linalg, stats

import jaxq as jq
from jaxq._core.measure import measure
from tests.helpers import assert_close, solve_chain
from tests.oracles import birth_death, erlang_b

SERVERS = np.array([0.1, 0.9, 1.0, 2.5, 7.0, 140.0, 3000.5, 1e6])[:, None]


def test_erlang_b_and_c_match_mpmath_from_a_tenth_of_a_server_to_a_million():
    loads = SERVERS * np.array([1e-9, 1e-3, 0.3, 0.99, 1 - 2.0**-30, 1.001, 3.0, 1e3])
    blocking = np.vectorize(erlang_b)(loads, SERVERS)
    # A probability of exp(-x) cannot be better than x times the rounding of the load.
    slack = 1e-12 + 4e-15 * np.abs(np.log(np.maximum(blocking, 1e-300)))
    assert np.all(np.abs(jq.MMcK(loads, 1.0, SERVERS, SERVERS).prob_blocked() - blocking) <= slack * blocking + 1e-300)
    waiting = np.where(loads < SERVERS, SERVERS * blocking / (SERVERS - loads + loads * blocking), 1.0)
    assert np.all(np.abs(jq.MMc(loads, 1.0, SERVERS).prob_wait() - waiting) <= slack * waiting + 1e-300)


def test_two_derivatives_in_the_number_of_servers():
    blocked = lambda servers: jq.MMcK(8.0, 1.0, servers, servers).prob_blocked()
    exact = lambda c: 8**c * mp.exp(-8) / mp.gammainc(c + 1, 8)
    assert_close([jax.grad(blocked)(10.0), jax.hessian(blocked)(10.0)], [mp.diff(exact, 10, n) for n in (1, 2)], 1e-10)


@pytest.mark.parametrize(("servers", "capacity"), [(1, 1), (3, 4), (3, 40), (200, 230)])
def test_finite_room_matches_its_chain(servers, capacity):
    rates = servers * np.array([0.2, 0.97, 1.0, 1.5, 20.0])
    x = (capacity - servers + 1) / servers / 2
    names = ["prob_blocked", "prob_wait", "mean_in_system", "mean_wait", "throughput"]
    every = measure(lambda self: [getattr(self, name)() for name in names])
    queue = jq.MMcK(rates, 1.0, servers, capacity)
    found = np.array([*every(queue), queue.wait_sf(x), queue.number_sf(4)[:, 4]])
    for row, rate in enumerate(rates):
        pmf, n = birth_death(rate, np.minimum(np.arange(1, capacity + 1), servers)), np.arange(capacity + 1)
        seen, ahead = pmf[:-1] / pmf[:-1].sum(), np.maximum(n[:-1] - servers + 1, 0)
        tail = seen @ stats.poisson.cdf(ahead - 1, servers * x)
        expected = [
            pmf[-1],
            seen[servers:].sum(),
            pmf @ n,
            seen @ ahead / servers,
            rate * pmf[:-1].sum(),
            tail,
            pmf[5:].sum(),
        ]
        assert_close(found[:, row], expected, 1e-11, 1e-300)
        if tail > 1e-6:
            assert_close(jq.MMcK(rate, 1.0, servers, capacity).wait_quantile(1 - tail), x, 1e-8)


@pytest.mark.parametrize(("servers", "patience_rate"), [(1, 1e-3), (3, 0.5), (3, 1e4), (1000, 0.5), (50, 0.02)])
def test_abandonment_matches_its_chain(servers, patience_rate):
    rates, n = servers * np.array([1e-3, 0.5, 0.99, 1.0, 2.0]), np.arange(6000)
    names = ["prob_wait", "prob_abandon", "mean_in_system", "throughput"]
    found = np.array(
        measure(lambda self: [getattr(self, name)() for name in names])(jq.ErlangA(rates, 1.0, servers, patience_rate))
    )
    for row, rate in enumerate(rates):
        queued = np.maximum(n - servers, 0)
        pmf = birth_death(rate, (n - queued + patience_rate * queued)[1:])
        expected = [pmf[servers:].sum(), patience_rate * pmf @ queued / rate, pmf @ n, pmf @ (n - queued)]
        assert_close(found[:, row], expected, 1e-11, 1e-300)


def test_the_wait_with_abandonment_matches_a_tagged_customer():
    rate, servers, theta, x, size = 3.5, 3, 0.4, 0.8, 80
    n = np.arange(servers + size)
    pmf = birth_death(rate, (np.minimum(n, servers) + theta * np.maximum(n - servers, 0))[1:])
    ahead = servers + theta * np.arange(size)
    generator = np.diag(ahead[1:], -1) - np.diag(ahead + theta)
    waiting = pmf[servers:] @ linalg.expm(generator * x)
    served = pmf[:servers].sum() + servers * np.linalg.solve(generator.T, waiting - pmf[servers:])[0]
    queue = jq.ErlangA(rate, 1.0, servers, theta)
    assert_close(
        [queue.wait_sf(x), queue.service_level(x), queue.wait_quantile(1 - waiting.sum())],
        [waiting.sum(), served, x],
        1e-10,
    )
    assert_close(queue.number_sf(5), 1 - np.cumsum(pmf[:6]), 1e-11)


def test_endless_patience_is_erlang_c():
    rates = [0.0, 4.0, 6.0]
    assert_close(jq.ErlangA(rates, 1.0, 5, 0.0).mean_wait(), jq.MMc(rates, 1.0, 5).mean_wait())


def test_the_sojourn_in_mmc_where_its_two_rates_meet():
    queue = jq.MMc(1.0, 1.0, 2)
    assert_close(queue.sojourn_sf(2.0), np.exp(-2) * (1 + 2 / 3))
    assert_close(queue.sojourn_quantile(1 - np.exp(-2) * (1 + 2 / 3)), 2.0)


def test_gimc_with_poisson_arrivals_is_erlang_c_at_many_servers():
    servers, loads = np.array([1, 2, 10, 900])[:, None], np.array([0.5, 0.9, 0.99, 1.2])
    found = jq.GIMc(jq.Exponential(servers * loads), 1.0, servers).mean_wait()
    assert_close(found, jq.MMc(servers * loads, 1.0, servers).mean_wait(), 1e-10)


@pytest.mark.parametrize(("servers", "rate"), [(3, 2.0), (150, 135.0)])
def test_gimc_matches_its_chain(servers, rate):
    def moves(state):
        n, stage = state
        yield from [((n + stage, 1 - stage), 2 * rate)] * (n < servers + 220)
        yield from [((n - 1, stage), min(n, servers))] * (n > 0)

    pmf = solve_chain((0, 0), moves)
    waits = 2 * sum(p for (n, stage), p in pmf.items() if stage and n >= servers)
    queue = jq.GIMc(jq.Erlang(2, 2 * rate), 1.0, servers)
    assert_close([queue.prob_wait(), queue.mean_in_system()], [waits, sum(p * n for (n, _), p in pmf.items())], 1e-10)


def test_the_approximation_is_exact_where_it_should_be():
    arrivals = jq.Exponential([0.7, 2.0])
    assert_close(
        jq.approx.GIGc(arrivals, jq.Gamma(0.5, 2.0), 1).mean_wait(), jq.MG1([0.7, 2.0], jq.Gamma(0.5, 2.0)).mean_wait()
    )
    assert_close(jq.approx.GIGc(arrivals, jq.Exponential(1.0), 3).mean_wait(), jq.MMc([0.7, 2.0], 1.0, 3).mean_wait())


def test_sizes_and_traced_whole_numbers_are_refused():
    with pytest.raises(TypeError, match=r"servers .* plain whole number"):
        jax.jit(lambda servers: jq.GIMc(jq.Exponential(1.0), 1.0, servers).mean_wait())(2)
    with pytest.raises(ValueError, match="100,000"):
        jq.GIMc(jq.Exponential(1.0), 1.0, 10**7)
    with pytest.raises(ValueError, match=r"whole number of servers, but got 2\.5"):
        jq.MMc(1.0, 1.0, 2.5).number_pmf(3)
    with pytest.raises(ValueError, match="at least servers"):
        jq.MMcK(1.0, 1.0, 3, 2)
