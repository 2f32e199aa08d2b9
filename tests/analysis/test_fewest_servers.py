import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxq as jq
from tests.differential.formulas import blocking, erlang_c, least

TANDEM = [[0, 1], [0, 0]]


def level(load):
    return lambda servers: jq.MMc(load, 1, servers).wait_cdf(0.1)


def late(load):
    return lambda servers: jq.MMc(load, 1, servers).wait_sf(0.1)


def assert_finds(result, expected):
    np.testing.assert_array_equal(result.x, expected)
    np.testing.assert_array_equal(result.converged, ~np.isnan(expected))


def test_a_measure_that_is_flat_over_the_range_shows_its_direction_outside():
    assert_finds(jq.fewest_servers(level(95), 0.8, upper=50), np.nan)
    assert_finds(jq.fewest_servers(level(5e6), 0.8), np.nan)
    assert_finds(jq.fewest_servers(level(0.1), 0.8, lower=10), 10)
    assert_finds(jq.fewest_servers(level(10), 0.8, lower=14, upper=14), 14)
    assert_finds(jq.fewest_servers(level(10), 0.8, lower=13, upper=13), np.nan)


@pytest.mark.parametrize(("measure", "target"), [(level, 0.8), (late, 0.2)])
def test_periods_with_no_load(measure, target):
    assert_finds(jq.fewest_servers(measure([0, 1e-9, 10]), target), [1, 1, 14])
    assert_finds(jq.fewest_servers(measure([0, 1e-9, 10]), target, lower=0), [0, 1, 14])


def test_a_tiny_load_needs_a_server():
    median = lambda servers: jq.MMc([0, 1e-12, 1e-4, 5], 1, servers).wait_quantile(0.5)
    assert_finds(jq.fewest_servers(median, 0.1, lower=0), [0, 1, 1, 7])


def test_a_constant_measure_can_be_told_its_direction():
    assert 'direction="rising"' in jq.fewest_servers(level(0), 0.8).message
    assert_finds(jq.fewest_servers(level(0), 0.8, direction="rising"), 1)
    assert_finds(jq.fewest_servers(level(0), 0.8, lower=0, direction="rising"), 0)
    assert_finds(jq.fewest_servers(level(0), 0.8, direction="falling"), np.nan)
    assert_finds(jq.fewest_servers(lambda c: 0 * c, 0.2), 1)
    assert_finds(jq.fewest_servers(lambda c: 0 * c + 0.6, 0.8), np.nan)
    with pytest.raises(ValueError, match="direction must be one of"):
        jq.fewest_servers(level(0), 0.8, direction="up")


@pytest.mark.parametrize("lower", [0, 1])
def test_more_servers_than_capacity_are_invalid(lower):
    targets = [0.01, 1e-6, 1e-9]
    result = jq.fewest_servers(lambda c: jq.MMcK(10, 1, c, 30).prob_blocked(), targets, lower=lower)
    assert_finds(result, [least(lambda c, t=t: blocking(10, c, 30) <= t, 1, 30) for t in targets])
    assert result.x[0] == 12
    assert "NaN" in result.message


def test_an_array_of_targets_is_not_one_number_a_node():
    wait = lambda c: jq.OpenNetwork([5, 0], TANDEM, 1, servers=c).end_to_end_wait()
    assert_finds(jq.fewest_servers(wait, [1, 0.01]), [7, 11])


@pytest.mark.long
def test_a_batch_of_networks_is_not_one_number_a_node():
    wait = lambda c: jq.OpenNetwork([[5, 0], [20, 0]], TANDEM, 1, servers=c).end_to_end_wait()
    expected = [least(lambda c, a=a: 2 * erlang_c(a, c) / (c - a) <= 0.1, a + 1, 99) for a in (5, 20)]
    assert_finds(jq.fewest_servers(wait, 0.1), expected)


@pytest.mark.long
def test_each_node_is_staffed_for_all_the_work_that_reaches_it():
    waits = lambda c: jq.OpenNetwork([50, 0], TANDEM, [1, 0.1], servers=c).mean_wait()
    expected = [least(lambda c, a=a: a / 50 * erlang_c(a, c) / (c - a) <= 0.01, a + 1, 99) for a in (50, 5)]
    assert_finds(jq.fewest_servers(waits, 0.01), expected)


@pytest.mark.long
def test_a_model_that_needs_plain_numbers_may_be_invalid_at_an_end():
    prompt = lambda c: jq.GIMc(jq.Exponential([7.3, 30.0]), 1.0, c).wait_cdf(0.0)
    expected = least(lambda c: erlang_c(7.3, c) <= 0.2, 8, 20)
    assert_finds(jq.fewest_servers(prompt, 0.8, lower=0, upper=20), [expected, np.nan])


def test_under_jit_and_vmap():
    staff = lambda load: jq.fewest_servers(level(load), 0.8, lower=0, upper=50, direction="rising")
    assert_finds(jax.jit(jax.vmap(staff))(jnp.array([0.0, 10.0, 95.0, -1.0])), [0, 14, np.nan, np.nan])
