import itertools

import jax
import numpy as np
import pytest
from scipy import stats

import jaxq as jq
from tests.helpers import assert_close, assert_matches_table, reference
from tests.oracles import erlang_wait_sf_at, takacs_mean_wait, takacs_prob_empty


@pytest.mark.parametrize("method", ["exact", "exponential", "heavy_traffic", "busy_period"])
def test_the_papers_tables(method):
    rows = reference("finite_time_wait", dtype={"printed": str}).query("method == @method")
    queue = jq.MG1(rows.arrival_rate, jq.Gamma(rows.gamma_shape, rows.gamma_scale))
    assert_matches_table(
        queue.mean_wait_at(rows.t, method=method), rows.recomputed, rows.printed, rows.within_last_digit
    )


@pytest.mark.parametrize("method", ["exponential", "heavy_traffic"])
def test_approximations_pass_through_utilization_one(method):
    wait = lambda rate, t: jq.MG1(rate, jq.Gamma(0.5, 2.0)).mean_wait_at(t, method=method)
    rates, times = np.array([1 - 1e-9, 1, 1 + 1e-9, 0.5, 0.5, 0.0]), np.array([30, 30, 30, 1e12, 0, 5.0])
    values, derivatives = jax.jit(jax.vmap(jax.value_and_grad(wait)))(rates, times)
    assert_close(values, [values[1]] * 3 + [1.5, 0, 0], 1e-7)
    assert np.isfinite(derivatives).all()


def test_approximations_refuse_what_they_do_not_cover():
    with pytest.raises(ValueError, match="utilization below 1, but it is 2"):
        jq.MG1(2.0, jq.Exponential(1.0)).mean_wait_at(1.0, method="busy_period")
    with pytest.raises(ValueError, match="initial_work must be 0"):
        jq.MG1(0.5, jq.Exponential(1.0)).mean_wait_at(1.0, 2.0, "exponential")
    assert np.isnan(
        jax.jit(lambda rate: jq.MG1(rate, jq.Exponential(1.0)).mean_wait_at(1.0, method="busy_period"))(2.0)
    )


@pytest.mark.parametrize(("shape", "rtol"), [(0.3, 1e-8), (6.0, 1e-8), (25.0, 1e-8), (1000.0, 1e-8), (None, 1e-6)])
def test_stable_critical_and_overloaded_queues_match_takacs(shape, rtol):
    cases = [(r, t, w) for r in (0.4, 1.0, 2.5) for t, w in ((0.3, 0), (2.2, 0), (17.5, 0), (7.7, 3.0), (2.0, 3.0))]
    rates, times, works = np.transpose(cases)
    queue = jq.MG1(rates, jq.from_scv(1.0, 1 / shape if shape else 0.0))
    waits = [takacs_mean_wait(r, shape, 1.0, t, w) for r, t, w in cases]
    assert_close(queue.mean_wait_at(times, works), waits, rtol)
    empties = [takacs_prob_empty(r, shape, 1.0, t, w) for r, t, w in cases]
    assert_close(queue.prob_empty_at(times, works), empties, 0, rtol)


def test_the_ends_of_time():
    queue = jq.MG1([0.0, 0.5, 0.5, 1.0, 2.0], jq.Exponential(1.0))
    t = np.array([3.0, 0.0, 1e9, 1e9, 1e9])
    assert_close(
        queue.mean_wait_at(t),
        [0, 0, 1, 2 * np.sqrt(1e9 / np.pi) - 0.5, 1e9 + 1],
        1e-8,
    )
    assert_close(queue.prob_empty_at(t), [1, 1, 0.5, 1 / np.sqrt(np.pi * 1e9), 0], 0, 1e-9)
    assert_close(jax.grad(jq.MG1(0.5, jq.Exponential(1.0)).mean_wait_at)(0.0), 0.5)


def test_busy_period_transform_of_mm1():
    rate, s = np.array([[0.5], [1.0], [2.0]]), np.array([0, 1e-9, 0.3 + 5j, 4j])
    total = 1 + rate + s
    root = np.sqrt(s + (1 - np.sqrt(rate)) ** 2) * np.sqrt(s + (1 + np.sqrt(rate)) ** 2)
    assert_close(jq.MG1(rate, jq.Exponential(1.0)).busy_period_laplace(s), 2 / (total + root))
    queue = jq.MG1(0.5, jq.Gamma(2.0, 0.5))
    assert_close(-jax.grad(queue.busy_period_laplace)(0.0), queue.mean_busy_period())


@pytest.mark.long
def test_the_distribution_in_finite_time_matches_a_markov_chain():
    cases = list(itertools.product([0.5, 1.0, 1.6], [0.0, 0.7, 25.0], [0.0, 0.4, 9.0], [0.0, 3.0]))
    rate, t, x, work = np.transpose(cases)
    expected = [erlang_wait_sf_at(r, 2, *rest, size=240) for r, *rest in cases]
    assert_close(jq.MG1(rate, jq.Erlang(2, 2.0)).wait_sf_at(t, x, work), expected, 0, 1e-8)


@pytest.mark.long
def test_the_distribution_in_finite_time_on_a_jump():
    # With whole times and services of 1, the work at each whole time follows a chain.
    def chain(t, x, work):
        pmf, arrivals = np.eye(80)[work], stats.poisson.pmf(np.arange(80), 0.8)
        for _ in range(t):
            pmf = np.convolve(np.append(pmf[0] + pmf[1], pmf[2:]), arrivals)[:80]
        return pmf[x + 1 :].sum()

    t, x, work = np.array([[2, 3, 5, 4], [1, 1, 2, 0], [1, 2, 3, 2]])
    expected = [chain(*case) for case in zip(t, x, work, strict=True)]
    assert_close(jq.MG1(0.8, jq.Deterministic(1.0)).wait_sf_at(t, x, work), expected, 0, 1e-3)


@pytest.mark.long
def test_derivatives_at_and_just_after_the_start():
    queue, t = jq.MG1(0.5, jq.Exponential(1.0)), np.array([0.0, 1e-12, 1e-7])
    derivatives = lambda fn: jax.jit(jax.vmap(jax.value_and_grad(jax.grad(fn))))(t)
    # From the forward equations: the probability of being empty is 1 - lam t + lam (lam + mu) t^2 / 2 + ...
    assert_close(derivatives(queue.mean_wait_at), [[0.5] * 3, [-0.5] * 3], 1e-6)
    assert_close(derivatives(queue.prob_empty_at), [[-0.5] * 3, [0.75] * 3], 1e-6)
