import functools
import itertools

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


def plainly(fn):
    """`fn`, for plain whole numbers only. It notes the largest that it was given."""

    def counted(servers):
        counted.most = max(counted.most, int(np.max(np.asarray(servers))))
        return fn(np.asarray(servers))

    counted.most = 0
    return counted


@pytest.mark.parametrize("load", [0.3, 8.0, 700.0])
def test_the_trials_stay_near_the_answer(load):
    waiting = plainly(lambda c: erlang_c(load, int(c)) if c > load else 1.0)
    expected = least(lambda c: erlang_c(load, c) <= 0.1, int(load) + 1, 999)
    assert_finds(jq.fewest_servers(waiting, 0.1), expected)
    assert waiting.most <= max(8, 2 * expected)


def backlog(work, servers, xp=np, lengths=(1, 1, 1)):
    """The work that each period leaves over, which the next inherits."""
    left, found, servers = 0.0, [], servers + xp.zeros(len(work))
    for period, new in enumerate(work):
        left = xp.maximum(left + (new - servers[..., period]) * lengths[period], 0)
        found.append(left)
    return xp.stack(found, -1)


@pytest.mark.parametrize("seed", range(40))
def test_entries_that_depend_on_each_other_are_the_fewest_or_refused(seed):
    random = np.random.default_rng(seed)
    work, allowed = random.uniform(0.5, 6, 3), random.uniform(0.1, 2)
    left_over = functools.partial(backlog, work, lengths=random.uniform(0.3, 2, 3))
    found = jq.fewest_servers(plainly(left_over), allowed)
    schedules = np.array(list(itertools.product(range(1, 16), repeat=3)))
    fewest = schedules[(left_over(schedules) <= allowed).all(1)].sum(1).min()
    if np.all(found.converged):
        assert (left_over(np.asarray(found.x)) <= allowed).all()
        assert found.x.sum() == fewest
    else:
        assert "staff" in found.message
        assert np.isnan(found.x).all()


def test_dependence_is_noticed_under_jit_too():
    search = lambda work: jq.fewest_servers(lambda c: backlog(work, c, jnp), 0.6)
    work = np.array([5.5, 1.5, 3.5])
    plain, compiled = search(work), jax.jit(search)(work)
    np.testing.assert_array_equal(plain.x, compiled.x)
    assert not np.all(plain.converged) or plain.x.sum() == 10


@pytest.mark.long
def test_a_schedule_with_spare_servers_is_no_success():
    waits = lambda c: jq.TimeVaryingMMc([6, 8, 11, 8, 3], 1.0, c, 2.0).mean_wait()
    found = jq.fewest_servers(waits, 0.1)
    assert not np.any(found.converged) or (found.x.sum() <= 47 and np.all(waits(found.x) <= 0.1))


def test_servers_are_shared_out_through_a_replay():
    random = np.random.default_rng(0)
    logs = [(random.exponential(1.0, 400), random.exponential(mean, 400)) for mean in (1.5, 4.0)]
    wait = lambda servers: sum(jq.replay(*log, count).mean() for log, count in zip(logs, servers, strict=True))
    found = jq.allocate_servers(wait, [1, 1], constraints=lambda servers: servers.sum() - 8)
    assert tuple(found.x) == min(((first, 8 - first) for first in range(1, 8)), key=wait)
    assert found.feasible


def replayed_line(seed):
    """The mean wait at each of three stages, for one number of servers a stage. It knows nothing of batches."""
    random = np.random.default_rng(seed)
    arrivals, needs = (
        np.cumsum(random.exponential(0.2, 500)),
        random.exponential(random.uniform(0.2, 2, (3, 1)), (3, 500)),
    )

    def waits(servers):
        clock, means = arrivals.copy(), []
        for stage, need in enumerate(needs):
            order = np.argsort(clock)
            found = np.asarray(jq.replay(np.diff(clock[order]), need[order], servers[stage]))
            clock[order] += found + need[order]
            means.append(found.mean())
        return np.array(means)

    return waits


@pytest.mark.parametrize("seed", range(4))
def test_a_function_of_ones_own_is_given_its_answer_as_an_array(seed):
    waits = replayed_line(seed)
    broadcasting = lambda servers: waits(np.broadcast_to(servers, 3))
    found = jq.fewest_servers(broadcasting, 0.3)
    assert np.all(found.converged)
    assert np.all(waits(found.x) <= 0.3)
    assert all(np.any(waits(fewer) > 0.3) for fewer in found.x - np.eye(3) if fewer.all())
    assert_finds(jq.fewest_servers(waits, [0.3] * 3), found.x)
    assert_finds(jq.fewest_servers(broadcasting, [[0.3], [0.3]]), np.stack([found.x] * 2))
    with pytest.raises(IndexError, match="a target for each entry"):
        jq.fewest_servers(waits, 0.3)
