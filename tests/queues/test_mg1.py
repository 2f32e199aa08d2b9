import jax
import mpmath as mp
import numpy as np
import pytest
from scipy import stats

import jaxq as jq
from tests.helpers import assert_close, assert_matches_table, reference, stationary
from tests.tables import TwoStages


def count_pmf(name, rate, size):
    """The probability of each number of arrivals in a service, from closed forms, in mpmath."""
    j, rate = range(size), mp.mpf(rate)
    poisson = lambda mean: [mp.exp(-mean) * mean**k / mp.factorial(k) for k in j]
    binomial = lambda shape, x: [mp.binomial(k + shape - 1, k) * x**k / (1 + x) ** (k + shape) for k in j]
    mix = lambda p, a, b: [p * x + (1 - p) * y for x, y in zip(a, b, strict=True)]
    if name == "inverse Gaussian":  # mean 1, shape 2: Sichel's distribution
        root = mp.sqrt(1 + rate)
        bessel = [mp.besselk(0.5, 2 * root)] * 2
        for k in j:
            bessel.append(bessel[-2] + (k + 0.5) / root * bessel[-1])
        return [2 * mp.e**2 * mp.sqrt(root / mp.pi) * (rate / root) ** k * bessel[k] / mp.factorial(k) for k in j]
    return {
        "deterministic": lambda: poisson(rate),
        "gamma": lambda: binomial(mp.mpf(0.25), 4 * rate),
        "erlang": lambda: binomial(2, rate / 2),
        "two branches": lambda: mix(0.5, binomial(1, rate / 2), binomial(1, 1.5 * rate)),
        "two points": lambda: mix(0.5, poisson(rate / 2), poisson(1.5 * rate)),
    }[name]()


@pytest.mark.parametrize(
    ("name", "dist"),
    [
        ("deterministic", jq.Deterministic(1.0)),
        ("gamma", jq.Gamma(0.25, 4.0)),
        ("gamma", jq.from_moments(1.0, 5.0, 45.0)),
        ("erlang", jq.Coxian([2.0, 2.0], [1.0])),
        ("erlang", jq.ThreeMoment(1.0, 1.5, 3.0)),
        ("two branches", jq.HyperExponential([0.5, 0.5], [2.0, 1 / 1.5])),
        ("erlang", jq.PhaseType([1, 0], [[-2, 2], [0, -2]])),
        ("two points", jq.Shifted(jq.Mixture([0.5, 0.5], [jq.Deterministic(0.0), jq.Uniform(1.0, 1.0)]), 0.5)),
        ("two points", jq.Empirical([0.5, 1.5])),
        ("inverse Gaussian", jq.InverseGaussian(1.0, 2.0)),
    ],
)
def test_far_tails_match_the_balance_equations_in_high_precision(name, dist):
    n, rates = 150, [2.0**-6, 0.375, 1 - 2.0**-10]
    queue = jq.MG1(rates, dist)
    found = np.array(jax.jit(lambda queue: (queue.number_pmf(n), queue.number_sf(n)))(queue))
    smallest = 1.0
    for row, rate in enumerate(rates):
        with mp.workdps(700):
            a, p = count_pmf(name, rate, n + 1), [1 - mp.mpf(rate)]
            for k in range(n):
                p.append((p[k] - p[0] * a[k] - mp.fdot(p[1:], a[k:0:-1])) / a[0])
            exact = np.array([p, [1 - mp.fsum(p[: k + 1]) for k in range(n + 1)]], float)
        assert_close(found[:, row], exact, 1e-10, 1e-150)
        smallest = min(smallest, exact.min())
    assert smallest < 1e-100
    assert found.min() >= 0


def test_a_bare_transform_gives_the_distribution_to_an_absolute_error():
    bare, phases = (jq.MG1(0.3, dist).number_pmf(200) for dist in (TwoStages(0.5, 2.0), jq.Coxian([2, 0.5], [1])))
    assert_close(bare, phases, 0, 1e-12)
    assert bare.min() >= 0


def test_short_idle_unstable_and_long():
    queue = jq.MG1([0.0, 0.5, 1.0], jq.Exponential(1.0))
    assert_close(queue.number_pmf(0), [[1], [0.5], [0]])
    assert_close(queue.number_sf(1), [[0, 0], [0.5, 0.25], [1, 1]], atol=1e-150)
    value, derivative = jax.value_and_grad(lambda rate: jq.MG1(rate, jq.Exponential(1.0)).number_sf(999)[-1])(0.8)
    assert_close([value, derivative], [0.8**1000, 1000 * 0.8**999], 1e-9)
    with pytest.raises(ValueError, match="n must be a whole number from 0 to 30,000"):
        queue.number_pmf(10**9)


SERVICES = {
    "deterministic": jq.Deterministic(1.0),
    "erlang2": jq.Erlang(2, 2.0),
    "exponential": jq.Exponential(1.0),
    "hyperexponential": jq.HyperExponential([0.4, 0.6], [2.0, 0.75]),
}


@pytest.mark.parametrize("name", SERVICES)
def test_rodrigos_table(name):
    rows = reference("estimator_variance", dtype={"printed_v": str}).query("service == @name")
    found = jq.MG1(rows.arrival_rate, SERVICES[name]).time_average_variance() / 2
    # The paper worked in single precision, which shows in its seventh digit.
    assert_matches_table(found, rows.recomputed_v, rows.printed_v, rows.agrees, digits=5.8)


def test_time_average_variance_matches_a_markov_chain():
    rate, levels = 0.5, 120
    within, finish = np.array([[0, 0.9], [0, 0]]), np.array([[2.1, 0], [0.6, 0]])
    generator = np.kron(np.eye(levels), within) + np.kron(np.eye(levels, k=-1), finish) + rate * np.eye(2 * levels, k=2)
    generator[0, 1] = 0  # The empty system keeps one state.
    generator = np.delete(np.delete(generator, 1, 0), 1, 1)
    generator -= np.diag(generator.sum(1))
    dist, number = stationary(generator), np.delete(np.arange(2 * levels) // 2, 1)
    centred = number - dist @ number
    expected = 2 * (dist * centred) @ np.linalg.solve(dist - generator, centred)
    queue = jq.MG1(rate, jq.Coxian([3.0, 0.6], [0.3]))
    assert_close([queue.mean_in_system(), queue.time_average_variance()], [dist @ number, expected], 1e-9)
    assert_close(queue.observation_time(0.1, 0.9), expected * (stats.norm.ppf(0.95) / 0.1) ** 2, 1e-9)


def test_second_derivatives_of_the_number_with_almost_no_arrivals():
    # In M/M/1, P(N > k) is the load to the power k + 1.
    tails = jax.hessian(lambda rate: jq.MG1(rate, jq.Exponential(1.0)).number_sf(2))
    assert_close(jax.jit(jax.vmap(tails))(np.array([0.0, 1e-12])), [[0, 2, 0]] * 2, atol=1e-9)
