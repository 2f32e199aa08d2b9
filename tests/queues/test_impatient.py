"""Any distribution of patience, beside Erlang A, closed forms and SciPy's quadrature."""

import jax
import numpy as np
import pytest
from scipy import integrate, special, stats

import jaxq as jq
from jaxq._core.measure import measure
from tests.helpers import assert_close, finite_difference

together = measure(lambda self: [self.prob_wait(), self.prob_abandon(), self.mean_wait(), self.throughput()])


def test_uniform_patience():
    assert_close(together(jq.ImpatientMMc(100, 1, 100, jq.Uniform(0, 1)))[1:3], [0.04041530443, 0.03788265081], 1e-9)


def test_exponential_patience_at_any_scale():
    loads, servers, rates = np.ix_([0, 1e-6, 0.5, 1, 3, 1e3], [0.5, 4, 5000], [1e-6, 0.3, 1e7])
    given = loads * servers, 1.0, servers
    assert_close(
        together(jq.ImpatientMMc(*given, jq.Exponential(rates))), together(jq.ErlangA(*given, rates)), 1e-8, 1e-200
    )


def by_quadrature(rate, servers, staying, queued, kinks):
    """The probability of abandoning and the mean wait, at a service rate of 1."""

    def integral(weight):
        density = lambda x: weight(x) * np.exp(rate * queued(x) - servers * x)
        return servers * integrate.quad(density, 0, 60, points=kinks, epsabs=0, epsrel=1e-11, limit=500)[0]

    free = sum(rate ** (k - servers) * special.factorial(servers) / special.factorial(k) for k in range(servers))
    return np.array([integral(lambda x: 1 - staying(x)), integral(queued)]) / (free + integral(lambda x: 1))


def test_a_sample_with_ties_and_its_derivative_in_each_value():
    def right(samples):
        return by_quadrature(5.0, 3, lambda x: np.mean(samples > x), lambda x: np.minimum(samples, x).mean(), samples)

    samples = np.array([0.0, 0.7, 0.7, 2.0])
    found = lambda samples: jax.numpy.stack(together(jq.ImpatientMMc(5.0, 1.0, 3, jq.Empirical(samples)))[1:3])
    values, derivatives = jax.jit(lambda x: (found(x), jax.jacfwd(found)(x)))(samples)
    assert_close(values, right(samples), 1e-9)
    for i in range(4):
        moved = [right(samples + h * np.eye(4)[i]) for h in (0, 1e-4, 2e-4)]
        assert_close(derivatives[:, i], np.array([-3, 4, -1]) @ moved / 2e-4, 1e-5, 1e-7)


@pytest.mark.parametrize(
    "peer",
    [
        stats.weibull_min(0.3, loc=0.5),
        stats.gamma(1e4, scale=1e-4),
        stats.lognorm(2.0),
        stats.pareto(0.5),
        stats.triang(0.3, 0, 2),
    ],
    ids=lambda peer: peer.dist.name,
)
@pytest.mark.long
def test_rough_distributions(peer):
    kinks, dist = peer.ppf([0, 0.01, 0.3, 0.5, 0.8]), jq.from_scipy(peer)
    path = integrate.solve_ivp(
        lambda x, _: [peer.sf(x)], (0, 60), [0.0], "DOP853", rtol=1e-12, atol=1e-14, dense_output=True, max_step=0.05
    )
    right = by_quadrature(4.0, 3, peer.sf, lambda x: path.sol(x)[0], kinks)
    assert_close(together(jq.ImpatientMMc(4.0, 1.0, 3, dist))[1:3], right, 1e-6)


@pytest.mark.long
def test_a_constant_patience_caps_the_wait():
    def quantiles(patience):
        return jq.ImpatientMMc(3.0, 1.0, 3, jq.Deterministic(patience)).wait_quantile(np.array([0.1, 0.6, 0.99, 1]))

    # At a load of 1 the offered wait is flat up to the patience. Against the last state, the free ones weigh 17 / 9.
    total = 17 / 9 + 3 * 2 + 1
    assert_close(jax.jvp(quantiles, (2.0,), (1.0,)), [[0, (0.6 * total - 17 / 9) / 3, 2, 2], [0, 0.6, 1, 1]], 1e-9)


@pytest.mark.long
def test_second_derivative_in_a_constant_patience():
    derivative = jax.jit(jax.grad(lambda x: jq.ImpatientMMc(4.0, 1.0, 3, jq.Deterministic(x)).prob_abandon()))
    assert_close(jax.jacfwd(derivative)(0.8), finite_difference(derivative, 0.8), 1e-7)


@pytest.mark.long
def test_the_density_of_the_wait_at_zero():
    queues = jq.ImpatientMMc(2.0, 1.0, 2, jq.Exponential(0.5)), jq.ErlangA(2.0, 1.0, 2, 0.5)
    assert_close(*(jax.grad(queue.wait_sf)(0.0) for queue in queues), 1e-8)


@pytest.mark.long
def test_a_long_queue():
    given = 99.0, 1.0, 100
    assert_close(
        jq.ImpatientMMc(*given, jq.Exponential(1e-4)).number_pmf(900),
        jq.ErlangA(*given, 1e-4).number_pmf(900),
        1e-8,
        1e-14,
    )
