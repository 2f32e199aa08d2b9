import jax
import mpmath as mp
import numpy as np
import pytest
from scipy import stats

import jaxq as jq
from jaxq._core.measure import elementwise
from tests.helpers import assert_close, finite_difference
from tests.tables import DISTRIBUTIONS, POINT, TwoStages

mpf = mp.mpf
TEXTBOOK = [
    (jq.Exponential(2.0), lambda s: 2 / (2 + s)),
    (jq.Deterministic(1.5), lambda s: mp.exp(-1.5 * s)),
    (jq.Gamma(0.25, 3.0), lambda s: (1 + 3 * s) ** -0.25),
    (jq.Erlang(4, 2.0), lambda s: (2 / (2 + s)) ** 4),
    (jq.HyperExponential([0.25, 0.75], [1, 8]), lambda s: 0.25 / (1 + s) + 6 / (8 + s)),
    (
        jq.Coxian([2, 2, 0.5], [0.5, 0.25]),
        lambda s: 2 / (2 + s) * (0.5 + 1 / (2 + s) * (0.75 + 0.125 / (0.5 + s))),
    ),
    (jq.InverseGaussian(2.0, 1.0), lambda s: mp.exp((1 - mp.sqrt(1 + 8 * s)) / 2)),
    (jq.from_moments(2.0, 12.0, 152.0), lambda s: mp.exp((1 - mp.sqrt(1 + 8 * s)) / 2)),
    (jq.from_moments(0.75, 2.8125, 18.984375), lambda s: (1 + 3 * s) ** -0.25),
    (jq.from_moments(2.0, 4.0), lambda s: mp.exp(-2 * s)),
    (jq.from_moments(2.0, 4.0, 8.0), lambda s: mp.exp(-2 * s)),
    (jq.Empirical([0, 1, 3], [1, 2, 1]), lambda s: (1 + 2 * mp.exp(-s) + mp.exp(-3 * s)) / 4),
    (jq.ThreeMoment(1.0, 2.0, 6.0), lambda s: 1 / (1 + s)),
    (jq.ThreeMoment(2.0, 6.0, 24.0), lambda s: 1 / (1 + s) ** 2),
    (jq.Uniform(0.5, 2.0), lambda s: mp.exp(-s / 2) * mp.hyp1f1(1, 2, -1.5 * s)),
    (jq.PhaseType([0.5, 0.25], [[-2, 1], [1, -2]]), lambda s: 0.25 + 0.75 / (1 + s)),
    (jq.Shifted(jq.Exponential(2.0), 1.0), lambda s: mp.exp(-s) * 2 / (2 + s)),
    (jq.Mixture([0.25, 0.75], [jq.Deterministic(1.0), jq.Exponential(2.0)]), lambda s: mp.exp(-s) / 4 + 1.5 / (2 + s)),
    (TwoStages(0.5, 2.0), lambda s: 1 / ((1 + s / 2) * (1 + 2 * s))),
]


@pytest.mark.parametrize(("dist", "laplace"), TEXTBOOK, ids=[repr(dist) for dist, _ in TEXTBOOK])
def test_transforms_and_moments_match_mpmath(dist, laplace):
    points = np.outer([1e-10, 1e-3, 0.08, 0.5, 9.0], [1, 0.1 + 1j]).ravel()
    with mp.workdps(60):
        moments = [(-1) ** k * mp.diff(laplace, 0, k) for k in range(5)]
        exact = [
            (laplace(s), (1 - laplace(s)) / s, (laplace(s) - 1 + moments[1] * s) / s**2) for s in map(mp.mpc, points)
        ]
    run = jax.jit(lambda dist: (elementwise(dist._transforms, points), [dist.moment(k) for k in range(5)], dist.scv))
    transforms, found, scv = run(dist)
    assert_close(np.transpose(transforms), exact, 1e-12)
    assert_close(np.array(found), moments)
    assert_close(scv, moments[2] / moments[1] ** 2 - 1, atol=1e-14)


@pytest.mark.parametrize("name", [name for name in DISTRIBUTIONS if name != "ThreeMoment"])
def test_samples_and_scaling_follow_the_distribution(name):
    dist = DISTRIBUTIONS[name](*POINT)
    s = np.array([0.0, 1e-9, 1.5])
    run = jax.jit(lambda dist: (dist.scaled(2.0).sample(jax.random.key(1), (100, 400)), dist.laplace(s), dist.mean))
    draws, (*near_zero, transform), mean = jax.device_get(run(dist))
    assert_close(near_zero, 1 - mean * s[:2], 1e-13)
    assert draws.shape == (100, 400)
    assert_close([np.mean(np.exp(-0.75 * np.asarray(draws))), np.mean(np.asarray(draws))], [transform, 2 * mean], 0.025)


def test_a_batch_of_distributions_samples_along_trailing_axes():
    assert_close(jq.Deterministic([1.0, 2.0]).sample(jax.random.key(0), 3), [[1, 2]] * 3)


def test_inverse_gaussian_draws_have_unbiased_derivatives():
    second = lambda shape: (jq.InverseGaussian(1.0, shape).sample(jax.random.key(0), 100_000) ** 2).mean()
    assert_close(jax.grad(second)(2.0), -0.25, 0.03)


def test_a_draw_has_no_derivative_in_a_branching_probability():
    mean = lambda p: jq.HyperExponential([p, 1 - p], [1.0, 2.0]).sample(jax.random.key(0), 10).mean()
    assert np.isnan(jax.grad(mean)(0.3))


def test_every_feasible_set_of_three_moments_is_matched():
    scv = np.array([1e-4, 0.05, 1 / 3, 1.0, 7.0, 1000.0])[:, None]
    power = np.hstack([1 - 1 / scv, 1 - 0.5 / scv, np.broadcast_to([1.0, 1.2, 1.45, 2.0, 3.0, 50.0], (6, 6))])
    m2, m3 = 1 + scv + 0 * power, 1 + 3 * scv + power * scv**2

    def moments(m2, m3):
        dist = jq.from_moments(1.0, m2, m3)
        second, derivative = jax.jvp(lambda s: dist._transforms(s).second, (0.0 * m2,), (1.0 + 0 * m2,))
        return dist._transforms(0.0 * m2).first, 2 * second, -6 * derivative, dist._branches()[0]

    *found, probs = jax.jit(jax.vmap(moments))(m2.ravel(), m3.ravel())
    assert_close(np.array(found), [np.ones(m2.size), m2.ravel(), m3.ravel()], 1e-10)
    assert np.all(probs >= 0)


def test_the_third_moment_has_a_meaningful_derivative_at_the_gamma():
    sigma = jax.jit(lambda m3: jq.GIM1(jq.from_moments(1.0, 2.0, m3), 1.25).sigma())
    derivative = jax.grad(sigma)(6.0)
    assert_close(sigma(6.0), 0.8)
    assert_close(derivative, finite_difference(sigma, 6.0), 1e-7)
    assert -0.02 < derivative < -0.002


def test_two_moments_reach_the_deterministic_distribution_smoothly():
    transform = lambda scv: jq.from_scv(1.0, scv).laplace(2.0)
    assert_close(jax.value_and_grad(transform)(0.0), [np.exp(-2), 2 * np.exp(-2)])
    assert jq.from_moments(0.1, 0.01).scv == 0


@pytest.mark.parametrize(
    ("fit", "arguments", "error", "message"),
    [
        (jq.from_moments, (1, 3, 8), ValueError, "m3 must be at least"),
        (jq.from_moments, (-1, 3, 10), ValueError, "m1 must be positive"),
        (jq.from_moments, (2, 3), ValueError, "m2 must be at least"),
        (jq.from_moments, (-1, 3), ValueError, "m1 must be positive"),
        (jq.from_scv, (1, -1), ValueError, "scv must be non-negative"),
        (jq.from_scv, ("one", 1), TypeError, "mean must be a real number"),
    ],
)
def test_an_error_from_a_fit_names_the_function_that_was_called(fit, arguments, error, message):
    with pytest.raises(error, match=f"^{fit.__name__}: {message}"):
        fit(*arguments)


def test_a_constant_draw_has_no_derivative_in_its_scv():
    square = lambda mean, scv: (jq.from_scv(mean, scv).sample(jax.random.key(0), 10) ** 2).mean()
    in_mean, in_scv = jax.grad(square, (0, 1))(1.0, 0.0)
    assert_close(in_mean, 2.0)
    assert np.isnan(in_scv)


def test_a_uniform_service_in_which_thousands_arrive():
    # With room for two, the server is idle only after a service in which nobody came.
    none, load = 1 / 20_000, 10_000
    assert_close(jq.MG1K(1.0, jq.Uniform(0.0, 20_000.0), 2).number_pmf(0), [none / (none + load)], 1e-10)


def test_a_lognormal_from_its_mean_and_scv():
    found = jq.LogNormal.from_scv([0.02, 3.0], 4.0)
    mean, variance = stats.lognorm(s=found.sigma, scale=np.exp(found.mu)).stats()
    assert_close(mean, [0.02, 3.0], 1e-12)
    assert_close(variance / mean**2, [4.0, 4.0], 1e-12)
    with pytest.raises(ValueError, match="scv must be positive"):
        jq.LogNormal.from_scv(1.0, 0.0)
    assert np.isnan(jax.jit(lambda scv: jq.LogNormal.from_scv(1.0, scv).mean)(-0.5))
