import jax
import numpy as np
import pytest

import jaxq as jq
from tests.helpers import assert_close, compilations, long
from tests.schedules import DenseDay

KEY = jax.random.key(0)


def test_idle_servers_leave_first_and_a_busy_one_finishes():
    # Three servers until 10, one until 20, none until 30, and then two.
    arrivals, services = np.array([0, 1, 9, 11, 12, 19, 21.0]), [15, 2, 0.5, 1, 9, 1, 1]
    waits = jq.replay(np.diff(arrivals), services, [3, 1, 0, 2], period=10.0)
    assert_close(waits, [0, 0, 0, 4, 4, 11, 9])
    assert_close(jq.replay(np.diff(arrivals), services, [1, 3, 1, 0, 2], period=[5, 10, 10, 10, 10], start=5), waits)


def test_customers_who_abandon_take_no_service():
    call = lambda **more: jq.replay([1, 1, 1], [5, 5, 5, 5], patience=[0, 3, 3, np.inf], **more)
    assert_close(call(), [0, 3, 3, 7])
    assert_close(call(offered=True), [0, 4, 3, 7])


def test_a_constant_schedule_replays_as_no_schedule_does_with_the_same_derivatives():
    interarrivals, services = np.random.default_rng(0).exponential([[1.0], [2.7]], (2, 300))
    plain = jax.value_and_grad(lambda speed: jq.replay(interarrivals, services / speed, 3).sum())(1.0)
    assert_close(
        jax.value_and_grad(lambda speed: jq.replay(interarrivals, services / speed, [3] * 7, period=20).sum())(1.0),
        plain,
        1e-10,
    )


def assert_covers(run, expected):
    for name, right in expected.items():
        found = getattr(run, name)
        assert np.all((found.low <= right + 1e-9) & (right <= found.high + 1e-9)), name
        assert np.all(found.high - found.low < 0.15 * (1 + right)), name


@pytest.mark.parametrize(("theta", "initial", "cyclic"), [(0.4, 6, False), long(0.0, 0, True)])
def test_a_simulated_day_covers_the_exact_one(theta, initial, cyclic):
    day = [2, 3, 0, 5, 1], [1, 1.3, 1, 0.7, 2], [3, 0, 4, 7, 2], [1.5, 0.3, 0.6, 2, 1], theta, initial, cyclic
    exact = DenseDay(*day, states=36).measures(1.1, 0.0, 0)
    run = jq.simulate(jq.TimeVaryingMMc(*day), KEY, 20_000, level=0.999, within=1.1)
    names = "mean_wait", "mean_sojourn", "prob_wait", "prob_abandon"
    assert_covers(run, {name: exact[name] for name in names} | {"service_level": exact["service_level", 1.1]})


@pytest.mark.long
def test_a_closure_and_a_backlog_at_one_server_cover_the_exact_values():
    queue = jq.TimeVaryingMG1([0.4, 1.5, 0, 0.3, 0.5], jq.LogNormal(-0.3, 0.7), [3, 5, 2, 4, 6], [1, 2, 1, 0, 1.5], 4.2)
    exact = {name: getattr(queue, name)() for name in ("mean_wait", "mean_sojourn", "prob_wait")}
    assert_covers(jq.simulate(queue, KEY, level=0.999, within=2.5), exact | {"service_level": queue.service_level(2.5)})


def test_any_distributions_reach_a_known_steady_state_and_unseen_waits_are_not_ruled_out():
    # With no patience it is Erlang's loss system, whatever the service distribution.
    queue = jq.TimeVaryingMGc([2, 2, 1e-3], jq.Uniform(0.5, 1.5), [2, 2, 9], 50.0, patience=jq.Deterministic(0.0))
    lost = jq.simulate(queue, KEY, 5000, level=0.999).prob_abandon
    assert lost.low[1] < 0.4 < lost.high[1] < 0.43
    assert lost.value[2] == 0 < lost.high[2]


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: jq.replay([1], [1, 1], [1, 2.5], period=1), ValueError, "servers must be a whole number"),
        (lambda: jq.replay([1], [1, 1], [1, 2], period=[1, 2, 3]), ValueError, "period must be one number, or as long"),
        (lambda: jq.replay([1], [1, 1], patience=[1, 2, 3]), ValueError, "patience must be one number, or as long"),
        (lambda: jq.simulate(jq.TimeVaryingMMc(1, 1, 1.5, 1), KEY), ValueError, "servers must be a whole number"),
        (lambda: jq.simulate(jq.MMc(1, 2, 1), KEY, within=1), TypeError, "within is for a model with a schedule"),
    ],
)
def test_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_neighbouring_numbers_of_servers_share_their_code_and_their_random_numbers():
    def waits(beds, mean=5.0, key=0):
        ward = jq.TimeVaryingMGc([3.0, 5.0], jq.from_scv(mean, 1.2), beds, 9.0)
        return jq.simulate(ward, jax.random.key(key), 300, 2).mean_wait.value[1]

    first = waits(12)
    with compilations() as seen:
        found = np.array([waits(beds) for beds in range(12, 41)])
    assert not seen and found[0] == first
    assert (np.diff(found) <= 0).all()
    assert waits(12, mean=4.0) < first != waits(12, key=1)
    assert_close(jax.jit(lambda mean: waits(12, mean))(5.0), first)  # This draws its own.
