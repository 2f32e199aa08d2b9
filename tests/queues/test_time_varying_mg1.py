import jax
import numpy as np
import pytest

import jaxq as jq
from tests.helpers import assert_close
from tests.oracles import takacs_mean_wait
from tests.schedules import DenseDay
from tests.tables import measures_of

RATES, SPEEDS, LENGTHS = [0.4, 1.5, 0, 0.3], [1, 2, 0.5, 1.5], [3, 5, 2, 4]


def test_one_server_through_a_rush():
    queue = jq.TimeVaryingMG1([0.4, 0.2, 0.3], jq.Exponential(0.35), [10, 30, 60])
    assert_close(queue.mean_wait_at([10, 40, 100]), [5.666766, 4.069471, 9.861704], 0, 1e-6)


@pytest.mark.parametrize("chosen", [("mean_wait", "mean_in_system", "service_level"), None], ids=["some", "all"])
@pytest.mark.long
def test_exponential_service_matches_dense_exponentials(chosen):
    queue = jq.TimeVaryingMG1(RATES, jq.Exponential(1.0), LENGTHS, SPEEDS)
    expected = DenseDay(RATES, SPEEDS, 1, LENGTHS, states=36).measures(4.0, 7.0, 1)
    del expected["number_pmf_at", 7.0, 1]
    calls = [(key,) if isinstance(key, str) else key for key in expected]
    assert {call[0] for call in calls} == set(measures_of(jq.TimeVaryingMG1))
    for (name, *arguments), right in zip(calls, expected.values(), strict=True):
        if chosen is None or name in chosen:
            assert_close(getattr(queue, name)(*arguments), right, 1e-7, 1e-9)


def test_constant_inputs_match_takacs_and_then_pollaczek_and_khinchine():
    def wait(rate, scv, t):
        return jq.TimeVaryingMG1([rate, rate], jq.from_scv(1.0, scv), t / 2).mean_wait_at(t)

    for rate, scv, t in [(0.8, 5.0, 20.0), (1.5, 0.1, 60.0), (0.5, 0.01, 0.3)]:
        assert_close(wait(rate, scv, t), takacs_mean_wait(rate, 1 / scv, 1.0, t), 1e-6)
    assert_close([wait(0.5, 5.0, 1e6), wait(0.7, 0.0, 3e3)], [3.0, 7 / 6], 1e-5)


@pytest.mark.long
@pytest.mark.parametrize(
    ("dist", "error"),
    # With atoms the manual promises only 3e-3.
    [(jq.LogNormal(-1.0, 1.5), 2e-5), (jq.Pareto(1.5, 0.3), 2e-5), (jq.Empirical([0.2, 0.5, 2.1]), 2e-4)],
    ids=repr,
)
def test_other_distributions_and_a_backlog_match_the_inverted_transform(dist, error):
    t = np.array([1.0, 4.0, 30.0, 200.0])
    for unit in (1.0, 1e-9):
        queue = jq.TimeVaryingMG1(0.8 / unit, dist.scaled(2 * unit), 200 * unit, 2.0, initial_work=6.0 * unit)
        assert_close(queue.mean_wait_at(t * unit) / unit, jq.MG1(0.8, dist).mean_wait_at(t, 3.0), error)


@pytest.mark.long
def test_derivatives_match_those_of_the_inverted_transform():
    varying = lambda rate, scv, t: jq.TimeVaryingMG1(rate, jq.from_scv(1.0, scv), 50.0).mean_wait_at(t)
    constant = lambda rate, scv, t: jq.MG1(rate, jq.from_scv(1.0, scv)).mean_wait_at(t)
    assert_close(*(jax.grad(wait, (0, 1, 2))(0.9, 2.0, 20.0) for wait in (varying, constant)), 1e-5)


@pytest.mark.long
def test_an_invalid_scenario_spoils_no_other():
    waits = jax.vmap(lambda rate: jq.TimeVaryingMG1([rate], jq.Exponential(1.0), 1e4).mean_wait_at(1e4))
    np.testing.assert_allclose(waits(np.array([0.5, np.nan, -1.0])), [1, np.nan, np.nan], 1e-8)


def test_a_server_who_stops_for_good_leaves_endless_waits():
    waits = jq.TimeVaryingMG1([0, 1.5, 0, 0.3], jq.Exponential(1.0), LENGTHS, [1, 2, 0.5, 0]).mean_wait()
    assert_close(waits, [0, np.inf, np.inf, np.inf], 0, 1e-12)
