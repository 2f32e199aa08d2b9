"""Far tails, huge loads, and derivatives at and near no load, against chains in many digits."""

from functools import partial

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

import jaxq as jq
from jaxq._core.measure import measure
from tests.helpers import assert_close, finite_difference, long
from tests.oracles import birth_death

RATES = np.array([0.0, 1e-200, 1e-12, 1e-7, 1e-4, 0.0099, 0.0101, 0.3])
X = 0.75


def test_far_tails_below_the_number_of_servers():
    n = np.arange(1, 400)
    for queue, deaths in [
        (jq.MMc(5, 1, 50), np.minimum(n, 50)),
        (jq.MMcK(5, 1, 50, 52), np.minimum(n, 50)[:52]),
        (jq.ErlangA(5, 1, 50, 3.0), np.minimum(n, 50) + 3 * np.maximum(n - 50, 0)),
        (jq.MMc(5, 1, 1e9), n),
    ]:
        assert_close(queue.number_sf(40), np.cumsum(birth_death(5, deaths)[::-1])[::-1][1:42], 1e-11)


def test_a_huge_queue_costs_no_digits():
    assert_close(jq.MMcK([2.0, 1e9], 1, 1, [1e12, 1]).throughput(), [1, 1e9 / (1e9 + 1)])
    assert_close(jq.MMcK(0.5, 1, 1, 1e12).wait_sf(3.0), 0.5 * np.exp(-1.5), 1e-11)
    # The fluid limit: half abandon, and those who stay wait until half of their patience has run out.
    queue = jq.ErlangA(2.0, 1.0, 1, 1e-12)
    assert_close([queue.prob_abandon(), queue.wait_sf(5e11)], [0.5, np.exp(-0.5)], 1e-9)


def chain_measures(rate, servers, capacity, theta):
    """At service rate 1. Every step is analytic in the rate, so that differences may straddle 0."""
    weights = [mp.mpf(1)]
    for n in range(1, capacity + 1):
        weights.append(weights[-1] * rate / (min(n, servers) + theta * max(n - servers, 0)))
    dist = [weight / mp.fsum(weights) for weight in weights]
    seen = [p / mp.fsum(dist[:-1]) for p in dist[servers:-1]]
    wait = mp.fsum(p * (j + 1) / (servers + theta * (j + 1)) for j, p in enumerate(seen))
    if theta:
        terms = [mp.rf(servers / theta, j) * (-mp.expm1(-theta * X)) ** j / mp.factorial(j) for j in range(len(seen))]
    else:
        terms = [(servers * mp.mpf(X)) ** j / mp.factorial(j) for j in range(len(seen))]
    tail = mp.exp(-(servers + theta) * X) * mp.fdot(seen, np.cumsum(terms))
    throughput = mp.fsum(p * min(n, servers) for n, p in enumerate(dist))
    return [wait, mp.fsum(seen), throughput, tail, *dist[:2], 1 - dist[0], 1 - dist[0] - dist[1]]


def model_measures(queue):
    means = [queue.mean_wait(), queue.prob_wait(), queue.throughput(), queue.wait_sf(X)]
    return jnp.concatenate([jnp.stack(means), queue.number_pmf(1), queue.number_sf(1)])


def with_two_derivatives(fn):
    derivative = lambda fn: lambda x, *rest: jax.jvp(lambda x: fn(x, *rest), (x,), (1.0,))[1]
    return jax.jit(lambda *args: jnp.stack([fn(*args), derivative(fn)(*args), derivative(derivative(fn))(*args)]))


def differences(fn, rate):
    with mp.workdps(400):
        step = mp.mpf(10) ** -30
        low, middle, high = (np.array(fn(mp.mpf(rate) + k * step)) for k in (-1, 0, 1))
        return np.array([middle, (high - low) / (2 * step), (high - 2 * middle + low) / step**2], float)


@pytest.mark.parametrize(
    ("make", "sizes"),
    [
        (lambda rate, c, _, theta: jq.MMc(rate, 1.0, c), [(1, 40, 0), (2, 40, 0), (3, 40, 0)]),
        long(lambda rate, c, k, _: jq.MMcK(rate, 1.0, c, k), [(1, 1, 0), (1, 2, 0), (1, 3, 0), (2, 3, 0), (1, 9, 0)]),
        long(lambda rate, c, _, theta: jq.ErlangA(rate, 1.0, c, theta), [(1, 40, 0.5), (2, 40, 4.0), (1, 40, 0)]),
    ],
    ids=["MMc", "MMcK", "ErlangA"],
)
def test_two_derivatives_at_and_near_no_load(make, sizes):
    found = with_two_derivatives(lambda *args: measure(model_measures)(make(*args)))
    for size in sizes:
        for rate in RATES:
            expected = differences(lambda rate, size=size: chain_measures(rate, *size), rate)
            assert_close(found(rate, *map(float, size)), expected, 1e-9, 1e-9)


def test_reverse_mode_at_no_load():
    wait = lambda x: jq.MMc(x[0], x[1], 1).mean_wait()
    assert_close(jax.jit(jax.jacrev(jax.grad(wait)))(np.array([0.0, 1.0])), [[2, -2], [-2, 0]])


def test_servers_that_are_not_whole_at_no_load():
    # The probability of waiting starts as rate^servers.
    derivatives = jax.vmap(jax.grad(lambda rate, mu, c: jq.MMc(rate, mu, c).prob_wait(), (0, 1)), (None, None, 0))
    in_rate, in_speed = derivatives(0.0, 1.0, np.array([0.5, 1.01]))
    assert not np.isfinite(in_rate[0])
    assert_close([in_rate[1], *in_speed], 0)


def embedded_measures(rate, counts, mean, capacity):
    """M/G/1/K from the chain at departures, given the probability `counts(rate, j)` of `j` arrivals in a service."""
    rate = rate or mp.mpf(10) ** -70
    a, left = [counts(rate, j) for j in range(capacity)], [mp.mpf(1)]
    for j in range(capacity - 1):
        left.append((left[j] - a[j] - mp.fsum(left[i] * a[j - i + 1] for i in range(1, j + 1))) / a[0])
    left = [p / mp.fsum(left) for p in left]
    dist = [p / (left[0] + rate * mean) for p in left]
    queued = mp.fsum(p * max(n - 1, 0) for n, p in enumerate([*dist, 1 - mp.fsum(dist)]))
    return [queued / (rate * mp.fsum(dist)), 1 - left[0], 1 - mp.fsum(dist), dist[0]]


def constant_counts(rate, j):
    return mp.exp(-rate) * rate**j / mp.factorial(j)


def exponential_counts(rate, j):
    return rate**j / (1 + rate) ** (j + 1)


@pytest.mark.parametrize(
    ("service", "counts", "capacity"),
    [
        (jq.Deterministic(1.0), constant_counts, 3),
        long(jq.Deterministic(1.0), constant_counts, 1),
        long(jq.Exponential(1.0), exponential_counts, 2),
        long(jq.Weibull(1.0, 1.0), exponential_counts, 12),
    ],
)
def test_two_derivatives_of_mg1k_at_and_near_no_load(service, counts, capacity):
    every = measure(lambda q: jnp.stack([q.mean_wait(), q.prob_wait(), q.prob_blocked(), q.number_pmf(0)[0]]))
    found = with_two_derivatives(lambda rate: every(jq.MG1K(rate, service, capacity)))
    for rate in RATES[RATES != 1e-200]:
        expected = differences(lambda rate: embedded_measures(rate, counts, 1, capacity), rate)
        assert_close(found(rate), expected, 1e-7, 1e-8)


@pytest.mark.long
def test_mg1k_without_the_moments_for_a_series():
    dist = jq.Pareto(3.5, 1.0)
    value, derivative, curvature = with_two_derivatives(lambda rate: jq.MG1K(rate, dist, 3).mean_wait())(0.0)
    assert_close([value, derivative], [0, 3.5 / 1.5 / 2])
    assert np.isnan(curvature)
    wait = jax.jit(lambda x: jq.MG1K(x, jq.Pareto(3.5, x), 3).mean_wait())
    assert_close(jax.grad(wait)(0.5), finite_difference(wait, 0.5), 1e-7)


def test_those_who_get_in_need_not_wait_behind_an_infinite_mean():
    none = 0.9 * mp.expint(1.9, 1)  # the probability of no arrival in a service
    assert_close(jq.MG1K(1.0, jq.Pareto(0.9, 1.0), 2).prob_wait(), 1 - float(none), 1e-10)


def test_a_finite_room_has_smooth_waits_from_0():
    def erlang_mixture(load, room, x):
        weights = [mp.mpf(load) ** k for k in range(room + 1)]
        tails = [mp.exp(-x) * sum(x**j / mp.factorial(j) for j in range(k)) for k in range(room + 1)]
        return mp.fdot(weights, tails) / sum(weights)

    cases = [(load, room, x) for load in (1e-3, 0.5, 1.0, 3.0) for room in (1, 2, 30) for x in (0, 1e-12, 0.003, 0.02)]
    with mp.workdps(50):
        expected = [
            [mp.diff(lambda x, c=case: erlang_mixture(*c[:2], x), case[2], n) for n in range(3)] for case in cases
        ]
    survival = lambda load, room, x: jq.MMcK(load, 1.0, 1, room + 1).wait_sf(x)
    derivatives = lambda *case: (survival(*case), *jax.jvp(jax.grad(partial(survival, *case[:2])), case[2:], (1.0,)))
    assert_close(np.transpose(jax.jit(jax.vmap(derivatives))(*np.transpose(cases))), expected, 1e-9, 1e-9)
