import jax
import numpy as np
import pytest
from scipy import stats

import jaxq as jq
from tests.helpers import assert_close, compilations, finite_difference, long, reference
from tests.schedules import DenseDay
from tests.tables import measures_of

RATES, SERVERS = np.array([2.0, 6, 9, 4, 1]), np.array([3, 6, 8, 5, 2])


@pytest.mark.parametrize(("theta", "cyclic"), [(0.5, False), (0.0, False), (0.5, True)])
def test_the_reference_table(theta, cyclic):
    table = reference("time_varying", comment="#").query("abandon_rate == @theta and cyclic == @cyclic")
    queue = jq.TimeVaryingMMc(RATES, 1.0, SERVERS, 2.0, theta, cyclic=cyclic)
    assert_close(queue.service_level(0.5), table["service_level_0.5"], 0, 1e-8)
    for name in ("mean_wait", "prob_abandon", *(() if cyclic else ("prob_wait", "mean_in_queue"))):
        assert_close(getattr(queue, name)(), table[name], 0, 1e-8)


@pytest.mark.parametrize(("theta", "initial", "cyclic", "x"), [(0.4, 6, False, 1.1), long(0.0, 0, True, 7.3)])
def test_every_measure_of_an_awkward_day_matches_dense_exponentials(theta, initial, cyclic, x):
    day = [2, 3, 0, 5, 1], [1, 1.3, 1, 0.7, 2], [3, 0, 4, 7, 2], [1.5, 0.3, 0.6, 2, 1], theta, initial, cyclic
    queue, expected = jq.TimeVaryingMMc(*day), DenseDay(*day, states=45).measures(x, 2.0, 5)
    calls = [(key,) if isinstance(key, str) else key for key in expected]
    assert {call[0] for call in calls} == set(measures_of(jq.TimeVaryingMMc)) - {
        "wait_quantile"
    }  # It has its own file.
    for (name, *arguments), right in zip(calls, expected.values(), strict=True):
        assert_close(getattr(queue, name)(*arguments), right, 1e-8, 1e-9)


def test_one_server_through_a_rush():
    queue = jq.TimeVaryingMMc([0.4, 0.2, 0.3], 0.35, 1, [10, 30, 60])
    assert_close(queue.mean_wait_at([10, 40, 100]), [5.666766, 4.069471, 9.861704], 0, 1e-6)


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
@pytest.mark.parametrize("theta", [0.0, 0.7])
def test_constant_inputs_settle_to_erlangs_formulas(theta, unit):
    rates = np.full(5, 7 / unit), 1 / unit
    queue, steady = jq.TimeVaryingMMc(*rates, np.full(5, 9), 1e4 * unit, theta / unit), jq.ErlangA(7.0, 1.0, 9, theta)
    assert_close(queue.mean_wait()[-1] / unit, steady.mean_wait(), 1e-9)
    assert_close(queue.prob_wait()[-1], steady.prob_wait(), 1e-9)
    assert_close(queue.service_level(0.3 * unit)[-1], steady.service_level(0.3), 1e-9)


def test_thousands_of_servers_get_the_states_that_they_need():
    # With patience as long as a service, the number present is Poisson, as with a server for everybody.
    queue = jq.TimeVaryingMMc([3000, 5200], 1.0, 5000, [1.0, 3.0], abandon_rate=1.0)
    mean = 5200 + (3000 * (1 - np.exp(-1)) - 5200) * np.exp(-3)
    assert_close(queue.number_pmf_at(4.0, 6000), stats.poisson.pmf(np.arange(6001), mean), 0, 1e-10)


@pytest.mark.long
def test_a_backlog_outgrows_the_first_size_and_too_few_states_give_nan():
    def backlog(rate, states=None):
        return jq.TimeVaryingMMc(rate, 1.0, 1, 20.0, initial=100, states=states).mean_in_system()[0]

    assert_close([backlog(21.0), jax.jit(backlog)(21.0)], [300, 300], 1e-9)
    assert np.isnan(backlog(21.0, states=256))


def test_gradients_match_differences_of_dense_exponentials():
    def dense(rate):
        day = DenseDay([2, rate, 1], 1.0, [3, 4, 2], 1.5, 0.5, states=40)
        return day.averaged(lambda i, u: day.distribution(i, u) @ np.maximum(day.n - day.servers[i], 0)).sum()

    def queued(rates, servers):
        return jq.TimeVaryingMMc(rates, 1.0, servers, 1.5, 0.5, states=64).mean_in_queue().sum()

    rates, servers = np.array([2.0, 5, 1]), np.array([3.0, 4, 2])
    in_rates, in_servers = jax.grad(queued, (0, 1))(rates, servers)
    assert_close(in_rates[1], finite_difference(dense, 5.0, 1e-2), 1e-7)
    # At whole numbers it is the mean of the derivatives on the two sides.
    sides = [(queued(rates, servers + step) - queued(rates, servers - step)) / 2e-6 for step in 1e-6 * np.eye(3)]
    assert_close(in_servers, sides, 1e-5)
    # With no servers it is the derivative to the right.
    for closed in (np.array([3.0, 0, 2]), np.array([0.0, 0, 2])):
        right = (queued(rates, closed + 1e-6 * np.eye(3)[1]) - queued(rates, closed)) / 1e-6
        assert_close(jax.grad(queued, (0, 1))(rates, closed)[1][1], right, 1e-5)


def test_servers_that_are_not_whole_lie_between_their_neighbours():
    waits = [jq.TimeVaryingMMc(RATES, 1.0, SERVERS + more, 2.0).mean_wait() for more in (0, 0.3, 0.7, 1)]
    assert np.all(np.diff(waits, axis=0) < 0)


@pytest.mark.long
def test_a_cycle_with_too_much_work_is_infinite():
    # Each cycle can serve 2 * 22 customers, and 6 more whose servers leave.
    waits = [
        jq.TimeVaryingMMc(RATES * work / 44, 1.0, SERVERS - [0, 0, 0, 2, 0], 2.0, cyclic=True).mean_wait()
        for work in (47, 50)
    ]
    assert np.all(waits[0] < np.inf)
    assert np.all(waits[1] == np.inf)


def test_extreme_periods_are_right_or_nan():
    def waits(servers, length):
        return jq.TimeVaryingMMc([1.5] * 5, 1.0, servers, length, cyclic=True).mean_wait()

    assert_close([waits([2] * 5, 1e-4), waits([2] * 5, 1e12)], np.full((2, 5), 9 / 7), 1e-7)
    assert np.isnan(waits([2] * 5, 1e-10)).all()
    day = DenseDay([1.5] * 5, 1.0, [2, 3, 4, 2, 0], 1e-3, cyclic=True, states=12)
    expected = day.averaged(lambda i, u: day.followed(i, u, 0.02)[0][:-2].sum())
    assert_close(waits([2, 3, 4, 2, 0], 1e-3), expected, 1e-6, 1e-12)


def test_patient_customers_whom_the_last_period_leaves_alone_wait_for_ever():
    queue = jq.TimeVaryingMMc([0, 6, 9, 4, 1], 1.0, [3, 6, 8, 5, 0], 2.0)
    assert_close(queue.mean_wait(), [0, np.inf, np.inf, np.inf, np.inf], 0, 1e-12)
    assert_close([queue.service_level(0.5)[-1], queue.prob_wait()[-1]], [0, 1], 0, 1e-12)


def test_new_values_do_not_compile_again():
    jq.TimeVaryingMMc(RATES, 1.0, SERVERS, 2.0).prob_wait()
    with compilations() as seen:
        jq.TimeVaryingMMc(1.3 * RATES, 0.9, SERVERS + 2, 5.0, 0.1, 4).prob_wait()
    assert not seen


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 2, 3], 1.0, [1, 2], 1.0), "arrival_rates has 3, service_rate has 1, servers has 2"),
        (([], 1.0, 1, 1.0), "arrival_rates has 0"),
        (([1, -2], 1.0, 1, 1.0), "arrival_rates must be non-negative.*index 1"),
        (([1], 1.0, 1, 0.0), "period must be positive"),
        (([1], 1.0, 1, 1.0, 0, 0, "yes"), "cyclic must be one of"),
    ],
)
def test_bad_schedules_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        jq.TimeVaryingMMc(*arguments)
