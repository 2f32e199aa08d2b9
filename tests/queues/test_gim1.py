import itertools

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import stats

import jaxq as jq
from tests.helpers import assert_close, stationary


def test_poisson_arrivals_give_the_textbook_values():
    queue = jq.GIM1(jq.Exponential(3.0), 4.0)
    expected = {
        "utilization": 0.75, "sigma": 0.75, "mean_wait": 0.75, "mean_sojourn": 1.0, "mean_in_queue": 2.25,
        "mean_in_system": 3.0, "throughput": 3.0, "departure_scv": 1.0, "mean_idle_period": 1 / 3,
        "mean_busy_period": 1.0,
    }  # fmt: skip
    for name, value in expected.items():
        assert_close(getattr(queue, name)(), value)


def test_gamma_arrivals_match_mpmath_from_light_to_heavy_traffic():
    shapes = np.array([2.0**-10, 0.25, 4.0, 1024.0])[:, None]
    rates = np.array([1 + 2.0**-30, 1 + 2.0**-13, 1.25, 2.5, 30.0])

    def exact(shape, rate):
        log_sigma = lambda x: -shape * mp.log1p(x / shape)
        low, high = mp.mpf(10) ** -20, mp.mpf(rate)
        for _ in range(80):
            x = mp.sqrt(low * high)
            low, high = (x, high) if -rate * mp.expm1(log_sigma(x)) > x else (low, x)
        return float(mp.exp(log_sigma(x)) / x)

    with mp.workdps(50):
        expected = np.vectorize(exact)(shapes, rates)
    for unit in (2.0**-30, 1.0, 2.0**30):
        waits = jq.GIM1(jq.Gamma(shapes, unit / shapes), rates / unit).mean_wait() / unit
        assert_close(waits[:, 2:], expected[:, 2:])
        # Rounding 1 / rate moves 1 - utilization by an ulp of 1.
        assert np.all(np.abs(waits / expected - 1)[:, :2] < 4e-16 / (rates[:2] - 1))


def test_deterministic_arrivals_match_lamberts_function():
    expected = [float(-mp.lambertw(-rate * mp.exp(-rate)) / rate) for rate in (1.1, 2, 600)]
    assert_close(jq.GIM1(jq.Deterministic(1.0), [1.1, 2, 600]).sigma(), expected)


def test_an_unstable_queue_always_waits():
    queue = jq.GIM1(jq.Deterministic([0.0, 1.0, 2.0]), 0.5)
    assert_close(queue.prob_wait(), [1, 1, 1])
    assert_close(queue.utilization(), [np.inf, 2, 1])


def test_the_number_and_the_wait_match_a_markov_chain():
    # Erlang-2 arrivals: a state is the number present and the stage of the next arrival.
    size, x = 300, 1.5
    dist = stationary(2 * np.eye(size, k=1) + 1.5 * np.eye(size, k=-2)).reshape(-1, 2)
    found_by_arrivals = dist[:, 1] / dist[:, 1].sum()
    queue = jq.GIM1(jq.Erlang(2, 2.0), 1.5)
    assert_close(queue.number_pmf(9), dist.sum(1)[:10])
    assert_close(queue.number_sf(9), 1 - np.cumsum(dist.sum(1)[:10]))
    for time, own in (("wait", 0), ("sojourn", 1)):
        tail = found_by_arrivals @ stats.poisson.cdf(np.arange(size // 2) - 1 + own, 1.5 * x)
        assert_close(getattr(queue, f"{time}_sf")([x, -1, np.inf]), [tail, 1, 0])
        assert_close(getattr(queue, f"{time}_quantile")([1 - tail, 0, 1]), [x, 0, np.inf])
    assert queue.wait_quantile(0.3) == 0


LOG_SIGMAS = {
    "gamma": (lambda scv: jq.from_scv(1.0, scv), lambda x, scv: -mp.log1p(scv * x) / scv),
    "inverse Gaussian": (
        lambda scv: jq.InverseGaussian(1.0, 1 / scv),
        lambda x, scv: (1 - mp.sqrt(1 + 2 * scv * x)) / scv,
    ),
}


@pytest.mark.parametrize("family", LOG_SIGMAS)
def test_the_quick_roots_and_their_derivatives_match_mpmath(family):
    dist, log_sigma = LOG_SIGMAS[family]

    def exact(load, scv):
        miss = lambda u: -mp.expm1(log_sigma(u / load, scv)) / u - 1
        low, high = mp.mpf(10) ** -15, mp.mpf(1)
        for _ in range(25):
            middle = mp.sqrt(low * high)
            low, high = (middle, high) if miss(middle) > 0 else (low, middle)
        u = mp.findroot(miss, (low, high), solver="secant")
        return mp.exp(log_sigma(u / load, scv)) * load / u

    def with_derivatives(point):
        wait = lambda point: jq.GIM1(dist(point[1]), 1 / point[0]).mean_wait()
        return jnp.array([wait(point), *jax.grad(wait)(point), jax.hessian(wait)(point)[0, 1]])

    points = np.array(list(itertools.product([0.01, 0.3, 0.9, 0.998, 0.9995], [1e-3, 0.3, 4.0, 300.0])))
    with mp.workdps(50):
        expected = [[mp.diff(exact, point, order) for order in ((0, 0), (1, 0), (0, 1), (1, 1))] for point in points]
    found, expected = np.asarray(jax.jit(jax.vmap(with_derivatives))(points)), np.array(expected, float)
    assert_close(found[:, 0], expected[:, 0])
    assert_close(found[:, 1:], expected[:, 1:], 1e-10)


def test_a_quick_root_is_not_trusted_where_it_overflows():
    assert_close(jq.GIM1(jq.from_scv(1.0, 1e8), 10.0).mean_wait(), 2766289.6317734853, 1e-11)  # by mpmath


def test_a_subclass_with_its_own_transform_does_not_take_the_quick_root():
    mixed = jq.HyperExponential([0.5, 0.5], [1.0, 1 / 3])

    class Mixed(jq.Gamma):
        def _transforms(self, s):
            return mixed._transforms(s)

    sigma = mp.findroot(lambda x: 0.5 / (2 - x) + 0.5 / (4 - 3 * x) - x, 0.5)
    assert_close(jq.GIM1(Mixed(2.0, 1.0), 1.0).sigma(), float(sigma))
