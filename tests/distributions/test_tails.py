"""`cdf`, `sf`, `quantile` and `from_scipy`, compared with SciPy."""

import jax
import numpy as np
import pytest
from scipy import integrate, optimize, stats

import jaxq as jq
from tests.helpers import assert_close, finite_difference, long
from tests.tables import TextbookUniform, TwoStages

LEVELS = np.array([1e-12, 1e-4, 0.3, 0.5, 0.9, 1 - 1e-4, 1 - 1e-12])
TWO_STAGES = stats.gamma(2.0, scale=0.5)


def tails(dist, x, p):
    return jax.jit(lambda dist: (dist.cdf(x), dist.sf(x), dist.quantile(p)))(dist)


@pytest.mark.parametrize(
    "peer",
    [
        stats.gamma(np.array([[0.05], [0.5], [1.0], [2.5], [7.9], [8.1], [16.0], [300.0], [1e4]]), scale=3e-9),
        stats.expon(scale=2.0),
        stats.lognorm(0.8, scale=1e9),
        stats.weibull_min(0.4, scale=2.0),
        stats.invgauss(np.array([[0.01], [2.0]]), scale=3.0),
        *map(long, [stats.chi2(3), stats.erlang(4, scale=2), stats.rayleigh(scale=2), stats.wald(), stats.gibrat()]),
    ],
    ids=lambda peer: peer.dist.name,
)
def test_families_keep_their_digits_in_both_tails(peer):
    x = peer.ppf(LEVELS)
    below, above, quantiles = tails(jq.from_scipy(peer), x, LEVELS)
    assert_close([below, above], [peer.cdf(x), peer.sf(x)], 1e-10)
    assert_close(np.minimum(peer.cdf(quantiles), peer.sf(quantiles)), 0 * x + np.minimum(LEVELS, 1 - LEVELS), 1e-9)


@pytest.mark.parametrize(
    ("dist", "peer", "error"),
    [
        (jq.Coxian([2.0, 2.0], [1.0]), TWO_STAGES, 1e-13),
        long(TwoStages(0.5, 0.5), TWO_STAGES, 1e-9),
        (jq.from_scipy(stats.uniform(1, 2)), stats.uniform(1, 2), 1e-15),
        (jq.from_scipy(stats.pareto(1.5, loc=1, scale=2)), stats.pareto(1.5, loc=1, scale=2), 1e-14),
        long(jq.PhaseType([1.0, 0.0], [[-1.0, 1.0], [0.0, -1.0]]).scaled(0.5), TWO_STAGES, 1e-13),
        long(jq.HyperExponential([0.5, 0.5], [2.0, 2.0]), stats.expon(scale=0.5), 1e-15),
        (jq.from_moments(2.0, 12.0, 152.0), stats.invgauss(2.0), 1e-9),
        long(TextbookUniform(1.0, 3.0), stats.uniform(1, 2), 1e-6),
    ],
    ids=lambda value: type(value).__name__,
)
def test_other_distributions(dist, peer, error):
    p = np.array([0.01, 0.3, 0.5, 0.99])
    x = np.append(peer.ppf(p), [-np.inf, -1.0, 0.0, 1e200, np.inf])
    below, above, quantiles = tails(dist, x, p)
    x = np.where(x > 1e100, np.inf, x)
    assert_close([below, above], [peer.cdf(x), peer.sf(x)], 0, error)
    assert_close(quantiles, peer.ppf(p), 100 * error)


@pytest.mark.parametrize(
    ("dist", "peer", "scv"),
    [
        (jq.Exponential(4.0), stats.expon(scale=1 / 4), 1),
        (jq.Gamma(2.5, 3.0), stats.gamma(a=2.5, scale=3), 1 / 2.5),
        (jq.Erlang(3, 4.0), stats.erlang(a=3, scale=1 / 4), 1 / 3),
        (jq.from_scv(3.0, 0.4), stats.gamma(a=1 / 0.4, scale=3 * 0.4), 0.4),
        (jq.InverseGaussian(3.0, 5.0), stats.invgauss(mu=3 / 5, scale=5), 3 / 5),
        (jq.LogNormal(0.5, 0.8), stats.lognorm(s=0.8, scale=np.exp(0.5)), np.expm1(0.8**2)),
        (jq.Weibull(0.5, 3.0), stats.weibull_min(c=0.5, scale=3), 24 / 2**2 - 1),
        (jq.Pareto(3.5, 2.0), stats.pareto(b=3.5, scale=2), 1 / (3.5 * 1.5)),
        (jq.Uniform(1.0, 4.0), stats.uniform(loc=1, scale=3), (3 / 5) ** 2 / 3),
    ],
    ids=lambda value: type(value).__name__,
)
def test_the_parameters_mean_what_the_reference_says(dist, peer, scv):
    assert_close([dist.mean, dist.variance, dist.scv], [*peer.stats(), scv])


def test_derivatives_at_zero():
    assert_close(jax.grad(lambda x, rate: jq.Exponential(rate).cdf(x), (0, 1))(0.0, 2.0), [2, 0])
    assert_close(jax.grad(lambda shape: jq.Gamma(shape, 1.0).cdf(0.0))(0.01), 0)


@pytest.mark.long
def test_a_quantile_has_a_derivative_in_the_factor_of_an_unbounded_distribution():
    dist = jq.PhaseType([1.0, 0.0], [[-2.0, 2.0], [0.0, -2.0]])
    assert_close(
        jax.grad(lambda factor: dist.scaled(factor).quantile(0.9))(3.0), stats.gamma(2, scale=0.5).ppf(0.9), 1e-9
    )


@pytest.mark.long
def test_a_quantile_that_rounds_onto_a_shift_has_its_derivative():
    p = np.array([0, 1e-9, 0.3, 1])
    expected = 1 + stats.gamma(0.3, scale=2).ppf(p)
    values, derivatives = jax.jvp(
        lambda factor: jq.Shifted(jq.Gamma(0.3, 2), 1).scaled(factor).quantile(p), (3.0,), (1.0,)
    )
    assert_close([values, derivatives], [3 * expected, [*expected[:3], 0]], 1e-9)


def test_a_quantile_is_the_least_time_and_moves_with_its_atom():
    samples, p = np.arange(10.0, 0, -1) / 10, np.arange(11) / 10
    assert_close(jq.Empirical(samples).quantile(p), np.maximum(p, 0.1))
    assert_close(jq.Shifted(jq.Empirical(samples), 0.7).cdf(samples + 0.7), samples)

    def mixed(atom):
        return jq.Mixture([0.5, 0.25, 0.25], [jq.Uniform(0, 1), jq.Deterministic(atom), jq.Uniform(3, 4)])

    p = np.array([0, 0.25, 0.5, 0.6, 0.75, 0.8, 1])
    values, derivatives = jax.jvp(lambda atom: mixed(atom).quantile(p), (2.0,), (1.0,))
    assert_close([values, derivatives], [[0, 0.5, 1, 2, 2, 3.2, 4], [0, 0, 0, 1, 1, 0, 0]])


@pytest.mark.parametrize(
    "peer",
    [
        stats.truncnorm(-2, 30, loc=2),
        stats.lomax(2.5, scale=3),
        *map(
            long,
            [stats.beta(0.5, 0.5), stats.triang(0.2, 1, 4), stats.fisk(2.137), stats.halfnorm(), stats.beta(0.1, 2)],
        ),
        long(stats.rv_histogram(([1, 0, 3], [0.0, 1.0, 2.0, 4.0]), density=False)()),
    ],
    ids=lambda peer: peer.dist.name,
)
def test_any_other_distribution_is_tabulated(peer):
    dist, x = jq.from_scipy(peer), peer.ppf(np.linspace(0.001, 0.999, 40))
    assert_close(dist.cdf(x), peer.cdf(x), 0, 1e-5)
    tolerance = 2e-5 if peer.dist.name == "fisk" else 1e-6  # SciPy's tail of the Fisk distribution is noisy.
    assert_close([dist.mean, dist.variance], peer.stats(), tolerance)
    transform = integrate.quad(lambda u: np.exp(-peer.ppf(u)), 0, 1, points=[1 / 4], epsabs=1e-11, limit=200)[0]
    assert_close(dist.laplace(1.0), transform, 1e-7)


def test_heavy_tails_and_counts_from_scipy():
    assert jq.from_scipy(stats.lomax(2)).variance == np.inf
    assert_close(jq.from_scipy(stats.lomax(3.004)).moment(3), 6 / (2.004 * 1.004 * 0.004), 1e-3)
    assert_close(jq.from_scipy(stats.poisson(3.5, loc=1.1)).cdf([0.5, 4.2]), stats.poisson(3.5).cdf([-1, 3]), 1e-11)


@pytest.mark.parametrize(
    ("given", "error", "message"),
    [
        (stats.norm(5, 1), ValueError, "norm goes down to -inf"),
        (stats.gamma(2, loc=-0.1), ValueError, "down to -0.1.*floc=0"),
        (stats.gamma(-1), ValueError, "does not allow"),
        (stats.lognorm(6.0), ValueError, "^from_scipy: lognorm is out of range.*sigma must be positive and at most 5"),
        (stats.gamma, TypeError, "frozen distribution"),
        (stats.beta([1, 2], 3), ValueError, "one value of each"),
        (stats.zipf(1.5), ValueError, "values that matter"),
    ],
)
def test_what_cannot_be_converted_is_named(given, error, message):
    with pytest.raises(error, match=message):
        jq.from_scipy(given)


def test_a_scipy_distribution_given_directly_is_told_of_from_scipy():
    with pytest.raises(TypeError, match=r"service must be a distribution.*from_scipy\(frozen\)"):
        jq.MG1(0.5, TWO_STAGES)


@pytest.mark.parametrize("p", [0.1, 0.9])
def test_a_quantile_of_a_mixture_with_a_shifted_part_has_its_derivatives(p):
    """The lower one lies before the shift."""

    def expected(rate, shift):
        excess = lambda x: (stats.expon.cdf(x, shift, 1 / rate) + stats.expon.cdf(x, 0, 1 / rate)) / 2 - p
        return optimize.brentq(excess, 0, 99, xtol=1e-15)

    def quantile(rate, shift):
        return jq.Mixture([0.5, 0.5], [jq.Shifted(jq.Exponential(rate), shift), jq.Exponential(rate)]).quantile(p)

    derivatives = (
        finite_difference(lambda rate: expected(rate, 1.0), 2.0),
        finite_difference(lambda s: expected(2.0, s), 1.0),
    )
    assert_close(jax.jit(jax.grad(quantile, (0, 1)))(2.0, 1.0), derivatives, 1e-7, 1e-9)
