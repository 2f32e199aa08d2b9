"""`TimeVaryingMMc.wait_quantile`, beside a tagged customer's dense chain, Erlang A and cases solved by hand."""

import jax
import numpy as np
import pytest
from scipy import linalg

import jaxq as jq
from tests.helpers import assert_close, finite_difference, long
from tests.schedules import DenseDay


def still_waiting(day, i, u, x):
    """The probability that an arrival `u` into period `i` is in the queue a time `x` later."""
    state, left = np.append(day.distribution(i, u), [0, 0]) @ day.promotion(day.servers[i]), day.lengths[i] - u
    while left <= x:
        joining = max(day.servers[day.own(i + 1)] - day.servers[day.own(i)], 0)
        state = state @ linalg.expm(day.tagged(day.own(i)) * left) @ day.promotion(joining)
        i, x, left = i + 1, x - left, day.lengths[day.own(i + 1)]
    return (state @ linalg.expm(day.tagged(day.own(i)) * x))[:-2].sum()


def tails(day, quantiles):
    def tail(own, x):
        return day.averaged(lambda i, u: still_waiting(day, i, u, x) if i == own else 0.0, x)[own]

    return np.array([tail(own, x) for own, x in enumerate(np.asarray(quantiles))])


@pytest.mark.parametrize(
    ("theta", "initial", "cyclic", "p"),
    [(0.4, 6, False, 0.9), (0.0, 12, False, 0.5), (0.0, 0, False, 0.9999), long(0.0, 0, True, 0.99)],
)
def test_an_awkward_day_matches_dense_exponentials(theta, initial, cyclic, p):
    day = [2, 3, 0, 5, 1], [1, 1.3, 1, 0.7, 2], [3, 0, 4, 7, 2], [1.5, 0.3, 0.6, 2, 1], theta, initial, cyclic
    found = jq.TimeVaryingMMc(*day).wait_quantile(p)
    expected = tails(DenseDay(*day, states=55), found)
    assert_close(expected[found > 0], np.full(np.sum(found > 0), 1 - p), 0, 2e-9)
    assert np.all(expected[found == 0] <= 1 - p)


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
@pytest.mark.parametrize("theta", [0.0, 0.7])
def test_constant_inputs_settle_to_erlang_a(theta, unit):
    queue = jq.TimeVaryingMMc(np.full(5, 7 / unit), np.full(5, 1 / unit), [9] * 5, [1e4 * unit] * 5, theta / unit)
    assert_close(queue.wait_quantile(0.95)[2] / unit, jq.ErlangA(7.0, 1.0, 9, theta).wait_quantile(0.95), 1e-8)


def waits(rates, servers, p, theta=0.0):
    return jq.TimeVaryingMMc(rates, [1.0] * 5, servers, [2.0] * 5, theta).wait_quantile(p)


def test_a_lone_arrival_waits_for_the_opening_or_for_its_patience():
    assert_close(waits([0] * 5, [0, 0, 0, 1, 1], 0.75), [5.5, 3.5, 1.5, 0, 0], 1e-9)
    assert_close(waits([0] * 5, [0] * 5, 0.75, theta=0.1), np.full(5, 10 * np.log(4)), 1e-9)


def test_stranded_customers_and_the_ends_of_the_range():
    rates, servers = [0, 6, 9, 4, 1], [3, 6, 8, 5, 0]
    assert_close(waits(rates, servers, 0.0), np.zeros(5), 0)
    assert_close(waits(rates, servers, 1.0), [0, np.inf, np.inf, np.inf, np.inf], 0)
    assert np.isnan(waits(rates, servers, 1 - 1e-9)[1:]).all()
    stranded = 1 - jq.TimeVaryingMMc(rates, [1.0] * 5, servers, [2.0] * 5).service_level(10.0)[3]
    assert list(np.isinf(waits(rates, servers, 1 - 1.001 * stranded))) == [False] * 4 + [True]
    assert list(np.isinf(waits(rates, servers, 1 - 0.999 * stranded))) == [False] * 3 + [True] * 2


@pytest.mark.long
def test_a_long_queue_gets_more_states_and_an_unstable_cycle_is_infinite():
    # One arrival behind 200 others at one server waits for a gamma time.
    def wait(states=None):
        return jq.TimeVaryingMMc(0.0, 1.0, 1, 1e-9, initial=200, states=states).wait_quantile(0.9)[0]

    assert_close(wait(), jq.Erlang(200, 1.0).quantile(0.9), 1e-8)
    assert np.isnan(wait(256))
    assert np.all(jq.TimeVaryingMMc([3.0, 2.0], 1.0, 2, 1.0, cyclic=True).wait_quantile(0.5) == np.inf)


@pytest.mark.long
def test_gradients_ignore_the_periods_that_are_zero_or_infinite():
    def total(scale):
        rates, servers = scale[0] * np.array([0.1, 5, 4, 1]), scale[1] * np.array([4.3, 2.4, 6.6, 0])
        found = jq.TimeVaryingMMc(rates, scale[2], servers, 1.5 * scale[3], states=256).wait_quantile(0.7 * scale[4])
        return found[:3].sum(), found

    gradient, found = jax.jit(jax.grad(total, has_aux=True))(np.ones(5))
    assert [found[0], found[3]] == [0, np.inf]
    expected = [finite_difference(lambda h, step=step: total(1 + (h - 1) * step)[0], 1.0, 1e-4) for step in np.eye(5)]
    assert_close(gradient, expected, 1e-6)
